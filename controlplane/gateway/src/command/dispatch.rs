//! Finds which kind of termination a command is about, and hands the command to the file for that
//! kind.
//!
//! The kinds are ROOT, an interface, a filter, and the ephemeral termination of a call or of a
//! transit gate.

use tidegate_h248::ErrorCode;
use tidegate_h248::ast::{Command, ContextId, Name, Verb};

use super::Execution;
use super::audit::Query;
use crate::fault::{Fault, refuse};

impl Execution<'_> {
    pub(super) fn dispatch(
        &mut self,
        context: ContextId,
        name: &Name,
        command: &Command,
    ) -> Result<(), Fault> {
        super::offer::check(command, &self.model.config)?;
        let in_group = matches!(context, ContextId::Id(id) if self.model.groups.get(id).is_some());
        match command.verb {
            Verb::Notify => refuse!(UNSUPPORTED_COMMAND, "only a gateway sends Notify"),
            Verb::AuditCapability => self.audit_capability(context, name, command),
            _ if name.is("ROOT") => self.on_root(context, command),
            Verb::ServiceChange => refuse!(COMMAND_NOT_ALLOWED, "only ROOT takes a ServiceChange"),
            verb if verb != Verb::Add && name.contains('$') => {
                refuse!(INCORRECT_IDENTIFIER, "only Add can choose a termination")
            }
            Verb::Add if self.model.groups.locate(name).is_some() => {
                refuse!(TERMINATION_IN_A_CONTEXT, "{name} is a filter already")
            }
            _ if (in_group
                || self.model.groups.locate(name).is_some()
                || self.model.interfaces.named(name).is_some())
                && Query::of(command, false)?.selects() =>
            {
                refuse!(NOT_IMPLEMENTED, "only calls and gates can be selected by a value")
            }
            Verb::Modify | Verb::AuditValue if let Some(at) = self.model.interfaces.named(name) => {
                self.on_interface(context, at, command)
            }
            _ if in_group || self.model.groups.locate(name).is_some() => {
                self.on_filters(context, name, command)
            }
            _ if let Some(at) = self.model.interfaces.named(name) => {
                self.on_interface(context, at, command)
            }
            Verb::Add => self.add(context, name, command),
            Verb::Move => self.move_in(context, name, command),
            _ if name.contains('*') => self.on_every_kind(context, name, command),
            _ => self.on_ephemeral(context, name, command),
        }
    }

    fn on_ephemeral(
        &mut self,
        context: ContextId,
        name: &Name,
        command: &Command,
    ) -> Result<(), Fault> {
        match command.verb {
            Verb::Modify => self.modify(context, name, command),
            Verb::Subtract => self.subtract(context, name, command),
            _ => self.audit(context, name, command),
        }
    }

    /// A wildcard needs a match of only one kind. What suits a call does not suit the others, so
    /// a Modify under ALL is for calls and gates alone.
    fn on_every_kind(
        &mut self,
        context: ContextId,
        name: &Name,
        command: &Command,
    ) -> Result<(), Fault> {
        let unmatched = |result: &Result<(), Fault>| {
            result.as_ref().is_err_and(|fault| fault.code == ErrorCode::WILDCARD_UNMATCHED)
        };
        let mut result = self.on_ephemeral(context, name, command);
        if (result.is_err() && !unmatched(&result))
            || (context == ContextId::All && command.verb == Verb::Modify)
            || Query::of(command, false)?.selects()
        {
            return result;
        }
        if context == ContextId::All {
            let filters = self.on_filters(context, name, command);
            if !unmatched(&filters) {
                result = Ok(filters?);
            }
        }
        for at in self.interfaces_matching(context, name) {
            result = Ok(self.on_interface(context, at, command)?);
        }
        result
    }
}
