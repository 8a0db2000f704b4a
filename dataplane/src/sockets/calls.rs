//! What a worker needs of the system calls that move its datagrams. `uring` does that through
//! io_uring, and `plain` through epoll, `recvmmsg` and `sendmmsg`.

use std::io;
use std::net::SocketAddr;
use std::os::fd::{BorrowedFd, RawFd};
use std::time::Duration;

use nix::errno::Errno;

/// How many datagrams a worker can hold at once.
pub(super) const BUFFERS: u16 = 512;
/// The longest payload that is received whole.
pub(super) const MAX_PAYLOAD: usize = crate::packet::LONGEST_PAYLOAD;
/// Room for a `sockaddr_in6`.
pub(super) const NAME_SIZE: usize = 32;
/// Room for the control messages with the traffic class and the hop limit.
pub(super) const CONTROL_SIZE: usize = 64;

/// The right to one filled buffer, until it is recycled.
pub(super) struct Filled {
    pub(super) id: u16,
    /// How many bytes of the buffer the kernel has written. The payload is the last of them.
    pub(super) length: usize,
}

pub(super) enum Event {
    Datagram(RawFd, Filled),
    /// Nothing more is received on the socket until [`Receiver::listen`] is called for it again.
    Ended(RawFd),
}

/// What the kernel has said of a received datagram.
pub(super) struct Arrival<'a> {
    /// The source, as a `sockaddr`.
    pub(super) name: &'a [u8],
    pub(super) control: &'a [u8],
    pub(super) payload_length: usize,
    pub(super) is_truncated: bool,
}

pub(super) trait Receiver {
    /// The socket must stay open until [`Event::Ended`] has been reported for it.
    fn listen(&mut self, socket: BorrowedFd<'_>) -> io::Result<()>;

    fn cancel(&mut self, socket: BorrowedFd<'_>) -> io::Result<()>;

    /// Sleeps until something happens, and reports it. Returns whether the worker was woken.
    fn wait(&mut self, timeout: Option<Duration>, report: impl FnMut(Event)) -> io::Result<bool>;

    fn arrival(&self, filled: &Filled) -> Option<Arrival<'_>>;

    /// The whole of a filled buffer, including the room behind what the kernel wrote.
    fn buffer(&self, filled: &Filled) -> &[u8];

    fn buffer_mut(&mut self, filled: &Filled) -> &mut [u8];

    fn recycle(&mut self, filled: Filled);
}

pub(super) struct Outgoing<'a> {
    pub(super) socket: BorrowedFd<'a>,
    pub(super) to: SocketAddr,
    pub(super) traffic_class: u8,
    pub(super) hop_limit: u8,
    pub(super) payload: &'a [u8],
}

pub(super) trait Sender {
    /// Sends at most [`BUFFERS`] datagrams in order, and gives the result of each. Whether it
    /// succeeds or fails, the kernel has no pointer to a payload left when it returns.
    fn send<'a>(
        &mut self,
        burst: impl Iterator<Item = Outgoing<'a>>,
    ) -> io::Result<&[Result<(), Errno>]>;
}
