//! Makes the changes that a router makes in a packet that it forwards: the marking, the hop limit,
//! the checksums and, for IPv4, fragmentation. The caller has decided that the packet may leave.

use std::ops::Range;

use tidegate_shared::{InterfaceId, Marking};

use super::parse::{IpPacket, TCP, UDP};
use crate::packet::ETHERNET;
use crate::packet::checksum::{fold, number, seal_ipv4, sum};

/// The fragments or the ICMP error that one packet has given rise to. It is sized for the most
/// that there can be, so it never allocates.
pub(crate) struct GeneratedFrames {
    bytes: Vec<u8>,
    frames: Vec<(InterfaceId, Range<usize>)>,
}

impl Default for GeneratedFrames {
    fn default() -> Self {
        Self { bytes: Vec::with_capacity(32 << 10), frames: Vec::with_capacity(512) }
    }
}

impl GeneratedFrames {
    /// Adds a frame made of `parts`, and gives it back for finishing.
    pub(super) fn push(&mut self, interface: InterfaceId, parts: &[&[u8]]) -> &mut [u8] {
        let start = self.bytes.len();
        for part in parts {
            self.bytes.extend_from_slice(part);
        }
        self.frames.push((interface, start..self.bytes.len()));
        &mut self.bytes[start..]
    }

    /// Returns whether `send` took every frame.
    pub(crate) fn drain(&mut self, mut send: impl FnMut(InterfaceId, &[u8]) -> bool) -> bool {
        let sent =
            self.frames.drain(..).all(|(interface, range)| send(interface, &self.bytes[range]));
        self.bytes.clear();
        sent
    }
}

/// Marks the packet, counts the hop, and finishes a checksum that the sender left to an offload.
pub(super) fn prepare(ip: &mut [u8], packet: &IpPacket, marking: Marking) {
    let (header, segment) = ip.split_at_mut(packet.transport);
    let addresses = sum(&header[if packet.tuple.ipv6 { 8..40 } else { 12..20 }]);
    let pseudo_header =
        fold(addresses + number(packet.tuple.protocol.into()) + number(segment.len() as u16));
    let checksum_offset = match (packet.tuple.protocol, packet.fragment) {
        (TCP, None) => Some(16),
        (UDP, None) => Some(6),
        _ => None,
    };
    if let Some(at) = checksum_offset
        && segment[at..at + 2] == pseudo_header.to_ne_bytes()
    {
        // The field already holds the pseudo-header's share. Both protocols accept ones for zero.
        let checksum =
            Some(!fold(sum(segment))).filter(|&checksum| checksum != 0).unwrap_or(0xffff);
        segment[at..at + 2].copy_from_slice(&checksum.to_ne_bytes());
    }
    match (marking, packet.tuple.ipv6) {
        (Marking::Copy, _) => {}
        (Marking::Set(dscp), false) => header[1] = dscp << 2 | header[1] & 3,
        (Marking::Set(dscp), true) => {
            (header[0], header[1]) = (0x60 | dscp >> 2, dscp << 6 | header[1] & 0x3f)
        }
    }
    if packet.tuple.ipv6 {
        header[7] -= 1;
    } else {
        header[8] -= 1;
        seal_ipv4(header);
    }
}

/// Cuts a prepared IPv4 frame to fit `mtu`, which is at least 68 (RFC 791). Only the first piece
/// keeps the options.
pub(super) fn fragment(
    frame: &[u8],
    packet: &IpPacket,
    interface: InterfaceId,
    mtu: u16,
    generated: &mut GeneratedFrames,
) {
    let (mut offset, more) =
        packet.fragment.map_or((0, false), |fragment| (fragment.offset, fragment.more));
    let (mut header, mut rest) = frame.split_at(ETHERNET + packet.transport);
    while !rest.is_empty() {
        let header_length = header.len() - ETHERNET;
        let piece;
        (piece, rest) = rest
            .split_at(rest.len().min((usize::from(mtu).saturating_sub(header_length) & !7).max(8)));
        let ip = &mut generated.push(interface, &[header, piece])[ETHERNET..][..header_length];
        let flags = (offset / 8) as u16 & 0x1fff | u16::from(more || !rest.is_empty()) << 13;
        ip[0] = 0x40 | (header_length / 4) as u8;
        ip[2..4].copy_from_slice(&((header_length + piece.len()) as u16).to_be_bytes());
        ip[6..8].copy_from_slice(&flags.to_be_bytes());
        seal_ipv4(ip);
        (header, offset) = (&header[..ETHERNET + 20], offset + piece.len());
    }
}
