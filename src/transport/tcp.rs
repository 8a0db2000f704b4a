//! The gateway's connections to its controllers. It opens them, and takes none.

use std::io;
use std::net::{IpAddr, SocketAddr};
use std::time::{Duration, Instant};

use nix::errno::Errno;
use nix::poll::PollFd;
use rustls::ClientConnection;
use socket2::{Domain, Socket, Type};
use tidegate_gateway::Gateway;
use tidegate_shared::MediaPlane;

use super::stalled::Stalled;
use super::stream::{Stream, is_fatal};
use crate::config::Tls;

pub(super) struct Connections {
    own: IpAddr,
    pub(super) patience: Duration,
    all: Vec<(SocketAddr, Stream)>,
    pub(super) tls: Option<Tls>,
}

/// Tells the gateway of a failure. Returns whether the connection lives.
fn survives(peer: SocketAddr, result: io::Result<()>, gateway: &mut Gateway) -> bool {
    let failure = result.err().filter(is_fatal);
    failure
        .map(|error| {
            gateway.handle_disconnect(Instant::now(), peer, &format!("has no connection: {error}"))
        })
        .is_none()
}

impl Connections {
    pub(super) fn new(own: IpAddr, patience: Duration, tls: Option<Tls>) -> Self {
        Self { own, patience, all: Vec::new(), tls }
    }

    fn open(&self, peer: SocketAddr) -> io::Result<Stream> {
        let session = |tls: &Tls| {
            ClientConnection::new(
                tls.client.clone(),
                tls.controller_name.clone().unwrap_or(peer.ip().into()),
            )
        };
        let tls = self.tls.as_ref().map(session).transpose().map_err(io::Error::other)?;
        let socket = Socket::new(Domain::for_address(peer), Type::STREAM, None)?;
        socket.bind(&SocketAddr::new(self.own, 0).into())?;
        let stream = Stream::new(socket, self.patience, tls.map(Into::into))?;
        match stream.socket().connect(&peer.into()) {
            Err(error) if error.raw_os_error() != Some(Errno::EINPROGRESS as i32) => Err(error),
            _ => Ok(stream),
        }
    }

    pub(super) fn close(&mut self) {
        self.all.clear();
    }

    pub(super) fn poll_fds(&self) -> Vec<PollFd<'_>> {
        self.all.iter().map(|(_, stream)| stream.poll_fd()).collect()
    }

    pub(super) fn receive(
        &mut self,
        buffer: &mut [u8],
        gateway: &mut Gateway,
        mut stalled: Option<&mut Stalled>,
        plane: &mut dyn MediaPlane,
    ) {
        self.all.retain_mut(|(peer, stream)| {
            let read = stream.fill(buffer).and_then(|age| {
                stream.unframe(|text| {
                    super::deliver(gateway, (*peer, text), age, stalled.as_deref_mut(), plane)
                })
            });
            survives(*peer, read, gateway)
        });
    }

    /// Only the current controller is worth a new connection. A reply to an earlier one is dropped.
    pub(super) fn queue(&mut self, to: SocketAddr, text: &[u8], gateway: &mut Gateway) {
        if gateway.controller() == Some(to) && self.all.iter().all(|(peer, _)| *peer != to) {
            // One earlier connection may still have replies to send.
            self.all.retain(|(_, stream)| stream.is_sending());
            self.all.drain(..self.all.len().saturating_sub(1));
            let opened = self.open(to).map(|new| self.all.push((to, new)));
            survives(to, opened, gateway);
        }
        self.all.retain_mut(|(peer, stream)| {
            *peer != to || survives(to, stream.queue_framed(text), gateway)
        });
    }

    pub(super) fn flush(&mut self, gateway: &mut Gateway) {
        self.all.retain_mut(|(peer, stream)| survives(*peer, stream.flush(), gateway));
    }
}
