//! A reply that fits one message: how it is stored, when it leaves, and how long it is remembered.
//!
//! With a store, the reply goes into the same batch as its transaction's changes, and leaves when
//! that batch is stored. After a crash, a repeated request then gets the same reply and does not
//! run twice.

use std::collections::VecDeque;
use std::time::Instant;

use tidegate_h248::ast::{Action, Reply, Transaction, TransactionId};
use tidegate_h248::transaction::Verdict;

use super::{Delivery, Peer, PendingTransaction};
use crate::fault::{Fault, refuse};
use crate::outbox::{Outbox, Parked};

/// A reply that the store has not taken.
pub(crate) struct UnstoredReply {
    /// `Delivery::completed` when it was made.
    number: u64,
    pub(crate) peer: Peer,
    pub(crate) id: TransactionId,
    pub(crate) text: Vec<u8>,
}

impl Delivery {
    /// From now on, replies wait for the store.
    pub(crate) fn keep_replies(&mut self) {
        self.unstored = Some(VecDeque::new());
    }

    /// The number of the last transaction that has run and has changed something.
    pub(crate) fn last_executed(&self) -> u64 {
        let last = self.deferred.iter().rposition(|deferred| !deferred.transaction.is_audit);
        self.completed + last.map_or(0, |at| at as u64 + 1)
    }

    /// The replies to the transactions up to `last`, once all are made.
    pub(crate) fn take_replies(&mut self, last: u64) -> Option<Vec<UnstoredReply>> {
        let unstored = self.unstored.as_mut().filter(|_| self.completed >= last)?;
        Some(std::iter::from_fn(|| unstored.pop_front_if(|reply| reply.number <= last)).collect())
    }

    pub(super) fn store(&mut self, transaction: &PendingTransaction, text: &[u8]) {
        if let Some(unstored) = self
            .unstored
            .as_mut()
            .filter(|_| !transaction.is_audit && !transaction.is_from_earlier_run)
        {
            unstored.push_back(UnstoredReply {
                number: self.completed,
                peer: transaction.peer,
                id: transaction.id,
                text: text.into(),
            });
        }
    }

    /// Takes a reply from the store. If its text is empty, a repeated request gets no answer.
    pub(crate) fn remember(&mut self, made: Instant, peer: Peer, id: TransactionId, text: &[u8]) {
        if self.responder.handle_request(peer, id) == Verdict::Execute {
            self.responder.finish(made, peer, id, text);
            if text.is_empty() {
                self.responder.handle_ack(peer, &(id..=id));
            }
        }
    }

    /// Sends a reply in one message, once it is stored. Gives both back if it does not fit.
    pub(super) fn send_whole(
        &mut self,
        now: Instant,
        mut transaction: PendingTransaction,
        result: Result<Vec<Action>, Fault>,
        outbox: &mut Outbox,
    ) -> Option<(PendingTransaction, Vec<Action>)> {
        // D.1.4: a reply that follows a Pending asks to be acknowledged at once.
        transaction.asks_for_ack = transaction.pendings > 0;
        let reply = Transaction::Reply(Reply {
            immediate_ack: transaction.asks_for_ack,
            ..Reply::new(transaction.id, result)
        });
        let Some(text) = outbox.encode_within(&reply, outbox.limit) else {
            let Transaction::Reply(reply) = reply else { return None };
            return Some((transaction, reply.result.ok()?));
        };
        if transaction.is_audit || self.unstored.is_none() {
            self.send(now, &transaction, &text, outbox);
        } else {
            self.store(&transaction, &text);
            outbox.park(Parked { envelope: transaction.envelope, text, is_reply: true });
            self.awaiting_store.push_back(transaction);
        }
        None
    }

    pub(super) fn send_whole_or_refuse(
        &mut self,
        now: Instant,
        transaction: PendingTransaction,
        actions: Vec<Action>,
        outbox: &mut Outbox,
    ) {
        if let Some((transaction, _)) = self.send_whole(now, transaction, Ok(actions), outbox) {
            let refusal = refuse!(
                REPLY_TOO_LARGE,
                "the commands ran, but their reply does not fit a message"
            );
            self.send_whole(now, transaction, refusal, outbox);
        }
    }

    fn send(
        &mut self,
        now: Instant,
        transaction: &PendingTransaction,
        text: &[u8],
        outbox: &mut Outbox,
    ) {
        if !transaction.is_from_earlier_run {
            self.responder.finish(now, transaction.peer, transaction.id, text);
            outbox.send_at_once(transaction.envelope, text);
        }
    }

    /// The batch is stored, so what waited for it leaves, in its order.
    pub(crate) fn release(&mut self, outbox: &mut Outbox) {
        for Parked { envelope, mut text, is_reply } in outbox.release() {
            match self.awaiting_store.pop_front_if(|_| is_reply) {
                Some(transaction) => {
                    if transaction.pendings > 0 && !transaction.asks_for_ack {
                        outbox.ask_for_ack(&mut text);
                    }
                    self.send(self.last_turn, &transaction, &text, outbox);
                }
                None => outbox.send_at_once(envelope, &text),
            }
        }
    }

    /// The controller at `position` has restarted, so none of its ids stands for an old request.
    pub(crate) fn forget_controller(&mut self, position: usize) {
        self.responder.forget(|peer| peer.position == position);
        if let Some(unstored) = &mut self.unstored {
            unstored.retain(|reply| reply.peer.position != position);
        }
        for segmented in self
            .segmented
            .iter_mut()
            .filter(|segmented| segmented.transaction.peer.position == position)
        {
            segmented.segments.abandon();
        }
        for transaction in
            self.pending_transactions().filter(|transaction| transaction.peer.position == position)
        {
            transaction.is_from_earlier_run = true;
        }
        self.must_delete_stored_replies = true;
    }
}
