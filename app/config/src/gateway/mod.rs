//! The gateway's configuration, from its TOML file.
//!
//! `file` declares the tables and keys, and `validate` turns them into a [`GatewayConfig`] with the
//! help of one module for each subject. A new key is a field in `file` and a rule in its subject's
//! module. This folder uses the crate's shared modules, and neither `controller` nor `relay`.

mod association;
mod file;
mod firewall;
mod realms;
mod rsvp;
mod state;
mod validate;

use std::net::SocketAddr;
use std::path::Path;

use anyhow::{Result, ensure};
pub use file::TextForm;
use nix::unistd::User;
pub(crate) use realms::MAX_ADDRESSES;
pub use state::{StateConfig, StoreKeys};
use tidegate_h248::ast::Mid;
use tidegate_process::Identity;

use crate::reload::{self, Reloadable};
use crate::security::{AdminConfig, ClientTls};
use crate::text::ConfigText;

/// The keys that a reload may change.
const RELOADABLE: &[Reloadable] = &[
    Reloadable {
        table: "h248",
        keys: &["max_contexts", "max_call_rate", "urgent_priority", "release_unknown"],
    },
    Reloadable {
        table: "timers",
        keys: &[
            "retransmit",
            "retransmit_cap",
            "give_up",
            "restart_delay",
            "retry_delay",
            "heartbeat",
            "media_stop",
            "inactivity",
            "port_rest",
            "overload_delay",
            "carrier_hold_down",
            "drain",
        ],
    },
    Reloadable { table: "realm", keys: &["bandwidth"] },
    Reloadable { table: "state", keys: &["counters"] },
    Reloadable { table: "admin", keys: &["token"] },
    Reloadable { table: "tls", keys: &["certificate", "key", "authorities", "controller_name"] },
];

/// Everything that a gateway is started with.
#[derive(Clone)]
pub struct GatewayConfig {
    pub listen: SocketAddr,
    pub identity: Identity,
    /// The gateway's name in H.248. Without one, it is the address on which the gateway listens.
    pub mid: Option<Mid>,
    pub gateway: tidegate_gateway::Config,
    pub dataplane: tidegate_dataplane::internal::AllSettings,
    pub state: Option<StateConfig>,
    pub admin: AdminConfig,
    /// The file for usage records.
    pub usage: Option<std::path::PathBuf>,
    pub tls: Option<ClientTls>,
    /// The user to run as.
    pub user: Option<User>,
    /// The file as it was written, without the keys that a reload may change.
    pub(crate) fixed_part: toml::Table,
}

impl GatewayConfig {
    pub fn load(path: &Path) -> Result<Self> {
        Self::parse(&ConfigText::read(path)?)
    }

    pub fn parse(source: &ConfigText) -> Result<Self> {
        ensure!(
            !source.is_for_controller(),
            "{} has h248.gateways, so it is for `tidegate controller`",
            source.name
        );
        ensure!(!source.is_for_relay(), "{} is for `tidegate relay --config-file`", source.name);
        let config = source.parse(|file| validate::validate(file, source.directory()))?;
        Ok(Self { fixed_part: reload::fixed_part(source.table(), RELOADABLE), ..config })
    }

    /// Whether its controller is in the same process. `listen` is then only a name.
    pub fn is_relay(&self) -> bool {
        self.identity.is_relay()
    }

    /// Fails if `new` differs in a key that a running gateway cannot change.
    pub fn check_reload(&self, new: &Self) -> Result<()> {
        reload::check(
            &self.fixed_part,
            &new.fixed_part,
            "a running gateway; use `tidegate run --take-over`, or restart it",
        )
    }
}
