//! Commands on the physical terminations that stand for interfaces.

use tidegate_h248::ast::{Action, Command, ContextId, Name, Verb};

use super::change::Change;
use super::{Execution, Stage};
use crate::model::matches_wildcard;
use crate::package::Site;
use crate::{Fault, refuse};

impl Execution<'_> {
    /// H.248.76 Table 2 modifies an interface under a ContextID that nothing has made.
    pub(super) fn only_addresses_interfaces(&self, action: &Action) -> bool {
        let is_interface = |name: &Name| {
            self.model
                .interface_named(name)
                .is_some_and(|at| self.model.interfaces[at].context.is_none())
        };
        let fits = |command: &Command| {
            matches!(command.verb, Verb::Modify | Verb::AuditValue | Verb::AuditCapability)
                && command.target.ids().iter().all(is_interface)
        };
        action.properties.is_empty() && action.audit.is_empty() && action.commands.iter().all(fits)
    }

    /// The interfaces in `context` that a wildcard matches.
    pub(super) fn interfaces_matching(&self, context: ContextId, pattern: &Name) -> Vec<usize> {
        let is_here = |own: Option<u32>| {
            own.map_or(context == ContextId::Null, |id| {
                (context == ContextId::All && self.scope.contexts.contains(&id))
                    || context == ContextId::Id(id)
            })
        };
        let all =
            self.model.interfaces.iter().enumerate().filter(|_| self.scope.stage == Stage::Run);
        all.filter(|(_, interface)| {
            is_here(interface.context) && matches_wildcard(pattern, &interface.name)
        })
        .map(|(at, _)| at)
        .collect()
    }

    pub(super) fn on_interface(
        &mut self,
        context: ContextId,
        at: usize,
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
        let change = Change::check(command, false, &self.model.config, self.now)?;
        if change.media.is_some_and(|media| !media.streams.is_empty())
            || change.has_events_or_signals()
        {
            return refuse!(
                UNSUPPORTED_DESCRIPTOR,
                "an interface has no streams, events or signals; its filters go in TerminationState"
            );
        }
        let site = Site::Interface { transit: interface.transit };
        let mut post = interface.post.updated(
            site,
            change.state(),
            &[],
            &self.model.config,
            &self.model.group_names,
        )?;
        post.statistics = change.statistics.clone().or(post.statistics);
        self.room.reserve(change.query.size_for_post(&name, &post))?;

        self.answer(
            reply_in,
            command.verb,
            &name,
            change.query.answer_for_posts(&[&post], None, &self.model.config),
        );
        let interface = &mut self.model.interfaces[at];
        interface.post = post;
        interface.is_modified |= !change.state().is_empty();
        self.model.changes.mark(crate::state::Key::Root);
        if let Some(left) = std::mem::replace(&mut interface.context, destination)
            .filter(|&left| context != ContextId::Id(left))
        {
            self.model.end_if_empty(left);
        }
        if !change.state().is_empty() {
            self.model.publish_policy(self.plane);
        }
        Ok(())
    }
}
