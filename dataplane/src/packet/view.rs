//! Validates a frame and reads what the pipeline needs from it.

use std::net::{Ipv6Addr, SocketAddr};

use tidegate_shared::DropReason::{self, BadChecksum, Fragment, LaterFragment, Malformed};
use tidegate_shared::{FiveTuple, wide};

use super::checksum::{fold, number, sum};
use super::{
    ETHERNET, ETHERTYPE_IPV4, ETHERTYPE_IPV6, ETHERTYPE_VLAN, IPV4, IPV6, PROTOCOL_UDP, TAG, UDP,
};

const NEXT_HEADER_FRAGMENT: u8 = 44;
const IPV4_MAPPED: [u8; 12] = [0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0xff, 0xff];

/// A UDP datagram as it arrived. Addresses are in the form of [`tidegate_shared::wide`].
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Arrival {
    pub(crate) source: [u8; 16],
    pub(crate) destination: [u8; 16],
    pub(crate) source_port: u16,
    pub(crate) destination_port: u16,
    /// What the policer charges: bytes from the IP header on.
    pub(crate) ip_length: u32,
    pub(crate) payload_length: u16,
    /// DSCP and ECN.
    pub(crate) traffic_class: u8,
    pub(crate) hop_limit: u8,
    pub(crate) ipv6: bool,
    /// 0 if it was untagged.
    pub(crate) vlan: u16,
    /// Where the UDP header starts in the frame. Sockets leave this and the rest at 0.
    pub(crate) udp_offset: u8,
    /// The folded sum of both addresses.
    pub(crate) address_sum: u16,
    /// IPv4's identification and flags.
    pub(crate) identification: [u8; 4],
}

impl Arrival {
    pub(crate) fn tuple(&self) -> FiveTuple {
        let Self { source, destination, source_port, destination_port, ipv6, .. } = *self;
        FiveTuple {
            source,
            destination,
            ports: [source_port, destination_port],
            protocol: PROTOCOL_UDP,
            ipv6,
        }
    }

    /// Source and destination.
    pub(crate) fn ends(&self) -> [SocketAddr; 2] {
        [(self.source, self.source_port), (self.destination, self.destination_port)]
            .map(|(address, port)| (Ipv6Addr::from(address).to_canonical(), port).into())
    }

    pub(crate) fn udp_header(&self, checksum: [u8; 2]) -> [u8; UDP] {
        let words =
            [self.source_port, self.destination_port, self.payload_length.wrapping_add(UDP as u16)];
        let [[a, b], [c, d], [e, f]] = words.map(u16::to_be_bytes);
        [a, b, c, d, e, f, checksum[0], checksum[1]]
    }

    /// Whether the UDP checksum is right, absent or unfinished.
    pub(crate) fn is_intact(&self, checksum: [u8; 2], payload: &[u8]) -> bool {
        let header = self.udp_header(checksum);
        let pseudo_header =
            u64::from(self.address_sum) + sum(&header[4..6]) + number(PROTOCOL_UDP.into());
        [0, fold(pseudo_header)].contains(&u16::from_ne_bytes(checksum))
            || fold(pseudo_header + sum(&header) + sum(payload)) == 0xffff
    }

    /// Where the payload lies in its frame.
    pub(crate) fn payload(&self) -> std::ops::Range<usize> {
        let start = usize::from(self.udp_offset) + UDP;
        start..start + usize::from(self.payload_length)
    }
}

/// The destination of an IP packet, whatever it carries.
#[inline]
pub(crate) fn destination(frame: &[u8]) -> Option<[u8; 16]> {
    match *frame.get(12..)?.first_chunk()? {
        ETHERTYPE_IPV4 => Some(wide((*frame.get(30..)?.first_chunk::<4>()?).into())),
        _ => frame.get(38..)?.first_chunk().copied(),
    }
}

/// Lengths come from the IP and UDP headers, never from the frame, which may be padded.
#[inline(always)]
pub(crate) fn inspect(frame: &[u8], arrival: &mut Arrival) -> Result<(), DropReason> {
    let (ethernet, packet) = frame.split_first_chunk::<ETHERNET>().ok_or(Malformed)?;
    arrival.vlan = 0;
    let datagram = match [ethernet[12], ethernet[13]] {
        ETHERTYPE_IPV4 => ipv4(packet, arrival)?,
        ETHERTYPE_IPV6 => ipv6(packet, arrival)?,
        ETHERTYPE_VLAN => tagged(packet, arrival)?,
        _ => return Err(Malformed),
    };
    let udp = datagram.first_chunk::<UDP>().ok_or(Malformed)?;
    let length = u16::from_be_bytes([udp[4], udp[5]]);
    if usize::from(length) < UDP || usize::from(length) > datagram.len() {
        return Err(Malformed);
    }
    // RFC 8200 section 8.1.
    if arrival.ipv6 && udp[6..] == [0, 0] {
        return Err(BadChecksum);
    }
    arrival.source_port = u16::from_be_bytes([udp[0], udp[1]]);
    arrival.destination_port = u16::from_be_bytes([udp[2], udp[3]]);
    arrival.payload_length = length - UDP as u16;
    Ok(())
}

#[inline]
pub(crate) fn is_tagged(frame: &[u8]) -> bool {
    frame.get(12..ETHERNET) == Some(&ETHERTYPE_VLAN)
}

#[inline(never)]
fn tagged<'a>(rest: &'a [u8], arrival: &mut Arrival) -> Result<&'a [u8], DropReason> {
    let (&[high, low, first, second], packet) = rest.split_first_chunk().ok_or(Malformed)?;
    let datagram = match [first, second] {
        ETHERTYPE_IPV4 => ipv4(packet, arrival)?,
        ETHERTYPE_IPV6 => ipv6(packet, arrival)?,
        _ => return Err(Malformed),
    };
    arrival.vlan = u16::from_be_bytes([high, low]) & 0xfff;
    arrival.udp_offset += TAG as u8;
    Ok(datagram)
}

#[inline(always)]
fn ipv4<'a>(packet: &'a [u8], arrival: &mut Arrival) -> Result<&'a [u8], DropReason> {
    let header = packet.first_chunk::<IPV4>().ok_or(Malformed)?;
    let header_length = usize::from(header[0] & 0xf) * 4;
    let total_length = u16::from_be_bytes([header[2], header[3]]);
    if header[0] >> 4 != 4 || header_length < IPV4 || header[9] != PROTOCOL_UDP {
        return Err(Malformed);
    }
    let datagram = packet.get(header_length..total_length.into()).ok_or(Malformed)?;
    let options = if header_length > IPV4 { sum(&packet[IPV4..header_length]) } else { 0 };
    if fold(sum(header) + options) != 0xffff {
        return Err(BadChecksum);
    }
    match u16::from_be_bytes([header[6], header[7]]) & 0x3fff {
        0 => {}
        0x2000 => return Err(Fragment),
        _ => return Err(LaterFragment),
    }
    arrival.source[..12].copy_from_slice(&IPV4_MAPPED);
    arrival.source[12..].copy_from_slice(&header[12..16]);
    arrival.destination[..12].copy_from_slice(&IPV4_MAPPED);
    arrival.destination[12..].copy_from_slice(&header[16..20]);
    arrival.ip_length = total_length.into();
    (arrival.traffic_class, arrival.hop_limit, arrival.ipv6) = (header[1], header[8], false);
    arrival.udp_offset = (ETHERNET + header_length) as u8;
    arrival.address_sum = fold(sum(&header[12..]));
    arrival.identification.copy_from_slice(&header[4..8]);
    Ok(datagram)
}

#[inline(always)]
fn ipv6<'a>(packet: &'a [u8], arrival: &mut Arrival) -> Result<&'a [u8], DropReason> {
    let (header, rest) = packet.split_first_chunk::<IPV6>().ok_or(Malformed)?;
    let payload_length = u16::from_be_bytes([header[4], header[5]]);
    let datagram = rest.get(..payload_length.into()).ok_or(Malformed)?;
    // A mapped address on the wire would be taken for the IPv4 address that it spells.
    if header[0] >> 4 != 6 || header[8..20] == IPV4_MAPPED || header[24..36] == IPV4_MAPPED {
        return Err(Malformed);
    }
    match (header[6], datagram) {
        (PROTOCOL_UDP, _) => {}
        (NEXT_HEADER_FRAGMENT, [_, _, 0, 0..8, ..]) => return Err(Fragment),
        (NEXT_HEADER_FRAGMENT, [_, _, _, _, ..]) => return Err(LaterFragment),
        _ => return Err(Malformed),
    }
    arrival.source.copy_from_slice(&header[8..24]);
    arrival.destination.copy_from_slice(&header[24..]);
    arrival.ip_length = u32::from(payload_length) + IPV6 as u32;
    arrival.traffic_class = (header[0] << 4) | (header[1] >> 4);
    (arrival.hop_limit, arrival.ipv6) = (header[7], true);
    arrival.udp_offset = (ETHERNET + IPV6) as u8;
    arrival.address_sum = fold(sum(&header[8..]));
    Ok(datagram)
}
