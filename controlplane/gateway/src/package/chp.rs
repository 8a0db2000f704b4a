//! The congestion handling package.

use tidegate_h248::ast::Value;

use super::*;

pub(super) static PACKAGE: Package = Package {
    name: "chp",
    version: 1,
    title: "congestion handling",
    source: "H.248.10",
    events: &[&Event {
        name: "chp/mgcon",
        summary: "`reduction` is the percentage of new calls to hold back. It is sent when it changes, at most once a second; 0 ends it",
        detect: |occurrence, _| {
            let Occurrence::Congestion(percent) = occurrence else { return None };
            Some(vec![Parameter::new("reduction", Value::bare(percent))])
        },
        ..Event::ON_ROOT
    }],
    ..Package::EMPTY
};
