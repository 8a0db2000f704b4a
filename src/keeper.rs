//! The thread that writes batches to the store and to Redis, so that no transaction waits behind
//! another's disk. While it writes one batch, the next gathers.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::mpsc::{Receiver, RecvTimeoutError, Sender, channel};
use std::thread::JoinHandle;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow};
use tidegate_gateway::Lineage;
use tidegate_store::{Change, Fenced, Publisher, Store, internal};

use crate::signals::Waker;

const RETRY: Duration = Duration::from_millis(200);

pub(crate) enum News {
    /// With how long it took.
    Stored(Duration),
    /// The batch will be tried again.
    Failed(String),
    Fenced,
}

/// Where a gateway's state goes.
pub(crate) struct Stores {
    pub(crate) local: Store,
    pub(crate) publisher: Option<Publisher>,
}

pub(crate) struct Keeper {
    batches: Sender<Vec<Change>>,
    news: Receiver<News>,
    is_protected: Option<Arc<AtomicBool>>,
    thread: JoinHandle<Stores>,
}

struct Desk {
    batches: Receiver<Vec<Change>>,
    news: Sender<News>,
    waker: Waker,
    is_protected: Arc<AtomicBool>,
}

impl Desk {
    fn tell(&self, news: News) {
        let _ = self.news.send(news);
        self.waker.wake();
    }

    fn work(
        &self,
        Stores { local, publisher }: &mut Stores,
        lineage: Lineage,
    ) -> Result<(), Fenced> {
        // The gateway's first batch records that the controller must be told of a loss. Until it is
        // stored Redis gets nothing, or a standby would take the records for whole.
        let mut is_loss_unrecorded = lineage == Lineage::Doubtful;
        let mut failed = None;
        loop {
            let patience = if publisher.is_some() { Publisher::HEARTBEAT } else { RETRY };
            let batch = match self.batches.recv_timeout(patience) {
                Ok(batch) => Some((batch, false)),
                Err(RecvTimeoutError::Timeout) => failed.take().map(|batch| (batch, true)),
                Err(RecvTimeoutError::Disconnected) => return Ok(()),
            };
            let began = Instant::now();
            let stored = batch.and_then(|(batch, is_retry)| {
                let origin = publisher.as_ref().map(Publisher::origin);
                let committed = match is_loss_unrecorded {
                    true => internal::commit_with_loss_recorded(local, &batch, origin),
                    false => local.commit(&batch, origin),
                };
                match committed {
                    Ok(()) => {
                        is_loss_unrecorded = false;
                        is_retry.then(|| tracing::warn!("the state is being stored again"));
                        Some(batch)
                    }
                    Err(error) => {
                        if !is_retry {
                            tracing::error!("calls go on, but transactions are refused: {error}");
                            self.tell(News::Failed(error.to_string()));
                        }
                        failed = Some(batch);
                        None
                    }
                }
            });
            if let Some(publisher) = publisher
                && !is_loss_unrecorded
            {
                publisher.publish(stored.as_deref().unwrap_or_default(), local)?;
                self.is_protected.store(publisher.is_protected(), Relaxed);
            }
            stored.inspect(|_| self.tell(News::Stored(began.elapsed())));
        }
    }
}

impl Keeper {
    /// `lineage` is what the gateway was restored with.
    pub(crate) fn start(mut stores: Stores, lineage: Lineage, waker: Waker) -> Result<Self> {
        let ((batches, inbox), (outbox, news)) = (channel(), channel());
        let desk = Desk { batches: inbox, news: outbox, waker, is_protected: Arc::default() };
        let is_protected = stores.publisher.as_ref().map(|_| desk.is_protected.clone());
        let work = move || {
            desk.work(&mut stores, lineage).unwrap_or_else(|Fenced| desk.tell(News::Fenced));
            stores
        };
        Ok(Self {
            batches,
            news,
            is_protected,
            thread: crate::privileges::spawn("store", work)
                .context("cannot start the store's thread")?,
        })
    }

    /// One at a time: the next only after [`News::Stored`].
    pub(crate) fn store(&self, batch: Vec<Change>) {
        let _ = self.batches.send(batch);
    }

    pub(crate) fn poll(&self) -> Option<News> {
        self.news.try_recv().ok()
    }

    pub(crate) fn is_running(&self) -> bool {
        !self.thread.is_finished()
    }

    /// `None` without Redis.
    pub(crate) fn is_protected(&self) -> Option<bool> {
        self.is_protected.as_ref().map(|flag| flag.load(Relaxed))
    }

    pub(crate) fn stop(self) -> Result<Stores> {
        drop(self.batches);
        self.thread.join().map_err(|_| anyhow!("the store's thread has failed"))
    }
}
