//! Makes batches of changes, one at a time, and puts a gateway back together from their records.

use std::collections::{BTreeSet, VecDeque};
use std::time::Instant;

use tidegate_shared::MediaPlane;

use super::{Change, Key, Lineage, Stored, Unusable, ensure};
use crate::Config;
use crate::association::Association;
use crate::model::{LAST_ID, Model};
use crate::outbox::Outbox;
use crate::reply::Delivery;
use crate::stored::v1::{Head, Replies};
use crate::stored::{decode, encode};

/// Contexts whose counters are looked at in one turn.
const SWEPT: usize = 256;

#[derive(Default)]
enum Stage {
    #[default]
    Open,
    /// The records are written down. The batch waits for the replies of transactions up to this one.
    Sealed(Vec<Change>, u64),
    Storing,
}

#[derive(Default)]
pub(crate) struct Journal {
    stage: Stage,
    /// As last written.
    head: Vec<u8>,
    next_replies: u64,
    /// When each record of replies may go.
    expiries: VecDeque<(Instant, u64)>,
    /// When the pass over the counters goes on, and from which context.
    sweep: Option<(Instant, u32)>,
    sweep_began: Option<Instant>,
    /// This pass marks every context.
    is_rewriting: bool,
}

impl Head {
    fn of(model: &Model, association: &Association) -> Self {
        let Model { config, last_context, last_termination, .. } = model;
        Self {
            last_context: *last_context,
            last_termination: *last_termination,
            bond: association.bond(),
            profiles: config
                .chosen_profiles
                .as_ref()
                .map(|all| all.iter().map(ToString::to_string).collect()),
            realms: config.realms.iter().map(|realm| realm.name.clone()).collect(),
            interfaces: config.links(),
        }
    }
}

impl Journal {
    pub(crate) fn is_idle(&self, model: &Model) -> bool {
        matches!(self.stage, Stage::Open) && model.changes.0.as_ref().is_none_or(BTreeSet::is_empty)
    }

    pub(crate) fn poll_timeout(&self) -> Option<Instant> {
        self.sweep.map(|(due, _)| due).filter(|_| matches!(self.stage, Stage::Open))
    }

    pub(crate) fn sweep_by(&mut self, latest: Instant) {
        self.sweep.iter_mut().for_each(|(due, _)| *due = latest.min(*due));
    }

    pub(crate) fn rewrite_all(&mut self, now: Instant) {
        if let Some(sweep) = &mut self.sweep {
            (*sweep, self.is_rewriting) = ((now, 0), true);
        }
    }

    pub(crate) fn is_rewriting(&self) -> bool {
        self.is_rewriting
    }

    /// A pass takes what time the store needs, so the next begins half an interval after it began.
    fn sweep(&mut self, now: Instant, model: &mut Model) {
        let Some((_, first)) = self.sweep.filter(|(due, _)| *due <= now) else { return };
        let began = *self.sweep_began.get_or_insert(now);
        self.sweep = Some(match model.mark_counted(first, SWEPT, self.is_rewriting) {
            Some(next) => (now, next),
            None => {
                (self.sweep_began, self.is_rewriting) = (None, false);
                (began + model.config.timing.counters / 2, 0)
            }
        });
    }

    pub(crate) fn take(
        &mut self,
        now: Instant,
        (model, association): (&mut Model, &Association),
        (delivery, outbox): (&mut Delivery, &mut Outbox),
    ) -> Option<Vec<Change>> {
        if matches!(self.stage, Stage::Open) {
            self.sweep(now, model);
            let keys = std::mem::take(model.changes.0.as_mut()?);
            let mut changes: Vec<_> =
                keys.into_iter().map(|key| (key.to_bytes(), model.save(key))).collect();
            let head = encode(&Head::of(model, association));
            if head != self.head {
                changes.push((Key::Head.to_bytes(), Some(head.clone())));
                self.head = head;
            }
            let are_all_due = std::mem::take(&mut delivery.has_forgotten);
            while let Some((_, batch)) =
                self.expiries.pop_front_if(|(expiry, _)| are_all_due || *expiry <= now)
            {
                changes.push((Key::Replies(batch).to_bytes(), None));
            }
            outbox.seal();
            self.stage = Stage::Sealed(changes, delivery.last_executed());
        }
        let Stage::Sealed(changes, last) = &mut self.stage else { return None };
        let (replies, mut changes) = (delivery.take_replies(*last)?, std::mem::take(changes));
        if !replies.is_empty() {
            let all = replies.iter().map(|reply| {
                (model.config.controllers[reply.peer.0], reply.peer.1, reply.id, &reply.text[..])
            });
            let record = encode(&Replies { made: model.unix_time(now), all: all.collect() });
            changes.push((Key::Replies(self.next_replies).to_bytes(), Some(record)));
            self.expiries.push_back((now + model.config.timing.long_timer, self.next_replies));
            self.next_replies = self.next_replies.wrapping_add(1);
        }
        self.stage = Stage::Storing;
        if changes.is_empty() {
            self.handle_stored(delivery, outbox);
            return None;
        }
        Some(changes)
    }

    pub(crate) fn handle_stored(&mut self, delivery: &mut Delivery, outbox: &mut Outbox) {
        if matches!(self.stage, Stage::Storing) {
            self.stage = Stage::Open;
            delivery.release(outbox);
        }
    }

    /// Provisions `model`, and adds what was stored.
    pub(crate) fn restore(
        now: Instant,
        Stored { records, lineage }: &Stored,
        (model, association): (&mut Model, &mut Association),
        (delivery, plane): (&mut Delivery, &mut dyn MediaPlane),
    ) -> Result<Self, Unusable> {
        let keyed = records.iter().map(|(key, value)| Some((Key::from_bytes(key)?, &value[..])));
        let keyed: Vec<_> = keyed
            .collect::<Option<_>>()
            .ok_or(Unusable("a record is of an unknown kind".into()))?;
        ensure(records.is_sorted_by(|a, b| a.0 < b.0), "the records are out of order")?;
        ensure(
            matches!(keyed[..], [] | [(Key::Head, _), ..]),
            "the gateway's own record is missing",
        )?;
        let mut journal = Self::starting(now, model);
        let has_calls =
            keyed.iter().any(|(key, _)| matches!(key, Key::Context(_) | Key::Session(_)));
        let mut restoring = model.begin_restoring(keyed.iter().map(|(key, _)| *key), plane)?;
        for &(key, value) in &keyed {
            let restored = match key {
                Key::Head
                    if let Err(why) = decode(value)
                        .and_then(|head: Head| head.check(&model.config, has_calls)) =>
                {
                    Err(why)
                }
                Key::Head | Key::Replies(_) => {
                    journal.resume(now, (key, value), *lineage, (model, association), delivery)
                }
                _ => model.restore(now, (key, value), &mut restoring, plane),
            };
            restored.map_err(|why| Unusable(format!("{key}: {why}")))?;
        }
        model.end_restoring(restoring, plane);
        model.changes.0 = Some(BTreeSet::new());
        delivery.keep_replies();
        Ok(journal)
    }

    pub(crate) fn starting(now: Instant, model: &Model) -> Self {
        Self { sweep: Some((now + model.config.timing.counters / 2, 0)), ..Self::default() }
    }

    /// Takes up the gateway's own record, or one of replies.
    pub(crate) fn resume(
        &mut self,
        now: Instant,
        (key, value): (Key, &[u8]),
        lineage: Lineage,
        (model, association): (&mut Model, &mut Association),
        delivery: &mut Delivery,
    ) -> Result<(), Unusable> {
        if let Key::Replies(batch) = key {
            self.restore_replies(now, (batch, decode(value)?), model, delivery);
            return Ok(());
        }
        let head: Head = decode(value)?;
        if let Some(bond) = &head.bond {
            association.resume(bond, lineage);
        }
        head.restore(model)
    }

    fn restore_replies(
        &mut self,
        now: Instant,
        (batch, Replies { made, all }): (u64, Replies<'_>),
        model: &Model,
        delivery: &mut Delivery,
    ) {
        let (config, age) = (&model.config, model.unix_time(now).saturating_sub(made));
        self.next_replies = batch.wrapping_add(1);
        self.expiries.push_back((now + config.timing.long_timer.saturating_sub(age), batch));
        for (controller, digest, id, text) in
            all.into_iter().filter(|_| age < config.timing.long_timer)
        {
            if let Some(position) = config.controllers.iter().position(|&known| known == controller)
            {
                delivery.remember(
                    now.checked_sub(age).unwrap_or(now),
                    (position, digest),
                    id,
                    text,
                );
            }
        }
    }
}

impl Head {
    /// Whether the records that it heads mean the same under this configuration.
    pub(crate) fn check(&self, config: &Config, has_calls: bool) -> Result<(), Unusable> {
        let realms: Vec<_> = config.realms.iter().map(|realm| realm.name.clone()).collect();
        // Interfaces may be named otherwise on a standby.
        for (what, then, fits) in [
            ("realms", &self.realms, realms.starts_with(&self.realms)),
            ("interfaces", &self.interfaces, config.links().len() >= self.interfaces.len()),
        ] {
            ensure(
                fits || !has_calls,
                &format!(
                    "its calls need the {what} {}, in this order, before any new ones",
                    then.join(", ")
                ),
            )?;
        }
        Ok(())
    }

    pub(crate) fn restore(self, model: &mut Model) -> Result<(), Unusable> {
        ensure(self.last_context.max(self.last_termination) <= LAST_ID, "an id is too high")?;
        let known = |names: Vec<String>| names.iter().map(|name| name.parse().ok()).collect();
        model.config.chosen_profiles = self.profiles.and_then(known);
        (model.last_context, model.last_termination) = (self.last_context, self.last_termination);
        Ok(())
    }
}
