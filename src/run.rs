//! `tidegate run`: the life of the process, from its privileges to its role.

use std::path::Path;

use anyhow::Result;
use tidegate_dataplane::Estate;
use tidegate_gateway::Lineage;
use tidegate_store::{Error, Publisher, Store, internal};

use crate::admin::Operator;
use crate::config::Config;
use crate::control_loop::{ControlLoop, StartFrom};
use crate::keeper::Stores;
use crate::privileges;
use crate::signals::Signals;
use crate::succession::Predecessor;

/// For a gateway that goes on from its own store, without asking Redis.
fn lineage(local: &Store, takes_over: bool) -> Result<Lineage> {
    Ok(if internal::loss(local).is_some() {
        Lineage::Doubtful
    } else if takes_over {
        Lineage::HandedOver
    } else if local.origin()?.is_own {
        Lineage::Whole
    } else {
        // The records are a standby's copy, and the active gateway may have gone on since.
        Lineage::Doubtful
    })
}

/// Call before anything is taken from a predecessor.
pub(crate) fn check_store(config: &Config) -> Result<()> {
    if let Some(state) = &config.state {
        match state.obstacle(None)? {
            // Stored calls can go on with a full disk. The store says so when it has to write.
            None | Some(Error::Full(_)) => {}
            Some(obstacle) => return Err(obstacle.into()),
        }
    }
    Ok(())
}

/// Opens the store, and starts the gateway from it.
pub(crate) fn start_gateway(
    config: &Config,
    predecessor: Option<(Predecessor, Estate)>,
    signals: &Signals,
) -> Result<ControlLoop> {
    let takes_over = predecessor.is_some();
    let local = config.state.as_ref().map(|state| Store::open(&state.directory)).transpose()?;
    let server = config.state.as_ref().and_then(|state| state.redis.clone());
    let source = match (local, server) {
        (None, _) => StartFrom::Nothing,
        (Some(local), Some(_)) if !takes_over => StartFrom::Standby(local),
        (Some(local), server) => {
            let publisher = server.map(|server| Publisher::resume(server, &local)).transpose()?;
            let lineage = lineage(&local, takes_over)?;
            StartFrom::Stores(Box::new(Stores { local, publisher }), lineage)
        }
    };
    ControlLoop::start(config, source, predecessor, signals)
}

pub(crate) fn run(path: &Path, takes_over: bool) -> Result<()> {
    let (signals, config) = (Signals::from_process()?, Config::load(path)?);
    privileges::become_user(config.user.as_ref())?;
    check_store(&config)?;
    let (predecessor, mut estate) =
        takes_over.then(|| Predecessor::ask(&config)).transpose()?.unzip();
    let mut operator = Operator::open(config.clone(), Some(path.into()), estate.as_mut())?;
    let gateway = start_gateway(&config, predecessor.zip(estate), &signals)?;
    privileges::keep(privileges::RUNNING)?;
    operator.serve(signals.waker())?;
    gateway.run(&signals, &mut operator)
}
