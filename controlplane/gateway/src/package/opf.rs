//! The outgoing protocol filtering package.

use tidegate_shared::Direction;

use super::*;

pub(super) static PACKAGE: Package = Package {
    name: "opf",
    title: "outgoing protocol filtering",
    source: "H.248.43",
    properties: &[&FILTERING, &PROTOCOLS],
    statistics: &[&Statistic {
        name: "opf/dp",
        scope: Scope::Filters,
        spelling: Spelling::Unverified,
        summary: "Outgoing packets dropped by a filter that names a protocol",
        read: |reading| reading.discards.outgoing.by_protocol,
    }],
    refused: &[
        Refused {
            name: "opf/ulptf",
            code: ErrorCode::UNSUPPORTED_PROPERTY,
            reason: "use ports, or tgfw for payloads",
        },
        Refused {
            name: "opf/ulptm",
            code: ErrorCode::UNSUPPORTED_PROPERTY,
            reason: "use ports, or tgfw for payloads",
        },
    ],
    apply,
    ..Package::EMPTY
};

static FILTERING: Property = Property {
    name: "opf/iptf",
    kind: Kind::Boolean,
    place: Place::Filter,
    default: Some("OFF"),
    spelling: Spelling::Unverified,
    summary: "Filter on the IP protocol number",
};

static PROTOCOLS: Property = Property {
    name: "opf/iptm",
    kind: Kind::ProtocolRange,
    place: Place::Filter,
    default: None,
    spelling: Spelling::Unverified,
    summary: "The protocols that match",
};

fn apply(stream: &PlanInput<'_>, plan: &mut Plan) -> Result<(), Fault> {
    stream.apply_protocols(&FILTERING, &PROTOCOLS, Direction::Outgoing, plan)
}
