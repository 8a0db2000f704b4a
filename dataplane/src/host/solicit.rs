//! A Neighbor Solicitation (RFC 4861 section 4.3) from a realm's own address.
//!
//! With no packet to go by, the kernel solicits only from a link-local address, and for the first
//! seconds after a link comes up it has none. The answer to ours completes the kernel's entry.

use std::io;
use std::net::{Ipv6Addr, SocketAddrV6};

use socket2::{Domain, Protocol, Socket, Type};

use crate::sys::set_option;

const NEIGHBOR_SOLICITATION: u8 = 135;
/// Type and length of the source link-layer address option.
const SOURCE_ADDRESS_OPTION: [u8; 2] = [1, 1];

pub(super) fn solicit(
    interface: u32,
    from: Ipv6Addr,
    mac: [u8; 6],
    target: Ipv6Addr,
) -> io::Result<()> {
    let socket = Socket::new(Domain::IPV6, Type::RAW.nonblocking(), Some(Protocol::ICMPV6))?;
    socket.set_multicast_hops_v6(255)?;
    // An address in a VRF can be bound only by a socket that is in it.
    set_option(&socket, libc::SOL_SOCKET, libc::SO_BINDTOIFINDEX, interface)?;
    socket.bind(&SocketAddrV6::new(from, 0, 0, 0).into())?;
    let solicited_node =
        Ipv6Addr::new(0xff02, 0, 0, 0, 0, 1, 0xff00, 0).to_bits() | (target.to_bits() & 0xff_ffff);
    // The kernel fills in the checksum.
    let message = [
        &[NEIGHBOR_SOLICITATION, 0, 0, 0, 0, 0, 0, 0][..],
        &target.octets(),
        &SOURCE_ADDRESS_OPTION,
        &mac,
    ]
    .concat();
    socket
        .send_to(&message, &SocketAddrV6::new(solicited_node.into(), 0, 0, interface).into())
        .map(drop)
}
