//! `tidegate run`: changes user, opens the store or asks a predecessor, starts the gateway, gives
//! up the privileges that only the start needed, and runs the loop. A relay starts its gateway
//! through this module too.

use std::path::Path;

use anyhow::Result;
use tidegate_config::GatewayConfig;
use tidegate_gateway::StateIntegrity;
use tidegate_process::privileges;
use tidegate_process::signals::Signals;
use tidegate_store::{Error, Publisher, Store, internal};

use crate::gateway::{GatewayLoop, InitialState, Management};
use crate::handover::Takeover;
use crate::store_writer::Stores;

/// How far the records can be trusted, for a gateway that goes on from its own store without asking
/// Redis.
fn lineage(local: &Store, takes_over: bool) -> Result<StateIntegrity> {
    Ok(if internal::loss(local).is_some() {
        StateIntegrity::Doubtful
    } else if takes_over {
        StateIntegrity::HandedOver
    } else if local.origin()?.is_own {
        StateIntegrity::Whole
    } else {
        // The records are a standby's copy, and the active gateway may have gone on since.
        StateIntegrity::Doubtful
    })
}

/// Fails if the store could not be written. Call it before anything is taken from a predecessor.
pub(super) fn check_store(config: &GatewayConfig) -> Result<()> {
    if let Some(state) = &config.state {
        match state.write_error(None)? {
            // Stored calls can go on with a full disk. The store says so when it has to write.
            None | Some(Error::Full(_)) => {}
            Some(error) => return Err(error.into()),
        }
    }
    Ok(())
}

/// Opens the store, and starts the gateway from it.
pub(super) fn start_gateway(
    config: &GatewayConfig,
    takeover: Option<Takeover>,
    signals: &Signals,
) -> Result<GatewayLoop> {
    let takes_over = takeover.is_some();
    let local = config.state.as_ref().map(|state| Store::open(&state.directory)).transpose()?;
    let server = config.state.as_ref().and_then(|state| state.redis.clone());
    let initial = match (local, server) {
        (None, _) => InitialState::Empty,
        (Some(local), Some(_)) if !takes_over => InitialState::Standby(local),
        (Some(local), server) => {
            let publisher = server.map(|server| Publisher::resume(server, &local)).transpose()?;
            let lineage = lineage(&local, takes_over)?;
            InitialState::Stores(Box::new(Stores { local, publisher }), lineage)
        }
    };
    GatewayLoop::start(config, initial, takeover, signals)
}

pub(super) fn run(path: &Path, takes_over: bool) -> Result<()> {
    let signals = Signals::from_process()?;
    let config = GatewayConfig::load(path)?;
    privileges::become_user(config.user.as_ref())?;
    check_store(&config)?;
    let mut takeover = takes_over.then(|| Takeover::begin(&config)).transpose()?;
    let inherited_fds = takeover.as_mut().map(|takeover| &mut takeover.fds);
    let mut management = Management::open(config.clone(), Some(path.into()), inherited_fds)?;
    let gateway = start_gateway(&config, takeover, &signals)?;
    privileges::keep(privileges::RUNNING)?;
    management.serve(signals.waker())?;
    gateway.run(&signals, &mut management)
}
