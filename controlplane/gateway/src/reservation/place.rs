//! Which stream a session is about, and where its flow leaves.

use std::net::{IpAddr, SocketAddr};

use tidegate_rsvp::{Attachment, SessionId};
use tidegate_shared::{Direction, InterfaceId, RealmId};

use super::claim::{Claim, Onward};
use crate::model::{Model, RTP, Seat, TerminationNumber};

const UDP: u8 = 17;

impl Model {
    pub(super) fn is_own(&self, address: IpAddr) -> bool {
        self.config
            .realms
            .iter()
            .any(|realm| realm.vlan.is_none() && realm.addresses.contains(&address))
    }

    /// The realm that has this port, or else the first that has this address.
    pub(super) fn realm_at(&self, local: SocketAddr) -> Option<RealmId> {
        let realms = self
            .config
            .realms
            .iter()
            .zip(0..)
            .filter(|(realm, _)| realm.vlan.is_none() && realm.addresses.contains(&local.ip()));
        realms.min_by_key(|(realm, _)| !realm.ports.contains(&local.port())).map(|(_, id)| id)
    }

    /// The first realm on an interface that speaks RSVP in this family, and its address.
    pub(super) fn realm_on(
        &self,
        interface: InterfaceId,
        ipv6: bool,
    ) -> Option<(RealmId, Attachment)> {
        let realms = self.config.realms.iter().zip(0..);
        let mut realms = realms.filter(|&(_, id)| {
            self.interface_of(id) == interface && self.config.policy(id).rsvp.is_some()
        });
        realms.find_map(|(realm, id)| {
            let address = *realm.addresses.iter().find(|address| address.is_ipv6() == ipv6)?;
            Some((id, Attachment { link: interface, address }))
        })
    }

    /// The pinhole that a session is addressed to, or the gate that is for its destination alone.
    pub(super) fn seat_at(&self, id: SessionId, realm: RealmId) -> Option<Seat> {
        let pinhole =
            self.ports.holder(id.destination).filter(|_| id.protocol == UDP).and_then(|number| {
                self.termination(number)?.streams.iter().find_map(|stream| {
                    let is_it =
                        |flow: &usize| stream.spec.local_address(*flow) == Some(id.destination);
                    Some(Seat { number, stream: stream.id, flow: (0..2).find(is_it)? })
                })
            });
        let gate = |&(_, number): &(SocketAddr, TerminationNumber)| {
            let termination = self
                .termination(number)
                .filter(|one| one.gate == Some(self.interface_of(realm)))?;
            let stream = termination.streams.first()?;
            let [low, high] = stream.spec.plan.conditions(RTP, Direction::Incoming).protocols;
            (low..=high).contains(&id.protocol).then_some(Seat {
                number,
                stream: stream.id,
                flow: RTP,
            })
        };
        let mut gates =
            self.reservations.gates.range((id.destination, 0)..=(id.destination, u32::MAX));
        pinhole.or_else(|| gates.find_map(gate))
    }

    /// Keeps the index of gates true. Gives the destination that this one is for.
    pub(super) fn index_gate(&mut self, number: TerminationNumber) -> Option<SocketAddr> {
        let stream = self
            .termination(number)
            .filter(|one| one.gate.is_some())
            .and_then(|one| one.streams.first());
        let filter =
            stream.map(|stream| stream.spec.plan.conditions(RTP, Direction::Incoming).destination);
        let new = filter
            .filter(|to| to.ports[0] == to.ports[1])
            .and_then(|to| Some(SocketAddr::new(to.address.single()?, to.ports[0])));
        let book = &mut self.reservations;
        if let Some(old) = book.gate_destinations.remove(&number) {
            book.gates.remove(&(old, number));
        }
        book.gate_destinations.extend(new.map(|new| (number, new)));
        book.gates.extend(new.map(|new| (new, number)));
        new
    }

    /// Whether the stream's own source filter would let this sender's packets in.
    pub(super) fn admits_sender(&self, seat: Seat, sender: SocketAddr) -> bool {
        self.spec(seat).is_some_and(|spec| spec.admits(seat.flow, sender))
    }

    fn leaving_from(&self, seat: Seat, destination: SocketAddr, protocol: u8) -> Option<Onward> {
        let spec = self.spec(seat)?;
        let (sender, realm) = (spec.source(seat.flow)?.socket_address(), spec.plan.realm);
        let at = Attachment {
            link: self.interface_of(realm),
            address: spec.local_address(seat.flow)?.ip(),
        };
        let session = SessionId { protocol, destination };
        (self.config.policy(realm).rsvp.is_some() && sender.is_ipv6() == destination.is_ipv6())
            .then_some(Onward { session, realm, at, sender: Some(sender), seat: Some(seat) })
    }

    pub(super) fn onward(&self, id: SessionId, claim: &Claim) -> Option<Onward> {
        let on = |interface, sender: fn(Attachment) -> Option<SocketAddr>| {
            let (realm, at) = self.realm_on(interface, id.destination.is_ipv6())?;
            Some(Onward { session: id, realm, at, sender: sender(at), seat: None })
        };
        match (claim.way, claim.seat) {
            _ if claim.terminates() => None,
            (None, Some(seat)) => self.leaving_from(seat, id.destination, id.protocol),
            // ROOT has no port to send from.
            (None, None) => on(self.interface_of(claim.realm), |at| Some((at.address, 0).into())),
            _ if !self.is_own(id.destination.ip()) => on(claim.egress?, |_| None),
            (_, seat) => {
                let sender = self.across(seat?, Direction::Incoming)?;
                let remote = self
                    .stream(sender)?
                    .destination(sender.flow)
                    .filter(|to| !self.is_own(to.ip()))?;
                let onward = self.leaving_from(sender, remote, id.protocol)?;
                self.reservations
                    .find(onward.session)
                    .is_none_or(|(other, _)| other == id)
                    .then_some(onward)
            }
        }
    }
}
