//! A standby's model: records replace, one by one, what earlier records had put in place.
//!
//! The standby's records lag behind those that wait for their turn. So a record may need a port, a
//! number or a name that something older still has. That older thing has a record waiting too, and
//! makes way.

use std::time::Instant;

use tidegate_frozen::Frozen;
use tidegate_h248::ast::Name;
use tidegate_shared::MediaPlane;

use super::Restoring;
use crate::model::{LAST_ID, Model, PortPair, ROOT, next_id};
use crate::package::RootSettings;
use crate::state::{Key, Unusable, ensure};
use crate::stored::decode;
use crate::stored::v1::{ContextRecord, FilterRecord, GroupRecord, RootRecord};

impl Model {
    /// The keys of the records that it would store, other than those of RSVP.
    pub(crate) fn keys(&self) -> impl Iterator<Item = Key> {
        let groups = self.groups.iter().filter(|(_, group)| !group.is_static);
        let of_groups = groups.flat_map(|(&id, group)| {
            group.filters.keys().map(move |&order| Key::Filter(id, order)).chain([Key::Group(id)])
        });
        let contexts = self.contexts.keys().filter(|&&id| !self.is_static(id));
        of_groups.chain(contexts.map(|&id| Key::Context(id)))
    }

    fn is_static(&self, context: u32) -> bool {
        self.group(context).is_some_and(|group| group.is_static)
    }

    /// It stops noting changes, and gives up what a standby keeps only as records.
    pub(crate) fn become_replica(&mut self, now: Instant) {
        (self.changes.0, self.is_draining) = (None, false);
        self.disowned.clear();
        self.forget_reservations(now);
        self.ports.forget_former_holders();
    }

    /// Its timers start anew, because it has seen neither packets nor commands.
    pub(crate) fn become_active(&mut self, now: Instant) {
        self.ports.settle_claims_anew(&self.config.realms);
        self.tidy_notifies();
        self.active_since = now;
        self.changes.0 = Some(Default::default());
        self.resume_availability();
    }

    /// `None` deletes the record. After a group's or a filter's, the group has to be published.
    pub(crate) fn replace(
        &mut self,
        now: Instant,
        key: Key,
        value: Option<&[u8]>,
        plane: &mut dyn MediaPlane,
    ) -> Result<(), Unusable> {
        let mut restoring = Restoring::default();
        if let Key::Group(id) | Key::Filter(id, _) | Key::Context(id) = key {
            ensure((1..=LAST_ID).contains(&id), "its context's id is out of range")?;
            match value {
                Some(_) => self.make_context(id),
                None if self.is_static(id) => return Ok(()),
                None => {}
            }
        }
        match (key, value) {
            (Key::Group(id), Some(value)) => self.replace_group(now, id, decode(value)?, plane)?,
            (Key::Group(id), None) => {
                let orders =
                    self.group(id).map(|group| Vec::from_iter(group.filters.keys().copied()));
                self.remove_filters(id, orders.unwrap_or_default().into_iter());
                self.publish_group(id, plane);
            }
            (Key::Filter(id, order), value) => {
                self.remove_filter(id, order);
                let Some(record) = value.map(decode::<FilterRecord>).transpose()? else {
                    return Ok(());
                };
                let FilterRecord { name, post } = record;
                let name = name.thaw();
                if let Some(&(id, order)) = self.filter_names.get(&name) {
                    self.remove_filter(id, order);
                }
                self.restore_filter((id, order), name, post, &mut restoring, plane)?;
            }
            (Key::Root, value) => {
                let Some(record) = value.map(decode::<RootRecord>).transpose()? else {
                    return Ok(());
                };
                let contexts = record.interfaces.iter().filter_map(|one| one.context);
                contexts
                    .filter(|id| (1..=LAST_ID).contains(id))
                    .for_each(|id| self.make_context(id));
                if let Some(due) = self.root_watch.due.take() {
                    self.timers.remove(&(due, ROOT));
                }
                self.root = RootSettings::new(self.config.timing.requests);
                self.restore_root(now, record, &mut restoring, plane)?;
            }
            (Key::Context(id), Some(value)) => {
                self.replace_context(now, id, decode(value)?, plane)?
            }
            (Key::Context(id), None) => {
                self.close_calls(now, id, plane);
                self.contexts.remove(&id);
            }
            (Key::Head | Key::Session(_) | Key::Replies(_), _) => {}
        }
        if self.notifies_waiting() > 2 * self.context_of.len() + 1024 {
            self.tidy_notifies();
        }
        Ok(())
    }

    /// A static group takes whichever id is free, so on this host it may have the one that is needed.
    fn make_context(&mut self, id: u32) {
        if self.is_static(id) {
            let free = next_id(self.last_context, &self.contexts);
            self.contexts.insert(free, Default::default());
            self.renumber_group(id, free);
        }
        self.contexts.entry(id).or_default();
    }

    fn replace_group(
        &mut self,
        now: Instant,
        context: u32,
        GroupRecord { id, stream }: GroupRecord,
        plane: &mut dyn MediaPlane,
    ) -> Result<(), Unusable> {
        let id = id.thaw();
        self.close_calls(now, context, plane);
        let other = self.group_names.context_of(&id);
        if let Some(other) = other.filter(|&other| other != context && !self.is_static(other)) {
            // No H.248 value has a line end, so no group has this name.
            self.name_group(other, &Name::from_display(format_args!("\n{other}")), plane)?;
        }
        self.name_group(context, &id, plane)?;
        self.groups.entry(context).and_modify(|group| group.stream = stream);
        Ok(())
    }

    /// The ports that it keeps stay open, so a call that is being relayed loses no packet.
    fn replace_context(
        &mut self,
        now: Instant,
        id: u32,
        record: ContextRecord<'_>,
        plane: &mut dyn MediaPlane,
    ) -> Result<(), Unusable> {
        let (mut open_ports, mut gates) = self.remove_calls(now, id, plane);
        for termination in &record.terminations {
            let pairs = termination.streams.iter().filter_map(|stream| stream.ports.as_ref());
            let holders = pairs.filter_map(|pair| self.ports.holder_of(pair.rtp()));
            for number in Vec::from_iter(holders.chain([termination.number])) {
                if let Some(&other) = self.context_of.get(&number) {
                    let (mut ports, mut more_gates) = self.remove_calls(now, other, plane);
                    open_ports.append(&mut ports);
                    gates.append(&mut more_gates);
                }
            }
        }
        let mut restoring = Restoring { open_ports, ..Restoring::default() };
        let numbers = Vec::from_iter(record.terminations.iter().map(|one| one.number));
        let restored = self.restore_context(now, (id, record), &mut restoring, plane);
        if restored.is_err() {
            for number in numbers {
                self.context_of.remove(&number);
            }
            for pair in &restoring.claimed_ports {
                self.ports.set_holder(pair.rtp, 0);
            }
            restoring.open_ports.append(&mut restoring.claimed_ports);
        }
        gates.retain(|&number| self.termination(number).is_none_or(|one| one.gate.is_none()));
        close(restoring.open_ports, gates, plane);
        restored
    }

    fn close_calls(&mut self, now: Instant, id: u32, plane: &mut dyn MediaPlane) {
        let (ports, gates) = self.remove_calls(now, id, plane);
        close(ports, gates, plane);
    }

    /// Takes a context's terminations out of the books. Gives the ports and the transit gates that
    /// the workers still have of them.
    fn remove_calls(
        &mut self,
        now: Instant,
        id: u32,
        plane: &mut dyn MediaPlane,
    ) -> (Vec<PortPair>, Vec<u32>) {
        let (mut ports, mut gates) = (Vec::new(), Vec::new());
        let context = self.contexts.get_mut(&id).map(std::mem::take).unwrap_or_default();
        for termination in context.terminations {
            let number = termination.number;
            self.context_of.remove(&number);
            if let Some(due) = termination.watch.due {
                self.timers.remove(&(due, number));
            }
            for stream in &termination.streams {
                self.ledger.replace(&mut stream.spec.charge(), [None; 2]);
                ports.extend(stream.spec.ports);
            }
            if termination.gate.is_some() {
                gates.push(number);
                self.review_reservations(now, number, plane);
            }
        }
        for pair in &ports {
            self.ports.set_holder(pair.rtp, 0);
        }
        (ports, gates)
    }
}

fn close(ports: Vec<PortPair>, gates: Vec<u32>, plane: &mut dyn MediaPlane) {
    for pinhole in ports.into_iter().flat_map(|pair| pair.beyond(None)) {
        plane.close(pinhole);
    }
    for number in gates {
        plane.set_gate(number, None);
    }
}
