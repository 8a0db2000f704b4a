//! Asks the kernel which route a packet would take. Asking, rather than reading the tables, gives
//! policy rules and metrics their usual meaning.
//!
//! It asks for the route as it stands in its table. That has all its next hops, and nothing that
//! the kernel has learnt from ICMP about one destination, so it holds for others too.

use std::io;
use std::net::{IpAddr, SocketAddr};

use socket2::{Domain, Socket, Type};

use super::ipv6_object_routes::Ipv6ObjectRoutes;
use super::netlink::push_attribute;
use super::next_hop_objects::NextHopObjects;
use super::prefix::single;
use super::route_message::{Hop, IPV4, IPV6, ROUTE_HEADER, TableRoute};
use super::{Change, Link, NO_INTERFACE, Netlink};
use crate::sys::set_option;

const RTM_F_LOOKUP_TABLE: u32 = 0x1000;
const RTM_F_FIB_MATCH: u32 = 0x2000;
const RTA_IP_PROTO: u16 = 27;

/// What a route says, with one of its next hops.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(crate) struct Path {
    pub(crate) interface: u32,
    /// `None` on the link itself.
    pub(crate) via: Option<IpAddr>,
    pub(crate) mtu: Option<u32>,
    pub(crate) unicast: bool,
    /// It leads to the host itself, which has the address on `interface`.
    pub(crate) is_local: bool,
    /// The kernel adds headers, such as MPLS labels, to what takes it.
    pub(crate) is_encapsulated: bool,
}

impl Path {
    /// `kind` is one of the kernel's `RTN_` values.
    pub(super) fn new(hop: Hop, mtu: Option<u32>, kind: u8) -> Self {
        let Hop { interface, via, is_encapsulated, .. } = hop;
        let unicast = kind == libc::RTN_UNICAST;
        // A host that forwards IPv6 also has the first address of each of its subnets.
        let is_local = [libc::RTN_LOCAL, libc::RTN_ANYCAST].contains(&kind);
        Self { interface, via, mtu, unicast, is_local, is_encapsulated }
    }

    pub(crate) fn mtu_on(&self, link: &Link) -> u16 {
        self.mtu.map_or(link.mtu, |mtu| mtu.min(link.mtu)).clamp(68, u16::MAX.into()) as u16
    }
}

/// A route, with the live next hops that it has on the interface that was asked for.
#[derive(PartialEq, Eq)]
pub(super) struct Answer {
    pub(super) hops: Vec<Hop>,
    mtu: Option<u32>,
    /// One of the kernel's `RTN_` values.
    kind: u8,
}

impl Answer {
    pub(super) fn path(&self, hop: Hop) -> Path {
        Path::new(hop, self.mtu, self.kind)
    }
}

#[derive(Default)]
pub(super) struct Found {
    pub(super) answer: Option<Answer>,
    /// The table and the prefix length of the route that matched, if one question settled it.
    pub(super) matched: Option<(u32, u8)>,
}

pub(super) struct Lookup {
    pub(super) netlink: Netlink,
    objects: NextHopObjects,
    object_routes: Ipv6ObjectRoutes,
    /// An answer has had only one of its route's next hops, for want of `object_routes`.
    has_partial_answers: bool,
    /// The kernel has announced a change since the last question.
    is_change_under_way: bool,
}

impl Lookup {
    pub(super) fn new() -> io::Result<Self> {
        Ok(Self {
            netlink: Netlink::new()?,
            objects: NextHopObjects::default(),
            object_routes: Ipv6ObjectRoutes::default(),
            has_partial_answers: false,
            is_change_under_way: false,
        })
    }

    pub(super) fn handle_change(&mut self, change: &Change) {
        let Self { netlink, objects, object_routes, .. } = self;
        match *change {
            Change::Neighbour(_) | Change::Link(_) => return,
            Change::Route(edit, ref route) => object_routes.handle_route(edit, route),
            Change::NextHopObject { id, is_deleted } => {
                objects.forget(id);
                if is_deleted {
                    object_routes.remove_where(|route| route.object == Some(id));
                }
            }
            Change::LinkState(_) => {
                objects.forget_all();
                object_routes.remove_where(|route| !objects.exists(route, netlink));
            }
            Change::PolicyRules | Change::Overrun { .. } => {
                objects.forget_all();
                *object_routes = Ipv6ObjectRoutes::default();
            }
            Change::LinkGone(_) | Change::Ipv4AddressGone | Change::MissingAddresses(_) => {}
        }
        self.is_change_under_way = true;
    }

    pub(super) fn has_work(&self) -> bool {
        self.has_partial_answers && self.object_routes.is_reading()
    }

    /// Does a bounded share of its reading. Returns whether earlier answers can now be bettered.
    pub(super) fn read_some(&mut self) -> bool {
        if self.has_work() {
            self.object_routes.read_some(&mut self.netlink);
        }
        self.object_routes.is_complete() && std::mem::take(&mut self.has_partial_answers)
    }

    /// Finds no answer unless a route leads to `to` through `interface`, or to the host itself.
    pub(super) fn find(&mut self, interface: u32, from: Option<IpAddr>, to: IpAddr) -> Found {
        if std::mem::take(&mut self.is_change_under_way) {
            self.netlink.await_announced_changes();
        }
        let found = self.ask(interface, from, to);
        if to.is_ipv4() || found.as_ref().is_some_and(|found| found.answer.is_some()) {
            return found.unwrap_or_default();
        }
        // Given a source, IPv6 takes the interface as a mere preference.
        let answer = match (found, self.ask(interface, None, to)) {
            (_, Some(found)) => found.answer,
            (Some(_), None) => None,
            (None, None) => self.find_unnamed_route(interface, from, to),
        };
        Found { answer, matched: None }
    }

    /// `None` if the kernel names no route at all.
    fn ask(&mut self, interface: u32, from: Option<IpAddr>, to: IpAddr) -> Option<Found> {
        let route = self.netlink.route(interface, from, to, RTM_F_FIB_MATCH)?;
        let kind = route.forwarding.kind;
        let (mut hops, mtu, matched) = if to.is_ipv6() && route.forwarding.object.is_some() {
            let (hops, mtu) = self.ask_about_object(interface, from, to).unwrap_or_default();
            (hops, mtu, None)
        } else {
            let hops = self.objects.hops(&route.forwarding, &mut self.netlink).unwrap_or_default();
            (hops, route.forwarding.mtu, Some((route.table, route.prefix.1)))
        };
        if route.forwarding.is_unicast() {
            hops.retain(|hop| !hop.is_dead && [NO_INTERFACE, hop.interface].contains(&interface));
        }
        Some(Found { answer: (!hops.is_empty()).then_some(Answer { hops, mtu, kind }), matched })
    }

    /// When the IPv6 route that used an object's next hop first is deleted, the kernel answers that
    /// the others do not exist, though it still sends by them. A socket can tell that apart.
    fn find_unnamed_route(
        &mut self,
        interface: u32,
        from: Option<IpAddr>,
        to: IpAddr,
    ) -> Option<Answer> {
        // A socket that is bound to an interface passes over blackholes, so one of each kind asks.
        connect(NO_INTERFACE, from?, to).ok()?;
        connect(interface, from?, to).ok()?;
        if !self.object_routes.read_some(&mut self.netlink) {
            self.has_partial_answers = true;
            return None;
        }
        self.object_routes.covering(to).find_map(|(_, route)| {
            let mut hops = self.objects.hops(route, &mut self.netlink)?;
            hops.retain(|hop| [NO_INTERFACE, hop.interface].contains(&interface));
            let answer = Answer { hops, mtu: route.mtu, kind: route.kind };
            (!answer.hops.is_empty()).then_some(answer)
        })
    }

    /// The next hops and the MTU of an IPv6 route that has an object. That route is the best one in
    /// some table that has the kernel's choice among its hops. If the tables disagree, or have not
    /// been read, only that choice is sure.
    fn ask_about_object(
        &mut self,
        interface: u32,
        from: Option<IpAddr>,
        to: IpAddr,
    ) -> Option<(Vec<Hop>, Option<u32>)> {
        let chosen = self.netlink.route(interface, from, to, 0)?.forwarding;
        if !self.object_routes.read_some(&mut self.netlink) {
            self.has_partial_answers = true;
            return Some((chosen.hops, chosen.mtu));
        }
        let choice = *chosen.hops.first()?;
        let is_choice = |hop: &Hop| (hop.interface, hop.via) == (choice.interface, choice.via);
        let (mut tables, mut candidates) = (Vec::new(), Vec::new());
        for (table, route) in self.object_routes.covering(to) {
            if !tables.contains(&table)
                && let Some(hops) = self.objects.hops(route, &mut self.netlink)
                && hops.iter().any(is_choice)
            {
                tables.push(table);
                candidates.push((hops, route.mtu));
            }
        }
        candidates.dedup();
        if candidates.len() == 1 {
            return candidates.pop();
        }
        Some((chosen.hops, candidates.iter().filter_map(|&(_, mtu)| mtu).chain(chosen.mtu).min()))
    }
}

/// Succeeds if the kernel has an IPv6 route to `to`. It sends nothing.
fn connect(interface: u32, from: IpAddr, to: IpAddr) -> io::Result<()> {
    const DISCARD_PORT: u16 = 9;
    let socket = Socket::new(Domain::IPV6, Type::DGRAM, None)?;
    set_option(&socket, libc::SOL_SOCKET, libc::SO_BINDTOIFINDEX, interface)?;
    set_option(&socket, libc::IPPROTO_IPV6, libc::IPV6_FREEBIND, 1)?;
    socket.bind(&SocketAddr::new(from, 0).into())?;
    socket.connect(&SocketAddr::new(to, DISCARD_PORT).into())
}

impl Netlink {
    fn route(
        &mut self,
        interface: u32,
        from: Option<IpAddr>,
        to: IpAddr,
        flags: u32,
    ) -> Option<TableRoute> {
        // Unless it is asked for the table, IPv4 calls every table the main one.
        let (family, flags) =
            if to.is_ipv4() { (IPV4, flags | RTM_F_LOOKUP_TABLE) } else { (IPV6, flags) };
        let mut request = vec![0; ROUTE_HEADER];
        request[..3].copy_from_slice(&[family, single(to).1, from.map_or(0, |a| single(a).1)]);
        request[8..].copy_from_slice(&flags.to_ne_bytes());
        push_attribute(&mut request, libc::RTA_OIF, &interface.to_ne_bytes());
        push_attribute(&mut request, RTA_IP_PROTO, &[libc::IPPROTO_UDP as u8]);
        for (kind, address) in [(libc::RTA_DST, Some(to)), (libc::RTA_SRC, from)] {
            match address {
                Some(IpAddr::V4(address)) => push_attribute(&mut request, kind, &address.octets()),
                Some(IpAddr::V6(address)) => push_attribute(&mut request, kind, &address.octets()),
                None => {}
            }
        }
        let mut route = None;
        let visit = |answer: &[u8]| route = TableRoute::parse(answer);
        self.request_bytes(libc::RTM_GETROUTE, 0, &request, visit).ok()?;
        route
    }

    /// The index of the interface by which the host would send to an address.
    pub(crate) fn interface_to(&mut self, to: IpAddr) -> Option<u32> {
        let route = self.route(NO_INTERFACE, None, to, 0)?;
        Some(NextHopObjects::default().hops(&route.forwarding, self)?.first()?.interface)
    }

    /// Whether a local route other than an assigned address's own covers it, as for 127.0.0.0/8.
    /// An address's own route says nothing, because it outlasts the address for a moment.
    pub(super) fn is_in_local_range(&mut self, address: IpAddr) -> bool {
        self.route(NO_INTERFACE, None, address, RTM_F_FIB_MATCH).is_some_and(|route| {
            let is_own_route =
                route.protocol == libc::RTPROT_KERNEL && route.prefix == single(address);
            route.forwarding.kind == libc::RTN_LOCAL && !is_own_route
        })
    }
}
