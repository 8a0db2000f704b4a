//! Runs each admitted request at most once, and sends its reply when the workers have seen what it
//! changed.

use std::collections::VecDeque;
use std::time::{Duration, Instant};

use tidegate_h248::ast::{Action, Reply, Request, Transaction, TransactionId};
use tidegate_h248::transaction::{Latencies, Responder, Verdict};
use tidegate_h248::{Damage, ErrorCode};
use tidegate_shared::MediaPlane;

use super::{Debt, Held, Long, Peer, Segments, Sweep};
use crate::association::Association;
use crate::command::{Execution, Visits};
use crate::model::Model;
use crate::outbox::{Envelope, MAX_WAITING, Outbox};
use crate::{Config, Fault, refuse};

/// Bytes. About 700,000 unacknowledged replies of the usual size.
const STORED_REPLIES: usize = 512 << 20;
/// Replies that may wait for a stalled worker.
const MAX_HELD: usize = 4096;
/// Replies in segments at once, and the bytes of one that is not made in slices.
const MAX_LONG: usize = 16;
const LONG_REPLY: usize = 32 << 20;

pub(crate) struct Delivery {
    pub(crate) responder: Responder<Peer>,
    /// What the wildcards of the message in hand may still look at.
    pub(crate) visits: Visits,
    held: VecDeque<Held>,
    long: Vec<Long>,
    /// Transactions that have run and left `held`.
    paid: u64,
    /// Replies that the store has not taken. `None` where nothing is stored.
    unstored: Option<VecDeque<Unstored>>,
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

pub(crate) struct Unstored {
    /// `paid` when it was made.
    number: u64,
    pub(crate) peer: Peer,
    pub(crate) id: TransactionId,
    pub(crate) text: Vec<u8>,
}

impl Delivery {
    pub(crate) fn new(config: &Config) -> Self {
        let responder = Responder::new(config.timing.long_timer, STORED_REPLIES);
        Self {
            responder,
            visits: Visits::new(0),
            held: VecDeque::new(),
            long: Vec::new(),
            paid: 0,
            unstored: None,
            store_failure: None,
            delay: Duration::ZERO,
            latencies: Latencies::default(),
            failed: 0,
            refused: 0,
            repeated: 0,
        }
    }

    pub(crate) fn keep_replies(&mut self) {
        self.unstored = Some(VecDeque::new());
    }

    pub(crate) fn last_executed(&self) -> u64 {
        self.paid + self.held.len() as u64
    }

    /// The replies to the transactions up to `last`, once all are made.
    pub(crate) fn take_replies(&mut self, last: u64) -> Option<Vec<Unstored>> {
        let unstored = self.unstored.as_mut().filter(|_| self.paid >= last)?;
        Some(std::iter::from_fn(|| unstored.pop_front_if(|reply| reply.number <= last)).collect())
    }

    fn store(&mut self, &Debt { peer, id, .. }: &Debt, text: Vec<u8>) {
        if let Some(unstored) = &mut self.unstored {
            unstored.push_back(Unstored { number: self.paid, peer, id, text });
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

    fn may_segment(&self, envelope: Envelope, config: &Config) -> bool {
        envelope.version >= 3
            && self.long.len() < MAX_LONG
            && (config.is_reliable || config.limits().segments_over_udp)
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
        let (id, may_segment) = (request.id, self.may_segment(envelope, &model.config));
        let admitted = match damage {
            Some(damage) if request.actions.is_empty() => Err(damage.descriptor()),
            _ if self.responder.knows(peer, id) => Ok(()),
            _ if self.held.len() >= MAX_HELD => {
                refuse!(TEMPORARILY_BUSY, "the workers are not taking up changes")
            }
            _ if let Some(why) = &self.store_failure => {
                refuse!(INSUFFICIENT_RESOURCES, "the state cannot be stored: {why}")
            }
            _ if outbox.waiting() >= MAX_WAITING => {
                refuse!(TEMPORARILY_BUSY, "the store is not taking up changes")
            }
            _ => admitted,
        };
        let verdict = admitted.map(|()| self.responder.handle_request(peer, id));
        self.repeated += u64::from(matches!(
            verdict,
            Ok(Verdict::Answered(_) | Verdict::Acknowledged | Verdict::Running)
        ));
        let refusal = match verdict {
            Err(fault) => fault,
            Ok(Verdict::Full) => {
                Fault::new(ErrorCode::TEMPORARILY_BUSY, "too many stored replies; acknowledge them")
            }
            Ok(Verdict::Answered(reply)) => return outbox.send_in_turn(envelope, reply),
            Ok(Verdict::Acknowledged) => return,
            Ok(Verdict::Running) => return self.repeat(now, peer, id, outbox),
            Ok(Verdict::Execute) => {
                let debt = Debt {
                    peer,
                    id,
                    envelope,
                    next_pending: now + model.root.provisional_timer(),
                    pendings: 0,
                    arrived: now.checked_sub(self.delay).unwrap_or(now),
                };
                let actions = if may_segment && damage.is_none() {
                    Sweep::of(request.actions, model)
                } else {
                    Err(request.actions)
                };
                let actions = match actions {
                    Ok(sweep) => {
                        return self.long.push(Long {
                            debt,
                            sweep: Some(sweep),
                            segments: Segments::new(now),
                        });
                    }
                    Err(actions) => actions,
                };
                let (room, waiting) =
                    (if may_segment { LONG_REPLY } else { outbox.limit }, model.notifies_waiting());
                let outcome =
                    Execution::new(model, plane, &mut self.visits, now, envelope.version, room)
                        .run(&actions, damage);
                let raised_events = model.notifies_waiting() > waiting;
                return self.held.push_back(Held {
                    debt,
                    outcome,
                    epoch: plane.mark(),
                    raised_events,
                    may_segment,
                });
            }
        };
        self.refused += 1;
        outbox.send(envelope, &Transaction::Reply(Reply::new(id, Err(refusal))));
    }

    /// A request has come again while it runs.
    fn repeat(&mut self, now: Instant, peer: Peer, id: TransactionId, outbox: &mut Outbox) {
        let is_it = |debt: &Debt| (debt.peer, debt.id) == (peer, id);
        match self.long.iter_mut().find(|long| is_it(&long.debt)) {
            Some(long) if long.segments.has_started() => {
                long.segments.repeat(now, &long.debt, outbox)
            }
            Some(long) => long.debt.next_pending = now,
            None => self
                .held
                .iter_mut()
                .filter(|held| is_it(&held.debt))
                .for_each(|held| held.debt.next_pending = now),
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

    /// Sends a reply in one message, and stores it. Gives it back if it does not fit.
    fn pay(
        &mut self,
        now: Instant,
        debt: &Debt,
        result: Result<Vec<Action>, Fault>,
        outbox: &mut Outbox,
    ) -> Option<Vec<Action>> {
        // D.1.4: a reply that follows a Pending asks to be acknowledged at once.
        let reply = Transaction::Reply(Reply {
            immediate_ack: debt.pendings > 0,
            ..Reply::new(debt.id, result)
        });
        match (outbox.encode_within(&reply, outbox.limit), reply) {
            (Some(text), _) => {
                self.responder.finish(now, debt.peer, debt.id, &text);
                outbox.send_encoded(debt.envelope, &text);
                self.store(debt, text);
                None
            }
            (None, Transaction::Reply(reply)) => reply.result.ok(),
            _ => None,
        }
    }

    pub(crate) fn advance(
        &mut self,
        now: Instant,
        association: &mut Association,
        (model, plane, outbox): (&mut Model, &mut dyn MediaPlane, &mut Outbox),
    ) {
        while let Some(Held { debt, mut outcome, may_segment, .. }) =
            self.held.pop_front_if(|held| plane.has_passed(held.epoch))
        {
            self.paid += 1;
            self.failed += u64::from(outcome.has_error());
            self.latencies.record(now.saturating_duration_since(debt.arrived));
            let redirection = (outcome.redirection.take(), outcome.version);
            match self.pay(now, &debt, Ok(outcome.finish(model, debt.envelope.version)), outbox) {
                None => {}
                Some(actions) if may_segment => {
                    self.store(&debt, Vec::new());
                    let mut segments = Segments::new(now);
                    segments.extend(actions, true, outbox);
                    self.long.push(Long { debt, sweep: None, segments });
                }
                Some(_) => {
                    self.pay(
                        now,
                        &debt,
                        refuse!(
                            REPLY_TOO_LARGE,
                            "the commands ran, but their reply does not fit a message"
                        ),
                        outbox,
                    );
                }
            }
            association.redirect(now, redirection, model);
        }
        self.held
            .iter_mut()
            .for_each(|held| held.debt.send_pending_if_due(now, &model.root, outbox));
        for mut long in std::mem::take(&mut self.long) {
            let Long { debt, sweep, segments } = &mut long;
            if let Some((actions, is_last)) = sweep
                .as_mut()
                .and_then(|sweep| sweep.step(now, segments.is_hungry(outbox), model, plane))
            {
                segments.extend(actions, is_last, outbox);
                if sweep.take_if(|_| segments.is_complete()).is_some() {
                    self.latencies.record(now.saturating_duration_since(debt.arrived));
                }
            }
            if let Some(whole) = segments.take_whole(outbox) {
                let Some(actions) = self.pay(now, debt, Ok(whole), outbox) else { continue };
                segments.extend(actions, true, outbox);
            }
            segments.transmit(now, debt, &model.root, outbox);
            if !segments.has_started() {
                debt.send_pending_if_due(now, &model.root, outbox);
            }
            if segments.is_over(now, &model.root) {
                // The segments are not kept, so a repeated request gets nothing.
                self.responder.finish(now, debt.peer, debt.id, &[]);
                self.responder.handle_ack(debt.peer, &(debt.id..=debt.id));
            } else {
                self.long.push(long);
            }
        }
        self.responder.handle_timeout(now);
    }

    pub(crate) fn may_notify(&self) -> bool {
        self.held.iter().all(|held| !held.raised_events)
    }

    pub(crate) fn is_waiting_for_workers(&self) -> bool {
        !self.held.is_empty()
            || self.long.iter().flat_map(|long| &long.sweep).any(Sweep::is_waiting_for_workers)
    }

    pub(crate) fn poll_timeout(&self, model: &Model, outbox: &Outbox) -> Option<Instant> {
        let long = self.long.iter().flat_map(|Long { debt, sweep, segments }| {
            let can_run = sweep.as_ref().is_some_and(|sweep| !sweep.is_waiting_for_workers())
                && segments.is_hungry(outbox);
            let pending = (!segments.has_started()).then_some(debt.next_pending);
            [can_run.then_some(model.clock.0), pending, segments.poll_timeout(&model.root, outbox)]
        });
        self.held
            .iter()
            .map(|held| held.debt.next_pending)
            .chain(long.flatten())
            .chain(self.responder.poll_timeout())
            .min()
    }
}
