//! The latch of one flow: the source that it has latched to, and whether it waits for another.
//!
//! Under `ipnapt` (H.248.37) a flow latches once for each signal. Under `tglatch` a tracker moves
//! between sources by itself. Either way the workers find the source, and a [`FlowLatch`] collects
//! it from them. It raises no event and publishes no rule.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use tidegate_shared::internal::{EARLIER_SOURCES, SourceTracker, passes_over, passing_over};
use tidegate_shared::{AddressMask, EndpointFilter, Latch, MediaPlane, Pinhole};

use super::tracking::Tracking;
use crate::ids::TerminationNumber;
use crate::package::NaptMode;

/// After a RELATCH, an earlier source's packets count as late ones for this long. If it is still
/// sending then, the media has really gone back to it.
const LATE_PACKETS: Duration = Duration::from_secs(1);

#[derive(Clone, Default)]
pub(crate) struct FlowLatch {
    pub(crate) latched: Option<SocketAddr>,
    /// The flow is to latch, or to latch again, as soon as it has a port.
    pub(crate) is_wanted: bool,
    /// The latch that the workers close with the first source that they admit.
    pub(crate) waiting: Option<Arc<Latch>>,
    /// For a RELATCH of a flow that has not latched: Remote, which counts as its present source.
    pub(crate) passed_over: Option<SocketAddr>,
    /// The port that all the rest is about.
    pub(crate) pinhole: Option<Pinhole>,
    /// The sources before the present one, the latest first.
    pub(crate) earlier: Vec<SocketAddr>,
    /// Until then, the earlier sources cannot win the RELATCH that is waiting.
    pub(crate) earlier_barred_until: Option<Instant>,
    /// It is set under `tglatch`, which uses only `latched` and `pinhole` of the other fields.
    pub(crate) tracking: Option<Tracking>,
}

impl FlowLatch {
    pub(in crate::model) fn awaits_first_source(&self) -> bool {
        (self.waiting.is_some() || self.tracking.is_some()) && self.latched.is_none()
    }

    pub(in crate::model) fn tracker(&self) -> Option<&Arc<SourceTracker>> {
        self.tracking.as_ref().map(|tracking| &tracking.tracker)
    }

    /// The filter that takes the place of the stream's source filter, if latching narrows that.
    pub(in crate::model) fn source_filter(&self) -> Option<EndpointFilter> {
        let exactly = |source: SocketAddr| EndpointFilter {
            address: AddressMask::exactly(source.ip()),
            ports: [source.port(); 2],
        };
        match &self.tracking {
            // The tracker decides about every packet that this filter refuses.
            Some(tracking) => Some(tracking.settled().map_or(EndpointFilter::NOBODY, exactly)),
            None => self.latched.filter(|_| self.waiting.is_none()).map(exactly),
        }
    }

    /// The latest source, even if it has not been collected from the workers yet.
    pub(super) fn latest_source(&self) -> Option<SocketAddr> {
        self.waiting.as_ref().and_then(|latch| latch.source()).or(self.latched)
    }

    fn remember(&mut self, source: Option<SocketAddr>) {
        if let Some(source) = source {
            self.earlier.retain(|&other| other != source);
            self.earlier.insert(0, source);
            self.earlier.truncate(EARLIER_SOURCES);
        }
    }

    /// The part that a record keeps. In a record, `passed_over` also serves for the source before the
    /// present one. Under `tglatch`, `is_wanted` says whether that source may latch again.
    pub(crate) fn to_store(&self) -> Self {
        let (is_wanted, passed_over) = match self.tracking.as_ref().map(Tracking::former_to_store) {
            Some(Some(former)) => (former.changed_at.is_some(), Some(former.source)),
            Some(None) => (false, None),
            None if self.latched.is_some() => (self.is_wanted, self.earlier.first().copied()),
            None => (self.is_wanted, self.passed_over),
        };
        Self { latched: self.latched, is_wanted, passed_over, ..Self::default() }
    }

    /// Completes what was read from a record. `is_tracked` says that the stream has `tglatch`.
    pub(crate) fn resume(&mut self, pinhole: Option<Pinhole>, is_tracked: bool) {
        self.pinhole = pinhole;
        if self.latched.is_some() && !is_tracked {
            self.earlier.extend(self.passed_over.take());
        }
    }

    /// Takes the source that the workers have found. Returns whether it is a new one.
    pub(super) fn collect_source(&mut self) -> bool {
        if let Some(tracking) = &mut self.tracking {
            let source = tracking.collect();
            return std::mem::replace(&mut self.latched, source) != source;
        }
        let Some(source) = self.waiting.as_ref().and_then(|latch| latch.source()) else {
            return false;
        };
        let before = self.latched.replace(source).or(self.passed_over.take());
        self.earlier.retain(|&other| other != source);
        self.remember(before);
        self.stop_waiting();
        true
    }

    /// Acts on `ipnapt/latch` with LATCH or RELATCH. LATCH leaves a flow that has latched as it is.
    pub(super) fn start(
        &mut self,
        mode: NaptMode,
        remote: Option<SocketAddr>,
        pinhole: Option<Pinhole>,
    ) {
        let is_relatch = mode == NaptMode::Relatch;
        let passed_over = remote.filter(|_| is_relatch && self.latched.is_none());
        let before = std::mem::replace(&mut self.passed_over, passed_over);
        let has_changed = before != passed_over;
        if is_relatch {
            self.remember(before.filter(|_| has_changed));
        } else if self.latched.is_none() {
            self.earlier.clear();
        }
        self.earlier_barred_until = None;
        self.is_wanted = is_relatch || self.latched.is_none();
        self.waiting.take_if(|latch| !self.is_wanted || (has_changed && latch.is_open()));
        self.pinhole = pinhole;
    }

    /// Keeps the source that has latched, and waits for no other.
    pub(super) fn stop_waiting(&mut self) {
        self.is_wanted = false;
        self.waiting = None;
    }

    /// Forgets the source. A flow that had latched, or was to, waits for a new one.
    pub(super) fn forget_source(&mut self) {
        let is_wanted = self.is_wanted || self.latched.is_some();
        *self = Self { is_wanted, pinhole: self.pinhole, ..Self::default() };
    }

    /// Makes sure that a latch waits for a source, and that `previous_peer` cannot win it. Gives the
    /// time at which it has to be looked at again.
    pub(super) fn wait(
        &mut self,
        now: Instant,
        previous_peer: Option<SocketAddr>,
        number: TerminationNumber,
        plane: &dyn MediaPlane,
    ) -> Option<Instant> {
        let until = *self.earlier_barred_until.get_or_insert(now + LATE_PACKETS);
        let earlier = if now < until { &self.earlier[..] } else { &[] };
        let is_current = |latch: &Arc<Latch>| {
            latch.bars_previous_peer(previous_peer) && passes_over(latch, earlier)
        };
        if !self.waiting.as_ref().is_some_and(is_current) {
            let present = self.latched.or(self.passed_over);
            let latch = Latch::new(present, previous_peer, number, plane.latch_reports());
            self.waiting = Some(Arc::new(passing_over(latch, earlier)));
        }
        (!earlier.is_empty()).then_some(until)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::model::testing;

    fn phone(port: u16) -> Option<SocketAddr> {
        Some(([192, 0, 2, 9], port).into())
    }

    #[test]
    fn only_relatch_opens_a_flow_that_has_latched() {
        let (now, plane) = (Instant::now(), testing::plane());
        let mut latch = FlowLatch { latched: phone(5000), ..FlowLatch::default() };
        latch.start(NaptMode::Latch, phone(4000), None);
        assert!(!latch.is_wanted && latch.source_filter().is_some());

        latch.start(NaptMode::Relatch, phone(4000), None);
        latch.wait(now, None, 1, &plane);
        assert!(latch.is_wanted && latch.source_filter().is_none());
        assert_eq!(latch.latest_source(), phone(5000));
    }

    #[test]
    fn the_source_before_the_present_one_is_still_barred_after_a_restart() {
        let (now, plane) = (Instant::now(), testing::plane());
        let earlier = Vec::from_iter(phone(4000));
        let mut restored =
            FlowLatch { latched: phone(5000), earlier, ..FlowLatch::default() }.to_store();
        restored.resume(None, false);
        restored.start(NaptMode::Relatch, None, None);
        assert_eq!(restored.wait(now, None, 1, &plane), Some(now + LATE_PACKETS));
        assert_eq!(restored.wait(now + LATE_PACKETS, None, 1, &plane), None);
    }
}
