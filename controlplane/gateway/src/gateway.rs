//! The gateway's parts, and what its owner calls: time and events in, messages and changes out.

use std::net::SocketAddr;
use std::time::{Duration, Instant, SystemTime};

use tidegate_h248::ast::{Action, Command, ContextId, ErrorDescriptor, Verb};
use tidegate_rsvp::Datagram;
use tidegate_shared::{InterfaceId, MediaPlane, PlaneEvent};

use crate::association::Association;
use crate::command::{Execution, Visits};
use crate::intake::Restart;
use crate::model::Model;
use crate::outbox::Outbox;
use crate::reply::Delivery;
use crate::standby::Standby;
use crate::state::Journal;
use crate::{Change, Config, Stored, Transmit, Unusable};

/// A smaller difference between the steady clock and the wall clock is drift.
const CLOCK_STEP: Duration = Duration::from_secs(1);

pub struct Gateway {
    pub(crate) model: Model,
    pub(crate) association: Association,
    pub(crate) delivery: Delivery,
    pub(crate) outbox: Outbox,
    pub(crate) journal: Journal,
    /// `None` while it is the active gateway.
    pub(crate) standby: Option<Box<Standby>>,
    pub(crate) messages: u64,
    pub(crate) ignored: u64,
    pub(crate) last_restart: Option<Restart>,
}

impl Gateway {
    /// Starts registering. `seed` must be unpredictable: ports and transaction ids follow from it.
    /// Fails if a static filter or an interface has properties that a controller could not set.
    pub fn new(
        config: Config,
        now: Instant,
        wall_clock: SystemTime,
        seed: u64,
        plane: &mut dyn MediaPlane,
    ) -> Result<Self, ErrorDescriptor> {
        let mut gateway = Self::empty(config, now, wall_clock, seed);
        let Self { model, association, outbox, .. } = &mut gateway;
        model.provision(plane)?;
        association.advance(now, model, false, outbox);
        Ok(gateway)
    }

    pub(crate) fn empty(config: Config, now: Instant, wall_clock: SystemTime, seed: u64) -> Self {
        let mut random = fastrand::Rng::with_seed(seed);
        Self {
            outbox: Outbox::new(config.mid.clone(), config.form),
            association: Association::new(&config, now, random.fork()),
            delivery: Delivery::new(&config, now),
            model: Model::new(config, now, wall_clock, &mut random),
            journal: Journal::default(),
            standby: None,
            messages: 0,
            ignored: 0,
            last_restart: None,
        }
    }

    /// Like `new`, for a gateway whose state is stored. It goes on from `stored`, which may be empty.
    /// No reply leaves until its batch from [`Gateway::take_changes`] has been stored.
    pub fn restore(
        config: Config,
        (now, wall_clock): (Instant, SystemTime),
        seed: u64,
        stored: &Stored,
        plane: &mut dyn MediaPlane,
    ) -> Result<Self, Unusable> {
        let mut gateway = Self::empty(config, now, wall_clock, seed);
        let Self { model, association, delivery, outbox, journal, .. } = &mut gateway;
        *journal = Journal::restore(now, stored, (model, association), (delivery, plane))?;
        outbox.wait_for_store();
        Ok(gateway)
    }

    /// The next batch, to be stored whole or not at all. Call it after `advance`. There is no other
    /// until [`Gateway::handle_stored`].
    pub fn take_changes(&mut self, now: Instant) -> Option<Vec<Change>> {
        let Self { model, association, delivery, outbox, journal, .. } = self;
        model.changes.0.as_ref()?;
        journal.take(now, (model, association), (delivery, outbox))
    }

    pub fn handle_stored(&mut self) {
        self.delivery.store_failure = None;
        self.journal.handle_stored(&mut self.delivery, &mut self.outbox);
    }

    /// The batch is not stored yet. Until it is, new transactions other than audits are refused.
    pub fn handle_store_failure(&mut self, why: String) {
        self.delivery.store_failure = Some(why);
    }

    /// Puts all counters in the next batch.
    pub fn save_counters(&mut self) {
        self.model.mark_counted(0, usize::MAX, self.journal.is_rewriting());
    }

    /// Whether every change has been stored, and every reply to one released.
    pub fn is_saved(&self) -> bool {
        self.journal.is_idle(&self.model)
            && self.outbox.waiting() == 0
            && !self.is_waiting_for_workers()
            && !self.delivery.is_half_way()
    }

    /// Takes from `new` the timers and the limits on calls and bandwidth. All else must be the same.
    pub fn reconfigure(&mut self, new: &Config) {
        self.journal.sweep_by(self.model.clock.0 + new.timing.counters / 2);
        let Model { config, root, root_is_modified, .. } = &mut self.model;
        (config.max_contexts, config.max_call_rate) = (new.max_contexts, new.max_call_rate);
        (config.urgent_priority, config.release_unknown) =
            (new.urgent_priority, new.release_unknown);
        config
            .policies
            .iter_mut()
            .zip(&new.policies)
            .for_each(|(own, new)| own.bandwidth = new.bandwidth);
        config.timing = new.timing.clone();
        if !*root_is_modified {
            *root = crate::package::RootSettings::new(new.timing.requests);
        }
    }

    /// Keeps time stamps true when the wall clock is stepped.
    pub fn set_wall_clock(&mut self, now: Instant, wall_clock: SystemTime) {
        let before = self.model.unix_time(now);
        self.model.clock = (now, wall_clock);
        // The stored records say when each call began, by the clock as it was.
        if self.model.unix_time(now).abs_diff(before) >= CLOCK_STEP {
            self.journal.rewrite_all(now);
        }
    }

    /// Tells how long the next message waited to be read, which is how overload shows.
    pub fn note_delay(&mut self, now: Instant, delay: Duration) {
        self.delivery.delay = delay;
        self.model.note_delay(now, delay);
    }

    /// The connection to a controller has failed or ended.
    pub fn handle_disconnect(&mut self, now: Instant, from: SocketAddr, why: &str) {
        // After a new connection, the same announcement is that of another restart.
        self.last_restart = None;
        self.association.handle_disconnect(now, from, why, &mut self.model);
    }

    pub fn handle_event(&mut self, now: Instant, event: PlaneEvent, plane: &mut dyn MediaPlane) {
        match event {
            PlaneEvent::Link { interface, up } => self.model.set_carrier(now, interface, up),
            PlaneEvent::Latched(number) => {
                self.model.review_latches(now, number, plane);
                self.model.republish(now, number, plane);
            }
        }
    }

    /// Takes an RSVP datagram. `interfaces` are the one that it came by, and the one that it would
    /// have left by if it was being routed.
    pub fn handle_rsvp(
        &mut self,
        now: Instant,
        interfaces: (InterfaceId, Option<InterfaceId>),
        datagram: &Datagram,
        plane: &mut dyn MediaPlane,
    ) {
        self.model.handle_rsvp(now, interfaces, datagram, plane);
    }

    pub fn poll_rsvp(&mut self) -> Option<(InterfaceId, Datagram)> {
        self.model.reservations.node.poll_transmit()
    }

    /// Releases the replies whose changes are in force, and runs the timers.
    pub fn advance(&mut self, now: Instant, plane: &mut dyn MediaPlane) {
        let Self { model, association, delivery, outbox, .. } = self;
        model.advance_reservations(now, plane);
        model.advance_supervision(now);
        model.advance_availability(now);
        model.advance_overload(now);
        model.advance_latching(now, plane);
        for name in std::mem::take(&mut model.disowned) {
            tracing::warn!(termination = %name, "subtracting a termination that the controller does not know");
            let subtract =
                Action::new(ContextId::All, vec![Command::new(Verb::Subtract, name, Vec::new())]);
            Execution::new(model, plane, &mut Visits::unlimited(), now, 3, usize::MAX)
                .run(&[subtract], None)
                .finish(model, 3);
        }
        outbox.set_message_size(model.root.peer_message_size as usize);
        delivery.advance(now, association, (model, plane, outbox));
        association.advance(now, model, delivery.may_notify(), outbox);
    }

    /// Whether a reply waits for the workers. While one does, call `advance` again soon.
    pub fn is_waiting_for_workers(&self) -> bool {
        self.delivery.is_waiting_for_workers()
    }

    pub fn poll_transmit(&mut self) -> Option<Transmit> {
        self.outbox.pop()
    }

    /// When `advance` is next due.
    pub fn poll_timeout(&self) -> Option<Instant> {
        let Self { model, association, delivery, outbox, .. } = self;
        let own = [
            model.timers.first().map(|(due, _)| *due),
            model.overload.window_ends,
            model.availability_timeout(),
            model.latch_reviews.poll_timeout(model.clock.0),
            model.reservations.poll_timeout(),
            model
                .reservations
                .next_lifetime
                .filter(|_| model.changes.has_room())
                .map(|_| model.clock.0),
            self.journal.poll_timeout(),
        ];
        own.into_iter()
            .chain([delivery.poll_timeout(model, outbox), association.poll_timeout()])
            .flatten()
            .min()
    }

    /// Starts a Graceful shutdown: only emergency calls are taken, and the gateway leaves when the others
    /// have ended or `Timing::drain` has passed.
    pub fn drain(&mut self, now: Instant) {
        self.association.drain(now, &mut self.model, &mut self.outbox);
    }

    /// Where the gateway's requests go, unless it has none to send.
    pub fn controller(&self) -> Option<SocketAddr> {
        self.association.controller()
    }

    /// Whether the gateway has begun to leave, by `leave` or at the end of `drain`.
    pub fn is_leaving(&self) -> bool {
        self.association.is_leaving()
    }

    /// Tells the controller that the gateway is leaving service.
    pub fn leave(&mut self, now: Instant) {
        self.association.leave(now, &self.model, &mut self.outbox);
    }

    /// Whether the controller has answered `leave`, or there was none to tell.
    pub fn has_left(&self) -> bool {
        self.association.has_left()
    }

    pub fn is_draining(&self) -> bool {
        self.model.is_draining
    }

    pub fn contexts(&self) -> usize {
        self.model.contexts.len()
    }
}
