//! The UDP sockets on which proxies send ng.
//!
//! A proxy takes a reply only from the address and port to which it sent. So each reply leaves by
//! the socket that had the request, and from the address that the request named.

use std::collections::HashMap;
use std::io::{self, IoSlice, IoSliceMut};
use std::net::{SocketAddr, UdpSocket};
use std::os::fd::{AsFd, AsRawFd, BorrowedFd};

use anyhow::{Context, Result};
use nix::libc::{in_pktinfo, in6_pktinfo};
use nix::poll::{PollFd, PollFlags};
use nix::sys::socket::{
    ControlMessage, ControlMessageOwned, MsgFlags, SockaddrStorage, recvmsg, sendmsg, setsockopt,
    sockopt,
};
use socket2::{Domain, SockRef, Socket, Type};
use tidegate_dataplane::Estate;

use super::MESSAGES_PER_TURN;
use crate::transport;

/// The way back is known for at least this many of the latest senders.
const SENDERS: usize = 16_384;

/// The address that a request was sent to.
#[derive(Clone, Copy)]
enum Destination {
    V4(in_pktinfo),
    V6(in6_pktinfo),
}

#[derive(Clone, Copy)]
struct WayBack {
    socket: usize,
    /// As the socket gave it, which may be an IPv4 address in IPv6's form.
    sender: SocketAddr,
    destination: Option<Destination>,
}

pub(crate) struct NgPorts {
    /// Each with the address that it was configured with.
    sockets: Vec<(SocketAddr, UdpSocket)>,
    /// When `recent` is full, it takes the place of `earlier`.
    recent: HashMap<SocketAddr, WayBack>,
    earlier: HashMap<SocketAddr, WayBack>,
    buffer: Vec<u8>,
}

/// Its name in an estate.
fn name(address: SocketAddr) -> String {
    format!("ng socket {address}")
}

/// IPv6's wildcard takes IPv4 too, unless that has a socket of its own among `all`.
fn bind(address: SocketAddr, all: &[SocketAddr]) -> io::Result<UdpSocket> {
    let socket = Socket::new(Domain::for_address(address), Type::DGRAM, None)?;
    if address.is_ipv6() {
        socket.set_only_v6(all.iter().any(|one| one.is_ipv4() && one.port() == address.port()))?;
        setsockopt(&socket, sockopt::Ipv6RecvPacketInfo, &true)?;
    } else {
        setsockopt(&socket, sockopt::Ipv4PacketInfo, &true)?;
    }
    socket.bind(&address.into())?;
    Ok(socket.into())
}

/// Gives the length of a datagram, its sender and its destination.
fn read(socket: &UdpSocket, buffer: &mut [u8]) -> Option<(usize, SocketAddr, Option<Destination>)> {
    let (mut parts, mut controls) = ([IoSliceMut::new(buffer)], nix::cmsg_space!(in6_pktinfo));
    let flags = MsgFlags::empty();
    let message =
        recvmsg::<SockaddrStorage>(socket.as_raw_fd(), &mut parts, Some(&mut controls), flags)
            .ok()?;
    // The device is left out, so that the routes choose it.
    let destination = message.cmsgs().into_iter().flatten().find_map(|control| match control {
        ControlMessageOwned::Ipv4PacketInfo(info) => {
            Some(Destination::V4(in_pktinfo { ipi_ifindex: 0, ..info }))
        }
        ControlMessageOwned::Ipv6PacketInfo(info) => {
            Some(Destination::V6(in6_pktinfo { ipi6_ifindex: 0, ..info }))
        }
        _ => None,
    });
    Some((message.bytes, transport::socket_address(message.address?)?, destination))
}

impl NgPorts {
    /// Takes each socket from a predecessor, if it has one. `key` is the setting that lists them.
    pub(crate) fn open(
        addresses: &[SocketAddr],
        key: &str,
        mut estate: Option<&mut Estate>,
    ) -> Result<Self> {
        let mut sockets = Vec::new();
        for &address in addresses {
            let inherited = estate.as_mut().and_then(|estate| estate.0.remove(&name(address)));
            let bound = inherited.map_or_else(|| bind(address, addresses), |fd| Ok(fd.into()));
            let socket = transport::explain_binding(bound, address, "ng", key)?;
            sockets.push((address, transport::prepare(socket)?));
        }
        let (recent, earlier) = Default::default();
        Ok(Self { sockets, recent, earlier, buffer: vec![0; 65_536] })
    }

    /// Marks the replies with this TOS octet.
    pub(crate) fn set_tos(&self, tos: u8) -> Result<()> {
        for (address, socket) in &self.sockets {
            let socket = SockRef::from(socket);
            // An IPv6 socket needs both, because it may answer over IPv4.
            let class = if address.is_ipv6() { socket.set_tclass_v6(tos.into()) } else { Ok(()) };
            class.and(socket.set_tos_v4(tos.into())).context("cannot mark ng's replies")?;
        }
        Ok(())
    }

    pub(crate) fn addresses(&self) -> impl Iterator<Item = SocketAddr> {
        self.sockets.iter().filter_map(|(_, socket)| socket.local_addr().ok())
    }

    pub(crate) fn poll_fds(&self) -> impl Iterator<Item = PollFd<'_>> {
        self.sockets.iter().map(|(_, socket)| PollFd::new(socket.as_fd(), PollFlags::POLLIN))
    }

    pub(crate) fn bequeath(&self) -> impl Iterator<Item = (String, BorrowedFd<'_>)> {
        self.sockets.iter().map(|(address, socket)| (name(*address), socket.as_fd()))
    }

    /// Reads one turn's share from each socket.
    pub(super) fn receive(&mut self, mut handle: impl FnMut(SocketAddr, &[u8])) {
        for (at, (_, socket)) in self.sockets.iter().enumerate() {
            for _ in 0..MESSAGES_PER_TURN {
                let Some((length, sender, destination)) = read(socket, &mut self.buffer) else {
                    break;
                };
                if self.recent.len() >= SENDERS {
                    self.earlier = std::mem::take(&mut self.recent);
                }
                let from = SocketAddr::new(sender.ip().to_canonical(), sender.port());
                self.recent.insert(from, WayBack { socket: at, sender, destination });
                handle(from, &self.buffer[..length]);
            }
        }
    }

    pub(super) fn send(&self, to: SocketAddr, datagram: &[u8]) -> io::Result<usize> {
        let known = self.recent.get(&to).or_else(|| self.earlier.get(&to));
        let way = known.copied().unwrap_or(WayBack { socket: 0, sender: to, destination: None });
        let (_, socket) = self.sockets.get(way.socket).ok_or(io::ErrorKind::NotConnected)?;
        let source = way.destination.as_ref().map(|destination| match destination {
            Destination::V4(info) => ControlMessage::Ipv4PacketInfo(info),
            Destination::V6(info) => ControlMessage::Ipv6PacketInfo(info),
        });
        let (parts, to) = ([IoSlice::new(datagram)], SockaddrStorage::from(way.sender));
        Ok(sendmsg(socket.as_raw_fd(), &parts, source.as_slice(), MsgFlags::empty(), Some(&to))?)
    }
}
