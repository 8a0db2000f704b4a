//! The name by which commands and a successor tell one Tidegate process from the others on its host.
//!
//! The configuration gives it, and the admin API's local socket is named after it. This module
//! holds only the type.

use std::fmt;
use std::net::SocketAddr;

/// A UDP address that the process holds, so that no other process on the host can have the same.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Identity {
    /// A gateway's or a controller's `h248.listen`.
    H248(SocketAddr),
    /// A relay's first ng port.
    Relay(SocketAddr),
}

impl Identity {
    pub fn address(self) -> SocketAddr {
        let (Self::H248(address) | Self::Relay(address)) = self;
        address
    }

    pub fn is_relay(self) -> bool {
        matches!(self, Self::Relay(_))
    }
}

impl fmt::Display for Identity {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.address().fmt(f)
    }
}
