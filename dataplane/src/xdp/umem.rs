//! The packet memory that a worker shares with the kernel.
//!
//! Each frame has one owner at a time: the free list, a [`Frame`] value, or the kernel (from the
//! fill or transmit ring until it shows up on the receive or completion ring). A `Frame` cannot be
//! copied, and putting it on a ring consumes it, so the bytes are ours exactly while we hold one.

use std::fs::File;
use std::io;
use std::ops::Range;
use std::os::fd::{AsFd, OwnedFd};
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use rustix::fs::{MemfdFlags, memfd_create};

use crate::sys::{Mapping, prefetch};

/// The right to one frame of one [`Umem`]. Any other UMEM, or a socket of another, panics on it.
#[derive(Debug)]
#[must_use = "a frame that is dropped is lost to the pool"]
pub struct Frame(u64);

/// The numbers that one UMEM's frames have: each frame's offset, added to `base`.
///
/// No two UMEMs of a process ever get overlapping ranges. So the one comparison that keeps a frame
/// inside the memory also ties it to its UMEM, and a `Frame` stays one word.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct FrameRange {
    base: u64,
    length: u64,
    frame_size: u32,
}

impl FrameRange {
    fn unique(length: u64, frame_size: u32) -> Self {
        static NEXT_BASE: AtomicU64 = AtomicU64::new(0);
        Self { base: NEXT_BASE.fetch_add(length, Relaxed), length, frame_size }
    }

    /// Panics if the frame is of another UMEM.
    #[inline]
    fn offset_of(&self, frame: &Frame) -> u64 {
        let offset = frame.0.wrapping_sub(self.base);
        assert!(offset < self.length, "the frame is of another UMEM");
        offset
    }

    /// Gives up a frame to the kernel. The result is the address by which the kernel knows the
    /// start of `extent` in it. Panics if the frame is of another UMEM, or `extent` leaves it.
    #[inline]
    pub(super) fn surrender(&self, frame: Frame, extent: &Range<usize>) -> u64 {
        let size = self.frame_size as usize;
        assert!(extent.start < size && extent.end <= size, "the packet leaves its frame");
        self.offset_of(&frame) + extent.start as u64
    }
}

pub struct Umem {
    memory: Mapping,
    range: FrameRange,
    free: Vec<Frame>,
}

impl Umem {
    /// `frame_size` is 2048 or 4096.
    pub fn new(frames: u32, frame_size: u32) -> io::Result<Self> {
        Self::within(Mapping::anonymous(frames as usize * frame_size as usize)?, frame_size)
    }

    /// A file to keep frames in, which another process can map too.
    pub(super) fn file(frames: u32, frame_size: u32) -> io::Result<OwnedFd> {
        let file = File::from(memfd_create("frames", MemfdFlags::CLOEXEC)?);
        file.set_len(u64::from(frames) * u64::from(frame_size)).map(|()| file.into())
    }

    pub(super) fn in_file(file: &OwnedFd, frames: u32, frame_size: u32) -> io::Result<Self> {
        Self::within(
            Mapping::shared(file.as_fd(), 0, frames as usize * frame_size as usize)?,
            frame_size,
        )
    }

    /// Gives up the free frames, and gives their offsets for another process's `resume`.
    pub(super) fn export_free(&mut self) -> Vec<u64> {
        self.free.drain(..).map(|frame| self.range.offset_of(&frame)).collect()
    }

    /// Takes the free frames of the process that had this memory before. An offset that is not a
    /// frame's, or that comes a second time, is left out, since no frame may have two owners.
    pub(super) fn resume(&mut self, free: &[u64]) {
        let FrameRange { base, length, frame_size } = self.range;
        let frame_size = u64::from(frame_size);
        let mut is_listed = vec![false; (length / frame_size) as usize];
        self.free.clear();
        for &offset in free.iter().filter(|offset| offset.is_multiple_of(frame_size)) {
            if let Some(is_listed @ false) = is_listed.get_mut((offset / frame_size) as usize) {
                *is_listed = true;
                self.free.push(Frame(base + offset));
            }
        }
    }

    fn within(memory: Mapping, frame_size: u32) -> io::Result<Self> {
        assert!(frame_size.is_power_of_two() && memory.len().is_multiple_of(frame_size as usize));
        let range = FrameRange::unique(memory.len() as u64, frame_size);
        let frames = range.length / u64::from(frame_size);
        let frame = |index| Frame(range.base + index * u64::from(frame_size));
        Ok(Self { memory, range, free: (0..frames).rev().map(frame).collect() })
    }

    #[inline]
    pub(super) fn range(&self) -> FrameRange {
        self.range
    }

    /// `struct xdp_umem_reg`, as 64-bit words: address, length, chunk size with no headroom, no flags.
    pub(super) fn registration(&self) -> [u64; 4] {
        let [a, b, c, d] = self.range.frame_size.to_ne_bytes();
        let chunk = u64::from_ne_bytes([a, b, c, d, 0, 0, 0, 0]);
        [self.memory.start().expose_provenance() as u64, self.memory.len() as u64, chunk, 0]
    }

    /// The frame that holds `address`, which the kernel has just handed back, and where in it that is.
    #[inline]
    pub(super) fn reclaim(&self, address: u64) -> (Frame, usize) {
        prefetch(self.memory.start().wrapping_add(address as usize));
        let within = address & u64::from(self.range.frame_size - 1);
        (Frame(self.range.base + address - within), within as usize)
    }

    #[inline]
    pub fn take(&mut self) -> Option<Frame> {
        self.free.pop()
    }

    /// Never allocates: the list was made with every frame in it.
    #[inline]
    pub(crate) fn give_back(&mut self, frame: Frame) {
        self.free.push(frame);
    }

    pub(super) fn free_frames(&self) -> usize {
        self.free.len()
    }

    pub(super) fn frame_size(&self) -> usize {
        self.range.frame_size as usize
    }

    /// Frames that are not on the free list.
    pub fn in_use(&self) -> usize {
        self.memory.len() / self.range.frame_size as usize - self.free.len()
    }

    /// Panics if the frame is of another UMEM.
    #[inline]
    pub fn bytes(&mut self, frame: &Frame) -> &mut [u8] {
        let (offset, size) = (self.range.offset_of(frame) as usize, self.range.frame_size as usize);
        // SAFETY: the frame is one of ours, so it starts on a frame's boundary inside the memory.
        // The kernel leaves alone a frame that we hold, and `&mut self` rules out a second slice.
        unsafe { std::slice::from_raw_parts_mut(self.memory.start().add(offset), size) }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn umem() -> Umem {
        Umem::new(4, 2048).unwrap()
    }

    #[test]
    #[should_panic(expected = "another UMEM")]
    fn a_frame_opens_no_other_umem_even_after_its_own_has_gone() {
        let frame = umem().take().unwrap();
        umem().bytes(&frame);
    }

    #[test]
    #[should_panic(expected = "another UMEM")]
    fn a_frame_cannot_be_sent_from_another_umem() {
        let (first, mut second) = (umem(), umem());
        first.range().surrender(second.take().unwrap(), &(0..60));
    }

    #[test]
    #[should_panic(expected = "leaves its frame")]
    fn a_packet_cannot_be_sent_from_the_next_frame() {
        let mut umem = umem();
        umem.range().surrender(umem.take().unwrap(), &(2048..2108));
    }

    #[test]
    fn a_frame_that_the_kernel_hands_back_is_the_one_that_it_was_given() {
        let mut umem = umem();
        let (_, frame) = (umem.take(), umem.take().unwrap());
        umem.bytes(&frame)[256] = 7;
        let (frame, start) = umem.reclaim(umem.range().surrender(frame, &(256..316)));
        assert_eq!(umem.bytes(&frame)[start], 7);
    }

    #[test]
    fn a_predecessors_list_gives_each_frame_at_most_once() {
        let mut umem = umem();
        umem.resume(&[2048, 0, 2048, 1, 4 * 2048, u64::MAX - 2047, 0]);
        assert_eq!((umem.in_use(), umem.export_free()), (2, vec![2048, 0]));
    }
}
