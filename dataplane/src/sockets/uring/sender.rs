//! Sends a burst of datagrams through io_uring with one system call, and waits for every result.
//! The payloads are only borrowed, so nothing may stay submitted when it returns.

use std::io;
use std::net::SocketAddr;
use std::os::fd::{AsRawFd, BorrowedFd, RawFd};

use io_uring::types::Fd;
use io_uring::{IoUring, opcode, squeue};
use nix::errno::Errno;
use socket2::SockAddr;

use super::receiver::{BUFFERS, new_ring};

/// How often the kernel is asked again while it lacks the memory to take a burst.
const ATTEMPTS: u32 = 64;

pub(super) struct Outgoing<'a> {
    pub(super) socket: BorrowedFd<'a>,
    pub(super) to: SocketAddr,
    pub(super) traffic_class: u8,
    pub(super) hop_limit: u8,
    pub(super) payload: &'a [u8],
}

/// A control message that holds one `int`.
#[repr(C)]
struct Control {
    header: libc::cmsghdr,
    value: i32,
}

impl Control {
    fn new(level: i32, kind: i32, value: u8) -> Self {
        // SAFETY: all zeroes is a valid cmsghdr.
        let mut header: libc::cmsghdr = unsafe { std::mem::zeroed() };
        header.cmsg_len = (size_of::<libc::cmsghdr>() + size_of::<i32>()) as _;
        (header.cmsg_level, header.cmsg_type) = (level, kind);
        Self { header, value: value.into() }
    }
}

/// All that one `sendmsg` points to.
struct Message {
    socket: RawFd,
    header: libc::msghdr,
    to: SockAddr,
    payload: libc::iovec,
    controls: [Control; 2],
}

impl Message {
    /// Its header points nowhere until `entry` is called.
    fn new(outgoing: &Outgoing<'_>) -> Self {
        let (level, class, hops) = match outgoing.to {
            SocketAddr::V4(_) => (libc::IPPROTO_IP, libc::IP_TOS, libc::IP_TTL),
            SocketAddr::V6(_) => (libc::IPPROTO_IPV6, libc::IPV6_TCLASS, libc::IPV6_HOPLIMIT),
        };
        Self {
            socket: outgoing.socket.as_raw_fd(),
            // SAFETY: all zeroes is a valid msghdr.
            header: unsafe { std::mem::zeroed() },
            to: outgoing.to.into(),
            payload: libc::iovec {
                iov_base: outgoing.payload.as_ptr().cast_mut().cast(),
                iov_len: outgoing.payload.len(),
            },
            controls: [
                Control::new(level, class, outgoing.traffic_class),
                Control::new(level, hops, outgoing.hop_limit),
            ],
        }
    }

    /// The submission for this message, which must not move afterwards.
    fn entry(&mut self) -> squeue::Entry {
        let Self { socket, header, to, payload, controls } = self;
        (header.msg_name, header.msg_namelen) = (to.as_ptr().cast_mut().cast(), to.len());
        (header.msg_iov, header.msg_iovlen) = (payload, 1);
        (header.msg_control, header.msg_controllen) =
            (controls.as_mut_ptr().cast(), size_of_val(controls) as _);
        // With MSG_DONTWAIT a full socket buffer refuses the datagram rather than parking it.
        opcode::SendMsg::new(Fd(*socket), header).flags(libc::MSG_DONTWAIT as u32).build()
    }
}

pub(super) struct Sender {
    /// `None` after a burst was abandoned, until the next one makes a new ring.
    ring: Option<IoUring>,
    messages: Vec<Message>,
    results: Vec<Result<(), Errno>>,
}

impl Sender {
    pub(super) fn new() -> io::Result<Self> {
        Ok(Self {
            ring: Some(new_ring()?),
            messages: Vec::with_capacity(BUFFERS.into()),
            results: Vec::with_capacity(BUFFERS.into()),
        })
    }

    /// Sends at most `BUFFERS` datagrams in order, and gives the result of each. Whether it
    /// succeeds or fails, the kernel has no pointer to a payload left when it returns.
    pub(super) fn send<'a>(
        &mut self,
        burst: impl Iterator<Item = Outgoing<'a>>,
    ) -> io::Result<&[Result<(), Errno>]> {
        self.send_through(burst, IoUring::submit_and_wait)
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
            let entry = message.entry().user_data(position);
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
        let (mut sender, socket, huge) = (Sender::new().unwrap(), Loopback::new(), [0; 70_000]);
        let burst = socket.datagram(&huge).chain(socket.datagram(b"fits"));
        assert_eq!(sender.send(burst).unwrap(), [Err(Errno::EMSGSIZE), Ok(())]);
        assert_eq!(socket.receive(), b"fits");
    }

    #[test]
    fn a_brief_shortage_in_the_kernel_loses_nothing() {
        let (mut sender, socket) = (Sender::new().unwrap(), Loopback::new());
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
        let (mut sender, socket) = (Sender::new().unwrap(), Loopback::new());
        let results = sender.send_through(socket.datagram(b"stale"), failing(libc::EAGAIN));
        assert_eq!(results.unwrap(), [Err(Errno::EAGAIN)]);
        assert!(sender.send_through(socket.datagram(b"stale"), failing(libc::EBADF)).is_err());
        assert_eq!(sender.send(socket.datagram(b"fresh")).unwrap(), [Ok(())]);
        assert_eq!(socket.receive(), b"fresh");
    }
}
