//! The contexts, and the terminations of calls and transit gates that they hold (clause 6).
//!
//! [`Contexts`] owns them, chooses their numbers, and keeps the index from a termination to its
//! context. A context compiles its streams into flow rules and publishes these to the media plane.
//! Nothing here takes ports or bandwidth, or raises an event.

mod accounts;
mod compile;
mod conversions;
mod filter_chains;
mod handshaking;
mod keys;
mod name;
mod stream;
mod termination;
#[cfg(test)]
mod tests;
mod topology;

use std::collections::{BTreeMap, btree_map};
use std::ops::RangeBounds;
use std::time::Instant;

pub(crate) use accounts::{FlowAccounts, FlowTotals};
pub(crate) use handshaking::{Handshaking, PortResults};
pub(crate) use keys::{KeyRing, KeySlot, StoredReceiver, StoredSender};
pub(crate) use name::{NameTemplate, filter_name_template, matches_wildcard};
pub(crate) use stream::{Remote, Stream, StreamSpec};
pub(crate) use termination::{Grant, StreamMeters, Termination};
use tidegate_h248::ast::Name;
use tidegate_shared::{Direction, MediaPlane};
pub(crate) use topology::{Passes, Topology, TopologyLink};

use crate::config::Config;
use crate::ids::{ContextNumber, FlowId, TerminationLocation, TerminationNumber, next_id};

/// A context that is a filter group, or that holds only interfaces, has no terminations here.
#[derive(Default)]
pub(crate) struct Context {
    pub(crate) terminations: Vec<Termination>,
    pub(crate) topology: Topology,
    pub(crate) priority: u16,
    pub(crate) emergency: bool,
    pub(crate) ieps: bool,
    /// The low bits of the sum of its packet counts, when they were last looked at for storing.
    pub(crate) stored_packets: u32,
}

impl Context {
    /// Whether any of its counters has changed since the last call.
    pub(crate) fn has_counted(&mut self) -> bool {
        let readings = self.terminations.iter().map(|one| one.reading(one.added));
        let packets = readings.map(|one| {
            let dropped =
                one.filtered + one.policed + one.not_latched + one.too_large + one.discarded();
            (one.received.rtp + one.received.rtcp + one.sent.rtp + one.sent.rtcp).packets + dropped
        });
        let packets = packets.sum::<u64>() as u32;
        std::mem::replace(&mut self.stored_packets, packets) != packets
    }
}

/// The numbers that were chosen last. They are stored, so that a restart does not use them again.
#[derive(Clone, Copy, Default)]
pub(crate) struct LastIds {
    pub(crate) context: ContextNumber,
    pub(crate) termination: TerminationNumber,
}

/// The maps are ordered ones, because those grow without the pause of a rehash.
#[derive(Default)]
pub(crate) struct Contexts {
    by_number: BTreeMap<ContextNumber, Context>,
    of_termination: BTreeMap<TerminationNumber, ContextNumber>,
    pub(crate) last_ids: LastIds,
}

impl Contexts {
    pub(crate) fn len(&self) -> usize {
        self.by_number.len()
    }

    pub(crate) fn termination_count(&self) -> usize {
        self.of_termination.len()
    }

    pub(crate) fn contains(&self, context: ContextNumber) -> bool {
        self.by_number.contains_key(&context)
    }

    pub(crate) fn get(&self, context: ContextNumber) -> Option<&Context> {
        self.by_number.get(&context)
    }

    pub(crate) fn get_mut(&mut self, context: ContextNumber) -> Option<&mut Context> {
        self.by_number.get_mut(&context)
    }

    pub(crate) fn range(
        &self,
        numbers: impl RangeBounds<ContextNumber>,
    ) -> btree_map::Range<'_, ContextNumber, Context> {
        self.by_number.range(numbers)
    }

    pub(crate) fn range_mut(
        &mut self,
        numbers: impl RangeBounds<ContextNumber>,
    ) -> btree_map::RangeMut<'_, ContextNumber, Context> {
        self.by_number.range_mut(numbers)
    }

    /// The number that the next context would get.
    pub(crate) fn next_free_number(&self) -> ContextNumber {
        next_id(self.last_ids.context, &self.by_number)
    }

    /// Makes an empty context with the next free number.
    pub(crate) fn create(&mut self) -> ContextNumber {
        self.last_ids.context = self.next_free_number();
        self.get_or_create(self.last_ids.context);
        self.last_ids.context
    }

    pub(crate) fn get_or_create(&mut self, context: ContextNumber) -> &mut Context {
        self.by_number.entry(context).or_default()
    }

    /// Removes a context that has no terminations. Returns whether it existed.
    pub(crate) fn remove(&mut self, context: ContextNumber) -> bool {
        self.by_number.remove(&context).is_some()
    }

    /// Chooses a number that no termination has.
    pub(crate) fn next_termination_number(&mut self) -> TerminationNumber {
        self.last_ids.termination = next_id(self.last_ids.termination, &self.of_termination);
        self.last_ids.termination
    }

    pub(crate) fn add_termination(&mut self, context: ContextNumber, termination: Termination) {
        self.of_termination.insert(termination.number, context);
        let terminations = &mut self.get_or_create(context).terminations;
        // Terminations are large, and nearly every context has two, so none gets spare room.
        terminations.reserve_exact(1);
        terminations.push(termination);
    }

    /// Takes a termination out of its context and out of that context's topology.
    pub(crate) fn remove_termination(
        &mut self,
        location: TerminationLocation,
    ) -> Option<Termination> {
        let TerminationLocation { context, number } = location;
        let Context { terminations, topology, .. } = self.by_number.get_mut(&context)?;
        let position = terminations.iter().position(|termination| termination.number == number)?;
        self.of_termination.remove(&number);
        topology.forget(number);
        Some(terminations.remove(position))
    }

    /// Puts a whole context in place of an empty one. No other context may have its terminations.
    pub(crate) fn restore(&mut self, number: ContextNumber, context: Context) {
        for termination in &context.terminations {
            self.of_termination.insert(termination.number, number);
        }
        self.by_number.insert(number, context);
    }

    /// Makes a context as empty as a new one, and gives the terminations that it had.
    pub(crate) fn clear(&mut self, context: ContextNumber) -> Vec<Termination> {
        let Context { terminations, .. } =
            self.get_mut(context).map(std::mem::take).unwrap_or_default();
        for termination in &terminations {
            self.of_termination.remove(&termination.number);
        }
        terminations
    }

    pub(crate) fn context_of(&self, number: TerminationNumber) -> Option<ContextNumber> {
        self.of_termination.get(&number).copied()
    }

    /// Finds the termination with exactly this name.
    pub(crate) fn locate(&self, name: &Name) -> Option<TerminationLocation> {
        let number = name.rsplit('/').next()?.parse().ok()?;
        let context = self.context_of(number)?;
        (self.termination(number)?.name == *name).then_some(TerminationLocation { context, number })
    }

    pub(crate) fn termination(&self, number: TerminationNumber) -> Option<&Termination> {
        let context = self.get(self.context_of(number)?)?;
        context.terminations.iter().find(|termination| termination.number == number)
    }

    pub(crate) fn termination_mut(
        &mut self,
        number: TerminationNumber,
    ) -> Option<&mut Termination> {
        let context = self.get_mut(self.context_of(number)?)?;
        context.terminations.iter_mut().find(|termination| termination.number == number)
    }

    pub(crate) fn stream(&self, flow: FlowId) -> Option<&Stream> {
        self.termination(flow.termination)?.stream(flow.stream)
    }

    pub(crate) fn spec(&self, flow: FlowId) -> Option<&StreamSpec> {
        self.stream(flow).map(|stream| &stream.spec)
    }

    /// The flow by which the packets that come in at `flow` leave, or by which those that go out
    /// there have come in. If there are several, it is the first.
    pub(crate) fn other_end(&self, flow: FlowId, direction: Direction) -> Option<FlowId> {
        self.get(self.context_of(flow.termination)?)?.other_end(flow, direction)
    }

    /// Publishes the rules of a termination's context again.
    pub(crate) fn republish(
        &mut self,
        now: Instant,
        number: TerminationNumber,
        config: &Config,
        plane: &mut dyn MediaPlane,
    ) {
        if let Some(context) = self.context_of(number).and_then(|context| self.get_mut(context)) {
            context.publish(now, config, plane);
            context.settle_accounts(plane);
        }
    }
}
