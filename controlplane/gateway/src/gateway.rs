//! Messages in, messages out: admits requests, runs each at most once, and holds its reply until
//! the workers have seen what it changed.

use std::collections::VecDeque;
use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};
use std::net::SocketAddr;
use std::time::{Duration, Instant, SystemTime};

use tidegate_h248::ast::{
    Body, ErrorDescriptor, Message, Reply, Request, Transaction, TransactionId,
};
use tidegate_h248::transaction::{Responder, Verdict};
use tidegate_h248::{Damage, ErrorCode, MAX_VERSION, Salvage, salvage};
use tidegate_rsvp::Datagram;
use tidegate_shared::{Epoch, InterfaceId, MediaPlane, PlaneEvent};

use crate::association::Association;
use crate::command::{Execution, Outcome, Visits};
use crate::model::Model;
use crate::outbox::{Envelope, Outbox};
use crate::package::Occurrence;
use crate::{Config, Fault, Transmit, refuse};

/// Annex D.1.1.
const LONG_TIMER: Duration = Duration::from_secs(30);
/// Bytes. About 700,000 unacknowledged replies of the usual size.
const STORED_REPLIES: usize = 512 << 20;
/// Replies that may wait for a stalled worker.
const MAX_HELD: usize = 4096;

/// A controller's position in the list, and a digest of its MID.
type Peer = (usize, u64);

/// A transaction that has run, and whose reply waits for the workers.
struct Held {
    peer: Peer,
    id: TransactionId,
    envelope: Envelope,
    outcome: Outcome,
    epoch: Epoch,
    next_pending: Instant,
    pendings: u32,
    /// Its reply must leave before their Notify does.
    raised_events: bool,
}

pub struct Gateway {
    model: Model,
    association: Association,
    responder: Responder<Peer>,
    held: VecDeque<Held>,
    outbox: Outbox,
    visits: Visits,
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
        let mut association = Association::new(&config, random.fork());
        let mut model = Model::new(config, now, wall_clock, &mut random);
        model.provision(plane)?;
        association.advance(now, &mut model, false, &mut outbox);
        let responder = Responder::new(LONG_TIMER, STORED_REPLIES);
        Ok(Self {
            model,
            association,
            responder,
            held: VecDeque::new(),
            outbox,
            visits: Visits::new(0),
            messages: 0,
            ignored: 0,
        })
    }

    /// Keeps time stamps true when the wall clock is stepped.
    pub fn set_wall_clock(&mut self, now: Instant, wall_clock: SystemTime) {
        self.model.clock = (now, wall_clock);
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
            Body::Error(error) => return self.association.handle_error(now, from, &error),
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

        self.messages += 1;
        self.visits = Visits::new(self.model.context_of.len() + self.model.filter_names.len());
        let envelope = Envelope { to: from, version, message: Some(self.messages) };
        let digest = BuildHasherDefault::<DefaultHasher>::default().hash_one(&header.mid);
        let peer = self.association.position(from).map(|position| (position, digest));
        for transaction in transactions {
            match (transaction, peer) {
                (Transaction::Request(request), Some(peer)) => {
                    self.handle_request(now, peer, envelope, request, None, plane)
                }
                (Transaction::ResponseAck(ranges), Some(peer)) => {
                    ranges.iter().for_each(|ids| self.responder.handle_ack(peer, ids));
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
                // No reply of ours is segmented.
                _ => {}
            }
        }
        if let Some(mut damage) = damage {
            match (damage.request.take(), peer) {
                (Some(request), Some(peer)) => {
                    self.handle_request(now, peer, envelope, request, Some(&damage), plane)
                }
                _ => self.outbox.send_error(from, version, damage.descriptor()),
            }
        }
    }

    fn handle_request(
        &mut self,
        now: Instant,
        peer: Peer,
        envelope: Envelope,
        request: Request,
        damage: Option<&Damage>,
        plane: &mut dyn MediaPlane,
    ) {
        let id = request.id;
        // Nothing ran in these cases, so nothing is stored and a repetition is judged afresh.
        let admitted = match damage {
            Some(damage) if request.actions.is_empty() => Err(damage.descriptor()),
            _ if self.responder.knows(peer, id) => Ok(()),
            _ if self.held.len() >= MAX_HELD => {
                refuse!(TEMPORARILY_BUSY, "the workers are not taking up changes")
            }
            _ => self.association.admit(peer.0),
        };
        let refusal = match admitted.map(|()| self.responder.handle_request(peer, id)) {
            Err(fault) => fault,
            Ok(Verdict::Full) => {
                Fault::new(ErrorCode::TEMPORARILY_BUSY, "too many stored replies; acknowledge them")
            }
            Ok(Verdict::Answered(reply)) => return self.outbox.send_encoded(envelope, reply),
            Ok(Verdict::Acknowledged) => return,
            Ok(Verdict::Running) => {
                let repeated = self.held.iter_mut().find(|held| (held.peer, held.id) == (peer, id));
                return repeated.into_iter().for_each(|held| held.next_pending = now);
            }
            Ok(Verdict::Execute) => {
                let waiting = self.model.notifies_waiting();
                let outcome =
                    Execution::new(&mut self.model, plane, &mut self.visits, now, envelope.version)
                        .run(request.actions, damage);
                let next_pending = now + self.model.root.provisional_timer();
                return self.held.push_back(Held {
                    peer,
                    id,
                    envelope,
                    outcome,
                    epoch: plane.mark(),
                    next_pending,
                    pendings: 0,
                    raised_events: self.model.notifies_waiting() > waiting,
                });
            }
        };
        self.outbox.send(envelope, &Transaction::Reply(Reply::new(id, Err(refusal))));
    }

    pub fn handle_event(&mut self, now: Instant, event: PlaneEvent) {
        let PlaneEvent::Link { interface, up } = event;
        let Some(name) =
            self.model.interfaces.get(usize::from(interface)).map(|one| one.link.clone())
        else {
            return;
        };
        if up {
            tracing::info!("{name} has regained its carrier");
        } else {
            tracing::warn!("{name} has lost its carrier");
            self.model.observe_interface(
                now,
                interface,
                &Occurrence::LinkDown { interface: &name },
            );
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
        self.model.advance_reservations(now, plane);
        while let Some(held) = self.held.pop_front_if(|held| plane.has_passed(held.epoch)) {
            self.release(now, held);
        }
        for held in self.held.iter_mut().filter(|held| held.next_pending <= now) {
            held.next_pending = now + self.model.root.provisional_timer();
            if held.pendings < self.model.root.own_pending_limit {
                held.pendings += 1;
                self.outbox.send(held.envelope, &Transaction::Pending(held.id));
            }
        }
        self.responder.handle_timeout(now);
        let may_notify = self.held.iter().all(|held| !held.raised_events);
        self.association.advance(now, &mut self.model, may_notify, &mut self.outbox);
    }

    fn release(&mut self, now: Instant, Held { peer, id, envelope, outcome, pendings, .. }: Held) {
        // D.1.4: a reply that follows a Pending asks to be acknowledged at once.
        let reply = |result| {
            Transaction::Reply(Reply { immediate_ack: pendings > 0, ..Reply::new(id, result) })
        };
        let too_large = || {
            reply(refuse!(
                REPLY_TOO_LARGE,
                "the commands ran, but their reply does not fit a datagram"
            ))
        };
        let text =
            self.outbox.encode(&reply(Ok(outcome.finish(&self.model.config, envelope.version))));
        let text = text.or_else(|| self.outbox.encode(&too_large())).unwrap_or_default();
        self.responder.finish(now, peer, id, &text);
        self.outbox.send_encoded(envelope, &text);
    }

    /// Whether a reply waits for the workers. While one does, call `advance` again soon.
    pub fn is_waiting_for_workers(&self) -> bool {
        !self.held.is_empty()
    }

    pub fn poll_transmit(&mut self) -> Option<Transmit> {
        self.outbox.pop()
    }

    /// When `advance` is next due.
    pub fn poll_timeout(&self) -> Option<Instant> {
        let pendings = self.held.iter().map(|held| held.next_pending);
        let others = [
            self.responder.poll_timeout(),
            self.association.poll_timeout(),
            self.model.reservations.poll_timeout(),
        ];
        pendings.chain(others.into_iter().flatten()).min()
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
