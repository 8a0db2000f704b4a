//! Each realm's free ports.
//!
//! Ports go out in pairs, an even one for RTP and the next for RTCP. Each is drawn from those that
//! have rested longest, by a keyed hash, so that a stranger cannot guess the next. A freed pair goes
//! to the back of the queue, so an old peer's packets die away first.
//!
//! Realms that have the same range on the same address draw from one pool.

use std::collections::VecDeque;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::io::ErrorKind;
use std::net::{IpAddr, SocketAddr};
use std::time::Instant;

use hashbrown::HashMap;
use tidegate_shared::{MediaPlane, Pinhole, Realm, RealmId};

use super::{RTCP, RTP, TerminationNumber};
use crate::{Fault, refuse};

/// Pairs to try when the host turns out to hold them.
const ATTEMPTS: usize = 64;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct PortPair {
    pub(crate) rtp: Pinhole,
    /// Whether the odd port is open. It is reserved either way.
    pub(crate) rtcp: bool,
}

impl PortPair {
    pub(crate) fn pinhole(self, flow: usize) -> Option<Pinhole> {
        (flow == RTP || self.rtcp)
            .then_some(Pinhole { port: self.rtp.port + flow as u16, ..self.rtp })
    }

    /// The pinholes that this pair has and `other` has not.
    pub(crate) fn beyond(self, other: Option<Self>) -> impl Iterator<Item = Pinhole> {
        let missing =
            move |flow: &usize| other.and_then(|other| other.pinhole(*flow)) != self.pinhole(*flow);
        [RTP, RTCP].into_iter().filter(missing).filter_map(move |flow| self.pinhole(flow))
    }

    /// Opens what `held` does not cover: all of it, or nothing.
    pub(crate) fn open(
        self,
        held: Option<Self>,
        plane: &mut dyn MediaPlane,
    ) -> Result<(), (Pinhole, std::io::Error)> {
        for (opened, pinhole) in self.beyond(held).enumerate() {
            if let Err(error) = plane.open(pinhole) {
                self.beyond(held).take(opened).for_each(|pinhole| plane.close(pinhole));
                return Err((pinhole, error));
            }
        }
        Ok(())
    }
}

/// What a Local descriptor asks for. `None` leaves the choice to the gateway.
#[derive(Clone, Copy)]
pub(crate) struct PortRequest {
    pub(crate) realm: RealmId,
    pub(crate) ipv6: bool,
    pub(crate) address: Option<IpAddr>,
    pub(crate) port: Option<u16>,
    pub(crate) rtcp: bool,
}

impl PortRequest {
    pub(crate) fn is_met_by(&self, pinhole: Pinhole) -> bool {
        self.allows(pinhole.realm, pinhole.address)
            && self.port.is_none_or(|port| port == pinhole.port)
    }

    fn allows(&self, realm: RealmId, address: IpAddr) -> bool {
        realm == self.realm
            && address.is_ipv6() == self.ipv6
            && self.address.is_none_or(|wanted| wanted == address)
    }
}

/// A pair that a stream had, with its successor and where its flows were sent.
pub(crate) struct GivenUp {
    pub(crate) pair: PortPair,
    pub(crate) kept: Option<PortPair>,
    pub(crate) peers: [Option<SocketAddr>; 2],
}

struct Pool {
    /// Never empty.
    realms: Vec<RealmId>,
    address: IpAddr,
    /// The even port of each free pair.
    free: VecDeque<u16>,
    /// By half the port: who had it last.
    holders: Vec<TerminationNumber>,
    is_tagged: bool,
    /// Why it gives out no port now.
    obstacle: Option<String>,
    /// By port: when it was freed, and where it had been sending.
    former_peers: HashMap<u16, (Instant, SocketAddr)>,
    /// A secret, and a count.
    draws: (u64, u64),
}

impl Pool {
    fn serves(&self, realm: RealmId, address: IpAddr) -> bool {
        self.address == address && self.realms.contains(&realm)
    }

    fn can_meet(&self, request: PortRequest) -> bool {
        self.realms.iter().any(|&realm| request.allows(realm, self.address))
    }
}

pub(crate) struct PortPools(Vec<Pool>);

impl PortPools {
    pub(super) fn new(realms: &[Realm], random: &mut fastrand::Rng) -> Self {
        let mut pools: Vec<Pool> = Vec::new();
        for (declared, realm) in realms.iter().zip(0..) {
            for &address in &declared.addresses {
                let is_shared = |pool: &&mut Pool| {
                    let first = &realms[usize::from(pool.realms[0])];
                    pool.address == address
                        && first.ports == declared.ports
                        && first.vlan_id() == declared.vlan_id()
                };
                if let Some(pool) = pools.iter_mut().find(is_shared) {
                    pool.realms.push(realm);
                    continue;
                }
                let mut free: Vec<u16> = declared.pairs().collect();
                random.shuffle(&mut free);
                pools.push(Pool {
                    realms: vec![realm],
                    address,
                    free: free.into(),
                    holders: vec![0; 1 << 15],
                    is_tagged: declared.vlan.is_some(),
                    obstacle: None,
                    former_peers: HashMap::new(),
                    draws: (random.u64(..), 0),
                });
            }
        }
        Self(pools)
    }

    pub(super) fn set_obstacles(&mut self, obstacle: impl Fn(RealmId, IpAddr) -> Option<String>) {
        for pool in &mut self.0 {
            pool.obstacle = obstacle(pool.realms[0], pool.address);
        }
    }

    pub(crate) fn set_holder(
        &mut self,
        Pinhole { realm, address, port }: Pinhole,
        number: TerminationNumber,
    ) {
        if let Some(pool) = self.0.iter_mut().find(|pool| pool.serves(realm, address)) {
            pool.holders[usize::from(port / 2)] = number;
        }
    }

    /// For a stored call. Returns `false` if no realm has the pair free. `settle_claims` must follow.
    pub(super) fn claim(
        &mut self,
        pair: PortPair,
        realms: &[Realm],
        number: TerminationNumber,
    ) -> bool {
        let Pinhole { realm, address, port } = pair.rtp;
        let pool = self.0.iter_mut().find(|pool| pool.serves(realm, address));
        let is_pair = || {
            port % 2 == 0
                && [port, port | 1]
                    .iter()
                    .all(|port| realms[usize::from(realm)].ports.contains(port))
        };
        pool.is_some_and(|pool| {
            is_pair() && std::mem::replace(&mut pool.holders[usize::from(port / 2)], number) == 0
        })
    }

    pub(super) fn settle_claims(&mut self) {
        for Pool { free, holders, .. } in &mut self.0 {
            free.retain(|&port| holders[usize::from(port / 2)] == 0);
        }
    }

    /// From here until `settle_claims_anew`, only a port that is in use has a holder.
    pub(super) fn forget_former_holders(&mut self) {
        for Pool { free, holders, .. } in &mut self.0 {
            for port in free.drain(..) {
                holders[usize::from(port / 2)] = 0;
            }
        }
    }

    /// Frees every pair that has no holder.
    pub(super) fn settle_claims_anew(&mut self, realms: &[Realm]) {
        for Pool { realms: own, free, holders, draws, .. } in &mut self.0 {
            let pairs = realms[usize::from(own[0])].pairs();
            let mut unheld: Vec<u16> =
                pairs.filter(|port| holders[usize::from(port / 2)] == 0).collect();
            draws.1 += 1;
            let mut hasher = DefaultHasher::new();
            draws.hash(&mut hasher);
            fastrand::Rng::with_seed(hasher.finish()).shuffle(&mut unheld);
            *free = unheld.into();
        }
    }

    pub(super) fn holder_of(
        &self,
        Pinhole { realm, address, port }: Pinhole,
    ) -> Option<TerminationNumber> {
        let pool = self.0.iter().find(|pool| pool.serves(realm, address))?;
        Some(pool.holders[usize::from(port / 2)])
    }

    /// Who a port talked to before it was last freed, and when that was.
    pub(crate) fn former_peer(
        &self,
        Pinhole { realm, address, port }: Pinhole,
    ) -> Option<(Instant, SocketAddr)> {
        let pool = self.0.iter().find(|pool| pool.serves(realm, address))?;
        pool.former_peers.get(&port).copied()
    }

    pub(crate) fn give_up(
        &mut self,
        now: Instant,
        GivenUp { pair, kept, peers }: GivenUp,
        plane: &mut dyn MediaPlane,
    ) {
        let pool = self.0.iter_mut().find(|pool| pool.serves(pair.rtp.realm, pair.rtp.address));
        if let Some(pool) = pool.filter(|_| kept.is_none_or(|kept| kept.rtp != pair.rtp)) {
            pool.former_peers.extend(
                (pair.rtp.port..=pair.rtp.port + 1)
                    .zip(peers)
                    .filter_map(|(port, peer)| Some((port, (now, peer?)))),
            );
        }
        self.release(pair, kept, true, plane);
    }

    pub(crate) fn free_pairs(&self, realm: RealmId) -> usize {
        self.0.iter().filter(|pool| pool.realms.contains(&realm)).map(|pool| pool.free.len()).sum()
    }

    /// Like `holder`, in every VLAN.
    pub(crate) fn holders(&self, local: SocketAddr) -> impl Iterator<Item = TerminationNumber> {
        self.0
            .iter()
            .filter(move |pool| pool.address == local.ip())
            .map(move |pool| pool.holders[usize::from(local.port() / 2)])
    }

    /// The termination that has a port, or had it last.
    pub(crate) fn holder(&self, local: SocketAddr) -> Option<TerminationNumber> {
        let pools = self.0.iter().filter(|pool| pool.address == local.ip() && !pool.is_tagged);
        pools.map(|pool| pool.holders[usize::from(local.port() / 2)]).find(|&number| number != 0)
    }

    /// Takes a pair and opens it. `sibling` is the address of the termination's other streams.
    pub(crate) fn take(
        &mut self,
        request: PortRequest,
        sibling: Option<IpAddr>,
        realm: &Realm,
        plane: &mut dyn MediaPlane,
    ) -> Result<PortPair, Fault> {
        let name = &realm.name;
        if let Some(port) = request.port.filter(|port| {
            port % 2 == 1 || !(*realm.ports.start()..*realm.ports.end()).contains(port)
        }) {
            return refuse!(
                UNSUPPORTED_VALUE,
                "port {port} is not the even port of a pair in realm {name}"
            );
        }
        if !self.0.iter().any(|pool| pool.can_meet(request)) {
            return match request.address {
                Some(address) => {
                    refuse!(UNSUPPORTED_VALUE, "{address} is not an address of realm {name}")
                }
                None => refuse!(
                    UNSUPPORTED_VALUE,
                    "realm {name} has no IPv{} address",
                    if request.ipv6 { 6 } else { 4 }
                ),
            };
        }
        let is_allowed = |pool: &Pool| pool.can_meet(request);
        let obstacles =
            self.0.iter().filter(|pool| is_allowed(pool)).map(|pool| pool.obstacle.as_ref());
        if let Some(Some(why)) = obstacles.min() {
            return refuse!(TEMPORARY_NETWORK_FAILURE, "realm {name} is unavailable: {why}");
        }
        for _ in 0..ATTEMPTS {
            let pools =
                self.0.iter_mut().filter(|pool| is_allowed(pool) && pool.obstacle.is_none());
            let offers = pools.filter_map(|pool| {
                let at = pool
                    .free
                    .iter()
                    .position(|&free| request.port.is_none_or(|port| port == free))?;
                Some((pool, at))
            });
            let best =
                offers.max_by_key(|(pool, _)| (Some(pool.address) == sibling, pool.free.len()));
            let Some((pool, at)) = best else { break };
            if request.port.is_none() {
                let mut hasher = DefaultHasher::new();
                pool.draws.1 += 1;
                pool.draws.hash(&mut hasher);
                pool.free.swap(0, hasher.finish() as usize % (pool.free.len() / 8).max(1));
            }
            let rtp = Pinhole { realm: request.realm, address: pool.address, port: pool.free[at] };
            let pair = PortPair { rtp, rtcp: request.rtcp };
            match pair.open(None, plane) {
                Ok(()) => {
                    pool.free.remove(at);
                    return Ok(pair);
                }
                Err((_, error))
                    if error.kind() == ErrorKind::AddrInUse && request.port.is_none() =>
                {
                    pool.free.rotate_left(1)
                }
                Err((pinhole, error)) => {
                    return refuse!(INSUFFICIENT_RESOURCES, "cannot open {pinhole}: {error}");
                }
            }
        }
        match request.port {
            Some(port) => refuse!(INSUFFICIENT_RESOURCES, "port {port} of realm {name} is in use"),
            None => refuse!(INSUFFICIENT_RESOURCES, "realm {name} has no free port"),
        }
    }

    /// Closes what `pair` has beyond `kept`, and frees the pair unless `kept` is the same one.
    /// A pair that never carried a call is not made to rest again.
    pub(crate) fn release(
        &mut self,
        pair: PortPair,
        kept: Option<PortPair>,
        used: bool,
        plane: &mut dyn MediaPlane,
    ) {
        pair.beyond(kept).for_each(|pinhole| plane.close(pinhole));
        let Pinhole { realm, address, port } = pair.rtp;
        if kept.is_none_or(|kept| kept.rtp != pair.rtp)
            && let Some(pool) = self.0.iter_mut().find(|pool| pool.serves(realm, address))
        {
            if used { pool.free.push_back(port) } else { pool.free.push_front(port) }
        }
    }
}
