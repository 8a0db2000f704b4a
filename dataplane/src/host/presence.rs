//! Finds out whether an address is in use on one of the host's links, as a container's is.

use std::io;
use std::net::{IpAddr, SocketAddr};
use std::time::{Duration, Instant};

use netlink_packet_route::neighbour::NeighbourState;
use socket2::{Domain, Socket, Type};

use super::Netlink;
use crate::sys::set_option;

/// The control thread waits this long for an answer. A container's kernel gives one at once.
const PATIENCE: Duration = Duration::from_millis(2);
const DISCARD_PORT: u16 = 9;

pub(super) fn is_on_link(interface: u32, address: IpAddr) -> bool {
    let Ok(mut netlink) = Netlink::new() else { return false };
    match netlink.neighbour(interface, address) {
        Some(entry) if entry.mac.is_some() => return true,
        // The kernel is asking already, and has had no answer.
        Some(entry) if entry.state == NeighbourState::Incomplete => return false,
        _ if prompt(interface, address).is_err() => return false,
        _ => {}
    }
    let deadline = Instant::now() + PATIENCE;
    loop {
        let is_last = Instant::now() >= deadline;
        let has_answered =
            netlink.neighbour(interface, address).is_some_and(|one| one.mac.is_some());
        if has_answered || is_last {
            return has_answered;
        }
        std::thread::sleep(PATIENCE / 10);
    }
}

/// An empty datagram makes the kernel resolve the address, and needs no privilege.
fn prompt(interface: u32, address: IpAddr) -> io::Result<()> {
    let to = SocketAddr::new(address, DISCARD_PORT);
    let socket = Socket::new(Domain::for_address(to), Type::DGRAM.nonblocking(), None)?;
    set_option(&socket, libc::SOL_SOCKET, libc::SO_BINDTOIFINDEX, interface)?;
    socket.send_to(&[], &to.into()).map(drop)
}
