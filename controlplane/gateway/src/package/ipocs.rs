//! The IP layer octet count statistics package.

use super::*;

pub(super) static PACKAGE: Package = Package {
    name: "ipocs",
    version: 1,
    title: "IP layer octet count statistics",
    source: "H.248.61",
    statistics: &[
        &Statistic {
            name: "ipocs/ipos",
            scope: Scope::Calls,
            spelling: Spelling::Unverified,
            summary: "`nt/os`, with the IP and UDP headers",
            read: |reading| reading.ip_octets.outgoing,
        },
        &Statistic {
            name: "ipocs/ipor",
            scope: Scope::Calls,
            spelling: Spelling::Unverified,
            summary: "`nt/or`, with the IP and UDP headers but not IPv4 options",
            read: |reading| reading.ip_octets.incoming,
        },
    ],
    ..Package::EMPTY
};
