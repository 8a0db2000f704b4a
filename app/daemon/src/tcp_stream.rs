//! A TCP connection that never blocks, and may be under TLS. H.248 and Diameter both use it.
//!
//! It owns the socket and bounded buffers for each direction, and can frame H.248 messages by TPKT
//! (H.248.1 Annex D.2). Whoever holds it polls it, and decides what a failure means.

use std::io::{self, ErrorKind, Read, Write};
use std::os::fd::AsFd;
use std::time::Duration;

use nix::poll::{PollFd, PollFlags};
use nix::sys::socket::{MsgFlags, setsockopt, sockopt};
use socket2::{Socket, TcpKeepalive};
use tidegate_h248::tpkt;
use tidegate_process::udp::{self, Reception};

/// Bytes of output beyond which the peer's requests are not read, until it has taken its replies.
const PAUSE_READING_AT: usize = 4 << 20;
/// Bytes of output beyond which the connection is given up.
const MAX_OUTPUT: usize = 64 << 20;
/// Bytes read in one turn: a few dozen requests.
const READ_SIZE: usize = 16 << 10;

pub(crate) struct BufferedStream {
    socket: Socket,
    /// What has been read and not yet used.
    pub(crate) input: Vec<u8>,
    /// What waits to be sent, as it goes on the wire.
    output: Vec<u8>,
    pub(crate) tls: Option<rustls::Connection>,
}

/// Whether an error means that the connection is lost.
pub(crate) fn is_fatal(error: &io::Error) -> bool {
    ![ErrorKind::WouldBlock, ErrorKind::Interrupted].contains(&error.kind())
}

impl BufferedStream {
    /// A peer that takes no data for `timeout` has failed.
    pub(crate) fn new(
        socket: Socket,
        timeout: Duration,
        mut tls: Option<rustls::Connection>,
    ) -> io::Result<Self> {
        if let Some(tls) = &mut tls {
            tls.set_buffer_limit(Some(PAUSE_READING_AT));
        }
        socket.set_nonblocking(true)?;
        socket.set_tcp_nodelay(true)?;
        // Keep-alives find a peer that has vanished even while the connection is idle.
        let probe = (timeout / 3).max(Duration::from_secs(1));
        socket.set_tcp_keepalive(&TcpKeepalive::new().with_time(probe).with_interval(probe))?;
        socket.set_tcp_user_timeout(Some(timeout))?;
        setsockopt(&socket, sockopt::ReceiveTimestampns, &true)?;
        Ok(Self { socket, input: Vec::new(), output: Vec::new(), tls })
    }

    pub(crate) fn socket(&self) -> &Socket {
        &self.socket
    }

    pub(crate) fn poll_fd(&self) -> PollFd<'_> {
        let mut flags = PollFlags::empty();
        flags.set(PollFlags::POLLIN, self.output.len() <= PAUSE_READING_AT);
        flags.set(PollFlags::POLLOUT, self.is_sending());
        PollFd::new(self.socket.as_fd(), flags)
    }

    pub(crate) fn is_sending(&self) -> bool {
        !self.output.is_empty()
    }

    /// Reads once and adds the plain text to `input`. Gives how long the bytes waited in the
    /// kernel.
    pub(crate) fn fill(&mut self, buffer: &mut [u8]) -> io::Result<Duration> {
        if self.output.len() > PAUSE_READING_AT {
            return Err(ErrorKind::WouldBlock.into());
        }
        let Reception { length, queue_delay, .. } =
            udp::receive(&self.socket, &mut buffer[..READ_SIZE])?;
        let mut bytes = &buffer[..length];
        let Some(tls) = self.tls.as_mut().filter(|_| length > 0) else {
            self.input.extend(bytes);
            return if length > 0 {
                Ok(queue_delay)
            } else {
                Err(io::Error::other("it was closed"))
            };
        };
        while !bytes.is_empty() && tls.read_tls(&mut bytes)? > 0 {
            let state = tls
                .process_new_packets()
                .map_err(|error| io::Error::other(format!("TLS: {error}")))?;
            tls.reader()
                .take(state.plaintext_bytes_to_read() as u64)
                .read_to_end(&mut self.input)?;
        }
        Ok(queue_delay)
    }

    /// Takes each whole H.248 message out of `input`, and passes it to `deliver`.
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
            // Until the handshake has ended, rustls keeps these bytes and sends none of them.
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
        if self.output.len() > MAX_OUTPUT {
            return Err(io::Error::other("the peer does not read"));
        } else if self.is_sending() {
            let sent = self.socket.send_with_flags(&self.output, MsgFlags::MSG_NOSIGNAL.bits())?;
            self.output.drain(..sent);
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use std::net::{TcpListener, TcpStream};

    use super::*;

    fn connected() -> (BufferedStream, TcpStream) {
        let listener = TcpListener::bind("127.0.0.1:0").unwrap();
        let own = TcpStream::connect(listener.local_addr().unwrap()).unwrap();
        let stream = BufferedStream::new(own.into(), Duration::from_secs(10), None).unwrap();
        (stream, listener.accept().unwrap().0)
    }

    #[test]
    fn half_a_message_waits_for_its_rest_and_keep_alives_are_skipped() {
        let (mut stream, _peer) = connected();
        let (mut framed, mut messages) = (Vec::new(), Vec::new());
        for text in [&b"one"[..], b"", b"two"] {
            tpkt::frame(text, &mut framed);
        }
        for part in framed.chunks(5) {
            stream.input.extend(part);
            stream.unframe(|text| messages.push(text.to_vec())).unwrap();
        }
        assert_eq!(messages, [b"one", b"two"]);
        assert!(stream.input.is_empty());
    }

    #[test]
    fn a_peer_that_does_not_read_is_first_not_heard_and_then_given_up() {
        let (mut stream, _peer) = connected();
        stream.queue(&vec![0; PAUSE_READING_AT + 1]).unwrap();
        assert!(!stream.poll_fd().events().contains(PollFlags::POLLIN));
        stream.queue(&vec![0; MAX_OUTPUT - PAUSE_READING_AT]).unwrap();
        assert!(is_fatal(&stream.flush().unwrap_err()));
    }
}
