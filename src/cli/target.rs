//! Which process a command asks, and how it is found.

use std::net::{SocketAddr, TcpStream};
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail, ensure};
use nix::unistd::{Uid, User};
use socket2::Socket;

use crate::admin::{self, Identity, PATIENCE, Trusted};
use crate::config::relay::{self, CommandLine};
use crate::config::{self, Source};

const INSTALLED: &str = "/etc/tidegate/tidegate.toml";
const USUAL_ADMIN: ([u8; 4], u16) = ([127, 0, 0, 1], 9944);
/// Those under which Tidegate's unit and rtpengine's run a relay.
const SERVICE_USERS: [&str; 2] = ["tidegate", "rtpengine"];

/// Which process to ask.
#[derive(Clone, clap::Args)]
#[command(
    next_help_heading = "Whom to ask (by default the installed gateway, or else 127.0.0.1:9944, or else this host's only relay)"
)]
pub(super) struct Target {
    /// Its admin port. A change needs its token in TIDEGATE_TOKEN
    #[arg(long, value_name = "ADDRESS", conflicts_with_all = ["config", "relay"])]
    admin: Option<SocketAddr>,
    #[command(flatten)]
    local: Local,
}

/// A process on this host, for root and for its own user.
#[derive(Clone, Default, clap::Args)]
pub(super) struct Local {
    /// Its configuration. For root and its own user, on its host; needs no [admin]
    #[arg(long, alias = "config-file", value_name = "FILE")]
    pub(super) config: Option<PathBuf>,
    /// The section of a relay's configuration
    #[arg(long, value_name = "NAME", requires = "config")]
    config_section: Option<String>,
    /// A relay on this host, by its first listen-ng
    #[arg(long, value_name = "[ADDRESS:]PORT", conflicts_with = "config")]
    relay: Option<String>,
}

/// How to reach a process's local socket.
pub(super) struct Located {
    pub(super) identity: Identity,
    trusted: Trusted,
}

fn service_users() -> Vec<Uid> {
    SERVICE_USERS.iter().filter_map(|name| Some(User::from_name(name).ok()??.uid)).collect()
}

fn only_one(mut relays: Vec<SocketAddr>) -> Result<Option<SocketAddr>> {
    let all = Vec::from_iter(relays.iter().map(ToString::to_string)).join(", ");
    ensure!(relays.len() <= 1, "several relays run here; name one of {all} with --relay");
    Ok(relays.pop())
}

impl Located {
    /// The caller has named its port, so whoever holds that port is believed too.
    pub(super) fn relay(identity: Identity) -> Self {
        Self { identity, trusted: Trusted { users: service_users(), h248_owner: true } }
    }

    /// The gateway or controller that runs with this configuration.
    pub(super) fn by_file(source: &Source) -> Result<Self> {
        let trusted = Trusted { users: config::users_of(source), h248_owner: true };
        Ok(Self { identity: Identity::H248(config::listen_of(source)?), trusted })
    }

    /// The one relay that runs as a trusted user.
    fn only_relay() -> Result<Option<Self>> {
        let users = service_users();
        let address = only_one(admin::relays(Some(&users)))?;
        let trusted = Trusted { users, h248_owner: false };
        Ok(address.map(|address| Self { identity: Identity::Relay(address), trusted }))
    }

    /// One of a trusted user comes before any other's.
    fn relay_with_port(port: u16) -> Result<Self> {
        for users in [Some(&service_users()[..]), None] {
            let mut found = admin::relays(users);
            found.retain(|address| address.port() == port);
            if let Some(address) = only_one(found)? {
                return Ok(Self::relay(Identity::Relay(address)));
            }
        }
        bail!("no relay runs here whose first listen-ng has the port {port}")
    }

    pub(super) fn connect(&self, request: &str) -> Result<UnixStream> {
        admin::connect(self.identity, &self.trusted, request)
    }
}

/// The options of a relay that runs with this file, unless it is a gateway's or a controller's.
pub(super) fn relay_options(source: &Source, section: Option<&str>) -> Option<CommandLine> {
    (section.is_some() || source.is_for_relay())
        .then(|| CommandLine::for_file(&source.name, section))
}

impl Local {
    fn named(&self) -> Result<Option<Located>> {
        if let Some(path) = &self.config {
            let source = Source::read(path)?;
            return Ok(Some(match relay_options(&source, self.config_section.as_deref()) {
                Some(options) => Located::relay(relay::identity_of(&options)?),
                None => Located::by_file(&source)?,
            }));
        }
        let Some(text) = &self.relay else { return Ok(None) };
        match (text.parse(), text.parse()) {
            (Ok(address), _) => Ok(Some(Located::relay(Identity::Relay(address)))),
            (_, Ok(port)) => Located::relay_with_port(port).map(Some),
            _ => bail!("write --relay as a port, or as a numeric address and a port"),
        }
    }

    /// The one that is named, or else the only relay.
    pub(super) fn locate(&self) -> Result<Located> {
        let found = self.named()?.map_or_else(Located::only_relay, |one| Ok(Some(one)))?;
        found.context("no relay runs here; for a gateway, give its file with --config")
    }
}

fn connect_to_port(address: SocketAddr) -> Result<Socket> {
    let stream = TcpStream::connect_timeout(&address, PATIENCE).with_context(|| {
        format!(
            "cannot reach {address}; give the address of its [admin] with --admin, or its file with --config"
        )
    })?;
    Ok(stream.into())
}

impl Target {
    pub(super) fn local(local: Local) -> Self {
        Self { admin: None, local }
    }

    pub(super) fn relay(identity: Identity) -> Self {
        Self::local(Local { relay: Some(identity.to_string()), ..Local::default() })
    }

    pub(super) fn connect(&self) -> Result<Socket> {
        if let Some(address) = self.admin {
            return connect_to_port(address);
        } else if let Some(named) = self.local.named()? {
            return Ok(named.connect("http")?.into());
        }
        let installed = Source::read(Path::new(INSTALLED)).and_then(|file| Located::by_file(&file));
        if let Ok(stream) = installed.and_then(|gateway| gateway.connect("http")) {
            return Ok(stream.into());
        }
        connect_to_port(USUAL_ADMIN.into()).or_else(|unreachable| {
            Ok(Located::only_relay()?.ok_or(unreachable)?.connect("http")?.into())
        })
    }
}
