//! Bounded queues of packets from the workers to other threads.
//!
//! A queue holds its packets' bytes in its own slots, so neither end allocates, locks or waits, and
//! no buffer of a back end leaves its worker. When a queue is full, the new packet is refused.
//! Workers fill one for RSVP (`transit::divert`) and one for a capture.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use crossbeam::queue::ArrayQueue;

/// A copy of a packet, or of the start of one.
pub(crate) struct PacketBytes {
    length: usize,
    bytes: [u8; Self::CAPACITY],
}

impl PacketBytes {
    pub(crate) const CAPACITY: usize = 2048;

    /// Copies as much of `packet` as fits.
    pub(crate) fn truncated(packet: &[u8]) -> Self {
        let length = packet.len().min(Self::CAPACITY);
        let mut bytes = [0; Self::CAPACITY];
        bytes[..length].copy_from_slice(&packet[..length]);
        Self { length, bytes }
    }

    pub(crate) fn as_slice(&self) -> &[u8] {
        &self.bytes[..self.length]
    }
}

/// Any number of threads may push and pop. `T` is a [`PacketBytes`] with what is known about it.
pub(crate) struct PacketQueue<T> {
    queue: ArrayQueue<T>,
    refused: AtomicU64,
}

impl<T> PacketQueue<T> {
    pub(crate) fn new(capacity: usize) -> Self {
        Self { queue: ArrayQueue::new(capacity), refused: AtomicU64::new(0) }
    }

    /// Returns whether there was room. A full queue does not call `copy`, so a flood costs no copies.
    pub(crate) fn push_with(&self, copy: impl FnOnce() -> T) -> bool {
        let is_queued = !self.queue.is_full() && self.queue.push(copy()).is_ok();
        if !is_queued {
            self.refused.fetch_add(1, Relaxed);
        }
        is_queued
    }

    pub(crate) fn pop(&self) -> Option<T> {
        self.queue.pop()
    }

    /// Takes up to `most` packets, so that a producer cannot keep the caller busy for ever.
    pub(crate) fn take(&self, most: usize) -> impl Iterator<Item = T> {
        std::iter::from_fn(|| self.pop()).take(most)
    }

    #[inline]
    pub(crate) fn is_empty(&self) -> bool {
        self.queue.is_empty()
    }

    /// How many packets there has been no room for.
    pub(crate) fn refused(&self) -> u64 {
        self.refused.load(Relaxed)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_full_queue_refuses_without_copying_and_keeps_its_order() {
        let queue = PacketQueue::new(2);
        assert!(queue.push_with(|| 1) && queue.push_with(|| 2));
        assert!(!queue.push_with(|| panic!("copied for a full queue")));
        assert_eq!((Vec::from_iter(queue.take(1)), queue.refused()), (vec![1], 1));
        assert_eq!((queue.pop(), queue.is_empty()), (Some(2), true));
    }

    #[test]
    fn a_long_packet_is_cut_short() {
        let long = [7; PacketBytes::CAPACITY + 1];
        assert_eq!(PacketBytes::truncated(&long).as_slice(), &long[1..]);
    }
}
