//! The incoming protocol filtering package.

use tidegate_shared::Direction;

use super::*;

pub(super) static PACKAGE: Package = Package {
    name: "ipf",
    title: "incoming protocol filtering",
    source: "H.248.43",
    properties: &[&FILTERING, &PROTOCOLS],
    statistics: &[&Statistic {
        name: "ipf/dp",
        scope: Scope::Filters,
        spelling: Spelling::Unverified,
        summary: "Incoming packets dropped by a filter that names a protocol",
        read: |reading| reading.discards.incoming.by_protocol,
    }],
    refused: &[
        Refused {
            name: "ipf/ulptf",
            code: ErrorCode::UNSUPPORTED_PROPERTY,
            reason: "use ports, or tgfw for payloads",
        },
        Refused {
            name: "ipf/ulptm",
            code: ErrorCode::UNSUPPORTED_PROPERTY,
            reason: "use ports, or tgfw for payloads",
        },
    ],
    apply,
    ..Package::EMPTY
};

static FILTERING: Property = Property {
    name: "ipf/iptf",
    kind: Kind::Boolean,
    place: Place::Filter,
    default: Some("OFF"),
    spelling: Spelling::Unverified,
    summary: "Filter on the IP protocol number",
};

static PROTOCOLS: Property = Property {
    name: "ipf/iptm",
    kind: Kind::ProtocolRange,
    place: Place::Filter,
    default: None,
    spelling: Spelling::Unverified,
    summary: "The protocols that match",
};

fn apply(stream: &PlanInput<'_>, plan: &mut Plan) -> Result<(), Fault> {
    stream.apply_protocols(&FILTERING, &PROTOCOLS, Direction::Incoming, plan)
}
