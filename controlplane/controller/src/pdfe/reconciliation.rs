//! The progress of comparing one gateway's audit with the PD-FE's sessions. A gateway may have
//! hundreds of thousands of contexts, so the comparison goes in small steps over many turns.
//!
//! A [`Reconciliation`] owns what the audit has found, and says which step is next. The audit
//! procedure carries the steps out.

use std::collections::BTreeMap;
use std::collections::btree_map::Entry;

use crate::rw::GatewayContext;
use crate::rw::audit::{AuditedContext, GatewayCopy};
use crate::spec::SessionId;

pub(super) struct Reconciliation {
    /// The audited contexts that have not been read yet, by ContextID.
    unread: BTreeMap<u32, AuditedContext>,
    /// The sessions that were read from them, and that no known session has claimed yet.
    copies: BTreeMap<SessionId, GatewayCopy>,
    /// The lowest id of a known session that is still to be compared.
    next_known: Option<SessionId>,
    /// How many known sessions the gateway lacks.
    pub(super) lost: usize,
    /// How many sessions the PD-FE had adopted before this audit.
    pub(super) adopted_before: u64,
}

/// The steps come in this order: all of one kind, and then all of the next.
pub(super) enum ReconciliationStep {
    /// Read the context with this id, and give its session to [`Reconciliation::add_copy`].
    Read(u32, AuditedContext),
    /// Compare the first known session from this id on, by [`Reconciliation::claim`].
    CompareKnown(SessionId),
    /// Adopt or discard a session that the PD-FE does not have on this gateway.
    Unclaimed(GatewayCopy),
    Finished,
}

impl Reconciliation {
    pub(super) fn new(unread: BTreeMap<u32, AuditedContext>, adopted_before: u64) -> Self {
        Self { unread, copies: BTreeMap::new(), next_known: Some(0), lost: 0, adopted_before }
    }

    pub(super) fn next_step(&mut self) -> ReconciliationStep {
        if let Some((context_id, context)) = self.unread.pop_first() {
            ReconciliationStep::Read(context_id, context)
        } else if let Some(first) = self.next_known.take() {
            ReconciliationStep::CompareKnown(first)
        } else if let Some((_, copy)) = self.copies.pop_first() {
            ReconciliationStep::Unclaimed(copy)
        } else {
            ReconciliationStep::Finished
        }
    }

    /// Keeps a session that the gateway has. If the gateway has it twice, this gives back the
    /// context to discard.
    ///
    /// A late copy of an Add makes a second context, of which no endpoint has been told. So the
    /// context that the PD-FE knows wins, and otherwise the one with the higher revision.
    pub(super) fn add_copy(
        &mut self,
        mut copy: GatewayCopy,
        known_context: Option<u32>,
    ) -> Option<GatewayContext> {
        let merit =
            |copy: &GatewayCopy| (Some(copy.context.id) == known_context, copy.record.revision);
        match self.copies.entry(copy.record.id) {
            Entry::Vacant(entry) => {
                entry.insert(copy);
                None
            }
            Entry::Occupied(mut entry) => {
                if merit(&copy) > merit(entry.get()) {
                    std::mem::swap(&mut copy, entry.get_mut());
                }
                Some(copy.context)
            }
        }
    }

    /// Takes the gateway's copy of a known session, if it has one. The comparison then goes on with
    /// the next id.
    pub(super) fn claim(&mut self, id: SessionId) -> Option<GatewayCopy> {
        self.next_known = id.checked_add(1);
        let copy = self.copies.remove(&id);
        self.lost += usize::from(copy.is_none());
        copy
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::spec::SessionRecord;
    use crate::spec::tests::record;

    fn copy(session: SessionId, context: u32, revision: u32) -> GatewayCopy {
        GatewayCopy {
            context: GatewayContext { id: context, ..GatewayContext::default() },
            record: SessionRecord { revision, ..record(session, "a") },
            is_consistent: true,
        }
    }

    #[test]
    fn of_two_copies_the_known_context_stays_and_otherwise_the_higher_revision() {
        for (known, discarded) in [(None, 10), (Some(10), 11)] {
            let mut reconciliation = Reconciliation::new(BTreeMap::new(), 0);
            assert!(reconciliation.add_copy(copy(1, 10, 0), known).is_none());
            assert_eq!(reconciliation.add_copy(copy(1, 11, 1), known).unwrap().id, discarded);
        }
    }

    #[test]
    fn known_sessions_claim_their_copies_before_the_rest_are_offered() {
        use ReconciliationStep::*;
        let mut reconciliation = Reconciliation::new(BTreeMap::new(), 0);
        reconciliation.add_copy(copy(1, 10, 0), None);
        reconciliation.add_copy(copy(2, 11, 0), None);
        assert!(matches!(reconciliation.next_step(), CompareKnown(0)));
        assert!(reconciliation.claim(2).is_some());
        assert!(matches!(reconciliation.next_step(), CompareKnown(3)));
        assert!(reconciliation.claim(7).is_none());
        assert!(matches!(reconciliation.next_step(), CompareKnown(8)));
        assert!(matches!(reconciliation.next_step(), Unclaimed(copy) if copy.record.id == 1));
        assert!(matches!(reconciliation.next_step(), Finished));
        assert_eq!(reconciliation.lost, 1);
    }
}
