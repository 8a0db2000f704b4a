//! A packet outside its burst: a copy, or one of those that `resumed` forwards.
//!
//! It lies in a buffer that its worker owns, and goes through the stages as a burst of one. On a
//! link it leaves as a copy in a new frame. From a socket it leaves by a system call of its own,
//! because the buffer is used again before the back end sends its batch.

use std::io::IoSlice;
use std::os::fd::AsRawFd;

use nix::errno::Errno;
use nix::sys::socket::{ControlMessage, MsgFlags, SockaddrStorage, sendmsg};
use tidegate_shared::DropCause;

use super::burst::{Output, Received, SocketSend};
use super::general::{Account, Outcome};
use crate::packet::{Extent, Framing, PacketBuffer, PacketMeta};

/// Room for the longest headers that translation writes.
const HEADROOM: usize = 64;
const UDP_HEADER: usize = 8;
/// The longest payload that a back end receives.
const LONGEST_PAYLOAD: usize = 16 << 10;

pub(super) struct ScratchPacket {
    bytes: Box<[u8]>,
    extent: Extent,
}

impl Default for ScratchPacket {
    fn default() -> Self {
        let bytes = vec![0; HEADROOM + UDP_HEADER + LONGEST_PAYLOAD].into();
        Self { bytes, extent: Extent::default() }
    }
}

impl ScratchPacket {
    /// Takes a copy of a datagram, and gives the copy's own `meta`. Translation reads only the UDP
    /// header and the payload, so only those are written.
    pub(super) fn fill(
        &mut self,
        meta: &PacketMeta,
        checksum: [u8; 2],
        payload: &[u8],
    ) -> PacketMeta {
        let payload = &payload[..payload.len().min(LONGEST_PAYLOAD)];
        let (header, rest) = self.bytes[HEADROOM..].split_at_mut(UDP_HEADER);
        header.copy_from_slice(&meta.udp_header(checksum));
        rest[..payload.len()].copy_from_slice(payload);
        self.extent = Extent { start: HEADROOM, end: HEADROOM + UDP_HEADER + payload.len() };
        PacketMeta { udp_offset: 0, ..*meta }
    }

    pub(super) fn as_burst<'a>(&'a mut self, transmit: TransmitCopy<'a>) -> ScratchBurst<'a> {
        ScratchBurst { packet: self, transmit }
    }
}

/// The back end's [`Output::transmit_copy`]. It is not a type parameter, because the stages for a
/// copy would then be instantiated without end.
type TransmitCopy<'a> = &'a mut dyn FnMut(&[u8], u16) -> bool;

pub(super) struct ScratchBurst<'a> {
    packet: &'a mut ScratchPacket,
    transmit: TransmitCopy<'a>,
}

impl ScratchBurst<'_> {
    /// The payload stays where `fill` has put it, whatever becomes of the headers.
    pub(super) fn payload(&self) -> &[u8] {
        &self.packet.bytes[HEADROOM + UDP_HEADER..]
    }
}

impl Received for ScratchBurst<'_> {
    const FRAMING: Framing = Framing::Frame;

    fn len(&self) -> usize {
        1
    }

    fn buffer(&mut self, _: usize) -> PacketBuffer<'_> {
        PacketBuffer { bytes: &mut self.packet.bytes, extent: &mut self.packet.extent }
    }
}

impl<'g> Output<'g> for ScratchBurst<'_> {
    fn transmit(&mut self, _: usize, interface: u16) -> bool {
        let ScratchPacket { bytes, extent } = &*self.packet;
        (self.transmit)(&bytes[extent.start..extent.end], interface)
    }

    fn transmit_copy(&mut self, frame: &[u8], interface: u16) -> bool {
        (self.transmit)(frame, interface)
    }

    fn send_datagram(
        &mut self,
        _: usize,
        send: SocketSend<'g>,
        _: Option<Account<'g>>,
    ) -> Result<Outcome, DropCause> {
        send_at_once(send, &self.packet.bytes)
    }
}

/// Sends a payload that lies in `buffer`, with a system call of its own that does not block.
pub(crate) fn send_at_once(send: SocketSend<'_>, buffer: &[u8]) -> Result<Outcome, DropCause> {
    let SocketSend { socket, translation, traffic_class, hop_limit, payload } = send;
    let (wide_class, hops) = (i32::from(traffic_class), i32::from(hop_limit));
    let controls = match translation.ipv6 {
        true => [ControlMessage::Ipv6TClass(&wide_class), ControlMessage::Ipv6HopLimit(&hops)],
        false => [ControlMessage::Ipv4Tos(&traffic_class), ControlMessage::Ipv4Ttl(&hops)],
    };
    let payload = [IoSlice::new(&buffer[payload.start..payload.end])];
    let to = SockaddrStorage::from(translation.to());
    match sendmsg(socket.as_raw_fd(), &payload, &controls, MsgFlags::MSG_DONTWAIT, Some(&to)) {
        Ok(_) => Ok(Outcome::Sent),
        Err(errno) => Err(send_failure(errno)),
    }
}

/// Why the kernel would not send a datagram.
pub(crate) fn send_failure(errno: Errno) -> DropCause {
    match errno {
        Errno::EMSGSIZE => DropCause::Oversize,
        Errno::ENETUNREACH | Errno::EHOSTUNREACH => DropCause::NoRoute,
        _ => DropCause::TxFailed,
    }
}
