//! Refuses the packages that this gateway has but does not offer now.

use tidegate_h248::ast::{AuditItem, Command, Descriptor, Name, SignalItem};

use crate::package::{PACKAGES, Package};
use crate::{Config, Fault, refuse};

pub(super) fn check(command: &Command, config: &Config) -> Result<(), Fault> {
    let check = |name: &Name| {
        let prefix = name.split('/').next().unwrap_or_default();
        let is_it = |package: &&&Package| package.name.eq_ignore_ascii_case(prefix);
        match PACKAGES.iter().find(is_it).and_then(|package| (package.withheld)(config)) {
            Some(reason) => {
                refuse!(UNKNOWN_PACKAGE, "the package {prefix} is not available: {reason}")
            }
            None => Ok(()),
        }
    };
    let signal = |item: &SignalItem| match item {
        SignalItem::Signal(signal) => check(&signal.name),
        SignalItem::List(_, signals) => signals.iter().try_for_each(|signal| check(&signal.name)),
    };
    command.descriptors.iter().try_for_each(|descriptor| match descriptor {
        Descriptor::Events(Some(events)) => {
            events.events.iter().try_for_each(|event| check(&event.name))
        }
        Descriptor::Signals(items) => items.iter().try_for_each(signal),
        Descriptor::Audit(items) => items.iter().try_for_each(|item| match item {
            AuditItem::Event(_, name) | AuditItem::Statistic(name) => check(name),
            AuditItem::Package(package) => check(&package.name),
            AuditItem::Signal(Some(item)) => signal(item),
            _ => Ok(()),
        }),
        _ => Ok(()),
    })
}
