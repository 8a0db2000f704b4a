//! The inactivity timer package: the gateway checks that its controller is there.

use std::time::Duration;

use super::*;

pub(super) static PACKAGE: Package = Package {
    name: "it",
    version: 1,
    title: "inactivity timer",
    source: "H.248.14",
    events: &[&Event {
        name: "it/ito",
        parameters: &[Argument::optional("mit", Kind::Integer(0, 65_535))],
        summary: "The controller has sent nothing for `mit` × 10 ms, or `timers.inactivity`; 0 turns it off. With no answer, the gateway fails over",
        timer: Some(InactivityTimer {
            of: Inactivity::Controller,
            interval: |arguments, config| {
                arguments
                    .number("mit")
                    .map_or(config.timing.inactivity, |units| Duration::from_millis(10) * units)
            },
        }),
        ..Event::ON_ROOT
    }],
    ..Package::EMPTY
};
