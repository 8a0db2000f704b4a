//! The gate management package: filtering on the source of received packets, and setting that of
//! sent ones.

use super::endpoint::EndpointProperties;
use super::settings::Decoded;
use super::*;

pub(super) static PACKAGE: Package = Package {
    name: "gm",
    version: 2,
    title: "gate management",
    source: "H.248.43",
    extends: Some(&rtcph::PACKAGE),
    properties: &[
        &ADDRESS_FILTERING,
        &ADDRESS_MASK,
        &PORT_FILTERING,
        &PORT,
        &PORT_RANGE,
        &SETS_ADDRESS,
        &SOURCE_ADDRESS,
        &SETS_PORT,
        &SOURCE_PORT,
    ],
    statistics: &[&Statistic {
        name: "gm/dp",
        scope: Scope::Both,
        spelling: Spelling::Verified,
        summary: "Incoming packets that any filter dropped",
        read: |reading| reading.filtered + reading.discards.incoming.all,
    }],
    apply,
    ..Package::EMPTY
};

static ADDRESS_FILTERING: Property = Property {
    name: "gm/saf",
    kind: Kind::Boolean,
    place: Place::Filter,
    default: Some("OFF"),
    spelling: Spelling::Verified,
    summary: "Filter on the source address",
};

static ADDRESS_MASK: Property = Property {
    name: "gm/sam",
    kind: Kind::AddressMask,
    place: Place::Filter,
    default: None,
    spelling: Spelling::Verified,
    summary: "The addresses that match. Without it, the Remote address; without that, none",
};

static PORT_FILTERING: Property = Property {
    name: "gm/spf",
    kind: Kind::Boolean,
    place: Place::Filter,
    default: Some("OFF"),
    spelling: Spelling::Verified,
    summary: "Filter on the source port",
};

static PORT: Property = Property {
    name: "gm/spr",
    kind: Kind::Integer(0, 65_535),
    place: Place::Filter,
    default: None,
    spelling: Spelling::Verified,
    summary: "The port that matches; for RTCP, the next one up. Without it, the Remote port",
};

static PORT_RANGE: Property = Property {
    name: "gm/sprr",
    kind: Kind::PortRange,
    place: Place::Filter,
    default: None,
    spelling: Spelling::Unverified,
    summary: "The ports that match; for RTCP, one more at the top",
};

static SETS_ADDRESS: Property = Property {
    name: "gm/esas",
    kind: Kind::Boolean,
    place: Place::Call,
    default: Some("OFF"),
    spelling: Spelling::Verified,
    summary: "Send from `lsa`, not from Local's address",
};

static SOURCE_ADDRESS: Property = Property {
    name: "gm/lsa",
    kind: Kind::AddressMask,
    place: Place::Call,
    default: None,
    spelling: Spelling::Verified,
    summary: "That address: a single one",
};

static SETS_PORT: Property = Property {
    name: "gm/esps",
    kind: Kind::Boolean,
    place: Place::Call,
    default: Some("OFF"),
    spelling: Spelling::Verified,
    summary: "Send from `lsp`, not from Local's port",
};

static SOURCE_PORT: Property = Property {
    name: "gm/lsp",
    kind: Kind::Integer(1, 65_534),
    place: Place::Call,
    default: None,
    spelling: Spelling::Verified,
    summary: "That port; for RTCP, the next one up",
};

fn apply_source(
    PlanInput { settings, ipv6, .. }: &PlanInput<'_>,
    plan: &mut Plan,
) -> Result<(), Fault> {
    if settings.is_on(&SETS_ADDRESS) {
        let Some(Decoded::Mask(mask)) = settings.get(&SOURCE_ADDRESS) else {
            return refuse!(INFORMATION_MISSING, "gm/esas is ON without gm/lsa");
        };
        let Some(address) = mask.single().filter(|&address| tidegate_rsvp::is_unicast(address))
        else {
            return refuse!(UNSUPPORTED_VALUE, "gm/lsa must be one unicast address");
        };
        if ipv6.is_some_and(|ipv6| ipv6 != address.is_ipv6()) {
            return refuse!(CONFLICTING_VALUES, "gm/lsa is not of the stream's address family");
        }
        plan.handling().source_address = Some(address);
    }
    if settings.is_on(&SETS_PORT) {
        let Some(port) = settings.number(&SOURCE_PORT) else {
            return refuse!(INFORMATION_MISSING, "gm/esps is ON without gm/lsp");
        };
        plan.handling().source_port = Some(port as u16);
    }
    Ok(())
}

fn apply(stream: &PlanInput<'_>, plan: &mut Plan) -> Result<(), Fault> {
    let properties = EndpointProperties {
        address_filtering: &ADDRESS_FILTERING,
        mask: &ADDRESS_MASK,
        port_filtering: &PORT_FILTERING,
        port: &PORT,
        range: &PORT_RANGE,
    };
    plan.source = properties.filters(stream)?;
    apply_source(stream, plan)
}
