//! The gateway as a standby. It puts the active gateway's records in force as they arrive, so that
//! taking over costs nothing for each call.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Instant;

use tidegate_shared::MediaPlane;

use crate::association::Association;
use crate::model::Model;
use crate::outbox::Outbox;
use crate::reply::Delivery;
use crate::state::{Journal, Key};
use crate::stored::decode;
use crate::stored::v1::Head;
use crate::{Change, Gateway, Lineage, Unusable};

/// Records in one turn. A call's takes about 15 µs.
const SLICE: usize = 256;

#[derive(Default)]
pub(crate) struct Standby {
    /// The records that are not in force yet. `None` deletes one.
    backlog: BTreeMap<Key, Option<Vec<u8>>>,
    /// The groups whose edits the workers have yet to get.
    edited_groups: BTreeSet<u32>,
    /// The records that are only read when it takes over: its own, and the stored replies.
    kept: BTreeMap<Key, Vec<u8>>,
    /// RSVP's soft state runs on timers and sends messages, so it waits until then too.
    sessions: BTreeMap<Key, Vec<u8>>,
    /// By key, why a record cannot be put in force.
    faults: BTreeMap<Vec<u8>, String>,
}

impl Standby {
    pub(crate) fn take(&mut self, changes: Vec<Change>) {
        for (bytes, value) in changes {
            self.faults.remove(&bytes);
            let list = match Key::from_bytes(&bytes) {
                Some(key @ Key::Session(_)) => Some((&mut self.sessions, key)),
                Some(key @ Key::Replies(_)) => Some((&mut self.kept, key)),
                Some(key) => {
                    self.backlog.insert(key, value);
                    continue;
                }
                None => None,
            };
            match (list, value) {
                (Some((list, key)), Some(value)) => _ = list.insert(key, value),
                (Some((list, key)), None) => _ = list.remove(&key),
                (None, Some(_)) => {
                    _ = self.faults.insert(bytes, "a record is of an unknown kind".into())
                }
                (None, None) => {}
            }
        }
    }

    /// What the model has beyond `records` is deleted.
    pub(crate) fn take_all(&mut self, records: Vec<(Vec<u8>, Vec<u8>)>, model: &Model) {
        *self = Self { edited_groups: std::mem::take(&mut self.edited_groups), ..Self::default() };
        self.backlog = model.keys().map(|key| (key, None)).collect();
        self.take(records.into_iter().map(|(key, value)| (key, Some(value))).collect());
    }

    pub(crate) fn backlog(&self) -> usize {
        self.backlog.len()
    }

    /// Filters come before the calls that use them. Of the calls the newest come first, because
    /// they are the ones that a gateway which is still forwarding lacks.
    fn next_record(&mut self) -> Option<(Key, Option<Vec<u8>>)> {
        match self.backlog.first_key_value()? {
            (Key::Context(_), _) => self.backlog.pop_last(),
            _ => self.backlog.pop_first(),
        }
    }

    fn publish_groups(&mut self, model: &mut Model, plane: &mut dyn MediaPlane) {
        for id in std::mem::take(&mut self.edited_groups) {
            model.publish_group(id, plane);
        }
    }

    pub(crate) fn advance(&mut self, now: Instant, model: &mut Model, plane: &mut dyn MediaPlane) {
        for _ in 0..SLICE {
            let Some((key, value)) = self.next_record() else { break };
            match key {
                Key::Group(id) | Key::Filter(id, _) => _ = self.edited_groups.insert(id),
                Key::Head => {}
                _ => self.publish_groups(model, plane),
            }
            let replaced = match (key, value) {
                (Key::Head, Some(value)) => {
                    let head = decode::<Head>(&value).and_then(|head| head.restore(model));
                    self.kept.insert(key, value);
                    head
                }
                (Key::Head, None) => {
                    self.kept.remove(&key);
                    Ok(())
                }
                (_, value) => model.replace(now, key, value.as_deref(), plane),
            };
            if let Err(why) = replaced {
                self.faults.insert(key.to_bytes(), format!("{key}: {why}"));
            }
        }
        if self.backlog.is_empty() {
            self.publish_groups(model, plane);
        }
    }

    /// Why it could not take over.
    pub(crate) fn fault(&self, model: &Model) -> Option<String> {
        let has_calls = model.keys().next().is_some() || !self.faults.is_empty();
        let head = match self.kept.get(&Key::Head).map(|value| decode::<Head>(value)) {
            Some(head) => head.and_then(|head| head.check(&model.config, has_calls)).err(),
            None if has_calls && self.backlog.is_empty() => Some(Unusable("it is missing".into())),
            None => None,
        };
        head.map(|why| format!("{}: {why}", Key::Head)).or(self.faults.values().next().cloned())
    }
}

impl Gateway {
    /// Whatever it owed its controller is dropped. The next active gateway has the stored replies.
    pub(crate) fn become_standby(&mut self, now: Instant) {
        let config = &self.model.config;
        self.association = Association::new(config, now, self.association.fork_random());
        self.delivery = Delivery::new(config, now);
        self.outbox = Outbox::new(config.mid.clone(), config.form);
        (self.journal, self.last_restart) = (Journal::default(), None);
        self.model.become_replica(now);
        self.standby = Some(Box::default());
    }

    /// Does one slice of what is left to do. Returns whether the gateway is now the active one.
    pub(crate) fn leave_standby(
        &mut self,
        now: Instant,
        lineage: Lineage,
        plane: &mut dyn MediaPlane,
    ) -> Result<bool, Unusable> {
        let Self { model, association, delivery, outbox, .. } = self;
        let Some(standby) = &mut self.standby else { return Ok(true) };
        standby.advance(now, model, plane);
        if !standby.backlog.is_empty() {
            return Ok(false);
        } else if let Some(fault) = standby.fault(model) {
            return Err(Unusable(fault));
        }
        for _ in 0..SLICE {
            let Some((key @ Key::Session(id), value)) = standby.sessions.pop_first() else { break };
            let restored = model.restore_session(now, id, &value, plane);
            restored.map_err(|why| Unusable(format!("{key}: {why}")))?;
        }
        if !standby.sessions.is_empty() {
            return Ok(false);
        }
        self.journal = Journal::starting(now, model);
        for (&key, value) in &standby.kept {
            let resumed =
                self.journal.resume(now, (key, value), lineage, (model, association), delivery);
            resumed.map_err(|why| Unusable(format!("{key}: {why}")))?;
        }
        model.become_active(now);
        delivery.keep_replies();
        outbox.wait_for_store();
        self.standby = None;
        Ok(true)
    }
}
