//! Decides which peers on the gateway's own host, or in its containers, each realm may reach.
//!
//! A Remote comes from a subscriber's SDP. So it leads to the host's own services, or out of an
//! interface other than the realm's, only where the operator has listed it among the realm's local
//! peers. It never leads out of another of the gateway's interfaces. This module opens no socket.

use std::net::{IpAddr, SocketAddr};
use std::sync::atomic::AtomicU32;
use std::sync::atomic::Ordering::Relaxed;

use tidegate_shared::{InterfaceId, Realm, RealmId};

use super::{Link, NO_INTERFACE, Netlink, Routes};
use crate::settings::{ANY_DEVICE, AllSettings, BackendChoice, LocalPeers};

/// The index of `lo` in every network namespace.
const LOOPBACK: u32 = 1;
const LARGEST_MTU_IN_ONE_FRAME: u32 = 3498;

/// Where a Remote is, as seen from one realm.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Place {
    /// It is reached through the realm's interface, if at all.
    Network,
    /// A local peer, which the kernel reaches through the interface with this index.
    Peer(u32),
    /// It is the host's own, and not among the realm's local peers.
    Host,
    /// It is not among them either, and is on the link of the interface with this index, which the
    /// gateway does not use. The realm's network may have the same address.
    OtherLink(u32),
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
        // There the first release's `auto` took io_uring, and what that reached must stay reachable.
        let was_on_sockets = settings.backend == BackendChoice::Auto
            && links.iter().any(|link| link.mtu > LARGEST_MTU_IN_ONE_FRAME);
        let mut peers = settings.local_peers.clone();
        peers.resize(realms.len(), None);
        let reach = Self {
            realms: realms.to_vec(),
            peers,
            interface_of: realms.iter().map(position).collect(),
            interfaces: links.iter().map(|_| Indexes::default()).collect(),
            uses_sockets,
            reaches_own_interface: uses_sockets || was_on_sockets,
        };
        for (link, interface) in links.iter().zip(0..) {
            reach.replace_link(interface, link);
        }
        reach
    }

    pub(crate) fn replace_link(&self, interface: InterfaceId, link: &Link) {
        let Indexes { own, vrf } = &self.interfaces[usize::from(interface)];
        own.store(link.index, Relaxed);
        vrf.store(link.master.unwrap_or(NO_INTERFACE), Relaxed);
    }

    pub(crate) fn has_local_peers(&self) -> bool {
        self.peers.iter().flatten().any(|peers| !peers.prefixes.is_empty())
    }

    /// Whether a realm or transit has the interface with this index.
    pub(crate) fn is_gateways(&self, index: u32) -> bool {
        self.interfaces.iter().any(|interface| interface.own.load(Relaxed) == index)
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
        if path.is_local {
            let is_default = self.reaches_own_interface
                && self.peers[usize::from(realm)].is_none()
                && [path.interface, LOOPBACK].contains(&index.load(Relaxed));
            return if is_listed || is_default { Place::Peer(path.interface) } else { Place::Host };
        }
        match path.via {
            _ if !path.unicast || self.is_gateways(path.interface) => Place::Network,
            _ if is_listed => Place::Peer(path.interface),
            None => Place::OtherLink(path.interface),
            Some(_) => Place::Network,
        }
    }

    /// Refuses a Remote that would hear nothing because it is not among the realm's local peers.
    pub(crate) fn check(
        &self,
        routes: &mut Routes,
        realm: RealmId,
        own: IpAddr,
        to: SocketAddr,
    ) -> Result<(), String> {
        let place = match self.place(routes, realm, own, to) {
            Place::Network | Place::Peer(_) => return Ok(()),
            Place::Host => "on the same host as the gateway",
            Place::OtherLink(other) => {
                let has_route =
                    routes.find(self.indexes(realm).own.load(Relaxed), own, to.ip()).is_some();
                let neighbour = || Netlink::new().ok()?.neighbour(other, to.ip())?.mac;
                // Unless the host has seen it on that link, the realm's network is meant.
                if has_route && neighbour().is_none() {
                    return Ok(());
                }
                "behind another interface"
            }
        };
        let (name, address) = (&self.realms[usize::from(realm)].name, to.ip());
        Err(match &self.peers[usize::from(realm)] {
            Some(peers) if peers.prefixes.iter().any(|prefix| prefix.contains(&address)) => {
                format!("{to} is {place}, and outside local_peer_ports of realm {name}")
            }
            _ => format!(
                "{to} is {place}; to allow it, add {address} to local_peers of realm {name}"
            ),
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
