//! The parts that several records have: properties, chosen statistics, and events.

use std::sync::Arc;
use std::time::Instant;

use tidegate_frozen::Frozen;
use tidegate_h248::ast::{Descriptor, Name, Parameter, SignalItem};
use tidegate_shared::{Discards, MediaPlane};

use super::Restoring;
use crate::LocalControlUpdate;
use crate::command::armed_events;
use crate::model::account::Totals;
use crate::model::{Armed, Model, Post, ROOT, Subject, TerminationNumber, Watch};
use crate::package::{Settings, Shaping, Site, Statistic, filtgrp, find};
use crate::state::{Unusable, ensure, read_descriptors, write_descriptors};
use crate::stored::v1::{self, PostRecord, WatchRecord};

pub(super) fn names(statistics: &[&'static Statistic]) -> Vec<v1::Name> {
    statistics.iter().map(|statistic| v1::Name::new(statistic.name)).collect()
}

pub(super) fn statistics(names: Vec<v1::Name>) -> Result<Vec<&'static Statistic>, Unusable> {
    names.into_iter().map(|name| Ok(find(&name.thaw())?)).collect()
}

pub(super) fn properties(settings: &Settings) -> Vec<v1::Parameter> {
    settings.parameters().map(v1::Parameter::of).collect()
}

pub(super) fn discards(counts: [[u64; 2]; 2]) -> Result<Arc<Discards>, Unusable> {
    ensure(
        counts.as_flattened().iter().all(|&count| count < Totals::HIGHEST),
        "a count is too high",
    )?;
    Ok(Arc::new(Discards::after(counts)))
}

impl PostRecord {
    pub(super) fn of(post: &Post) -> Self {
        Self {
            properties: properties(&post.settings),
            in_stream: Frozen::of(&post.in_stream),
            discards: post.discards.read(),
            statistics: post.statistics.as_deref().map(names),
        }
    }

    pub(super) fn take_properties_of(&mut self, post: &Post) {
        self.properties = properties(&post.settings);
    }
}

impl WatchRecord {
    pub(super) fn of(watch: &Watch) -> Self {
        let events = watch.armed.as_ref().map(|armed| &armed.descriptor);
        Self {
            descriptors: write_descriptors(events, watch.playing.get(&Subject::Latch)),
            is_reported_down: watch.is_reported_down,
            unreported: watch.observations().map(v1::Observation::of).collect(),
        }
    }
}

impl Model {
    pub(super) fn restore_settings(
        &mut self,
        properties: Vec<v1::Parameter>,
        site: Site,
        restoring: &mut Restoring,
        plane: &mut dyn MediaPlane,
    ) -> Result<Settings, Unusable> {
        let properties: Vec<Parameter> = properties.thaw();
        let lists = properties.iter().filter(|one| one.name.is(filtgrp::GROUP_ID.name));
        for id in lists.flat_map(|list| list.value.values()).map(|id| id.as_str()) {
            if !id.is_empty() && self.group_names.cell(id).is_none() {
                restoring.cells.push(self.group_names.hold(&Name::new(id), plane));
            }
        }
        Ok(Settings::default().updated(&properties, site, LocalControlUpdate::Replace)?)
    }

    pub(super) fn restore_post(
        &mut self,
        record: PostRecord,
        site: Site,
        restoring: &mut Restoring,
        plane: &mut dyn MediaPlane,
    ) -> Result<Post, Unusable> {
        let settings = self.restore_settings(record.properties, site, restoring, plane)?;
        Ok(Post {
            plan: Shaping::of_post(&settings, &self.config, &self.group_names).plan(0)?,
            settings,
            in_stream: record.in_stream.thaw(),
            discards: discards(record.discards)?,
            statistics: record.statistics.map(statistics).transpose()?,
        })
    }

    /// Timers start anew.
    pub(super) fn restore_watch(
        &mut self,
        now: Instant,
        number: TerminationNumber,
        record: WatchRecord,
    ) -> Result<Watch, Unusable> {
        let mut watch = Watch::default();
        watch.is_reported_down = record.is_reported_down;
        for descriptor in read_descriptors(&record.descriptors)? {
            match descriptor {
                Descriptor::Events(Some(descriptor)) => {
                    let events = armed_events(&descriptor, number == ROOT, &self.config, now)?;
                    watch.armed = Some(Box::new(Armed { descriptor, events }));
                }
                Descriptor::Signals(mut items) => {
                    if let Some(SignalItem::Signal(signal)) = items.pop() {
                        watch.playing.insert(Subject::Latch, signal);
                    }
                }
                _ => {}
            }
        }
        if watch.resume(record.unreported.thaw()) {
            self.to_notify.push_back(number);
        }
        Ok(watch)
    }
}
