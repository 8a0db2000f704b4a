//! Overload control (H.248.10 and H.248.11).
//!
//! Only new ordinary calls are ever turned away, and that costs little. So the control thread's
//! time goes to established calls, releases and urgent calls. [`Overload`] only counts and decides;
//! its caller raises the events.

use std::time::{Duration, Instant};

/// Requests must have been late for this long, so that one burst or one stall turns nobody away.
const ONSET: Duration = Duration::from_millis(500);
/// The time over which refusals are counted, and the depth of the bucket of `max_call_rate`.
const WINDOW: Duration = Duration::from_secs(1);
/// Percentage points by which the reduction falls after a window without refusals.
const RECOVERY: u32 = 25;

#[derive(Default)]
pub(crate) struct Overload {
    /// When the bucket of `max_call_rate` will be full again.
    full_at: Option<Instant>,
    /// Since when every request has been late.
    late_since: Option<Instant>,
    /// A window runs from the first refusal, and is renewed for as long as there is a reduction.
    window_ends: Option<Instant>,
    /// The new calls in this window, and how many of them were refused.
    offered: u32,
    refused: u32,
    /// The percentage of calls that the controller was last asked to hold back.
    reduction: u32,
    refused_in_all: u64,
}

impl Overload {
    /// Notes whether a message has waited too long to be read.
    pub(crate) fn note_message(&mut self, now: Instant, is_late: bool) {
        self.late_since = is_late.then(|| self.late_since.unwrap_or(now));
    }

    /// Counts a new call, and returns whether the gateway is overloaded. The call counts as refused
    /// then, unless it is urgent. `max_rate` is in calls a second.
    pub(super) fn offer_call(
        &mut self,
        now: Instant,
        max_rate: Option<u32>,
        is_urgent: bool,
    ) -> bool {
        let is_late =
            self.late_since.is_some_and(|since| self.window_ends.is_some() || since + ONSET <= now);
        let charged =
            max_rate.map(|rate| self.full_at.map_or(now, |at| at.max(now)) + WINDOW / rate);
        let is_overloaded = is_late || charged.is_some_and(|charged| charged > now + WINDOW);
        if !is_overloaded {
            self.full_at = charged;
        } else if !is_urgent {
            self.window_ends.get_or_insert(now + WINDOW);
            self.refused += 1;
            self.refused_in_all += 1;
        }
        self.offered += u32::from(self.window_ends.is_some());
        is_overloaded
    }

    /// Ends the window if that is due. Gives the new reduction, if it has changed.
    pub(super) fn advance(&mut self, now: Instant) -> Option<u32> {
        self.window_ends.take_if(|ends| *ends <= now)?;
        let (refused, offered) =
            (std::mem::take(&mut self.refused), std::mem::take(&mut self.offered));
        let reduction = if refused == 0 {
            self.reduction.saturating_sub(RECOVERY)
        } else {
            // The controller is holding some calls back already, so this share is of the rest.
            let share = u64::from(100 - self.reduction) * u64::from(refused);
            self.reduction + share.div_ceil(offered.into()) as u32
        };
        self.window_ends = (reduction > 0).then_some(now + WINDOW);
        if std::mem::replace(&mut self.reduction, reduction) == reduction {
            return None;
        }
        tracing::warn!(refused, offered, "overload: new calls were refused in the last second");
        Some(reduction)
    }

    pub(super) fn poll_timeout(&self) -> Option<Instant> {
        self.window_ends
    }

    /// The calls that have been refused since the start.
    pub(crate) fn refused_calls(&self) -> u64 {
        self.refused_in_all
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn one_late_burst_turns_nobody_away() {
        let (start, mut overload) = (Instant::now(), Overload::default());
        overload.note_message(start, true);
        assert!(!overload.offer_call(start + ONSET / 2, None, false));
        overload.note_message(start + ONSET, true);
        assert!(overload.offer_call(start + ONSET, None, false));
        overload.note_message(start + ONSET, false);
        assert!(!overload.offer_call(start + ONSET, None, false));
    }

    #[test]
    fn the_reduction_follows_the_refusals_and_then_falls_in_steps() {
        let (start, mut overload) = (Instant::now(), Overload::default());
        let overloaded = [(); 3].map(|()| overload.offer_call(start, Some(2), false));
        assert_eq!(overloaded, [false, false, true]);
        assert!(overload.offer_call(start, Some(2), true));
        assert_eq!(overload.refused_calls(), 1);

        let reductions = [1, 2, 3, 4].map(|windows| overload.advance(start + windows * WINDOW));
        assert_eq!(reductions, [Some(50), Some(25), Some(0), None]);
        assert_eq!(overload.poll_timeout(), None);
    }
}
