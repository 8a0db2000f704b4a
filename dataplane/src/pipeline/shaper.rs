//! One worker's queue of packets that are early for their token buckets.

use std::cmp::Reverse;
use std::collections::BinaryHeap;

use super::Ticks;
use super::loose::Scratch;
use crate::packet::Arrival;

/// When they are all in use, an early packet is dropped as the policer would drop it.
pub(super) const SLOTS: usize = 8192;
const PAYLOAD: usize = 1536;

pub(super) struct Shaper {
    /// By when each is due, and then in order of arrival.
    queue: BinaryHeap<Reverse<(Ticks, u64, usize)>>,
    held: u64,
    free: Vec<usize>,
    headers: Vec<(Arrival, [u8; 2])>,
    /// Zeroed, so that its pages cost nothing until they are used.
    payloads: Vec<u8>,
}

impl Shaper {
    pub(super) fn new(slots: usize) -> Self {
        Self {
            queue: BinaryHeap::with_capacity(slots),
            held: 0,
            free: (0..slots).rev().collect(),
            headers: vec![Default::default(); slots],
            payloads: vec![0; slots * PAYLOAD],
        }
    }

    pub(super) fn has_room_for(&self, arrival: &Arrival) -> bool {
        !self.free.is_empty() && usize::from(arrival.payload_length) <= PAYLOAD
    }

    /// Call only if there is room.
    pub(super) fn hold(
        &mut self,
        due: Ticks,
        arrival: &Arrival,
        checksum: [u8; 2],
        payload: &[u8],
    ) {
        let Some(slot) = self.free.pop() else { return };
        self.headers[slot] = (*arrival, checksum);
        self.payloads[slot * PAYLOAD..][..payload.len()].copy_from_slice(payload);
        self.held += 1;
        self.queue.push(Reverse((due, self.held, slot)));
    }

    #[inline]
    pub(super) fn next_due(&self) -> Option<Ticks> {
        self.queue.peek().map(|Reverse((due, ..))| *due)
    }

    /// Moves the next packet that is due into `scratch`.
    pub(super) fn release(&mut self, now: Ticks, scratch: &mut Scratch) -> Option<Arrival> {
        self.next_due().filter(|due| *due <= now)?;
        let Reverse((.., slot)) = self.queue.pop()?;
        self.free.push(slot);
        let (arrival, checksum) = &self.headers[slot];
        Some(scratch.fill(
            arrival,
            *checksum,
            &self.payloads[slot * PAYLOAD..][..arrival.payload_length.into()],
        ))
    }
}
