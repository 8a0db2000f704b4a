//! A reply that fits one message: how it is stored, when it leaves, and how long it is remembered.

use std::collections::VecDeque;
use std::time::Instant;

use tidegate_h248::ast::{Action, Reply, Transaction, TransactionId};
use tidegate_h248::transaction::Verdict;

use super::{Debt, Delivery, Peer};
use crate::outbox::{Outbox, Parked};
use crate::{Fault, refuse};

/// A reply that the store has not taken.
pub(crate) struct Unstored {
    /// `Delivery::paid` when it was made.
    number: u64,
    pub(crate) peer: Peer,
    pub(crate) id: TransactionId,
    pub(crate) text: Vec<u8>,
}

impl Delivery {
    pub(crate) fn keep_replies(&mut self) {
        self.unstored = Some(VecDeque::new());
    }

    /// The last transaction that has run and has changed something.
    pub(crate) fn last_executed(&self) -> u64 {
        let last = self.held.iter().rposition(|held| !held.debt.is_audit);
        self.paid + last.map_or(0, |at| at as u64 + 1)
    }

    /// The replies to the transactions up to `last`, once all are made.
    pub(crate) fn take_replies(&mut self, last: u64) -> Option<Vec<Unstored>> {
        let unstored = self.unstored.as_mut().filter(|_| self.paid >= last)?;
        Some(std::iter::from_fn(|| unstored.pop_front_if(|reply| reply.number <= last)).collect())
    }

    pub(super) fn store(&mut self, debt: &Debt, text: &[u8]) {
        if let Some(unstored) = self.unstored.as_mut().filter(|_| !debt.is_audit && !debt.is_orphan)
        {
            unstored.push_back(Unstored {
                number: self.paid,
                peer: debt.peer,
                id: debt.id,
                text: text.into(),
            });
        }
    }

    /// A stored reply. Without text, a repeated request gets nothing.
    pub(crate) fn remember(&mut self, made: Instant, peer: Peer, id: TransactionId, text: &[u8]) {
        if self.responder.handle_request(peer, id) == Verdict::Execute {
            self.responder.finish(made, peer, id, text);
            if text.is_empty() {
                self.responder.handle_ack(peer, &(id..=id));
            }
        }
    }

    /// Sends a reply in one message, once it is stored. Gives both back if it does not fit.
    pub(super) fn pay(
        &mut self,
        now: Instant,
        mut debt: Debt,
        result: Result<Vec<Action>, Fault>,
        outbox: &mut Outbox,
    ) -> Option<(Debt, Vec<Action>)> {
        // D.1.4: a reply that follows a Pending asks to be acknowledged at once.
        debt.asks_for_ack = debt.pendings > 0;
        let reply = Transaction::Reply(Reply {
            immediate_ack: debt.asks_for_ack,
            ..Reply::new(debt.id, result)
        });
        let Some(text) = outbox.encode_within(&reply, outbox.limit) else {
            let Transaction::Reply(reply) = reply else { return None };
            return Some((debt, reply.result.ok()?));
        };
        if debt.is_audit || self.unstored.is_none() {
            self.send(now, &debt, &text, outbox);
        } else {
            self.store(&debt, &text);
            outbox.park(Parked { envelope: debt.envelope, text, is_reply: true });
            self.awaiting_store.push_back(debt);
        }
        None
    }

    pub(super) fn pay_or_refuse(
        &mut self,
        now: Instant,
        debt: Debt,
        actions: Vec<Action>,
        outbox: &mut Outbox,
    ) {
        if let Some((debt, _)) = self.pay(now, debt, Ok(actions), outbox) {
            let refusal = refuse!(
                REPLY_TOO_LARGE,
                "the commands ran, but their reply does not fit a message"
            );
            self.pay(now, debt, refusal, outbox);
        }
    }

    fn send(&mut self, now: Instant, debt: &Debt, text: &[u8], outbox: &mut Outbox) {
        if !debt.is_orphan {
            self.responder.finish(now, debt.peer, debt.id, text);
            outbox.send_at_once(debt.envelope, text);
        }
    }

    /// The batch is stored, so what waited for it leaves, in its order.
    pub(crate) fn release(&mut self, outbox: &mut Outbox) {
        for Parked { envelope, mut text, is_reply } in outbox.release() {
            match self.awaiting_store.pop_front_if(|_| is_reply) {
                Some(debt) => {
                    if debt.pendings > 0 && !debt.asks_for_ack {
                        outbox.ask_for_ack(&mut text);
                    }
                    self.send(self.last_turn, &debt, &text, outbox);
                }
                None => outbox.send_at_once(envelope, &text),
            }
        }
    }

    /// The controller at `position` has restarted, so none of its ids stands for an old request.
    pub(crate) fn forget_controller(&mut self, position: usize) {
        self.responder.forget(|peer| peer.0 == position);
        if let Some(unstored) = &mut self.unstored {
            unstored.retain(|reply| reply.peer.0 != position);
        }
        for long in self.long.iter_mut().filter(|long| long.debt.peer.0 == position) {
            long.segments.abandon();
        }
        for debt in self.debts().filter(|debt| debt.peer.0 == position) {
            debt.is_orphan = true;
        }
        self.has_forgotten = true;
    }
}
