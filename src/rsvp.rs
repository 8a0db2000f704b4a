//! RSVP's raw sockets, between the host's interfaces and the gateway's logic.

use std::io::ErrorKind;
use std::os::fd::{AsFd, BorrowedFd};
use std::time::Instant;

use tidegate_dataplane::Dataplane;
use tidegate_gateway::Gateway;
use tidegate_rsvp::{Datagram, Sockets};

use crate::config::Config;

/// From each source, so that a flood leaves time for H.248.
const DATAGRAMS_PER_TURN: usize = 64;

pub(crate) struct Rsvp {
    /// One for each address family that a realm with RSVP has.
    sockets: Vec<Sockets>,
    failed_sends: u64,
}

impl Rsvp {
    /// Turns RSVP off in `config` if the sockets cannot be had. Also says how it stands.
    pub(crate) fn open(config: &mut Config) -> (Self, Result<String, String>) {
        let gateway = &mut config.gateway;
        let speaking = gateway
            .realms
            .iter()
            .zip(&gateway.policies)
            .filter_map(|(realm, policy)| Some((realm, policy.rsvp?)));
        let has = |&ipv6: &bool| {
            speaking
                .clone()
                .flat_map(|(realm, _)| &realm.addresses)
                .any(|address| address.is_ipv6() == ipv6)
        };
        let ways: Vec<_> = speaking
            .clone()
            .map(|(realm, way)| format!("{} in {}", format!("{way:?}").to_lowercase(), realm.name))
            .collect();
        let (sockets, status) = match [false, true]
            .into_iter()
            .filter(has)
            .map(Sockets::open)
            .collect()
        {
            Ok(sockets) if ways.is_empty() => (sockets, Ok("RSVP is off, as configured".into())),
            Ok(sockets) => (sockets, Ok(format!("RSVP: {}", ways.join(", ")))),
            Err(error) => {
                gateway.policies.iter_mut().for_each(|policy| policy.rsvp = None);
                config.dataplane.transit.diverted.clear();
                let cure = "give the gateway CAP_NET_RAW, or set rsvp = \"off\" in each realm";
                (Vec::new(), Err(format!("RSVP is off: cannot open a raw socket: {error}; {cure}")))
            }
        };
        (Self { sockets, failed_sends: 0 }, status)
    }

    pub(crate) fn fds(&self) -> impl Iterator<Item = BorrowedFd<'_>> {
        self.sockets.iter().map(AsFd::as_fd)
    }

    /// Reads what is addressed to the host.
    pub(crate) fn receive(&mut self, gateway: &mut Gateway, plane: &mut Dataplane) {
        for sockets in &mut self.sockets {
            for _ in 0..DATAGRAMS_PER_TURN {
                let (index, datagram) = match sockets.receive() {
                    Ok(received) => received,
                    Err(error) if error.kind() == ErrorKind::WouldBlock => break,
                    Err(_) => continue,
                };
                if let Some(interface) = plane.interface_with_index(index) {
                    gateway.handle_rsvp(Instant::now(), (interface, None), &datagram, plane);
                }
            }
        }
    }

    /// A standby holds no RSVP state. The next refresh reaches the active gateway.
    pub(crate) fn discard_input(&mut self, is_ready: bool, plane: &mut Dataplane) {
        for sockets in self.sockets.iter_mut().filter(|_| is_ready) {
            (0..DATAGRAMS_PER_TURN).find(|_| sockets.receive().is_err());
        }
        drop(plane.take_diverted(DATAGRAMS_PER_TURN));
    }

    /// Reads what the workers took out of routed traffic.
    pub(crate) fn receive_diverted(gateway: &mut Gateway, plane: &mut Dataplane) {
        for packet in plane.take_diverted(DATAGRAMS_PER_TURN) {
            let datagram = Datagram {
                from: packet.from,
                to: packet.to,
                ttl: packet.hop_limit,
                payload: packet.payload().into(),
            };
            let [ingress, egress] = packet.interfaces;
            gateway.handle_rsvp(Instant::now(), (ingress, Some(egress)), &datagram, plane);
        }
    }

    /// A datagram that cannot be sent counts as lost, which the next refresh repairs.
    pub(crate) fn transmit(&mut self, gateway: &mut Gateway, plane: &Dataplane) {
        while let Some((interface, datagram)) = gateway.poll_rsvp() {
            let sockets =
                self.sockets.iter().find(|sockets| sockets.is_ipv6() == datagram.to.is_ipv6());
            let sent = sockets
                .zip(plane.index_of(interface))
                .map(|(sockets, index)| sockets.send(index, &datagram));
            if let Err(error) = sent.unwrap_or(Err(ErrorKind::NotFound.into())) {
                self.failed_sends += 1;
                if self.failed_sends.is_power_of_two() {
                    tracing::warn!(
                        "cannot send RSVP to {}: {error} ({} failures so far)",
                        datagram.to,
                        self.failed_sends
                    );
                }
            }
        }
    }
}
