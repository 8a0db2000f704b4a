//! The controller's configuration.

mod file;
mod policy;

use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Result, ensure};
pub(super) use file::Prefix;
pub(crate) use file::Profile;
use tidegate_controller::{
    Config, DiameterPeer, DiameterSettings, LatchPolicy, NgOptions, NgSettings, Subscriber, Text,
};
use toml::Spanned;

use super::file::{Transport, Words};
use super::units::duration;
use super::validate::{complain, peers, socket_address, within};
use super::{Admin, Complaint, Source, reload, security};

/// Tables, and their keys that a reload may change.
const RELOADABLE: &[(&str, &[&str])] = &[
    ("policy", &["file", "subscribers"]),
    ("admin", &["token"]),
    ("tls", &["certificate", "key", "authorities"]),
];

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Protocol {
    H248,
    Diameter,
}

pub(crate) struct ControllerConfig {
    pub(crate) listen: SocketAddr,
    pub(crate) ng: Vec<SocketAddr>,
    pub(crate) ng_options: NgOptions,
    /// TCP ports, each with whether it is under TLS.
    pub(crate) ports: Vec<(Protocol, SocketAddr, bool)>,
    pub(crate) controller: Config,
    pub(crate) subscribers: Vec<Subscriber>,
    pub(crate) tls: Option<Arc<rustls::ServerConfig>>,
    pub(crate) admin: Option<Admin>,
    pub(crate) usage: Option<PathBuf>,
    pub(crate) user: Option<nix::unistd::User>,
    /// Without the keys that a reload may change.
    pub(super) written: toml::Table,
    /// Ends the complaint about a change to one of the others.
    pub(super) reload_advice: &'static str,
}

/// For one of ng's times, where 0 turns it off.
fn seconds(written: Option<Spanned<Words>>, key: &str) -> Result<Option<Duration>, Complaint> {
    let Some(written) = written else { return Ok(None) };
    match duration(&written, key, 0..=2_592_000_000)? {
        time if time.subsec_millis() == 0 => Ok(Some(time)),
        _ if key == "delete_delay" => complain(&written, "write whole seconds"),
        _ => complain(&written, "write whole seconds, or 0 for never"),
    }
}

fn ng(
    table: file::Ng,
    settings: &mut NgSettings,
    options: &mut NgOptions,
) -> Result<SocketAddr, Complaint> {
    let listen = socket_address(&table.listen, 2223)?;
    match table.proxies {
        Some(proxies) => settings.proxies = proxies.iter().map(|prefix| prefix.0).collect(),
        None if listen.ip().is_loopback() => {}
        None => {
            return complain(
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

fn domain_name(written: Spanned<Text>) -> Result<Text, Complaint> {
    match rustls::pki_types::DnsName::try_from(written.get_ref().as_str()) {
        Ok(_) => Ok(written.into_inner()),
        Err(_) => complain(&written, "write a domain name, such as \"racf.example.net\""),
    }
}

fn diameter(
    table: file::Diameter,
    settings: &mut DiameterSettings,
) -> Result<Vec<(Protocol, SocketAddr, bool)>, Complaint> {
    let ports = [(&table.listen, 3868, false), (&table.tls_listen, 5868, true)].into_iter();
    let ports = ports.filter_map(|(written, port, is_tls)| {
        Some(
            socket_address(written.as_ref()?, port)
                .map(|address| (Protocol::Diameter, address, is_tls)),
        )
    });
    let ports = ports.collect::<Result<Vec<_>, _>>()?;
    if ports.is_empty() || table.peer.is_empty() {
        return complain(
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
) -> Result<(ControllerConfig, file::Files), Complaint> {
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
    let listen = socket_address(&h248.listen, 2944)?;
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
        return Err(Complaint(0..0, "nothing could ask for a call; add [ng] or [diameter]".into()));
    }
    ports.extend(
        h248.transport
            .filter(|&transport| transport != Transport::Udp)
            .map(|transport| (Protocol::H248, listen, transport == Transport::Tls)),
    );
    let tls = match (tls, ports.iter().any(|&(.., is_tls)| is_tls)) {
        (None, false) => None,
        (None, true) => {
            return Err(Complaint(
                0..0,
                "TLS needs a [tls] table with certificate, key and authorities".into(),
            ));
        }
        (Some(table), false) => {
            return complain(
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
        ports,
        controller,
        subscribers: Vec::new(),
        tls,
        admin: admin.map(security::admin).transpose()?,
        usage: usage.map(|table| directory.join(table.path)),
        user: security.map(security::user).transpose()?,
        written: toml::Table::new(),
        reload_advice: "a running controller; restart it, which keeps the calls",
    };
    Ok((config, policy))
}

impl ControllerConfig {
    pub(crate) fn load(path: &Path) -> Result<Self> {
        Self::parse(&Source::read(path)?)
    }

    pub(crate) fn parse(source: &Source) -> Result<Self> {
        ensure!(!source.is_for_relay(), "{} is for `tidegate relay --config-file`", source.name);
        let (mut config, files) = source.parse(|file| validate(file, source.directory()))?;
        config.written = reload::fixed_part(source.table(), RELOADABLE);
        if let Some(path) = files.file {
            config.set_policy(&Source::read(&source.directory().join(path))?)?;
        }
        if let Some(path) = files.subscribers {
            config.set_subscribers(&Source::read(&source.directory().join(path))?)?;
        }
        Ok(config)
    }

    pub(super) fn set_subscribers(&mut self, source: &Source) -> Result<()> {
        let file: file::Subscribers = source.parse(Ok)?;
        self.subscribers =
            file.subscriber.into_iter().map(|(name, profile)| profile.named(name)).collect();
        Ok(())
    }

    pub(crate) fn set_policy(&mut self, source: &Source) -> Result<()> {
        self.controller.policy =
            source.parse(|file| policy::validate(file, &self.controller.gateways))?;
        Ok(())
    }

    pub(crate) fn check_reload(&self, new: &Self) -> Result<()> {
        reload::check(&self.written, &new.written, self.reload_advice)
    }
}
