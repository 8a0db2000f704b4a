//! Keeps each SRTP sender's reservation of indexes ahead of its packets.
//!
//! A slow pass marks the contexts whose senders are running low. Saving such a context makes a new
//! reservation, and once that batch is stored the sender may use it.

use std::collections::BTreeSet;
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use tidegate_srtp::{Reservation, Sender};

use crate::ids::{ContextNumber, RecordKey};
use crate::model::{Context, Model};

/// From the end of one pass to the start of the next.
const INTERVAL: Duration = Duration::from_millis(250);
const CONTEXTS_PER_TURN: usize = 256;

/// A reservation in a batch. It does not keep the keys of a call that ends meanwhile.
pub(crate) struct Reserved(Weak<Sender>, Reservation);

impl Reserved {
    pub(super) fn new(sender: &Arc<Sender>, reservation: Reservation) -> Self {
        Self(Arc::downgrade(sender), reservation)
    }
}

fn senders(context: &Context) -> impl Iterator<Item = &Arc<Sender>> {
    context.terminations.iter().flat_map(|one| &one.keys).flat_map(|ring| ring.senders())
}

#[derive(Default)]
pub(super) struct Reserving {
    /// The contexts that had senders when they were last saved or restored.
    watched: BTreeSet<ContextNumber>,
    /// When the next slice of the pass is due, and where it starts.
    next: Option<(Instant, ContextNumber)>,
    /// Those of the batch in hand.
    unconfirmed: Vec<Reserved>,
}

impl Reserving {
    /// For restored contexts. If the records `may_be_old`, their reservations are not relied on.
    pub(super) fn resume(&mut self, now: Instant, model: &Model, may_be_old: bool) {
        for (&id, context) in model.contexts.range(..) {
            for sender in senders(context) {
                self.watched.insert(id);
                if may_be_old {
                    sender.forget_sources();
                }
            }
        }
        self.next = (!self.watched.is_empty()).then_some((now, 0));
    }

    /// Takes what saving a context has reserved.
    pub(super) fn note_saved(
        &mut self,
        now: Instant,
        id: ContextNumber,
        reserved: &mut Vec<Reserved>,
    ) {
        if !reserved.is_empty() {
            self.watched.insert(id);
            self.next.get_or_insert((now + INTERVAL, 0));
            self.unconfirmed.append(reserved);
        }
    }

    pub(super) fn handle_stored(&mut self) {
        for Reserved(sender, reservation) in self.unconfirmed.drain(..) {
            sender.upgrade().inspect(|sender| sender.confirm(&reservation));
        }
    }

    pub(super) fn poll_timeout(&self) -> Option<Instant> {
        self.next.map(|(due, _)| due)
    }

    pub(super) fn advance(&mut self, now: Instant, model: &mut Model) {
        let Some((_, first)) = self.next.filter(|&(due, _)| due <= now) else { return };
        let mut slice =
            Vec::from_iter(self.watched.range(first..).take(CONTEXTS_PER_TURN + 1).copied());
        let rest = slice.drain(slice.len().min(CONTEXTS_PER_TURN)..).next();
        for id in slice {
            let mut all = model.contexts.get(id).into_iter().flat_map(senders).peekable();
            if all.peek().is_none() {
                self.watched.remove(&id);
            } else if all.any(|sender| sender.needs_reservation()) {
                model.dirty.mark(RecordKey::Context(id));
            }
        }
        self.next = match rest {
            Some(id) => Some((now, id)),
            None => (!self.watched.is_empty()).then_some((now + INTERVAL, 0)),
        };
    }
}
