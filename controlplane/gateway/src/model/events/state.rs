//! One termination's armed events, its playing signals, and the observed events that wait to be
//! reported (clauses 7.1.9, 7.1.11 and 7.2.7).
//!
//! An [`EventState`] bounds its own queue and cuts it into Notifies. It does not know which
//! termination it belongs to, or when a Notify is sent.

use std::collections::{BTreeMap, VecDeque};
use std::time::Instant;

use tidegate_h248::ast::{
    self, Command, Descriptor, Extensible, Method, Name, ObservedEvents, RequestId, Services,
    TimeStamp, Value, Verb,
};
use tidegate_rsvp::{Kind, SessionId};

use super::armed::{ArmedEvent, ArmedEvents};
use crate::config::Config;
use crate::ids::{ROOT, TerminationNumber};
use crate::package::{Event, Occurrence};

/// Bytes in one Notify. The events of one occurrence stay together even if they are more.
const NOTIFY_SIZE: usize = 8 << 10;
/// Bytes that an event is taken to need apart from its parameters.
const EVENT_SIZE: usize = 200;
/// Observations in a stored record. ROOT may have very many, and its record is written whole.
const STORED_OBSERVATIONS: usize = 256;

/// Limits on the bytes of observations that wait while no controller takes them.
struct QueueLimits {
    /// Beyond this, new observations are dropped and the oldest stay.
    full: usize,
    /// Beyond this, RSVP messages and other news that its sender will repeat are turned away.
    congested: usize,
}

const TERMINATION_LIMITS: QueueLimits = QueueLimits { full: 64 << 10, congested: 4 << 10 };
/// ROOT may hear of every RSVP session at once.
const ROOT_LIMITS: QueueLimits = QueueLimits { full: 64 << 20, congested: 256 << 10 };

fn limits(number: TerminationNumber) -> QueueLimits {
    if number == ROOT { ROOT_LIMITS } else { TERMINATION_LIMITS }
}

/// The events that one occurrence has raised.
#[derive(Clone)]
pub(crate) struct Observation {
    pub(crate) request_id: RequestId,
    pub(crate) time: TimeStamp,
    pub(crate) events: Vec<ast::Event>,
    /// In place of events: a termination that is back in service, which a ServiceChange reports.
    pub(crate) restored: Option<Name>,
    /// The event, if its inactivity timer raised it.
    pub(crate) timer: Option<&'static Event>,
    /// About how many bytes it takes in a Notify.
    pub(crate) size: usize,
    /// The RSVP request that is refused if the controller answers the Notify with an error.
    pub(crate) rsvp_request: Option<(SessionId, Kind)>,
}

impl Observation {
    pub(super) fn of_restored(name: Name, time: TimeStamp) -> Self {
        Self {
            request_id: RequestId::All,
            time,
            events: Vec::new(),
            restored: Some(name),
            timer: None,
            size: EVENT_SIZE,
            rsvp_request: None,
        }
    }
}

/// What a signal is about. A termination plays at most one signal for each key.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum SignalKey {
    Path(SessionId),
    Resv(SessionId),
    Latch,
}

impl SignalKey {
    /// The key of the signal for a session's Path or for its Resv.
    pub(crate) fn of_rsvp(kind: Kind, session: SessionId) -> Self {
        if kind == Kind::Path { Self::Path(session) } else { Self::Resv(session) }
    }
}

#[derive(Default)]
pub(crate) struct EventState {
    pub(crate) armed: Option<Box<ArmedEvents>>,
    /// The signals as the controller wrote them.
    pub(crate) playing: BTreeMap<SignalKey, ast::Signal>,
    /// The termination has reported the loss of its carrier, so it has to report the return too.
    pub(crate) is_reported_down: bool,
    /// Its entry among the timers of the event queue.
    pub(super) timer_due: Option<Instant>,
    unreported: VecDeque<Observation>,
    unreported_size: usize,
    /// How many of those the outstanding Notify carries. D.1.1 allows one Notify for a termination.
    in_flight: usize,
}

/// About how many bytes these parameters take as text.
pub(crate) fn text_length(parameters: &[ast::Parameter]) -> usize {
    let values = |one: &ast::Parameter| {
        one.value.values().iter().map(|value| value.as_str().len() + 3).sum::<usize>()
    };
    parameters.iter().map(|one| one.name.len() + values(one)).sum()
}

impl EventState {
    pub(crate) fn armed_events(&self) -> impl Iterator<Item = &ArmedEvent> {
        self.armed.iter().flat_map(|armed| &armed.events)
    }

    /// `number` is that of its own termination.
    pub(crate) fn is_congested(&self, number: TerminationNumber) -> bool {
        self.unreported_size > limits(number).congested
    }

    pub(crate) fn has_unreported(&self) -> bool {
        !self.unreported.is_empty()
    }

    /// Whether this event's timer has raised it, and the controller has not answered that yet.
    pub(super) fn has_unreported_timeout(&self, armed: &ArmedEvent) -> bool {
        self.unreported.iter().any(|observation| {
            observation.timer.is_some_and(|own| std::ptr::eq(own, armed.event))
                && observation.events.iter().any(|event| event.stream == armed.stream)
        })
    }

    pub(crate) fn observations_to_store(&self) -> impl Iterator<Item = &Observation> {
        self.unreported.iter().take(STORED_OBSERVATIONS)
    }

    /// Takes the observations of a stored record, but none that makes no sense.
    pub(crate) fn restore_observations(&mut self, observations: Vec<Observation>) {
        self.unreported = observations.into();
        self.unreported.retain(|one| {
            one.size <= TERMINATION_LIMITS.full
                && (one.restored.is_some() || !one.events.is_empty())
        });
        self.unreported_size = self.unreported.iter().map(|one| one.size).sum();
    }

    /// The armed events that an occurrence raises, if any. `affects` is given the stream that an
    /// event is limited to, and says whether that event applies.
    pub(super) fn detect(
        &self,
        occurrence: &Occurrence<'_>,
        affects: impl Fn(Option<u16>) -> bool,
        config: &Config,
        time: impl FnOnce() -> TimeStamp,
    ) -> Option<Observation> {
        let armed = self.armed.as_ref()?;
        let timed_out =
            if let Occurrence::Inactivity(position) = *occurrence { Some(position) } else { None };
        let candidates = armed.events.iter().enumerate().filter(|(_, one)| affects(one.stream));
        let detected = candidates.filter_map(|(position, one)| {
            let parameters = if timed_out == Some(position) {
                Vec::new()
            } else {
                (one.event.detect)(occurrence, config)?
            };
            Some(ast::Event { name: one.name.clone(), stream: one.stream, parameters })
        });
        let events: Vec<_> = detected.collect();
        (!events.is_empty()).then(|| Observation {
            request_id: armed.descriptor.request_id,
            time: time(),
            size: events.iter().map(|event| EVENT_SIZE + text_length(&event.parameters)).sum(),
            events,
            restored: None,
            timer: timed_out.map(|position| armed.events[position].event),
            rsvp_request: match occurrence {
                Occurrence::Rsvp { message, is_decided: false, .. } => {
                    Some((message.session.into(), message.kind))
                }
                _ => None,
            },
        })
    }

    /// Queues an observation, unless the queue is full. Returns whether it is the only one there.
    pub(super) fn enqueue(&mut self, number: TerminationNumber, observation: Observation) -> bool {
        if self.unreported_size >= limits(number).full {
            return false;
        }
        self.unreported_size += observation.size;
        self.unreported.push_back(observation);
        self.unreported.len() == 1
    }

    /// The command that reports the oldest observations which share a RequestID. They stay in the
    /// queue until [`EventState::end_report`].
    pub(super) fn next_report(&mut self, own_name: Name) -> Option<Command> {
        let Observation { request_id, ref restored, .. } = *self.unreported.front()?;
        if let Some(name) = restored {
            self.in_flight = 1;
            let services = Services {
                method: Some(Extensible::Known(Method::Restart)),
                reason: Some(Value::quoted("900 Service Restored")),
                ..Services::default()
            };
            let descriptor = Descriptor::Services(Box::new(services));
            return Some(Command::new(Verb::ServiceChange, name.clone(), vec![descriptor]));
        }
        let (mut events, mut size) = (Vec::new(), 0);
        self.in_flight = 0;
        for one in &self.unreported {
            size += one.size;
            if one.request_id != request_id
                || one.restored.is_some()
                || (size > NOTIFY_SIZE && self.in_flight > 0)
            {
                break;
            }
            events.extend(one.events.iter().map(|event| (Some(one.time), event.clone())));
            self.in_flight += 1;
        }
        let descriptor = Descriptor::ObservedEvents(ObservedEvents { request_id, events });
        Some(Command::new(Verb::Notify, own_name, vec![descriptor]))
    }

    /// Gives the observations that the outstanding report has delivered. If it was not answered,
    /// there are none, and they are reported again.
    pub(super) fn end_report(&mut self, is_answered: bool) -> Vec<Observation> {
        let carried = std::mem::take(&mut self.in_flight);
        let delivered: Vec<_> =
            self.unreported.drain(..if is_answered { carried } else { 0 }).collect();
        self.unreported_size -= delivered.iter().map(|one| one.size).sum::<usize>();
        // An emptied queue would keep its buffer for the rest of the call.
        if self.unreported.is_empty() {
            self.unreported = VecDeque::new();
        }
        delivered
    }
}
