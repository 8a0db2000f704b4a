//! The descriptors of an Add, Modify or Move, checked as far as they can be without a termination.
//!
//! A wildcard applies the result to each of its matches, so this work is done once for the command.

use std::time::Instant;

use tidegate_h248::ast::{
    self, BufferControl, Command, Descriptor, Events, Media, Parameter, ServiceState,
    TerminationState,
};

use super::audit::Query;
use super::signals::{self, Requested};
use crate::config::Config;
use crate::fault::{Fault, refuse};
use crate::model::{ArmedEvent, ArmedEvents, EventState, requested_events};
use crate::package::{Statistic, expand};

pub(super) struct CheckedDescriptors<'c> {
    pub(super) media: Option<&'c Media>,
    /// The inner `None` turns detection off.
    events: Option<Option<&'c Events>>,
    armed: Vec<ArmedEvent>,
    pub(super) signals: Option<Vec<Requested<'c>>>,
    pub(super) statistics: Option<Vec<&'static Statistic>>,
    pub(super) query: Query,
}

impl<'c> CheckedDescriptors<'c> {
    pub(super) fn check(
        command: &'c Command,
        on_root: bool,
        config: &Config,
        now: Instant,
    ) -> Result<Self, Fault> {
        let query = Query::of(command, on_root)?;
        let mut checked = Self {
            media: None,
            events: None,
            armed: Vec::new(),
            signals: None,
            statistics: None,
            query,
        };
        for descriptor in &command.descriptors {
            match descriptor {
                Descriptor::Media(media) => checked.media = Some(media),
                Descriptor::Events(events) => {
                    checked.events = Some(events.as_ref());
                    checked.armed = events.as_ref().map_or(Ok(Vec::new()), |events| {
                        requested_events(events, on_root, config, now)
                    })?;
                }
                Descriptor::Statistics(statistics) => {
                    checked.statistics = Some(chosen_statistics(statistics)?)
                }
                Descriptor::Signals(items) => {
                    checked.signals = Some(signals::requested(items, config)?)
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
        if checked.query.selects() {
            return refuse!(UNSUPPORTED_VALUE, "only AuditValue and Subtract select by a value");
        }
        checked.media.and_then(|media| media.state.as_ref()).map_or(Ok(()), check_state)?;
        Ok(checked)
    }

    /// The properties in its TerminationState.
    pub(super) fn state(&self) -> &'c [Parameter] {
        self.media.and_then(|media| media.state.as_ref()).map_or(&[], |state| &state.properties)
    }

    pub(super) fn has_events_or_signals(&self) -> bool {
        self.events.flatten().is_some() || self.signals.iter().flatten().next().is_some()
    }

    /// Arms the events, if the command has an Events descriptor. Returns whether it has.
    pub(super) fn arm(&self, event_state: &mut EventState) -> bool {
        if let Some(events) = self.events {
            event_state.armed =
                events.map(|events| ArmedEvents::new(events.clone(), self.armed.clone()));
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
