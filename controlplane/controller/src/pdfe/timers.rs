//! Owns the timers of all sessions, ordered by when they are due. A session has at most one timer
//! of each kind. The procedures decide what happens when one fires.

use std::collections::BTreeSet;
use std::time::Instant;

use hashbrown::HashMap;

use crate::spec::SessionId;

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(super) enum Timer {
    /// The holding time, its grace, or the delay of a `delete`.
    Lifetime,
    /// The next look at the session's packet counters.
    MediaSample,
    /// The next attempt at a repair or a release that the gateway has refused.
    Retry,
    /// The owner has waited long enough for the gateway, and is answered without it.
    Answer,
    /// The session has ended, and its gateway or its owner has been waited for long enough.
    Linger,
}

const ALL: [Timer; 5] =
    [Timer::Lifetime, Timer::MediaSample, Timer::Retry, Timer::Answer, Timer::Linger];

#[derive(Default)]
pub(super) struct Timers {
    by_time: BTreeSet<(Instant, SessionId, Timer)>,
    by_session: HashMap<(SessionId, Timer), Instant>,
}

impl Timers {
    /// Sets a timer, in place of the session's earlier one of that kind.
    pub(super) fn set(&mut self, id: SessionId, timer: Timer, at: Instant) {
        self.cancel(id, timer);
        self.by_session.insert((id, timer), at);
        self.by_time.insert((at, id, timer));
    }

    pub(super) fn cancel(&mut self, id: SessionId, timer: Timer) {
        if let Some(at) = self.by_session.remove(&(id, timer)) {
            self.by_time.remove(&(at, id, timer));
        }
    }

    pub(super) fn cancel_all(&mut self, id: SessionId) {
        for timer in ALL {
            self.cancel(id, timer);
        }
    }

    pub(super) fn next(&self) -> Option<Instant> {
        self.by_time.first().map(|(at, ..)| *at)
    }

    pub(super) fn pop_due(&mut self, now: Instant) -> Option<(SessionId, Timer)> {
        let &(_, id, timer) = self.by_time.first().filter(|(at, ..)| *at <= now)?;
        self.cancel(id, timer);
        Some((id, timer))
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;

    #[test]
    fn setting_a_timer_again_replaces_it_and_a_cancelled_one_never_fires() {
        let (mut timers, now) = (Timers::default(), Instant::now());
        let later = now + Duration::from_secs(1);
        timers.set(1, Timer::Lifetime, now);
        timers.set(1, Timer::Lifetime, later);
        for timer in ALL {
            timers.set(2, timer, now);
        }
        timers.cancel_all(2);
        assert!(timers.pop_due(now).is_none());
        assert_eq!(timers.next(), Some(later));
        assert!(timers.pop_due(later) == Some((1, Timer::Lifetime)));
        assert_eq!(timers.next(), None);
    }
}
