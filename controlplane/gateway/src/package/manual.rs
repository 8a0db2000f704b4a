//! The manual's package tables, written from the declarations.

use super::{Argument, Kind, PACKAGES, Package, Place, Spelling};

/// Markdown: one section for each package.
pub fn manual() -> String {
    PACKAGES.iter().map(|package| section(package)).collect()
}

fn arguments(declared: &[Argument]) -> String {
    let one = |Argument { name, kind, required }: &Argument| {
        let kind = if let Kind::Octets(_) = kind { "octets".into() } else { kind.to_string() };
        format!("`{name}`{}: {kind}", if *required { " (required)" } else { "" })
    };
    declared.iter().map(one).collect::<Vec<_>>().join("; ")
}

fn section(package: &Package) -> String {
    let Package { name, version, title, source, .. } = package;
    let extends =
        package.extends.map(|base| format!(" Extends `{}`.", base.name)).unwrap_or_default();
    let mut text =
        format!("\n## {name}: {title}\n\nVersion {version}, from {source}.{extends}\n\n");
    text += "| Item | Kind | Values | Meaning |\n|---|---|---|---|\n";
    let mut row = |name: &str, spelling: Spelling, kind: &str, values: String, summary: &str| {
        let mark = if spelling == Spelling::Unverified { " †" } else { "" };
        text += &format!("| `{name}`{mark} | {kind} | {values} | {summary} |\n");
    };
    for property in package.properties {
        let place = match property.place {
            Place::LocalControl => "LocalControl",
            Place::Filter => "LocalControl or TerminationState",
            Place::Groups => "LocalControl (kept), TerminationState or ContextAttr",
            Place::Order => "a filter's TerminationState or LocalControl",
            Place::Firewall => "LocalControl, or an interface's TerminationState",
            Place::Call => "a call's LocalControl",
            Place::Note => "LocalControl (kept) or TerminationState",
            Place::Report(_) => "LocalControl, read-only",
            Place::RootList(_) if std::ptr::eq(*property, &super::prp::PROFILES) => "ROOT",
            Place::RootList(_) => "ROOT, read-only",
            Place::Context => "ContextAttr",
            Place::Reservation(_) => "LocalControl, kept",
            Place::Root(_, Some(_)) => "ROOT",
            Place::Root(_, None) => "ROOT, read-only",
        };
        let default = property
            .default
            .filter(|value| !value.is_empty())
            .map(|value| format!("; default {value}"))
            .unwrap_or_default();
        row(
            property.name,
            property.spelling,
            place,
            format!("{}{default}", property.kind),
            property.summary,
        );
    }
    for event in package.events {
        row(
            event.name,
            event.spelling,
            if event.suits(false) { "event" } else { "event on ROOT" },
            arguments(event.parameters),
            event.summary,
        );
    }
    for signal in package.signals {
        row(signal.name, signal.spelling, "signal", arguments(signal.parameters), signal.summary);
    }
    for statistic in package.statistics {
        row(statistic.name, statistic.spelling, "statistic", String::new(), statistic.summary);
    }
    for refused in package.refused {
        let summary = format!("Not supported: {}", refused.reason);
        row(
            refused.name,
            Spelling::Verified,
            "refused",
            format!("error {}", refused.code),
            &summary,
        );
    }
    text
}
