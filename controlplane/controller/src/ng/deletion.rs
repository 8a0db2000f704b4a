//! `delete`: which of a call's sessions it ends, and what it does about a gateway that is away.

use std::time::{Duration, Instant};

use super::negotiation::{self, put_dialogue, take_dialogue};
use super::reply::{Failure, Reply};
use super::request::Request;
use super::selection::{select, sends_to};
use super::{GATEWAY_REPLY_TIMEOUT, Ng, Progress};
use crate::deferred_releases::AdoptedAfter;
use crate::pdfe::{BATCH_SIZE, Pdfe, Session};
use crate::spec::{Dialogue, Expiry, SIDES, SessionId, SessionKey, SessionSpec};

/// Whether two sessions are for the same dialogue, and are not two passes of it. A restart makes the
/// controller forget that a call has moved from one to the other.
fn is_stale_copy(other: &Session, session: &Session) -> bool {
    let (theirs, ours) = (&other.record.spec, &session.record.spec);
    let has_same_tags = theirs.dialogue().zip(ours.dialogue()).is_some_and(|(theirs, ours)| {
        theirs.forks.is_empty()
            && theirs.tags.iter().all(|tag| ours.tags.contains(tag) && !tag.is_empty())
    });
    let is_next_to = |side: usize| {
        SIDES.iter().any(|&own| {
            sends_to((theirs, side), (ours, own)) || sends_to((ours, own), (theirs, side))
        })
    };
    (other.adoption.is_some() || session.adoption.is_some())
        && has_same_tags
        && !SIDES.into_iter().any(is_next_to)
}

/// The tag by which a `delete` names a party on the side that answered, if it names one. A request
/// of that party has it first.
fn fork_tag<'a>(request: &'a Request, dialogue: &Dialogue) -> Option<&'a str> {
    let (from, to) = (request.from_tag.as_str(), request.to_tag.as_str());
    match (dialogue.side_of(from), dialogue.side_of(to)) {
        (Some(1), None) if to.is_empty() && dialogue.tags[1] == from => None,
        (Some(1), None) if !to.is_empty() => Some(to),
        (Some(1) | None, Some(0)) | (Some(1), _) => Some(from),
        _ => Some(to),
    }
    .filter(|tag| !tag.is_empty())
}

impl Ng {
    pub(super) fn delete(
        &mut self,
        now: Instant,
        request: &Request,
        pdfe: &mut Pdfe,
    ) -> Result<Progress, Failure> {
        let is_deferred = pdfe.has_unaudited_gateway();
        if is_deferred {
            let Request { command, call_id, from_tag, to_tag, branch, delay, .. } = request.clone();
            let kept =
                Request { command, call_id, from_tag, to_tag, branch, delay, ..Request::default() };
            self.deferred_releases.push(pdfe.counters.adopted, kept);
        }
        match select(request, None, pdfe) {
            Some((id, _)) => self.delete_selected(now, id, request, None, pdfe),
            None if is_deferred => Ok(Progress::Done(Reply::with_caveat(
                "a gateway has not answered yet; if it has this call, the call is deleted when it does",
            ))),
            None if request.is_fatal => Err("Unknown call-id".into()),
            None => {
                Ok(Progress::Done(Reply::with_caveat("Call-ID not found or tags didn't match")))
            }
        }
    }

    /// Carries out a slice of the remembered requests. Returns whether more could run at once.
    pub(crate) fn replay_deletes(&mut self, now: Instant, pdfe: &mut Pdfe) -> bool {
        for _ in 0..BATCH_SIZE {
            let Some((scope, request)) = self.deferred_releases.peek(pdfe.has_unaudited_gateway())
            else {
                return false;
            };
            if let Some((id, _)) = select(&request, Some(scope), pdfe) {
                if pdfe.is_busy(&SessionKey::CallId(request.call_id.clone())) {
                    return false;
                }
                let progress = self.delete_selected(now, id, &request, Some(scope), pdfe);
                if let Ok(Progress::Waiting(id)) = progress {
                    self.running.insert(id, None);
                }
            }
            self.deferred_releases.step();
        }
        true
    }

    fn delete_selected(
        &mut self,
        now: Instant,
        id: SessionId,
        request: &Request,
        scope: Option<AdoptedAfter>,
        pdfe: &mut Pdfe,
    ) -> Result<Progress, Failure> {
        let session = pdfe.sessions.get(&id).ok_or("Unknown call-id")?;
        let (spec, is_active) = (&session.record.spec, session.ended.is_none());
        let own = spec.dialogue().ok_or("Unknown call-id")?;
        let fork = fork_tag(request, own).filter(|_| is_active);
        if !own.tags[1].is_empty() && fork.is_some_and(|tag| own.side_of(tag).is_none()) {
            // It may also be the party to which a transfer has failed.
            let is_failure = own.side_of(&request.from_tag).is_some_and(|side| {
                own.details.parties[side].pending.is_some_and(|offer| offer.is_for_new_party)
            });
            if !is_failure {
                return Ok(Progress::Done(Reply::with_caveat("another fork has the call")));
            }
        }
        // Nothing tells a failure from a BYE. After a BYE, what is left ends by its silence.
        let is_other_party = fork.is_some_and(|tag| !own.tags.iter().any(|own| own == tag));
        let may_be_failure = is_active && (request.delay.is_none() || is_other_party);
        let drop_fork = || negotiation::drop_fork(spec, fork?, &self.settings);
        let roll_back_offer = || {
            negotiation::roll_back_offer(spec, &request.from_tag, &self.settings)
                .filter(|_| may_be_failure)
        };
        let rest = if is_other_party {
            drop_fork().or_else(roll_back_offer)
        } else {
            roll_back_offer().or_else(drop_fork)
        };
        if let Some(spec) = rest {
            return pdfe
                .change(now, id, spec)
                .map(|()| Progress::Waiting(id))
                .map_err(Failure::Refused);
        } else if is_other_party && !own.tags[1].is_empty() {
            return Ok(Progress::Done(Reply::with_caveat("another fork has the call")));
        }
        let is_whole = request.to_tag.is_empty() && request.branch.is_empty();
        // The transferred party has not accepted the new one, so its call with the old one goes on.
        let is_failed_transfer = !own.details.has_been_answered && request.from_tag == own.tags[0];
        let is_branch = |other: &Session| {
            is_whole
                && other.record.spec.dialogue().is_some_and(|theirs| {
                    let first = theirs.details.transferred_from.unwrap_or(other.record.id);
                    let is_before_transfer = !is_failed_transfer
                        && other.record.id < id
                        && own.details.transferred_from == Some(first);
                    theirs.tags[0] == own.tags[0]
                        || request.from_tag.is_empty()
                        || is_before_transfer
                })
        };
        let is_sibling = |other: &Session| {
            !other.is_superseded
                && scope.is_none_or(|scope| scope.includes(other))
                && (is_branch(other) || is_stale_copy(other, session))
        };
        let all: Vec<_> = pdfe
            .find(&spec.owner.key())
            .filter(|&(other, session)| other == id || is_sibling(session))
            .map(|(id, _)| id)
            .collect();
        let delay =
            request.delay.map_or(self.options.delete_delay, |own| Duration::from_secs(own.into()));
        let expires = pdfe.wall_clock(now).saturating_add(delay.as_millis() as u64);
        for one in all {
            let delayed = pdfe.sessions.get(&one).filter(|_| !delay.is_zero()).map(|session| {
                let mut spec =
                    SessionSpec { expires: Some(expires), ..session.record.spec.clone() };
                let mut dialogue = take_dialogue(&mut spec);
                dialogue.details.expiry = Expiry::DeleteDelay;
                put_dialogue(spec, dialogue, &self.settings)
            });
            if delayed.is_none_or(|spec| pdfe.renew(now, one, spec).is_err()) {
                pdfe.release(now, one, GATEWAY_REPLY_TIMEOUT);
            }
            self.running.insert(one, None);
        }
        Ok(Progress::Waiting(id))
    }
}
