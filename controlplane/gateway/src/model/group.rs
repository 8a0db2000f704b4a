//! Filter groups (H.248.76 clause 6.6.2): a context whose terminations are its filters.

use std::collections::BTreeMap;
use std::sync::{Arc, Weak};

use hashbrown::HashMap;
use tidegate_h248::ast::{Name, Parameter};
use tidegate_shared::{Classifier, Conditions, Direction, Filter, Group, MediaPlane};

use super::{Model, Post, RTP};
use crate::package::filtgrp;
use crate::state::Key;
use crate::{Fault, refuse};

pub(crate) const MAX_GROUPS: usize = 10_000;
pub(crate) const MAX_FILTERS_IN_GROUP: usize = 250_000;
pub(crate) const MAX_FILTERS: usize = 1_000_000;

/// Every identifier that a group has, or that a user of a deleted group still holds.
#[derive(Default)]
pub(crate) struct GroupNames {
    cells: HashMap<Name, Weak<Group>>,
    contexts: HashMap<Name, u32>,
}

impl GroupNames {
    pub(crate) fn context_of(&self, id: &Name) -> Option<u32> {
        self.contexts.get(id).copied()
    }

    pub(crate) fn cell(&self, id: &str) -> Option<Arc<Group>> {
        self.cells.get(&Name::new(id))?.upgrade()
    }

    /// Clause 6.6.3: what a command names must exist. What it leaves in place may dangle.
    pub(crate) fn check_known(&self, written: &[Parameter]) -> Result<(), Fault> {
        let lists = written.iter().filter(|parameter| parameter.name.is(filtgrp::GROUP_ID.name));
        let mut ids = lists.flat_map(|list| list.value.values()).map(|id| id.as_str());
        match ids.find(|id| !id.is_empty() && self.context_of(&Name::new(id)).is_none()) {
            Some(id) => refuse!(UNKNOWN_FILTER_GROUP, "there is no filter group '{id:.60}'"),
            None => Ok(()),
        }
    }

    /// The cell that the users of an identifier share, whether or not a group has it.
    pub(super) fn hold(&mut self, id: &Name, plane: &mut dyn MediaPlane) -> Arc<Group> {
        if self.cells.len() == self.cells.capacity() {
            self.cells.retain(|_, cell| cell.strong_count() > 0);
        }
        let cell = self.cell(id).unwrap_or_else(|| Arc::new(Group::new(plane.writer())));
        self.cells.insert(id.clone(), Arc::downgrade(&cell));
        cell
    }

    /// A group made under a deleted one's identifier takes over its users.
    fn claim(&mut self, id: &Name, context: u32, plane: &mut dyn MediaPlane) -> Arc<Group> {
        self.contexts.insert(id.clone(), context);
        self.hold(id, plane)
    }
}

pub(crate) struct FilterTermination {
    pub(crate) name: Name,
    pub(crate) post: Post,
    /// By direction.
    pub(crate) compiled: [Option<Arc<Filter>>; 2],
    /// Its discards when they were last looked at for storing.
    pub(super) counted: u64,
}

pub(crate) struct FilterGroup {
    pub(crate) id: Name,
    /// By `rfo`.
    pub(crate) filters: BTreeMap<u32, FilterTermination>,
    /// The one StreamID of all its filters.
    pub(crate) stream: Option<u16>,
    /// It comes from the configuration, and the controller cannot change it.
    pub(crate) is_static: bool,
    cell: Arc<Group>,
    classifiers: [Classifier<Filter>; 2],
}

impl Model {
    pub(crate) fn group(&self, context: u32) -> Option<&FilterGroup> {
        self.groups.get(&context)
    }

    /// Makes `context` a group, or renames it.
    pub(crate) fn name_group(
        &mut self,
        context: u32,
        id: &Name,
        plane: &mut dyn MediaPlane,
    ) -> Result<(), Fault> {
        match self.group_names.context_of(id) {
            Some(other) if other == context => return Ok(()),
            Some(other) => {
                return refuse!(
                    CONFLICTING_VALUES,
                    "context {other} is already the filter group '{id}'"
                );
            }
            None if self.groups.len() >= MAX_GROUPS && self.group(context).is_none() => {
                return refuse!(INSUFFICIENT_RESOURCES, "there can be {MAX_GROUPS} filter groups");
            }
            None => {}
        }
        let (id, cell) = (id.clone(), self.group_names.claim(id, context, plane));
        let group = match self.end_group(context, plane) {
            Some(renamed) => FilterGroup { id, cell, ..renamed },
            None => FilterGroup {
                id,
                cell,
                filters: BTreeMap::new(),
                stream: None,
                is_static: false,
                classifiers: Default::default(),
            },
        };
        self.groups.insert(context, group);
        Ok(())
    }

    /// Gives a group another context.
    pub(super) fn renumber_group(&mut self, from: u32, to: u32) {
        let Some(group) = self.groups.remove(&from) else { return };
        self.group_names.contexts.insert(group.id.clone(), to);
        for (&order, filter) in &group.filters {
            self.filter_names.insert(filter.name.clone(), (to, order));
        }
        self.groups.insert(to, group);
    }

    fn end_group(&mut self, context: u32, plane: &mut dyn MediaPlane) -> Option<FilterGroup> {
        let group = self.groups.remove(&context)?;
        self.group_names.contexts.remove(&group.id);
        group.cell.publish(plane.writer(), None);
        Some(group)
    }

    /// Puts a group's edits in force for all its users at once. An empty group ends.
    pub(crate) fn publish_group(&mut self, context: u32, plane: &mut dyn MediaPlane) {
        self.latch_reviews.filters_changed();
        self.changes.mark(Key::Group(context));
        match self.group(context) {
            Some(group) if !group.filters.is_empty() => {
                group.cell.publish(plane.writer(), Some(group.classifiers.clone()))
            }
            _ => drop(self.end_group(context, plane)),
        }
    }

    /// The caller has seen that `name` and `order` are free.
    pub(crate) fn insert_filter(&mut self, context: u32, order: u32, name: Name, post: Post) {
        let Some(group) = self.groups.get_mut(&context) else { return };
        let compiled = Direction::BOTH.map(|direction| {
            // An action with no condition matches everything, which is how a group ends in a default.
            let catch_all = || {
                post.plan.action(direction).filter(|_| !post.plan.has_conditions()).map(|permit| {
                    Filter { order, conditions: Conditions::ANY, permit, discards: None }
                })
            };
            let filter = post.plan.filter(RTP, direction, true).or_else(catch_all)?;
            let filter =
                Arc::new(Filter { order, discards: Some(post.discards.clone()), ..filter });
            group.classifiers[direction as usize].insert(&filter);
            Some(filter)
        });
        self.filter_names.insert(name.clone(), (context, order));
        group.filters.insert(order, FilterTermination { name, post, compiled, counted: 0 });
        self.changes.mark(Key::Filter(context, order));
    }

    /// Emptying a group does not take its classifiers apart filter by filter.
    pub(crate) fn remove_filters(
        &mut self,
        context: u32,
        orders: impl ExactSizeIterator<Item = u32>,
    ) -> Vec<FilterTermination> {
        let Some(group) =
            self.groups.get_mut(&context).filter(|group| group.filters.len() == orders.len())
        else {
            return orders.filter_map(|order| self.remove_filter(context, order)).collect();
        };
        group.classifiers = Default::default();
        group.filters.keys().for_each(|&order| self.changes.mark(Key::Filter(context, order)));
        std::mem::take(&mut group.filters)
            .into_values()
            .inspect(|filter| _ = self.filter_names.remove(&filter.name))
            .collect()
    }

    /// From the group's next publication on, the filter matches nothing.
    pub(crate) fn withdraw_filter(&mut self, context: u32, order: u32) {
        let Some(group) = self.groups.get_mut(&context) else { return };
        let Some(filter) = group.filters.get_mut(&order) else { return };
        for (classifier, compiled) in group.classifiers.iter_mut().zip(&mut filter.compiled) {
            if let Some(compiled) = compiled.take() {
                classifier.remove(&compiled);
            }
        }
    }

    pub(crate) fn remove_filter(&mut self, context: u32, order: u32) -> Option<FilterTermination> {
        self.withdraw_filter(context, order);
        let filter = self.groups.get_mut(&context)?.filters.remove(&order)?;
        self.filter_names.remove(&filter.name);
        self.changes.mark(Key::Filter(context, order));
        Some(filter)
    }
}
