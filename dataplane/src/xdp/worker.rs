//! The AF_XDP worker loop. All of a worker's sockets share one UMEM, so a packet is rewritten in
//! place and goes from any receive ring to any transmit ring without a copy.

use std::io;
use std::os::fd::{AsFd, OwnedFd};
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use nix::poll::{PollFd, PollFlags, poll};

use super::checks::{NEED_PRIVILEGE, busy};
use super::load::Load;
use super::socket::{BATCH, Binding, Socket};
use super::umem::{Frame, Umem};
use crate::Problem;
use crate::host::Link;
use crate::packet::Extent;
use crate::pipeline::{FrameBurst, Frames};
use crate::worker::{Seat, Worker};

/// Empty turns before a worker may sleep. They bridge the gaps of a busy link.
const TURNS_AWAKE: u32 = 256;
/// Milliseconds. It bounds how long a worker takes to notice that it must stop.
const LONGEST_SLEEP: u8 = 20;

#[derive(Clone)]
pub(super) struct Queue {
    /// The position of `link` among the back end's interfaces.
    pub(super) interface: u16,
    pub(super) link: Link,
    pub(super) id: u32,
}

pub(super) struct Layout {
    /// In order of interface, with at least one of each.
    pub(super) queues: Vec<Queue>,
    pub(super) frame_size: u32,
    pub(super) ring_size: u32,
    pub(super) busy_poll: bool,
    pub(super) sleeps: bool,
    pub(super) is_standby: Arc<AtomicBool>,
    /// The file for the frames, if they are to be in one.
    pub(super) memory: Option<Arc<OwnedFd>>,
    /// A predecessor's socket for each queue, or none.
    pub(super) inherited: Vec<OwnedFd>,
}

impl Layout {
    /// For each interface, the position of the queue that sends on it.
    fn senders(&self) -> Vec<usize> {
        let starts_interface =
            |&at: &usize| at == 0 || self.queues[at - 1].interface != self.queues[at].interface;
        (0..self.queues.len()).filter(starts_interface).collect()
    }

    /// Enough for every fill ring to be full while every transmit ring is.
    pub(super) fn frames(&self) -> u32 {
        (self.queues.len() + self.senders().len()) as u32 * self.ring_size
    }
}

pub(super) struct Bound {
    pub(super) fd: OwnedFd,
    pub(super) zero_copy: bool,
}

pub(super) struct XdpWorker {
    sockets: Vec<Socket>,
    /// For each socket, its interface.
    interfaces: Vec<u16>,
    /// For each interface, the socket that sends on it.
    senders: Vec<usize>,
    /// The burst in hand. A frame is `None` once it is on a transmit ring.
    burst: Vec<(Option<Frame>, Extent)>,
    umem: Umem,
    /// Turns since the last packet. `None` if it never sleeps.
    idle_turns: Option<u32>,
    is_standby: Arc<AtomicBool>,
    load: Load,
}

impl XdpWorker {
    pub(super) fn new(layout: &Layout) -> Result<(Self, Vec<Bound>), Problem> {
        // Sockets that share a UMEM share its mode, so one driver without zero-copy decides for all.
        match Self::bind(layout, false) {
            Err((_, error)) if error.raw_os_error() == Some(libc::EOPNOTSUPP) => {
                Self::bind(layout, true)
            }
            result => result,
        }
        .map_err(|(Queue { link, id, .. }, error)| {
            let cause = format!("cannot bind queue {id} of {}: {error}", link.name);
            match error.raw_os_error() {
                Some(libc::EBUSY) => busy(link, &format!("another AF_XDP socket holds queue {id}")),
                Some(libc::ENOBUFS | libc::ENOMEM) => Problem::new(
                    cause,
                    "grant CAP_IPC_LOCK, raise `ulimit -l`, or lower dataplane.ring_size",
                ),
                Some(libc::EPERM) => Problem::new(cause, NEED_PRIVILEGE),
                _ => Problem::new(
                    cause,
                    "look for the driver's reason in `dmesg`, or set backend = \"io-uring\"",
                ),
            }
        })
    }

    fn bind(layout: &Layout, force_copy: bool) -> Result<(Self, Vec<Bound>), (&Queue, io::Error)> {
        let Layout { ref queues, frame_size, ring_size, busy_poll, sleeps, .. } = *layout;
        let (senders, frames) = (layout.senders(), layout.frames());
        let umem = match &layout.memory {
            Some(file) => Umem::in_file(file, frames, frame_size),
            None => Umem::new(frames, frame_size),
        };
        let mut umem = umem.map_err(|error| (&queues[0], error))?;
        let (mut sockets, mut bound) = (Vec::new(), Vec::new());
        for queue in queues {
            let binding = Binding {
                interface: queue.link.index,
                queue: queue.id,
                ring_size,
                force_copy,
                busy_poll,
            };
            let socket = match layout.inherited.get(sockets.len()) {
                Some(fd) => fd.try_clone().and_then(|fd| Socket::adopt(fd, binding)),
                None => Socket::bind(&mut umem, sockets.first(), binding),
            };
            let socket = socket.map_err(|error| (queue, error))?;
            let fd = socket.as_fd().try_clone_to_owned().map_err(|error| (queue, error))?;
            bound.push(Bound { fd, zero_copy: socket.is_zero_copy() });
            sockets.push(socket);
        }
        let interfaces = queues.iter().map(|queue| queue.interface).collect();
        Ok((
            Self {
                sockets,
                interfaces,
                senders,
                burst: Vec::with_capacity(BATCH as usize),
                umem,
                idle_turns: sleeps.then_some(0),
                is_standby: layout.is_standby.clone(),
                load: Load::new(),
            },
            bound,
        ))
    }

    /// Until a packet comes. It holds no guard, so the control thread does not wait for it.
    #[cold]
    fn sleep(&self) {
        let mut sockets: Vec<_> = self
            .sockets
            .iter()
            .map(|socket| PollFd::new(socket.as_fd(), PollFlags::POLLIN))
            .collect();
        let _ = poll(&mut sockets, LONGEST_SLEEP);
    }

    fn flush(&mut self) {
        for &sender in &self.senders {
            self.sockets[sender].flush(&mut self.umem);
        }
    }
}

impl Worker for XdpWorker {
    fn resume(&mut self, remains: &[u64]) {
        let (in_flight, free) = remains.split_at(self.sockets.len().min(remains.len()));
        self.sockets
            .iter_mut()
            .zip(in_flight)
            .for_each(|(socket, &frames)| socket.resume(frames as u32));
        self.umem.resume(free);
    }

    fn turn(&mut self, seat: &mut Seat) -> io::Result<()> {
        let mut was_busy = false;
        for index in 0..self.sockets.len() {
            let received = self.sockets[index].receive(&self.umem, |frame, extent| {
                self.burst.push((Some(frame), Extent { start: extent.start, end: extent.end }));
            });
            let is_due =
                || seat.pipeline.next_due().is_some_and(|due| due <= seat.origin.elapsed().into());
            if received > 0 || is_due() {
                (self.idle_turns, was_busy) = (self.idle_turns.and(Some(0)), true);
                // The guard covers the kick: once an epoch has passed, its packets have left.
                let guard = seat.reader.enter();
                let now = seat.origin.elapsed().into();
                if seat.pipeline.route(&guard, now, self.interfaces[index], self) {
                    let routed =
                        self.burst.extract_if(.., |(_, extent)| *extent == Extent::default());
                    routed
                        .filter_map(|(frame, _)| frame)
                        .for_each(|frame| self.umem.give_back(frame));
                }
                seat.pipeline.run(&guard, now, &mut FrameBurst(self));
                self.flush();
                drop(guard);
                self.burst
                    .drain(..)
                    .filter_map(|(frame, _)| frame)
                    .for_each(|frame| self.umem.give_back(frame));
            }
            self.sockets[index].refill(&mut self.umem);
        }
        self.flush();
        self.load.end_turn(was_busy);
        seat.pipeline.counters().set_busy(self.load.busy);
        self.idle_turns = self.idle_turns.map(|turns| turns.saturating_add(1));
        let may_sleep =
            self.idle_turns > Some(TURNS_AWAKE) || (!was_busy && self.is_standby.load(Relaxed));
        if may_sleep && seat.pipeline.next_due().is_none() {
            self.sleep();
            self.load.end_turn(false);
        }
        Ok(())
    }

    /// Gives each socket's frames in flight, and then the free ones.
    fn finish(&mut self) -> Vec<u64> {
        // A zero-copy driver holds frames out of sight, so only copy mode can be audited.

        if !self.sockets.iter().any(Socket::is_zero_copy) {
            let on_rings: usize = self.sockets.iter().map(Socket::frames_on_rings).sum();
            tracing::debug!("frames_unaccounted={}", self.umem.in_use().abs_diff(on_rings));
        }
        self.sockets
            .iter()
            .map(|socket| socket.in_flight().into())
            .chain(self.umem.surrender())
            .collect()
    }
}

impl Frames for XdpWorker {
    #[inline]
    fn len(&self) -> usize {
        self.burst.len()
    }

    #[inline]
    fn frame(&mut self, index: usize) -> (&mut [u8], &mut Extent) {
        let (frame, extent) = &mut self.burst[index];
        (frame.as_ref().map_or(&mut [], |frame| self.umem.bytes(frame)), extent)
    }

    #[inline(always)]
    fn transmit(&mut self, index: usize, interface: u16) -> bool {
        let socket = &mut self.sockets[self.senders[usize::from(interface)]];
        let (frame, extent) = &mut self.burst[index];
        let Some(frame) = frame.take_if(|_| socket.can_queue()) else { return false };
        socket.queue(frame, extent.start..extent.end);
        true
    }

    fn transmit_new(&mut self, bytes: &[u8], interface: u16) -> bool {
        let socket = &mut self.sockets[self.senders[usize::from(interface)]];
        let Some(frame) = socket.can_queue().then(|| self.umem.take()).flatten() else {
            return false;
        };
        self.umem.bytes(&frame)[..bytes.len()].copy_from_slice(bytes);
        socket.queue(frame, 0..bytes.len());
        true
    }
}
