//! A batch of datagrams from sockets, as the pipeline sees it.
//!
//! The kernel has read the headers, so the buffers hold only payloads. What the pipeline sends is
//! collected here, leaves together, and is counted once the kernel has answered.

use std::io;
use std::os::fd::{AsFd, RawFd};
use std::sync::Arc;

use hashbrown::HashMap;
use socket2::Socket;
use tidegate_shared::{DropCause, Pinhole, wide};

use super::calls::{Arrival, Filled, MAX_PAYLOAD, Outgoing, Receiver, Sender};
use crate::counters::WorkerCounters;
use crate::host::Alias;
use crate::packet::{Extent, Framing, PacketBuffer, PacketMeta, header_length};
use crate::pipeline::{Account, Outcome, Output, Received, SocketSend, count_queued, send_failure};

/// The most datagrams that are sent together.
pub(super) const BATCH: usize = 64;

/// A socket on which a worker receives.
pub(super) struct Listener {
    /// Held until the receive ends, so that its number cannot be reused before then.
    pub(super) socket: Arc<Socket>,
    pub(super) pinhole: Pinhole,
    /// The control thread has given the socket up, so its receive is not started again.
    pub(super) forgotten: bool,
    pub(super) alias: Option<Alias>,
}

impl Listener {
    pub(super) fn new(socket: Arc<Socket>, pinhole: Pinhole) -> Self {
        Self { socket, pinhole, forgotten: false, alias: None }
    }
}

#[derive(Clone, Copy)]
struct QueuedSend<'g> {
    send: SocketSend<'g>,
    account: Option<Account<'g>>,
}

pub(super) struct DatagramBurst<'g, R> {
    receiver: &'g mut R,
    listeners: &'g HashMap<RawFd, Listener>,
    /// At most [`BATCH`] buffers, each with the socket that filled it.
    received: &'g [(RawFd, Filled)],
    /// Where each payload lies in its buffer, once it has been parsed.
    extents: [Extent; BATCH],
    sends: [Option<QueuedSend<'g>>; BATCH],
}

impl<'g, R: Receiver> DatagramBurst<'g, R> {
    #[inline]
    pub(super) fn new(
        receiver: &'g mut R,
        listeners: &'g HashMap<RawFd, Listener>,
        received: &'g [(RawFd, Filled)],
    ) -> Self {
        let (extents, sends) = ([Extent::default(); BATCH], [None; BATCH]);
        Self { receiver, listeners, received, extents, sends }
    }

    /// Sends what the pipeline has queued, and counts each datagram as forwarded or unsent.
    pub(super) fn flush(
        &self,
        sender: &mut impl Sender,
        counters: &WorkerCounters,
    ) -> io::Result<()> {
        let slots = || self.received.iter().zip(&self.sends);
        let queued =
            || slots().filter_map(|((_, filled), queued)| Some((filled, queued.as_ref()?)));
        let outgoing = queued().map(|(filled, QueuedSend { send, .. })| Outgoing {
            socket: send.socket.as_fd(),
            to: send.translation.to(),
            traffic_class: send.traffic_class,
            hop_limit: send.hop_limit,
            payload: &self.receiver.buffer(filled)[send.payload.start..send.payload.end],
        });
        for ((_, queued), result) in queued().zip(sender.send(outgoing)?) {
            count_queued(counters, queued.account, result.map_err(send_failure));
        }
        Ok(())
    }
}

impl<R: Receiver> Received for DatagramBurst<'_, R> {
    const FRAMING: Framing = Framing::Payload;

    fn len(&self) -> usize {
        self.received.len()
    }

    #[inline]
    fn buffer(&mut self, index: usize) -> PacketBuffer<'_> {
        let bytes = self.receiver.buffer_mut(&self.received[index].1);
        PacketBuffer { bytes, extent: &mut self.extents[index] }
    }

    fn parse(&mut self, index: usize, meta: &mut PacketMeta) -> Result<(), DropCause> {
        let (fd, filled) = &self.received[index];
        let Listener { pinhole, alias, .. } =
            self.listeners.get(fd).ok_or(DropCause::UnknownPort)?;
        let arrival = self.receiver.arrival(filled).ok_or(DropCause::Malformed)?;
        if arrival.is_truncated || arrival.payload_length > MAX_PAYLOAD {
            return Err(DropCause::Oversize);
        }
        *meta = describe(*pinhole, &arrival).ok_or(DropCause::Malformed)?;
        if let Some(alias) = alias {
            meta.source = wide(alias.apply(meta.from()).ip());
        }
        // The payload is the last thing that the kernel wrote.
        let end = filled.length;
        self.extents[index] = Extent { start: end.saturating_sub(meta.payload_length.into()), end };
        Ok(())
    }
}

impl<'g, R: Receiver> Output<'g> for DatagramBurst<'g, R> {
    #[inline]
    fn send_datagram(
        &mut self,
        index: usize,
        send: SocketSend<'g>,
        account: Option<Account<'g>>,
    ) -> Result<Outcome, DropCause> {
        self.sends[index] = Some(QueuedSend { send, account });
        Ok(Outcome::Queued)
    }
}

/// Reads a datagram's source from the address that the kernel gave, and the rest of its headers from
/// the control messages.
pub(super) fn describe(pinhole: Pinhole, arrival: &Arrival<'_>) -> Option<PacketMeta> {
    // sockaddr_in and sockaddr_in6 both have the port at 2; the address is at 4 or at 8.
    let name = arrival.name;
    let ipv6 = pinhole.address.is_ipv6();
    let source = match ipv6 {
        true => *name.get(8..)?.first_chunk()?,
        false => wide((*name.get(4..)?.first_chunk::<4>()?).into()),
    };
    let payload_length = u16::try_from(arrival.payload_length).ok()?;
    let mut meta = PacketMeta {
        source,
        source_port: u16::from_be_bytes(*name.get(2..)?.first_chunk()?),
        destination: wide(pinhole.address),
        destination_port: pinhole.port,
        ip_length: header_length(ipv6) as u32 + u32::from(payload_length),
        payload_length,
        ipv6,
        ..PacketMeta::default()
    };
    // Both control messages hold at most an int, so each takes the same room.
    const HEADER: usize = size_of::<libc::cmsghdr>();
    for control in arrival.control.chunks((HEADER + 4).next_multiple_of(size_of::<usize>())) {
        let int = |at: usize| Some(i32::from_ne_bytes(*control.get(at..)?.first_chunk()?));
        match (ipv6, int(std::mem::offset_of!(libc::cmsghdr, cmsg_type))?) {
            (false, libc::IP_TOS) => meta.traffic_class = *control.get(HEADER)?,
            (true, libc::IPV6_TCLASS) => meta.traffic_class = int(HEADER)? as u8,
            (false, libc::IP_TTL) | (true, libc::IPV6_HOPLIMIT) => {
                meta.hop_limit = int(HEADER)? as u8
            }
            _ => {}
        }
    }
    Some(meta)
}

#[cfg(test)]
mod tests {
    use std::net::UdpSocket;
    use std::os::fd::AsRawFd;
    use std::time::Duration;

    use nix::sys::eventfd::EventFd;
    use tidegate_shared::{Marking, Target};

    use super::*;
    use crate::Counts;
    use crate::packet::Translation;
    use crate::sockets::calls::Event;
    use crate::sockets::uring::{UringReceiver, UringSender};

    const TIMEOUT: Option<Duration> = Some(Duration::from_secs(10));

    /// Receives `hello` from a phone, cuts it or pads it with `!` to `length`, and sends it to
    /// `port`, or else back. Gives the phone, and the totals before and after the flush.
    fn echo(length: usize, port: Option<u16>) -> (UdpSocket, Counts, Counts) {
        let [phone, own] = [(); 2].map(|()| UdpSocket::bind("127.0.0.1:0").unwrap());
        let (local, mut to) = (own.local_addr().unwrap(), phone.local_addr().unwrap());
        to.set_port(port.unwrap_or(to.port()));
        let pinhole = Pinhole { realm: 0, address: local.ip(), port: local.port() };
        let (socket, wakeup) = (Arc::new(Socket::from(own)), EventFd::new().unwrap());
        let listeners =
            HashMap::from([(socket.as_raw_fd(), Listener::new(socket.clone(), pinhole))]);
        let mut receiver = UringReceiver::new(wakeup.as_raw_fd(), false).unwrap();
        receiver.listen(socket.as_fd()).unwrap();
        phone.send_to(b"hello", local).unwrap();
        phone.set_read_timeout(TIMEOUT).unwrap();
        let mut received = Vec::new();
        let keep = |event| {
            if let Event::Datagram(fd, filled) = event {
                received.push((fd, filled));
            }
        };
        receiver.wait(TIMEOUT, keep).unwrap();

        let target = Target { from: pinhole, to, marking: Marking::Copy, priority: None };
        let (translation, mut meta) = (&Translation::new(&target), PacketMeta::default());
        let mut burst = DatagramBurst::new(&mut receiver, &listeners, &received);
        burst.parse(0, &mut meta).unwrap();
        let mut packet = burst.packet(0, &mut meta);
        let resize = |room: &mut [u8], old: usize| {
            room[old..].fill(b'!');
            Ok(length)
        };
        packet.edit_payload(resize).unwrap();
        assert_eq!(packet.meta.ip_length as usize, 28 + length);
        let payload = packet.payload_extent();
        let send =
            SocketSend { socket: &socket, translation, traffic_class: 0, hop_limit: 9, payload };
        assert_eq!(burst.send_datagram(0, send, None), Ok(Outcome::Queued));

        let (counters, mut before, mut after) = Default::default();
        WorkerCounters::add_to(&counters, &mut before);
        burst.flush(&mut UringSender::new().unwrap(), &counters).unwrap();
        counters.add_to(&mut after);
        (phone, before, after)
    }

    #[test]
    fn a_datagram_from_a_socket_can_grow_and_shrink() {
        for expected in ["hello!!!!!", "he"] {
            let ((phone, _, counts), mut buffer) = (echo(expected.len(), None), [0; 32]);
            let length = phone.recv(&mut buffer).unwrap();
            assert_eq!((&buffer[..length], counts.forwarded()), (expected.as_bytes(), 1));
        }
    }

    #[test]
    fn a_datagram_that_the_kernel_refuses_never_counts_as_forwarded() {
        let (_, before, after) = echo(5, Some(0));
        assert_eq!((before.forwarded(), after.forwarded()), (0, 0));
        assert_eq!(after.dropped_for(DropCause::TxFailed), 1);
    }
}
