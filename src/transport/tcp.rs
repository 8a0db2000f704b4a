//! The gateway's connections to its controllers. It opens them, and takes none.

use std::io::{self, ErrorKind, Read, Write};
use std::net::{IpAddr, SocketAddr};
use std::os::fd::AsFd;
use std::time::{Duration, Instant};

use nix::errno::Errno;
use nix::poll::{PollFd, PollFlags};
use nix::sys::socket::{MsgFlags, setsockopt, sockopt};
use rustls::ClientConnection;
use socket2::{Domain, Socket, TcpKeepalive, Type};
use tidegate_gateway::Gateway;
use tidegate_h248::tpkt;
use tidegate_shared::MediaPlane;

use crate::config::Tls;

/// Bytes that wait for a controller that does not read. Beyond the first, the gateway stops reading
/// its requests. Beyond the second, it gives the connection up.
const BACKLOG: [usize; 2] = [4 << 20, 64 << 20];
/// Bytes read in one turn: a few dozen requests.
const READ: usize = 16 << 10;

struct Connection {
    peer: SocketAddr,
    socket: Socket,
    /// Less than one message, between turns.
    input: Vec<u8>,
    /// As it goes on the wire.
    output: Vec<u8>,
    tls: Option<ClientConnection>,
}

pub(super) struct Connections {
    own: IpAddr,
    pub(super) patience: Duration,
    all: Vec<Connection>,
    pub(super) tls: Option<Tls>,
}

impl Connection {
    fn open(
        own: IpAddr,
        peer: SocketAddr,
        patience: Duration,
        tls: Option<&Tls>,
    ) -> io::Result<Self> {
        let session = |tls: &Tls| {
            ClientConnection::new(
                tls.client.clone(),
                tls.controller_name.clone().unwrap_or(peer.ip().into()),
            )
        };
        let mut tls = tls.map(session).transpose().map_err(io::Error::other)?;
        tls.iter_mut().for_each(|tls| tls.set_buffer_limit(Some(BACKLOG[0])));
        let socket = Socket::new(Domain::for_address(peer), Type::STREAM.nonblocking(), None)?;
        socket.bind(&SocketAddr::new(own, 0).into())?;
        socket.set_tcp_nodelay(true)?;
        // So that a controller that vanishes is noticed even while nothing is being said.
        let probe = (patience / 3).max(Duration::from_secs(1));
        socket.set_tcp_keepalive(&TcpKeepalive::new().with_time(probe).with_interval(probe))?;
        socket.set_tcp_user_timeout(Some(patience))?;
        setsockopt(&socket, sockopt::ReceiveTimestampns, &true)?;
        match socket.connect(&peer.into()) {
            Err(error) if error.raw_os_error() != Some(Errno::EINPROGRESS as i32) => Err(error),
            _ => Ok(Self { peer, socket, input: Vec::new(), output: Vec::new(), tls }),
        }
    }

    fn receive(
        &mut self,
        buffer: &mut [u8],
        gateway: &mut Gateway,
        plane: &mut dyn MediaPlane,
    ) -> io::Result<()> {
        if self.output.len() > BACKLOG[0] {
            return Ok(());
        }
        let (length, _, age) = super::read(&self.socket, &mut buffer[..READ])?;
        if length == 0 {
            return Err(io::Error::other("it was closed"));
        }
        self.take_in(&buffer[..length])?;
        let mut used = 0;
        while let Some((text, length)) = tpkt::unframe(&self.input[used..])
            .map_err(|_| io::Error::other("it does not carry TPKT"))?
        {
            // An empty one is a keep-alive.
            if !text.is_empty() {
                super::deliver(gateway, (self.peer, text), age, plane);
            }
            used += length;
        }
        self.input.drain(..used);
        Ok(())
    }

    fn take_in(&mut self, mut bytes: &[u8]) -> io::Result<()> {
        let Some(tls) = &mut self.tls else { return self.input.write_all(bytes) };
        while !bytes.is_empty() && tls.read_tls(&mut bytes)? > 0 {
            let state = tls
                .process_new_packets()
                .map_err(|error| io::Error::other(format!("TLS: {error}")))?;
            tls.reader()
                .take(state.plaintext_bytes_to_read() as u64)
                .read_to_end(&mut self.input)?;
        }
        Ok(())
    }

    fn queue(&mut self, text: &[u8]) -> io::Result<()> {
        let Some(tls) = &mut self.tls else {
            tpkt::frame(text, &mut self.output);
            return Ok(());
        };
        let mut framed = Vec::new();
        tpkt::frame(text, &mut framed);
        // Until the controller has shown who it is, this only waits in the session.
        tls.writer().write_all(&framed)?;
        self.encrypt()
    }

    fn encrypt(&mut self) -> io::Result<()> {
        while let Some(tls) = self.tls.as_mut().filter(|tls| tls.wants_write()) {
            tls.write_tls(&mut self.output)?;
        }
        Ok(())
    }

    fn flush(&mut self) -> io::Result<()> {
        self.encrypt()?;
        if self.output.len() > BACKLOG[1] {
            return Err(io::Error::other("the controller does not read"));
        } else if !self.output.is_empty() {
            let sent = self.socket.send_with_flags(&self.output, MsgFlags::MSG_NOSIGNAL.bits())?;
            self.output.drain(..sent);
        }
        Ok(())
    }
}

/// Tells the gateway of a failure. Returns whether the connection lives.
fn survives(peer: SocketAddr, result: io::Result<()>, gateway: &mut Gateway) -> bool {
    let failure = result
        .err()
        .filter(|error| ![ErrorKind::WouldBlock, ErrorKind::Interrupted].contains(&error.kind()));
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

    pub(super) fn poll_fds(&self) -> Vec<PollFd<'_>> {
        let wanted = |one: &Connection| {
            let mut flags = PollFlags::empty();
            flags.set(PollFlags::POLLIN, one.output.len() <= BACKLOG[0]);
            flags.set(PollFlags::POLLOUT, !one.output.is_empty());
            flags
        };
        self.all.iter().map(|one| PollFd::new(one.socket.as_fd(), wanted(one))).collect()
    }

    pub(super) fn receive(
        &mut self,
        buffer: &mut [u8],
        gateway: &mut Gateway,
        plane: &mut dyn MediaPlane,
    ) {
        self.all.retain_mut(|one| survives(one.peer, one.receive(buffer, gateway, plane), gateway));
    }

    /// Only the current controller is worth a new connection. A reply to an earlier one is dropped.
    pub(super) fn queue(&mut self, to: SocketAddr, text: &[u8], gateway: &mut Gateway) {
        if gateway.controller() == Some(to) && self.all.iter().all(|one| one.peer != to) {
            // One earlier connection may still have replies to send.
            self.all.retain(|one| !one.output.is_empty());
            self.all.drain(..self.all.len().saturating_sub(1));
            let opened = Connection::open(self.own, to, self.patience, self.tls.as_ref())
                .map(|new| self.all.push(new));
            survives(to, opened, gateway);
        }
        self.all.retain_mut(|one| one.peer != to || survives(to, one.queue(text), gateway));
    }

    pub(super) fn flush(&mut self, gateway: &mut Gateway) {
        self.all.retain_mut(|one| survives(one.peer, one.flush(), gateway));
    }
}
