//! Reads `[timers]`, and the keys of `[h248]` about the association: its transport, its profiles
//! and overload. It sets only the gateway crate's settings.

use tidegate_gateway::Profile;
use tidegate_h248::ErrorCode;
use toml::Spanned;

use super::{GatewayConfig, file};
use crate::tables::Transport;
use crate::text::{ConfigError, invalid};
use crate::units::duration;
use crate::values::within;

const DAY_MS: u32 = 86_400_000;

pub(super) fn add_settings(
    GatewayConfig { gateway, .. }: &mut GatewayConfig,
    table: &file::H248,
) -> Result<(), ConfigError> {
    gateway.is_reliable = table.transport.is_some_and(|transport| transport != Transport::Udp);
    (gateway.measure_rtp, gateway.release_unknown) = (table.measure_rtp, table.release_unknown);
    if let Some(written) = &table.profiles {
        gateway.profiles.clear();
        for name in written {
            match name.get_ref().parse::<Profile>() {
                Ok(profile) if gateway.profiles.contains(&profile) => {
                    return invalid(name, format!("{profile} is listed twice"));
                }
                Ok(profile) => gateway.profiles.push(profile),
                Err(known) => {
                    return invalid(
                        name,
                        format!("write a profile with its version: {known}; or list none"),
                    );
                }
            }
        }
    }
    match table.unknown_profile_error.as_ref().map(|code| (code, *code.get_ref())) {
        Some((_, code @ (459 | 461))) => gateway.unknown_profile_error = ErrorCode(code),
        Some((written, _)) => return invalid(written, "unknown_profile_error is 459 or 461"),
        None => {}
    }
    gateway.max_call_rate = table
        .max_call_rate
        .as_ref()
        .map(|rate| within(rate, "max_call_rate", 1..=1_000_000))
        .transpose()?;
    if let Some(priority) = &table.urgent_priority {
        gateway.urgent_priority = within(priority, "urgent_priority", 1..=16)?;
    }
    Ok(())
}

pub(super) fn add_timers(
    GatewayConfig { gateway, .. }: &mut GatewayConfig,
    written: &Spanned<file::Timers>,
) -> Result<(), ConfigError> {
    let (table, timing) = (written.get_ref(), &mut gateway.timing);
    for (written, key, setting, least) in [
        (&table.retransmit, "retransmit", &mut timing.requests.initial, 10),
        (&table.retransmit_cap, "retransmit_cap", &mut timing.requests.cap, 10),
        (&table.give_up, "give_up", &mut timing.requests.give_up, 100),
        (&table.keep_replies, "keep_replies", &mut timing.long_timer, 1000),
        (&table.restart_delay, "restart_delay", &mut timing.restart_delay, 0),
        (&table.retry_delay, "retry_delay", &mut timing.waiting_delay, 100),
        (&table.heartbeat, "heartbeat", &mut timing.heartbeat, 1000),
        (&table.media_stop, "media_stop", &mut timing.media_stop, 1000),
        (&table.inactivity, "inactivity", &mut timing.inactivity, 10),
        (&table.port_rest, "port_rest", &mut timing.port_rest, 0),
        (&table.overload_delay, "overload_delay", &mut timing.overload_delay, 1),
        (&table.carrier_hold_down, "carrier_hold_down", &mut timing.carrier_hold_down, 0),
        (&table.drain, "drain", &mut timing.drain, 0),
    ] {
        *setting = written
            .as_ref()
            .map_or(Ok(*setting), |written| duration(written, key, least..=DAY_MS))?;
    }
    if timing.requests.initial > timing.requests.cap {
        return invalid(
            written,
            format!(
                "retransmit must not exceed retransmit_cap, which is {:?}",
                timing.requests.cap
            ),
        );
    }
    Ok(())
}
