//! Profiles (clause 13), as data. Those in force decide which packages and limits apply.

use std::fmt;
use std::ops::RangeInclusive;
use std::str::FromStr;

use crate::Config;
use crate::model::MAX_TERMINATIONS;

#[derive(Debug, PartialEq, Eq)]
pub(crate) struct Declaration {
    /// The first is the one to write. The others are in use too.
    pub(crate) names: &'static [&'static str],
    pub(crate) interface: &'static str,
    pub(crate) versions: RangeInclusive<u8>,
    pub(crate) packages: &'static [&'static str],
    pub(crate) limits: Limits,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Limits {
    /// In a context.
    pub(crate) terminations: usize,
    /// Requests in a message.
    pub(crate) transactions: usize,
    /// In a transaction.
    pub(crate) commands: usize,
    pub(crate) segments_over_udp: bool,
}

const UNLIMITED: Limits = Limits {
    terminations: MAX_TERMINATIONS,
    transactions: 1024,
    commands: 4096,
    segments_over_udp: true,
};

/// TS 29.334 clauses 5.10, 5.12 and 5.14. TS 29.238 follows it closely.
const IMS_LIMITS: Limits = Limits { transactions: 10, segments_over_udp: false, ..UNLIMITED };
const IMS_PACKAGES: &[&str] = &[
    "g", "root", "gm", "tman", "ds", "ipdc", "ipnapt", "hangterm", "rtcph", "it", "ocp", "chp",
    "ipra", "adid",
];

pub(crate) static PROFILES: &[Declaration] = &[
    Declaration {
        names: &["ETSI_BGF"],
        interface: "Ia",
        versions: 1..=3,
        packages: &[
            "g", "root", "nt", "ds", "gm", "tman", "ipnapt", "ipdc", "rtcph", "rtp", "vlan",
            "mgcinfo", "it", "seg", "ocp", "adid", "hangterm", "adr", "lstat", "ipra", "tmanr",
        ],
        limits: Limits { terminations: 2, transactions: 1, commands: 2, segments_over_udp: true },
    },
    Declaration {
        names: &["threegIq", "threeglq"],
        interface: "Iq",
        versions: 1..=7,
        packages: IMS_PACKAGES,
        limits: IMS_LIMITS,
    },
    Declaration {
        names: &["threegIx", "threeglx"],
        interface: "Ix",
        versions: 1..=7,
        packages: IMS_PACKAGES,
        limits: IMS_LIMITS,
    },
];

/// One version of a profile, such as `ETSI_BGF/1`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Profile {
    declaration: &'static Declaration,
    pub(crate) version: u8,
}

impl Profile {
    pub fn all() -> impl Iterator<Item = Self> {
        PROFILES.iter().flat_map(|declaration| {
            declaration.versions.clone().map(move |version| Self { declaration, version })
        })
    }

    pub(crate) fn name(self) -> &'static str {
        self.declaration.names[0]
    }
}

impl fmt::Display for Profile {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}/{}", self.name(), self.version)
    }
}

impl FromStr for Profile {
    /// What can be written.
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let (name, version) = text.split_once('/').unwrap_or_default();
        let is_it = |one: &Self| {
            version.parse() == Ok(one.version)
                && one.declaration.names.iter().any(|own| own.eq_ignore_ascii_case(name))
        };
        Self::all().find(is_it).ok_or_else(|| {
            let each = PROFILES.iter().map(|one| {
                format!("{}/{} to /{}", one.names[0], one.versions.start(), one.versions.end())
            });
            each.collect::<Vec<_>>().join(", ")
        })
    }
}

impl Config {
    /// Empty if nothing is ruled out: with `NoProfile`, and while several are offered and none chosen.
    pub(crate) fn profiles_in_force(&self) -> &[Profile] {
        match (&self.chosen_profiles, &self.profiles[..]) {
            (Some(chosen), _) => chosen,
            (None, only @ [_]) => only,
            _ => &[],
        }
    }

    /// prp is in every profile, so that a choice can be undone.
    pub(crate) fn profile_has(&self, package: &str) -> bool {
        let profiles = self.profiles_in_force();
        profiles.is_empty()
            || package == "prp"
            || profiles.iter().any(|one| one.declaration.packages.contains(&package))
    }

    /// The most generous of those in force.
    pub(crate) fn limits(&self) -> Limits {
        let wider = |a: Limits, b: Limits| Limits {
            terminations: a.terminations.max(b.terminations),
            transactions: a.transactions.max(b.transactions),
            commands: a.commands.max(b.commands),
            segments_over_udp: a.segments_over_udp || b.segments_over_udp,
        };
        self.profiles_in_force()
            .iter()
            .map(|one| one.declaration.limits)
            .reduce(wider)
            .unwrap_or(UNLIMITED)
    }
}
