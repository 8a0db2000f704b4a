//! The ways out through the kernel, for flows that AF_XDP would not send as the host means them to be
//! sent. Each such pinhole gets a socket of the slow path.

use tidegate_shared::Pinhole;

use super::AfXdp;
use crate::egress::Exit;
use crate::host::NO_INTERFACE;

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
    /// Leaves a pinhole to the kernel, in both directions.
    pub(super) fn exit_through_kernel(&mut self, from: Pinhole, why: KernelsWork) -> Exit {
        if !self.logged_slow_paths.contains(&why) {
            self.logged_slow_paths.push(why);
            why.log(from);
        }
        let interface = usize::from(self.interface_of[usize::from(from.realm)]);
        let index = self.paths.links()[interface].index;
        // A stream that only receives sends no RTP, so the exit of its RTCP must do this for both.
        let [rtp, rtcp] = [from.port & !1, from.port | 1].map(|port| Pinhole { port, ..from });
        let mut exit = Exit::Unreachable;
        for pinhole in [rtp, rtcp] {
            let steering = &mut self.steering[interface];
            // A source that the controller has set is no pinhole, and nothing would close its socket.
            if index == NO_INTERFACE
                || !(steering.is_open(pinhole) || self.slow_path.holds(pinhole))
            {
                continue;
            }
            match self.slow_path.socket(pinhole, index) {
                Ok(socket) => {
                    // The program passes what comes for a port that is not open and has a socket.
                    steering.set_open(pinhole, false);
                    if pinhole == from {
                        exit = Exit::Socket(socket);
                    }
                }
                Err(error) => {
                    tracing::error!("{pinhole} has no socket for the slow path: {error}")
                }
            }
        }
        exit
    }

    /// Sends to a local peer through the interface with this index. The intake receives from it.
    pub(super) fn exit_to_peer(&mut self, from: Pinhole, index: u32) -> Exit {
        // A source that the controller has set is no pinhole, and nothing would close its socket.
        if !(self.steering(from).is_open(from) || self.slow_path.holds(from)) {
            return Exit::Unreachable;
        }
        self.steering(from).set_open(from, true);
        self.slow_path.socket(from, index).map_or_else(
            |error| {
                tracing::error!("{from} has no socket for its local peer: {error}");
                Exit::Unreachable
            },
            Exit::Socket,
        )
    }
}
