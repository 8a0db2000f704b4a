//! Transactions that have run, or are running, and whose replies have not all left.
//!
//! A reply may have to wait for three things: for the workers to see the changes, for the slices of
//! a wildcard, and for the store. Pending is sent throughout (Annex D.1.4). [`Delivery`] owns these
//! transactions and the replies that are remembered for repetitions. It runs commands on the state,
//! and sends through the outbox.

mod delivery;
mod segmented;
mod segments;
mod sending;
mod sliced;
mod steps;

use std::time::Instant;

pub(crate) use delivery::{Delivery, IncomingRequest};
use segments::Segments;
use sliced::SlicedTransaction;
pub(crate) use steps::{needs_slices, only_audits};
use tidegate_h248::ast::{Transaction, TransactionId};
use tidegate_shared::Epoch;

use crate::command::Outcome;
use crate::outbox::{Envelope, Outbox};
use crate::package::RootSettings;

/// The sender of a request. Transaction ids are unique only for one of these.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct Peer {
    /// The controller's position in the configured list.
    pub(crate) position: usize,
    pub(crate) mid_digest: u64,
}

/// Unless the controller has set the interval, Pendings come less often after the first few. The
/// default limit of 100 then lasts a minute and a half.
const QUICK_PENDINGS: u32 = 10;
const SLOWDOWN: u32 = 5;

/// A request that has not had its reply yet.
struct PendingTransaction {
    peer: Peer,
    id: TransactionId,
    envelope: Envelope,
    arrived: Instant,
    next_pending: Instant,
    /// How many Pendings have been sent for it.
    pendings: u32,
    /// Its reply has ImmAckRequired.
    asks_for_ack: bool,
    /// It changes nothing, so its reply is not stored and does not wait for the store.
    is_audit: bool,
    /// Its controller has restarted since, and may use its id again. Nothing is sent for it.
    is_from_earlier_run: bool,
}

impl PendingTransaction {
    fn send_pending_if_due(&mut self, now: Instant, root: &RootSettings, outbox: &mut Outbox) {
        if self.next_pending <= now {
            let is_slow = self.pendings >= QUICK_PENDINGS && root.provisional_timer.is_none();
            self.next_pending = now + root.provisional_timer() * if is_slow { SLOWDOWN } else { 1 };
            if self.pendings < root.own_pending_limit && !self.is_from_earlier_run {
                self.pendings += 1;
                outbox.send(self.envelope, &Transaction::Pending(self.id));
            }
        }
    }
}

/// A transaction that has run, and whose reply waits for the workers.
struct DeferredReply {
    transaction: PendingTransaction,
    outcome: Outcome,
    /// The reply can be made once the workers have passed this epoch.
    epoch: Epoch,
    /// It has raised events, and its reply must leave before their Notify does.
    raised_events: bool,
    may_segment: bool,
}
