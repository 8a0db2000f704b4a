//! Turns the gateway's file into a [`GatewayConfig`], and applies the rules that its shape cannot
//! express.
//!
//! It reads the basic keys of `[h248]` and all of `[dataplane]` itself. It then calls the module of
//! each other subject, in an order in which each finds what it refers to.

use std::path::Path;

use tidegate_dataplane::internal::{AllSettings, SocketCalls};
use tidegate_dataplane::{BackendChoice, Settings};
use tidegate_h248::MAX_VERSION;
use tidegate_process::Identity;
use toml::Spanned;

use super::file::{self, File};
use super::{GatewayConfig, association, firewall, realms, rsvp, state};
use crate::security;
use crate::text::{ConfigError, invalid};
use crate::values::{H248_PORT, peers, socket_address, within};

pub(super) fn validate(
    File {
        h248,
        dataplane,
        realm,
        firewall,
        interface,
        group,
        rsvp,
        timers,
        state,
        admin,
        usage,
        tls,
        security,
    }: File,
    directory: &Path,
) -> Result<GatewayConfig, ConfigError> {
    let listen = socket_address(&h248.listen, H248_PORT)?;
    let mut gateway = tidegate_gateway::Config::new(
        listen.into(),
        peers(&h248.controllers, "controller", listen)?,
        realms::realms(&realm)?,
    );
    if let Some(version) = &h248.version {
        gateway.version = within(version, "version", 1..=MAX_VERSION)?;
    }
    if let Some(limit) = &h248.max_contexts {
        gateway.max_contexts = within(limit, "max_contexts", 1..=100_000_000)?;
    }
    gateway.records_usage = usage.is_some();
    gateway.form = h248.form.map_or(gateway.form, Into::into);
    gateway.rtcp_by_default = h248.rtcp_by_default.unwrap_or(gateway.rtcp_by_default);
    gateway.mirrored_octets = h248.mirrored_octets.unwrap_or(gateway.mirrored_octets);
    gateway.dscp_form = h248.dscp.map_or(gateway.dscp_form, Into::into);
    gateway.local_control = h248.local_control.map_or(gateway.local_control, Into::into);
    let mid = h248.mid.as_ref().map(|mid| {
        mid.get_ref().parse().or_else(|_| {
            invalid(
                mid,
                "write mid as \"[192.0.2.1]:2944\", \"<gateway.example.net>\" or a device name",
            )
        })
    });
    let mut config = GatewayConfig {
        listen,
        identity: Identity::H248(listen),
        mid: mid.transpose()?,
        gateway,
        dataplane: dataplane_settings(&dataplane)?,
        state: None,
        usage: usage.map(|table| directory.join(table.path)),
        admin: admin.map(security::admin).transpose()?.unwrap_or_default(),
        tls: security::client(&h248.listen, h248.transport, tls, directory)?,
        user: security.map(security::user).transpose()?,
        fixed_part: toml::Table::new(),
    };
    firewall::add_groups(&mut config, &group)?;
    firewall::add_interfaces(&mut config, &interface)?;
    firewall::add_settings(&mut config, &firewall)?;
    association::add_settings(&mut config, &h248)?;
    if let Some(table) = timers {
        association::add_timers(&mut config, &table)?;
    }
    config.dataplane.local_peers =
        realm.get_ref().iter().map(realms::local_peers).collect::<Result<_, _>>()?;
    realms::add_policies(&mut config, realm.get_ref())?;
    rsvp::add_realms(&mut config, realm.get_ref())?;
    if let Some(table) = rsvp {
        rsvp::add_settings(&mut config, &table)?;
    }
    if let Some(table) = state {
        state::add(&mut config, table, directory)?;
    }
    Ok(config)
}

fn dataplane_settings(table: &file::Dataplane) -> Result<AllSettings, ConfigError> {
    let cores = table.cores.get_ref();
    if cores.is_empty()
        || cores.len() > 1024
        || cores.iter().enumerate().any(|(at, core)| cores[..at].contains(core))
    {
        return invalid(&table.cores, "list at least one core, and each only once");
    }
    let (backend, socket_calls) = match table.backend.unwrap_or(file::Backend::Auto) {
        file::Backend::Auto => (BackendChoice::Auto, None),
        file::Backend::AfXdp => (BackendChoice::AfXdp, None),
        file::Backend::IoUring => (BackendChoice::IoUring, Some(SocketCalls::IoUring)),
        file::Backend::Sockets => (BackendChoice::IoUring, Some(SocketCalls::Plain)),
    };
    if let Some(busy_poll) = &table.busy_poll
        && *busy_poll.get_ref()
        && socket_calls == Some(SocketCalls::Plain)
    {
        return invalid(busy_poll, "the back end `sockets` does not busy-poll; remove this");
    }
    let mut settings = Settings::new(backend, cores.clone());
    let for_af_xdp = [
        table.idle.as_ref().filter(|idle| *idle.get_ref() == file::Idle::Spin).map(Spanned::span),
        table.ring_size.as_ref().map(Spanned::span),
    ];
    if let Some(span) = for_af_xdp
        .into_iter()
        .flatten()
        .next()
        .filter(|_| settings.backend == BackendChoice::IoUring)
    {
        return Err(ConfigError::at(
            span,
            "this setting is for af-xdp; remove it, or change the backend",
        ));
    }
    settings.sleeps = table.idle.as_ref().is_some_and(|idle| *idle.get_ref() == file::Idle::Sleep);
    settings.busy_poll = table.busy_poll.as_ref().map_or(settings.busy_poll, |on| *on.get_ref());
    if let Some(size) = &table.ring_size {
        settings.ring_size = within(size, "ring_size", 64..=32_768)?;
        if !settings.ring_size.is_power_of_two() {
            return invalid(
                size,
                format!(
                    "ring_size must be a power of two, such as {}",
                    settings.ring_size.next_power_of_two()
                ),
            );
        }
    }
    Ok(AllSettings { released: settings, socket_calls, local_peers: Vec::new() })
}
