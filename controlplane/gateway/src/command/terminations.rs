//! Add, Modify, Move, Subtract and AuditValue on ephemeral terminations (clause 7.2).

use tidegate_h248::ast::{Command, ContextId, Descriptor, Name, Verb};
use tidegate_shared::MediaPlane;

use super::audit::Query;
use super::audit_media::View;
use super::budget::{BARE_REPLY, echoed_sdp};
use super::change::Change;
use super::stream::{Staged, add_choices, stage, streams_after, swap_in, unstage};
use super::{Departed, Execution, Farewell, Stage};
use crate::model::{
    Context, GroupNames, Model, NameTemplate, PortPools, Post, RTCP, RTP, Termination,
    TerminationNumber, matches_wildcard, next_id,
};
use crate::package::Site;
use crate::reservation::Speaker;

use crate::{Config, Fault, fault, refuse};

/// A termination's context and number.
type Located = (u32, TerminationNumber);

/// A termination as it will be.
#[derive(Default)]
struct Proposal<'c> {
    streams: Vec<Staged<'c>>,
    /// `None` if its TerminationState does not change.
    post: Option<Box<Post>>,
}

/// The ports come last, because only they need undoing.
fn stage_all<'c>(
    termination: &Termination,
    change: &Change<'c>,
    known: (&Config, &GroupNames),
    ports: &mut PortPools,
    plane: &mut dyn MediaPlane,
) -> Result<Proposal<'c>, Fault> {
    let updated = || {
        termination.post.clone().unwrap_or_default().updated(
            Site::Termination,
            change.state(),
            &[],
            known.0,
            known.1,
        )
    };
    let post = (!change.state().is_empty()).then(updated).transpose()?.map(Box::new);
    let site = if termination.gate.is_some() { Site::Gate } else { Site::Stream };
    Ok(Proposal {
        post,
        streams: stage(
            change.media,
            &termination.streams,
            (site, termination.realm),
            known,
            ports,
            plane,
        )?,
    })
}

/// Whether all matches share one reply.
pub(super) fn is_merged(command: &Command, name: &Name) -> bool {
    command.wildcard_reply && name.contains('*')
}

impl Execution<'_> {
    /// The terminations that `name` gives within `context`. Their replies will fit.
    fn select(
        &mut self,
        context: ContextId,
        name: &Name,
        command: &Command,
        query: &Query,
    ) -> Result<Vec<Located>, Fault> {
        let mut found = match self.model.locate(name) {
            None if name.contains('*') => self.wildcard_matches(context, name)?,
            None => return refuse!(UNKNOWN_TERMINATION, "there is no termination {name}"),
            Some(found) if context == ContextId::All || context == ContextId::Id(found.0) => {
                vec![found]
            }
            Some((other, _)) => {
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
            found.retain(|&(_, number)| {
                self.model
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
        self.room.reserve_each(
            answered.iter().map(|&(_, number)| echo + query.size(self.model.termination(number))),
        )?;
        found.retain(|_| self.scope.stage == Stage::Run);
        found.iter().for_each(|&(_, number)| self.model.touch(self.now, number));
        Ok(found)
    }

    fn wildcard_matches(&mut self, context: ContextId, name: &Name) -> Result<Vec<Located>, Fault> {
        let contexts = match context {
            ContextId::Id(id) => self.model.contexts.range(id..=id),
            ContextId::All => self
                .visits
                .spend(self.model.context_of.len())
                .map(|()| self.model.contexts.range(self.scope.contexts.clone()))?,
            _ => self.model.contexts.range(0..0),
        };
        let all = contexts
            .flat_map(|(&id, context)| context.terminations.iter().map(move |one| (id, one)));
        let found: Vec<_> = all
            .filter(|(_, one)| self.scope.added_by.is_none_or(|latest| one.added <= latest))
            .filter(|(_, one)| matches_wildcard(name, &one.name))
            .map(|(id, one)| (id, one.number))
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
    fn destination(&self, context: ContextId, verb: Verb) -> Result<u32, Fault> {
        let ContextId::Id(id) = context else {
            return refuse!(ILLEGAL_ACTION, "{verb} needs a specific context or $, not {context}");
        };
        let most = self.model.config.limits().terminations;
        match self.model.contexts.get(&id).map(|context| context.terminations.len()) {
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
        if let Some((other, _)) = self.model.locate(name) {
            return refuse!(TERMINATION_IN_A_CONTEXT, "{name} is already in context {other}");
        }
        let gate = self.model.gate_interface(name)?;
        let template = if gate.is_none() { Some(NameTemplate::parse(name)?) } else { None };
        let id = self.destination(context, Verb::Add)?;
        let change = Change::check(command, false, &self.model.config, self.now)?;
        self.room.reserve(echoed_sdp(command) + change.query.size(None))?;
        let named_realm =
            template.as_ref().map_or(0, |template| template.realm(&self.model.config.realms));
        let mut termination = Termination::new(0, name.clone(), named_realm, self.now);
        termination.gate = gate;
        let Model { config, group_names, ports, .. } = self.model;
        let staged = stage_all(&termination, &change, (config, group_names), ports, self.plane)?;

        // Any number that no termination has will do until it gets its own.
        termination.number = TerminationNumber::MAX;
        let checked = self
            .check_proposal(&termination, &change, &staged)
            .and_then(|()| self.check_sources(&staged));
        termination.number = 0;
        checked.inspect_err(|_| unstage(&staged.streams, &mut self.model.ports, self.plane))?;
        let realm = staged
            .streams
            .iter()
            .find_map(|stream| stream.spec.as_ref())
            .map_or(named_realm, |spec| spec.plan.realm);
        // A filter may have taken a name of this form.
        while termination.number == 0 || self.model.filter_names.contains_key(&termination.name) {
            let number = next_id(self.model.last_termination, &self.model.context_of);
            (self.model.last_termination, termination.number) = (number, number);
            termination.name = match &template {
                Some(template) => {
                    template.name(&self.model.config.realms[usize::from(realm)], number)
                }
                None => Name::new(&name.replace('$', &number.to_string())),
            };
        }
        // The name says where later streams go.
        if template.is_some_and(|template| !template.names_a_realm()) {
            termination.realm = realm;
        }
        let number = termination.number;
        self.join(id, termination);
        self.place_in_topology(id, number, true);
        self.apply((id, number), &change, staged, Some(Verb::Add));
        Ok(())
    }

    pub(super) fn modify(
        &mut self,
        context: ContextId,
        name: &Name,
        command: &Command,
    ) -> Result<(), Fault> {
        let change = Change::check(command, false, &self.model.config, self.now)?;
        let found = self.select(context, name, command, &change.query)?;
        let merged = is_merged(command, name);
        // Clause 8: a wildcard is tried on every match, and each failure is reported by name.
        for &(id, number) in &found {
            match self.stage_for(number, &change) {
                Ok(staged) => {
                    self.apply((id, number), &change, staged, (!merged).then_some(Verb::Modify))
                }
                Err(fault) => {
                    let name =
                        self.model.termination(number).map_or(name, |failed| &failed.name).clone();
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
            self.answer_merged(context, name, Verb::Modify, &found, &change.query);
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
        let change = Change::check(command, false, &self.model.config, self.now)?;
        let (from, number) = self.select(ContextId::All, name, command, &change.query)?[0];
        if context == ContextId::Id(from) {
            return refuse!(TERMINATION_IN_A_CONTEXT, "{name} is already in context {from}");
        }
        let to = self.destination(context, Verb::Move)?;
        let staged = self.stage_for(number, &change)?;
        if let Some(termination) = self.part((from, number), context) {
            // Not settled yet: the moved termination's old rules still count into this context.
            self.model
                .contexts
                .entry(from)
                .and_modify(|left| left.publish(self.now, &self.model.config, self.plane));
            self.join(to, termination);
            self.place_in_topology(to, number, false);
        }
        self.apply((to, number), &change, staged, Some(Verb::Move));
        self.model.review(self.now, from, self.plane);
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
        for (position, (id, number)) in
            self.select(context, name, command, &query)?.into_iter().enumerate()
        {
            let Some(termination) = self.part((id, number), context) else { continue };
            let ports = termination.streams.iter().filter_map(|stream| stream.given_up(None));
            termination
                .streams
                .iter()
                .for_each(|stream| self.model.ledger.replace(&mut stream.spec.charge(), [None; 2]));
            termination
                .watch
                .due
                .into_iter()
                .for_each(|due| _ = self.model.timers.remove(&(due, number)));
            self.model.review_reservations(self.now, number, self.plane);
            self.model.commit(self.now, id, ports.collect(), self.plane);
            if termination.gate.is_some() {
                self.plane.set_gate(number, None);
            }
            if position == 0 || !merged {
                let (context, name) =
                    if merged { (context, name) } else { (ContextId::Id(id), &termination.name) };
                let at = self.answer(context, Verb::Subtract, name, Vec::new());
                self.outcome.farewells.push(Farewell {
                    at,
                    departed: Departed::Terminations(Vec::new(), self.now),
                    is_merged: merged,
                    query: query.clone(),
                });
            }
            if let Some(Farewell { departed: Departed::Terminations(all, _), .. }) =
                self.outcome.farewells.last_mut()
            {
                all.push(termination);
                self.outcome.departed_from.extend(self.model.config.records_usage.then_some(id));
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
        for (id, number) in found {
            let Some(termination) = self.model.termination(number) else { continue };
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
        found: &[Located],
        query: &Query,
    ) {
        let at = self.answer(context, verb, name, Vec::new());
        let terminations: Vec<_> =
            found.iter().filter_map(|&(_, number)| self.model.termination(number)).collect();
        let mut alone = None;
        let merged = self.outcome.merged.as_deref_mut();
        let sum = merged.map_or(&mut alone, |merged| merged.calls.answered_at(at));
        let descriptors =
            query.answer_adding(&terminations, sum, self.now, &self.model.config, self.version);
        self.outcome.actions[at.0].commands[at.1].descriptors.extend(descriptors);
    }

    fn stage_for<'c>(
        &mut self,
        number: TerminationNumber,
        change: &Change<'c>,
    ) -> Result<Proposal<'c>, Fault> {
        let Model { group_names, config, ports, contexts, context_of, .. } = self.model;
        let context = context_of.get(&number).and_then(|id| contexts.get(id));
        let termination = context
            .and_then(|context| context.terminations.iter().find(|one| one.number == number));
        let Some(termination) = termination else { return Ok(Proposal::default()) };
        let staged = stage_all(termination, change, (config, group_names), ports, self.plane)?;
        let checked = self
            .model
            .termination(number)
            .map_or(Ok(()), |one| self.check_proposal(one, change, &staged))
            .and_then(|()| self.check_sources(&staged));
        checked
            .inspect_err(|_| unstage(&staged.streams, &mut self.model.ports, self.plane))
            .map(|()| staged)
    }

    /// The checks that need to know the ports.
    fn check_proposal(
        &self,
        termination: &Termination,
        change: &Change<'_>,
        staged: &Proposal<'_>,
    ) -> Result<(), Fault> {
        let streams = streams_after(&staged.streams, &termination.streams);
        let held = termination.streams.iter().map(|stream| stream.spec.charge());
        self.model.ledger.check_all(
            held,
            streams.iter().map(|(_, spec)| spec.charge()),
            &self.model.config,
        )?;
        super::signals::check_one_latch(termination, change.signals.as_deref(), &streams)?;
        let Some(signals) = &change.signals else { return Ok(()) };
        self.check_signals(
            signals,
            &Speaker { number: termination.number, gate: termination.gate, streams },
        )
    }

    fn check_sources(&mut self, staged: &Proposal<'_>) -> Result<(), Fault> {
        let specs = staged.streams.iter().flat_map(|stream| &stream.spec);
        let explicit = specs.flat_map(|spec| {
            [RTP, RTCP].map(|flow| {
                spec.source(flow)
                    .filter(|source| Some(source.socket_address()) != spec.local_address(flow))
            })
        });
        explicit.flatten().try_for_each(|source| {
            self.plane.check_source(source).map_err(|error| {
                fault!(INSUFFICIENT_RESOURCES, "cannot send from {source}: {error}")
            })
        })
    }

    /// Nothing can fail from here on. With a verb, the termination gets a reply of its own.
    fn apply(
        &mut self,
        (id, number): Located,
        change: &Change<'_>,
        Proposal { streams: staged, post }: Proposal<'_>,
        verb: Option<Verb>,
    ) {
        self.model.set_charged(number, false);
        let Some(termination) = self.model.termination_mut(number) else { return };
        let streams: Vec<_> = staged.iter().filter_map(Staged::reply).collect();
        let given_up = swap_in(staged, termination);
        termination.post = post.or(termination.post.take());
        let is_armed_anew = change.arm(&mut termination.watch);
        if change.statistics.is_some() {
            termination.statistics.clone_from(&change.statistics);
        }
        self.model.set_charged(number, true);
        if is_armed_anew {
            self.model.supervise(self.now, number);
        }
        self.model.review_latches(self.now, number, self.plane);
        self.model.commit(self.now, id, given_up, self.plane);
        change.signals.iter().for_each(|signals| self.play(number, signals));

        let Some((verb, termination)) = verb.zip(self.model.termination(number)) else { return };
        let mut descriptors =
            change.query.answer(&[termination], self.now, &self.model.config, self.version);
        add_choices(&mut descriptors, streams);
        self.answer(ContextId::Id(id), verb, &termination.name.clone(), descriptors);
    }

    fn join(&mut self, id: u32, termination: Termination) {
        self.model.context_of.insert(termination.number, id);
        let terminations = &mut self.model.contexts.entry(id).or_default().terminations;
        terminations.reserve_exact(1);
        terminations.push(termination);
    }

    /// Takes a termination out of its context. An emptied context ends now, unless it is that of
    /// the `current` action, whose later commands may still add to it.
    fn part(&mut self, (id, number): Located, current: ContextId) -> Option<Termination> {
        self.model.changes.mark(crate::state::Key::Context(id));
        self.model.context_of.remove(&number);
        let Context { terminations, topology, .. } = self.model.contexts.get_mut(&id)?;
        topology.forget(number);
        let termination =
            terminations.remove(terminations.iter().position(|one| one.number == number)?);
        if current != ContextId::Id(id) {
            self.model.end_if_empty(id);
        }
        Some(termination)
    }
}
