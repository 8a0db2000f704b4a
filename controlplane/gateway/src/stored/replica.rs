//! A standby's model, in which each record replaces what earlier records had put in place.
//!
//! Some records are in force while others still wait for their turn. So a record may need a port, a
//! number or a name that something older still has. That older thing has a record waiting too, and
//! is removed to make way. The rest is done by `restore`, as at any start.

use std::time::Instant;

use tidegate_frozen::Frozen;
use tidegate_h248::ast::Name;

use super::restore::Restorer;
use super::srtp::StoredContext;
use super::v1::{FilterRecord, GroupRecord, RootRecord};
use super::{RestoreError, decode, ensure};
use crate::ids::{ContextNumber, FilterLocation, LAST_ID, RecordKey, TerminationNumber};
use crate::model::{DirtyRecords, Model};
use crate::state::State;

/// The keys of the contexts, groups and filters that the model would store.
pub(super) fn keys(model: &Model) -> impl Iterator<Item = RecordKey> {
    let groups = model.groups.range(..).filter(|(_, group)| !group.is_static);
    let of_groups = groups.flat_map(|(&id, group)| {
        group
            .filters
            .keys()
            .map(move |&order| RecordKey::Filter(id, order))
            .chain([RecordKey::Group(id)])
    });
    let contexts =
        model.contexts.range(..).map(|(&id, _)| id).filter(|&id| !model.groups.is_static(id));
    of_groups.chain(contexts.map(RecordKey::Context))
}

/// Stops noting changes, and gives up what a standby keeps only as records.
pub(crate) fn become_replica(now: Instant, State { model, reservations, .. }: &mut State) {
    model.dirty = DirtyRecords::default();
    model.root.is_draining = false;
    model.event_queue.take_unknown_terminations();
    model.event_queue.take_refused_requests();
    reservations.clear(now, model);
    model.resources.ports.forget_former_holders();
}

/// The timers start anew, because a standby has seen neither packets nor commands.
pub(super) fn become_active(now: Instant, model: &mut Model) {
    model.resources.ports.settle_claims_anew(&model.config.realms);
    model.events().deduplicate_queue();
    model.event_queue.restart_timers(now);
    model.dirty = DirtyRecords::enabled();
    model.realm_monitor().resume();
}

impl Restorer<'_> {
    /// Puts one record in force, or with `None` deletes it. After a group's or a filter's record, the
    /// caller has to publish the group.
    pub(super) fn replace(
        mut self,
        key: RecordKey,
        value: Option<&[u8]>,
    ) -> Result<(), RestoreError> {
        if let RecordKey::Group(id) | RecordKey::Filter(id, _) | RecordKey::Context(id) = key {
            ensure((1..=LAST_ID).contains(&id), "its context's id is out of range")?;
            match value {
                Some(_) => self.make_context(id),
                None if self.state.model.groups.is_static(id) => return Ok(()),
                None => {}
            }
        }
        match (key, value) {
            (RecordKey::Group(id), Some(value)) => self.replace_group(id, decode(value)?)?,
            (RecordKey::Group(id), None) => {
                let model = &mut self.state.model;
                model.groups.clear(id, &mut model.dirty);
                model.publish_group(id, self.plane);
            }
            (RecordKey::Filter(context, order), value) => {
                self.replace_filter(FilterLocation { context, order }, value)?
            }
            (RecordKey::Root, Some(value)) => {
                let record: RootRecord = decode(value)?;
                let contexts = record.interfaces.iter().filter_map(|interface| interface.context);
                for id in contexts.filter(|id| (1..=LAST_ID).contains(id)) {
                    self.make_context(id);
                }
                self.restore_root(record)?;
            }
            (RecordKey::Context(id), Some(value)) => {
                self.replace_context(id, StoredContext::decode(value)?)?
            }
            (RecordKey::Context(id), None) => {
                self.close_calls(id);
                self.state.model.contexts.remove(id);
            }
            (RecordKey::Root, None)
            | (RecordKey::Head | RecordKey::Session(_) | RecordKey::Replies(_), _) => {}
        }
        let mut events = self.state.model.events();
        if events.is_queue_bloated() {
            events.deduplicate_queue();
        }
        Ok(())
    }

    /// A static group takes whichever id is free, so on this host it may have the one that is needed.
    fn make_context(&mut self, id: ContextNumber) {
        let model = &mut self.state.model;
        if model.groups.is_static(id) {
            let free = model.contexts.next_free_number();
            model.contexts.get_or_create(free);
            model.groups.renumber(id, free);
        }
        model.contexts.get_or_create(id);
    }

    fn replace_group(
        &mut self,
        context: ContextNumber,
        GroupRecord { id, stream }: GroupRecord,
    ) -> Result<(), RestoreError> {
        let id = id.thaw();
        self.close_calls(context);
        let groups = &mut self.state.model.groups;
        if let Some(other) = groups
            .names
            .context_of(&id)
            .filter(|&other| other != context && !groups.is_static(other))
        {
            // No H.248 value has a line end, so no group has this name.
            groups.name(other, &Name::from_display(format_args!("\n{other}")), self.plane)?;
        }
        self.restore_group(context, &id, stream)
    }

    fn replace_filter(
        &mut self,
        location: FilterLocation,
        value: Option<&[u8]>,
    ) -> Result<(), RestoreError> {
        let Model { groups, dirty, .. } = &mut self.state.model;
        groups.remove(location, dirty);
        let Some(FilterRecord { name, attachment }) = value.map(decode).transpose()? else {
            return Ok(());
        };
        let name = name.thaw();
        if let Some(namesake) = groups.locate(&name) {
            groups.remove(namesake, dirty);
        }
        self.restore_filter(location, name, attachment)
    }

    /// The ports that the context keeps stay open, so a call that is being relayed loses no packet.
    fn replace_context(
        &mut self,
        id: ContextNumber,
        stored: StoredContext<'_>,
    ) -> Result<(), RestoreError> {
        let mut gates = self.remove_calls(id);
        for termination in &stored.record.terminations {
            let pairs = termination.streams.iter().filter_map(|stream| stream.ports.as_ref());
            let holders =
                pairs.filter_map(|pair| self.state.model.resources.ports.holder_of(pair.rtp()));
            for number in Vec::from_iter(holders.chain([termination.number])) {
                if let Some(other) = self.state.model.contexts.context_of(number) {
                    gates.append(&mut self.remove_calls(other));
                }
            }
        }
        let restored = self.restore_context(id, stored, true);
        let model = &mut self.state.model;
        if restored.is_err() {
            for pair in &self.claimed_ports {
                model.resources.ports.clear_holder(pair.rtp);
            }
            self.open_ports.append(&mut self.claimed_ports);
        }
        gates.retain(|&number| {
            model.contexts.termination(number).is_none_or(|one| one.gate.is_none())
        });
        self.close_unclaimed(gates);
        restored
    }

    fn close_calls(&mut self, id: ContextNumber) {
        let gates = self.remove_calls(id);
        self.close_unclaimed(gates);
    }

    /// Takes a context's terminations out of the model, but not out of the media plane. Their ports
    /// are added to `open_ports`, and their transit gates are returned.
    fn remove_calls(&mut self, id: ContextNumber) -> Vec<TerminationNumber> {
        let mut gates = Vec::new();
        for termination in self.state.model.contexts.clear(id) {
            let Model { event_queue, resources, .. } = &mut self.state.model;
            event_queue.cancel_timer(termination.number, &termination.event_state);
            for stream in &termination.streams {
                resources.bandwidth.remove(stream.spec.charge());
                if let Some(pair) = stream.spec.ports {
                    resources.ports.clear_holder(pair.rtp);
                    self.open_ports.push(pair);
                }
            }
            if termination.gate.is_some() {
                gates.push(termination.number);
                self.state.rsvp(self.now, self.plane).review_termination(termination.number);
            }
        }
        gates
    }

    /// Closes the ports that no record has claimed, and these gates.
    fn close_unclaimed(&mut self, gates: Vec<TerminationNumber>) {
        for pinhole in self.open_ports.drain(..).flat_map(|pair| pair.beyond(None)) {
            self.plane.close(pinhole);
        }
        for number in gates {
            self.plane.install_gate(number, None);
        }
    }
}
