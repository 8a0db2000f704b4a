//! The loop of a worker on sockets. It sleeps until datagrams come or the control thread has a
//! command, and runs the pipeline over what has arrived. It holds no policy.

use std::io;
use std::os::fd::{AsFd, AsRawFd, RawFd};
use std::sync::Arc;
use std::time::Duration;

use crossbeam::channel::Receiver as Inbox;
use hashbrown::HashMap;
use nix::sys::eventfd::EventFd;
use rustix::time::{ClockId, clock_gettime};
use socket2::Socket;
use tidegate_shared::Pinhole;

use super::burst::{BATCH, DatagramBurst, Listener};
use super::calls::{BUFFERS, Event, Filled, Receiver, Sender};
use crate::backend::BurstHook;
use crate::host::Alias;
use crate::worker::{Worker, WorkerContext};

/// What the control thread asks of a worker.
pub(super) enum Command {
    Listen(Arc<Socket>, Pinhole),
    Forget(RawFd),
    SetAlias(RawFd, Option<Alias>),
    SetHook(BurstHook),
}

pub(super) struct SocketWorker<R, S> {
    receiver: R,
    sender: S,
    inbox: Inbox<Command>,
    wakeup: Arc<EventFd>,
    listeners: HashMap<RawFd, Listener>,
    received: Vec<(RawFd, Filled)>,
    ended: Vec<RawFd>,
    hook: Option<BurstHook>,
}

impl<R: Receiver, S: Sender> SocketWorker<R, S> {
    pub(super) fn new(receiver: R, sender: S, inbox: Inbox<Command>, wakeup: Arc<EventFd>) -> Self {
        Self {
            receiver,
            sender,
            inbox,
            wakeup,
            listeners: HashMap::new(),
            received: Vec::with_capacity(BUFFERS.into()),
            ended: Vec::with_capacity(BUFFERS.into()),
            hook: None,
        }
    }

    fn forward(&mut self, context: &mut WorkerContext) -> io::Result<()> {
        let is_due = context.pipeline.next_due().is_some();
        let empty_burst = (self.received.is_empty() && is_due).then_some(&[][..]);
        for received in self.received.chunks(BATCH).chain(empty_burst) {
            // The guard covers the sending: once an epoch has passed, its packets are counted.
            let guard = context.reader.enter();
            let mut burst = DatagramBurst::new(&mut self.receiver, &self.listeners, received);
            let now = context.origin.elapsed().into();
            let counters = context.pipeline.run(&guard, now, &mut burst);
            burst.flush(&mut self.sender, counters)?;
        }
        Ok(())
    }

    fn handle(&mut self, command: Command) -> io::Result<()> {
        match command {
            Command::Listen(socket, pinhole) => {
                self.receiver.listen(socket.as_fd())?;
                self.listeners.insert(socket.as_raw_fd(), Listener::new(socket, pinhole));
                Ok(())
            }
            Command::Forget(fd) => match self.listeners.get_mut(&fd) {
                Some(listener) if !listener.forgotten => {
                    listener.forgotten = true;
                    self.receiver.cancel(listener.socket.as_fd())
                }
                _ => Ok(()),
            },
            Command::SetAlias(fd, alias) => {
                if let Some(listener) = self.listeners.get_mut(&fd) {
                    listener.alias = alias;
                }
                Ok(())
            }
            Command::SetHook(hook) => {
                self.hook = Some(hook);
                Ok(())
            }
        }
    }
}

impl<R: Receiver, S: Sender> Worker for SocketWorker<R, S> {
    fn turn(&mut self, context: &mut WorkerContext) -> io::Result<()> {
        let due =
            context.pipeline.next_due().map(|due| Duration::from_nanos(due.nanoseconds() + 1));
        let timeout = due.map(|due| due.saturating_sub(context.origin.elapsed()));
        let was_woken = self.receiver.wait(timeout, |event| match event {
            Event::Datagram(fd, filled) => self.received.push((fd, filled)),
            Event::Ended(fd) => self.ended.push(fd),
        })?;
        self.forward(context)?;
        if let Some(hook) = &self.hook {
            hook();
        }
        for (_, filled) in self.received.drain(..) {
            self.receiver.recycle(filled);
        }
        for fd in self.ended.drain(..) {
            match self.listeners.get(&fd) {
                Some(listener) if !listener.forgotten => {
                    self.receiver.listen(listener.socket.as_fd())?
                }
                _ => drop(self.listeners.remove(&fd)),
            }
        }
        if was_woken {
            // Read before the inbox, so that a command posted meanwhile wakes it again.
            let _ = self.wakeup.read();
            // It sleeps when idle, so all its processor time is load. It is woken at every tick.
            let used = clock_gettime(ClockId::ThreadCPUTime).try_into();
            context.pipeline.counters().set_busy(used.unwrap_or_default());
            while let Ok(command) = self.inbox.try_recv() {
                self.handle(command)?;
            }
        }
        Ok(())
    }
}
