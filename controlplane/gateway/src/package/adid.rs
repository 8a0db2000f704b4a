//! The application data inactivity detection package.

use std::time::Duration;

use super::*;

pub(super) static PACKAGE: Package = Package {
    name: "adid",
    version: 1,
    title: "application data inactivity detection",
    source: "H.248.40",
    events: &[&Event {
        name: "adid/ipstop",
        parameters: &[
            Argument::optional("dt", Kind::Integer(1, u32::MAX)),
            Argument::optional("dir", Kind::Enumeration(&["IN", "OUT", "BOTH"])),
        ],
        spelling: Spelling::Unverified,
        summary: "No packet, RTCP included, has passed in the direction `dir` (by default, in either) for `dt` seconds, or `timers.media_stop`. It comes up to a quarter late, and repeats",
        timer: Some(InactivityTimer {
            of: Inactivity::Media,
            interval: |arguments, config| {
                arguments
                    .number("dt")
                    .map_or(config.timing.media_stop, |seconds| Duration::from_secs(seconds.into()))
            },
        }),
        ..Event::ON_CALLS
    }],
    ..Package::EMPTY
};
