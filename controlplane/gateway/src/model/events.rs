//! Armed events, playing signals, and observed events that wait to be reported (clauses 7.1.9,
//! 7.1.11 and 7.2.7).

use std::collections::{BTreeMap, VecDeque};
use std::time::Instant;

use tidegate_h248::ErrorCode;
use tidegate_h248::ast::{
    self, Action, Command, CompletionReason, ContextId, Descriptor, Events, Extensible, Method,
    Name, ObservedEvents, RequestId, Services, SignalParameter, TimeStamp, Value, Verb,
};
use tidegate_rsvp::{Kind, SessionId};

use super::{Model, ROOT, TerminationNumber};
use crate::Config;
use crate::package::{Arguments, Event, Occurrence, Silence};

/// Bytes of observations kept while no controller takes them, for a termination and for ROOT,
/// which may hear of every session at once. The oldest stay.
const MAX_UNREPORTED: [usize; 2] = [64 << 10, 64 << 20];
/// Beyond these, news that its sender will repeat is turned away.
const CONGESTED: [usize; 2] = [4 << 10, 256 << 10];
/// Bytes. One occurrence's events stay together even if they are more.
const NOTIFY_SIZE: usize = 8 << 10;

/// An Events descriptor in force.
pub(crate) struct Armed {
    /// As the controller wrote it, for audits.
    pub(crate) descriptor: Events,
    pub(crate) events: Vec<ArmedEvent>,
}

#[derive(Clone)]
pub(crate) struct ArmedEvent {
    pub(crate) event: &'static Event,
    /// Clause 6.2.3: it is reported under the package that it was asked for by.
    pub(crate) name: Name,
    /// The stream to which it is limited.
    pub(crate) stream: Option<u16>,
    pub(crate) arguments: Arguments,
    /// For a timer: when it last started, and the count of packets then.
    pub(crate) quiet_since: Instant,
    pub(crate) packets: Option<u64>,
}

/// The events of one occurrence.
#[derive(Clone)]
pub(crate) struct Observation {
    pub(crate) request_id: RequestId,
    pub(crate) time: TimeStamp,
    pub(crate) events: Vec<ast::Event>,
    /// In place of events: a termination that is back in service.
    pub(crate) restored: Option<Name>,
    /// The event, if a timer raised it.
    pub(crate) timer: Option<&'static Event>,
    pub(crate) size: usize,
    /// The RSVP request that an error in the reply refuses.
    pub(crate) question: Option<(SessionId, Kind)>,
}

/// What a signal is about. A termination plays one signal for each.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Subject {
    Path(SessionId),
    Resv(SessionId),
    Latch,
}

#[derive(Default)]
pub(crate) struct Watch {
    pub(crate) armed: Option<Box<Armed>>,
    /// As the controller wrote them.
    pub(crate) playing: BTreeMap<Subject, ast::Signal>,
    /// Its entry in the timers.
    pub(crate) due: Option<Instant>,
    /// It has reported the loss of a carrier.
    pub(super) is_reported_down: bool,
    unreported: VecDeque<Observation>,
    unreported_size: usize,
    /// How many of those the outstanding Notify carries. D.1.1 allows one for a termination.
    in_flight: usize,
}

pub(crate) fn text_length(parameters: &[ast::Parameter]) -> usize {
    let values = |one: &ast::Parameter| {
        one.value.values().iter().map(|value| value.as_str().len() + 3).sum::<usize>()
    };
    parameters.iter().map(|one| one.name.len() + values(one)).sum()
}

impl Watch {
    /// The oldest. ROOT's record is written whole, and it may have very many.
    pub(super) fn observations(&self) -> impl Iterator<Item = &Observation> {
        self.unreported.iter().take(256)
    }

    /// Returns whether there are any.
    pub(super) fn resume(&mut self, observations: Vec<Observation>) -> bool {
        self.unreported = observations.into();
        self.unreported.retain(|one| {
            one.size <= MAX_UNREPORTED[0] && (one.restored.is_some() || !one.events.is_empty())
        });
        self.unreported_size = self.unreported.iter().map(|one| one.size).sum();
        !self.unreported.is_empty()
    }

    pub(crate) fn events(&self) -> impl Iterator<Item = &ArmedEvent> {
        self.armed.iter().flat_map(|armed| &armed.events)
    }

    pub(super) fn has_unreported(&self, armed: &ArmedEvent) -> bool {
        self.unreported.iter().any(|one| {
            one.timer.is_some_and(|own| std::ptr::eq(own, armed.event))
                && one.events.iter().any(|event| event.stream == armed.stream)
        })
    }

    pub(crate) fn is_congested(&self, number: TerminationNumber) -> bool {
        self.unreported_size > CONGESTED[usize::from(number == ROOT)]
    }

    /// Returns whether any armed event matched.
    fn observe(
        &mut self,
        (number, time, config): (TerminationNumber, TimeStamp, &Config),
        occurrence: &Occurrence<'_>,
        affects: impl Fn(Option<u16>) -> bool,
        to_notify: &mut VecDeque<TerminationNumber>,
    ) -> bool {
        let Some(armed) = &self.armed else { return false };
        let timed =
            if let Occurrence::Silence(position) = *occurrence { Some(position) } else { None };
        let detected =
            armed.events.iter().enumerate().filter(|(_, one)| affects(one.stream)).filter_map(
                |(position, one)| {
                    let parameters = if timed == Some(position) {
                        Vec::new()
                    } else {
                        (one.event.detect)(occurrence, config)?
                    };
                    Some(ast::Event { name: one.name.clone(), stream: one.stream, parameters })
                },
            );
        let events: Vec<_> = detected.collect();
        if events.is_empty() {
            return false;
        } else if self.unreported_size < MAX_UNREPORTED[usize::from(number == ROOT)] {
            to_notify.extend(self.unreported.is_empty().then_some(number));
            let size = events.iter().map(|event| 200 + text_length(&event.parameters)).sum();
            let question = match occurrence {
                Occurrence::Rsvp { message, is_decided: false, .. } => {
                    Some((message.session.into(), message.kind))
                }
                _ => None,
            };
            self.unreported_size += size;
            let request_id = armed.descriptor.request_id;
            self.unreported.push_back(Observation {
                request_id,
                time,
                events,
                restored: None,
                timer: timed.map(|position| armed.events[position].event),
                size,
                question,
            });
        }
        true
    }

    /// The oldest observations that share a RequestID.
    fn next_report(&mut self) -> Option<(Option<Name>, Verb, Descriptor)> {
        let Observation { request_id, ref restored, .. } = *self.unreported.front()?;
        if restored.is_some() {
            self.in_flight = 1;
            let services = Services {
                method: Some(Extensible::Known(Method::Restart)),
                reason: Some(Value::quoted("900 Service Restored")),
                ..Services::default()
            };
            return Some((
                restored.clone(),
                Verb::ServiceChange,
                Descriptor::Services(Box::new(services)),
            ));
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
        Some((
            None,
            Verb::Notify,
            Descriptor::ObservedEvents(ObservedEvents { request_id, events }),
        ))
    }
}

impl Model {
    /// Queues a ServiceChange behind the events of `number`.
    pub(super) fn report_restored(&mut self, now: Instant, number: TerminationNumber, name: Name) {
        let time = self.time_stamp(now);
        self.mark_termination(number);
        let Some(watch) = self
            .watch_mut(number)
            .filter(|watch| watch.unreported_size < MAX_UNREPORTED[usize::from(number == ROOT)])
        else {
            return;
        };
        let (request_id, size) = (RequestId::All, 200);
        watch.unreported.push_back(Observation {
            request_id,
            time,
            events: Vec::new(),
            restored: Some(name),
            timer: None,
            size,
            question: None,
        });
        watch.unreported_size += size;
        if watch.unreported.len() == 1 {
            self.to_notify.push_back(number);
        }
    }

    /// Something happened to a termination, or to one of its streams. Returns whether it had an
    /// event armed for that.
    pub(crate) fn observe(
        &mut self,
        now: Instant,
        number: TerminationNumber,
        stream: Option<u16>,
        occurrence: &Occurrence<'_>,
    ) -> bool {
        self.observe_where(
            now,
            number,
            |limit| limit.is_none() || stream.is_none() || limit == stream,
            occurrence,
        )
    }

    /// `affects` says whether an event that is limited to a stream, or is not, applies.
    pub(super) fn observe_where(
        &mut self,
        now: Instant,
        number: TerminationNumber,
        affects: impl Fn(Option<u16>) -> bool,
        occurrence: &Occurrence<'_>,
    ) -> bool {
        let time = self.time_stamp(now);
        let Self { contexts, context_of, root_watch, config, to_notify, .. } = self;
        // While no controller answers, the queue would keep terminations that are long gone.
        if to_notify.len() > 2 * context_of.len() + 1024 {
            to_notify.retain(|number| *number == ROOT || context_of.contains_key(number));
        }
        let context = context_of.get(&number).and_then(|id| contexts.get_mut(id));
        let own = context
            .and_then(|context| context.terminations.iter_mut().find(|one| one.number == number));
        let watch = own
            .map(|termination| &mut termination.watch)
            .or((number == ROOT).then_some(root_watch));

        let is_observed = watch.is_some_and(|watch| {
            watch.observe((number, time, config), occurrence, affects, to_notify)
        });
        if is_observed {
            self.mark_termination(number);
        }
        is_observed
    }

    pub(crate) fn watch(&self, number: TerminationNumber) -> Option<&Watch> {
        match number {
            ROOT => Some(&self.root_watch),
            _ => self.termination(number).map(|termination| &termination.watch),
        }
    }

    pub(crate) fn watch_mut(&mut self, number: TerminationNumber) -> Option<&mut Watch> {
        match number {
            ROOT => Some(&mut self.root_watch),
            _ => self.termination_mut(number).map(|termination| &mut termination.watch),
        }
    }

    /// Takes a signal off a termination's list.
    pub(crate) fn end_signal(
        &mut self,
        now: Instant,
        number: TerminationNumber,
        subject: Subject,
        reason: CompletionReason,
    ) {
        if subject == Subject::Latch {
            self.mark_termination(number);
        }
        let Some(Watch { playing, .. }) = self.watch_mut(number) else { return };
        let Some(signal) = playing.remove(&subject) else { return };
        // An emptied map keeps its node, which is a kilobyte for each call.
        if playing.is_empty() {
            *playing = BTreeMap::new();
        }
        self.signal_ended(now, number, &signal, reason);
    }

    /// Annex E.1.2: only the reasons that the signal lists are reported.
    pub(crate) fn signal_ended(
        &mut self,
        now: Instant,
        number: TerminationNumber,
        signal: &ast::Signal,
        reason: CompletionReason,
    ) {
        let wants_it = |one: &SignalParameter| matches!(one, SignalParameter::NotifyCompletion(reasons) if reasons.contains(&reason));
        if signal.parameters.iter().any(wants_it) {
            self.observe(now, number, None, &Occurrence::SignalEnded(signal, reason));
        }
    }

    /// Each record that a standby takes may queue its termination once more.
    pub(super) fn tidy_notifies(&mut self) {
        let mut waiting = Vec::from(std::mem::take(&mut self.to_notify));
        waiting.sort_unstable();
        waiting.dedup();
        waiting
            .retain(|&number| self.watch(number).is_some_and(|watch| !watch.unreported.is_empty()));
        self.to_notify = waiting.into();
    }

    pub(crate) fn notifies_waiting(&self) -> usize {
        self.to_notify.len()
    }

    /// The next Notify to send. Call `notify_ended` when its transaction has.
    pub(crate) fn next_notify(&mut self) -> Option<(TerminationNumber, Action)> {
        loop {
            let number = self.to_notify.pop_front()?;
            let Some((other, verb, descriptor)) =
                self.watch_mut(number).and_then(Watch::next_report)
            else {
                continue;
            };
            let name = other.unwrap_or_else(|| {
                self.termination(number)
                    .map_or("ROOT".into(), |termination| termination.name.clone())
            });
            let context = self
                .context_of
                .get(&number)
                .copied()
                .or_else(|| self.interfaces[self.interface_named(&name)?].context);
            let (context, command) = (
                context.map_or(ContextId::Null, ContextId::Id),
                Command::new(verb, name, vec![descriptor]),
            );
            return Some((number, Action::new(context, vec![command])));
        }
    }

    /// What was not answered is sent again, to the next controller.
    pub(crate) fn notify_ended(&mut self, number: TerminationNumber, answer: Answer) {
        self.mark_termination(number);
        let Some(watch) = self.watch_mut(number) else { return };
        let carried = std::mem::take(&mut watch.in_flight);
        let ended: Vec<_> =
            watch.unreported.drain(..if answer == Answer::None { 0 } else { carried }).collect();
        watch.unreported_size -= ended.iter().map(|one| one.size).sum::<usize>();
        if watch.unreported.is_empty() {
            watch.unreported = VecDeque::new();
        } else {
            self.to_notify.push_back(number);
        }
        let Answer::Error(code) = answer else { return };
        self.reservations.turned_down.extend(ended.iter().filter_map(|one| one.question));
        let is_heartbeat = |one: &Observation| {
            matches!(one.timer.and_then(|event| event.timer), Some((Silence::OfCommands, _)))
        };
        let is_unknown = [
            ErrorCode::UNKNOWN_CONTEXT,
            ErrorCode::UNKNOWN_TERMINATION,
            ErrorCode::TERMINATION_NOT_IN_CONTEXT,
        ]
        .contains(&code);
        if self.config.release_unknown && is_unknown && ended.iter().any(is_heartbeat) {
            let name = self.termination(number).map(|termination| termination.name.clone());
            self.disowned.extend(name);
        }
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Answer {
    Taken,
    Error(ErrorCode),
    None,
}
