//! Which process a command asks: the options that name one, and the search when none does.
//!
//! This module turns those options into a connection, to an admin port or to a local socket. It
//! reads a configuration file only to learn the process's identity and user.

use std::net::{SocketAddr, TcpStream};
use std::path::{Path, PathBuf};

use anyhow::{Context, Result, bail};
use socket2::Socket;
use tidegate_admin::api::{REPLY_TIMEOUT, Request, Status};
use tidegate_admin::client::{self, Response};
use tidegate_admin::local::{LocalProcess, Service};
use tidegate_config::relay::{self, CommandLine};
use tidegate_config::{ConfigText, identity_of, users_of};
use tidegate_process::Identity;

const INSTALLED_CONFIG: &str = "/etc/tidegate/tidegate.toml";
const DEFAULT_ADMIN_PORT: ([u8; 4], u16) = ([127, 0, 0, 1], 9944);

/// Which process to ask.
#[derive(Clone, clap::Args)]
#[command(
    next_help_heading = "Whom to ask (by default the installed gateway, or else 127.0.0.1:9944, or else this host's only relay)"
)]
pub struct Target {
    /// Its admin port. A change needs its token in TIDEGATE_TOKEN
    #[arg(long, value_name = "ADDRESS", conflicts_with_all = ["config", "relay"])]
    admin: Option<SocketAddr>,
    #[command(flatten)]
    local: LocalTarget,
}

/// A process on this host, for root and for its own user.
#[derive(Clone, Default, clap::Args)]
pub(crate) struct LocalTarget {
    /// Its configuration. For root and its own user, on its host; needs no [admin]
    #[arg(long, alias = "config-file", value_name = "FILE")]
    pub(crate) config: Option<PathBuf>,
    /// The section of a relay's configuration
    #[arg(long, value_name = "NAME", requires = "config")]
    config_section: Option<String>,
    /// A relay on this host, by its first listen-ng
    #[arg(long, value_name = "[ADDRESS:]PORT", conflicts_with = "config")]
    relay: Option<String>,
}

/// The gateway or controller that runs with this file.
fn by_file(file: &ConfigText) -> Result<LocalProcess> {
    Ok(LocalProcess::named(identity_of(file)?, users_of(file)))
}

impl LocalTarget {
    fn named(&self) -> Result<Option<LocalProcess>> {
        if let Some(path) = &self.config {
            let file = ConfigText::read(path)?;
            return Ok(Some(match CommandLine::for_file(&file, self.config_section.as_deref()) {
                Some(options) => LocalProcess::relay(relay::identity_of(&options)?),
                None => by_file(&file)?,
            }));
        }
        let Some(text) = &self.relay else { return Ok(None) };
        match (text.parse(), text.parse()) {
            (Ok(address), _) => Ok(Some(LocalProcess::relay(Identity::Relay(address)))),
            (_, Ok(port)) => LocalProcess::relay_with_port(port).map(Some),
            _ => bail!("write --relay as a port, or as a numeric address and a port"),
        }
    }

    /// The one that is named, or else the only relay.
    pub(crate) fn locate(&self) -> Result<LocalProcess> {
        let found = self.named()?.map_or_else(LocalProcess::only_relay, |one| Ok(Some(one)))?;
        found.context("no relay runs here; for a gateway, give its file with --config")
    }
}

fn connect_to_port(address: SocketAddr) -> Result<Socket> {
    let stream = TcpStream::connect_timeout(&address, REPLY_TIMEOUT).with_context(|| {
        format!(
            "cannot reach {address}; give the address of its [admin] with --admin, or its file with --config"
        )
    })?;
    Ok(stream.into())
}

impl Target {
    pub(crate) fn local(local: LocalTarget) -> Self {
        Self { admin: None, local }
    }

    pub(crate) fn relay(identity: Identity) -> Self {
        Self::local(LocalTarget { relay: Some(identity.to_string()), ..LocalTarget::default() })
    }

    /// Sends one request, with the token in `TIDEGATE_TOKEN` if it needs one.
    pub(crate) fn send(&self, request: &Request) -> Result<Response> {
        let token = std::env::var("TIDEGATE_TOKEN").ok();
        client::send(self.connect()?, request, token.as_deref())
    }

    pub(crate) fn status(&self) -> Result<Status> {
        self.send(&Request::Status)?.json()?.decode()
    }

    fn connect(&self) -> Result<Socket> {
        if let Some(address) = self.admin {
            return connect_to_port(address);
        } else if let Some(named) = self.local.named()? {
            return Ok(named.connect(Service::Http)?.into());
        }
        let installed =
            ConfigText::read(Path::new(INSTALLED_CONFIG)).and_then(|file| by_file(&file));
        if let Ok(stream) = installed.and_then(|gateway| gateway.connect(Service::Http)) {
            return Ok(stream.into());
        }
        connect_to_port(DEFAULT_ADMIN_PORT.into()).or_else(|unreachable| {
            Ok(LocalProcess::only_relay()?.ok_or(unreachable)?.connect(Service::Http)?.into())
        })
    }
}
