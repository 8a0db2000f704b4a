//! Filter groups (H.248.76 clause 6.6.2). A group is a context whose terminations are its filters.
//!
//! [`FilterGroups`] owns the groups, their classifiers and the index of filter names. Edits change
//! only its own copy of a classifier; the workers get all of them at once when the group is
//! published. It does not make or end the groups' contexts.

mod attachment;
mod names;

use std::collections::{BTreeMap, btree_map};
use std::ops::RangeBounds;
use std::sync::Arc;

pub(crate) use attachment::{FilterAttachment, filter_chain};
use hashbrown::HashMap;
pub(crate) use names::GroupNames;
use tidegate_h248::ast::Name;
use tidegate_shared::{Classifier, Conditions, Direction, Filter, Group, MediaPlane};

use super::dirty::DirtyRecords;
use crate::config::{Config, StaticGroup};
use crate::fault::{Fault, refuse};
use crate::ids::{ContextNumber, FilterLocation, PerDirection, RecordKey, Rtp};
use crate::package::{DiscardCounts, Site, filtgrp};

const MAX_GROUPS: usize = 10_000;
const MAX_FILTERS_IN_GROUP: usize = 250_000;
const MAX_FILTERS: usize = 1_000_000;

pub(crate) struct FilterTermination {
    pub(crate) name: Name,
    pub(crate) attachment: FilterAttachment,
    /// Its entries in the group's classifiers.
    pub(crate) compiled: PerDirection<Option<Arc<Filter>>>,
    /// The packets that it had dropped when it was last looked at for storing.
    stored_discards: u64,
}

pub(crate) struct FilterGroup {
    /// Its `filtgrp/fgid`.
    pub(crate) id: Name,
    /// By `filtgrp/rfo`.
    pub(crate) filters: BTreeMap<u32, FilterTermination>,
    /// The one StreamID that all its filters use, once one has been given.
    pub(crate) stream: Option<u16>,
    /// It comes from the configuration, and the controller cannot change it.
    pub(crate) is_static: bool,
    /// Where the workers find it.
    slot: Arc<Group>,
    classifiers: PerDirection<Classifier<Filter>>,
}

#[derive(Default)]
pub(crate) struct FilterGroups {
    by_context: BTreeMap<ContextNumber, FilterGroup>,
    pub(crate) names: GroupNames,
    filter_locations: HashMap<Name, FilterLocation>,
}

impl FilterGroups {
    pub(crate) fn len(&self) -> usize {
        self.by_context.len()
    }

    /// The filters in all groups together.
    pub(crate) fn filter_count(&self) -> usize {
        self.filter_locations.len()
    }

    pub(crate) fn get(&self, context: ContextNumber) -> Option<&FilterGroup> {
        self.by_context.get(&context)
    }

    pub(crate) fn is_static(&self, context: ContextNumber) -> bool {
        self.get(context).is_some_and(|group| group.is_static)
    }

    pub(crate) fn range(
        &self,
        contexts: impl RangeBounds<ContextNumber>,
    ) -> btree_map::Range<'_, ContextNumber, FilterGroup> {
        self.by_context.range(contexts)
    }

    pub(crate) fn locate(&self, filter: &Name) -> Option<FilterLocation> {
        self.filter_locations.get(filter).copied()
    }

    pub(crate) fn filter(&self, location: FilterLocation) -> Option<&FilterTermination> {
        self.get(location.context)?.filters.get(&location.order)
    }

    /// Makes `context` a group, or renames the group that it is. A group that gets the identifier of
    /// a deleted one takes over its users.
    pub(crate) fn name(
        &mut self,
        context: ContextNumber,
        id: &Name,
        plane: &mut dyn MediaPlane,
    ) -> Result<(), Fault> {
        match self.names.context_of(id) {
            Some(other) if other == context => return Ok(()),
            Some(other) => {
                return refuse!(
                    CONFLICTING_VALUES,
                    "context {other} is already the filter group '{id}'"
                );
            }
            None if self.len() >= MAX_GROUPS && self.get(context).is_none() => {
                return refuse!(INSUFFICIENT_RESOURCES, "there can be {MAX_GROUPS} filter groups");
            }
            None => {}
        }
        self.names.contexts.insert(id.clone(), context);
        let (id, slot) = (id.clone(), self.names.hold(id, plane));
        let group = match self.end(context, plane) {
            Some(renamed) => FilterGroup { id, slot, ..renamed },
            None => FilterGroup {
                id,
                slot,
                filters: BTreeMap::new(),
                stream: None,
                is_static: false,
                classifiers: PerDirection::default(),
            },
        };
        self.by_context.insert(context, group);
        Ok(())
    }

    /// Makes `context` the configuration's group with this number. It has yet to be published.
    pub(super) fn add_static(
        &mut self,
        context: ContextNumber,
        declared: &StaticGroup,
        number: usize,
        config: &Config,
        plane: &mut dyn MediaPlane,
    ) -> Result<(), Fault> {
        self.name(context, &Name::new(&declared.name), plane)?;
        // A static group is never stored.
        let dirty = &mut DirtyRecords::default();
        for (filter, order) in declared.filters.iter().zip(1..) {
            let state = [filtgrp::order(order)];
            let attachment = filter.attachment(config)?.updated(
                Site::Filter,
                &state,
                &[],
                config,
                &self.names,
            )?;
            let name = Name::from_display(format_args!("static/{number}/{order}"));
            self.insert(FilterLocation { context, order }, name, attachment, dirty);
        }
        self.by_context.entry(context).and_modify(|group| group.is_static = true);
        Ok(())
    }

    pub(crate) fn set_stream(&mut self, context: ContextNumber, stream: Option<u16>) {
        self.by_context.entry(context).and_modify(|group| group.stream = stream);
    }

    /// Gives a group another context.
    pub(crate) fn renumber(&mut self, from: ContextNumber, to: ContextNumber) {
        let Some(group) = self.by_context.remove(&from) else { return };
        self.names.contexts.insert(group.id.clone(), to);
        for (&order, filter) in &group.filters {
            self.filter_locations
                .insert(filter.name.clone(), FilterLocation { context: to, order });
        }
        self.by_context.insert(to, group);
    }

    fn end(&mut self, context: ContextNumber, plane: &mut dyn MediaPlane) -> Option<FilterGroup> {
        let group = self.by_context.remove(&context)?;
        self.names.contexts.remove(&group.id);
        group.slot.publish(plane.writer(), None);
        Some(group)
    }

    /// Puts a group's edits in force for all its users at once. A group without filters ends.
    pub(super) fn publish(&mut self, context: ContextNumber, plane: &mut dyn MediaPlane) {
        match self.get(context) {
            Some(group) if !group.filters.is_empty() => {
                group.slot.publish(plane.writer(), Some(group.classifiers.clone().into()))
            }
            _ => drop(self.end(context, plane)),
        }
    }

    /// Checks that a group may have one more filter.
    pub(crate) fn check_room(&self, context: ContextNumber) -> Result<(), Fault> {
        let is_full =
            self.get(context).is_some_and(|group| group.filters.len() >= MAX_FILTERS_IN_GROUP);
        if is_full || self.filter_count() >= MAX_FILTERS {
            return refuse!(
                INSUFFICIENT_RESOURCES,
                "a group holds {MAX_FILTERS_IN_GROUP} filters, and the gateway {MAX_FILTERS}"
            );
        }
        Ok(())
    }

    /// Adds a filter. The caller has checked that its name and its location are free.
    pub(crate) fn insert(
        &mut self,
        location: FilterLocation,
        name: Name,
        attachment: FilterAttachment,
        dirty: &mut DirtyRecords,
    ) {
        let FilterLocation { context, order } = location;
        let Some(group) = self.by_context.get_mut(&context) else { return };
        let plan = &attachment.plan;
        let compiled = PerDirection::from_fn(|direction| {
            // An action with no condition matches everything, which is how a group ends in a default.
            let catch_all = || {
                let permit = plan.action(direction).filter(|_| !plan.has_conditions())?;
                Some(Filter { order, conditions: Conditions::ANY, permit, discards: None })
            };
            let filter = plan.filter(Rtp, direction, true).or_else(catch_all)?;
            let filter =
                Arc::new(Filter { order, discards: Some(attachment.discards.clone()), ..filter });
            group.classifiers[direction].insert(&filter);
            Some(filter)
        });
        self.filter_locations.insert(name.clone(), location);
        group
            .filters
            .insert(order, FilterTermination { name, attachment, compiled, stored_discards: 0 });
        dirty.mark(RecordKey::Filter(context, order));
    }

    /// Makes a filter match nothing from the group's next publication on, but keeps it in the group.
    pub(crate) fn withdraw(&mut self, location: FilterLocation) {
        let Some(group) = self.by_context.get_mut(&location.context) else { return };
        let Some(filter) = group.filters.get_mut(&location.order) else { return };
        for direction in Direction::BOTH {
            if let Some(compiled) = filter.compiled[direction].take() {
                group.classifiers[direction].remove(&compiled);
            }
        }
    }

    pub(crate) fn remove(
        &mut self,
        location: FilterLocation,
        dirty: &mut DirtyRecords,
    ) -> Option<FilterTermination> {
        self.withdraw(location);
        let FilterLocation { context, order } = location;
        let filter = self.by_context.get_mut(&context)?.filters.remove(&order)?;
        self.filter_locations.remove(&filter.name);
        dirty.mark(RecordKey::Filter(context, order));
        Some(filter)
    }

    /// Removes these filters, which are all in one group.
    pub(crate) fn remove_many(
        &mut self,
        locations: &[FilterLocation],
        dirty: &mut DirtyRecords,
    ) -> Vec<FilterTermination> {
        match locations.first().and_then(|first| Some((first.context, self.get(first.context)?))) {
            Some((context, group)) if group.filters.len() == locations.len() => {
                self.clear(context, dirty)
            }
            _ => locations.iter().filter_map(|&location| self.remove(location, dirty)).collect(),
        }
    }

    /// Removes all of a group's filters, without taking its classifiers apart filter by filter.
    pub(crate) fn clear(
        &mut self,
        context: ContextNumber,
        dirty: &mut DirtyRecords,
    ) -> Vec<FilterTermination> {
        let Some(group) = self.by_context.get_mut(&context) else { return Vec::new() };
        group.classifiers = PerDirection::default();
        for (&order, filter) in &group.filters {
            self.filter_locations.remove(&filter.name);
            dirty.mark(RecordKey::Filter(context, order));
        }
        std::mem::take(&mut group.filters).into_values().collect()
    }

    /// Marks the records of a group's filters that have dropped packets since the last call.
    pub(crate) fn mark_counted(&mut self, context: ContextNumber, dirty: &mut DirtyRecords) {
        let Some(group) = self.by_context.get_mut(&context) else { return };
        for (&order, filter) in &mut group.filters {
            let discards = filter.discards();
            if std::mem::replace(&mut filter.stored_discards, discards) != discards {
                dirty.mark(RecordKey::Filter(context, order));
            }
        }
    }
}

impl FilterTermination {
    /// The packets that it has dropped, in both directions.
    pub(crate) fn discards(&self) -> u64 {
        let discards = DiscardCounts::read(&self.attachment.discards);
        discards.incoming.all + discards.outgoing.all
    }
}

#[cfg(test)]
mod tests;
