//! The H.248 packages (clause 12), and the lookup of their items by name.
//!
//! Each package is one file that declares its properties, events, signals and statistics, and a
//! function that adds the effect of its properties to a stream's [`Plan`]. Validation, error codes,
//! audits and the manual's tables all follow from the declarations. To add a package, write such a
//! file and list it in [`PACKAGES`].
//!
//! A package sees only the configuration and the values that it is handed. It knows nothing of
//! contexts or terminations.

mod arguments;
mod conformance;
mod declaration;
mod endpoint;
mod manual;
mod occurrence;
mod plan;
mod reading;
mod settings;
mod signal_action;

mod adid;
mod adr;
mod chp;
mod dapf;
mod ds;
pub(crate) mod filtgrp;
mod g;
mod gm;
mod hangterm;
mod ifb;
pub(crate) mod ipdc;
mod ipf;
mod ipnapt;
mod ipocs;
mod ippcs;
mod ipra;
mod it;
mod lstat;
mod mgcinfo;
mod nt;
mod ocp;
mod ofb;
mod opf;
mod pacs;
mod plm;
pub(crate) mod prp;
pub(crate) mod root;
pub(crate) mod rsvp;
mod rtcph;
mod rtp;
mod seg;
mod tgfw;
mod tglatch;
mod tgrec;
mod tgsec;
mod tgsh;
mod tman;
mod tmanr;
mod vlan;

pub(crate) use arguments::Arguments;
pub use conformance::conformance;
pub(crate) use declaration::*;
pub use manual::manual;
pub(crate) use occurrence::Occurrence;
pub(crate) use plan::{GroupLookup, LatchPlan, Plan, PlanInput};
pub(crate) use reading::{
    DiscardCounts, Features, Reading, RefusedSource, RootStatus, StreamStatus,
};
pub(crate) use root::RootSettings;
pub(crate) use settings::{Settings, Site, decode, integer};
pub(crate) use signal_action::{
    NaptMode, PathParameters, ResvParameters, RsvpSignal, SignalAction,
};
use tidegate_h248::ErrorCode;
use tidegate_h248::ast::Parameter;

use crate::config::Config;
use crate::fault::{Fault, refuse};

/// Every package, in the order in which they add to a plan and stand in the manual.
pub(crate) static PACKAGES: &[&Package] = &[
    &g::PACKAGE,
    &root::PACKAGE,
    &seg::PACKAGE,
    &prp::PACKAGE,
    &it::PACKAGE,
    &ocp::PACKAGE,
    &chp::PACKAGE,
    &nt::PACKAGE,
    &rtp::PACKAGE,
    &ipocs::PACKAGE,
    &ippcs::PACKAGE,
    &hangterm::PACKAGE,
    &adid::PACKAGE,
    &mgcinfo::PACKAGE,
    &tgrec::PACKAGE,
    &ipdc::PACKAGE,
    &ipra::PACKAGE,
    &vlan::PACKAGE,
    &ipnapt::PACKAGE,
    &adr::PACKAGE,
    &lstat::PACKAGE,
    &tglatch::PACKAGE,
    &rtcph::PACKAGE,
    &gm::PACKAGE,
    &dapf::PACKAGE,
    &ipf::PACKAGE,
    &opf::PACKAGE,
    &ifb::PACKAGE,
    &ofb::PACKAGE,
    &filtgrp::PACKAGE,
    &tgfw::PACKAGE,
    &tman::PACKAGE,
    &tmanr::PACKAGE,
    &pacs::PACKAGE,
    &tgsh::PACKAGE,
    &tgsec::PACKAGE,
    &ds::PACKAGE,
    &plm::PACKAGE,
    &rsvp::PACKAGE,
];

pub(crate) fn package(name: &str) -> Result<&'static Package, Fault> {
    match PACKAGES.iter().find(|package| package.name.eq_ignore_ascii_case(name)) {
        Some(package) => Ok(package),
        None => refuse!(UNKNOWN_PACKAGE, "the package {name} is not supported"),
    }
}

/// The one item that `name` gives, in its package or in one that this extends (clause 6.2.3).
pub(crate) fn find<T: Item>(name: &str) -> Result<&'static T, Fault> {
    let (package_name, item) = name.split_once('/').unwrap_or((name, ""));
    let family = std::iter::successors(Some(package(package_name)?), |package| package.extends);
    let is_item =
        |full: &str| full.split_once('/').is_some_and(|(_, own)| own.eq_ignore_ascii_case(item));
    if let Some(found) = family.clone().flat_map(T::of).find(|candidate| is_item(candidate.name()))
    {
        return Ok(found);
    }
    match family.flat_map(|package| package.refused).find(|refused| is_item(refused.name)) {
        Some(refused) => {
            Err(Fault::new(refused.code, format!("{name} is not supported: {}", refused.reason)))
        }
        None => Err(Fault::new(
            T::ABSENT,
            format!("the package {package_name} has no {} {item}", T::KIND),
        )),
    }
}

/// The items that `name` gives, where it may be `package/*` or `*/*`.
pub(crate) fn expand<T: Item>(name: &str) -> Result<Vec<&'static T>, Fault> {
    match name.strip_suffix("/*") {
        Some("*") => Ok(all().collect()),
        Some(package_name) => {
            let family =
                std::iter::successors(Some(package(package_name)?), |package| package.extends);
            Ok(family.flat_map(T::of).copied().collect())
        }
        None => find(name).map(|item| vec![item]),
    }
}

pub(crate) fn all<T: Item>() -> impl Iterator<Item = &'static T> {
    PACKAGES.iter().flat_map(|package| T::of(package)).copied()
}

/// The items of the packages that are offered now.
pub(crate) fn offered<T: Item>(config: &Config) -> impl Iterator<Item = &'static T> {
    PACKAGES
        .iter()
        .filter(|package| package.why_unavailable(config).is_none())
        .flat_map(|package| T::of(package))
        .copied()
}
