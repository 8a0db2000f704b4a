//! Validates a frame that should hold a UDP datagram, and reads its headers into a [`PacketMeta`].
//! The bytes come from the network, so every length is checked. It never changes the frame.

use std::net::{Ipv6Addr, SocketAddr};

use tidegate_shared::DropCause::{self, BadChecksum, Fragment, LaterFragment, Malformed};
use tidegate_shared::{FiveTuple, wide};

use super::checksum::{fold, number, sum};
use super::{
    ETHERNET, ETHERTYPE_IPV4, ETHERTYPE_IPV6, ETHERTYPE_VLAN, Envelope, IPV4, IPV6, PROTOCOL_UDP,
    TAG, UDP, header_length,
};

const NEXT_HEADER_FRAGMENT: u8 = 44;
const IPV4_MAPPED: [u8; 12] = [0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0xff, 0xff];

/// What the headers of a UDP datagram say. Addresses are in the form of [`tidegate_shared::wide`].
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct PacketMeta {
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
    /// The bytes that decrypting has taken off the payload. Only flows with features keep it true.
    pub(crate) trailer: u8,
}

impl PacketMeta {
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

    /// For a datagram that has no frame, because the kernel has read it or a helper has made it.
    #[inline]
    pub(crate) fn without_frame(envelope: Envelope, payload_length: u16) -> Self {
        let Envelope { from, to, traffic_class, hop_limit } = envelope;
        Self {
            source: wide(from.ip()),
            source_port: from.port(),
            destination: wide(to.ip()),
            destination_port: to.port(),
            ip_length: header_length(to.is_ipv6()) as u32 + u32::from(payload_length),
            payload_length,
            traffic_class,
            hop_limit,
            ipv6: to.is_ipv6(),
            ..Self::default()
        }
    }

    /// For a flow with features: its length as it arrived, before any decrypting.
    pub(crate) fn received_ip_length(&self) -> u32 {
        self.ip_length + u32::from(self.trailer)
    }

    pub(crate) fn from(&self) -> SocketAddr {
        (Ipv6Addr::from(self.source).to_canonical(), self.source_port).into()
    }

    pub(crate) fn to(&self) -> SocketAddr {
        (Ipv6Addr::from(self.destination).to_canonical(), self.destination_port).into()
    }

    pub(crate) fn envelope(&self) -> Envelope {
        let Self { traffic_class, hop_limit, .. } = *self;
        Envelope { from: self.from(), to: self.to(), traffic_class, hop_limit }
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
}

/// The destination of an IP packet, whatever it carries.
#[inline]
pub(crate) fn destination(frame: &[u8]) -> Option<[u8; 16]> {
    match *frame.get(12..)?.first_chunk()? {
        ETHERTYPE_IPV4 => Some(wide((*frame.get(30..)?.first_chunk::<4>()?).into())),
        _ => frame.get(38..)?.first_chunk().copied(),
    }
}

/// Validates a frame and fills in `meta`. Lengths come from the IP and UDP headers, never from the
/// frame, which may be padded.
#[inline(always)]
pub(crate) fn parse(frame: &[u8], meta: &mut PacketMeta) -> Result<(), DropCause> {
    let (ethernet, packet) = frame.split_first_chunk::<ETHERNET>().ok_or(Malformed)?;
    meta.vlan = 0;
    let datagram = match [ethernet[12], ethernet[13]] {
        ETHERTYPE_IPV4 => ipv4(packet, meta)?,
        ETHERTYPE_IPV6 => ipv6(packet, meta)?,
        ETHERTYPE_VLAN => tagged(packet, meta)?,
        _ => return Err(Malformed),
    };
    let udp = datagram.first_chunk::<UDP>().ok_or(Malformed)?;
    let length = u16::from_be_bytes([udp[4], udp[5]]);
    if usize::from(length) < UDP || usize::from(length) > datagram.len() {
        return Err(Malformed);
    }
    // RFC 8200 section 8.1.
    if meta.ipv6 && udp[6..] == [0, 0] {
        return Err(BadChecksum);
    }
    meta.source_port = u16::from_be_bytes([udp[0], udp[1]]);
    meta.destination_port = u16::from_be_bytes([udp[2], udp[3]]);
    meta.payload_length = length - UDP as u16;
    Ok(())
}

#[inline]
pub(crate) fn is_tagged(frame: &[u8]) -> bool {
    frame.get(12..ETHERNET) == Some(&ETHERTYPE_VLAN)
}

#[inline(never)]
fn tagged<'a>(rest: &'a [u8], meta: &mut PacketMeta) -> Result<&'a [u8], DropCause> {
    let (&[high, low, first, second], packet) = rest.split_first_chunk().ok_or(Malformed)?;
    let datagram = match [first, second] {
        ETHERTYPE_IPV4 => ipv4(packet, meta)?,
        ETHERTYPE_IPV6 => ipv6(packet, meta)?,
        _ => return Err(Malformed),
    };
    meta.vlan = u16::from_be_bytes([high, low]) & 0xfff;
    meta.udp_offset += TAG as u8;
    Ok(datagram)
}

#[inline(always)]
fn ipv4<'a>(packet: &'a [u8], meta: &mut PacketMeta) -> Result<&'a [u8], DropCause> {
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
    meta.source[..12].copy_from_slice(&IPV4_MAPPED);
    meta.source[12..].copy_from_slice(&header[12..16]);
    meta.destination[..12].copy_from_slice(&IPV4_MAPPED);
    meta.destination[12..].copy_from_slice(&header[16..20]);
    meta.ip_length = total_length.into();
    (meta.traffic_class, meta.hop_limit, meta.ipv6) = (header[1], header[8], false);
    meta.udp_offset = (ETHERNET + header_length) as u8;
    meta.address_sum = fold(sum(&header[12..]));
    meta.identification.copy_from_slice(&header[4..8]);
    Ok(datagram)
}

#[inline(always)]
fn ipv6<'a>(packet: &'a [u8], meta: &mut PacketMeta) -> Result<&'a [u8], DropCause> {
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
    meta.source.copy_from_slice(&header[8..24]);
    meta.destination.copy_from_slice(&header[24..]);
    meta.ip_length = u32::from(payload_length) + IPV6 as u32;
    meta.traffic_class = (header[0] << 4) | (header[1] >> 4);
    (meta.hop_limit, meta.ipv6) = (header[7], true);
    meta.udp_offset = (ETHERNET + IPV6) as u8;
    meta.address_sum = fold(sum(&header[8..]));
    Ok(datagram)
}
