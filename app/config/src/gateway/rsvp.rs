//! Reads `[rsvp]`, `[[rsvp.key]]` and each realm's `rsvp`. It sets the gateway's RSVP settings, and
//! tells the data plane on which interfaces to take RSVP out of routed traffic. The realms and
//! interfaces must have been read first.

use tidegate_gateway::RsvpMode;
use tidegate_rsvp::{Key, Keys, PROTOCOL};
use toml::Spanned;

use super::GatewayConfig;
use super::file::{self, Direction, RsvpSetting};
use crate::text::{ConfigError, invalid};
use crate::units;
use crate::values::within;

pub(super) fn add_realms(
    GatewayConfig { gateway, dataplane, .. }: &mut GatewayConfig,
    tables: &[file::Realm],
) -> Result<(), ConfigError> {
    for (table, policy) in tables.iter().zip(&mut gateway.policies) {
        policy.rsvp = match table.rsvp {
            None | Some(RsvpSetting::Off) if table.vlan.is_some() => None,
            _ if table.vlan.is_some() => {
                return invalid(
                    &table.name,
                    "RSVP needs the host's own addresses, which a tagged realm has not; remove rsvp",
                );
            }
            None | Some(RsvpSetting::Termination) => Some(RsvpMode::Termination),
            Some(RsvpSetting::Snooping) => Some(RsvpMode::Snooping),
            Some(RsvpSetting::Proxy) => Some(RsvpMode::Proxy),
            Some(RsvpSetting::Off) => None,
        };
        // Other people's signalling is taken out of routed traffic only on request.
        if table.rsvp.is_some() && policy.rsvp.is_some() {
            dataplane.released.transit.diverted.push((table.interface.get_ref().clone(), PROTOCOL));
        }
    }
    Ok(())
}

pub(super) fn add_settings(
    config: &mut GatewayConfig,
    table: &Spanned<file::Rsvp>,
) -> Result<(), ConfigError> {
    if !config.gateway.speaks_rsvp() {
        return invalid(
            table,
            "RSVP is off in every realm; turn it on in one, or remove this table",
        );
    }
    let table = table.get_ref();
    config.gateway.rsvp.node.keys = keys(config, &table.key)?;
    let settings = &mut config.gateway.rsvp;
    if let Some(refresh) = &table.refresh {
        settings.refresh = units::duration(refresh, "refresh", 10..=3_600_000)?.as_millis() as u32;
    }
    if let Some(timeout) = &table.decision_timeout {
        settings.decision_timeout = units::duration(timeout, "decision_timeout", 10..=600_000)?;
    }
    for (written, key, setting, range) in [
        (&table.missed_refreshes, "missed_refreshes", &mut settings.node.missed_refreshes, 1..=100),
        (&table.guaranteed_dscp, "guaranteed_dscp", &mut settings.guaranteed_dscp, 0..=63),
        (
            &table.controlled_load_dscp,
            "controlled_load_dscp",
            &mut settings.controlled_load_dscp,
            0..=63,
        ),
    ] {
        *setting = written.as_ref().map_or(Ok(*setting), |written| within(written, key, range))?;
    }
    let ([own_states, states], [own_changes, changes]) =
        (&mut settings.node.limits.states, &mut settings.node.limits.changes);
    for (written, key, setting) in [
        (&table.max_states, "max_states", states),
        (&table.max_states_per_neighbour, "max_states_per_neighbour", own_states),
        (&table.max_changes, "max_changes", changes),
        (&table.max_changes_per_neighbour, "max_changes_per_neighbour", own_changes),
    ] {
        *setting = written
            .as_ref()
            .map_or(Ok(*setting), |written| within(written, key, 1..=100_000_000))?;
    }
    Ok(())
}

/// The integrity keys (RFC 2747) of each interface, in the order of the interfaces.
fn keys(
    GatewayConfig { gateway, dataplane, .. }: &GatewayConfig,
    tables: &[file::RsvpKey],
) -> Result<Vec<Keys>, ConfigError> {
    let interfaces = tidegate_shared::interfaces(&gateway.realms, &dataplane.transit.interfaces);
    let mut all = vec![Keys::default(); interfaces.len()];
    for table in tables {
        let name = table.interface.get_ref();
        let speaks = gateway
            .realms
            .iter()
            .zip(&gateway.policies)
            .any(|(realm, policy)| realm.interface == *name && policy.rsvp.is_some());
        let Some(position) = interfaces.iter().position(|one| one == name).filter(|_| speaks)
        else {
            return invalid(&table.interface, "no realm with RSVP uses this interface");
        };
        let [_, _, id @ ..] = within(&table.id, "id", 0..=(1 << 48) - 1)?.to_be_bytes();
        let key = Key {
            id,
            algorithm: table.algorithm.map_or(tidegate_rsvp::Algorithm::HmacMd5, Into::into),
            secret: table.secret.clone().into(),
        };
        let (keys, direction) = (&mut all[position], table.direction);
        if key.secret.is_empty() {
            return invalid(&table.id, "this key's secret is empty");
        } else if direction == Some(Direction::In) && table.neighbour.is_some() {
            return invalid(
                &table.id,
                "neighbour chooses a key for sending; remove it, or the direction",
            );
        }
        if direction != Some(Direction::Out) {
            if keys.accepted.iter().any(|other| other.id == id) {
                return invalid(&table.id, format!("{name} already accepts a key with this id"));
            }
            keys.accepted.push(key.clone());
        }
        keys.sending.extend((direction != Some(Direction::In)).then_some((table.neighbour, key)));
    }
    Ok(all)
}
