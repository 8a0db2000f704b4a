//! Resolves next hops in tagged realms, and answers for the gateway's addresses there.
//!
//! The host knows nothing of these realms, which is what lets their addresses overlap, so the
//! kernel cannot do either. This runs on the control thread. Of what workers read, it writes only
//! the addresses of next hops.

mod discovery;
mod trunk;

use std::collections::btree_map::Entry;
use std::collections::{BTreeMap, VecDeque};
use std::io;
use std::net::IpAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use discovery::{Message, Station};
use tidegate_shared::{InterfaceId, Realm, RealmId};
pub(crate) use trunk::Trunk;

use crate::egress::{Exit, NextHop};
use crate::host::Link;

/// How often a next hop is looked at, and so the least time between questions about it.
const REVIEW: Duration = Duration::from_secs(1);
/// After this silence a next hop is asked again, and after that one it is taken to be gone.
const STALE: Duration = Duration::from_secs(15);
const GONE: Duration = Duration::from_secs(25);
/// Announcements are repeated once after this time, because the first may be lost.
const ANNOUNCE_AGAIN: Duration = Duration::from_secs(1);
const WORK_PER_TURN: usize = 256;

/// An address in one VLAN of one interface.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct NeighbourKey {
    interface: InterfaceId,
    vlan: u16,
    address: IpAddr,
}

struct Neighbour {
    next_hop: Arc<NextHop>,
    /// The address from which it is asked.
    own: IpAddr,
    heard: Option<Instant>,
}

pub(crate) struct Vlans {
    /// Every realm, with its interface.
    realms: Vec<(InterfaceId, Realm)>,
    trunks: BTreeMap<InterfaceId, Trunk>,
    neighbours: BTreeMap<NeighbourKey, Neighbour>,
    reviews: VecDeque<(Instant, NeighbourKey)>,
    /// So many of the next reviews do not wait until they are due.
    early_reviews: usize,
    announce_again_at: Option<Instant>,
    /// A next hop that was last heard before this time is asked again.
    reannounced_at: Instant,
    /// A standby only asks for next hops, and not from the realms' addresses.
    is_standby: bool,
}

fn station(links: &[Link], interface: InterfaceId, vlan: u16, address: IpAddr) -> Station {
    Station { vlan, address, mac: links[usize::from(interface)].mac.unwrap_or_default() }
}

impl Vlans {
    /// It stands by until it is told otherwise.
    pub(crate) fn new(
        realms: &[Realm],
        interface_of: &[InterfaceId],
        links: &[Link],
    ) -> io::Result<Self> {
        let realms: Vec<_> = interface_of.iter().copied().zip(realms.iter().cloned()).collect();
        let mut trunks = BTreeMap::new();
        for &(interface, _) in realms.iter().filter(|(_, realm)| realm.vlan.is_some()) {
            if let Entry::Vacant(entry) = trunks.entry(interface) {
                entry.insert(Trunk::open(&links[usize::from(interface)])?);
            }
        }
        Ok(Self {
            realms,
            trunks,
            neighbours: BTreeMap::new(),
            reviews: VecDeque::new(),
            early_reviews: 0,
            announce_again_at: None,
            reannounced_at: Instant::now(),
            is_standby: true,
        })
    }

    pub(crate) fn set_standby(&mut self, is_standby: bool, links: &[Link]) {
        self.is_standby = is_standby;
        self.reannounce(links);
    }

    /// Announces the realms' addresses, and asks for the next hops again without the usual wait.
    pub(crate) fn reannounce(&mut self, links: &[Link]) {
        self.announce(links);
        self.reannounced_at = Instant::now();
        self.announce_again_at = Some(self.reannounced_at + ANNOUNCE_AGAIN);
        self.early_reviews = self.reviews.len();
    }

    fn announce(&self, links: &[Link]) {
        if self.is_standby {
            return;
        }
        for (interface, realm) in self.realms.iter().filter(|(_, realm)| realm.vlan.is_some()) {
            let Some(trunk) = self.trunks.get(interface) else { continue };
            for &address in &realm.addresses {
                trunk.send(station(links, *interface, realm.vlan_id(), address).advertise(None));
            }
        }
    }

    fn solicit(
        &self,
        NeighbourKey { interface, vlan, address: wanted }: NeighbourKey,
        own: IpAddr,
        links: &[Link],
    ) {
        let station = station(links, interface, vlan, own);
        let station = if self.is_standby { station.anonymous() } else { station };
        if let Some(trunk) = self.trunks.get(&interface) {
            trunk.send(station.solicit(wanted));
        }
    }

    pub(crate) fn has_realms_on(&self, interface: InterfaceId) -> bool {
        self.realms.iter().any(|(own, realm)| *own == interface && realm.vlan.is_some())
    }

    /// Sets an interface's packet socket, and gives the old one. An interface has none while it is
    /// being reattached.
    pub(crate) fn replace_trunk(
        &mut self,
        interface: InterfaceId,
        trunk: Option<Trunk>,
    ) -> Option<Trunk> {
        match trunk {
            Some(trunk) => self.trunks.insert(interface, trunk),
            None => self.trunks.remove(&interface),
        }
    }

    pub(crate) fn is_tagged(&self, realm: RealmId) -> bool {
        self.realms[usize::from(realm)].1.vlan.is_some()
    }

    /// `None` if the realm is untagged. Starts resolving the next hop.
    pub(crate) fn exit(
        &mut self,
        realm: RealmId,
        own: IpAddr,
        to: IpAddr,
        links: &[Link],
    ) -> Option<Exit> {
        let (interface, realm) = &self.realms[usize::from(realm)];
        let (vlan, link) = (realm.vlan.as_ref()?, &links[usize::from(*interface)]);
        let router = vlan.routers.iter().find(|router| router.is_ipv6() == to.is_ipv6());
        let key =
            NeighbourKey { interface: *interface, vlan: vlan.id, address: *router.unwrap_or(&to) };
        if !self.neighbours.contains_key(&key) {
            self.solicit(key, own, links);
            self.reviews.push_back((Instant::now() + REVIEW, key));
            self.neighbours.insert(key, Neighbour { next_hop: Arc::default(), own, heard: None });
        }
        let neighbour = &self.neighbours[&key];
        let mtu = link.mtu.min(u16::MAX.into()) as u16;
        Some(Exit::tagged(*interface, mtu, link.mac?, neighbour.next_hop.clone(), vlan))
    }

    /// Returns whether there are tagged realms, which need this every few milliseconds.
    pub(crate) fn poll(&mut self, now: Instant, links: &[Link]) -> bool {
        if self.announce_again_at.take_if(|due| *due <= now).is_some() {
            self.announce(links);
        }
        let mut buffer = [0; 256];
        for (&interface, trunk) in &self.trunks {
            for _ in 0..WORK_PER_TURN {
                let Some((vlan, frame)) = trunk.receive(&mut buffer) else { break };
                let Some(Message { sender, wanted }) = discovery::parse(frame) else {
                    continue;
                };
                if let Some(neighbour) = self.neighbours.get_mut(&NeighbourKey {
                    interface,
                    vlan,
                    address: sender.address,
                }) {
                    neighbour.next_hop.set(Some(sender.mac));
                    neighbour.heard = Some(now);
                }
                if self.is_standby {
                    continue;
                }
                let is_own = |address: &IpAddr| {
                    let mut here = self
                        .realms
                        .iter()
                        .filter(|(own, realm)| (*own, realm.vlan_id()) == (interface, vlan));
                    vlan != 0 && here.any(|(_, realm)| realm.addresses.contains(address))
                };
                trunk.send(
                    wanted.filter(is_own).and_then(|own| {
                        station(links, interface, vlan, own).advertise(Some(sender))
                    }),
                );
            }
        }
        for _ in 0..WORK_PER_TURN {
            let is_early = self.early_reviews > 0;
            let next = self.reviews.pop_front_if(|(due, _)| is_early || *due <= now);
            let Some((_, key)) = next else { break };
            self.early_reviews = self.early_reviews.saturating_sub(1);
            let Some(neighbour) =
                self.neighbours.get(&key).filter(|one| Arc::strong_count(&one.next_hop) > 1)
            else {
                self.neighbours.remove(&key);
                continue;
            };
            let silence =
                neighbour.heard.map_or(GONE, |heard| now.saturating_duration_since(heard));
            if silence >= STALE || neighbour.heard < Some(self.reannounced_at) {
                self.solicit(key, neighbour.own, links);
            }
            if silence >= GONE {
                neighbour.next_hop.set(None);
            }
            self.reviews.push_back((now + REVIEW, key));
        }
        !self.trunks.is_empty()
    }
}
