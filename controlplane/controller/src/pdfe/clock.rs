//! What the PD-FE knows of time: the wall clock with its steps, and its own pauses.

use std::time::{Duration, Instant, SystemTime};

use super::{Operation, Pdfe};
use crate::spec::{Owner, SessionRecord};

/// The PD-FE asks for a turn at least twice a second. After a longer gap than this, it was the one
/// that stood still.
const PAUSE_THRESHOLD: Duration = Duration::from_millis(1200);
/// Milliseconds. A smaller difference between the two clocks is drift.
const STEP_THRESHOLD_MS: u64 = 1000;

pub(super) struct Clock {
    /// The same moment on both clocks.
    origin: Instant,
    since_1970: Duration,
    pub(super) started: Instant,
    pub(super) last_turn: Instant,
    /// The start, or the end of the last pause.
    pub(super) awake_since: Instant,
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
}

/// Moves a record's times by `step` milliseconds, so that its durations stay true.
fn shift(record: &mut SessionRecord, step: i64) {
    let times = [&mut record.started].into_iter();
    for time in times.chain(&mut record.committed).chain(&mut record.spec.expires) {
        *time = time.saturating_add_signed(step);
    }
    if let Owner::Ng(dialogue) = &mut record.spec.owner {
        dialogue.last_signalled = dialogue.last_signalled.saturating_add_signed(step / 1000);
    }
}

impl Pdfe {
    /// Milliseconds since 1970.
    pub(crate) fn wall_clock(&self, now: Instant) -> u64 {
        self.clock.since_1970(now).as_millis() as u64
    }

    /// Timers run on the steady clock, so a step ends no session.
    pub(crate) fn set_wall_clock(&mut self, now: Instant, wall_clock: SystemTime) {
        let before = self.wall_clock(now);
        (self.clock.origin, self.clock.since_1970) = (now, since_1970(wall_clock));
        let step = self.wall_clock(now).wrapping_sub(before).cast_signed();
        if step.unsigned_abs() < STEP_THRESHOLD_MS {
            return;
        }
        tracing::info!(seconds = step / 1000, "the wall clock has been stepped");
        for session in self.sessions.values_mut() {
            shift(&mut session.record, step);
            let gateway = &mut self.gateways[session.gateway];
            if session.ended.is_none() && !std::mem::replace(&mut session.has_old_times, true) {
                gateway.to_rewrite.push_back(session.record.id);
            }
            if let Some(Operation::Write(write)) = &mut session.operation {
                shift(&mut write.record, step);
            }
            if let Some((_, ended)) = &mut session.ended {
                *ended = ended.saturating_add_signed(step);
            }
        }
    }

    /// Call before any input. What others sent during a pause is still unread, so the pause must
    /// not count as their silence.
    pub(crate) fn begin_turn(&mut self, now: Instant) {
        let gap = now.saturating_duration_since(self.clock.last_turn);
        self.clock.last_turn = self.clock.last_turn.max(now);
        if gap >= PAUSE_THRESHOLD {
            tracing::warn!(seconds = gap.as_secs_f32(), "the controller has stood still");
            self.clock.awake_since = now;
            for gateway in &mut self.gateways {
                gateway.discount_pause(now, gap);
            }
        }
    }
}
