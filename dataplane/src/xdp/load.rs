//! Measures the time that a spinning worker spends on packets. It reads the clock in idle turns,
//! which have time to spare, and hardly ever in busy ones.

use std::time::{Duration, Instant};

/// Busy turns between two readings.
const STRETCH: u32 = 64;

pub(super) struct Load {
    since: Instant,
    busy_turns: u32,
    pub(super) busy: Duration,
}

impl Load {
    pub(super) fn new() -> Self {
        Self { since: Instant::now(), busy_turns: 0, busy: Duration::ZERO }
    }

    /// The idle turn that ends a stretch counts with it.
    #[inline]
    pub(super) fn end_turn(&mut self, was_busy: bool) {
        self.busy_turns += u32::from(was_busy);
        if !was_busy || self.busy_turns == STRETCH {
            let began = std::mem::replace(&mut self.since, Instant::now());
            if std::mem::take(&mut self.busy_turns) > 0 {
                self.busy += self.since - began;
            }
        }
    }
}
