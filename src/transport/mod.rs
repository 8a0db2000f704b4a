//! H.248's sockets: UDP (Annex D.1) or TCP (Annex D.2), which may be under TLS. In a relay,
//! the same messages pass through two queues in memory, which no other process can reach.

mod stalled;
mod stream;
mod tcp;

use std::collections::VecDeque;
use std::io::{self, ErrorKind, IoSliceMut};
use std::net::{SocketAddr, UdpSocket};
use std::os::fd::{AsFd, AsRawFd, BorrowedFd};
use std::time::{Duration, Instant, SystemTime};

use anyhow::{Context, Result, anyhow};
use nix::poll::{PollFd, PollFlags};
use nix::sys::socket::{
    ControlMessageOwned, MsgFlags, SockaddrStorage, recvmsg, setsockopt, sockopt,
};
pub(crate) use stalled::Received;
use stalled::Stalled;
pub(crate) use stream::{Stream, is_fatal};
use tcp::Connections;
use tidegate_gateway::{Gateway, Transmit};
use tidegate_shared::MediaPlane;

use crate::config::Config;

/// Messages handled before replies go out. They share one wait for the workers.
const MESSAGES_PER_TURN: usize = 64;
/// Long messages end a turn sooner.
const TIME_PER_TURN: Duration = Duration::from_millis(10);
/// Messages from a relay's controller that may wait. It repeats any that are dropped.
const MAX_BACKLOG: usize = 16_384;
const SOCKET_BUFFER: usize = 4 << 20;

pub(crate) struct Transport {
    /// Over TCP it only holds the port, so that two gateways cannot have one MID.
    /// `None` in a relay.
    socket: Option<UdpSocket>,
    /// For a relay's controller, whose own messages join the backlog.
    to_controller: VecDeque<Vec<u8>>,
    connections: Option<Connections>,
    buffer: Vec<u8>,
    failed_sends: u64,
    /// `Some` while the gateway must change nothing.
    stalled: Option<Stalled>,
    /// What was kept during a stall, here or by a predecessor. It comes before the socket.
    backlog: VecDeque<Received>,
}

/// `key` is the setting that names the address.
pub(crate) fn listen(address: SocketAddr, protocol: &str, key: &str) -> Result<UdpSocket> {
    explain_binding(UdpSocket::bind(address), address, protocol, key)
}

/// For one of a pair, whose host may not have the address yet.
fn bind_ahead(address: SocketAddr) -> io::Result<UdpSocket> {
    let socket =
        socket2::Socket::new(socket2::Domain::for_address(address), socket2::Type::DGRAM, None)?;
    if address.is_ipv6() { socket.set_freebind_v6(true) } else { socket.set_freebind_v4(true) }?;
    socket.bind(&address.into())?;
    Ok(socket.into())
}

pub(crate) fn explain_binding(
    bound: io::Result<UdpSocket>,
    address: SocketAddr,
    protocol: &str,
    key: &str,
) -> Result<UdpSocket> {
    bound.map_err(|error| {
        let cure = match error.kind() {
            ErrorKind::AddrInUse => format!("stop the program that has the port, or change {key}"),
            ErrorKind::AddrNotAvailable => format!("set {key} to an address of this host"),
            _ => format!("change {key}"),
        };
        anyhow!("cannot listen for {protocol} on {address}: {error}; {cure}")
    })
}

/// Makes it ready for a loop that polls, and for bursts.
pub(crate) fn prepare(socket: UdpSocket) -> Result<UdpSocket> {
    socket.set_nonblocking(true)?;
    // With privilege, net.core.rmem_max does not bind.
    setsockopt(&socket, sockopt::RcvBufForce, &SOCKET_BUFFER)
        .or_else(|_| setsockopt(&socket, sockopt::RcvBuf, &SOCKET_BUFFER))?;
    setsockopt(&socket, sockopt::SndBuf, &SOCKET_BUFFER)?;
    Ok(socket)
}

/// `None` unless it is of IPv4 or IPv6.
pub(crate) fn socket_address(address: SockaddrStorage) -> Option<SocketAddr> {
    let ipv4 = address.as_sockaddr_in().map(|&address| address.into());
    ipv4.or(address.as_sockaddr_in6().map(|&address| address.into()))
}

/// Gives the length, the source of a datagram, and how long the kernel has had it.
fn read(socket: impl AsFd, buffer: &mut [u8]) -> io::Result<(usize, Option<SocketAddr>, Duration)> {
    let (mut parts, mut controls) =
        ([IoSliceMut::new(buffer)], nix::cmsg_space!(nix::sys::time::TimeSpec));
    let message = recvmsg::<SockaddrStorage>(
        socket.as_fd().as_raw_fd(),
        &mut parts,
        Some(&mut controls),
        MsgFlags::empty(),
    )?;
    let age = message.cmsgs()?.find_map(|control| match control {
        ControlMessageOwned::ScmTimestampns(arrived) => {
            (SystemTime::UNIX_EPOCH + Duration::from(arrived)).elapsed().ok()
        }
        _ => None,
    });
    Ok((message.bytes, message.address.and_then(socket_address), age.unwrap_or_default()))
}

fn deliver(
    gateway: &mut Gateway,
    (from, text): (SocketAddr, &[u8]),
    age: Duration,
    stalled: Option<&mut Stalled>,
    plane: &mut dyn MediaPlane,
) {
    crate::log::h248_received(from, text);
    if let Some(stalled) = stalled {
        return stalled.take(from, text, gateway, plane);
    }
    let now = Instant::now();
    gateway.note_delay(now, age);
    gateway.handle_datagram(now, from, text, plane);
}

impl Transport {
    /// `inherited` is a predecessor's socket for the same address.
    pub(crate) fn open(config: &Config, inherited: Option<UdpSocket>) -> Result<Self> {
        if config.is_relay() {
            return Ok(Self::new(None, None));
        }
        let (address, gateway) = (config.listen, &config.gateway);
        // A connection that takes no data for so long has failed.
        let patience = gateway.is_reliable.then_some(gateway.timing.requests.give_up);
        let bound = match inherited {
            Some(socket) => Ok(socket),
            None if config.state.as_ref().is_some_and(|state| state.redis.is_some()) => {
                bind_ahead(address)
            }
            None => UdpSocket::bind(address),
        };
        let socket = prepare(explain_binding(bound, address, "H.248", "h248.listen")?)?;
        setsockopt(&socket, sockopt::ReceiveTimestampns, &true)?;
        let connections =
            patience.map(|patience| Connections::new(address.ip(), patience, config.tls.clone()));
        Ok(Self::new(Some(socket), connections))
    }

    fn new(socket: Option<UdpSocket>, connections: Option<Connections>) -> Self {
        Self {
            socket,
            to_controller: VecDeque::new(),
            connections,
            buffer: vec![0; 65_536],
            failed_sends: 0,
            stalled: None,
            backlog: VecDeque::new(),
        }
    }

    pub(crate) fn socket(&self) -> Option<BorrowedFd<'_>> {
        self.socket.as_ref().map(AsFd::as_fd)
    }

    /// A message from a relay's own controller.
    pub(crate) fn put(&mut self, from: SocketAddr, text: Vec<u8>) {
        if self.backlog.len() < MAX_BACKLOG {
            self.backlog.push_back((from, text));
        }
    }

    /// The next message for a relay's own controller.
    pub(crate) fn take(&mut self) -> Option<Vec<u8>> {
        self.to_controller.pop_front()
    }

    /// Whether the backlog is more than one turn's work.
    pub(crate) fn is_behind(&self) -> bool {
        self.backlog.len() >= MESSAGES_PER_TURN
    }

    /// For later connections.
    pub(crate) fn reconfigure(&mut self, config: &Config) {
        if let Some(connections) = &mut self.connections {
            (connections.tls, connections.patience) =
                (config.tls.clone(), config.gateway.timing.requests.give_up);
        }
    }

    /// The address that the controller sees, which a wildcard `listen` does not tell.
    pub(crate) fn own_address(&self, controller: SocketAddr) -> Result<SocketAddr> {
        let listening = self.socket.as_ref().context("H.248 has no socket")?.local_addr()?;
        if !listening.ip().is_unspecified() {
            return Ok(listening);
        }
        let probe = UdpSocket::bind((listening.ip(), 0))?;
        probe.connect(controller).with_context(|| {
            format!("no route leads to the controller {controller}; add one, or set h248.mid")
        })?;
        Ok(SocketAddr::new(probe.local_addr()?.ip(), listening.port()))
    }

    pub(crate) fn poll_fds(&self) -> Vec<PollFd<'_>> {
        self.connections.as_ref().map_or_else(
            || Vec::from_iter(self.socket().map(|fd| PollFd::new(fd, PollFlags::POLLIN))),
            Connections::poll_fds,
        )
    }

    pub(crate) fn receive(&mut self, gateway: &mut Gateway, plane: &mut dyn MediaPlane) {
        let deadline = Instant::now() + TIME_PER_TURN;
        for _ in 0..MESSAGES_PER_TURN {
            let stalled = self.stalled.as_mut();
            if let Some((from, text)) = self.backlog.pop_front() {
                deliver(gateway, (from, &text), Duration::ZERO, stalled, plane);
            } else if let Some(connections) = &mut self.connections {
                return connections.receive(&mut self.buffer, gateway, stalled, plane);
            } else if let Some(socket) = &self.socket
                && let Ok((length, Some(from), age)) = read(socket, &mut self.buffer)
            {
                deliver(gateway, (from, &self.buffer[..length]), age, stalled, plane);
            } else {
                return;
            }
            if Instant::now() >= deadline {
                return;
            }
        }
    }

    /// A standby answers nothing. The controller repeats its requests to the active gateway.
    pub(crate) fn discard_input(&mut self) {
        self.backlog.clear();
        if let Some(socket) = &self.socket {
            (0..MESSAGES_PER_TURN).find(|_| read(socket, &mut self.buffer).is_err());
        }
    }

    pub(crate) fn close_connections(&mut self) {
        self.connections.iter_mut().for_each(Connections::close);
    }

    /// Whether `receive` has something to do, whatever the sockets say.
    pub(crate) fn has_backlog(&self) -> bool {
        !self.backlog.is_empty()
    }

    /// From now on `receive` changes nothing in the gateway. See [`Stalled`].
    pub(crate) fn begin_stall(&mut self) {
        self.stalled.get_or_insert_with(|| Stalled::new(std::mem::take(&mut self.backlog)));
    }

    pub(crate) fn repeat_pendings(&mut self, gateway: &mut Gateway, plane: &mut dyn MediaPlane) {
        if let Some(stalled) = &mut self.stalled {
            stalled.repeat_pendings(gateway, plane);
        }
    }

    /// This process goes on, so it runs what was kept.
    pub(crate) fn end_stall(&mut self) {
        self.backlog.extend(self.stalled.take().into_iter().flat_map(|stalled| stalled.kept));
    }

    /// For a successor. Over TCP its replies would have no connection, so it gets none. Nor does a
    /// relay's, which has a controller of its own.
    pub(crate) fn take_stalled(&mut self) -> Vec<Received> {
        self.end_stall();
        let is_udp = self.socket.is_some() && self.connections.is_none();
        self.backlog.drain(..).filter(|_| is_udp).collect()
    }

    pub(crate) fn inherit(&mut self, stalled: Vec<Received>) {
        self.backlog.extend(stalled);
    }

    /// A datagram that cannot be sent counts as lost, which the transaction layer repairs.
    pub(crate) fn transmit(&mut self, gateway: &mut Gateway) {
        while let Some(Transmit { to, text }) = gateway.poll_transmit() {
            crate::log::h248_sent(to, &text);
            let Some(socket) = &self.socket else {
                self.to_controller.push_back(text);
                continue;
            };
            if let Some(connections) = &mut self.connections {
                connections.queue(to, &text, gateway);
            } else if let Err(error) = socket.send_to(&text, to) {
                self.failed_sends += 1;
                if self.failed_sends.is_power_of_two() {
                    tracing::warn!(
                        "cannot send to {to}: {error} ({} failures so far)",
                        self.failed_sends
                    );
                }
            }
        }
        self.connections.iter_mut().for_each(|connections| connections.flush(gateway));
    }
}
