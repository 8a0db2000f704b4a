//! Receives datagrams through io_uring, with multishot receives into buffers that the kernel picks
//! from a ring of ours. It owns that memory, and lends a buffer out from its completion until it is
//! recycled.

use std::io;
use std::os::fd::{AsRawFd, BorrowedFd, RawFd};
use std::time::Duration;

use io_uring::types::{BufRingEntry, Fd, Napi, RecvMsgOut, SubmitArgs, Timespec};
use io_uring::{IoUring, cqueue, opcode, squeue};

use super::new_ring;
use crate::sockets::calls::{
    Arrival, BUFFERS, CONTROL_SIZE, Event, Filled, MAX_PAYLOAD, NAME_SIZE, Receiver,
};
use crate::sys::Mapping;

/// The payload comes after the kernel's header, the address and the control messages.
const BUFFER_SIZE: usize = MAX_PAYLOAD + 128;
/// The size of `io_uring_recvmsg_out`.
const HEADER_SIZE: usize = 16;
const GROUP: u16 = 0;
/// For so many microseconds a worker runs the driver itself before it sleeps.
const BUSY_POLL: u32 = 100;

const WAKEUP: u64 = u64::MAX;
const CANCEL: u64 = u64::MAX - 1;

pub(in crate::sockets) struct UringReceiver {
    /// First, so that it closes before the memory that it points to goes.
    ring: IoUring,
    entries: Mapping,
    buffers: Mapping,
    tail: u16,
    /// Tells the kernel how much of a buffer is for the address and the control messages.
    layout: Box<libc::msghdr>,
    wakeup: RawFd,
    wakeup_armed: bool,
}

impl UringReceiver {
    /// A write to the eventfd `wakeup` ends a `wait`.
    pub(in crate::sockets) fn new(wakeup: RawFd, busy_poll: bool) -> io::Result<Self> {
        let entries = Mapping::anonymous(usize::from(BUFFERS) * size_of::<BufRingEntry>())?;
        let buffers = Mapping::anonymous(usize::from(BUFFERS) * BUFFER_SIZE)?;
        let ring = new_ring()?;
        let mut napi = Napi::new().set_busy_poll_timeout(BUSY_POLL).set_prefer_busy_poll(true);
        if busy_poll && let Err(error) = ring.submitter().register_napi(&mut napi) {
            tracing::info!("io_uring does not busy-poll, which needs Linux 6.9: {error}");
        }
        // SAFETY: `entries` is page-aligned, holds BUFFERS entries, and outlives the ring.
        unsafe {
            ring.submitter().register_buf_ring_with_flags(
                entries.start().expose_provenance() as u64,
                BUFFERS,
                GROUP,
                0,
            )
        }?;
        // SAFETY: all zeroes is a valid msghdr.
        let mut layout: Box<libc::msghdr> = Box::new(unsafe { std::mem::zeroed() });
        (layout.msg_namelen, layout.msg_controllen) = (NAME_SIZE as _, CONTROL_SIZE as _);
        let mut receiver =
            Self { ring, entries, buffers, tail: 0, layout, wakeup, wakeup_armed: false };
        for id in 0..BUFFERS {
            receiver.recycle(Filled { id, length: 0 });
        }
        Ok(receiver)
    }

    fn address(&self, id: u16) -> *mut u8 {
        self.buffers.start().wrapping_add(usize::from(id % BUFFERS) * BUFFER_SIZE)
    }

    fn push(&mut self, entry: squeue::Entry) -> io::Result<()> {
        if self.ring.submission().is_full() {
            self.ring.submit()?;
        }
        // SAFETY: the only pointer in any entry is `layout`, which outlives the ring.
        unsafe { self.ring.submission().push(&entry) }.map_err(io::Error::other)
    }
}

impl Receiver for UringReceiver {
    fn recycle(&mut self, filled: Filled) {
        let entries = self.entries.start().cast::<BufRingEntry>();
        let slot = entries.wrapping_add(usize::from(self.tail % BUFFERS));
        self.tail = self.tail.wrapping_add(1);
        // SAFETY: the ring has a slot for every buffer, so this one is free. The kernel reads it
        // only within our own calls to `submit`, and the buffer is its again from then on.
        unsafe {
            let entry = &mut *slot;
            entry.set_addr(self.address(filled.id).expose_provenance() as u64);
            entry.set_len(BUFFER_SIZE as u32);
            entry.set_bid(filled.id);
            BufRingEntry::publish_tail(entries, self.tail);
        }
    }

    #[inline]
    fn buffer(&self, filled: &Filled) -> &[u8] {
        // SAFETY: it is inside the mapping, whose bytes are all initialised. The kernel leaves a
        // buffer alone until it is recycled, which needs `&mut self`.
        unsafe { std::slice::from_raw_parts(self.address(filled.id), BUFFER_SIZE) }
    }

    #[inline]
    fn buffer_mut(&mut self, filled: &Filled) -> &mut [u8] {
        // SAFETY: as for `buffer`, and `&mut self` rules out a second slice.
        unsafe { std::slice::from_raw_parts_mut(self.address(filled.id), BUFFER_SIZE) }
    }

    fn arrival(&self, filled: &Filled) -> Option<Arrival<'_>> {
        let written = self.buffer(filled).get(..filled.length)?;
        let message = RecvMsgOut::parse(written, &self.layout).ok()?;
        // The kernel's header is followed by the room for the address, and then by the rest.
        let (name, control) = written.get(HEADER_SIZE..)?.split_at_checked(NAME_SIZE)?;
        Some(Arrival {
            name,
            control: control.get(..message.control_data().len())?,
            payload_length: message.payload_data().len(),
            is_truncated: message.is_payload_truncated(),
        })
    }

    fn listen(&mut self, socket: BorrowedFd<'_>) -> io::Result<()> {
        let socket = socket.as_raw_fd();
        self.push(
            opcode::RecvMsgMulti::new(Fd(socket), &raw const *self.layout, GROUP)
                .build()
                .user_data(socket as u64),
        )
    }

    fn cancel(&mut self, socket: BorrowedFd<'_>) -> io::Result<()> {
        self.push(opcode::AsyncCancel::new(socket.as_raw_fd() as u64).build().user_data(CANCEL))
    }

    fn wait(
        &mut self,
        timeout: Option<Duration>,
        mut report: impl FnMut(Event),
    ) -> io::Result<bool> {
        if !std::mem::replace(&mut self.wakeup_armed, true) {
            self.push(
                opcode::PollAdd::new(Fd(self.wakeup), libc::POLLIN as u32)
                    .build()
                    .user_data(WAKEUP),
            )?;
        }
        let waited = match timeout.map(Timespec::from) {
            Some(timeout) => {
                self.ring.submitter().submit_with_args(1, &SubmitArgs::new().timespec(&timeout))
            }
            None => self.ring.submit_and_wait(1),
        };
        match waited {
            Err(error)
                if !matches!(
                    error.raw_os_error(),
                    Some(libc::EINTR | libc::EBUSY | libc::EAGAIN | libc::ETIME)
                ) =>
            {
                return Err(error);
            }
            _ => {}
        }
        for completion in self.ring.completion() {
            let socket = match completion.user_data() {
                WAKEUP => {
                    self.wakeup_armed = false;
                    continue;
                }
                CANCEL => continue,
                socket => socket as RawFd,
            };
            if let Some(id) = cqueue::buffer_select(completion.flags()) {
                report(Event::Datagram(
                    socket,
                    Filled { id, length: (completion.result().max(0) as usize).min(BUFFER_SIZE) },
                ));
            }
            if !cqueue::more(completion.flags()) {
                report(Event::Ended(socket));
            }
        }
        Ok(!self.wakeup_armed)
    }
}
