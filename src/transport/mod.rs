//! H.248's sockets: UDP (Annex D.1) or TCP (Annex D.2), which may be under TLS.

mod stream;
mod tcp;

use std::io::{self, ErrorKind, IoSliceMut};
use std::net::{SocketAddr, UdpSocket};
use std::os::fd::{AsFd, AsRawFd, BorrowedFd};
use std::time::{Duration, Instant, SystemTime};

use anyhow::{Context, Result, anyhow};
use nix::poll::{PollFd, PollFlags};
use nix::sys::socket::{
    ControlMessageOwned, MsgFlags, SockaddrStorage, recvmsg, setsockopt, sockopt,
};
pub(crate) use stream::{Stream, is_fatal};
use tcp::Connections;
use tidegate_gateway::{Gateway, Transmit};
use tidegate_shared::MediaPlane;

use crate::config::Config;

/// Messages handled before replies go out. They share one wait for the workers.
const MESSAGES_PER_TURN: usize = 64;
const SOCKET_BUFFER: usize = 4 << 20;

pub(crate) struct Transport {
    /// Over TCP it only holds the port, so that two gateways cannot have one MID.
    socket: UdpSocket,
    connections: Option<Connections>,
    buffer: Vec<u8>,
    failed_sends: u64,
}

/// `key` is the setting that names the address.
pub(crate) fn listen(address: SocketAddr, protocol: &str, key: &str) -> Result<UdpSocket> {
    UdpSocket::bind(address).map_err(|error| {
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
    let from = message.address.and_then(|from| {
        from.as_sockaddr_in()
            .map(|&from| from.into())
            .or(from.as_sockaddr_in6().map(|&from| from.into()))
    });
    Ok((message.bytes, from, age.unwrap_or_default()))
}

fn deliver(
    gateway: &mut Gateway,
    (from, text): (SocketAddr, &[u8]),
    age: Duration,
    plane: &mut dyn MediaPlane,
) {
    crate::log::h248_received(from, text);
    let now = Instant::now();
    gateway.note_delay(now, age);
    gateway.handle_datagram(now, from, text, plane);
}

impl Transport {
    /// `inherited` is a predecessor's socket for the same address.
    pub(crate) fn open(config: &Config, inherited: Option<UdpSocket>) -> Result<Self> {
        let (address, gateway) = (config.listen, &config.gateway);
        // A connection that takes no data for so long has failed.
        let patience = gateway.is_reliable.then_some(gateway.timing.requests.give_up);
        let socket =
            prepare(inherited.map_or_else(|| listen(address, "H.248", "h248.listen"), Ok)?)?;
        setsockopt(&socket, sockopt::ReceiveTimestampns, &true)?;
        let connections =
            patience.map(|patience| Connections::new(address.ip(), patience, config.tls.clone()));
        Ok(Self { socket, connections, buffer: vec![0; 65_536], failed_sends: 0 })
    }

    pub(crate) fn socket(&self) -> BorrowedFd<'_> {
        self.socket.as_fd()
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
        let listening = self.socket.local_addr()?;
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
            || vec![PollFd::new(self.socket.as_fd(), PollFlags::POLLIN)],
            Connections::poll_fds,
        )
    }

    pub(crate) fn receive(&mut self, gateway: &mut Gateway, plane: &mut dyn MediaPlane) {
        if let Some(connections) = &mut self.connections {
            return connections.receive(&mut self.buffer, gateway, plane);
        }
        for _ in 0..MESSAGES_PER_TURN {
            let Ok((length, Some(from), age)) = read(&self.socket, &mut self.buffer) else {
                return;
            };
            deliver(gateway, (from, &self.buffer[..length]), age, plane);
        }
    }

    /// A datagram that cannot be sent counts as lost, which the transaction layer repairs.
    pub(crate) fn transmit(&mut self, gateway: &mut Gateway) {
        while let Some(Transmit { to, text }) = gateway.poll_transmit() {
            crate::log::h248_sent(to, &text);
            if let Some(connections) = &mut self.connections {
                connections.queue(to, &text, gateway);
            } else if let Err(error) = self.socket.send_to(&text, to) {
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
