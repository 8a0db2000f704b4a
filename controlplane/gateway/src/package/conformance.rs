//! The manual's conformance tables, written from the declarations.

use super::{PACKAGES, Package, Spelling};
use crate::profile::PROFILES;

fn code(names: impl Iterator<Item = &'static str>) -> String {
    names.map(|name| format!("`{name}`")).collect::<Vec<_>>().join(", ")
}

fn unverified(package: &Package) -> impl Iterator<Item = &'static str> {
    let items = package.properties.iter().map(|one| (one.name, one.spelling));
    let items = items.chain(package.events.iter().map(|one| (one.name, one.spelling)));
    let items = items.chain(package.signals.iter().map(|one| (one.name, one.spelling)));
    let items = items.chain(package.statistics.iter().map(|one| (one.name, one.spelling)));
    items.filter(|(_, spelling)| *spelling == Spelling::Unverified).map(|(name, _)| name)
}

/// Markdown: the profiles, and each package's standing.
pub fn conformance() -> String {
    let mut text = "\n## Profiles\n\n| Profile | Interface | Versions | Terminations in a context | Requests in a message | Commands in a request | Segments over UDP |\n|---|---|---|---|---|---|---|\n".to_owned();
    for profile in PROFILES {
        let limits = profile.limits;
        let [terminations, transactions, commands] =
            [limits.terminations, limits.transactions, limits.commands]
                .map(|limit| if limit == usize::MAX { "any".into() } else { limit.to_string() });
        let (names, segments) = (
            code(profile.names.iter().copied()),
            if limits.segments_over_udp { "yes" } else { "no" },
        );
        let (interface, first, last) =
            (profile.interface, profile.versions.start(), profile.versions.end());
        text += &format!(
            "| {names} | {interface} | {first} to {last} | {terminations} | {transactions} | {commands} | {segments} |\n"
        );
    }
    text += "\n## Packages\n\n| Package | Version | From | In profiles | Refused | Unverified names |\n|---|---|---|---|---|---|\n";
    for package in PACKAGES {
        let Package { name, version, source, .. } = package;
        let profiles =
            PROFILES.iter().filter(|profile| *name == "prp" || profile.packages.contains(name));
        let profiles = profiles.map(|profile| profile.interface).collect::<Vec<_>>().join(", ");
        let (refused, unverified) =
            (code(package.refused.iter().map(|one| one.name)), code(unverified(package)));
        text += &format!(
            "| `{name}` | {version} | {source} | {profiles} | {refused} | {unverified} |\n"
        );
    }
    text
}
