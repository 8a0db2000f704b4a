//! The loop of an AF_XDP worker. In each turn it takes a burst from each socket, runs the pipeline
//! over it, sends the result and refills the rings. It holds no policy.

use std::io;
use std::os::fd::AsFd;
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use crossbeam::channel::{Receiver, Sender, bounded};
use nix::poll::{PollFd, PollFlags, poll};

use super::load::Load;
use super::ring_state::RingState;
use super::rings::Rings;
use super::socket::Socket;
use crate::injection::Injections;
use crate::worker::{Worker, WorkerContext};

/// Empty turns before a worker may sleep. They bridge the gaps of a busy link.
const TURNS_AWAKE: u32 = 256;
/// The longest sleep, in milliseconds. It bounds how long a worker takes to notice that it must
/// stop, or to find the first packet that a helper thread ever hands over.
const LONGEST_SLEEP: u8 = 20;

/// One end of the channels over which a worker's rings are exchanged. A worker has no privilege
/// to make sockets, and no time to close them.
pub(super) struct RingChannel {
    sender: Sender<Option<Rings>>,
    receiver: Receiver<Option<Rings>>,
}

impl RingChannel {
    fn pair() -> (Self, Self) {
        let ((to_worker, from_control), (to_control, from_worker)) = (bounded(1), bounded(1));
        (
            Self { sender: to_worker, receiver: from_worker },
            Self { sender: to_control, receiver: from_control },
        )
    }

    /// Waits until the worker has taken `rings`, or has stopped. Gives the ones that it had.
    pub(super) fn exchange(&self, rings: Option<Rings>) -> Option<Rings> {
        self.sender.send(rings).ok()?;
        self.receiver.recv().ok()?
    }
}

pub(super) struct XdpWorker {
    /// `None` while they are being replaced.
    rings: Option<Rings>,
    channel: RingChannel,
    /// Turns since the last packet. `None` if it never sleeps.
    idle_turns: Option<u32>,
    is_standby: Arc<AtomicBool>,
    load: Load,
}

impl XdpWorker {
    pub(super) fn new(
        rings: Rings,
        sleeps: bool,
        is_standby: Arc<AtomicBool>,
    ) -> (Self, RingChannel) {
        let (control_end, channel) = RingChannel::pair();
        let idle_turns = sleeps.then_some(0);
        (
            Self { rings: Some(rings), channel, idle_turns, is_standby, load: Load::new() },
            control_end,
        )
    }

    #[cold]
    fn exchange_rings(&mut self) {
        let timeout = Duration::from_millis(LONGEST_SLEEP.into());
        if let Ok(new) = self.channel.receiver.recv_timeout(timeout) {
            // There is room, because the other end waits for each answer.
            let _ = self.channel.sender.try_send(std::mem::replace(&mut self.rings, new));
        }
        self.load.end_turn(false);
    }
}

/// Sleeps until a packet comes. It holds no guard, so the control thread does not wait for it.
#[cold]
fn sleep(sockets: &[Socket], injections: Option<&Injections>) {
    let all = sockets.iter().map(AsFd::as_fd).chain(injections.and_then(Injections::rearm_wakeup));
    let mut all: Vec<_> = all.map(|fd| PollFd::new(fd, PollFlags::POLLIN)).collect();
    if injections.is_none_or(Injections::is_empty) {
        let _ = poll(&mut all, LONGEST_SLEEP);
    }
}

impl Worker for XdpWorker {
    fn resume(&mut self, ring_state: &[u64]) {
        let Some(Rings { sockets, umem, .. }) = &mut self.rings else { return };
        let RingState { in_flight, free } = RingState::from_words(ring_state, sockets.len());
        for (socket, frames) in sockets.iter_mut().zip(in_flight) {
            socket.resume(frames);
        }
        umem.resume(&free);
    }

    fn turn(&mut self, context: &mut WorkerContext) -> io::Result<()> {
        let Some(rings) = self.rings.as_mut().filter(|_| self.channel.receiver.is_empty()) else {
            self.exchange_rings();
            return Ok(());
        };
        let mut was_busy = false;
        for index in 0..rings.sockets.len() {
            rings.receive(index, context.pipeline.counters());
            let is_due = || {
                context
                    .pipeline
                    .next_due()
                    .is_some_and(|due| due <= context.origin.elapsed().into())
            };
            if !rings.burst.is_empty() || is_due() {
                was_busy = true;
                if let Some(turns) = &mut self.idle_turns {
                    *turns = 0;
                }
                // The guard covers the kick: once an epoch has passed, its packets have left.
                let guard = context.reader.enter();
                let now = context.origin.elapsed().into();
                if context.pipeline.route(&guard, now, rings.interfaces[index], rings) {
                    rings.release_routed();
                }
                context.pipeline.run(&guard, now, rings);
                rings.flush();
                drop(guard);
                rings.release_burst();
            }
            rings.sockets[index].refill(&mut rings.umem);
        }
        rings.flush();
        self.load.end_turn(was_busy);
        context.pipeline.counters().set_busy(self.load.busy);
        self.idle_turns = self.idle_turns.map(|turns| turns.saturating_add(1));
        let may_sleep =
            self.idle_turns > Some(TURNS_AWAKE) || (!was_busy && self.is_standby.load(Relaxed));
        if may_sleep && context.pipeline.next_due().is_none() {
            sleep(&rings.sockets, context.pipeline.injections());
            self.load.end_turn(false);
        }
        Ok(())
    }

    fn finish(&mut self) -> Vec<u64> {
        let Some(Rings { sockets, umem, .. }) = &mut self.rings else { return Vec::new() };
        let on_rings: usize = sockets.iter().map(Socket::frames_on_rings).sum();
        tracing::debug!("frames_unaccounted={}", umem.in_use().abs_diff(on_rings));
        let in_flight = sockets.iter().map(Socket::in_flight).collect();
        RingState { in_flight, free: umem.export_free() }.into_words()
    }
}
