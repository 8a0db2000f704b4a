//! Overload control. Only new ordinary calls are ever turned away, and that costs little, so the
//! control thread's time goes to established calls, releases and urgent calls.

use std::time::{Duration, Instant};

use super::{Model, ROOT};
use crate::package::Occurrence;

/// Requests must have been late for this long, so that one burst or one stall turns nobody away.
const PATIENCE: Duration = Duration::from_millis(500);
const WINDOW: Duration = Duration::from_secs(1);
/// Percentage points by which the reduction falls after a window without refusals.
const RECOVERY: u32 = 25;

#[derive(Default)]
pub(crate) struct Overload {
    /// When the bucket of `max_call_rate` will be full again.
    full_at: Option<Instant>,
    /// Since when every request has been late.
    late_since: Option<Instant>,
    /// It runs from the first refusal, and for as long as there is a reduction.
    pub(crate) window_ends: Option<Instant>,
    offered: u32,
    refused: u32,
    /// The percentage that was last reported.
    reduction: u32,
    pub(crate) refused_in_all: u64,
}

impl Model {
    /// `delay` is how long a message waited to be read.
    pub(crate) fn note_delay(&mut self, now: Instant, delay: Duration) {
        let since = self.overload.late_since.unwrap_or(now);
        self.overload.late_since = (delay > self.config.timing.overload_delay).then_some(since);
    }

    /// Whether a new call goes ahead. An urgent one always does.
    pub(crate) fn admit_call(&mut self, now: Instant, adds: usize, is_urgent: bool) -> bool {
        let overload = &mut self.overload;
        let is_late = overload
            .late_since
            .is_some_and(|since| overload.window_ends.is_some() || since + PATIENCE <= now);
        let charged = self
            .config
            .max_call_rate
            .map(|rate| overload.full_at.map_or(now, |at| at.max(now)) + WINDOW / rate);
        let is_overloaded = is_late || charged.is_some_and(|charged| charged > now + WINDOW);
        if !is_overloaded {
            overload.full_at = charged;
        } else if !is_urgent {
            overload.window_ends.get_or_insert(now + WINDOW);
            (overload.refused, overload.refused_in_all) =
                (overload.refused + 1, overload.refused_in_all + 1);
        }
        overload.offered += u32::from(overload.window_ends.is_some());
        for _ in (0..adds).filter(|_| is_overloaded) {
            if !self.root_watch.is_congested(ROOT) {
                self.observe(now, ROOT, None, &Occurrence::Overloaded);
            }
        }
        is_urgent || !is_overloaded
    }

    pub(crate) fn advance_overload(&mut self, now: Instant) {
        let overload = &mut self.overload;
        if overload.window_ends.take_if(|ends| *ends <= now).is_none() {
            return;
        }
        let (refused, offered) =
            (std::mem::take(&mut overload.refused), std::mem::take(&mut overload.offered));
        // The controller is holding some back already, so the refused share is of what is left.
        let reduction = match refused {
            0 => overload.reduction.saturating_sub(RECOVERY),
            _ => {
                overload.reduction
                    + (u64::from(100 - overload.reduction) * u64::from(refused))
                        .div_ceil(offered.into()) as u32
            }
        };
        overload.window_ends = (reduction > 0).then_some(now + WINDOW);
        if std::mem::replace(&mut overload.reduction, reduction) != reduction {
            tracing::warn!(refused, offered, "overload: new calls were refused in the last second");
            self.observe(now, ROOT, None, &Occurrence::Congestion(reduction));
        }
    }
}
