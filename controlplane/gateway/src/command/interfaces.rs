//! Commands on the physical terminations that stand for interfaces (H.248.76 clause 6.6.3).
//!
//! They change an interface's filters and its context. New filters are published at once.

use tidegate_h248::ast::{Action, Command, ContextId, Name, Verb};
use tidegate_shared::InterfaceId;

use super::Execution;
use super::descriptors::CheckedDescriptors;
use super::scope::Stage;
use crate::fault::{Fault, refuse};
use crate::ids::{ContextNumber, RecordKey};
use crate::model::matches_wildcard;

impl Execution<'_> {
    /// H.248.76 Table 2 modifies an interface under a ContextID that nothing has made.
    pub(super) fn only_addresses_interfaces(&self, action: &Action) -> bool {
        let is_interface = |name: &Name| {
            self.model
                .interfaces
                .named(name)
                .is_some_and(|at| self.model.interfaces[at].context.is_none())
        };
        let fits = |command: &Command| {
            matches!(command.verb, Verb::Modify | Verb::AuditValue | Verb::AuditCapability)
                && command.target.ids().iter().all(is_interface)
        };
        action.properties.is_empty() && action.audit.is_empty() && action.commands.iter().all(fits)
    }

    /// The interfaces in `context` that a wildcard matches.
    pub(super) fn interfaces_matching(
        &self,
        context: ContextId,
        pattern: &Name,
    ) -> Vec<InterfaceId> {
        let is_here = |own: Option<ContextNumber>| {
            own.map_or(context == ContextId::Null, |id| {
                (context == ContextId::All && self.scope.contexts.contains(&id))
                    || context == ContextId::Id(id)
            })
        };
        if self.scope.stage != Stage::Run {
            return Vec::new();
        }
        let interfaces = &self.model.interfaces;
        interfaces
            .ids_where(|one| is_here(one.context) && matches_wildcard(pattern, &one.name))
            .collect()
    }

    pub(super) fn on_interface(
        &mut self,
        context: ContextId,
        at: InterfaceId,
        command: &Command,
    ) -> Result<(), Fault> {
        let interface = &self.model.interfaces[at];
        let name = interface.name.clone();
        let own = interface.context.map_or(ContextId::Null, ContextId::Id);
        let (reply_in, destination) = match (command.verb, interface.context, context) {
            (Verb::Add, Some(other), _) => {
                return refuse!(TERMINATION_IN_A_CONTEXT, "{name} is already in context {other}");
            }
            (Verb::Add, None, ContextId::Id(id)) | (Verb::Move, Some(_), ContextId::Id(id)) => {
                (context, Some(id))
            }
            (Verb::Add | Verb::Move, ..) | (Verb::Subtract, None, _) => {
                return refuse!(
                    ILLEGAL_ACTION,
                    "{} does not apply to {name} in context {own}",
                    command.verb
                );
            }
            (_, None, ContextId::Id(_)) => (context, None),
            (verb, current, _) if context == own || context == ContextId::All => {
                (own, current.filter(|_| verb != Verb::Subtract))
            }
            _ => return refuse!(TERMINATION_NOT_IN_CONTEXT, "{name} is in context {own}"),
        };
        let checked = CheckedDescriptors::check(command, false, &self.model.config, self.now)?;
        if checked.media.is_some_and(|media| !media.streams.is_empty())
            || checked.has_events_or_signals()
        {
            return refuse!(
                UNSUPPORTED_DESCRIPTOR,
                "an interface has no streams, events or signals; its filters go in TerminationState"
            );
        }
        let site = interface.site();
        let mut attachment = interface.attachment.updated(
            site,
            checked.state(),
            &[],
            &self.model.config,
            &self.model.groups.names,
        )?;
        attachment.statistics = checked.statistics.clone().or(attachment.statistics);
        self.room.reserve(checked.query.size_for_attachment(&name, &attachment))?;

        self.answer(
            reply_in,
            command.verb,
            &name,
            checked.query.answer_for_attachments(&[&attachment], None, &self.model.config),
        );
        let interface = &mut self.model.interfaces[at];
        interface.attachment = attachment;
        interface.is_modified |= !checked.state().is_empty();
        self.model.dirty.mark(RecordKey::Root);
        if let Some(left) = std::mem::replace(&mut interface.context, destination)
            .filter(|&left| context != ContextId::Id(left))
        {
            self.model.end_if_empty(left);
        }
        if !checked.state().is_empty() {
            self.model.publish_policy(self.plane);
        }
        Ok(())
    }
}
