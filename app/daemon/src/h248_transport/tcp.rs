//! The gateway's TCP connections to its controllers. The gateway opens each one when it has
//! something to send, and accepts none.
//!
//! This module owns the connections, and tells the `Gateway` when one is lost.

use std::io;
use std::net::{IpAddr, SocketAddr};
use std::time::{Duration, Instant};

use nix::errno::Errno;
use nix::poll::PollFd;
use rustls::ClientConnection;
use socket2::{Domain, Socket, Type};
use tidegate_config::ClientTls;
use tidegate_gateway::Gateway;

use super::Delivery;
use crate::tcp_stream::{BufferedStream, is_fatal};

struct Connection {
    peer: SocketAddr,
    stream: BufferedStream,
}

pub(super) struct Connections {
    /// The address to connect from.
    own: IpAddr,
    /// A connection that takes no data for so long has failed.
    pub(super) timeout: Duration,
    /// That to the current controller, and at most one earlier one.
    all: Vec<Connection>,
    pub(super) tls: Option<ClientTls>,
}

/// Whether a connection outlives the result of an operation. If not, the gateway is told.
fn is_alive_after(peer: SocketAddr, result: io::Result<()>, gateway: &mut Gateway) -> bool {
    let Some(error) = result.err().filter(is_fatal) else { return true };
    gateway.handle_disconnect(Instant::now(), peer, &format!("has no connection: {error}"));
    false
}

impl Connections {
    pub(super) fn new(own: IpAddr, timeout: Duration, tls: Option<ClientTls>) -> Self {
        Self { own, timeout, all: Vec::new(), tls }
    }

    fn open(&self, peer: SocketAddr) -> io::Result<BufferedStream> {
        let session = |tls: &ClientTls| {
            ClientConnection::new(
                tls.client.clone(),
                tls.controller_name.clone().unwrap_or(peer.ip().into()),
            )
        };
        let tls = self.tls.as_ref().map(session).transpose().map_err(io::Error::other)?;
        let socket = Socket::new(Domain::for_address(peer), Type::STREAM, None)?;
        socket.bind(&SocketAddr::new(self.own, 0).into())?;
        let stream = BufferedStream::new(socket, self.timeout, tls.map(Into::into))?;
        match stream.socket().connect(&peer.into()) {
            Err(error) if error.raw_os_error() != Some(Errno::EINPROGRESS as i32) => Err(error),
            _ => Ok(stream),
        }
    }

    pub(super) fn close(&mut self) {
        self.all.clear();
    }

    pub(super) fn poll_fds(&self) -> Vec<PollFd<'_>> {
        self.all.iter().map(|connection| connection.stream.poll_fd()).collect()
    }

    pub(super) fn receive(&mut self, buffer: &mut [u8], delivery: &mut Delivery<'_>) {
        self.all.retain_mut(|Connection { peer, stream }| {
            let read = stream.fill(buffer).and_then(|queue_delay| {
                stream.unframe(|text| delivery.deliver(*peer, text, queue_delay))
            });
            is_alive_after(*peer, read, delivery.gateway)
        });
    }

    /// Only the current controller is worth a new connection. A reply to an earlier one is dropped.
    pub(super) fn queue(&mut self, to: SocketAddr, text: &[u8], gateway: &mut Gateway) {
        if gateway.controller() == Some(to)
            && self.all.iter().all(|connection| connection.peer != to)
        {
            // One earlier connection may still have replies to send.
            self.all.retain(|connection| connection.stream.is_sending());
            self.all.drain(..self.all.len().saturating_sub(1));
            let opened = self.open(to).map(|stream| self.all.push(Connection { peer: to, stream }));
            is_alive_after(to, opened, gateway);
        }
        self.all.retain_mut(|Connection { peer, stream }| {
            *peer != to || is_alive_after(to, stream.queue_framed(text), gateway)
        });
    }

    pub(super) fn flush(&mut self, gateway: &mut Gateway) {
        self.all.retain_mut(|Connection { peer, stream }| {
            is_alive_after(*peer, stream.flush(), gateway)
        });
    }
}
