//! The connection model (clause 6): contexts and their terminations, filter groups, interfaces and
//! ROOT, with the ports and the bandwidth that they hold.
//!
//! Each kind of data has one owner, which keeps its indexes private and has its own methods. The
//! owners do not know [`Model`]: a method that needs a second owner takes it as an argument.
//! `Model` only holds them, and has the few operations that span several.
//!
//! The model reads the configuration and the packages' plans, and publishes rules to the media
//! plane. It knows nothing of RSVP sessions, of H.248 commands or of the stored format.

mod availability;
mod clock;
mod contexts;
mod dirty;
mod events;
mod filters;
mod handshakes;
mod interfaces;
mod latching;
mod overload;
mod resources;
mod root;
#[cfg(test)]
pub(crate) mod testing;

use std::time::{Instant, SystemTime};

use availability::{Availability, RealmMonitor};
pub(crate) use clock::Clock;
pub(crate) use contexts::*;
pub(crate) use dirty::DirtyRecords;
pub(crate) use events::*;
pub(crate) use filters::*;
pub(crate) use interfaces::Interfaces;
pub(crate) use latching::FlowLatch;
use latching::{LatchReviews, Latches};
use overload::Overload;
pub(crate) use resources::*;
pub(crate) use root::Root;
use tidegate_h248::ast::{Action, Name};
use tidegate_shared::{MediaPlane, RealmId};

use crate::config::Config;
use crate::fault::Fault;
use crate::ids::{ContextNumber, ROOT, RecordKey, TerminationNumber};
use crate::package::{Occurrence, RootStatus};

pub(crate) struct Model {
    pub(crate) config: Config,
    pub(crate) clock: Clock,
    pub(crate) contexts: Contexts,
    pub(crate) groups: FilterGroups,
    pub(crate) interfaces: Interfaces,
    pub(crate) root: Root,
    pub(crate) resources: Resources,
    pub(crate) event_queue: EventQueue,
    pub(crate) overload: Overload,
    pub(crate) availability: Availability,
    latch_reviews: LatchReviews,
    pub(crate) dirty: DirtyRecords,
    pub(crate) handshake_failures: u64,
}

/// Borrows the fields that [`Events`] needs, and leaves the others free to be borrowed beside it.
macro_rules! events_of {
    ($model:ident) => {
        Events {
            queue: &mut $model.event_queue,
            contexts: &mut $model.contexts,
            root: &mut $model.root.event_state,
            dirty: &mut $model.dirty,
            config: &$model.config,
            clock: &$model.clock,
        }
    };
}

impl Model {
    /// An empty model. [`Model::provision`] has to follow.
    pub(crate) fn new(
        config: Config,
        now: Instant,
        wall_clock: SystemTime,
        random: &mut fastrand::Rng,
    ) -> Self {
        Self {
            clock: Clock::new(now, wall_clock),
            contexts: Contexts::default(),
            groups: FilterGroups::default(),
            interfaces: Interfaces::default(),
            root: Root::new(&config),
            resources: Resources::new(&config, random),
            event_queue: EventQueue::new(now),
            overload: Overload::default(),
            availability: Availability::default(),
            latch_reviews: LatchReviews::default(),
            dirty: DirtyRecords::default(),
            handshake_failures: 0,
            config,
        }
    }

    /// Puts the configuration's static filter groups and interfaces in place.
    pub(crate) fn provision(&mut self, plane: &mut dyn MediaPlane) -> Result<(), Fault> {
        for (group, number) in std::mem::take(&mut self.config.groups).iter().zip(1..) {
            let context = self.contexts.create();
            self.groups.add_static(context, group, number, &self.config, plane)?;
            self.publish_group(context, plane);
        }
        self.interfaces = Interfaces::new(&self.config, &self.groups.names)?;
        self.publish_policy(plane);
        Ok(())
    }

    /// The procedures for events, signals and their timers.
    pub(crate) fn events(&mut self) -> Events<'_> {
        events_of!(self)
    }

    /// The procedures for latching.
    pub(crate) fn latches(&mut self) -> Latches<'_> {
        Latches {
            reviews: &mut self.latch_reviews,
            ports: &self.resources.ports,
            interfaces: &self.interfaces,
            events: events_of!(self),
        }
    }

    /// The procedures for a carrier or an address that comes or goes.
    pub(crate) fn realm_monitor(&mut self) -> RealmMonitor<'_> {
        RealmMonitor {
            availability: &mut self.availability,
            interfaces: &mut self.interfaces,
            ports: &mut self.resources.ports,
            events: events_of!(self),
        }
    }

    /// Runs the timers that are due, and one slice of each pass over all contexts.
    pub(crate) fn advance(&mut self, now: Instant, plane: &mut dyn MediaPlane) {
        self.events().advance_timers(now);
        self.realm_monitor().advance(now);
        if let Some(reduction) = self.overload.advance(now) {
            self.events().observe(now, ROOT, None, &Occurrence::Congestion(reduction));
        }
        self.latches().advance(now, plane);
    }

    /// When [`Model::advance`] is next due.
    pub(crate) fn poll_timeout(&self) -> Option<Instant> {
        let at_once = self.clock.last_set();
        let next_slice = self.dirty.has_room().then_some(at_once);
        let deadlines = [
            self.event_queue.poll_timeout(),
            self.overload.poll_timeout(),
            self.availability.poll_timeout(&self.interfaces, &self.config, next_slice),
            self.latch_reviews.poll_timeout(at_once),
        ];
        deadlines.into_iter().flatten().min()
    }

    /// Whether a new call goes ahead. In overload, each of its Adds raises an event (H.248.11).
    pub(crate) fn admit_call(&mut self, now: Instant, adds: usize, is_urgent: bool) -> bool {
        let is_overloaded = self.overload.offer_call(now, self.config.max_call_rate, is_urgent);
        if is_overloaded {
            for _ in 0..adds {
                if !self.root.event_state.is_congested(ROOT) {
                    self.events().observe(now, ROOT, None, &Occurrence::Overloaded);
                }
            }
        }
        is_urgent || !is_overloaded
    }

    /// The next Notify to send, and whose it is.
    pub(crate) fn next_notify(&mut self) -> Option<(TerminationNumber, Action)> {
        events_of!(self).next_notify(&self.interfaces)
    }

    /// Whether a context holds no call, no filter group and no interface.
    pub(crate) fn is_empty(&self, context: ContextNumber) -> bool {
        self.contexts.get(context).is_none_or(|context| context.terminations.is_empty())
            && self.groups.get(context).is_none()
            && self.interfaces.iter().all(|interface| interface.context != Some(context))
    }

    /// Clause 6.1: a context ends with its last termination. Returns whether this one has ended.
    pub(crate) fn end_if_empty(&mut self, context: ContextNumber) -> bool {
        let ends = self.is_empty(context) && self.contexts.remove(context);
        if ends {
            self.dirty.mark(RecordKey::Context(context));
        }
        ends
    }

    /// Whether a filter, an interface, or the termination of a call or a gate has this name.
    pub(crate) fn is_taken(&self, name: &Name) -> bool {
        self.groups.locate(name).is_some()
            || self.interfaces.named(name).is_some()
            || self.contexts.locate(name).is_some()
    }

    /// How many terminations and filters a wildcard over all contexts has to look at.
    pub(crate) fn termination_count(&self) -> usize {
        self.contexts.termination_count() + self.groups.filter_count()
    }

    /// The events and signals of ROOT or of a termination.
    pub(crate) fn event_state(&self, number: TerminationNumber) -> Option<&EventState> {
        EventState::of(number, &self.contexts, &self.root.event_state)
    }

    pub(crate) fn root_status(&self) -> RootStatus<'_> {
        let realms = 0..self.config.realms.len() as RealmId;
        let is_available =
            |&realm: &RealmId| self.availability.is_available(realm, &self.interfaces);
        RootStatus { config: &self.config, available_realms: realms.filter(is_available).collect() }
    }

    /// Publishes the rules of a termination's context again.
    pub(crate) fn republish(
        &mut self,
        now: Instant,
        number: TerminationNumber,
        plane: &mut dyn MediaPlane,
    ) {
        self.contexts.republish(now, number, &self.config, plane);
    }

    /// Puts a group's edits in force. A latched source that the group now refuses will be dropped.
    pub(crate) fn publish_group(&mut self, context: ContextNumber, plane: &mut dyn MediaPlane) {
        self.groups.publish(context, plane);
        self.dirty.mark(RecordKey::Group(context));
        self.latch_reviews.review_all();
    }

    /// The same for the filters of ROOT and of the interfaces.
    pub(crate) fn publish_policy(&mut self, plane: &mut dyn MediaPlane) {
        self.interfaces.publish(&self.root.attachment, &self.config, plane);
        self.latch_reviews.review_all();
    }
}
