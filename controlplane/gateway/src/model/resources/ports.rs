//! The pools of each realm's free ports.
//!
//! Ports go out in pairs, an even one for RTP and the next for RTCP. A pair is chosen at random
//! among those that have been free the longest, so that it cannot be guessed and an old peer's
//! packets have stopped. Realms that have the same range on the same address draw from one pool.
//!
//! [`PortPools`] opens and closes the ports in the media plane, and remembers which termination
//! holds each.

use std::collections::VecDeque;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::io::ErrorKind;
use std::net::{IpAddr, SocketAddr};
use std::time::Instant;

use hashbrown::HashMap;
use tidegate_shared::{MediaPlane, Pinhole, Realm, RealmId};

use crate::fault::{Fault, refuse};
use crate::ids::{FlowKind, PerFlow, ROOT, Rtp, TerminationNumber};

/// The holder of a pair that no termination has had. ROOT has no ports.
const NO_HOLDER: TerminationNumber = ROOT;
/// Pairs to try when the host turns out to hold them.
const ATTEMPTS: usize = 64;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct PortPair {
    pub(crate) rtp: Pinhole,
    /// Whether the odd port is open. It is reserved either way.
    pub(crate) rtcp: bool,
}

impl PortPair {
    pub(crate) fn pinhole(self, flow: FlowKind) -> Option<Pinhole> {
        (flow == Rtp || self.rtcp)
            .then_some(Pinhole { port: self.rtp.port + flow.port_offset(), ..self.rtp })
    }

    /// The pinholes that this pair has and `other` has not.
    pub(crate) fn beyond(self, other: Option<Self>) -> impl Iterator<Item = Pinhole> {
        let missing = move |flow: &FlowKind| {
            other.and_then(|other| other.pinhole(*flow)) != self.pinhole(*flow)
        };
        FlowKind::BOTH.into_iter().filter(missing).filter_map(move |flow| self.pinhole(flow))
    }

    /// Opens the pinholes that `held` does not have. If one fails, it opens none.
    pub(crate) fn open(
        self,
        held: Option<Self>,
        plane: &mut dyn MediaPlane,
    ) -> Result<(), (Pinhole, std::io::Error)> {
        for (opened, pinhole) in self.beyond(held).enumerate() {
            if let Err(error) = plane.open(pinhole) {
                for pinhole in self.beyond(held).take(opened) {
                    plane.close(pinhole);
                }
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

/// The pair that a stream had before a change.
pub(crate) struct ReleasedPorts {
    pub(crate) pair: PortPair,
    /// The pair that the stream has now. It may be the same one.
    pub(crate) kept: Option<PortPair>,
    /// Where its flows were sent.
    pub(crate) peers: PerFlow<Option<SocketAddr>>,
}

struct Pool {
    /// The realms that draw from this pool. There is at least one.
    realms: Vec<RealmId>,
    address: IpAddr,
    /// The even port of each free pair.
    free: VecDeque<u16>,
    /// By half the port number: the termination that has the pair, or had it last.
    holders: Vec<TerminationNumber>,
    /// The realms are on a VLAN.
    is_tagged: bool,
    /// Why the pool gives out no port at present.
    closed_because: Option<String>,
    /// By port: when it was freed, and where it had been sending.
    former_peers: HashMap<u16, (Instant, SocketAddr)>,
    draws: Draws,
}

/// Random numbers that an observer cannot predict from earlier ones: a keyed hash of a counter.
#[derive(Hash)]
struct Draws {
    secret: u64,
    count: u64,
}

impl Draws {
    fn next(&mut self) -> u64 {
        self.count += 1;
        let mut hasher = DefaultHasher::new();
        self.hash(&mut hasher);
        hasher.finish()
    }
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
                    holders: vec![NO_HOLDER; 1 << 15],
                    is_tagged: declared.vlan.is_some(),
                    closed_because: None,
                    former_peers: HashMap::new(),
                    draws: Draws { secret: random.u64(..), count: 0 },
                });
            }
        }
        Self(pools)
    }

    /// Closes each pool to new calls, or opens it, by whether the function gives a reason.
    pub(crate) fn close_pools(
        &mut self,
        closed_because: impl Fn(RealmId, IpAddr) -> Option<String>,
    ) {
        for pool in &mut self.0 {
            pool.closed_because = closed_because(pool.realms[0], pool.address);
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

    /// Gives a pair to a stored call. Returns `false` if no realm has it free. `settle_claims` has to
    /// follow the last claim.
    pub(crate) fn claim(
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
            is_pair()
                && std::mem::replace(&mut pool.holders[usize::from(port / 2)], number) == NO_HOLDER
        })
    }

    /// Takes the claimed pairs off the free lists.
    pub(crate) fn settle_claims(&mut self) {
        for Pool { free, holders, .. } in &mut self.0 {
            free.retain(|&port| holders[usize::from(port / 2)] == NO_HOLDER);
        }
    }

    /// Undoes a claim.
    pub(crate) fn clear_holder(&mut self, pinhole: Pinhole) {
        self.set_holder(pinhole, NO_HOLDER);
    }

    /// Prepares for standing by. From here until `settle_claims_anew`, only a port that is in use has a holder.
    pub(crate) fn forget_former_holders(&mut self) {
        for Pool { free, holders, .. } in &mut self.0 {
            for port in free.drain(..) {
                holders[usize::from(port / 2)] = NO_HOLDER;
            }
        }
    }

    /// Frees every pair that has no holder.
    pub(crate) fn settle_claims_anew(&mut self, realms: &[Realm]) {
        for Pool { realms: own, free, holders, draws, .. } in &mut self.0 {
            let pairs = realms[usize::from(own[0])].pairs();
            let mut unheld: Vec<u16> =
                pairs.filter(|port| holders[usize::from(port / 2)] == NO_HOLDER).collect();
            fastrand::Rng::with_seed(draws.next()).shuffle(&mut unheld);
            *free = unheld.into();
        }
    }

    pub(crate) fn holder_of(
        &self,
        Pinhole { realm, address, port }: Pinhole,
    ) -> Option<TerminationNumber> {
        let pool = self.0.iter().find(|pool| pool.serves(realm, address))?;
        Some(pool.holders[usize::from(port / 2)])
    }

    /// When a port was last freed, and the peer that it had until then.
    pub(crate) fn former_peer(
        &self,
        Pinhole { realm, address, port }: Pinhole,
    ) -> Option<(Instant, SocketAddr)> {
        let pool = self.0.iter().find(|pool| pool.serves(realm, address))?;
        pool.former_peers.get(&port).copied()
    }

    /// Releases a pair that has carried a call, and remembers its peers, which must not latch the
    /// port's next call.
    pub(crate) fn release_used(
        &mut self,
        now: Instant,
        ReleasedPorts { pair, kept, peers }: ReleasedPorts,
        plane: &mut dyn MediaPlane,
    ) {
        let pool = self.0.iter_mut().find(|pool| pool.serves(pair.rtp.realm, pair.rtp.address));
        if let Some(pool) = pool.filter(|_| kept.is_none_or(|kept| kept.rtp != pair.rtp)) {
            pool.former_peers.extend(
                (pair.rtp.port..=pair.rtp.port + 1)
                    .zip([peers.rtp, peers.rtcp])
                    .filter_map(|(port, peer)| Some((port, (now, peer?)))),
            );
        }
        self.release(pair, kept, true, plane);
    }

    pub(crate) fn free_pairs(&self, realm: RealmId) -> usize {
        self.0.iter().filter(|pool| pool.realms.contains(&realm)).map(|pool| pool.free.len()).sum()
    }

    /// The terminations that have a port, or had it last, in any VLAN.
    pub(crate) fn holders(&self, local: SocketAddr) -> impl Iterator<Item = TerminationNumber> {
        self.0
            .iter()
            .filter(move |pool| pool.address == local.ip())
            .map(move |pool| pool.holders[usize::from(local.port() / 2)])
    }

    /// The termination that has an untagged port, or had it last.
    pub(crate) fn holder(&self, local: SocketAddr) -> Option<TerminationNumber> {
        let pools = self.0.iter().filter(|pool| pool.address == local.ip() && !pool.is_tagged);
        pools
            .map(|pool| pool.holders[usize::from(local.port() / 2)])
            .find(|&number| number != NO_HOLDER)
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
        let reasons =
            self.0.iter().filter(|pool| is_allowed(pool)).map(|pool| pool.closed_because.as_ref());
        if let Some(Some(why)) = reasons.min() {
            return refuse!(TEMPORARY_NETWORK_FAILURE, "realm {name} is unavailable: {why}");
        }
        for _ in 0..ATTEMPTS {
            let pools =
                self.0.iter_mut().filter(|pool| is_allowed(pool) && pool.closed_because.is_none());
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
                // The choice is among the eighth of the pairs that has been free the longest.
                let chosen = pool.draws.next() as usize % (pool.free.len() / 8).max(1);
                pool.free.swap(0, chosen);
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
    /// A pair that was not `used` for a call goes back to the front of the queue.
    pub(crate) fn release(
        &mut self,
        pair: PortPair,
        kept: Option<PortPair>,
        used: bool,
        plane: &mut dyn MediaPlane,
    ) {
        for pinhole in pair.beyond(kept) {
            plane.close(pinhole);
        }
        let Pinhole { realm, address, port } = pair.rtp;
        if kept.is_none_or(|kept| kept.rtp != pair.rtp)
            && let Some(pool) = self.0.iter_mut().find(|pool| pool.serves(realm, address))
        {
            if used { pool.free.push_back(port) } else { pool.free.push_front(port) }
        }
    }
}

#[cfg(test)]
mod tests {
    use tidegate_h248::ErrorCode;

    use super::*;
    use crate::model::testing;

    const ANY_PORT: PortRequest =
        PortRequest { realm: 0, ipv6: false, address: None, port: None, rtcp: true };

    fn pools(realms: &[Realm]) -> PortPools {
        PortPools::new(realms, &mut fastrand::Rng::with_seed(1))
    }

    #[test]
    fn a_used_pair_is_given_out_last_and_remembers_its_peer() {
        let (realms, plane, now) =
            (testing::config().realms, &mut testing::plane(), Instant::now());
        let mut pools = pools(&realms);
        let pair = pools.take(ANY_PORT, None, &realms[0], plane).unwrap();
        let peer = SocketAddr::from(([192, 0, 2, 9], 5004));
        let peers = PerFlow { rtp: Some(peer), rtcp: None };
        pools.release_used(now, ReleasedPorts { pair, kept: None, peers }, plane);
        assert_eq!(pools.former_peer(pair.rtp), Some((now, peer)));

        let taken = [(); 4].map(|()| pools.take(ANY_PORT, None, &realms[0], plane).unwrap());
        assert_eq!(taken.iter().position(|&other| other == pair), Some(3));
        let refusal = pools.take(ANY_PORT, None, &realms[0], plane).unwrap_err();
        assert_eq!(refusal.code, ErrorCode::INSUFFICIENT_RESOURCES);
    }

    #[test]
    fn a_stored_pair_can_be_claimed_once() {
        let realms = testing::config().realms;
        let mut pools = pools(&realms);
        let pair = |port| PortPair {
            rtp: Pinhole { realm: 0, address: realms[0].addresses[0], port },
            rtcp: true,
        };
        let claims =
            [10_002, 10_002, 10_005, 10_008].map(|port| pools.claim(pair(port), &realms, 7));
        assert_eq!(claims, [true, false, false, false]);
        pools.settle_claims();
        assert_eq!((pools.free_pairs(0), pools.free_pairs(1)), (3, 4));
    }

    #[test]
    fn a_closed_pool_refuses_with_its_reason() {
        let (realms, plane) = (testing::config().realms, &mut testing::plane());
        let mut pools = pools(&realms);
        pools.close_pools(|realm, _| (realm == 0).then(|| "eth0 has no carrier".into()));
        let refusal = pools.take(ANY_PORT, None, &realms[0], plane).unwrap_err();
        assert_eq!(refusal.text.unwrap(), "realm access is unavailable: eth0 has no carrier");
        assert!(pools.take(PortRequest { realm: 1, ..ANY_PORT }, None, &realms[1], plane).is_ok());
    }
}
