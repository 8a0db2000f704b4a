//! The bounded queue in which helper threads hand one worker datagrams, which it takes as if they
//! had just arrived. The control thread also hands it finished frames, which it only sends.
//!
//! Its buffers are made once and go round, so the worker neither allocates nor frees. When they are
//! all in use, the new datagram is refused. This module uses only `packet` and `queue`.

use std::os::fd::{AsFd, BorrowedFd};
use std::sync::atomic::AtomicU16;
use std::sync::atomic::Ordering::Relaxed;

use crossbeam::queue::ArrayQueue;
use nix::sys::eventfd::{EfdFlags, EventFd};

use crate::packet::{LONGEST_PAYLOAD, PacketMeta};
use crate::queue::{PacketBytes, PacketQueue};

const BUFFERS: usize = 256;

pub(crate) struct Injections {
    waiting: ArrayQueue<(PacketMeta, Vec<u8>)>,
    free: ArrayQueue<Vec<u8>>,
    /// Each with its interface.
    frames: PacketQueue<(PacketBytes, u16)>,
    /// The IPv4 identification of the next datagram, since the kernel does not tell the sender's.
    identification: AtomicU16,
    /// Without it, a sleeping worker finds its datagrams only when it wakes by itself.
    wakeup: Option<EventFd>,
}

impl Injections {
    pub(crate) fn new() -> Self {
        let free = ArrayQueue::new(BUFFERS);
        while free.push(Vec::with_capacity(LONGEST_PAYLOAD)).is_ok() {}
        let wakeup = EventFd::from_flags(EfdFlags::EFD_CLOEXEC | EfdFlags::EFD_NONBLOCK).ok();
        let frames = PacketQueue::new(BUFFERS);
        Self { waiting: ArrayQueue::new(BUFFERS), free, frames, identification: 0.into(), wakeup }
    }

    /// Returns `false` if there is no room, or the payload is too long.
    pub(crate) fn push(&self, mut meta: PacketMeta, payload: &[u8]) -> bool {
        let buffer = (payload.len() <= LONGEST_PAYLOAD).then(|| self.free.pop()).flatten();
        let Some(mut buffer) = buffer else { return false };
        buffer.clear();
        buffer.extend_from_slice(payload);
        let identification = self.identification.fetch_add(1, Relaxed);
        meta.identification[..2].copy_from_slice(&identification.to_be_bytes());
        // Each queue has room for every buffer.
        let _ = self.waiting.push((meta, buffer));
        self.wake();
        true
    }

    pub(crate) fn push_frame(&self, frame: &[u8], interface: u16) -> bool {
        let is_queued = frame.len() <= PacketBytes::CAPACITY
            && self.frames.push_with(|| (PacketBytes::truncated(frame), interface));
        self.wake();
        is_queued
    }

    fn wake(&self) {
        if let Some(wakeup) = &self.wakeup {
            let _ = wakeup.write(1);
        }
    }

    /// Lends up to `most` frames to `send`.
    #[inline(never)]
    pub(crate) fn take_frames(&self, most: usize, mut send: impl FnMut(&[u8], u16)) {
        self.frames.take(most).for_each(|(frame, interface)| send(frame.as_slice(), interface));
    }

    /// Lends the oldest datagram to `read`.
    pub(crate) fn pop<T>(&self, read: impl FnOnce(&PacketMeta, &[u8]) -> T) -> Option<T> {
        let (meta, buffer) = self.waiting.pop()?;
        let result = read(&meta, &buffer);
        let _ = self.free.push(buffer);
        Some(result)
    }

    #[inline]
    pub(crate) fn is_empty(&self) -> bool {
        self.waiting.is_empty() && self.frames.is_empty()
    }

    /// For a worker that is about to sleep: what becomes readable with the next datagram. The worker
    /// must look at the queue once more after this call.
    pub(crate) fn rearm_wakeup(&self) -> Option<BorrowedFd<'_>> {
        let wakeup = self.wakeup.as_ref()?;
        let _ = wakeup.read();
        Some(wakeup.as_fd())
    }
}
