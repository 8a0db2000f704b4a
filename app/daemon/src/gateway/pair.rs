//! The role of a gateway that is one of a pair, and the rules by which it changes.
//!
//! A gateway is the active one while its host has the gateway's addresses, which keepalived moves.
//! Otherwise it is a standby that follows the other through Redis. [`Pair`] owns the role and its
//! timers, and only decides: it does no I/O and reads no clock. `failover` carries the decisions out.

use std::collections::BTreeSet;
use std::time::{Duration, Instant};

use tidegate_gateway::StateIntegrity;
use tidegate_shared::PlaneEvent;

use crate::store_writer::PeerState;

/// How often the host's addresses are read.
const ADDRESS_POLL: Duration = Duration::from_millis(20);
/// After so long without Redis and without H.248, the gateway may have been cut off and replaced.
const SUSPECT_PARTITION: Duration = Duration::from_secs(1);
/// The longest that H.248 is left unread while Redis is asked whether that has happened.
const REDIS_CHECK_TIMEOUT: Duration = Duration::from_millis(600);

#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum PairRole {
    Active,
    Standby {
        /// It was fenced while it had the addresses. It waits until it gets them anew, or until
        /// the other is gone, so that two never take the role from each other in turn.
        is_fenced: bool,
    },
    /// The store's thread is fencing the other gateway, and fetching its last records.
    Promoting,
    /// All records have come, with this integrity, and are being put in force.
    TakingOver(StateIntegrity),
}

#[derive(Clone, Copy, PartialEq)]
pub(super) enum StandbyCause {
    /// Redis shows that another gateway has become the active one.
    Fenced,
    LostAddresses,
}

/// What the loop has to do about the host's addresses.
#[derive(Debug, PartialEq)]
pub(super) enum RoleChange {
    StandBy,
    Promote,
}

pub(super) struct Pair {
    role: PairRole,
    /// `None` until the first records have come.
    peer: Option<PeerState>,
    next_address_poll: Instant,
    /// The workers relay media until then, whatever the role.
    relays_until: Option<Instant>,
    /// A standby's records that are not in force yet.
    pub(super) backlog: usize,
    /// Terminations that have latched while the gateway relayed as a standby.
    latched: BTreeSet<u32>,
    last_h248: Instant,
    /// H.248 is left unread until Redis has been tried, or until then.
    checks_redis_until: Option<Instant>,
}

impl Pair {
    pub(super) fn new(now: Instant, is_active: bool) -> Self {
        Self {
            role: if is_active { PairRole::Active } else { PairRole::Standby { is_fenced: false } },
            peer: None,
            next_address_poll: now,
            relays_until: None,
            backlog: 0,
            latched: BTreeSet::new(),
            last_h248: now,
            checks_redis_until: None,
        }
    }

    pub(super) fn role(&self) -> PairRole {
        self.role
    }

    pub(super) fn is_active(&self) -> bool {
        self.role == PairRole::Active
    }

    pub(super) fn peer(&self) -> Option<&PeerState> {
        self.peer.as_ref()
    }

    pub(super) fn set_peer_state(&mut self, peer: PeerState) {
        if self.peer.replace(peer).is_none() {
            tracing::info!("standing by");
        }
    }

    /// Runs the timers. Gives whether it is time to read the host's addresses.
    pub(super) fn advance(&mut self, now: Instant) -> bool {
        if self.checks_redis_until.is_some_and(|until| until <= now) {
            self.note_checked(now);
        }
        let is_due = self.next_address_poll <= now;
        if is_due {
            self.next_address_poll = now + ADDRESS_POLL;
        }
        is_due
    }

    pub(super) fn poll_timeout(&self) -> Instant {
        self.next_address_poll
    }

    /// Decides what follows from whether the host has all the gateway's addresses.
    pub(super) fn note_addresses(&mut self, has_all: bool) -> Option<RoleChange> {
        match &mut self.role {
            PairRole::Active if !has_all => Some(RoleChange::StandBy),
            PairRole::Standby { is_fenced } => {
                *is_fenced &= has_all && self.peer.as_ref().is_none_or(|peer| peer.has_active_peer);
                if !has_all || *is_fenced || self.peer.is_none() {
                    return None;
                }
                self.role = PairRole::Promoting;
                Some(RoleChange::Promote)
            }
            _ => None,
        }
    }

    /// The store's thread has taken the active role in Redis.
    pub(super) fn note_promoted(&mut self, lineage: StateIntegrity) {
        if let PairRole::Promoting | PairRole::TakingOver(_) = self.role {
            self.role = PairRole::TakingOver(lineage);
        }
    }

    /// Gives the terminations that have latched meanwhile, of which the gateway has yet to hear.
    pub(super) fn become_active(&mut self, now: Instant) -> BTreeSet<u32> {
        self.role = PairRole::Active;
        self.last_h248 = now;
        std::mem::take(&mut self.latched)
    }

    /// Gives whether that is a change of role.
    pub(super) fn stand_by(&mut self, now: Instant, cause: StandbyCause) -> bool {
        if let PairRole::Standby { .. } = self.role {
            return false;
        }
        self.role = PairRole::Standby { is_fenced: cause == StandbyCause::Fenced };
        self.peer = None;
        self.checks_redis_until = None;
        self.next_address_poll = now;
        true
    }

    pub(super) fn relay_until(&mut self, until: Instant) {
        self.relays_until = Some(until);
    }

    pub(super) fn relays(&self, now: Instant) -> bool {
        self.relays_until.is_some_and(|until| now <= until)
    }

    /// Keeps a standby's latches until it is active. Its links are read anew then, so their events
    /// are dropped.
    pub(super) fn note_event(&mut self, event: PlaneEvent) {
        if let PlaneEvent::Latched(number) = event {
            self.latched.insert(number);
        }
    }

    pub(super) fn forget_latches(&mut self) {
        self.latched.clear();
    }

    /// Requests that come while it takes over, or checks Redis, wait in the socket.
    pub(super) fn reads_h248(&self) -> bool {
        matches!(self.role, PairRole::Active | PairRole::Standby { .. })
            && self.checks_redis_until.is_none()
    }

    /// Call it when H.248 has input. Gives whether Redis must be tried before that is read.
    ///
    /// If the input ends a silence in which Redis was away too, a partition may just have healed. A
    /// gateway that has been replaced meanwhile must learn so before it acknowledges anything.
    pub(super) fn must_check_redis(&mut self, now: Instant, is_unprotected: bool) -> bool {
        if is_unprotected && now >= self.last_h248 + SUSPECT_PARTITION {
            self.checks_redis_until = Some(now + REDIS_CHECK_TIMEOUT);
            return true;
        }
        self.last_h248 = now;
        false
    }

    /// Redis has been tried, so H.248 is read again.
    pub(super) fn note_checked(&mut self, now: Instant) {
        self.checks_redis_until = None;
        self.last_h248 = now;
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn peer(has_active_peer: bool) -> PeerState {
        PeerState { is_current: true, has_active_peer, failure: None }
    }

    fn fenced() -> Pair {
        let mut pair = Pair::new(Instant::now(), true);
        assert!(pair.stand_by(Instant::now(), StandbyCause::Fenced));
        pair.set_peer_state(peer(true));
        assert_eq!(pair.note_addresses(true), None);
        pair
    }

    #[test]
    fn a_standby_takes_over_once_it_has_the_addresses_and_the_records() {
        let now = Instant::now();
        let mut pair = Pair::new(now, false);
        assert_eq!(pair.note_addresses(true), None);
        pair.set_peer_state(peer(true));
        pair.note_event(PlaneEvent::Latched(7));
        assert_eq!(pair.note_addresses(false), None);
        assert_eq!(pair.note_addresses(true), Some(RoleChange::Promote));
        pair.note_promoted(StateIntegrity::Whole);
        assert_eq!(pair.role(), PairRole::TakingOver(StateIntegrity::Whole));
        assert!(!pair.reads_h248());
        assert_eq!(pair.become_active(now), [7].into());
        assert!(pair.reads_h248());
        assert_eq!(pair.note_addresses(false), Some(RoleChange::StandBy));
    }

    #[test]
    fn a_fenced_gateway_waits_until_it_gets_the_addresses_anew() {
        let mut pair = fenced();
        assert_eq!(pair.note_addresses(false), None);
        assert_eq!(pair.note_addresses(true), Some(RoleChange::Promote));
    }

    #[test]
    fn a_fenced_gateway_takes_over_when_the_other_has_gone() {
        let mut pair = fenced();
        pair.set_peer_state(peer(false));
        assert_eq!(pair.note_addresses(true), Some(RoleChange::Promote));
    }

    #[test]
    fn input_after_a_silence_without_redis_waits_for_a_check_but_not_for_ever() {
        let start = Instant::now();
        let mut pair = Pair::new(start, true);
        assert!(!pair.must_check_redis(start + SUSPECT_PARTITION, false));
        let now = start + 2 * SUSPECT_PARTITION;
        assert!(pair.must_check_redis(now, true) && !pair.reads_h248());
        pair.advance(now + REDIS_CHECK_TIMEOUT);
        assert!(pair.reads_h248() && !pair.must_check_redis(now + REDIS_CHECK_TIMEOUT, true));
    }
}
