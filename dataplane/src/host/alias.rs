//! Recognises the packets of a server whose Remote is one of the host's addresses, when they come
//! from another address. There are two such cases:
//!
//! - Its socket is bound to no address. The kernel then gives what it sends to the realm's address
//!   that same address as its source.
//! - It is in a container, and the host publishes its port by NAT. If it sends first, NAT leaves the
//!   container's address as the source.

use std::net::{IpAddr, SocketAddr, UdpSocket};

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct Alias {
    /// The source address that stands for the Remote's. With `None`, any does.
    seen: Option<IpAddr>,
    remote: SocketAddr,
}

impl Alias {
    /// For a pinhole on the address `own`.
    pub(super) fn new(own: IpAddr, remote: SocketAddr) -> Self {
        let is_bound = |address| UdpSocket::bind((address, remote.port())).is_err();
        // A server that is bound to the realm's address alone can only be answered there.
        let is_elsewhere = || is_bound(own) && !is_bound(remote.ip());
        let may_be_unbound = own != remote.ip() && !is_elsewhere();
        Self { seen: Some(if may_be_unbound { own } else { remote.ip() }), remote }
    }

    /// For packets that are known to come from the realm's local peers, and not by its interface.
    pub(crate) fn for_containers(self) -> Self {
        Self { seen: self.seen.filter(|_| self.remote.ip().is_loopback()), ..self }
    }

    /// The source that a packet counts as having. RTP and RTCP share an alias.
    #[inline]
    pub(crate) fn apply(&self, source: SocketAddr) -> SocketAddr {
        let is_servers = self.seen.is_none_or(|seen| seen == source.ip())
            && source.port().abs_diff(self.remote.port()) <= 1;
        if is_servers { SocketAddr::new(self.remote.ip(), source.port()) } else { source }
    }
}
