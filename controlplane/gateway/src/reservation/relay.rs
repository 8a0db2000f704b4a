//! Messages that are passed on one for one: a proxy's errors and confirmations, and all that is
//! snooped.

use std::net::SocketAddr;

use tidegate_rsvp::*;

use super::Way;
use super::claim::Standing;
use crate::model::Model;

/// The message as it reads on the other side of the gateway. With `sender`, the flow is
/// translated, and no address of this side is left in it.
fn across(message: &Message, session: SessionId, hop: Hop, sender: Option<SocketAddr>) -> Message {
    let mut new =
        Message { session: session.into(), hop: message.hop.and(Some(hop)), ..message.clone() };
    if let Some(sender) = sender {
        new.scope.clear();
        new.flows.truncate(1);
        new.flows
            .iter_mut()
            .filter(|flow| !flow.senders.is_empty())
            .for_each(|flow| flow.senders = vec![sender]);
        new.sender.iter_mut().for_each(|descriptor| descriptor.template = sender);
        new.error.iter_mut().for_each(|error| error.node = hop.address);
        new.confirm = new.confirm.and(Some(hop.address));
    }
    new
}

impl Model {
    pub(super) fn relay(&mut self, id: SessionId, message: &Message, datagram: &Datagram) {
        let is_for_gateway = self.is_own(datagram.to);
        let super::Reservations { claims, node, .. } = &mut self.reservations;
        let Some(claim) = claims.get(&id) else { return };
        let (Some(onward), Some(way)) = (claim.onward, claim.way) else { return };
        let passes = match message.kind {
            Kind::PathErr | Kind::ResvErr => true,
            Kind::ResvConf => claim.receiver.is_some(),
            _ if way != Way::Snooping => false,
            Kind::Path => !matches!(claim.path, Standing::Refused(_)),
            Kind::Resv => !matches!(claim.resv, Standing::Refused(_)),
            // The translated sender lives on while any sender does.
            Kind::PathTear => onward.sender.is_none() || node.paths(id).is_empty(),
            Kind::ResvTear => true,
        };
        let goes_upstream = matches!(message.kind, Kind::Resv | Kind::ResvTear | Kind::PathErr);
        if !passes {
            return;
        } else if way == Way::Snooping && onward.sender.is_none() {
            let link = if goes_upstream {
                node.paths(id).first().map(|path| path.at.link)
            } else {
                Some(onward.at.link)
            };
            return link
                .filter(|_| !is_for_gateway)
                .into_iter()
                .for_each(|link| node.route(link, datagram));
        }
        if goes_upstream {
            let named = message
                .sender
                .as_ref()
                .map(|sender| sender.template)
                .filter(|_| onward.sender.is_none());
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
                    &across(message, id, own, onward.sender.and(Some(sender))),
                );
            }
            return;
        }
        let mut new = across(message, onward.session, onward.at.hop(), onward.sender);
        let (destination, next_hop) = (
            onward.session.destination.ip(),
            node.resv(onward.session).map(|resv| resv.next_hop.address),
        );
        let to = match message.kind {
            Kind::ResvErr => next_hop,
            Kind::ResvConf => {
                new.confirm = claim.receiver;
                claim
                    .receiver
                    .filter(|&receiver| receiver == destination || Some(receiver) == next_hop)
            }
            _ => {
                new.send_ttl = datagram.ttl.saturating_sub(1);
                Some(destination).filter(|_| new.send_ttl > 0)
            }
        };
        to.into_iter().for_each(|to| node.send(onward.at, to, &new));
    }
}
