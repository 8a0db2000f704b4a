//! The packet size package.

use super::*;

pub(super) static PACKAGE: Package = Package {
    name: "pacs",
    version: 1,
    title: "packet size",
    source: "H.248.53",
    extends: Some(&tman::PACKAGE),
    properties: &[&LARGEST, &LEAST_CHARGED],
    statistics: &[&Statistic {
        name: "pacs/dp",
        scope: Scope::Sizing,
        spelling: Spelling::Verified,
        summary: "Packets that were dropped for their size",
        read: |reading| reading.too_large,
    }],
    apply,
    ..Package::EMPTY
};

static LARGEST: Property = Property {
    name: "pacs/m",
    kind: Kind::Integer(1, u32::MAX),
    place: Place::Call,
    default: None,
    spelling: Spelling::Unverified,
    summary: "The largest packet that is received, in bytes from the IP header",
};

static LEAST_CHARGED: Property = Property {
    name: "pacs/mpu",
    kind: Kind::Integer(0, 65_535),
    place: Place::Call,
    default: None,
    spelling: Spelling::Unverified,
    summary: "The policer counts a smaller packet as this many bytes",
};

fn apply(PlanInput { settings, .. }: &PlanInput<'_>, plan: &mut Plan) -> Result<(), Fault> {
    let (largest, least) = (settings.number(&LARGEST), settings.number(&LEAST_CHARGED));
    if largest.zip(least).is_some_and(|(largest, least)| least > largest) {
        return refuse!(CONFLICTING_VALUES, "pacs/mpu is above pacs/m");
    } else if largest.or(least).is_some() {
        (plan.handling().largest_packet, plan.handling().least_charge) =
            (largest, least.unwrap_or(0) as u16);
    }
    Ok(())
}
