//! The latching statistics package.

use super::*;

pub(super) static PACKAGE: Package = Package {
    name: "lstat",
    version: 1,
    title: "latching statistics",
    source: "H.248.37",
    extends: Some(&ipnapt::PACKAGE),
    statistics: &[&Statistic {
        name: "lstat/dp",
        scope: Scope::Latching,
        spelling: Spelling::Unverified,
        summary: "Packets that passed the filters, and were dropped for not coming from the latched source",
        read: |reading| reading.not_latched,
    }],
    ..Package::EMPTY
};
