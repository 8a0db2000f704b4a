//! The H.248 profiles that the gateway knows (clause 13), as rows of data.
//!
//! A profile names the packages that a controller may use and the limits on its messages. `Config`
//! says which profiles are in force.

use std::fmt;
use std::ops::RangeInclusive;
use std::str::FromStr;

use crate::limits::MAX_TERMINATIONS;

#[derive(Debug, PartialEq, Eq)]
pub(crate) struct Declaration {
    /// The gateway writes the first name. The others are spellings that controllers use.
    pub(crate) names: &'static [&'static str],
    /// The reference point that the profile is for.
    pub(crate) interface: &'static str,
    pub(crate) versions: RangeInclusive<u8>,
    pub(crate) packages: &'static [&'static str],
    pub(crate) limits: Limits,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Limits {
    /// Terminations in a context.
    pub(crate) terminations: usize,
    /// Requests in a message.
    pub(crate) transactions: usize,
    /// Commands in a transaction.
    pub(crate) commands: usize,
    pub(crate) segments_over_udp: bool,
}

/// The limits where no profile is in force.
pub(crate) const UNLIMITED: Limits = Limits {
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

    pub(crate) fn has_package(self, package: &str) -> bool {
        self.declaration.packages.contains(&package)
    }

    pub(crate) fn limits(self) -> Limits {
        self.declaration.limits
    }
}

impl fmt::Display for Profile {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}/{}", self.name(), self.version)
    }
}

impl FromStr for Profile {
    /// The list of the profiles that there are.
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
