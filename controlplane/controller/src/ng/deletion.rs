//! `delete`: which of a call's sessions it ends, and what it does about a gateway that is away.

use std::time::{Duration, Instant};

use super::negotiation::{self, finish, take_dialogue};
use super::reply::{Failure, Reply};
use super::request::Request;
use super::selection::{select, sends_to};
use super::{Ng, PATIENCE, Progress};
use crate::pdfe::{Pdfe, SLICE, Session};
use crate::remembered::FoundSince;
use crate::terms::{Dialogue, Expiry, Key, SIDES, SessionId, Terms};

/// Whether two sessions are for the same dialogue, and are not two passes of it. A restart makes the
/// controller forget that a call has moved from one to the other.
fn is_left_behind(other: &Session, session: &Session) -> bool {
    let (theirs, ours) = (&other.record.terms, &session.record.terms);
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
        let is_remembered = pdfe.has_unaudited_gateway();
        if is_remembered {
            let Request { command, call_id, from_tag, to_tag, branch, delay, .. } = request.clone();
            let kept =
                Request { command, call_id, from_tag, to_tag, branch, delay, ..Request::default() };
            self.remembered.push(pdfe.tally.adopted, kept);
        }
        match select(request, None, pdfe) {
            Some((id, _)) => self.delete_selected(now, id, request, None, pdfe),
            None if is_remembered => Ok(Progress::Done(Reply::with_caveat(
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
        for _ in 0..SLICE {
            let Some((among, request)) = self.remembered.peek(pdfe.has_unaudited_gateway()) else {
                return false;
            };
            if let Some((id, _)) = select(&request, Some(among), pdfe) {
                if pdfe.is_busy(&Key::CallId(request.call_id.clone())) {
                    return false;
                }
                let progress = self.delete_selected(now, id, &request, Some(among), pdfe);
                if let Ok(Progress::Waiting(id)) = progress {
                    self.running.insert(id, None);
                }
            }
            self.remembered.step();
        }
        true
    }

    fn delete_selected(
        &mut self,
        now: Instant,
        id: SessionId,
        request: &Request,
        among: Option<FoundSince>,
        pdfe: &mut Pdfe,
    ) -> Result<Progress, Failure> {
        let session = pdfe.sessions.get(&id).ok_or("Unknown call-id")?;
        let (terms, stands) = (&session.record.terms, session.ended.is_none());
        let own = terms.dialogue().ok_or("Unknown call-id")?;
        let fork = fork_tag(request, own).filter(|_| stands);
        if !own.tags[1].is_empty() && fork.is_some_and(|tag| own.side_of(tag).is_none()) {
            // It may also be the party to which a transfer has failed.
            let is_failure = own.side_of(&request.from_tag).is_some_and(|side| {
                own.notes.parties[side].pending.is_some_and(|offer| offer.is_for_new_party)
            });
            if !is_failure {
                return Ok(Progress::Done(Reply::with_caveat("another fork has the call")));
            }
        }
        // Nothing tells a failure from a BYE. After a BYE, what is left ends by its silence.
        let is_other_party = fork.is_some_and(|tag| !own.tags.iter().any(|own| own == tag));
        let may_be_failure = stands && (request.delay.is_none() || is_other_party);
        let drop_fork = || negotiation::drop_fork(terms, fork?, &self.settings);
        let take_back = || {
            negotiation::take_back(terms, &request.from_tag, &self.settings)
                .filter(|_| may_be_failure)
        };
        let rest = if is_other_party {
            drop_fork().or_else(take_back)
        } else {
            take_back().or_else(drop_fork)
        };
        if let Some(terms) = rest {
            return pdfe
                .change(now, id, terms)
                .map(|()| Progress::Waiting(id))
                .map_err(Failure::Refused);
        } else if is_other_party && !own.tags[1].is_empty() {
            return Ok(Progress::Done(Reply::with_caveat("another fork has the call")));
        }
        let is_whole = request.to_tag.is_empty() && request.branch.is_empty();
        // The transferred party has not accepted the new one, so its call with the old one goes on.
        let is_failed_transfer = !own.notes.has_been_answered && request.from_tag == own.tags[0];
        let is_branch = |other: &Session| {
            is_whole
                && other.record.terms.dialogue().is_some_and(|theirs| {
                    let first = theirs.notes.transferred_from.unwrap_or(other.record.id);
                    let is_before_transfer = !is_failed_transfer
                        && other.record.id < id
                        && own.notes.transferred_from == Some(first);
                    theirs.tags[0] == own.tags[0]
                        || request.from_tag.is_empty()
                        || is_before_transfer
                })
        };
        let is_sibling = |other: &Session| {
            !other.is_superseded
                && among.is_none_or(|among| among.includes(other))
                && (is_branch(other) || is_left_behind(other, session))
        };
        let all: Vec<_> = pdfe
            .find(&terms.owner.key())
            .filter(|&(other, session)| other == id || is_sibling(session))
            .map(|(id, _)| id)
            .collect();
        let delay =
            request.delay.map_or(self.options.delete_delay, |own| Duration::from_secs(own.into()));
        let expires = pdfe.wall_clock(now).saturating_add(delay.as_millis() as u64);
        for one in all {
            let delayed = pdfe.sessions.get(&one).filter(|_| !delay.is_zero()).map(|session| {
                let mut terms = Terms { expires: Some(expires), ..session.record.terms.clone() };
                let mut dialogue = take_dialogue(&mut terms);
                dialogue.notes.expiry = Expiry::DeleteDelay;
                finish(terms, dialogue, &self.settings)
            });
            if delayed.is_none_or(|terms| pdfe.renew(now, one, terms).is_err()) {
                pdfe.close(now, one, PATIENCE);
            }
            self.running.insert(one, None);
        }
        Ok(Progress::Waiting(id))
    }
}
