//! The policy decision function (PD-FE, clause 7.2.3.2). It admits the sessions that the front ends
//! ask for, has a gateway enforce each, and keeps the gateways in step with them.
//!
//! A front end calls [`Pdfe::open`], [`Pdfe::change`], [`Pdfe::renew`], [`Pdfe::measure`] or
//! [`Pdfe::release`], and later gets a [`Notice`]. The PD-FE names no front end: it reads the
//! [`crate::spec::SessionProperties`] of a session instead. It may use [`crate::spec`],
//! [`crate::stored`], [`crate::trcfe`] and [`crate::rw`].
//!
//! Each module beside this file owns one kind of data, and knows nothing of [`Pdfe`]. This file
//! puts those owners together, and has the questions that read them. Whatever changes several of
//! them is in [`procedures`].

mod admission;
mod backlog;
mod clock;
mod counters;
mod dropped_source;
mod gateway;
mod media_check;
mod outcome;
mod procedures;
mod realms;
mod reconciliation;
mod session;
mod session_table;
mod subscribers;

mod timers;
mod token;

use std::collections::{BTreeMap, VecDeque};
use std::time::{Duration, Instant, SystemTime};

use admission::AdmissionControl;
use clock::Clock;
pub(crate) use counters::Counters;
pub use dropped_source::DroppedSource;
use gateway::Gateway;
pub(crate) use outcome::{BearerEvent, EndCause, ExpiryOutcome, Notice, Refusal};
pub(crate) use session::Session;
pub(crate) use session_table::SessionTable;
use timers::Timers;
use token::TokenIssuer;

use crate::spec::{OwnerKind, SessionId, SessionKey, SessionRecord};
use crate::{Config, Policy, Subscriber, Text};

/// How many sessions one kind of work may handle in one turn. A batch takes a millisecond or two,
/// so no work holds the others up for longer.
pub(crate) const BATCH_SIZE: usize = 256;

/// All the state of the PD-FE.
pub(crate) struct Pdfe {
    sessions: SessionTable,
    /// In the order of the configuration. A session names its gateway by its position here.
    gateways: Vec<Gateway>,
    admission: AdmissionControl,
    timers: Timers,
    clock: Clock,
    tokens: TokenIssuer,
    counters: Counters,
    /// What the front ends have not been told yet.
    notices: VecDeque<Notice>,
    /// Sessions that the operator has ordered to be aborted, beyond the batches done so far.
    to_abort: VecDeque<(SessionId, EndCause)>,
    /// The front ends whose records an audit can read.
    owner_kinds: Vec<&'static OwnerKind>,
    max_sessions: usize,
    gateway_timeout: Duration,
    /// The gateways' first audits are still awaited, and requests wait for them.
    is_starting: bool,
}

impl Pdfe {
    pub(crate) fn new(
        config: &Config,
        owner_kinds: Vec<&'static OwnerKind>,
        now: Instant,
        wall_clock: SystemTime,
        secret: [u8; 32],
    ) -> Self {
        let clock = Clock::new(now, wall_clock);
        let tokens = TokenIssuer::new(config.diameter.host.clone(), secret);
        let seed = tokens.random_seed();
        let gateway = |&address| Gateway::new(address, config, now, seed);
        Self {
            // Ids start from the time in microseconds, so that they rise across a restart.
            sessions: SessionTable::new(clock.since_1970(now).as_micros() as u64),
            gateways: config.gateways.iter().map(gateway).collect(),
            admission: AdmissionControl::new(config.policy.clone(), &config.gateways),
            timers: Timers::default(),
            clock,
            tokens,
            counters: Counters::default(),
            notices: VecDeque::new(),
            to_abort: VecDeque::new(),
            owner_kinds,
            max_sessions: config.max_sessions,
            gateway_timeout: config.gateway_timeout,
            is_starting: true,
        }
    }

    pub(crate) fn sessions(&self) -> &SessionTable {
        &self.sessions
    }

    pub(crate) fn counters(&self) -> &Counters {
        &self.counters
    }

    pub(crate) fn policy(&self) -> &Policy {
        self.admission.policy()
    }

    pub(crate) fn subscribers(&self) -> &BTreeMap<Text, Subscriber> {
        self.admission.subscribers.by_name()
    }

    /// How long a gateway may send nothing before it counts as failed.
    pub(crate) fn gateway_timeout(&self) -> Duration {
        self.gateway_timeout
    }

    /// Milliseconds since 1970.
    pub(crate) fn wall_clock(&self, now: Instant) -> u64 {
        self.clock.wall_clock(now)
    }

    /// The time of the last turn. As a deadline, it means at once.
    pub(crate) fn last_turn(&self) -> Instant {
        self.clock.last_turn()
    }

    pub(crate) fn uptime(&self, now: Instant) -> Duration {
        self.clock.uptime(now)
    }

    /// Whether a request about the sessions with this key must wait. Every request waits at the
    /// start, because its session may still turn up in an audit.
    pub(crate) fn is_busy(&self, key: &SessionKey) -> bool {
        // A front end builds its reply from the session as it is, so the session must not change
        // before the front end has taken its notice.
        let has_unread_outcome = |id| {
            self.notices.iter().any(|notice| matches!(notice, Notice::Done(own, _) if *own == id))
        };
        let mut sessions = self.sessions.find(key);
        self.is_starting
            || sessions.any(|(id, session)| session.is_busy() || has_unread_outcome(id))
    }

    /// Whether a call that is unknown here may be on a gateway that has not been audited yet.
    pub(crate) fn has_unaudited_gateway(&self) -> bool {
        self.gateways.iter().any(|gateway| gateway.needs_first_audit)
    }

    /// Whether the gateway of this session ends SRTP, ICE and DTLS. For a new session, whether one that
    /// does could be chosen. With no gateway up it is `true`, so that the refusal names the real cause.
    pub(crate) fn can_end_transports(&self, session: Option<&Session>) -> bool {
        let mut up = self.gateways.iter().filter(|gateway| gateway.is_up()).peekable();
        match session {
            Some(session) => self.gateways[session.gateway].packages.tgsec,
            None => up.peek().is_none() || up.any(|gateway| gateway.packages.tgsec),
        }
    }

    /// Whether any gateway has a choice of realms.
    pub(crate) fn has_several_realms(&self) -> bool {
        self.gateways.iter().any(|gateway| gateway.realms.names().count() > 1)
    }

    /// The name of the gateways' realm, if they are known to have only one between them.
    pub(crate) fn only_realm(&self) -> Option<&str> {
        let mut names = self.gateways.iter().flat_map(|gateway| gateway.realms.names());
        let first = names.next().filter(|_| !self.has_unaudited_gateway())?;
        names.all(|name| name == first).then_some(first)
    }

    /// The sessions on all gateways, including those whose release is not confirmed yet.
    pub(crate) fn session_count(&self) -> u64 {
        self.gateways.iter().map(|gateway| gateway.sessions.len() as u64).sum()
    }

    /// Whether a session's gateway is up and has been heard lately.
    pub(crate) fn gateway_responds(&self, now: Instant, session: &Session) -> bool {
        self.gateways[session.gateway].is_responsive(now)
    }

    /// An authorisation token for a session, valid for the policy's token lifetime.
    pub(crate) fn token(&self, now: Instant, record: &SessionRecord) -> Vec<u8> {
        let expires = self.wall_clock(now) / 1000 + self.policy().token_lifetime.as_secs();
        self.tokens.issue(record, expires)
    }
}
