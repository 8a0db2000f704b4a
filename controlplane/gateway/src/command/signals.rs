//! The Signals descriptor (clause 7.1.11): reading it, checking it against a termination, and
//! playing it.
//!
//! The gateway's signals make no sound. They start latching, or carry a decision about an RSVP
//! session.

use tidegate_h248::ast::{self, CompletionReason, SignalItem, SignalParameter};

use super::Execution;
use crate::config::Config;
use crate::fault::{Fault, refuse};
use crate::ids::TerminationNumber;
use crate::model::{SignalKey, Stream, StreamSpec, Termination};
use crate::package::{Arguments, NaptMode, RsvpSignal, Signal, SignalAction, find};
use crate::reservation::{SignalRequest, SignalTarget};

/// A signal whose parameters have been read.
pub(super) struct Requested<'c> {
    written: &'c ast::Signal,
    stream: Option<u16>,
    keep_active: bool,
    action: SignalAction,
}

impl Requested<'_> {
    /// Whether it has a stream learn its source.
    pub(super) fn latches(&self) -> bool {
        matches!(self.action, SignalAction::Latch(NaptMode::Latch | NaptMode::Relatch))
    }
}

pub(super) fn requested<'c>(
    items: &'c [SignalItem],
    config: &Config,
) -> Result<Vec<Requested<'c>>, Fault> {
    let one = |item: &'c SignalItem| match item {
        SignalItem::Signal(signal) => read(signal, config),
        SignalItem::List(_, signals) => {
            signals.iter().try_for_each(|signal| find::<Signal>(&signal.name).map(drop))?;
            refuse!(NOT_IMPLEMENTED, "signal lists are not supported")
        }
    };
    let mut signals = items.iter().map(one).collect::<Result<Vec<_>, _>>()?;
    // They start together. A Resv's meaning depends on the Path's, so it goes last.
    signals
        .sort_by_key(|signal| matches!(signal.action, SignalAction::Rsvp(_, RsvpSignal::Resv(_))));
    Ok(signals)
}

fn read<'c>(written: &'c ast::Signal, config: &Config) -> Result<Requested<'c>, Fault> {
    let signal: &Signal = find(&written.name)?;
    let (mut stream, mut keep_active, mut others) = (None, false, Vec::new());
    for parameter in &written.parameters {
        match parameter {
            SignalParameter::Stream(id) => stream = Some(*id),
            SignalParameter::KeepActive => keep_active = true,
            SignalParameter::Other(other) => others.push(other),
            SignalParameter::Type(kind) if *kind == signal.kind => {}
            // These are read when it ends.
            SignalParameter::NotifyCompletion(_) | SignalParameter::RequestId(_) => {}
            _ => {
                return refuse!(
                    UNSUPPORTED_PARAMETER,
                    "{} is always {}, with no duration or direction",
                    signal.name,
                    signal.kind
                );
            }
        }
    }
    let arguments = Arguments::check(signal.name, signal.parameters, others.into_iter())?;
    Ok(Requested { written, stream, keep_active, action: (signal.read)(&arguments, config)? })
}

/// Refuses a command after which a stream would have both `tglatch` and a playing `ipnapt/latch`.
pub(super) fn check_one_latch(
    termination: &Termination,
    signals: Option<&[Requested<'_>]>,
    streams: &[(u16, &StreamSpec)],
) -> Result<(), Fault> {
    let new = || signals.into_iter().flatten();
    let goes_on = signals.is_none()
        || new()
            .any(|signal| signal.keep_active && matches!(signal.action, SignalAction::Latch(_)));
    let playing = termination.event_state.playing.get(&SignalKey::Latch).filter(|_| goes_on);
    let started = new().filter(|signal| !signal.keep_active && signal.latches());
    for signal in started.map(|signal| signal.written).chain(playing) {
        let only = signal.parameters.iter().find_map(|parameter| match parameter {
            SignalParameter::Stream(id) => Some(*id),
            _ => None,
        });
        let mut covered = streams.iter().filter(|(id, _)| only.is_none_or(|only| only == *id));
        if let Some((id, _)) = covered.find(|(_, spec)| spec.plan.latch().is_some()) {
            return refuse!(
                CONFLICTING_VALUES,
                "stream {id}: tglatch/mode cannot be used while ipnapt/latch plays"
            );
        }
    }
    Ok(())
}

impl Execution<'_> {
    /// `target` is the termination as the command will leave it.
    pub(super) fn check_signals(
        &self,
        signals: &[Requested<'_>],
        target: &SignalTarget<'_>,
    ) -> Result<(), Fault> {
        for (position, signal) in signals.iter().enumerate() {
            if let Some(id) =
                signal.stream.filter(|id| target.streams.iter().all(|(own, _)| own != id))
            {
                return refuse!(
                    UNSUPPORTED_VALUE,
                    "{} names stream {id}, which does not exist",
                    signal.written.name
                );
            }
            match &signal.action {
                _ if signal.keep_active => {}
                SignalAction::Latch(NaptMode::Off) => {}
                SignalAction::Latch(_) if target.gate.is_some() || target.streams.is_empty() => {
                    return refuse!(
                        CANNOT_GENERATE_SIGNAL,
                        "ipnapt/latch is for a call's termination that has a stream"
                    );
                }
                SignalAction::Latch(_) => {}
                SignalAction::Rsvp(session, rsvp) => {
                    let follows = |earlier: &Requested<'_>| matches!(earlier.action, SignalAction::Rsvp(same, _) if same == *session);
                    let follows_another = signals[..position].iter().any(follows);
                    let request =
                        SignalRequest { session: *session, stream: signal.stream, signal: rsvp };
                    self.reservations.check_signal(
                        target,
                        request,
                        follows_another,
                        self.model,
                        self.plane,
                    )?;
                }
            }
        }
        Ok(())
    }

    /// An RSVP signal outlasts a descriptor that does not mention its session (H.248.65 clause
    /// 6.6.2), or ROOT could serve only one. An empty descriptor stops them all.
    pub(super) fn play(&mut self, number: TerminationNumber, signals: &[Requested<'_>]) {
        let keeps_latch = signals
            .iter()
            .any(|signal| signal.keep_active && matches!(signal.action, SignalAction::Latch(_)));
        let is_latching = self
            .model
            .event_state(number)
            .is_some_and(|event_state| event_state.playing.contains_key(&SignalKey::Latch));
        // RTCP may still be waiting when the signal has ended.
        let has_latches = self
            .model
            .contexts
            .termination(number)
            .is_some_and(|one| one.streams.iter().any(Stream::has_latch));
        if has_latches && !keeps_latch {
            self.model.latches().stop_waiting(number);
        }
        if is_latching && !keeps_latch {
            self.model.events().end_signal(
                self.now,
                number,
                SignalKey::Latch,
                CompletionReason::IntBySigDescr,
            );
        }
        if signals.is_empty() {
            let playing =
                self.model.event_state(number).into_iter().flat_map(|state| state.playing.keys());
            for key in Vec::from_iter(playing.copied()) {
                self.rsvp().stop_signal(key);
            }
        }
        // With KeepActive, a signal goes on if it is playing and is ignored if not.
        for &Requested { written, stream, ref action, .. } in
            signals.iter().filter(|signal| !signal.keep_active)
        {
            match action {
                SignalAction::Rsvp(session, signal) => {
                    self.rsvp().apply_signal(
                        number,
                        SignalRequest { session: *session, stream, signal },
                        written,
                    );
                }
                SignalAction::Latch(mode) => {
                    self.model.latches().start(number, stream, *mode);
                    if let Some(state) = self.model.events().state_mut(number) {
                        state.playing.insert(SignalKey::Latch, written.clone());
                    }
                }
            }
        }
        if has_latches
            || signals.iter().any(|signal| matches!(signal.action, SignalAction::Latch(_)))
        {
            self.model.latches().review(self.now, number, self.plane);
            self.model.republish(self.now, number, self.plane);
        }
    }
}
