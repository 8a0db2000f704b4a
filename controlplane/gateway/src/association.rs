//! The gateway's own requests: registration (clause 11.2), version negotiation (11.3), failover
//! (11.5) and Notify. Calls are untouched by anything that happens here.

use std::net::SocketAddr;
use std::time::{Duration, Instant};

use tidegate_h248::ErrorCode;
use tidegate_h248::ast::*;
use tidegate_h248::transaction::{Requester, Retry, Timers};

use crate::model::{Answer, Model, TerminationNumber};
use crate::outbox::{Envelope, Outbox};
use crate::{Config, Fault, refuse};

/// Notifies in flight at once, so that a lost link does not flood the controller.
const NOTIFY_WINDOW: usize = 64;
/// After every controller has failed, the gateway waits up to this long and starts over.
const MAX_WAITING_DELAY: Duration = Duration::from_secs(5);

#[derive(Clone, Copy, PartialEq, Eq)]
enum State {
    /// The next ServiceChange goes out then, or at once.
    Waiting(Option<Instant>),
    Registering,
    Registered,
    Leaving,
    Left,
}

struct Sent {
    envelope: Envelope,
    text: Vec<u8>,
    /// `None` for a ServiceChange.
    notified: Option<TerminationNumber>,
    saw_pending: bool,
}

pub(crate) struct Association {
    controllers: Vec<SocketAddr>,
    current: usize,
    /// Where requests go. A ServiceChangeAddress can make it differ from the controller's address.
    address: SocketAddr,
    /// The controller of the last association.
    previous: Option<usize>,
    state: State,
    highest_version: u8,
    /// Offered while registering, agreed afterwards.
    version: u8,
    /// Controllers tried since the last pause.
    attempts: usize,
    requester: Requester<Sent>,
    random: fastrand::Rng,
}

impl Association {
    pub(crate) fn new(config: &Config, mut random: fastrand::Rng) -> Self {
        let first = config.controllers.first().copied();
        Self {
            controllers: config.controllers.clone(),
            current: 0,
            address: first.unwrap_or(([0; 4], 0).into()),
            previous: None,
            state: if first.is_some() { State::Waiting(None) } else { State::Left },
            highest_version: config.version,
            version: config.version,
            attempts: 0,
            requester: Requester::new(Timers::default(), random.u64(..)),
            random,
        }
    }

    pub(crate) fn position(&self, address: SocketAddr) -> Option<usize> {
        self.controllers.iter().position(|&controller| controller == address)
    }

    pub(crate) fn listens_to(&self, address: SocketAddr) -> bool {
        address == self.address || self.position(address).is_some()
    }

    fn is_current(&self, address: SocketAddr) -> bool {
        address == self.address || self.position(address) == Some(self.current)
    }

    /// Whether the controller at `position` may give commands now.
    pub(crate) fn admit(&self, position: usize) -> Result<(), Fault> {
        match self.state {
            State::Registered if position == self.current => Ok(()),
            State::Registered => refuse!(
                UNAUTHORIZED_ENTITY,
                "the gateway is registered with {}",
                self.controllers[self.current]
            ),
            State::Leaving | State::Left => refuse!(SERVICE_UNAVAILABLE, "the gateway is stopping"),
            _ => refuse!(NOT_YET_REGISTERED, "the gateway's ServiceChange has not been answered"),
        }
    }

    pub(crate) fn poll_timeout(&self) -> Option<Instant> {
        match self.state {
            State::Waiting(until) => until,
            _ => self.requester.poll_timeout(),
        }
    }

    pub(crate) fn advance(
        &mut self,
        now: Instant,
        model: &mut Model,
        may_notify: bool,
        outbox: &mut Outbox,
    ) {
        self.requester.timers = model.root.timers;
        while let Some(retry) = self.requester.poll_retry(now) {
            match retry {
                Retry::Repeat(sent) => outbox.send_encoded(sent.envelope, &sent.text),
                Retry::GaveUp(sent) => self.give_up(now, &sent, model, "does not answer"),
            }
        }
        match self.state {
            State::Waiting(until) if until.is_none_or(|until| until <= now) => {
                self.register(now, model, outbox)
            }
            State::Registered if may_notify => {
                while self.requester.outstanding() < NOTIFY_WINDOW
                    && let Some((number, action)) = model.next_notify()
                {
                    self.request(now, self.version, action, Some(number), outbox);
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
        notified: Option<TerminationNumber>,
        outbox: &mut Outbox,
    ) {
        let envelope = Envelope { to: self.address, version, message: None };
        let sent = self.requester.begin(now, |id| {
            let text = outbox.encode(&Transaction::Request(Request { id, actions: vec![action] }));
            Sent { envelope, text: text.unwrap_or_default(), notified, saw_pending: false }
        });
        outbox.send_encoded(envelope, &sent.text);
    }

    fn service_change(
        &mut self,
        now: Instant,
        (method, reason): (Method, &str),
        model: &Model,
        outbox: &mut Outbox,
    ) {
        let registering = method != Method::Forced;
        let services = Services {
            method: Some(Extensible::Known(method)),
            reason: Some(Value::quoted(reason)),
            version: registering.then_some(self.version),
            time_stamp: Some(model.time_stamp(now)),
            ..Services::default()
        };
        let command = Command::new(
            Verb::ServiceChange,
            "ROOT",
            vec![Descriptor::Services(Box::new(services))],
        );
        // Clause 11.3: a registration is written in version 1, whatever version it offers.
        let version = if registering { 1 } else { self.version };
        self.request(now, version, Action::new(ContextId::Null, vec![command]), None, outbox);
    }

    fn register(&mut self, now: Instant, model: &Model, outbox: &mut Outbox) {
        let why = match self.previous {
            None => (Method::Restart, "901 Cold Boot"),
            Some(previous) if previous == self.current => {
                (Method::Disconnected, "900 Service Restored")
            }
            Some(_) => (Method::Failover, "909 MGC Impending Failure"),
        };
        tracing::info!("registering with {}", self.address);
        self.state = State::Registering;
        self.service_change(now, why, model, outbox);
    }

    /// Goes on to the controller at `position`, after a pause if all have had their turn.
    fn turn_to(&mut self, now: Instant, position: usize) {
        (self.current, self.address, self.version) =
            (position, self.controllers[position], self.highest_version);
        self.attempts += 1;
        let pause = self.attempts.is_multiple_of(self.controllers.len());
        self.state = State::Waiting(
            pause.then(|| now + MAX_WAITING_DELAY.mul_f64(0.2 + 0.8 * self.random.f64())),
        );
    }

    fn fail_over(&mut self, now: Instant, why: std::fmt::Arguments<'_>) {
        tracing::warn!("the controller {} {why}", self.address);
        let next = match self.state {
            State::Leaving => return self.state = State::Left,
            // Clause 11.5: start at the head of the list, unless that is the one that failed.
            State::Registered if self.current > 0 => 0,
            _ => (self.current + 1) % self.controllers.len(),
        };
        self.turn_to(now, next);
    }

    fn give_up(&mut self, now: Instant, sent: &Sent, model: &mut Model, why: &str) {
        for sent in self.requester.abandon().iter().chain([sent]) {
            sent.notified.into_iter().for_each(|number| model.notify_ended(number, Answer::None));
        }
        self.fail_over(now, format_args!("{why}"));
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
                self.give_up(now, &sent, model, "sent too many Pendings");
            }
        }
    }

    /// An error in place of a message's transactions.
    pub(crate) fn handle_error(&mut self, now: Instant, from: SocketAddr, error: &Fault) {
        if self.state == State::Registering && self.is_current(from) {
            self.requester.abandon();
            self.refused(now, error);
        } else {
            tracing::warn!("the controller {from} could not read a message: {error}");
        }
    }

    fn refused(&mut self, now: Instant, error: &Fault) {
        if error.code == ErrorCode::VERSION_NOT_SUPPORTED && self.version > 1 {
            self.version -= 1;
            self.state = State::Waiting(None);
        } else {
            self.fail_over(now, format_args!("refused the registration: {error}"));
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
        }
        let sent = self.is_current(envelope.to).then(|| self.requester.finish(reply.id)).flatten();
        // D.1.4: acknowledge at once when asked to, and after a Pending.
        if reply.immediate_ack || sent.as_ref().is_some_and(|sent| sent.saw_pending) {
            outbox.send(envelope, &Transaction::ResponseAck(vec![reply.id..=reply.id]));
        }
        match (sent.map(|sent| sent.notified), reply.error()) {
            (None, _) => {}
            (Some(Some(number)), error) => {
                error.inspect(|error| tracing::debug!("the controller refused a Notify: {error}"));
                model.notify_ended(number, error.map_or(Answer::Taken, |_| Answer::Error));
            }
            _ if self.state == State::Leaving => self.state = State::Left,
            (_, Some(error)) => self.refused(now, error),
            (_, None) => {
                let services =
                    reply.commands().flat_map(|command| &command.descriptors).find_map(|one| {
                        match one {
                            Descriptor::Services(services) => Some(&**services),
                            _ => None,
                        }
                    });
                self.accepted(now, envelope.version, services.unwrap_or(&Services::default()));
            }
        }
    }

    /// The configured controller that a MID names.
    fn named_by(&self, mid: &Mid) -> Option<usize> {
        let Mid::Address(ip, port) = *mid else { return None };
        self.controllers
            .iter()
            .position(|known| known.ip() == ip && port.is_none_or(|port| port == known.port()))
    }

    fn accepted(&mut self, now: Instant, header_version: u8, services: &Services) {
        if let Some(mid) = &services.mgc_id {
            return match self.named_by(mid) {
                Some(position) => self.turn_to(now, position),
                None => self.fail_over(
                    now,
                    format_args!("redirects to {mid}, which is not a configured controller"),
                ),
            };
        }
        let version = services.version.unwrap_or(header_version.min(self.version));
        if !(1..=self.version).contains(&version) {
            return self
                .fail_over(now, format_args!("wants version {version}, which was not offered"));
        }
        match &services.address {
            None => {}
            Some(ServiceAddress::Port(port)) => self.address.set_port(*port),
            Some(ServiceAddress::Mid(Mid::Address(ip, port)))
                if self.controllers.iter().any(|known| known.ip() == *ip) =>
            {
                self.address = SocketAddr::new(*ip, port.unwrap_or(self.address.port()));
            }
            Some(ServiceAddress::Mid(mid)) => {
                tracing::warn!(
                    "not sending to the ServiceChangeAddress {mid}: no configured controller has that address"
                );
            }
        }
        (self.state, self.version, self.previous, self.attempts) =
            (State::Registered, version, Some(self.current), 0);
        tracing::info!("registered with {}, version {version}", self.controllers[self.current]);
    }

    pub(crate) fn leave(&mut self, now: Instant, model: &Model, outbox: &mut Outbox) {
        self.requester.abandon();
        if std::mem::replace(&mut self.state, State::Left) == State::Registered {
            self.state = State::Leaving;
            self.service_change(
                now,
                (Method::Forced, "905 Termination taken out of service"),
                model,
                outbox,
            );
        }
    }

    pub(crate) fn has_left(&self) -> bool {
        self.state == State::Left
    }
}
