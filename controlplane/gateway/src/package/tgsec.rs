//! Tidegate's own package for SRTP, ICE and DTLS. Those follow from the SDP, so all that it adds is a
//! way to give a key again. A controller can tell by the package that the gateway has them.

use super::*;

pub(super) static PACKAGE: Package = Package {
    name: "tgsec",
    version: 1,
    title: "SRTP, ICE and DTLS",
    source: "Tidegate",
    properties: &[&USED],
    apply,
    ..Package::EMPTY
};

static USED: Property = Property {
    name: "tgsec/used",
    kind: Kind::Boolean,
    place: Place::Call,
    default: Some("OFF"),
    spelling: Spelling::Verified,
    summary: "Local's key may have been used by an earlier termination, so each source is sent under a random SSRC",
};

fn apply(PlanInput { settings, .. }: &PlanInput<'_>, plan: &mut Plan) -> Result<(), Fault> {
    if settings.is_on(&USED) {
        plan.handling().has_used_keys = true;
    }
    Ok(())
}
