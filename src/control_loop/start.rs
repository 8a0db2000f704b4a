//! Puts the parts together, from nothing, from stored state, or from a running gateway.

use std::hash::{BuildHasher, RandomState};
use std::time::{Instant, SystemTime};

use anyhow::{Context, Result};
use nix::sched::{sched_getaffinity, sched_setaffinity};
use nix::unistd::Pid;
use tidegate_dataplane::Estate;
use tidegate_gateway::{Gateway, Lineage, Stored};

use super::ControlLoop;
use crate::config::Config;
use crate::keeper::{Keeper, Stores};
use crate::rsvp::Rsvp;
use crate::signals::Signals;
use crate::succession::Predecessor;
use crate::transport::Transport;
use crate::usage::Journal;

/// Its name in an estate.
pub(super) const H248_SOCKET: &str = "H.248 socket";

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

impl ControlLoop {
    pub(crate) fn start(
        config: &Config,
        stores: Option<(Stores, Lineage)>,
        predecessor: Option<(Predecessor, Estate)>,
        signals: &Signals,
    ) -> Result<Self> {
        let (mut config, (predecessor, mut estate)) = (config.clone(), predecessor.unzip());
        let stored = stores.as_ref().map(|(stores, lineage)| {
            anyhow::Ok((
                stores.local.path(),
                Stored { records: stores.local.records()?, lineage: *lineage },
            ))
        });
        let stored = stored.transpose()?;
        let (rsvp, status) = Rsvp::open(&mut config);
        let inherited = estate.as_mut().and_then(|estate| estate.0.remove(H248_SOCKET));
        let transport = Transport::open(&config, inherited.map(Into::into))?;
        let Config { mid, gateway: mut settings, dataplane, usage, .. } = config;
        let usage = usage.map(Journal::open).transpose()?;
        settings.mid =
            mid.map_or_else(|| transport.own_address(settings.controllers[0]).map(Into::into), Ok)?;
        let mut plane = match estate {
            Some(estate) => tidegate_dataplane::take_over(&dataplane, &settings.realms, estate)?,
            None => tidegate_dataplane::start(&dataplane, &settings.realms)?,
        };
        avoid_cores(&dataplane.cores);
        match status {
            Ok(status) => tracing::info!("{status}"),
            Err(warning) => tracing::warn!("{warning}"),
        }
        let (seed, now) = (RandomState::new().hash_one(0), Instant::now());
        let mut gateway = match stored {
            None => Gateway::new(settings, now, SystemTime::now(), seed, &mut plane)?,
            Some((path, stored)) => {
                let restored =
                    Gateway::restore(settings, (now, SystemTime::now()), seed, &stored, &mut plane);
                let advice = || {
                    format!(
                        "cannot go on from {}, which was left as it is; mend the configuration, or move the directory away to start without calls",
                        path.display()
                    )
                };
                let gateway = restored.with_context(advice)?;
                let doubt = if stored.lineage == Lineage::Doubtful && !stored.records.is_empty() {
                    "; the newest may be missing"
                } else {
                    ""
                };
                tracing::info!(
                    "restored {} contexts in {} ms{doubt}",
                    gateway.contexts(),
                    now.elapsed().as_millis()
                );
                gateway
            }
        };
        plane
            .link_states()
            .into_iter()
            .for_each(|event| gateway.handle_event(Instant::now(), event, &mut plane));
        if let Some(predecessor) = predecessor {
            plane.maintain(Instant::now());
            plane.overlap();
            plane
                .succeed(predecessor.relieve()?)
                .context("cannot put the new XDP program in place")?;
            tracing::info!("has taken over");
        }
        let keeper = stores
            .map(|(stores, lineage)| Keeper::start(stores, lineage, signals.waker()))
            .transpose()?;
        Ok(Self {
            transport,
            gateway,
            plane,
            rsvp,
            keeper,
            store_failure: None,
            batches: Default::default(),
            is_shut_out: false,
            usage,
            tapping: None,
        })
    }
}
