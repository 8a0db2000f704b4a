//! The MGC information package: a note that a controller leaves for itself or its successor.

use super::*;

pub(super) static PACKAGE: Package = Package {
    name: "mgcinfo",
    version: 1,
    title: "MGC information",
    source: "H.248.45",
    properties: &[&Property {
        name: "mgcinfo/db",
        kind: Kind::Octets(128),
        place: Place::Note,
        default: None,
        spelling: Spelling::Verified,
        summary: "Stored unread, and returned by audits",
    }],
    ..Package::EMPTY
};
