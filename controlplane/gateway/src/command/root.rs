//! Commands on ROOT, the gateway as a whole (clause 6.2.5).

use tidegate_h248::ast::{Command, ContextId, Descriptor, Parameter, Verb};

use super::Execution;
use super::audit::Query;
use super::budget::echoed_sdp;
use super::change::Change;
use crate::model::ROOT;
use crate::package::{Place, Property, RootSettings, Site, decode, find, prp};
use crate::reservation::Speaker;
use crate::{Fault, refuse};

impl Execution<'_> {
    pub(super) fn on_root(&mut self, context: ContextId, command: &Command) -> Result<(), Fault> {
        let query = Query::of(command, true)?;
        self.room.reserve(
            query.size(None) + query.size_of_signals(&self.model.root_watch) + echoed_sdp(command),
        )?;
        let descriptors = match (command.verb, context) {
            (Verb::AuditValue, ContextId::All) if query.kinds().next().is_none() => {
                return self.list_contexts();
            }
            // H.248.18 Figure 1 has ALL for the null context.
            (Verb::AuditValue, ContextId::All) => query.answer_for_root(self.model),
            // H.248.76 clause 6.6.2.6: finding a group needs a command, but asks nothing of its filters.
            (Verb::AuditValue, ContextId::Id(id)) if self.model.group(id).is_some() => Vec::new(),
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
        self.visits.spend(contexts.len())?;
        if contexts.is_empty() && *self.scope.contexts.start() == 0 {
            contexts.push(ContextId::Null);
        }
        for context in contexts {
            self.answer(context, Verb::AuditValue, &"ROOT".into(), Vec::new());
        }
        Ok(())
    }

    fn modify_root(&mut self, command: &Command) -> Result<Vec<Descriptor>, Fault> {
        let change = Change::check(command, true, &self.model.config, self.now)?;
        if change.media.is_some_and(|media| !media.streams.is_empty()) {
            return refuse!(UNSUPPORTED_DESCRIPTOR, "ROOT has no streams");
        }
        let (settings, filters) = updated(self.model.root, change.state())?;
        let named = change.state().iter().find(|one| one.name.is(prp::PROFILES.name));
        let profiles = named.map(|one| prp::read(&one.value, &self.model.config)).transpose()?;
        let mut post = self.model.root_post.updated(
            Site::Termination,
            &filters,
            &[],
            &self.model.config,
            &self.model.group_names,
        )?;
        self.check_signals(change.signals.as_deref().unwrap_or_default(), &Speaker::default())?;
        post.statistics = change.statistics.clone().or(post.statistics);
        self.model.root_is_modified |= settings != self.model.root;
        (self.model.root, self.model.root_post) = (settings, post);
        self.model.changes.mark(crate::state::Key::Root);
        self.model.config.chosen_profiles = profiles.or(self.model.config.chosen_profiles.take());
        if !filters.is_empty() {
            self.model.publish_policy(self.plane);
        }
        let interval = self.model.expiry_interval(ROOT, None).flatten();
        if change.arm(&mut self.model.root_watch) {
            self.model.supervise(self.now, ROOT);
        }
        if self.model.expiry_interval(ROOT, None).flatten() != interval {
            self.model.review_lifetimes();
        }
        change.signals.iter().for_each(|signals| self.play(ROOT, signals));
        Ok(change.query.answer_for_root(self.model))
    }
}

/// Also gives the properties that are not the root package's.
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
