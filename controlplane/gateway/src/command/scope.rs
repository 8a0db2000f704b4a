//! What a wildcard reaches when it runs in slices, and what one slice hands to the next.
//!
//! These are plain values. `reply` cuts a transaction into slices, and gives each one its
//! [`Scope`].

use std::ops::RangeInclusive;
use std::time::Instant;

use tidegate_h248::ast::Action;

use super::outcome::ReplyPosition;
use crate::ids::ContextNumber;
use crate::package::Reading;

#[derive(Clone)]
pub(crate) struct Scope {
    /// The contexts that ALL stands for.
    pub(crate) contexts: RangeInclusive<ContextNumber>,
    /// The filters that a wildcard reaches in a group, by `rfo`.
    pub(crate) orders: RangeInclusive<u32>,
    /// A termination that was added later is not meant, even if its context's id is in range.
    pub(crate) added_by: Option<Instant>,
    pub(crate) stage: Stage,
}

/// A sliced command goes over its matches up to three times, in this order.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Stage {
    /// It is checked, and room is reserved for its replies. Nothing changes.
    DryRun,
    /// A Subtract takes a large group's filters out of force, all in one publication. Their counts
    /// are then final when it answers for them.
    Withdrawal,
    Run,
}

impl Scope {
    /// Whether it holds only a part of a group. Whoever cut it then publishes the group.
    pub(crate) fn divides_group(&self) -> bool {
        self.orders != (0..=u32::MAX)
    }
}

impl Default for Scope {
    fn default() -> Self {
        Self { contexts: 0..=u32::MAX, orders: 0..=u32::MAX, added_by: None, stage: Stage::Run }
    }
}

/// The replies to a `W-` command, summed over the slices so far. Calls and filters have one each.
#[derive(Default)]
pub(crate) struct Merged {
    pub(super) calls: MergedPart,
    pub(super) filters: MergedPart,
}

#[derive(Default)]
pub(super) struct MergedPart {
    reading: Option<Reading>,
    /// Where it stands in the reply of the slice in hand.
    at: Option<ReplyPosition>,
    reply: Option<Action>,
}

impl MergedPart {
    /// Notes where this slice's reply stands, and gives the sum so far to add to.
    pub(super) fn answered_at(&mut self, at: ReplyPosition) -> &mut Option<Reading> {
        self.at = Some(at);
        &mut self.reading
    }
}

impl Merged {
    /// Takes this slice's sums out of its reply. They replace those of the slices before.
    pub(super) fn extract(&mut self, actions: &mut Vec<Action>) {
        // The filters are answered after the calls, so their position is taken first.
        for part in [&mut self.filters, &mut self.calls] {
            let Some(ReplyPosition { action, command }) = part.at.take() else { continue };
            let sum = actions[action].commands.remove(command);
            part.reply = Some(Action::new(actions[action].context, vec![sum]));
            if actions[action].commands.is_empty() && actions[action].error.is_none() {
                actions.remove(action);
            }
        }
    }

    pub(crate) fn into_replies(self) -> impl Iterator<Item = Action> {
        self.calls.reply.into_iter().chain(self.filters.reply)
    }
}
