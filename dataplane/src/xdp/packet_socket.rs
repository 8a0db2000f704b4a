//! Sends the frames that are too long for a worker's AF_XDP sockets, through the kernel.

use std::io;

use socket2::{Domain, Socket, Type};

use super::socket::send_on_interface;
use crate::sys::set_option;

/// Bytes that may wait in the interfaces' queues: a few hundred jumbo frames.
const SEND_BUFFER: i32 = 2 << 20;

/// All workers share one, for all interfaces. It has no protocol, so it receives nothing.
pub(super) struct PacketSocket(Socket);

impl PacketSocket {
    pub(super) fn open() -> io::Result<Self> {
        let socket = Socket::new(Domain::PACKET, Type::RAW.nonblocking(), None)?;
        // It is refused in a user namespace, where the usual buffer has to do.
        let _ = set_option(&socket, libc::SOL_SOCKET, libc::SO_SNDBUFFORCE, SEND_BUFFER);
        Ok(Self(socket))
    }

    /// `index` is the host's for the interface. Returns whether the kernel has taken the frame.
    pub(super) fn send(&self, frame: &[u8], index: u32) -> bool {
        send_on_interface(&self.0, frame, index).is_ok()
    }
}
