//! This gateway's own package for the session information that Y.2111 clause 7.2.3.2 lets a PD-FE
//! leave with its PE-FE. `mgcinfo/db` is too short for a Call-ID.

use super::*;

pub(super) static PACKAGE: Package = Package {
    name: "tgrec",
    version: 1,
    title: "session record",
    source: "Tidegate",
    properties: &[&Property {
        name: "tgrec/data",
        kind: Kind::Octets(16 << 10),
        place: Place::Note,
        default: None,
        spelling: Spelling::Verified,
        summary: "Stored unread, and returned by audits. `tidegate controller` keeps its sessions here",
    }],
    ..Package::EMPTY
};
