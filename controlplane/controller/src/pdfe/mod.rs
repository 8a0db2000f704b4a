//! The PD-FE (clause 7.2.3.2). This file has the sessions, and what their owners ask of them.
//!
//! `admission` decides, `enforcement` tells the gateway, and `ending` alone ends a session.
//! `supervision` and `audit` follow the gateways, and `pull` answers RSVP.

mod admission;
mod audit;
mod clock;
mod counters;
mod ending;
mod enforcement;
mod gateway;
mod inquiry;
mod media_timeout;
mod outcome;
mod rsvp;
mod session;
mod subscribers;
mod supervision;
mod timers;
mod token;

use std::collections::{BTreeMap, VecDeque};
use std::time::{Duration, Instant, SystemTime};

use clock::Clock;
pub(crate) use counters::Counters;
pub(crate) use ending::{ExpiryOutcome, OwnerContact};
use gateway::Gateway;
use hashbrown::{HashMap, HashSet};
pub use inquiry::DroppedSource;
pub(crate) use outcome::{BearerEvent, EndCause, Notice, Refusal};
pub(crate) use session::Session;
use session::{Operation, PendingWrite, WriteReason};
use subscribers::Subscribers;
use timers::{Timer, Timers};

use crate::spec::{SessionId, SessionKey, SessionRecord, SessionSpec};
use crate::trcfe::{Ledger, Topology};
use crate::{Config, Policy};

/// How long new requests wait for gateways that have not answered since the start.
const STARTUP_WAIT: Duration = Duration::from_secs(2);
/// The sessions that one kind of work may handle in one turn. That takes a millisecond or two.
pub(crate) const BATCH_SIZE: usize = 256;

pub(crate) struct Pdfe {
    pub(crate) sessions: BTreeMap<SessionId, Box<Session>>,
    pub(crate) gateways: Vec<Gateway>,
    pub(crate) topology: Topology,
    pub(crate) ledger: Ledger,
    pub(crate) subscribers: Subscribers,
    pub(crate) policy: Policy,
    pub(crate) counters: Counters,
    pub(crate) notices: VecDeque<Notice>,
    by_key: HashMap<SessionKey, Vec<SessionId>>,
    /// Every session that has been taken over, so that one that has ended is not taken over again.
    adopted: HashSet<SessionId>,
    /// What is left of the operator's orders.
    to_abort: VecDeque<(SessionId, EndCause)>,
    timers: Timers,
    max_sessions: usize,
    pub(crate) gateway_timeout: Duration,
    clock: Clock,
    is_starting: bool,
    /// Microseconds since 1970 at first, so that ids rise across a restart.
    next_id: SessionId,
    secret: [u8; 32],
    /// The AUTH_ENT_ID of its tokens.
    host: crate::Text,
}

impl Pdfe {
    pub(crate) fn new(
        config: &Config,
        now: Instant,
        wall_clock: SystemTime,
        secret: [u8; 32],
    ) -> Self {
        let clock = Clock::new(now, wall_clock);
        let seed = u64::from_be_bytes(token::derive(&secret, 0));
        Self {
            sessions: BTreeMap::new(),
            gateways: config
                .gateways
                .iter()
                .map(|&address| Gateway::new(address, config, now, seed))
                .collect(),
            topology: Topology::new(&config.policy, &config.gateways),
            ledger: Ledger::default(),
            subscribers: Subscribers::default(),
            policy: config.policy.clone(),
            counters: Counters::default(),
            notices: VecDeque::new(),
            by_key: HashMap::new(),
            adopted: HashSet::new(),
            to_abort: VecDeque::new(),
            timers: Timers::default(),
            max_sessions: config.max_sessions,
            gateway_timeout: config.gateway_timeout,
            next_id: clock.since_1970(now).as_micros() as u64,
            clock,
            is_starting: true,
            secret,
            host: config.diameter.host.clone(),
        }
    }

    /// Oldest first.
    pub(crate) fn find(
        &self,
        key: &SessionKey,
    ) -> impl DoubleEndedIterator<Item = (SessionId, &Session)> + use<'_> {
        self.by_key
            .get(key)
            .into_iter()
            .flatten()
            .filter_map(|id| Some((*id, &**self.sessions.get(id)?)))
    }

    /// Whether a request must wait. While it starts, the session may still turn up in an audit.
    pub(crate) fn is_busy(&self, key: &SessionKey) -> bool {
        // An outcome that has not been taken yet is about the session as it is now.
        let is_told = |id| {
            self.notices.iter().any(|notice| matches!(notice, Notice::Done(own, _) if *own == id))
        };
        self.is_starting || self.find(key).any(|(id, session)| session.is_busy() || is_told(id))
    }

    fn insert(&mut self, session: Box<Session>) {
        let id = session.record.id;
        self.by_key.entry(session.record.spec.owner.key()).or_default().push(id);
        self.gateways[session.gateway].sessions.insert(id);
        self.sessions.insert(id, session);
    }

    /// Whether a call that is unknown here may stand on a gateway that has not been audited yet.
    pub(crate) fn has_unaudited_gateway(&self) -> bool {
        self.gateways.iter().any(|gateway| gateway.needs_first_audit)
    }

    /// Whether it matters in which realms a session is.
    pub(crate) fn has_several_realms(&self) -> bool {
        self.gateways.iter().any(|gateway| gateway.realms.len() > 1)
    }

    /// The name of the gateways' realm, if they have only one between them.
    pub(crate) fn only_realm(&self) -> Option<&str> {
        let mut names =
            self.gateways.iter().flat_map(|it| &it.realms).map(|(name, _)| name.as_str());
        let first = names.next().filter(|_| !self.has_unaudited_gateway())?;
        names.all(|name| name == first).then_some(first)
    }

    /// Those whose release their gateway has not confirmed yet count too.
    pub(crate) fn session_count(&self) -> u64 {
        self.gateways.iter().map(|gateway| gateway.sessions.len() as u64).sum()
    }

    pub(crate) fn uptime(&self, now: Instant) -> Duration {
        now.saturating_duration_since(self.clock.started)
    }

    pub(crate) fn gateway_responds(&self, now: Instant, session: &Session) -> bool {
        self.gateways[session.gateway].is_responsive(now)
    }

    /// For a session that has ended, once its owner has been answered.
    pub(crate) fn forget(&mut self, id: SessionId) {
        match self.sessions.get_mut(&id) {
            Some(session) if session.is_releasing() => {
                session.is_forgotten = true;
                let key = session.record.spec.owner.key();
                self.unlist(key, id);
            }
            _ => _ = self.remove(id),
        }
    }

    fn unlist(&mut self, key: SessionKey, id: SessionId) {
        if let hashbrown::hash_map::Entry::Occupied(mut entry) = self.by_key.entry(key) {
            entry.get_mut().retain(|&own| own != id);
            entry.get().is_empty().then(|| entry.remove());
        }
    }

    /// Takes a session out of the books. It does nothing to its gateway.
    fn remove(&mut self, id: SessionId) -> Option<Box<Session>> {
        let session = self.sessions.remove(&id)?;
        self.timers.cancel_all(id);
        let gateway = &mut self.gateways[session.gateway];
        gateway.sessions.remove(&id);
        gateway.writing.remove(&id);
        gateway.unindex_context(session.context.as_ref(), id);
        self.ledger.release(id);
        self.unlist(session.record.spec.owner.key(), id);
        if let Some(old) = session.replaces.and_then(|old| self.sessions.get_mut(&old)) {
            old.is_superseded = old.ended.is_some();
        }
        Some(session)
    }

    /// From now on `new` takes the owner's requests. `old` ends with it at the latest.
    pub(crate) fn supersede(&mut self, new: SessionId, old: SessionId) {
        // A session replaces one other, so the older one joins the end of the line.
        let mut last = new;
        while let Some(next) = self.sessions.get(&last).and_then(|session| session.replaces)
            && self.sessions.contains_key(&next)
        {
            last = next;
        }
        self.sessions.entry(last).and_modify(|session| session.replaces = Some(old));
        self.sessions.entry(old).and_modify(|session| session.is_superseded = true);
    }

    /// Clause 9.1.1.1.1.
    pub(crate) fn open(&mut self, now: Instant, spec: SessionSpec) -> Result<SessionId, Refusal> {
        self.open_uncounted(now, spec).inspect_err(|_| self.counters.refused += 1)
    }

    /// The same, for a request that has another way to go on.
    pub(crate) fn open_uncounted(
        &mut self,
        now: Instant,
        spec: SessionSpec,
    ) -> Result<SessionId, Refusal> {
        self.next_id += 1;
        let id = self.next_id;
        let key = token::derive(&self.secret, id);
        let (started, topology) = (self.wall_clock(now), self.topology.digest);
        let mut record =
            SessionRecord { id, revision: 0, key, started, committed: None, topology, spec };
        let room = if self.session_count() < self.max_sessions as u64 || record.spec.is_emergency {
            Ok(())
        } else {
            Err(Refusal::Full)
        };
        let opened = room
            .and_then(|()| self.authorise(now, &mut record))
            .and_then(|()| self.select_gateway(now, record, Vec::new()));
        opened.map(|()| id)
    }

    /// Clauses 9.1.1.1.2 to 9.1.1.1.4. A refusal leaves the session as it was.
    pub(crate) fn change(
        &mut self,
        now: Instant,
        id: SessionId,
        spec: SessionSpec,
    ) -> Result<(), Refusal> {
        self.begin_change(now, id, spec, WriteReason::Change)
            .inspect_err(|_| self.counters.refused += 1)
    }

    /// Takes terms that differ only in their lifetime and in how the owner is reached. Neither the
    /// gateway nor a new policy can refuse that, because the session would then run out.
    pub(crate) fn renew(
        &mut self,
        now: Instant,
        id: SessionId,
        spec: SessionSpec,
    ) -> Result<(), Refusal> {
        let session = self.sessions.get(&id).ok_or(Refusal::Ended(EndCause::Released))?;
        if let Some((cause, _)) = &session.ended {
            return Err(Refusal::Ended(cause.clone()));
        }
        let revision = session.record.revision.wrapping_add(1);
        let record = SessionRecord { revision, spec, ..session.record };
        let regranted = self.reauthorise(now, session.gateway, &record);
        let Some(session) = self.sessions.get_mut(&id) else { return Ok(()) };
        session.record = record;
        if let Some((record, charges)) = regranted {
            self.ledger.cover(admission::precedence(&record), &charges);
            (session.record, session.charges) = (record, charges);
        }
        self.notices.push_back(Notice::Done(id, Ok(())));
        self.restart_lifetime(now, id);
        self.repair(now, id);
        Ok(())
    }

    /// Brings `traffic` up to date, if the gateway answers within `patience`.
    pub(crate) fn measure(&mut self, now: Instant, id: SessionId, timeout: Duration) {
        self.sessions.entry(id).and_modify(|session| session.has_current_traffic = false);
        self.begin(now, id, Operation::Measure);
        self.answer_within(now, id, timeout);
    }

    /// One turn. Each kind of work gets a slice of it.
    pub(crate) fn advance(&mut self, now: Instant) {
        self.abort_batch(now);
        for _ in 0..BATCH_SIZE {
            let Some((id, timer)) = self.timers.pop_due(now) else { break };
            match timer {
                Timer::Lifetime => self.handle_lifetime(now, id),
                Timer::Silence => self.request_sample(now, id),
                Timer::Retry => self.handle_retry(id),
                Timer::Answer => self.answer_without_gateway(now, id),
                Timer::Linger => self.handle_linger(now, id),
            }
        }
        for gateway in 0..self.gateways.len() {
            self.supervise(now, gateway);
        }
        let is_early = now < self.clock.started + STARTUP_WAIT;
        self.is_starting &= self
            .gateways
            .iter()
            .any(|gateway| gateway.needs_first_audit && (is_early || gateway.is_under_audit()));
    }

    /// The time of the last turn, which as a deadline means at once.
    pub(crate) fn last_turn(&self) -> Instant {
        self.clock.last_turn
    }

    pub(crate) fn poll_timeout(&self) -> Option<Instant> {
        if !self.to_abort.is_empty() || self.gateways.iter().any(Gateway::has_work) {
            return Some(self.last_turn());
        }
        self.gateways.iter().map(Gateway::poll_timeout).chain(self.timers.next()).min()
    }
}
