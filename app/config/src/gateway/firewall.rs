//! Reads `[firewall]`, `[[interface]]` and `[[group]]`.
//!
//! Filters and interfaces become the H.248 properties that a controller would have sent, so the
//! gateway checks and compiles them in one way. Transit interfaces also go into the data plane's
//! settings.

use tidegate_gateway::{Interface, StaticFilter, StaticGroup, default_termination_name};
use tidegate_h248::ast::{Name, Parameter, ParmValue, Value};
use tidegate_shared::{Inspection, Pattern};

use super::GatewayConfig;
use super::file::{self, Direction};
use crate::text::{ConfigError, invalid};
use crate::units::NumberOrText;
use crate::values::within;

const PROTOCOLS: &[(&str, &str)] = &[
    ("icmp", "1"),
    ("tcp", "6"),
    ("udp", "17"),
    ("gre", "47"),
    ("esp", "50"),
    ("icmpv6", "58"),
    ("sctp", "132"),
];

impl NumberOrText {
    fn text(&self) -> String {
        match self {
            Self::Number(number) => number.to_string(),
            Self::Text(text) => text.clone(),
        }
    }
}

fn properties(filter: &file::Filter) -> StaticFilter {
    let [action, protocol_switch, protocol_mask] = match filter.direction {
        Direction::In => ["ifb/fm", "ipf/iptf", "ipf/iptm"],
        Direction::Out => ["ofb/fm", "opf/iptf", "opf/iptm"],
    };
    let number = |name: String| {
        PROTOCOLS
            .iter()
            .find(|(known, _)| name.eq_ignore_ascii_case(known))
            .map_or(name, |(_, number)| (*number).into())
    };
    let conditions = [
        ("gm/saf", "gm/sam", filter.source.clone()),
        ("gm/spf", "gm/sprr", filter.source_ports.as_ref().map(NumberOrText::text)),
        ("dapf/daf", "dapf/dam", filter.destination.clone()),
        ("dapf/dpf", "dapf/dprr", filter.destination_ports.as_ref().map(NumberOrText::text)),
        (
            protocol_switch,
            protocol_mask,
            filter.protocol.as_ref().map(NumberOrText::text).map(number),
        ),
    ];
    let conditions = conditions
        .into_iter()
        .filter_map(|(switch, mask, value)| Some([(switch, "ON".into()), (mask, value?)]));
    let all = conditions.flatten().chain([(action, format!("{:?}", filter.action).to_uppercase())]);
    StaticFilter(all.map(|(name, value)| Parameter::new(name, Value::bare(value))).collect())
}

pub(super) fn add_groups(
    GatewayConfig { gateway, .. }: &mut GatewayConfig,
    tables: &[file::Group],
) -> Result<(), ConfigError> {
    for table in tables {
        let name = table.name.get_ref().clone();
        if !(1..=255).contains(&name.len())
            || !name.bytes().all(|byte| (b' '..=b'~').contains(&byte) && byte != b'"')
        {
            return invalid(
                &table.name,
                "a group's name has 1 to 255 ASCII characters, without quotes",
            );
        } else if gateway.groups.iter().any(|group| group.name.eq_ignore_ascii_case(&name)) {
            return invalid(&table.name, format!("there is already a group {name}"));
        } else if table.filters.is_empty() {
            return invalid(&table.name, "a group needs at least one filter");
        }
        let checked = |written: &toml::Spanned<file::Filter>| {
            let filter = properties(written.get_ref());
            filter.check(gateway).map_or_else(
                |reason| invalid(written, format!("in this filter, {reason}")),
                |()| Ok(filter),
            )
        };
        let filters = table.filters.iter().map(checked).collect::<Result<_, _>>()?;
        gateway.groups.push(StaticGroup { name, filters });
    }
    Ok(())
}

fn interface_properties(
    table: &file::Interface,
    groups: &[StaticGroup],
) -> Result<Vec<Parameter>, ConfigError> {
    if let Some(unknown) = table
        .groups
        .iter()
        .find(|name| !groups.iter().any(|group| group.name.eq_ignore_ascii_case(name.get_ref())))
    {
        return invalid(unknown, "there is no [[group]] of this name");
    } else if table.transit.is_none()
        && !(table.payload_types.is_empty() && table.patterns.is_empty())
    {
        return invalid(
            &table.name,
            "payload_types and patterns are for transit; set transit = \"deep\"",
        );
    } else if table.groups.len() > 64
        || table.payload_types.len() > 128
        || table.patterns.len() > Inspection::MAX_PATTERNS
    {
        return invalid(
            &table.name,
            "an interface takes 64 groups, 128 payload types and 32 patterns",
        );
    }
    table
        .payload_types
        .iter()
        .try_for_each(|one| within(one, "a payload type", 0..=127).map(drop))?;
    for pattern in &table.patterns {
        pattern
            .get_ref()
            .parse::<Pattern>()
            .or_else(|form| invalid(pattern, format!("write {form}")))?;
    }
    let lists: [(_, Vec<_>); 3] = [
        ("filtgrp/fgid", table.groups.iter().map(|name| Value::quoted(name.get_ref())).collect()),
        ("tgfw/pt", table.payload_types.iter().map(|one| Value::bare(one.get_ref())).collect()),
        ("tgfw/pat", table.patterns.iter().map(|one| Value::quoted(one.get_ref())).collect()),
    ];
    let lists = lists
        .into_iter()
        .filter(|(_, values)| !values.is_empty())
        .map(|(name, values)| Parameter::new(name, ParmValue::Sublist(values)));
    Ok(lists
        .chain(table.transit.map(|mode| {
            Parameter::new("tgfw/mode", Value::bare(format!("{mode:?}").to_uppercase()))
        }))
        .collect())
}

pub(super) fn add_interfaces(
    GatewayConfig { gateway, dataplane, .. }: &mut GatewayConfig,
    tables: &[file::Interface],
) -> Result<(), ConfigError> {
    for table in tables {
        let name = table.name.get_ref().clone();
        if !(1..=15).contains(&name.len()) || !name.bytes().all(|byte| byte.is_ascii_graphic()) {
            return invalid(
                &table.name,
                "an interface's name has 1 to 15 ASCII characters, without spaces",
            );
        } else if gateway.interfaces.iter().any(|other| other.name == name) {
            return invalid(&table.name, format!("{name} is described twice"));
        } else if table.transit.is_none()
            && !gateway.realms.iter().any(|realm| realm.interface == name)
        {
            return invalid(
                &table.name,
                format!("no realm uses {name}; give it one, or set transit"),
            );
        }
        let termination = table.termination.as_ref().map(|written| match Name::new(written.get_ref()) {
            chosen if chosen.len() <= 40 && default_termination_name(&chosen) == chosen && !chosen.is("ROOT") => Ok(chosen),
            _ => invalid(written, "a termination's name is a letter and up to 39 letters, digits or underscores, and not ROOT"),
        });
        dataplane.released.transit.interfaces.extend(table.transit.map(|_| name.clone()));
        let properties = interface_properties(table, &gateway.groups)?;
        gateway.interfaces.push(Interface {
            name,
            termination: termination.transpose()?,
            transit: table.transit.is_some(),
            properties,
        });
    }
    let mut names = Vec::new();
    for link in tidegate_shared::interfaces(&gateway.realms, &dataplane.transit.interfaces) {
        let chosen = gateway
            .interfaces
            .iter()
            .find(|one| one.name == link)
            .and_then(|one| one.termination.clone());
        let name = chosen.unwrap_or_else(|| default_termination_name(&link));
        if names.contains(&name) {
            return Err(ConfigError::in_file(format!(
                "two interfaces have the termination {name}; give {link} another with `termination`"
            )));
        }
        names.push(name);
    }
    Ok(())
}

pub(super) fn add_settings(
    GatewayConfig { gateway, dataplane, .. }: &mut GatewayConfig,
    table: &file::Firewall,
) -> Result<(), ConfigError> {
    gateway.drop_unmatched = table.drop_unmatched;
    let transit = &mut dataplane.released.transit;
    for (written, key, setting, range) in [
        (&table.max_connections, "max_connections", &mut transit.max_connections, 8..=1 << 28),
        (&table.tcp_timeout, "tcp_timeout", &mut transit.tcp_timeout, 1..=1_000_000),
        (&table.udp_timeout, "udp_timeout", &mut transit.udp_timeout, 1..=1_000_000),
    ] {
        match written {
            Some(written) if transit.interfaces.is_empty() => {
                return invalid(
                    written,
                    format!("{key} is for transit, which no [[interface]] has"),
                );
            }
            Some(written) => *setting = within(written, key, range)?,
            None => {}
        }
    }
    Ok(())
}
