//! What an Audit descriptor asks for (clause 7.1.12), how long the answer can be, and the answer.
//!
//! A [`Query`] is checked before its command runs. Answering it only reads the model, and cannot
//! fail.

use std::ptr;
use std::time::Instant;

use tidegate_h248::ast::{self, *};

use super::audit_media::{
    View, attachment_media, check_media, filter_property, in_service, non_empty, property_names,
    state_parts, values,
};
use super::budget::{BARE_REPLY, signal_length};
use crate::config::Config;
use crate::fault::{Fault, refuse};
use crate::model::{EventState, FilterAttachment, Model, Termination, matches_wildcard};
use crate::package::{self, PACKAGES, Package, Place, Property, Reading, Statistic, expand};

/// A checked Audit descriptor. Answering it cannot fail.
#[derive(Clone, Default)]
pub(super) struct Query {
    /// The descriptors that are asked for whole.
    whole: Vec<DescriptorKind>,
    /// This and the rest are items that are asked for one by one, in versions 2 and 3.
    pub(super) media: Vec<MediaAudit>,
    pub(super) statistics: Vec<&'static Statistic>,
    packages: Vec<&'static Package>,
    pub(super) events: Vec<Name>,
    pub(super) signals: Vec<Name>,
}

pub(super) fn add_new<T>(list: &mut Vec<&'static T>, items: Vec<&'static T>) {
    for item in items {
        if !list.iter().any(|known| ptr::eq(*known, item)) {
            list.push(item);
        }
    }
}

impl Query {
    pub(super) fn of(command: &Command, on_root: bool) -> Result<Self, Fault> {
        let mut query = Self::default();
        let items = command
            .descriptors
            .iter()
            .find_map(|one| if let Descriptor::Audit(items) = one { Some(items) } else { None });
        // Clause 7.2.3: without an Audit descriptor, Subtract returns the statistics.
        if items.is_none() && command.verb == Verb::Subtract {
            query.whole.push(DescriptorKind::Statistics);
        }
        for item in items.into_iter().flatten() {
            match item {
                AuditItem::Whole(kind) => query.want(*kind),
                AuditItem::Media(items) => {
                    items.iter().try_for_each(|item| check_media(item, on_root))?;
                    query.media.extend_from_slice(items);
                }
                AuditItem::Statistic(name) => add_new(&mut query.statistics, expand(name)?),
                AuditItem::Package(wanted) => {
                    add_new(&mut query.packages, vec![package::package(&wanted.name)?])
                }
                AuditItem::Event(_, name) => {
                    expand::<package::Event>(name)?;
                    query.events.push(name.clone());
                }
                AuditItem::Signal(Some(SignalItem::Signal(signal))) => {
                    expand::<package::Signal>(&signal.name)?;
                    query.signals.push(signal.name.clone());
                }
                AuditItem::Signal(_) => query.want(DescriptorKind::Signals),
                // These are always empty here, so the part is the whole.
                AuditItem::DigitMap(_) => query.want(DescriptorKind::DigitMap),
                AuditItem::EventBuffer(..) => query.want(DescriptorKind::EventBuffer),
            }
        }
        Ok(query)
    }

    /// Whether it has values by which version 3 selects terminations.
    pub(super) fn selects(&self) -> bool {
        self.media.iter().any(super::selection::selects)
    }

    pub(super) fn property_names(&self, in_state: bool) -> Vec<&Name> {
        property_names(&self.media, in_state)
    }

    fn want(&mut self, kind: DescriptorKind) {
        if !self.whole.contains(&kind) {
            self.whole.push(kind);
        }
    }

    /// Each descriptor that is asked for, and whether all of it is.
    pub(super) fn kinds(&self) -> impl Iterator<Item = (DescriptorKind, bool)> {
        let parts = [
            (DescriptorKind::Media, self.media.len()),
            (DescriptorKind::Events, self.events.len()),
            (DescriptorKind::Signals, self.signals.len()),
            (DescriptorKind::Statistics, self.statistics.len()),
            (DescriptorKind::Packages, self.packages.len()),
        ];
        let parts =
            parts.into_iter().filter(|(kind, count)| *count > 0 && !self.whole.contains(kind));
        self.whole.iter().map(|&kind| (kind, true)).chain(parts.map(|(kind, _)| (kind, false)))
    }

    /// The most bytes of compact text that the answer can take. `None` stands for ROOT.
    pub(super) fn size(&self, termination: Option<&Termination>) -> usize {
        // A name, and a count that has had years to grow.
        const STATISTIC: usize = 26;
        let streams = || {
            termination
                .iter()
                .flat_map(|termination| &termination.streams)
                .map(|stream| &stream.spec)
        };
        let size = |(kind, whole)| match kind {
            DescriptorKind::Media => {
                termination.map_or(1200, |_| 600)
                    + streams()
                        .map(|spec| {
                            500 + spec.text_length()
                                + STATISTIC * package::all::<Statistic>().count()
                        })
                        .sum::<usize>()
            }
            DescriptorKind::Statistics if whole => {
                STATISTIC
                    * (termination
                        .map_or(12, |one| 11 + 8 * usize::from(one.has_extra_statistics()))
                        + streams().map(|spec| spec.statistics.len()).sum::<usize>())
            }
            DescriptorKind::Statistics => STATISTIC * self.statistics.len(),
            DescriptorKind::Packages => 12 * PACKAGES.len(),
            DescriptorKind::Events => {
                50 * termination.map_or(20, |one| 8 + one.event_state.armed_events().count())
            }
            _ => 4,
        };
        termination
            .map_or(BARE_REPLY, |one| 22 + one.name.len() + self.size_of_signals(&one.event_state))
            + self.kinds().map(size).sum::<usize>()
    }

    pub(super) fn size_of_signals(&self, event_state: &EventState) -> usize {
        let is_asked = self.kinds().any(|(kind, _)| kind == DescriptorKind::Signals);
        // More than this many cannot fit, and ROOT may have far more.
        event_state.playing.values().take(if is_asked { 2000 } else { 0 }).map(signal_length).sum()
    }

    /// Statistics add up and packages are the same everywhere. Streams, events and signals have no union.
    pub(super) fn check_mergeable(&self) -> Result<(), Fault> {
        match self.kinds().find(|(kind, _)| {
            matches!(kind, DescriptorKind::Media | DescriptorKind::Events | DescriptorKind::Signals)
        }) {
            Some((kind, _)) => refuse!(NOT_IMPLEMENTED, "a wildcarded reply cannot hold {kind}"),
            None => Ok(()),
        }
    }

    /// The answer for one termination, or the merged one for several.
    pub(super) fn answer(
        &self,
        terminations: &[&Termination],
        now: Instant,
        config: &Config,
        version: u8,
    ) -> Vec<Descriptor> {
        self.answer_adding(terminations, &mut None, now, config, version)
    }

    /// The same, where the statistics are added to `sum`, which earlier slices may have begun.
    pub(super) fn answer_adding(
        &self,
        terminations: &[&Termination],
        sum: &mut Option<Reading>,
        now: Instant,
        config: &Config,
        version: u8,
    ) -> Vec<Descriptor> {
        let Some(first) = terminations.first() else { return Vec::new() };
        let is_alone = terminations.len() == 1 && sum.is_none();
        let view = View { termination: first, now, config, version };
        let answer = |(kind, whole)| match kind {
            DescriptorKind::Media if whole => Descriptor::Media(view.media()),
            DescriptorKind::Media => non_empty(view.media_parts(&self.media)),
            DescriptorKind::Statistics => {
                let reading = terminations
                    .iter()
                    .map(|one| one.reading(now))
                    .fold(sum.unwrap_or_default(), Reading::merge);
                *sum = Some(reading);
                Descriptor::Statistics(match (whole, &first.statistics) {
                    (true, None) => values(
                        package::offered::<Statistic>(config)
                            .filter(|one| one.scope.is_reported(&reading)),
                        &reading,
                    ),
                    (true, Some(chosen)) => values(chosen.iter().copied(), &reading),
                    (false, _) => values(self.statistics.iter().copied(), &reading),
                })
            }
            _ => self.common(kind, whole, &first.event_state, config),
        };
        let mut descriptors: Vec<_> = self.kinds().map(answer).collect();
        // Version 3: statistics kept for a stream come back in its Stream descriptor.
        if is_alone
            && self.whole.contains(&DescriptorKind::Statistics)
            && self.kinds().all(|(kind, _)| kind != DescriptorKind::Media)
        {
            let streams = first.streams.iter().filter_map(|stream| {
                Some(ast::Stream {
                    id: Some(stream.id),
                    statistics: Some(view.statistics(stream)?),
                    ..Default::default()
                })
            });
            let streams: Vec<_> = streams.collect();
            descriptors.extend(
                (!streams.is_empty()).then_some(Descriptor::Media(Media { state: None, streams })),
            );
        }
        descriptors
    }

    pub(super) fn size_for_attachment(&self, name: &Name, attachment: &FilterAttachment) -> usize {
        let size = |(kind, _)| match kind {
            DescriptorKind::Media if self.media.is_empty() => {
                40 + attachment.settings.text_length()
            }
            DescriptorKind::Media => 600 + attachment.settings.text_length(),
            DescriptorKind::Statistics => 26 * self.statistics.len().max(4),
            _ => 12 * PACKAGES.len(),
        };
        6 + name.len() + self.kinds().map(size).sum::<usize>()
    }

    /// The answer for an interface or a filter, or the merged one for several filters.
    pub(super) fn answer_for_attachments(
        &self,
        attachments: &[&FilterAttachment],
        stream: Option<u16>,
        config: &Config,
    ) -> Vec<Descriptor> {
        self.answer_for_attachments_adding(attachments, &mut None, stream, config)
    }

    pub(super) fn answer_for_attachments_adding(
        &self,
        attachments: &[&FilterAttachment],
        sum: &mut Option<Reading>,
        stream: Option<u16>,
        config: &Config,
    ) -> Vec<Descriptor> {
        let answer = |(kind, whole): (_, bool)| match (kind, attachments) {
            (DescriptorKind::Media, [attachment, ..]) => {
                non_empty(attachment_media(attachment, stream, (!whole).then_some(&self.media)))
            }
            (DescriptorKind::Statistics, [_, ..]) => {
                self.attachment_statistics(attachments, sum, whole, config)
            }
            _ => self.common(kind, whole, &EventState::default(), config),
        };
        self.kinds().map(answer).collect()
    }

    fn attachment_statistics(
        &self,
        attachments: &[&FilterAttachment],
        sum: &mut Option<Reading>,
        whole: bool,
        config: &Config,
    ) -> Descriptor {
        let reading = attachments
            .iter()
            .map(|attachment| attachment.reading())
            .fold(sum.unwrap_or_default(), Reading::merge);
        *sum = Some(reading);
        Descriptor::Statistics(match (whole, &attachments[0].statistics) {
            (true, None) => values(
                package::offered::<Statistic>(config).filter(|one| one.scope.is_for_filters()),
                &reading,
            ),
            (true, Some(chosen)) => values(chosen.iter().copied(), &reading),
            (false, _) => values(self.statistics.iter().copied(), &reading),
        })
    }

    pub(super) fn answer_for_root(&self, model: &Model) -> Vec<Descriptor> {
        let settings = &model.root.attachment.settings;
        let own = |property: &Property| match property.place {
            Place::Root(get, _) => Some(Parameter::new(
                property.name,
                Value::bare(get(model.root.settings(), &model.config)),
            )),
            Place::RootList(get) => {
                let values = Some(get(&model.root_status()))
                    .filter(|all| !all.is_empty())
                    .unwrap_or(vec![Value::quoted("")]);
                Some(Parameter::new(property.name, ParmValue::Sublist(values)))
            }
            _ => None,
        };
        let answer = |(kind, whole)| match kind {
            DescriptorKind::Media if whole => {
                let properties = package::offered(&model.config)
                    .filter_map(own)
                    .chain(settings.parameters().cloned())
                    .collect();
                Descriptor::Media(Media {
                    state: Some(TerminationState { properties, ..in_service() }),
                    streams: Vec::new(),
                })
            }
            DescriptorKind::Media => {
                let state = state_parts(&self.media, |one| {
                    own(one).or_else(|| filter_property(settings, one))
                });
                non_empty(Media { state, streams: Vec::new() })
            }
            DescriptorKind::Statistics => self.attachment_statistics(
                &[&model.root.attachment],
                &mut None,
                whole,
                &model.config,
            ),
            _ => self.common(kind, whole, &model.root.event_state, &model.config),
        };
        self.kinds().map(answer).collect()
    }

    /// The answers that are the same for every kind of termination.
    fn common(
        &self,
        kind: DescriptorKind,
        whole: bool,
        event_state: &EventState,
        config: &Config,
    ) -> Descriptor {
        let asked = |among: &[Name], name: &Name| {
            whole
                || among
                    .iter()
                    .any(|one| one == name || (one.ends_with('*') && matches_wildcard(one, name)))
        };
        match kind {
            DescriptorKind::Events => {
                let mut armed = event_state.armed.as_ref().map(|armed| armed.descriptor.clone());
                if let Some(armed) = &mut armed {
                    armed.events.retain(|event| asked(&self.events, &event.name));
                }
                Descriptor::Events(armed.filter(|armed| !armed.events.is_empty()))
            }
            DescriptorKind::Packages => {
                let packages = if whole { PACKAGES } else { &self.packages };
                Descriptor::Packages(
                    packages
                        .iter()
                        .filter(|one| one.why_unavailable(config).is_none())
                        .map(|one| PackageVersion { name: one.name.into(), version: one.version })
                        .collect(),
                )
            }
            DescriptorKind::Signals => {
                let playing = event_state
                    .playing
                    .values()
                    .filter(|signal| asked(&self.signals, &signal.name));
                Descriptor::Signals(playing.cloned().map(SignalItem::Signal).collect())
            }
            DescriptorKind::EventBuffer => Descriptor::EventBuffer(Vec::new()),
            _ => Descriptor::Empty(kind),
        }
    }
}
