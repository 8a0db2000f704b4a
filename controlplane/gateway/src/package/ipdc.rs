//! The IP domain connection package: which realm a stream is in.

use tidegate_h248::ast::Value;

use super::*;

pub(super) static PACKAGE: Package = Package {
    name: "ipdc",
    version: 1,
    title: "IP domain connection",
    source: "H.248.41",
    properties: &[&REALM],
    apply,
    ..Package::EMPTY
};

pub(crate) static REALM: Property = Property {
    name: "ipdc/realm",
    kind: Kind::Text,
    place: Place::Reservation(|plan, config| {
        Value::quoted(&config.realms[usize::from(plan.realm)].name)
    }),
    default: None,
    spelling: Spelling::Verified,
    summary: "The realm that gives the stream its address and ports. It cannot change while it has them",
};

fn apply(stream: &PlanInput<'_>, plan: &mut Plan) -> Result<(), Fault> {
    let Some(name) = stream.settings.text(&REALM) else { return Ok(()) };
    match stream
        .config
        .realms
        .iter()
        .zip(0..)
        .find(|(realm, _)| realm.name.eq_ignore_ascii_case(name))
    {
        Some((_, id)) => plan.realm = id,
        None => return refuse!(UNSUPPORTED_VALUE, "ipdc/realm: there is no realm '{name:.60}'"),
    }
    Ok(())
}
