//! Sends a burst of datagrams through io_uring with one system call, and waits for every result.
//! The payloads are only borrowed, so nothing may stay submitted when it returns.

use std::io;

use io_uring::types::Fd;
use io_uring::{IoUring, opcode};
use nix::errno::Errno;

use super::new_ring;
use crate::sockets::calls::{BUFFERS, Outgoing, Sender};
use crate::sockets::message::Message;

/// How often the kernel is asked again while it lacks the memory to take a burst.
const ATTEMPTS: u32 = 64;

pub(in crate::sockets) struct UringSender {
    /// `None` after a burst was abandoned, until the next one makes a new ring.
    ring: Option<IoUring>,
    messages: Vec<Message>,
    results: Vec<Result<(), Errno>>,
}

impl UringSender {
    pub(in crate::sockets) fn new() -> io::Result<Self> {
        Ok(Self {
            ring: Some(new_ring()?),
            messages: Vec::with_capacity(BUFFERS.into()),
            results: Vec::with_capacity(BUFFERS.into()),
        })
    }

    /// `enter` is the system call, which tests replace with one that fails.
    fn send_through<'a>(
        &mut self,
        burst: impl Iterator<Item = Outgoing<'a>>,
        mut enter: impl FnMut(&IoUring, usize) -> io::Result<usize>,
    ) -> io::Result<&[Result<(), Errno>]> {
        // The caller's code runs before anything is submitted, so a panic in it leaves nothing behind.
        self.messages.clear();
        self.messages.extend(burst.take(BUFFERS.into()).map(|outgoing| Message::new(&outgoing)));
        // A datagram that the kernel never takes keeps this result.
        self.results.clear();
        self.results.resize(self.messages.len(), Err(Errno::EAGAIN));
        let ring = match &mut self.ring {
            Some(ring) => ring,
            none => none.insert(new_ring()?),
        };

        let mut outstanding = 0;
        for (message, position) in self.messages.iter_mut().zip(0..) {
            // With MSG_DONTWAIT a full socket buffer refuses the datagram rather than parking it.
            let send = opcode::SendMsg::new(Fd(message.socket), message.header());
            let entry = send.flags(libc::MSG_DONTWAIT as u32).build().user_data(position);
            // SAFETY: the message and its payload outlive this function. It returns only when the
            // entry has completed, or after dropping the ring before the kernel has read the entry.
            outstanding += usize::from(unsafe { ring.submission().push(&entry) }.is_ok());
        }
        let mut attempts = 0;
        while outstanding > 0 {
            let entered = enter(ring, outstanding);
            for completion in ring.completion() {
                outstanding -= 1;
                self.results[completion.user_data() as usize] = match completion.result() {
                    0.. => Ok(()),
                    negative => Err(Errno::from_raw(-negative)),
                };
            }
            let Err(error) = entered else { continue };
            let is_shortage = matches!(error.raw_os_error(), Some(libc::EAGAIN | libc::EBUSY));
            if error.kind() == io::ErrorKind::Interrupted {
                continue;
            } else if is_shortage && attempts < ATTEMPTS {
                attempts += 1;
                std::thread::yield_now();
                continue;
            }
            // A send that may not block completes within the call that submits it, so whatever is
            // outstanding is still unread in the submission queue. If that were ever not so, there
            // would be no way to wait for the kernel, and no sound way to return.
            if ring.submission().len() < outstanding {
                tracing::error!(%error, "io_uring holds datagrams and cannot be waited for");
                std::process::abort();
            }
            self.ring = None;
            return if is_shortage { Ok(&self.results) } else { Err(error) };
        }
        Ok(&self.results)
    }
}

impl Sender for UringSender {
    fn send<'a>(
        &mut self,
        burst: impl Iterator<Item = Outgoing<'a>>,
    ) -> io::Result<&[Result<(), Errno>]> {
        self.send_through(burst, IoUring::submit_and_wait)
    }
}

#[cfg(test)]
mod tests {
    use std::net::UdpSocket;
    use std::os::fd::AsFd;

    use super::*;

    /// A socket that sends to itself.
    struct Loopback(UdpSocket);

    impl Loopback {
        fn new() -> Self {
            Self(UdpSocket::bind("127.0.0.1:0").unwrap())
        }

        fn datagram<'a>(&'a self, payload: &'a [u8]) -> impl Iterator<Item = Outgoing<'a>> {
            let (socket, to) = (self.0.as_fd(), self.0.local_addr().unwrap());
            std::iter::once(Outgoing { socket, to, traffic_class: 0, hop_limit: 64, payload })
        }

        fn receive(&self) -> Vec<u8> {
            let mut buffer = [0; 16];
            self.0.set_read_timeout(Some(std::time::Duration::from_secs(10))).unwrap();
            let length = self.0.recv(&mut buffer).unwrap();
            buffer[..length].to_vec()
        }
    }

    fn failing(errno: i32) -> impl FnMut(&IoUring, usize) -> io::Result<usize> {
        move |_, _| Err(io::Error::from_raw_os_error(errno))
    }

    #[test]
    fn each_datagram_gets_its_own_result() {
        let (mut sender, socket, huge) =
            (UringSender::new().unwrap(), Loopback::new(), [0; 70_000]);
        let burst = socket.datagram(&huge).chain(socket.datagram(b"fits"));
        assert_eq!(sender.send(burst).unwrap(), [Err(Errno::EMSGSIZE), Ok(())]);
        assert_eq!(socket.receive(), b"fits");
    }

    #[test]
    fn a_brief_shortage_in_the_kernel_loses_nothing() {
        let (mut sender, socket) = (UringSender::new().unwrap(), Loopback::new());
        let mut errors = vec![libc::EAGAIN, libc::EINTR, libc::EBUSY];
        let enter = |ring: &IoUring, wanted| match errors.pop() {
            Some(errno) => Err(io::Error::from_raw_os_error(errno)),
            None => ring.submit_and_wait(wanted),
        };
        assert_eq!(sender.send_through(socket.datagram(b"late"), enter).unwrap(), [Ok(())]);
        assert_eq!(socket.receive(), b"late");
    }

    #[test]
    fn a_burst_that_was_given_up_is_never_submitted_later() {
        let (mut sender, socket) = (UringSender::new().unwrap(), Loopback::new());
        let results = sender.send_through(socket.datagram(b"stale"), failing(libc::EAGAIN));
        assert_eq!(results.unwrap(), [Err(Errno::EAGAIN)]);
        assert!(sender.send_through(socket.datagram(b"stale"), failing(libc::EBADF)).is_err());
        assert_eq!(sender.send(socket.datagram(b"fresh")).unwrap(), [Ok(())]);
        assert_eq!(socket.receive(), b"fresh");
    }
}
