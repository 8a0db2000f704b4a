//! Finds the host's policy rules that route by port or DSCP. Routes are cached by address alone, so a
//! flow that such a rule may match is left to the kernel. It does not apply the rules.

use std::io;
use std::net::SocketAddr;
use std::ops::RangeInclusive;

use netlink_packet_core::NLM_F_DUMP;
use tidegate_shared::Marking;

use super::Netlink;
use super::netlink::{address, attributes, number};
use super::prefix::{Prefix, span};
use super::route_message::{IPV4, IPV6, ROUTE_HEADER};

// These are from linux/fib_rules.h.
const FRA_DST: u16 = 1;
const FRA_SRC: u16 = 2;
const FRA_IIFNAME: u16 = 3;
const FRA_PRIORITY: u16 = 6;
const FRA_IP_PROTO: u16 = 22;
const FRA_SPORT_RANGE: u16 = 23;
const FRA_DPORT_RANGE: u16 = 24;
const FRA_DSCP: u16 = 25;
const FRA_SPORT_MASK: u16 = 28;
const FRA_DPORT_MASK: u16 = 29;
const FRA_DSCP_MASK: u16 = 30;
const FIB_RULE_INVERT: u32 = 2;

const ALL_PORTS: RangeInclusive<u16> = 0..=u16::MAX;

struct End {
    prefix: Option<Prefix>,
    ports: RangeInclusive<u16>,
}

impl End {
    const ANY: Self = Self { prefix: None, ports: ALL_PORTS };

    fn matches(&self, end: SocketAddr) -> bool {
        self.ports.contains(&end.port())
            && self.prefix.is_none_or(|prefix| span(prefix).contains(&end.ip()))
    }
}

/// It matches at least the flows that the kernel's rule does.
pub(super) struct FlowRule {
    pub(super) priority: u32,
    is_ipv6: bool,
    source: End,
    destination: End,
    /// The bits of the DSCP that it looks at, and their value.
    dscp_mask: u8,
    dscp: u8,
}

impl FlowRule {
    pub(super) fn read_all(netlink: &mut Netlink) -> io::Result<Vec<Self>> {
        let mut rules = Vec::new();
        let visit = |rule: &[u8]| rules.extend(Self::parse(rule));
        match netlink.request_bytes(libc::RTM_GETRULE, NLM_F_DUMP, &[0; ROUTE_HEADER], visit) {
            // The kernel may be built without policy routing.
            Err(error) if error.raw_os_error() != Some(libc::EOPNOTSUPP) => Err(error),
            _ => Ok(rules),
        }
    }

    /// `None` unless it may treat the host's own UDP flows between two addresses differently.
    fn parse(payload: &[u8]) -> Option<Self> {
        let (header, rest) = payload.split_first_chunk::<ROUTE_HEADER>()?;
        let [family @ (IPV4 | IPV6), destination_length, source_length, tos, ..] = *header else {
            return None;
        };
        let (mut source, mut destination, mut priority) = (End::ANY, End::ANY, 0);
        let (mut is_selective, mut is_for_others) = (tos != 0, false);
        // For IPv4, `tos` stands for the three bits that RFC 791 gave it.
        let mut dscp_mask = match (tos, family) {
            (0, _) => 0,
            (_, IPV4) => 0b111,
            _ => u8::MAX,
        };
        let mut dscp = tos >> 2;
        let ports = |value: &[u8]| {
            let &[a, b, c, d] = value.first_chunk()?;
            Some(u16::from_ne_bytes([a, b])..=u16::from_ne_bytes([c, d]))
        };
        for (attribute, value) in attributes(rest) {
            is_selective |= [FRA_SPORT_RANGE, FRA_DPORT_RANGE, FRA_DSCP].contains(&attribute);
            match attribute {
                FRA_PRIORITY => priority = number(value)?,
                FRA_SRC => source.prefix = Some((address(value)?, source_length)),
                FRA_DST => destination.prefix = Some((address(value)?, destination_length)),
                FRA_SPORT_RANGE => source.ports = ports(value)?,
                FRA_DPORT_RANGE => destination.ports = ports(value)?,
                // The kernel writes a mask after its port.
                FRA_SPORT_MASK if value != [0xff; 2] => source.ports = ALL_PORTS,
                FRA_DPORT_MASK if value != [0xff; 2] => destination.ports = ALL_PORTS,
                FRA_DSCP => (dscp, dscp_mask) = (*value.first()?, u8::MAX),
                FRA_DSCP_MASK => dscp_mask = *value.first()?,
                FRA_IIFNAME => is_for_others |= value != b"lo\0",
                FRA_IP_PROTO => is_for_others |= value != [libc::IPPROTO_UDP as u8],
                _ => {}
            }
        }
        if number(&header[8..])? & FIB_RULE_INVERT != 0 {
            (source, destination, dscp_mask) = (End::ANY, End::ANY, 0);
        }
        let rule = Self { priority, is_ipv6: family == IPV6, source, destination, dscp_mask, dscp };
        (is_selective && !is_for_others).then_some(rule)
    }

    pub(super) fn may_match(&self, from: SocketAddr, to: SocketAddr, marking: Marking) -> bool {
        let is_other_class =
            matches!(marking, Marking::Set(dscp) if (dscp ^ self.dscp) & self.dscp_mask != 0);
        !is_other_class
            && self.is_ipv6 == to.is_ipv6()
            && self.source.matches(from)
            && self.destination.matches(to)
    }
}
