//! The destination address and port filtering package.

use super::endpoint::EndpointProperties;
use super::*;

pub(super) static PACKAGE: Package = Package {
    name: "dapf",
    title: "destination address and port filtering",
    source: "H.248.43",
    properties: &[&ADDRESS_FILTERING, &ADDRESS_MASK, &PORT_FILTERING, &PORT, &PORT_RANGE],
    statistics: &[&Statistic {
        name: "dapf/dp",
        scope: Scope::Filters,
        spelling: Spelling::Unverified,
        summary: "Outgoing packets that any filter dropped",
        read: |reading| reading.discards.outgoing.all,
    }],
    apply,
    ..Package::EMPTY
};

static ADDRESS_FILTERING: Property = Property {
    name: "dapf/daf",
    kind: Kind::Boolean,
    place: Place::Filter,
    default: Some("OFF"),
    spelling: Spelling::Unverified,
    summary: "Filter on the destination address",
};

static ADDRESS_MASK: Property = Property {
    name: "dapf/dam",
    kind: Kind::AddressMask,
    place: Place::Filter,
    default: None,
    spelling: Spelling::Unverified,
    summary: "The addresses that match. Without it, the Remote address",
};

static PORT_FILTERING: Property = Property {
    name: "dapf/dpf",
    kind: Kind::Boolean,
    place: Place::Filter,
    default: Some("OFF"),
    spelling: Spelling::Unverified,
    summary: "Filter on the destination port",
};

static PORT: Property = Property {
    name: "dapf/dpr",
    kind: Kind::Integer(0, 65_535),
    place: Place::Filter,
    default: None,
    spelling: Spelling::Unverified,
    summary: "The port that matches, as `gm/spr`",
};

static PORT_RANGE: Property = Property {
    name: "dapf/dprr",
    kind: Kind::PortRange,
    place: Place::Filter,
    default: None,
    spelling: Spelling::Unverified,
    summary: "The ports that match, as `gm/sprr`",
};

fn apply(stream: &PlanInput<'_>, plan: &mut Plan) -> Result<(), Fault> {
    let properties = EndpointProperties {
        address_filtering: &ADDRESS_FILTERING,
        mask: &ADDRESS_MASK,
        port_filtering: &PORT_FILTERING,
        port: &PORT,
        range: &PORT_RANGE,
    };
    if let Some(filters) = properties.filters(stream)? {
        plan.filtering().destination = Some(filters);
    }
    Ok(())
}
