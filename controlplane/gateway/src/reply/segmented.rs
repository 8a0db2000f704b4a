//! Transactions that run in slices, and replies that take several messages.
//!
//! This file joins the two: it runs the next slice only when the controller has taken enough of the
//! reply so far, so that a slow controller bounds the memory in use.

use std::time::Instant;

use tidegate_h248::ast::Action;
use tidegate_shared::MediaPlane;

use super::{Delivery, PendingTransaction, Segments, SlicedTransaction};
use crate::association::Association;
use crate::model::Model;
use crate::outbox::{Outbox, StoreMark};
use crate::state::State;

pub(super) struct SegmentedReply {
    pub(super) transaction: PendingTransaction,
    /// It is `None` once all of the transaction has run.
    pub(super) sliced: Option<SlicedTransaction>,
    pub(super) segments: Segments,
    /// The reply so far, for a controller that takes no segments.
    pub(super) whole: Option<Vec<Action>>,
    /// No segment leaves until the changes up to here are stored.
    pub(super) stored_by: Option<StoreMark>,
}

impl SegmentedReply {
    fn can_run(&self, model: &Model, outbox: &Outbox) -> bool {
        self.sliced.as_ref().is_some_and(|sliced| sliced.can_run(model))
            && self.segments.wants_more(outbox)
    }

    fn is_stored(&self, outbox: &Outbox) -> bool {
        self.stored_by.is_none_or(|mark| outbox.has_stored(mark))
    }

    pub(super) fn poll_timeout(&self, model: &Model, outbox: &Outbox) -> Option<Instant> {
        let run = self.can_run(model, outbox).then_some(model.clock.last_set());
        let pending = (!self.segments.awaits_controller()).then_some(self.transaction.next_pending);
        let segments =
            self.segments.poll_timeout(model.root.settings(), outbox, self.is_stored(outbox));
        [run, pending, segments].into_iter().flatten().min()
    }
}

impl Delivery {
    /// Runs one slice of one transaction, taking them in rotation, and sends what each has ready.
    pub(super) fn advance_segmented(
        &mut self,
        now: Instant,
        association: &mut Association,
        state: &mut State,
        plane: &mut dyn MediaPlane,
        outbox: &mut Outbox,
    ) {
        if let Some(at) =
            self.segmented.iter().position(|segmented| segmented.can_run(&state.model, outbox))
        {
            self.segmented[at..].rotate_left(1);
            if let Some(sliced) =
                self.segmented.last_mut().and_then(|segmented| segmented.sliced.as_mut())
            {
                sliced.run(now, state, plane);
            }
        }
        for mut segmented in std::mem::take(&mut self.segmented) {
            let collected =
                segmented.sliced.as_mut().and_then(|sliced| sliced.collect(state, plane));
            let mut change = None;
            if let Some((actions, is_last)) = collected {
                if segmented.sliced.as_ref().is_some_and(|sliced| sliced.changes_state) {
                    segmented.stored_by = Some(outbox.mark());
                }
                match &mut segmented.whole {
                    Some(whole) => whole.extend(actions),
                    None => segmented.segments.extend(actions, is_last, outbox),
                }
                if let Some(sliced) =
                    segmented.sliced.take_if(|_| is_last || segmented.segments.is_complete())
                {
                    self.failed += u64::from(sliced.has_error);
                    self.latencies
                        .record(now.saturating_duration_since(segmented.transaction.arrived));
                    change = sliced.controller_change;
                }
            }
            let unfinished = self.send_segmented(now, segmented, &state.model, outbox);
            self.segmented.extend(unfinished);
            if let Some(change) = change {
                association.redirect(now, change, &mut state.model);
            }
        }
    }

    /// Sends what can be sent of its reply. Gives it back unless that was all.
    fn send_segmented(
        &mut self,
        now: Instant,
        mut segmented: SegmentedReply,
        model: &Model,
        outbox: &mut Outbox,
    ) -> Option<SegmentedReply> {
        if let Some(whole) = segmented.whole.take_if(|_| segmented.sliced.is_none()) {
            self.send_whole_or_refuse(now, segmented.transaction, whole, outbox);
            return None;
        } else if let Some(whole) = segmented.segments.take_whole(outbox) {
            let (transaction, actions) =
                self.send_whole(now, segmented.transaction, Ok(whole), outbox)?;
            segmented.transaction = transaction;
            segmented.segments.extend(actions, true, outbox);
        }
        let is_stored = segmented.is_stored(outbox);
        let SegmentedReply { transaction, segments, .. } = &mut segmented;
        segments.transmit(now, transaction, model.root.settings(), is_stored, outbox);
        if segments.awaits_controller() {
            transaction.next_pending = now + model.root.settings().provisional_timer();
        }
        transaction.send_pending_if_due(now, model.root.settings(), outbox);
        if !segments.is_over(now, model.root.settings()) {
            return Some(segmented);
        } else if !transaction.is_from_earlier_run {
            // The segments are not kept, so a repeated request gets nothing.
            self.responder.finish(now, transaction.peer, transaction.id, &[]);
            self.responder.handle_ack(transaction.peer, &(transaction.id..=transaction.id));
        }
        None
    }
}
