//! A context's own properties, such as Priority and Topology, and their audit (clauses 6.1.1 and
//! 7.2.9).
//!
//! They are checked and set before the action's commands run. An audit under ALL can select
//! contexts by them.

use tidegate_h248::ErrorCode;
use tidegate_h248::ast::{Action, ContextAudit, ContextId, ContextProperty, Verb};

use super::{Execution, Stopped, topology};
use crate::fault::{Fault, fault, refuse};
use crate::ids::RecordKey;
use crate::model::Context;

impl Execution<'_> {
    pub(super) fn context_request(&mut self, id: ContextId, action: &Action) -> Result<(), Fault> {
        if action.properties.is_empty() && action.audit.is_empty() {
            return Ok(());
        }
        let specific = match id {
            ContextId::Id(number) => {
                self.model.contexts.get(number).map(|context| (context, number))
            }
            _ => None,
        };
        let Some((context, number)) = specific else {
            return refuse!(ILLEGAL_ACTION, "context properties need a specific context, not {id}");
        };
        action.properties.iter().try_for_each(|property| check(context, property, action))?;
        if action.context != ContextId::All && !is_selected(context, action) {
            return refuse!(WILDCARD_UNMATCHED, "context {id} does not have the selected values");
        }
        self.room
            .reserve(20 + action.audit.iter().map(|item| size(context, item)).sum::<usize>())?;
        self.check_attribute_audit(number, action)?;
        self.set_attributes(number, action)?;
        for property in &action.properties {
            self.model.dirty.mark(RecordKey::Context(number));
            let context = self.model.contexts.get_or_create(number);
            match *property {
                ContextProperty::Priority(priority) => context.priority = priority,
                ContextProperty::Emergency(on) => context.emergency = on,
                ContextProperty::Ieps(on) => context.ieps = on,
                ContextProperty::Topology(ref triples) => self.set_topology(number, triples),
                _ => {}
            }
        }
        self.answer_for_context(number, action);
        Ok(())
    }

    fn answer_for_context(&mut self, number: u32, action: &Action) {
        let Some(context) = self.model.contexts.get(number) else { return };
        let mut audited: Vec<ContextProperty> = Vec::new();
        for property in action.audit.iter().filter_map(|item| audit(context, item, self.version)) {
            audited.extend((!audited.contains(&property)).then_some(property));
        }
        audited.extend(self.audit_attributes(number, action));
        // Before version 3 an action's reply cannot be empty.
        if audited.is_empty() && action.commands.is_empty() {
            audited.push(ContextProperty::Priority(context.priority));
        }
        self.reply_for(ContextId::Id(number)).properties = audited;
    }

    /// A ContextAudit under ALL: each context that it selects answers, and runs the commands.
    pub(super) fn audit_contexts(&mut self, action: &Action) -> Result<(), Stopped> {
        let selected =
            self.select_contexts(action).map_err(|fault| self.fail(ContextId::All, fault))?;
        for number in selected {
            let context = ContextId::Id(number);
            self.answer_for_context(number, action);
            for (command, name) in action
                .commands
                .iter()
                .flat_map(|command| command.target.ids().iter().map(move |name| (command, name)))
            {
                let is_elsewhere = |fault: &Fault| {
                    [ErrorCode::WILDCARD_UNMATCHED, ErrorCode::TERMINATION_NOT_IN_CONTEXT]
                        .contains(&fault.code)
                };
                if name.is("ROOT") {
                    self.answer(context, command.verb, name, Vec::new());
                } else if let Err(fault) = self.dispatch(context, name, command)
                    && !is_elsewhere(&fault)
                {
                    self.reject(context, command, name, fault)?;
                }
            }
            // A reply for a context cannot be empty before version 3.
            if self
                .outcome
                .actions
                .last()
                .is_some_and(|reply| reply.properties.is_empty() && reply.commands.is_empty())
            {
                self.outcome.actions.pop();
            }
        }
        Ok(())
    }

    fn select_contexts(&mut self, action: &Action) -> Result<Vec<u32>, Fault> {
        if !action.properties.is_empty()
            || action
                .commands
                .iter()
                .any(|one| !matches!(one.verb, Verb::AuditValue | Verb::AuditCapability))
        {
            return refuse!(ILLEGAL_ACTION, "a ContextAudit under * goes with audits only");
        }
        let contexts = self.model.contexts.range(self.scope.contexts.clone());
        self.wildcard_budget.spend(contexts.clone().count())?;
        let selected = contexts.filter(|(_, context)| is_selected(context, action));
        let sizes = selected
            .clone()
            .flat_map(|(_, context)| action.audit.iter().map(|item| 30 + size(context, item)));
        self.room.reserve_each(sizes)?;
        let selected: Vec<u32> = selected.map(|(&number, _)| number).collect();
        Some(selected)
            .filter(|all| !all.is_empty())
            .ok_or_else(|| fault!(WILDCARD_UNMATCHED, "no context matches"))
    }
}

fn check(context: &Context, property: &ContextProperty, action: &Action) -> Result<(), Fault> {
    match property {
        ContextProperty::Priority(priority @ 16..) => {
            refuse!(UNSUPPORTED_VALUE, "Priority {priority} is not from 0 to 15")
        }
        ContextProperty::Topology(triples) => topology::check(context, triples, action),
        ContextProperty::List(_) => refuse!(ILLEGAL_ACTION, "a ContextList belongs in a reply"),
        _ => Ok(()),
    }
}

/// Version 3. The values are joined by AND, unless the audit says OR.
fn is_selected(context: &Context, action: &Action) -> bool {
    let mut tests = action.audit.iter().filter_map(|item| match *item {
        ContextAudit::Select(ContextProperty::Priority(priority)) => {
            Some(context.priority == priority)
        }
        ContextAudit::Select(ContextProperty::Emergency(on)) => Some(context.emergency == on),
        ContextAudit::Select(ContextProperty::Ieps(on)) => Some(context.ieps == on),
        _ => None,
    });
    if action.audit.contains(&ContextAudit::Or) {
        tests.reduce(|a, b| a || b).unwrap_or(true)
    } else {
        tests.all(|met| met)
    }
}

/// The most bytes that the answer can take.
fn size(context: &Context, item: &ContextAudit) -> usize {
    match item {
        ContextAudit::Topology => 150 * (3 + context.topology.len()),
        ContextAudit::Property(_) | ContextAudit::Select(ContextProperty::Attributes(_)) => 300,
        _ => 10,
    }
}

fn audit(context: &Context, item: &ContextAudit, version: u8) -> Option<ContextProperty> {
    use ContextAudit::Select;
    match item {
        ContextAudit::Priority | Select(ContextProperty::Priority(_)) => {
            Some(ContextProperty::Priority(context.priority))
        }
        // Version 1 has no EmergencyOff.
        ContextAudit::Emergency | Select(ContextProperty::Emergency(_))
            if context.emergency || version > 1 =>
        {
            Some(ContextProperty::Emergency(context.emergency))
        }
        ContextAudit::Ieps | Select(ContextProperty::Ieps(_)) if version > 2 => {
            Some(ContextProperty::Ieps(context.ieps))
        }
        ContextAudit::Topology => Some(topology::describe(context, version))
            .filter(|all| !all.is_empty())
            .map(ContextProperty::Topology),
        _ => None,
    }
}
