//! Reads the configuration. Every complaint names the line and the cure.

mod association;
mod controller;
mod file;
mod firewall;
mod realms;
pub(crate) mod relay;
mod reload;
mod rsvp;
mod security;
mod source;
mod state;
mod units;
mod validate;

use std::net::SocketAddr;
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use anyhow::{Result, ensure};
pub(crate) use controller::{ControllerConfig, Profile, Protocol};
pub(crate) use file::TextForm;
use nix::unistd::{Uid, User};
pub(crate) use security::{Admin, Tls};
use source::Complaint;
pub(crate) use source::{Source, hint, read_text};
pub(crate) use state::State;
use tidegate_h248::ast::Mid;

use crate::admin::Identity;

#[derive(Clone)]
pub(crate) struct Config {
    pub(crate) listen: SocketAddr,
    pub(crate) identity: Identity,
    /// If `None`, it is the address on which the gateway listens.
    pub(crate) mid: Option<Mid>,
    pub(crate) gateway: tidegate_gateway::Config,
    pub(crate) dataplane: tidegate_dataplane::Settings,
    pub(crate) state: Option<State>,
    pub(crate) admin: Option<Admin>,
    pub(crate) usage: Option<std::path::PathBuf>,
    pub(crate) tls: Option<Tls>,
    /// To run as.
    pub(crate) user: Option<User>,
    /// Without the keys that a reload may change.
    written: toml::Table,
}

impl Config {
    pub(crate) fn load(path: &Path) -> Result<Self> {
        Self::parse(&Source::read(path)?)
    }

    pub(crate) fn parse(source: &Source) -> Result<Self> {
        ensure!(
            !source.is_for_controller(),
            "{} has h248.gateways, so it is for `tidegate controller`",
            source.name
        );
        ensure!(!source.is_for_relay(), "{} is for `tidegate relay --config-file`", source.name);
        let config = source.parse(|file| validate::validate(file, source.directory()))?;
        Ok(Self { written: reload::fixed_part(source.table(), reload::OF_GATEWAY), ..config })
    }

    /// Whether its controller is in the same process. `listen` is then only a name.
    pub(crate) fn is_relay(&self) -> bool {
        matches!(self.identity, Identity::Relay(_))
    }

    pub(crate) fn check_reload(&self, new: &Self) -> Result<()> {
        reload::check(
            &self.written,
            &new.written,
            "a running gateway; use `tidegate run --take-over`, or restart it",
        )
    }
}

/// The users that a gateway or a controller may run as, by its file: `security.user`, and the owner
/// of `state.path`. A service manager may choose the user without the file's naming it.
pub(crate) fn users_of(source: &Source) -> Vec<Uid> {
    let file = source.table();
    let text = |table: &str, key: &str| file.get(table)?.get(key)?.as_str();
    let named = text("security", "user").and_then(|name| User::from_name(name).ok()?);
    let state =
        text("state", "path").and_then(|path| source.directory().join(path).metadata().ok());
    named
        .map(|user| user.uid)
        .into_iter()
        .chain(state.map(|state| Uid::from_raw(state.uid())))
        .collect()
}

/// `h248.listen` of a gateway or a controller, whatever else the file holds.
pub(crate) fn listen_of(source: &Source) -> Result<SocketAddr> {
    #[derive(serde::Deserialize)]
    struct Table {
        listen: toml::Spanned<String>,
    }
    #[derive(serde::Deserialize)]
    struct File {
        h248: Table,
    }
    source.parse(|file: File| validate::socket_address(&file.h248.listen, validate::DEFAULT_PORT))
}
