//! Captures: copies of one call's packets, or of dropped ones, for an operator.
//!
//! The control thread publishes a [`Tap`], the pipeline copies packets into its [`Capture`], and
//! the operator's side reads them. This module uses `clock`, `packet` and `queue`.

use std::sync::Arc;
use std::time::Duration;

use tidegate_shared::{DropCause, DropReason};

use crate::clock::Ticks;
use crate::packet::{self, Envelope, Transport};
use crate::queue::{PacketBytes, PacketQueue};

/// Packets that may wait for the reader.
const BACKLOG: usize = 4096;

/// Where in the pipeline a packet was copied.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum CapturePoint {
    /// It arrived, and went on.
    Received,
    Sent,
    /// It arrived, and the shaper holds it.
    Delayed,
    Dropped(DropCause),
}

/// Where a packet was copied, in the released form that [`Captured::sighting`] has.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Sighting {
    /// It arrived, and went on.
    Received,
    Sent,
    /// It arrived, and the shaper holds it.
    Delayed,
    Dropped(DropReason),
}

impl CapturePoint {
    fn released(self) -> Sighting {
        match self {
            Self::Received => Sighting::Received,
            Self::Sent => Sighting::Sent,
            Self::Delayed => Sighting::Delayed,
            Self::Dropped(cause) => Sighting::Dropped(DropReason::nearest_to(cause)),
        }
    }
}

/// A copy of the first 2048 bytes of one packet.
pub struct Captured {
    /// Since [`crate::Dataplane::origin`].
    pub at: Duration,
    pub sighting: Sighting,
    pub(crate) point: CapturePoint,
    /// What its headers said, if `bytes` are only a payload.
    envelope: Option<Envelope>,
    /// Of the whole frame or payload.
    length: usize,
    bytes: PacketBytes,
}

impl Captured {
    pub(crate) fn of_frame(now: Ticks, point: CapturePoint, frame: &[u8]) -> Self {
        Self {
            at: Duration::from_nanos(now.nanoseconds()),
            sighting: point.released(),
            point,
            envelope: None,
            length: frame.len(),
            bytes: PacketBytes::truncated(frame),
        }
    }

    /// For a datagram whose headers the kernel has read, or that has not been translated yet.
    pub(crate) fn of_payload(
        now: Ticks,
        point: CapturePoint,
        envelope: Envelope,
        payload: &[u8],
    ) -> Self {
        Self { envelope: Some(envelope), ..Self::of_frame(now, point, payload) }
    }

    /// Gives the start of its Ethernet frame, and the whole length. Built headers have no MAC addresses.
    pub fn frame(&self) -> (Vec<u8>, usize) {
        let mut bytes = self.bytes.as_slice().to_vec();
        let lost = self.length - bytes.len();
        bytes.resize(self.length, 0);
        let built = self
            .envelope
            .and_then(|envelope| packet::build([0; 6], envelope, Transport::Udp, &bytes));
        let mut frame = built.unwrap_or(bytes);
        let length = frame.len();
        frame.truncate(length - lost);
        (frame, length)
    }
}

/// Where workers put their copies. They never wait for its reader.
pub struct Capture {
    queue: PacketQueue<Captured>,
    reason: Option<DropCause>,
}

impl Capture {
    /// With a `reason`, it takes only those drops.
    pub fn with_cause(reason: Option<DropCause>) -> Self {
        Self { queue: PacketQueue::new(BACKLOG), reason }
    }

    pub fn pop(&self) -> Option<Captured> {
        self.queue.pop()
    }

    /// Copies that there was no room for.
    pub fn missed(&self) -> u64 {
        self.queue.refused()
    }

    /// Calls `copy` only if the reader wants such a packet, and there is room for it.
    pub(crate) fn push(&self, point: CapturePoint, copy: impl FnOnce() -> Captured) {
        if self.reason.is_none_or(|reason| point == CapturePoint::Dropped(reason)) {
            self.queue.push_with(copy);
        }
    }
}

/// A capture, and the packets that are for it.
pub(crate) struct Tap {
    pub(crate) capture: Arc<Capture>,
    /// The table's slots for the call's ports. Without them, it takes every drop.
    pub(crate) slots: Option<Vec<usize>>,
}

impl Tap {
    pub(crate) fn takes_every_drop(&self) -> bool {
        self.slots.is_none()
    }

    pub(crate) fn watches(&self, slot: Option<usize>) -> bool {
        matches!((&self.slots, slot), (Some(slots), Some(slot)) if slots.contains(&slot))
    }
}
