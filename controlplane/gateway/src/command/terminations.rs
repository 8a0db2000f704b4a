//! Add, Modify, Move, Subtract and AuditValue on the ephemeral terminations of calls and gates
//! (clause 7.2).
//!
//! This file finds the terminations that a command names and answers for them. `proposal` checks
//! and applies the change to each one.

use tidegate_h248::ast::{Command, ContextId, Descriptor, Name, Verb};

use super::Execution;
use super::audit::Query;
use super::audit_media::View;
use super::budget::{BARE_REPLY, echoed_sdp};
use super::descriptors::CheckedDescriptors;
use super::outcome::{DeferredStatistics, Subtracted};
use super::scope::Stage;
use crate::fault::{Fault, refuse};
use crate::ids::{ContextNumber, RecordKey, TerminationLocation, TerminationNumber};
use crate::model::{NameTemplate, Termination, matches_wildcard};

/// Whether all matches share one reply.
pub(super) fn is_merged(command: &Command, name: &Name) -> bool {
    command.wildcard_reply && name.contains('*')
}

impl Execution<'_> {
    /// The terminations that `name` gives within `context`. Room is reserved for their replies. Before
    /// the stage `Run`, that is all that happens, and none is returned.
    fn select(
        &mut self,
        context: ContextId,
        name: &Name,
        command: &Command,
        query: &Query,
    ) -> Result<Vec<TerminationLocation>, Fault> {
        let mut found = match self.model.contexts.locate(name) {
            None if name.contains('*') => self.wildcard_matches(context, name)?,
            None => return refuse!(UNKNOWN_TERMINATION, "there is no termination {name}"),
            Some(found) if context == ContextId::All || context == ContextId::Id(found.context) => {
                vec![found]
            }
            Some(TerminationLocation { context: other, .. }) => {
                return refuse!(TERMINATION_NOT_IN_CONTEXT, "{name} is in context {other}");
            }
        };
        if query.selects() {
            let view = |termination| View {
                termination,
                now: self.now,
                config: &self.model.config,
                version: self.version,
            };
            found.retain(|&TerminationLocation { number, .. }| {
                self.model
                    .contexts
                    .termination(number)
                    .is_some_and(|one| view(one).is_selected(&query.media))
            });
            if found.is_empty() {
                return refuse!(
                    WILDCARD_UNMATCHED,
                    "no termination that matches {name} has the selected values"
                );
            }
        }
        let merged = is_merged(command, name);
        if merged {
            query.check_mergeable()?;
        }
        let (answered, echo) =
            (&found[..if merged { 1 } else { found.len() }], echoed_sdp(command));
        self.room.reserve_each(answered.iter().map(
            |&TerminationLocation { number, .. }| {
                echo + query.size(self.model.contexts.termination(number))
            },
        ))?;
        found.retain(|_| self.scope.stage == Stage::Run);
        for location in &found {
            self.model.events().note_command(self.now, location.number);
        }
        Ok(found)
    }

    fn wildcard_matches(
        &mut self,
        context: ContextId,
        name: &Name,
    ) -> Result<Vec<TerminationLocation>, Fault> {
        let contexts = match context {
            ContextId::Id(id) => self.model.contexts.range(id..=id),
            ContextId::All => self
                .wildcard_budget
                .spend(self.model.contexts.termination_count())
                .map(|()| self.model.contexts.range(self.scope.contexts.clone()))?,
            _ => self.model.contexts.range(0..0),
        };
        let all = contexts
            .flat_map(|(&id, context)| context.terminations.iter().map(move |one| (id, one)));
        let found: Vec<_> = all
            .filter(|(_, one)| self.scope.added_by.is_none_or(|latest| one.added <= latest))
            .filter(|(_, one)| matches_wildcard(name, &one.name))
            .map(|(id, one)| TerminationLocation { context: id, number: one.number })
            .collect();
        if found.is_empty() {
            return refuse!(
                WILDCARD_UNMATCHED,
                "no termination in context {context} matches {name}"
            );
        }
        Ok(found)
    }

    /// The context that an Add or a Move names, if it has room.
    fn destination(&self, context: ContextId, verb: Verb) -> Result<ContextNumber, Fault> {
        let ContextId::Id(id) = context else {
            return refuse!(ILLEGAL_ACTION, "{verb} needs a specific context or $, not {context}");
        };
        let most = self.model.config.limits().terminations;
        match self.model.contexts.get(id).map(|context| context.terminations.len()) {
            Some(count) if count < most => Ok(id),
            Some(_) => {
                refuse!(CONTEXT_FULL, "context {id} already has {most} terminations")
            }
            None => refuse!(UNKNOWN_CONTEXT, "there is no context {id}"),
        }
    }

    pub(super) fn add(
        &mut self,
        context: ContextId,
        name: &Name,
        command: &Command,
    ) -> Result<(), Fault> {
        if let Some(TerminationLocation { context: other, .. }) = self.model.contexts.locate(name) {
            return refuse!(TERMINATION_IN_A_CONTEXT, "{name} is already in context {other}");
        }
        let gate = self.model.interfaces.for_gate(name)?;
        let template = if gate.is_none() { Some(NameTemplate::parse(name)?) } else { None };
        let id = self.destination(context, Verb::Add)?;
        let checked = CheckedDescriptors::check(command, false, &self.model.config, self.now)?;
        self.room.reserve(echoed_sdp(command) + checked.query.size(None))?;
        let named_realm =
            template.as_ref().map_or(0, |template| template.realm(&self.model.config.realms));
        // Until it is accepted and gets its own number, any that no termination has will do.
        let mut termination =
            Termination::new(TerminationNumber::MAX, name.clone(), named_realm, self.now);
        termination.gate = gate;
        let proposal = self.propose_new(id, &termination, &checked)?;

        let realm = proposal.first_realm().unwrap_or(named_realm);
        loop {
            let number = self.model.contexts.next_termination_number();
            termination.number = number;
            termination.name = match &template {
                Some(template) => {
                    template.name(&self.model.config.realms[usize::from(realm)], number)
                }
                None => Name::new(&name.replace('$', &number.to_string())),
            };
            // A filter may have taken a name of this form.
            if self.model.groups.locate(&termination.name).is_none() {
                break;
            }
        }
        // The name says where later streams go.
        if template.is_some_and(|template| !template.names_a_realm()) {
            termination.realm = realm;
        }
        let location = TerminationLocation { context: id, number: termination.number };
        self.model.contexts.add_termination(id, termination);
        self.place_in_topology(location, true);
        self.apply(location, &checked, proposal, Some(Verb::Add));
        Ok(())
    }

    pub(super) fn modify(
        &mut self,
        context: ContextId,
        name: &Name,
        command: &Command,
    ) -> Result<(), Fault> {
        let checked = CheckedDescriptors::check(command, false, &self.model.config, self.now)?;
        let found = self.select(context, name, command, &checked.query)?;
        let merged = is_merged(command, name);
        // Clause 8: a wildcard is tried on every match, and each failure is reported by name.
        for &location in &found {
            let TerminationLocation { context: id, number } = location;
            match self.propose(location, &checked) {
                Ok(proposal) => {
                    self.apply(location, &checked, proposal, (!merged).then_some(Verb::Modify))
                }
                Err(fault) => {
                    let name = self
                        .model
                        .contexts
                        .termination(number)
                        .map_or(name, |failed| &failed.name)
                        .clone();
                    let fits = self.room.reserve(BARE_REPLY + fault.to_string().len()).is_ok();
                    self.outcome.has_partly_failed = true;
                    if !std::mem::replace(&mut self.partly_failed, true) || fits {
                        self.answer(
                            ContextId::Id(id),
                            Verb::Modify,
                            &name,
                            vec![Descriptor::Error(fault)],
                        );
                    }
                }
            }
        }
        if merged && !self.partly_failed {
            self.answer_merged(context, name, Verb::Modify, &found, &checked.query);
        }
        Ok(())
    }

    pub(super) fn move_in(
        &mut self,
        context: ContextId,
        name: &Name,
        command: &Command,
    ) -> Result<(), Fault> {
        if name.contains('*') {
            return refuse!(INCORRECT_IDENTIFIER, "Move takes one termination, not a wildcard");
        }
        let checked = CheckedDescriptors::check(command, false, &self.model.config, self.now)?;
        let source @ TerminationLocation { context: from, number } =
            self.select(ContextId::All, name, command, &checked.query)?[0];
        if context == ContextId::Id(from) {
            return refuse!(TERMINATION_IN_A_CONTEXT, "{name} is already in context {from}");
        }
        let to = self.destination(context, Verb::Move)?;
        let location = TerminationLocation { context: to, number };
        let proposal = self.propose(location, &checked)?;
        if let Some(termination) = self.remove(source, context) {
            // Its accounts are not settled yet, because the moved termination's old rules still count
            // into this context.
            if let Some(left) = self.model.contexts.get_mut(from) {
                left.publish(self.now, &self.model.config, self.plane);
            }
            self.model.contexts.add_termination(to, termination);
            self.place_in_topology(location, false);
        }
        self.apply(location, &checked, proposal, Some(Verb::Move));
        self.review_context(from);
        Ok(())
    }

    pub(super) fn subtract(
        &mut self,
        context: ContextId,
        name: &Name,
        command: &Command,
    ) -> Result<(), Fault> {
        let query = Query::of(command, false)?;
        let merged = is_merged(command, name);
        for (position, location) in
            self.select(context, name, command, &query)?.into_iter().enumerate()
        {
            let Some(termination) = self.remove(location, context) else { continue };
            let id = location.context;
            self.release(id, &termination);
            if position == 0 || !merged {
                let (context, name) =
                    if merged { (context, name) } else { (ContextId::Id(id), &termination.name) };
                let at = self.answer(context, Verb::Subtract, name, Vec::new());
                self.outcome.deferred_statistics.push(DeferredStatistics {
                    at,
                    subtracted: Subtracted::Terminations { all: Vec::new(), ended: self.now },
                    is_merged: merged,
                    query: query.clone(),
                });
            }
            if let Some(DeferredStatistics {
                subtracted: Subtracted::Terminations { all, .. },
                ..
            }) = self.outcome.deferred_statistics.last_mut()
            {
                all.push(termination);
                self.outcome.subtracted_from.extend(self.model.config.records_usage.then_some(id));
            }
        }
        Ok(())
    }

    pub(super) fn audit(
        &mut self,
        context: ContextId,
        name: &Name,
        command: &Command,
    ) -> Result<(), Fault> {
        let query = Query::of(command, false)?;
        let found = self.select(context, name, command, &query)?;
        if is_merged(command, name) {
            self.answer_merged(context, name, Verb::AuditValue, &found, &query);
            return Ok(());
        }
        for TerminationLocation { context: id, number } in found {
            let Some(termination) = self.model.contexts.termination(number) else { continue };
            let descriptors =
                query.answer(&[termination], self.now, &self.model.config, self.version);
            self.answer(
                ContextId::Id(id),
                Verb::AuditValue,
                &termination.name.clone(),
                descriptors,
            );
        }
        Ok(())
    }

    fn answer_merged(
        &mut self,
        context: ContextId,
        name: &Name,
        verb: Verb,
        found: &[TerminationLocation],
        query: &Query,
    ) {
        let at = self.answer(context, verb, name, Vec::new());
        let terminations: Vec<_> = found
            .iter()
            .filter_map(|&TerminationLocation { number, .. }| {
                self.model.contexts.termination(number)
            })
            .collect();
        let mut alone = None;
        let merged = self.outcome.merged.as_deref_mut();
        let sum = merged.map_or(&mut alone, |merged| merged.calls.answered_at(at));
        let descriptors =
            query.answer_adding(&terminations, sum, self.now, &self.model.config, self.version);
        self.outcome.descriptors_at(at).extend(descriptors);
    }

    /// Takes a termination out of its context. An emptied context ends now, unless it is that of
    /// the `current` action, whose later commands may still add to it.
    fn remove(&mut self, location: TerminationLocation, current: ContextId) -> Option<Termination> {
        self.model.dirty.mark(RecordKey::Context(location.context));
        let termination = self.model.contexts.remove_termination(location)?;
        if current != ContextId::Id(location.context) {
            self.model.end_if_empty(location.context);
        }
        Some(termination)
    }
}
