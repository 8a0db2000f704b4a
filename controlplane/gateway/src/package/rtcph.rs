//! The RTCP handling package.

use super::*;

pub(super) static PACKAGE: Package = Package {
    name: "rtcph",
    version: 1,
    title: "RTCP handling",
    source: "H.248.57",
    properties: &[&RTCP_ALLOCATION],
    apply,
    ..Package::EMPTY
};

static RTCP_ALLOCATION: Property = Property {
    name: "rtcph/rsb",
    kind: Kind::Boolean,
    place: Place::Reservation(|plan, _| settings::on_off(plan.rtcp)),
    default: None,
    spelling: Spelling::Verified,
    summary: "Whether an RTP stream has RTCP, on the next port up. The default is `h248.rtcp_by_default`",
};

fn apply(stream: &PlanInput<'_>, plan: &mut Plan) -> Result<(), Fault> {
    plan.rtcp = stream
        .settings
        .number(&RTCP_ALLOCATION)
        .map_or(stream.config.rtcp_by_default, |on| on == 1);
    Ok(())
}
