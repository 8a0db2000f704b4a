//! The filter group package. Its procedures are in `command/filters.rs`.

use tidegate_h248::ast::{Parameter, Value};

use super::*;

pub(super) static PACKAGE: Package = Package {
    name: "filtgrp",
    title: "filter group",
    source: "H.248.76",
    properties: &[&FILTERING_CONTEXT, &GROUP_ID, &ORDER],
    apply,
    ..Package::EMPTY
};

pub(crate) static FILTERING_CONTEXT: Property = Property {
    name: "filtgrp/fc",
    kind: Kind::Enumeration(&["FILT"]),
    place: Place::Context,
    default: None,
    spelling: Spelling::Verified,
    summary: "Makes a new context a filter group",
};

pub(crate) static GROUP_ID: Property = Property {
    name: "filtgrp/fgid",
    kind: Kind::List(&Kind::Text, 64),
    place: Place::Groups,
    default: Some(""),
    spelling: Spelling::Verified,
    summary: "The groups that apply, in order; one empty string for none. In ContextAttr, the identifier of the group",
};

pub(crate) static ORDER: Property = Property {
    name: "filtgrp/rfo",
    kind: Kind::Integer(1, u32::MAX),
    place: Place::Order,
    default: None,
    spelling: Spelling::Verified,
    summary: "The place of a filter in its group, lowest first",
};

pub(crate) fn order(order: u32) -> Parameter {
    Parameter::new(ORDER.name, Value::bare(order))
}

/// The identifiers of the groups that these properties name.
pub(crate) fn named_groups(properties: &[Parameter]) -> impl Iterator<Item = &str> {
    let lists = properties.iter().filter(|property| property.name.is(GROUP_ID.name));
    lists.flat_map(|list| list.value.values()).map(Value::as_str).filter(|id| !id.is_empty())
}

pub(crate) fn order_of(settings: &Settings) -> Option<u32> {
    settings.number(&ORDER)
}

fn apply(stream: &PlanInput<'_>, plan: &mut Plan) -> Result<(), Fault> {
    for group in stream.settings.list(&GROUP_ID).filter_map(|id| stream.groups.published(id)) {
        plan.filtering().groups.push(group);
    }
    Ok(())
}
