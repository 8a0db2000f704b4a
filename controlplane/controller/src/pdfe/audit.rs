//! The audit that brings a gateway and the sessions into step, a slice at a time.
//!
//! A context is subtracted only if it is half made, if it is the lesser copy of another, or if its
//! session is known to have ended. Any other is taken over.

use std::collections::BTreeMap;
use std::collections::btree_map::Entry;
use std::time::Instant;

use tidegate_h248::ast::{ContextId, Reply};

use super::admission::precedence;
use super::gateway::GatewayState;
use super::timers::Timer;
use super::{BATCH_SIZE, EndCause, Notice, Pdfe, Refusal, Session, token};
use crate::rw::GatewayContext;
use crate::rw::read::AuditedContext;
use crate::spec::{Owner, SessionId, SessionRecord};

pub(super) struct Reconciliation {
    /// First each context is read into `copies`.
    found: BTreeMap<u32, AuditedContext>,
    /// Then each known session, from `next_known` on, takes its own out. The rest are taken over.
    copies: BTreeMap<SessionId, GatewayCopy>,
    next_known: Option<SessionId>,
    lost: usize,
    adopted_before: u64,
}

/// A session as the gateway has it.
struct GatewayCopy {
    context: GatewayContext,
    record: SessionRecord,
    /// Both its terminations follow the record.
    is_consistent: bool,
}

impl Pdfe {
    pub(super) fn collect_audit_reply(&mut self, now: Instant, at: usize, reply: &Reply) {
        let gateway = &mut self.gateways[at];
        let GatewayState::Auditing(found) = &mut gateway.state else { return };
        gateway.last_served = now;
        for action in reply.result.iter().flatten() {
            let ContextId::Id(context_id) = action.context else { continue };
            for command in action.commands.iter().filter(|command| AuditedContext::is_ours(command))
            {
                found.entry(context_id).or_default().add(command);
            }
        }
    }

    pub(super) fn begin_reconciliation(&mut self, now: Instant, at: usize) {
        let gateway = &mut self.gateways[at];
        let GatewayState::Auditing(found) = &mut gateway.state else { return };
        gateway.state = GatewayState::Reconciling(Box::new(Reconciliation {
            found: std::mem::take(found),
            copies: BTreeMap::new(),
            next_known: Some(0),
            lost: 0,
            adopted_before: self.counters.adopted,
        }));
        gateway.has_left = false;
        self.reconcile(now, at);
    }

    fn reconciliation(&mut self, at: usize) -> Option<&mut Reconciliation> {
        match &mut self.gateways[at].state {
            GatewayState::Reconciling(reconciliation) => Some(reconciliation),
            _ => None,
        }
    }

    /// Does one slice, if an audit has been answered.
    pub(super) fn reconcile(&mut self, now: Instant, at: usize) {
        for _ in 0..BATCH_SIZE {
            let Some(reconciliation) = self.reconciliation(at) else { return };
            if let Some((context_id, found)) = reconciliation.found.pop_first() {
                self.read_context(at, context_id, found);
            } else if let Some(first) = reconciliation.next_known {
                self.match_known(now, at, first);
            } else if let Some((_, copy)) = reconciliation.copies.pop_first() {
                self.adopt_or_discard(now, at, copy);
            } else {
                let (to_restore, adopted_before) =
                    (reconciliation.lost, reconciliation.adopted_before);
                let (gateway, to_take_over) =
                    (&mut self.gateways[at], self.counters.adopted - adopted_before);
                tracing::info!(gateway = %gateway.address, to_take_over, to_restore, "a gateway is up");
                gateway.state = GatewayState::Up;
                if std::mem::take(&mut gateway.needs_first_audit) {
                    self.notices.push_back(Notice::FirstAuditDone);
                }
            }
            self.gateways[at].last_served = now;
        }
    }

    fn read_context(&mut self, at: usize, context_id: u32, found: AuditedContext) {
        if found.is_unreadable {
            return self.gateways[at].warn_throttled(format_args!(
                "context {context_id} has a record that this version cannot read, and is left alone"
            ));
        }
        let mut copy = match found.assemble(context_id) {
            (context, Some((record, is_consistent))) => {
                GatewayCopy { context, record, is_consistent }
            }
            (context, None) => return self.gateways[at].discard(Some(context)),
        };
        // A late copy of an Add makes a second context, of which no endpoint has been told.
        let known = self.sessions.get(&copy.record.id).and_then(|session| session.context.as_ref());
        let known = known.map(|context| context.id);
        let merit = |copy: &GatewayCopy| (Some(copy.context.id) == known, copy.record.revision);
        let Some(reconciliation) = self.reconciliation(at) else { return };
        match reconciliation.copies.entry(copy.record.id) {
            Entry::Vacant(entry) => _ = entry.insert(copy),
            Entry::Occupied(mut entry) => {
                if merit(&copy) > merit(entry.get()) {
                    std::mem::swap(&mut copy, entry.get_mut());
                }
                self.gateways[at].discard(Some(copy.context));
            }
        }
    }

    /// Compares the first session from `first` on with what the gateway has of it.
    fn match_known(&mut self, now: Instant, at: usize, first: SessionId) {
        let next = self.gateways[at].sessions.range(first..).next().copied();
        let Some(reconciliation) = self.reconciliation(at) else { return };
        reconciliation.next_known = next.and_then(|id| id.checked_add(1));
        let Some(id) = next else { return };
        let copy = reconciliation.copies.remove(&id);
        reconciliation.lost += usize::from(copy.is_none());

        let (gateway, Some(session)) = (&mut self.gateways[at], self.sessions.get_mut(&id)) else {
            return;
        };
        let earlier = session.context.take();
        gateway.unindex_context(earlier.as_ref(), id);
        match copy {
            Some(GatewayCopy { context, record, is_consistent }) => {
                session.is_stale |= !is_consistent
                    || record.revision != session.record.revision
                    || session.operation.is_some()
                    || earlier.is_none_or(|earlier| earlier.id != context.id);
                if session.ended.is_none() {
                    gateway.by_context.insert(context.id, id);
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
            gateway.to_send.push_back(id);
        }
        self.review_bearer(id);
    }

    /// Decides about a context whose session is not among the gateway's.
    fn adopt_or_discard(&mut self, now: Instant, at: usize, copy: GatewayCopy) {
        let id = copy.record.id;
        // An Add that met a silent gateway went on to the next, with a higher revision. If the one
        // that was left behind has been taken over first, it makes way.
        let is_outranked = |known: &Session| {
            known.adoption.is_some()
                && known.is_active()
                && known.record.revision < copy.record.revision
        };
        if self.sessions.get(&id).is_some_and(|known| is_outranked(known) && !known.is_busy()) {
            if let Some(known) = self.remove(id) {
                self.gateways[known.gateway].discard(known.context);
            }
        } else if self.adopted.contains(&id) || copy.record.key == token::derive(&self.secret, id) {
            // This controller has had the session, and it has ended or stands elsewhere.
            return self.gateways[at].discard(Some(copy.context));
        }
        self.adopt(now, at, copy);
    }

    /// Takes over a session from before this controller's start, even above a limit.
    fn adopt(&mut self, now: Instant, at: usize, copy: GatewayCopy) {
        let GatewayCopy { context, mut record, is_consistent } = copy;
        let (id, state) = (record.id, precedence(&record));
        // The wall clock may have been stepped back since these were written.
        let wall_clock = self.wall_clock(now);
        record.started = record.started.min(wall_clock);
        record.committed = record.committed.map(|committed| committed.min(wall_clock));
        // Its owner could not refresh it meanwhile, and its times may be from before a clock's step.
        if let Owner::Rs(client) = &record.spec.owner {
            let lifetime = client.lifetime.map(|seconds| 1000 * u64::from(seconds));
            record.spec.expires = lifetime.map(|lifetime| wall_clock + lifetime);
        }
        let charges = self.charges(at, &record.spec).unwrap_or_default();
        // Under other links, as after a reload, calls above a lowered limit stay as they are.
        let checked =
            (record.topology == self.topology.digest).then(|| self.check_resources(at, &record));

        self.next_id = self.next_id.max(id);
        self.counters.adopted += 1;
        self.adopted.insert(id);
        let gateway = &mut self.gateways[at];
        gateway.by_context.insert(context.id, id);
        gateway.to_send.extend((!is_consistent).then_some(id));
        let mut session = Session::new(record, at);
        (session.context, session.is_stale) = (Some(context), !is_consistent);
        (session.charges, session.adoption) = (charges.clone(), Some(self.counters.adopted));
        self.insert(session);
        self.ledger.settle(state, charges);
        self.restart_lifetime(now, id);
        self.review_bearer(id);
        self.resolve_duplicate_name(now, id);
        match checked {
            Some(Ok((_, victims))) => {
                for victim in victims {
                    self.abort(now, victim, EndCause::Preempted);
                }
            }
            Some(Err(Refusal::NoRoom(link, class))) if self.ledger.yields(state, &link, &class) => {
                self.abort(now, id, EndCause::Preempted)
            }
            // The links are the same as when it was admitted, so the operator has taken one down.
            Some(Err(Refusal::NoPath(node))) => self.abort(now, id, EndCause::NoPath(node)),
            _ => {}
        }
    }

    /// A Diameter owner that found its session unknown may have set it up again. The newer one
    /// takes its requests, and the older one stays while it has media.
    fn resolve_duplicate_name(&mut self, now: Instant, id: SessionId) {
        let Some(owner @ Owner::Rs(_)) = self.sessions.get(&id).map(|one| &one.record.spec.owner)
        else {
            return;
        };
        let duplicate =
            self.find(&owner.key()).find(|(other, one)| *other != id && !one.is_superseded);
        let Some((other, duplicate)) = duplicate else { return };
        let is_newer = duplicate.adoption.is_some() && other < id;
        let (new, old) = if is_newer { (id, other) } else { (other, id) };
        self.supersede(new, old);
        self.timers.cancel(old, Timer::Lifetime);
        self.watch_media(now, old);
    }
}
