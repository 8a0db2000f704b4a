//! The RTP package.

use super::*;

pub(super) static PACKAGE: Package = Package {
    name: "rtp",
    version: 2,
    title: "RTP",
    source: "H.248.1 E.12",
    extends: Some(&nt::PACKAGE),
    statistics: &[
        &Statistic {
            name: "rtp/ps",
            scope: Scope::Media,
            spelling: Spelling::Verified,
            summary: "Packets sent from the RTP port",
            read: |reading| reading.sent.rtp.packets,
        },
        &Statistic {
            name: "rtp/pr",
            scope: Scope::Media,
            spelling: Spelling::Verified,
            summary: "Packets on the RTP port that passed the filter, the gate and the policer",
            read: |reading| reading.received.rtp.packets,
        },
        &Statistic {
            name: "rtp/pl",
            scope: Scope::Measured,
            spelling: Spelling::Verified,
            summary: "The percentage of RTP packets lost before the gateway, times 2^32",
            read: |reading| {
                ((u128::from(reading.quality.lost) * 100) << 32)
                    .checked_div(reading.quality.expected.into())
                    .unwrap_or(0) as u64
            },
        },
        &Statistic {
            name: "rtp/cpl",
            scope: Scope::Measured,
            spelling: Spelling::Unverified,
            summary: "The number of those packets",
            read: |reading| reading.quality.lost,
        },
        &Statistic {
            name: "rtp/jit",
            scope: Scope::Measured,
            spelling: Spelling::Verified,
            summary: "The interarrival jitter of RFC 3550, in timestamp units. Of several streams, the greatest",
            read: |reading| reading.quality.jitter,
        },
        &Statistic {
            name: "rtp/delay",
            scope: Scope::Unknown,
            spelling: Spelling::Verified,
            summary: "Always returned without a value: a relay sends no RTCP of its own to measure it with",
            read: |_| 0,
        },
    ],
    refused: &[Refused {
        name: "rtp/pltrans",
        code: ErrorCode::CANNOT_DETECT_EVENT,
        reason: "a relay passes every payload format alike",
    }],
    ..Package::EMPTY
};
