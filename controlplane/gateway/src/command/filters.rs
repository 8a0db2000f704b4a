//! Commands in a filter-group context (H.248.76 clause 6.6.2).

use tidegate_h248::ast::{Command, ContextId, Descriptor, Mode, Name, Parameter, Verb};

use super::audit::Query;
use super::change::chosen_statistics;
use super::terminations::is_merged;
use super::{Departed, Execution, Farewell, Stage};
use crate::model::{MAX_FILTERS, MAX_FILTERS_IN_GROUP, Post, matches_wildcard};
use crate::package::{Site, filtgrp};
use crate::{Fault, refuse};

/// Where a Modify does not run in slices, other transactions wait for it.
const MAX_MODIFIED: usize = 10_000;

/// A filter's context and `rfo`.
type Located = (u32, u32);

/// What an Add or Modify sets on a filter.
#[derive(Default)]
struct Written<'c> {
    state: &'c [Parameter],
    control: &'c [Parameter],
    stream: Option<u16>,
    statistics: Option<Vec<&'static crate::package::Statistic>>,
}

/// Clause 6.5.1: nothing but filtering may stand here.
fn read(command: &Command) -> Result<Written<'_>, Fault> {
    let not_allowed =
        |what: &str| refuse!(NOT_ALLOWED_IN_FILTER_GROUP, "a filter cannot have {what}");
    let mut written = Written::default();
    for descriptor in &command.descriptors {
        match descriptor {
            Descriptor::Media(media) => {
                if let Some(state) = &media.state {
                    super::change::check_state(state)?;
                    written.state = &state.properties;
                }
                let stream = match &media.streams[..] {
                    [] => continue,
                    [stream] => stream,
                    _ => return not_allowed("more than one stream"),
                };
                if stream.local.is_some() || stream.remote.is_some() || stream.statistics.is_some()
                {
                    return not_allowed("Local, Remote or statistics of a stream");
                }
                let Some(control) = &stream.control else { continue };
                if control.mode.is_some_and(|mode| mode != Mode::Inactive)
                    || [control.reserved_value, control.reserved_group].contains(&Some(true))
                {
                    return not_allowed(
                        "a Mode, ReservedValue or ReservedGroup other than the default",
                    );
                }
                (written.control, written.stream) = (&control.properties, stream.id.or(Some(1)));
            }
            Descriptor::Statistics(statistics) => {
                let chosen = written.statistics.insert(chosen_statistics(statistics)?);
                if let Some(other) =
                    chosen.iter().find(|statistic| !statistic.scope.is_for_filters())
                {
                    return not_allowed(other.name);
                }
            }
            Descriptor::Audit(_) | Descriptor::Events(None) => {}
            Descriptor::Signals(signals) if signals.is_empty() => {}
            _ => return not_allowed("events, signals or digit maps"),
        }
    }
    // Clause 6.6.2.2.
    match written.state.iter().find(|one| {
        ["ipf/", "opf/"].iter().any(|package| {
            one.name.get(..4).is_some_and(|start| start.eq_ignore_ascii_case(package))
        })
    }) {
        Some(one) => refuse!(
            PROPERTY_ILLEGAL_IN_DESCRIPTOR,
            "on a filter, {} belongs in LocalControl",
            one.name
        ),
        None => Ok(written),
    }
}

impl Execution<'_> {
    /// `context` is a group, or ALL.
    pub(super) fn on_filters(
        &mut self,
        context: ContextId,
        name: &Name,
        command: &Command,
    ) -> Result<(), Fault> {
        let query = Query::of(command, false)?;
        let changes = command.verb != Verb::AuditValue;
        let found = match (command.verb, context) {
            (Verb::Move, _) => {
                return refuse!(
                    NOT_ALLOWED_IN_FILTER_GROUP,
                    "nothing moves into or out of a filter group"
                );
            }
            (Verb::Add, ContextId::Id(id)) => return self.add_filter(id, name, command, &query),
            (Verb::Add, _) => {
                return refuse!(TERMINATION_IN_A_CONTEXT, "{name} is a filter already");
            }
            _ => self.select_filters(context, name, changes)?,
        };
        let merged = is_merged(command, name);
        if merged {
            query.check_mergeable()?;
        }
        let answered = found
            .iter()
            .take(if merged { 1 } else { usize::MAX })
            .filter_map(|&at| self.filter(at));
        let sizes: Vec<_> = answered.map(|(name, post)| query.size_for_post(name, post)).collect();
        self.room.reserve_each(sizes.into_iter())?;
        match self.scope.stage {
            Stage::Rehearsal if command.verb == Verb::Modify => {
                let written = read(command)?;
                let stage = |&(id, order): &Located| self.stage_filter(id, Some(order), &written);
                return found.iter().try_for_each(|at| stage(at).map(drop));
            }
            Stage::Withdrawal if self.scope.divides_group() => {
                found.iter().for_each(|&(id, order)| self.model.withdraw_filter(id, order));
                return Ok(());
            }
            Stage::Rehearsal | Stage::Withdrawal => return Ok(()),
            Stage::Run => {}
        }

        let found = if command.verb == Verb::Modify {
            self.modify_filters(&found, &read(command)?)?
        } else {
            found
        };
        for together in found.chunks(if merged { found.len() } else { 1 }) {
            let own = self
                .filter(together[0])
                .map(|(name, _)| (ContextId::Id(together[0].0), name.clone()));
            let (context, name) = own.filter(|_| !merged).unwrap_or((context, name.clone()));
            let stream = self.model.group(together[0].0).and_then(|group| group.stream);
            if command.verb == Verb::Subtract {
                let removed = together.chunk_by(|a, b| a.0 == b.0).flat_map(|part| {
                    self.model.remove_filters(part[0].0, part.iter().map(|at| at.1))
                });
                let departed =
                    Departed::Filters(removed.map(|filter| filter.post).collect(), stream);
                let at = self.answer(context, Verb::Subtract, &name, Vec::new());
                self.outcome.farewells.push(Farewell {
                    at,
                    departed,
                    is_merged: merged,
                    query: query.clone(),
                });
            } else {
                let at = self.answer(context, command.verb, &name, Vec::new());
                let filter = |&(id, order): &Located| self.model.group(id)?.filters.get(&order);
                let posts: Vec<_> =
                    together.iter().filter_map(filter).map(|one| &one.post).collect();
                let mut alone = None;
                let sums = self.outcome.merged.as_deref_mut().filter(|_| merged);
                let sum = sums.map_or(&mut alone, |sums| sums.filters.answered_at(at));
                let descriptors =
                    query.answer_for_posts_adding(&posts, sum, stream, &self.model.config);
                self.outcome.actions[at.0].commands[at.1].descriptors.extend(descriptors);
            }
        }
        let publishes = changes && !self.scope.divides_group();
        self.edited_groups.extend(found.iter().map(|&(id, _)| id).filter(|_| publishes));
        Ok(())
    }

    fn filter(&self, (context, order): Located) -> Option<(&Name, &Post)> {
        self.model.group(context)?.filters.get(&order).map(|filter| (&filter.name, &filter.post))
    }

    pub(super) fn check_editable(&self, context: u32) -> Result<(), Fault> {
        match self.model.group(context) {
            Some(group) if group.is_static => {
                refuse!(COMMAND_NOT_ALLOWED, "the group '{}' is set in the configuration", group.id)
            }
            _ => Ok(()),
        }
    }

    /// In order of `rfo`. Under ALL, a change passes the static groups by.
    fn select_filters(
        &mut self,
        context: ContextId,
        name: &Name,
        changes: bool,
    ) -> Result<Vec<Located>, Fault> {
        let groups = match (self.model.filter_names.get(name), context) {
            (Some(&(id, order)), _)
                if context == ContextId::All || context == ContextId::Id(id) =>
            {
                return if changes { self.check_editable(id) } else { Ok(()) }
                    .map(|()| vec![(id, order)]);
            }
            (Some((other, _)), _) => {
                return refuse!(TERMINATION_NOT_IN_CONTEXT, "{name} is in context {other}");
            }
            _ if self.model.locate(name).is_some() => {
                return refuse!(TERMINATION_NOT_IN_CONTEXT, "{name} is not in context {context}");
            }
            _ if !name.contains('*') => {
                return refuse!(UNKNOWN_TERMINATION, "there is no termination {name}");
            }
            (_, ContextId::Id(id)) => {
                if changes { self.check_editable(id) } else { Ok(()) }.map(|()| id..=id)?
            }
            _ => self.scope.contexts.clone(),
        };
        let groups =
            self.model.groups.range(groups).filter(|(_, group)| !(changes && group.is_static));
        self.visits.spend(groups.clone().map(|(_, group)| group.filters.len()).sum())?;
        let all = groups.flat_map(|(&id, group)| {
            group
                .filters
                .range(self.scope.orders.clone())
                .map(move |(&order, filter)| ((id, order), &filter.name))
        });
        let found: Vec<_> =
            all.filter(|(_, own)| matches_wildcard(name, own)).map(|(at, _)| at).collect();
        if found.is_empty() {
            refuse!(WILDCARD_UNMATCHED, "no termination in context {context} matches {name}")
        } else {
            Ok(found)
        }
    }

    /// The filter as it would be, and its `rfo`.
    fn stage_filter(
        &self,
        context: u32,
        current: Option<u32>,
        written: &Written<'_>,
    ) -> Result<(u32, Post), Fault> {
        let Some(group) = self.model.group(context) else {
            return refuse!(UNKNOWN_CONTEXT, "there is no context {context}");
        };
        if let Some((own, other)) =
            group.stream.zip(written.stream).filter(|(own, other)| own != other)
        {
            return refuse!(
                CONFLICTING_VALUES,
                "the filters of this group use stream {own}, not {other}"
            );
        }
        let old = current
            .and_then(|order| group.filters.get(&order))
            .map_or_else(Post::default, |filter| filter.post.clone());
        let mut post = old.updated(
            Site::Filter,
            written.state,
            written.control,
            &self.model.config,
            &self.model.group_names,
        )?;
        post.statistics = written.statistics.clone().or(post.statistics);
        let Some(order) = filtgrp::order_of(&post.settings) else {
            return refuse!(INFORMATION_MISSING, "a filter needs filtgrp/rfo");
        };
        match group.filters.get(&order).filter(|_| current != Some(order)) {
            Some(other) => {
                refuse!(CONFLICTING_VALUES, "{} already has filtgrp/rfo = {order}", other.name)
            }
            None => Ok((order, post)),
        }
    }

    fn put_filter(
        &mut self,
        context: u32,
        (order, post): (u32, Post),
        name: Name,
        written: &Written<'_>,
    ) {
        self.model
            .groups
            .entry(context)
            .and_modify(|group| group.stream = group.stream.or(written.stream));
        self.model.insert_filter(context, order, name, post);
    }

    fn add_filter(
        &mut self,
        context: u32,
        name: &Name,
        command: &Command,
        query: &Query,
    ) -> Result<(), Fault> {
        self.check_editable(context)?;
        if self.model.interface_named(name).is_some() {
            return refuse!(
                NOT_ALLOWED_IN_FILTER_GROUP,
                "{name} is physical, and a filter is ephemeral"
            );
        } else if self.model.is_taken(name) {
            return refuse!(TERMINATION_IN_A_CONTEXT, "{name} is already in a context");
        } else if self.model.filter_names.len() >= MAX_FILTERS
            || self
                .model
                .group(context)
                .is_some_and(|group| group.filters.len() >= MAX_FILTERS_IN_GROUP)
        {
            return refuse!(
                INSUFFICIENT_RESOURCES,
                "a group holds {MAX_FILTERS_IN_GROUP} filters, and the gateway {MAX_FILTERS}"
            );
        }
        let written = read(command)?;
        let staged = self.stage_filter(context, None, &written)?;
        self.room.reserve(query.size_for_post(name, &staged.1) + 20)?;
        let name = self.model.choose_filter_name(name)?;
        let descriptors = query.answer_for_posts(&[&staged.1], written.stream, &self.model.config);
        self.answer(ContextId::Id(context), Verb::Add, &name, descriptors);
        self.put_filter(context, staged, name, &written);
        self.edited_groups.insert(context);
        Ok(())
    }

    /// Changes every match or none. Gives where they stand afterwards.
    fn modify_filters(
        &mut self,
        found: &[Located],
        written: &Written<'_>,
    ) -> Result<Vec<Located>, Fault> {
        if found.len() > MAX_MODIFIED {
            return refuse!(
                INSUFFICIENT_RESOURCES,
                "one Modify changes at most {MAX_MODIFIED} filters; narrow the wildcard"
            );
        }
        let staged =
            found.iter().map(|&(context, order)| self.stage_filter(context, Some(order), written));
        let staged = staged.collect::<Result<Vec<_>, _>>()?;
        let moved: Vec<Located> =
            found.iter().zip(&staged).map(|(at, (order, _))| (at.0, *order)).collect();
        if moved.windows(2).any(|pair| pair[0] == pair[1]) {
            return refuse!(CONFLICTING_VALUES, "several filters cannot share one filtgrp/rfo");
        }
        for (&(context, order), staged) in found.iter().zip(staged) {
            if let Some(old) = self.model.remove_filter(context, order) {
                self.put_filter(context, staged, old.name, written);
            }
        }
        Ok(moved)
    }
}
