//! Asks the host what the words in a relay's options stand for: which addresses its devices have,
//! and what a host name resolves to. It changes nothing, and is the only module of this folder that
//! uses the network.

use std::net::{IpAddr, ToSocketAddrs, UdpSocket};

use anyhow::{Context, Result};
use nix::ifaddrs::getifaddrs;
use nix::net::if_::InterfaceFlags;

pub(super) struct HostAddress {
    /// The device's name, or the address's own label, such as `eth0:1`.
    pub(super) label: String,
    pub(super) address: IpAddr,
    /// The device is up, and is no loopback.
    pub(super) is_external: bool,
}

impl HostAddress {
    pub(super) fn device(&self) -> &str {
        self.label.split(':').next().unwrap_or_default()
    }
}

/// Whether an address can stand in SDP as the place to send media to.
pub(super) fn is_usable(address: IpAddr) -> bool {
    let is_link_local = matches!(address, IpAddr::V6(address) if address.is_unicast_link_local());
    !address.is_unspecified() && !address.is_multicast() && !is_link_local
}

/// The usable addresses of the host, in the kernel's order.
pub(super) fn assigned() -> Result<Vec<HostAddress>> {
    let all = getifaddrs().context("cannot read the host's addresses")?;
    let usable = all.filter_map(|one| {
        let address = tidegate_process::udp::socket_address(one.address?)?.ip();
        let is_external = one.flags.contains(InterfaceFlags::IFF_UP)
            && !one.flags.contains(InterfaceFlags::IFF_LOOPBACK);
        is_usable(address).then_some(HostAddress {
            label: one.interface_name,
            address,
            is_external,
        })
    });
    Ok(usable.collect())
}

pub(super) fn can_bind(address: IpAddr) -> bool {
    UdpSocket::bind((address, 0)).is_ok()
}

/// Reads a numeric address. One of IPv6 may be in brackets.
pub(super) fn numeric(text: &str) -> Option<IpAddr> {
    let bare = text.strip_prefix('[').and_then(|rest| rest.strip_suffix(']')).unwrap_or(text);
    bare.parse().ok().map(|address: IpAddr| address.to_canonical())
}

/// The addresses of a host name, IPv4 first. The resolver is not asked about a mistyped number,
/// which it might take for another address.
pub(super) fn look_up(name: &str) -> Vec<IpAddr> {
    let is_name = name.contains(char::is_alphabetic) && !name.contains(':');
    let found = is_name.then(|| (name, 0).to_socket_addrs().ok()).flatten();
    let mut addresses = Vec::from_iter(found.into_iter().flatten().map(|found| found.ip()));
    addresses.sort_unstable();
    addresses.dedup();
    addresses
}
