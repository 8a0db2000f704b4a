//! The IP realm availability package. A realm is available while its interface has a carrier.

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
        place: Place::RootList(|model| {
            let realms = model.config.realms.iter().zip(0..);
            let available =
                realms.filter(|&(_, id)| model.interfaces[usize::from(model.interface_of(id))].up);
            available.map(|(realm, _)| Value::quoted(&realm.name)).collect()
        }),
        default: None,
        spelling: Spelling::Unverified,
        summary: "The realms whose interface has a carrier",
    }],
    events: &[&Event {
        name: "ipra/arc",
        spelling: Spelling::Unverified,
        summary: "Realms have become available (`nar`) or unavailable (`nur`)",
        detect: |occurrence, config| {
            let Occurrence::Realms { interface, up } = *occurrence else { return None };
            let realms = config.realms.iter().filter(|realm| realm.interface == interface);
            let names: Vec<_> = realms.map(|realm| Value::quoted(&realm.name)).collect();
            (!names.is_empty()).then(|| {
                vec![Parameter::new(if up { "nar" } else { "nur" }, ParmValue::Sublist(names))]
            })
        },
        ..Event::ON_ROOT
    }],
    ..Package::EMPTY
};
