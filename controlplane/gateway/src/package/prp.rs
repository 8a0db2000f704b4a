//! The profile package.

use tidegate_h248::ast::{ParmValue, Value};

use super::*;
use crate::profile::Profile;

pub(super) static PACKAGE: Package = Package {
    name: "prp",
    version: 1,
    title: "profiles",
    source: "H.248.18",
    properties: &[&PROFILES],
    ..Package::EMPTY
};

const NO_PROFILE: &str = "NoProfile/1";

pub(crate) static PROFILES: Property = Property {
    name: "prp/Prof_supp",
    kind: Kind::List(&Kind::Text, 64),
    place: Place::RootList(|RootStatus { config, .. }| {
        names(config.chosen_profiles.as_ref().unwrap_or(&config.profiles))
    }),
    default: None,
    spelling: Spelling::Verified,
    summary: "The profiles in use, as `name/version`, or `NoProfile`. AuditCapability gives all that can be set",
};

pub(crate) fn names(profiles: &[Profile]) -> Vec<Value> {
    let all = profiles.iter().map(Value::bare);
    all.chain(profiles.is_empty().then(|| Value::bare(NO_PROFILE))).collect()
}

/// Clause 5.5: the first that is unknown is refused, and clause 5.6 makes its name the error's text.
pub(crate) fn choose<'a>(
    names: impl Iterator<Item = &'a str>,
    config: &Config,
) -> Result<Vec<Profile>, Fault> {
    let (mut chosen, mut has_none) = (Vec::new(), false);
    for name in names {
        match name.parse::<Profile>().ok().filter(|profile| config.profiles.contains(profile)) {
            Some(profile) => chosen.extend((!chosen.contains(&profile)).then_some(profile)),
            None if [NO_PROFILE, "NoProfile"]
                .iter()
                .any(|none| none.eq_ignore_ascii_case(name)) =>
            {
                has_none = true
            }
            None => return Err(Fault::new(config.unknown_profile_error, format!("{name:.67}"))),
        }
    }
    if has_none && !chosen.is_empty() {
        return refuse!(CONFLICTING_VALUES, "NoProfile stands alone");
    }
    Ok(chosen)
}

pub(crate) fn read(value: &ParmValue, config: &Config) -> Result<Vec<Profile>, Fault> {
    decode(&PROFILES, value)?;
    choose(value.values().iter().map(Value::as_str), config)
}
