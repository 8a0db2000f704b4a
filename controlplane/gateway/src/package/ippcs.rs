//! The IP layer packet count statistics package.

use super::*;

pub(super) static PACKAGE: Package = Package {
    name: "ippcs",
    version: 1,
    title: "IP layer packet count statistics",
    source: "H.248.61",
    statistics: &[
        &Statistic {
            name: "ippcs/ipps",
            scope: Scope::Calls,
            spelling: Spelling::Unverified,
            summary: "Packets sent, RTCP included",
            read: |reading| (reading.sent.rtp + reading.sent.rtcp).packets,
        },
        &Statistic {
            name: "ippcs/ippr",
            scope: Scope::Calls,
            spelling: Spelling::Unverified,
            summary: "Packets that passed the filter, the gate and the policer, RTCP included",
            read: |reading| (reading.received.rtp + reading.received.rtcp).packets,
        },
    ],
    ..Package::EMPTY
};
