//! The network package.

use tidegate_h248::ast::Value;

use super::*;

pub(super) static PACKAGE: Package = Package {
    name: "nt",
    version: 1,
    title: "network",
    source: "H.248.1 E.11",
    properties: &[&JITTER_BUFFER],
    events: &[&NETWORK_FAILURE],
    statistics: &[
        &Statistic {
            name: "nt/dur",
            scope: Scope::Media,
            spelling: Spelling::Verified,
            summary: "Milliseconds since the Add",
            read: |reading| reading.duration.as_millis() as u64,
        },
        &Statistic {
            name: "nt/os",
            scope: Scope::Media,
            spelling: Spelling::Verified,
            summary: "Octets of UDP payload sent, RTCP included",
            read: |reading| (reading.sent.rtp + reading.sent.rtcp).octets,
        },
        &Statistic {
            name: "nt/or",
            scope: Scope::Media,
            spelling: Spelling::Verified,
            summary: "Octets of UDP payload that passed the filter, the gate and the policer, RTCP included",
            read: |reading| (reading.received.rtp + reading.received.rtcp).octets,
        },
    ],
    refused: &[Refused {
        name: "nt/qualert",
        code: ErrorCode::CANNOT_DETECT_EVENT,
        reason: "the gateway does not rate quality",
    }],
    ..Package::EMPTY
};

static JITTER_BUFFER: Property = Property {
    name: "nt/jit",
    kind: Kind::Integer(0, u32::MAX),
    place: Place::LocalControl,
    default: None,
    spelling: Spelling::Verified,
    summary: "The largest jitter buffer, in milliseconds. The gateway buffers nothing, which meets any limit",
};

static NETWORK_FAILURE: Event = Event {
    name: "nt/netfail",
    summary: "The interface has lost its carrier; `cs` names it. A ServiceChange with Restart and reason 900 follows when it is back",
    detect: |occurrence, _| {
        let Occurrence::LinkDown { interface } = occurrence else { return None };
        Some(vec![Parameter::new("cs", Value::quoted(&format!("{interface} has no carrier")))])
    },
    ..Event::PLAIN
};
