//! The [`Gateway`] itself: it holds the other layers, and has the methods that its owner calls.
//!
//! Time, datagrams and events of the media plane go in. Messages, batches for the store and the next
//! deadline come out. This layer decides nothing about calls; it hands each input to its owner.

mod intake;
mod queries;
mod roles;

use std::net::SocketAddr;
use std::time::{Duration, Instant, SystemTime};

use intake::RestartAnnouncement;
use tidegate_h248::MAX_VERSION;
use tidegate_h248::ast::{Action, Command, ContextId, ErrorDescriptor, Verb};
use tidegate_rsvp::Datagram;
use tidegate_shared::{InterfaceId, MediaPlane, PlaneEvent};

use crate::association::Association;
use crate::command::{Execution, WildcardBudget};
use crate::config::Config;
use crate::model::Clock;
use crate::outbox::{Outbox, Transmit};
use crate::reply::Delivery;
use crate::state::State;
use crate::stored::{Change, Journal, RestoreError, Standby, Stored, mark_counted};

/// A smaller difference between the steady clock and the wall clock is drift, and not a step.
const CLOCK_STEP: Duration = Duration::from_secs(1);

/// A media gateway without I/O. The crate's documentation shows how to drive it.
pub struct Gateway {
    pub(crate) state: State,
    association: Association,
    delivery: Delivery,
    outbox: Outbox,
    journal: Journal,
    /// It is `None` while this is the active gateway.
    pub(crate) standby: Option<Box<Standby>>,
    /// The messages that have been read, which numbers them.
    messages: u64,
    /// The datagrams from addresses that are not a controller's.
    from_unknown_peers: u64,
    last_restart: Option<RestartAnnouncement>,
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
        let Self { state: State { model, .. }, association, outbox, .. } = &mut gateway;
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
            state: State::new(config, now, wall_clock, &mut random),
            journal: Journal::default(),
            standby: None,
            messages: 0,
            from_unknown_peers: 0,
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
    ) -> Result<Self, RestoreError> {
        let mut gateway = Self::empty(config, now, wall_clock, seed);
        let Self { state, association, delivery, outbox, journal, .. } = &mut gateway;
        *journal = Journal::restore(now, stored, state, association, delivery, plane)?;
        outbox.wait_for_store();
        Ok(gateway)
    }

    /// The next batch, to be stored whole or not at all. Call it after `advance`. There is no other
    /// until [`Gateway::handle_stored`].
    pub fn take_changes(&mut self, now: Instant) -> Option<Vec<Change>> {
        let Self { state, association, delivery, outbox, journal, .. } = self;
        journal.take(now, state, association, delivery, outbox)
    }

    /// The last batch is stored, so the replies that have waited for it can leave.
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
        mark_counted(&mut self.state.model, 0, usize::MAX, self.journal.is_rewriting());
    }

    /// Whether every change has been stored, and every reply to one released.
    pub fn is_saved(&self) -> bool {
        self.journal.is_idle(&self.state.model)
            && self.outbox.waiting() == 0
            && !self.is_waiting_for_workers()
            && !self.delivery.is_partly_applied()
    }

    /// Takes from `new` the timers and the limits on calls and bandwidth. All else must be the same.
    pub fn reconfigure(&mut self, new: &Config) {
        let model = &mut self.state.model;
        self.journal.store_counters_by(model.clock.last_set() + new.timing.counters / 2);
        let config = &mut model.config;
        config.max_contexts = new.max_contexts;
        config.max_call_rate = new.max_call_rate;
        config.urgent_priority = new.urgent_priority;
        config.release_unknown = new.release_unknown;
        config.timing = new.timing.clone();
        for (own, new) in config.policies.iter_mut().zip(&new.policies) {
            own.bandwidth = new.bandwidth;
        }
        model.root.reconfigure(config);
    }

    /// Keeps time stamps true when the wall clock is stepped.
    pub fn set_wall_clock(&mut self, now: Instant, wall_clock: SystemTime) {
        let new = Clock::new(now, wall_clock);
        let old = std::mem::replace(&mut self.state.model.clock, new);
        // The stored records say when each call began, by the clock as it was.
        if new.unix_time(now).abs_diff(old.unix_time(now)) >= CLOCK_STEP {
            self.journal.rewrite_all(now);
        }
    }

    /// Tells how long the next message waited to be read, which is how overload shows.
    pub fn note_delay(&mut self, now: Instant, delay: Duration) {
        self.delivery.delay = delay;
        let model = &mut self.state.model;
        model.overload.note_message(now, delay > model.config.timing.overload_delay);
    }

    /// The connection to a controller has failed or ended.
    pub fn handle_disconnect(&mut self, now: Instant, from: SocketAddr, why: &str) {
        // After a new connection, the same announcement is that of another restart.
        self.last_restart = None;
        self.association.handle_disconnect(now, from, why, &mut self.state.model);
    }

    /// Takes something that the media plane has found: a change of carrier, or a latched source.
    pub fn handle_event(&mut self, now: Instant, event: PlaneEvent, plane: &mut dyn MediaPlane) {
        let model = &mut self.state.model;
        match event {
            PlaneEvent::Link { interface, up } => {
                model.realm_monitor().set_carrier(now, interface, up)
            }
            PlaneEvent::Latched(number) => {
                model.latches().review(now, number, plane);
                model.republish(now, number, plane);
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
        let (ingress, egress) = interfaces;
        self.state.rsvp(now, plane).handle_datagram(ingress, egress, datagram);
    }

    /// The next RSVP datagram to send, and the interface to send it on.
    pub fn poll_rsvp(&mut self) -> Option<(InterfaceId, Datagram)> {
        self.state.reservations.node.poll_transmit()
    }

    /// Releases the replies whose changes are in force, and runs the timers.
    pub fn advance(&mut self, now: Instant, plane: &mut dyn MediaPlane) {
        self.state.rsvp(now, plane).advance();
        self.state.model.advance(now, plane);
        self.subtract_unknown_terminations(now, plane);
        let Self { state, association, delivery, outbox, .. } = self;
        outbox.set_message_size(state.model.root.settings().peer_message_size as usize);
        delivery.advance(now, association, state, plane, outbox);
        association.advance(now, &mut state.model, delivery.may_notify(), outbox);
    }

    /// With `Config::release_unknown`, subtracts what the controller has said it does not know.
    fn subtract_unknown_terminations(&mut self, now: Instant, plane: &mut dyn MediaPlane) {
        for name in self.state.model.event_queue.take_unknown_terminations() {
            tracing::warn!(termination = %name, "subtracting a termination that the controller does not know");
            let subtract =
                Action::new(ContextId::All, vec![Command::new(Verb::Subtract, name, Vec::new())]);
            let budget = &mut WildcardBudget::unlimited();
            let execution =
                Execution::new(&mut self.state, plane, budget, now, MAX_VERSION, usize::MAX);
            execution.run(&[subtract], None).finish(&mut self.state, MAX_VERSION);
        }
    }

    /// Whether a reply waits for the workers. While one does, call `advance` again soon.
    pub fn is_waiting_for_workers(&self) -> bool {
        self.delivery.is_waiting_for_workers()
    }

    /// The next H.248 message to send.
    pub fn poll_transmit(&mut self) -> Option<Transmit> {
        self.outbox.pop()
    }

    /// When `advance` is next due.
    pub fn poll_timeout(&self) -> Option<Instant> {
        let State { model, reservations, .. } = &self.state;
        let deadlines = [
            model.poll_timeout(),
            reservations.poll_timeout(model),
            self.journal.poll_timeout(),
            self.delivery.poll_timeout(model, &self.outbox),
            self.association.poll_timeout(),
        ];
        deadlines.into_iter().flatten().min()
    }

    /// Starts a Graceful shutdown: only emergency calls are taken, and the gateway leaves when the others
    /// have ended or `Timing::drain` has passed.
    pub fn drain(&mut self, now: Instant) {
        self.association.drain(now, &mut self.state.model, &mut self.outbox);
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
        self.association.leave(now, &self.state.model, &mut self.outbox);
    }

    /// Whether the controller has answered `leave`, or there was none to tell.
    pub fn has_left(&self) -> bool {
        self.association.has_left()
    }

    pub fn is_draining(&self) -> bool {
        self.state.model.root.is_draining
    }
}
