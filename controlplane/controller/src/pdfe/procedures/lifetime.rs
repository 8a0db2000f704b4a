//! What happens when a session's lifetime runs out (Table 3). A session with a deadline ends then.
//! One that its owner refreshes gets a grace period, and ends only if the owner was in contact and
//! so could have refreshed it.

use std::time::{Duration, Instant};

use crate::pdfe::Pdfe;
use crate::pdfe::outcome::{BearerEvent, EndCause, ExpiryOutcome, Notice};
use crate::pdfe::timers::Timer;
use crate::spec::{Expiry, Lifetime, OwnerContact, SessionId};

/// The least and the most time between two checks of whether a silent owner is back.
const MIN_RECHECK: Duration = Duration::from_millis(100);

const MAX_RECHECK: Duration = Duration::from_secs(15);

impl Pdfe {
    /// Sets the session's timer for the expiry that its record has.
    pub(super) fn restart_lifetime(&mut self, now: Instant, id: SessionId) {
        let wall_clock = self.wall_clock(now);
        let Some(session) = self.sessions.get_mut(id).filter(|session| session.ended.is_none())
        else {
            return;
        };
        let left = session.record.spec.expires.map(|expires| expires.saturating_sub(wall_clock));
        let is_overdue = session.grace_ends.is_some() && left == Some(0);
        // No refresh can reach a session whose name another has taken for good, so only its media
        // time-out ends it.
        let has_lost_name =
            session.is_superseded && session.record.spec.properties().has_unique_name;
        if is_overdue || has_lost_name {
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
        let Some(session) = self.sessions.get_mut(id) else { return };

        match session.record.spec.owner.lifetime() {
            // A request that renews it may be on its way to the gateway.
            _ if session.operation.is_some() => {
                self.timers.set(id, Timer::Lifetime, now + Duration::from_millis(100))
            }
            Lifetime::Deadline(expiry) => {
                let cause = match expiry {
                    Expiry::OfferTimeout => return self.abort(now, id, EndCause::Unanswered),
                    Expiry::FinalTimeout => EndCause::LastedTooLong,
                    Expiry::DeleteDelay => EndCause::Released,
                };
                self.end_replaced(now, id);
                self.abort(now, id, cause)
            }
            Lifetime::Refreshed { .. } if session.grace_ends.is_some() => {
                self.notices.push_back(Notice::GraceEnded(id))
            }
            Lifetime::Refreshed { .. } => {
                let grace_ends = now + self.admission.policy().grace;
                session.grace_ends = Some(grace_ends);
                self.notices.push_back(Notice::Bearer(id, BearerEvent::Expiring));
                self.timers.set(id, Timer::Lifetime, grace_ends);
            }
        }
    }

    /// The front end's answer to [`Notice::GraceEnded`], with the state of its connection to the
    /// owner. A missing refresh ends the session only if the owner could have sent one. Otherwise
    /// it is silence on a control link, and only the media time-out applies.
    pub(crate) fn resolve_expiry(
        &mut self,
        now: Instant,
        id: SessionId,
        owner: Option<OwnerContact>,
    ) -> ExpiryOutcome {
        let (wall_clock, awake_since) = (self.wall_clock(now), self.clock.awake_since());
        let Some(session) = self.sessions.get_mut(id).filter(|session| session.is_active()) else {
            return ExpiryOutcome::Decided;
        };
        let (Lifetime::Refreshed { seconds }, Some(grace_ends)) =
            (session.record.spec.owner.lifetime(), session.grace_ends)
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
        // The owner gets one whole lifetime of contact in which to refresh the session.
        let lifetime = Duration::from_secs(seconds.unwrap_or(0).into());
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
}
