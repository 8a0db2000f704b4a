//! The model as records. Only what the controller said and what the gateway chose or counted is
//! stored. Plans, rules, indexes and timers are worked out again.

mod call;
mod post;
mod replica;

use std::sync::Arc;
use std::time::Instant;

use tidegate_frozen::Frozen;
use tidegate_h248::ast::Name;
use tidegate_shared::{Group, MediaPlane};

use super::{Context, LAST_ID, Model, PortPair, ROOT, RTCP, RTP};
use crate::package::{RootSettings, Site};
use crate::state::{Key, Unusable, ensure};
use crate::stored::v1::{
    self, FilterRecord, GroupRecord, InterfaceRecord, PostRecord, RootRecord, WatchRecord,
};
use crate::stored::{decode, encode};

#[derive(Default)]
pub(crate) struct Restoring {
    /// Of identifiers that are named before their group is back, or that no group has.
    cells: Vec<Arc<Group>>,
    groups_are_published: bool,
    /// For a context that replaces another: the ports that are open already and not yet claimed.
    open_ports: Vec<PortPair>,
    /// Those that the context in hand has claimed.
    claimed_ports: Vec<PortPair>,
}

impl Model {
    /// `None` if there is no such record any more.
    pub(crate) fn save(&self, key: Key) -> Option<Vec<u8>> {
        let group = |context| self.group(context).filter(|group| !group.is_static);
        match key {
            Key::Group(context) => group(context).map(|group| {
                encode(&GroupRecord { id: v1::Name::of(&group.id), stream: group.stream })
            }),
            Key::Filter(context, order) => group(context)?.filters.get(&order).map(|filter| {
                encode(&FilterRecord {
                    name: v1::Name::of(&filter.name),
                    post: PostRecord::of(&filter.post),
                })
            }),
            Key::Context(id) if self.group(id).is_none_or(|group| !group.is_static) => {
                self.contexts.get(&id).map(|context| self.save_context(context))
            }
            Key::Session(id) => self.save_session(id),
            Key::Root => Some(encode(&RootRecord {
                settings: self.root_is_modified.then(|| v1::RootSettings::of(&self.root)),
                post: PostRecord::of(&self.root_post),
                watch: WatchRecord::of(&self.root_watch),
                interfaces: self
                    .interfaces
                    .iter()
                    .map(|one| InterfaceRecord {
                        name: v1::Name::of(&one.name),
                        post: PostRecord::of(&one.post),
                        is_modified: one.is_modified,
                        context: one.context,
                        up: one.up,
                        is_reported_down: one.is_reported_down,
                    })
                    .collect(),
            })),
            _ => None,
        }
    }

    /// Marks what has counted packets since it was last looked at, in up to `most` contexts. Gives
    /// the context to go on from. With `marks_all`, it marks each of those contexts.
    pub(crate) fn mark_counted(&mut self, first: u32, most: usize, marks_all: bool) -> Option<u32> {
        let posts =
            self.interfaces.iter().map(|interface| &interface.post).chain([&self.root_post]);
        if first == 0 && posts.into_iter().any(|post| post.discards.read() != [[0; 2]; 2]) {
            self.changes.mark(Key::Root);
        }
        let mut contexts = self.contexts.range_mut(first..);
        for (&id, context) in contexts.by_ref().take(most) {
            let readings = context.terminations.iter().map(|one| one.reading(one.added));
            let packets = readings.map(|one| {
                let dropped = one.filtered
                    + one.policed
                    + one.strays
                    + one.too_large
                    + one.discards[0][0]
                    + one.discards[1][0];
                (one.received[RTP] + one.received[RTCP] + one.sent[RTP] + one.sent[RTCP]).packets
                    + dropped
            });
            let counted = packets.sum::<u64>() as u32;
            if std::mem::replace(&mut context.counted, counted) != counted || marks_all {
                self.changes.mark(Key::Context(id));
            }
            for (&order, filter) in
                self.groups.get_mut(&id).into_iter().flat_map(|group| &mut group.filters)
            {
                let [[incoming, _], [outgoing, _]] = filter.post.discards.read();
                if std::mem::replace(&mut filter.counted, incoming + outgoing)
                    != incoming + outgoing
                {
                    self.changes.mark(Key::Filter(id, order));
                }
            }
        }
        contexts.next().map(|(&id, _)| id)
    }

    /// Provisions the static groups around the stored contexts.
    pub(crate) fn begin_restoring(
        &mut self,
        keys: impl Iterator<Item = Key>,
        plane: &mut dyn MediaPlane,
    ) -> Result<Restoring, Unusable> {
        let ids =
            keys.filter_map(
                |key| if let Key::Context(id @ 1..=LAST_ID) = key { Some(id) } else { None },
            );
        self.contexts = ids.map(|id| (id, Context::default())).collect();
        self.provision(plane)?;
        Ok(Restoring::default())
    }

    pub(crate) fn restore(
        &mut self,
        now: Instant,
        (key, value): (Key, &[u8]),
        restoring: &mut Restoring,
        plane: &mut dyn MediaPlane,
    ) -> Result<(), Unusable> {
        // No call may pass before its filters are in force.
        if key >= Key::Root {
            self.publish_restored_groups(restoring, plane);
        }
        if let Key::Group(id) | Key::Filter(id, _) | Key::Context(id) = key {
            ensure(
                self.contexts.contains_key(&id)
                    && self.group(id).is_none_or(|group| !group.is_static),
                "its context is missing",
            )?;
        }
        match key {
            Key::Group(context) => {
                let GroupRecord { id, stream } = decode(value)?;
                self.name_group(context, &id.thaw(), plane)?;
                self.groups.entry(context).and_modify(|group| group.stream = stream);
            }
            Key::Filter(context, order) => {
                let FilterRecord { name, post } = decode(value)?;
                self.restore_filter((context, order), name.thaw(), post, restoring, plane)?;
            }
            Key::Root => self.restore_root(now, decode(value)?, restoring, plane)?,
            Key::Context(id) => {
                self.restore_context(now, (id, decode(value)?), restoring, plane)?
            }
            Key::Session(id) => self.restore_session(now, id, value, plane)?,
            Key::Head | Key::Replies(_) => {}
        }
        Ok(())
    }

    fn restore_filter(
        &mut self,
        (context, order): (u32, u32),
        name: Name,
        post: PostRecord,
        restoring: &mut Restoring,
        plane: &mut dyn MediaPlane,
    ) -> Result<(), Unusable> {
        ensure(
            self.group(context).is_some() && !self.is_taken(&name),
            "its name is taken, or its group is missing",
        )?;
        let post = self.restore_post(post, Site::Filter, restoring, plane)?;
        self.insert_filter(context, order, name, post);
        Ok(())
    }

    fn publish_restored_groups(&mut self, restoring: &mut Restoring, plane: &mut dyn MediaPlane) {
        if !std::mem::replace(&mut restoring.groups_are_published, true) {
            self.groups
                .keys()
                .copied()
                .collect::<Vec<_>>()
                .into_iter()
                .for_each(|id| self.publish_group(id, plane));
        }
    }

    fn restore_root(
        &mut self,
        now: Instant,
        record: RootRecord,
        restoring: &mut Restoring,
        plane: &mut dyn MediaPlane,
    ) -> Result<(), Unusable> {
        let settings: Option<RootSettings> = record.settings.thaw();
        ensure(settings.is_none_or(|settings| settings.is_sound()), "a timer is out of range")?;
        (self.root, self.root_is_modified) = (settings.unwrap_or(self.root), settings.is_some());
        self.root_post = self.restore_post(record.post, Site::Termination, restoring, plane)?;
        self.root_watch = self.restore_watch(now, ROOT, record.watch)?;
        self.supervise(now, ROOT);
        for InterfaceRecord { name, mut post, is_modified, context, up, is_reported_down } in
            record.interfaces
        {
            let name = name.thaw();
            let Some(at) = self.interface_named(&name) else {
                ensure(
                    !is_modified && context.is_none(),
                    &format!(
                        "the controller uses the termination {name}, which no interface has now"
                    ),
                )?;
                continue;
            };
            if !is_modified {
                post.take_properties_of(&self.interfaces[at].post);
            }
            let post = self.restore_post(
                post,
                Site::Interface { transit: self.interfaces[at].transit },
                restoring,
                plane,
            )?;
            let context = context.filter(|id| self.contexts.contains_key(id));
            let own = &mut self.interfaces[at];
            (own.post, own.is_modified, own.context, own.up, own.is_reported_down) =
                (post, is_modified, context, up, is_reported_down);
        }
        self.publish_policy(plane);
        Ok(())
    }

    pub(crate) fn end_restoring(&mut self, mut restoring: Restoring, plane: &mut dyn MediaPlane) {
        self.publish_restored_groups(&mut restoring, plane);
        self.ports.settle_claims();
        self.resume_availability();
    }
}
