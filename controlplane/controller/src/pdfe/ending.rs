//! The only place where a session that stands comes to an end. [`Cause`] lists what may end one.
//!
//! No function here is called because a gateway or an owner is silent, or refuses something.

use std::time::{Duration, Instant};

use super::timers::Timer;
use super::{Aim, Bearer, Cause, Notice, Pdfe, Refusal, SLICE, Work};
use crate::Subscriber;
use crate::terms::{Expiry, Owner, SessionId};
use crate::trcfe::{Account, Rank};

/// How long a session that has ended waits for its gateway's last counters, and then for its
/// owner's release.
pub(super) const LINGER: Duration = Duration::from_secs(60);
/// The bounds on the time between two looks at whether a silent owner is back.
const SOONEST_REVIEW: Duration = Duration::from_millis(100);
const LATEST_REVIEW: Duration = Duration::from_secs(15);

/// The link to a session's owner, while it is connected.
#[derive(Clone, Copy)]
pub(crate) struct Contact {
    pub(crate) since: Instant,
    pub(crate) last_heard: Instant,
}

#[derive(PartialEq)]
pub(crate) enum Lapse {
    /// The session has ended, or has been given more time.
    Decided,
    /// Its owner has not been heard since the end of the grace.
    InDoubt,
}

impl Pdfe {
    /// Clause 9.1.1.1.5. The owner is answered once the gateway has confirmed it, or after
    /// `patience`. The release then goes on by itself.
    pub(crate) fn close(&mut self, now: Instant, id: SessionId, patience: Duration) {
        self.end_replaced(now, id);
        self.end(now, id, Cause::Released);
        match self.sessions.get_mut(&id).map(|session| &mut session.work) {
            Some(Some(Work::Release { is_awaited })) => {
                *is_awaited = true;
                self.answer_within(now, id, patience);
            }
            _ => self.notices.push_back(Notice::Done(id, Ok(()))),
        }
    }

    /// For a release that its owner has been answered for already.
    pub(crate) fn close_unasked(&mut self, now: Instant, id: SessionId) {
        self.fail_request(id, Refusal::Ended(Cause::Released));
        self.end(now, id, Cause::Released);
        self.forget(id);
    }

    /// Signalling has moved the endpoints to this session, or has ended the call.
    pub(crate) fn end_replaced(&mut self, now: Instant, id: SessionId) {
        let mut successor = id;
        while let Some(old) = self.sessions.get_mut(&successor).and_then(|one| one.replaces.take())
        {
            self.fail_request(old, Refusal::Ended(Cause::Released));
            self.end(now, old, Cause::Released);
            successor = old;
        }
    }

    /// Clause 9.1.1.2.
    pub(super) fn abort(&mut self, now: Instant, id: SessionId, cause: Cause) {
        let Some(session) = self.sessions.get(&id).filter(|session| session.ended.is_none()) else {
            return;
        };
        let refusal = Refusal::Ended(cause.clone());
        if session.is_opening() {
            return self.refuse_opening(id, refusal);
        }
        self.fail_request(id, refusal);
        self.reinstate_replaced(id);
        self.tally.aborted += 1;
        tracing::info!(session = id, cause = cause.to_string(), "a session was aborted");
        self.notices.push_back(Notice::Aborted(id, cause.clone()));
        self.end(now, id, cause);
    }

    /// An offer that was to move a call has had no answer, so the call is where it was.
    fn reinstate_replaced(&mut self, id: SessionId) {
        let moved =
            self.sessions.get_mut(&id).filter(|one| matches!(one.record.terms.owner, Owner::Ng(_)));
        if let Some(old) = moved.and_then(|session| session.replaces.take()) {
            self.sessions.entry(old).and_modify(|old| old.is_superseded = old.ended.is_some());
        }
    }

    /// Answers the request that a session is working on, before a release takes its place.
    fn fail_request(&mut self, id: SessionId, refusal: Refusal) {
        if self.sessions.get(&id).is_some_and(|session| {
            matches!(session.aim(), Some(Aim::Change))
                || matches!(session.work, Some(Work::Measure))
        }) {
            self.notices.push_back(Notice::Done(id, Err(refusal)));
        }
    }

    pub(super) fn refuse_opening(&mut self, id: SessionId, refusal: Refusal) {
        if let Some(session) = self.remove(id) {
            self.gateways[session.gateway].discard(session.place);
        }
        self.tally.refused += 1;
        self.notices.push_back(Notice::Done(id, Err(refusal)));
    }

    fn end(&mut self, now: Instant, id: SessionId, cause: Cause) {
        let at = self.wall_clock(now);
        let Some(session) = self.sessions.get_mut(&id).filter(|session| session.ended.is_none())
        else {
            return;
        };
        (session.ended, session.refusals) = (Some((cause, at)), 0);
        (session.silence_check, session.is_counted) = (None, false);
        self.gateways[session.gateway].unmap(session.place.as_ref(), id);
        self.ledger.release(id);
        self.timers.cancel_all(id);
        self.timers.set(id, Timer::Linger, now + LINGER);
        self.begin(now, id, Work::Release { is_awaited: false });
    }

    /// Table 3: starts the holding time that the session's record has.
    pub(super) fn hold(&mut self, now: Instant, id: SessionId) {
        let wall_clock = self.wall_clock(now);
        let Some(session) = self.sessions.get_mut(&id).filter(|session| session.ended.is_none())
        else {
            return;
        };
        let left = session.record.terms.expires.map(|expires| expires.saturating_sub(wall_clock));
        let is_diameter = matches!(session.record.terms.owner, Owner::Rs(_));
        if (session.lapsed_at.is_some() && left == Some(0))
            || (session.is_superseded && is_diameter)
        {
            return;
        }
        if session.lapsed_at.take().is_some() {
            session.silence_check = None;
        }
        match left.and_then(|left| now.checked_add(Duration::from_millis(left))) {
            Some(at) => self.timers.set(id, Timer::Lifetime, at),
            None => self.timers.cancel(id, Timer::Lifetime),
        }
    }

    pub(super) fn handle_lifetime(&mut self, now: Instant, id: SessionId) {
        let Some(session) = self.sessions.get_mut(&id) else { return };
        match session.record.terms.owner {
            // A request that renews it may be on its way to the gateway.
            _ if session.work.is_some() => {
                self.timers.set(id, Timer::Lifetime, now + Duration::from_millis(100))
            }
            Owner::Ng(ref dialogue) => {
                let cause = match dialogue.notes.expiry {
                    Expiry::OfferTimeout => return self.abort(now, id, Cause::Unanswered),
                    Expiry::FinalTimeout => Cause::LastedTooLong,
                    Expiry::DeleteDelay => Cause::Released,
                };
                self.end_replaced(now, id);
                self.abort(now, id, cause)
            }
            Owner::Rs(_) if session.lapsed_at.is_some() => {
                self.notices.push_back(Notice::Lapsed(id))
            }
            Owner::Rs(_) => {
                session.lapsed_at = Some(now + self.policy.grace);
                self.notices.push_back(Notice::Bearer(id, Bearer::Expiring));
                self.timers.set(id, Timer::Lifetime, now + self.policy.grace);
            }
        }
    }

    /// Follows [`Notice::Lapsed`]. A missing refresh is signalling only if the owner could have
    /// sent one. Otherwise it is silence on a control link, and only the media time-out applies.
    pub(crate) fn judge_lapse(
        &mut self,
        now: Instant,
        id: SessionId,
        owner: Option<Contact>,
    ) -> Lapse {
        let (wall_clock, awake_since) = (self.wall_clock(now), self.clock.awake_since);
        let Some(session) = self.sessions.get_mut(&id).filter(|session| session.stands()) else {
            return Lapse::Decided;
        };
        let (Owner::Rs(client), Some(lapsed_at)) = (&session.record.terms.owner, session.lapsed_at)
        else {
            return Lapse::Decided;
        };
        let Some(owner) = owner.filter(|owner| owner.last_heard >= lapsed_at) else {
            let overdue = now.saturating_duration_since(lapsed_at);
            self.timers.set(
                id,
                Timer::Lifetime,
                now + overdue.clamp(SOONEST_REVIEW, LATEST_REVIEW),
            );
            if overdue >= SOONEST_REVIEW {
                self.watch_media(now, id);
            }
            return Lapse::InDoubt;
        };
        let lifetime = Duration::from_secs(client.lifetime.unwrap_or(0).into());
        let in_contact = now.saturating_duration_since(owner.since.max(awake_since));
        match lifetime.saturating_sub(in_contact).as_millis() as u64 {
            0 => self.abort(now, id, Cause::Expired),
            left => {
                session.record.terms.expires = Some(wall_clock + left);
                self.hold(now, id);
            }
        }
        Lapse::Decided
    }

    /// Clause 9.1.1.2.2, on the operator's word. Returns whether there is such a link.
    pub(crate) fn set_link(&mut self, now: Instant, name: &str, is_up: bool) -> bool {
        let exists = self.topology.set_state(name, is_up);
        if exists && !is_up {
            let on_link = self.ledger.on_link(name).into_iter();
            self.to_abort.extend(on_link.map(|id| (id, Cause::Link(name.into()))));
            self.abort_slice(now);
        }
        exists
    }

    /// Clause 8.4.4.4, on the operator's word. Emergency calls go on.
    pub(crate) fn detach(&mut self, now: Instant, name: &str) -> Option<Subscriber> {
        let profile = self.subscribers.remove(name)?;
        let account = Account::Subscriber { name: name.into(), is_uplink: true };
        let ordinary = self.ledger.holders(&account).filter(|(rank, _)| *rank != Rank::Emergency);
        self.to_abort.extend(ordinary.map(|(_, id)| (id, Cause::Detached)));
        self.abort_slice(now);
        Some(profile)
    }

    pub(super) fn abort_slice(&mut self, now: Instant) {
        for _ in 0..SLICE {
            let Some((id, cause)) = self.to_abort.pop_front() else { return };
            self.abort(now, id, cause);
        }
    }
}
