//! Transactions that run in slices, and replies that take several messages.

use std::time::Instant;

use tidegate_h248::ast::Action;
use tidegate_shared::MediaPlane;

use super::{Debt, Delivery, Segments, Sweep};
use crate::association::Association;
use crate::model::Model;
use crate::outbox::{Outbox, StoreMark};

pub(super) struct Long {
    pub(super) debt: Debt,
    /// `None` once all of it has run.
    pub(super) sweep: Option<Sweep>,
    pub(super) segments: Segments,
    /// The reply so far, for a controller that takes no segments.
    pub(super) whole: Option<Vec<Action>>,
    /// No segment leaves until the changes up to here are stored.
    pub(super) stored_by: Option<StoreMark>,
}

impl Long {
    fn can_run(&self, model: &Model, outbox: &Outbox) -> bool {
        self.sweep.as_ref().is_some_and(|sweep| sweep.can_run(model))
            && self.segments.is_hungry(outbox)
    }

    fn is_stored(&self, outbox: &Outbox) -> bool {
        self.stored_by.is_none_or(|mark| outbox.has_stored(mark))
    }

    pub(super) fn poll_timeout(&self, model: &Model, outbox: &Outbox) -> Option<Instant> {
        let run = self.can_run(model, outbox).then_some(model.clock.0);
        let pending = (!self.segments.awaits_controller()).then_some(self.debt.next_pending);
        let segments = self.segments.poll_timeout(&model.root, outbox, self.is_stored(outbox));
        [run, pending, segments].into_iter().flatten().min()
    }
}

impl Delivery {
    /// All of them together run one slice in a turn, each in its turn.
    pub(super) fn advance_long(
        &mut self,
        now: Instant,
        association: &mut Association,
        (model, plane, outbox): (&mut Model, &mut dyn MediaPlane, &mut Outbox),
    ) {
        if let Some(at) = self.long.iter().position(|long| long.can_run(model, outbox)) {
            self.long[at..].rotate_left(1);
            if let Some(sweep) = self.long.last_mut().and_then(|long| long.sweep.as_mut()) {
                sweep.run(now, model, plane);
            }
        }
        for mut long in std::mem::take(&mut self.long) {
            let collected = long.sweep.as_mut().and_then(|sweep| sweep.collect(model, plane));
            let mut redirection = (None, None);
            if let Some((actions, is_last)) = collected {
                if long.sweep.as_ref().is_some_and(|sweep| sweep.changes_state) {
                    long.stored_by = Some(outbox.mark());
                }
                match &mut long.whole {
                    Some(whole) => whole.extend(actions),
                    None => long.segments.extend(actions, is_last, outbox),
                }
                if let Some(sweep) = long.sweep.take_if(|_| is_last || long.segments.is_complete())
                {
                    self.failed += u64::from(sweep.has_error);
                    self.latencies.record(now.saturating_duration_since(long.debt.arrived));
                    redirection = sweep.redirection;
                }
            }
            let unfinished = self.send_long(now, long, model, outbox);
            self.long.extend(unfinished);
            association.redirect(now, redirection, model);
        }
    }

    /// Sends what can be sent of its reply. Gives it back unless that was all.
    fn send_long(
        &mut self,
        now: Instant,
        mut long: Long,
        model: &Model,
        outbox: &mut Outbox,
    ) -> Option<Long> {
        if let Some(whole) = long.whole.take_if(|_| long.sweep.is_none()) {
            self.pay_or_refuse(now, long.debt, whole, outbox);
            return None;
        } else if let Some(whole) = long.segments.take_whole(outbox) {
            let (debt, actions) = self.pay(now, long.debt, Ok(whole), outbox)?;
            long.debt = debt;
            long.segments.extend(actions, true, outbox);
        }
        let is_stored = long.is_stored(outbox);
        let Long { debt, segments, .. } = &mut long;
        segments.transmit(now, debt, &model.root, is_stored, outbox);
        if segments.awaits_controller() {
            debt.next_pending = now + model.root.provisional_timer();
        }
        debt.send_pending_if_due(now, &model.root, outbox);
        if !segments.is_over(now, &model.root) {
            return Some(long);
        } else if !debt.is_orphan {
            // The segments are not kept, so a repeated request gets nothing.
            self.responder.finish(now, debt.peer, debt.id, &[]);
            self.responder.handle_ack(debt.peer, &(debt.id..=debt.id));
        }
        None
    }
}
