//! Makes batches of changes for the store, one at a time, and puts a gateway back together from
//! their records.
//!
//! A batch holds the records that are out of date, and the replies to the transactions that changed
//! them. [`Journal`] owns the batch in hand and the slow pass that stores counters. It tells the
//! outbox when a batch is sealed, and the delivery when it is stored.

use std::collections::VecDeque;
use std::time::Instant;

use tidegate_frozen::Frozen;
use tidegate_shared::MediaPlane;

use super::reserving::Reserving;
use super::restore::Restorer;
use super::save::{mark_counted, save};
use super::v1::{Head, Replies, ReplyRecord};
use super::{Change, RestoreError, Stored, decode, encode, ensure};
use crate::association::{Association, StateIntegrity};
use crate::config::Config;
use crate::ids::{ContextNumber, LAST_ID, RecordKey};
use crate::model::{DirtyRecords, LastIds, Model};
use crate::outbox::Outbox;
use crate::reply::{Delivery, Peer};
use crate::state::State;

/// Contexts whose counters are looked at in one turn.
const CONTEXTS_PER_TURN: usize = 256;

#[derive(Default)]
enum Batch {
    /// Changes are collecting for the next batch.
    #[default]
    Open,
    /// The records are encoded. The batch waits for the replies to the transactions that ran before.
    Sealed { changes: Vec<Change>, last_transaction: u64 },
    /// The gateway's owner has the batch, and is storing it.
    Storing,
}

/// The pass over all contexts that marks those whose counters have changed.
struct CounterPass {
    due: Instant,
    next_context: ContextNumber,
    /// When its first slice ran, if one has.
    began: Option<Instant>,
    /// It marks every context, whether or not that has counted.
    marks_all: bool,
}

impl CounterPass {
    /// A pass takes as long as the store needs, so the next begins half an interval after this one did.
    fn after(began: Instant, config: &Config) -> Self {
        Self {
            due: began + config.timing.counters / 2,
            next_context: 0,
            began: None,
            marks_all: false,
        }
    }

    fn advance(&mut self, now: Instant, model: &mut Model) {
        if self.due <= now {
            let began = *self.began.get_or_insert(now);
            match mark_counted(model, self.next_context, CONTEXTS_PER_TURN, self.marks_all) {
                Some(next_context) => (self.due, self.next_context) = (now, next_context),
                None => *self = Self::after(began, &model.config),
            }
        }
    }
}

/// The default is that of a gateway without a store.
#[derive(Default)]
pub(crate) struct Journal {
    batch: Batch,
    /// The gateway's own record, as it was last written.
    head: Vec<u8>,
    /// The number of the next record of replies.
    next_replies: u64,
    /// When each record of replies may be deleted, with its number.
    reply_expiries: VecDeque<(Instant, u64)>,
    counter_pass: Option<CounterPass>,
    pub(super) reserving: Reserving,
}

impl Journal {
    pub(super) fn new(now: Instant, config: &Config) -> Self {
        Self { counter_pass: Some(CounterPass::after(now, config)), ..Self::default() }
    }

    /// Whether every change has been stored.
    pub(crate) fn is_idle(&self, model: &Model) -> bool {
        matches!(self.batch, Batch::Open) && model.dirty.is_empty()
    }

    pub(crate) fn poll_timeout(&self) -> Option<Instant> {
        let counters = self.counter_pass.as_ref().map(|pass| pass.due);
        counters
            .into_iter()
            .chain(self.reserving.poll_timeout())
            .min()
            .filter(|_| matches!(self.batch, Batch::Open))
    }

    /// Makes the next pass over the counters begin no later than this.
    pub(crate) fn store_counters_by(&mut self, latest: Instant) {
        if let Some(pass) = &mut self.counter_pass {
            pass.due = pass.due.min(latest);
        }
    }

    /// Begins a pass that stores every context again.
    pub(crate) fn rewrite_all(&mut self, now: Instant) {
        if let Some(pass) = &mut self.counter_pass {
            *pass = CounterPass { due: now, next_context: 0, marks_all: true, began: pass.began };
        }
    }

    pub(crate) fn is_rewriting(&self) -> bool {
        self.counter_pass.as_ref().is_some_and(|pass| pass.marks_all)
    }

    /// The next batch, if one is ready and none is being stored.
    pub(crate) fn take(
        &mut self,
        now: Instant,
        state: &mut State,
        association: &Association,
        delivery: &mut Delivery,
        outbox: &mut Outbox,
    ) -> Option<Vec<Change>> {
        if matches!(self.batch, Batch::Open) {
            let changes = self.collect_changes(now, state, association, delivery)?;
            outbox.seal();
            self.batch = Batch::Sealed { changes, last_transaction: delivery.last_executed() };
        }
        let Batch::Sealed { changes, last_transaction } = &mut self.batch else { return None };
        let (replies, mut changes) =
            (delivery.take_replies(*last_transaction)?, std::mem::take(changes));
        if !replies.is_empty() {
            let Model { config, clock, .. } = &state.model;
            let all = replies.iter().map(|reply| ReplyRecord {
                controller: config.controllers[reply.peer.position],
                mid_digest: reply.peer.mid_digest,
                transaction: reply.id,
                text: &reply.text,
            });
            let record = encode(&Replies { made: clock.unix_time(now), all: all.collect() });
            changes.push((RecordKey::Replies(self.next_replies).to_bytes(), Some(record)));
            self.reply_expiries.push_back((now + config.timing.long_timer, self.next_replies));
            self.next_replies = self.next_replies.wrapping_add(1);
        }
        self.batch = Batch::Storing;
        if changes.is_empty() {
            self.handle_stored(delivery, outbox);
            return None;
        }
        Some(changes)
    }

    /// Encodes the records that are out of date, and deletes the replies that have expired.
    fn collect_changes(
        &mut self,
        now: Instant,
        state: &mut State,
        association: &Association,
        delivery: &mut Delivery,
    ) -> Option<Vec<Change>> {
        if let Some(pass) = &mut self.counter_pass {
            pass.advance(now, &mut state.model);
        }
        self.reserving.advance(now, &mut state.model);
        let (keys, reserved) = (state.model.dirty.take()?, &mut Vec::new());
        let mut changes = Vec::with_capacity(keys.len());
        for key in keys {
            changes.push((key.to_bytes(), save(key, state, reserved)));
            if let RecordKey::Context(id) = key {
                self.reserving.note_saved(now, id, reserved);
            }
        }
        let head = encode(&Head::of(&state.model, association));
        if head != self.head {
            changes.push((RecordKey::Head.to_bytes(), Some(head.clone())));
            self.head = head;
        }
        let deletes_all = std::mem::take(&mut delivery.must_delete_stored_replies);
        while let Some((_, number)) =
            self.reply_expiries.pop_front_if(|(expiry, _)| deletes_all || *expiry <= now)
        {
            changes.push((RecordKey::Replies(number).to_bytes(), None));
        }
        Some(changes)
    }

    pub(crate) fn handle_stored(&mut self, delivery: &mut Delivery, outbox: &mut Outbox) {
        if matches!(self.batch, Batch::Storing) {
            self.batch = Batch::Open;
            self.reserving.handle_stored();
            delivery.release(outbox);
        }
    }

    /// Provisions an empty model, and adds what was stored.
    pub(crate) fn restore(
        now: Instant,
        Stored { records, lineage: integrity }: &Stored,
        state: &mut State,
        association: &mut Association,
        delivery: &mut Delivery,
        plane: &mut dyn MediaPlane,
    ) -> Result<Self, RestoreError> {
        let keyed =
            records.iter().map(|(key, value)| Some((RecordKey::from_bytes(key)?, &value[..])));
        let keyed: Vec<_> = keyed
            .collect::<Option<_>>()
            .ok_or(RestoreError("a record is of an unknown kind".into()))?;
        ensure(
            records.is_sorted_by(|(first, _), (second, _)| first < second),
            "the records are out of order",
        )?;
        ensure(
            matches!(keyed[..], [] | [(RecordKey::Head, _), ..]),
            "the gateway's own record is missing",
        )?;
        let has_calls = keyed
            .iter()
            .any(|(key, _)| matches!(key, RecordKey::Context(_) | RecordKey::Session(_)));

        state.model.config.is_stored = true;
        let mut journal = Self::new(now, &state.model.config);
        let mut restorer = Restorer::new(now, state, plane);
        restorer.begin(keyed.iter().map(|(key, _)| *key))?;
        for &(key, value) in &keyed {
            let model = &mut restorer.state.model;
            let restored = match key {
                RecordKey::Head => decode(value).and_then(|head: Head| {
                    head.check(&model.config, has_calls)?;
                    head.resume(*integrity, model, association)
                }),
                RecordKey::Replies(number) => {
                    journal.restore_replies(now, number, value, model, delivery)
                }
                _ => restorer.restore(key, value),
            };
            restored.map_err(|why| why.in_record(key))?;
        }
        restorer.finish();
        journal.reserving.resume(now, &state.model, *integrity == StateIntegrity::Doubtful);
        state.model.dirty = DirtyRecords::enabled();
        delivery.keep_replies();
        Ok(journal)
    }

    /// Gives the delivery the replies that a controller may still ask for again (Annex D.1.1).
    pub(super) fn restore_replies(
        &mut self,
        now: Instant,
        number: u64,
        value: &[u8],
        model: &Model,
        delivery: &mut Delivery,
    ) -> Result<(), RestoreError> {
        let Replies { made, all } = decode(value)?;
        let (config, age) = (&model.config, model.clock.unix_time(now).saturating_sub(made));
        self.next_replies = number.wrapping_add(1);
        self.reply_expiries.push_back((now + config.timing.long_timer.saturating_sub(age), number));
        if age >= config.timing.long_timer {
            return Ok(());
        }
        for ReplyRecord { controller, mid_digest, transaction, text } in all {
            if let Some(position) = config.controllers.iter().position(|&known| known == controller)
            {
                let made = now.checked_sub(age).unwrap_or(now);
                delivery.remember(made, Peer { position, mid_digest }, transaction, text);
            }
        }
        Ok(())
    }
}

impl Head {
    fn of(Model { config, contexts, .. }: &Model, association: &Association) -> Self {
        let profiles = config.chosen_profiles.as_ref();
        Self {
            last_context: contexts.last_ids.context,
            last_termination: contexts.last_ids.termination,
            last_registration: Frozen::of(&association.last_registration()),
            profiles: profiles.map(|all| all.iter().map(ToString::to_string).collect()),
            realms: config.realms.iter().map(|realm| realm.name.clone()).collect(),
            interfaces: config.links(),
        }
    }

    /// Checks that the other records, which name realms and interfaces by position, mean the same
    /// under this configuration.
    pub(super) fn check(&self, config: &Config, has_calls: bool) -> Result<(), RestoreError> {
        let realms: Vec<_> = config.realms.iter().map(|realm| realm.name.clone()).collect();
        // Interfaces may have other names on a standby.
        for (what, stored, fits) in [
            ("realms", &self.realms, realms.starts_with(&self.realms)),
            ("interfaces", &self.interfaces, config.links().len() >= self.interfaces.len()),
        ] {
            ensure(
                fits || !has_calls,
                &format!(
                    "its calls need the {what} {}, in this order, before any new ones",
                    stored.join(", ")
                ),
            )?;
        }
        Ok(())
    }

    /// Restores the last ids and the choice of profiles.
    pub(super) fn restore(self, model: &mut Model) -> Result<(), RestoreError> {
        ensure(self.last_context.max(self.last_termination) <= LAST_ID, "an id is too high")?;
        let known = |names: Vec<String>| names.iter().map(|name| name.parse().ok()).collect();
        model.config.chosen_profiles = self.profiles.and_then(known);
        model.contexts.last_ids =
            LastIds { context: self.last_context, termination: self.last_termination };
        Ok(())
    }

    /// The same for a gateway that is to be active, which also takes up the association.
    pub(super) fn resume(
        mut self,
        integrity: StateIntegrity,
        model: &mut Model,
        association: &mut Association,
    ) -> Result<(), RestoreError> {
        if let Some(last) = self.last_registration.take() {
            association.resume(&last.thaw(), integrity);
        }
        self.restore(model)
    }
}
