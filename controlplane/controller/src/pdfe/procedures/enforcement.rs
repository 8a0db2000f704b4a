//! Sends a session's operation to its gateway, and matches the reply to it. A session has one
//! operation at a time: a write, a measurement or a release.
//!
//! This file follows measurements and releases to their end, and [`super::writes`] does that for
//! writes. An operation for a gateway that is down waits, and the gateway's audit queues it again.

use std::time::{Duration, Instant};

use tidegate_h248::ast::{Reply, Verb};

use super::ending::LINGER;
use crate::pdfe::Pdfe;
use crate::pdfe::gateway::{GatewayState, Purpose};
use crate::pdfe::outcome::{Notice, Refusal};
use crate::pdfe::session::{Operation, PendingWrite};
use crate::pdfe::timers::Timer;
use crate::rw::read::{self, is_unknown_context};
use crate::rw::write;
use crate::spec::SessionId;

/// The wait before a refused repair or release is tried again. It doubles with each refusal, three
/// times at most.
const FIRST_RETRY: Duration = Duration::from_millis(500);

impl Pdfe {
    /// Starts an operation, in place of any that the session has.
    pub(super) fn begin(&mut self, now: Instant, id: SessionId, operation: Operation) {
        let Some(session) = self.sessions.get_mut(id) else { return };
        let gateway = &mut self.gateways[session.gateway];
        if matches!(operation, Operation::Write(_)) {
            gateway.writing.insert(id);
        } else {
            gateway.writing.remove(&id);
        }
        session.serial = session.serial.wrapping_add(1);
        (session.operation, session.sent_in_epoch) = (Some(operation), None);
        match gateway.state {
            _ if session.context.is_none() && session.write_reason().is_none() => {
                self.finish_counting(now, id)
            }
            GatewayState::Up
                if !(session.is_opening() && gateway.backlog.delays_new_sessions()) =>
            {
                self.send(now, id)
            }
            GatewayState::Up | GatewayState::Reconciling(_) => gateway.backlog.push_session(id),
            // The gateway's audit queues the operation.
            GatewayState::Down | GatewayState::Auditing(_) => {}
        }
    }

    pub(super) fn begin_write(&mut self, now: Instant, write: PendingWrite) {
        self.begin(now, write.record.id, Operation::Write(Box::new(write)));
    }

    /// For a session from the backlog: sends the operation that has waited, or else the repair that
    /// the session needs.
    pub(super) fn send_queued(&mut self, now: Instant, id: SessionId) {
        let Some(session) = self.sessions.get(id) else { return };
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
        let Some(session) = self.sessions.get_mut(id) else { return };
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
                if !gateway.packages.tgsec && new.record.spec.has_transports() {
                    // An older gateway has taken this one's place. It would relay the call in clear.
                    gateway.writing.remove(&id);
                    let Some(write) = session.take_write() else { return };
                    return self.abandon_write(now, write, Refusal::NoEncryption, false);
                }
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
        gateway.association.request(now, Purpose::Operation { id, serial: session.serial }, action);
    }

    /// Makes sure that the owner of a measurement or a release is answered within `timeout`.
    pub(super) fn answer_within(&mut self, now: Instant, id: SessionId, timeout: Duration) {
        let Some(session) = self.sessions.get(id) else { return };
        let gateway = &self.gateways[session.gateway];
        if gateway.has_left || gateway.is_unreachable(now) {
            self.answer_without_gateway(now, id);
        } else if session.operation.is_some() {
            self.timers.set(id, Timer::Answer, now + timeout);
        }
    }

    /// Answers the owner of a measurement or a release without the gateway's statistics. A release
    /// goes on.
    pub(super) fn answer_without_gateway(&mut self, now: Instant, id: SessionId) {
        match self.sessions.get_mut(id).and_then(|session| session.operation.as_mut()) {
            Some(Operation::Measure) => self.finish_counting(now, id),
            Some(Operation::Release { is_awaited: is_awaited @ true }) => {
                *is_awaited = false;
                self.notices.push_back(Notice::Done(id, Ok(())));
            }
            _ => {}
        }
    }

    /// Finishes a measurement or a release, with the gateway's statistics or without them. After a
    /// release, the session's usage is final.
    fn finish_counting(&mut self, now: Instant, id: SessionId) {
        let Some(session) = self.sessions.get_mut(id) else { return };
        session.serial = session.serial.wrapping_add(1);
        self.timers.cancel(id, Timer::Answer);
        let Some(Operation::Release { is_awaited }) = session.operation.take() else {
            self.notices.push_back(Notice::Done(id, Ok(())));
            return self.resume(now, id);
        };
        self.gateways[session.gateway].sessions.remove(&id);
        if let Some(session) = self.sessions.get(id) {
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

    /// Starts what has waited for a session's operation to finish.
    pub(super) fn resume(&mut self, now: Instant, id: SessionId) {
        self.decide_queued_rsvp(now, id);
        if self
            .sessions
            .get(id)
            .is_some_and(|session| session.is_stale && session.operation.is_none())
        {
            self.retry_later(now, id);
        }
    }

    /// A session that has ended stops waiting: the first time for its gateway, and the second time
    /// for its owner.
    pub(super) fn handle_linger(&mut self, now: Instant, id: SessionId) {
        match self.sessions.get(id) {
            Some(session) if session.is_releasing() => {
                self.gateways[session.gateway].discard(session.context.clone());
                self.finish_counting(now, id);
            }
            _ => _ = self.remove(id),
        }
    }

    /// Reports the usage of the sessions whose release is not confirmed. The controller is about to
    /// stop, and that usage would be lost with it.
    pub(crate) fn stop_waiting_for_releases(&mut self) {
        let releasing = self.sessions.iter_mut().filter(|session| session.is_releasing());
        for id in Vec::from_iter(releasing.map(|session| session.record.id)) {
            self.finish_counting(self.last_turn(), id);
        }
    }

    pub(super) fn retry_later(&mut self, now: Instant, id: SessionId) {
        let Some(session) = self.sessions.get(id) else { return };
        self.timers.set(id, Timer::Retry, now + FIRST_RETRY * (1 << session.refusal_count.min(3)));
    }

    /// Retries join the backlog, so that many of them cannot crowd out the owners' requests.
    pub(super) fn handle_retry(&mut self, id: SessionId) {
        let Some(session) = self.sessions.get(id) else { return };
        let gateway = &mut self.gateways[session.gateway];
        if gateway.accepts_backlog() {
            gateway.backlog.push_session(id);
        }
    }

    /// Takes a gateway's reply to the operation that a session had with this serial.
    pub(super) fn handle_reply(
        &mut self,
        now: Instant,
        gateway: usize,
        id: SessionId,
        serial: u32,
        reply: &Reply,
    ) {
        let waiting = self.sessions.get_mut(id).filter(|session| {
            (session.gateway, session.serial) == (gateway, serial) && session.operation.is_some()
        });
        let Some(session) = waiting else {
            // No one waits for this reply, so a context that its request has made belongs to no
            // session.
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
            Some(error) if is_unknown_context(error) => {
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
}
