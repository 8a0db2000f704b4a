//! A session's one piece of work at a time with its gateway, and what each reply leads to.

use std::time::{Duration, Instant};

use tidegate_h248::ErrorCode;
use tidegate_h248::ast::{Reply, Verb};

use super::admission::precedence;
use super::ending::LINGER;
use super::gateway::{GatewayState, Purpose, is_unknown};
use super::media_timeout::media_timeout;
use super::timers::Timer;
use super::{EndCause, Notice, Operation, Pdfe, PendingWrite, Refusal, WriteReason};
use crate::rw::{read, write};
use crate::spec::SessionId;

/// The wait before a refused repair or release is tried again. It doubles, three times at most.
const FIRST_RETRY: Duration = Duration::from_millis(500);

impl Pdfe {
    pub(super) fn begin(&mut self, now: Instant, id: SessionId, operation: Operation) {
        let Some(session) = self.sessions.get_mut(&id) else { return };
        let gateway = &mut self.gateways[session.gateway];
        if matches!(operation, Operation::Write(_)) {
            gateway.writing.insert(id);
        } else {
            gateway.writing.remove(&id);
        }
        session.serial = session.serial.wrapping_add(1);
        (session.operation, session.sent_in_epoch) = (Some(operation), None);
        match gateway.state {
            _ if session.context.is_none() && session.reason().is_none() => {
                self.finish_counting(now, id)
            }
            GatewayState::Up if !(session.is_opening() && gateway.has_backlog()) => {
                self.send(now, id)
            }
            GatewayState::Up | GatewayState::Reconciling(_) => gateway.to_send.push_back(id),
            // The audit finds it.
            GatewayState::Down | GatewayState::Auditing(_) => {}
        }
    }

    /// Sends the work that has waited for the gateway, or else the repair that the session needs.
    pub(super) fn send_queued(&mut self, now: Instant, id: SessionId) {
        let Some(session) = self.sessions.get(&id) else { return };
        let gateway = &self.gateways[session.gateway];
        match session.operation {
            _ if !gateway.is_up() => {}
            Some(_) if session.sent_in_epoch != Some(gateway.epoch) => self.send(now, id),
            None if session.is_stale || session.has_old_times => self.repair(now, id),
            Some(_) if session.has_old_times => self.retry_later(now, id),
            _ => {}
        }
    }

    fn send(&mut self, now: Instant, id: SessionId) {
        let Some(session) = self.sessions.get_mut(&id) else { return };
        let gateway = &mut self.gateways[session.gateway];
        let action = match (&session.operation, &mut session.context) {
            (None, _) => return,
            (Some(Operation::Write(new)), context) => {
                if let Some(context) = context {
                    for media in &new.record.spec.media {
                        if !context.streams.contains(&media.number) {
                            context.streams.push(media.number);
                        }
                    }
                }
                let enforced = (!session.is_stale).then_some(&session.record.spec);
                write::session(&new.record, context.as_ref(), enforced, gateway.packages)
            }
            (Some(Operation::Measure), Some(context)) => {
                write::statistics(Verb::AuditValue, context)
            }
            (Some(Operation::Release { .. }), Some(context)) => {
                write::statistics(Verb::Subtract, context)
            }
            (Some(_), None) => return self.finish_counting(now, id),
        };
        session.sent_in_epoch = Some(gateway.epoch);
        gateway.association.request(now, Purpose::Session(id, session.serial), action);
    }

    /// The owner of a measurement or a release is answered after `patience` at the latest.
    pub(super) fn answer_within(&mut self, now: Instant, id: SessionId, timeout: Duration) {
        let Some(session) = self.sessions.get(&id) else { return };
        let gateway = &self.gateways[session.gateway];
        if gateway.has_left || gateway.is_unreachable(now) {
            self.answer_without_gateway(now, id);
        } else if session.operation.is_some() {
            self.timers.set(id, Timer::Answer, now + timeout);
        }
    }

    pub(super) fn answer_without_gateway(&mut self, now: Instant, id: SessionId) {
        match self.sessions.get_mut(&id).and_then(|session| session.operation.as_mut()) {
            Some(Operation::Measure) => self.finish_counting(now, id),
            Some(Operation::Release { is_awaited: is_awaited @ true }) => {
                *is_awaited = false;
                self.notices.push_back(Notice::Done(id, Ok(())));
            }
            _ => {}
        }
    }

    /// The end of a measurement or a release, with the gateway's counters or without them.
    fn finish_counting(&mut self, now: Instant, id: SessionId) {
        let Some(session) = self.sessions.get_mut(&id) else { return };
        session.serial = session.serial.wrapping_add(1);
        self.timers.cancel(id, Timer::Answer);
        let Some(Operation::Release { is_awaited }) = session.operation.take() else {
            self.notices.push_back(Notice::Done(id, Ok(())));
            return self.resume(now, id);
        };
        self.gateways[session.gateway].sessions.remove(&id);
        if let Some(session) = self.sessions.get(&id) {
            self.counters.ended.add(session);
            self.notices.push_back(Notice::Ended(self.report(session).into()));
            if session.is_forgotten {
                self.remove(id);
                return;
            }
        }
        self.notices.extend(is_awaited.then_some(Notice::Done(id, Ok(()))));
        self.timers.set(id, Timer::Linger, now + LINGER);
    }

    /// A session is free again, so what has waited for that can start.
    fn resume(&mut self, now: Instant, id: SessionId) {
        self.decide_queued_rsvp(now, id);
        if self
            .sessions
            .get(&id)
            .is_some_and(|session| session.is_stale && session.operation.is_none())
        {
            self.retry_later(now, id);
        }
    }

    /// A session that has ended stops waiting: first for its gateway, and then for its owner.
    pub(super) fn handle_linger(&mut self, now: Instant, id: SessionId) {
        match self.sessions.get(&id) {
            Some(session) if session.is_releasing() => {
                self.gateways[session.gateway].discard(session.context.clone());
                self.finish_counting(now, id);
            }
            _ => _ = self.remove(id),
        }
    }

    /// Before the controller stops. Their usage would be lost with it.
    pub(crate) fn stop_waiting_for_releases(&mut self) {
        let releasing = self.sessions.iter().filter(|(_, session)| session.is_releasing());
        for id in Vec::from_iter(releasing.map(|(id, _)| *id)) {
            self.finish_counting(self.last_turn(), id);
        }
    }

    fn retry_later(&mut self, now: Instant, id: SessionId) {
        let Some(session) = self.sessions.get(&id) else { return };
        self.timers.set(id, Timer::Retry, now + FIRST_RETRY * (1 << session.refusal_count.min(3)));
    }

    /// Retries join the backlog, so that many of them cannot crowd out the owners' requests.
    pub(super) fn handle_retry(&mut self, id: SessionId) {
        let Some(session) = self.sessions.get(&id) else { return };
        let gateway = &mut self.gateways[session.gateway];
        if matches!(gateway.state, GatewayState::Up | GatewayState::Reconciling(_)) {
            gateway.to_send.push_back(id);
        }
    }

    pub(super) fn handle_reply(
        &mut self,
        now: Instant,
        gateway: usize,
        (id, serial): (SessionId, u32),
        reply: &Reply,
    ) {
        let waiting = self.sessions.get_mut(&id).filter(|session| {
            (session.gateway, session.serial) == (gateway, serial) && session.operation.is_some()
        });
        let Some(session) = waiting else {
            return self.gateways[gateway].discard(read::added_context(reply));
        };
        if let Some(write) = session.take_write() {
            self.gateways[gateway].writing.remove(&id);
            return match reply.error() {
                None => self.write_confirmed(now, write, reply),
                Some(_) => self.write_refused(now, write, reply),
            };
        }
        for (own, new) in session.traffic.iter_mut().zip(read::traffic(reply)) {
            (*own, session.has_current_traffic) = (new, true);
        }
        match reply.error().filter(|_| session.is_releasing()) {
            None => self.finish_counting(now, id),
            Some(error) if is_unknown(error) => {
                // The transaction stopped at one termination, and the other may still be there.
                self.gateways[gateway].discard(session.context.clone());
                self.finish_counting(now, id);
            }
            Some(error) => {
                self.gateways[gateway]
                    .warn_throttled(format_args!("a release is refused: {error}"));
                (session.sent_in_epoch, session.refusal_count) =
                    (None, session.refusal_count.saturating_add(1));
                self.retry_later(now, id);
            }
        }
    }

    fn write_confirmed(
        &mut self,
        now: Instant,
        PendingWrite { mut record, charges, reason }: PendingWrite,
        reply: &Reply,
    ) {
        let id = record.id;
        let Some(session) = self.sessions.get_mut(&id) else { return };
        read::bindings(reply, &mut record.spec);
        session.context = session.context.take().or_else(|| read::added_context(reply));
        if let Some(context) = &mut session.context {
            context.streams = record.spec.media.iter().map(|media| media.number).collect();
            self.gateways[session.gateway].by_context.insert(context.id, id);
        }
        self.ledger.settle(precedence(&record), charges.clone());
        (session.record, session.charges) = (record, charges);
        (session.is_stale, session.refusal_count) = (false, 0);
        if session.lost_since.take().is_some() {
            self.counters.restored += 1;
            self.review_bearer(id);
        }
        match reason {
            WriteReason::Open(_) | WriteReason::Change => {
                self.counters.opened += u64::from(matches!(reason, WriteReason::Open(_)));
                self.sessions.entry(id).and_modify(|session| session.awaits_owner = false);
                self.forget_reported_silence(id);
                self.notices.push_back(Notice::Done(id, Ok(())));
            }
            WriteReason::Pull { side, granted, bearer, .. } => {
                self.notices.extend(bearer.map(|bearer| Notice::Bearer(id, bearer)));
                self.send_rsvp_decision(now, id, side, granted);
            }
            WriteReason::Repair => {}
        }
        self.restart_lifetime(now, id);
        self.decide_queued_rsvp(now, id);
    }

    fn write_refused(&mut self, now: Instant, write: PendingWrite, reply: &Reply) {
        let id = write.record.id;
        let (Some(session), Some(error)) = (self.sessions.get_mut(&id), reply.error()) else {
            return;
        };
        let gateway = &mut self.gateways[session.gateway];
        gateway.discard(read::added_context(reply));
        // Its Graceful may have gone to this controller's former life.
        gateway.is_draining |= error.code == ErrorCode::SERVICE_UNAVAILABLE;
        if is_unknown(error)
            && let Some(context) = session.context.take()
        {
            // It has lost the context behind this controller's back. The write waits in the
            // backlog, behind the Subtract that frees whatever is left of its ports.
            gateway.unindex_context(Some(&context), id);
            gateway.discard(Some(context));
            gateway.to_send.push_back(id);
            gateway.writing.insert(id);
            if !matches!(write.reason, WriteReason::Open(_)) {
                session.lost_since.get_or_insert(now);
            }
            (session.operation, session.sent_in_epoch) =
                (Some(Operation::Write(Box::new(write))), None);
            return;
        }
        let has_changed =
            session.context.is_none() || reply.commands().any(|command| command.error().is_none());
        self.abandon_write(now, write, Refusal::Gateway(error.clone()), has_changed);
    }

    /// Gives up a write that has been taken from its session. `has_changed`: the gateway may not have
    /// what the session's record says.
    pub(super) fn abandon_write(
        &mut self,
        now: Instant,
        PendingWrite { mut record, reason, .. }: PendingWrite,
        refusal: Refusal,
        has_changed: bool,
    ) {
        let id = record.id;
        match reason {
            WriteReason::Open(tried) => {
                let old = self.remove(id);
                let replaces = old.as_ref().and_then(|session| session.replaces);
                if let Some(session) = old {
                    self.gateways[session.gateway].discard(session.context);
                }
                // An audit then tells the context that counts from one that was left behind.
                record.revision = record.revision.wrapping_add(1);
                match self.select_gateway(now, record, tried) {
                    Ok(()) => replaces.into_iter().for_each(|old| self.supersede(id, old)),
                    // The first gateway's reason says more than that there is no other.
                    Err(_) => self.refuse_opening(id, refusal),
                }
                return;
            }
            WriteReason::Repair => return self.repair_failed(now, id, refusal),
            WriteReason::Change => {
                self.counters.refused += 1;
                self.notices.push_back(Notice::Done(id, Err(refusal)));
            }
            WriteReason::Pull { side, refused, .. } => {
                self.send_rsvp_decision(now, id, side, refused)
            }
        }
        let Some(session) = self.sessions.get_mut(&id) else { return };
        if has_changed {
            // A revision of its own, so that an audit cannot mistake half of this write for it.
            (session.record.revision, session.is_stale) = (record.revision.wrapping_add(1), true);
            self.repair(now, id);
        } else {
            if !session.is_stale {
                self.ledger.settle(precedence(&session.record), session.charges.clone());
            }
            self.resume(now, id);
        }
    }

    /// The session stays as the gateway has it, and the repair is tried again. If the gateway has
    /// nothing of it, no packet can pass, so its media time-out runs here.
    fn repair_failed(&mut self, now: Instant, id: SessionId, refusal: Refusal) {
        let Some(session) = self.sessions.get_mut(&id) else { return };
        session.is_stale = true;
        if refusal == Refusal::Silent {
            return self.retry_later(now, id);
        }
        let timeout = media_timeout(&session.record.spec);
        if session.context.is_none()
            && session.lost_since.is_some_and(|since| now - since >= timeout)
        {
            return self.abort(now, id, EndCause::NotRestored(refusal.into()));
        }
        session.refusal_count = session.refusal_count.saturating_add(1);
        self.gateways[session.gateway]
            .warn_throttled(format_args!("a session cannot be repaired yet: {refusal}"));
        self.review_bearer(id);
        self.resume(now, id);
    }

    /// Writes the session's record to its gateway. If that is away, its audit will.
    pub(super) fn repair(&mut self, now: Instant, id: SessionId) {
        let Some(session) = self.sessions.get_mut(&id).filter(|session| session.ended.is_none())
        else {
            return;
        };
        if self.gateways[session.gateway].is_up() {
            let (record, charges) = (session.record.clone(), session.charges.clone());
            session.has_old_times = false;
            self.begin(
                now,
                id,
                Operation::Write(Box::new(PendingWrite {
                    record,
                    charges,
                    reason: WriteReason::Repair,
                })),
            );
        } else {
            session.is_stale = true;
            self.handle_retry(id);
        }
    }
}
