//! Builds the ICMP errors of a router (RFC 792, RFC 1191, RFC 4443). An error goes back to the
//! neighbour that sent the packet, so it needs no route. The caller limits their rate.

use tidegate_shared::{DropCause, InterfaceId};

use super::FibLink;
use super::output::GeneratedFrames;
use super::parse::{ICMP, ICMPV6, IpPacket};
use crate::packet::ETHERNET;
use crate::packet::checksum::{fold, number, seal_ipv4, sum};

#[derive(Clone, Copy)]
pub(super) enum IcmpError {
    NoRoute,
    TimeExceeded,
    /// With the MTU of the route.
    TooBig(u16),
}

impl IcmpError {
    pub(super) fn drop_cause(self) -> DropCause {
        match self {
            Self::NoRoute => DropCause::NoRoute,
            Self::TimeExceeded => DropCause::TtlExpired,
            Self::TooBig(_) => DropCause::Oversize,
        }
    }
}

/// Adds the error about `frame`, which arrived on `interface`, to `generated`.
pub(super) fn answer(
    error: IcmpError,
    frame: &[u8],
    packet: &IpPacket,
    interface: InterfaceId,
    link: &FibLink,
    generated: &mut GeneratedFrames,
) {
    let ipv6 = packet.tuple.ipv6;
    let Some(own) = &link.address(ipv6) else { return };
    let (kind, code, mtu) = match (error, ipv6) {
        (IcmpError::NoRoute, false) => (3, 0, 0),
        (IcmpError::TimeExceeded, false) => (11, 0, 0),
        (IcmpError::TooBig(mtu), false) => (3, 4, mtu),
        (IcmpError::NoRoute, true) => (1, 0, 0),
        (IcmpError::TimeExceeded, true) => (3, 0, 0),
        (IcmpError::TooBig(mtu), true) => (2, 0, mtu),
    };
    // It quotes as much as every host must be able to receive.
    let quote = &frame[ETHERNET..][..packet.length.min(if ipv6 { 1280 - 48 } else { 576 - 28 })];
    let length = 8 + quote.len() as u16;
    let [high, low] = mtu.to_be_bytes();
    let mut icmp = [kind, code, 0, 0, 0, 0, high, low];
    let skip = if ipv6 { 0 } else { 12 };
    let (from, to) = (&own[skip..], &packet.tuple.source[skip..]);
    let pseudo_header =
        if ipv6 { sum(from) + sum(to) + number(length) + number(ICMPV6.into()) } else { 0 };
    let checksum = !fold(pseudo_header + sum(&icmp) + sum(quote));
    icmp[2..4].copy_from_slice(&checksum.to_ne_bytes());

    let [high, low] = (length + if ipv6 { 0 } else { 20 }).to_be_bytes();
    let header: &[u8] = match ipv6 {
        true => &[0x60, 0, 0, 0, high, low, ICMPV6, 64],
        false => &[0x45, 0xc0, high, low, 0, 0, 0x40, 0, 64, ICMP, 0, 0],
    };
    let answer = generated.push(
        interface,
        &[&frame[6..12], &link.mac, &frame[12..14], header, from, to, &icmp, quote],
    );
    if !ipv6 {
        seal_ipv4(&mut answer[ETHERNET..][..20]);
    }
}
