//! Events and signals: detecting what has happened to a termination, and queueing it for Notify.
//!
//! Each termination and ROOT has an [`EventState`]. The [`EventQueue`] owns what spans them: whose
//! turn it is to send a Notify, and whose timer is next. [`Events`] has the procedures, and borrows
//! all that they may change. They change no stream and no flow rule, and send nothing themselves.

mod armed;
mod state;
#[cfg(test)]
mod tests;
mod timers;

use std::collections::{BTreeMap, BTreeSet, VecDeque};
use std::time::Instant;

pub(crate) use armed::{ArmedEvent, ArmedEvents, requested_events};
pub(crate) use state::{EventState, Observation, SignalKey, text_length};
use tidegate_h248::ErrorCode;
use tidegate_h248::ast::{self, Action, CompletionReason, ContextId, Name, SignalParameter};
use tidegate_rsvp::{Kind, SessionId};

use super::clock::Clock;
use super::contexts::Contexts;
use super::dirty::DirtyRecords;
use super::interfaces::Interfaces;
use crate::config::Config;
use crate::ids::{ROOT, RecordKey, TerminationNumber};
use crate::package::{Inactivity, Occurrence};

/// How the transaction of a Notify has ended.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum NotifyResult {
    Accepted,
    Error(ErrorCode),
    Unanswered,
}

pub(crate) struct EventQueue {
    /// The terminations that have events to report and no Notify outstanding.
    to_notify: VecDeque<TerminationNumber>,
    /// When each termination's inactivity timers next have to be looked at.
    timers: BTreeSet<(Instant, TerminationNumber)>,
    /// When the gateway started, or last took over as a standby. No timer counts from earlier.
    active_since: Instant,
    /// The RSVP requests whose Notify the controller has answered with an error.
    refused_requests: Vec<(SessionId, Kind)>,
    /// The terminations that the controller has said it does not know. They are to be subtracted.
    unknown_to_controller: Vec<Name>,
}

impl EventQueue {
    pub(super) fn new(now: Instant) -> Self {
        Self {
            to_notify: VecDeque::new(),
            timers: BTreeSet::new(),
            active_since: now,
            refused_requests: Vec::new(),
            unknown_to_controller: Vec::new(),
        }
    }

    /// How many terminations wait to send a Notify.
    pub(crate) fn waiting(&self) -> usize {
        self.to_notify.len()
    }

    /// Gives a restored termination its turn, if it has events to report.
    pub(crate) fn resume(&mut self, number: TerminationNumber, state: &EventState) {
        if state.has_unreported() {
            self.to_notify.push_back(number);
        }
    }

    /// Stops the timers of a termination that is going away.
    pub(crate) fn cancel_timer(&mut self, number: TerminationNumber, state: &EventState) {
        if let Some(due) = state.timer_due {
            self.timers.remove(&(due, number));
        }
    }

    /// Lets every timer count from now, as when a standby takes over.
    pub(crate) fn restart_timers(&mut self, now: Instant) {
        self.active_since = now;
    }

    pub(super) fn poll_timeout(&self) -> Option<Instant> {
        self.timers.first().map(|(due, _)| *due)
    }

    pub(crate) fn take_refused_requests(&mut self) -> Vec<(SessionId, Kind)> {
        std::mem::take(&mut self.refused_requests)
    }

    pub(crate) fn take_unknown_terminations(&mut self) -> Vec<Name> {
        std::mem::take(&mut self.unknown_to_controller)
    }
}

impl EventState {
    /// The state of ROOT, or of the termination with this number.
    pub(super) fn of<'a>(
        number: TerminationNumber,
        contexts: &'a Contexts,
        root: &'a Self,
    ) -> Option<&'a Self> {
        match number {
            ROOT => Some(root),
            _ => contexts.termination(number).map(|termination| &termination.event_state),
        }
    }
}

/// The procedures for events and signals, with all that they may change.
pub(crate) struct Events<'a> {
    pub(super) queue: &'a mut EventQueue,
    pub(super) contexts: &'a mut Contexts,
    pub(super) root: &'a mut EventState,
    pub(super) dirty: &'a mut DirtyRecords,
    pub(super) config: &'a Config,
    pub(super) clock: &'a Clock,
}

impl Events<'_> {
    fn state(&self, number: TerminationNumber) -> Option<&EventState> {
        EventState::of(number, self.contexts, self.root)
    }

    pub(crate) fn state_mut(&mut self, number: TerminationNumber) -> Option<&mut EventState> {
        match number {
            ROOT => Some(self.root),
            _ => self.contexts.termination_mut(number).map(|one| &mut one.event_state),
        }
    }

    /// Marks the stored record that holds a termination, or ROOT, as out of date.
    pub(super) fn mark_dirty(&mut self, number: TerminationNumber) {
        if number == ROOT {
            self.dirty.mark(RecordKey::Root);
        } else if self.dirty.is_enabled()
            && let Some(context) = self.contexts.context_of(number)
        {
            self.dirty.mark(RecordKey::Context(context));
        }
    }

    /// Reports that something has happened to a termination, or to one of its streams. Returns
    /// whether it had an event armed for that.
    pub(crate) fn observe(
        &mut self,
        now: Instant,
        number: TerminationNumber,
        stream: Option<u16>,
        occurrence: &Occurrence<'_>,
    ) -> bool {
        let affects = |limit: Option<u16>| limit.is_none() || stream.is_none() || limit == stream;
        self.observe_where(now, number, affects, occurrence)
    }

    /// The same, where `affects` is given the stream that an event is limited to, and says whether
    /// that event applies.
    pub(super) fn observe_where(
        &mut self,
        now: Instant,
        number: TerminationNumber,
        affects: impl Fn(Option<u16>) -> bool,
        occurrence: &Occurrence<'_>,
    ) -> bool {
        // While no controller answers, the queue would keep terminations that are long gone.
        if self.is_queue_bloated() {
            let exists = |&number: &_| number == ROOT || self.contexts.context_of(number).is_some();
            self.queue.to_notify.retain(exists);
        }
        let time = || self.clock.time_stamp(now);
        let detected = self
            .state(number)
            .and_then(|state| state.detect(occurrence, affects, self.config, time));
        detected.map(|observation| self.enqueue(number, observation)).is_some()
    }

    /// Queues a ServiceChange which says that `name` is back in service, behind the events of `number`.
    pub(super) fn report_restored(&mut self, now: Instant, number: TerminationNumber, name: Name) {
        self.enqueue(number, Observation::of_restored(name, self.clock.time_stamp(now)));
    }

    fn enqueue(&mut self, number: TerminationNumber, observation: Observation) {
        self.mark_dirty(number);
        if self.state_mut(number).is_some_and(|state| state.enqueue(number, observation)) {
            self.queue.to_notify.push_back(number);
        }
    }

    /// Whether the queue holds far more entries than there are terminations.
    pub(crate) fn is_queue_bloated(&self) -> bool {
        self.queue.waiting() > 2 * self.contexts.termination_count() + 1024
    }

    /// Leaves one entry for each termination that has events to report. Each record that a standby
    /// takes may have queued its termination once more.
    pub(crate) fn deduplicate_queue(&mut self) {
        let mut waiting = Vec::from(std::mem::take(&mut self.queue.to_notify));
        waiting.sort_unstable();
        waiting.dedup();
        waiting.retain(|&number| self.state(number).is_some_and(EventState::has_unreported));
        self.queue.to_notify = waiting.into();
    }

    /// Takes a signal off a termination's list, and reports its end if the controller has asked.
    pub(crate) fn end_signal(
        &mut self,
        now: Instant,
        number: TerminationNumber,
        key: SignalKey,
        reason: CompletionReason,
    ) {
        // RSVP's signals are stored with their sessions, not with the termination.
        if key == SignalKey::Latch {
            self.mark_dirty(number);
        }
        let Some(EventState { playing, .. }) = self.state_mut(number) else { return };
        let Some(signal) = playing.remove(&key) else { return };
        // An emptied map keeps its node, which is a kilobyte for each call.
        if playing.is_empty() {
            *playing = BTreeMap::new();
        }
        self.report_signal_end(now, number, &signal, reason);
    }

    /// Annex E.1.2: the end of a signal is reported only for the reasons that the signal lists.
    pub(crate) fn report_signal_end(
        &mut self,
        now: Instant,
        number: TerminationNumber,
        signal: &ast::Signal,
        reason: CompletionReason,
    ) {
        let lists_it = |parameter: &SignalParameter| match parameter {
            SignalParameter::NotifyCompletion(reasons) => reasons.contains(&reason),
            _ => false,
        };
        if signal.parameters.iter().any(lists_it) {
            self.observe(now, number, None, &Occurrence::SignalEnded(signal, reason));
        }
    }

    /// The next Notify to send, and whose it is. Call `notify_ended` when its transaction has ended.
    pub(super) fn next_notify(
        &mut self,
        interfaces: &Interfaces,
    ) -> Option<(TerminationNumber, Action)> {
        loop {
            let number = self.queue.to_notify.pop_front()?;
            let termination = self.contexts.termination(number);
            let own_name =
                termination.map_or("ROOT".into(), |termination| termination.name.clone());
            let Some(command) =
                self.state_mut(number).and_then(|state| state.next_report(own_name))
            else {
                continue;
            };
            // ROOT also reports for the interfaces, each of which may be in a context.
            let of_interface =
                || interfaces[interfaces.named(command.target.ids().first()?)?].context;
            let context = self.contexts.context_of(number).or_else(of_interface);
            let context = context.map_or(ContextId::Null, ContextId::Id);
            return Some((number, Action::new(context, vec![command])));
        }
    }

    /// Events whose Notify was not answered are sent again, to the next controller.
    pub(crate) fn notify_ended(&mut self, number: TerminationNumber, result: NotifyResult) {
        self.mark_dirty(number);
        let Some(state) = self.state_mut(number) else { return };
        let delivered = state.end_report(result != NotifyResult::Unanswered);
        if state.has_unreported() {
            self.queue.to_notify.push_back(number);
        }
        let NotifyResult::Error(code) = result else { return };
        self.queue.refused_requests.extend(delivered.iter().filter_map(|one| one.rsvp_request));

        // H.248.36: the error to a heartbeat shows that the controller has lost the termination.
        let is_heartbeat = |observation: &Observation| {
            let timer = observation.timer.and_then(|event| event.timer);
            timer.is_some_and(|timer| timer.of == Inactivity::Commands)
        };
        let is_unknown = matches!(
            code,
            ErrorCode::UNKNOWN_CONTEXT
                | ErrorCode::UNKNOWN_TERMINATION
                | ErrorCode::TERMINATION_NOT_IN_CONTEXT
        );
        if self.config.release_unknown && is_unknown && delivered.iter().any(is_heartbeat) {
            let name =
                self.contexts.termination(number).map(|termination| termination.name.clone());
            self.queue.unknown_to_controller.extend(name);
        }
    }
}
