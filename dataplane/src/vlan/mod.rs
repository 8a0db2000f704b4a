//! Tagged realms. The host knows nothing of them, which is what lets their addresses overlap. So
//! the gateway answers for its addresses there, and finds its own next hops.

mod discovery;
mod trunk;

use std::collections::{BTreeMap, VecDeque};
use std::io;
use std::net::IpAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use discovery::{Statement, Station};
use tidegate_shared::{InterfaceId, Realm, RealmId};
use trunk::Trunk;

use crate::host::Link;
use crate::pipeline::{Exit, NextHop};

/// How often a next hop is looked at, and so the least time between questions about it.
const REVIEW: Duration = Duration::from_secs(1);
/// After this silence a next hop is asked again, and after that one it is taken to be gone.
const STALE: Duration = Duration::from_secs(15);
const GONE: Duration = Duration::from_secs(25);
const WORK_PER_TURN: usize = 256;

type Key = (InterfaceId, u16, IpAddr);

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
    neighbours: BTreeMap<Key, Neighbour>,
    reviews: VecDeque<(Instant, Key)>,
}

fn station(links: &[Link], (interface, vlan, address): Key) -> Station {
    Station { vlan, address, mac: links[usize::from(interface)].mac.unwrap_or_default() }
}

impl Vlans {
    pub(crate) fn new(
        realms: &[Realm],
        interface_of: &[InterfaceId],
        links: &[Link],
    ) -> io::Result<Self> {
        let realms: Vec<_> = interface_of.iter().copied().zip(realms.iter().cloned()).collect();
        let mut trunks = BTreeMap::new();
        for &(interface, ref realm) in realms.iter().filter(|(_, realm)| realm.vlan.is_some()) {
            let trunk = trunks
                .remove(&interface)
                .map_or_else(|| Trunk::open(&links[usize::from(interface)]), Ok)?;
            for &address in &realm.addresses {
                trunk.send(station(links, (interface, realm.vlan_id(), address)).tell(None));
            }
            trunks.insert(interface, trunk);
        }
        Ok(Self { realms, trunks, neighbours: BTreeMap::new(), reviews: VecDeque::new() })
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
        let key = (*interface, vlan.id, *router.unwrap_or(&to));
        let neighbour = self.neighbours.entry(key).or_insert_with(|| {
            self.trunks[interface].send(station(links, (key.0, key.1, own)).ask(key.2));
            self.reviews.push_back((Instant::now() + REVIEW, key));
            Neighbour { next_hop: Arc::default(), own, heard: None }
        });
        let mtu = link.mtu.min(u16::MAX.into()) as u16;
        Some(Exit::tagged(*interface, mtu, link.mac?, neighbour.next_hop.clone(), vlan))
    }

    /// Returns whether there are tagged realms, which need this every few milliseconds.
    pub(crate) fn poll(&mut self, now: Instant, links: &[Link]) -> bool {
        let mut buffer = [0; 256];
        for (&interface, trunk) in &self.trunks {
            for _ in 0..WORK_PER_TURN {
                let Some((vlan, frame)) = trunk.receive(&mut buffer) else { break };
                let Some(Statement { speaker, question }) = discovery::read(frame) else {
                    continue;
                };
                if let Some(neighbour) = self.neighbours.get_mut(&(interface, vlan, speaker.0)) {
                    neighbour.next_hop.set(Some(speaker.1));
                    neighbour.heard = Some(now);
                }
                let is_own = |address: &IpAddr| {
                    let mut here = self
                        .realms
                        .iter()
                        .filter(|(own, realm)| (*own, realm.vlan_id()) == (interface, vlan));
                    vlan != 0 && here.any(|(_, realm)| realm.addresses.contains(address))
                };
                trunk.send(
                    question
                        .filter(is_own)
                        .and_then(|own| station(links, (interface, vlan, own)).tell(Some(speaker))),
                );
            }
        }
        for _ in 0..WORK_PER_TURN {
            let Some((_, key)) = self.reviews.pop_front_if(|(due, _)| *due <= now) else { break };
            let Some(neighbour) =
                self.neighbours.get(&key).filter(|one| Arc::strong_count(&one.next_hop) > 1)
            else {
                self.neighbours.remove(&key);
                continue;
            };
            let silence =
                neighbour.heard.map_or(GONE, |heard| now.saturating_duration_since(heard));
            if silence >= STALE {
                self.trunks[&key.0].send(station(links, (key.0, key.1, neighbour.own)).ask(key.2));
            }
            if silence >= GONE {
                neighbour.next_hop.set(None);
            }
            self.reviews.push_back((now + REVIEW, key));
        }
        !self.trunks.is_empty()
    }
}
