//! RSVP at the gateway (H.248.65): the policy enforcement point between the RSVP node's soft state,
//! the controller's decisions and the flow rules.
//!
//! Each flow that RSVP speaks of has a [`Reservation`]. Messages, signals, timers and changes to a
//! call only alter the facts. `reconcile` then works out from the facts what to send, refuse and
//! enforce.
//!
//! [`Reservations`] owns the node, the reservations and their indexes. [`RsvpControl`] has the
//! procedures. In the model they raise events, play signals, charge bandwidth and set a termination's
//! grants. The model knows nothing of them, so whoever changes a termination has to call
//! [`RsvpControl::review_termination`].

mod admit;
mod demand;
mod flow;
mod lifetimes;
mod path;
mod place;
mod receive;
mod reconcile;
mod relay;
mod signals;
mod status;

use std::collections::{BTreeMap, BTreeSet};
use std::net::SocketAddr;
use std::ops::Bound::{Excluded, Unbounded};
use std::time::Instant;

pub(crate) use demand::Demand;
pub(crate) use flow::{Decision, Downstream, Reservation};
pub(crate) use lifetimes::expiry_interval;
use place::GateIndex;
pub(crate) use signals::{SignalRequest, SignalTarget};
pub(crate) use status::RequestStatus;
use tidegate_rsvp::{Node, SessionId};
use tidegate_shared::MediaPlane;

use crate::ids::TerminationNumber;
use crate::model::Model;

pub(crate) struct Reservations {
    pub(crate) node: Node,
    /// By the session as it arrives; or as it leaves, where the gateway is the sender.
    by_session: BTreeMap<SessionId, Box<Reservation>>,
    /// From a session as it leaves after translation, to the session as it arrives.
    translated: BTreeMap<SessionId, SessionId>,
    /// The reservations that a change to a termination can affect.
    attached: BTreeSet<(TerminationNumber, SessionId)>,
    /// When requests that wait for the controller, or for a Resv, are given up.
    deadlines: BTreeSet<(Instant, SessionId)>,
    gates: GateIndex,
    /// The next session in a pass that follows a change of ROOT's `sei`.
    next_lifetime: Option<SessionId>,
    /// The seed of the node's random numbers.
    seed: u64,
}

/// The procedures for reservations, at one moment and with all that they may change.
pub(crate) struct RsvpControl<'a> {
    now: Instant,
    table: &'a mut Reservations,
    model: &'a mut Model,
    plane: &'a mut dyn MediaPlane,
}

impl Reservations {
    pub(crate) fn new(now: Instant, model: &Model, seed: u64) -> Self {
        Self {
            node: Node::new(model.config.rsvp.node.clone(), now, model.clock.unix_time(now), seed),
            by_session: BTreeMap::new(),
            translated: BTreeMap::new(),
            attached: BTreeSet::new(),
            deadlines: BTreeSet::new(),
            gates: GateIndex::default(),
            next_lifetime: None,
            seed,
        }
    }

    pub(crate) fn control<'a>(
        &'a mut self,
        now: Instant,
        model: &'a mut Model,
        plane: &'a mut dyn MediaPlane,
    ) -> RsvpControl<'a> {
        RsvpControl { now, table: self, model, plane }
    }

    pub(crate) fn len(&self) -> usize {
        self.by_session.len()
    }

    pub(crate) fn get(&self, id: SessionId) -> Option<&Reservation> {
        self.by_session.get(&id).map(|reservation| &**reservation)
    }

    /// In order, from the first session after this one.
    pub(crate) fn after(
        &self,
        id: Option<SessionId>,
    ) -> impl Iterator<Item = (SessionId, &Reservation)> {
        let rest = self.by_session.range((id.map_or(Unbounded, Excluded), Unbounded));
        rest.map(|(&id, reservation)| (id, &**reservation))
    }

    /// The reservation that a session belongs to, whether it is named as it arrives or as it leaves.
    fn find(&self, session: SessionId) -> Option<(SessionId, &Reservation)> {
        let id = self.translated.get(&session).copied().unwrap_or(session);
        Some((id, self.get(id)?))
    }

    /// The sessions that have been attached to a termination.
    fn attached_to(&self, number: TerminationNumber) -> impl Iterator<Item = SessionId> {
        let least = SessionId { destination: ([0; 4], 0).into(), protocol: 0 };
        let attached = self.attached.range((number, least)..);
        attached.take_while(move |(own, _)| *own == number).map(|(_, id)| *id)
    }

    /// The sessions that are addressed to one address and port, in any protocol.
    fn addressed_to(&self, destination: SocketAddr) -> impl Iterator<Item = SessionId> {
        let with = |protocol| SessionId { destination, protocol };
        self.by_session.range(with(0)..=with(u8::MAX)).map(|(id, _)| *id)
    }

    /// Drops every session without sending a message, as when the gateway begins to stand by. The
    /// terminations keep their grants until their records are replaced.
    pub(crate) fn clear(&mut self, now: Instant, model: &mut Model) {
        let old = std::mem::replace(self, Self::new(now, model, self.seed.wrapping_add(1)));
        self.gates = old.gates;
        for reservation in old.by_session.values() {
            model.resources.bandwidth.remove(reservation.charge);
        }
    }

    /// When [`RsvpControl::advance`] is next due.
    pub(crate) fn poll_timeout(&self, model: &Model) -> Option<Instant> {
        let has_slice = self.next_lifetime.is_some() && model.dirty.has_room();
        let deadlines = [
            self.deadlines.first().map(|(due, _)| *due),
            self.node.poll_timeout(),
            has_slice.then(|| model.clock.last_set()),
        ];
        deadlines.into_iter().flatten().min()
    }
}
