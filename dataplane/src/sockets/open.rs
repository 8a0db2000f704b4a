//! Opens the UDP socket of one pinhole, with the options that the pipeline relies on.

use std::io;
use std::net::{IpAddr, SocketAddr};
use std::os::fd::AsRawFd;

use libc::*;
use nix::sys::resource::{Resource, getrlimit};
use socket2::{Domain, Socket, Type};
use tidegate_shared::Pinhole;

use crate::sys::set_option;

/// Send without DF, fragment what the device cannot carry, and ignore ICMP about the path MTU, which
/// anyone could forge.
const PMTUDISC_OMIT: i32 = 5;

/// `index` is the interface to bind it to, or `NO_INTERFACE`.
pub(super) fn open_socket(pinhole: Pinhole, index: u32) -> io::Result<Socket> {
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
    set_option(&socket, level, discovery, PMTUDISC_OMIT)?;
    set_option(&socket, SOL_SOCKET, SO_BINDTOIFINDEX, index)?;
    socket.bind(&address.into())?;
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
