//! What the store's thread does for the active gateway: each batch goes to the disk, and then to
//! Redis. It ends when the loop gives up the active role, or when Redis shows that another gateway
//! has taken it.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::mpsc::RecvTimeoutError;
use std::time::{Duration, Instant};

use tidegate_gateway::StateIntegrity;
use tidegate_gateway::internal::acknowledges;
use tidegate_store::internal::{self, ActiveRole};
use tidegate_store::{Change, Fenced, Publisher, Store};

use super::{StoreCommand, StoreEvent, StoreMode, StoreThread, Stores};

/// How often a batch that the disk has refused is tried again, where no heartbeat to Redis sets the
/// pace.
const RETRY: Duration = Duration::from_millis(200);
/// After so long without a transaction, no reply is likely to wait behind an attempt at Redis.
const IDLE: Duration = Duration::from_secs(1);
/// How often Redis is asked whether the other gateway has reported a loss.
const LOSS_POLL: Duration = Duration::from_millis(500);

/// What the thread remembers for as long as the gateway stays the active one.
struct WritingState {
    /// The gateway's first batch records that the controller must be told of a loss. Until it is
    /// stored Redis gets nothing, or a standby would take the records for whole.
    is_loss_unrecorded: bool,
    /// The batch that the disk has refused.
    failed: Option<Vec<Change>>,
    last_acknowledged: Option<Instant>,
    next_loss_poll: Instant,
}

impl StoreThread {
    /// Gives the next mode, or `None` when the thread is to end.
    pub(super) fn write(
        &mut self,
        stores: &mut Stores,
        lineage: StateIntegrity,
    ) -> Option<StoreMode> {
        let mut state = WritingState {
            is_loss_unrecorded: lineage == StateIntegrity::Doubtful,
            failed: None,
            last_acknowledged: None,
            next_loss_poll: Instant::now(),
        };
        let is_fenced = loop {
            let timeout = if stores.publisher.is_some() { Publisher::HEARTBEAT } else { RETRY };
            let (batch, is_check) = match self.commands.recv_timeout(timeout) {
                Ok(StoreCommand::Store(mut batch)) => {
                    self.sealer.seal(&mut batch);
                    (Some(batch), false)
                }
                Ok(StoreCommand::CheckRedis) => (None, true),
                Ok(StoreCommand::Follow) => break false,
                Ok(StoreCommand::Promote) | Err(RecvTimeoutError::Timeout) => {
                    (state.failed.clone(), false)
                }
                Err(RecvTimeoutError::Disconnected) => return None,
            };
            let began = Instant::now();
            let stored = batch.and_then(|batch| self.commit(&mut state, batch, stores));
            if let Some(publisher) = &mut stores.publisher {
                let is_idle = state.last_acknowledged.is_none_or(|at| at.elapsed() > IDLE);
                if is_check || (is_idle && stored.is_none()) {
                    publisher.retry_now();
                }
                let batch = stored.as_deref().unwrap_or_default();
                if self.publish(&mut state, batch, publisher, &stores.local).is_err() {
                    break true;
                }
            }
            if stored.is_some() {
                self.notify(StoreEvent::Stored(began.elapsed()));
            } else if is_check {
                self.notify(StoreEvent::Checked);
            }
        };
        self.protection.is_current.store(false, Relaxed);
        self.has_diverged &= self.protection.has_heard_controller.load(Relaxed);
        match stores.publisher.take() {
            Some(publisher) if !is_fenced => publisher.resign(),
            _ => self.notify(StoreEvent::Fenced),
        }
        Some(StoreMode::Follow)
    }

    /// Gives the batch back once it is on the disk.
    fn commit(
        &self,
        state: &mut WritingState,
        batch: Vec<Change>,
        stores: &mut Stores,
    ) -> Option<Vec<Change>> {
        if acknowledges(&batch) {
            state.last_acknowledged = Some(Instant::now());
        }
        // A term that Redis has not taken outranks the other gateway's records only once a
        // controller relies on this one's.
        let is_binding =
            |publisher: &&Publisher| publisher.is_claimed() || state.last_acknowledged.is_some();
        let origin = stores.publisher.as_ref().filter(is_binding).map(Publisher::origin);
        let committed = match state.is_loss_unrecorded {
            true => internal::commit_with_loss_recorded(&mut stores.local, &batch, origin),
            false => stores.local.commit(&batch, origin),
        };
        let has_failed = state.failed.take().is_some();
        match committed {
            Ok(()) => {
                state.is_loss_unrecorded = false;
                if has_failed {
                    tracing::warn!("the state is being stored again");
                }
                Some(batch)
            }
            Err(error) => {
                if !has_failed {
                    tracing::error!("calls go on, but transactions are refused: {error}");
                    self.notify(StoreEvent::Failed(error.to_string()));
                }
                state.failed = Some(batch);
                None
            }
        }
    }

    fn publish(
        &mut self,
        state: &mut WritingState,
        batch: &[Change],
        publisher: &mut Publisher,
        local: &Store,
    ) -> Result<(), Fenced> {
        if state.is_loss_unrecorded {
            return publisher.renew_claim();
        }
        publisher.set_yielding(state.last_acknowledged.is_none() && !self.has_diverged);
        publisher.publish(batch, local)?;
        self.has_diverged = !publisher.is_protected() && (self.has_diverged || acknowledges(batch));
        if self.protection.is_current.swap(publisher.is_protected(), Relaxed) {
            self.protection.has_heard_controller.store(false, Relaxed);
        }
        if Instant::now() >= state.next_loss_poll {
            state.next_loss_poll = Instant::now() + LOSS_POLL;
            if publisher.take_reported_loss() {
                self.notify(StoreEvent::LossReported);
            }
        }
        Ok(())
    }
}
