//! The connection model (clause 6): contexts, their terminations, and the ports that these hold.

mod account;
mod availability;
mod bandwidth;
mod compile;
mod events;
mod following;
mod group;
mod latching;
mod name;
mod overload;
mod ports;
mod post;
mod provision;
mod screens;
mod stored;
mod supervision;
mod termination;
mod topology;

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::time::{Duration, Instant, SystemTime};

pub(crate) use account::{Reading, Totals};
pub(crate) use bandwidth::{Charge, Ledger};
pub(crate) use events::{Answer, Armed, ArmedEvent, Observation, Subject, Watch, text_length};
pub(crate) use group::{
    FilterGroup, FilterTermination, GroupNames, MAX_FILTERS, MAX_FILTERS_IN_GROUP,
};
use hashbrown::HashMap;
pub(crate) use latching::{Latching, Napt};
pub(crate) use name::{NameTemplate, matches_wildcard};
use overload::Overload;
pub(crate) use ports::{GivenUp, PortPair, PortPools, PortRequest};
pub(crate) use post::{InterfaceTermination, Post};
pub(crate) use termination::{Remote, Seat, Stream, StreamSpec, Termination};
use tidegate_h248::ast::{Name, TimeStamp};
use tidegate_shared::{InterfaceId, RealmId};
pub(crate) use topology::{Link as TopologyLink, Passes, Topology};

use crate::Config;
use crate::package::RootSettings;
use crate::reservation::Reservations;
use crate::state::{Changes, Key};

/// Positions in the arrays that hold something for each of a stream's two flows.
pub(crate) const RTP: usize = 0;
pub(crate) const RTCP: usize = 1;

pub(crate) const MAX_TERMINATIONS: usize = 3;
pub(crate) const MAX_STREAMS: usize = 64;
/// Annex B.2 reserves 0 and the two highest.
pub(crate) const LAST_ID: u32 = u32::MAX - 2;

/// The last part of a termination's name.
pub(crate) type TerminationNumber = u32;
pub(crate) const ROOT: TerminationNumber = 0;

#[derive(Default)]
pub(crate) struct Context {
    pub(crate) terminations: Vec<Termination>,
    pub(crate) topology: Topology,
    pub(crate) priority: u16,
    pub(crate) emergency: bool,
    pub(crate) ieps: bool,
    /// A digest of its counters when they were last looked at for storing.
    counted: u32,
}

pub(crate) struct Model {
    pub(crate) config: Config,
    /// Ordered maps grow without the pause of a rehash.
    pub(crate) contexts: BTreeMap<u32, Context>,
    pub(crate) context_of: BTreeMap<TerminationNumber, u32>,
    /// By the context that each one is.
    pub(crate) groups: BTreeMap<u32, FilterGroup>,
    pub(crate) group_names: GroupNames,
    /// Each filter's context and `rfo`.
    pub(crate) filter_names: HashMap<Name, (u32, u32)>,
    pub(crate) interfaces: Vec<InterfaceTermination>,
    pub(crate) root_post: Post,
    /// As the workers have it.
    policy: tidegate_shared::Policy,
    pub(crate) latch_reviews: latching::Reviews,
    pub(crate) ports: PortPools,
    pub(crate) ledger: Ledger,
    pub(crate) reservations: Reservations,
    pub(crate) root: RootSettings,
    /// The controller has set some of `root`, so the stored values outrank the configured.
    pub(crate) root_is_modified: bool,
    pub(crate) root_watch: Watch,
    pub(crate) changes: Changes,
    pub(crate) last_context: u32,
    pub(crate) last_termination: TerminationNumber,
    /// When each termination's armed events next need a look.
    pub(crate) timers: BTreeSet<(Instant, TerminationNumber)>,
    pub(crate) overload: Overload,
    availability: availability::Availability,
    /// A Graceful shutdown has begun.
    pub(crate) is_draining: bool,
    /// Terminations that the controller does not know, and that are to be subtracted.
    pub(crate) disowned: Vec<Name>,
    pub(crate) usage: Vec<crate::UsageRecord>,
    /// One moment on both clocks.
    pub(crate) clock: (Instant, SystemTime),
    /// The start, or when it last took over as a standby. No timer counts from earlier.
    active_since: Instant,
    /// Terminations with events to report and no Notify outstanding.
    to_notify: VecDeque<TerminationNumber>,
}

/// The first id after `last` that is free. Ids wrap, so an id is reused as late as possible.
pub(crate) fn next_id<T>(last: u32, in_use: &BTreeMap<u32, T>) -> u32 {
    let mut candidates = (last + 1..=LAST_ID).chain(1..=last);
    candidates.find(|id| !in_use.contains_key(id)).unwrap_or(last)
}

impl Model {
    pub(crate) fn new(
        config: Config,
        now: Instant,
        wall_clock: SystemTime,
        random: &mut fastrand::Rng,
    ) -> Self {
        Self {
            ports: PortPools::new(&config.realms, random),
            root: RootSettings::new(config.timing.requests),
            ledger: Ledger::new(&config),
            reservations: Reservations::new(&config, now, wall_clock, random.u64(..)),
            config,
            contexts: BTreeMap::new(),
            context_of: BTreeMap::new(),
            groups: BTreeMap::new(),
            group_names: GroupNames::default(),
            filter_names: HashMap::new(),
            interfaces: Vec::new(),
            root_post: Post::default(),
            policy: Default::default(),
            latch_reviews: Default::default(),
            timers: BTreeSet::new(),
            overload: Overload::default(),
            availability: Default::default(),
            is_draining: false,
            disowned: Vec::new(),
            usage: Vec::new(),
            root_is_modified: false,
            root_watch: Watch::default(),
            changes: Changes::default(),
            last_context: 0,
            last_termination: 0,
            clock: (now, wall_clock),
            active_since: now,
            to_notify: VecDeque::new(),
        }
    }

    pub(crate) fn is_empty(&self, context: u32) -> bool {
        self.contexts.get(&context).is_none_or(|context| context.terminations.is_empty())
            && self.group(context).is_none()
            && self.interfaces.iter().all(|interface| interface.context != Some(context))
    }

    /// Clause 6.1: a context ends with its last termination. Returns whether it did.
    pub(crate) fn end_if_empty(&mut self, context: u32) -> bool {
        let ends = self.is_empty(context) && self.contexts.remove(&context).is_some();
        if ends {
            self.changes.mark(Key::Context(context));
        }
        ends
    }

    /// The record that holds a termination, or ROOT, is out of date.
    pub(crate) fn mark_termination(&mut self, number: TerminationNumber) {
        if self.changes.0.is_some()
            && let Some(key) = self
                .context_of
                .get(&number)
                .map(|&id| Key::Context(id))
                .or((number == ROOT).then_some(Key::Root))
        {
            self.changes.mark(key);
        }
    }

    pub(crate) fn is_taken(&self, name: &Name) -> bool {
        self.filter_names.contains_key(name)
            || self.interface_named(name).is_some()
            || self.locate(name).is_some()
    }

    /// The context and number of the termination with exactly this name.
    pub(crate) fn locate(&self, name: &Name) -> Option<(u32, TerminationNumber)> {
        let number = name.rsplit('/').next()?.parse().ok()?;
        let context = *self.context_of.get(&number)?;
        (self.termination(number)?.name == *name).then_some((context, number))
    }

    pub(crate) fn termination(&self, number: TerminationNumber) -> Option<&Termination> {
        let context = self.contexts.get(self.context_of.get(&number)?)?;
        context.terminations.iter().find(|termination| termination.number == number)
    }

    pub(crate) fn termination_mut(
        &mut self,
        number: TerminationNumber,
    ) -> Option<&mut Termination> {
        let context = self.contexts.get_mut(self.context_of.get(&number)?)?;
        context.terminations.iter_mut().find(|termination| termination.number == number)
    }

    pub(crate) fn stream(&self, seat: Seat) -> Option<&Stream> {
        self.termination(seat.number)?.streams.iter().find(|stream| stream.id == seat.stream)
    }

    pub(crate) fn spec(&self, seat: Seat) -> Option<&StreamSpec> {
        self.stream(seat).map(|stream| &stream.spec)
    }

    pub(crate) fn interface_of(&self, realm: RealmId) -> InterfaceId {
        let link = &self.config.realms[usize::from(realm)].interface;
        self.interfaces.iter().position(|interface| interface.link == *link).unwrap_or(0)
            as InterfaceId
    }

    /// Since 1970.
    pub(crate) fn unix_time(&self, moment: Instant) -> Duration {
        let (then, wall_clock) = self.clock;
        let unix_time = wall_clock.duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default();
        (unix_time + moment.saturating_duration_since(then))
            .saturating_sub(then.saturating_duration_since(moment))
    }

    /// In UTC.
    pub(crate) fn time_stamp(&self, now: Instant) -> TimeStamp {
        let moment =
            jiff::Timestamp::try_from(self.clock.1 + now.saturating_duration_since(self.clock.0));
        let utc = jiff::tz::Offset::UTC.to_datetime(moment.unwrap_or_default());
        let digits =
            |parts: [i32; 4]| parts.iter().fold(0, |all, part| all * 100 + part.unsigned_abs());
        TimeStamp {
            date: digits([0, utc.year().into(), utc.month().into(), utc.day().into()]),
            time: digits([
                utc.hour().into(),
                utc.minute().into(),
                utc.second().into(),
                i32::from(utc.millisecond()) / 10,
            ]),
        }
    }
}
