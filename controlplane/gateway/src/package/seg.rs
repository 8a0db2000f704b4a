//! The segmentation package: the sizes and timers of replies in several messages.

use super::root::ms;
use super::*;
use crate::limits::MAX_MESSAGE;

pub(super) static PACKAGE: Package = Package {
    name: "seg",
    version: 1,
    title: "segmentation",
    source: "H.248.1 version 3",
    extends: Some(&root::PACKAGE),
    properties: &[
        &Property {
            name: "seg/MGSegmentationTimerValue",
            kind: Kind::Integer(1, 600_000),
            place: Place::Root(
                |root, _| root.own_segment_timer.as_millis() as u64,
                Some(|root, value| root.own_segment_timer = ms(value)),
            ),
            default: None,
            spelling: Spelling::Verified,
            summary: "Milliseconds that the gateway waits for a reply's next segment before it asks again; 4000 at first",
        },
        &Property {
            name: "seg/MGCSegmentationTimerValue",
            kind: Kind::Integer(1, 600_000),
            place: Place::Root(
                |root, _| root.peer_segment_timer.as_millis() as u64,
                Some(|root, value| root.peer_segment_timer = ms(value)),
            ),
            default: None,
            spelling: Spelling::Verified,
            summary: "Milliseconds for which the gateway repeats segments that are not acknowledged; at first `timers.give_up`",
        },
        &Property {
            name: "seg/MGMaxPDUSize",
            kind: Kind::Integer(1, u32::MAX),
            place: Place::Root(|_, _| MAX_MESSAGE as u64, None),
            default: None,
            spelling: Spelling::Verified,
            summary: "The longest message that the gateway reads, in octets",
        },
        &Property {
            name: "seg/MGCMaxPDUSize",
            kind: Kind::Integer(1400, u32::MAX),
            place: Place::Root(
                |root, _| root.peer_message_size.into(),
                Some(|root, value| root.peer_message_size = value),
            ),
            default: None,
            spelling: Spelling::Verified,
            summary: "The longest reply that the gateway sends in one message; 65507 at first",
        },
    ],
    ..Package::EMPTY
};
