//! The differentiated services package: marking of sent packets.

use tidegate_shared::Marking;

use super::*;
use crate::config::DscpForm;

pub(super) static PACKAGE: Package = Package {
    name: "ds",
    version: 2,
    title: "differentiated services",
    source: "H.248.52",
    properties: &[&CODE_POINT, &TAGGING],
    apply,
    ..Package::EMPTY
};

static CODE_POINT: Property = Property {
    name: "ds/dscp",
    kind: Kind::Octet,
    place: Place::LocalControl,
    default: Some("00"),
    spelling: Spelling::Verified,
    summary: "The DSCP of sent packets, read as `h248.dscp` says. The ECN bits are kept",
};

static TAGGING: Property = Property {
    name: "ds/tb",
    kind: Kind::Enumeration(&["MARK", "SET", "COPY"]),
    place: Place::LocalControl,
    default: Some("MARK"),
    spelling: Spelling::Unverified,
    summary: "`COPY` keeps the received DSCP; the other two use `ds/dscp`",
};

fn apply(PlanInput { settings, config, .. }: &PlanInput<'_>, plan: &mut Plan) -> Result<(), Fault> {
    let written = settings.number(&CODE_POINT).unwrap_or(0) as u8;
    let mirrored = config.mirrored_octets || config.dscp_form == DscpForm::Mirrored;
    let octet = if mirrored { written.reverse_bits() } else { written };
    let code_point = match (config.dscp_form, octet) {
        (DscpForm::Auto | DscpForm::SixBit, ..=0x3f) => octet,
        (DscpForm::SixBit, _) => {
            return refuse!(
                UNSUPPORTED_VALUE,
                "ds/dscp is read as six bits, and {octet:02X} is above 3F"
            );
        }
        _ => octet >> 2,
    };
    let marking = if settings.text(&TAGGING) == Some("COPY") {
        Marking::Copy
    } else {
        Marking::Set(code_point)
    };
    plan.marking = settings.written(&CODE_POINT).or(settings.written(&TAGGING)).and(Some(marking));
    Ok(())
}
