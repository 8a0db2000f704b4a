//! The events that a controller has asked a termination to detect (clause 7.1.9).
//!
//! This file checks an Events descriptor against the packages' declarations. It changes nothing.

use std::time::Instant;

use tidegate_h248::ast::{self, EventParameter, Name};

use crate::config::Config;
use crate::fault::{Fault, refuse};
use crate::package::{Arguments, Event, expand, offered};

/// An Events descriptor in force.
pub(crate) struct ArmedEvents {
    /// The descriptor as the controller wrote it, which is how an audit returns it.
    pub(crate) descriptor: ast::Events,
    /// Its events, with wildcards expanded.
    pub(crate) events: Vec<ArmedEvent>,
}

#[derive(Clone)]
pub(crate) struct ArmedEvent {
    pub(crate) event: &'static Event,
    /// Clause 6.2.3: an event is reported under the package by which it was asked for.
    pub(crate) name: Name,
    /// The stream to which the event is limited.
    pub(crate) stream: Option<u16>,
    pub(crate) arguments: Arguments,
    /// For an event with an inactivity timer: when the timer last started.
    pub(super) inactive_since: Instant,
    /// For a timer on media: the count of packets when it was last looked at.
    pub(super) packets: Option<u64>,
}

impl ArmedEvents {
    pub(crate) fn new(descriptor: ast::Events, events: Vec<ArmedEvent>) -> Box<Self> {
        Box::new(Self { descriptor, events })
    }
}

/// Checks an Events descriptor for ROOT or for another termination, and gives the events to arm.
pub(crate) fn requested_events(
    events: &ast::Events,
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
                inactive_since: now,
                packets: None,
            }));
        }
    }
    Ok(armed)
}
