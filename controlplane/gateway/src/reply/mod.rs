//! Transactions that have run, or are running, and whose replies have not all left.

mod delivery;
mod segments;
mod sweep;

use std::time::Instant;

pub(crate) use delivery::Delivery;
use segments::Segments;
use sweep::Sweep;
use tidegate_h248::ast::{Transaction, TransactionId};
use tidegate_shared::Epoch;

use crate::command::Outcome;
use crate::outbox::{Envelope, Outbox};
use crate::package::RootSettings;

/// A controller's position in the list, and a digest of its MID.
pub(crate) type Peer = (usize, u64);

/// A request that is owed a reply.
struct Debt {
    peer: Peer,
    id: TransactionId,
    envelope: Envelope,
    arrived: Instant,
    next_pending: Instant,
    pendings: u32,
}

impl Debt {
    fn send_pending_if_due(&mut self, now: Instant, root: &RootSettings, outbox: &mut Outbox) {
        if self.next_pending <= now {
            self.next_pending = now + root.provisional_timer();
            if self.pendings < root.own_pending_limit {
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

/// A transaction whose reply may take several messages.
struct Long {
    debt: Debt,
    /// `None` once all of it has run.
    sweep: Option<Sweep>,
    segments: Segments,
}
