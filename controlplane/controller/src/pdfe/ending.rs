//! The only place where a session that stands comes to an end. [`EndCause`] lists what may end one.
//!
//! No function here is called because a gateway or an owner is silent, or refuses something.

use std::time::{Duration, Instant};

use super::timers::Timer;
use super::{BATCH_SIZE, BearerEvent, EndCause, Notice, Operation, Pdfe, Refusal, WriteReason};
use crate::Subscriber;
use crate::spec::{Expiry, Owner, SessionId};
use crate::trcfe::{Account, Precedence};

/// How long a session that has ended waits for its gateway's last counters, and then for its
/// owner's release.
pub(super) const LINGER: Duration = Duration::from_secs(60);
/// The bounds on the time between two looks at whether a silent owner is back.
const MIN_RECHECK: Duration = Duration::from_millis(100);
const MAX_RECHECK: Duration = Duration::from_secs(15);

/// The link to a session's owner, while it is connected.
#[derive(Clone, Copy)]
pub(crate) struct OwnerContact {
    pub(crate) since: Instant,
    pub(crate) last_heard: Instant,
}

#[derive(PartialEq)]
pub(crate) enum ExpiryOutcome {
    /// The session has ended, or has been given more time.
    Decided,
    /// Its owner has not been heard since the end of the grace.
    InDoubt,
}

impl Pdfe {
    /// Clause 9.1.1.1.5. The owner is answered once the gateway has confirmed it, or after
    /// `patience`. The release then goes on by itself.
    pub(crate) fn release(&mut self, now: Instant, id: SessionId, timeout: Duration) {
        self.end_replaced(now, id);
        self.end(now, id, EndCause::Released);
        match self.sessions.get_mut(&id).map(|session| &mut session.operation) {
            Some(Some(Operation::Release { is_awaited })) => {
                *is_awaited = true;
                self.answer_within(now, id, timeout);
            }
            _ => self.notices.push_back(Notice::Done(id, Ok(()))),
        }
    }

    /// For a release that its owner has been answered for already.
    pub(crate) fn release_without_reply(&mut self, now: Instant, id: SessionId) {
        self.fail_request(id, Refusal::Ended(EndCause::Released));
        self.end(now, id, EndCause::Released);
        self.forget(id);
    }

    /// Signalling has moved the endpoints to this session, or has ended the call.
    pub(crate) fn end_replaced(&mut self, now: Instant, id: SessionId) {
        let mut successor = id;
        while let Some(old) = self.sessions.get_mut(&successor).and_then(|one| one.replaces.take())
        {
            self.fail_request(old, Refusal::Ended(EndCause::Released));
            self.end(now, old, EndCause::Released);
            successor = old;
        }
    }

    /// Clause 9.1.1.2.
    pub(super) fn abort(&mut self, now: Instant, id: SessionId, cause: EndCause) {
        let Some(session) = self.sessions.get(&id).filter(|session| session.ended.is_none()) else {
            return;
        };
        let refusal = Refusal::Ended(cause.clone());
        if session.is_opening() {
            return self.refuse_opening(id, refusal);
        }
        self.fail_request(id, refusal);
        self.reinstate_replaced(id);
        self.counters.aborted += 1;
        tracing::info!(session = id, cause = cause.to_string(), "a session was aborted");
        self.notices.push_back(Notice::Aborted(id, cause.clone()));
        self.end(now, id, cause);
    }

    /// An offer that was to move a call has had no answer, so the call is where it was.
    fn reinstate_replaced(&mut self, id: SessionId) {
        let moved =
            self.sessions.get_mut(&id).filter(|one| matches!(one.record.spec.owner, Owner::Ng(_)));
        if let Some(old) = moved.and_then(|session| session.replaces.take()) {
            self.sessions.entry(old).and_modify(|old| old.is_superseded = old.ended.is_some());
        }
    }

    /// Answers the request that a session is working on, before a release takes its place.
    fn fail_request(&mut self, id: SessionId, refusal: Refusal) {
        if self.sessions.get(&id).is_some_and(|session| {
            matches!(session.reason(), Some(WriteReason::Change))
                || matches!(session.operation, Some(Operation::Measure))
        }) {
            self.notices.push_back(Notice::Done(id, Err(refusal)));
        }
    }

    pub(super) fn refuse_opening(&mut self, id: SessionId, refusal: Refusal) {
        if let Some(session) = self.remove(id) {
            self.gateways[session.gateway].discard(session.context);
        }
        self.counters.refused += 1;
        self.notices.push_back(Notice::Done(id, Err(refusal)));
    }

    fn end(&mut self, now: Instant, id: SessionId, cause: EndCause) {
        let at = self.wall_clock(now);
        let Some(session) = self.sessions.get_mut(&id).filter(|session| session.ended.is_none())
        else {
            return;
        };
        (session.ended, session.refusal_count) = (Some((cause, at)), 0);
        (session.media_check, session.has_current_traffic) = (None, false);
        self.gateways[session.gateway].unindex_context(session.context.as_ref(), id);
        self.ledger.release(id);
        self.timers.cancel_all(id);
        self.timers.set(id, Timer::Linger, now + LINGER);
        self.begin(now, id, Operation::Release { is_awaited: false });
    }

    /// Table 3: starts the holding time that the session's record has.
    pub(super) fn restart_lifetime(&mut self, now: Instant, id: SessionId) {
        let wall_clock = self.wall_clock(now);
        let Some(session) = self.sessions.get_mut(&id).filter(|session| session.ended.is_none())
        else {
            return;
        };
        let left = session.record.spec.expires.map(|expires| expires.saturating_sub(wall_clock));
        let is_diameter = matches!(session.record.spec.owner, Owner::Rs(_));
        if (session.grace_ends.is_some() && left == Some(0))
            || (session.is_superseded && is_diameter)
        {
            return;
        }
        if session.grace_ends.take().is_some() {
            session.media_check = None;
        }
        match left.and_then(|left| now.checked_add(Duration::from_millis(left))) {
            Some(at) => self.timers.set(id, Timer::Lifetime, at),
            None => self.timers.cancel(id, Timer::Lifetime),
        }
    }

    pub(super) fn handle_lifetime(&mut self, now: Instant, id: SessionId) {
        let Some(session) = self.sessions.get_mut(&id) else { return };
        match session.record.spec.owner {
            // A request that renews it may be on its way to the gateway.
            _ if session.operation.is_some() => {
                self.timers.set(id, Timer::Lifetime, now + Duration::from_millis(100))
            }
            Owner::Ng(ref dialogue) => {
                let cause = match dialogue.details.expiry {
                    Expiry::OfferTimeout => return self.abort(now, id, EndCause::Unanswered),
                    Expiry::FinalTimeout => EndCause::LastedTooLong,
                    Expiry::DeleteDelay => EndCause::Released,
                };
                self.end_replaced(now, id);
                self.abort(now, id, cause)
            }
            Owner::Rs(_) if session.grace_ends.is_some() => {
                self.notices.push_back(Notice::GraceEnded(id))
            }
            Owner::Rs(_) => {
                session.grace_ends = Some(now + self.policy.grace);
                self.notices.push_back(Notice::Bearer(id, BearerEvent::Expiring));
                self.timers.set(id, Timer::Lifetime, now + self.policy.grace);
            }
        }
    }

    /// Follows [`Notice::GraceEnded`]. A missing refresh is signalling only if the owner could have
    /// sent one. Otherwise it is silence on a control link, and only the media time-out applies.
    pub(crate) fn resolve_expiry(
        &mut self,
        now: Instant,
        id: SessionId,
        owner: Option<OwnerContact>,
    ) -> ExpiryOutcome {
        let (wall_clock, awake_since) = (self.wall_clock(now), self.clock.awake_since);
        let Some(session) = self.sessions.get_mut(&id).filter(|session| session.is_active()) else {
            return ExpiryOutcome::Decided;
        };
        let (Owner::Rs(client), Some(grace_ends)) =
            (&session.record.spec.owner, session.grace_ends)
        else {
            return ExpiryOutcome::Decided;
        };
        let Some(owner) = owner.filter(|owner| owner.last_heard >= grace_ends) else {
            let overdue = now.saturating_duration_since(grace_ends);
            self.timers.set(id, Timer::Lifetime, now + overdue.clamp(MIN_RECHECK, MAX_RECHECK));
            if overdue >= MIN_RECHECK {
                self.watch_media(now, id);
            }
            return ExpiryOutcome::InDoubt;
        };
        let lifetime = Duration::from_secs(client.lifetime.unwrap_or(0).into());
        let in_contact = now.saturating_duration_since(owner.since.max(awake_since));
        match lifetime.saturating_sub(in_contact).as_millis() as u64 {
            0 => self.abort(now, id, EndCause::Expired),
            left => {
                session.record.spec.expires = Some(wall_clock + left);
                self.restart_lifetime(now, id);
            }
        }
        ExpiryOutcome::Decided
    }

    /// Clause 9.1.1.2.2, on the operator's word. Returns whether there is such a link.
    pub(crate) fn set_link(&mut self, now: Instant, name: &str, is_up: bool) -> bool {
        let exists = self.topology.set_state(name, is_up);
        if exists && !is_up {
            let on_link = self.ledger.on_link(name).into_iter();
            self.to_abort.extend(on_link.map(|id| (id, EndCause::Link(name.into()))));
            self.abort_batch(now);
        }
        exists
    }

    /// Clause 8.4.4.4, on the operator's word. Emergency calls go on.
    pub(crate) fn detach(&mut self, now: Instant, name: &str) -> Option<Subscriber> {
        let profile = self.subscribers.remove(name)?;
        let account = Account::Subscriber { name: name.into(), is_uplink: true };
        let ordinary = self
            .ledger
            .holders(&account)
            .filter(|(precedence, _)| *precedence != Precedence::Emergency);
        self.to_abort.extend(ordinary.map(|(_, id)| (id, EndCause::Detached)));
        self.abort_batch(now);
        Some(profile)
    }

    pub(super) fn abort_batch(&mut self, now: Instant) {
        for _ in 0..BATCH_SIZE {
            let Some((id, cause)) = self.to_abort.pop_front() else { return };
            self.abort(now, id, cause);
        }
    }
}
