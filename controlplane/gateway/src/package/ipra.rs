//! The IP realm availability package. A realm is available while its interface has a carrier and
//! the host has one of its addresses.

use tidegate_h248::ast::{ParmValue, Value};

use super::*;

pub(super) static PACKAGE: Package = Package {
    name: "ipra",
    version: 1,
    title: "IP realm availability",
    source: "H.248.41",
    extends: Some(&ipdc::PACKAGE),
    properties: &[&Property {
        name: "ipra/ar",
        kind: Kind::List(&Kind::Text, 256),
        place: Place::RootList(|root| {
            let name = |&id| Value::quoted(&root.config.realms[usize::from(id)].name);
            root.available_realms.iter().map(name).collect()
        }),
        default: None,
        spelling: Spelling::Unverified,
        summary: "The realms that have a carrier and an address",
    }],
    events: &[&Event {
        name: "ipra/arc",
        spelling: Spelling::Unverified,
        summary: "Realms have become available (`nar`) or unavailable (`nur`)",
        detect: |occurrence, config| {
            let Occurrence::Realms { realms, up } = *occurrence else { return None };
            let realms = realms.iter().filter_map(|&id| config.realms.get(usize::from(id)));
            let names: Vec<_> = realms.map(|realm| Value::quoted(&realm.name)).collect();
            (!names.is_empty()).then(|| {
                vec![Parameter::new(if up { "nar" } else { "nur" }, ParmValue::Sublist(names))]
            })
        },
        ..Event::ON_ROOT
    }],
    ..Package::EMPTY
};
