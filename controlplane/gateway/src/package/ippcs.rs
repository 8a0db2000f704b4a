//! The IP layer packet count statistics package.

use super::*;
use crate::model::{RTCP, RTP};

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
            read: |reading| (reading.sent[RTP] + reading.sent[RTCP]).packets,
        },
        &Statistic {
            name: "ippcs/ippr",
            scope: Scope::Calls,
            spelling: Spelling::Unverified,
            summary: "Packets that passed the filter, the gate and the policer, RTCP included",
            read: |reading| (reading.received[RTP] + reading.received[RTCP]).packets,
        },
    ],
    ..Package::EMPTY
};
