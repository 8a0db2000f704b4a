//! What a SIP call's record has beyond format 1. Once released it is frozen as [`super::v1`] is, and
//! whatever comes later is appended to it under another mark.

use std::net::IpAddr;

use serde::{Deserialize, Serialize};
use tidegate_frozen::{Frozen, Text, frozen};

use super::v1::Stage;
use crate::spec::{self as live, Owner, SessionSpec};

/// The supplement's first octet.
const MARK: u8 = 1;

#[derive(Serialize, Deserialize)]
struct Supplement {
    details: DialogueDetails,
    /// The session's media, and then that of each earlier fork.
    media: Vec<MediaSupplement>,
    /// The ends in the offers.
    offered: Vec<SignalledSource>,
}

#[derive(Serialize, Deserialize)]
struct MediaSupplement {
    codec_rate: Option<u32>,
    ends: [SignalledSource; 2],
}

frozen! {
    struct DialogueDetails for live::DialogueDetails {
        lines: Vec<StreamLine>,
        parties: [Party; 2],
        round: u8,
        is_offer_implied: bool,
        began_with_late_offer: bool,
        transferred_from: Option<u64>,
        has_been_answered: bool,
        is_strict: bool,
        is_blocked: bool,
        blocked_tags: Vec<Text>,
        metadata: Text,
        expiry: Expiry,
    }

    enum Expiry for live::Expiry {
        DeleteDelay,
        OfferTimeout,
        FinalTimeout,
    }

    struct StreamLine for live::StreamLine {
        number: u16,
        kind: Text,
        mid: Text,
        protocol: Text,
        has_other_profile: bool,
        packet_rate: u32,
        hidden_from: Option<u8>,
    }

    struct Party for live::Party {
        label: Text,
        is_blocked: bool,
        pending: Option<PendingOffer>,
        answers: Vec<PastAnswer>,
        shown: Option<ShownOrigin>,
    }

    struct PendingOffer for live::PendingOffer {
        is_change: bool,
        stage: Stage,
        is_for_new_party: bool,
    }

    struct PastAnswer for live::PastAnswer {
        round: u8,
        digest: u32,
    }

    struct ShownOrigin for live::ShownOrigin {
        username: Text,
        session_id: Text,
        session_name: Text,
        version: u64,
        digest: u32,
    }

    struct SignalledSource for live::SignalledSource {
        known: Vec<IpAddr>,
        sdp_address: Option<IpAddr>,
        unknown_sources: UnknownSources,
        waits: bool,
        generation: u32,
        sends: bool,
        receives: bool,
    }

    enum UnknownSources for live::UnknownSources {
        Never,
        First,
        Guarded,
        Handover,
    }
}

/// A call that an older controller has set up has no notes, and gets no supplement until it changes.
pub(super) fn append(spec: &SessionSpec, mut bytes: Vec<u8>) -> Vec<u8> {
    let Some(dialogue) =
        spec.dialogue().filter(|own| *own.details != live::DialogueDetails::default())
    else {
        return bytes;
    };
    let media = spec.media.iter().chain(dialogue.forks.iter().flat_map(|(_, media)| media));
    let offered = dialogue.offers.iter().flatten().flatten().flatten();
    let supplement = Supplement {
        details: DialogueDetails::of(&dialogue.details),
        media: Vec::from_iter(media.map(|media| MediaSupplement {
            codec_rate: media.codec_rate,
            ends: media.ends.each_ref().map(|end| SignalledSource::of(&end.signalled)),
        })),
        offered: offered.map(|offered| SignalledSource::of(&offered.end.signalled)).collect(),
    };
    bytes.push(MARK);
    postcard::to_extend(&supplement, bytes).unwrap_or_default()
}

/// One that cannot be read is left out, as an older controller would leave it out.
pub(super) fn apply(bytes: &[u8], spec: &mut SessionSpec) {
    let (Owner::Ng(dialogue), [MARK, rest @ ..]) = (&mut spec.owner, bytes) else { return };
    let Ok(supplement) = postcard::from_bytes::<Supplement>(rest) else { return };
    *dialogue.details = supplement.details.thaw();
    let forks = dialogue.forks.iter_mut().flat_map(|(_, media)| media);
    for (media, stored) in spec.media.iter_mut().chain(forks).zip(supplement.media) {
        media.codec_rate = stored.codec_rate;
        for (end, signalled) in media.ends.iter_mut().zip(stored.ends) {
            end.signalled = signalled.thaw();
        }
    }
    let offered = dialogue.offers.iter_mut().flatten().flatten().flatten();
    for (offered, signalled) in offered.zip(supplement.offered) {
        offered.end.signalled = signalled.thaw();
    }
}
