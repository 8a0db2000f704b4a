//! Reads `[[realm]]`: each realm's interface, addresses, ports and VLAN, which both planes need, its
//! local peers, and its bandwidth, shaping and advertised addresses, which only the gateway does. It does not
//! ask whether the host has them; the data plane's survey does.

use std::net::IpAddr;
use std::ops::RangeInclusive;

use tidegate_dataplane::internal::LocalPeers;
use tidegate_shared::{Realm, Vlan};
use toml::Spanned;

use super::{GatewayConfig, file};
use crate::text::{ConfigError, invalid};
use crate::units;
use crate::values::within;

/// Each address takes half a megabyte of table and a comparison in the XDP program.
pub(crate) const MAX_ADDRESSES: usize = 256;

const UNPRIVILEGED_PORTS: RangeInclusive<u16> = 1024..=u16::MAX;

pub(super) fn realms(tables: &Spanned<Vec<file::Realm>>) -> Result<Vec<Realm>, ConfigError> {
    let mut realms: Vec<Realm> = Vec::new();
    for table in tables.get_ref() {
        let new = realm(table)?;
        if realms.iter().chain([&new]).map(|realm| realm.addresses.len()).sum::<usize>()
            > MAX_ADDRESSES
        {
            return invalid(
                &table.addresses,
                format!("the realms can have {MAX_ADDRESSES} addresses in all"),
            );
        }
        for earlier in &realms {
            let overlap = earlier.vlan_id() == new.vlan_id()
                && earlier.ports.start() <= new.ports.end()
                && new.ports.start() <= earlier.ports.end();
            if earlier.name.eq_ignore_ascii_case(&new.name) {
                return invalid(
                    &table.name,
                    format!(
                        "there is already a realm {}; give this one another name",
                        earlier.name
                    ),
                );
            } else if let Some(shared) =
                new.addresses.iter().find(|address| overlap && earlier.addresses.contains(address))
            {
                return invalid(
                    &table.ports,
                    format!(
                        "realm {} also has these ports on {shared}; give each its own range",
                        earlier.name
                    ),
                );
            }
        }
        realms.push(new);
    }
    if realms.is_empty() { invalid(tables, "add at least one [[realm]]") } else { Ok(realms) }
}

fn realm(table: &file::Realm) -> Result<Realm, ConfigError> {
    let is_word = |text: &str, longest| {
        (1..=longest).contains(&text.len())
            && text.bytes().all(|b| b.is_ascii_graphic() && b != b'"')
    };
    let (name, interface) = (table.name.get_ref().clone(), table.interface.get_ref().clone());
    if !is_word(&name, 255) {
        return invalid(
            &table.name,
            "a realm's name has 1 to 255 ASCII characters, without spaces or quotes",
        );
    } else if !is_word(&interface, 15) {
        return invalid(
            &table.interface,
            "an interface's name has 1 to 15 ASCII characters, without spaces",
        );
    }
    let mut addresses = Vec::new();
    for written in table.addresses.get_ref().iter().take(MAX_ADDRESSES + 1) {
        let address = *written.get_ref();
        let link_local = matches!(address, IpAddr::V6(address) if address.is_unicast_link_local());
        if address.is_unspecified()
            || address.is_multicast()
            || link_local
            || address != address.to_canonical()
        {
            return invalid(
                written,
                format!("{address} cannot go into SDP; give a unicast address of this host"),
            );
        } else if address.is_loopback() && interface != "lo" {
            return invalid(
                written,
                format!("{address} is reachable only with interface = \"lo\""),
            );
        } else if addresses.contains(&address) {
            return invalid(written, format!("{address} is listed twice"));
        }
        addresses.push(address);
    }
    if addresses.is_empty() {
        return invalid(&table.addresses, "list at least one address");
    }
    let vlan = vlan(table, &addresses)?;
    match port_range(table.ports.get_ref()).map(|ports| Realm {
        name,
        interface,
        addresses,
        ports,
        vlan,
    }) {
        Some(realm) if *realm.ports.start() > 0 && realm.pairs().next().is_some() => Ok(realm),
        _ => invalid(
            &table.ports,
            "write ports as a range within 1-65535 that holds an even port and the next, such as \"10000-60000\"",
        ),
    }
}

fn port_range(text: &str) -> Option<RangeInclusive<u16>> {
    let (first, last) = text.split_once('-')?;
    Some(first.trim().parse().ok()?..=last.trim().parse().ok()?)
}

pub(super) fn local_peers(table: &file::Realm) -> Result<Option<LocalPeers>, ConfigError> {
    let Some(written) = &table.local_peers else {
        return match &table.local_peer_ports {
            Some(ports) => invalid(ports, "list the peers that have these ports in local_peers"),
            None => Ok(None),
        };
    };
    if table.vlan.is_some() {
        return invalid(
            written,
            "the host has no part in a tagged realm; give the realm a VLAN device in place of vlan",
        );
    }
    let ports = match &table.local_peer_ports {
        None => UNPRIVILEGED_PORTS,
        Some(ports) => match port_range(ports.get_ref()).filter(|range| !range.is_empty()) {
            Some(range) => range,
            None => return invalid(ports, "write the ports as a range, such as \"16384-32768\""),
        },
    };
    Ok(Some(LocalPeers { prefixes: written.get_ref().iter().map(|one| one.0).collect(), ports }))
}

fn vlan(table: &file::Realm, addresses: &[IpAddr]) -> Result<Option<Vlan>, ConfigError> {
    let Some(id) = &table.vlan else {
        return match table.routers.is_empty() && table.priorities.is_empty() {
            true => Ok(None),
            false => invalid(
                &table.name,
                "routers and priorities are for a tagged realm; set vlan, or remove them",
            ),
        };
    };
    let mut vlan = Vlan::new(within(id, "vlan", 1..=4094)?);
    for written in &table.routers {
        let router = *written.get_ref();
        let is_alike = |other: &IpAddr| other.is_ipv6() == router.is_ipv6();
        if !tidegate_rsvp::is_unicast(router)
            || addresses.contains(&router)
            || !addresses.iter().any(is_alike)
            || vlan.routers.iter().any(is_alike)
        {
            return invalid(
                written,
                "list at most one router for each family that the realm has, by its own unicast address",
            );
        }
        vlan.routers.push(router);
    }
    for (dscp, priority) in &table.priorities {
        match dscp.parse().ok().and_then(|dscp: usize| vlan.priorities.get_mut(dscp)) {
            Some(place) => *place = within(priority, "a priority", 0..=7)?,
            None => {
                return invalid(
                    priority,
                    "write priorities as { 46 = 5 }, with a DSCP from 0 to 63 before each",
                );
            }
        }
    }
    Ok(Some(vlan))
}

pub(super) fn add_policies(
    GatewayConfig { gateway, .. }: &mut GatewayConfig,
    tables: &[file::Realm],
) -> Result<(), ConfigError> {
    for ((table, realm), policy) in tables.iter().zip(&gateway.realms).zip(&mut gateway.policies) {
        policy.bandwidth = table.bandwidth.map(|rate| rate.0);
        policy.shaping = table
            .shaping
            .as_ref()
            .map(|delay| units::duration(delay, "shaping", 0..=1000))
            .transpose()?
            .unwrap_or_default();
        let Some(written) = &table.advertise else { continue };
        let shown = written.get_ref();
        let pairs = realm.addresses.iter().copied().zip(shown.iter().copied());
        let is_fit = |(at, (own, outside)): (usize, (IpAddr, IpAddr))| {
            own.is_ipv6() == outside.is_ipv6()
                && tidegate_rsvp::is_unicast(outside)
                && !shown[..at].contains(&outside)
        };
        if shown.len() != realm.addresses.len() || !pairs.clone().enumerate().all(is_fit) {
            return invalid(
                written,
                "advertise one unicast address for each of addresses, in the same order and family",
            );
        }
        policy.advertised = pairs.collect();
    }
    Ok(())
}
