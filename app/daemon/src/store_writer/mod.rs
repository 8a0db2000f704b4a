//! The thread that owns the store on disk and the connection to Redis, so that the gateway's loop
//! waits for neither.
//!
//! For the active gateway the thread writes batches, and while it writes one the next gathers. For
//! a standby it copies what the active gateway writes. The loop holds a [`StoreWriter`], sends it
//! commands and gets [`StoreEvent`]s. The thread never touches the gateway itself.

mod following;
mod writing;

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::mpsc::{Receiver, Sender, channel};
use std::thread::JoinHandle;
use std::time::Duration;

use anyhow::{Context, Result, anyhow};
use tidegate_gateway::StateIntegrity;
use tidegate_process::privileges;
use tidegate_process::signals::Waker;
use tidegate_store::internal::Update;
use tidegate_store::{Change, Error, Publisher, Server, Store};

use crate::sealing::Sealer;

/// What the thread tells the gateway's loop.
pub(crate) enum StoreEvent {
    /// The batch has been stored, which took so long.
    Stored(Duration),
    /// The disk has refused the batch, for this reason. It will be tried again.
    Failed(String),
    /// Another gateway has become the active one. The thread follows it from now on.
    Fenced,
    /// The answer to [`StoreWriter::check_redis`].
    Checked,
    /// The other gateway has given up transactions that it had acknowledged.
    LossReported,
    /// Records that a standby has copied. The first update after a change of role has all of them.
    Followed(Update),
    /// It comes after the first records, and again whenever it changes.
    Following(PeerState),
    /// The other gateway may have relayed for long without Redis. It comes before `Promoted`.
    RecordsMayBeOld,
    /// The answer to [`StoreWriter::promote`], after the last records.
    Promoted(StateIntegrity),
    /// The thread has ended.
    Fatal(Error),
}

/// What a standby knows of the other gateway.
#[derive(Clone, PartialEq)]
pub(crate) struct PeerState {
    /// The store has all that the active gateway has acknowledged.
    pub(crate) is_current: bool,
    /// Another gateway holds the active role in Redis, and is alive.
    pub(crate) has_active_peer: bool,
    /// Why the store does not take what is copied.
    pub(crate) failure: Option<String>,
}

enum StoreCommand {
    Store(Vec<Change>),
    CheckRedis,
    Follow,
    Promote,
}

/// Where a gateway's state goes.
pub(crate) struct Stores {
    pub(crate) local: Store,
    pub(crate) publisher: Option<Publisher>,
}

/// What the thread does.
#[derive(Clone, Copy)]
pub(crate) enum StoreMode {
    /// It stores the batches of the active gateway, which was restored from records of this
    /// integrity.
    Write(StateIntegrity),
    /// It copies from Redis, for a standby.
    Follow,
}

/// Whether a standby could take over without loss. Both threads share it.
#[derive(Default)]
struct Protection {
    /// Redis has all that the store has.
    is_current: AtomicBool,
    /// The controller has been heard since Redis fell behind, so it may rely on replies that Redis
    /// lacks. If not, the host is cut off from the controller too: a reply that has waited for
    /// Redis asks for an acknowledgement, and none has come.
    has_heard_controller: AtomicBool,
}

/// The loop's handle on the thread.
pub(crate) struct StoreWriter {
    commands: Sender<StoreCommand>,
    events: Receiver<StoreEvent>,
    /// `None` without Redis.
    protection: Option<Arc<Protection>>,
    thread: JoinHandle<Stores>,
}

/// The thread's own state.
struct StoreThread {
    commands: Receiver<StoreCommand>,
    events: Sender<StoreEvent>,
    waker: Waker,
    server: Option<Server>,
    sealer: Sealer,
    protection: Arc<Protection>,
    /// The store has acknowledged transactions that Redis lacks.
    has_diverged: bool,
}

impl StoreThread {
    fn notify(&self, event: StoreEvent) {
        let _ = self.events.send(event);
        self.waker.wake();
    }

    fn work(&mut self, stores: &mut Stores, first: StoreMode) {
        let mut mode = Some(first);
        while let Some(current) = mode {
            mode = match current {
                StoreMode::Write(lineage) => self.write(stores, lineage),
                StoreMode::Follow => self.follow(stores).unwrap_or_else(|error| {
                    self.notify(StoreEvent::Fatal(error));
                    None
                }),
            };
        }
    }
}

impl StoreWriter {
    /// Starts the thread. Only a gateway of a pair has a `server`.
    pub(crate) fn start(
        mut stores: Stores,
        server: Option<Server>,
        sealer: Sealer,
        mode: StoreMode,
        waker: Waker,
    ) -> Result<Self> {
        let (commands, inbox) = channel();
        let (outbox, events) = channel();
        let shared = Arc::<Protection>::default();
        let protection = server.is_some().then(|| shared.clone());
        let mut store_thread = StoreThread {
            commands: inbox,
            events: outbox,
            waker,
            server,
            sealer,
            protection: shared,
            has_diverged: false,
        };
        let work = move || {
            store_thread.work(&mut stores, mode);
            stores
        };
        let thread = privileges::spawn("store", work).context("cannot start the store's thread")?;
        Ok(Self { commands, events, protection, thread })
    }

    /// Gives the thread a batch. The next may follow only after [`StoreEvent::Stored`].
    pub(crate) fn store(&self, batch: Vec<Change>) {
        let _ = self.commands.send(StoreCommand::Store(batch));
    }

    /// Tries Redis at once, to learn whether another gateway has become the active one.
    pub(crate) fn check_redis(&self) {
        let _ = self.commands.send(StoreCommand::CheckRedis);
    }

    /// Notes that the controller is in reach, and so gets replies that Redis may lack.
    pub(crate) fn note_controller(&self) {
        if let Some(protection) = &self.protection {
            protection.has_heard_controller.store(true, Relaxed);
        }
    }

    /// Gives up the active role.
    pub(crate) fn follow(&self) {
        let _ = self.commands.send(StoreCommand::Follow);
    }

    /// Fences the other gateway, and takes the active role.
    pub(crate) fn promote(&self) {
        let _ = self.commands.send(StoreCommand::Promote);
    }

    pub(crate) fn poll(&self) -> Option<StoreEvent> {
        self.events.try_recv().ok()
    }

    pub(crate) fn is_running(&self) -> bool {
        !self.thread.is_finished()
    }

    /// Whether Redis has all that the store has. `None` without Redis.
    pub(crate) fn is_protected(&self) -> Option<bool> {
        self.protection.as_ref().map(|protection| protection.is_current.load(Relaxed))
    }

    /// Ends the thread, once it has finished the batch in hand, and gives its stores back.
    pub(crate) fn stop(self) -> Result<Stores> {
        drop(self.commands);
        self.thread.join().map_err(|_| anyhow!("the store's thread has failed"))
    }
}

#[cfg(test)]
mod tests {
    use tidegate_process::signals::Signals;

    use super::*;

    #[test]
    fn a_batch_is_reported_once_it_is_on_the_disk_and_a_stop_gives_the_store_back() {
        let directory = tempfile::tempdir().unwrap();
        let stores = Stores { local: Store::open(directory.path()).unwrap(), publisher: None };
        let (mode, signals) = (StoreMode::Write(StateIntegrity::Whole), Signals::new().unwrap());
        let writer = StoreWriter::start(
            stores,
            None,
            Sealer::new(Default::default()).unwrap(),
            mode,
            signals.waker(),
        )
        .unwrap();
        writer.store(vec![(b"key".into(), Some(b"value".into()))]);
        assert!(matches!(writer.events.recv(), Ok(StoreEvent::Stored(_))));
        assert_eq!(writer.is_protected(), None);
        let records = writer.stop().unwrap().local.records().unwrap();
        assert_eq!(records, [(b"key".into(), b"value".into())]);
    }
}
