//! The timers of the sessions. A session has at most one of each kind.

use std::collections::BTreeSet;
use std::time::Instant;

use hashbrown::HashMap;

use crate::spec::SessionId;

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(super) enum Timer {
    /// The holding time, its grace, or the delay of a `delete`.
    Lifetime,
    /// The next look at its packet counters.
    Silence,
    /// The next attempt at a repair or a release that the gateway has refused.
    Retry,
    /// Its owner is answered without the gateway.
    Answer,
    /// It has ended, and is no longer waited for.
    Linger,
}

const ALL: [Timer; 5] =
    [Timer::Lifetime, Timer::Silence, Timer::Retry, Timer::Answer, Timer::Linger];

#[derive(Default)]
pub(super) struct Timers {
    by_time: BTreeSet<(Instant, SessionId, Timer)>,
    by_session: HashMap<(SessionId, Timer), Instant>,
}

impl Timers {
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
