//! Restores the parts that several kinds of record have: properties, statistics, counts and events.

use std::sync::Arc;

use tidegate_frozen::Frozen;
use tidegate_h248::ast::{Descriptor, Name, Parameter, SignalItem};
use tidegate_shared::Discards;

use super::Restorer;
use crate::config::LocalControlUpdate;
use crate::ids::{ROOT, TerminationNumber};
use crate::model::{ArmedEvents, EventState, FilterAttachment, SignalKey, requested_events};
use crate::package::{GroupLookup, PlanInput, Settings, Site, Statistic, filtgrp, find};
use crate::stored::descriptors::read_descriptors;
use crate::stored::v1::{self, AttachmentRecord, EventStateRecord};
use crate::stored::{RestoreError, ensure};

/// It is far beyond any real count, and low enough that sums of counts cannot overflow.
const HIGHEST_COUNT: u64 = 1 << 50;

pub(super) fn check_counts(counts: &[u64]) -> Result<(), RestoreError> {
    ensure(counts.iter().all(|&count| count < HIGHEST_COUNT), "a count is too high")
}

pub(super) fn statistics(names: Vec<v1::Name>) -> Result<Vec<&'static Statistic>, RestoreError> {
    names.into_iter().map(|name| Ok(find(&name.thaw())?)).collect()
}

pub(super) fn discards(counts: [[u64; 2]; 2]) -> Result<Arc<Discards>, RestoreError> {
    check_counts(counts.as_flattened())?;
    Ok(Arc::new(Discards::after(counts)))
}

impl Restorer<'_> {
    pub(super) fn settings(
        &mut self,
        properties: Vec<v1::Parameter>,
        site: Site,
    ) -> Result<Settings, RestoreError> {
        let properties: Vec<Parameter> = properties.thaw();
        let names = &mut self.state.model.groups.names;
        for id in filtgrp::named_groups(&properties) {
            if names.published(id).is_none() {
                self.held_slots.push(names.hold(&Name::new(id), self.plane));
            }
        }
        Ok(Settings::default().updated(&properties, site, LocalControlUpdate::Replace)?)
    }

    pub(super) fn attachment(
        &mut self,
        record: AttachmentRecord,
        site: Site,
    ) -> Result<FilterAttachment, RestoreError> {
        let settings = self.settings(record.properties, site)?;
        let model = &self.state.model;
        Ok(FilterAttachment {
            plan: PlanInput::of_attachment(&settings, &model.config, &model.groups.names)
                .plan(0)?,
            settings,
            in_stream: record.in_stream.thaw(),
            discards: discards(record.discards)?,
            statistics: record.statistics.map(statistics).transpose()?,
        })
    }

    /// The inactivity timers start anew, because nothing is known of the time in between.
    pub(super) fn event_state(
        &mut self,
        number: TerminationNumber,
        record: EventStateRecord,
    ) -> Result<EventState, RestoreError> {
        let (mut state, model) = (EventState::default(), &mut self.state.model);
        state.is_reported_down = record.is_reported_down;
        for descriptor in read_descriptors(&record.descriptors)? {
            match descriptor {
                Descriptor::Events(Some(descriptor)) => {
                    let events =
                        requested_events(&descriptor, number == ROOT, &model.config, self.now)?;
                    state.armed = Some(ArmedEvents::new(descriptor, events));
                }
                Descriptor::Signals(mut items) => {
                    if let Some(SignalItem::Signal(signal)) = items.pop() {
                        state.playing.insert(SignalKey::Latch, signal);
                    }
                }
                _ => {}
            }
        }
        state.restore_observations(record.unreported.thaw());
        model.event_queue.resume(number, &state);
        Ok(state)
    }
}
