//! Binds one worker's sockets, and presents them and their UMEM to the pipeline as a burst. All the
//! sockets share the UMEM, so a packet is rewritten in place and goes from any receive ring to any
//! transmit ring without a copy. Only a packet that is longer than a frame is copied, in and out.

use std::io;
use std::os::fd::{AsFd, OwnedFd};
use std::sync::Arc;

use tidegate_shared::DropCause;

use super::checks::{NEED_PRIVILEGE, busy};
use super::deafness::{ReceiveCounts, Tally};
use super::frame_format::FrameFormat;
use super::gather::Gatherer;
use super::packet_socket::PacketSocket;
use super::socket::{BATCH, Binding, LONGEST_BATCH, Socket};
use super::umem::{Frame, Umem};
use crate::StartError;
use crate::counters::WorkerCounters;
use crate::host::Link;
use crate::packet::{Extent, Framing, PacketBuffer};
use crate::pipeline::{Output, Received};

/// In place of the position of a sending socket, for an interface that has none.
const NO_SOCKET: usize = usize::MAX;

/// One receive queue of an interface.
#[derive(Clone)]
pub(super) struct Queue {
    /// The position of `link` among the back end's interfaces.
    pub(super) interface: u16,
    pub(super) link: Link,
    pub(super) id: u32,
    /// The interface has generic XDP, so its driver has no part in receiving.
    pub(super) is_generic: bool,
}

impl Queue {
    pub(super) fn is_same(&self, other: &Self) -> bool {
        (self.link.index, self.id) == (other.link.index, other.id)
    }
}

/// All that is needed to make one worker's [`Rings`].
pub(super) struct Layout {
    /// In order of interface, with at least one of each that the host has.
    pub(super) queues: Vec<Queue>,
    pub(super) format: FrameFormat,
    pub(super) ring_size: u32,
    /// The frames that each queue has for the NIC's own receive ring, in zero-copy mode.
    pub(super) nic_frames: u32,
    /// Otherwise zero-copy is tried first.
    pub(super) force_copy: bool,
    pub(super) busy_poll: bool,
    /// The file for the frames, if they are to be in one.
    pub(super) memory: Option<Arc<OwnedFd>>,
    /// A predecessor's socket for each queue, or none.
    pub(super) inherited: Vec<OwnedFd>,
    pub(super) packet_socket: Option<Arc<PacketSocket>>,
}

impl Layout {
    pub(super) fn interfaces(&self) -> Vec<u16> {
        let mut interfaces = Vec::from_iter(self.queues.iter().map(|queue| queue.interface));
        interfaces.dedup();
        interfaces
    }

    /// Enough for every fill ring and every ring of a NIC to be full while every transmit ring is.
    pub(super) fn frames(&self) -> u32 {
        self.queues.len() as u32 * self.receive_frames()
            + self.interfaces().len() as u32 * self.ring_size
    }

    /// Each queue's share of the frames.
    fn receive_frames(&self) -> u32 {
        self.ring_size + self.nic_frames
    }
}

/// A duplicate of a worker's socket, for the control side.
pub(super) struct Bound {
    pub(super) queue: Queue,
    pub(super) fd: Arc<OwnedFd>,
    pub(super) zero_copy: bool,
    /// Why it is not busy-polled.
    pub(super) polling_error: Option<String>,
    pub(super) counts: Arc<ReceiveCounts>,
    pub(super) tally: Tally,
}

pub(super) struct BindError(Queue, io::Error);

impl BindError {
    /// Drivers refuse zero-copy with all sorts of errors.
    pub(super) fn may_be_cured_by_copying(&self) -> bool {
        self.1.raw_os_error() != Some(libc::EBUSY)
    }
}

impl From<BindError> for StartError {
    fn from(BindError(Queue { link, id, .. }, error): BindError) -> Self {
        let cause = format!("cannot bind queue {id} of {}: {error}", link.name);
        match error.raw_os_error() {
            Some(libc::EBUSY) => busy(&link, &format!("another AF_XDP socket holds queue {id}")),
            Some(libc::ENOBUFS | libc::ENOMEM) => StartError::new(
                cause,
                "grant CAP_IPC_LOCK, raise `ulimit -l`, or lower dataplane.ring_size",
            ),
            Some(libc::EPERM) => StartError::new(cause, NEED_PRIVILEGE),
            _ => StartError::new(
                cause,
                "look for the driver's reason in `dmesg`, or set backend = \"io-uring\"",
            ),
        }
    }
}

/// Makes [`Rings`], one interface at a time and in any order.
pub(super) struct Binder<'l> {
    layout: &'l Layout,
    force_copy: bool,
    sockets: Vec<(Socket, Bound)>,
    umem: Umem,
}

impl<'l> Binder<'l> {
    pub(super) fn new(layout: &'l Layout, force_copy: bool) -> Result<Self, BindError> {
        let umem = match &layout.memory {
            Some(file) => Umem::in_file(file, layout.frames(), layout.format.frame_size()),
            None => Umem::new(layout.frames(), layout.format.frame_size()),
        };
        let umem = umem.map_err(|error| BindError(layout.queues[0].clone(), error))?;
        Ok(Self { layout, force_copy, sockets: Vec::new(), umem })
    }

    pub(super) fn is_copy_forced(&self) -> bool {
        self.force_copy
    }

    /// Binds all the layout's queues of an interface that it has not bound yet, or none of them.
    pub(super) fn bind(&mut self, interface: u16) -> Result<(), BindError> {
        self.bind_beside(interface, &[])
    }

    /// Like `bind`, without the queues that the sockets in `held` still have.
    pub(super) fn bind_beside(&mut self, interface: u16, held: &[Bound]) -> Result<(), BindError> {
        let before = self.sockets.len();
        let queues = self.layout.queues.iter().enumerate();
        for (position, queue) in queues.filter(|(_, queue)| queue.interface == interface) {
            let own = self.sockets.iter().map(|(_, bound)| bound);
            if own.chain(held).any(|bound| bound.queue.is_same(queue)) {
                continue;
            }
            if let Err(error) = self.bind_queue(queue, self.layout.inherited.get(position)) {
                self.sockets.truncate(before);
                return Err(BindError(queue.clone(), error));
            }
        }
        Ok(())
    }

    fn bind_queue(&mut self, queue: &Queue, inherited: Option<&OwnedFd>) -> io::Result<()> {
        let binding = Binding {
            interface: queue.link.index,
            queue: queue.id,
            ring_size: self.layout.ring_size,
            force_copy: self.force_copy,
            busy_poll: self.layout.busy_poll && !queue.is_generic,
        };
        let is_multi_buffer = self.layout.format == FrameFormat::MultiBuffer;
        let first = self.sockets.first().map(|(socket, _)| socket);
        let mut socket = match inherited {
            Some(fd) => Socket::adopt(fd.try_clone()?, &self.umem, binding)?,
            None => Socket::bind_with(&mut self.umem, first, binding, is_multi_buffer)?,
        };
        let fd = Arc::new(socket.as_fd().try_clone_to_owned()?);
        let (zero_copy, polling_error) =
            (socket.is_zero_copy(), socket.polling_error().map(ToString::to_string));
        if zero_copy && is_multi_buffer {
            // A receive ring that fills up in the middle of a packet keeps the parts so far, and
            // they would pass for the start of the next. With no more frames than this it cannot.
            socket.limit_receive_frames(self.layout.ring_size);
        } else if zero_copy {
            socket.limit_receive_frames(self.layout.receive_frames());
        }
        let (counts, tally) = Default::default();
        let bound = Bound { queue: queue.clone(), fd, zero_copy, polling_error, counts, tally };
        self.sockets.push((socket, bound));
        Ok(())
    }

    pub(super) fn finish(mut self) -> (Rings, Vec<Bound>) {
        // A successor expects the sockets in this order.
        self.sockets.sort_by_key(|(_, bound)| (bound.queue.interface, bound.queue.id));
        let (sockets, bound): (Vec<_>, Vec<_>) = self.sockets.into_iter().unzip();
        let interfaces = Vec::from_iter(bound.iter().map(|bound| bound.queue.interface));
        let sender = |interface| interfaces.iter().position(|&own| own == interface);
        let last = interfaces.last().copied().unwrap_or(0);
        let senders = (0..=last).map(|interface| sender(interface).unwrap_or(NO_SOCKET)).collect();
        let rings = Rings {
            sockets,
            interfaces,
            receive_counts: bound.iter().map(|bound| bound.counts.clone()).collect(),
            senders,
            burst: Vec::with_capacity(LONGEST_BATCH as usize),
            umem: self.umem,
            gatherer: Gatherer::new(),
            long_output: LongOutput {
                format: self.layout.format,
                packet_socket: self.layout.packet_socket.clone(),
                indexes: bound.iter().map(|bound| bound.queue.link.index).collect(),
            },
        };
        (rings, bound)
    }
}

/// What is needed to send a packet that may be longer than a frame.
struct LongOutput {
    format: FrameFormat,
    packet_socket: Option<Arc<PacketSocket>>,
    /// For each socket, the host's index of its interface.
    indexes: Vec<u32>,
}

impl LongOutput {
    /// Sends a copy on the interface of the socket at `position`. `false` if there is no room.
    fn send(
        &self,
        packet: &[u8],
        sockets: &mut [Socket],
        position: usize,
        umem: &mut Umem,
    ) -> bool {
        let Some(socket) = sockets.get_mut(position) else { return false };
        if packet.len() <= self.format.frame_size().max(self.format.longest_packet()) as usize {
            return socket.queue_copy(umem, packet);
        }
        // It must not overtake the packets that are queued.
        socket.flush(umem);
        self.packet_socket
            .as_ref()
            .is_some_and(|kernel| kernel.send(packet, self.indexes[position]))
    }
}

/// One worker's sockets, their UMEM and the burst in hand.
pub(super) struct Rings {
    pub(super) sockets: Vec<Socket>,
    /// For each socket, its interface.
    pub(super) interfaces: Vec<u16>,
    /// For each socket, what the worker has taken from it.
    receive_counts: Vec<Arc<ReceiveCounts>>,
    /// For each interface, the socket that sends on it.
    senders: Vec<usize>,
    /// The burst in hand. A frame is `None` once it is on a transmit ring, and for a packet that
    /// `gatherer` holds.
    pub(super) burst: Vec<(Option<Frame>, Extent)>,
    pub(super) umem: Umem,
    gatherer: Gatherer,
    long_output: LongOutput,
}

impl Rings {
    pub(super) fn new(layout: &Layout) -> Result<(Self, Vec<Bound>), BindError> {
        let bind = |force_copy| {
            let mut binder = Binder::new(layout, force_copy)?;
            layout.interfaces().into_iter().try_for_each(|interface| binder.bind(interface))?;
            Ok::<_, BindError>(binder.finish())
        };
        // Sockets that share a UMEM share its mode, so one driver without zero-copy decides for all.
        match bind(layout.force_copy) {
            Err(refusal) if !layout.force_copy && refusal.may_be_cured_by_copying() => {
                let BindError(Queue { link, .. }, error) = refusal;
                bind(true).inspect(|_| {
                    tracing::info!(
                        "all interfaces are in copy mode, because {} refused zero-copy: {error}",
                        link.name
                    );
                })
            }
            result => result,
        }
    }

    /// Fills the burst, which must be empty, from the socket at `position`.
    #[inline]
    pub(super) fn receive(&mut self, position: usize, counters: &WorkerCounters) {
        let Self { sockets, burst, umem, gatherer, .. } = self;
        let frames = sockets[position].receive_parts(umem, |frame, extent, is_continued| {
            if is_continued {
                gatherer.mark_continued(burst.len());
            }
            burst.push((Some(frame), Extent { start: extent.start, end: extent.end }));
        });
        let mut dropped = 0;
        if gatherer.has_work() {
            gatherer.gather(burst, umem, |cause| {
                counters.count_drop(cause);
                dropped += 1;
            });
        }
        self.receive_counts[position].add(burst.len() + dropped, frames < BATCH);
    }

    /// Sends a packet of the burst that could not go out in a frame of its own.
    #[cold]
    fn transmit_gathered(&mut self, index: usize, interface: u16) -> bool {
        let (None, extent) = self.burst[index] else { return false };
        let Some(packet) = self.gatherer.buffer(extent).get(extent.start..extent.end) else {
            return false;
        };
        let position = self.senders.get(usize::from(interface)).copied().unwrap_or(NO_SOCKET);
        self.long_output.send(packet, &mut self.sockets, position, &mut self.umem)
    }

    /// Takes the packets that transit has dealt with out of the burst, and frees the dropped ones.
    #[inline]
    pub(super) fn release_routed(&mut self) {
        for (frame, _) in self.burst.extract_if(.., |(_, extent)| *extent == Extent::default()) {
            if let Some(frame) = frame {
                self.umem.give_back(frame);
            }
        }
    }

    /// Ends the burst, and frees the frames that were not sent.
    #[inline]
    pub(super) fn release_burst(&mut self) {
        for frame in self.burst.drain(..).filter_map(|(frame, _)| frame) {
            self.umem.give_back(frame);
        }
    }

    /// Has the kernel send what is queued on every interface.
    #[inline]
    pub(super) fn flush(&mut self) {
        for &sender in &self.senders {
            if let Some(socket) = self.sockets.get_mut(sender) {
                socket.flush(&mut self.umem);
            }
        }
    }
}

impl Received for Rings {
    const FRAMING: Framing = Framing::Frame;

    #[inline]
    fn len(&self) -> usize {
        self.burst.len()
    }

    #[inline]
    fn buffer(&mut self, index: usize) -> PacketBuffer<'_> {
        let (frame, extent) = &mut self.burst[index];
        let bytes = match frame {
            Some(frame) => self.umem.bytes(frame),
            None => self.gatherer.buffer(*extent),
        };
        PacketBuffer { bytes, extent }
    }
}

impl Output<'_> for Rings {
    /// For a flow on the slow path. The frame stays the burst's, and is freed with it.
    #[cold]
    fn send_datagram(
        &mut self,
        index: usize,
        send: crate::pipeline::SocketSend<'_>,
        _: Option<crate::pipeline::Account<'_>>,
    ) -> Result<crate::pipeline::Outcome, DropCause> {
        crate::pipeline::send_at_once(send, self.buffer(index).bytes)
    }

    #[inline(always)]
    fn transmit(&mut self, index: usize, interface: u16) -> bool {
        let Some(socket) = sender(&mut self.sockets, &self.senders, interface) else {
            return false;
        };
        let (frame, extent) = &mut self.burst[index];
        let Some(frame) = frame.take_if(|_| socket.can_queue()) else {
            return self.transmit_gathered(index, interface);
        };
        socket.queue(frame, extent.start..extent.end);
        true
    }

    fn transmit_copy(&mut self, bytes: &[u8], interface: u16) -> bool {
        let position = self.senders.get(usize::from(interface)).copied().unwrap_or(NO_SOCKET);
        self.long_output.send(bytes, &mut self.sockets, position, &mut self.umem)
    }
}

#[inline(always)]
fn sender<'s>(
    sockets: &'s mut [Socket],
    senders: &[usize],
    interface: u16,
) -> Option<&'s mut Socket> {
    sockets.get_mut(*senders.get(usize::from(interface))?)
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::packet::{Envelope, PacketMeta, Transport, build};

    fn frame(payload: &[u8]) -> Vec<u8> {
        let (from, to) = (([192, 0, 2, 2], 5004).into(), ([192, 0, 2, 1], 10_000).into());
        let envelope = Envelope { from, to, traffic_class: 0, hop_limit: 64 };
        build([0; 6], envelope, Transport::Udp, payload).unwrap()
    }

    #[test]
    fn a_packet_in_the_umem_can_shrink_and_grow_to_the_end_of_its_frame() {
        let (mut umem, received) = (Umem::new(2, 2048).unwrap(), frame(&[1; 30]));
        let (held, extent) =
            (umem.take().unwrap(), Extent { start: 256, end: 256 + received.len() });
        umem.bytes(&held)[extent.start..extent.end].copy_from_slice(&received);
        let burst = vec![(Some(held), extent)];
        let mut rings = Rings {
            sockets: vec![],
            interfaces: vec![],
            receive_counts: vec![],
            senders: vec![],
            burst,
            umem,
            gatherer: Gatherer::new(),
            long_output: LongOutput {
                format: FrameFormat::HalfPage,
                packet_socket: None,
                indexes: vec![],
            },
        };
        let mut meta = PacketMeta::default();
        rings.parse(0, &mut meta).unwrap();
        for length in [20, 2048 - 256 - 42] {
            let fill = |room: &mut [u8], _| {
                assert_eq!(room.len(), 2048 - 256 - 42);
                room.fill(2);
                Ok(length)
            };
            rings.packet(0, &mut meta).edit_payload(fill).unwrap();
            assert_eq!(rings.buffer(0).contents(), frame(&vec![2; length]));
        }
        rings.release_burst();
        assert_eq!(rings.umem.in_use(), 0);
    }
}
