//! What follows a write of a session's record to its gateway. A confirmed write becomes the
//! session's state. After a failed one, a new session tries another gateway, and an existing
//! session is repaired, which means that its last good record is written again.

use std::time::Instant;

use tidegate_h248::ErrorCode;
use tidegate_h248::ast::Reply;

use crate::pdfe::Pdfe;
use crate::pdfe::media_check::media_timeout;
use crate::pdfe::outcome::{EndCause, Notice, Refusal};
use crate::pdfe::session::{Operation, PendingWrite, WriteReason};
use crate::rw::read::{self, is_unknown_context};
use crate::spec::SessionId;
use crate::trcfe::Holder;

impl Pdfe {
    pub(super) fn write_confirmed(&mut self, now: Instant, write: PendingWrite, reply: &Reply) {
        let PendingWrite { mut record, charges, reason } = write;
        let id = record.id;
        let Some(session) = self.sessions.get_mut(id) else { return };
        read::bindings(reply, &mut record.spec);
        session.context = session.context.take().or_else(|| read::added_context(reply));
        if let Some(context) = &mut session.context {
            context.streams = record.spec.media.iter().map(|media| media.number).collect();
            self.gateways[session.gateway].index_context(context, id);
        }
        self.admission.ledger.settle(Holder::of(&record), charges.clone());
        (session.record, session.charges) = (record, charges);
        (session.is_stale, session.refusal_count) = (false, 0);
        if session.lost_since.take().is_some() {
            self.counters.restored += 1;
            self.review_bearer(id);
        }
        match reason {
            WriteReason::Open { .. } | WriteReason::Change => {
                self.counters.opened += u64::from(matches!(reason, WriteReason::Open { .. }));
                if let Some(session) = self.sessions.get_mut(id) {
                    session.awaits_owner = false;
                }
                self.forget_reported_silence(id);
                self.notices.push_back(Notice::Done(id, Ok(())));
            }
            WriteReason::Rsvp { side, granted, bearer, .. } => {
                self.notices.extend(bearer.map(|bearer| Notice::Bearer(id, bearer)));
                self.send_rsvp_decision(now, id, side, granted);
            }
            WriteReason::Repair => {}
        }
        self.restart_lifetime(now, id);
        self.decide_queued_rsvp(now, id);
    }

    pub(super) fn write_refused(&mut self, now: Instant, write: PendingWrite, reply: &Reply) {
        let id = write.record.id;
        let (Some(session), Some(error)) = (self.sessions.get_mut(id), reply.error()) else {
            return;
        };
        let gateway = &mut self.gateways[session.gateway];
        gateway.discard(read::added_context(reply));
        // The gateway may have announced its draining to an earlier process of this controller.
        gateway.is_draining |= error.code == ErrorCode::SERVICE_UNAVAILABLE;
        if is_unknown_context(error)
            && let Some(context) = session.context.take()
        {
            // The gateway has lost the context without saying so. The write waits in the
            // backlog, behind the Subtract that frees whatever is left of its ports.
            gateway.unindex_context(Some(&context), id);
            gateway.discard(Some(context));
            gateway.backlog.push_session(id);
            gateway.writing.insert(id);
            if !matches!(write.reason, WriteReason::Open { .. }) {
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

    /// Gives up a write that has been taken from its session. With `has_changed`, the gateway may
    /// have carried out a part of it, so the session is repaired.
    pub(super) fn abandon_write(
        &mut self,
        now: Instant,
        write: PendingWrite,
        refusal: Refusal,
        has_changed: bool,
    ) {
        let PendingWrite { mut record, reason, .. } = write;
        let id = record.id;
        match reason {
            WriteReason::Open { tried_gateways } => {
                let old = self.remove(id);
                let replaces = old.as_ref().and_then(|session| session.replaces);
                if let Some(session) = old {
                    self.gateways[session.gateway].discard(session.context);
                }
                // The higher revision lets an audit tell the new context from one that the first
                // gateway may have made.
                record.revision = record.revision.wrapping_add(1);
                match (self.select_gateway(now, record, tried_gateways), replaces) {
                    (Ok(()), Some(old)) => self.sessions.supersede(id, old),
                    (Ok(()), None) => {}
                    // The owner gets the first gateway's refusal, which says more than "no
                    // gateway".
                    (Err(_), _) => self.refuse_opening(id, refusal),
                }
                return;
            }
            WriteReason::Repair => return self.repair_failed(now, id, refusal),
            WriteReason::Change => {
                self.counters.refused += 1;
                self.notices.push_back(Notice::Done(id, Err(refusal)));
            }
            WriteReason::Rsvp { side, refused, .. } => {
                self.send_rsvp_decision(now, id, side, refused)
            }
        }
        let Some(session) = self.sessions.get_mut(id) else { return };
        if has_changed {
            // The good record gets a later revision, so that an audit cannot mistake half of the
            // failed write for it.
            (session.record.revision, session.is_stale) = (record.revision.wrapping_add(1), true);
            self.repair(now, id);
        } else {
            if !session.is_stale {
                self.admission.ledger.settle(Holder::of(&session.record), session.charges.clone());
            }
            self.resume(now, id);
        }
    }

    /// The session stays as the gateway has it, and the repair is tried again. If the gateway has
    /// nothing of the session, no packet can pass, so the media time-out runs here.
    fn repair_failed(&mut self, now: Instant, id: SessionId, refusal: Refusal) {
        let Some(session) = self.sessions.get_mut(id) else { return };
        session.is_stale = true;
        if refusal == Refusal::GatewayTimeout {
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

    /// Writes the session's record to its gateway. If the gateway is down, that follows its audit.
    pub(super) fn repair(&mut self, now: Instant, id: SessionId) {
        let Some(session) = self.sessions.get_mut(id).filter(|session| session.ended.is_none())
        else {
            return;
        };
        if self.gateways[session.gateway].is_up() {
            let (record, charges) = (session.record.clone(), session.charges.clone());
            session.has_old_times = false;
            self.begin_write(now, PendingWrite { record, charges, reason: WriteReason::Repair });
        } else {
            session.is_stale = true;
            self.handle_retry(id);
        }
    }
}
