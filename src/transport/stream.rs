//! A TCP connection that never blocks, and may be under TLS.

use std::io::{self, ErrorKind, Read, Write};
use std::os::fd::AsFd;
use std::time::Duration;

use nix::poll::{PollFd, PollFlags};
use nix::sys::socket::{MsgFlags, setsockopt, sockopt};
use socket2::{Socket, TcpKeepalive};
use tidegate_h248::tpkt;

/// Bytes that wait for a peer that does not read. Beyond the first, its requests are not read.
/// Beyond the second, the connection is given up.
const BACKLOG: [usize; 2] = [4 << 20, 64 << 20];
/// Bytes read in one turn: a few dozen requests.
const READ: usize = 16 << 10;

pub(crate) struct Stream {
    socket: Socket,
    /// What has been read and not yet used.
    pub(crate) input: Vec<u8>,
    /// As it goes on the wire.
    output: Vec<u8>,
    pub(crate) tls: Option<rustls::Connection>,
}

/// Whether the connection is lost.
pub(crate) fn is_fatal(error: &io::Error) -> bool {
    ![ErrorKind::WouldBlock, ErrorKind::Interrupted].contains(&error.kind())
}

impl Stream {
    /// A peer that takes no data for `patience` has failed.
    pub(crate) fn new(
        socket: Socket,
        patience: Duration,
        mut tls: Option<rustls::Connection>,
    ) -> io::Result<Self> {
        tls.iter_mut().for_each(|tls| tls.set_buffer_limit(Some(BACKLOG[0])));
        socket.set_nonblocking(true)?;
        socket.set_tcp_nodelay(true)?;
        // So that a peer that vanishes is noticed even while nothing is being said.
        let probe = (patience / 3).max(Duration::from_secs(1));
        socket.set_tcp_keepalive(&TcpKeepalive::new().with_time(probe).with_interval(probe))?;
        socket.set_tcp_user_timeout(Some(patience))?;
        setsockopt(&socket, sockopt::ReceiveTimestampns, &true)?;
        Ok(Self { socket, input: Vec::new(), output: Vec::new(), tls })
    }

    pub(crate) fn socket(&self) -> &Socket {
        &self.socket
    }

    pub(crate) fn poll_fd(&self) -> PollFd<'_> {
        let mut flags = PollFlags::empty();
        flags.set(PollFlags::POLLIN, self.output.len() <= BACKLOG[0]);
        flags.set(PollFlags::POLLOUT, self.is_sending());
        PollFd::new(self.socket.as_fd(), flags)
    }

    pub(crate) fn is_sending(&self) -> bool {
        !self.output.is_empty()
    }

    /// Adds to `input`, and gives how long the kernel has had the bytes.
    pub(crate) fn fill(&mut self, buffer: &mut [u8]) -> io::Result<Duration> {
        if self.output.len() > BACKLOG[0] {
            return Err(ErrorKind::WouldBlock.into());
        }
        let (length, _, age) = super::read(&self.socket, &mut buffer[..READ])?;
        let mut bytes = &buffer[..length];
        let Some(tls) = self.tls.as_mut().filter(|_| length > 0) else {
            self.input.extend(bytes);
            return if length > 0 { Ok(age) } else { Err(io::Error::other("it was closed")) };
        };
        while !bytes.is_empty() && tls.read_tls(&mut bytes)? > 0 {
            let state = tls
                .process_new_packets()
                .map_err(|error| io::Error::other(format!("TLS: {error}")))?;
            tls.reader()
                .take(state.plaintext_bytes_to_read() as u64)
                .read_to_end(&mut self.input)?;
        }
        Ok(age)
    }

    /// Takes the whole H.248 messages from `input`.
    pub(crate) fn unframe(&mut self, mut deliver: impl FnMut(&[u8])) -> io::Result<()> {
        let mut used = 0;
        while let Some((text, length)) = tpkt::unframe(&self.input[used..])
            .map_err(|_| io::Error::other("it does not carry TPKT"))?
        {
            // An empty one is a keep-alive.
            if !text.is_empty() {
                deliver(text);
            }
            used += length;
        }
        self.input.drain(..used);
        Ok(())
    }

    pub(crate) fn queue_framed(&mut self, text: &[u8]) -> io::Result<()> {
        let mut framed = Vec::new();
        tpkt::frame(text, &mut framed);
        self.queue(&framed)
    }

    pub(crate) fn queue(&mut self, bytes: &[u8]) -> io::Result<()> {
        match &mut self.tls {
            // Until the peer has shown who it is, this only waits in the session.
            Some(tls) => tls.writer().write_all(bytes).and_then(|()| self.encrypt()),
            None => self.output.write_all(bytes),
        }
    }

    fn encrypt(&mut self) -> io::Result<()> {
        while let Some(tls) = self.tls.as_mut().filter(|tls| tls.wants_write()) {
            tls.write_tls(&mut self.output)?;
        }
        Ok(())
    }

    pub(crate) fn flush(&mut self) -> io::Result<()> {
        self.encrypt()?;
        if self.output.len() > BACKLOG[1] {
            return Err(io::Error::other("the peer does not read"));
        } else if self.is_sending() {
            let sent = self.socket.send_with_flags(&self.output, MsgFlags::MSG_NOSIGNAL.bits())?;
            self.output.drain(..sent);
        }
        Ok(())
    }
}
