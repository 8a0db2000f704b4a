//! The controller's TCP ports, for Diameter peers and for gateways, each of which may be under TLS.
//!
//! This module owns the listeners and the connections. It lets in only configured addresses, works
//! out which peer or gateway a connection is, and moves bytes to and from the `Controller` that it
//! is lent.

use std::collections::BTreeMap;
use std::io;
use std::net::{IpAddr, SocketAddr, TcpListener};
use std::os::fd::AsFd;
use std::sync::Arc;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use nix::poll::{PollFd, PollFlags};
use rustls::pki_types::ServerName;
use rustls::server::ParsedCertificate;
use rustls::{ServerConfig, ServerConnection};
use tidegate_config::{ControllerConfig, Protocol, TcpPort};
use tidegate_controller::{Connection, Controller, Text};
use tidegate_h248::ast::Mid;
use tidegate_process::log;

use crate::tcp_stream::{BufferedStream, is_fatal};

/// Connections from one address. At the limit, the oldest that is still unidentified makes room.
const MAX_CONNECTIONS: usize = 64;
/// How long a peer may take to identify itself, and to take data.
const PEER_TIMEOUT: Duration = Duration::from_secs(10);

/// Who is at the other end of a connection.
enum Remote {
    /// A Diameter peer that has sent nothing yet, with the hosts that its address allows it to be.
    UnidentifiedPeer(Vec<Text>),
    Peer,
    UnidentifiedGateway,
    Gateway(SocketAddr),
}

struct Client {
    stream: BufferedStream,
    from: IpAddr,
    remote: Remote,
    since: Instant,
}

struct Listener {
    protocol: Protocol,
    socket: TcpListener,
    is_tls: bool,
}

pub(super) struct TcpPorts {
    listeners: Vec<Listener>,
    clients: BTreeMap<Connection, Client>,
    last: Connection,
    gateways: Vec<SocketAddr>,
    pub(super) tls: Option<Arc<ServerConfig>>,
}

/// Whether the peer's certificate is valid for `host`. Without TLS there is nothing to check.
fn is_certified(stream: &BufferedStream, host: &str) -> bool {
    stream.tls.as_ref().is_none_or(|tls| {
        let certificate = tls
            .peer_certificates()
            .and_then(<[_]>::first)
            .and_then(|own| ParsedCertificate::try_from(own).ok());
        certificate
            .zip(ServerName::try_from(host).ok())
            .is_some_and(|(own, name)| rustls::client::verify_server_name(&own, &name).is_ok())
    })
}

/// Which gateway has sent this first message. A gateway connects from any port, so among several at
/// one address only its MID tells.
fn identify(gateways: &[SocketAddr], from: IpAddr, text: &[u8]) -> Option<SocketAddr> {
    let here: Vec<_> = gateways.iter().copied().filter(|gateway| gateway.ip() == from).collect();
    let mid = tidegate_h248::parse_partial(text).ok()?.message.header.mid;
    here.iter().copied().find(|&gateway| here.len() == 1 || mid == Mid::from(gateway))
}

impl Client {
    fn is_unidentified(&self) -> bool {
        matches!(self.remote, Remote::UnidentifiedPeer(_) | Remote::UnidentifiedGateway)
    }

    fn receive(
        &mut self,
        id: Connection,
        gateways: &[SocketAddr],
        buffer: &mut [u8],
        controller: &mut Controller,
    ) -> io::Result<()> {
        let Self { stream, from, remote, .. } = self;
        stream.fill(buffer)?;
        let now = Instant::now();
        if let Remote::UnidentifiedPeer(hosts) = remote
            && !stream.input.is_empty()
        {
            let hosts = hosts.drain(..).filter(|host| is_certified(stream, host)).collect();
            let own = stream.socket().local_addr()?.as_socket().map_or(*from, |own| own.ip());
            controller.handle_connect(now, id, hosts, own);
            *remote = Remote::Peer;
        }
        if matches!(remote, Remote::Peer | Remote::UnidentifiedPeer(_)) {
            controller.handle_diameter(now, id, &std::mem::take(&mut stream.input));
            return Ok(());
        }
        stream.unframe(|text| {
            if matches!(remote, Remote::UnidentifiedGateway)
                && let Some(gateway) = identify(gateways, *from, text)
            {
                *remote = Remote::Gateway(gateway);
            }
            if let Remote::Gateway(gateway) = remote {
                log::h248_received(*gateway, text);
                controller.handle_h248(now, *gateway, text);
            }
        })
    }
}

impl TcpPorts {
    pub(super) fn open(config: &ControllerConfig) -> Result<Self> {
        let listen = |&TcpPort { protocol, address, is_tls }: &TcpPort| {
            let listener = TcpListener::bind(address)
                .with_context(|| format!("cannot listen on TCP {address}"))?;
            listener.set_nonblocking(true)?;
            anyhow::Ok(Listener { protocol, socket: listener, is_tls })
        };
        let listeners = config.tcp_ports.iter().map(listen).collect::<Result<_>>()?;
        Ok(Self {
            listeners,
            clients: BTreeMap::new(),
            last: 0,
            gateways: config.controller.gateways.clone(),
            tls: config.tls.clone(),
        })
    }

    pub(super) fn port(&self, wanted: Protocol) -> Option<SocketAddr> {
        self.listeners.iter().find(|listener| listener.protocol == wanted)?.socket.local_addr().ok()
    }

    pub(super) fn poll_fds(&self) -> impl Iterator<Item = PollFd<'_>> {
        let listeners = self
            .listeners
            .iter()
            .map(|listener| PollFd::new(listener.socket.as_fd(), PollFlags::POLLIN));
        listeners.chain(self.clients.values().map(|client| client.stream.poll_fd()))
    }

    /// Accepts one connection. One from an address that is not configured is closed unread.
    fn accept(&mut self, at: usize, controller: &mut Controller) -> Option<()> {
        let Listener { protocol, socket: listener, is_tls } = &self.listeners[at];
        let (socket, from) = listener.accept().ok()?;
        let from = from.ip().to_canonical();
        let remote = match protocol {
            Protocol::Diameter => Remote::UnidentifiedPeer(
                Some(controller.diameter_peers(from)).filter(|hosts| !hosts.is_empty())?,
            ),
            Protocol::H248 => self
                .gateways
                .iter()
                .any(|gateway| gateway.ip() == from)
                .then_some(Remote::UnidentifiedGateway)?,
        };
        let tls =
            self.tls.clone().filter(|_| *is_tls).map(ServerConnection::new).transpose().ok()?;
        let stream = BufferedStream::new(socket.into(), PEER_TIMEOUT, tls.map(Into::into)).ok()?;
        let same = || self.clients.iter().filter(|(_, client)| client.from == from);
        if same().count() >= MAX_CONNECTIONS {
            let oldest = *same().find(|(_, client)| client.is_unidentified())?.0;
            self.clients.remove(&oldest);
        }
        self.last += 1;
        self.clients.insert(self.last, Client { stream, from, remote, since: Instant::now() });
        Some(())
    }

    /// `ready` is by the order of `poll_fds`.
    pub(super) fn receive(
        &mut self,
        ready: &[bool],
        buffer: &mut [u8],
        controller: &mut Controller,
    ) {
        let (listeners, clients) = ready.split_at(self.listeners.len());
        let mut is_ready = clients.iter();
        self.clients.retain(|&id, client| {
            let read = if is_ready.next() == Some(&true) {
                client.receive(id, &self.gateways, buffer, controller)
            } else {
                Ok(())
            };
            is_alive_after(id, client, read, controller)
                && !(client.is_unidentified() && client.since.elapsed() > PEER_TIMEOUT)
        });
        for at in (0..listeners.len()).filter(|&at| listeners[at]) {
            self.accept(at, controller);
        }
    }

    /// Queues a message on the gateway's newest connection. Without one the message is lost, which
    /// the transaction layer repairs.
    pub(super) fn send_h248(&mut self, to: SocketAddr, text: &[u8]) {
        let client = self
            .clients
            .values_mut()
            .rev()
            .find(|client| matches!(client.remote, Remote::Gateway(own) if own == to));
        if let Some(client) = client {
            let _ = client.stream.queue_framed(text);
        }
    }

    pub(super) fn send(&mut self, id: Connection, bytes: &[u8]) {
        if let Some(client) = self.clients.get_mut(&id) {
            let _ = client.stream.queue(bytes);
        }
    }

    pub(super) fn close(&mut self, id: Connection) {
        if let Some(Client { mut stream, .. }) = self.clients.remove(&id) {
            if let Some(tls) = &mut stream.tls {
                tls.send_close_notify();
            }
            let _ = stream.flush();
        }
    }

    pub(super) fn flush(&mut self, controller: &mut Controller) {
        self.clients.retain(|&id, client| {
            let flushed = client.stream.flush();
            is_alive_after(id, client, flushed, controller)
        });
    }
}

/// Whether a connection outlives the result of an operation. If not, the controller is told.
fn is_alive_after(
    id: Connection,
    client: &mut Client,
    result: io::Result<()>,
    controller: &mut Controller,
) -> bool {
    let Some(error) = result.err().filter(is_fatal) else { return true };
    tracing::info!("the connection from {} has ended: {error}", client.from);
    // TLS may have an alert to give.
    let _ = client.stream.flush();
    controller.handle_disconnect(id);
    false
}
