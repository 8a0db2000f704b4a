//! The reply to a transaction, between the end of its commands and the moment when it can be sent.
//!
//! The statistics of a subtracted termination are final only once no worker counts for it any more.
//! So an [`Outcome`] keeps such terminations, and fills in their statistics and their usage records
//! when it is finished.

use std::time::Instant;

use tidegate_h248::ErrorCode;
use tidegate_h248::ast::{Action, Descriptor};

use super::audit::Query;
use super::scope::Merged;
use crate::association::ControllerChange;
use crate::ids::ContextNumber;
use crate::model::{FilterAttachment, Termination};
use crate::state::State;

#[derive(Default)]
pub(crate) struct Outcome {
    pub(super) actions: Vec<Action>,
    pub(super) deferred_statistics: Vec<DeferredStatistics>,
    /// If usage is recorded: the context of each termination in `deferred_statistics`, in order.
    pub(super) subtracted_from: Vec<ContextNumber>,
    /// What a ServiceChange in the transaction has asked for.
    pub(crate) controller_change: Option<ControllerChange>,
    /// A command that was not optional has failed, so nothing after it has run.
    pub(crate) is_stopped: bool,
    /// The error that stopped it, unless that was the failure of some of a wildcard's matches.
    pub(crate) refusal: Option<ErrorCode>,
    /// Some of a wildcard's matches have failed.
    pub(crate) has_partly_failed: bool,
    /// The bytes of the reply's room that it has reserved.
    pub(crate) room_used: usize,
    /// For a slice, the sums of its `W-` command.
    pub(super) merged: Option<Box<Merged>>,
}

/// Where a command's reply stands in the transaction's reply.
#[derive(Clone, Copy)]
pub(super) struct ReplyPosition {
    pub(super) action: usize,
    pub(super) command: usize,
}

/// A reply to a Subtract, whose statistics are still to be filled in.
pub(super) struct DeferredStatistics {
    pub(super) at: ReplyPosition,
    pub(super) subtracted: Subtracted,
    /// It is the one reply to a `W-` command.
    pub(super) is_merged: bool,
    pub(super) query: Query,
}

pub(super) enum Subtracted {
    Terminations {
        all: Vec<Termination>,
        ended: Instant,
    },
    /// `stream` is their group's StreamID.
    Filters {
        all: Vec<FilterAttachment>,
        stream: Option<u16>,
    },
}

impl Outcome {
    pub(crate) fn has_error(&self) -> bool {
        self.actions.iter().any(|action| {
            action.error.is_some()
                || action.commands.iter().any(|command| command.error().is_some())
        })
    }

    pub(super) fn descriptors_at(&mut self, at: ReplyPosition) -> &mut Vec<Descriptor> {
        &mut self.actions[at.action].commands[at.command].descriptors
    }

    /// Gives the reply. Call it once the workers have seen the transaction's changes.
    pub(crate) fn finish(mut self, state: &mut State, version: u8) -> Vec<Action> {
        self.fill_in_statistics(state, version);
        self.actions
    }

    /// The same for a slice. The reply to a `W-` command is left out, and goes on to the next slice.
    pub(crate) fn finish_slice(mut self, state: &mut State, version: u8) -> (Vec<Action>, Merged) {
        self.fill_in_statistics(state, version);
        let mut merged = *self.merged.unwrap_or_default();
        merged.extract(&mut self.actions);
        (self.actions, merged)
    }

    fn fill_in_statistics(&mut self, State { model, usage, .. }: &mut State, version: u8) {
        let mut contexts = std::mem::take(&mut self.subtracted_from).into_iter().enumerate();
        for DeferredStatistics { at, subtracted, is_merged, query } in
            std::mem::take(&mut self.deferred_statistics)
        {
            let merged = self.merged.as_deref_mut().filter(|_| is_merged);
            let mut alone = None;
            *self.descriptors_at(at) = match subtracted {
                Subtracted::Terminations { all, ended } => {
                    for (termination, (position, context)) in all.iter().zip(&mut contexts) {
                        usage.record(context, termination, ended, position > 0, model);
                    }
                    let sum = merged.map_or(&mut alone, |merged| merged.calls.answered_at(at));
                    query.answer_adding(&Vec::from_iter(&all), sum, ended, &model.config, version)
                }
                Subtracted::Filters { all, stream } => {
                    let sum = merged.map_or(&mut alone, |merged| merged.filters.answered_at(at));
                    query.answer_for_attachments_adding(
                        &Vec::from_iter(&all),
                        sum,
                        stream,
                        &model.config,
                    )
                }
            };
        }
    }
}
