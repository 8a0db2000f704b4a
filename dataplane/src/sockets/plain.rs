//! Moves a worker's datagrams with epoll, `recvmmsg` and `sendmmsg`. These are allowed wherever UDP
//! sockets are, as in a container whose seccomp profile blocks io_uring.

use std::io;
use std::os::fd::{AsRawFd, BorrowedFd, RawFd};
use std::time::Duration;

use nix::errno::Errno;
use nix::sys::epoll::{Epoll, EpollCreateFlags, EpollEvent, EpollFlags, EpollTimeout};

use super::calls::{
    Arrival, BUFFERS, CONTROL_SIZE, Event, Filled, MAX_PAYLOAD, NAME_SIZE, Outgoing, Receiver,
    Sender,
};
use super::message::Message;

/// The most sockets that are read in one turn. epoll lets the others come first in the next.
const SOCKETS_PER_TURN: usize = 64;
/// The most datagrams that are read from one socket in a turn, so that a flood starves no other.
const DATAGRAMS_PER_SOCKET: usize = BUFFERS as usize / SOCKETS_PER_TURN;
const WAKEUP: u64 = u64::MAX;

/// One datagram. The control messages come first, because they must be aligned.
#[derive(Clone)]
#[repr(C, align(64))]
struct Buffer {
    control: [u8; CONTROL_SIZE],
    name: [u8; NAME_SIZE],
    control_length: usize,
    is_truncated: bool,
    payload: [u8; MAX_PAYLOAD],
}

pub(super) struct PlainReceiver {
    epoll: Epoll,
    buffers: Box<[Buffer]>,
    /// The buffers that are not lent out. The last was used most recently, and is likely in the cache.
    free: Vec<u16>,
    cancelled: Vec<RawFd>,
}

fn empty_header() -> libc::mmsghdr {
    // SAFETY: all zeroes is a valid mmsghdr.
    unsafe { std::mem::zeroed() }
}

impl PlainReceiver {
    /// A write to the eventfd `wakeup` ends a `wait`.
    pub(super) fn new(wakeup: BorrowedFd<'_>) -> io::Result<Self> {
        let epoll = Epoll::new(EpollCreateFlags::EPOLL_CLOEXEC)?;
        epoll.add(wakeup, EpollEvent::new(EpollFlags::EPOLLIN, WAKEUP))?;
        let empty = Buffer {
            control: [0; _],
            name: [0; _],
            control_length: 0,
            is_truncated: false,
            payload: [0; _],
        };
        let buffers = vec![empty; BUFFERS.into()].into();
        Ok(Self { epoll, buffers, free: (0..BUFFERS).collect(), cancelled: Vec::new() })
    }

    /// Reads a share of what has arrived. An error only means that there is none: another process of an
    /// upgrade has taken it, or the kernel has reported ICMP about an earlier one.
    fn read(&mut self, socket: RawFd, report: &mut impl FnMut(Event)) {
        let wanted = DATAGRAMS_PER_SOCKET.min(self.free.len());
        let mut headers = [empty_header(); DATAGRAMS_PER_SOCKET];
        let no_payload = libc::iovec { iov_base: std::ptr::null_mut(), iov_len: 0 };
        let mut payloads = [no_payload; DATAGRAMS_PER_SOCKET];
        let (first, ids) = (self.buffers.as_mut_ptr(), self.free.iter().rev().take(wanted));
        for ((&id, header), payload) in ids.zip(&mut headers).zip(&mut payloads) {
            // SAFETY: each id in `free` is less than BUFFERS, and is there only once.
            let buffer = unsafe { &mut *first.add(id.into()) };
            (payload.iov_base, payload.iov_len) = (buffer.payload.as_mut_ptr().cast(), MAX_PAYLOAD);
            let header = &mut header.msg_hdr;
            (header.msg_iov, header.msg_iovlen) = (payload, 1);
            (header.msg_name, header.msg_namelen) =
                (buffer.name.as_mut_ptr().cast(), NAME_SIZE as _);
            (header.msg_control, header.msg_controllen) =
                (buffer.control.as_mut_ptr().cast(), CONTROL_SIZE as _);
        }
        let (flags, no_timeout) = (libc::MSG_DONTWAIT as _, std::ptr::null_mut());
        // SAFETY: the first `wanted` headers point into buffers of the sizes that they give, and
        // nothing else uses those buffers. The kernel keeps no pointer.
        let count =
            unsafe { libc::recvmmsg(socket, headers.as_mut_ptr(), wanted as _, flags, no_timeout) };
        for header in headers.iter().take(usize::try_from(count).unwrap_or(0)) {
            let Some(id) = self.free.pop() else { return };
            let buffer = &mut self.buffers[usize::from(id)];
            buffer.control_length = header.msg_hdr.msg_controllen as _;
            buffer.is_truncated = header.msg_hdr.msg_flags & libc::MSG_TRUNC != 0;
            let length = (header.msg_len as usize).min(MAX_PAYLOAD);
            report(Event::Datagram(socket, Filled { id, length }));
        }
    }
}

impl Receiver for PlainReceiver {
    fn listen(&mut self, socket: BorrowedFd<'_>) -> io::Result<()> {
        let event = EpollEvent::new(EpollFlags::EPOLLIN, socket.as_raw_fd() as u64);
        Ok(self.epoll.add(socket, event)?)
    }

    fn cancel(&mut self, socket: BorrowedFd<'_>) -> io::Result<()> {
        // Closing would not do, because rules and another process may hold the same socket.
        self.epoll.delete(socket)?;
        self.cancelled.push(socket.as_raw_fd());
        Ok(())
    }

    fn wait(
        &mut self,
        timeout: Option<Duration>,
        mut report: impl FnMut(Event),
    ) -> io::Result<bool> {
        // epoll counts in milliseconds, and must not return before the time.
        let rounded = timeout.map(|timeout| timeout + Duration::from_nanos(999_999));
        let timeout = match rounded {
            _ if !self.cancelled.is_empty() => EpollTimeout::ZERO,
            Some(timeout) => timeout.try_into().unwrap_or(EpollTimeout::MAX),
            None => EpollTimeout::NONE,
        };
        for socket in self.cancelled.drain(..) {
            report(Event::Ended(socket));
        }
        let mut events = [EpollEvent::empty(); SOCKETS_PER_TURN];
        let ready = match self.epoll.wait(&mut events, timeout) {
            Err(Errno::EINTR) => 0,
            ready => ready?,
        };
        let mut was_woken = false;
        for event in &events[..ready] {
            match event.data() {
                WAKEUP => was_woken = true,
                socket => self.read(socket as RawFd, &mut report),
            }
        }
        Ok(was_woken)
    }

    fn arrival(&self, filled: &Filled) -> Option<Arrival<'_>> {
        let buffer = &self.buffers[usize::from(filled.id)];
        Some(Arrival {
            name: &buffer.name,
            control: buffer.control.get(..buffer.control_length)?,
            payload_length: filled.length,
            is_truncated: buffer.is_truncated,
        })
    }

    #[inline]
    fn buffer(&self, filled: &Filled) -> &[u8] {
        &self.buffers[usize::from(filled.id)].payload
    }

    #[inline]
    fn buffer_mut(&mut self, filled: &Filled) -> &mut [u8] {
        &mut self.buffers[usize::from(filled.id)].payload
    }

    fn recycle(&mut self, filled: Filled) {
        self.free.push(filled.id);
    }
}

pub(super) struct PlainSender {
    messages: Vec<Message>,
    headers: Vec<libc::mmsghdr>,
    results: Vec<Result<(), Errno>>,
}

impl PlainSender {
    pub(super) fn new() -> Self {
        Self {
            messages: Vec::with_capacity(BUFFERS.into()),
            headers: Vec::with_capacity(BUFFERS.into()),
            results: Vec::with_capacity(BUFFERS.into()),
        }
    }
}

impl Sender for PlainSender {
    fn send<'a>(
        &mut self,
        burst: impl Iterator<Item = Outgoing<'a>>,
    ) -> io::Result<&[Result<(), Errno>]> {
        let Self { messages, headers, results } = self;
        messages.clear();
        messages.extend(burst.take(BUFFERS.into()).map(|outgoing| Message::new(&outgoing)));
        results.clear();
        for run in messages.chunk_by_mut(|one, next| one.socket == next.socket) {
            let socket = run[0].socket;
            let header =
                |message: &mut Message| libc::mmsghdr { msg_hdr: *message.header(), msg_len: 0 };
            headers.clear();
            headers.extend(run.iter_mut().map(header));
            let mut rest = headers.as_mut_slice();
            while !rest.is_empty() {
                // SAFETY: the headers point into `messages` and to the payloads, which outlive this
                // call. The kernel keeps no pointer.
                let sent = Errno::result(unsafe {
                    libc::sendmmsg(
                        socket,
                        rest.as_mut_ptr(),
                        rest.len() as _,
                        libc::MSG_DONTWAIT as _,
                    )
                });
                // An error is about the first datagram alone.
                let count = sent.map_or(1, |sent| (sent as usize).clamp(1, rest.len()));
                results.extend(std::iter::repeat_n(sent.map(drop), count));
                rest = &mut rest[count..];
            }
        }
        Ok(results)
    }
}

#[cfg(test)]
mod tests {
    use std::net::UdpSocket;
    use std::os::fd::AsFd;

    use nix::sys::eventfd::EventFd;

    use super::*;

    const TIMEOUT: Option<Duration> = Some(Duration::from_secs(10));

    fn socket() -> UdpSocket {
        UdpSocket::bind("127.0.0.1:0").unwrap()
    }

    /// The payloads of one turn, each with whether it was cut short.
    fn turn(receiver: &mut PlainReceiver) -> Vec<(Vec<u8>, bool)> {
        let mut events = Vec::new();
        receiver.wait(TIMEOUT, |event| events.push(event)).unwrap();
        let mut payloads = Vec::new();
        for event in events {
            let Event::Datagram(_, filled) = event else { continue };
            let is_truncated = receiver.arrival(&filled).unwrap().is_truncated;
            payloads.push((receiver.buffer(&filled)[..filled.length].to_vec(), is_truncated));
            receiver.recycle(filled);
        }
        payloads
    }

    #[test]
    fn a_flooded_socket_keeps_its_order_and_starves_no_other() {
        let (wakeup, phone, flooded, quiet) =
            (EventFd::new().unwrap(), socket(), socket(), socket());
        let mut receiver = PlainReceiver::new(wakeup.as_fd()).unwrap();
        for nth in 0..20 {
            phone.send_to(&[nth], flooded.local_addr().unwrap()).unwrap();
        }
        phone.send_to(&[99; MAX_PAYLOAD + 1], quiet.local_addr().unwrap()).unwrap();
        quiet.peek(&mut [0]).unwrap();
        receiver.listen(flooded.as_fd()).unwrap();
        receiver.listen(quiet.as_fd()).unwrap();
        let mut first = turn(&mut receiver);
        assert_eq!(first.pop(), Some((vec![99; MAX_PAYLOAD], true)));
        let all = [first, turn(&mut receiver), turn(&mut receiver)].concat();
        assert_eq!(all, Vec::from_iter((0..20).map(|nth| (vec![nth], false))));
    }

    #[test]
    fn a_datagram_that_is_refused_holds_up_none_after_it() {
        let ([one, other, phone], huge) = ([(); 3].map(|()| socket()), [0; 70_000]);
        let to = phone.local_addr().unwrap();
        let burst: [(_, &[u8]); 4] = [(&one, b"a"), (&one, &huge), (&one, b"b"), (&other, b"c")];
        let burst = burst.into_iter().map(|(socket, payload)| Outgoing {
            socket: socket.as_fd(),
            to,
            traffic_class: 0,
            hop_limit: 64,
            payload,
        });
        let results = PlainSender::new().send(burst).unwrap().to_vec();
        assert_eq!(results, [Ok(()), Err(Errno::EMSGSIZE), Ok(()), Ok(())]);
        phone.set_read_timeout(TIMEOUT).unwrap();
        for (expected, from) in [(b'a', &one), (b'b', &one), (b'c', &other)] {
            let mut payload = [0];
            assert_eq!(phone.recv_from(&mut payload).unwrap().1, from.local_addr().unwrap());
            assert_eq!(payload, [expected]);
        }
    }
}
