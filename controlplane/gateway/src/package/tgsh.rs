//! This gateway's own package for shaping, which no Recommendation covers.

use std::time::Duration;

use super::*;

pub(super) static PACKAGE: Package = Package {
    name: "tgsh",
    version: 1,
    title: "shaping",
    source: "Tidegate",
    properties: &[&DELAY],
    apply,
    ..Package::EMPTY
};

static DELAY: Property = Property {
    name: "tgsh/delay",
    kind: Kind::Integer(0, 1000),
    place: Place::Call,
    default: None,
    spelling: Spelling::Verified,
    summary: "Milliseconds for which a packet may wait for the policer before it is dropped. The default is the realm's `shaping`",
};

fn apply(PlanInput { settings, config, .. }: &PlanInput<'_>, plan: &mut Plan) -> Result<(), Fault> {
    let written = settings.number(&DELAY).map(|delay| Duration::from_millis(delay.into()));
    let delay = written.unwrap_or(config.policy(plan.realm).shaping);
    if !delay.is_zero() {
        plan.handling().longest_delay = delay;
    }
    Ok(())
}
