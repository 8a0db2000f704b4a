//! Which realm and which stream an RSVP session is about, and where its flow leaves the gateway.
//!
//! These functions only read the model. [`GateIndex`] is the one thing here that holds data.

use std::collections::{BTreeMap, BTreeSet};
use std::net::{IpAddr, SocketAddr};

use tidegate_rsvp::{Attachment, SessionId};
use tidegate_shared::{Direction, InterfaceId, RealmId};

use super::Reservations;
use super::flow::{Downstream, Reservation};
use crate::config::Config;
use crate::ids::{FlowId, FlowKind, Rtp, TerminationNumber};
use crate::model::{Model, Termination};

const UDP: u8 = 17;

/// The transit gates that are for a single address and port, so that a session can find its gate.
#[derive(Default)]
pub(super) struct GateIndex {
    by_destination: BTreeSet<(SocketAddr, TerminationNumber)>,
    destinations: BTreeMap<TerminationNumber, SocketAddr>,
}

impl GateIndex {
    /// Follows a termination that has changed, or with `None` has gone. Gives the destination that
    /// it is a gate for.
    pub(super) fn update(
        &mut self,
        number: TerminationNumber,
        termination: Option<&Termination>,
    ) -> Option<SocketAddr> {
        if let Some(old) = self.destinations.remove(&number) {
            self.by_destination.remove(&(old, number));
        }
        let stream =
            termination.filter(|termination| termination.gate.is_some())?.streams.first()?;
        let filter = stream.spec.plan.conditions(Rtp, Direction::Incoming).destination;
        let [lowest_port, highest_port] = filter.ports;
        let address = filter.address.single().filter(|_| lowest_port == highest_port)?;
        let destination = SocketAddr::new(address, lowest_port);
        self.destinations.insert(number, destination);
        self.by_destination.insert((destination, number));
        Some(destination)
    }

    fn gates_for(&self, destination: SocketAddr) -> impl Iterator<Item = TerminationNumber> {
        let gates = self.by_destination.range((destination, 0)..=(destination, u32::MAX));
        gates.map(|(_, number)| *number)
    }
}

/// Whether an untagged realm has this address. RSVP is not spoken on a VLAN.
pub(super) fn is_own(address: IpAddr, config: &Config) -> bool {
    config.realms.iter().any(|realm| realm.vlan.is_none() && realm.addresses.contains(&address))
}

/// The realm that has this address and port, or else the first that has this address.
pub(super) fn realm_at(local: SocketAddr, config: &Config) -> Option<RealmId> {
    let realms = config.realms.iter().zip(0..);
    let realms =
        realms.filter(|(realm, _)| realm.vlan.is_none() && realm.addresses.contains(&local.ip()));
    realms.min_by_key(|(realm, _)| !realm.ports.contains(&local.port())).map(|(_, id)| id)
}

/// The first realm on an interface that speaks RSVP in this address family, and its address there.
pub(super) fn realm_on(
    interface: InterfaceId,
    ipv6: bool,
    model: &Model,
) -> Option<(RealmId, Attachment)> {
    let mut realms = model.config.realms.iter().zip(0..).filter(|&(_, id)| {
        model.interfaces.of_realm(id) == interface && model.config.policy(id).rsvp.is_some()
    });
    realms.find_map(|(realm, id)| {
        let address = *realm.addresses.iter().find(|address| address.is_ipv6() == ipv6)?;
        Some((id, Attachment { link: interface, address }))
    })
}

/// Whether the stream's own source filter would let this sender's packets in.
pub(super) fn admits_sender(flow: FlowId, sender: SocketAddr, model: &Model) -> bool {
    model.contexts.spec(flow).is_some_and(|spec| spec.admits(flow.kind, sender))
}

/// The stream whose policer sees a reserved flow, and so holds what the controller allows it.
pub(super) fn policed_flow(reservation: &Reservation, model: &Model) -> Option<FlowId> {
    let flow = reservation.flow?;
    if reservation.is_sender() {
        model.contexts.other_end(flow, Direction::Outgoing)
    } else {
        Some(flow)
    }
}

/// The session of a flow that is sent from this stream to `destination`.
fn leaving_from(
    flow: FlowId,
    destination: SocketAddr,
    protocol: u8,
    model: &Model,
) -> Option<Downstream> {
    let spec = model.contexts.spec(flow)?;
    let (sender, realm) = (spec.source(flow.kind)?.socket_address(), spec.plan.realm);
    let at = Attachment {
        link: model.interfaces.of_realm(realm),
        address: spec.local_address(flow.kind)?.ip(),
    };
    let session = SessionId { protocol, destination };
    (model.config.policy(realm).rsvp.is_some() && sender.is_ipv6() == destination.is_ipv6())
        .then_some(Downstream { session, realm, at, sender: Some(sender), flow: Some(flow) })
}

impl Reservations {
    /// The call's port that a session is addressed to, or the gate that is for its destination alone.
    pub(super) fn flow_at(&self, id: SessionId, realm: RealmId, model: &Model) -> Option<FlowId> {
        let of_call = || {
            let number =
                model.resources.ports.holder(id.destination).filter(|_| id.protocol == UDP)?;
            model.contexts.termination(number)?.streams.iter().find_map(|stream| {
                let has_port =
                    |&kind: &FlowKind| stream.spec.local_address(kind) == Some(id.destination);
                let kind = FlowKind::BOTH.into_iter().find(has_port)?;
                Some(FlowId { termination: number, stream: stream.id, kind })
            })
        };
        let of_gate = |number: TerminationNumber| {
            let interface = model.interfaces.of_realm(realm);
            let gate =
                model.contexts.termination(number).filter(|gate| gate.gate == Some(interface))?;
            let stream = gate.streams.first()?;
            let [lowest, highest] = stream.spec.plan.conditions(Rtp, Direction::Incoming).protocols;
            let flow = FlowId { termination: number, stream: stream.id, kind: Rtp };
            (lowest..=highest).contains(&id.protocol).then_some(flow)
        };
        of_call().or_else(|| self.gates.gates_for(id.destination).find_map(of_gate))
    }

    /// Where a reservation's flow leaves, if it does and RSVP is spoken there.
    pub(super) fn downstream(
        &self,
        id: SessionId,
        reservation: &Reservation,
        model: &Model,
    ) -> Option<Downstream> {
        let untranslated = |interface| {
            let (realm, at) = realm_on(interface, id.destination.is_ipv6(), model)?;
            Some(Downstream { session: id, realm, at, sender: None, flow: None })
        };
        match (reservation.mode, reservation.flow) {
            _ if reservation.is_receiver() => None,
            (None, Some(flow)) => leaving_from(flow, id.destination, id.protocol, model),
            // The Path is ROOT's, which has no port to send from.
            (None, None) => untranslated(model.interfaces.of_realm(reservation.realm))
                .map(|own| Downstream { sender: Some((own.at.address, 0).into()), ..own }),
            _ if !is_own(id.destination.ip(), &model.config) => untranslated(reservation.egress?),
            (_, flow) => {
                let sender = model.contexts.other_end(flow?, Direction::Incoming)?;
                let remote = model.contexts.stream(sender)?.destination(sender.kind);
                let remote = remote.filter(|remote| !is_own(remote.ip(), &model.config))?;
                let downstream = leaving_from(sender, remote, id.protocol, model)?;
                // Two flows to one Remote cannot share its session.
                self.find(downstream.session)
                    .is_none_or(|(other, _)| other == id)
                    .then_some(downstream)
            }
        }
    }
}
