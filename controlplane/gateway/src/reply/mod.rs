//! Transactions that have run, or are running, and whose replies have not all left.
//!
//! A reply may wait for the workers, for its slices, and for the store. Pending is sent throughout.

mod delivery;
mod long;
mod payment;
mod plan;
mod segments;
mod sweep;

use std::time::Instant;

pub(crate) use delivery::Delivery;
pub(crate) use plan::{needs_slices, only_audits};
use segments::Segments;
use sweep::Sweep;
use tidegate_h248::ast::{Transaction, TransactionId};
use tidegate_shared::Epoch;

use crate::command::Outcome;
use crate::outbox::{Envelope, Outbox};
use crate::package::RootSettings;

/// A controller's position in the list, and a digest of its MID.
pub(crate) type Peer = (usize, u64);

/// Unless the controller has set the interval, Pendings come less often after the first few. The
/// default limit of 100 then lasts a minute and a half.
const QUICK_PENDINGS: u32 = 10;
const SLOWDOWN: u32 = 5;

/// A request that is owed a reply.
struct Debt {
    peer: Peer,
    id: TransactionId,
    envelope: Envelope,
    arrived: Instant,
    next_pending: Instant,
    pendings: u32,
    /// Its reply has ImmAckRequired.
    asks_for_ack: bool,
    /// It changes nothing, so its reply is not stored and does not wait for the store.
    is_audit: bool,
    /// Its controller has restarted since, and may use its id again. Nothing is sent for it.
    is_orphan: bool,
}

impl Debt {
    fn send_pending_if_due(&mut self, now: Instant, root: &RootSettings, outbox: &mut Outbox) {
        if self.next_pending <= now {
            let is_slow = self.pendings >= QUICK_PENDINGS && root.provisional_timer.is_none();
            self.next_pending = now + root.provisional_timer() * if is_slow { SLOWDOWN } else { 1 };
            if self.pendings < root.own_pending_limit && !self.is_orphan {
                self.pendings += 1;
                outbox.send(self.envelope, &Transaction::Pending(self.id));
            }
        }
    }
}

/// A transaction that has run, and whose reply waits for the workers.
struct Held {
    debt: Debt,
    outcome: Outcome,
    epoch: Epoch,
    /// Its reply must leave before their Notify does.
    raised_events: bool,
    may_segment: bool,
}
