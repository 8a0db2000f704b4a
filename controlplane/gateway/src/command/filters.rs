//! Commands on the filters of a group (H.248.76 clause 6.6.2).
//!
//! They edit the model's filter groups and note which they have edited. The workers get those edits
//! together, when the action ends.

use tidegate_h248::ast::{Command, ContextId, Descriptor, Mode, Name, Parameter, Verb};

use super::Execution;
use super::audit::Query;
use super::descriptors::chosen_statistics;
use super::outcome::{DeferredStatistics, Subtracted};
use super::scope::Stage;
use super::terminations::is_merged;
use crate::fault::{Fault, refuse};
use crate::ids::{ContextNumber, FilterLocation};
use crate::model::{FilterAttachment, filter_name_template, matches_wildcard};
use crate::package::{Site, filtgrp};

/// Where a Modify does not run in slices, other transactions wait for it.
const MAX_MODIFIED: usize = 10_000;

/// What an Add or Modify sets on a filter.
#[derive(Default)]
struct Written<'c> {
    state: &'c [Parameter],
    control: &'c [Parameter],
    stream: Option<u16>,
    statistics: Option<Vec<&'static crate::package::Statistic>>,
}

/// A filter as it will be.
struct StagedFilter {
    location: FilterLocation,
    attachment: FilterAttachment,
}

/// Reads what a command sets on a filter. Clause 6.5.1 allows nothing but filtering there.
fn read(command: &Command) -> Result<Written<'_>, Fault> {
    let not_allowed =
        |what: &str| refuse!(NOT_ALLOWED_IN_FILTER_GROUP, "a filter cannot have {what}");
    let mut written = Written::default();
    for descriptor in &command.descriptors {
        match descriptor {
            Descriptor::Media(media) => {
                if let Some(state) = &media.state {
                    super::descriptors::check_state(state)?;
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
            .filter_map(|&location| self.model.groups.filter(location));
        let sizes: Vec<_> =
            answered.map(|one| query.size_for_attachment(&one.name, &one.attachment)).collect();
        self.room.reserve_each(sizes.into_iter())?;
        match self.scope.stage {
            Stage::DryRun if command.verb == Verb::Modify => {
                let written = read(command)?;
                let stage =
                    |at: &FilterLocation| self.stage_filter(at.context, Some(at.order), &written);
                return found.iter().try_for_each(|at| stage(at).map(drop));
            }
            Stage::Withdrawal if self.scope.divides_group() => {
                for &location in &found {
                    self.model.groups.withdraw(location);
                }
                return Ok(());
            }
            Stage::DryRun | Stage::Withdrawal => return Ok(()),
            Stage::Run => {}
        }

        let found = if command.verb == Verb::Modify {
            self.modify_filters(&found, &read(command)?)?
        } else {
            found
        };
        for together in found.chunks(if merged { found.len() } else { 1 }) {
            let group = together[0].context;
            let own = self
                .model
                .groups
                .filter(together[0])
                .map(|one| (ContextId::Id(group), one.name.clone()));
            let (context, name) = own.filter(|_| !merged).unwrap_or((context, name.clone()));
            let stream = self.model.groups.get(group).and_then(|group| group.stream);
            if command.verb == Verb::Subtract {
                let removed = together
                    .chunk_by(|a, b| a.context == b.context)
                    .flat_map(|part| self.model.groups.remove_many(part, &mut self.model.dirty));
                let subtracted = Subtracted::Filters {
                    all: removed.map(|filter| filter.attachment).collect(),
                    stream,
                };
                let at = self.answer(context, Verb::Subtract, &name, Vec::new());
                let deferred =
                    DeferredStatistics { at, subtracted, is_merged: merged, query: query.clone() };
                self.outcome.deferred_statistics.push(deferred);
            } else {
                let at = self.answer(context, command.verb, &name, Vec::new());
                let filters =
                    together.iter().filter_map(|&location| self.model.groups.filter(location));
                let attachments: Vec<_> = filters.map(|filter| &filter.attachment).collect();
                let mut alone = None;
                let sums = self.outcome.merged.as_deref_mut().filter(|_| merged);
                let sum = sums.map_or(&mut alone, |sums| sums.filters.answered_at(at));
                let descriptors = query.answer_for_attachments_adding(
                    &attachments,
                    sum,
                    stream,
                    &self.model.config,
                );
                self.outcome.descriptors_at(at).extend(descriptors);
            }
        }
        if changes && !self.scope.divides_group() {
            self.edited_groups.extend(found.iter().map(|location| location.context));
        }
        Ok(())
    }

    pub(super) fn check_editable(&self, context: ContextNumber) -> Result<(), Fault> {
        match self.model.groups.get(context) {
            Some(group) if group.is_static => {
                refuse!(COMMAND_NOT_ALLOWED, "the group '{}' is set in the configuration", group.id)
            }
            _ => Ok(()),
        }
    }

    /// The filters that `name` matches, in order of `rfo`. Under ALL, a change leaves out static groups.
    fn select_filters(
        &mut self,
        context: ContextId,
        name: &Name,
        changes: bool,
    ) -> Result<Vec<FilterLocation>, Fault> {
        let check_editable = |id| if changes { self.check_editable(id) } else { Ok(()) };
        let groups = match (self.model.groups.locate(name), context) {
            (Some(found), _)
                if context == ContextId::All || context == ContextId::Id(found.context) =>
            {
                return check_editable(found.context).map(|()| vec![found]);
            }
            (Some(FilterLocation { context: other, .. }), _) => {
                return refuse!(TERMINATION_NOT_IN_CONTEXT, "{name} is in context {other}");
            }
            _ if self.model.contexts.locate(name).is_some() => {
                return refuse!(TERMINATION_NOT_IN_CONTEXT, "{name} is not in context {context}");
            }
            _ if !name.contains('*') => {
                return refuse!(UNKNOWN_TERMINATION, "there is no termination {name}");
            }
            (_, ContextId::Id(id)) => check_editable(id).map(|()| id..=id)?,
            _ => self.scope.contexts.clone(),
        };
        let groups =
            self.model.groups.range(groups).filter(|(_, group)| !(changes && group.is_static));
        self.wildcard_budget.spend(groups.clone().map(|(_, group)| group.filters.len()).sum())?;
        let all = groups.flat_map(|(&id, group)| {
            group
                .filters
                .range(self.scope.orders.clone())
                .map(move |(&order, filter)| (FilterLocation { context: id, order }, &filter.name))
        });
        let found: Vec<_> =
            all.filter(|(_, own)| matches_wildcard(name, own)).map(|(at, _)| at).collect();
        if found.is_empty() {
            refuse!(WILDCARD_UNMATCHED, "no termination in context {context} matches {name}")
        } else {
            Ok(found)
        }
    }

    /// Checks a filter as it would be, and gives where it would stand. `current` is its present `rfo`.
    fn stage_filter(
        &self,
        context: ContextNumber,
        current: Option<u32>,
        written: &Written<'_>,
    ) -> Result<StagedFilter, Fault> {
        let Some(group) = self.model.groups.get(context) else {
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
            .map_or_else(FilterAttachment::default, |filter| filter.attachment.clone());
        let mut attachment = old.updated(
            Site::Filter,
            written.state,
            written.control,
            &self.model.config,
            &self.model.groups.names,
        )?;
        attachment.statistics = written.statistics.clone().or(attachment.statistics);
        let Some(order) = filtgrp::order_of(&attachment.settings) else {
            return refuse!(INFORMATION_MISSING, "a filter needs filtgrp/rfo");
        };
        match group.filters.get(&order).filter(|_| current != Some(order)) {
            Some(other) => {
                refuse!(CONFLICTING_VALUES, "{} already has filtgrp/rfo = {order}", other.name)
            }
            None => Ok(StagedFilter { location: FilterLocation { context, order }, attachment }),
        }
    }

    fn put_filter(&mut self, staged: StagedFilter, name: Name, written: &Written<'_>) {
        let (StagedFilter { location, attachment }, groups) = (staged, &mut self.model.groups);
        let stream = groups.get(location.context).and_then(|group| group.stream);
        groups.set_stream(location.context, stream.or(written.stream));
        groups.insert(location, name, attachment, &mut self.model.dirty);
    }

    /// A filter takes any name. For a `$` in it, the gateway puts a number that makes the name free.
    fn choose_filter_name(&mut self, written: &Name) -> Result<Name, Fault> {
        let template = filter_name_template(written)?;
        if !template.contains('$') {
            return Ok(written.clone());
        }
        loop {
            let number = self.model.contexts.next_termination_number();
            let name = Name::new(&template.replace('$', &number.to_string()));
            if !self.model.is_taken(&name) {
                return Ok(name);
            }
        }
    }

    fn add_filter(
        &mut self,
        context: ContextNumber,
        name: &Name,
        command: &Command,
        query: &Query,
    ) -> Result<(), Fault> {
        self.check_editable(context)?;
        if self.model.interfaces.named(name).is_some() {
            return refuse!(
                NOT_ALLOWED_IN_FILTER_GROUP,
                "{name} is physical, and a filter is ephemeral"
            );
        } else if self.model.is_taken(name) {
            return refuse!(TERMINATION_IN_A_CONTEXT, "{name} is already in a context");
        }
        self.model.groups.check_room(context)?;
        let written = read(command)?;
        let staged = self.stage_filter(context, None, &written)?;
        self.room.reserve(query.size_for_attachment(name, &staged.attachment) + 20)?;
        let name = self.choose_filter_name(name)?;
        let descriptors =
            query.answer_for_attachments(&[&staged.attachment], written.stream, &self.model.config);
        self.answer(ContextId::Id(context), Verb::Add, &name, descriptors);
        self.put_filter(staged, name, &written);
        self.edited_groups.insert(context);
        Ok(())
    }

    /// Changes every match or none. Gives where they stand afterwards.
    fn modify_filters(
        &mut self,
        found: &[FilterLocation],
        written: &Written<'_>,
    ) -> Result<Vec<FilterLocation>, Fault> {
        if found.len() > MAX_MODIFIED {
            return refuse!(
                INSUFFICIENT_RESOURCES,
                "one Modify changes at most {MAX_MODIFIED} filters; narrow the wildcard"
            );
        }
        let staged = found.iter().map(|at| self.stage_filter(at.context, Some(at.order), written));
        let staged = staged.collect::<Result<Vec<_>, _>>()?;
        let moved: Vec<FilterLocation> = staged.iter().map(|filter| filter.location).collect();
        if moved.windows(2).any(|pair| pair[0] == pair[1]) {
            return refuse!(CONFLICTING_VALUES, "several filters cannot share one filtgrp/rfo");
        }
        for (&location, staged) in found.iter().zip(staged) {
            if let Some(old) = self.model.groups.remove(location, &mut self.model.dirty) {
                self.put_filter(staged, old.name, written);
            }
        }
        Ok(moved)
    }
}
