//! Puts the parts together, from nothing, from stored state, or from a running gateway.

use std::hash::{BuildHasher, RandomState};
use std::time::{Duration, Instant, SystemTime};

use anyhow::{Context, Result};
use nix::sched::{sched_getaffinity, sched_setaffinity};
use nix::unistd::Pid;
use tidegate_dataplane::internal::{await_ports, start_standby};
use tidegate_dataplane::{Dataplane, Estate};
use tidegate_gateway::internal::new_standby;
use tidegate_gateway::{Gateway, Lineage, Stored};
use tidegate_store::Store;

use super::{ControlLoop, Pair};
use crate::config::Config;
use crate::keeper::{Duty, Keeper, Stores};
use crate::rsvp::Rsvp;
use crate::signals::Signals;
use crate::succession::Predecessor;
use crate::transport::Transport;
use crate::usage::Journal;

/// Its name in an estate.
pub(super) const H248_SOCKET: &str = "H.248 socket";
/// How long a start waits for the kernel to free the ports of a process that was killed.
const PORT_RELEASE: Duration = Duration::from_secs(3);

/// A spinning worker would leave the control thread half a core at best.
fn avoid_cores(cores: &[usize]) {
    let this_thread = Pid::from_raw(0);
    if let Ok(mut allowed) = sched_getaffinity(this_thread) {
        cores.iter().for_each(|&core| _ = allowed.unset(core));
        if sched_setaffinity(this_thread, &allowed).is_err() {
            tracing::warn!(
                "the workers have every core, so H.248 will be answered slowly; leave one out of dataplane.cores"
            );
        }
    }
}

/// What the calls go on from.
pub(crate) enum StartFrom {
    Nothing,
    Stores(Box<Stores>, Lineage),
    /// One of a pair starts as a standby, and takes over if its host has the addresses.
    Standby(Store),
}

/// For a store whose records do not fit the configuration.
pub(super) fn advice(config: &Config) -> String {
    let directory = config.state.as_ref().map(|state| state.directory.display().to_string());
    format!(
        "cannot go on from {}, which was left as it is; mend the configuration, or move the directory away to start without calls",
        directory.unwrap_or_default()
    )
}

fn restore(
    settings: tidegate_gateway::Config,
    stored: &Stored,
    seed: u64,
    plane: &mut Dataplane,
) -> Result<Gateway> {
    let now = Instant::now();
    let gateway = Gateway::restore(settings, (now, SystemTime::now()), seed, stored, plane)?;
    let is_doubtful = stored.lineage == Lineage::Doubtful && !stored.records.is_empty();
    let doubt = if is_doubtful { "; the newest may be missing" } else { "" };
    tracing::info!(
        "restored {} contexts in {} ms{doubt}",
        gateway.contexts(),
        now.elapsed().as_millis()
    );
    Ok(gateway)
}

impl ControlLoop {
    pub(crate) fn start(
        config: &Config,
        source: StartFrom,
        predecessor: Option<(Predecessor, Estate)>,
        signals: &Signals,
    ) -> Result<Self> {
        let (mut config, (predecessor, mut estate)) = (config.clone(), predecessor.unzip());
        let stored = match &source {
            StartFrom::Stores(stores, lineage) => {
                Some(Stored { records: stores.local.records()?, lineage: *lineage })
            }
            StartFrom::Nothing | StartFrom::Standby(_) => None,
        };
        let (rsvp, status) = Rsvp::open(&mut config);
        let inherited = estate.as_mut().and_then(|estate| estate.0.remove(H248_SOCKET));
        let mut transport = Transport::open(&config, inherited.map(Into::into))?;
        let usage = config.usage.clone().map(Journal::open).transpose()?;
        let (mut settings, dataplane) = (config.gateway.clone(), &config.dataplane);
        settings.mid = match config.mid.clone() {
            Some(mid) => mid,
            None => transport.own_address(settings.controllers[0])?.into(),
        };
        let is_standby = matches!(source, StartFrom::Standby(_));
        let mut plane = match estate {
            Some(estate) => tidegate_dataplane::take_over(dataplane, &settings.realms, estate)?,
            None if is_standby => start_standby(dataplane, &settings.realms)?,
            None => tidegate_dataplane::start(dataplane, &settings.realms)?,
        };
        // A relay's workers sleep when they are idle, and it has no RSVP to speak of.
        if !config.is_relay() {
            avoid_cores(&dataplane.cores);
        }
        match status {
            _ if config.is_relay() => {}
            Ok(status) => tracing::info!("{status}"),
            Err(warning) => tracing::warn!("{warning}"),
        }
        let (seed, now) = (RandomState::new().hash_one(0), Instant::now());
        await_ports(&mut plane, Some(now + PORT_RELEASE));
        let gateway = match stored {
            Some(stored) => {
                restore(settings, &stored, seed, &mut plane).with_context(|| advice(&config))?
            }
            None if is_standby => new_standby(settings, now, SystemTime::now(), seed, &mut plane)?,
            None => Gateway::new(settings, now, SystemTime::now(), seed, &mut plane)?,
        };
        await_ports(&mut plane, None);
        if let Some(predecessor) = predecessor {
            plane.maintain(Instant::now());
            plane.overlap();
            plane
                .succeed(predecessor.relieve()?)
                .context("cannot put the new XDP program in place")?;
            transport.inherit(predecessor.stalled());
            tracing::info!("has taken over");
        }
        let server = config.state.as_ref().and_then(|state| state.redis.clone());
        let pair = server.is_some().then(|| Pair::new(!is_standby));
        let keeper = match source {
            StartFrom::Nothing => None,
            StartFrom::Stores(stores, lineage) => Some((*stores, Duty::Write(lineage))),
            StartFrom::Standby(local) => Some((Stores { local, publisher: None }, Duty::Follow)),
        };
        let keeper =
            keeper.map(|(stores, duty)| Keeper::start(stores, server, duty, signals.waker()));
        let mut started = Self {
            transport,
            gateway,
            plane,
            rsvp,
            keeper: keeper.transpose()?,
            pair,
            relay: None,
            store_failure: None,
            storing_since: None,
            batches: Default::default(),
            usage,
            tapping: None,
            admin_share: Default::default(),
            pulse: Default::default(),
        };
        if !is_standby {
            started.read_host(Instant::now());
        }
        Ok(started)
    }
}
