//! The memory of one AF_XDP ring, mapped from its socket. It keeps every access inside the mapping,
//! and leaves the order of accesses to `ring`.

use std::io;
use std::marker::PhantomData;
use std::os::fd::BorrowedFd;
use std::sync::atomic::{AtomicU32, Ordering};

use super::ring::{End, RingMemory};
use crate::sys::{Mapping, Plain};

/// `struct xdp_ring_offset`: where each part of a ring lies in its mapping, in bytes.
#[derive(Clone, Copy, Default)]
#[repr(C)]
pub(super) struct Offsets {
    producer: u64,
    consumer: u64,
    entries: u64,
    flags: u64,
}

// SAFETY: four integers with no padding.
unsafe impl Plain for Offsets {}

pub(super) struct MappedRing<T> {
    mapping: Mapping,
    offsets: Offsets,
    size: u32,
    entries: PhantomData<T>,
}

impl<T: Plain> MappedRing<T> {
    fn length(offsets: Offsets, size: u32) -> usize {
        offsets.entries as usize + size as usize * size_of::<T>()
    }

    /// Maps the ring of `size` entries that lies at `page` in a socket.
    pub(super) fn map(
        fd: BorrowedFd<'_>,
        page: u64,
        offsets: Offsets,
        size: u32,
    ) -> io::Result<Self> {
        let mapping = Mapping::shared(fd, page, Self::length(offsets, size))?;
        let is_word = |offset: u64| offset.is_multiple_of(4) && offset + 4 <= mapping.len() as u64;
        assert!([offsets.producer, offsets.consumer, offsets.flags].into_iter().all(is_word));
        assert!(size.is_power_of_two() && offsets.entries.is_multiple_of(align_of::<T>() as u64));
        Ok(Self { mapping, offsets, size, entries: PhantomData })
    }

    /// `offset` is that of an index or of the flags.
    #[inline]
    fn word(&self, offset: u64) -> &AtomicU32 {
        // SAFETY: `map` checked that it is aligned and inside the mapping, and both sides use it
        // atomically.
        unsafe { AtomicU32::from_ptr(self.mapping.start().add(offset as usize).cast()) }
    }

    #[inline]
    fn index(&self, end: End) -> &AtomicU32 {
        self.word(match end {
            End::Producer => self.offsets.producer,
            End::Consumer => self.offsets.consumer,
        })
    }

    #[inline]
    fn entry(&self, index: u32) -> *mut T {
        let entries = self.mapping.start().wrapping_add(self.offsets.entries as usize).cast::<T>();
        entries.wrapping_add((index & (self.size - 1)) as usize)
    }

    /// Whether the kernel looks at this ring only after a system call.
    #[inline]
    pub(super) fn needs_wakeup(&self) -> bool {
        self.word(self.offsets.flags).load(Ordering::Relaxed) & libc::XDP_RING_NEED_WAKEUP != 0
    }
}

impl<T: Plain> RingMemory for MappedRing<T> {
    type Entry = T;

    #[inline]
    fn size(&self) -> u32 {
        self.size
    }

    #[inline(always)]
    fn load_index(&self, end: End, ordering: Ordering) -> u32 {
        self.index(end).load(ordering)
    }

    #[inline(always)]
    fn store_index(&self, end: End, index: u32, ordering: Ordering) {
        self.index(end).store(index, ordering);
    }

    #[inline]
    unsafe fn read(&self, index: u32) -> T {
        // SAFETY: the entry is inside the mapping, and the caller vouches that it is ours.
        unsafe { self.entry(index).read() }
    }

    #[inline]
    unsafe fn write(&self, index: u32, entry: T) {
        // SAFETY: as for `read`.
        unsafe { self.entry(index).write(entry) }
    }
}

#[cfg(test)]
mod tests {
    use std::os::fd::AsFd;

    use super::*;
    use crate::xdp::ring::Ring;

    const OFFSETS: Offsets = Offsets { producer: 0, consumer: 64, entries: 192, flags: 128 };

    /// Both ends of one ring, in ordinary memory mapped twice.
    fn pair(size: u32, first_index: u32) -> (Ring<MappedRing<u64>>, Ring<MappedRing<u64>>) {
        use std::os::unix::fs::FileExt;
        let (file, length) =
            (tempfile::tempfile().unwrap(), MappedRing::<u64>::length(OFFSETS, size));
        file.set_len(length as u64).unwrap();
        for at in [OFFSETS.producer, OFFSETS.consumer] {
            file.write_all_at(&first_index.to_ne_bytes(), at).unwrap();
        }
        let end = || Ring::new(MappedRing::map(file.as_fd(), 0, OFFSETS, size).unwrap());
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
