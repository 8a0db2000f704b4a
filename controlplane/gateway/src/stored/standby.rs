//! The gateway as a standby. It puts the active gateway's records in force as they arrive, so that
//! taking over costs nothing for each call.
//!
//! [`Standby`] owns the records that wait for their turn, and those that are read only when it
//! takes over. It applies them through `replica`, a slice in each turn, and sends nothing.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Instant;

use tidegate_shared::MediaPlane;

use super::journal::Journal;
use super::replica::{become_active, keys};
use super::restore::Restorer;
use super::session::restore_session;
use super::v1::Head;
use super::{Change, RestoreError, decode};
use crate::association::{Association, StateIntegrity};
use crate::ids::{ContextNumber, RecordKey};
use crate::model::Model;
use crate::reply::Delivery;
use crate::state::State;

/// Records in one turn. A call's takes about 15 µs.
const SLICE: usize = 256;

#[derive(Default)]
pub(crate) struct Standby {
    /// The records that are not in force yet. `None` deletes one.
    backlog: BTreeMap<RecordKey, Option<Vec<u8>>>,
    /// The groups whose edits the workers have yet to get.
    edited_groups: BTreeSet<ContextNumber>,
    /// The records that are only read when it takes over: its own, and the stored replies.
    kept: BTreeMap<RecordKey, Vec<u8>>,
    /// RSVP's soft state runs on timers and sends messages, so it waits until then too.
    sessions: BTreeMap<RecordKey, Vec<u8>>,
    /// By key, why a record cannot be put in force.
    faults: BTreeMap<Vec<u8>, String>,
    /// The records may be much older than the last packets that the other gateway has encrypted.
    pub(crate) doubts_srtp_indexes: bool,
}

impl Standby {
    /// Takes the records that have changed on the active gateway.
    pub(crate) fn take(&mut self, changes: Vec<Change>) {
        for (bytes, value) in changes {
            self.faults.remove(&bytes);
            let list = match RecordKey::from_bytes(&bytes) {
                Some(key @ RecordKey::Session(_)) => Some((&mut self.sessions, key)),
                Some(key @ RecordKey::Replies(_)) => Some((&mut self.kept, key)),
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

    /// Takes all the records that there are. Whatever the model has beyond them will be deleted.
    pub(crate) fn take_all(&mut self, records: Vec<(Vec<u8>, Vec<u8>)>, model: &Model) {
        *self = Self { edited_groups: std::mem::take(&mut self.edited_groups), ..Self::default() };
        self.backlog = keys(model).map(|key| (key, None)).collect();
        self.take(records.into_iter().map(|(key, value)| (key, Some(value))).collect());
    }

    pub(crate) fn backlog(&self) -> usize {
        self.backlog.len()
    }

    /// Filters come before the calls that use them. Of the calls the newest come first, because
    /// they are the ones that a gateway which is still forwarding lacks.
    fn next_record(&mut self) -> Option<(RecordKey, Option<Vec<u8>>)> {
        match self.backlog.first_key_value()? {
            (RecordKey::Context(_), _) => self.backlog.pop_last(),
            _ => self.backlog.pop_first(),
        }
    }

    fn publish_groups(&mut self, model: &mut Model, plane: &mut dyn MediaPlane) {
        for id in std::mem::take(&mut self.edited_groups) {
            model.publish_group(id, plane);
        }
    }

    /// Puts one slice of the backlog in force.
    pub(crate) fn advance(&mut self, now: Instant, state: &mut State, plane: &mut dyn MediaPlane) {
        for _ in 0..SLICE {
            let model = &mut state.model;
            let Some((key, value)) = self.next_record() else { break };
            match key {
                RecordKey::Group(id) | RecordKey::Filter(id, _) => {
                    _ = self.edited_groups.insert(id)
                }
                RecordKey::Head => {}
                _ => self.publish_groups(model, plane),
            }
            let replaced = match (key, value) {
                (RecordKey::Head, Some(value)) => {
                    let head = decode::<Head>(&value).and_then(|head| head.restore(model));
                    self.kept.insert(key, value);
                    head
                }
                (RecordKey::Head, None) => {
                    self.kept.remove(&key);
                    Ok(())
                }
                (_, value) => Restorer::new(now, state, plane).replace(key, value.as_deref()),
            };
            if let Err(why) = replaced {
                self.faults.insert(key.to_bytes(), format!("{key}: {why}"));
            }
        }
        if self.backlog.is_empty() {
            self.publish_groups(&mut state.model, plane);
        }
    }

    /// Why it could not take over now, if it could not.
    pub(crate) fn fault(&self, model: &Model) -> Option<String> {
        let has_calls = keys(model).next().is_some() || !self.faults.is_empty();
        let head = match self.kept.get(&RecordKey::Head).map(|value| decode::<Head>(value)) {
            Some(head) => head.and_then(|head| head.check(&model.config, has_calls)).err(),
            None if has_calls && self.backlog.is_empty() => {
                Some(RestoreError("it is missing".into()))
            }
            None => None,
        };
        head.map(|why| format!("{}: {why}", RecordKey::Head)).or(self
            .faults
            .values()
            .next()
            .cloned())
    }

    /// Does one slice of what is left to do before taking over. After the last one it gives the
    /// journal of the gateway, which is then active.
    pub(crate) fn take_over(
        &mut self,
        now: Instant,
        integrity: StateIntegrity,
        state: &mut State,
        association: &mut Association,
        delivery: &mut Delivery,
        plane: &mut dyn MediaPlane,
    ) -> Result<Option<Journal>, RestoreError> {
        self.advance(now, state, plane);
        if !self.backlog.is_empty() {
            return Ok(None);
        } else if let Some(fault) = self.fault(&state.model) {
            return Err(RestoreError(fault));
        }
        for _ in 0..SLICE {
            let Some((key @ RecordKey::Session(id), value)) = self.sessions.pop_first() else {
                break;
            };
            restore_session(now, id, &value, state, plane).map_err(|why| why.in_record(key))?;
        }
        if !self.sessions.is_empty() {
            return Ok(None);
        }
        let model = &mut state.model;
        let mut journal = Journal::new(now, &model.config);
        for (&key, value) in &self.kept {
            let resumed = match key {
                RecordKey::Replies(number) => {
                    journal.restore_replies(now, number, value, model, delivery)
                }
                _ => {
                    decode(value).and_then(|head: Head| head.resume(integrity, model, association))
                }
            };
            resumed.map_err(|why| why.in_record(key))?;
        }
        become_active(now, model);
        let may_be_old = self.doubts_srtp_indexes || integrity == StateIntegrity::Doubtful;
        journal.reserving.resume(now, model, may_be_old);
        delivery.keep_replies();
        Ok(Some(journal))
    }
}
