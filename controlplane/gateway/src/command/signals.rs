//! The Signals descriptor (clause 7.1.11).

use tidegate_h248::ast::{self, CompletionReason, SignalItem, SignalParameter};

use super::Execution;
use crate::model::{Napt, Stream, StreamSpec, Subject, Termination, TerminationNumber};
use crate::package::{Arguments, Order, Signal, find};
use crate::reservation::{Instruction, Speaker};
use crate::{Config, Fault, refuse};

/// A signal whose parameters have been read.
pub(super) struct Requested<'c> {
    written: &'c ast::Signal,
    stream: Option<u16>,
    keep_active: bool,
    order: Order,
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
    signals.sort_by_key(|signal| matches!(signal.order, Order::Rsvp(_, Instruction::Resv(_))));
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
    Ok(Requested { written, stream, keep_active, order: (signal.read)(&arguments, config)? })
}

/// Refuses a command after which a stream would have both `tglatch` and a playing `ipnapt/latch`.
pub(super) fn check_one_latch(
    termination: &Termination,
    signals: Option<&[Requested<'_>]>,
    streams: &[(u16, &StreamSpec)],
) -> Result<(), Fault> {
    let new = || signals.into_iter().flatten();
    let goes_on = signals.is_none()
        || new().any(|signal| signal.keep_active && matches!(signal.order, Order::Latch(_)));
    let playing = termination.watch.playing.get(&Subject::Latch).filter(|_| goes_on);
    let started = new().filter(|signal| {
        !signal.keep_active && matches!(signal.order, Order::Latch(Napt::Latch | Napt::Relatch))
    });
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
    /// `speaker` is the termination as the command will leave it.
    pub(super) fn check_signals(
        &self,
        signals: &[Requested<'_>],
        speaker: &Speaker<'_>,
    ) -> Result<(), Fault> {
        for (position, signal) in signals.iter().enumerate() {
            if let Some(id) =
                signal.stream.filter(|id| speaker.streams.iter().all(|(own, _)| own != id))
            {
                return refuse!(
                    UNSUPPORTED_VALUE,
                    "{} names stream {id}, which does not exist",
                    signal.written.name
                );
            }
            match &signal.order {
                _ if signal.keep_active => {}
                Order::Latch(Napt::Off) => {}
                Order::Latch(_) if speaker.gate.is_some() || speaker.streams.is_empty() => {
                    return refuse!(
                        CANNOT_GENERATE_SIGNAL,
                        "ipnapt/latch is for a call's termination that has a stream"
                    );
                }
                Order::Latch(_) => {}
                Order::Rsvp(session, instruction) => {
                    let follows = |earlier: &Requested<'_>| matches!(earlier.order, Order::Rsvp(same, _) if same == *session);
                    let is_known = signals[..position].iter().any(follows);
                    self.model.check_instruction(
                        speaker,
                        signal.stream,
                        (*session, instruction),
                        is_known,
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
            .any(|signal| signal.keep_active && matches!(signal.order, Order::Latch(_)));
        let is_latching = self
            .model
            .watch(number)
            .is_some_and(|watch| watch.playing.contains_key(&Subject::Latch));
        // RTCP may still be waiting when the signal has ended.
        let has_latches = self
            .model
            .termination(number)
            .is_some_and(|one| one.streams.iter().any(Stream::has_latch));
        if has_latches && !keeps_latch {
            self.model.latch(number, None, None);
        }
        if is_latching && !keeps_latch {
            self.model.end_signal(
                self.now,
                number,
                Subject::Latch,
                CompletionReason::IntBySigDescr,
            );
        }
        if signals.is_empty() {
            let playing =
                self.model.watch(number).into_iter().flat_map(|watch| watch.playing.keys());
            for subject in playing.copied().collect::<Vec<_>>() {
                self.model.withdraw(self.now, subject, CompletionReason::IntBySigDescr, self.plane);
            }
        }
        // With KeepActive, a signal goes on if it is playing and is ignored if not.
        for Requested { written, stream, order, .. } in
            signals.iter().filter(|signal| !signal.keep_active)
        {
            match order {
                Order::Rsvp(session, instruction) => {
                    self.model.instruct(
                        self.now,
                        (number, *stream),
                        (*session, instruction),
                        written,
                        self.plane,
                    );
                }
                Order::Latch(napt) => {
                    self.model.latch(number, *stream, Some(*napt));
                    self.model
                        .watch_mut(number)
                        .map(|watch| watch.playing.insert(Subject::Latch, (*written).clone()));
                }
            }
        }
        if has_latches || signals.iter().any(|signal| matches!(signal.order, Order::Latch(_))) {
            self.model.review_latches(self.now, number, self.plane);
            self.model.republish(self.now, number, self.plane);
        }
    }
}
