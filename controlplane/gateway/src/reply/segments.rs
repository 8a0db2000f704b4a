//! Sends a long reply in several messages, each of which the controller acknowledges. This is the
//! segmentation of H.248 version 3.
//!
//! [`Segments`] owns the actions that are yet to be sent and the segments that are not
//! acknowledged. It cuts, paces and repeats them through the outbox, and knows nothing of what they
//! say.

use std::collections::{BTreeMap, VecDeque};
use std::time::{Duration, Instant};

use tidegate_h248::ast::{Action, ContextId, Reply, Segment, Transaction};

use super::PendingTransaction;
use crate::fault::fault;
use crate::outbox::Outbox;
use crate::package::RootSettings;

/// Bytes in a segment, and segments that may be unacknowledged. Together they fit the default
/// receive buffer of a UDP socket.
const SEGMENT: usize = 16 << 10;
const WINDOW: usize = 6;
/// A controller that acknowledges nothing gets a window this often, until so many bytes are kept.
const PACE: Duration = Duration::from_millis(20);
const MAX_KEPT: usize = 64 << 20;

pub(super) struct Segments {
    /// Each with the length of its text.
    unsent: VecDeque<(Action, usize)>,
    unsent_size: usize,
    /// No more actions will come.
    is_complete: bool,
    sent: u16,
    unacknowledged: BTreeMap<u16, Vec<u8>>,
    kept: usize,
    is_acknowledging: bool,
    /// The controller has stopped listening, so the rest is thrown away.
    is_abandoned: bool,
    /// When a segment last left, and when one was last acknowledged or first sent.
    last_sent: Instant,
    last_progress: Instant,
    repetitions: u32,
}

impl Segments {
    pub(super) fn new(now: Instant) -> Self {
        let (unsent, unacknowledged) = Default::default();
        Self {
            unsent,
            unsent_size: 0,
            is_complete: false,
            sent: 0,
            unacknowledged,
            kept: 0,
            is_acknowledging: false,
            is_abandoned: false,
            last_sent: now,
            last_progress: now,
            repetitions: 0,
        }
    }

    /// An action that is too long for a segment is cut between its commands.
    pub(super) fn extend(&mut self, actions: Vec<Action>, is_last: bool, outbox: &Outbox) {
        self.is_complete = is_last;
        let mut stack: Vec<Action> =
            actions.into_iter().rev().filter(|_| !self.is_abandoned).collect();
        while let Some(mut action) = stack.pop() {
            let size =
                if action.commands.len() > 64 { usize::MAX } else { outbox.measure(&mut action) };
            if size > SEGMENT.min(outbox.limit) && action.commands.len() > 1 {
                let commands = action.commands.split_off(action.commands.len() / 2);
                stack.push(Action {
                    error: action.error.take(),
                    ..Action::new(action.context, commands)
                });
                stack.push(action);
            } else {
                self.unsent_size += size;
                self.unsent.push_back((action, size));
            }
        }
    }

    fn has_started(&self) -> bool {
        self.sent > 0
    }

    /// Whether a segment has been sent and not acknowledged.
    pub(super) fn awaits_controller(&self) -> bool {
        !self.unacknowledged.is_empty()
    }

    /// Whether it should be given more. The first segment waits until one message would not do.
    pub(super) fn wants_more(&self, outbox: &Outbox) -> bool {
        !self.is_complete && self.unsent_size <= outbox.limit.max(WINDOW * SEGMENT)
    }

    /// The whole reply, if it turns out to need no segments.
    pub(super) fn take_whole(&mut self, outbox: &Outbox) -> Option<Vec<Action>> {
        let is_untouched = !self.has_started() && !self.is_abandoned;
        let fits = self.is_complete && is_untouched && self.unsent_size <= outbox.limit;
        fits.then(|| self.unsent.drain(..).map(|(action, _)| action).collect())
    }

    pub(super) fn acknowledge(&mut self, now: Instant, number: u16) {
        if let Some(text) = self.unacknowledged.remove(&number) {
            self.kept -= text.len();
            (self.is_acknowledging, self.last_progress, self.repetitions) = (true, now, 0);
        }
    }

    /// Until the last is known, one is always held back, because it must be marked as the last.
    fn can_cut(&self, outbox: &Outbox) -> bool {
        !self.unsent.is_empty()
            && (self.is_complete || (self.unsent.len() > 1 && self.unsent_size > outbox.limit))
    }

    fn opens_at(&self) -> Option<Instant> {
        match self.is_acknowledging {
            _ if self.unacknowledged.len() < WINDOW => Some(self.last_sent),
            false if self.kept < MAX_KEPT => Some(self.last_sent + PACE),
            _ => None,
        }
    }

    /// New segments leave only if what they tell of `is_stored`.
    pub(super) fn transmit(
        &mut self,
        now: Instant,
        transaction: &PendingTransaction,
        root: &RootSettings,
        is_stored: bool,
        outbox: &mut Outbox,
    ) {
        if is_stored && self.opens_at().is_some_and(|opens| opens <= now) {
            let room =
                if self.is_acknowledging { WINDOW - self.unacknowledged.len() } else { WINDOW };
            for _ in 0..room {
                if self.can_cut(outbox) {
                    self.cut(now, transaction, outbox);
                }
            }
        }
        if self.repeats_at(root).is_some_and(|due| due <= now) {
            self.repetitions += 1;
            self.repeat(now, transaction, outbox);
        }
    }

    fn cut(&mut self, now: Instant, transaction: &PendingTransaction, outbox: &mut Outbox) {
        // Segment numbers have 16 bits, so a very long reply gets longer segments.
        let (limit, mut size, mut actions) = (
            if self.sent < 16_384 { SEGMENT.min(outbox.limit) } else { outbox.limit },
            0,
            Vec::new(),
        );
        while self.unsent.len() > usize::from(!self.is_complete)
            && let Some((action, own)) =
                self.unsent.pop_front_if(|(_, own)| size == 0 || size + *own <= limit)
        {
            size += own;
            actions.push(action);
        }
        self.unsent_size -= size;
        self.sent += 1;
        let reply = |actions, last| {
            Transaction::Reply(Reply {
                segment: Some(Segment { number: self.sent, last }),
                ..Reply::new(transaction.id, Ok(actions))
            })
        };
        let text = outbox
            .encode(&reply(actions, self.is_complete && self.unsent.is_empty()))
            .filter(|_| self.sent < u16::MAX);
        let text = text.unwrap_or_else(|| {
            (self.unsent, self.unsent_size, self.is_complete) = (VecDeque::new(), 0, true);
            let error = Action::failed(
                ContextId::Null,
                fault!(REPLY_TOO_LARGE, "the rest of the reply does not fit segments"),
            );
            outbox.encode(&reply(vec![error], true)).unwrap_or_default()
        });
        outbox.send_alone(transaction.envelope, &text);
        (self.kept, self.last_sent, self.last_progress) = (self.kept + text.len(), now, now);
        self.unacknowledged.insert(self.sent, text);
    }

    pub(super) fn repeat(
        &mut self,
        now: Instant,
        transaction: &PendingTransaction,
        outbox: &mut Outbox,
    ) {
        for text in self.unacknowledged.values().take(WINDOW) {
            outbox.send_alone(transaction.envelope, text);
        }
        self.last_sent = now;
    }

    fn repeats_at(&self, root: &RootSettings) -> Option<Instant> {
        let wait =
            root.timers.initial.saturating_mul(1 << self.repetitions.min(16)).min(root.timers.cap);
        (!self.unacknowledged.is_empty()).then(|| self.last_sent + wait)
    }

    pub(super) fn is_complete(&self) -> bool {
        self.is_complete
    }

    pub(super) fn abandon(&mut self) {
        (self.unsent, self.unsent_size, self.unacknowledged) = Default::default();
        self.is_abandoned = true;
    }

    /// Whether it is complete, and acknowledged or abandoned. A Subtract must not stop half done.
    pub(super) fn is_over(&mut self, now: Instant, root: &RootSettings) -> bool {
        if !self.unacknowledged.is_empty() && self.last_progress + root.peer_segment_timer <= now {
            self.abandon();
        }
        self.is_complete && self.unsent.is_empty() && self.unacknowledged.is_empty()
    }

    pub(super) fn poll_timeout(
        &self,
        root: &RootSettings,
        outbox: &Outbox,
        is_stored: bool,
    ) -> Option<Instant> {
        let gives_up =
            (!self.unacknowledged.is_empty()).then(|| self.last_progress + root.peer_segment_timer);
        [
            self.opens_at().filter(|_| is_stored && self.can_cut(outbox)),
            self.repeats_at(root),
            gives_up,
        ]
        .into_iter()
        .flatten()
        .min()
    }
}
