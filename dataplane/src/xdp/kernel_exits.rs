//! The ways out through the kernel, for flows that AF_XDP would not send as the host means them to be
//! sent. Each such pinhole gets a socket of the slow path to send from. What arrives for it stays on
//! AF_XDP, unless an IPsec policy covers its source.

use std::io;
use std::net::{IpAddr, SocketAddr};

use tidegate_shared::{Marking, Pinhole};

use super::AfXdp;
use crate::egress::Exit;
use crate::host::{NO_INTERFACE, Place};
use crate::sockets::needs_own_port;

/// Why a flow must be left to the kernel.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum KernelsWork {
    Ipsec,
    /// The rule with this priority selects by port or DSCP.
    PolicyRule(u32),
    Encapsulation,
}

impl KernelsWork {
    fn log(self, from: Pinhole) {
        let cause = match self {
            Self::Ipsec => "an IPsec policy covers it".into(),
            Self::PolicyRule(priority) => format!("`ip rule` {priority} selects by port or DSCP"),
            Self::Encapsulation => "its route has an encapsulation".into(),
        };
        tracing::warn!(
            "media from {from} takes the slow path through the kernel, because {cause}; if most calls do, set backend = \"io-uring\""
        );
    }
}

impl AfXdp {
    /// It fails if the flow needs a socket, and cannot have one.
    pub(super) fn find_exit(
        &mut self,
        from: Pinhole,
        own: IpAddr,
        to: SocketAddr,
        marking: Marking,
    ) -> io::Result<Exit> {
        match self.reach.place_for_exit(self.paths.routes(), from.realm, own, to) {
            Place::Peer(index) => return self.exit_by_socket(from, index),
            Place::Host => return Ok(Exit::Unreachable),
            Place::Network | Place::OtherLink(_) | Place::OtherRealm => {}
        }
        if let Some(exit) = self.vlans.exit(from.realm, own, to.ip(), self.paths.links()) {
            return Ok(exit);
        }
        // Without an intake, only the pinhole's socket can receive what the kernel has decrypted.
        if let Some(ipsec) = &mut self.ipsec
            && ipsec.may_cover(from.address, from.port, to.ip(), self.intake.is_none())
        {
            return self.exit_through_kernel(from, KernelsWork::Ipsec);
        }
        if let Some(priority) =
            self.paths.routes().rule_for_flow(from.socket_address(), to, marking)
        {
            return self.exit_through_kernel(from, KernelsWork::PolicyRule(priority));
        }
        let interface = self.interface_of[usize::from(from.realm)];
        let exit = self.paths.exit(interface, own, to.ip(), from.port);
        exit.map_or_else(|| self.exit_through_kernel(from, KernelsWork::Encapsulation), Ok)
    }

    /// Tells the XDP programs which sources the IPsec policies cover, if that has changed.
    pub(super) fn protect_sources(&mut self) {
        let Some(ipsec) = &mut self.ipsec else { return };
        if !ipsec.take_source_change() {
            return;
        }
        for steering in &mut self.steering {
            let sources = ipsec.protected_sources(&steering.interface).collect();
            if let Err(error) = steering.protected.replace(&sources) {
                tracing::warn!(
                    "all media that arrives on {} takes the slow path, because the XDP program cannot list the sources under IPsec: {error}",
                    steering.interface
                );
            }
        }
    }

    fn exit_through_kernel(&mut self, from: Pinhole, why: KernelsWork) -> io::Result<Exit> {
        if !self.logged_slow_paths.contains(&why) {
            self.logged_slow_paths.push(why);
            why.log(from);
        }
        let interface = usize::from(self.interface_of[usize::from(from.realm)]);
        let index = self.paths.links()[interface].index;
        if index == NO_INTERFACE {
            return Ok(Exit::Unreachable);
        }
        // A stream that only receives sends no RTP, so the exit of its RTCP must open that socket.
        let other = Pinhole { port: from.port ^ 1, ..from };
        if self.intake.is_none() && self.steering(other).is_open(other) {
            self.slow_path.socket(other, index)?;
        }
        self.exit_by_socket(from, index)
    }

    /// Sends through the interface with this index, or with `NO_INTERFACE` through any.
    fn exit_by_socket(&mut self, from: Pinhole, index: u32) -> io::Result<Exit> {
        if !self.steering(from).is_open(from) {
            return Err(needs_own_port());
        }
        self.slow_path.socket(from, index).map(Exit::Socket)
    }
}
