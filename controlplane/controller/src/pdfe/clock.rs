//! Owns the PD-FE's sense of time. It derives the wall clock from the caller's steady clock, and
//! notices steps of the wall clock and pauses of the controller's own process. It reads no clock
//! itself.

use std::time::{Duration, Instant, SystemTime};

/// The PD-FE asks for a turn at least twice a second. A longer gap than this means that its process
/// did not run.
const PAUSE_THRESHOLD: Duration = Duration::from_millis(1200);
/// A smaller difference between the two clocks is drift, and not a step.
const STEP_THRESHOLD_MS: u64 = 1000;

pub(super) struct Clock {
    /// `origin` and `since_1970` are the same moment, on the steady clock and on the wall clock.
    origin: Instant,
    since_1970: Duration,
    started: Instant,
    last_turn: Instant,
    awake_since: Instant,
}

fn since_1970(wall_clock: SystemTime) -> Duration {
    wall_clock.duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default()
}

impl Clock {
    pub(super) fn new(now: Instant, wall_clock: SystemTime) -> Self {
        let since_1970 = since_1970(wall_clock);
        Self { origin: now, since_1970, started: now, last_turn: now, awake_since: now }
    }

    pub(super) fn since_1970(&self, now: Instant) -> Duration {
        self.since_1970 + now.saturating_duration_since(self.origin)
    }

    /// Milliseconds since 1970.
    pub(super) fn wall_clock(&self, now: Instant) -> u64 {
        self.since_1970(now).as_millis() as u64
    }

    pub(super) fn uptime(&self, now: Instant) -> Duration {
        now.saturating_duration_since(self.started)
    }

    pub(super) fn last_turn(&self) -> Instant {
        self.last_turn
    }

    /// The start, or the end of the last pause.
    pub(super) fn awake_since(&self) -> Instant {
        self.awake_since
    }

    /// Follows the wall clock. If that has been stepped, this gives the step in milliseconds.
    pub(super) fn set_wall_clock(&mut self, now: Instant, wall_clock: SystemTime) -> Option<i64> {
        let before = self.wall_clock(now);
        (self.origin, self.since_1970) = (now, since_1970(wall_clock));
        let step = self.wall_clock(now).wrapping_sub(before).cast_signed();
        (step.unsigned_abs() >= STEP_THRESHOLD_MS).then_some(step)
    }

    /// Notes a turn. If the process has been paused since the last one, this gives for how long.
    pub(super) fn begin_turn(&mut self, now: Instant) -> Option<Duration> {
        let gap = now.saturating_duration_since(self.last_turn);
        self.last_turn = self.last_turn.max(now);
        if gap < PAUSE_THRESHOLD {
            return None;
        }
        self.awake_since = now;
        Some(gap)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn drift_is_followed_quietly_and_a_step_is_reported() {
        let at = |milliseconds| SystemTime::UNIX_EPOCH + Duration::from_millis(milliseconds);
        let now = Instant::now();
        let mut clock = Clock::new(now, at(50_000));
        assert_eq!(clock.set_wall_clock(now, at(50_999)), None);
        assert_eq!(clock.wall_clock(now + Duration::from_millis(1)), 51_000);
        assert_eq!(clock.set_wall_clock(now, at(40_999)), Some(-10_000));
    }

    #[test]
    fn only_a_long_gap_between_turns_is_a_pause() {
        let start = Instant::now();
        let mut clock = Clock::new(start, SystemTime::UNIX_EPOCH);
        let [soon, late] = [1, 6].map(|seconds| start + Duration::from_secs(seconds));
        assert_eq!((clock.begin_turn(soon), clock.awake_since()), (None, start));
        assert_eq!((clock.begin_turn(late), clock.awake_since()), (Some(late - soon), late));
    }
}
