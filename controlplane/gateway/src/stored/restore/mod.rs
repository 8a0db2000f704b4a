//! Puts records back into the model, one at a time and in the order of their keys.
//!
//! A record may be damaged, or come from a gateway with another configuration, so each is checked as
//! a controller's command would be. [`Restorer`] claims the ports, charges the bandwidth, starts the
//! timers and publishes the rules of what it restores. This file has the groups, ROOT and the
//! interfaces; the other two have a call's context and the parts that several records share.

mod context;
mod parts;

use std::sync::Arc;
use std::time::Instant;

use tidegate_frozen::Frozen;
use tidegate_h248::ast::Name;
use tidegate_shared::{Group, MediaPlane};

use super::save::properties;
use super::session::restore_session;
use super::srtp::StoredContext;
use super::v1::{AttachmentRecord, FilterRecord, GroupRecord, InterfaceRecord, RootRecord};
use super::{RestoreError, decode, ensure};
use crate::ids::{ContextNumber, FilterLocation, LAST_ID, ROOT, RecordKey};
use crate::model::PortPair;
use crate::package::{RootSettings, Site};
use crate::state::State;

pub(super) struct Restorer<'a> {
    pub(super) now: Instant,
    pub(super) state: &'a mut State,
    pub(super) plane: &'a mut dyn MediaPlane,
    /// It keeps alive the slots of identifiers that are named before their group is back, or that no
    /// group has, until the plans hold them.
    held_slots: Vec<Arc<Group>>,
    groups_are_published: bool,
    /// For a context that replaces another: the ports that are open already and not yet claimed.
    pub(super) open_ports: Vec<PortPair>,
    /// The ports that the context in hand has claimed.
    pub(super) claimed_ports: Vec<PortPair>,
}

impl<'a> Restorer<'a> {
    pub(super) fn new(now: Instant, state: &'a mut State, plane: &'a mut dyn MediaPlane) -> Self {
        Self {
            now,
            state,
            plane,
            held_slots: Vec::new(),
            groups_are_published: false,
            open_ports: Vec::new(),
            claimed_ports: Vec::new(),
        }
    }

    /// Provisions an empty model. Its static groups take contexts that none of these records needs.
    pub(super) fn begin(
        &mut self,
        keys: impl Iterator<Item = RecordKey>,
    ) -> Result<(), RestoreError> {
        for key in keys {
            if let RecordKey::Context(id @ 1..=LAST_ID) = key {
                self.state.model.contexts.get_or_create(id);
            }
        }
        Ok(self.state.model.provision(self.plane)?)
    }

    /// The journal reads the gateway's own record and the replies itself.
    pub(super) fn restore(&mut self, key: RecordKey, value: &[u8]) -> Result<(), RestoreError> {
        // No call may pass before its filters are in force.
        if key >= RecordKey::Root {
            self.publish_groups();
        }
        if let RecordKey::Group(id) | RecordKey::Filter(id, _) | RecordKey::Context(id) = key {
            let model = &self.state.model;
            ensure(
                model.contexts.contains(id) && !model.groups.is_static(id),
                "its context is missing",
            )?;
        }
        match key {
            RecordKey::Group(context) => {
                let GroupRecord { id, stream } = decode(value)?;
                self.restore_group(context, &id.thaw(), stream)
            }
            RecordKey::Filter(context, order) => {
                let FilterRecord { name, attachment } = decode(value)?;
                self.restore_filter(FilterLocation { context, order }, name.thaw(), attachment)
            }
            RecordKey::Root => self.restore_root(decode(value)?),
            RecordKey::Context(id) => {
                self.restore_context(id, StoredContext::decode(value)?, false)
            }
            RecordKey::Session(id) => restore_session(self.now, id, value, self.state, self.plane),
            RecordKey::Head | RecordKey::Replies(_) => Ok(()),
        }
    }

    pub(super) fn finish(mut self) {
        self.publish_groups();
        self.state.model.resources.ports.settle_claims();
        self.state.model.realm_monitor().resume();
    }

    pub(super) fn restore_group(
        &mut self,
        context: ContextNumber,
        id: &Name,
        stream: Option<u16>,
    ) -> Result<(), RestoreError> {
        let groups = &mut self.state.model.groups;
        groups.name(context, id, self.plane)?;
        groups.set_stream(context, stream);
        Ok(())
    }

    pub(super) fn restore_filter(
        &mut self,
        location: FilterLocation,
        name: Name,
        record: AttachmentRecord,
    ) -> Result<(), RestoreError> {
        let model = &self.state.model;
        ensure(
            model.groups.get(location.context).is_some() && !model.is_taken(&name),
            "its name is taken, or its group is missing",
        )?;
        let attachment = self.attachment(record, Site::Filter)?;
        let model = &mut self.state.model;
        model.groups.insert(location, name, attachment, &mut model.dirty);
        Ok(())
    }

    fn publish_groups(&mut self) {
        if !std::mem::replace(&mut self.groups_are_published, true) {
            let model = &mut self.state.model;
            for context in Vec::from_iter(model.groups.range(..).map(|(&context, _)| context)) {
                model.publish_group(context, self.plane);
            }
        }
    }

    pub(super) fn restore_root(&mut self, record: RootRecord) -> Result<(), RestoreError> {
        let settings: Option<RootSettings> = record.settings.thaw();
        ensure(settings.is_none_or(|settings| settings.is_sound()), "a timer is out of range")?;
        let attachment = self.attachment(record.attachment, Site::Termination)?;
        let event_state = self.event_state(ROOT, record.event_state)?;
        let model = &mut self.state.model;
        model.event_queue.cancel_timer(ROOT, &model.root.event_state);
        model.root.restore(settings, &model.config);
        model.root.attachment = attachment;
        model.root.event_state = event_state;
        model.events().run_timers(self.now, ROOT);
        for interface in record.interfaces {
            self.restore_interface(interface)?;
        }
        self.state.model.publish_policy(self.plane);
        Ok(())
    }

    fn restore_interface(&mut self, record: InterfaceRecord) -> Result<(), RestoreError> {
        let InterfaceRecord { name, mut attachment, is_modified, context, up, is_reported_down } =
            record;
        let (name, interfaces) = (name.thaw(), &self.state.model.interfaces);
        let Some(id) = interfaces.named(&name) else {
            return ensure(
                !is_modified && context.is_none(),
                &format!("the controller uses the termination {name}, which no interface has now"),
            );
        };
        // Properties that the controller has not touched follow today's configuration.
        if !is_modified {
            attachment.properties = properties(&interfaces[id].attachment.settings);
        }
        let attachment = self.attachment(attachment, interfaces[id].site())?;
        let model = &mut self.state.model;
        let own = &mut model.interfaces[id];
        own.attachment = attachment;
        own.is_modified = is_modified;
        own.context = context.filter(|&context| model.contexts.contains(context));
        own.up = up;
        own.is_reported_down = is_reported_down;
        Ok(())
    }
}
