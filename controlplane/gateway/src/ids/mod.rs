//! The numbers by which the gateway's parts refer to contexts, terminations, flows and records.
//!
//! These are plain values. They own nothing, and this module uses no other one.

mod flows;

use std::collections::BTreeMap;

pub(crate) use flows::FlowKind::{Rtcp, Rtp};
pub(crate) use flows::{FlowKind, PerFlow};
use tidegate_rsvp::SessionId;
pub(crate) use tidegate_shared::internal::PerDirection;

/// A ContextID other than the null context, CHOOSE and ALL.
pub(crate) type ContextNumber = u32;
/// The last part of a termination's name. It is unique in the gateway.
pub(crate) type TerminationNumber = u32;

/// The number that stands for the termination ROOT, which is the gateway as a whole.
pub(crate) const ROOT: TerminationNumber = 0;
/// The highest number of a context or a termination. Annex B.2 reserves 0 and the two above this.
pub(crate) const LAST_ID: u32 = u32::MAX - 2;

/// The first id after `last` that is free. Ids wrap, so an id is used again as late as possible.
pub(crate) fn next_id<T>(last: u32, in_use: &BTreeMap<u32, T>) -> u32 {
    let mut candidates = (last + 1..=LAST_ID).chain(1..=last);
    candidates.find(|id| !in_use.contains_key(id)).unwrap_or(last)
}

/// The RTP or the RTCP of one termination's stream.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct FlowId {
    pub(crate) termination: TerminationNumber,
    pub(crate) stream: u16,
    pub(crate) kind: FlowKind,
}

/// Where the termination of a call or of a transit gate is.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct TerminationLocation {
    pub(crate) context: ContextNumber,
    pub(crate) number: TerminationNumber,
}

/// Where a filter is.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct FilterLocation {
    /// The context that is the filter's group.
    pub(crate) context: ContextNumber,
    /// The filter's `filtgrp/rfo`.
    pub(crate) order: u32,
}

/// The name of a stored record. Keys sort in the order in which the records are restored.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum RecordKey {
    /// The last ids, the association, and the names that other records give by position.
    Head,
    /// A filter group, by its context.
    Group(ContextNumber),
    /// A filter, by its context and its `filtgrp/rfo`.
    Filter(ContextNumber, u32),
    /// ROOT and the interfaces.
    Root,
    Context(ContextNumber),
    /// An RSVP session.
    Session(SessionId),
    /// The replies that were stored in the batch with this number.
    Replies(u64),
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn ids_wrap_and_pass_over_those_in_use() {
        let in_use = BTreeMap::from([(1, ()), (8, ()), (LAST_ID, ())]);
        assert_eq!(next_id(7, &in_use), 9);
        assert_eq!(next_id(LAST_ID - 1, &in_use), 2);
    }
}
