//! Messages and events in, messages out.

use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};
use std::net::SocketAddr;
use std::time::{Duration, Instant, SystemTime};

use tidegate_h248::ast::{
    Action, Body, Command, ContextId, ErrorDescriptor, Message, Reply, Request, Transaction, Verb,
};
use tidegate_h248::{Damage, ErrorCode, MAX_VERSION, Salvage, salvage};
use tidegate_rsvp::Datagram;
use tidegate_shared::{InterfaceId, MediaPlane, PlaneEvent};

use crate::association::Association;
use crate::command::{Execution, Visits};
use crate::model::{Model, ROOT};
use crate::outbox::{Envelope, Outbox};
use crate::reply::{Delivery, Peer};
use crate::{Config, Fault, Transmit, refuse};

pub struct Gateway {
    model: Model,
    association: Association,
    delivery: Delivery,
    outbox: Outbox,
    messages: u64,
    ignored: u64,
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
        let mut outbox = Outbox::new(config.mid.clone(), config.form);
        let mut random = fastrand::Rng::with_seed(seed);
        let mut association = Association::new(&config, now, random.fork());
        let delivery = Delivery::new(&config);
        let mut model = Model::new(config, now, wall_clock, &mut random);
        model.provision(plane)?;
        association.advance(now, &mut model, false, &mut outbox);
        Ok(Self { model, association, delivery, outbox, messages: 0, ignored: 0 })
    }

    /// Keeps time stamps true when the wall clock is stepped.
    pub fn set_wall_clock(&mut self, now: Instant, wall_clock: SystemTime) {
        self.model.clock = (now, wall_clock);
    }

    /// Tells how long the next message waited to be read, which is how overload shows.
    pub fn note_delay(&mut self, now: Instant, delay: Duration) {
        self.model.note_delay(now, delay);
    }

    /// The connection to a controller has failed or ended.
    pub fn handle_disconnect(&mut self, now: Instant, from: SocketAddr, why: &str) {
        self.association.handle_disconnect(now, from, why, &mut self.model);
    }

    /// Call [`Gateway::advance`] after one or more of these.
    pub fn handle_datagram(
        &mut self,
        now: Instant,
        from: SocketAddr,
        text: &[u8],
        plane: &mut dyn MediaPlane,
    ) {
        if !self.association.listens_to(from) {
            self.ignored += 1;
            // A stranger gets no answer, and cannot fill the log either.
            if self.ignored.is_power_of_two() {
                tracing::warn!(
                    "ignored a datagram from {from}, which is not a configured controller ({} so far)",
                    self.ignored
                );
            }
            return;
        }
        if self.association.is_current(from) {
            self.model.touch(now, ROOT);
        }
        let Salvage { message: Message { header, body }, damage } = match salvage(text) {
            Ok(salvage) => salvage,
            Err(error) => {
                return self.outbox.send_error(
                    from,
                    1,
                    Fault::new(ErrorCode::SYNTAX_IN_MESSAGE, error.to_string()),
                );
            }
        };
        let transactions = match body {
            Body::Transactions(transactions) => transactions,
            Body::Error(error) => {
                return self.association.handle_error(now, from, &error, &mut self.model);
            }
        };
        let version = header.version;
        if !(1..=MAX_VERSION).contains(&version) {
            let text = format!("version {version} is not supported; use 1 to {MAX_VERSION}");
            return self.outbox.send_error(
                from,
                version.clamp(1, MAX_VERSION),
                Fault::new(ErrorCode::VERSION_NOT_SUPPORTED, text),
            );
        }
        if header.authentication.is_some() {
            let text = "the Authentication header is not supported; use IPsec";
            return self.outbox.send_error(
                from,
                version,
                Fault::new(ErrorCode::NOT_IMPLEMENTED, text),
            );
        }

        let most = self.model.config.limits().transactions;
        if transactions.iter().filter(|one| matches!(one, Transaction::Request(_))).count() > most {
            let text = format!("the profile allows {most} transaction requests in a message");
            return self.outbox.send_error(
                from,
                version,
                Fault::new(ErrorCode::TOO_MANY_TRANSACTIONS, text),
            );
        }
        self.messages += 1;
        self.delivery.visits =
            Visits::new(self.model.context_of.len() + self.model.filter_names.len());
        let envelope = Envelope { to: from, version, message: Some(self.messages) };
        let digest = BuildHasherDefault::<DefaultHasher>::default().hash_one(&header.mid);
        let peer = self.association.position(from).map(|position| (position, digest));
        for transaction in transactions {
            match (transaction, peer) {
                (Transaction::Request(request), Some(peer)) => {
                    self.handle_request(now, (peer, envelope), (request, None), plane)
                }
                (Transaction::ResponseAck(ranges), Some(peer)) => {
                    ranges.iter().for_each(|ids| self.delivery.responder.handle_ack(peer, ids));
                }
                (Transaction::Reply(reply), _) => {
                    self.association.handle_reply(
                        now,
                        envelope,
                        &reply,
                        &mut self.model,
                        &mut self.outbox,
                    );
                }
                (Transaction::Pending(id), _) => {
                    self.association.handle_pending(now, from, id, &mut self.model)
                }
                (Transaction::Request(Request { id, .. }), None) => {
                    let refusal = refuse!(
                        UNAUTHORIZED_ENTITY,
                        "{from} is not among the configured controllers"
                    );
                    self.outbox.send(envelope, &Transaction::Reply(Reply::new(id, refusal)));
                }
                (Transaction::SegmentReply(id, segment), Some(peer)) => {
                    self.delivery.handle_segment_reply(now, peer, id, segment.number)
                }
                _ => {}
            }
        }
        if let Some(mut damage) = damage {
            match (damage.request.take(), peer) {
                (Some(request), Some(peer)) => {
                    self.handle_request(now, (peer, envelope), (request, Some(&damage)), plane)
                }
                _ => self.outbox.send_error(from, version, damage.descriptor()),
            }
        }
    }

    fn handle_request(
        &mut self,
        now: Instant,
        (peer, envelope): (Peer, Envelope),
        request: (Request, Option<&Damage>),
        plane: &mut dyn MediaPlane,
    ) {
        let Self { model, association, delivery, outbox, .. } = self;
        let (commands, most) = (
            request.0.actions.iter().map(|action| action.commands.len()).sum::<usize>(),
            model.config.limits().commands,
        );
        let admitted = match association.admit(peer.0) {
            Ok(()) if commands > most => refuse!(
                INSUFFICIENT_RESOURCES,
                "the profile allows {most} commands in a transaction"
            ),
            admitted => admitted,
        };
        delivery.handle_request(now, (peer, envelope, admitted), request, (model, plane, outbox));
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
        model.advance_overload(now);
        model.advance_latching(now, plane);
        for name in std::mem::take(&mut model.disowned) {
            tracing::warn!("subtracting {name}, which the controller does not know");
            let subtract =
                Action::new(ContextId::All, vec![Command::new(Verb::Subtract, name, Vec::new())]);
            Execution::new(model, plane, &mut Visits::unlimited(), now, 3, usize::MAX)
                .run(&[subtract], None);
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
            model.latch_reviews.poll_timeout(model.clock.0),
            model.reservations.poll_timeout(),
        ];
        own.into_iter()
            .chain([delivery.poll_timeout(model, outbox), association.poll_timeout()])
            .flatten()
            .min()
    }

    /// Starts a Graceful shutdown: no new calls are taken, and the gateway leaves when the others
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

    /// By name.
    pub fn counters(&self) -> Vec<(&'static str, u64)> {
        let Model { reservations, ledger, .. } = &self.model;
        let rsvp = reservations.node.counters();
        vec![
            ("contexts", self.contexts() as u64),
            ("calls_refused_in_overload", self.model.overload.refused_in_all),
            ("promised_bytes_per_second", ledger.total()),
            ("rsvp_flows", reservations.claims() as u64),
            ("rsvp_sessions", reservations.node.sessions() as u64),
            ("rsvp_received", rsvp.received),
            ("rsvp_sent", rsvp.sent),
            ("rsvp_malformed", rsvp.malformed),
            ("rsvp_forged", rsvp.forged),
            ("rsvp_refused", rsvp.refused),
            ("rsvp_limited", rsvp.limited),
            ("rsvp_unmatched", rsvp.unmatched),
        ]
    }

    pub fn contexts(&self) -> usize {
        self.model.contexts.len()
    }
}
