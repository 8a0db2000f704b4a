//! The packet memory that a worker shares with the kernel.
//!
//! Each frame has one owner at a time: the free list, a [`Frame`] value, or the kernel (from the
//! fill or transmit ring until it shows up on the receive or completion ring). A `Frame` cannot be
//! copied, and putting it on a ring consumes it, so the bytes are ours exactly while we hold one.

use std::fs::File;
use std::io;
use std::os::fd::{AsFd, OwnedFd};

use rustix::fs::{MemfdFlags, memfd_create};

use crate::sys::{Mapping, prefetch};

/// The right to one frame: its offset in the UMEM.
#[derive(Debug)]
#[must_use = "a frame that is dropped is lost to the pool"]
pub struct Frame(u64);

impl Frame {
    pub(super) fn into_offset(self) -> u64 {
        self.0
    }
}

pub struct Umem {
    memory: Mapping,
    frame_size: u32,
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

    /// Gives up the free frames, for another process's `resume`.
    pub(super) fn surrender(&mut self) -> impl Iterator<Item = u64> {
        self.free.drain(..).map(Frame::into_offset)
    }

    pub(super) fn resume(&mut self, free: &[u64]) {
        let is_frame = |&&offset: &&u64| {
            offset.is_multiple_of(self.frame_size.into()) && offset < self.memory.len() as u64
        };
        self.free.clear();
        self.free.extend(free.iter().filter(is_frame).map(|&offset| Frame(offset)));
    }

    fn within(memory: Mapping, frame_size: u32) -> io::Result<Self> {
        assert!(frame_size.is_power_of_two());
        let frames = (memory.len() / frame_size as usize) as u32;
        let free = (0..u64::from(frames))
            .rev()
            .map(|index| Frame(index * u64::from(frame_size)))
            .collect();
        Ok(Self { memory, frame_size, free })
    }

    /// `struct xdp_umem_reg`, as 64-bit words: address, length, chunk size with no headroom, no flags.
    pub(super) fn registration(&self) -> [u64; 4] {
        let [a, b, c, d] = self.frame_size.to_ne_bytes();
        let chunk = u64::from_ne_bytes([a, b, c, d, 0, 0, 0, 0]);
        [self.memory.start().expose_provenance() as u64, self.memory.len() as u64, chunk, 0]
    }

    /// The frame that holds `address`, which the kernel has just handed back, and where in it that is.
    #[inline]
    pub(super) fn reclaim(&self, address: u64) -> (Frame, usize) {
        prefetch(self.memory.start().wrapping_add(address as usize));
        let within = address & u64::from(self.frame_size - 1);
        (Frame(address - within), within as usize)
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

    /// Frames that are not on the free list.
    pub fn in_use(&self) -> usize {
        self.memory.len() / self.frame_size as usize - self.free.len()
    }

    #[inline]
    pub fn bytes(&mut self, frame: &Frame) -> &mut [u8] {
        let (offset, size) = (frame.0 as usize, self.frame_size as usize);
        assert!(offset + size <= self.memory.len());
        // SAFETY: in bounds, as just checked. The kernel leaves alone a frame that we hold, and
        // `&mut self` rules out a second slice.
        unsafe { std::slice::from_raw_parts_mut(self.memory.start().add(offset), size) }
    }
}
