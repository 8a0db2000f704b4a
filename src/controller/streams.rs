//! The controller's TCP ports, for Diameter peers and for gateways.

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
use tidegate_controller::{Connection, Controller, Text};
use tidegate_h248::ast::Mid;

use crate::config::{ControllerConfig, Protocol};
use crate::transport::{Stream, is_fatal};

/// From one address. The oldest that has not said who it is makes room.
const MAX_CONNECTIONS: usize = 64;
/// For a peer to say who it is, and to take data.
const PATIENCE: Duration = Duration::from_secs(10);

enum Party {
    /// With the peers that it may be, until TLS has shown its certificate.
    NewPeer(Vec<Text>),
    Peer,
    NewGateway,
    Gateway(SocketAddr),
}

struct Client {
    stream: Stream,
    from: IpAddr,
    party: Party,
    since: Instant,
}

pub(super) struct Streams {
    listeners: Vec<(Protocol, TcpListener, bool)>,
    clients: BTreeMap<Connection, Client>,
    last: Connection,
    gateways: Vec<SocketAddr>,
    pub(super) tls: Option<Arc<ServerConfig>>,
}

/// Without TLS there is nothing to check.
fn is_certified(stream: &Stream, host: &str) -> bool {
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

/// A gateway connects from any port, so among several at one address its MID tells.
fn identify(gateways: &[SocketAddr], from: IpAddr, text: &[u8]) -> Option<SocketAddr> {
    let here: Vec<_> = gateways.iter().copied().filter(|gateway| gateway.ip() == from).collect();
    let mid = tidegate_h248::salvage(text).ok()?.message.header.mid;
    here.iter().copied().find(|&gateway| here.len() == 1 || mid == Mid::from(gateway))
}

impl Client {
    fn is_new(&self) -> bool {
        matches!(self.party, Party::NewPeer(_) | Party::NewGateway)
    }

    fn receive(
        &mut self,
        id: Connection,
        gateways: &[SocketAddr],
        buffer: &mut [u8],
        controller: &mut Controller,
    ) -> io::Result<()> {
        let Self { stream, from, party, .. } = self;
        stream.fill(buffer)?;
        let now = Instant::now();
        if let Party::NewPeer(hosts) = party
            && !stream.input.is_empty()
        {
            let hosts = hosts.drain(..).filter(|host| is_certified(stream, host)).collect();
            let own = stream.socket().local_addr()?.as_socket().map_or(*from, |own| own.ip());
            controller.handle_connect(now, id, hosts, own);
            *party = Party::Peer;
        }
        if matches!(party, Party::Peer | Party::NewPeer(_)) {
            controller.handle_diameter(now, id, &std::mem::take(&mut stream.input));
            return Ok(());
        }
        stream.unframe(|text| {
            if matches!(party, Party::NewGateway)
                && let Some(gateway) = identify(gateways, *from, text)
            {
                *party = Party::Gateway(gateway);
            }
            if let Party::Gateway(gateway) = party {
                crate::log::h248_received(*gateway, text);
                controller.handle_h248(now, *gateway, text);
            }
        })
    }
}

impl Streams {
    pub(super) fn open(config: &ControllerConfig) -> Result<Self> {
        let listen = |&(protocol, address, is_tls): &(Protocol, SocketAddr, bool)| {
            let listener = TcpListener::bind(address)
                .with_context(|| format!("cannot listen on TCP {address}"))?;
            listener.set_nonblocking(true)?;
            anyhow::Ok((protocol, listener, is_tls))
        };
        let listeners = config.ports.iter().map(listen).collect::<Result<_>>()?;
        Ok(Self {
            listeners,
            clients: BTreeMap::new(),
            last: 0,
            gateways: config.controller.gateways.clone(),
            tls: config.tls.clone(),
        })
    }

    pub(super) fn port(&self, wanted: Protocol) -> Option<SocketAddr> {
        self.listeners.iter().find(|(protocol, ..)| *protocol == wanted)?.1.local_addr().ok()
    }

    pub(super) fn poll_fds(&self) -> impl Iterator<Item = PollFd<'_>> {
        let listeners = self
            .listeners
            .iter()
            .map(|(_, listener, _)| PollFd::new(listener.as_fd(), PollFlags::POLLIN));
        listeners.chain(self.clients.values().map(|client| client.stream.poll_fd()))
    }

    /// A stranger's connection is closed unread.
    fn accept(&mut self, at: usize, controller: &mut Controller) -> Option<()> {
        let (protocol, listener, is_tls) = &self.listeners[at];
        let (socket, from) = listener.accept().ok()?;
        let from = from.ip().to_canonical();
        let party = match protocol {
            Protocol::Diameter => Party::NewPeer(
                Some(controller.diameter_peers(from)).filter(|hosts| !hosts.is_empty())?,
            ),
            Protocol::H248 => self
                .gateways
                .iter()
                .any(|gateway| gateway.ip() == from)
                .then_some(Party::NewGateway)?,
        };
        let tls =
            self.tls.clone().filter(|_| *is_tls).map(ServerConnection::new).transpose().ok()?;
        let stream = Stream::new(socket.into(), PATIENCE, tls.map(Into::into)).ok()?;
        let same = || self.clients.iter().filter(|(_, client)| client.from == from);
        if same().count() >= MAX_CONNECTIONS {
            let oldest = *same().find(|(_, client)| client.is_new())?.0;
            self.clients.remove(&oldest);
        }
        self.last += 1;
        self.clients.insert(self.last, Client { stream, from, party, since: Instant::now() });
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
            survives(id, client, read, controller)
                && !(client.is_new() && client.since.elapsed() > PATIENCE)
        });
        (0..listeners.len())
            .filter(|&at| listeners[at])
            .for_each(|at| _ = self.accept(at, controller));
    }

    /// On its newest connection. Without one the message is lost, which the transaction layer repairs.
    pub(super) fn send_h248(&mut self, to: SocketAddr, text: &[u8]) {
        let client = self
            .clients
            .values_mut()
            .rev()
            .find(|client| matches!(client.party, Party::Gateway(own) if own == to));
        client.map(|client| client.stream.queue_framed(text));
    }

    pub(super) fn send(&mut self, id: Connection, bytes: &[u8]) {
        self.clients.get_mut(&id).map(|client| client.stream.queue(bytes));
    }

    pub(super) fn close(&mut self, id: Connection) {
        if let Some(Client { mut stream, .. }) = self.clients.remove(&id) {
            stream.tls.iter_mut().for_each(|tls| tls.send_close_notify());
            let _ = stream.flush();
        }
    }

    pub(super) fn flush(&mut self, controller: &mut Controller) {
        self.clients.retain(|&id, client| {
            let flushed = client.stream.flush();
            survives(id, client, flushed, controller)
        });
    }
}

fn survives(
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
