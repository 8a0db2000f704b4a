//! Translates addresses and ports (NAPT) within and between IPv4 and IPv6, in the packet's own
//! buffer. New headers are written in front of the payload, so IPv4 options and IPv6 flow labels do
//! not cross the border.

use std::net::{Ipv6Addr, SocketAddr};

use tidegate_shared::{DropCause, FiveTuple, Marking, Target, wide};

use super::checksum::{fold, number, sum};
use super::{
    ETHERNET, ETHERTYPE_IPV4, ETHERTYPE_IPV6, ETHERTYPE_VLAN, Envelope, Extent, IPV4, IPV6,
    PROTOCOL_UDP, PacketMeta, SHORTEST_FRAME, TAG, UDP, header_length,
};

pub(crate) const DONT_FRAGMENT: u8 = 0x40;
/// A longer IPv4 packet leaves without DF, because no ICMP could tell its sender of a small MTU behind
/// the gateway. If its identification is zero, it gets its UDP checksum as one.
pub(crate) const LONGEST_WITH_DF: u16 = 576;

/// The header fields of sent packets, worked out once for each rule.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Translation {
    source: [u8; 16],
    destination: [u8; 16],
    ports: [u8; 4],
    address_sum: u16,
    /// The bits of the traffic class that are kept, and those that are set.
    keep: u8,
    set: u8,
    pub(crate) ipv6: bool,
}

impl Translation {
    pub(crate) fn new(target: &Target) -> Self {
        let (source, destination) = (wide(target.from.address), wide(target.to.ip()));
        let ipv6 = target.to.is_ipv6();
        let skip = if ipv6 { 0 } else { 12 };
        let ([a, b], [c, d]) = (target.from.port.to_be_bytes(), target.to.port().to_be_bytes());
        let (keep, set) = match target.marking {
            Marking::Set(dscp) => (0b11, dscp << 2),
            Marking::Copy => (0xff, 0),
        };
        let address_sum = fold(sum(&source[skip..]) + sum(&destination[skip..]));
        Self { source, destination, ports: [a, b, c, d], address_sum, keep, set, ipv6 }
    }

    /// The addresses and ports as they stand in an IPv4 packet.
    pub(crate) fn ipv4_ends(&self) -> Option<[u8; 12]> {
        let parts = [&self.source[12..], &self.destination[12..], &self.ports];
        (!self.ipv6).then(|| std::array::from_fn(|at| parts[at / 4][at % 4]))
    }

    pub(crate) fn marking(&self) -> Marking {
        if self.keep == u8::MAX { Marking::Copy } else { Marking::Set(self.set >> 2) }
    }

    pub(crate) fn tuple(&self) -> FiveTuple {
        let Self { source, destination, ports: [a, b, c, d], ipv6, .. } = *self;
        FiveTuple {
            source,
            destination,
            ports: [[a, b], [c, d]].map(u16::from_be_bytes),
            protocol: PROTOCOL_UDP,
            ipv6,
        }
    }

    pub(crate) fn from(&self) -> SocketAddr {
        let port = u16::from_be_bytes([self.ports[0], self.ports[1]]);
        SocketAddr::new(Ipv6Addr::from(self.source).to_canonical(), port)
    }

    pub(crate) fn to(&self) -> SocketAddr {
        let port = u16::from_be_bytes([self.ports[2], self.ports[3]]);
        SocketAddr::new(Ipv6Addr::from(self.destination).to_canonical(), port)
    }

    /// What the headers of the packet that `meta` describes will say once it is translated.
    pub(crate) fn envelope(&self, meta: &PacketMeta) -> Envelope {
        Envelope {
            from: self.from(),
            to: self.to(),
            traffic_class: self.traffic_class(meta),
            hop_limit: meta.hop_limit.saturating_sub(1),
        }
    }

    #[inline]
    pub(crate) fn traffic_class(&self, meta: &PacketMeta) -> u8 {
        (meta.traffic_class & self.keep) | self.set
    }
}

/// Rewrites the frame that `meta` describes, all but its link-layer addresses.
/// The caller has checked the hop limit.
#[inline(always)]
pub(super) fn translate(
    buffer: &mut [u8],
    extent: &mut Extent,
    meta: &PacketMeta,
    to: &Translation,
) -> Result<(), DropCause> {
    let udp_start = extent.start + usize::from(meta.udp_offset);
    let udp_length = meta.payload_length + UDP as u16;
    let end = udp_start + usize::from(udp_length);
    let headers = ETHERNET + header_length(to.ipv6) - UDP;
    let start = udp_start.checked_sub(headers).ok_or(DropCause::Oversize)?;
    let frame = buffer.get_mut(start..end).ok_or(DropCause::Malformed)?;
    let (front, datagram) = frame.split_at_mut(headers);
    let (udp, payload) = datagram.split_first_chunk_mut::<UDP>().ok_or(DropCause::Malformed)?;

    let checksum = udp_checksum(udp, payload, meta, to);
    udp[..4].copy_from_slice(&to.ports);
    udp[6..].copy_from_slice(&checksum);

    let (class, hop_limit) = (to.traffic_class(meta), meta.hop_limit - 1);
    if to.ipv6 {
        let [high, low] = udp_length.to_be_bytes();
        front[12..14].copy_from_slice(&ETHERTYPE_IPV6);
        let header = &mut front[ETHERNET..ETHERNET + IPV6];
        let fixed = [0x60 | (class >> 4), class << 4, 0, 0, high, low, PROTOCOL_UDP, hop_limit];
        header[..8].copy_from_slice(&fixed);
        header[8..24].copy_from_slice(&to.source);
        header[24..].copy_from_slice(&to.destination);
    } else {
        let total_length = udp_length.checked_add(IPV4 as u16).ok_or(DropCause::Oversize)?;
        let [id0, id1, flags, _] = match meta.identification {
            _ if meta.ipv6 => [checksum[0], checksum[1], 0, 0],
            kept if total_length <= LONGEST_WITH_DF || kept[2] & DONT_FRAGMENT == 0 => kept,
            [0, 0, ..] => [checksum[0], checksum[1], 0, 0],
            [high, low, ..] => [high, low, 0, 0],
        };
        let [high, low] = total_length.to_be_bytes();
        let mut fixed = [
            0x45,
            class,
            high,
            low,
            id0,
            id1,
            flags & DONT_FRAGMENT,
            0,
            hop_limit,
            PROTOCOL_UDP,
            0,
            0,
        ];
        let header_checksum = !fold(sum(&fixed) + u64::from(to.address_sum));
        fixed[10..].copy_from_slice(&header_checksum.to_ne_bytes());
        front[12..14].copy_from_slice(&ETHERTYPE_IPV4);
        let header = &mut front[ETHERNET..ETHERNET + IPV4];
        header[..12].copy_from_slice(&fixed);
        header[12..16].copy_from_slice(&to.source[12..]);
        header[16..].copy_from_slice(&to.destination[12..]);
    }

    *extent = Extent { start, end: end.max(start + SHORTEST_FRAME) };
    if extent.end > end {
        buffer.get_mut(end..extent.end).ok_or(DropCause::Oversize)?.fill(0);
    }
    Ok(())
}

/// The checksum after translation. An update (RFC 1624) keeps a corrupt packet corrupt.
#[inline(always)]
fn udp_checksum(udp: &[u8; UDP], payload: &[u8], meta: &PacketMeta, to: &Translation) -> [u8; 2] {
    let old = u16::from_ne_bytes([udp[6], udp[7]]);
    if old == 0 && !to.ipv6 {
        return [0, 0];
    }
    let length = sum(&udp[4..6]);
    let rest_of_pseudo_header = length + number(PROTOCOL_UDP.into());
    let new_fields = u64::from(to.address_sum) + sum(&to.ports);
    // veth and virtio senders leave just the pseudo-header's sum, for an offload that never comes.
    // A finished checksum that happens to equal it comes out right too.
    let unfinished = old == fold(u64::from(meta.address_sum) + rest_of_pseudo_header);
    let total = if old == 0 || unfinished {
        new_fields + rest_of_pseudo_header + length + sum(payload)
    } else {
        let old_fields = fold(u64::from(meta.address_sum) + sum(&udp[..4]));
        u64::from(!old) + u64::from(!old_fields) + new_fields
    };
    // RFC 768: a checksum of zero is sent as all ones.
    match !fold(total) {
        0 => [0xff; 2],
        checksum => checksum.to_ne_bytes(),
    }
}

/// `frame` is one that [`translate`] made.
#[inline(always)]
pub(crate) fn set_link_addresses(frame: &mut [u8], destination: [u8; 6], source: [u8; 6]) {
    frame[..6].copy_from_slice(&destination);
    frame[6..12].copy_from_slice(&source);
}

#[derive(Clone, Copy)]
pub(crate) struct VlanTag {
    pub(crate) id: u16,
    /// 802.1p.
    pub(crate) priority: u8,
}

/// Puts an 802.1Q tag in front of a frame's EtherType. The link-layer addresses are still to be set.
pub(super) fn add_tag(
    buffer: &mut [u8],
    extent: &mut Extent,
    VlanTag { id, priority }: VlanTag,
) -> Result<(), DropCause> {
    extent.start = extent.start.checked_sub(TAG).ok_or(DropCause::Oversize)?;
    let tag = [ETHERTYPE_VLAN, (u16::from(priority) << 13 | id).to_be_bytes()];
    buffer[extent.start + 12..][..TAG].copy_from_slice(tag.as_flattened());
    Ok(())
}
