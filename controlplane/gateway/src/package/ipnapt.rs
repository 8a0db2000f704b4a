//! The IP NAPT traversal package: latching to the address from which media really comes.

use tidegate_h248::ast::SignalType;

use super::*;

pub(super) static PACKAGE: Package = Package {
    name: "ipnapt",
    version: 1,
    title: "IP NAPT traversal",
    source: "H.248.37",
    signals: &[&Signal {
        name: "ipnapt/latch",
        kind: SignalType::Brief,
        parameters: &[Argument::required("napt", Kind::Enumeration(&["OFF", "LATCH", "RELATCH"]))],
        spelling: Spelling::Verified,
        summary: "Send to the first source that passes the filters, and drop all others. It plays until RTP has latched",
        read: |arguments, _| {
            Ok(SignalAction::Latch(match arguments.text("napt") {
                Some("LATCH") => NaptMode::Latch,
                Some("RELATCH") => NaptMode::Relatch,
                _ => NaptMode::Off,
            }))
        },
    }],
    ..Package::EMPTY
};
