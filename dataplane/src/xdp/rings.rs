//! Binds one worker's sockets, and presents them and their UMEM to the pipeline as a burst. All the
//! sockets share the UMEM, so a packet is rewritten in place and goes from any receive ring to any
//! transmit ring without a copy.

use std::io;
use std::os::fd::{AsFd, OwnedFd};
use std::sync::Arc;

use super::checks::{NEED_PRIVILEGE, busy};
use super::socket::{BATCH, Binding, Socket};
use super::umem::{Frame, Umem};
use crate::StartError;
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

/// All that is needed to make one worker's [`Rings`].
pub(super) struct Layout {
    /// In order of interface, with at least one of each that the host has.
    pub(super) queues: Vec<Queue>,
    pub(super) frame_size: u32,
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
}

pub(super) struct BindError(Queue, io::Error);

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
            Some(file) => Umem::in_file(file, layout.frames(), layout.frame_size),
            None => Umem::new(layout.frames(), layout.frame_size),
        };
        let umem = umem.map_err(|error| BindError(layout.queues[0].clone(), error))?;
        Ok(Self { layout, force_copy, sockets: Vec::new(), umem })
    }

    pub(super) fn has_bound(&self, interface: u16) -> bool {
        self.sockets.iter().any(|(_, bound)| bound.queue.interface == interface)
    }

    /// Binds all the layout's queues of an interface, or none of them.
    pub(super) fn bind(&mut self, interface: u16) -> Result<(), BindError> {
        let before = self.sockets.len();
        let queues = self.layout.queues.iter().enumerate();
        for (position, queue) in queues.filter(|(_, queue)| queue.interface == interface) {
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
        let first = self.sockets.first().map(|(socket, _)| socket);
        let mut socket = match inherited {
            Some(fd) => Socket::adopt(fd.try_clone()?, &self.umem, binding)?,
            None => Socket::bind(&mut self.umem, first, binding)?,
        };
        let fd = Arc::new(socket.as_fd().try_clone_to_owned()?);
        let (zero_copy, polling_error) =
            (socket.is_zero_copy(), socket.polling_error().map(ToString::to_string));
        if zero_copy {
            socket.limit_receive_frames(self.layout.receive_frames());
        }
        let bound = Bound { queue: queue.clone(), fd, zero_copy, polling_error };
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
        let burst = Vec::with_capacity(BATCH as usize);
        (Rings { sockets, interfaces, senders, burst, umem: self.umem }, bound)
    }
}

/// One worker's sockets, their UMEM and the burst in hand.
pub(super) struct Rings {
    pub(super) sockets: Vec<Socket>,
    /// For each socket, its interface.
    pub(super) interfaces: Vec<u16>,
    /// For each interface, the socket that sends on it.
    senders: Vec<usize>,
    /// The burst in hand. A frame is `None` once it is on a transmit ring.
    pub(super) burst: Vec<(Option<Frame>, Extent)>,
    pub(super) umem: Umem,
}

impl Rings {
    pub(super) fn new(layout: &Layout) -> Result<(Self, Vec<Bound>), BindError> {
        let bind = |force_copy| {
            let mut binder = Binder::new(layout, force_copy)?;
            layout.interfaces().into_iter().try_for_each(|interface| binder.bind(interface))?;
            Ok(binder.finish())
        };
        // Sockets that share a UMEM share its mode, so one driver without zero-copy decides for all.
        // Drivers refuse it with all sorts of errors.
        match bind(layout.force_copy) {
            Err(BindError(Queue { link, .. }, error))
                if !layout.force_copy && error.raw_os_error() != Some(libc::EBUSY) =>
            {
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
        let bytes = frame.as_ref().map_or(&mut [][..], |frame| self.umem.bytes(frame));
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
    ) -> Result<crate::pipeline::Outcome, tidegate_shared::DropCause> {
        crate::pipeline::send_at_once(send, self.buffer(index).bytes)
    }

    #[inline(always)]
    fn transmit(&mut self, index: usize, interface: u16) -> bool {
        let Some(socket) = sender(&mut self.sockets, &self.senders, interface) else {
            return false;
        };
        let (frame, extent) = &mut self.burst[index];
        let Some(frame) = frame.take_if(|_| socket.can_queue()) else { return false };
        socket.queue(frame, extent.start..extent.end);
        true
    }

    fn transmit_copy(&mut self, bytes: &[u8], interface: u16) -> bool {
        let Some(socket) = sender(&mut self.sockets, &self.senders, interface) else {
            return false;
        };
        let Some(frame) = socket.can_queue().then(|| self.umem.take()).flatten() else {
            return false;
        };
        let Some(room) = self.umem.bytes(&frame).get_mut(..bytes.len()) else {
            self.umem.give_back(frame);
            return false;
        };
        room.copy_from_slice(bytes);
        socket.queue(frame, 0..bytes.len());
        true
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
        let mut rings = Rings { sockets: vec![], interfaces: vec![], senders: vec![], burst, umem };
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
