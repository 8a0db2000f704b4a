//! What each gateway says, and what follows when it says nothing. Neither ends a session.

use std::collections::BTreeMap;
use std::time::{Duration, Instant};

use tidegate_h248::ErrorCode;
use tidegate_h248::ast::{ContextId, Event, Name, Reply, Verb};

use super::gateway::{GatewayState, Purpose, SUSPECT_AFTER, is_unknown};
use super::{BATCH_SIZE, BearerEvent, Notice, Pdfe, Refusal, Session, WriteReason};
use crate::Text;
use crate::rw::{AssociationEvent, read, write};
use crate::spec::SessionId;

/// How often a gateway is looked at, and asked if it has been silent.
const TICK: Duration = Duration::from_millis(500);

impl Pdfe {
    pub(crate) fn handle_h248(&mut self, now: Instant, at: usize, text: &[u8]) {
        match self.gateways[at].association.receive(now, text) {
            Ok(event) => event.into_iter().for_each(|event| self.handle_event(now, at, event)),
            Err(why) => self.gateways[at].warn_throttled(why),
        }
    }

    fn handle_event(&mut self, now: Instant, at: usize, event: AssociationEvent<Purpose>) {
        let gateway = &mut self.gateways[at];
        match event {
            AssociationEvent::Registered => {
                tracing::info!(gateway = %gateway.address, "a gateway has registered");
                (gateway.is_draining, gateway.next_tick) = (false, now);
                gateway.last_served = now;
                self.suspend(at);
            }
            AssociationEvent::Draining => gateway.is_draining = true,
            AssociationEvent::Left => {
                (gateway.has_left, gateway.bearer_review) = (true, Some(0));
                self.suspend(at);
            }
            AssociationEvent::GaveUp => self.suspend(at),
            AssociationEvent::Notified(context_id, name, events) => {
                for event in &events {
                    self.handle_notify(now, at, context_id, &name, event);
                }
            }
            AssociationEvent::Part(reply) => self.collect_audit_reply(now, at, &reply),
            AssociationEvent::Answered(purpose, reply) => {
                self.handle_answer(now, at, purpose, &reply)
            }
        }
    }

    fn handle_answer(&mut self, now: Instant, at: usize, purpose: Purpose, reply: &Reply) {
        let gateway = &mut self.gateways[at];
        match (purpose, reply.error()) {
            (_, Some(error)) if error.code == ErrorCode::NOT_YET_REGISTERED => self.suspend(at),
            (Purpose::Session(id, serial), _) => self.handle_reply(now, at, (id, serial), reply),
            (Purpose::Sample(id), _) => self.handle_sample(now, id, reply),
            (Purpose::Inquiry(id), _) => self.handle_inquiry(id, reply),
            (Purpose::Probe, None) => {
                (gateway.realms, gateway.packages) = read::capabilities(reply);
                (gateway.state, gateway.last_served) =
                    (GatewayState::Auditing(BTreeMap::new()), now);
                gateway.association.request_in_parts(now, Purpose::Audit, write::audit_all());
            }
            (Purpose::Audit, error) if error.is_none_or(is_unknown) => {
                self.collect_audit_reply(now, at, reply);
                self.begin_reconciliation(now, at);
            }
            (Purpose::Discard(context), Some(error)) if !is_unknown(error) => {
                gateway.undeleted.push_back(context)
            }
            (Purpose::RsvpDecision(Some((id, side, decision))), Some(error))
                if error.code == ErrorCode::UNSUPPORTED_VALUE =>
            {
                self.terminate_path(now, id, side, decision)
            }
            (Purpose::Probe | Purpose::Audit, Some(error)) => {
                gateway.state = GatewayState::Down;
                gateway.warn_throttled(error);
            }
            (Purpose::Heartbeat | Purpose::RsvpDecision(_), Some(error)) => {
                gateway.warn_throttled(error)
            }
            _ => {}
        }
    }

    fn handle_notify(
        &mut self,
        now: Instant,
        at: usize,
        context_id: ContextId,
        name: &Name,
        event: &Event,
    ) {
        let ContextId::Id(context_id) = context_id else {
            for (realm, is_up) in read::realm_changes(event) {
                self.set_realm(at, &realm, is_up);
            }
            return;
        };
        let gateway = &self.gateways[at];
        let holder = gateway.by_context.get(&context_id).and_then(|id| {
            let context = self.sessions.get(id)?.context.as_ref()?;
            Some((*id, context.terminations.iter().position(|own| own == name)?))
        });
        match holder {
            Some((id, _)) if event.name.is("adid/ipstop") => self.confirm_silence(now, id),
            Some((id, side)) => {
                if let Some(request) = read::rsvp_request(side, event) {
                    self.handle_rsvp(now, id, request);
                }
            }
            // A late copy of a request has made a context that no session has. An audit tells it
            // from another controller's.
            None if event.name.is("hangterm/thb")
                && gateway.is_up()
                && gateway.association.is_idle() =>
            {
                self.suspend(at)
            }
            None => {}
        }
    }

    /// Clause 9.1.1.2.1. The sessions stay, and their owners hear of the loss and of the recovery.
    fn set_realm(&mut self, at: usize, realm: &Text, is_up: bool) {
        let gateway = &mut self.gateways[at];
        if let Some((_, own)) = gateway.realms.iter_mut().find(|(name, _)| name == realm) {
            *own = is_up;
            gateway.bearer_review = Some(0);
        }
    }

    /// Whether the gateway itself has shown that it cannot relay this session now.
    pub(super) fn lacks_bearer(&self, session: &Session) -> bool {
        let gateway = &self.gateways[session.gateway];
        session.lost_since.is_some()
            || gateway.has_left
            || gateway.resolve(&session.record.spec.realms).is_none()
    }

    /// Whether a new offer is better served by a new session.
    pub(crate) fn needs_new_gateway(&self, now: Instant, session: &Session) -> bool {
        self.lacks_bearer(session) || self.gateways[session.gateway].is_unreachable(now)
    }

    /// Tells the owner if the session has lost its bearer, or has it again.
    pub(super) fn review_bearer(&mut self, id: SessionId) {
        let is_lost = self.sessions.get(&id).is_some_and(|session| self.lacks_bearer(session));
        let Some(session) = self.sessions.get_mut(&id).filter(|session| session.is_active()) else {
            return;
        };
        if std::mem::replace(&mut session.is_reported_lost, is_lost) != is_lost {
            let bearer = if is_lost { BearerEvent::Lost } else { BearerEvent::Recovered };
            self.notices.push_back(Notice::Bearer(id, bearer));
        }
    }

    fn review_bearers(&mut self, at: usize) {
        let gateway = &mut self.gateways[at];
        let Some(first) = gateway.bearer_review else { return };
        let mut rest = gateway.sessions.range(first..).copied();
        let slice: Vec<_> = rest.by_ref().take(BATCH_SIZE).collect();
        gateway.bearer_review = rest.next();
        for id in slice {
            self.review_bearer(id);
        }
    }

    /// Nothing is known of the gateway until it has been audited. That also finds what is left to
    /// repair and to release.
    fn suspend(&mut self, at: usize) {
        let gateway = &mut self.gateways[at];
        gateway.association.abandon();
        gateway.epoch = gateway.epoch.wrapping_add(1);
        gateway.undeleted.clear();
        gateway.to_discard.clear();
        gateway.to_send.clear();
        gateway.to_rewrite.clear();
        if matches!(std::mem::replace(&mut gateway.state, GatewayState::Down), GatewayState::Up) {
            gateway.last_served = gateway.association.last_heard;
        }
    }

    /// Returns whether there may be more.
    fn give_up_writes(
        &mut self,
        now: Instant,
        at: usize,
        wanted: impl Fn(&WriteReason) -> bool,
    ) -> bool {
        let is_wanted = |id: &SessionId| {
            self.sessions.get(id).and_then(|session| session.reason()).is_some_and(&wanted)
        };
        let slice: Vec<_> =
            self.gateways[at].writing.iter().copied().filter(is_wanted).take(BATCH_SIZE).collect();
        for &id in &slice {
            if self.gateways[at].writing.remove(&id)
                && let Some(write) = self.sessions.get_mut(&id).and_then(|one| one.take_write())
            {
                self.abandon_write(now, write, Refusal::Silent, true);
            }
        }
        slice.len() == BATCH_SIZE
    }

    fn send_backlog(&mut self, now: Instant, at: usize) {
        for _ in 0..BATCH_SIZE {
            let gateway = &mut self.gateways[at];
            if !gateway.is_up() || !gateway.association.has_room() {
                return;
            } else if let Some(context) = gateway.to_discard.pop_front() {
                let mut action = write::statistics(Verb::Subtract, &context);
                action.commands.iter_mut().for_each(|command| command.optional = true);
                gateway.association.request(now, Purpose::Discard(context), action);
            } else if let Some(id) =
                gateway.to_send.pop_front().or_else(|| gateway.to_rewrite.pop_front())
            {
                self.send_queued(now, id);
            } else {
                return;
            }
        }
    }

    /// One turn's share of the work for a gateway.
    pub(super) fn supervise(&mut self, now: Instant, at: usize) {
        if let Some(event) = self.gateways[at].association.advance(now) {
            self.handle_event(now, at, event);
        }
        self.reconcile(now, at);
        self.review_bearers(at);
        if now >= self.gateways[at].next_tick {
            self.tick(now, at);
        }
        self.send_backlog(now, at);
    }

    fn tick(&mut self, now: Instant, at: usize) {
        let gateway = &mut self.gateways[at];
        gateway.next_tick = now + TICK;
        gateway.to_discard.append(&mut gateway.undeleted);
        let silence = now.saturating_duration_since(gateway.association.last_heard);
        if silence >= gateway.timeout && gateway.is_up() {
            self.suspend(at);
        }
        let gateway = &mut self.gateways[at];
        gateway.log_reachability(now);
        match gateway.state {
            _ if !gateway.association.is_idle() => {}
            GatewayState::Down => gateway.association.request(now, Purpose::Probe, write::probe()),
            _ if silence >= TICK / 2 => {
                gateway.association.request(now, Purpose::Heartbeat, write::heartbeat())
            }
            _ => {}
        }
        let (is_unreachable, is_away) = (gateway.is_unreachable(now), !gateway.is_up());
        let moves_new_sessions = silence >= SUSPECT_AFTER
            && self.gateways.iter().any(|other| other.takes_session(now, false));
        let is_given_up = |reason: &WriteReason| match reason {
            // Its owner's next request must not wait behind it, and the audit will bring it back.
            WriteReason::Repair => is_away,
            WriteReason::Open(_) => is_unreachable || moves_new_sessions,
            WriteReason::Change | WriteReason::Pull { .. } => is_unreachable,
        };
        if (is_away || moves_new_sessions) && self.give_up_writes(now, at, is_given_up) {
            self.gateways[at].next_tick = now;
        }
    }
}
