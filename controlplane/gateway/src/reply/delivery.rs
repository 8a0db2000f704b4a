//! Runs each admitted request at most once, and sends its reply when the workers have seen what it
//! changed.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use tidegate_h248::ast::{Reply, Request, Transaction, TransactionId};
use tidegate_h248::transaction::{Latencies, Responder, Verdict};
use tidegate_h248::{Damage, ErrorCode};
use tidegate_shared::MediaPlane;

use super::long::Long;
use super::payment::Unstored;
use super::{Debt, Held, Peer, Segments, Sweep, needs_slices, only_audits};
use crate::association::Association;
use crate::command::{Execution, Visits};
use crate::model::Model;
use crate::outbox::{Envelope, MAX_WAITING, Outbox};
use crate::{Config, Fault, refuse};

/// Bytes. About 700,000 unacknowledged replies of the usual size.
const STORED_REPLIES: usize = 512 << 20;
/// Replies that may wait for a stalled worker.
const MAX_HELD: usize = 4096;
/// Transactions in slices or with replies in segments at once, and the bytes of one that is not made in slices.
const MAX_LONG: usize = 16;
const LONG_REPLY: usize = 32 << 20;

pub(crate) struct Delivery {
    pub(crate) responder: Responder<Peer>,
    /// What the wildcards of the message in hand may still look at.
    pub(crate) visits: Visits,
    pub(super) held: VecDeque<Held>,
    pub(super) long: Vec<Long>,
    /// Those whose replies are parked in the outbox, in the same order.
    pub(super) awaiting_store: VecDeque<Debt>,
    /// Transactions that have run and left `held`.
    pub(super) paid: u64,
    /// Replies that the store has not taken. `None` where nothing is stored.
    pub(super) unstored: Option<VecDeque<Unstored>>,
    /// A controller has restarted, so the replies in the store must go.
    pub(crate) has_forgotten: bool,
    pub(super) last_turn: Instant,
    /// Why nothing can be stored.
    pub(crate) store_failure: Option<String>,
    /// How long the message in hand waited to be read.
    pub(crate) delay: Duration,
    /// Of those that have run.
    pub(crate) latencies: Latencies,
    /// Requests that ran into an error, that were not run, and that came again.
    pub(crate) failed: u64,
    pub(crate) refused: u64,
    pub(crate) repeated: u64,
}

impl Delivery {
    pub(crate) fn new(config: &Config, now: Instant) -> Self {
        let responder = Responder::new(config.timing.long_timer, STORED_REPLIES);
        Self {
            responder,
            visits: Visits::new(0),
            held: VecDeque::new(),
            long: Vec::new(),
            awaiting_store: VecDeque::new(),
            paid: 0,
            has_forgotten: false,
            last_turn: now,
            unstored: None,
            store_failure: None,
            delay: Duration::ZERO,
            latencies: Latencies::default(),
            failed: 0,
            refused: 0,
            repeated: 0,
        }
    }

    /// Every request that is owed a reply.
    pub(super) fn debts(&mut self) -> impl Iterator<Item = &mut Debt> {
        let held = self.held.iter_mut().map(|held| &mut held.debt);
        held.chain(self.long.iter_mut().map(|long| &mut long.debt)).chain(&mut self.awaiting_store)
    }

    fn may_segment(&self, envelope: Envelope, config: &Config) -> bool {
        envelope.version >= 3
            && self.long.len() < MAX_LONG
            && (config.is_reliable || config.limits().segments_over_udp)
    }

    /// Why a new request cannot run now. An audit needs nothing of the store.
    fn obstacle(&self, is_audit: bool, is_sliced: bool, outbox: &Outbox) -> Result<(), Fault> {
        if self.held.len() >= MAX_HELD {
            refuse!(TEMPORARILY_BUSY, "the workers are not taking up changes")
        } else if is_sliced && self.long.len() >= MAX_LONG {
            refuse!(TEMPORARILY_BUSY, "{MAX_LONG} wildcards over all contexts are running already")
        } else if is_audit {
            Ok(())
        } else if let Some(why) = &self.store_failure {
            refuse!(INSUFFICIENT_RESOURCES, "the state cannot be stored: {why}")
        } else if outbox.waiting() >= MAX_WAITING {
            refuse!(TEMPORARILY_BUSY, "the store is not taking up changes")
        } else {
            Ok(())
        }
    }

    /// `admitted` says whether a new request may run. If not, nothing is stored, and a repetition
    /// is judged afresh.
    pub(crate) fn handle_request(
        &mut self,
        now: Instant,
        (peer, envelope, admitted): (Peer, Envelope, Result<(), Fault>),
        (request, damage): (Request, Option<&Damage>),
        (model, plane, outbox): (&mut Model, &mut dyn MediaPlane, &mut Outbox),
    ) {
        let Request { id, actions } = request;
        let (is_audit, is_sliced) = (only_audits(&actions), needs_slices(&actions, model));
        let admitted = match damage {
            Some(damage) if actions.is_empty() => Err(damage.descriptor()),
            _ if self.responder.knows(peer, id) => Ok(()),
            _ => self.obstacle(is_audit, is_sliced, outbox).and(admitted),
        };
        let verdict = admitted.map(|()| self.responder.handle_request(peer, id));
        self.repeated += u64::from(matches!(
            verdict,
            Ok(Verdict::Answered(_) | Verdict::Acknowledged | Verdict::Running)
        ));
        let refusal = match verdict {
            Err(fault) => Some(fault),
            Ok(Verdict::Full) => Some(Fault::new(
                ErrorCode::TEMPORARILY_BUSY,
                "too many stored replies; acknowledge them",
            )),
            Ok(Verdict::Answered(reply)) => return outbox.send_at_once(envelope, reply),
            Ok(Verdict::Acknowledged) => return,
            Ok(Verdict::Running) => return self.repeat(now, peer, id, outbox),
            Ok(Verdict::Execute) => None,
        };
        if let Some(refusal) = refusal {
            self.refused += 1;
            return outbox.send(envelope, &Transaction::Reply(Reply::new(id, Err(refusal))));
        }

        let debt = Debt {
            peer,
            id,
            envelope,
            next_pending: now + model.root.provisional_timer(),
            pendings: 0,
            arrived: now.checked_sub(self.delay).unwrap_or(now),
            asks_for_ack: false,
            is_audit,
            is_orphan: false,
        };
        let may_segment = self.may_segment(envelope, &model.config);
        if is_sliced {
            let form = (envelope.version, (!may_segment).then_some(outbox.limit));
            return self.long.push(Long {
                debt,
                sweep: Some(Sweep::new(now, actions, damage.map(Damage::descriptor), form, model)),
                segments: Segments::new(now),
                whole: (!may_segment).then(Vec::new),
                stored_by: None,
            });
        }
        let (room, waiting) =
            (if may_segment { LONG_REPLY } else { outbox.limit }, model.notifies_waiting());
        let outcome = Execution::new(model, plane, &mut self.visits, now, envelope.version, room)
            .run(&actions, damage);
        let raised_events = model.notifies_waiting() > waiting;
        self.held.push_back(Held {
            debt,
            outcome,
            epoch: plane.mark(),
            raised_events,
            may_segment,
        });
    }

    /// A request has come again while it runs.
    fn repeat(&mut self, now: Instant, peer: Peer, id: TransactionId, outbox: &mut Outbox) {
        let is_it = |debt: &Debt| (debt.peer, debt.id) == (peer, id) && !debt.is_orphan;
        let long = self.long.iter_mut().find(|long| is_it(&long.debt));
        if let Some(long) = long.filter(|long| long.segments.awaits_controller()) {
            long.segments.repeat(now, &long.debt, outbox);
        } else if let Some(debt) = self.debts().find(|debt| is_it(debt)) {
            debt.next_pending = now;
        }
    }

    pub(crate) fn handle_segment_reply(
        &mut self,
        now: Instant,
        peer: Peer,
        id: TransactionId,
        number: u16,
    ) {
        let all = self.long.iter_mut().filter(|long| (long.debt.peer, long.debt.id) == (peer, id));
        all.for_each(|long| long.segments.acknowledge(now, number));
    }

    pub(crate) fn advance(
        &mut self,
        now: Instant,
        association: &mut Association,
        (model, plane, outbox): (&mut Model, &mut dyn MediaPlane, &mut Outbox),
    ) {
        self.last_turn = now;
        while let Some(Held { debt, mut outcome, may_segment, .. }) =
            self.held.pop_front_if(|held| plane.has_passed(held.epoch))
        {
            self.paid += 1;
            self.failed += u64::from(outcome.has_error());
            self.latencies.record(now.saturating_duration_since(debt.arrived));
            let redirection = (outcome.redirection.take(), outcome.version);
            let actions = outcome.finish(model, debt.envelope.version);
            if !may_segment {
                self.pay_or_refuse(now, debt, actions, outbox);
            } else if let Some((debt, actions)) = self.pay(now, debt, Ok(actions), outbox) {
                self.store(&debt, &[]);
                let mut segments = Segments::new(now);
                segments.extend(actions, true, outbox);
                let stored_by = (!debt.is_audit).then(|| outbox.mark());
                self.long.push(Long { debt, sweep: None, segments, whole: None, stored_by });
            }
            association.redirect(now, redirection, model);
        }
        let held = self.held.iter_mut().map(|held| &mut held.debt);
        for debt in held.chain(&mut self.awaiting_store) {
            debt.send_pending_if_due(now, &model.root, outbox);
        }
        self.advance_long(now, association, (model, plane, outbox));
        self.responder.handle_timeout(now);
    }

    pub(crate) fn may_notify(&self) -> bool {
        self.held.iter().all(|held| !held.raised_events)
    }

    pub(crate) fn is_waiting_for_workers(&self) -> bool {
        !self.held.is_empty()
            || self.long.iter().flat_map(|long| &long.sweep).any(Sweep::is_waiting_for_workers)
    }

    /// Whether a transaction has changed some of what it is going to change.
    pub(crate) fn is_half_way(&self) -> bool {
        self.long.iter().flat_map(|long| &long.sweep).any(|sweep| sweep.changes_state)
    }

    pub(crate) fn poll_timeout(&self, model: &Model, outbox: &Outbox) -> Option<Instant> {
        let debts = self.held.iter().map(|held| &held.debt).chain(&self.awaiting_store);
        debts
            .map(|debt| debt.next_pending)
            .chain(self.long.iter().filter_map(|long| long.poll_timeout(model, outbox)))
            .chain(self.responder.poll_timeout())
            .min()
    }
}
