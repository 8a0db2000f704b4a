//! The UDP sockets on which SIP proxies send ng.
//!
//! A proxy takes a reply only from the address and port to which it sent. So each reply leaves by
//! the socket that had the request, and from the address that the request named. This module owns
//! the sockets and a bounded memory of those return paths. It does not read the requests.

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
use tidegate_dataplane::InheritedFds;
use tidegate_process::udp::{self, MAX_DATAGRAM};

use super::MESSAGES_PER_TURN;

/// The return path is known for at least this many of the latest senders.
const REMEMBERED_SENDERS: usize = 16_384;

/// The address that a request was sent to.
#[derive(Clone, Copy)]
enum Destination {
    V4(in_pktinfo),
    V6(in6_pktinfo),
}

#[derive(Clone, Copy)]
struct ReturnPath {
    /// An index into [`NgPorts::sockets`].
    socket: usize,
    /// As the socket gave it, which may be an IPv4 address in IPv6's form.
    sender: SocketAddr,
    destination: Option<Destination>,
}

struct NgSocket {
    /// As it was configured.
    address: SocketAddr,
    socket: UdpSocket,
}

pub(crate) struct NgPorts {
    sockets: Vec<NgSocket>,
    /// The return paths by sender. When `recent` is full, it takes the place of `earlier`.
    recent: HashMap<SocketAddr, ReturnPath>,
    earlier: HashMap<SocketAddr, ReturnPath>,
    buffer: Vec<u8>,
}

/// A socket's name among the descriptors that an upgrade hands over.
fn fd_name(address: SocketAddr) -> String {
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

/// What [`read`] has put in its buffer.
struct Datagram {
    length: usize,
    sender: SocketAddr,
    destination: Option<Destination>,
}

fn read(socket: &UdpSocket, buffer: &mut [u8]) -> Option<Datagram> {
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
    Some(Datagram {
        length: message.bytes,
        sender: udp::socket_address(message.address?)?,
        destination,
    })
}

impl NgPorts {
    /// Takes each socket from a predecessor, if it has one. `setting` is the setting that lists them.
    pub(crate) fn open(
        addresses: &[SocketAddr],
        setting: &str,
        mut inherited_fds: Option<&mut InheritedFds>,
    ) -> Result<Self> {
        let mut sockets = Vec::new();
        for &address in addresses {
            let inherited = inherited_fds
                .as_mut()
                .and_then(|inherited_fds| inherited_fds.0.remove(&fd_name(address)));
            let bound = inherited.map_or_else(|| bind(address, addresses), |fd| Ok(fd.into()));
            let socket = bound.map_err(|error| udp::bind_error(&error, address, "ng", setting))?;
            sockets.push(NgSocket { address, socket: udp::prepare(socket)? });
        }
        let (recent, earlier) = Default::default();
        Ok(Self { sockets, recent, earlier, buffer: vec![0; MAX_DATAGRAM] })
    }

    /// Marks the replies with this TOS octet.
    pub(crate) fn set_tos(&self, tos: u8) -> Result<()> {
        for NgSocket { address, socket } in &self.sockets {
            let socket = SockRef::from(socket);
            // An IPv6 socket needs both, because it may answer over IPv4.
            let class = if address.is_ipv6() { socket.set_tclass_v6(tos.into()) } else { Ok(()) };
            class.and(socket.set_tos_v4(tos.into())).context("cannot mark ng's replies")?;
        }
        Ok(())
    }

    pub(crate) fn addresses(&self) -> impl Iterator<Item = SocketAddr> {
        self.sockets.iter().filter_map(|ng| ng.socket.local_addr().ok())
    }

    pub(crate) fn poll_fds(&self) -> impl Iterator<Item = PollFd<'_>> {
        self.sockets.iter().map(|ng| PollFd::new(ng.socket.as_fd(), PollFlags::POLLIN))
    }

    pub(crate) fn export_fds(&self) -> impl Iterator<Item = (String, BorrowedFd<'_>)> {
        self.sockets.iter().map(|ng| (fd_name(ng.address), ng.socket.as_fd()))
    }

    /// Reads one turn's share from each socket.
    pub(super) fn receive(&mut self, mut handle: impl FnMut(SocketAddr, &[u8])) {
        for (at, NgSocket { socket, .. }) in self.sockets.iter().enumerate() {
            for _ in 0..MESSAGES_PER_TURN {
                let Some(Datagram { length, sender, destination }) = read(socket, &mut self.buffer)
                else {
                    break;
                };
                if self.recent.len() >= REMEMBERED_SENDERS {
                    self.earlier = std::mem::take(&mut self.recent);
                }
                let from = SocketAddr::new(sender.ip().to_canonical(), sender.port());
                self.recent.insert(from, ReturnPath { socket: at, sender, destination });
                let has_secret = tidegate_sdp::secret_position(&self.buffer[..length]).is_some();
                if has_secret {
                    tidegate_dataplane::internal::wipe_freed_memory();
                }
                handle(from, &self.buffer[..length]);
                if has_secret {
                    self.buffer[..length].fill(0);
                }
            }
        }
    }

    pub(super) fn send(&self, to: SocketAddr, datagram: &[u8]) -> io::Result<usize> {
        let known = self.recent.get(&to).or_else(|| self.earlier.get(&to));
        let path =
            known.copied().unwrap_or(ReturnPath { socket: 0, sender: to, destination: None });
        let NgSocket { socket, .. } =
            self.sockets.get(path.socket).ok_or(io::ErrorKind::NotConnected)?;
        let source = path.destination.as_ref().map(|destination| match destination {
            Destination::V4(info) => ControlMessage::Ipv4PacketInfo(info),
            Destination::V6(info) => ControlMessage::Ipv6PacketInfo(info),
        });
        let (parts, to) = ([IoSlice::new(datagram)], SockaddrStorage::from(path.sender));
        Ok(sendmsg(socket.as_raw_fd(), &parts, source.as_slice(), MsgFlags::empty(), Some(&to))?)
    }
}

#[cfg(test)]
mod tests {
    use nix::poll::poll;

    use super::*;

    #[test]
    fn a_reply_leaves_from_the_port_that_had_the_request() {
        let any_port = "127.0.0.1:0".parse().unwrap();
        let mut ports = NgPorts::open(&[any_port, any_port], "ng.listen", None).unwrap();
        let (second, proxy) =
            (ports.addresses().nth(1).unwrap(), UdpSocket::bind(any_port).unwrap());
        proxy.send_to(b"ping", second).unwrap();
        poll(&mut Vec::from_iter(ports.poll_fds()), 30_000u16).unwrap();
        let mut senders = Vec::new();
        ports.receive(|from, _| senders.push(from));
        assert_eq!(senders, [proxy.local_addr().unwrap()]);
        ports.send(senders[0], b"pong").unwrap();
        assert_eq!(proxy.recv_from(&mut [0; 8]).unwrap(), (4, second));
    }
}
