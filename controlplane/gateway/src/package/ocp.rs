//! The overload control package.

use super::*;

pub(super) static PACKAGE: Package = Package {
    name: "ocp",
    version: 1,
    title: "overload control",
    source: "H.248.11",
    events: &[&Event {
        name: "ocp/mg_overload",
        spelling: Spelling::Unverified,
        summary: "One for each Add to a new context that comes during overload",
        detect: |occurrence, _| matches!(occurrence, Occurrence::Overloaded).then(Vec::new),
        ..Event::ON_ROOT
    }],
    ..Package::EMPTY
};
