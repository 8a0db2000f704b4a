//! Sockets for the pinholes whose media AF_XDP must leave to the kernel, as under an IPsec policy
//! or for a local peer.
//!
//! Workers send from these sockets themselves. One helper thread receives on them all, and hands each
//! datagram to a worker through a bounded queue, so that it meets its rule like any other. The thread
//! is started with the first socket.

use std::io;
use std::os::fd::{AsFd, AsRawFd, RawFd};
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::thread::{self, JoinHandle};

use crossbeam::channel::{Receiver as Inbox, TryRecvError, unbounded};
use hashbrown::HashMap;
use nix::sys::eventfd::{EfdFlags, EventFd};
use nix::sys::resource::{Resource, getrlimit, setrlimit};
use socket2::Socket;
use tidegate_shared::Pinhole;

use super::Mailbox;
use super::burst::{Listener, describe};
use super::calls::{Event, Filled, Receiver};
use super::open::open_socket;
use super::plain::PlainReceiver;
use super::worker::Command;
use crate::sys::get_option;
use crate::table::Table;
use crate::worker::drop_capabilities;
use crate::{HandoverFds, InheritedFds};

/// What the name of a handed-over socket starts with.
const NAME: &str = "slow path socket";

fn name(pinhole: Pinhole) -> String {
    format!("{NAME} {pinhole}")
}

struct Helper {
    mailbox: Mailbox,
    thread: JoinHandle<()>,
}

pub(crate) struct SlowPath {
    table: Arc<Table>,
    workers: usize,
    sockets: HashMap<Pinhole, Arc<Socket>>,
    /// The predecessor's sockets that no call has asked for yet. While there is a predecessor, the
    /// receiving is left to it.
    inherited: Option<InheritedFds>,
    helper: Option<Helper>,
    /// Datagrams that were too long for the workers' queues, or found them full.
    lost: Arc<AtomicU64>,
}

impl SlowPath {
    /// Takes its own descriptors out of `inherited`.
    pub(crate) fn new(
        table: Arc<Table>,
        workers: usize,
        inherited: Option<&mut InheritedFds>,
    ) -> Self {
        let inherited = inherited
            .map(|all| InheritedFds(all.0.extract_if(|name, _| name.starts_with(NAME)).collect()));
        let (sockets, lost) = Default::default();
        Self { table, workers, sockets, inherited, helper: None, lost }
    }

    /// Whether the host's socket on this port is one of these.
    pub(crate) fn holds(&self, pinhole: Pinhole) -> bool {
        let is_inherited =
            |all: &InheritedFds| !all.0.is_empty() && all.0.contains_key(&name(pinhole));
        self.sockets.contains_key(&pinhole) || self.inherited.as_ref().is_some_and(is_inherited)
    }

    /// The pinhole's socket on the interface with this index. It stays until [`Self::close`].
    pub(crate) fn socket(&mut self, pinhole: Pinhole, index: u32) -> io::Result<Arc<Socket>> {
        let is_on_interface = |socket: &dyn AsFd| {
            get_option::<u32>(socket.as_fd(), libc::SOL_SOCKET, libc::SO_BINDTOIFINDEX).ok()
                == Some(index)
        };
        let old = self.sockets.get(&pinhole);
        if let Some(socket) = old.filter(|socket| is_on_interface(socket)) {
            return Ok(socket.clone());
        }
        if self.sockets.is_empty() {
            let (_, most) = getrlimit(Resource::RLIMIT_NOFILE)?;
            setrlimit(Resource::RLIMIT_NOFILE, most, most)?;
        }
        let inherited = self.inherited.as_mut().and_then(|all| all.0.remove(&name(pinhole)));
        let socket = Arc::new(match inherited.filter(|socket| is_on_interface(socket)) {
            Some(socket) => socket.into(),
            None => open_socket(pinhole, index, old.map(|old| &**old).as_slice())?,
        });
        self.close(pinhole);
        if self.inherited.is_none() {
            self.helper()?.mailbox.post(Command::Listen(socket.clone(), pinhole));
        }
        self.sockets.insert(pinhole, socket.clone());
        Ok(socket)
    }

    pub(crate) fn close(&mut self, pinhole: Pinhole) {
        if let (Some(socket), Some(helper)) = (self.sockets.remove(&pinhole), &self.helper) {
            helper.mailbox.post(Command::Forget(socket.as_raw_fd()));
        }
    }

    pub(crate) fn lost(&self) -> u64 {
        self.lost.load(Relaxed)
    }

    pub(crate) fn export_fds(&self) -> HandoverFds {
        let all = self.sockets.iter();
        all.map(|(&pinhole, socket)| (name(pinhole), socket.clone() as Arc<dyn AsFd>)).collect()
    }

    /// Starts to receive, once the predecessor has stopped.
    pub(crate) fn resume(&mut self) -> io::Result<()> {
        if self.inherited.take().is_some() {
            for (pinhole, socket) in self.sockets.clone() {
                self.helper()?.mailbox.post(Command::Listen(socket, pinhole));
            }
        }
        Ok(())
    }

    /// Stops receiving. What arrives from then on waits in the sockets, for a successor.
    pub(crate) fn stop(&mut self) {
        if let Some(Helper { mailbox: Mailbox { commands, wakeup }, thread }) = self.helper.take() {
            drop(commands);
            let _ = wakeup.write(1);
            // A panic was reported when it happened.
            let _ = thread.join();
        }
    }

    fn helper(&mut self) -> io::Result<&Helper> {
        let helper = match self.helper.take() {
            Some(helper) => helper,
            None => {
                let flags = EfdFlags::EFD_CLOEXEC | EfdFlags::EFD_NONBLOCK;
                let (wakeup, (commands, inbox)) =
                    (Arc::new(EventFd::from_flags(flags)?), unbounded());
                let mut reader = Reader {
                    receiver: PlainReceiver::new(wakeup.as_fd())?,
                    listeners: HashMap::new(),
                    table: self.table.clone(),
                    workers: self.workers,
                    lost: self.lost.clone(),
                };
                let own_wakeup = wakeup.clone();
                let thread = thread::Builder::new().name("slow-path".into()).spawn(move || {
                    drop_capabilities();
                    if let Err(error) = reader.run(&inbox, &own_wakeup) {
                        tracing::error!(%error, "the slow path has failed, and its calls are silent");
                    }
                })?;
                Helper { mailbox: Mailbox { commands, wakeup }, thread }
            }
        };
        Ok(self.helper.insert(helper))
    }
}

impl Drop for SlowPath {
    fn drop(&mut self) {
        self.stop();
    }
}

/// What the helper thread owns.
struct Reader {
    receiver: PlainReceiver,
    listeners: HashMap<RawFd, Listener>,
    table: Arc<Table>,
    workers: usize,
    lost: Arc<AtomicU64>,
}

impl Reader {
    /// Returns when the control thread has closed the inbox.
    fn run(&mut self, inbox: &Inbox<Command>, wakeup: &EventFd) -> io::Result<()> {
        let mut received = Vec::new();
        loop {
            let was_woken = self.receiver.wait(None, |event| {
                if let Event::Datagram(socket, filled) = event {
                    received.push((socket, filled));
                }
            })?;
            for (socket, filled) in received.drain(..) {
                if self.deliver(socket, &filled) != Some(true) {
                    self.lost.fetch_add(1, Relaxed);
                }
                self.receiver.recycle(filled);
            }
            if was_woken {
                // Read before the inbox, so that a command posted meanwhile wakes it again.
                let _ = wakeup.read();
                loop {
                    match inbox.try_recv() {
                        Ok(command) => self.handle(command)?,
                        Err(TryRecvError::Empty) => break,
                        Err(TryRecvError::Disconnected) => return Ok(()),
                    }
                }
            }
        }
    }

    fn deliver(&self, socket: RawFd, filled: &Filled) -> Option<bool> {
        let pinhole = self.listeners.get(&socket)?.pinhole;
        let arrival = self.receiver.arrival(filled).filter(|arrival| !arrival.is_truncated)?;
        let envelope = describe(pinhole, &arrival)?.envelope();
        let (payload, worker) = (
            &self.receiver.buffer(filled)[..filled.length],
            usize::from(pinhole.port / 2) % self.workers,
        );
        Some(self.table.inject(worker, self.workers, envelope, 0, payload))
    }

    fn handle(&mut self, command: Command) -> io::Result<()> {
        match command {
            Command::Listen(socket, pinhole) => {
                self.receiver.listen(socket.as_fd())?;
                self.listeners.insert(socket.as_raw_fd(), Listener::new(socket, pinhole));
            }
            Command::Forget(socket) => {
                if let Some(listener) = self.listeners.remove(&socket) {
                    self.receiver.cancel(listener.socket.as_fd())?;
                }
            }
            Command::SetHook(_) | Command::SetAlias(..) => {}
        }
        Ok(())
    }
}
