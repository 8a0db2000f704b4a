//! Builds the gateway's loop: without calls, from the calls in its store, or from a gateway that is
//! still running.
//!
//! This is the one place that puts the transports, the data plane, the `Gateway` and the store's
//! thread together, and it fixes their order.

use std::hash::{BuildHasher, RandomState};
use std::time::{Duration, Instant, SystemTime};

use anyhow::{Context, Result};
use nix::sched::{sched_getaffinity, sched_setaffinity};
use nix::unistd::Pid;
use tidegate_config::GatewayConfig;
use tidegate_dataplane::Dataplane;
use tidegate_dataplane::internal::{
    Beginning, await_ports, keep_srtp_states, own_srtp_states, start_with,
};
use tidegate_gateway::internal::new_standby;
use tidegate_gateway::{Gateway, StateIntegrity, Stored};
use tidegate_process::signals::Signals;
use tidegate_store::Store;

use super::GatewayLoop;
use super::pair::Pair;
use crate::h248_transport::H248Transport;
use crate::handover::Takeover;
use crate::rsvp_sockets::{RsvpSockets, RsvpSummary};
use crate::sealing::Sealer;
use crate::store_writer::{StoreMode, StoreWriter, Stores};
use crate::usage::UsageLog;

/// The H.248 socket's name among the descriptors that an upgrade hands over.
pub(super) const H248_SOCKET_FD: &str = "H.248 socket";
/// How long a start waits for the kernel to free the ports of a process that was killed.
const PORT_RELEASE: Duration = Duration::from_secs(3);

/// Moves the calling thread off the workers' cores. A spinning worker would leave it half a core at
/// best.
fn avoid_cores(cores: &[usize]) {
    let this_thread = Pid::from_raw(0);
    if let Ok(mut allowed) = sched_getaffinity(this_thread) {
        for &core in cores {
            let _ = allowed.unset(core);
        }
        if sched_setaffinity(this_thread, &allowed).is_err() {
            tracing::warn!(
                "the workers have every core, so H.248 will be answered slowly; leave one out of dataplane.cores"
            );
        }
    }
}

/// Where a starting gateway's calls come from.
pub(crate) enum InitialState {
    Empty,
    Stores(Box<Stores>, StateIntegrity),
    /// One of a pair starts as a standby, and takes over if its host has the addresses.
    Standby(Store),
}

/// What to tell the operator about a store whose records do not fit the configuration.
pub(super) fn restore_advice(config: &GatewayConfig) -> String {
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
    let is_doubtful = stored.lineage == StateIntegrity::Doubtful && !stored.records.is_empty();
    let doubt = if is_doubtful { "; the newest may be missing" } else { "" };
    tracing::info!(
        "restored {} contexts in {} ms{doubt}",
        gateway.contexts(),
        now.elapsed().as_millis()
    );
    Ok(gateway)
}

impl GatewayLoop {
    /// Starts a gateway that has no store and no predecessor.
    pub fn start_empty(config: &GatewayConfig, signals: &Signals) -> Result<Self> {
        Self::start(config, InitialState::Empty, None, signals)
    }

    /// Opens the sockets, starts the workers and restores the calls. With a `takeover`, all that can
    /// fail for a bad configuration comes before the predecessor stops its workers.
    pub(crate) fn start(
        config: &GatewayConfig,
        initial: InitialState,
        takeover: Option<Takeover>,
        signals: &Signals,
    ) -> Result<Self> {
        let mut config = config.clone();
        let (predecessor, mut inherited_fds) =
            takeover.map(|takeover| (takeover.predecessor, takeover.fds)).unzip();
        let keys = config.state.as_ref().map(|state| state.keys.clone());
        let mut sealer = Sealer::new(keys.unwrap_or_default())?;
        let stored = match &initial {
            InitialState::Stores(stores, lineage) => {
                let mut records = stores.local.records()?;
                let opened =
                    records.iter_mut().try_for_each(|(key, value)| sealer.open(key, value));
                opened.with_context(|| restore_advice(&config))?;
                Some(Stored { records, lineage: *lineage })
            }
            InitialState::Empty | InitialState::Standby(_) => None,
        };
        let (rsvp, rsvp_summary) = RsvpSockets::open(&mut config);
        let inherited =
            inherited_fds.as_mut().and_then(|inherited_fds| inherited_fds.0.remove(H248_SOCKET_FD));
        let mut transport = H248Transport::open(&config, inherited.map(Into::into))?;
        let usage = config.usage.clone().map(UsageLog::open).transpose()?;
        let (mut settings, dataplane) = (config.gateway.clone(), &config.dataplane);
        settings.mid = match config.mid.clone() {
            Some(mid) => mid,
            None => transport.own_address(settings.controllers[0])?.into(),
        };
        let is_standby = matches!(initial, InitialState::Standby(_));
        let beginning = match inherited_fds {
            Some(inherited_fds) => Beginning::Successor(inherited_fds),
            None if is_standby => Beginning::Standby,
            None => Beginning::Active,
        };
        let mut plane = start_with(dataplane, &settings.realms, beginning)?;
        if let Some(state) = &config.state {
            keep_srtp_states(&mut plane, &state.directory, predecessor.is_some());
        }
        // A relay's workers sleep when they are idle, and it has no RSVP to speak of.
        if !config.is_relay() {
            avoid_cores(&dataplane.cores);
        }
        match rsvp_summary {
            _ if config.is_relay() => {}
            RsvpSummary::AsConfigured(summary) => tracing::info!("{summary}"),
            RsvpSummary::TurnedOff(warning) => tracing::warn!("{warning}"),
        }
        let (seed, now) = (RandomState::new().hash_one(0), Instant::now());
        await_ports(&mut plane, Some(now + PORT_RELEASE));
        let gateway = match stored {
            Some(stored) => restore(settings, &stored, seed, &mut plane)
                .with_context(|| restore_advice(&config))?,
            None if is_standby => new_standby(settings, now, SystemTime::now(), seed, &mut plane)?,
            None => Gateway::new(settings, now, SystemTime::now(), seed, &mut plane)?,
        };
        await_ports(&mut plane, None);
        if let Some(predecessor) = predecessor {
            plane.maintain(Instant::now());
            plane.overlap();
            plane
                .resume(predecessor.announce_ready()?)
                .context("cannot put the new XDP program in place")?;
            transport.inherit(predecessor.held_requests());
            tracing::info!("has taken over");
        }
        own_srtp_states(&mut plane);
        let server = config.state.as_ref().and_then(|state| state.redis.clone());
        let pair = server.is_some().then(|| Pair::new(Instant::now(), !is_standby));
        let store_writer = match initial {
            InitialState::Empty => None,
            InitialState::Stores(stores, lineage) => Some((*stores, StoreMode::Write(lineage))),
            InitialState::Standby(local) => {
                Some((Stores { local, publisher: None }, StoreMode::Follow))
            }
        };
        let store_writer = store_writer.map(|(stores, mode)| {
            StoreWriter::start(stores, server, sealer, mode, signals.waker())
        });
        let mut started = Self {
            transport,
            gateway,
            plane,
            rsvp,
            store_writer: store_writer.transpose()?,
            pair,
            relay: None,

            batches: Default::default(),
            usage,
            capture: Default::default(),
            admin_share: Default::default(),
            watchdog: Default::default(),
        };
        if !is_standby {
            started.read_host(Instant::now());
        }
        Ok(started)
    }
}
