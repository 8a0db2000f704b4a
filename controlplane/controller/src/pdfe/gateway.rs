//! What the PD-FE knows of one gateway: whether it is up, which realms and sessions it has, and
//! what waits to be sent to it.
//!
//! A [`Gateway`] owns its H.248 association and its backlog. It knows sessions only by their ids,
//! so nothing here can change or end one.

use std::collections::{BTreeMap, BTreeSet};
use std::net::SocketAddr;
use std::time::{Duration, Instant};

use hashbrown::HashMap;

use super::backlog::Backlog;
use super::realms::RealmTable;
use super::reconciliation::Reconciliation;
use crate::rw::audit::AuditedContext;
use crate::rw::{Association, GatewayContext, Packages};
use crate::sides::Side;
use crate::spec::{RsvpReservation, SessionId};
use crate::{Config, GatewayReport};

/// A gateway that has sent nothing for this long gets no new sessions.
pub(super) const SUSPECT_AFTER: Duration = Duration::from_millis(1500);

/// What the reply to a request is wanted for.
pub(super) enum Purpose {
    /// The realms and packages of a gateway that is down.
    Probe,
    /// All the gateway's contexts.
    Audit,
    Heartbeat,
    /// A session's operation, with the session's serial when it was sent.
    Operation {
        id: SessionId,
        serial: u32,
    },
    /// A session's packet counters, for its media time-out.
    Sample(SessionId),
    /// The sources whose packets a session drops.
    Inquiry(SessionId),
    /// The Subtract of a context that no session has.
    Discard(GatewayContext),
    /// An RSVP decision. One that passes a Path on is kept, in case the gateway refuses that.
    RsvpDecision(Option<ForwardedPath>),
}

/// A Path that a gateway has been told to pass on.
pub(super) struct ForwardedPath {
    pub(super) id: SessionId,
    pub(super) side: Side,
    pub(super) destination: SocketAddr,
    pub(super) amount: Option<RsvpReservation>,
}

/// A gateway goes through these states in order, and back to the first whenever contact is lost.
pub(super) enum GatewayState {
    /// Nothing is known of the gateway. Its sessions stay, because it may well be relaying them.
    Down,
    /// The audit is being answered. These are the contexts so far, by ContextID.
    Auditing(BTreeMap<u32, AuditedContext>),
    /// The audit is being compared with the sessions.
    Reconciling(Box<Reconciliation>),
    Up,
}

pub(super) struct Gateway {
    pub(super) address: SocketAddr,
    pub(super) association: Association<Purpose>,
    pub(super) state: GatewayState,
    /// Rises whenever the requests in flight are dropped, so that a session can tell whether its
    /// own still counts.
    pub(super) epoch: u32,
    /// The sessions on this gateway, each until its release is confirmed.
    pub(super) sessions: BTreeSet<SessionId>,
    /// The sessions that have a write in flight or waiting.
    pub(super) writing: BTreeSet<SessionId>,
    by_context: HashMap<u32, SessionId>,
    pub(super) backlog: Backlog,
    /// The next session whose owner may have to hear that a realm has gone or come back.
    pub(super) bearer_review: Option<SessionId>,
    /// When the gateway was last up, or last showed progress in an audit.
    pub(super) last_served: Instant,
    pub(super) next_tick: Instant,
    pub(super) realms: RealmTable,
    pub(super) packages: Packages,
    /// The gateway has asked for no new calls.
    pub(super) is_draining: bool,
    /// The gateway has said that it is out of service.
    pub(super) has_left: bool,
    /// The gateway has not been audited since the start, so it may have sessions that are not known
    /// here.
    pub(super) needs_first_audit: bool,
    pub(super) timeout: Duration,
    warnings: u64,
    is_logged_unreachable: bool,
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
            backlog: Backlog::default(),
            bearer_review: None,
            last_served: now,
            next_tick: now,
            realms: RealmTable::default(),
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

    /// Whether a new session may go here. A gateway that drains still takes emergency calls.
    pub(super) fn takes_session(&self, now: Instant, is_emergency: bool) -> bool {
        self.is_responsive(now) && (is_emergency || !self.is_draining)
    }

    /// Whether the gateway has been out of reach for so long that no request waits for it.
    pub(super) fn is_unreachable(&self, now: Instant) -> bool {
        !self.is_up() && now >= self.last_served + self.timeout
    }

    /// Logs once that the gateway has become unreachable.
    pub(super) fn log_reachability(&mut self, now: Instant) {
        let is_unreachable = self.is_unreachable(now);
        if !std::mem::replace(&mut self.is_logged_unreachable, is_unreachable) && is_unreachable {
            tracing::error!(gateway = %self.address, sessions = self.sessions.len(), "a gateway is out of reach; it gets no new calls, and its sessions stay");
        }
    }

    /// The controller's process has not run for `pause`, so that time does not count against the
    /// gateway.
    pub(super) fn discount_pause(&mut self, now: Instant, pause: Duration) {
        self.last_served = now.min(self.last_served + pause);
        self.association.discount_pause(now, pause);
    }

    /// Whether work may be queued for the gateway. Otherwise the coming audit finds that work.
    pub(super) fn accepts_backlog(&self) -> bool {
        matches!(self.state, GatewayState::Up | GatewayState::Reconciling(_))
    }

    pub(super) fn reconciliation(&mut self) -> Option<&mut Reconciliation> {
        match &mut self.state {
            GatewayState::Reconciling(reconciliation) => Some(reconciliation),
            _ => None,
        }
    }

    /// Treats the gateway's state as unknown, and drops all that was being asked of it. The next
    /// audit finds what is left to repair and to release.
    pub(super) fn suspend(&mut self) {
        self.association.abandon();
        self.epoch = self.epoch.wrapping_add(1);
        self.backlog = Backlog::default();
        if matches!(std::mem::replace(&mut self.state, GatewayState::Down), GatewayState::Up) {
            self.last_served = self.association.last_heard;
        }
    }

    /// The session that a context's events are about.
    pub(super) fn session_in(&self, context_id: u32) -> Option<SessionId> {
        self.by_context.get(&context_id).copied()
    }

    /// Takes the events of a context as this session's.
    pub(super) fn index_context(&mut self, context: &GatewayContext, id: SessionId) {
        self.by_context.insert(context.id, id);
    }

    /// Takes a session off the gateway's lists. Its context stays as it is.
    pub(super) fn remove_session(&mut self, id: SessionId, context: Option<&GatewayContext>) {
        self.sessions.remove(&id);
        self.writing.remove(&id);
        self.unindex_context(context, id);
    }

    /// Stops taking a context's events as this session's, unless another session has the ContextID
    /// by now.
    pub(super) fn unindex_context(&mut self, context: Option<&GatewayContext>, id: SessionId) {
        if let Some(context) =
            context.filter(|context| self.by_context.get(&context.id) == Some(&id))
        {
            self.by_context.remove(&context.id);
        }
    }

    /// Queues the Subtract of a context that no session has. If the gateway is down, its audit
    /// finds the context again.
    pub(super) fn discard(&mut self, context: Option<GatewayContext>) {
        if let Some(context) = context
            && !context.terminations.is_empty()
            && self.accepts_backlog()
        {
            self.backlog.push_discard(context);
        }
    }

    /// Logs the first, second, fourth, eighth warning and so on, so that a gateway cannot flood the
    /// log.
    pub(super) fn warn_throttled(&mut self, what: impl std::fmt::Display) {
        self.warnings += 1;
        if self.warnings.is_power_of_two() {
            tracing::warn!(gateway = %self.address, so_far = self.warnings, "{}", what.to_string().escape_debug());
        }
    }

    pub(super) fn poll_transmit(&mut self) -> Option<Vec<u8>> {
        self.association.poll_transmit()
    }

    /// Whether the gateway has work that could be done at once.
    pub(super) fn has_work(&self) -> bool {
        matches!(self.state, GatewayState::Reconciling(_))
            || self.bearer_review.is_some()
            || (self.is_up() && self.backlog.has_next() && self.association.has_room())
    }

    pub(super) fn poll_timeout(&self) -> Instant {
        self.association.poll_timeout().map_or(self.next_tick, |at| at.min(self.next_tick))
    }

    pub(super) fn report(&self) -> GatewayReport {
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
            realms: self.realms.available().cloned().collect(),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn gateway(now: Instant) -> Gateway {
        let address = "192.0.2.1:2944".parse().unwrap();
        let mut gateway = Gateway::new(address, &Config::new(address, vec![address]), now, 1);
        gateway.state = GatewayState::Up;
        gateway
    }

    fn context() -> GatewayContext {
        GatewayContext { id: 7, terminations: vec!["ip/1/a/1".into()], streams: Vec::new() }
    }

    #[test]
    fn a_draining_gateway_takes_only_emergency_calls_and_a_silent_one_takes_none() {
        let now = Instant::now();
        let mut gateway = gateway(now);
        gateway.is_draining = true;
        assert!(gateway.takes_session(now, true) && !gateway.takes_session(now, false));
        assert!(!gateway.takes_session(now + SUSPECT_AFTER, true));
        gateway.discount_pause(now + SUSPECT_AFTER, SUSPECT_AFTER);
        assert!(gateway.takes_session(now + SUSPECT_AFTER, true));
    }

    #[test]
    fn a_suspended_gateway_keeps_its_sessions_and_leaves_its_backlog_to_the_audit() {
        let now = Instant::now();
        let mut gateway = gateway(now);
        gateway.sessions.insert(1);
        gateway.discard(Some(context()));
        assert!(gateway.has_work());
        gateway.suspend();
        gateway.discard(Some(context()));
        assert!(!gateway.backlog.has_next() && gateway.sessions.contains(&1));
        assert!(!gateway.is_unreachable(now) && gateway.is_unreachable(now + gateway.timeout));
    }

    #[test]
    fn removing_a_session_leaves_a_reused_context_id_with_its_new_session() {
        let mut gateway = gateway(Instant::now());
        gateway.index_context(&context(), 1);
        gateway.index_context(&context(), 2);
        gateway.remove_session(1, Some(&context()));
        assert_eq!(gateway.session_in(7), Some(2));
    }
}
