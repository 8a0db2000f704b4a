//! Refuses a command that names a package which the gateway has, but does not offer at present.
//!
//! A package is not offered if the profiles in force lack it, or if the configuration turns its
//! feature off. This check reads only the command and the configuration.

use tidegate_h248::ast::{AuditItem, Command, Descriptor, Name, SignalItem};

use super::audit_media::property_names;
use crate::config::Config;
use crate::fault::{Fault, refuse};
use crate::package::{PACKAGES, Package};

pub(super) fn check_name(name: &Name, config: &Config) -> Result<(), Fault> {
    let prefix = name.split('/').next().unwrap_or_default();
    let is_it = |package: &&&Package| package.name.eq_ignore_ascii_case(prefix);
    match PACKAGES.iter().find(is_it).and_then(|package| package.why_unavailable(config)) {
        Some(reason) => refuse!(UNKNOWN_PACKAGE, "the package {prefix} is not available: {reason}"),
        None => Ok(()),
    }
}

pub(super) fn check(command: &Command, config: &Config) -> Result<(), Fault> {
    // Only a profile withholds a package that has properties.
    let (check, has_profile) =
        (|name| check_name(name, config), !config.profiles_in_force().is_empty());
    let signal = |item: &SignalItem| match item {
        SignalItem::Signal(signal) => check_name(&signal.name, config),
        SignalItem::List(_, signals) => {
            signals.iter().try_for_each(|signal| check_name(&signal.name, config))
        }
    };
    command.descriptors.iter().try_for_each(|descriptor| match descriptor {
        Descriptor::Events(Some(events)) => {
            events.events.iter().try_for_each(|event| check(&event.name))
        }
        Descriptor::Media(media) if has_profile => {
            let controls = media
                .streams
                .iter()
                .flat_map(|stream| &stream.control)
                .flat_map(|control| &control.properties);
            let properties = media
                .state
                .iter()
                .flat_map(|state| &state.properties)
                .chain(controls)
                .map(|one| &one.name);
            let statistics = media
                .streams
                .iter()
                .flat_map(|stream| stream.statistics.iter().flatten())
                .map(|one| &one.name);
            properties.chain(statistics).try_for_each(check)
        }
        Descriptor::Statistics(statistics) => {
            statistics.iter().try_for_each(|one| check(&one.name))
        }
        Descriptor::Signals(items) => items.iter().try_for_each(signal),
        Descriptor::Audit(items) => items.iter().try_for_each(|item| match item {
            AuditItem::Event(_, name) | AuditItem::Statistic(name) => check(name),
            AuditItem::Media(items) if has_profile => [true, false]
                .into_iter()
                .flat_map(|in_state| property_names(items, in_state))
                .try_for_each(check),
            AuditItem::Package(package) => check(&package.name),
            AuditItem::Signal(Some(item)) => signal(item),
            _ => Ok(()),
        }),
        _ => Ok(()),
    })
}
