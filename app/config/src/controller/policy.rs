//! Turns the policy file's services, links and networks, and the subscribers' profiles, into the
//! controller crate's types. It checks that names are unique and that each refers to something. It
//! reads no file itself.

use std::collections::BTreeSet;
use std::net::SocketAddr;

use tidegate_controller::{Link, Policy, Service, Subscriber, Text};
use toml::Spanned;

use super::file::{self, Firewall, SubscriberProfile};
use crate::text::{ConfigError, invalid};
use crate::units::{Rate, duration};

const DAY_MS: u32 = 86_400_000;

impl SubscriberProfile {
    pub fn into_subscriber(self, name: Text) -> Subscriber {
        Subscriber {
            name,
            addresses: self.addresses.iter().map(|prefix| prefix.0).collect(),
            uplink: self.uplink.map(|rate| rate.0),
            downlink: self.downlink.map(|rate| rate.0),
            max_priority: self.max_priority.map_or(15, |most| most.0),
            classes: self.classes,
        }
    }
}

fn check_unique<'a>(names: impl Iterator<Item = &'a Spanned<Text>>) -> Result<(), ConfigError> {
    let mut seen = BTreeSet::new();
    names.into_iter().try_for_each(|name| {
        if seen.insert(name.get_ref()) {
            Ok(())
        } else {
            invalid(name, "an earlier one has this name")
        }
    })
}

fn service(table: &file::Service, has_links: bool) -> Result<Service, ConfigError> {
    let rate = |rate: &Spanned<Rate>| {
        u32::try_from(rate.get_ref().0).or_else(|_| invalid(rate, "one flow has at most 34 Gbit/s"))
    };
    let (bandwidth, max_bandwidth) = (
        table.bandwidth.as_ref().map(rate).transpose()?,
        table.max_bandwidth.as_ref().map(rate).transpose()?,
    );
    if has_links && bandwidth.or(max_bandwidth).is_none() {
        return invalid(&table.name, "with links, each service needs a bandwidth to count");
    } else if max_bandwidth.is_some() && bandwidth > max_bandwidth {
        return invalid(&table.name, "its bandwidth is above its max_bandwidth");
    }
    let name = table.name.get_ref().clone();
    Ok(Service {
        media: table.media.clone(),
        service_class: table.service_class.clone(),
        class: table.class.clone().unwrap_or(name.clone()),
        dscp: table.dscp.map_or(0, |dscp| dscp.0),
        bandwidth,
        max_bandwidth,
        max_priority: table.max_priority.map_or(15, |most| most.0),
        inspects_deeply: table.firewall == Some(Firewall::Deep),
        mode: table.mode,
        name,
    })
}

/// The name of a link's end. A gateway's address is normalised, so that two spellings name one
/// node.
fn node(written: &Spanned<Text>, gateways: &[SocketAddr]) -> Result<Text, ConfigError> {
    match written.get_ref().parse::<SocketAddr>() {
        Ok(address) if gateways.contains(&address) => Ok(address.to_string().into()),
        Ok(_) => invalid(written, "h248.gateways does not have this address"),
        Err(_) => Ok(written.get_ref().clone()),
    }
}

pub(super) fn validate(file: file::Policy, gateways: &[SocketAddr]) -> Result<Policy, ConfigError> {
    let default = Policy::default();
    let time = |written: &Option<_>, key, least| {
        written.as_ref().map(|written| duration(written, key, least..=30 * DAY_MS)).transpose()
    };
    check_unique(file.service.iter().map(|service| &service.name))
        .and(check_unique(file.link.iter().map(|link| &link.name)))?;
    let services = file
        .service
        .iter()
        .map(|table| service(table, !file.link.is_empty()))
        .collect::<Result<Vec<_>, _>>()?;
    let mut links = Vec::new();
    for file::Link { name, ends: [a, b], capacity } in &file.link {
        if let Some(class) = capacity
            .get_ref()
            .keys()
            .find(|class| services.iter().all(|service| service.class != **class))
        {
            return invalid(capacity, format!("no [[service]] has the class {class}"));
        } else if a == b || services.is_empty() {
            return invalid(name, "a link needs two different ends, and a [[service]] to carry");
        }
        let capacity =
            capacity.get_ref().iter().map(|(class, rate)| (class.clone(), rate.0)).collect();
        links.push(Link {
            name: name.get_ref().clone(),
            ends: [node(a, gateways)?, node(b, gateways)?],
            capacity,
        });
    }
    let (mut networks, mut seen) = (Vec::new(), BTreeSet::new());
    for network in &file.network {
        let node = node(&network.node, gateways)?;
        if links.iter().all(|link| !link.ends.contains(&node)) {
            return invalid(&network.node, "no [[link]] ends at this node");
        }
        for prefix in &network.addresses {
            if !seen.insert(prefix.get_ref().0.trunc()) {
                return invalid(prefix, "an earlier network has this prefix");
            }
            networks.push((prefix.get_ref().0, node.clone()));
        }
    }
    Ok(Policy {
        services: if services.is_empty() { default.services } else { services },
        emergency_priority: file.emergency_priority.map(|least| least.0),
        subscribers_only: file.subscribers_only,
        holding_time: time(&file.holding_time, "holding_time", 1000)?,
        grace: time(&file.grace, "grace", 0)?.unwrap_or(default.grace),
        token_lifetime: time(&file.token_lifetime, "token_lifetime", 1000)?
            .unwrap_or(default.token_lifetime),
        links,
        networks,
    })
}
