//! The thread that answers ICE and DTLS, and the control thread's end of it.
//!
//! Workers queue its packets, and the control thread tells it each port's settings. What it has to
//! send goes back to the control thread, which alone knows the routes. The thread is started with
//! the first port that needs it.

use std::collections::VecDeque;
use std::io;
use std::os::fd::{AsFd, BorrowedFd};
use std::sync::Arc;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::SeqCst;
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use crossbeam::channel::{Receiver, RecvTimeoutError, Sender, unbounded};
use hashbrown::HashMap;
use nix::sys::eventfd::{EfdFlags, EventFd};
use tidegate_handshake::{Datagram, Engine, Output};
use tidegate_shared::Pinhole;
use tidegate_shared::internal::{HandshakeEvent, HandshakeSettings};

use crate::allocator::wipe_freed_memory;
use crate::handshake_queues::HandshakeQueues;
use crate::table::Table;
use crate::worker::drop_capabilities;

/// Workers make no system call to wake the thread, so it looks at their queues this often.
const POLL: Duration = Duration::from_millis(2);
const IDLE_POLL: Duration = Duration::from_secs(1);
/// Each source of work gets this share of a turn, in either thread.
const SHARE: usize = 64;
/// With so many outputs waiting for the control thread, further datagrams are dropped.
const MOST_WAITING: usize = 4096;
/// Stands for the number of handshakes until the thread has seen a pause.
const NOT_YET_PAUSED: usize = usize::MAX;

enum Command {
    Configure(Pinhole, Option<Arc<HandshakeSettings>>),
    Pause(bool),
}

/// What both threads use.
struct Common {
    /// Readable when there are outputs.
    wakeup: EventFd,
    /// During a pause, how many handshakes still run.
    running: AtomicUsize,
}

struct Helper {
    commands: Sender<Command>,
    outputs: Receiver<Output>,
    common: Arc<Common>,
    thread: JoinHandle<()>,
}

impl Helper {
    fn start(table: Arc<Table>) -> io::Result<Self> {
        table.handshakes.get_or_init(HandshakeQueues::new);
        let wakeup = EventFd::from_flags(EfdFlags::EFD_CLOEXEC | EfdFlags::EFD_NONBLOCK)?;
        let common = Arc::new(Common { wakeup, running: NOT_YET_PAUSED.into() });
        let ((commands, inbox), (outbox, outputs), own) =
            (unbounded(), unbounded(), common.clone());
        let thread = thread::Builder::new().name("handshakes".into()).spawn(move || {
            drop_capabilities();
            run(table.handshakes.get_or_init(HandshakeQueues::new), &inbox, &outbox, &own);
        })?;
        Ok(Self { commands, outputs, common, thread })
    }
}

/// Returns when the control thread has closed the inbox.
fn run(
    queues: &HandshakeQueues,
    inbox: &Receiver<Command>,
    outbox: &Sender<Output>,
    common: &Common,
) {
    let (mut engine, mut is_paused) = (Engine::default(), false);
    loop {
        let poll = if engine.is_empty() { IDLE_POLL } else { POLL };
        let until_due = |due: Instant| due.saturating_duration_since(Instant::now()).min(poll);
        let wait = engine.poll_timeout().map_or(poll, until_due);
        let first = match inbox.recv_timeout(if queues.is_empty() { wait } else { Duration::ZERO })
        {
            Err(RecvTimeoutError::Disconnected) => return,
            first => first.ok(),
        };
        for command in first.into_iter().chain(inbox.try_iter().take(inbox.len())) {
            match command {
                Command::Configure(port, settings) => {
                    engine.configure(Instant::now(), port, settings)
                }
                Command::Pause(pauses) => is_paused = pauses,
            }
            engine.set_paused(is_paused);
        }
        for packet in queues.take(SHARE) {
            engine.receive(Instant::now(), packet.port, packet.source, packet.payload.as_slice());
            hand_over(&mut engine, outbox, common);
        }
        engine.advance(Instant::now());
        hand_over(&mut engine, outbox, common);
        common.running.store(if is_paused { engine.handshakes() } else { NOT_YET_PAUSED }, SeqCst);
    }
}

fn hand_over(engine: &mut Engine, outbox: &Sender<Output>, common: &Common) {
    let outputs = engine.take_outputs();
    let has_outputs = !outputs.is_empty();
    for output in outputs {
        if matches!(output, Output::Event(_)) || outbox.len() < MOST_WAITING {
            let _ = outbox.send(output);
        }
    }
    if has_outputs {
        let _ = common.wakeup.write(1);
    }
}

pub(crate) struct Handshakes {
    table: Arc<Table>,
    ports: HashMap<Pinhole, Arc<HandshakeSettings>>,
    helper: Option<Helper>,
    /// A standby keeps its ports' settings, and has no thread.
    is_active: bool,
    events: VecDeque<HandshakeEvent>,
}

impl Handshakes {
    pub(crate) fn new(table: Arc<Table>, is_active: bool) -> Self {
        let (ports, events) = Default::default();
        Self { table, ports, helper: None, is_active, events }
    }

    pub(crate) fn configure(&mut self, port: Pinhole, settings: Option<&Arc<HandshakeSettings>>) {
        let old = match settings {
            Some(new) => self.ports.insert(port, new.clone()),
            None if self.ports.is_empty() => None,
            None => self.ports.remove(&port),
        };
        if old.as_ref() != settings && self.is_active {
            wipe_freed_memory();
            self.send(Command::Configure(port, settings.cloned()));
            self.ensure_thread();
        }
    }

    fn send(&self, command: Command) {
        if let Some(helper) = &self.helper {
            let _ = helper.commands.send(command);
        }
    }

    /// Starts the thread if it is needed, and again if it has died. Each session then goes on from
    /// the results that its settings hold.
    pub(crate) fn ensure_thread(&mut self) {
        if self.helper.take_if(|helper| helper.thread.is_finished()).is_some() {
            tracing::error!("the handshake thread has died, and is started again");
        }
        if self.helper.is_some() || !self.is_active || self.ports.is_empty() {
            return;
        }
        match Helper::start(self.table.clone()) {
            Ok(helper) => self.helper = Some(helper),
            Err(error) => return tracing::error!(%error, "cannot start the handshake thread"),
        }
        for (&port, settings) in &self.ports {
            self.send(Command::Configure(port, Some(settings.clone())));
        }
    }

    /// A thread that is no longer needed ends by itself, once its inbox has closed.
    pub(crate) fn set_active(&mut self, is_active: bool) {
        (self.is_active, self.helper) = (is_active, None);
        self.events.clear();
        self.ensure_thread();
    }

    pub(crate) fn set_paused(&self, is_paused: bool) {
        self.send(Command::Pause(is_paused));
    }

    /// During a pause: whether every handshake has ended, and its result has been taken.
    pub(crate) fn is_quiet(&self) -> bool {
        let is_done = |own: &Helper| own.common.running.load(SeqCst) == 0 && own.outputs.is_empty();
        self.helper.as_ref().is_none_or(is_done) && self.events.is_empty()
    }

    pub(crate) fn notifier(&self) -> Option<BorrowedFd<'_>> {
        self.helper.as_ref().map(|helper| helper.common.wakeup.as_fd())
    }

    /// Takes a share of the thread's outputs. The events among them are kept for `take_events`.
    pub(crate) fn take_datagrams(&mut self) -> Vec<Datagram> {
        let (Some(helper), mut datagrams) = (&self.helper, Vec::new()) else { return Vec::new() };
        let _ = helper.common.wakeup.read();
        for output in helper.outputs.try_iter().take(SHARE) {
            match output {
                Output::Datagram(datagram) => datagrams.push(datagram),
                Output::Event(event) => self.events.push_back(event),
            }
        }
        datagrams
    }

    pub(crate) fn take_events(&mut self) -> Vec<HandshakeEvent> {
        self.events.drain(..self.events.len().min(SHARE)).collect()
    }

    pub(crate) fn has_work(&self) -> bool {
        !self.events.is_empty() || self.helper.as_ref().is_some_and(|own| !own.outputs.is_empty())
    }
}
