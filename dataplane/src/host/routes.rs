//! Asks the kernel how a packet would leave, and caches the answer until a route changes. Asking,
//! rather than reading the tables, gives policy rules and metrics their usual meaning. For transit
//! it also reads the main table whole. It changes no route.

use std::io;
use std::net::IpAddr;

use hashbrown::HashMap;
use netlink_packet_core::NLM_F_DUMP;
use netlink_packet_route::AddressFamily;
use netlink_packet_route::RouteNetlinkMessage as Message;
use netlink_packet_route::route::{
    RouteAddress, RouteAttribute, RouteFlags, RouteMessage, RouteMetric, RouteProtocol, RouteType,
    RouteVia,
};

use super::{Link, NO_INTERFACE, Netlink};

const CACHED_ROUTES: usize = 1 << 16;

/// What a route says.
#[derive(Clone, Copy, Default)]
pub(crate) struct Path {
    pub(crate) interface: u32,
    /// `None` on the link itself.
    pub(crate) via: Option<IpAddr>,
    pub(crate) mtu: Option<u32>,
    pub(crate) unicast: bool,
}

impl Path {
    pub(super) fn new(route: &RouteMessage) -> Self {
        let mut path = Self { unicast: route.header.kind == RouteType::Unicast, ..Self::default() };
        path.read(&route.attributes);
        path
    }

    pub(crate) fn mtu_on(&self, link: &Link) -> u16 {
        self.mtu.map_or(link.mtu, |mtu| mtu.min(link.mtu)).clamp(68, u16::MAX.into()) as u16
    }

    fn read(&mut self, attributes: &[RouteAttribute]) {
        for attribute in attributes {
            match attribute {
                RouteAttribute::Oif(interface) => self.interface = *interface,
                RouteAttribute::Gateway(RouteAddress::Inet(via))
                | RouteAttribute::Via(RouteVia::Inet(via)) => self.via = Some((*via).into()),
                RouteAttribute::Gateway(RouteAddress::Inet6(via))
                | RouteAttribute::Via(RouteVia::Inet6(via)) => self.via = Some((*via).into()),
                RouteAttribute::Metrics(metrics) => {
                    self.mtu = metrics.iter().find_map(|m| {
                        if let RouteMetric::Mtu(mtu) = m { Some(*mtu) } else { None }
                    });
                }
                RouteAttribute::MultiPath(hops) if !hops.is_empty() => {
                    self.interface = hops[0].interface_index;
                    self.read(&hops[0].attributes);
                }
                _ => {}
            }
        }
    }
}

pub(crate) struct Routes {
    netlink: Netlink,
    cache: HashMap<(u32, IpAddr, IpAddr), Option<Path>>,
    /// The realms' addresses that the host lacks.
    missing: Vec<IpAddr>,
}

impl Routes {
    pub(crate) fn new() -> io::Result<Self> {
        Ok(Self { netlink: Netlink::new()?, cache: HashMap::new(), missing: Vec::new() })
    }

    pub(crate) fn forget(&mut self) {
        self.cache.clear();
    }

    pub(crate) fn set_missing(&mut self, addresses: &[IpAddr]) {
        addresses.clone_into(&mut self.missing);
        self.forget();
    }

    /// Whether it is a realm's address that the host lacks.
    pub(crate) fn is_missing(&self, address: IpAddr) -> bool {
        self.missing.contains(&address)
    }

    /// `None` unless a route leads to `to` through `interface`, or to the host itself. With
    /// `NO_INTERFACE`, a route through any will do.
    pub(crate) fn find(&mut self, interface: u32, from: IpAddr, to: IpAddr) -> Option<Path> {
        if self.cache.len() >= CACHED_ROUTES {
            self.forget();
        }
        *self.cache.entry((interface, from, to)).or_insert_with(|| {
            let mut ask = |from, flags| query(&mut self.netlink, interface, from, to, flags);
            let usable =
                |path: &Path| [NO_INTERFACE, path.interface].contains(&interface) || !path.unicast;
            // IPv4 finds no route from an address that is not the host's. The route from no
            // address in particular is the same, unless a policy rule names that source.
            let from = Some(from).filter(|from| from.is_ipv6() || !self.missing.contains(from));
            // Given an interface and no route, IPv4 takes the destination to be on the link.
            if to.is_ipv4() {
                ask(from, RouteFlags::FibMatch)?;
            }
            // Given a source, IPv6 takes the interface as a mere preference.
            let flags = RouteFlags::empty();
            ask(from, flags).filter(usable).or_else(|| ask(None, flags).filter(usable))
        })
    }
}

pub(super) fn family(address: IpAddr) -> AddressFamily {
    if address.is_ipv4() { AddressFamily::Inet } else { AddressFamily::Inet6 }
}

fn query(
    netlink: &mut Netlink,
    interface: u32,
    from: Option<IpAddr>,
    to: IpAddr,
    flags: RouteFlags,
) -> Option<Path> {
    look_up(netlink, interface, from, to, flags).map(|route| Path::new(&route))
}

fn look_up(
    netlink: &mut Netlink,
    interface: u32,
    from: Option<IpAddr>,
    to: IpAddr,
    flags: RouteFlags,
) -> Option<RouteMessage> {
    let bits = if to.is_ipv4() { 32 } else { 128 };
    let mut query = RouteMessage::default();
    query.header.address_family = family(to);
    query.header.flags = flags;
    query.header.destination_prefix_length = bits;
    query.header.source_prefix_length = from.map_or(0, |_| bits);
    query.attributes = vec![RouteAttribute::Destination(to.into()), RouteAttribute::Oif(interface)];
    query.attributes.extend(from.map(|from| RouteAttribute::Source(from.into())));
    match netlink.request(Message::GetRoute(query), 0).ok()?.pop()? {
        Message::NewRoute(route) => Some(route),
        _ => None,
    }
}

/// An address and a number of leading bits.
pub(crate) type Prefix = (IpAddr, u8);

pub(crate) struct TableRoute {
    pub(crate) prefix: Prefix,
    pub(crate) metric: u32,
    pub(crate) path: Path,
}

impl Netlink {
    /// The index of the interface by which the host would send to an address.
    pub(crate) fn interface_to(&mut self, to: IpAddr) -> Option<u32> {
        query(self, 0, None, to, RouteFlags::empty()).map(|path| path.interface)
    }

    /// Whether a local route other than an assigned address's own covers it, as for 127.0.0.0/8.
    /// An address's own route says nothing, because it outlasts the address for a moment.
    pub(super) fn is_in_local_range(&mut self, address: IpAddr) -> bool {
        let bits = if address.is_ipv4() { 32 } else { 128 };
        look_up(self, 0, None, address, RouteFlags::FibMatch).is_some_and(|route| {
            let header = route.header;
            let is_own_route = header.protocol == RouteProtocol::Kernel
                && header.destination_prefix_length == bits;
            header.kind == RouteType::Local && !is_own_route
        })
    }

    /// The main table, and the prefixes that the local table makes the host's own.
    pub(crate) fn tables(&mut self) -> io::Result<(Vec<TableRoute>, Vec<Prefix>)> {
        let (mut main, mut own) = (Vec::new(), Vec::new());
        for answer in self.request(Message::GetRoute(RouteMessage::default()), NLM_F_DUMP)? {
            let Message::NewRoute(route) = answer else { continue };
            let (mut address, mut metric) = match route.header.address_family {
                AddressFamily::Inet => (IpAddr::from([0u8; 4]), 0),
                AddressFamily::Inet6 => (IpAddr::from([0u8; 16]), 0),
                _ => continue,
            };
            for attribute in &route.attributes {
                match attribute {
                    RouteAttribute::Destination(RouteAddress::Inet(to)) => address = (*to).into(),
                    RouteAttribute::Destination(RouteAddress::Inet6(to)) => address = (*to).into(),
                    RouteAttribute::Priority(priority) => metric = *priority,
                    _ => {}
                }
            }
            let prefix = (address, route.header.destination_prefix_length);
            match route.header.table {
                libc::RT_TABLE_MAIN if route.header.source_prefix_length == 0 => {
                    main.push(TableRoute { prefix, metric, path: Path::new(&route) })
                }
                libc::RT_TABLE_LOCAL => own.push(prefix),
                _ => {}
            }
        }
        Ok((main, own))
    }
}
