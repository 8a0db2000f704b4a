//! Carries RSVP between the network and the gateway's logic.
//!
//! This module owns the raw sockets. It also takes the RSVP that the workers have diverted from
//! routed traffic, and asks the data plane which interface an index stands for. It decodes nothing.

use std::io::ErrorKind;
use std::net::IpAddr;
use std::os::fd::{AsFd, BorrowedFd};
use std::time::Instant;

use tidegate_config::GatewayConfig;
use tidegate_dataplane::Dataplane;
use tidegate_gateway::Gateway;
use tidegate_rsvp::{Datagram, Sockets};

/// Datagrams read from each source in one turn, so that a flood leaves time for H.248.
const DATAGRAMS_PER_TURN: usize = 64;

/// A sentence for the operator on whether RSVP is spoken.
pub(crate) enum RsvpSummary {
    AsConfigured(String),
    /// The sockets could not be opened, so the sentence is a warning.
    TurnedOff(String),
}

pub(crate) struct RsvpSockets {
    /// One for each address family that a realm with RSVP has.
    sockets: Vec<Sockets>,
    failed_sends: u64,
}

impl RsvpSockets {
    /// Opens the sockets that the realms need. If that fails, RSVP is turned off in `config`.
    pub(crate) fn open(config: &mut GatewayConfig) -> (Self, RsvpSummary) {
        let gateway = &mut config.gateway;
        let (mut modes, mut has_ipv4, mut has_ipv6) = (Vec::new(), false, false);
        for (realm, policy) in gateway.realms.iter().zip(&gateway.policies) {
            let Some(mode) = policy.rsvp else { continue };
            modes.push(format!("{} in {}", format!("{mode:?}").to_lowercase(), realm.name));
            has_ipv4 |= realm.addresses.iter().any(IpAddr::is_ipv4);
            has_ipv6 |= realm.addresses.iter().any(IpAddr::is_ipv6);
        }
        let ipv4 = has_ipv4.then(|| Sockets::open(false));
        let ipv6 = has_ipv6.then(|| Sockets::open(true));
        let (sockets, summary) = match ipv4.into_iter().chain(ipv6).collect() {
            Ok(sockets) if modes.is_empty() => {
                (sockets, RsvpSummary::AsConfigured("RSVP is off, as configured".into()))
            }
            Ok(sockets) => {
                (sockets, RsvpSummary::AsConfigured(format!("RSVP: {}", modes.join(", "))))
            }
            Err(error) => {
                for policy in &mut gateway.policies {
                    policy.rsvp = None;
                }
                config.dataplane.released.transit.diverted.clear();
                let cure = "give the gateway CAP_NET_RAW, or set rsvp = \"off\" in each realm";
                let warning = format!("RSVP is off: cannot open a raw socket: {error}; {cure}");
                (Vec::new(), RsvpSummary::TurnedOff(warning))
            }
        };
        (Self { sockets, failed_sends: 0 }, summary)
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
            for _ in 0..DATAGRAMS_PER_TURN {
                if sockets.receive().is_err() {
                    break;
                }
            }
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
