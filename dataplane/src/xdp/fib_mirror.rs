//! Edits the workers' forwarding table as the kernel's main table changes, and resolves the on-link
//! hosts that transit traffic goes to. It runs on the control thread, and leaves publishing to its
//! caller.

use std::io;
use std::net::IpAddr;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use hashbrown::HashMap;
use tidegate_shared::{InterfaceId, wide};

use crate::host::{Link, Netlink, Path, Paths, Prefix, TargetId};
use crate::transit::{Fib, FibHost, FibLink, FibRoute, IpsecScreen};

/// Under the kernel's default limit of 1024 neighbours, so that a scan cannot crowd out calls.
const MAX_HOSTS: usize = 512;
/// Hosts that no packet was for in this time are forgotten; those that never answered go sooner.
const HOST_IDLE: Duration = Duration::from_secs(300);
const HOST_SILENT: Duration = Duration::from_secs(5);

struct Host {
    published: Arc<FibHost>,
    /// The host's index of the interface on which it is resolved.
    index: u32,
    last_used: Instant,
}

pub(super) struct FibMirror {
    netlink: Netlink,
    /// By interface: whether it carries transit.
    enabled: Vec<bool>,
    fib: Fib,
    hosts: HashMap<IpAddr, Host>,
    last_host: u32,
    /// A route has changed since the hosts were last reviewed.
    may_hosts_have_moved: bool,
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
            may_hosts_have_moved: false,
            changed: false,
        })
    }

    /// Reads the gateway's own addresses again. Every target must be set again afterwards.
    pub(super) fn read_links(&mut self, paths: &Paths) -> io::Result<()> {
        let mut addresses = self.netlink.addresses()?;
        addresses.retain(|(_, own)| !matches!(own, IpAddr::V6(own) if own.is_unicast_link_local()));
        let link = |link: &Link| {
            let own = addresses.iter().filter(|(index, _)| *index == link.index);
            let first = |ipv6| {
                own.clone()
                    .find(|(_, address)| address.is_ipv6() == ipv6)
                    .map(|(_, address)| wide(*address))
            };
            FibLink { mac: link.mac.unwrap_or_default(), ipv4: first(false), ipv6: first(true) }
        };
        (self.fib.links, self.changed) = (paths.links().iter().map(link).collect(), true);
        Ok(())
    }

    pub(super) fn set_route(&mut self, prefix: Prefix, target: Option<TargetId>) {
        if self.fib.prefixes.get(prefix) == target.as_ref() {
            return;
        }
        match target {
            Some(target) => _ = self.fib.prefixes.insert(prefix, target),
            None => self.fib.prefixes.remove(prefix),
        }
        (self.changed, self.may_hosts_have_moved) = (true, true);
    }

    /// The target takes the first of `choices` that leaves by an interface with transit. Workers
    /// add no labels, and a packet must not leave without those of its route.
    pub(super) fn set_target(
        &mut self,
        id: TargetId,
        choices: impl Iterator<Item = Path>,
        paths: &mut Paths,
    ) {
        let usable =
            choices.filter(|path| path.unicast && !path.is_encapsulated).find_map(|path| {
                let position =
                    paths.links().iter().position(|link| link.index == path.interface)?;
                self.enabled[position].then_some((position, path))
            });
        let route = usable.map_or_else(FibRoute::default, |(position, path)| {
            let (interface, link) = (position as InterfaceId, &self.fib.links[position]);
            FibRoute {
                interface: Some(interface),
                mtu: path.mtu_on(&paths.links()[position]),
                via: path.via.map(|via| paths.next_hop(interface, source(link, via), via)),
            }
        });
        self.fib.set_target(id, route);
        (self.changed, self.may_hosts_have_moved) = (true, true);
    }

    pub(super) fn set_ipsec(&mut self, policies: IpsecScreen) {
        (self.fib.ipsec, self.changed) = (policies, true);
    }

    /// Starts resolving `address`, if it is directly on a link that carries transit.
    pub(super) fn resolve(&mut self, address: IpAddr, paths: &mut Paths) {
        let is_new = self.hosts.len() < MAX_HOSTS && !self.hosts.contains_key(&address);
        let Some(interface) = link_of(&self.fib, address).filter(|_| is_new) else { return };
        let from = source(&self.fib.links[usize::from(interface)], address);
        self.last_host = self.last_host.wrapping_add(1);
        let next_hop = paths.next_hop(interface, from, address);
        let published = Arc::new(FibHost::new(self.last_host, address, next_hop));
        self.fib.hosts.insert(&published);
        let index = paths.links()[usize::from(interface)].index;
        self.hosts.insert(address, Host { published, index, last_used: Instant::now() });
        self.changed = true;
    }

    /// Forgets the hosts that are idle, and resolves anew those that are now on another link.
    pub(super) fn review_hosts(&mut self, now: Instant, paths: &mut Paths) {
        let (may_have_moved, mut moved) = (std::mem::take(&mut self.may_hosts_have_moved), vec![]);
        self.hosts.retain(|&address, host| {
            let answers = host.published.next_hop.get().is_some();
            if answers && host.published.used.swap(false, Relaxed) {
                host.last_used = now;
            }
            let is_idle = now.saturating_duration_since(host.last_used)
                >= if answers { HOST_IDLE } else { HOST_SILENT };
            let index = |interface| paths.links()[usize::from(interface)].index;
            let has_moved =
                may_have_moved && link_of(&self.fib, address).map(index) != Some(host.index);
            moved.extend(has_moved.then_some(address));
            if is_idle || has_moved {
                self.fib.hosts.remove(&host.published);
                self.changed = true;
            }
            !is_idle && !has_moved
        });
        for address in moved {
            self.resolve(address, paths);
        }
    }

    /// The snapshot to publish, if there is a new one.
    pub(super) fn take_fib(&mut self) -> Option<Fib> {
        std::mem::take(&mut self.changed).then(|| self.fib.clone())
    }
}

/// The interface with transit on whose link an address is.
fn link_of(fib: &Fib, address: IpAddr) -> Option<InterfaceId> {
    fib.route_to(address).filter(|route| route.via.is_none())?.interface
}

/// An address of ours from which to ask for `neighbour`.
fn source(link: &FibLink, neighbour: IpAddr) -> IpAddr {
    std::net::Ipv6Addr::from(link.address(neighbour.is_ipv6()).unwrap_or_default()).to_canonical()
}
