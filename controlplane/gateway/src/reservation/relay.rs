//! RSVP messages that are passed on one for one: a proxy's errors and confirmations, and all that
//! is snooped.
//!
//! For a translated flow, every address of the side that a message came from is replaced. This file
//! only reads the reservation, and sends through the RSVP node.

use std::net::SocketAddr;

use tidegate_rsvp::*;

use super::place::is_own;
use super::{Reservations, RsvpControl};
use crate::config::RsvpMode;

/// The message as it reads on the other side of the gateway. With `sender`, the flow is
/// translated, and no address of this side is left in it.
fn translated(
    message: &Message,
    session: SessionId,
    hop: Hop,
    sender: Option<SocketAddr>,
) -> Message {
    let mut new =
        Message { session: session.into(), hop: message.hop.and(Some(hop)), ..message.clone() };
    if let Some(sender) = sender {
        new.scope.clear();
        new.flows.truncate(1);
        for flow in new.flows.iter_mut().filter(|flow| !flow.senders.is_empty()) {
            flow.senders = vec![sender];
        }
        if let Some(descriptor) = &mut new.sender {
            descriptor.template = sender;
        }
        if let Some(error) = &mut new.error {
            error.node = hop.address;
        }
        new.confirm = new.confirm.and(Some(hop.address));
    }
    new
}

impl RsvpControl<'_> {
    pub(super) fn relay(&mut self, id: SessionId, message: &Message, datagram: &Datagram) {
        let is_for_gateway = is_own(datagram.to, &self.model.config);
        let Reservations { by_session, node, .. } = &mut *self.table;
        let Some(reservation) = by_session.get(&id) else { return };
        let (Some(downstream), Some(mode)) = (reservation.downstream, reservation.mode) else {
            return;
        };
        let passes = match message.kind {
            Kind::PathErr | Kind::ResvErr => true,
            Kind::ResvConf => reservation.receiver.is_some(),
            _ if mode != RsvpMode::Snooping => false,
            Kind::Path => !reservation.path.is_refused(),
            Kind::Resv => !reservation.resv.is_refused(),
            // The translated sender lives on while any sender does.
            Kind::PathTear => downstream.sender.is_none() || node.paths(id).is_empty(),
            Kind::ResvTear => true,
        };
        let goes_upstream = matches!(message.kind, Kind::Resv | Kind::ResvTear | Kind::PathErr);
        if !passes {
            return;
        } else if mode == RsvpMode::Snooping && downstream.sender.is_none() {
            let link = if goes_upstream {
                node.paths(id).first().map(|path| path.at.link)
            } else {
                Some(downstream.at.link)
            };
            if let Some(link) = link.filter(|_| !is_for_gateway) {
                node.route(link, datagram);
            }
            return;
        }
        if goes_upstream {
            let named = message
                .sender
                .as_ref()
                .map(|sender| sender.template)
                .filter(|_| downstream.sender.is_none());
            let paths = node
                .paths(id)
                .iter()
                .filter(|path| named.is_none_or(|named| named == path.offer.sender));
            for (at, hop, sender) in paths
                .map(|path| (path.at, path.previous_hop, path.offer.sender))
                .collect::<Vec<_>>()
            {
                let own = Hop { address: at.address, ..hop };
                node.send(
                    at,
                    hop.address,
                    &translated(message, id, own, downstream.sender.and(Some(sender))),
                );
            }
            return;
        }
        let mut new =
            translated(message, downstream.session, downstream.at.hop(), downstream.sender);
        let (destination, next_hop) = (
            downstream.session.destination.ip(),
            node.resv(downstream.session).map(|resv| resv.next_hop.address),
        );
        let to = match message.kind {
            Kind::ResvErr => next_hop,
            Kind::ResvConf => {
                new.confirm = reservation.receiver;
                reservation
                    .receiver
                    .filter(|&receiver| receiver == destination || Some(receiver) == next_hop)
            }
            _ => {
                new.send_ttl = datagram.ttl.saturating_sub(1);
                Some(destination).filter(|_| new.send_ttl > 0)
            }
        };
        if let Some(to) = to {
            node.send(downstream.at, to, &new);
        }
    }
}
