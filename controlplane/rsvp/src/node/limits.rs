//! Limits on how much state a neighbour can make a node keep, and on how fast it can change it. The
//! `Limiter` owns the accounts, and the node asks it before each change.

use std::collections::BTreeMap;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::net::IpAddr;
use std::time::{Duration, Instant};

/// Neighbours share this many rate buckets by a keyed hash, so that made-up addresses take no room.
const BUCKETS: usize = 4096;
/// Bytes of message that count as one state.
const STATE: usize = 512;

/// Each pair is the limit for one neighbour, and then the limit for all together. Messages that belong
/// to no call may use three quarters of each, so that a flood of them leaves room for calls.
#[derive(Clone, Copy, Debug)]
pub struct Limits {
    /// Path and reservation states.
    pub states: [u32; 2],
    /// Messages a second that change state, report an error or draw one. Refreshes are free.
    pub changes: [u32; 2],
}

impl Default for Limits {
    fn default() -> Self {
        Self { states: [150_000, 500_000], changes: [2_000, 10_000] }
    }
}

pub(super) fn weight(message_length: usize) -> u32 {
    message_length.div_ceil(STATE) as u32
}

/// What each neighbour has used of the [`Limits`].
pub(super) struct Limiter {
    limits: Limits,
    held: BTreeMap<IpAddr, u32>,
    held_by_all: u32,
    /// When each bucket will be full again. The last is for all neighbours.
    full_at: Vec<Instant>,
    seed: u64,
}

impl Limiter {
    pub(super) fn new(limits: Limits, now: Instant, seed: u64) -> Self {
        Self {
            limits,
            held: BTreeMap::new(),
            held_by_all: 0,
            full_at: vec![now; BUCKETS + 1],
            seed,
        }
    }

    pub(super) fn hold(&mut self, neighbour: IpAddr, weight: u32) {
        *self.held.entry(neighbour).or_default() += weight;
        self.held_by_all += weight;
    }

    pub(super) fn release(&mut self, neighbour: IpAddr, weight: u32) {
        self.held_by_all -= weight;
        match self.held.get_mut(&neighbour) {
            Some(held) if *held > weight => *held -= weight,
            _ => drop(self.held.remove(&neighbour)),
        }
    }

    pub(super) fn has_room(&self, neighbour: IpAddr, weight: u32, expected: bool) -> bool {
        let [for_one, for_all] = self.limits.states;
        let held = self.held.get(&neighbour).copied().unwrap_or(0);
        let share = |limit: u32| if expected { limit } else { limit - limit / 4 };
        weight == 0
            || (held + weight <= share(for_one) && self.held_by_all + weight <= share(for_all))
    }

    /// Charges one change to both buckets or to neither. Each holds a second's worth.
    pub(super) fn allows_change(
        &mut self,
        now: Instant,
        neighbour: IpAddr,
        expected: bool,
    ) -> bool {
        let mut hasher = DefaultHasher::new();
        (self.seed, neighbour).hash(&mut hasher);
        let buckets = [hasher.finish() as usize % BUCKETS, BUCKETS];
        let charged = [0, 1].map(|at| {
            self.full_at[buckets[at]].max(now)
                + Duration::from_secs(1) / self.limits.changes[at].max(1)
        });
        let depth = Duration::from_millis(if expected { 1000 } else { 750 });
        let fits = (0..2).all(|at| charged[at] - now <= depth || self.full_at[buckets[at]] <= now);
        if fits {
            (self.full_at[buckets[0]], self.full_at[BUCKETS]) = (charged[0], charged[1]);
        }
        fits
    }
}
