//! Where a flow receives and where it sends: pinholes, targets and DSCP marking. These are plain
//! values, which use only `realm`.

use std::fmt;
use std::net::{IpAddr, SocketAddr};

use serde::{Deserialize, Serialize};

use crate::RealmId;

/// A local address and UDP port that belongs to a call.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Pinhole {
    pub realm: RealmId,
    pub address: IpAddr,
    pub port: u16,
}

impl Pinhole {
    pub fn socket_address(self) -> SocketAddr {
        SocketAddr::new(self.address, self.port)
    }
}

impl fmt::Display for Pinhole {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.socket_address().fmt(f)
    }
}

/// The addresses and markings with which a packet leaves.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Target {
    /// The translated source. It is of the same family as `to`, and open or has passed `check_source`.
    pub from: Pinhole,
    pub to: SocketAddr,
    pub marking: Marking,
    /// In a tagged realm: 802.1p, in place of the one that goes with the DSCP.
    pub priority: Option<u8>,
}

/// The DSCP of sent packets. The ECN bits are always kept.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Marking {
    /// A six-bit code point.
    Set(u8),
    Copy,
}
