//! `delete`: which of a call's sessions it ends, and what it does about a gateway that is away.

use std::time::Instant;

use super::negotiation::{self, dialogue};
use super::request::Request;
use super::selection::{select, sends_to};
use super::{Failure, Ng, PATIENCE, Progress, warning};
use crate::pdfe::{Pdfe, SLICE, Session};
use crate::remembered::FoundSince;
use crate::terms::{Key, SIDES, SessionId, Terms};

/// Whether two sessions are for the same dialogue, and are not two passes of it. A restart makes the
/// controller forget that a call has moved from one to the other.
fn is_left_behind(other: &Session, session: &Session) -> bool {
    let (theirs, ours) = (&other.record.terms, &session.record.terms);
    let has_same_tags = dialogue(theirs).zip(dialogue(ours)).is_some_and(|(theirs, ours)| {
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

impl Ng {
    pub(super) fn delete(
        &mut self,
        now: Instant,
        request: &Request,
        pdfe: &mut Pdfe,
    ) -> Result<Progress, Failure> {
        let is_remembered = pdfe.has_unaudited_gateway();
        if is_remembered {
            let kept = Request { sdp: Vec::new(), direction: Vec::new(), ..request.clone() };
            self.remembered.push(pdfe.tally.adopted, kept);
        }
        match select(request, None, pdfe) {
            Some((id, _)) => self.delete_selected(now, id, request, None, pdfe),
            None if is_remembered => Ok(Progress::Done(warning(
                "a gateway has not answered yet; if it has this call, the call is deleted when it does",
            ))),
            None if request.is_fatal => Err("Unknown call-id".into()),
            None => Ok(Progress::Done(warning("Call-ID not found or tags didn't match"))),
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
        let own = dialogue(terms).ok_or("Unknown call-id")?;
        if stands
            && !request.to_tag.is_empty()
            && !own.tags[1].is_empty()
            && own.side_of(&request.to_tag).is_none()
        {
            return Ok(Progress::Done(warning("another fork has the call")));
        }
        // Nothing tells a fork's failure from a BYE. After a BYE, the earlier fork ends by its silence.
        if let Some(terms) =
            negotiation::drop_fork(terms, &request.to_tag, &self.settings).filter(|_| stands)
        {
            return pdfe
                .change(now, id, terms)
                .map(|()| Progress::Waiting(id))
                .map_err(Failure::Refused);
        }
        let is_whole = request.to_tag.is_empty() && request.branch.is_empty();
        let is_branch = |other: &Session| {
            is_whole
                && dialogue(&other.record.terms).is_some_and(|other| {
                    other.tags[0] == own.tags[0] || request.from_tag.is_empty()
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
        for one in all {
            let delayed =
                pdfe.sessions.get(&one).filter(|_| request.delay > 0).map(|session| Terms {
                    expires: Some(pdfe.wall_clock(now) + 1000 * u64::from(request.delay)),
                    ..session.record.terms.clone()
                });
            if delayed.is_none_or(|terms| pdfe.renew(now, one, terms).is_err()) {
                pdfe.close(now, one, PATIENCE);
            }
            self.running.insert(one, None);
        }
        Ok(Progress::Waiting(id))
    }
}
