//! The express path's checks and rewriting, for the commonest packet: plain, untagged IPv4 in and
//! out.
//!
//! All that such a packet needs of its rule is in one cache line, and its headers are updated where
//! they lie. A packet that is in any way unusual is left untouched for the general path, which also
//! names the reason for a drop. This module touches only the headers; `pipeline::dispatch` drives
//! it.

use std::sync::Arc;

use tidegate_shared::{EndpointFilter, Marking};

use crate::egress::{Exit, NextHop, Route};
use crate::packet::checksum::{fold, number};
use crate::packet::{DONT_FRAGMENT, ETHERNET, LONGEST_WITH_DF, SHORTEST_FRAME};
use crate::policer::{Buckets, Scale};

/// Ethernet, IPv4 without options, and UDP.
pub(crate) type PlainHeaders = [u8; 42];

const IP_AND_UDP: u16 = 28;
const UDP: u8 = 17;
const ECN: u8 = 0b11;
/// Flags in the ECN bits of `marking`.
const COPIES_DSCP: u8 = 0b01;
const HAS_PEAK: u8 = 0b10;

#[derive(Clone)]
pub(crate) struct Express {
    next_hop: Arc<NextHop>,
    pub(crate) sustained: Scale,
    /// Both addresses and both ports, as they are sent.
    ends: [u8; 12],
    source_prefix: u32,
    source_ports: [u16; 2],
    own_mac: [u8; 6],
    pub(crate) interface: u16,
    mtu: u16,
    source_host_bits: u8,
    marking: u8,
}

/// What [`Express::check`] has found.
pub(crate) struct Checked {
    pub(crate) ip_length: u16,
    /// The next hop's MAC address, with two more bytes so that one store writes it.
    next_hop: [u8; 8],
    /// The sum of the addresses as they came.
    addresses: u64,
}

impl Checked {
    pub(crate) fn payload_length(&self) -> u16 {
        self.ip_length - IP_AND_UDP
    }
}

#[inline(always)]
fn at<const N: usize>(bytes: &[u8], start: usize) -> [u8; N] {
    bytes[start..].first_chunk().copied().unwrap_or([0; N])
}

/// Four bytes of a header, as a term of a checksum.
#[inline(always)]
fn word(bytes: &[u8], start: usize) -> u64 {
    u32::from_ne_bytes(at(bytes, start)).into()
}

#[inline(always)]
fn half(bytes: &[u8], start: usize) -> u64 {
    u16::from_ne_bytes(at(bytes, start)).into()
}

/// Adds nothing to a checksum, and keeps a few differences of words above zero.
const ZERO: u64 = 0xffff << 24;

/// Whether a sum is zero in one's complement. It compiles to one multiplication.
#[inline(always)]
fn is_zero(sum: u64) -> bool {
    sum.is_multiple_of(0xffff)
}

/// The term, or the mask, for four bytes of a header.
const fn term(bytes: [u8; 4]) -> u64 {
    u32::from_ne_bytes(bytes) as u64
}

/// The destination of a frame that may be for the express path. Nothing is validated yet.
#[inline(always)]
pub(crate) fn peek_ipv4(headers: &PlainHeaders) -> Option<([u8; 4], u16)> {
    let is_plain = word(headers, 12) & term([0xff, 0xff, 0xff, 0]) == term([0x08, 0x00, 0x45, 0]);
    is_plain.then(|| (at(headers, 30), u16::from_be_bytes(at(headers, 36))))
}

impl Express {
    pub(crate) fn new(source: &EndpointFilter, buckets: &Buckets, route: &Route) -> Option<Self> {
        let (Exit::Link(link), Some(ends)) = (&route.exit, route.translation.ipv4_ends()) else {
            return None;
        };
        let (source_prefix, source_host_bits) = source.address.ipv4_prefix()?;
        let marking = match route.translation.marking() {
            Marking::Set(dscp) => dscp << 2,
            Marking::Copy => COPIES_DSCP,
        };
        Some(Self {
            next_hop: link.next_hop.clone(),
            sustained: buckets.sustained(),
            ends,
            source_prefix,
            source_ports: source.ports,
            own_mac: link.source,
            interface: link.interface,
            mtu: link.mtu,
            source_host_bits,
            marking: marking | if buckets.has_peak() { HAS_PEAK } else { 0 },
        })
    }

    #[inline(always)]
    pub(crate) fn has_peak(&self) -> bool {
        self.marking & HAS_PEAK != 0
    }

    /// Whether a frame that passed [`peek_ipv4`] is sound, is from the source, and can be sent.
    #[inline(always)]
    pub(crate) fn check(&self, headers: &PlainHeaders, frame_length: usize) -> Option<Checked> {
        let field = |start| u16::from_be_bytes(at(headers, start));
        let (ip_length, source_port, udp_length) = (field(16), field(34), field(38));
        let (length, addresses) =
            (ETHERNET + usize::from(ip_length), word(headers, 26) + word(headers, 30));
        let source_mismatch = u64::from(u32::from_be_bytes(at(headers, 26)) ^ self.source_prefix)
            >> self.source_host_bits;
        let pseudo_header = addresses + half(headers, 38) + number(UDP.into());
        let is_usual = (SHORTEST_FRAME..=frame_length).contains(&length)
            && ip_length <= self.mtu
            && udp_length == ip_length - 20
            // No flag but Don't Fragment, and no offset.
            && word(headers, 20) & term([!0x40, 0xff, 0, 0xff]) == term([0, 0, 0, UDP])
            && headers[22] > 1
            && is_zero(word(headers, 14) + word(headers, 18) + word(headers, 22) + addresses)
            && source_mismatch == 0
            && self.source_ports[0] <= source_port && source_port <= self.source_ports[1]
            // Otherwise the UDP checksum is unfinished.
            && !is_zero(pseudo_header + ZERO - half(headers, 40));
        let next_hop = is_usual.then(|| self.next_hop.get_padded())??;
        Some(Checked { ip_length, next_hop, addresses })
    }

    #[inline(always)]
    pub(crate) fn rewrite(&self, headers: &mut PlainHeaders, checked: &Checked) {
        let kept = if self.marking & COPIES_DSCP != 0 { u8::MAX } else { ECN };
        let class = (headers[15] & kept) | (self.marking & !ECN);
        // RFC 1624: a checksum gains what the words lose.
        let lost = ZERO + checked.addresses - word(&self.ends, 0) - word(&self.ends, 4);
        let ip = half(headers, 24) + lost + number(0x0100) + number(headers[15].into())
            - number(class.into());
        // `fold` gives zero as all ones. That suits UDP (RFC 768), but an IP header has it as zero.
        let ip_checksum = fold(ip + 1).wrapping_sub(1);
        let udp_checksum = match half(headers, 40) {
            0 => 0,
            old => fold(old + lost + word(headers, 34) - word(&self.ends, 8)),
        };
        headers[..8].copy_from_slice(&checked.next_hop);
        headers[6..12].copy_from_slice(&self.own_mac);
        (headers[15], headers[22]) = (class, headers[22] - 1);
        headers[24..26].copy_from_slice(&ip_checksum.to_ne_bytes());
        headers[26..38].copy_from_slice(&self.ends);
        headers[40..].copy_from_slice(&udp_checksum.to_ne_bytes());
        if checked.ip_length > LONGEST_WITH_DF && headers[20] & DONT_FRAGMENT != 0 {
            allow_fragments(headers);
        }
    }
}

#[inline(never)]
fn allow_fragments(headers: &mut PlainHeaders) {
    let old = word(headers, 18);
    headers[20] = 0;
    if half(headers, 18) == 0 {
        headers.copy_within(40.., 18);
    }
    let checksum = fold(ZERO + half(headers, 24) + old - word(headers, 18) + 1).wrapping_sub(1);
    headers[24..26].copy_from_slice(&checksum.to_ne_bytes());
}
