//! The controller's configuration.

mod file;
mod policy;

use std::net::SocketAddr;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use anyhow::Result;
pub(crate) use file::Profile;
use tidegate_controller::{Config, DiameterPeer, DiameterSettings, NgSettings, Subscriber, Text};
use toml::Spanned;

use super::file::Transport;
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
    pub(crate) ng: Option<SocketAddr>,
    /// TCP ports, each with whether it is under TLS.
    pub(crate) ports: Vec<(Protocol, SocketAddr, bool)>,
    pub(crate) controller: Config,
    pub(crate) subscribers: Vec<Subscriber>,
    pub(crate) tls: Option<Arc<rustls::ServerConfig>>,
    pub(crate) admin: Option<Admin>,
    pub(crate) usage: Option<PathBuf>,
    pub(crate) user: Option<nix::unistd::User>,
    written: toml::Table,
}

fn ng(table: file::Ng, settings: &mut NgSettings) -> Result<SocketAddr, Complaint> {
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
    (settings.direction, settings.latches_to_anyone) =
        (table.direction, table.latch == Some(file::Latch::Anyone));
    for (written, key, timeout) in [
        (table.media_timeout, "media_timeout", &mut settings.media_timeout),
        (table.silent_timeout, "silent_timeout", &mut settings.silent_timeout),
    ] {
        if let Some(written) = written {
            *timeout = duration(&written, key, 0..=2_592_000_000)?;
            if timeout.subsec_millis() != 0 {
                return complain(&written, "write whole seconds, or 0 for never");
            }
        }
    }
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
    let ng = ng_table.map(|table| ng(table, &mut controller.ng)).transpose()?;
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
        ng,
        ports,
        controller,
        subscribers: Vec::new(),
        tls,
        admin: admin.map(security::admin).transpose()?,
        usage: usage.map(|table| directory.join(table.path)),
        user: security.map(security::user).transpose()?,
        written: toml::Table::new(),
    };
    Ok((config, policy))
}

impl ControllerConfig {
    pub(crate) fn load(path: &Path) -> Result<Self> {
        Self::parse(&Source::read(path)?)
    }

    pub(crate) fn parse(source: &Source) -> Result<Self> {
        let (mut config, files) = source.parse(|file| validate(file, source.directory()))?;
        config.written = reload::fixed_part(source.table(), RELOADABLE);
        if let Some(path) = files.file {
            config.set_policy(&Source::read(&source.directory().join(path))?)?;
        }
        if let Some(path) = files.subscribers {
            let file: file::Subscribers =
                Source::read(&source.directory().join(path))?.parse(Ok)?;
            config.subscribers =
                file.subscriber.into_iter().map(|(name, profile)| profile.named(name)).collect();
        }
        Ok(config)
    }

    pub(crate) fn set_policy(&mut self, source: &Source) -> Result<()> {
        self.controller.policy =
            source.parse(|file| policy::validate(file, &self.controller.gateways))?;
        Ok(())
    }

    pub(crate) fn check_reload(&self, new: &Self) -> Result<()> {
        reload::check(
            &self.written,
            &new.written,
            "a running controller; restart it, which keeps the calls",
        )
    }
}
