//! The last changes before a stop, and the old process's part of an upgrade.
//!
//! Nothing may change meanwhile, but the gateway goes on answering: audits get their replies, and
//! other requests get Pending and are kept for whichever process goes on.

use std::os::fd::AsFd;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow, bail, ensure};
use nix::poll::ppoll;
use tidegate_gateway::Lineage;
use tidegate_store::Store;

use super::ControlLoop;
use super::start::H248_SOCKET;
use crate::admin::{Answer, Operator, Order, Request};
use crate::config::State;
use crate::keeper::{Duty, Keeper, Stores};
use crate::signals::Signals;
use crate::succession::{STATE_DIRECTORY, Successor};

/// How long the last changes may take to be stored.
const SAVING: Duration = Duration::from_secs(5);
/// For a successor that has failed to let go of the store.
const RELEASE: Duration = Duration::from_secs(5);
/// How often the thing that is waited for is looked at.
pub(super) const POLL: Duration = Duration::from_micros(500);

fn reopen(state: &State) -> Result<Store> {
    let deadline = Instant::now() + RELEASE;
    loop {
        match Store::open(&state.directory) {
            Err(_) if Instant::now() < deadline => std::thread::sleep(Duration::from_millis(5)),
            opened => return Ok(opened?),
        }
    }
}

impl ControlLoop {
    /// Waits a moment, and answers what comes without changing anything.
    fn stall(&mut self, operator: &Operator) {
        self.transport.begin_stall();
        let has_input = ppoll(&mut self.transport.poll_fds(), Some(POLL.into()), None)
            .is_ok_and(|ready| ready > 0);
        if has_input {
            self.transport.receive(&mut self.gateway, &mut self.plane);
        }
        self.transport.repeat_pendings(&mut self.gateway, &mut self.plane);
        self.transport.transmit(&mut self.gateway);
        let now = Instant::now();
        self.pulse.beat(now);
        self.admin_share.wake();
        if let Some(Request { order, answer }) =
            self.admin_share.take(now, || operator.doors.poll())
        {
            let busy = "the gateway is being upgraded or stopped";
            match order {
                Order::Status => {
                    _ = answer.send(Answer::Status(self.status(&operator.config).into()))
                }
                Order::HandOver(stream) => Successor(stream).refuse(busy),
                _ => _ = answer.send(Answer::Refused(busy.into())),
            }
            self.admin_share.served(now, Instant::now());
        }
    }

    /// Runs `work`, which may block, on another thread.
    fn stall_during<T: Send>(
        &mut self,
        operator: &Operator,
        work: impl FnOnce() -> Result<T> + Send,
    ) -> Result<T> {
        std::thread::scope(|scope| {
            let thread = std::thread::Builder::new().spawn_scoped(scope, work)?;
            while !thread.is_finished() {
                self.stall(operator);
            }
            thread.join().map_err(|_| anyhow!("a thread of the upgrade has failed"))?
        })
    }

    /// Stores all that has changed, with the counters.
    pub(super) fn save(&mut self, operator: &Operator) -> Result<()> {
        self.finish_ng_requests()?;
        let deadline = Instant::now() + SAVING;
        self.gateway.save_counters();
        loop {
            self.take_news()?;
            ensure!(self.is_active(), "another gateway has become the active one");
            self.serve(Instant::now());
            self.plane.maintain(Instant::now());
            match &self.store_failure {
                Some(why) => bail!("{why}"),
                None if self.gateway.is_saved() => return Ok(()),
                None => {
                    ensure!(Instant::now() < deadline, "the store does not take the last changes")
                }
            }
            self.stall(operator);
        }
    }

    /// Returns whether the successor has the gateway.
    pub(super) fn hand_over(
        &mut self,
        successor: Successor,
        signals: &Signals,
        operator: &Operator,
    ) -> Result<bool> {
        let obstacle = match &operator.config.state {
            None if operator.config.is_relay() => Some(
                "the running relay has no --state-dir, so its calls cannot be handed over".into(),
            ),
            None => Some(
                "the running gateway has no [state], so its calls cannot be handed over".into(),
            ),
            Some(_) if self.gateway.is_draining() || self.gateway.is_leaving() => {
                Some("the running gateway is stopping".into())
            }
            Some(_) => self
                .save(operator)
                .err()
                .map(|error| format!("the running gateway cannot store its state: {error}")),
        };
        let Some((state, keeper)) =
            operator.config.state.as_ref().zip(self.keeper.take_if(|_| obstacle.is_none()))
        else {
            successor.refuse(&obstacle.unwrap_or_default());
            self.transport.end_stall();
            return Ok(false);
        };
        tracing::info!("handing over");
        let publisher = self.stall_during(operator, || Ok(keeper.stop()?.publisher))?;
        let Err(error) = self.bequeath(&successor, state, operator) else {
            let remains = self.plane.retire();
            successor
                .finish(&remains, &self.transport.take_stalled())
                .context("the successor has gone while it took over")?;
            self.stop_controller(true);
            tracing::info!("has handed over");
            return Ok(true);
        };
        tracing::error!("carrying on, because the successor has failed: {error:#}");
        successor.dismiss();
        let stores = Stores { local: self.stall_during(operator, || reopen(state))?, publisher };
        let duty = Duty::Write(Lineage::HandedOver);
        self.keeper = Some(Keeper::start(stores, state.redis.clone(), duty, signals.waker())?);
        self.transport.end_stall();
        Ok(false)
    }

    /// Returns when the successor is ready to start its workers.
    fn bequeath(
        &mut self,
        successor: &Successor,
        state: &State,
        operator: &Operator,
    ) -> Result<()> {
        let (bequest, directory) = (self.plane.bequeath(), std::fs::File::open(&state.directory));
        let h248 = self.transport.socket().map(|socket| (H248_SOCKET.to_owned(), socket));
        let mut sockets = Vec::new();
        for (name, socket) in h248.into_iter().chain(self.ng_sockets()) {
            sockets.push((name, socket.try_clone_to_owned()?));
        }
        let descriptors = bequest
            .iter()
            .map(|(name, fd)| (name.clone(), fd.as_fd()))
            .chain(operator.doors.bequeath())
            .chain(sockets.iter().map(|(name, socket)| (name.clone(), socket.as_fd())))
            .chain(directory.iter().map(|directory| (STATE_DIRECTORY.into(), directory.as_fd())));
        let descriptors = Vec::from_iter(descriptors);
        self.stall_during(operator, || successor.bequeath(descriptors))
    }
}
