//! One node's soft state (section 2.3; RFC 2209): what its neighbours keep telling it, and what it
//! keeps telling them.
//!
//! The node decides nothing. Its owner reads what has arrived, and states what should be sent.
//! The node then sends the difference at once, refreshes it, and expires what is not refreshed.

mod input;
mod limits;
mod output;
mod state;

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::net::{IpAddr, SocketAddr};
use std::time::{Duration, Instant};

pub use input::{Effect, Interest, is_unicast};
use limits::Limiter;
pub use limits::Limits;
pub(crate) use output::SentState;
pub use output::{OutgoingPath, OutgoingResv};
use serde::{Deserialize, Serialize};
pub(crate) use state::LastRefresh;
pub use state::{Offer, PathState, Request, ResvState, State};

use crate::{Key, Kind, Session, Verifier};

/// One of the owner's networks. It is also the logical interface handle.
pub type Link = u16;

/// A session without its flags.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub struct SessionId {
    pub destination: SocketAddr,
    pub protocol: u8,
}

impl From<Session> for SessionId {
    fn from(Session { protocol, destination, .. }: Session) -> Self {
        Self { protocol, destination }
    }
}

impl From<SessionId> for Session {
    fn from(SessionId { protocol, destination }: SessionId) -> Self {
        Self { protocol, destination, entry_police: false }
    }
}

/// The node's own end of a link.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Attachment {
    pub link: Link,
    pub address: IpAddr,
}

/// An IP datagram of protocol 46.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Datagram {
    pub from: IpAddr,
    pub to: IpAddr,
    pub ttl: u8,
    pub payload: Vec<u8>,
}

impl Datagram {
    pub(crate) fn needs_router_alert(&self) -> bool {
        let is_it = |kind: &Kind| self.payload.get(1) == Some(&(*kind as u8));
        Kind::ALL.into_iter().find(is_it).is_some_and(Kind::needs_router_alert)
    }
}

/// A link that has keys signs all that it sends, and believes only what is signed.
#[derive(Clone, Debug, Default)]
pub struct Keys {
    pub accepted: Vec<Key>,
    /// The first whose address is the datagram's destination is used; else the first without one.
    pub sending: Vec<(Option<IpAddr>, Key)>,
}

#[derive(Clone, Debug)]
pub struct Settings {
    /// K of section 3.7: state outlives K - 1 lost refreshes.
    pub missed_refreshes: u8,
    pub limits: Limits,
    /// By link.
    pub keys: Vec<Keys>,
}

impl Default for Settings {
    fn default() -> Self {
        Self { missed_refreshes: 3, limits: Limits::default(), keys: Vec::new() }
    }
}

/// Messages, by what became of them.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Counters {
    pub received: u64,
    pub sent: u64,
    pub malformed: u64,
    /// Failed INTEGRITY.
    pub forged: u64,
    /// Drew an error message from the protocol's own rules.
    pub refused: u64,
    /// Dropped at a limit.
    pub limited: u64,
    /// Matched no state, or were of no interest.
    pub unmatched: u64,
}

pub struct Node {
    settings: Settings,
    /// Ordered maps grow without the pause of a rehash.
    sessions: BTreeMap<SessionId, Box<State>>,
    /// One entry for each session. It may be early, so that a refresh need not move it.
    timers: BTreeSet<(Instant, SessionId)>,
    verifiers: Vec<Option<Verifier>>,
    limiter: Limiter,
    outbox: Outbox,
}

struct Outbox {
    queue: VecDeque<(Link, Datagram)>,
    keys: Vec<Keys>,
    sequence: u64,
    random: fastrand::Rng,
    counters: Counters,
}

impl Node {
    /// `unix_time` starts the sequence numbers, which must rise across restarts.
    pub fn new(settings: Settings, now: Instant, unix_time: Duration, seed: u64) -> Self {
        let verifier = |keys: &Keys| {
            (!keys.accepted.is_empty()).then(|| Verifier::new(keys.accepted.iter().cloned()))
        };
        let outbox = Outbox {
            queue: VecDeque::new(),
            keys: settings.keys.clone(),
            sequence: unix_time.as_secs() << 32 | u64::from(unix_time.subsec_nanos()) << 2,
            random: fastrand::Rng::with_seed(seed),
            counters: Counters::default(),
        };
        Self {
            sessions: BTreeMap::new(),
            timers: BTreeSet::new(),
            verifiers: settings.keys.iter().map(verifier).collect(),
            limiter: Limiter::new(settings.limits, now, seed),
            outbox,
            settings,
        }
    }

    /// The newest comes last.
    pub fn paths(&self, id: SessionId) -> &[PathState] {
        self.sessions.get(&id).map_or(&[], |state| &state.paths)
    }

    pub fn resv(&self, id: SessionId) -> Option<&ResvState> {
        self.sessions.get(&id)?.resv.as_deref()
    }

    pub fn state(&self, id: SessionId) -> Option<&State> {
        self.sessions.get(&id).map(|state| &**state)
    }

    /// Takes up stored state as if it had just been refreshed. Returns `false` if it makes no sense.
    pub fn restore(&mut self, now: Instant, id: SessionId, mut stored: State) -> bool {
        if !stored.is_consistent() || self.sessions.contains_key(&id) {
            return false;
        }
        let of_paths = stored.paths.iter_mut().map(|path| &mut path.last_refresh);
        let of_resv = stored.resv.iter_mut().flat_map(|resv| &mut resv.last_refresh);
        for last_refresh in of_paths.chain(of_resv) {
            last_refresh.at = now;
        }
        self.edit(id, |state, outbox| {
            *state = stored;
            state.resume_sending(now, outbox);
        });
        true
    }

    pub fn sessions(&self) -> usize {
        self.sessions.len()
    }

    pub fn counters(&self) -> Counters {
        self.outbox.counters
    }

    /// Replaces the clean-up time-out that the neighbours' refresh periods give.
    pub fn set_lifetime(&mut self, id: SessionId, lifetime: Option<Duration>) {
        if self.sessions.get(&id).is_some_and(|state| state.lifetime != lifetime) {
            self.edit(id, |state, _| state.lifetime = lifetime);
        }
    }

    /// Drops some senders' path state without a message.
    pub fn forget_paths(&mut self, id: SessionId, senders: &[SocketAddr]) {
        self.edit(id, |state, _| state.paths.retain(|path| !senders.contains(&path.offer.sender)));
    }

    pub fn poll_transmit(&mut self) -> Option<(Link, Datagram)> {
        self.outbox.queue.pop_front()
    }

    pub fn poll_timeout(&self) -> Option<Instant> {
        self.timers.first().map(|(due, _)| *due)
    }

    /// Runs the timers of one session that is due. Gives it, and whether any state expired.
    pub fn poll_timer(&mut self, now: Instant) -> Option<(SessionId, bool)> {
        let (_, id) = self.timers.first().copied().filter(|(due, _)| *due <= now)?;
        self.timers.pop_first();
        let missed = self.settings.missed_refreshes;
        let expired = self.edit(id, |state, outbox| {
            state.scheduled = None;
            let expired = state.expire(now, missed);
            if expired {
                state.sync_resvs(id, now, None, outbox);
            }
            state.refresh(now, outbox);
            expired
        });
        Some((id, expired))
    }

    /// Every change goes through here, which keeps the timers and the limits' accounts true.
    fn edit<T>(&mut self, id: SessionId, change: impl FnOnce(&mut State, &mut Outbox) -> T) -> T {
        let state = self.sessions.entry(id).or_default();
        for (neighbour, weight) in state.weights() {
            self.limiter.release(neighbour, weight);
        }
        let result = change(state, &mut self.outbox);
        for (neighbour, weight) in state.weights() {
            self.limiter.hold(neighbour, weight);
        }
        let due = state.next_due(self.settings.missed_refreshes);
        if due.is_none_or(|due| state.scheduled.is_none_or(|scheduled| due < scheduled)) {
            if let Some(old) = std::mem::replace(&mut state.scheduled, due) {
                self.timers.remove(&(old, id));
            }
            self.timers.extend(due.map(|due| (due, id)));
        }
        if state.is_empty() {
            self.sessions.remove(&id);
        }
        result
    }
}
