//! Follows the batch that the store's thread has in hand: whether it is failing or has stalled, and
//! how long batches take.
//!
//! The loop reports each step with its time. This module owns only that bookkeeping, for the log
//! and the status.

use std::time::{Duration, Instant};

use tidegate_h248::transaction::Latencies;

/// A store that has had one batch for so long has stalled. Waiting out the loss of Redis takes less.
const STALL: Duration = Duration::from_secs(2);

struct InFlight {
    since: Instant,
    is_stall_logged: bool,
}

#[derive(Default)]
pub(super) struct BatchTracker {
    in_flight: Option<InFlight>,
    /// Why the disk refuses the batch. The thread goes on trying.
    failure: Option<String>,
    latencies: Latencies,
}

impl BatchTracker {
    pub(super) fn begin(&mut self, now: Instant) {
        self.in_flight = Some(InFlight { since: now, is_stall_logged: false });
    }

    pub(super) fn fail(&mut self, why: String) {
        self.failure = Some(why);
    }

    pub(super) fn finish(&mut self, taken: Duration) {
        self.latencies.record(taken);
        let had_stalled = self.in_flight.as_ref().is_some_and(|batch| batch.is_stall_logged);
        // The store's thread logs the end of a failure itself.
        if had_stalled && self.failure.is_none() {
            tracing::warn!(seconds = taken.as_secs_f32(), "the store has finished its write");
        }
        self.forget();
    }

    /// Stops waiting for the batch, as a gateway does that becomes the standby.
    pub(super) fn forget(&mut self) {
        self.in_flight = None;
        self.failure = None;
    }

    /// Logs a stall, once for each batch.
    pub(super) fn log_stall(&mut self, now: Instant) {
        if self.is_stalled(now)
            && let Some(batch) = self.in_flight.as_mut().filter(|batch| !batch.is_stall_logged)
        {
            tracing::error!("the store has stalled; calls go on, and their changes wait for it");
            batch.is_stall_logged = true;
        }
    }

    /// Whether the disk has neither taken nor refused the batch for too long.
    pub(super) fn is_stalled(&self, now: Instant) -> bool {
        self.failure.is_none()
            && self.in_flight.as_ref().is_some_and(|batch| now >= batch.since + STALL)
    }

    pub(super) fn failure(&self) -> Option<&str> {
        self.failure.as_deref()
    }

    pub(super) fn latencies(&self) -> &Latencies {
        &self.latencies
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_slow_batch_counts_as_a_stall_until_it_is_stored() {
        let (mut batches, start) = (BatchTracker::default(), Instant::now());
        batches.begin(start);
        assert!(!batches.is_stalled(start + STALL / 2) && batches.is_stalled(start + STALL));
        batches.finish(STALL);
        assert!(!batches.is_stalled(start + STALL));
        assert_eq!(batches.latencies().count(), 1);
    }

    #[test]
    fn a_refused_batch_is_a_failure_and_no_stall_until_it_is_stored() {
        let (mut batches, start) = (BatchTracker::default(), Instant::now());
        batches.begin(start);
        batches.fail("the disk is full".into());
        assert_eq!(batches.failure(), Some("the disk is full"));
        assert!(!batches.is_stalled(start + STALL));
        batches.finish(STALL);
        assert_eq!(batches.failure(), None);
    }
}
