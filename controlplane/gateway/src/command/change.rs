//! The descriptors of an Add, Modify or Move, checked as far as they can be without a termination.

use std::time::Instant;

use tidegate_h248::ast::{
    self, BufferControl, Command, Descriptor, EventParameter, Events, Media, Parameter,
    ServiceState, TerminationState,
};

use super::audit::Query;
use super::signals::{self, Requested};
use crate::model::{Armed, ArmedEvent, Watch};
use crate::package::{Arguments, Event, Statistic, expand, offered};
use crate::{Config, Fault, refuse};

pub(super) struct Change<'c> {
    pub(super) media: Option<&'c Media>,
    /// The inner `None` turns detection off.
    events: Option<Option<&'c Events>>,
    armed: Vec<ArmedEvent>,
    pub(super) signals: Option<Vec<Requested<'c>>>,
    pub(super) statistics: Option<Vec<&'static Statistic>>,
    pub(super) query: Query,
}

impl<'c> Change<'c> {
    pub(super) fn check(
        command: &'c Command,
        on_root: bool,
        config: &Config,
        now: Instant,
    ) -> Result<Self, Fault> {
        let query = Query::of(command, on_root)?;
        let mut change = Self {
            media: None,
            events: None,
            armed: Vec::new(),
            signals: None,
            statistics: None,
            query,
        };
        for descriptor in &command.descriptors {
            match descriptor {
                Descriptor::Media(media) => change.media = Some(media),
                Descriptor::Events(events) => {
                    change.events = Some(events.as_ref());
                    change.armed = events
                        .as_ref()
                        .map_or(Ok(Vec::new()), |events| requested(events, on_root, config, now))?;
                }
                Descriptor::Statistics(statistics) => {
                    change.statistics = Some(chosen_statistics(statistics)?)
                }
                Descriptor::Signals(items) => {
                    change.signals = Some(signals::requested(items, config)?)
                }
                Descriptor::EventBuffer(events) if events.is_empty() => {}
                Descriptor::Audit(_) => {}
                Descriptor::EventBuffer(_) => {
                    return refuse!(UNSUPPORTED_DESCRIPTOR, "events are not buffered");
                }
                _ => {
                    return refuse!(
                        UNSUPPORTED_DESCRIPTOR,
                        "an IP termination has no Modem, Mux or DigitMap"
                    );
                }
            }
        }
        if change.query.selects() {
            return refuse!(UNSUPPORTED_VALUE, "only AuditValue and Subtract select by a value");
        }
        change.media.and_then(|media| media.state.as_ref()).map_or(Ok(()), check_state)?;
        Ok(change)
    }

    /// The properties in its TerminationState.
    pub(super) fn state(&self) -> &'c [Parameter] {
        self.media.and_then(|media| media.state.as_ref()).map_or(&[], |state| &state.properties)
    }

    pub(super) fn has_events_or_signals(&self) -> bool {
        self.events.flatten().is_some() || self.signals.iter().flatten().next().is_some()
    }

    /// Returns whether the events have changed.
    pub(super) fn arm(&self, watch: &mut Watch) -> bool {
        if let Some(events) = self.events {
            watch.armed = events.map(|events| {
                Box::new(Armed { descriptor: events.clone(), events: self.armed.clone() })
            });
        }
        self.events.is_some()
    }
}

pub(super) fn check_state(state: &TerminationState) -> Result<(), Fault> {
    match (state.service_state, state.buffer) {
        (Some(state @ (ServiceState::Test | ServiceState::OutOfService)), _) => {
            refuse!(UNSUPPORTED_VALUE, "ServiceStates cannot be set to {state}")
        }
        (_, Some(BufferControl::LockStep)) => {
            refuse!(UNSUPPORTED_VALUE, "events are not buffered, so Buffer must be OFF")
        }
        _ => Ok(()),
    }
}

pub(crate) fn requested(
    events: &Events,
    on_root: bool,
    config: &Config,
    now: Instant,
) -> Result<Vec<ArmedEvent>, Fault> {
    let mut armed: Vec<ArmedEvent> = Vec::new();
    for request in &events.events {
        let found = expand::<Event>(&request.name)?;
        let (mut stream, mut notify, mut others) = (None, true, Vec::new());
        for parameter in &request.parameters {
            match parameter {
                EventParameter::Stream(id) => stream = Some(*id),
                EventParameter::NeverNotify => notify = false,
                // Both ask for what happens anyway.
                EventParameter::KeepActive | EventParameter::ImmediateNotify => {}
                EventParameter::Other(other) => others.push(other),
                _ => {
                    return refuse!(
                        UNSUPPORTED_PARAMETER,
                        "{}: embedding, digit maps and regulation are not supported",
                        request.name
                    );
                }
            }
        }
        let is_wildcard = request.name.ends_with('*');
        let is_meant = |event: &&Event| {
            event.suits(on_root)
                && !event.is_alias
                && offered::<Event>(config).any(|one| one.name == event.name)
        };
        for event in found.into_iter().filter(|event| !is_wildcard || is_meant(event)) {
            if !event.suits(on_root) {
                return refuse!(
                    CANNOT_DETECT_EVENT,
                    "{} is {}for ROOT",
                    event.name,
                    if on_root { "not " } else { "only " }
                );
            }
            let declared = if is_wildcard { &[] } else { event.parameters };
            let arguments = Arguments::check(&request.name, declared, others.iter().copied())?;
            let name = if is_wildcard { event.name.into() } else { request.name.clone() };
            armed.retain(|other| (other.stream, other.event.name) != (stream, event.name));
            armed.extend(notify.then_some(ArmedEvent {
                event,
                name,
                stream,
                arguments,
                quiet_since: now,
                packets: None,
            }));
        }
    }
    Ok(armed)
}

/// Version 3: a Statistics descriptor in a request chooses what is kept.
pub(super) fn chosen_statistics(
    statistics: &[ast::Statistic],
) -> Result<Vec<&'static Statistic>, Fault> {
    let mut chosen = Vec::new();
    for statistic in statistics {
        if statistic.value.is_some() {
            return refuse!(READ_ONLY, "the statistic {} cannot be set", statistic.name);
        }
        super::audit::add_new(&mut chosen, expand(&statistic.name)?);
    }
    Ok(chosen)
}
