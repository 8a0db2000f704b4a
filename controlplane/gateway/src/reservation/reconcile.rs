//! Brings one reservation in line with the facts: first its place, then its Path, then its Resv.
//!
//! Every change to a reservation ends here. It is taken out of the table meanwhile, and this file
//! puts it back and keeps the indexes true.

use std::time::Instant;

use tidegate_h248::ast::CompletionReason::OtherReason;
use tidegate_rsvp::{Kind, SessionId};

use super::RsvpControl;
use super::flow::Reservation;
use super::place::admits_sender;
use super::status::Trigger;
use crate::config::RsvpMode;
use crate::ids::{FlowKind, ROOT, RecordKey, TerminationNumber};

impl RsvpControl<'_> {
    /// Lets the reservations follow a termination that has been added, changed, moved or subtracted.
    pub(crate) fn review_termination(&mut self, number: TerminationNumber) {
        let termination = self.model.contexts.termination(number);
        let gate = self.table.gates.update(number, termination);
        if self.table.by_session.is_empty() {
            return;
        }
        let streams = termination.into_iter().flat_map(|termination| &termination.streams);
        let ports =
            streams.flat_map(|stream| FlowKind::BOTH.map(|flow| stream.spec.local_address(flow)));
        // A Path may have come before the port or the gate that it is addressed to.
        let waiting = ports.flatten().chain(gate).flat_map(|local| self.table.addressed_to(local));
        for id in Vec::from_iter(self.table.attached_to(number).chain(waiting)) {
            self.reconcile(id, Trigger::Other);
        }
    }

    /// Puts a stored reservation back. The node must have its soft state already.
    pub(crate) fn restore(&mut self, id: SessionId, reservation: Box<Reservation>) {
        self.model.resources.bandwidth.add(reservation.charge);
        self.settle(id, reservation, Trigger::Other);
    }

    pub(super) fn reconcile(&mut self, id: SessionId, trigger: Trigger) {
        if let Some(reservation) = self.table.by_session.remove(&id) {
            self.settle(id, reservation, trigger);
        }
    }

    /// Reconciles a reservation that is not in the table. It goes back unless nothing is left of it.
    pub(super) fn settle(
        &mut self,
        id: SessionId,
        mut reservation: Box<Reservation>,
        trigger: Trigger,
    ) {
        self.model.dirty.mark(RecordKey::Session(id));
        let old_flow = reservation.flow;
        self.settle_place(id, &mut reservation, trigger);
        let announced = self.settle_path(id, &mut reservation, trigger);
        let grant = self.settle_resv(id, &mut reservation, trigger, &announced);
        self.enforce(id, old_flow, reservation.flow.zip(grant));
        self.set_lifetimes(id, &reservation);
        let resv_deadline = self.await_resv(id, &mut reservation);
        self.put_back(id, reservation, resv_deadline);
    }

    fn put_back(
        &mut self,
        id: SessionId,
        mut reservation: Box<Reservation>,
        resv_deadline: Option<Instant>,
    ) {
        let table = &mut *self.table;
        for number in reservation.attached.drain(..) {
            table.attached.remove(&(number, id));
        }
        if let Some(old) = reservation.deadline.take() {
            table.deadlines.remove(&(old, id));
        }
        if !reservation.is_decided() && table.node.paths(id).is_empty() {
            if let Some(downstream) = reservation.downstream {
                table.translated.remove(&downstream.session);
            }
            return;
        }
        let signalled_on = [Kind::Path, Kind::Resv].map(|kind| reservation.signalled_on(kind));
        let terminations = reservation.terminations().chain(signalled_on.into_iter().flatten());
        reservation.attached.extend(terminations.filter(|&number| number != ROOT));
        table.attached.extend(reservation.attached.iter().map(|&number| (number, id)));
        let deadlines = [reservation.path.deadline(), reservation.resv.deadline(), resv_deadline];
        reservation.deadline = deadlines.into_iter().flatten().min();
        table.deadlines.extend(reservation.deadline.map(|deadline| (deadline, id)));
        table.by_session.insert(id, reservation);
    }

    /// Finds the stream that the session is about and where its flow leaves, and ends the decisions
    /// that no longer have a stream, a Path or a termination.
    fn settle_place(&mut self, id: SessionId, reservation: &mut Reservation, trigger: Trigger) {
        let (now, table, model) = (self.now, &mut *self.table, &*self.model);
        let addressed = reservation.mode.and_then(|_| table.flow_at(id, reservation.realm, model));
        let flow =
            addressed.or(reservation.pinned.filter(|&flow| model.contexts.spec(flow).is_some()));
        // If the stream has gone, the next user of its port must inherit nothing.
        let is_lost = reservation
            .flow
            .is_some_and(|old| reservation.pinned != Some(old) && flow != Some(old))
            || (reservation.pinned.is_some() && flow.is_none());
        if is_lost {
            table.node.book(now, id, None, None);
        }
        // A Path may be older than the stream, or than its source filter.
        let senders = table.node.paths(id).iter().map(|path| path.offer.sender);
        let refused: Vec<_> = senders
            .filter(|&sender| {
                is_lost || flow.is_some_and(|flow| !admits_sender(flow, sender, model))
            })
            .collect();
        if !refused.is_empty() {
            table.node.forget_paths(id, &refused);
        }
        reservation.flow = flow.filter(|_| !is_lost);

        // A decision is about a request. Only a Resv of the gateway's own outlasts the Path.
        let is_over = is_lost
            || (trigger == Trigger::PathGone && reservation.mode != Some(RsvpMode::Termination));
        let is_subtracted = |kind| {
            reservation.signalled_on(kind).is_some_and(|own| model.event_state(own).is_none())
        };
        let ends_path = is_over || is_subtracted(Kind::Path);
        let ends_resv = ends_path || is_subtracted(Kind::Resv);
        if ends_path {
            self.revoke(id, reservation, Kind::Path, OtherReason);
        }
        if ends_resv {
            self.revoke(id, reservation, Kind::Resv, OtherReason);
        }

        let table = &mut *self.table;
        let downstream = table.downstream(id, reservation, self.model);
        let new = downstream.map(|downstream| downstream.session);
        if let Some(old) =
            reservation.downstream.map(|old| old.session).filter(|&old| Some(old) != new)
        {
            table.node.announce(now, old, &[]);
            table.translated.remove(&old);
        }
        if let Some(new) = new.filter(|&new| new != id) {
            table.translated.insert(new, id);
        }
        reservation.downstream = downstream;
    }

    /// Until when a request is held if the controller is asked about it now. Snooping holds nothing.
    pub(super) fn hold_until(&self, reservation: &Reservation) -> Option<Instant> {
        (!reservation.is_snooped()).then(|| self.now + self.model.config.rsvp.decision_timeout)
    }
}
