//! The rules that the file's shape does not express.

use std::net::{IpAddr, SocketAddr};
use std::ops::RangeInclusive;
use std::path::Path;

use tidegate_dataplane::{BackendChoice, Settings};
use tidegate_h248::MAX_VERSION;
use toml::Spanned;

use super::file::{self, File};
use super::{Complaint, Config};
use crate::admin::Identity;

/// H.248 text over UDP (Annex D.1).
pub(super) const DEFAULT_PORT: u16 = 2944;

pub(super) fn complain<T, U>(at: &Spanned<T>, message: impl Into<String>) -> Result<U, Complaint> {
    Err(Complaint(at.span(), message.into()))
}

pub(super) fn within<T: Copy + PartialOrd + std::fmt::Display>(
    value: &Spanned<T>,
    key: &str,
    range: RangeInclusive<T>,
) -> Result<T, Complaint> {
    match range.contains(value.get_ref()) {
        true => Ok(*value.get_ref()),
        false => {
            complain(value, format!("{key} must be from {} to {}", range.start(), range.end()))
        }
    }
}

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
) -> Result<Config, Complaint> {
    let listen = socket_address(&h248.listen, DEFAULT_PORT)?;
    let mut gateway = tidegate_gateway::Config::new(
        listen.into(),
        peers(&h248.controllers, "controller", listen)?,
        super::realms::realms(&realm)?,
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
            complain(
                mid,
                "write mid as \"[192.0.2.1]:2944\", \"<gateway.example.net>\" or a device name",
            )
        })
    });
    let mut config = Config {
        listen,
        identity: Identity::H248(listen),
        mid: mid.transpose()?,
        gateway,
        dataplane: settings(&dataplane)?,
        state: None,
        usage: usage.map(|table| directory.join(table.path)),
        admin: admin.map(super::security::admin).transpose()?,
        tls: super::security::tls(&h248, tls, directory)?,
        user: security.map(super::security::user).transpose()?,
        written: toml::Table::new(),
    };
    super::firewall::add_groups(&mut config, &group)?;
    super::firewall::add_interfaces(&mut config, &interface)?;
    super::firewall::add_settings(&mut config, &firewall)?;
    super::association::add_settings(&mut config, &h248)?;
    timers.map_or(Ok(()), |table| super::association::add_timers(&mut config, &table))?;
    super::realms::add_policies(&mut config, realm.get_ref())?;
    super::rsvp::add_realms(&mut config, realm.get_ref())?;
    rsvp.map_or(Ok(()), |table| super::rsvp::add_settings(&mut config, &table))?;
    state.map_or(Ok(()), |table| super::state::add(&mut config, table, directory))?;
    Ok(config)
}

pub(super) fn socket_address(
    written: &Spanned<String>,
    default_port: u16,
) -> Result<SocketAddr, Complaint> {
    let text = written.get_ref().trim();
    let with_default_port = || text.parse().map(|ip: IpAddr| (ip, default_port).into());
    text.parse().or_else(|_| with_default_port()).or_else(|_| {
        complain(written, format!("write a numeric address and a port, such as \"192.0.2.1:{default_port}\" or \"[2001:db8::1]:{default_port}\""))
    })
}

/// The other ends of H.248. `what` each is.
pub(super) fn peers(
    written: &Spanned<Vec<Spanned<String>>>,
    what: &str,
    listen: SocketAddr,
) -> Result<Vec<SocketAddr>, Complaint> {
    let mut peers = Vec::new();
    for text in written.get_ref() {
        let address = socket_address(text, DEFAULT_PORT)?;
        if address.is_ipv4() != listen.is_ipv4() {
            return complain(
                text,
                format!("a {what} must be of the same address family as listen"),
            );
        } else if address.ip().is_unspecified()
            || address.ip().is_multicast()
            || address.port() == 0
        {
            return complain(
                text,
                format!("give the address and port from which the {what} sends"),
            );
        } else if address == listen || peers.contains(&address) {
            return complain(
                text,
                format!(
                    "{address} is already in use here; list each {what} once, apart from listen"
                ),
            );
        }
        peers.push(address);
    }
    if peers.is_empty() {
        complain(written, format!("list at least one {what}"))
    } else {
        Ok(peers)
    }
}

fn settings(table: &file::Dataplane) -> Result<Settings, Complaint> {
    let cores = table.cores.get_ref();
    if cores.is_empty()
        || cores.len() > 1024
        || cores.iter().enumerate().any(|(at, core)| cores[..at].contains(core))
    {
        return complain(&table.cores, "list at least one core, and each only once");
    }
    let mut settings =
        Settings::new(table.backend.map_or(BackendChoice::Auto, Into::into), cores.clone());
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
        return Err(Complaint(
            span,
            "this setting is for af-xdp; remove it, or change the backend".into(),
        ));
    }
    settings.sleeps = table.idle.as_ref().is_some_and(|idle| *idle.get_ref() == file::Idle::Sleep);
    settings.busy_poll = table.busy_poll.as_ref().map_or(settings.busy_poll, |on| *on.get_ref());
    if let Some(size) = &table.ring_size {
        settings.ring_size = within(size, "ring_size", 64..=32_768)?;
        if !settings.ring_size.is_power_of_two() {
            return complain(
                size,
                format!(
                    "ring_size must be a power of two, such as {}",
                    settings.ring_size.next_power_of_two()
                ),
            );
        }
    }
    Ok(settings)
}
