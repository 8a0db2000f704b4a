//! Supervises the gateways. It hands each reply and event to the procedure that it is for, sends
//! heartbeats, probes a gateway that is down, and sends its backlog. A gateway's silence fails the
//! requests that wait for it, and never ends a session.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::time::{Duration, Instant};

use tidegate_h248::ErrorCode;
use tidegate_h248::ast::{ContextId, Event, Name, Reply, Verb};

use crate::pdfe::backlog::BacklogItem;
use crate::pdfe::gateway::{GatewayState, Purpose, SUSPECT_AFTER};
use crate::pdfe::outcome::Refusal;
use crate::pdfe::realms::RealmTable;
use crate::pdfe::session::WriteReason;
use crate::pdfe::{BATCH_SIZE, Pdfe};
use crate::rw::read::{self, is_unknown_context};
use crate::rw::{AssociationEvent, rsvp, write};
use crate::spec::SessionId;

/// How often a gateway's state is checked. A gateway that has sent nothing for half of this is sent
/// a heartbeat.
const TICK: Duration = Duration::from_millis(500);

impl Pdfe {
    /// Takes a message. Returns whether it is from a configured gateway.
    pub(crate) fn handle_h248(&mut self, now: Instant, from: SocketAddr, text: &[u8]) -> bool {
        let Some(index) = self.gateways.iter().position(|gateway| gateway.address == from) else {
            return false;
        };
        match self.gateways[index].association.receive(now, text) {
            Ok(events) => {
                for event in events {
                    self.handle_event(now, index, event);
                }
            }
            Err(why) => self.gateways[index].warn_throttled(why),
        }
        true
    }

    fn handle_event(&mut self, now: Instant, index: usize, event: AssociationEvent<Purpose>) {
        let gateway = &mut self.gateways[index];
        match event {
            AssociationEvent::Registered => {
                tracing::info!(gateway = %gateway.address, "a gateway has registered");
                (gateway.is_draining, gateway.next_tick) = (false, now);
                gateway.last_served = now;
                gateway.suspend();
            }
            AssociationEvent::Draining => gateway.is_draining = true,
            AssociationEvent::Left => {
                (gateway.has_left, gateway.bearer_review) = (true, Some(0));
                gateway.suspend();
            }
            AssociationEvent::GaveUp => gateway.suspend(),
            AssociationEvent::Notified(context_id, name, events) => {
                for event in &events {
                    self.handle_notify(now, index, context_id, &name, event);
                }
            }
            AssociationEvent::Part(reply) => self.collect_audit_reply(now, index, &reply),
            AssociationEvent::Answered(purpose, reply) => {
                self.handle_answer(now, index, purpose, &reply)
            }
        }
    }

    fn handle_answer(&mut self, now: Instant, index: usize, purpose: Purpose, reply: &Reply) {
        let gateway = &mut self.gateways[index];
        match (purpose, reply.error()) {
            (_, Some(error)) if error.code == ErrorCode::NOT_YET_REGISTERED => gateway.suspend(),
            (Purpose::Operation { id, serial }, _) => {
                self.handle_reply(now, index, id, serial, reply)
            }
            (Purpose::Sample(id), _) => self.handle_sample(now, id, reply),
            (Purpose::Inquiry(id), _) => self.handle_inquiry(id, reply),
            (Purpose::Probe, None) => {
                let (realms, packages) = read::capabilities(reply);
                (gateway.realms, gateway.packages) = (RealmTable::new(realms), packages);
                (gateway.state, gateway.last_served) =
                    (GatewayState::Auditing(BTreeMap::new()), now);
                gateway.association.request_in_parts(now, Purpose::Audit, write::audit_all());
            }
            (Purpose::Audit, error) if error.is_none_or(is_unknown_context) => {
                self.collect_audit_reply(now, index, reply);
                self.begin_reconciliation(now, index);
            }
            (Purpose::Discard(context), Some(error)) if !is_unknown_context(error) => {
                gateway.backlog.postpone_discard(context)
            }
            (Purpose::RsvpDecision(Some(path)), Some(error))
                if error.code == ErrorCode::UNSUPPORTED_VALUE =>
            {
                self.terminate_path(now, path)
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

    /// Takes one event that a termination reports. Those outside a context are about the realms.
    fn handle_notify(
        &mut self,
        now: Instant,
        index: usize,
        context_id: ContextId,
        name: &Name,
        event: &Event,
    ) {
        let ContextId::Id(context_id) = context_id else {
            for change in read::realm_changes(event) {
                self.set_realm(index, change);
            }
            return;
        };
        let gateway = &self.gateways[index];
        let holder = gateway.session_in(context_id).and_then(|id| {
            let context = self.sessions.get(id)?.context.as_ref()?;
            Some((id, context.side_of(name)?))
        });
        match holder {
            Some((id, _)) if event.name.is("adid/ipstop") => self.confirm_silence(now, id),
            Some((id, side)) if event.name.is("g/cause") => {
                if let Some(session) = self.sessions.get(id) {
                    let (name, cause) =
                        (session.record.spec.owner.name(), read::failure_cause(event));
                    tracing::warn!(call_id = %name.escape_debug(), ?side, "a call has no media: {:.200}", cause.escape_debug().to_string());
                }
            }
            Some((id, side)) => {
                if let Some(request) = rsvp::read_request(side, event) {
                    self.handle_rsvp(now, id, request);
                }
            }
            // No session has this context, so a late copy of an Add may have made it. Only an audit
            // can tell that from another controller's context, and suspending the gateway starts
            // one.
            None if event.name.is("hangterm/thb")
                && gateway.is_up()
                && gateway.association.is_idle() =>
            {
                self.gateways[index].suspend()
            }
            None => {}
        }
    }

    /// Fails a batch of the writes that wait for a gateway, if their reason is `wanted`. Returns
    /// whether there may be more.
    fn give_up_writes(
        &mut self,
        now: Instant,
        index: usize,
        wanted: impl Fn(&WriteReason) -> bool,
    ) -> bool {
        let is_wanted = |id: &SessionId| {
            self.sessions.get(*id).and_then(|session| session.write_reason()).is_some_and(&wanted)
        };
        let batch: Vec<_> = self.gateways[index]
            .writing
            .iter()
            .copied()
            .filter(is_wanted)
            .take(BATCH_SIZE)
            .collect();
        for &id in &batch {
            if self.gateways[index].writing.remove(&id)
                && let Some(write) = self.sessions.get_mut(id).and_then(|one| one.take_write())
            {
                self.abandon_write(now, write, Refusal::GatewayTimeout, true);
            }
        }
        batch.len() == BATCH_SIZE
    }

    /// Sends a batch of the gateway's backlog, as far as the association has room.
    fn send_backlog(&mut self, now: Instant, index: usize) {
        for _ in 0..BATCH_SIZE {
            let gateway = &mut self.gateways[index];
            if !gateway.is_up() || !gateway.association.has_room() {
                return;
            }
            match gateway.backlog.pop() {
                Some(BacklogItem::Discard(context)) => {
                    let mut action = write::statistics(Verb::Subtract, &context);
                    // One termination that is gone must not keep the other from being subtracted.
                    for command in &mut action.commands {
                        command.optional = true;
                    }
                    gateway.association.request(now, Purpose::Discard(context), action);
                }
                Some(BacklogItem::Session(id)) => self.send_queued(now, id),
                None => return,
            }
        }
    }

    /// Does one turn's share of the work for a gateway.
    pub(super) fn supervise(&mut self, now: Instant, index: usize) {
        if let Some(event) = self.gateways[index].association.advance(now) {
            self.handle_event(now, index, event);
        }
        self.reconcile(now, index);
        self.review_bearers(index);
        if now >= self.gateways[index].next_tick {
            self.tick(now, index);
        }
        self.send_backlog(now, index);
    }

    /// The periodic check of a gateway. It suspends one that has timed out, sends a probe or a
    /// heartbeat, and fails the writes that have waited for long enough.
    fn tick(&mut self, now: Instant, index: usize) {
        let gateway = &mut self.gateways[index];
        gateway.next_tick = now + TICK;
        gateway.backlog.retry_discards();
        let silence = now.saturating_duration_since(gateway.association.last_heard);
        if silence >= gateway.timeout && gateway.is_up() {
            self.gateways[index].suspend();
        }
        let gateway = &mut self.gateways[index];
        gateway.log_reachability(now);
        match gateway.state {
            _ if !gateway.association.is_idle() => {}
            GatewayState::Down => gateway.association.request(now, Purpose::Probe, write::probe()),
            _ if silence >= TICK / 2 => {
                gateway.association.request(now, Purpose::Heartbeat, write::heartbeat())
            }
            _ => {}
        }
        let (is_unreachable, is_down) = (gateway.is_unreachable(now), !gateway.is_up());
        let moves_new_sessions = silence >= SUSPECT_AFTER
            && self.gateways.iter().any(|other| other.takes_session(now, false));
        let is_given_up = |reason: &WriteReason| match reason {
            // The owner's next request must not wait behind a repair, and the audit starts the
            // repair again.
            WriteReason::Repair => is_down,
            WriteReason::Open { .. } => is_unreachable || moves_new_sessions,
            WriteReason::Change | WriteReason::Rsvp { .. } => is_unreachable,
        };
        if (is_down || moves_new_sessions) && self.give_up_writes(now, index, is_given_up) {
            self.gateways[index].next_tick = now;
        }
    }
}
