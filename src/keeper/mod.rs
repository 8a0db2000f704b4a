//! The thread that has the store and Redis, so that the control thread waits for neither.
//!
//! For the active gateway it writes batches, and while it writes one the next gathers. For a standby
//! it copies what the active one writes.

mod following;
mod writing;

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::mpsc::{Receiver, Sender, channel};
use std::thread::JoinHandle;
use std::time::Duration;

use anyhow::{Context, Result, anyhow};
use tidegate_gateway::Lineage;
use tidegate_store::internal::Update;
use tidegate_store::{Change, Error, Publisher, Server, Store};

use crate::signals::Waker;

pub(crate) enum News {
    /// With how long it took.
    Stored(Duration),
    /// The batch will be tried again.
    Failed(String),
    /// Another gateway has become the active one. The thread follows it from now on.
    Fenced,
    /// The answer to [`Keeper::check_redis`].
    Checked,
    /// The other gateway has given up transactions that it had acknowledged.
    LossReported,
    /// The first after a change of role has all the records.
    Followed(Update),
    /// It comes after the first records, and again whenever it changes.
    Following(Outlook),
    /// The answer to [`Keeper::promote`], after the last records.
    Promoted(Lineage),
    /// The thread has ended.
    Fatal(Error),
}

/// What a standby knows of the other gateway.
#[derive(Clone, PartialEq)]
pub(crate) struct Outlook {
    /// The store has all that the active gateway has acknowledged.
    pub(crate) is_current: bool,
    /// Another gateway holds the active role in Redis, and is alive.
    pub(crate) has_rival: bool,
    /// Why the store does not take what is copied.
    pub(crate) failure: Option<String>,
}

enum Command {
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
pub(crate) enum Duty {
    /// With what the gateway was restored with.
    Write(Lineage),
    Follow,
}

#[derive(Default)]
struct Protection {
    /// Redis has all that the store has.
    holds: AtomicBool,
    /// The controller has been heard since that stopped being so. Otherwise the host is cut off from
    /// it too: a reply that has waited for Redis asks for an acknowledgement, and none has come.
    is_missed: AtomicBool,
}

pub(crate) struct Keeper {
    commands: Sender<Command>,
    news: Receiver<News>,
    /// `None` without Redis.
    protection: Option<Arc<Protection>>,
    thread: JoinHandle<Stores>,
}

/// The thread's own end.
struct Desk {
    commands: Receiver<Command>,
    news: Sender<News>,
    waker: Waker,
    server: Option<Server>,
    protection: Arc<Protection>,
    /// The store has acknowledged transactions that Redis lacks.
    has_diverged: bool,
}

impl Desk {
    fn tell(&self, news: News) {
        let _ = self.news.send(news);
        self.waker.wake();
    }

    fn work(&mut self, stores: &mut Stores, first: Duty) {
        let mut duty = Some(first);
        while let Some(current) = duty {
            duty = match current {
                Duty::Write(lineage) => self.write(stores, lineage),
                Duty::Follow => self.follow(stores).unwrap_or_else(|error| {
                    self.tell(News::Fatal(error));
                    None
                }),
            };
        }
    }
}

impl Keeper {
    /// `server` is for one of a pair.
    pub(crate) fn start(
        mut stores: Stores,
        server: Option<Server>,
        duty: Duty,
        waker: Waker,
    ) -> Result<Self> {
        let ((commands, inbox), (outbox, news)) = (channel(), channel());
        let shared = Arc::<Protection>::default();
        let protection = server.is_some().then(|| shared.clone());
        let mut desk = Desk {
            commands: inbox,
            news: outbox,
            waker,
            server,
            protection: shared,
            has_diverged: false,
        };
        let work = move || {
            desk.work(&mut stores, duty);
            stores
        };
        let thread =
            crate::privileges::spawn("store", work).context("cannot start the store's thread")?;
        Ok(Self { commands, news, protection, thread })
    }

    /// One at a time: the next only after [`News::Stored`].
    pub(crate) fn store(&self, batch: Vec<Change>) {
        let _ = self.commands.send(Command::Store(batch));
    }

    /// Tries Redis at once, to learn whether another gateway has become the active one.
    pub(crate) fn check_redis(&self) {
        let _ = self.commands.send(Command::CheckRedis);
    }

    /// The controller is in reach, so it gets the replies that Redis may lack.
    pub(crate) fn note_controller(&self) {
        if let Some(protection) = &self.protection {
            protection.is_missed.store(true, Relaxed);
        }
    }

    /// Gives up the active role.
    pub(crate) fn follow(&self) {
        let _ = self.commands.send(Command::Follow);
    }

    /// Shuts the other gateway out, and takes the active role.
    pub(crate) fn promote(&self) {
        let _ = self.commands.send(Command::Promote);
    }

    pub(crate) fn poll(&self) -> Option<News> {
        self.news.try_recv().ok()
    }

    pub(crate) fn is_running(&self) -> bool {
        !self.thread.is_finished()
    }

    /// `None` without Redis.
    pub(crate) fn is_protected(&self) -> Option<bool> {
        self.protection.as_ref().map(|protection| protection.holds.load(Relaxed))
    }

    /// It waits for the batch in hand.
    pub(crate) fn stop(self) -> Result<Stores> {
        drop(self.commands);
        self.thread.join().map_err(|_| anyhow!("the store's thread has failed"))
    }
}
