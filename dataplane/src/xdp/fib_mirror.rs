//! Keeps the workers' forwarding table equal to the kernel's main table, and resolves the on-link
//! hosts that transit traffic goes to. It runs on the control thread, and leaves publishing to its
//! caller.

use std::cmp::Reverse;
use std::io;
use std::net::IpAddr;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use hashbrown::HashMap;
use tidegate_shared::{Classifier, FiveTuple, wide};

use crate::host::{Netlink, Paths, Prefix, TableRoute};
use crate::transit::{Fib, FibLink, FibRoute};

/// The table is read whole after each change, so it must be small enough for that.
const MAX_ROUTES: usize = 16_384;
/// Under the kernel's default limit of 1024 neighbours, so that a scan cannot crowd out calls.
const MAX_HOSTS: usize = 512;
/// Hosts that no packet was for in this time are forgotten; those that never answered go sooner.
const HOST_IDLE: Duration = Duration::from_secs(300);
const HOST_SILENT: Duration = Duration::from_secs(5);

pub(super) struct FibMirror {
    netlink: Netlink,
    /// By interface: whether it carries transit.
    enabled: Vec<bool>,
    fib: Fib,
    /// Each with when it was last seen in use.
    hosts: HashMap<IpAddr, (Arc<FibRoute>, Instant)>,
    last_host: u32,
    changed: bool,
}

impl FibMirror {
    pub(super) fn new(enabled: Vec<bool>) -> io::Result<Self> {
        Ok(Self {
            netlink: Netlink::new()?,
            enabled,
            fib: Fib::default(),
            hosts: HashMap::new(),
            last_host: 0,
            changed: false,
        })
    }

    /// Reads the routes again. Gives the prefixes that are the host's own.
    pub(super) fn reload(&mut self, paths: &mut Paths) -> io::Result<Vec<Prefix>> {
        let (mut routes, own) = self.netlink.tables()?;
        if routes.len() > MAX_ROUTES {
            return Err(io::Error::other(format!(
                "the main table has {} routes, and transit takes {MAX_ROUTES}",
                routes.len()
            )));
        }
        let addresses = self.netlink.addresses()?;
        let link = |link: &crate::host::Link| {
            let usable = |address: &IpAddr| !matches!(address, IpAddr::V6(address) if address.is_unicast_link_local());
            let own =
                addresses.iter().filter(|(index, address)| *index == link.index && usable(address));
            let first = |ipv6| {
                own.clone()
                    .find(|(_, address)| address.is_ipv6() == ipv6)
                    .map(|(_, address)| wide(*address))
            };
            FibLink { mac: link.mac.unwrap_or_default(), ipv4: first(false), ipv6: first(true) }
        };
        let mut fib = Fib {
            links: paths.links().iter().map(link).collect(),
            routes: Classifier::default(),
            hosts: Classifier::default(),
        };
        routes.sort_by_key(|route| (Reverse(route.prefix.1), route.metric));
        for (TableRoute { prefix: (address, length), path, .. }, order) in
            routes.into_iter().zip(0..)
        {
            let Some(mut route) = FibRoute::new(order, address, length) else { continue };
            let position = paths.links().iter().position(|link| link.index == path.interface);
            if let Some(position) =
                position.filter(|&position| path.unicast && self.enabled[position])
            {
                route.interface = Some(position as u16);
                route.mtu = path.mtu_on(&paths.links()[position]);
                route.via = path.via.map(|via| {
                    paths.next_hop(position as u16, source(&fib.links[position], via), via)
                });
            }
            fib.routes.insert(&Arc::new(route));
        }
        (self.fib, self.changed) = (fib, true);
        // The old entries hold their next hops until the new ones do.
        let old = std::mem::take(&mut self.hosts);
        for &address in old.keys() {
            self.resolve(address, paths);
        }
        Ok(own)
    }

    /// Starts resolving `address`, if it is directly on a link that carries transit.
    pub(super) fn resolve(&mut self, address: IpAddr, paths: &mut Paths) {
        let tuple = FiveTuple {
            destination: wide(address),
            ipv6: address.is_ipv6(),
            ..FiveTuple::default()
        };
        let on_link = self
            .fib
            .routes
            .classify(&tuple)
            .filter(|route| route.via.is_none())
            .and_then(|route| route.interface);
        let is_new = self.hosts.len() < MAX_HOSTS && !self.hosts.contains_key(&address);
        self.last_host = self.last_host.wrapping_add(1);
        if let Some(interface) = on_link.filter(|_| is_new)
            && let Some(mut host) =
                FibRoute::new(self.last_host, address, if address.is_ipv6() { 128 } else { 32 })
        {
            host.via = Some(paths.next_hop(
                interface,
                source(&self.fib.links[usize::from(interface)], address),
                address,
            ));
            let host = Arc::new(host);
            self.fib.hosts.insert(&host);
            self.hosts.insert(address, (host, Instant::now()));
            self.changed = true;
        }
    }

    pub(super) fn expire(&mut self, now: Instant) {
        self.hosts.retain(|_, (host, seen)| {
            let answers = host.via.as_ref().is_some_and(|via| via.get().is_some());
            if answers && host.used.swap(false, Relaxed) {
                *seen = now;
            }
            let stays = now.saturating_duration_since(*seen)
                < if answers { HOST_IDLE } else { HOST_SILENT };
            if !stays {
                self.fib.hosts.remove(host);
                self.changed = true;
            }
            stays
        });
    }

    /// The snapshot to publish, if there is a new one.
    pub(super) fn take_fib(&mut self) -> Option<Fib> {
        std::mem::take(&mut self.changed).then(|| self.fib.clone())
    }
}

/// An address of ours from which to ask for `neighbour`.
fn source(link: &FibLink, neighbour: IpAddr) -> IpAddr {
    std::net::Ipv6Addr::from(link.address(neighbour.is_ipv6()).unwrap_or_default()).to_canonical()
}
