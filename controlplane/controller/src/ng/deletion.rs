//! The command `delete`. A proxy sends it after a BYE, but also when a fork or a re-INVITE has
//! failed, so it may end a whole call, drop one fork, or only roll an offer back. This file tells
//! those apart.
//!
//! A `delete` that comes before every gateway has been audited is also kept, and is carried out
//! again on the calls that the audit finds.

use std::time::{Duration, Instant};

use super::dialogue::Dialogue;
use super::negotiation::{self, put_dialogue, take_dialogue};
use super::owner::SIP_CALL;
use super::reply::{Failure, Reply};
use super::request::Request;
use super::selection::{Leg, select};
use super::{GATEWAY_REPLY_TIMEOUT, Ng, Progress};
use crate::front_end::AdoptedAfter;
use crate::pdfe::{BATCH_SIZE, Pdfe, Session};
use crate::sides::Side;
use crate::spec::{Expiry, SessionId, SessionSpec};

/// Whether two sessions are for the same dialogue, and are not two passes of it through the proxy.
/// That happens when a call has moved to another gateway, and a restart has made the controller
/// forget that one session supersedes the other.
fn is_stale_copy(other: &Session, session: &Session) -> bool {
    let (theirs, ours) = (&other.record.spec, &session.record.spec);
    let has_same_tags =
        Dialogue::of(theirs).zip(Dialogue::of(ours)).is_some_and(|(theirs, ours)| {
            theirs.forks.is_empty()
                && theirs
                    .tags
                    .iter()
                    .all(|tag| ours.tags.iter().any(|own| own == tag) && !tag.is_empty())
        });
    let is_next_to = |side| {
        let theirs = Leg { spec: theirs, side };
        Side::BOTH.into_iter().any(|side| theirs.is_linked_to(Leg { spec: ours, side }))
    };
    (other.adoption.is_some() || session.adoption.is_some())
        && has_same_tags
        && !Side::BOTH.into_iter().any(is_next_to)
}

/// The tag by which a `delete` names a party on side B, if it names one. In a request of that
/// party, its tag is the from-tag.
fn fork_tag<'a>(request: &'a Request, dialogue: &Dialogue) -> Option<&'a str> {
    let (from, to) = (request.from_tag.as_str(), request.to_tag.as_str());
    match (dialogue.side_of(from), dialogue.side_of(to)) {
        (Some(Side::B), None) if to.is_empty() && dialogue.tags[Side::B] == from => None,
        (Some(Side::B), None) if !to.is_empty() => Some(to),
        (Some(Side::B) | None, Some(Side::A)) | (Some(Side::B), _) => Some(from),
        _ => Some(to),
    }
    .filter(|tag| !tag.is_empty())
}

/// The selected session, and the others of its Call-ID that end with it: its other branches if the
/// `delete` names none, the sessions from before a transfer, and stale copies.
fn sessions_to_end(
    selected: &Session,
    own: &Dialogue,
    request: &Request,
    scope: Option<AdoptedAfter>,
    pdfe: &Pdfe,
) -> Vec<SessionId> {
    let id = selected.record.id;
    let is_whole_call = request.to_tag.is_empty() && request.branch.is_empty();
    // The transferred party has not accepted the new one, so its call with the old one goes on.
    let is_failed_transfer =
        !own.details.has_been_answered && request.from_tag == own.tags[Side::A];
    let is_branch = |other: &Session| {
        is_whole_call
            && Dialogue::of(&other.record.spec).is_some_and(|theirs| {
                let first = theirs.details.transferred_from.unwrap_or(other.record.id);
                let is_before_transfer = !is_failed_transfer
                    && other.record.id < id
                    && own.details.transferred_from == Some(first);
                theirs.tags[Side::A] == own.tags[Side::A]
                    || request.from_tag.is_empty()
                    || is_before_transfer
            })
    };
    let is_sibling = |other: &Session| {
        !other.is_superseded
            && scope.is_none_or(|scope| scope.includes(other))
            && (is_branch(other) || is_stale_copy(other, selected))
    };
    let named = pdfe.sessions().find(&selected.record.spec.owner.key());
    named.filter(|&(other, session)| other == id || is_sibling(session)).map(|(id, _)| id).collect()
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
            self.deferred_releases.push(pdfe.counters().adopted, kept);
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

    /// Carries out a batch of the deferred requests. Returns whether more could run at once.
    pub(super) fn replay_deletes(&mut self, now: Instant, pdfe: &mut Pdfe) -> bool {
        for _ in 0..BATCH_SIZE {
            let Some((scope, request)) = self.deferred_releases.peek(pdfe.has_unaudited_gateway())
            else {
                return false;
            };
            if let Some((id, _)) = select(&request, Some(scope), pdfe) {
                if pdfe.is_busy(&SIP_CALL.key(&request.call_id)) {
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

    /// Drops a fork or rolls an offer back if the request may mean that, and otherwise ends the
    /// call.
    fn delete_selected(
        &mut self,
        now: Instant,
        id: SessionId,
        request: &Request,
        scope: Option<AdoptedAfter>,
        pdfe: &mut Pdfe,
    ) -> Result<Progress, Failure> {
        let session = pdfe.sessions().get(id).ok_or("Unknown call-id")?;
        let (spec, is_active) = (&session.record.spec, session.ended.is_none());
        let own = Dialogue::of(spec).ok_or("Unknown call-id")?;
        let fork = fork_tag(request, own).filter(|_| is_active);
        if !own.tags[Side::B].is_empty() && fork.is_some_and(|tag| own.side_of(tag).is_none()) {
            // The unknown tag may also be that of the party to which a transfer has failed.
            let is_failure = own.side_of(&request.from_tag).is_some_and(|side| {
                own.details.parties[side].pending.is_some_and(|offer| offer.is_for_new_party)
            });
            if !is_failure {
                return Ok(Progress::Done(Reply::with_caveat("another fork has the call")));
            }
        }
        // Nothing in the request tells a failure from a BYE. If it was a BYE, what is left of the
        // call ends by its media time-out.
        let is_other_party = fork.is_some_and(|tag| !own.tags.iter().any(|own| own == tag));
        let may_be_failure = is_active && (request.delay.is_none() || is_other_party);
        let drop_fork = || negotiation::drop_fork(spec, fork?, &self.settings);
        let roll_back_offer = || {
            negotiation::roll_back_offer(
                spec,
                &request.from_tag,
                pdfe.wall_clock(now),
                &self.settings,
            )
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
        } else if is_other_party && !own.tags[Side::B].is_empty() {
            return Ok(Progress::Done(Reply::with_caveat("another fork has the call")));
        }
        let all = sessions_to_end(session, own, request, scope, pdfe);
        self.end_sessions(now, all, request, pdfe);
        Ok(Progress::Waiting(id))
    }

    /// Releases sessions, or gives them a deadline if the `delete` is delayed.
    fn end_sessions(
        &mut self,
        now: Instant,
        all: Vec<SessionId>,
        request: &Request,
        pdfe: &mut Pdfe,
    ) {
        let delay =
            request.delay.map_or(self.options.delete_delay, |own| Duration::from_secs(own.into()));
        let expires = pdfe.wall_clock(now).saturating_add(delay.as_millis() as u64);
        for one in all {
            let delayed = pdfe.sessions().get(one).filter(|_| !delay.is_zero()).map(|session| {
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
    }
}
