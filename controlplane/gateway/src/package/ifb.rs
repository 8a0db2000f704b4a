//! The incoming filtering behaviour package.

use tidegate_shared::Direction;

use super::*;

pub(super) static PACKAGE: Package = Package {
    name: "ifb",
    title: "incoming filtering behaviour",
    source: "H.248.43",
    properties: &[&MODE],
    apply,
    ..Package::EMPTY
};

static MODE: Property = Property {
    name: "ifb/fm",
    kind: Kind::Enumeration(&["PERMIT", "DENY"]),
    place: Place::Filter,
    default: Some("PERMIT"),
    spelling: Spelling::Verified,
    summary: "What becomes of incoming packets that match",
};

fn apply(stream: &PlanInput<'_>, plan: &mut Plan) -> Result<(), Fault> {
    stream.apply_action(&MODE, Direction::Incoming, plan);
    Ok(())
}
