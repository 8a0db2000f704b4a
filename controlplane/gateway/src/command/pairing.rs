//! Refuses a stream that could not be heard beside the others of its context: one that would need
//! transcoding, or keys that the gateway cannot use.
//!
//! A controller changes a call one termination at a time, so two streams may disagree for a moment.
//! What could be such a moment is therefore refused only when a stream first gets its Remote.

use tidegate_h248::ast::{Command, Descriptor, Mode, Name, Verb};
use tidegate_shared::MediaPlane;

use super::stream::Staged;
use crate::fault::{Fault, refuse};
use crate::limits::MAX_TERMINATIONS;
use crate::model::{Context, StreamSpec, Termination};
use crate::sdp::{Passage, share_a_codec};

/// The terminations whose SDP is modified by the first few of these commands.
pub(super) fn described(commands: &[Command]) -> Vec<Name> {
    let has_sdp = |descriptor: &Descriptor| matches!(descriptor, Descriptor::Media(media) if media.streams.iter().any(|one| one.local.is_some()));
    let next = commands.iter().take(MAX_TERMINATIONS - 1);
    let modifies =
        next.filter(|one| one.verb == Verb::Modify && one.descriptors.iter().any(has_sdp));
    modifies.flat_map(|one| one.target.ids().first()).cloned().collect()
}

/// `context` is the one that the termination will be in. The keys of the terminations that are
/// `described_next` are about to change, so they need not fit yet.
pub(super) fn check_pairing(
    termination: &Termination,
    streams: &[Staged<'_>],
    context: Option<&Context>,
    described_next: &[Name],
    plane: &dyn MediaPlane,
) -> Result<(), Fault> {
    let others = context.iter().flat_map(|context| &context.terminations);
    let others = others.filter(|other| other.number != termination.number && other.gate.is_none());
    for staged in streams.iter().filter(|staged| staged.has_sdp()) {
        let (id, Some(spec)) = (staged.id(), &staged.spec) else { continue };
        let is_first = spec.remote.is_some()
            && termination.stream(id).is_none_or(|old| old.spec.remote.is_none());
        let partners = others.clone().filter_map(|other| Some((other, &other.stream(id)?.spec)));
        let partners =
            partners.filter(|(_, other)| ![spec.mode, other.mode].contains(&Mode::Loopback));
        for (owner, other) in
            partners.clone().filter(|(_, other)| spec.contents.has_keys || other.contents.has_keys)
        {
            check_keys(
                spec,
                other,
                is_first && other.remote.is_some() && !described_next.contains(&owner.name),
                plane,
            )
            .map_err(|fault| super::stream::in_stream(id, fault))?;
        }
        let mut described = partners.filter(|(_, other)| other.remote.is_some());
        if is_first
            && let Some((other, _)) = described.clone().next()
            && !described.any(|(_, other)| have_a_codec(spec, other))
        {
            return refuse!(
                CONFLICTING_VALUES,
                "stream {id}: it has no codec in common with {}, and the gateway does not transcode",
                other.name
            );
        }
    }
    Ok(())
}

fn have_a_codec(one: &StreamSpec, other: &StreamSpec) -> bool {
    // The static types of RFC 3551, but for comfort noise.
    const STATIC_CODECS: u128 = ((1 << 35) - 1) & !(1 << 13);
    one.formats.payload_types() & other.formats.payload_types() & STATIC_CODECS != 0
        || share_a_codec(one.descriptors(), other.descriptors())
}

fn check_keys(
    one: &StreamSpec,
    other: &StreamSpec,
    is_settled: bool,
    plane: &dyn MediaPlane,
) -> Result<(), Fault> {
    let [one, other] = [one, other].map(|spec| spec.keying());
    for (from, to) in [(&one, &other), (&other, &one)] {
        match from.passage_to(to) {
            Passage::Convert { .. } if !plane.has_srtp() => {
                return refuse!(NOT_IMPLEMENTED, "this data plane cannot end SRTP");
            }
            Passage::Convert { decrypts, encrypts } => {
                (decrypts && !from.is_dtls()).then(|| from.peer_keys()).transpose()?;
                (encrypts && !to.is_dtls()).then(|| to.own_keys()).transpose()?;
            }
            Passage::Withheld if is_settled => {
                return refuse!(
                    CONFLICTING_VALUES,
                    "one peer expects SRTP under keys that the other lacks; give its Local an a=crypto or an a=fingerprint"
                );
            }
            _ => {}
        }
    }
    Ok(())
}
