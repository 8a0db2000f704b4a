//! What an operator manages a gateway through: its admin listeners, and the configuration in force.
//!
//! These are apart from the event loop because they are opened before it, while the process still
//! has its privileges, and because the loop lends itself out whole during an upgrade.

use std::path::PathBuf;

use anyhow::{Context, Result};
use tidegate_admin::api::ProcessKind;
use tidegate_admin::server::AdminListeners;
use tidegate_config::GatewayConfig;
use tidegate_dataplane::InheritedFds;
use tidegate_process::signals::Waker;

pub struct Management {
    pub(super) config: GatewayConfig,
    /// The file that a reload reads. A relay's controller reloads by itself, so a relay has none.
    path: Option<PathBuf>,
    pub(super) listeners: AdminListeners,
}

impl Management {
    /// For a gateway inside another program, which no operator can reach.
    pub fn none(config: GatewayConfig) -> Self {
        Self { config, path: None, listeners: AdminListeners::default() }
    }

    /// Binds the listeners, or takes them from a predecessor.
    pub(crate) fn open(
        config: GatewayConfig,
        path: Option<PathBuf>,
        inherited_fds: Option<&mut InheritedFds>,
    ) -> Result<Self> {
        let listeners = AdminListeners::open(config.identity, config.admin.listen, inherited_fds)?;
        Ok(Self { config, path, listeners })
    }

    /// Starts to accept the operator's requests.
    pub(crate) fn serve(&mut self, waker: Waker) -> Result<()> {
        let kind = if self.config.is_relay() { ProcessKind::Relay } else { ProcessKind::Gateway };
        self.listeners.serve(kind, waker, self.config.admin.token.clone())
    }

    /// Reads the file again. It is taken whole, or not at all.
    pub(super) fn reload(&mut self) -> Result<()> {
        let new = GatewayConfig::load(self.path.as_deref().context("there is no file")?)?;
        self.config.check_reload(&new)?;
        self.listeners.set_token(new.admin.token.clone());
        self.config = new;
        Ok(())
    }
}
