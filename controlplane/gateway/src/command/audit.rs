//! What an Audit descriptor asks (clause 7.1.12), and the answer.

use std::ptr;
use std::time::Instant;

use tidegate_h248::ast::{self, *};

use super::audit_media::{
    View, check_media, filter_property, in_service, non_empty, post_media, property_names,
    state_parts, values,
};
use super::budget::{BARE_REPLY, signal_length};
use crate::model::{Model, Post, Reading, Termination, Watch, matches_wildcard};
use crate::package::{self, PACKAGES, Package, Place, Property, Statistic, expand};
use crate::{Config, Fault, refuse};

/// A checked Audit descriptor. Answering it cannot fail.
#[derive(Clone, Default)]
pub(super) struct Query {
    whole: Vec<DescriptorKind>,
    /// Asked for one by one, in versions 2 and 3.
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

    /// The most bytes of compact text that the answer can take. `None` is ROOT.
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
                        .map_or(12, |one| 11 + 8 * usize::from(one.has_rare_statistics()))
                        + streams().map(|spec| spec.statistics.len()).sum::<usize>())
            }
            DescriptorKind::Statistics => STATISTIC * self.statistics.len(),
            DescriptorKind::Packages => 12 * PACKAGES.len(),
            DescriptorKind::Events => {
                50 * termination.map_or(20, |one| 8 + one.watch.events().count())
            }
            _ => 4,
        };
        termination.map_or(BARE_REPLY, |one| 22 + one.name.len() + self.size_of_signals(&one.watch))
            + self.kinds().map(size).sum::<usize>()
    }

    pub(super) fn size_of_signals(&self, watch: &Watch) -> usize {
        let is_asked = self.kinds().any(|(kind, _)| kind == DescriptorKind::Signals);
        // More than this many cannot fit, and ROOT may have far more.
        watch.playing.values().take(if is_asked { 2000 } else { 0 }).map(signal_length).sum()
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

    /// For one termination, or merged for several.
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
            _ => self.common(kind, whole, &first.watch, config),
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

    pub(super) fn size_for_post(&self, name: &Name, post: &Post) -> usize {
        let size = |(kind, _)| match kind {
            DescriptorKind::Media if self.media.is_empty() => 40 + post.settings.text_length(),
            DescriptorKind::Media => 600 + post.settings.text_length(),
            DescriptorKind::Statistics => 26 * self.statistics.len().max(4),
            _ => 12 * PACKAGES.len(),
        };
        6 + name.len() + self.kinds().map(size).sum::<usize>()
    }

    /// For filters or an interface; merged, if there are several.
    pub(super) fn answer_for_posts(
        &self,
        posts: &[&Post],
        stream: Option<u16>,
        config: &Config,
    ) -> Vec<Descriptor> {
        self.answer_for_posts_adding(posts, &mut None, stream, config)
    }

    pub(super) fn answer_for_posts_adding(
        &self,
        posts: &[&Post],
        sum: &mut Option<Reading>,
        stream: Option<u16>,
        config: &Config,
    ) -> Vec<Descriptor> {
        let answer = |(kind, whole): (_, bool)| match (kind, posts) {
            (DescriptorKind::Media, [post, ..]) => {
                non_empty(post_media(post, stream, (!whole).then_some(&self.media)))
            }
            (DescriptorKind::Statistics, [_, ..]) => {
                self.post_statistics(posts, sum, whole, config)
            }
            _ => self.common(kind, whole, &Watch::default(), config),
        };
        self.kinds().map(answer).collect()
    }

    fn post_statistics(
        &self,
        posts: &[&Post],
        sum: &mut Option<Reading>,
        whole: bool,
        config: &Config,
    ) -> Descriptor {
        let reading =
            posts.iter().map(|post| post.reading()).fold(sum.unwrap_or_default(), Reading::merge);
        *sum = Some(reading);
        Descriptor::Statistics(match (whole, &posts[0].statistics) {
            (true, None) => values(
                package::offered::<Statistic>(config).filter(|one| one.scope.is_for_filters()),
                &reading,
            ),
            (true, Some(chosen)) => values(chosen.iter().copied(), &reading),
            (false, _) => values(self.statistics.iter().copied(), &reading),
        })
    }

    pub(super) fn answer_for_root(&self, model: &Model) -> Vec<Descriptor> {
        let settings = &model.root_post.settings;
        let own = |property: &Property| match property.place {
            Place::Root(get, _) => {
                Some(Parameter::new(property.name, Value::bare(get(&model.root, &model.config))))
            }
            Place::RootList(get) => {
                let values = Some(get(model))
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
            DescriptorKind::Statistics => {
                self.post_statistics(&[&model.root_post], &mut None, whole, &model.config)
            }
            _ => self.common(kind, whole, &model.root_watch, &model.config),
        };
        self.kinds().map(answer).collect()
    }

    fn common(
        &self,
        kind: DescriptorKind,
        whole: bool,
        watch: &Watch,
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
                let mut armed = watch.armed.as_ref().map(|armed| armed.descriptor.clone());
                armed.iter_mut().for_each(|armed| {
                    armed.events.retain(|event| asked(&self.events, &event.name))
                });
                Descriptor::Events(armed.filter(|armed| !armed.events.is_empty()))
            }
            DescriptorKind::Packages => {
                let packages = if whole { PACKAGES } else { &self.packages };
                Descriptor::Packages(
                    packages
                        .iter()
                        .filter(|one| one.why_not(config).is_none())
                        .map(|one| PackageVersion { name: one.name.into(), version: one.version })
                        .collect(),
                )
            }
            DescriptorKind::Signals => {
                let playing =
                    watch.playing.values().filter(|signal| asked(&self.signals, &signal.name));
                Descriptor::Signals(playing.cloned().map(SignalItem::Signal).collect())
            }
            DescriptorKind::EventBuffer => Descriptor::EventBuffer(Vec::new()),

            _ => Descriptor::Empty(kind),
        }
    }
}
