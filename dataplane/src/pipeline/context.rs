//! What every stage may read while one burst is handled: the published tables and the time.

use tidegate_shared::internal::Millis;
use tidegate_shared::rcu::{Guard, View};
use tidegate_shared::{Direction, DropCause, FilterChain, InterfaceId, Policy, WorkerId};

use crate::clock::Ticks;
use crate::counters::WorkerCounters;
use crate::packet::PacketMeta;
use crate::rule::Rule;
use crate::table::Table;
use crate::trace::Trace;

/// `'g` is the life of the RCU guard, for which nothing that was read from the table is freed.
pub(super) struct BurstContext<'g> {
    pub(super) worker: WorkerId,
    pub(super) table: &'g Table,
    pub(super) rules: View<'g, Rule>,
    /// `None` unless ROOT or an interface has filters.
    pub(super) policy: Option<&'g Policy>,
    pub(super) counters: &'g WorkerCounters,
    pub(super) guard: &'g Guard<'g>,
    pub(super) now: Ticks,
    /// The same time, as flows note it.
    pub(super) millis: Millis,
    /// Only a dry run has one.
    pub(super) trace: Option<&'g Trace>,
}

impl<'g> BurstContext<'g> {
    #[inline]
    pub(super) fn new(
        worker: WorkerId,
        table: &'g Table,
        counters: &'g WorkerCounters,
        guard: &'g Guard<'g>,
        now: Ticks,
    ) -> Self {
        Self {
            worker,
            table,
            rules: table.rules.view(guard),
            policy: table.policy.view(guard).get(0).filter(|policy| policy.has_filters()),
            counters,
            guard,
            now,
            millis: now.millis(),
            trace: None,
        }
    }

    /// The rule of the port to which a datagram is addressed.
    pub(super) fn rule_for(&self, meta: &PacketMeta) -> Result<&'g Rule, DropCause> {
        self.table.slot_of(meta).and_then(|slot| self.rules.get(slot)).ok_or(DropCause::UnknownPort)
    }

    /// ROOT's filter chain, and then the interface's.
    pub(super) fn filters(
        &self,
        interface: InterfaceId,
        direction: Direction,
    ) -> &'g [FilterChain] {
        let policy = self.policy.and_then(|policy| policy.interfaces.get(usize::from(interface)));
        policy.map_or(&[], |policy| &policy.screens[direction as usize])
    }
}
