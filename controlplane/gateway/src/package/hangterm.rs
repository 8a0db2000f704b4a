//! The hanging termination detection package.

use std::time::Duration;

use super::*;

pub(super) static PACKAGE: Package = Package {
    name: "hangterm",
    version: 1,
    title: "hanging termination detection",
    source: "H.248.36",
    events: &[&Event {
        name: "hangterm/thb",
        parameters: &[Argument::optional("timerx", Kind::Integer(0, u32::MAX))],
        summary: "No command has named the termination for `timerx` seconds, or `timers.heartbeat`. It repeats; 0 turns it off",
        timer: Some(InactivityTimer {
            of: Inactivity::Commands,
            interval: |arguments, config| {
                arguments
                    .number("timerx")
                    .map_or(config.timing.heartbeat, |seconds| Duration::from_secs(seconds.into()))
            },
        }),
        ..Event::ON_CALLS
    }],
    ..Package::EMPTY
};
