//! The PD-FE (clause 7.2.3.2). This file has a session's life; the others have the decision, its
//! enforcement, the gateways, and the pull mode.

mod admission;
mod enforcement;
mod gateways;
mod outcome;
mod pull;
mod subscribers;
mod token;

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::time::{Duration, Instant, SystemTime};

use gateways::Gateway;
use hashbrown::HashMap;
pub(crate) use outcome::{Bearer, Cause, Notice, Refusal};
use subscribers::Subscribers;

use crate::rw::Place;
use crate::rw::read::Pull;
use crate::rw::write::Verdict;
use crate::terms::{Key, Owner, Record, SessionId, Terms};
use crate::trcfe::{Account, Charges, Ledger, Topology};
use crate::{Config, Policy, Subscriber, Traffic};

/// How long an aborted session waits for its owner's release.
const LINGER: Duration = Duration::from_secs(60);
/// How long new requests wait for gateways that have not answered since the start.
const START: Duration = Duration::from_secs(2);

pub(crate) struct Session {
    /// What the gateway has confirmed; or while it is being set up, what is asked of it.
    pub(crate) record: Record,
    pub(crate) gateway: usize,
    pub(crate) place: Option<Place>,
    pub(crate) traffic: [Traffic; 2],
    /// Why, and when.
    pub(crate) ended: Option<(Cause, u64)>,
    /// Those of `record`.
    charges: Charges,
    work: Option<Work>,
    /// Tells the reply that `work` waits for from earlier ones.
    serial: u32,
    timer: Option<Instant>,
    is_in_grace: bool,
    /// RSVP requests, and whether they wait for the owner.
    pulls: VecDeque<Pull>,
    awaits_owner: bool,
}

enum Work {
    Write(Box<Write>),
    Measure,
    /// Whether its owner waits for the outcome.
    Release(bool),
}

struct Write {
    record: Record,
    charges: Charges,
    aim: Aim,
}

enum Aim {
    /// With the gateways that have been tried.
    Open(Vec<usize>),
    Change,
    Pull {
        side: usize,
        granted: Option<Verdict>,
        refused: Option<Verdict>,
        bearer: Option<Bearer>,
    },
    /// To bring the gateway back to the session's record. Whether it had lost the session.
    Repair(bool),
}

impl Session {
    fn new(record: Record, gateway: usize) -> Box<Self> {
        Box::new(Self {
            record,
            gateway,
            place: None,
            traffic: Default::default(),
            ended: None,
            charges: Charges::default(),
            work: None,
            serial: 0,
            timer: None,
            is_in_grace: false,
            pulls: VecDeque::new(),
            awaits_owner: false,
        })
    }

    fn aim(&self) -> Option<&Aim> {
        if let Some(Work::Write(write)) = &self.work { Some(&write.aim) } else { None }
    }

    fn is_opening(&self) -> bool {
        matches!(self.aim(), Some(Aim::Open(_)))
    }

    pub(crate) fn stands(&self) -> bool {
        self.ended.is_none() && !self.is_opening()
    }
}

#[derive(Default)]
pub(crate) struct Tally {
    pub(crate) opened: u64,
    pub(crate) refused: u64,
    pub(crate) aborted: u64,
    pub(crate) restored: u64,
    pub(crate) adopted: u64,
    pub(crate) pulls_granted: u64,
    pub(crate) pulls_refused: u64,
}

pub(crate) struct Pdfe {
    pub(crate) sessions: BTreeMap<SessionId, Box<Session>>,
    pub(crate) gateways: Vec<Gateway>,
    pub(crate) topology: Topology,
    pub(crate) ledger: Ledger,
    pub(crate) subscribers: Subscribers,
    pub(crate) policy: Policy,
    pub(crate) tally: Tally,
    pub(crate) notices: VecDeque<Notice>,
    by_key: HashMap<Key, Vec<SessionId>>,
    timers: BTreeSet<(Instant, SessionId)>,
    max_sessions: usize,
    gateway_timeout: Duration,
    /// The same moment on both clocks.
    origin: (Instant, Duration),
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
        let since_1970 = wall_clock.duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default();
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
            tally: Tally::default(),
            notices: VecDeque::new(),
            by_key: HashMap::new(),
            timers: BTreeSet::new(),
            max_sessions: config.max_sessions,
            gateway_timeout: config.gateway_timeout,
            origin: (now, since_1970),
            is_starting: true,
            next_id: since_1970.as_micros() as u64,
            secret,
            host: config.diameter.host.clone(),
        }
    }

    /// Milliseconds since 1970.
    pub(crate) fn wall_clock(&self, now: Instant) -> u64 {
        (self.origin.1 + now.saturating_duration_since(self.origin.0)).as_millis() as u64
    }

    /// Oldest first.
    pub(crate) fn find(
        &self,
        key: &Key,
    ) -> impl DoubleEndedIterator<Item = (SessionId, &Session)> + use<'_> {
        self.by_key
            .get(key)
            .into_iter()
            .flatten()
            .filter_map(|id| Some((*id, &**self.sessions.get(id)?)))
    }

    /// Whether a request must wait. While it starts, the session may still turn up in an audit.
    pub(crate) fn is_busy(&self, key: &Key) -> bool {
        // An outcome that has not been taken yet is about the session as it is now.
        let is_told = |id| {
            self.notices.iter().any(|notice| matches!(notice, Notice::Done(own, _) if *own == id))
        };
        self.is_starting
            || self.find(key).any(|(id, session)| session.work.is_some() || is_told(id))
    }

    fn insert(&mut self, session: Box<Session>) {
        let id = session.record.id;
        self.by_key.entry(session.record.terms.owner.key()).or_default().push(id);
        self.gateways[session.gateway].sessions.insert(id);
        self.sessions.insert(id, session);
    }

    /// For a session that has ended, once its owner has been answered.
    pub(crate) fn forget(&mut self, id: SessionId) {
        self.set_timer(id, None);
        let Some(session) = self.sessions.remove(&id) else { return };
        self.gateways[session.gateway].sessions.remove(&id);
        self.ledger.release(id);
        if let hashbrown::hash_map::Entry::Occupied(mut entry) =
            self.by_key.entry(session.record.terms.owner.key())
        {
            entry.get_mut().retain(|&own| own != id);
            entry.get().is_empty().then(|| entry.remove());
        }
    }

    /// Clause 9.1.1.1.1.
    pub(crate) fn open(&mut self, now: Instant, terms: Terms) -> Result<SessionId, Refusal> {
        self.next_id += 1;
        let id = self.next_id;
        let key = token::derive(&self.secret, id);
        let (started, topology) = (self.wall_clock(now), self.topology.digest);
        let mut record = Record { id, revision: 0, key, started, committed: None, topology, terms };
        let room = if self.sessions.len() < self.max_sessions || record.terms.is_emergency {
            Ok(())
        } else {
            Err(Refusal::Full)
        };
        let opened = room
            .and_then(|()| self.authorise(now, &mut record))
            .and_then(|()| self.place(now, record, Vec::new()));
        opened.map(|()| id).inspect_err(|_| self.tally.refused += 1)
    }

    /// Clauses 9.1.1.1.2 to 9.1.1.1.4. A refusal leaves the session as it was.
    pub(crate) fn change(
        &mut self,
        now: Instant,
        id: SessionId,
        terms: Terms,
    ) -> Result<(), Refusal> {
        self.rewrite(now, id, terms, Aim::Change).inspect_err(|_| self.tally.refused += 1)
    }

    /// Brings `traffic` up to date.
    pub(crate) fn measure(&mut self, now: Instant, id: SessionId) {
        self.begin(now, id, Work::Measure);
    }

    /// Clause 9.1.1.1.5.
    pub(crate) fn close(&mut self, now: Instant, id: SessionId) {
        match self.sessions.get(&id).is_some_and(|session| session.ended.is_none()) {
            true => self.end(now, id, Cause::Released, true),
            false => self.notices.push_back(Notice::Done(id, Ok(()))),
        }
    }

    /// Clause 9.1.1.2.
    fn abort(&mut self, now: Instant, id: SessionId, cause: Cause) {
        let Some(session) = self.sessions.get_mut(&id).filter(|session| session.ended.is_none())
        else {
            return;
        };
        let refusal = Refusal::Ended(cause.clone());
        if session.is_opening() {
            return self.refuse_opening(now, id, refusal);
        } else if matches!(session.aim(), Some(Aim::Change))
            || matches!(session.work, Some(Work::Measure))
        {
            self.notices.push_back(Notice::Done(id, Err(refusal)));
        }
        self.tally.aborted += 1;
        tracing::info!(session = id, cause = cause.to_string(), "a session was aborted");
        self.notices.push_back(Notice::Aborted(id, cause.clone()));
        self.end(now, id, cause, false);
    }

    fn refuse_opening(&mut self, now: Instant, id: SessionId, refusal: Refusal) {
        if let Some(session) = self.sessions.get_mut(&id) {
            self.gateways[session.gateway].discard(now, session.place.take());
        }
        self.forget(id);
        self.tally.refused += 1;
        self.notices.push_back(Notice::Done(id, Err(refusal)));
    }

    fn end(&mut self, now: Instant, id: SessionId, cause: Cause, is_asked: bool) {
        let at = self.wall_clock(now);
        let Some(session) = self.sessions.get_mut(&id) else { return };
        session.ended = Some((cause, at));
        let gateway = &mut self.gateways[session.gateway];
        session.place.iter().for_each(|place| _ = gateway.by_context.remove(&place.context));
        self.ledger.release(id);
        self.set_timer(id, None);
        self.begin(now, id, Work::Release(is_asked));
    }

    fn set_timer(&mut self, id: SessionId, at: Option<Instant>) {
        if let Some(session) = self.sessions.get_mut(&id) {
            std::mem::replace(&mut session.timer, at).map(|old| self.timers.remove(&(old, id)));
            self.timers.extend(at.map(|at| (at, id)));
        }
    }

    /// Table 3: the holding time.
    fn hold(&mut self, now: Instant, id: SessionId) {
        let wall_clock = self.wall_clock(now);
        let Some(session) = self.sessions.get_mut(&id) else { return };
        if !session.is_in_grace
            || session.record.terms.expires.is_none_or(|expires| expires > wall_clock)
        {
            session.is_in_grace = false;
            let left = session
                .record
                .terms
                .expires
                .map(|expires| Duration::from_millis(expires.saturating_sub(wall_clock)));
            self.set_timer(id, left.and_then(|left| now.checked_add(left)));
        }
    }

    fn expire(&mut self, now: Instant, id: SessionId) {
        let Some(session) = self.sessions.get_mut(&id) else { return };
        match session.record.terms.owner {
            _ if session.ended.is_some() && session.work.is_none() => self.forget(id),
            // A refresh may be on its way to the gateway.
            _ if session.work.is_some() => {
                self.set_timer(id, Some(now + Duration::from_millis(100)))
            }
            Owner::Ng(_) => self.abort(now, id, Cause::Released),
            Owner::Rs(_) if session.is_in_grace => self.abort(now, id, Cause::Expired),
            Owner::Rs(_) => {
                session.is_in_grace = true;
                self.notices.push_back(Notice::Bearer(id, Bearer::Expiring));
                self.set_timer(id, Some(now + self.policy.grace));
            }
        }
    }

    /// Clause 9.1.1.2.2. Returns whether there is such a link.
    pub(crate) fn set_link(&mut self, now: Instant, name: &str, is_up: bool) -> bool {
        let exists = self.topology.set_state(name, is_up);
        if exists && !is_up {
            self.ledger
                .on_link(name)
                .into_iter()
                .for_each(|id| self.abort(now, id, Cause::Link(name.into())));
        }
        exists
    }

    /// Clause 8.4.4.4. Emergency calls go on.
    pub(crate) fn detach(&mut self, now: Instant, name: &str) -> Option<Subscriber> {
        let profile = self.subscribers.remove(name)?;
        let account = Account::Subscriber { name: name.into(), is_uplink: true };
        let ordinary = self
            .ledger
            .holders(&account)
            .filter(|(rank, _)| *rank != crate::trcfe::Rank::Emergency);
        ordinary
            .collect::<Vec<_>>()
            .into_iter()
            .for_each(|(_, id)| self.abort(now, id, Cause::Detached));
        Some(profile)
    }

    pub(crate) fn advance(&mut self, now: Instant) {
        (0..self.gateways.len()).for_each(|gateway| self.supervise(now, gateway));
        self.is_starting &=
            self.gateways.iter().any(|gateway| gateway.holds_up_start(now < self.origin.0 + START));
        while let Some(&(at, id)) = self.timers.first().filter(|(at, _)| *at <= now) {
            self.timers.remove(&(at, id));
            self.expire(now, id);
        }
    }

    pub(crate) fn poll_timeout(&self) -> Option<Instant> {
        let gateways = self.gateways.iter().map(Gateway::poll_timeout);
        gateways.chain(self.timers.first().map(|(at, _)| *at)).min()
    }
}
