//! `tidegate run`: the life of the process, from its privileges to its role.

use std::path::Path;

use anyhow::Result;
use nix::sched::{sched_getaffinity, sched_setaffinity};
use nix::unistd::Pid;
use tidegate_gateway::Lineage;
use tidegate_store::{Error, Publisher, Store, internal};

use crate::admin::Operator;
use crate::config::Config;
use crate::control_loop::{ControlLoop, Ending};
use crate::keeper::Stores;
use crate::signals::Signals;
use crate::succession::Predecessor;
use crate::{pair, privileges};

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

pub(crate) fn run(path: &Path, takes_over: bool) -> Result<()> {
    let (signals, config) = (Signals::from_process()?, Config::load(path)?);
    privileges::become_user(config.user.as_ref())?;
    if let Some(state) = &config.state {
        match state.obstacle(None)? {
            // Stored calls can go on with a full disk. The store says so when it has to write.
            None | Some(Error::Full(_)) => {}
            Some(obstacle) => return Err(obstacle.into()),
        }
    }
    let (predecessor, mut estate) =
        takes_over.then(|| Predecessor::ask(&config)).transpose()?.unzip();
    let mut operator = Operator::open(config.clone(), path.into(), estate.as_mut())?;
    let local = config.state.as_ref().map(|state| Store::open(&state.directory)).transpose()?;
    let predecessor = predecessor.zip(estate);
    let lineage = local.as_ref().map_or(Ok(Lineage::Whole), |local| lineage(local, takes_over))?;
    let server = config.state.as_ref().and_then(|state| state.redis.clone());
    let (server, local) = match (server, local) {
        (Some(server), Some(local)) => (server, local),
        (_, local) => {
            let stores = local.map(|local| (Stores { local, publisher: None }, lineage));
            let gateway = ControlLoop::start(&config, stores, predecessor, &signals)?;
            privileges::keep(privileges::RUNNING)?;
            operator.serve(signals.waker())?;
            return gateway.run(&signals, &mut operator).map(drop);
        }
    };

    privileges::keep(privileges::STARTING)?;
    let cores = sched_getaffinity(Pid::from_raw(0))?;
    let mut role = match predecessor {
        Some(_) => {
            let stores =
                Stores { publisher: Some(Publisher::resume(server.clone(), &local)?), local };
            let gateway =
                ControlLoop::start(&config, Some((stores, lineage)), predecessor, &signals)?;
            operator.serve(signals.waker())?;
            gateway.run(&signals, &mut operator)?
        }
        None => {
            operator.serve(signals.waker())?;
            Ending::Standby { local, is_shut_out: false }
        }
    };
    while let Ending::Standby { local, is_shut_out } = role {
        // Workers can be pinned only to cores that their maker may use.
        sched_setaffinity(Pid::from_raw(0), &cores)?;
        let Some(stores) =
            pair::stand_by((server.clone(), local), is_shut_out, &signals, &mut operator)?
        else {
            break;
        };
        role = ControlLoop::start(&operator.config, Some(stores), None, &signals)?
            .run(&signals, &mut operator)?;
    }
    Ok(())
}
