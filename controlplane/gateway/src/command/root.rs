//! Commands on ROOT, which stands for the gateway as a whole (clause 6.2.5).
//!
//! A Modify can change the association's timers, the choice of profiles, the filters of all
//! interfaces, and ROOT's events and signals.

use tidegate_h248::ast::{Command, ContextId, Descriptor, Parameter, Verb};

use super::Execution;
use super::audit::Query;
use super::budget::echoed_sdp;
use super::descriptors::CheckedDescriptors;
use crate::fault::{Fault, refuse};
use crate::ids::{ROOT, RecordKey};
use crate::package::{Place, Property, RootSettings, Site, decode, find, prp};
use crate::reservation::{SignalTarget, expiry_interval};

impl Execution<'_> {
    pub(super) fn on_root(&mut self, context: ContextId, command: &Command) -> Result<(), Fault> {
        let query = Query::of(command, true)?;
        self.room.reserve(
            query.size(None)
                + query.size_of_signals(&self.model.root.event_state)
                + echoed_sdp(command),
        )?;
        let descriptors = match (command.verb, context) {
            (Verb::AuditValue, ContextId::All) if query.kinds().next().is_none() => {
                return self.list_contexts();
            }
            // H.248.18 Figure 1 has ALL for the null context.
            (Verb::AuditValue, ContextId::All) => query.answer_for_root(self.model),
            // H.248.76 clause 6.6.2.6: finding a group needs a command, but asks nothing of its filters.
            (Verb::AuditValue, ContextId::Id(id)) if self.model.groups.get(id).is_some() => {
                Vec::new()
            }
            (Verb::Add | Verb::Move | Verb::Subtract, _) => {
                return refuse!(
                    INCORRECT_IDENTIFIER,
                    "ROOT cannot be the subject of {}",
                    command.verb
                );
            }
            (Verb::ServiceChange, ContextId::Null | ContextId::All) => {
                return self.service_change(command);
            }
            (_, ContextId::Id(_) | ContextId::All) => {
                return refuse!(TERMINATION_NOT_IN_CONTEXT, "ROOT is in the null context");
            }
            (Verb::Modify, _) => self.modify_root(command)?,
            _ => query.answer_for_root(self.model),
        };
        let context = if context == ContextId::All { ContextId::Null } else { context };
        self.answer(context, command.verb, &"ROOT".into(), descriptors);
        Ok(())
    }

    /// Clause 7.2.5: ROOT under ALL lists the contexts.
    fn list_contexts(&mut self) -> Result<(), Fault> {
        let ids = self.model.contexts.range(self.scope.contexts.clone()).map(|(&id, _)| id);
        self.room
            .reserve_each(ids.clone().map(|id| "C=0{AV=ROOT},".len() + id.ilog10() as usize))?;
        let mut contexts: Vec<_> = ids.map(ContextId::Id).collect();
        self.wildcard_budget.spend(contexts.len())?;
        if contexts.is_empty() && *self.scope.contexts.start() == 0 {
            contexts.push(ContextId::Null);
        }
        for context in contexts {
            self.answer(context, Verb::AuditValue, &"ROOT".into(), Vec::new());
        }
        Ok(())
    }

    fn modify_root(&mut self, command: &Command) -> Result<Vec<Descriptor>, Fault> {
        let checked = CheckedDescriptors::check(command, true, &self.model.config, self.now)?;
        if checked.media.is_some_and(|media| !media.streams.is_empty()) {
            return refuse!(UNSUPPORTED_DESCRIPTOR, "ROOT has no streams");
        }
        let (settings, filters) = updated(*self.model.root.settings(), checked.state())?;
        let named = checked.state().iter().find(|one| one.name.is(prp::PROFILES.name));
        let profiles = named.map(|one| prp::read(&one.value, &self.model.config)).transpose()?;
        let mut attachment = self.model.root.attachment.updated(
            Site::Termination,
            &filters,
            &[],
            &self.model.config,
            &self.model.groups.names,
        )?;
        self.check_signals(
            checked.signals.as_deref().unwrap_or_default(),
            &SignalTarget::default(),
        )?;
        attachment.statistics = checked.statistics.clone().or(attachment.statistics);
        self.model.root.modify(settings);
        self.model.root.attachment = attachment;
        self.model.dirty.mark(RecordKey::Root);
        self.model.config.chosen_profiles = profiles.or(self.model.config.chosen_profiles.take());
        if !filters.is_empty() {
            self.model.publish_policy(self.plane);
        }
        let interval = expiry_interval(ROOT, None, self.model).flatten();
        if checked.arm(&mut self.model.root.event_state) {
            self.model.events().run_timers(self.now, ROOT);
        }
        if expiry_interval(ROOT, None, self.model).flatten() != interval {
            self.rsvp().review_lifetimes();
        }
        if let Some(signals) = &checked.signals {
            self.play(ROOT, signals);
        }
        Ok(checked.query.answer_for_root(self.model))
    }
}

/// ROOT's settings after these properties, and the properties that are not among its settings.
fn updated(
    mut settings: RootSettings,
    properties: &[Parameter],
) -> Result<(RootSettings, Vec<Parameter>), Fault> {
    let mut others = Vec::new();
    for (position, parameter) in properties.iter().enumerate() {
        let property: &Property = find(&parameter.name)?;
        match property.place {
            _ if properties[..position].iter().any(|earlier| earlier.name == parameter.name) => {
                return refuse!(PROPERTY_REPEATED, "{} is set twice", property.name);
            }
            Place::Root(_, Some(set)) => {
                set(&mut settings, decode(property, &parameter.value)?.number().unwrap_or_default())
            }
            _ if std::ptr::eq(property, &prp::PROFILES) => {}
            Place::Root(_, None) | Place::RootList(_) => {
                return refuse!(READ_ONLY, "{} is read-only", property.name);
            }
            _ => others.push(parameter.clone()),
        }
    }
    Ok((settings, others))
}
