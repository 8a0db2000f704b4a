//! Divides a transaction into steps, and a step that goes over many contexts into slices.
//!
//! It reads the sizes of the model's tables to decide, and changes nothing.

use std::collections::VecDeque;
use std::time::Instant;

use tidegate_h248::ast::{
    Action, Command, ContextAudit, ContextId, ContextProperty, Descriptor, Name, Target, Verb,
};

use crate::command::Scope;
use crate::model::Model;
use crate::package::filtgrp;

/// Contexts of two streams in a slice, for a Modify and for all else. A slice takes about 3 ms.
const MODIFIED_CONTEXTS: usize = 32;
const CONTEXTS: usize = 128;
/// Filters in a slice. A group with more is large.
const FILTERS: usize = 256;

pub(super) enum Step {
    /// Actions that run at once.
    Whole(Vec<Action>),
    /// One wildcard, or one ContextAudit with its commands.
    Sliced(Action),
}

fn is_audit(command: &Command) -> bool {
    matches!(command.verb, Verb::AuditValue | Verb::AuditCapability)
}

/// Whether a transaction changes nothing, so that its reply need not be stored.
pub(crate) fn only_audits(actions: &[Action]) -> bool {
    actions.iter().all(|action| {
        action.context != ContextId::Choose
            && action.properties.is_empty()
            && action.commands.iter().all(is_audit)
    })
}

fn slice_size(action: &Action) -> usize {
    let modifies = action.commands.iter().any(|command| command.verb == Verb::Modify);
    if modifies { MODIFIED_CONTEXTS } else { CONTEXTS }
}

fn is_wildcard(action: &Action, command: &Command, name: &Name) -> bool {
    // Clause 7.2.5: ROOT under ALL, with nothing to audit, lists the contexts.
    let lists_contexts = || {
        action.context == ContextId::All
            && name.is("ROOT")
            && is_audit(command)
            && command.descriptors.iter().all(|one| *one == Descriptor::Audit(Vec::new()))
    };
    let has_matches = is_audit(command) || matches!(command.verb, Verb::Modify | Verb::Subtract);
    (has_matches && name.contains('*')) || lists_contexts()
}

/// Whether it names a filter's `rfo`, which would move filters between the slices.
fn reorders(command: &Command) -> bool {
    let media = command
        .descriptors
        .iter()
        .filter_map(|one| if let Descriptor::Media(media) = one { Some(media) } else { None });
    let mut properties = media.flat_map(|media| {
        let controls = media.streams.iter().flat_map(|stream| &stream.control);
        let state = media.state.iter().flat_map(|state| &state.properties);
        state.chain(controls.flat_map(|control| &control.properties))
    });
    properties.any(|property| property.name.is(filtgrp::ORDER.name))
}

/// Whether a step is a Subtract that may meet a large group.
pub(super) fn withdraws_filters(action: &Action, model: &Model) -> bool {
    action.commands.iter().any(|command| command.verb == Verb::Subtract)
        && model.groups.range(..).any(|(_, group)| group.filters.len() > FILTERS)
}

/// The edits of one action reach a filter group together. So within a group, an edit runs in slices
/// only if it is alone in its action.
fn is_broad(action: &Action, model: &Model) -> bool {
    let has_wildcard = || {
        let has_one = |command: &Command| {
            command.target.ids().iter().any(|name| is_wildcard(action, command, name))
        };
        action.commands.iter().any(has_one)
    };
    let is_one_edit =
        || matches!(&action.commands[..], [one] if one.target.ids().len() == 1 && !reorders(one));
    let selects_group =
        |item: &ContextAudit| matches!(item, ContextAudit::Select(ContextProperty::Attributes(_)));
    match action.context {
        _ if !action.properties.is_empty() || action.audit.iter().any(selects_group) => false,
        ContextId::All => {
            (model.contexts.len() > slice_size(action) || model.groups.filter_count() > FILTERS)
                && (!action.audit.is_empty() || has_wildcard())
        }
        ContextId::Id(id) => {
            model.groups.get(id).is_some_and(|group| group.filters.len() > FILTERS)
                && action.audit.is_empty()
                && (action.commands.iter().all(is_audit) || is_one_edit())
                && has_wildcard()
        }
        _ => false,
    }
}

pub(crate) fn needs_slices(actions: &[Action], model: &Model) -> bool {
    actions.iter().any(|action| is_broad(action, model))
}

/// Each command still runs over all its matches before the next one starts (clause 8).
pub(super) fn steps(actions: Vec<Action>, model: &Model) -> VecDeque<Step> {
    let mut steps = VecDeque::new();
    let mut push = |action: Action, is_sliced: bool| match steps.back_mut() {
        _ if is_sliced => steps.push_back(Step::Sliced(action)),
        Some(Step::Whole(earlier)) => earlier.push(action),
        _ => steps.push_back(Step::Whole(vec![action])),
    };
    for action in actions {
        let is_broad = is_broad(&action, model);
        if !is_broad || !action.audit.is_empty() {
            push(action, is_broad);
            continue;
        }
        for command in &action.commands {
            for name in command.target.ids() {
                let alone = Command { target: Target::One(name.clone()), ..command.clone() };
                push(Action::new(action.context, vec![alone]), is_wildcard(&action, command, name));
            }
        }
    }
    steps
}

/// How far a sliced step has come.
#[derive(Clone)]
pub(super) struct Cursor {
    /// The next context, and the next filter in it. `None` after the last slice.
    next: Option<(u32, u32)>,
    last_context: u32,
    added_by: Instant,
}

impl Cursor {
    /// It stands for the terminations that there are now.
    pub(super) fn new(now: Instant, model: &Model) -> Self {
        let last_context = model.contexts.range(..).next_back().map_or(0, |(&id, _)| id);
        Self { next: Some((0, 0)), last_context, added_by: now }
    }

    pub(super) fn is_done(&self) -> bool {
        self.next.is_none()
    }

    pub(super) fn next_slice(&mut self, action: &Action, model: &Model) -> Option<Scope> {
        let (next, order) = self.next?;
        let (first, last) = match action.context {
            ContextId::Id(group) => (group, group),
            _ => (next, self.last_context),
        };
        let divides_groups = action.audit.is_empty()
            && action.commands.iter().all(|command| {
                // A Modify under ALL is for calls and gates alone.
                let reaches_filters =
                    command.verb != Verb::Modify || action.context != ContextId::All;
                reaches_filters && command.target.ids().iter().all(|name| name.contains('*'))
            });
        let mut scope = Scope { added_by: Some(self.added_by), ..Scope::default() };
        let (mut end, mut cost) = (last, 0);
        for (&id, context) in model.contexts.range(first..=last) {
            let filters = model.groups.get(id).map(|group| &group.filters);
            let is_begun = id == first && order > 0;
            if let Some(filters) =
                filters.filter(|all| divides_groups && (all.len() > FILTERS || is_begun))
            {
                if cost > 0 {
                    end = id - 1;
                    break;
                }
                let from = if is_begun { order } else { 0 };
                let beyond = filters.range(from..).nth(FILTERS).map(|(&order, _)| order);
                scope.orders = from..=beyond.map_or(u32::MAX, |order| order - 1);
                scope.contexts = first..=id;
                self.next = beyond.map(|order| (id, order)).or((id < last).then(|| (id + 1, 0)));
                return Some(scope);
            }
            let streams: usize = context.terminations.iter().map(|one| one.streams.len()).sum();
            cost += (streams / 2).max(1) + filters.map_or(0, |filters| filters.len() / 4);
            if cost >= slice_size(action) {
                end = id;
                break;
            }
        }
        scope.contexts = first..=end;
        self.next = (end < last).then(|| (end + 1, 0));
        Some(scope)
    }
}
