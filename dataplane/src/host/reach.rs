//! Decides which peers on the gateway's own host, or in its containers, each realm may reach.
//!
//! A Remote comes from a subscriber's SDP. So it leads to the host's own services, or out of an
//! interface other than the realm's, only where the operator has listed it among the realm's local
//! peers. It never leads out of another of the gateway's interfaces.

use std::net::{IpAddr, SocketAddr};
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Mutex, MutexGuard, PoisonError};

use hashbrown::HashMap;
use tidegate_shared::{InterfaceId, Marking, Pinhole, Realm, RealmId};

use super::presence::is_on_link;
use super::{Alias, Link, NO_INTERFACE, Routes};
use crate::settings::{ANY_DEVICE, AllSettings, BackendChoice, LocalPeers};

/// The index of `lo` in every network namespace.
const LOOPBACK: u32 = 1;
const LARGEST_MTU_IN_ONE_FRAME: u32 = 3498;

/// Where a Remote is, as seen from one realm.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Place {
    /// It is reached through the realm's interface, if at all.
    Network,
    /// A local peer, which the kernel reaches through the interface with this index. With
    /// `NO_INTERFACE` the choice is the kernel's.
    Peer(u32),
    /// It is the host's own, and not among the realm's local peers.
    Host,
    /// It is not among them either, and is on the link of the interface with this index, which the
    /// gateway does not use. The realm's network may have the same address.
    OtherLink(u32),
    /// The host's best route to it leaves by another of the gateway's interfaces.
    OtherRealm,
}

/// What the gateway knows of one of its interfaces. It changes if the interface is made again.
#[derive(Default)]
struct Indexes {
    own: AtomicU32,
    /// That of its VRF, or `NO_INTERFACE`.
    vrf: AtomicU32,
}

/// The control thread shares it with the thread that receives from the kernel.
pub(crate) struct Reach {
    realms: Vec<Realm>,
    /// By realm.
    peers: Vec<Option<LocalPeers>>,
    interface_of: Vec<InterfaceId>,
    interfaces: Vec<Indexes>,
    uses_sockets: bool,
    /// A realm that lists no peers reaches the host's addresses on its own interface.
    reaches_own_interface: bool,
    /// Whether the operator could list local peers. A relay has no such setting.
    has_setting: bool,
    /// For the thread that receives from the kernel, by the address and RTP port of a pinhole.
    aliases: Mutex<HashMap<(IpAddr, u16), Alias>>,
}

impl Reach {
    /// `links` are in the order of [`tidegate_shared::interfaces`].
    pub(crate) fn new(
        settings: &AllSettings,
        realms: &[Realm],
        links: &[Link],
        uses_sockets: bool,
    ) -> Self {
        let position = |realm: &Realm| {
            links.iter().position(|link| link.name == realm.interface).unwrap_or(0) as InterfaceId
        };
        let mut peers = settings.local_peers.clone();
        peers.resize(realms.len(), None);
        let reach = Self {
            realms: realms.to_vec(),
            peers,
            interface_of: realms.iter().map(position).collect(),
            interfaces: links.iter().map(|_| Indexes::default()).collect(),
            uses_sockets,
            reaches_own_interface: Self::reaches_own_interface(settings, links, uses_sockets),
            has_setting: !settings.local_peers.is_empty(),
            aliases: Mutex::default(),
        };
        for (link, interface) in links.iter().zip(0..) {
            reach.replace_link(interface, link);
        }
        reach
    }

    /// Whether a realm that lists no peers reaches the host's addresses on its own interface.
    pub(crate) fn reaches_own_interface(
        settings: &AllSettings,
        links: &[Link],
        uses_sockets: bool,
    ) -> bool {
        // There the first release's `auto` took io_uring, and what that reached must stay reachable.
        let was_on_sockets = settings.backend == BackendChoice::Auto
            && links.iter().any(|link| link.mtu > LARGEST_MTU_IN_ONE_FRAME);
        uses_sockets || was_on_sockets
    }

    pub(crate) fn replace_link(&self, interface: InterfaceId, link: &Link) {
        let Indexes { own, vrf } = &self.interfaces[usize::from(interface)];
        own.store(link.index, Relaxed);
        vrf.store(link.vrf.unwrap_or(NO_INTERFACE), Relaxed);
    }

    pub(crate) fn has_local_peers(&self) -> bool {
        self.peers.iter().flatten().any(|peers| !peers.prefixes.is_empty())
    }

    /// Whether a realm or transit has the interface with this index.
    pub(crate) fn is_gateways(&self, index: u32) -> bool {
        self.gateways_interfaces().any(|own| own == index)
    }

    pub(crate) fn gateways_interfaces(&self) -> impl Iterator<Item = u32> {
        let indexes = self.interfaces.iter().map(|interface| interface.own.load(Relaxed));
        indexes.filter(|&index| index != NO_INTERFACE)
    }

    pub(crate) fn local_peers(&self, realm: RealmId) -> Option<&LocalPeers> {
        self.peers[usize::from(realm)].as_ref()
    }

    /// What lets a realm reach a peer on the host or in a container, for a message.
    pub(crate) fn cure(&self, realm: RealmId, peer: &str) -> String {
        match self.has_setting {
            true => format!(
                "add {peer} to local_peers of realm {}",
                self.realms[usize::from(realm)].name
            ),
            false => "choose a back end other than af-xdp".into(),
        }
    }

    /// For a pinhole that sends to a server on this host.
    pub(crate) fn alias_for(
        &self,
        routes: &mut Routes,
        from: Pinhole,
        to: SocketAddr,
    ) -> Option<Alias> {
        let Pinhole { realm, address, .. } = from;
        let is_routed_by_host = self.realms[usize::from(realm)].interface == ANY_DEVICE;
        if address.is_loopback() || !(is_routed_by_host || self.lists(realm, to)) {
            return None;
        }
        let path = routes.find(self.indexes(realm).vrf.load(Relaxed), address, to.ip())?;
        path.is_local.then(|| Alias::new(address, to))
    }

    fn aliases(&self) -> MutexGuard<'_, HashMap<(IpAddr, u16), Alias>> {
        self.aliases.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// It holds for both ports of the pinhole's pair.
    pub(crate) fn set_alias(&self, pinhole: Pinhole, alias: Option<Alias>) {
        let key = (pinhole.address, pinhole.port & !1);
        match alias {
            Some(alias) => self.aliases().insert(key, alias),
            None => self.aliases().remove(&key),
        };
    }

    /// The source that a datagram counts as having, which has come on the interface with this index.
    /// It takes a lock, so it is not for workers.
    pub(crate) fn source_of(
        &self,
        realm: RealmId,
        from: SocketAddr,
        to: SocketAddr,
        index: u32,
    ) -> SocketAddr {
        match self.aliases().get(&(to.ip(), to.port() & !1)) {
            None => from,
            Some(alias) if self.is_gateways(index) || !self.lists(realm, from) => alias.apply(from),
            Some(alias) => alias.for_containers().apply(from),
        }
    }

    fn indexes(&self, realm: RealmId) -> &Indexes {
        &self.interfaces[usize::from(self.interface_of[usize::from(realm)])]
    }

    fn lists(&self, realm: RealmId, peer: SocketAddr) -> bool {
        self.peers[usize::from(realm)].as_ref().is_some_and(|peers| peers.contains(peer))
    }

    /// Where a rule's packets go. For most realms that needs no lookup, because the way through
    /// their own interface gives the same result.
    pub(crate) fn place_for_exit(
        &self,
        routes: &mut Routes,
        realm: RealmId,
        own: IpAddr,
        to: SocketAddr,
    ) -> Place {
        let needs_lookup = self.peers[usize::from(realm)].is_some()
            || self.indexes(realm).own.load(Relaxed) == LOOPBACK
            || (self.reaches_own_interface && !self.uses_sockets);
        match needs_lookup {
            true => self.place(routes, realm, own, to),
            false => Place::Network,
        }
    }

    /// `own` is the realm's address to find the route by.
    fn place(&self, routes: &mut Routes, realm: RealmId, own: IpAddr, to: SocketAddr) -> Place {
        let Realm { vlan, interface, .. } = &self.realms[usize::from(realm)];
        // The host has no part in a tagged realm, and routes a realm without a device by itself.
        if vlan.is_some() || interface == ANY_DEVICE {
            return Place::Network;
        }
        let Indexes { own: index, vrf } = self.indexes(realm);
        let Some(path) = routes.find(vrf.load(Relaxed), own, to.ip()) else {
            return Place::Network;
        };
        let is_listed = self.lists(realm, to);
        let is_link_local = matches!(to.ip(), IpAddr::V6(to) if to.is_unicast_link_local());
        if path.is_local && is_listed && !to.ip().is_loopback() && !is_link_local {
            // It may be a container's published port, which NAT sends on by another interface.
            return Place::Peer(vrf.load(Relaxed));
        } else if path.is_local {
            let is_default = self.reaches_own_interface
                && self.peers[usize::from(realm)].is_none()
                && [path.interface, LOOPBACK].contains(&index.load(Relaxed));
            return if is_listed || is_default { Place::Peer(path.interface) } else { Place::Host };
        }
        match path.via {
            _ if !path.unicast || path.interface == index.load(Relaxed) => Place::Network,
            _ if self.is_gateways(path.interface) => Place::OtherRealm,
            _ if is_listed => Place::Peer(path.interface),
            None => Place::OtherLink(path.interface),
            Some(_) => Place::Network,
        }
    }

    /// Refuses a Remote that would hear nothing, because its realm may not reach it.
    pub(crate) fn check(
        &self,
        routes: &mut Routes,
        from: Pinhole,
        to: SocketAddr,
    ) -> Result<(), String> {
        let Pinhole { realm, address: own, .. } = from;
        let Realm { name, interface, .. } = &self.realms[usize::from(realm)];
        let place = self.place(routes, realm, own, to);
        let mut has_route = || {
            routes.find(self.indexes(realm).own.load(Relaxed), own, to.ip()).is_some()
                || routes.rule_for_flow(from.socket_address(), to, Marking::Copy).is_some()
                // The routes may come with the address.
                || routes.is_missing(own)
        };
        let place = match place {
            Place::Network | Place::Peer(_) => return Ok(()),
            Place::Host => "on the same host as the gateway",
            Place::OtherRealm if has_route() => return Ok(()),
            Place::OtherRealm => {
                return Err(format!(
                    "{to} is routed only through another of the gateway's interfaces; realm {name} needs a route to it through {interface}"
                ));
            }
            // Unless it answers on that link, the realm's network is meant.
            Place::OtherLink(other) if has_route() && !is_on_link(other, to.ip()) => return Ok(()),
            Place::OtherLink(_) => "behind another interface",
        };
        let address = to.ip();
        Err(match self.local_peers(realm) {
            Some(peers) if peers.prefixes.iter().any(|prefix| prefix.contains(&address)) => {
                format!("{to} is {place}, and outside local_peer_ports of realm {name}")
            }
            _ => {
                format!("{to} is {place}; to allow it, {}", self.cure(realm, &address.to_string()))
            }
        })
    }

    /// The untagged realm that has a pinhole's address and port.
    pub(crate) fn realm_of(&self, local: SocketAddr) -> Option<(RealmId, &Realm)> {
        let has_it = |realm: &Realm| realm.vlan.is_none() && realm.owns(local.ip(), local.port());
        (0..).zip(&self.realms).find(|(_, realm)| has_it(realm))
    }

    /// Whether a realm takes a datagram that the kernel has received on the interface with this
    /// index. What the host sends to itself counts as received on the interface that has the address.
    pub(crate) fn admits(&self, realm: RealmId, source: SocketAddr, index: u32) -> bool {
        index == self.indexes(realm).own.load(Relaxed)
            || (self.lists(realm, source) && !self.is_gateways(index))
    }
}
