//! The store's thread for the active gateway: each batch goes to the disk, and then to Redis.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::mpsc::RecvTimeoutError;
use std::time::{Duration, Instant};

use tidegate_gateway::Lineage;
use tidegate_gateway::internal::acknowledges;
use tidegate_store::internal::{self, Term};
use tidegate_store::{Change, Fenced, Publisher, Store};

use super::{Command, Desk, Duty, News, Stores};

const RETRY: Duration = Duration::from_millis(200);
/// After so long without a transaction, no reply is likely to wait behind an attempt at Redis.
const IDLE: Duration = Duration::from_secs(1);
/// How often Redis is asked whether the other gateway has reported a loss.
const LOSS_POLL: Duration = Duration::from_millis(500);

/// One spell as the active gateway.
struct Writer {
    /// The gateway's first batch records that the controller must be told of a loss. Until it is
    /// stored Redis gets nothing, or a standby would take the records for whole.
    is_loss_unrecorded: bool,
    /// The batch that the disk has refused.
    failed: Option<Vec<Change>>,
    last_acknowledged: Option<Instant>,
    next_loss_poll: Instant,
}

impl Desk {
    /// Gives the next duty, or `None` when the thread is to end.
    pub(super) fn write(&mut self, stores: &mut Stores, lineage: Lineage) -> Option<Duty> {
        let mut writer = Writer {
            is_loss_unrecorded: lineage == Lineage::Doubtful,
            failed: None,
            last_acknowledged: None,
            next_loss_poll: Instant::now(),
        };
        let is_fenced = loop {
            let patience = if stores.publisher.is_some() { Publisher::HEARTBEAT } else { RETRY };
            let (batch, is_check) = match self.commands.recv_timeout(patience) {
                Ok(Command::Store(batch)) => (Some(batch), false),
                Ok(Command::CheckRedis) => (None, true),
                Ok(Command::Follow) => break false,
                Ok(Command::Promote) | Err(RecvTimeoutError::Timeout) => {
                    (writer.failed.clone(), false)
                }
                Err(RecvTimeoutError::Disconnected) => return None,
            };
            let began = Instant::now();
            let stored = batch.and_then(|batch| self.commit(&mut writer, batch, stores));
            if let Some(publisher) = &mut stores.publisher {
                let is_idle = writer.last_acknowledged.is_none_or(|at| at.elapsed() > IDLE);
                if is_check || (is_idle && stored.is_none()) {
                    publisher.retry_now();
                }
                let batch = stored.as_deref().unwrap_or_default();
                if self.publish(&mut writer, batch, publisher, &stores.local).is_err() {
                    break true;
                }
            }
            if stored.is_some() {
                self.tell(News::Stored(began.elapsed()));
            } else if is_check {
                self.tell(News::Checked);
            }
        };
        self.protection.holds.store(false, Relaxed);
        self.has_diverged &= self.protection.is_missed.load(Relaxed);
        match stores.publisher.take() {
            Some(publisher) if !is_fenced => publisher.resign(),
            _ => self.tell(News::Fenced),
        }
        Some(Duty::Follow)
    }

    /// Gives the batch back once it is on the disk.
    fn commit(
        &self,
        writer: &mut Writer,
        batch: Vec<Change>,
        stores: &mut Stores,
    ) -> Option<Vec<Change>> {
        if acknowledges(&batch) {
            writer.last_acknowledged = Some(Instant::now());
        }
        // A term that Redis has not taken outranks the other gateway's records only once a
        // controller relies on this one's.
        let has_standing =
            |publisher: &&Publisher| publisher.is_claimed() || writer.last_acknowledged.is_some();
        let origin = stores.publisher.as_ref().filter(has_standing).map(Publisher::origin);
        let committed = match writer.is_loss_unrecorded {
            true => internal::commit_with_loss_recorded(&mut stores.local, &batch, origin),
            false => stores.local.commit(&batch, origin),
        };
        let has_failed = writer.failed.take().is_some();
        match committed {
            Ok(()) => {
                writer.is_loss_unrecorded = false;
                has_failed.then(|| tracing::warn!("the state is being stored again"));
                Some(batch)
            }
            Err(error) => {
                if !has_failed {
                    tracing::error!("calls go on, but transactions are refused: {error}");
                    self.tell(News::Failed(error.to_string()));
                }
                writer.failed = Some(batch);
                None
            }
        }
    }

    fn publish(
        &mut self,
        writer: &mut Writer,
        batch: &[Change],
        publisher: &mut Publisher,
        local: &Store,
    ) -> Result<(), Fenced> {
        if writer.is_loss_unrecorded {
            return publisher.renew_claim();
        }
        publisher.set_yielding(writer.last_acknowledged.is_none() && !self.has_diverged);
        publisher.publish(batch, local)?;
        self.has_diverged = !publisher.is_protected() && (self.has_diverged || acknowledges(batch));
        if self.protection.holds.swap(publisher.is_protected(), Relaxed) {
            self.protection.is_missed.store(false, Relaxed);
        }
        if Instant::now() >= writer.next_loss_poll {
            writer.next_loss_poll = Instant::now() + LOSS_POLL;
            if publisher.take_reported_loss() {
                self.tell(News::LossReported);
            }
        }
        Ok(())
    }
}
