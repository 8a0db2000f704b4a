//! An AF_XDP socket that is bound to one queue, with its four rings. It moves frames between its
//! UMEM and the kernel, and makes the system calls that wake the driver. It reads no packet.

use std::cell::Cell;
use std::io;
use std::ops::Range;
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, OwnedFd};
use std::ptr;
use std::sync::OnceLock;
use std::time::{Duration, Instant};

use libc::{SOL_SOCKET, SOL_XDP};

use super::mapped_ring::{MappedRing, Offsets};
use super::poller::Poller;
use super::ring::{End, Ring};
use super::umem::{Frame, FrameRange, Umem};
use crate::sys::{Plain, checked, get_option, set_option};

/// Frames handled for each system call, in either direction.
pub(super) const BATCH: u32 = 256;
/// A batch goes on to the end of its last packet, which the kernel gives at most 18 frames.
pub(super) const LONGEST_BATCH: u32 = BATCH + 18;
/// Linux 6.6 and later: a packet may take several descriptors, of which all but the last are marked.
const XDP_USE_SG: u16 = 1 << 4;
const XDP_PKT_CONTD: u32 = 1;
/// Linux 6.17 and later. Earlier kernels send 32 frames for each kick.
const XDP_MAX_TX_SKB_BUDGET: i32 = 9;
/// The kernel frees a closed socket's queue a little later, and says EBUSY until then.
const BIND_TIMEOUT: Duration = Duration::from_secs(3);

/// `struct xdp_desc`.
#[derive(Clone, Copy)]
#[repr(C)]
struct Descriptor {
    address: u64,
    length: u32,
    options: u32,
}

// SAFETY: three integers with no padding.
unsafe impl Plain for Descriptor {}

/// The queue to which a socket is bound, and how.
#[derive(Clone, Copy)]
pub struct Binding {
    pub interface: u32,
    pub queue: u32,
    pub ring_size: u32,
    /// Otherwise zero-copy is used where the driver has it.
    pub force_copy: bool,
    pub busy_poll: bool,
}

/// Its methods panic if they are given another UMEM than its own, or a frame of one.
pub struct Socket {
    fd: OwnedFd,
    /// Tells its UMEM, and that UMEM's frames, from all others.
    frames: FrameRange,
    fill: KernelRing<u64>,
    receive: KernelRing<Descriptor>,
    transmit: KernelRing<Descriptor>,
    completion: KernelRing<u64>,
    ring_size: u32,
    busy_poll: bool,
    poller: Option<Poller>,
    /// Why it is not busy-polled, although that was asked for.
    polling_error: Option<io::Error>,
    zero_copy: bool,
    /// The most frames that the kernel may hold for receiving.
    receive_limit: u32,
    /// Frames between the transmit and the completion ring.
    in_flight: u32,
}

pub(super) fn unbound() -> io::Result<OwnedFd> {
    socket2::Socket::new(libc::AF_XDP.into(), libc::SOCK_RAW.into(), None).map(Into::into)
}

fn bind_to(socket: &OwnedFd, address: &libc::sockaddr_xdp) -> io::Result<()> {
    let length = size_of_val(address) as libc::socklen_t;
    // SAFETY: the kernel reads `length` bytes of `address`.
    checked(unsafe { libc::bind(socket.as_raw_fd(), ptr::from_ref(address).cast(), length) })
        .map(drop)
}

/// Whether the kernel lets a packet take several frames. It checks a bind's flags before it looks
/// for the interface, so a bind to no interface tells.
pub(super) fn has_multi_buffer() -> bool {
    static ANSWER: OnceLock<bool> = OnceLock::new();
    let nowhere = libc::sockaddr_xdp {
        sxdp_family: libc::AF_XDP as u16,
        sxdp_flags: XDP_USE_SG,
        sxdp_ifindex: 0,
        sxdp_queue_id: 0,
        sxdp_shared_umem_fd: 0,
    };
    let ask = |socket| {
        bind_to(&socket, &nowhere).is_err_and(|error| error.raw_os_error() == Some(libc::ENODEV))
    };
    let known = ANSWER.get().copied();
    known.unwrap_or_else(|| unbound().is_ok_and(|socket| *ANSWER.get_or_init(|| ask(socket))))
}

/// Sends a frame from a packet socket, on the interface with this index.
pub(super) fn send_on_interface(socket: impl AsFd, frame: &[u8], index: u32) -> io::Result<()> {
    let address = libc::sockaddr_ll {
        sll_family: libc::AF_PACKET as u16,
        // The kernel then reads it from the frame.
        sll_protocol: 0,
        sll_ifindex: index as i32,
        sll_hatype: 0,
        sll_pkttype: 0,
        sll_halen: 0,
        sll_addr: [0; 8],
    };
    let (fd, length) = (socket.as_fd().as_raw_fd(), size_of_val(&address) as libc::socklen_t);
    // SAFETY: the kernel reads `frame`, and `length` bytes of `address`.
    checked(unsafe {
        libc::sendto(fd, frame.as_ptr().cast(), frame.len(), 0, (&raw const address).cast(), length)
    })
    .map(drop)
}

/// Frames that the kernel dropped for want of a free frame or of room on the receive ring.
pub(super) fn receive_drops(socket: &OwnedFd) -> u64 {
    let [dropped, _, _, ring_full, ..] =
        get_option::<[u64; 6]>(socket, SOL_XDP, libc::XDP_STATISTICS).unwrap_or_default();
    dropped + ring_full
}

type KernelRing<T> = Ring<MappedRing<T>>;

fn ring<T: Plain>(
    fd: &OwnedFd,
    page: u64,
    offsets: Offsets,
    size: u32,
) -> io::Result<KernelRing<T>> {
    MappedRing::map(fd.as_fd(), page, offsets, size).map(Ring::new)
}

impl Socket {
    /// The first socket of a UMEM registers it; later ones name that one as `first`.
    pub fn bind(umem: &mut Umem, first: Option<&Socket>, binding: Binding) -> io::Result<Self> {
        Self::bind_with(umem, first, binding, false)
    }

    /// With `is_multi_buffer` a packet may take several frames. The first socket decides for all.
    pub(super) fn bind_with(
        umem: &mut Umem,
        first: Option<&Socket>,
        binding: Binding,
        is_multi_buffer: bool,
    ) -> io::Result<Self> {
        let fd = unbound()?;
        match first {
            Some(first) => first.check_owner(umem),
            None => set_option(&fd, SOL_XDP, libc::XDP_UMEM_REG, umem.registration())?,
        }
        for ring in [
            libc::XDP_UMEM_FILL_RING,
            libc::XDP_UMEM_COMPLETION_RING,
            libc::XDP_RX_RING,
            libc::XDP_TX_RING,
        ] {
            set_option(&fd, SOL_XDP, ring, binding.ring_size)?;
        }
        let mut socket = Self::map(fd, umem, binding)?;
        // Some drivers leak buffers if the fill ring is empty at the bind.
        socket.refill(umem);
        socket.bind_with_retries(first, binding, is_multi_buffer)?;
        socket.tune(binding)
    }

    /// A socket that another process has bound, and still uses. It needs Linux 6.4, and `resume`.
    pub(super) fn adopt(fd: OwnedFd, umem: &Umem, binding: Binding) -> io::Result<Self> {
        Self::map(fd, umem, binding)?.tune(binding)
    }

    pub(super) fn in_flight(&self) -> u32 {
        self.in_flight
    }

    pub(super) fn resume(&mut self, in_flight: u32) {
        self.fill.resume(End::Producer);
        self.transmit.resume(End::Producer);
        self.receive.resume(End::Consumer);
        self.completion.resume(End::Consumer);
        self.in_flight = in_flight;
    }

    /// The kernel's addresses would name frames that another UMEM has given to someone else.
    #[inline]
    fn check_owner(&self, umem: &Umem) {
        assert!(umem.range() == self.frames, "the socket is of another UMEM");
    }

    fn map(fd: OwnedFd, umem: &Umem, binding: Binding) -> io::Result<Self> {
        let Binding { ring_size: size, busy_poll, .. } = binding;
        let [rx, tx, fill, done] =
            get_option::<[Offsets; 4]>(&fd, SOL_XDP, libc::XDP_MMAP_OFFSETS)?;
        Ok(Self {
            fill: ring(&fd, libc::XDP_UMEM_PGOFF_FILL_RING, fill, size)?,
            completion: ring(&fd, libc::XDP_UMEM_PGOFF_COMPLETION_RING, done, size)?,
            receive: ring(&fd, libc::XDP_PGOFF_RX_RING as u64, rx, size)?,
            transmit: ring(&fd, libc::XDP_PGOFF_TX_RING as u64, tx, size)?,
            fd,
            frames: umem.range(),
            ring_size: size,
            busy_poll,
            poller: None,
            polling_error: None,
            zero_copy: false,
            receive_limit: u32::MAX,
            in_flight: 0,
        })
    }

    fn tune(self, binding: Binding) -> io::Result<Self> {
        let (mut socket, Binding { ring_size: size, busy_poll, .. }) = (self, binding);
        socket.zero_copy = get_option::<u32>(&socket, SOL_XDP, libc::XDP_OPTIONS)?
            & libc::XDP_OPTIONS_ZEROCOPY
            != 0;
        let _ = set_option(&socket, SOL_XDP, XDP_MAX_TX_SKB_BUDGET, BATCH.min(size));
        if busy_poll {
            match set_option(&socket, SOL_SOCKET, libc::SO_PREFER_BUSY_POLL, 1) {
                // A real-time kernel may be built without it.
                Err(error) if error.raw_os_error() == Some(libc::ENOPROTOOPT) => {
                    socket.busy_poll = false;
                    socket.polling_error =
                        Some(io::Error::other("this kernel has no busy polling"));
                    return Ok(socket);
                }
                result => result?,
            }
            set_option(&socket, SOL_SOCKET, libc::SO_BUSY_POLL, 20)?;
            set_option(&socket, SOL_SOCKET, libc::SO_BUSY_POLL_BUDGET, BATCH.min(size))?;
            if Poller::is_needed()
                && get_option::<u32>(&socket, SOL_SOCKET, libc::SO_INCOMING_NAPI_ID)? == 0
            {
                match Poller::new(binding.interface, binding.queue) {
                    Ok(poller) => socket.poller = Some(poller),
                    Err(error) => socket.polling_error = Some(error),
                }
            }
        } else {
            // A predecessor may have turned these on.
            for option in [libc::SO_PREFER_BUSY_POLL, libc::SO_BUSY_POLL] {
                let _ = set_option(&socket, SOL_SOCKET, option, 0);
            }
        }
        Ok(socket)
    }

    fn bind_with_retries(
        &self,
        first: Option<&Socket>,
        binding: Binding,
        is_multi_buffer: bool,
    ) -> io::Result<()> {
        let flags = libc::XDP_USE_NEED_WAKEUP | if is_multi_buffer { XDP_USE_SG } else { 0 };
        let address = libc::sockaddr_xdp {
            sxdp_family: libc::AF_XDP as u16,
            sxdp_flags: match (first, binding.force_copy) {
                (Some(_), _) => libc::XDP_SHARED_UMEM,
                (None, true) => flags | libc::XDP_COPY,
                (None, false) => flags,
            },
            sxdp_ifindex: binding.interface,
            sxdp_queue_id: binding.queue,
            sxdp_shared_umem_fd: first.map_or(0, |first| first.fd.as_raw_fd() as u32),
        };
        let deadline = Instant::now() + BIND_TIMEOUT;
        loop {
            match bind_to(&self.fd, &address) {
                Err(error)
                    if error.raw_os_error() == Some(libc::EBUSY) && Instant::now() < deadline =>
                {
                    std::thread::sleep(Duration::from_millis(5));
                }
                result => return result,
            }
        }
    }

    pub(crate) fn is_zero_copy(&self) -> bool {
        self.zero_copy
    }

    pub(super) fn polling_error(&self) -> Option<&io::Error> {
        self.polling_error.as_ref()
    }

    /// A zero-copy driver moves frames from the fill ring to the NIC's own ring, which may be made
    /// larger at any time. Without a limit one queue could take the frames of all others.
    pub(super) fn limit_receive_frames(&mut self, limit: u32) {
        self.receive_limit = limit;
    }

    /// Frames that went onto the fill ring and have not yet been taken off the receive ring.
    #[inline]
    fn receive_frames(&self) -> u32 {
        self.fill.position().wrapping_sub(self.receive.position())
    }

    #[inline]
    pub fn refill(&mut self, umem: &mut Umem) {
        self.check_owner(umem);
        while self.fill.has_room()
            && self.receive_frames() < self.receive_limit
            && let Some(frame) = umem.take()
        {
            self.fill.push(self.frames.surrender(frame, &(0..0)));
        }
        self.fill.submit();
    }

    /// Takes one batch of frames, each with where its packet lies. With none waiting, lets the driver run.
    #[inline]
    pub fn receive(&mut self, umem: &Umem, mut take: impl FnMut(Frame, Range<usize>)) -> u32 {
        self.receive_parts(umem, |frame, extent, _| take(frame, extent))
    }

    /// Like `receive`, and tells with each frame whether its packet goes on in the next.
    #[inline]
    pub(super) fn receive_parts(
        &mut self,
        umem: &Umem,
        mut take: impl FnMut(Frame, Range<usize>, bool),
    ) -> u32 {
        self.check_owner(umem);
        let is_continued = Cell::new(false);
        let mut take = |descriptor: Descriptor| {
            let (frame, start) = umem.reclaim(descriptor.address);
            is_continued.set(descriptor.options & XDP_PKT_CONTD != 0);
            take(frame, start..start + descriptor.length as usize, is_continued.get());
        };
        if let Some(poller) = &mut self.poller {
            poller.poll();
        }
        let mut received = self.receive.drain(BATCH, &mut take);
        if received == 0
            && ((self.busy_poll && self.poller.is_none()) || self.fill.memory().needs_wakeup())
        {
            // SAFETY: no buffer is passed. A failure only means that nothing was received.
            unsafe { libc::recv(self.fd.as_raw_fd(), ptr::null_mut(), 0, libc::MSG_DONTWAIT) };
            received = self.receive.drain(BATCH, &mut take);
        }
        // No packet is left half read, so a successor can go on with the ring after any batch.
        while is_continued.get() && received < LONGEST_BATCH && self.receive.drain(1, &mut take) > 0
        {
            received += 1;
        }
        if let Some(poller) = &mut self.poller {
            poller.received = poller.received.saturating_add(received);
        }
        received
    }

    /// Whether `queue` has room. A stalled link can hold one ring of frames and no more.
    #[inline]
    pub fn can_queue(&mut self) -> bool {
        self.in_flight < self.ring_size && self.transmit.has_room()
    }

    /// Queues the packet at `extent` of `frame`, after `can_queue` said yes. `flush` sends it.
    #[inline]
    pub fn queue(&mut self, frame: Frame, extent: Range<usize>) {
        self.queue_part(frame, extent, 0);
    }

    /// Queues a copy of a packet in as many frames as it needs, or nothing if there is no room for
    /// all. More than one needs a multi-buffer socket.
    pub(super) fn queue_copy(&mut self, umem: &mut Umem, packet: &[u8]) -> bool {
        let parts = packet.chunks(umem.frame_size());
        let count = parts.len();
        if self.in_flight as usize + count > self.ring_size as usize
            || umem.free_frames() < count
            || !self.transmit.has_room_for(count as u32)
        {
            return false;
        }
        for (part, number) in parts.zip(1..) {
            let Some(frame) = umem.take() else { return false };
            umem.bytes(&frame)[..part.len()].copy_from_slice(part);
            self.queue_part(frame, 0..part.len(), if number < count { XDP_PKT_CONTD } else { 0 });
        }
        true
    }

    #[inline]
    fn queue_part(&mut self, frame: Frame, extent: Range<usize>, options: u32) {
        let address = self.frames.surrender(frame, &extent);
        let queued =
            self.transmit.push(Descriptor { address, length: extent.len() as u32, options });
        self.in_flight += u32::from(queued);
    }

    /// Sends what is queued, and frees the frames that have left.
    #[inline]
    pub fn flush(&mut self, umem: &mut Umem) {
        if self.in_flight == 0 {
            return;
        }
        self.check_owner(umem);
        self.transmit.submit();
        // In copy mode a kick sends a limited number of frames and says EAGAIN if more remain.
        let mut waiting = self.transmit.occupied();
        while waiting > 0 && (self.busy_poll || self.transmit.memory().needs_wakeup()) {
            // SAFETY: no buffer is passed. Progress is judged by the ring, not by the result.
            unsafe { libc::send(self.fd.as_raw_fd(), ptr::null(), 0, libc::MSG_DONTWAIT) };
            let before = std::mem::replace(&mut waiting, self.transmit.occupied());
            if waiting == before || self.zero_copy {
                break;
            }
        }
        let completed = self.completion.drain(u32::MAX, |address| {
            let (frame, _) = umem.reclaim(address);
            umem.give_back(frame);
        });
        // A predecessor's count is taken on trust, so it may be too low.
        self.in_flight = self.in_flight.saturating_sub(completed);
    }

    /// The frames that the kernel holds for this socket, by the rings' own indices.
    pub(crate) fn frames_on_rings(&self) -> usize {
        let receiving = match self.zero_copy {
            // The driver holds some on the NIC's ring, out of sight.
            true => self.receive_frames(),
            false => self.fill.occupied() + self.receive.occupied(),
        };
        (receiving + self.in_flight) as usize
    }
}

impl AsFd for Socket {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.fd.as_fd()
    }
}
