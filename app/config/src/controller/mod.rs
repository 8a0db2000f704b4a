//! The controller's configuration, from its TOML file and the policy and subscriber files that it
//! names.
//!
//! `file` declares their tables and keys, and `policy` checks the policy. This module checks the
//! controller's own file. The folder uses the crate's shared modules, and neither `gateway` nor
//! `relay`.

mod file;
mod policy;

use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Result, ensure};
pub use file::SubscriberProfile;
use tidegate_controller::{
    Config, DiameterPeer, DiameterSettings, LatchPolicy, NgOptions, NgSettings, Subscriber, Text,
};
use toml::Spanned;

use crate::reload::{self, Reloadable};
use crate::security::{self, AdminConfig};
use crate::tables::Transport;
use crate::text::{ConfigError, ConfigText, invalid};
use crate::units::{NumberOrText, duration};
use crate::values::{H248_PORT, peers, socket_address, within};

/// The keys that a reload may change.
const RELOADABLE: &[Reloadable] = &[
    Reloadable { table: "policy", keys: &["file", "subscribers"] },
    Reloadable { table: "admin", keys: &["token"] },
    Reloadable { table: "tls", keys: &["certificate", "key", "authorities"] },
];

#[derive(Clone, Copy, PartialEq)]
pub enum Protocol {
    H248,
    Diameter,
}

/// A TCP port on which the controller listens.
#[derive(Clone, Copy)]
pub struct TcpPort {
    pub protocol: Protocol,
    pub address: SocketAddr,
    pub is_tls: bool,
}

/// Everything that a controller is started with.
pub struct ControllerConfig {
    pub listen: SocketAddr,
    pub ng: Vec<SocketAddr>,
    pub ng_options: NgOptions,
    pub tcp_ports: Vec<TcpPort>,
    pub controller: Config,
    /// In order of name.
    pub subscribers: Vec<Subscriber>,
    pub tls: Option<Arc<rustls::ServerConfig>>,
    pub admin: AdminConfig,
    pub usage: Option<PathBuf>,
    pub user: Option<nix::unistd::User>,
    /// The file as it was written, without the keys that a reload may change.
    pub(crate) fixed_part: toml::Table,
    /// Ends the error about a key that a reload cannot change.
    pub(crate) reload_advice: &'static str,
}

/// Reads one of ng's times, which are whole seconds. 0 turns the timer off.
fn seconds(
    written: Option<Spanned<NumberOrText>>,
    key: &str,
) -> Result<Option<Duration>, ConfigError> {
    let Some(written) = written else { return Ok(None) };
    match duration(&written, key, 0..=2_592_000_000)? {
        time if time.subsec_millis() == 0 => Ok(Some(time)),
        _ if key == "delete_delay" => invalid(&written, "write whole seconds"),
        _ => invalid(&written, "write whole seconds, or 0 for never"),
    }
}

fn ng(
    table: file::Ng,
    settings: &mut NgSettings,
    options: &mut NgOptions,
) -> Result<SocketAddr, ConfigError> {
    let listen = socket_address(&table.listen, 2223)?;
    match table.proxies {
        Some(proxies) => settings.proxies = proxies.iter().map(|prefix| prefix.0).collect(),
        None if listen.ip().is_loopback() => {}
        None => {
            return invalid(
                &table.listen,
                "ng has no authentication, so list who may use it: proxies = [\"192.0.2.7\"]",
            );
        }
    }
    settings.direction = table.direction;
    options.latch = table.latch.unwrap_or_default();
    settings.latches_to_anyone = options.latch == LatchPolicy::Anyone;
    options.refuses_unsupported = table.unsupported == Some(file::Unsupported::Refuse);
    settings.media_timeout =
        seconds(table.media_timeout, "media_timeout")?.unwrap_or(settings.media_timeout);
    settings.silent_timeout =
        seconds(table.silent_timeout, "silent_timeout")?.unwrap_or(settings.silent_timeout);
    let is_on = |time: &Duration| !time.is_zero();
    options.offer_timeout = seconds(table.offer_timeout, "offer_timeout")?.filter(is_on);
    options.final_timeout = seconds(table.final_timeout, "final_timeout")?.filter(is_on);
    options.delete_delay = seconds(table.delete_delay, "delete_delay")?.unwrap_or_default();
    Ok(listen)
}

fn domain_name(written: Spanned<Text>) -> Result<Text, ConfigError> {
    match rustls::pki_types::DnsName::try_from(written.get_ref().as_str()) {
        Ok(_) => Ok(written.into_inner()),
        Err(_) => invalid(&written, "write a domain name, such as \"racf.example.net\""),
    }
}

fn diameter(
    table: file::Diameter,
    settings: &mut DiameterSettings,
) -> Result<Vec<TcpPort>, ConfigError> {
    let ports = [(&table.listen, 3868, false), (&table.tls_listen, 5868, true)].into_iter();
    let ports = ports.filter_map(|(written, port, is_tls)| {
        Some(socket_address(written.as_ref()?, port).map(|address| TcpPort {
            protocol: Protocol::Diameter,
            address,
            is_tls,
        }))
    });
    let ports = ports.collect::<Result<Vec<_>, _>>()?;
    if ports.is_empty() || table.peer.is_empty() {
        return invalid(
            &table.host,
            "[diameter] needs listen or tls_listen, and a [[diameter.peer]]",
        );
    }
    let peer = |peer: file::Peer| {
        Ok(DiameterPeer {
            host: domain_name(peer.host)?,
            addresses: peer.addresses.iter().map(|prefix| prefix.0).collect(),
        })
    };
    *settings = DiameterSettings {
        host: domain_name(table.host)?,
        realm: domain_name(table.realm)?,
        peers: table.peer.into_iter().map(peer).collect::<Result<_, _>>()?,
        direction: table.direction,
        // RFC 3539 allows no less than 6 s.
        watchdog: table.watchdog.map_or(Ok(settings.watchdog), |written| {
            duration(&written, "watchdog", 6000..=3_600_000)
        })?,
    };
    Ok(ports)
}

fn validate(
    file: file::File,
    directory: &Path,
) -> Result<(ControllerConfig, file::Files), ConfigError> {
    let file::File {
        h248,
        ng: ng_table,
        diameter: diameter_table,
        policy,
        admin,
        usage,
        tls,
        security,
    } = file;
    let listen = socket_address(&h248.listen, H248_PORT)?;
    let mut controller = Config::new(listen, peers(&h248.gateways, "gateway", listen)?);
    if let Some(written) = &h248.gateway_timeout {
        controller.gateway_timeout = duration(written, "gateway_timeout", 2000..=3_600_000)?;
    }
    if let Some(limit) = &h248.max_sessions {
        controller.max_sessions = within(limit, "max_sessions", 1..=100_000_000)? as usize;
    }
    let mut ng_options = NgOptions::default();
    let ng = ng_table.map(|table| ng(table, &mut controller.ng, &mut ng_options)).transpose()?;
    let mut ports = diameter_table
        .map(|table| diameter(table, &mut controller.diameter))
        .transpose()?
        .unwrap_or_default();
    if ng.is_none() && ports.is_empty() {
        return Err(ConfigError::in_file("nothing could ask for a call; add [ng] or [diameter]"));
    }
    ports.extend(h248.transport.filter(|&transport| transport != Transport::Udp).map(
        |transport| TcpPort {
            protocol: Protocol::H248,
            address: listen,
            is_tls: transport == Transport::Tls,
        },
    ));
    let tls = match (tls, ports.iter().any(|port| port.is_tls)) {
        (None, false) => None,
        (None, true) => {
            return Err(ConfigError::in_file(
                "TLS needs a [tls] table with certificate, key and authorities",
            ));
        }
        (Some(table), false) => {
            return invalid(
                &table,
                "[tls] needs diameter.tls_listen, or transport = \"tls\" in [h248]",
            );
        }
        (Some(table), true) => Some(security::server(table.get_ref(), directory)?),
    };
    let config = ControllerConfig {
        listen,
        ng: Vec::from_iter(ng),
        ng_options,
        tcp_ports: ports,
        controller,
        subscribers: Vec::new(),
        tls,
        admin: admin.map(security::admin).transpose()?.unwrap_or_default(),
        usage: usage.map(|table| directory.join(table.path)),
        user: security.map(security::user).transpose()?,
        fixed_part: toml::Table::new(),
        reload_advice: "a running controller; restart it, which keeps the calls",
    };
    Ok((config, policy))
}

impl ControllerConfig {
    pub fn load(path: &Path) -> Result<Self> {
        Self::parse(&ConfigText::read(path)?)
    }

    pub fn parse(source: &ConfigText) -> Result<Self> {
        ensure!(!source.is_for_relay(), "{} is for `tidegate relay --config-file`", source.name);
        let (mut config, files) = source.parse(|file| validate(file, source.directory()))?;
        config.fixed_part = reload::fixed_part(source.table(), RELOADABLE);
        if let Some(path) = files.file {
            config.set_policy(&ConfigText::read(&source.directory().join(path))?)?;
        }
        if let Some(path) = files.subscribers {
            config.set_subscribers(&ConfigText::read(&source.directory().join(path))?)?;
        }
        Ok(config)
    }

    pub(crate) fn set_subscribers(&mut self, source: &ConfigText) -> Result<()> {
        let file: file::Subscribers = source.parse(Ok)?;
        self.subscribers = file
            .subscriber
            .into_iter()
            .map(|(name, profile)| profile.into_subscriber(name))
            .collect();
        Ok(())
    }

    pub fn set_policy(&mut self, source: &ConfigText) -> Result<()> {
        self.controller.policy =
            source.parse(|file| policy::validate(file, &self.controller.gateways))?;
        Ok(())
    }

    /// Fails if `new` differs in a key that a running controller cannot change.
    pub fn check_reload(&self, new: &Self) -> Result<()> {
        reload::check(&self.fixed_part, &new.fixed_part, self.reload_advice)
    }
}
