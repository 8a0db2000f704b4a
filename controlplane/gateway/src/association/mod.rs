//! The control association, and the gateway's own requests on it: registration (clause 11.2),
//! version negotiation (11.3), failover (11.5) and Notify.
//!
//! [`Association`] owns the choice of controller and the requests that are outstanding. It takes
//! events from the model and sends through the outbox. Nothing that happens here touches a call.

mod registration;
mod resume;

use std::net::SocketAddr;
use std::time::{Duration, Instant};

pub use resume::StateIntegrity;
pub(crate) use resume::{AgreedAssociation, LastRegistration};
use tidegate_h248::ErrorCode;
use tidegate_h248::ast::*;
use tidegate_h248::transaction::{Requester, Retry, Timers};

use crate::config::Config;
use crate::fault::{Fault, refuse};
use crate::ids::{ROOT, TerminationNumber};
use crate::model::{Model, NotifyResult};
use crate::outbox::{Envelope, Outbox};

/// Notifies in flight at once, so that a lost link does not flood the controller.
const NOTIFY_WINDOW: usize = 64;
const GRACEFUL: (Method, &str) = (Method::Graceful, "905 Termination taken out of service");

/// A controller's ServiceChange. It is acted on after its reply has left.
pub(crate) struct ControllerChange {
    pub(crate) redirection: Redirection,
    /// The protocol version that it has agreed on, if it names one.
    pub(crate) version: Option<u8>,
}

pub(crate) enum Redirection {
    /// The gateway is to register with the controller at this position, or else with the next.
    HandOff(Option<usize>),
    /// The controller goes out of service after this delay.
    Leaving(Duration),
    /// The controller is in service, perhaps at another address.
    Stay(Option<ServiceAddress>),
}

/// The configured controller that a MID names.
pub(crate) fn named_by(controllers: &[SocketAddr], mid: &Mid) -> Option<usize> {
    let Mid::Address(ip, port) = *mid else { return None };
    controllers
        .iter()
        .position(|known| known.ip() == ip && port.is_none_or(|port| port == known.port()))
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Phase {
    /// The next ServiceChange goes out then, or at once.
    Waiting(Option<Instant>),
    Registering,
    Registered,
    Leaving,
    Left,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Purpose {
    /// A ServiceChange that starts or ends the association.
    Association,
    Graceful,
    /// What a termination has observed.
    Report(TerminationNumber),
}

struct SentRequest {
    envelope: Envelope,
    text: Vec<u8>,
    purpose: Purpose,
    saw_pending: bool,
    /// The count of unreadable messages when it was sent.
    unreadable_before: u64,
}

pub(crate) struct Association {
    controllers: Vec<SocketAddr>,
    is_reliable: bool,
    /// The position of the controller in use, or being tried.
    current: usize,
    /// Where requests go. A ServiceChangeAddress can make it differ from the controller's address.
    address: SocketAddr,
    /// The controller of the last association.
    previous: Option<usize>,
    phase: Phase,
    highest_version: u8,
    /// The version that is offered while registering, and the agreed one afterwards.
    version: u8,
    /// Controllers tried since the last pause.
    attempts: usize,
    waiting_delay: Duration,

    /// The next registration follows a HandOff.
    is_handed_off: bool,
    /// The next registration follows a start from state that may lack the last transactions.
    has_lost_state: bool,
    /// This controller has refused `AuditProfiles`.
    hides_profiles: bool,
    /// When the controller goes out of service.
    controller_leaves: Option<Instant>,
    /// When a Graceful shutdown ends, if it has a limit.
    drain_ends: Option<Instant>,
    /// Messages that the controller has said it cannot read.
    unreadable: u64,
    requester: Requester<SentRequest>,
    /// How many registrations have been accepted.
    pub(crate) registrations: u64,
    random: fastrand::Rng,
}

impl Association {
    pub(crate) fn new(config: &Config, now: Instant, mut random: fastrand::Rng) -> Self {
        let first = config.controllers.first().copied();
        Self {
            controllers: config.controllers.clone(),
            is_reliable: config.is_reliable,
            current: 0,
            address: first.unwrap_or(([0; 4], 0).into()),
            previous: None,
            phase: if first.is_some() {
                Phase::Waiting(Some(
                    now + config.timing.restart_delay.mul_f64(random.clone().f64()),
                ))
            } else {
                Phase::Left
            },
            highest_version: config.version,
            version: config.version,
            attempts: 0,
            waiting_delay: config.timing.waiting_delay,
            is_handed_off: false,
            has_lost_state: false,
            hides_profiles: false,
            controller_leaves: None,
            drain_ends: None,
            unreadable: 0,
            registrations: 0,
            requester: Requester::new(Timers::default(), random.u64(..)),
            random,
        }
    }

    /// The position of the configured controller that a message from this address comes from.
    pub(crate) fn position(&self, address: SocketAddr) -> Option<usize> {
        let configured = self.controllers.iter().position(|&controller| controller == address);
        // Over TCP a ServiceChangeAddress has the only connection, which the gateway made itself.
        configured.or((self.is_reliable && address == self.address).then_some(self.current))
    }

    pub(crate) fn is_registered(&self) -> bool {
        self.phase == Phase::Registered
    }

    pub(crate) fn accepts_from(&self, address: SocketAddr) -> bool {
        address == self.address || self.position(address).is_some()
    }

    pub(crate) fn is_current(&self, address: SocketAddr) -> bool {
        address == self.address || self.position(address) == Some(self.current)
    }

    /// Whether the controller at `position` may give commands now.
    pub(crate) fn admit(&self, position: usize) -> Result<(), Fault> {
        match self.phase {
            Phase::Registered if position == self.current => Ok(()),
            Phase::Registered => refuse!(
                UNAUTHORIZED_ENTITY,
                "the gateway is registered with {}",
                self.controllers[self.current]
            ),
            Phase::Leaving | Phase::Left => refuse!(SERVICE_UNAVAILABLE, "the gateway is stopping"),
            _ => refuse!(NOT_YET_REGISTERED, "the gateway's ServiceChange has not been answered"),
        }
    }

    pub(crate) fn poll_timeout(&self) -> Option<Instant> {
        let own = match self.phase {
            Phase::Waiting(until) => until,
            _ => self.requester.poll_timeout(),
        };
        [own, self.controller_leaves, self.drain_ends].into_iter().flatten().min()
    }

    pub(crate) fn advance(
        &mut self,
        now: Instant,
        model: &mut Model,
        may_notify: bool,
        outbox: &mut Outbox,
    ) {
        (self.requester.timers, self.waiting_delay) =
            (model.root.settings().timers, model.config.timing.waiting_delay);
        // D.2.3: over TCP a request is seldom lost, so it is seldom repeated.
        if model.config.is_reliable {
            self.requester.timers.initial = model.root.settings().timers.cap;
        }
        if self.controller_leaves.take_if(|leaves| *leaves <= now).is_some() {
            self.give_up(now, None, model, "has gone out of service");
        }
        if model.root.is_draining
            && !self.is_leaving()
            && (model.contexts.termination_count() == 0
                || self.drain_ends.is_some_and(|ends| ends <= now))
        {
            self.leave(now, model, outbox);
        }
        while let Some(retry) = self.requester.poll_retry(now) {
            match retry {
                Retry::Repeat(sent) => outbox.send_at_once(sent.envelope, &sent.text),
                // The controller is there, and another would not read this Notify either.
                Retry::GaveUp(SentRequest {
                    purpose: Purpose::Report(number),
                    unreadable_before,
                    ..
                }) if self.unreadable > unreadable_before + 1 => {
                    model.events().notify_ended(number, NotifyResult::Error(ErrorCode(400)))
                }
                Retry::GaveUp(sent) => self.give_up(now, Some(sent), model, "does not answer"),
            }
        }
        match self.phase {
            Phase::Waiting(until) if until.is_none_or(|until| until <= now) => {
                self.register(now, model, outbox)
            }
            Phase::Registered if may_notify => {
                while self.requester.outstanding() < NOTIFY_WINDOW
                    && let Some((number, action)) = model.next_notify()
                {
                    self.request(now, self.version, action, Purpose::Report(number), outbox);
                }
            }
            _ => {}
        }
    }

    fn request(
        &mut self,
        now: Instant,
        version: u8,
        action: Action,
        purpose: Purpose,
        outbox: &mut Outbox,
    ) {
        let envelope = Envelope { to: self.address, version, message: None };
        let sent = self.requester.begin(now, |id| {
            let text = outbox.encode(&Transaction::Request(Request { id, actions: vec![action] }));
            SentRequest {
                envelope,
                text: text.unwrap_or_default(),
                purpose,
                saw_pending: false,
                unreadable_before: self.unreadable,
            }
        });
        match purpose {
            Purpose::Report(_) => outbox.send_encoded(envelope, &sent.text),
            // It must not pass the reply that asked for it.
            _ => outbox.send_in_turn(envelope, &sent.text),
        }
    }

    /// Goes on to the controller at `position`, after a pause if all have had their turn.
    fn switch_to(&mut self, now: Instant, position: usize) {
        (self.current, self.address, self.version) =
            (position, self.controllers[position], self.highest_version);
        (self.is_handed_off, self.hides_profiles, self.controller_leaves) = (false, false, None);
        self.attempts += 1;
        let pause = self.attempts.is_multiple_of(self.controllers.len());
        self.phase = Phase::Waiting(
            pause.then(|| now + self.waiting_delay.mul_f64(0.2 + 0.8 * self.random.f64())),
        );
    }

    fn fail_over(&mut self, now: Instant, why: std::fmt::Arguments<'_>) {
        tracing::warn!(controller = %self.address, "the controller {why}");
        let next = match self.phase {
            Phase::Leaving => return self.phase = Phase::Left,
            // Clause 11.5: start at the head of the list, unless that is the one that failed.
            Phase::Registered if self.current > 0 => 0,
            _ => (self.current + 1) % self.controllers.len(),
        };
        self.switch_to(now, next);
    }

    /// Gives up the outstanding requests. Their events will be reported to the next controller.
    fn abandon(&mut self, sent: Option<SentRequest>, model: &mut Model) {
        for SentRequest { purpose, .. } in self.requester.abandon().into_iter().chain(sent) {
            if let Purpose::Report(number) = purpose {
                model.events().notify_ended(number, NotifyResult::Unanswered);
            }
        }
    }

    fn give_up(&mut self, now: Instant, sent: Option<SentRequest>, model: &mut Model, why: &str) {
        self.abandon(sent, model);
        self.fail_over(now, format_args!("{why}"));
    }

    pub(crate) fn handle_disconnect(
        &mut self,
        now: Instant,
        from: SocketAddr,
        why: &str,
        model: &mut Model,
    ) {
        if self.is_current(from) && !matches!(self.phase, Phase::Waiting(_) | Phase::Left) {
            self.give_up(now, None, model, why);
        }
    }

    pub(crate) fn redirect(&mut self, now: Instant, change: ControllerChange, model: &mut Model) {
        if self.phase != Phase::Registered {
            return;
        }
        let ControllerChange { redirection, version } = change;
        self.version = version.unwrap_or(self.version).max(1);
        match redirection {
            Redirection::Leaving(delay) => self.controller_leaves = Some(now + delay),
            Redirection::Stay(address) => {
                self.controller_leaves = None;
                self.follow_address(address.as_ref());
            }
            Redirection::HandOff(named) => {
                self.abandon(None, model);
                self.switch_to(now, named.unwrap_or((self.current + 1) % self.controllers.len()));
                (self.phase, self.is_handed_off, self.attempts) = (Phase::Waiting(None), true, 0);
            }
        }
    }

    pub(crate) fn handle_pending(
        &mut self,
        now: Instant,
        from: SocketAddr,
        id: TransactionId,
        model: &mut Model,
    ) {
        if self.is_current(from)
            && let Some(sent) = self.requester.get_mut(id)
        {
            sent.saw_pending = true;
            if let Some(sent) = self.requester.handle_pending(now, id) {
                self.give_up(now, Some(sent), model, "sent too many Pendings");
            }
        }
    }

    /// The controller has sent an error in place of a message's transactions.
    pub(crate) fn handle_error(
        &mut self,
        now: Instant,
        from: SocketAddr,
        error: &Fault,
        model: &mut Model,
    ) {
        if self.phase == Phase::Registering && self.is_current(from) {
            self.abandon(None, model);
            self.refused(now, error, &model.config);
        } else {
            self.unreadable += u64::from(self.is_current(from));
            tracing::warn!(controller = %from, error = error.to_string(), "the controller could not read a message");
        }
    }

    pub(crate) fn handle_reply(
        &mut self,
        now: Instant,
        envelope: Envelope,
        reply: &Reply,
        model: &mut Model,
        outbox: &mut Outbox,
    ) {
        if let Some(segment) = reply.segment {
            outbox.send(envelope, &Transaction::SegmentReply(reply.id, segment));
            if !segment.last && reply.error().is_none() && self.is_current(envelope.to) {
                return self
                    .requester
                    .wait_until(reply.id, now + model.root.settings().own_segment_timer);
            }
        }
        let sent = self.is_current(envelope.to).then(|| self.requester.finish(reply.id)).flatten();
        // D.1.4: acknowledge at once when asked to, and after a Pending.
        if reply.immediate_ack || sent.as_ref().is_some_and(|sent| sent.saw_pending) {
            outbox.send(envelope, &Transaction::ResponseAck(vec![reply.id..=reply.id]));
        }
        match (sent.map(|sent| sent.purpose), reply.error()) {
            (None | Some(Purpose::Graceful), _) => {}
            (Some(Purpose::Report(number)), error) => {
                if let Some(error) = error {
                    tracing::debug!(error = error.to_string(), "the controller refused a Notify");
                }
                model.events().notify_ended(
                    number,
                    error.map_or(NotifyResult::Accepted, |error| NotifyResult::Error(error.code)),
                );
            }
            _ if self.phase == Phase::Leaving => self.phase = Phase::Left,
            (_, Some(error)) => self.refused(now, error, &model.config),
            (_, None) => {
                let services =
                    reply.commands().flat_map(|command| &command.descriptors).find_map(|one| {
                        match one {
                            Descriptor::Services(services) => Some(&**services),
                            _ => None,
                        }
                    });
                self.accepted(now, services.unwrap_or(&Services::default()), &mut model.config);
                model.events().note_command(now, ROOT);
                if self.phase == Phase::Registered && model.root.is_draining {
                    self.service_change(now, GRACEFUL, model, outbox);
                }
            }
        }
    }

    /// Begins a Graceful shutdown (clause 7.2.8).
    pub(crate) fn drain(&mut self, now: Instant, model: &mut Model, outbox: &mut Outbox) {
        if !self.is_leaving() && !std::mem::replace(&mut model.root.is_draining, true) {
            self.drain_ends = Some(model.config.timing.drain)
                .filter(|drain| !drain.is_zero())
                .map(|drain| now + drain);
            if self.phase == Phase::Registered {
                self.service_change(now, GRACEFUL, model, outbox);
            }
        }
    }

    pub(crate) fn controller(&self) -> Option<SocketAddr> {
        (!matches!(self.phase, Phase::Waiting(_) | Phase::Left)).then_some(self.address)
    }

    pub(crate) fn is_leaving(&self) -> bool {
        matches!(self.phase, Phase::Leaving | Phase::Left)
    }

    pub(crate) fn leave(&mut self, now: Instant, model: &Model, outbox: &mut Outbox) {
        if self.is_leaving() {
            return;
        }
        self.requester.abandon();
        (self.controller_leaves, self.drain_ends) = (None, None);
        if std::mem::replace(&mut self.phase, Phase::Left) == Phase::Registered {
            self.phase = Phase::Leaving;
            self.service_change(
                now,
                (Method::Forced, "905 Termination taken out of service"),
                model,
                outbox,
            );
        }
    }

    pub(crate) fn has_left(&self) -> bool {
        self.phase == Phase::Left
    }
}
