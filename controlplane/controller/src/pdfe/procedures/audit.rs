//! The audit that brings a gateway and the sessions into step, whenever contact with the gateway
//! begins. A known session that the gateway lacks is restored, and an unknown one is adopted. This
//! is how a controller learns its calls back after a restart.
//!
//! A context is subtracted only if it is half made, if it is the lesser copy of another, or if its
//! session is known to have ended. The work goes in batches, which a [`Reconciliation`] orders.

use std::time::Instant;

use tidegate_h248::ast::{ContextId, Reply};

use crate::pdfe::gateway::GatewayState;
use crate::pdfe::outcome::{EndCause, Notice, Refusal};
use crate::pdfe::reconciliation::{Reconciliation, ReconciliationStep};
use crate::pdfe::session::Session;
use crate::pdfe::timers::Timer;
use crate::pdfe::{BATCH_SIZE, Pdfe};
use crate::rw::audit::{AuditedContext, GatewayCopy};
use crate::spec::{Lifetime, SessionId};
use crate::trcfe::Holder;

impl Pdfe {
    /// Keeps the contexts with a record from one segment of the audit's reply.
    pub(super) fn collect_audit_reply(&mut self, now: Instant, index: usize, reply: &Reply) {
        let gateway = &mut self.gateways[index];
        let GatewayState::Auditing(found) = &mut gateway.state else { return };
        gateway.last_served = now;
        for action in reply.result.iter().flatten() {
            let ContextId::Id(context_id) = action.context else { continue };
            for command in action.commands.iter().filter(|command| AuditedContext::is_ours(command))
            {
                found.entry(context_id).or_default().add(command, &self.owner_kinds);
            }
        }
    }

    pub(super) fn begin_reconciliation(&mut self, now: Instant, index: usize) {
        let gateway = &mut self.gateways[index];
        let GatewayState::Auditing(found) = &mut gateway.state else { return };
        let reconciliation = Reconciliation::new(std::mem::take(found), self.counters.adopted);
        gateway.state = GatewayState::Reconciling(Box::new(reconciliation));
        gateway.has_left = false;
        self.reconcile(now, index);
    }

    /// Does one batch of steps, if the gateway's audit has been answered.
    pub(super) fn reconcile(&mut self, now: Instant, index: usize) {
        for _ in 0..BATCH_SIZE {
            let Some(reconciliation) = self.gateways[index].reconciliation() else { return };
            match reconciliation.next_step() {
                ReconciliationStep::Read(context_id, found) => {
                    self.read_context(index, context_id, found)
                }
                ReconciliationStep::CompareKnown(first) => self.match_known(now, index, first),
                ReconciliationStep::Unclaimed(copy) => self.adopt_or_discard(now, index, copy),
                ReconciliationStep::Finished => {
                    let to_restore = reconciliation.lost;
                    let to_take_over = self.counters.adopted - reconciliation.adopted_before;
                    let gateway = &mut self.gateways[index];
                    tracing::info!(gateway = %gateway.address, to_take_over, to_restore, "a gateway is up");
                    gateway.state = GatewayState::Up;
                    if std::mem::take(&mut gateway.needs_first_audit) {
                        self.notices.push_back(Notice::FirstAuditDone);
                    }
                }
            }
            self.gateways[index].last_served = now;
        }
    }

    fn read_context(&mut self, index: usize, context_id: u32, found: AuditedContext) {
        let gateway = &mut self.gateways[index];
        if found.is_unreadable {
            return gateway.warn_throttled(format_args!(
                "context {context_id} has a record that this version cannot read, and is left alone"
            ));
        }
        let copy = match found.assemble(context_id) {
            Ok(copy) => copy,
            Err(half_made) => return gateway.discard(Some(half_made)),
        };
        let known = self.sessions.get(copy.record.id).and_then(|session| session.context.as_ref());
        let Some(reconciliation) = gateway.reconciliation() else { return };
        let lesser = reconciliation.add_copy(copy, known.map(|context| context.id));
        gateway.discard(lesser);
    }

    /// Compares the gateway's first known session from `first` on with the gateway's copy, and
    /// queues the repair that it needs.
    fn match_known(&mut self, now: Instant, index: usize, first: SessionId) {
        let gateway = &mut self.gateways[index];
        let Some(&id) = gateway.sessions.range(first..).next() else { return };
        let Some(reconciliation) = gateway.reconciliation() else { return };
        let copy = reconciliation.claim(id);
        let Some(session) = self.sessions.get_mut(id) else { return };
        let earlier = session.context.take();
        gateway.unindex_context(earlier.as_ref(), id);
        match copy {
            Some(GatewayCopy { context, record, is_consistent }) => {
                session.is_stale |= !is_consistent
                    || record.revision != session.record.revision
                    || session.operation.is_some()
                    || earlier.is_none_or(|earlier| earlier.id != context.id);
                if session.ended.is_none() {
                    gateway.index_context(&context, id);
                }
                session.context = Some(context);
            }
            None if session.is_opening() => {}
            None => {
                session.is_stale = true;
                session.lost_since.get_or_insert(now);
            }
        }
        if session.is_stale || session.has_old_times || session.operation.is_some() {
            gateway.backlog.push_session(id);
        }
        self.review_bearer(id);
    }

    /// Decides about a context whose session the PD-FE does not have on this gateway.
    fn adopt_or_discard(&mut self, now: Instant, index: usize, copy: GatewayCopy) {
        let id = copy.record.id;
        // An Add that a gateway did not answer was sent to the next gateway, with a higher
        // revision. If the first gateway's copy has been adopted already, it gives way to this one.
        let is_outranked = |known: &Session| {
            known.adoption.is_some()
                && known.is_active()
                && known.record.revision < copy.record.revision
        };
        if self.sessions.get(id).is_some_and(|known| is_outranked(known) && !known.is_busy()) {
            if let Some(known) = self.remove(id) {
                self.gateways[known.gateway].discard(known.context);
            }
        } else if self.sessions.was_adopted(id) || copy.record.key == self.tokens.session_key(id) {
            // This controller has had the session, and it has ended or is on another gateway.
            return self.gateways[index].discard(Some(copy.context));
        }
        self.adopt(now, index, copy);
    }

    /// Takes over a session of an earlier controller, even above a limit.
    fn adopt(&mut self, now: Instant, index: usize, copy: GatewayCopy) {
        let GatewayCopy { context, mut record, is_consistent } = copy;
        let (id, holder) = (record.id, Holder::of(&record));
        // The wall clock may have been stepped back since these were written.
        let wall_clock = self.wall_clock(now);
        record.started = record.started.min(wall_clock);
        record.committed = record.committed.map(|committed| committed.min(wall_clock));
        // The lifetime starts anew, because the owner could not refresh the session while no
        // controller had it.
        if let Lifetime::Refreshed { seconds } = record.spec.owner.lifetime() {
            let lifetime = seconds.map(|seconds| 1000 * u64::from(seconds));
            record.spec.expires = lifetime.map(|lifetime| wall_clock + lifetime);
        }
        let charges = self.admission.charges(index, &record.spec).unwrap_or_default();
        // The resources are checked again only under the links that the session was admitted on.
        // Under others, as after a reload, a call above a lowered limit stays.
        let checked = (record.topology == self.admission.topology.digest)
            .then(|| self.admission.check_resources(index, &record));

        self.sessions.mark_adopted(id);
        self.counters.adopted += 1;

        let gateway = &mut self.gateways[index];
        gateway.index_context(&context, id);
        if !is_consistent {
            gateway.backlog.push_session(id);
        }
        let mut session = Session::new(record, index);
        (session.context, session.is_stale) = (Some(context), !is_consistent);
        (session.charges, session.adoption) = (charges.clone(), Some(self.counters.adopted));
        self.insert(session);
        self.admission.ledger.settle(holder, charges);
        self.restart_lifetime(now, id);
        self.review_bearer(id);
        self.resolve_duplicate_name(now, id);
        match checked {
            Some(Ok(admitted)) => {
                for victim in admitted.preempted {
                    self.abort(now, victim, EndCause::Preempted);
                }
            }
            Some(Err(Refusal::NoRoom(link, class)))
                if self.admission.ledger.competes_with_emergency(holder, &link, &class) =>
            {
                self.abort(now, id, EndCause::Preempted)
            }
            // The links are the same as when it was admitted, so the operator has taken one down.
            Some(Err(Refusal::NoPath(node))) => self.abort(now, id, EndCause::NoPath(node)),
            _ => {}
        }
    }

    /// An owner that found its session unknown may have set it up again under the same name. If
    /// names are unique, the newer session takes the owner's requests, and the older one stays
    /// while it has media.
    fn resolve_duplicate_name(&mut self, now: Instant, id: SessionId) {
        let Some(spec) = self.sessions.get(id).map(|session| &session.record.spec) else { return };
        if !spec.properties().has_unique_name {
            return;
        }
        let duplicate = self
            .sessions
            .find(&spec.owner.key())
            .find(|(other, one)| *other != id && !one.is_superseded);
        let Some((other, duplicate)) = duplicate else { return };
        let is_newer = duplicate.adoption.is_some() && other < id;
        let (new, old) = if is_newer { (id, other) } else { (other, id) };
        self.supersede(new, old);
        self.timers.cancel(old, Timer::Lifetime);
        self.watch_media(now, old);
    }
}
