//! The gateway's side of H.248 on the wire: UDP (H.248.1 Annex D.1), or TCP (Annex D.2), which may
//! be under TLS. In a relay the same messages pass through two queues in memory, which no other
//! process can reach.
//!
//! This module owns those sockets and queues. It moves text to and from the `Gateway` that it is
//! lent, a bounded amount in each turn, and parses nothing.

mod held;
mod tcp;

use std::collections::VecDeque;
use std::io;
use std::net::{SocketAddr, UdpSocket};
use std::os::fd::{AsFd, BorrowedFd};
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use held::HeldRequests;
pub(crate) use held::InboundMessage;
use nix::poll::{PollFd, PollFlags};
use nix::sys::socket::{setsockopt, sockopt};
use tcp::Connections;
use tidegate_config::GatewayConfig;
use tidegate_dataplane::internal::wipe_freed_memory;
use tidegate_gateway::{Gateway, Transmit};
use tidegate_process::log;
use tidegate_process::udp::{self, MAX_DATAGRAM, Reception};
use tidegate_shared::MediaPlane;

/// Messages handled before replies go out. They share one wait for the workers.
const MESSAGES_PER_TURN: usize = 64;
/// Reading stops after so long, even if fewer messages have been handled.
const TIME_PER_TURN: Duration = Duration::from_millis(10);
/// Messages from a relay's controller that may wait. It repeats any that are dropped.
const MAX_BACKLOG: usize = 16_384;

pub(crate) struct H248Transport {
    /// Over TCP this socket only holds the port, so that two gateways cannot have one MID. A relay
    /// has none.
    socket: Option<UdpSocket>,
    /// Messages for a relay's controller. Those from it join the backlog.
    to_controller: VecDeque<Vec<u8>>,
    /// `None` unless H.248 is over TCP.
    connections: Option<Connections>,
    buffer: Vec<u8>,
    failed_sends: u64,
    /// `Some` while the gateway must change nothing.
    held: Option<HeldRequests>,
    /// Messages that are read before the socket: those that were held, here or by a predecessor,
    /// and those of a relay's controller.
    backlog: VecDeque<InboundMessage>,
}

/// Binds to an address that the host may not have yet, as the standby of a pair must.
fn bind_freely(address: SocketAddr) -> io::Result<UdpSocket> {
    let socket =
        socket2::Socket::new(socket2::Domain::for_address(address), socket2::Type::DGRAM, None)?;
    if address.is_ipv6() { socket.set_freebind_v6(true) } else { socket.set_freebind_v4(true) }?;
    socket.bind(&address.into())?;
    Ok(socket.into())
}

/// Where received messages go: to the gateway, or during a hold to the requests that are kept.
struct Delivery<'a> {
    gateway: &'a mut Gateway,
    plane: &'a mut dyn MediaPlane,
    held: Option<&'a mut HeldRequests>,
}

impl Delivery<'_> {
    /// `queue_delay` is how long the message waited in the kernel, by which the gateway detects overload.
    fn deliver(&mut self, from: SocketAddr, text: &[u8], queue_delay: Duration) {
        if tidegate_sdp::secret_position(text).is_some() {
            wipe_freed_memory();
        }
        log::h248_received(from, text);
        if let Some(held) = &mut self.held {
            return held.hold(from, text, self.gateway, self.plane);
        }
        let now = Instant::now();
        self.gateway.note_delay(now, queue_delay);
        self.gateway.handle_datagram(now, from, text, self.plane);
    }
}

impl H248Transport {
    /// `inherited` is a predecessor's socket for the same address.
    pub(crate) fn open(config: &GatewayConfig, inherited: Option<UdpSocket>) -> Result<Self> {
        if config.is_relay() {
            return Ok(Self::new(None, None));
        }
        let (address, gateway) = (config.listen, &config.gateway);
        // A connection that takes no data for so long has failed.
        let timeout = gateway.is_reliable.then_some(gateway.timing.requests.give_up);
        let bound = match inherited {
            Some(socket) => Ok(socket),
            None if config.state.as_ref().is_some_and(|state| state.redis.is_some()) => {
                bind_freely(address)
            }
            None => UdpSocket::bind(address),
        };
        let socket =
            bound.map_err(|error| udp::bind_error(&error, address, "H.248", "h248.listen"))?;
        let socket = udp::prepare(socket)?;
        setsockopt(&socket, sockopt::ReceiveTimestampns, &true)?;
        let connections =
            timeout.map(|timeout| Connections::new(address.ip(), timeout, config.tls.clone()));
        Ok(Self::new(Some(socket), connections))
    }

    fn new(socket: Option<UdpSocket>, connections: Option<Connections>) -> Self {
        Self {
            socket,
            to_controller: VecDeque::new(),
            connections,
            buffer: vec![0; MAX_DATAGRAM],
            failed_sends: 0,
            held: None,
            backlog: VecDeque::new(),
        }
    }

    pub(crate) fn socket(&self) -> Option<BorrowedFd<'_>> {
        self.socket.as_ref().map(AsFd::as_fd)
    }

    /// A message from a relay's own controller.
    pub(crate) fn push_from_controller(&mut self, from: SocketAddr, text: Vec<u8>) {
        if self.backlog.len() < MAX_BACKLOG {
            self.backlog.push_back(InboundMessage { from, text });
        }
    }

    /// The next message for a relay's own controller.
    pub(crate) fn pop_for_controller(&mut self) -> Option<Vec<u8>> {
        self.to_controller.pop_front()
    }

    /// Whether the backlog is more than one turn's work.
    pub(crate) fn is_behind(&self) -> bool {
        self.backlog.len() >= MESSAGES_PER_TURN
    }

    /// Takes the settings of a reload. They apply to later connections.
    pub(crate) fn reconfigure(&mut self, config: &GatewayConfig) {
        if let Some(connections) = &mut self.connections {
            connections.tls = config.tls.clone();
            connections.timeout = config.gateway.timing.requests.give_up;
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

    /// Gives the gateway one turn's share of the input.
    pub(crate) fn receive(&mut self, gateway: &mut Gateway, plane: &mut dyn MediaPlane) {
        let deadline = Instant::now() + TIME_PER_TURN;
        let mut delivery = Delivery { gateway, plane, held: self.held.as_mut() };
        for _ in 0..MESSAGES_PER_TURN {
            if let Some(InboundMessage { from, text }) = self.backlog.pop_front() {
                delivery.deliver(from, &text, Duration::ZERO);
            } else if let Some(connections) = &mut self.connections {
                return connections.receive(&mut self.buffer, &mut delivery);
            } else if let Some(socket) = &self.socket
                && let Ok(Reception { length, from: Some(from), queue_delay }) =
                    udp::receive(socket, &mut self.buffer)
            {
                delivery.deliver(from, &self.buffer[..length], queue_delay);
                // It may have held a key.
                self.buffer[..length].fill(0);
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
            for _ in 0..MESSAGES_PER_TURN {
                if udp::receive(socket, &mut self.buffer).is_err() {
                    break;
                }
            }
        }
    }

    pub(crate) fn close_connections(&mut self) {
        if let Some(connections) = &mut self.connections {
            connections.close();
        }
    }

    /// Whether `receive` has something to do, whatever the sockets say.
    pub(crate) fn has_backlog(&self) -> bool {
        !self.backlog.is_empty()
    }

    /// From now on `receive` changes nothing in the gateway. See [`HeldRequests`].
    pub(crate) fn begin_hold(&mut self) {
        self.held.get_or_insert_with(|| HeldRequests::new(std::mem::take(&mut self.backlog)));
    }

    pub(crate) fn repeat_pendings(&mut self, gateway: &mut Gateway, plane: &mut dyn MediaPlane) {
        if let Some(held) = &mut self.held {
            held.repeat_pendings(gateway, plane);
        }
    }

    /// Ends the hold in this process, which then runs the requests that were kept.
    pub(crate) fn end_hold(&mut self) {
        if let Some(held) = self.held.take() {
            self.backlog.extend(held.kept);
        }
    }

    /// Ends the hold, and gives the requests for a successor. Over TCP it gets none, since its
    /// replies would have no connection. Nor does a relay's successor, which has a controller of
    /// its own.
    pub(crate) fn take_held(&mut self) -> Vec<InboundMessage> {
        self.end_hold();
        let is_udp = self.socket.is_some() && self.connections.is_none();
        self.backlog.drain(..).filter(|_| is_udp).collect()
    }

    /// Takes the requests that a predecessor has held.
    pub(crate) fn inherit(&mut self, held: Vec<InboundMessage>) {
        self.backlog.extend(held);
    }

    /// A datagram that cannot be sent counts as lost, which the transaction layer repairs.
    pub(crate) fn transmit(&mut self, gateway: &mut Gateway) {
        while let Some(Transmit { to, text }) = gateway.poll_transmit() {
            log::h248_sent(to, &text);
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
        if let Some(connections) = &mut self.connections {
            connections.flush(gateway);
        }
    }
}
