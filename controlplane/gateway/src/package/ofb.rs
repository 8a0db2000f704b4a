//! The outgoing filtering behaviour package.

use tidegate_shared::Direction;

use super::*;

pub(super) static PACKAGE: Package = Package {
    name: "ofb",
    title: "outgoing filtering behaviour",
    source: "H.248.43",
    properties: &[&MODE],
    apply,
    ..Package::EMPTY
};

static MODE: Property = Property {
    name: "ofb/fm",
    kind: Kind::Enumeration(&["PERMIT", "DENY"]),
    place: Place::Filter,
    default: Some("PERMIT"),
    spelling: Spelling::Unverified,
    summary: "What becomes of outgoing packets that match",
};

fn apply(stream: &PlanInput<'_>, plan: &mut Plan) -> Result<(), Fault> {
    stream.apply_action(&MODE, Direction::Outgoing, plan);
    Ok(())
}
