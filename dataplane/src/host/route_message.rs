//! Decodes the kernel's description of one route, which is the same in an announcement, in a dump
//! and in the answer to a lookup.

use std::hash::{DefaultHasher, Hash, Hasher};
use std::net::IpAddr;

use libc::{
    RTA_DST, RTA_GATEWAY, RTA_METRICS, RTA_MULTIPATH, RTA_OIF, RTA_PREFSRC, RTA_PRIORITY, RTA_TABLE,
};

use super::netlink::{address, attributes, number, records};
use super::prefix::{EVERYWHERE, Prefix, around};

/// The size of `struct rtmsg`, and of the header of a rule.
pub(super) const ROUTE_HEADER: usize = 12;
pub(super) const IPV4: u8 = libc::AF_INET as u8;
pub(super) const IPV6: u8 = libc::AF_INET6 as u8;
pub(super) const MAIN_TABLE: u32 = libc::RT_TABLE_MAIN as u32;
pub(super) const LOCAL_TABLE: u32 = libc::RT_TABLE_LOCAL as u32;

const RTA_VIA: u16 = 18;
const RTA_ENCAP: u16 = 22;
const RTA_NH_ID: u16 = 30;
const RTAX_MTU: u16 = 2;
const RTNH_F_DEAD: u8 = 1;

/// One of a route's next hops.
#[derive(Clone, Copy, Default, PartialEq, Eq, Hash)]
pub(super) struct Hop {
    pub(super) interface: u32,
    /// `None` on the link itself.
    pub(super) via: Option<IpAddr>,
    /// At least 1.
    pub(super) weight: u32,
    /// The kernel does not use it, as when its interface is down.
    pub(super) is_dead: bool,
    /// The kernel adds headers, such as MPLS labels, to what takes it.
    pub(super) is_encapsulated: bool,
}

/// What a route does with a packet.
#[derive(Clone, Default, PartialEq, Eq, Hash)]
pub(super) struct Forwarding {
    /// One of the kernel's `RTN_` values.
    pub(super) kind: u8,
    pub(super) mtu: Option<u32>,
    /// The id of its next-hop object.
    pub(super) object: Option<u32>,
    /// Empty if it has an object, whatever `nexthop_compat_mode` has made the kernel add.
    pub(super) hops: Vec<Hop>,
}

impl Forwarding {
    pub(super) fn is_unicast(&self) -> bool {
        self.kind == libc::RTN_UNICAST
    }
}

#[derive(Clone)]
pub(crate) struct TableRoute {
    pub(super) table: u32,
    pub(super) prefix: Prefix,
    pub(super) metric: u32,
    pub(super) protocol: u8,
    /// It applies only to some sources, or to one type of service.
    pub(super) is_selective: bool,
    scope: u8,
    preferred_source: Option<IpAddr>,
    pub(super) forwarding: Forwarding,
}

impl TableRoute {
    /// `None` unless it is an IPv4 or IPv6 route.
    pub(super) fn parse(payload: &[u8]) -> Option<Self> {
        let (header, rest) = payload.split_first_chunk::<ROUTE_HEADER>()?;
        let [family, length, source_length, tos, table, protocol, scope, kind, ..] = *header;
        let (mut destination, _) = match (family, length) {
            (IPV4, ..=32) => EVERYWHERE[0],
            (IPV6, ..=128) => EVERYWHERE[1],
            _ => return None,
        };
        let (mut table, mut metric, mut source) = (u32::from(table), 0, None);
        let mut forwarding = Forwarding { kind, ..Forwarding::default() };
        let is_dead = number(&header[8..])? & u32::from(RTNH_F_DEAD) != 0;
        let mut only_hop = Hop { weight: 1, is_dead, ..Hop::default() };
        for (attribute, value) in attributes(rest) {
            match attribute {
                RTA_DST => destination = address(value)?,
                RTA_TABLE => table = number(value)?,
                RTA_PRIORITY => metric = number(value)?,
                RTA_PREFSRC => source = address(value),
                RTA_OIF => only_hop.interface = number(value)?,
                RTA_GATEWAY | RTA_VIA => only_hop.via = gateway((attribute, value)),
                RTA_ENCAP => only_hop.is_encapsulated = true,
                RTA_NH_ID => forwarding.object = number(value),
                RTA_MULTIPATH => forwarding.hops = records(value, 8).filter_map(hop).collect(),
                RTA_METRICS => {
                    let mtu = attributes(value).find(|&(metric, _)| metric == RTAX_MTU);
                    forwarding.mtu = mtu.and_then(|(_, value)| number(value));
                }
                _ => {}
            }
        }
        if forwarding.object.is_some() {
            forwarding.hops.clear();
        } else if forwarding.hops.is_empty() {
            forwarding.hops = vec![only_hop];
        }
        Some(Self {
            table,
            prefix: around(destination, length),
            metric,
            protocol,
            is_selective: source_length != 0 || tos != 0,
            scope,
            preferred_source: source,
            forwarding,
        })
    }

    /// A hash of what tells it from other routes with its prefix and metric. `part` is all of an
    /// IPv4 route's forwarding, or that of one next hop of an IPv6 route.
    pub(super) fn variant(&self, part: &Forwarding) -> u64 {
        let mut hasher = DefaultHasher::new();
        part.object.hash(&mut hasher);
        for hop in &part.hops {
            (hop.interface, hop.via).hash(&mut hasher);
        }
        // Each IPv6 next hop has an MTU of its own, but a message gives only one for them all.
        if self.prefix.0.is_ipv4() {
            let weights = Vec::from_iter(part.hops.iter().map(|hop| hop.weight));
            (part.kind, part.mtu, weights).hash(&mut hasher);
            (self.protocol, self.scope, self.preferred_source).hash(&mut hasher);
        }
        hasher.finish()
    }
}

/// Reads a `struct rtnexthop` and its attributes.
fn hop(record: &[u8]) -> Option<Hop> {
    let (&[_, _, flags, extra_weight, ref interface @ ..], rest) =
        record.split_first_chunk::<8>()?;
    Some(Hop {
        interface: number(interface)?,
        via: attributes(rest).find_map(gateway),
        weight: u32::from(extra_weight) + 1,
        is_dead: flags & RTNH_F_DEAD != 0,
        is_encapsulated: attributes(rest).any(|(attribute, _)| attribute == RTA_ENCAP),
    })
}

fn gateway((attribute, value): (u16, &[u8])) -> Option<IpAddr> {
    match attribute {
        RTA_GATEWAY => address(value),
        // A gateway of the other family comes after the number of that family.
        RTA_VIA => address(value.get(2..)?),
        _ => None,
    }
}

/// What an announcement says has happened to a route. The first three differ in what they do to
/// routes with the same prefix and metric.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Edit {
    Prepend,
    Append,
    Replace,
    Delete,
}
