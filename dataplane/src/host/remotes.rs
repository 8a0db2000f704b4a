//! An index of the rules by the addresses that they send to, so that those under a prefix are found
//! without looking at the others. The publisher fills it.

use std::collections::BTreeSet;
use std::net::IpAddr;
use std::ops::Bound::{Excluded, Included};

use super::prefix::{Prefix, span};

/// An address, and the slot of a rule that sends to it.
pub(crate) type Remote = (IpAddr, usize);

#[derive(Default)]
pub(crate) struct Remotes(BTreeSet<Remote>);

impl Remotes {
    pub(crate) fn insert(&mut self, remote: Remote) {
        self.0.insert(remote);
    }

    pub(crate) fn remove(&mut self, remote: Remote) {
        self.0.remove(&remote);
    }

    /// Those under a prefix, in order. With `after`, which must be under it too, only later ones.
    pub(crate) fn under(
        &self,
        prefix: Prefix,
        after: Option<Remote>,
    ) -> impl Iterator<Item = Remote> {
        let (first, last) = span(prefix).into_inner();
        let start = after.map_or(Included((first, 0)), Excluded);
        self.0.range((start, Included((last, usize::MAX)))).copied()
    }

    pub(crate) fn has_any_under(&self, prefix: Prefix) -> bool {
        self.under(prefix, None).next().is_some()
    }
}
