//! The VLAN package. A realm has one VLAN, so a tag is another way to name a realm.

use tidegate_h248::ast::Value;

use super::*;

pub(super) static PACKAGE: Package = Package {
    name: "vlan",
    version: 1,
    title: "VLAN",
    source: "H.248.56",
    properties: &[&TAGS, &PRIORITY],
    apply,
    ..Package::EMPTY
};

static TAGS: Property = Property {
    name: "vlan/tags",
    kind: Kind::List(&Kind::Integer(0, 4094), 1),
    place: Place::Reservation(|plan, config| {
        Value::bare(config.realms[usize::from(plan.realm)].vlan_id())
    }),
    default: None,
    spelling: Spelling::Unverified,
    summary: "The VLAN of the stream's realm, or 0. Without `ipdc/realm` it chooses a realm that has it",
};

static PRIORITY: Property = Property {
    name: "vlan/pri",
    kind: Kind::List(&Kind::Integer(0, 7), 1),
    place: Place::Call,
    default: None,
    spelling: Spelling::Unverified,
    summary: "802.1p of sent packets. Without it, the realm's priority for their DSCP",
};

fn apply(PlanInput { settings, config, .. }: &PlanInput<'_>, plan: &mut Plan) -> Result<(), Fault> {
    let first = |property| settings.list(property).next().and_then(settings::integer);
    let own = &config.realms[usize::from(plan.realm)];
    if let Some(tag) = first(&TAGS).filter(|&tag| tag != own.vlan_id().into()) {
        let others =
            config.realms.iter().zip(0..).filter(|(realm, _)| tag == realm.vlan_id().into());
        match others.min_by_key(|(realm, _)| realm.interface != own.interface) {
            None => return refuse!(UNSUPPORTED_VALUE, "no realm has VLAN {tag}"),
            _ if settings.written(&ipdc::REALM).is_some() => {
                return refuse!(CONFLICTING_VALUES, "realm {} does not have VLAN {tag}", own.name);
            }
            Some((_, id)) => plan.realm = id,
        }
    }
    match (first(&PRIORITY), &config.realms[usize::from(plan.realm)]) {
        (None, _) => {}
        (_, realm) if realm.vlan.is_none() => {
            return refuse!(
                CONFLICTING_VALUES,
                "vlan/pri needs a tag, and realm {} has none",
                realm.name
            );
        }
        (Some(priority), _) => plan.handling().priority = Some(priority as u8),
    }
    Ok(())
}
