//! Runs each admitted request at most once, and sends its reply when the workers have seen what it
//! changed.
//!
//! This is the way of an ordinary transaction. One that goes over many contexts, or whose reply
//! takes several messages, is handed to `segmented`.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use tidegate_h248::ast::{Reply, Request, Transaction, TransactionId};
use tidegate_h248::transaction::{Latencies, Responder, Verdict};
use tidegate_h248::{ErrorCode, TrailingSyntaxError};
use tidegate_shared::MediaPlane;

use super::segmented::SegmentedReply;
use super::sending::UnstoredReply;
use super::{
    DeferredReply, Peer, PendingTransaction, Segments, SlicedTransaction, needs_slices, only_audits,
};
use crate::association::Association;
use crate::command::{Execution, WildcardBudget};
use crate::config::Config;
use crate::fault::{Fault, refuse};
use crate::model::Model;
use crate::outbox::{Envelope, MAX_WAITING, Outbox};
use crate::state::State;

/// Bytes of replies that are remembered for repetitions. It is about 700,000
/// unacknowledged replies of the usual size.
const STORED_REPLIES: usize = 512 << 20;
/// Replies that may wait for a stalled worker.
const MAX_DEFERRED: usize = 4096;
/// Transactions that may run in slices, or send their replies in segments, at one time.
const MAX_SEGMENTED: usize = 16;
/// Bytes in the reply to a transaction that does not run in slices.
const LONGEST_REPLY: usize = 32 << 20;

pub(crate) struct IncomingRequest<'a> {
    pub(crate) peer: Peer,
    pub(crate) envelope: Envelope,
    pub(crate) request: Request,
    /// The error at which the parser stopped, after the request's actions (clause 8.2.2).
    pub(crate) syntax_error: Option<&'a TrailingSyntaxError>,
    /// Whether a new request may run. A refusal is not remembered, so a repetition is judged afresh.
    pub(crate) admitted: Result<(), Fault>,
}

pub(crate) struct Delivery {
    pub(crate) responder: Responder<Peer>,
    /// What the wildcards of the message in hand may still look at.
    pub(crate) wildcard_budget: WildcardBudget,
    pub(super) deferred: VecDeque<DeferredReply>,
    pub(super) segmented: Vec<SegmentedReply>,
    /// The transactions whose replies are parked in the outbox, in the same order.
    pub(super) awaiting_store: VecDeque<PendingTransaction>,
    /// How many transactions have run and have left `deferred`.
    pub(super) completed: u64,
    /// Replies that the store has not taken. `None` where nothing is stored.
    pub(super) unstored: Option<VecDeque<UnstoredReply>>,
    /// A controller has restarted, so the replies in the store must go.
    pub(crate) must_delete_stored_replies: bool,
    pub(super) last_turn: Instant,
    /// Why nothing can be stored at present, if that is so.
    pub(crate) store_failure: Option<String>,
    /// How long the message in hand waited to be read.
    pub(crate) delay: Duration,
    /// The times that the transactions which ran have taken.
    pub(crate) latencies: Latencies,
    /// These count the requests that ran into an error, that were not run, and that came again.
    pub(crate) failed: u64,
    pub(crate) refused: u64,
    pub(crate) repeated: u64,
}

impl Delivery {
    pub(crate) fn new(config: &Config, now: Instant) -> Self {
        let responder = Responder::new(config.timing.long_timer, STORED_REPLIES);
        Self {
            responder,
            wildcard_budget: WildcardBudget::new(0),
            deferred: VecDeque::new(),
            segmented: Vec::new(),
            awaiting_store: VecDeque::new(),
            completed: 0,
            must_delete_stored_replies: false,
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

    /// Every request that has not had its reply yet.
    pub(super) fn pending_transactions(&mut self) -> impl Iterator<Item = &mut PendingTransaction> {
        let deferred = self.deferred.iter_mut().map(|deferred| &mut deferred.transaction);
        deferred
            .chain(self.segmented.iter_mut().map(|segmented| &mut segmented.transaction))
            .chain(&mut self.awaiting_store)
    }

    fn may_segment(&self, envelope: Envelope, config: &Config) -> bool {
        envelope.version >= 3
            && self.segmented.len() < MAX_SEGMENTED
            && (config.is_reliable || config.limits().segments_over_udp)
    }

    /// Checks that a new request can run now. An audit needs nothing of the store.
    fn check_capacity(
        &self,
        is_audit: bool,
        is_sliced: bool,
        outbox: &Outbox,
    ) -> Result<(), Fault> {
        if self.deferred.len() >= MAX_DEFERRED {
            refuse!(TEMPORARILY_BUSY, "the workers are not taking up changes")
        } else if is_sliced && self.segmented.len() >= MAX_SEGMENTED {
            refuse!(
                TEMPORARILY_BUSY,
                "{MAX_SEGMENTED} wildcards over all contexts are running already"
            )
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

    pub(crate) fn handle_request(
        &mut self,
        now: Instant,
        incoming: IncomingRequest<'_>,
        state: &mut State,
        plane: &mut dyn MediaPlane,
        outbox: &mut Outbox,
    ) {
        let IncomingRequest { peer, envelope, request, syntax_error, admitted } = incoming;
        let model = &state.model;
        let Request { id, actions } = request;
        let (is_audit, is_sliced) = (only_audits(&actions), needs_slices(&actions, model));
        let admitted = match syntax_error {
            Some(syntax_error) if actions.is_empty() => Err(syntax_error.descriptor()),
            _ if self.responder.knows(peer, id) => Ok(()),
            _ => self.check_capacity(is_audit, is_sliced, outbox).and(admitted),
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

        let transaction = PendingTransaction {
            peer,
            id,
            envelope,
            next_pending: now + model.root.settings().provisional_timer(),
            pendings: 0,
            arrived: now.checked_sub(self.delay).unwrap_or(now),
            asks_for_ack: false,
            is_audit,
            is_from_earlier_run: false,
        };
        let may_segment = self.may_segment(envelope, &model.config);
        if is_sliced {
            let room = (!may_segment).then_some(outbox.limit);
            let syntax_error = syntax_error.map(TrailingSyntaxError::descriptor);
            return self.segmented.push(SegmentedReply {
                transaction,
                sliced: Some(SlicedTransaction::new(
                    now,
                    actions,
                    syntax_error,
                    envelope.version,
                    room,
                    model,
                )),
                segments: Segments::new(now),
                whole: (!may_segment).then(Vec::new),
                stored_by: None,
            });
        }
        let (room, waiting) =
            (if may_segment { LONGEST_REPLY } else { outbox.limit }, model.event_queue.waiting());
        let outcome =
            Execution::new(state, plane, &mut self.wildcard_budget, now, envelope.version, room)
                .run(&actions, syntax_error);
        let raised_events = state.model.event_queue.waiting() > waiting;
        self.deferred.push_back(DeferredReply {
            transaction,
            outcome,
            epoch: plane.mark(),
            raised_events,
            may_segment,
        });
    }

    /// A request has come again while it runs.
    fn repeat(&mut self, now: Instant, peer: Peer, id: TransactionId, outbox: &mut Outbox) {
        let is_it = |transaction: &PendingTransaction| {
            (transaction.peer, transaction.id) == (peer, id) && !transaction.is_from_earlier_run
        };
        let segmented = self.segmented.iter_mut().find(|segmented| is_it(&segmented.transaction));
        if let Some(segmented) =
            segmented.filter(|segmented| segmented.segments.awaits_controller())
        {
            segmented.segments.repeat(now, &segmented.transaction, outbox);
        } else if let Some(transaction) =
            self.pending_transactions().find(|transaction| is_it(transaction))
        {
            transaction.next_pending = now;
        }
    }

    pub(crate) fn handle_segment_reply(
        &mut self,
        now: Instant,
        peer: Peer,
        id: TransactionId,
        number: u16,
    ) {
        let all = self.segmented.iter_mut().filter(|segmented| {
            (segmented.transaction.peer, segmented.transaction.id) == (peer, id)
        });
        for segmented in all {
            segmented.segments.acknowledge(now, number);
        }
    }

    /// Sends the replies that are ready and the Pendings that are due, and runs one slice.
    pub(crate) fn advance(
        &mut self,
        now: Instant,
        association: &mut Association,
        state: &mut State,
        plane: &mut dyn MediaPlane,
        outbox: &mut Outbox,
    ) {
        self.last_turn = now;
        while let Some(DeferredReply { transaction, mut outcome, may_segment, .. }) =
            self.deferred.pop_front_if(|deferred| plane.has_passed(deferred.epoch))
        {
            self.completed += 1;
            self.failed += u64::from(outcome.has_error());
            self.latencies.record(now.saturating_duration_since(transaction.arrived));
            let change = outcome.controller_change.take();
            let actions = outcome.finish(state, transaction.envelope.version);
            if !may_segment {
                self.send_whole_or_refuse(now, transaction, actions, outbox);
            } else if let Some((transaction, actions)) =
                self.send_whole(now, transaction, Ok(actions), outbox)
            {
                self.store(&transaction, &[]);
                let mut segments = Segments::new(now);
                segments.extend(actions, true, outbox);
                let stored_by = (!transaction.is_audit).then(|| outbox.mark());
                self.segmented.push(SegmentedReply {
                    transaction,
                    sliced: None,
                    segments,
                    whole: None,
                    stored_by,
                });
            }
            if let Some(change) = change {
                association.redirect(now, change, &mut state.model);
            }
        }
        let deferred = self.deferred.iter_mut().map(|deferred| &mut deferred.transaction);
        for transaction in deferred.chain(&mut self.awaiting_store) {
            transaction.send_pending_if_due(now, state.model.root.settings(), outbox);
        }
        self.advance_segmented(now, association, state, plane, outbox);
        self.responder.handle_timeout(now);
    }

    /// Whether no reply has to leave before the next Notify.
    pub(crate) fn may_notify(&self) -> bool {
        self.deferred.iter().all(|deferred| !deferred.raised_events)
    }

    pub(crate) fn is_waiting_for_workers(&self) -> bool {
        !self.deferred.is_empty()
            || self
                .segmented
                .iter()
                .flat_map(|segmented| &segmented.sliced)
                .any(SlicedTransaction::is_waiting_for_workers)
    }

    /// Whether a transaction has changed some of what it is going to change.
    pub(crate) fn is_partly_applied(&self) -> bool {
        self.segmented
            .iter()
            .flat_map(|segmented| &segmented.sliced)
            .any(|sliced| sliced.changes_state)
    }

    pub(crate) fn poll_timeout(&self, model: &Model, outbox: &Outbox) -> Option<Instant> {
        let pending_transactions =
            self.deferred.iter().map(|deferred| &deferred.transaction).chain(&self.awaiting_store);
        pending_transactions
            .map(|transaction| transaction.next_pending)
            .chain(
                self.segmented.iter().filter_map(|segmented| segmented.poll_timeout(model, outbox)),
            )
            .chain(self.responder.poll_timeout())
            .min()
    }
}
