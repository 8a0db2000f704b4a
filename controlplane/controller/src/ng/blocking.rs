//! The commands `block media` and `unblock media`. They mark a call or one of its parties as
//! blocked, which closes its gates for RTP. RTCP still passes, and the bandwidth stays reserved.

use std::time::Instant;

use super::dialogue::Dialogue;
use super::negotiation::{put_dialogue, take_dialogue};
use super::owner::SIP_CALL;
use super::reply::{Failure, Reply};
use super::request::{Command, Request};
use super::selection::unknown_call;
use super::{Ng, Progress};
use crate::pdfe::Pdfe;
use crate::sides::Side;
use crate::spec::SessionSpec;

/// Whether a request names one party, and not the whole call.
fn names_party(request: &Request) -> bool {
    let flags = &request.party;
    let has_tag = !request.from_tag.is_empty() && (flags.is_directional || !flags.has_flag_string);
    request.label.is_some() || flags.address.is_some() || has_tag
}

/// Whether a request names the party on this side. A label counts before an address, and an address
/// before a tag.
fn is_named(request: &Request, spec: &SessionSpec, dialogue: &Dialogue, side: Side) -> bool {
    match (&request.label, request.party.address) {
        (Some(label), _) => dialogue.details.parties[side].label == *label,
        (None, Some(address)) => spec.media.iter().map(|media| &media.ends[side]).any(|end| {
            end.signalled.sdp_address.or(end.remote.map(|remote| remote.ip())) == Some(address)
        }),
        (None, None) => dialogue.tags[side] == request.from_tag,
    }
}

impl Ng {
    /// Changes the first session of the call that still needs it. The request then runs again, so
    /// its reply comes only when every branch has been changed.
    pub(super) fn block(
        &self,
        now: Instant,
        request: &Request,
        pdfe: &mut Pdfe,
    ) -> Result<Progress, Failure> {
        let is_blocked = request.command == Command::Block;
        let key = SIP_CALL.key(&request.call_id);
        let sessions =
            Vec::from_iter(pdfe.sessions().find(&key).filter(|(_, session)| session.is_active()));
        let mut is_found = !names_party(request);
        if sessions.is_empty() {
            return Err(unknown_call(pdfe));
        }
        for (id, session) in sessions {
            let mut spec = session.record.spec.clone();
            let mut dialogue = take_dialogue(&mut spec);
            let before = dialogue.details.clone();
            for side in Side::BOTH {
                let is_own = names_party(request) && is_named(request, &spec, &dialogue, side);
                if is_own || (!names_party(request) && request.party.is_all && !is_blocked) {
                    dialogue.details.parties[side].is_blocked = is_blocked;
                }
                is_found |= is_own;
            }
            if !names_party(request) {
                dialogue.details.is_blocked = is_blocked;
            }
            if dialogue.details != before {
                if session.is_busy() {
                    return Err("the call is being changed; ask again".into());
                }
                let spec = put_dialogue(spec, dialogue, &self.settings);
                return pdfe
                    .change(now, id, spec)
                    .map(|()| Progress::Waiting(id))
                    .map_err(Failure::Refused);
            }
        }
        match is_found {
            true => Ok(Progress::Done(Reply::default())),
            false => Err("no party of this call has that from-tag, label or address".into()),
        }
    }
}
