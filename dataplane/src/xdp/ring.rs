//! The single-producer, single-consumer rings that AF_XDP shares with the kernel.
//!
//! Indices run freely and wrap at 2^32; only their difference and their low bits are used.

use std::marker::PhantomData;
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};

use crate::sys::{Mapping, Plain};

/// Byte offsets into a ring's mapping: producer, consumer, entries, flags.
pub(super) type Offsets = [u64; 4];

pub(super) struct Ring<T> {
    mapping: Mapping,
    offsets: [usize; 4],
    size: u32,
    /// Our own index. A producer's runs ahead of the shared one until `submit`.
    cursor: u32,
    /// The other side's index when we last read it.
    theirs: u32,
    entries: PhantomData<T>,
}

const PRODUCER: usize = 0;
const CONSUMER: usize = 1;
const ENTRIES: usize = 2;
const FLAGS: usize = 3;

impl<T: Plain> Ring<T> {
    pub(super) fn length(offsets: Offsets, size: u32) -> usize {
        offsets[ENTRIES] as usize + size as usize * size_of::<T>()
    }

    /// Unless the ring is empty, as a new one is, `resume` must follow.
    pub(super) fn new(mapping: Mapping, offsets: Offsets, size: u32) -> Self {
        assert!(size.is_power_of_two() && Self::length(offsets, size) <= mapping.len());
        let offsets = offsets.map(|offset| offset as usize);
        assert!(offsets.iter().all(|offset| offset % 4 == 0 && offset + 4 <= mapping.len()));
        assert!(offsets[ENTRIES] % align_of::<T>() == 0);
        let mut ring = Self { mapping, offsets, size, cursor: 0, theirs: 0, entries: PhantomData };
        ring.cursor = ring.word(PRODUCER).load(Relaxed);
        ring.theirs = ring.cursor;
        ring
    }

    /// Goes on where another mapping of the same ring has stopped.
    pub(super) fn resume(&mut self, is_producer: bool) {
        let [producer, consumer] = [PRODUCER, CONSUMER].map(|which| self.word(which).load(Acquire));
        (self.cursor, self.theirs) =
            if is_producer { (producer, consumer) } else { (consumer, producer) };
    }

    #[inline]
    fn word(&self, which: usize) -> &AtomicU32 {
        // SAFETY: `new` checked that it is aligned and inside the mapping, and both sides use it atomically.
        unsafe { AtomicU32::from_ptr(self.mapping.start().add(self.offsets[which]).cast()) }
    }

    #[inline]
    fn entry(&self, index: u32) -> *mut T {
        let entries = self.mapping.start().wrapping_add(self.offsets[ENTRIES]).cast::<T>();
        entries.wrapping_add((index & (self.size - 1)) as usize)
    }

    /// Producers: whether `push` will take an entry.
    #[inline]
    pub(super) fn has_room(&mut self) -> bool {
        if self.cursor.wrapping_sub(self.theirs) >= self.size {
            self.theirs = self.word(CONSUMER).load(Acquire);
        }
        self.cursor.wrapping_sub(self.theirs) < self.size
    }

    /// Producers: adds an entry if there is room. The kernel sees it after `submit`.
    #[inline]
    pub(super) fn push(&mut self, entry: T) -> bool {
        if !self.has_room() {
            return false;
        }
        // SAFETY: the entry is inside the mapping, and the consumer has released it.
        unsafe { self.entry(self.cursor).write(entry) };
        self.cursor = self.cursor.wrapping_add(1);
        true
    }

    #[inline]
    pub(super) fn submit(&mut self) {
        self.word(PRODUCER).store(self.cursor, Release);
    }

    /// Consumers: takes up to `limit` entries.
    #[inline]
    pub(super) fn drain(&mut self, limit: u32, mut take: impl FnMut(T)) -> u32 {
        let count = self.word(PRODUCER).load(Acquire).wrapping_sub(self.cursor).min(limit);
        for _ in 0..count {
            // SAFETY: the entry is inside the mapping, and the producer has published it.
            take(unsafe { self.entry(self.cursor).read() });
            self.cursor = self.cursor.wrapping_add(1);
        }
        if count > 0 {
            self.word(CONSUMER).store(self.cursor, Release);
        }
        count
    }

    /// Entries submitted and not yet consumed.
    #[inline]
    pub(super) fn occupied(&self) -> u32 {
        self.word(PRODUCER).load(Acquire).wrapping_sub(self.word(CONSUMER).load(Acquire))
    }

    #[inline]
    pub(super) fn needs_wakeup(&self) -> bool {
        self.word(FLAGS).load(Relaxed) & libc::XDP_RING_NEED_WAKEUP != 0
    }
}

#[cfg(test)]
mod tests {
    use std::os::fd::AsFd;

    use super::*;

    const OFFSETS: Offsets = [0, 64, 192, 128];

    /// Both ends of one ring, in ordinary memory mapped twice.
    fn pair(size: u32, first_index: u32) -> (Ring<u64>, Ring<u64>) {
        use std::os::unix::fs::FileExt;
        let (file, length) = (tempfile::tempfile().unwrap(), Ring::<u64>::length(OFFSETS, size));
        file.set_len(length as u64).unwrap();
        for at in [OFFSETS[PRODUCER], OFFSETS[CONSUMER]] {
            file.write_all_at(&first_index.to_ne_bytes(), at).unwrap();
        }
        let end = || Ring::new(Mapping::shared(file.as_fd(), 0, length).unwrap(), OFFSETS, size);
        (end(), end())
    }

    #[test]
    fn short_batches_lose_no_slots_even_as_the_indices_wrap() {
        let (mut producer, mut consumer) = pair(256, u32::MAX - 1000);
        for round in 0..500 {
            let packets: Vec<u64> = (0..179).map(|packet| round * 179 + packet).collect();
            for batch in packets.chunks(64) {
                assert!(batch.iter().all(|&packet| producer.push(packet)));
                producer.submit();
            }
            assert_eq!(producer.occupied(), 179);
            let mut received = Vec::new();
            while consumer.drain(64, |packet| received.push(packet)) > 0 {}
            assert_eq!(received, packets);
        }
    }

    #[test]
    fn a_full_ring_refuses_and_unsubmitted_entries_stay_hidden() {
        let (mut producer, mut consumer) = pair(4, u32::MAX - 1);
        assert_eq!((0..6).filter(|&entry| producer.push(entry)).count(), 4);
        assert_eq!(consumer.drain(9, drop), 0);
        producer.submit();
        assert_eq!(consumer.drain(1, drop), 1);
        assert!(producer.push(4) && !producer.push(5));
    }
}
