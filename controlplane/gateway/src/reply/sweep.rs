//! An audit or a Subtract over all contexts, run a slice at a time so that other transactions are
//! answered in between.

use std::ops::RangeInclusive;
use std::time::Instant;

use tidegate_h248::ErrorCode;
use tidegate_h248::ast::{
    Action, Command, ContextAudit, ContextId, ContextProperty, Descriptor, Verb,
};
use tidegate_shared::{Epoch, MediaPlane};

use crate::command::{Execution, Outcome, Visits};
use crate::model::Model;

/// Contexts. A slice of audits takes about a millisecond.
const SLICE: usize = 128;

pub(super) struct Sweep {
    action: Action,
    /// Contexts that are made meanwhile lie beyond it.
    left: RangeInclusive<u32>,
    /// The slice that waits for the workers.
    running: Option<(Outcome, Epoch)>,
    has_matched: bool,
}

impl Sweep {
    /// Gives the actions back unless they are worth a sweep, and come out the same in slices.
    pub(super) fn of(mut actions: Vec<Action>, model: &Model) -> Result<Self, Vec<Action>> {
        let is_sliceable = |command: &Command| {
            let lists = matches!(&command.descriptors[..], [] | [Descriptor::Audit(_)])
                && command.descriptors.iter().all(|one| *one == Descriptor::Audit(Vec::new()));
            matches!(command.verb, Verb::AuditValue | Verb::AuditCapability | Verb::Subtract)
                && !command.wildcard_reply
                && matches!(command.target.ids(), [name] if name.contains('*') || (name.is("ROOT") && lists && command.verb != Verb::Subtract))
        };
        let suits = |action: &mut Action| {
            (action.context == ContextId::All
                && action.properties.is_empty()
                && action.commands.len() <= 1)
                && action.commands.iter().all(is_sliceable)
                && !action.audit.iter().any(|item| {
                    matches!(item, ContextAudit::Select(ContextProperty::Attributes(_)))
                })
        };
        let last = model
            .contexts
            .last_key_value()
            .map(|(&last, _)| last)
            .filter(|_| model.contexts.len() > SLICE && actions.len() == 1);
        match last.and_then(|last| Some((last, actions.pop_if(suits)?))) {
            Some((last, action)) => {
                Ok(Self { action, left: 0..=last, running: None, has_matched: false })
            }
            None => Err(actions),
        }
    }

    pub(super) fn is_waiting_for_workers(&self) -> bool {
        self.running.is_some()
    }

    /// Starts the next slice if `may_start`, and gives the replies of one that the workers have
    /// seen, with whether it was the last.
    pub(super) fn step(
        &mut self,
        now: Instant,
        may_start: bool,
        model: &mut Model,
        plane: &mut dyn MediaPlane,
    ) -> Option<(Vec<Action>, bool)> {
        if self.running.is_none() && may_start {
            let (first, last) = self.left.clone().into_inner();
            let end = model.contexts.range(first..=last).nth(SLICE - 1).map_or(last, |(&id, _)| id);
            self.left = end + 1..=last;
            let mut visits = Visits::unlimited();
            let mut execution = Execution::new(model, plane, &mut visits, now, 3, usize::MAX);
            execution.range = first..=end;
            self.running =
                Some((execution.run(std::slice::from_ref(&self.action), None), plane.mark()));
        }
        let (outcome, _) = self.running.take_if(|(_, epoch)| plane.has_passed(*epoch))?;
        let mut actions = outcome.finish(model, 3);
        let error = actions.iter().find_map(|action| {
            action.commands.iter().find_map(Command::error).or(action.error.as_ref())
        });
        let (is_unmatched, has_failed) = (
            error.is_some_and(|error| error.code == ErrorCode::WILDCARD_UNMATCHED),
            error.is_some(),
        );
        let is_last = self.left.is_empty() || (has_failed && !is_unmatched);
        if is_unmatched && (self.has_matched || !is_last) {
            actions.clear();
        }
        self.has_matched |= !is_unmatched;
        Some((actions, is_last))
    }
}
