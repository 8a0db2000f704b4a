//! A transaction with wildcards over many contexts, run a slice at a time so that other
//! transactions are answered in between.
//!
//! [`SlicedTransaction`] owns its progress. It runs one slice on the state, waits until the workers
//! have seen that, and then gives the slice's replies.

use std::collections::VecDeque;
use std::time::Instant;

use tidegate_h248::ErrorCode;
use tidegate_h248::ast::{Action, ContextId, Verb};
use tidegate_shared::{Epoch, MediaPlane};

use super::steps::{self, Cursor, Step};
use crate::association::ControllerChange;
use crate::command::{Execution, Merged, Outcome, Scope, Stage, WildcardBudget};
use crate::fault::Fault;
use crate::model::Model;
use crate::state::State;

pub(super) struct SlicedTransaction {
    steps: VecDeque<Step>,
    /// Where each sliced step starts. Calls that other transactions make meanwhile lie beyond it.
    start: Cursor,
    pass: Option<Pass>,
    /// The step or slice that waits for the workers.
    running: Option<(Outcome, Epoch)>,
    version: u8,
    /// The bytes of a reply that has to fit one message, and how many of them are spoken for.
    room: Option<usize>,
    room_used: usize,
    /// The syntax error that follows the last action.
    syntax_error: Option<Fault>,
    pub(super) changes_state: bool,
    pub(super) has_error: bool,
    /// What a ServiceChange in the transaction has asked for.
    pub(super) controller_change: Option<ControllerChange>,
}

/// A sliced step that has begun.
struct Pass {
    action: Action,
    is_optional: bool,
    cursor: Cursor,
    stage: Stage,
    /// `SlicedTransaction::room_used` when the stage began.
    room_before: usize,
    /// The large group that has edits which the workers have yet to get.
    unpublished: Option<u32>,
    merged: Merged,
    has_matched: bool,
    /// Some match has failed. The others are still tried (clause 8).
    has_failed: bool,
}

fn stage_after_dry_run(action: &Action, model: &Model) -> Stage {
    if steps::withdraws_filters(action, model) { Stage::Withdrawal } else { Stage::Run }
}

impl Pass {
    /// The workers get a large group's edits together, after the slice that has its last filter.
    fn publish_group(
        &mut self,
        scope: &Scope,
        outcome: &Outcome,
        model: &mut Model,
        plane: &mut dyn MediaPlane,
    ) {
        let edits =
            self.stage != Stage::DryRun && !steps::only_audits(std::slice::from_ref(&self.action));
        if edits && scope.divides_group() && outcome.refusal.is_none() {
            self.unpublished = Some(*scope.contexts.end());
        }
        let is_refused = outcome.refusal.is_some_and(|code| code != ErrorCode::WILDCARD_UNMATCHED);
        if let Some(id) =
            self.unpublished.take_if(|_| *scope.orders.end() == u32::MAX || is_refused)
        {
            model.publish_group(id, plane);
            model.end_if_empty(id);
        }
    }
}

impl SlicedTransaction {
    pub(super) fn new(
        now: Instant,
        actions: Vec<Action>,
        syntax_error: Option<Fault>,
        version: u8,
        room: Option<usize>,
        model: &Model,
    ) -> Self {
        Self {
            changes_state: !steps::only_audits(&actions),
            steps: steps::steps(actions, model),
            start: Cursor::new(now, model),
            pass: None,
            running: None,
            version,
            room,
            room_used: 0,
            syntax_error,
            has_error: false,
            controller_change: None,
        }
    }

    pub(super) fn is_waiting_for_workers(&self) -> bool {
        self.running.is_some()
    }

    /// It changes calls no faster than the store takes them.
    pub(super) fn can_run(&self, model: &Model) -> bool {
        self.running.is_none() && (!self.changes_state || model.dirty.has_room())
    }

    fn begin_pass(&mut self, mut action: Action, model: &Model) {
        // A slice has to stop at a refusal. Whether the transaction stops is decided here.
        let alone = action.commands.first_mut().filter(|_| action.audit.is_empty());
        let (is_optional, is_merged) = alone.map_or((false, false), |command| {
            (std::mem::take(&mut command.optional), command.wildcard_reply)
        });
        // A command changes nothing if its replies would not fit, or if one of its filters refuses it.
        let modifies_filters = action.context != ContextId::All
            && action.commands.iter().any(|one| one.verb == Verb::Modify);
        let needs_dry_run = (self.room.is_some() && !is_merged) || modifies_filters;
        self.pass = Some(Pass {
            stage: if needs_dry_run { Stage::DryRun } else { stage_after_dry_run(&action, model) },
            action,
            is_optional,
            cursor: self.start.clone(),
            room_before: self.room_used,
            unpublished: None,
            merged: Merged::default(),
            has_matched: false,
            has_failed: false,
        });
    }

    /// Runs the next step or slice.
    pub(super) fn run(&mut self, now: Instant, state: &mut State, plane: &mut dyn MediaPlane) {
        let model = &state.model;
        let mut whole = Vec::new();
        if self.pass.is_none() {
            match self.steps.pop_front() {
                Some(Step::Sliced(action)) => self.begin_pass(action, model),
                Some(Step::Whole(actions)) => whole = actions,
                None => {}
            }
        }
        let scope = self.pass.as_mut().and_then(|pass| pass.cursor.next_slice(&pass.action, model));
        let mut wildcard_budget = match scope {
            Some(_) => WildcardBudget::unlimited(),
            None => WildcardBudget::new(model.termination_count()),
        };
        let size = self.room.unwrap_or(usize::MAX);
        let mut execution =
            Execution::new(state, plane, &mut wildcard_budget, now, self.version, size);
        execution.use_room(self.room_used);
        let outcome = match self.pass.as_mut().zip(scope) {
            Some((pass, mut scope)) => {
                scope.stage = pass.stage;
                // Under a ContextAudit, a `W-` command has a reply for each context.
                let merged = pass.action.audit.is_empty().then(|| std::mem::take(&mut pass.merged));
                execution.continue_pass(scope.clone(), merged, pass.has_failed);
                let outcome = execution.run(std::slice::from_ref(&pass.action), None);
                pass.publish_group(&scope, &outcome, &mut state.model, plane);
                outcome
            }
            None => execution.run(&whole, None),
        };
        let mut commands = whole.iter().flat_map(|action| &action.commands);
        if commands.any(|command| matches!(command.verb, Verb::Add | Verb::Move)) {
            self.start = Cursor::new(now, &state.model);
        }
        self.running = Some((outcome, plane.mark()));
    }

    /// The replies of what the workers have now seen, with whether they are the last.
    pub(super) fn collect(
        &mut self,
        state: &mut State,
        plane: &dyn MediaPlane,
    ) -> Option<(Vec<Action>, bool)> {
        let (mut outcome, _) = self.running.take_if(|(_, epoch)| plane.has_passed(*epoch))?;
        if outcome.controller_change.is_some() {
            self.controller_change = outcome.controller_change.take();
        }
        let (mut actions, is_stopped) = match self.pass.take() {
            Some(pass) => self.collect_slice(pass, outcome, state),
            None => {
                self.room_used += outcome.room_used;
                let is_stopped = outcome.is_stopped;
                (outcome.finish(state, self.version), is_stopped)
            }
        };
        let is_last = is_stopped || (self.pass.is_none() && self.steps.is_empty());
        if is_last && !is_stopped {
            actions.extend(
                self.syntax_error.take().map(|fault| Action::failed(ContextId::Null, fault)),
            );
        }
        self.has_error |= actions.iter().any(|action| {
            action.error.is_some() || action.commands.iter().any(|one| one.error().is_some())
        });
        Some((actions, is_last))
    }

    /// Gives the slice's replies, and whether the transaction stops. It puts back a pass that goes on.
    fn collect_slice(
        &mut self,
        mut pass: Pass,
        outcome: Outcome,
        state: &mut State,
    ) -> (Vec<Action>, bool) {
        let (refusal, room_used) = (outcome.refusal, outcome.room_used);
        pass.has_failed |= outcome.has_partly_failed;
        let mut actions;
        (actions, pass.merged) = outcome.finish_slice(state, self.version);
        let is_done = pass.cursor.is_done();
        match refusal {
            // Only if no slice has a match is that the answer.
            Some(ErrorCode::WILDCARD_UNMATCHED) if pass.has_matched || !is_done => actions.clear(),
            Some(_) => {
                if pass.stage != Stage::Run {
                    self.room_used = pass.room_before;
                    actions.drain(..actions.len().saturating_sub(1));
                }
                return (actions, !pass.is_optional);
            }
            None => {
                pass.has_matched = true;
                // Each slice of a `W-` command reserves the same one reply, so it is counted once.
                let is_merged = pass.action.commands.iter().any(|command| command.wildcard_reply);
                self.room_used += if is_merged && actions.is_empty() { 0 } else { room_used };
            }
        }
        if pass.stage != Stage::Run {
            if is_done {
                self.room_used = pass.room_before;
                pass.stage = match pass.stage {
                    Stage::DryRun => stage_after_dry_run(&pass.action, &state.model),
                    _ => Stage::Run,
                };
                (pass.cursor, pass.has_matched) = (self.start.clone(), false);
            }
            self.pass = Some(pass);
            return (Vec::new(), false);
        } else if !is_done {
            self.pass = Some(pass);
            return (actions, false);
        } else if !pass.has_failed {
            actions.extend(pass.merged.into_replies());
        }
        (actions, pass.has_failed && !pass.is_optional)
    }
}
