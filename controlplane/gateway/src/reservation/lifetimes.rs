//! How long RSVP state lasts without a refresh, where the controller has set that with `rsvp/se`.
//!
//! The interval is a parameter of an armed event, on the stream's termination or on ROOT. This file
//! reads it there, and passes it to the RSVP node.

use std::time::{Duration, Instant};

use tidegate_rsvp::{Kind, SessionId};

use super::RsvpControl;
use super::flow::Reservation;
use crate::ids::{FlowId, ROOT, RecordKey, TerminationNumber};
use crate::model::Model;
use crate::package::Occurrence;
use crate::package::rsvp::STATE_EXPIRATION;

/// Sessions that get a new lifetime in one turn.
const LIFETIMES_PER_TURN: usize = 256;

/// The parameter `sei` of `rsvp/se`. The outer `None` says that the event is not armed here, and the
/// inner one that it is armed without the parameter.
pub(crate) fn expiry_interval(
    number: TerminationNumber,
    stream: Option<u16>,
    model: &Model,
) -> Option<Option<Duration>> {
    let mut armed = model.event_state(number)?.armed_events();
    let expiry = armed.find(|one| {
        (one.stream.is_none() || one.stream == stream) && std::ptr::eq(one.event, &STATE_EXPIRATION)
    })?;
    Some(expiry.arguments.number("sei").map(|interval| Duration::from_millis(interval.into())))
}

/// `None` leaves it to the rule of RFC 2205 section 3.7.
fn lifetime(flow: Option<FlowId>, model: &Model) -> Option<Duration> {
    let own = flow.and_then(|flow| expiry_interval(flow.termination, Some(flow.stream), model));
    own.or_else(|| expiry_interval(ROOT, None, model)).flatten()
}

impl RsvpControl<'_> {
    /// ROOT's `sei` has changed. The sessions get their new lifetimes a slice at a time.
    pub(crate) fn review_lifetimes(&mut self) {
        self.table.next_lifetime = self.table.by_session.keys().next().copied();
        self.advance_lifetimes();
    }

    pub(super) fn advance_lifetimes(&mut self) {
        let Some(first) = self.table.next_lifetime.filter(|_| self.model.dirty.has_room()) else {
            return;
        };
        let mut rest = self.table.by_session.range(first..).map(|(id, _)| *id);
        let slice: Vec<_> = rest.by_ref().take(LIFETIMES_PER_TURN).collect();
        self.table.next_lifetime = rest.next();
        for id in slice {
            if let Some(reservation) = self.table.by_session.remove(&id) {
                self.model.dirty.mark(RecordKey::Session(id));
                self.set_lifetimes(id, &reservation);
                self.table.by_session.insert(id, reservation);
            }
        }
    }

    pub(super) fn set_lifetimes(&mut self, id: SessionId, reservation: &Reservation) {
        if let Some(downstream) = reservation.downstream {
            let of_resv = lifetime(reservation.flow_for(Kind::Resv), self.model);
            self.table.node.set_lifetime(downstream.session, of_resv);
        }
        self.table.node.set_lifetime(id, lifetime(reservation.flow, self.model));
    }

    /// H.248.65 clause 6.6.2.3: a sender's session also expires if no Resv comes at all. This reports
    /// that if it has happened, and otherwise gives when it will.
    pub(super) fn await_resv(
        &mut self,
        id: SessionId,
        reservation: &mut Reservation,
    ) -> Option<Instant> {
        if self.table.node.resv(id).is_some() || reservation.path_decision.is_none() {
            reservation.unanswered = None;
        }
        let due = reservation.unanswered? + lifetime(reservation.flow, self.model)?;
        if self.now < due {
            return Some(due);
        }
        reservation.unanswered = None;
        self.report(reservation.flow, &Occurrence::RsvpExpired(id));
        None
    }
}
