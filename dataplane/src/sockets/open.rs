//! Opens the UDP socket of one pinhole, with the options that the pipeline relies on.

use std::io;
use std::net::{IpAddr, SocketAddr};
use std::os::fd::AsRawFd;

use libc::*;
use nix::sys::resource::{Resource, getrlimit};
use socket2::{Domain, Socket, Type};
use tidegate_shared::Pinhole;

use crate::sys::set_option;

/// `index` is the interface to bind it to, or `NO_INTERFACE`. `beside` are the gateway's other
/// sockets on that port.
pub(super) fn open_socket(pinhole: Pinhole, index: u32, beside: &[&Socket]) -> io::Result<Socket> {
    bind_beside(unbound_socket(pinhole, index)?, pinhole, beside)
}

/// A socket on no interface conflicts with all others on its port, unless both allow sharing. They
/// allow it only for the moment, so that no other program can take the port.
pub(super) fn bind_beside(
    socket: Socket,
    pinhole: Pinhole,
    beside: &[&Socket],
) -> io::Result<Socket> {
    let share = |is_on| {
        let own = (!beside.is_empty()).then_some(&socket);
        beside.iter().copied().chain(own).try_for_each(|one| one.set_reuse_address(is_on))
    };
    let bound = share(true).and_then(|()| socket.bind(&pinhole.socket_address().into()));
    share(false).and(bound)?;
    Ok(socket)
}

pub(super) fn unbound_socket(pinhole: Pinhole, index: u32) -> io::Result<Socket> {
    let address = pinhole.socket_address();
    let socket = Socket::new(Domain::for_address(address), Type::DGRAM.nonblocking(), None)?;
    check_spare_files(&socket)?;
    // FREEBIND covers a standby's addresses, and one that is being checked for duplicates.
    let (level, switches, discovery) = match pinhole.address {
        IpAddr::V4(_) => (IPPROTO_IP, [IP_RECVTOS, IP_RECVTTL, IP_FREEBIND], IP_MTU_DISCOVER),
        IpAddr::V6(_) => {
            (IPPROTO_IPV6, [IPV6_RECVTCLASS, IPV6_RECVHOPLIMIT, IPV6_FREEBIND], IPV6_MTU_DISCOVER)
        }
    };
    switches.into_iter().try_for_each(|option| set_option(&socket, level, option, 1))?;
    // IPv4 leaves without DF, so routers fragment it, and ICMP that anyone could forge is ignored.
    // Only its sender can fragment IPv6, so that goes by the path MTU, which is never under 1280.
    let mode = if address.is_ipv4() { IP_PMTUDISC_OMIT } else { IPV6_PMTUDISC_WANT };
    set_option(&socket, level, discovery, mode)?;
    set_option(&socket, SOL_SOCKET, SO_BINDTOIFINDEX, index)?;
    Ok(socket)
}

/// Whether the host has the address, in the VRF of the interface with this index if it is in one.
pub(super) fn is_own_address(address: IpAddr, index: u32) -> bool {
    let address = SocketAddr::new(address, 0);
    let bound = Socket::new(Domain::for_address(address), Type::DGRAM, None).and_then(|socket| {
        set_option(&socket, SOL_SOCKET, SO_BINDTOIFINDEX, index)?;
        socket.bind(&address.into())
    });
    bound.is_ok()
}

/// Refuses a socket that has one of the last descriptors, which are kept for the operator's commands
/// and the store. The kernel gives out the lowest free number, so the number tells how many are open.
fn check_spare_files(socket: &Socket) -> io::Result<()> {
    const SPARE_FILES: u64 = 32;
    let (limit, _) = getrlimit(Resource::RLIMIT_NOFILE)?;
    match u64::try_from(socket.as_raw_fd()) {
        Ok(number) if number + SPARE_FILES < limit => Ok(()),
        _ => Err(io::Error::from_raw_os_error(libc::EMFILE)),
    }
}
