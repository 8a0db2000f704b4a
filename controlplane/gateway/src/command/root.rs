//! Commands on ROOT, the gateway as a whole (clause 6.2.5).

use tidegate_h248::ast::{Command, ContextId, Descriptor, Extensible, Method, Parameter, Verb};

use super::Execution;
use super::audit::Query;
use super::budget::echoed_sdp;
use super::change::Change;
use crate::model::ROOT;
use crate::package::{Place, Property, RootSettings, Site, decode, find};
use crate::reservation::Speaker;
use crate::{Fault, refuse};

impl Execution<'_> {
    pub(super) fn on_root(&mut self, context: ContextId, command: &Command) -> Result<(), Fault> {
        let query = Query::of(command, true)?;
        self.room.reserve(
            query.size(None) + query.size_of_signals(&self.model.root_watch) + echoed_sdp(command),
        )?;
        let descriptors = match (command.verb, context) {
            (Verb::AuditValue, ContextId::All) => return self.list_contexts(),
            // H.248.76 clause 6.6.2.6: finding a group needs a command, but asks nothing of its filters.
            (Verb::AuditValue, ContextId::Id(id)) if self.model.group(id).is_some() => Vec::new(),
            (Verb::Add | Verb::Move | Verb::Subtract, _) => {
                return refuse!(
                    INCORRECT_IDENTIFIER,
                    "ROOT cannot be the subject of {}",
                    command.verb
                );
            }
            (_, ContextId::Id(_) | ContextId::All) => {
                return refuse!(TERMINATION_NOT_IN_CONTEXT, "ROOT is in the null context");
            }
            (Verb::ServiceChange, _) => return self.service_change(command),
            (Verb::Modify, _) => self.modify_root(command)?,
            _ => query.answer_for_root(self.model),
        };
        self.answer(context, command.verb, &"ROOT".into(), descriptors);
        Ok(())
    }

    /// Clause 7.2.5: ROOT under ALL lists the contexts.
    fn list_contexts(&mut self) -> Result<(), Fault> {
        self.visits.spend(self.model.contexts.len())?;
        self.room.reserve(
            self.model.contexts.keys().map(|id| "C=0{AV=ROOT},".len() + id.ilog10() as usize).sum(),
        )?;
        let mut contexts: Vec<_> =
            self.model.contexts.keys().map(|&id| ContextId::Id(id)).collect();
        if contexts.is_empty() {
            contexts.push(ContextId::Null);
        }
        for context in contexts {
            self.answer(context, Verb::AuditValue, &"ROOT".into(), Vec::new());
        }
        Ok(())
    }

    fn modify_root(&mut self, command: &Command) -> Result<Vec<Descriptor>, Fault> {
        let change = Change::check(command, true, &self.model.config)?;
        if change.media.is_some_and(|media| !media.streams.is_empty()) {
            return refuse!(UNSUPPORTED_DESCRIPTOR, "ROOT has no streams");
        }
        let (settings, filters) = updated(self.model.root, change.state())?;
        let mut post = self.model.root_post.updated(
            Site::Termination,
            &filters,
            &[],
            &self.model.config,
            &self.model.group_names,
        )?;
        self.check_signals(change.signals.as_deref().unwrap_or_default(), &Speaker::default())?;
        post.statistics = change.statistics.clone().or(post.statistics);
        (self.model.root, self.model.root_post) = (settings, post);
        if !filters.is_empty() {
            self.model.publish_policy(self.plane);
        }
        let interval = self.model.expiry_interval(ROOT, None).flatten();
        change.arm(&mut self.model.root_watch);
        if self.model.expiry_interval(ROOT, None).flatten() != interval {
            self.model.review_lifetimes();
        }
        change.signals.iter().for_each(|signals| self.play(ROOT, signals));
        Ok(change.query.answer_for_root(self.model))
    }

    /// A controller that has restarted says so, and the calls go on.
    fn service_change(&mut self, command: &Command) -> Result<(), Fault> {
        match command.descriptors.first() {
            Some(Descriptor::Services(services))
                if services.profile.is_some()
                    || services.address.is_some()
                    || services.mgc_id.is_some() =>
            {
                refuse!(
                    UNSUPPORTED_PARAMETER,
                    "a controller's ServiceChange cannot set a profile or an address"
                )
            }
            Some(Descriptor::Services(services))
                if services.method == Some(Extensible::Known(Method::Restart)) =>
            {
                self.answer(ContextId::Null, Verb::ServiceChange, &"ROOT".into(), Vec::new());
                Ok(())
            }
            _ => refuse!(
                NOT_IMPLEMENTED,
                "a controller's ServiceChange must have the method Restart"
            ),
        }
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
            Place::Root(_, None) => return refuse!(READ_ONLY, "{} is read-only", property.name),
            _ => others.push(parameter.clone()),
        }
    }
    Ok((settings, others))
}
