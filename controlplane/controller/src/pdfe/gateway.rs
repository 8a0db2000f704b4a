//! What the PD-FE knows of one gateway.

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::net::SocketAddr;
use std::time::{Duration, Instant};

use hashbrown::HashMap;
use tidegate_h248::ErrorCode;
use tidegate_h248::ast::ErrorDescriptor;

use super::audit::Reconciliation;
use crate::rw::read::AuditedContext;
use crate::rw::{Association, GatewayContext, Packages, write};
use crate::spec::{Realm, SessionId};
use crate::{Config, GatewayReport, Text};

/// A gateway that is silent for longer gets no new sessions.
pub(super) const SUSPECT_AFTER: Duration = Duration::from_millis(1500);

/// What a reply is wanted for.
pub(super) enum Purpose {
    Probe,
    Audit,
    Heartbeat,
    /// A session's work, with its serial.
    Session(SessionId, u32),
    /// A session's packet counters, for its media time-out.
    Sample(SessionId),
    /// The sources that a session drops.
    Inquiry(SessionId),
    Discard(GatewayContext),
    /// An answer to RSVP, and the side and session of one that may need another form.
    RsvpDecision(Option<(SessionId, usize, write::RsvpDecision)>),
}

pub(super) enum GatewayState {
    /// Nothing is known of it. Its sessions stay, because it may well be relaying them.
    Down,
    /// With the contexts that it has shown so far.
    Auditing(BTreeMap<u32, AuditedContext>),
    Reconciling(Box<Reconciliation>),
    Up,
}

pub(crate) struct Gateway {
    pub(crate) address: SocketAddr,
    pub(super) association: Association<Purpose>,
    pub(super) state: GatewayState,
    /// Rises whenever the requests under way are given up.
    pub(super) epoch: u32,
    /// Until their release is confirmed.
    pub(super) sessions: BTreeSet<SessionId>,
    /// Those that have a write under way or waiting.
    pub(super) writing: BTreeSet<SessionId>,
    pub(super) by_context: HashMap<u32, SessionId>,
    /// What an audit has left to do. Both are sent as fast as the gateway answers, and in this
    /// order, so that a session gets its ports back before a new one can take them.
    pub(super) to_discard: VecDeque<GatewayContext>,
    pub(super) to_send: VecDeque<SessionId>,
    /// Sessions whose records are to be written again, when there is nothing else to send.
    pub(super) to_rewrite: VecDeque<SessionId>,
    /// Contexts that it would not subtract. They are tried again at the next tick.
    pub(super) undeleted: VecDeque<GatewayContext>,
    /// The next session whose owner may have to hear that a realm has gone or come back.
    pub(super) bearer_review: Option<SessionId>,
    /// When it was last up, or last showed progress in an audit.
    pub(super) last_served: Instant,
    pub(super) next_tick: Instant,
    /// Each with whether it is available.
    pub(super) realms: Vec<(Text, bool)>,
    pub(super) packages: Packages,
    pub(super) is_draining: bool,
    /// It has said that it is out of service.
    pub(super) has_left: bool,
    /// It has not been audited since the start, so it may have sessions that are not known here.
    pub(super) needs_first_audit: bool,
    pub(super) timeout: Duration,
    warnings: u64,
    is_logged_unreachable: bool,
}

pub(super) fn is_unknown(error: &ErrorDescriptor) -> bool {
    [
        ErrorCode::UNKNOWN_CONTEXT,
        ErrorCode::UNKNOWN_TERMINATION,
        ErrorCode::WILDCARD_UNMATCHED,
        ErrorCode::TERMINATION_NOT_IN_CONTEXT,
    ]
    .contains(&error.code)
}

impl Gateway {
    pub(super) fn new(address: SocketAddr, config: &Config, now: Instant, seed: u64) -> Self {
        Self {
            address,
            association: Association::new(config.mid.clone(), now, config.gateway_timeout, seed),
            state: GatewayState::Down,
            epoch: 0,
            sessions: BTreeSet::new(),
            writing: BTreeSet::new(),
            by_context: HashMap::new(),
            to_discard: VecDeque::new(),
            to_send: VecDeque::new(),
            to_rewrite: VecDeque::new(),
            undeleted: VecDeque::new(),
            bearer_review: None,
            last_served: now,
            next_tick: now,
            realms: Vec::new(),
            packages: Packages::default(),
            is_draining: false,
            has_left: false,
            needs_first_audit: true,
            timeout: config.gateway_timeout,
            warnings: 0,
            is_logged_unreachable: false,
        }
    }

    pub(super) fn is_up(&self) -> bool {
        matches!(self.state, GatewayState::Up)
    }

    pub(super) fn is_under_audit(&self) -> bool {
        matches!(self.state, GatewayState::Auditing(_) | GatewayState::Reconciling(_))
    }

    pub(super) fn is_responsive(&self, now: Instant) -> bool {
        self.is_up() && now < self.association.last_heard + SUSPECT_AFTER
    }

    /// A gateway that drains still takes emergency calls.
    pub(super) fn takes_session(&self, now: Instant, is_emergency: bool) -> bool {
        self.is_responsive(now) && (is_emergency || !self.is_draining)
    }

    /// Whether it has been out of reach for so long that no request waits for it.
    pub(super) fn is_unreachable(&self, now: Instant) -> bool {
        !self.is_up() && now >= self.last_served + self.timeout
    }

    pub(super) fn log_reachability(&mut self, now: Instant) {
        let is_unreachable = self.is_unreachable(now);
        if !std::mem::replace(&mut self.is_logged_unreachable, is_unreachable) && is_unreachable {
            tracing::error!(gateway = %self.address, sessions = self.sessions.len(), "a gateway is out of reach; it gets no new calls, and its sessions stay");
        }
    }

    /// The controller has stood still for `pause`.
    pub(super) fn discount_pause(&mut self, now: Instant, pause: Duration) {
        self.last_served = now.min(self.last_served + pause);
        self.association.discount_pause(now, pause);
    }

    /// Whether it has both, available or not.
    pub(super) fn has_realms(&self, wanted: &[Realm; 2]) -> bool {
        wanted.iter().all(|wanted| self.realm(wanted).is_some())
    }

    fn realm(&self, wanted: &Realm) -> Option<&(Text, bool)> {
        match wanted {
            Realm::Nth(at) => self.realms.get(usize::from(*at)).or(self.realms.last()),
            Realm::Named(name) => {
                self.realms.iter().find(|(own, _)| own.eq_ignore_ascii_case(name))
            }
        }
    }

    /// `None` unless it has both, and they are available.
    pub(super) fn resolve(&self, wanted: &[Realm; 2]) -> Option<[Realm; 2]> {
        let [first, second] = wanted.each_ref().map(|wanted| {
            let found = self.realm(wanted);
            found.filter(|(_, is_up)| *is_up).map(|(name, _)| Realm::Named(name.clone()))
        });
        Some([first?, second?])
    }

    /// Stops taking the events of a session's context as that session's.
    pub(super) fn unindex_context(&mut self, context: Option<&GatewayContext>, id: SessionId) {
        if let Some(context) =
            context.filter(|context| self.by_context.get(&context.id) == Some(&id))
        {
            self.by_context.remove(&context.id);
        }
    }

    /// Subtracts a context that no session has. If the gateway is away, its audit will.
    pub(super) fn discard(&mut self, context: Option<GatewayContext>) {
        if matches!(self.state, GatewayState::Up | GatewayState::Reconciling(_)) {
            self.to_discard.extend(context.filter(|context| !context.terminations.is_empty()));
        }
    }

    pub(super) fn has_backlog(&self) -> bool {
        !self.to_discard.is_empty() || !self.to_send.is_empty()
    }

    pub(super) fn warn_throttled(&mut self, what: impl std::fmt::Display) {
        self.warnings += 1;
        if self.warnings.is_power_of_two() {
            tracing::warn!(gateway = %self.address, so_far = self.warnings, "{}", what.to_string().escape_debug());
        }
    }

    pub(crate) fn poll_transmit(&mut self) -> Option<Vec<u8>> {
        self.association.poll_transmit()
    }

    /// Whether it has a slice of work that waits for nothing.
    pub(super) fn has_work(&self) -> bool {
        matches!(self.state, GatewayState::Reconciling(_))
            || self.bearer_review.is_some()
            || (self.is_up()
                && (self.has_backlog() || !self.to_rewrite.is_empty())
                && self.association.has_room())
    }

    pub(super) fn poll_timeout(&self) -> Instant {
        self.association.poll_timeout().map_or(self.next_tick, |at| at.min(self.next_tick))
    }

    pub(crate) fn report(&self) -> GatewayReport {
        GatewayReport {
            address: self.address,
            state: match self.state {
                GatewayState::Up if self.is_draining => "draining",
                GatewayState::Up => "up",
                GatewayState::Auditing(_) | GatewayState::Reconciling(_) => "auditing",
                GatewayState::Down => "down",
            },
            sessions: self.sessions.len(),
            latencies: self.association.latencies.clone(),
            realms: self
                .realms
                .iter()
                .filter(|(_, is_up)| *is_up)
                .map(|(name, _)| name.clone())
                .collect(),
        }
    }
}
