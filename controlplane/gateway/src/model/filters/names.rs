//! The identifiers of filter groups, and the place where the workers find each group.
//!
//! A stream that names a group points to the group's published slot, not to its filters. The slot
//! lives as long as any user does, so a group that is deleted and made again finds its users
//! (H.248.76 clause 6.6.3).

use std::sync::{Arc, Weak};

use hashbrown::HashMap;
use tidegate_h248::ast::{Name, Parameter};
use tidegate_shared::{Group, MediaPlane};

use crate::fault::{Fault, refuse};
use crate::ids::ContextNumber;
use crate::package::{GroupLookup, filtgrp};

#[derive(Default)]
pub(crate) struct GroupNames {
    /// For every identifier that a group has, or that a user of a deleted group still holds.
    slots: HashMap<Name, Weak<Group>>,
    /// For the groups that exist.
    pub(super) contexts: HashMap<Name, ContextNumber>,
}

impl GroupLookup for GroupNames {
    fn published(&self, id: &str) -> Option<Arc<Group>> {
        self.slots.get(&Name::new(id))?.upgrade()
    }
}

impl GroupNames {
    pub(crate) fn context_of(&self, id: &Name) -> Option<ContextNumber> {
        self.contexts.get(id).copied()
    }

    /// Clause 6.6.3: a group that a command names must exist. One that it leaves in place need not.
    pub(crate) fn check_known(&self, written: &[Parameter]) -> Result<(), Fault> {
        match filtgrp::named_groups(written).find(|id| self.context_of(&Name::new(id)).is_none()) {
            Some(id) => refuse!(UNKNOWN_FILTER_GROUP, "there is no filter group '{id:.60}'"),
            None => Ok(()),
        }
    }

    /// The slot that the users of an identifier share, whether or not a group has that identifier.
    pub(crate) fn hold(&mut self, id: &Name, plane: &mut dyn MediaPlane) -> Arc<Group> {
        if self.slots.len() == self.slots.capacity() {
            self.slots.retain(|_, slot| slot.strong_count() > 0);
        }
        let slot = self.published(id).unwrap_or_else(|| Arc::new(Group::new(plane.writer())));
        self.slots.insert(id.clone(), Arc::downgrade(&slot));
        slot
    }
}
