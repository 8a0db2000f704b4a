//! The control thread: the one place where the gateway's logic meets sockets and the clock.

mod diagnosis;
mod orders;
mod queries;
mod start;
mod tapping;

use std::os::fd::AsFd;
use std::time::{Duration, Instant, SystemTime};

use anyhow::{Context, Result, bail, ensure};
use nix::errno::Errno;
use nix::poll::{PollFd, PollFlags, ppoll};
use tidegate_dataplane::Dataplane;
use tidegate_gateway::Gateway;
use tidegate_h248::transaction::Latencies;
use tidegate_store::Store;

use crate::admin::Operator;
use crate::keeper::{Keeper, News};
use crate::pair;
use crate::rsvp::Rsvp;
use crate::signals::Signals;
use crate::supervisor::Pulse;
use crate::transport::Transport;
use crate::usage::Journal;

/// How often the workers are checked while a reply waits for them.
const WORKER_POLL: Duration = Duration::from_micros(20);
/// How long a stopping gateway waits for the controller's answer. It allows one repetition.
const FAREWELL: Duration = Duration::from_millis(500);

/// How long the last changes may take to be stored.
const SAVING: Duration = Duration::from_secs(5);

pub(crate) struct ControlLoop {
    transport: Transport,
    gateway: Gateway,
    plane: Dataplane,
    rsvp: Rsvp,
    keeper: Option<Keeper>,
    store_failure: Option<String>,
    /// How long the store has taken for each.
    batches: Latencies,
    is_shut_out: bool,
    usage: Option<Journal>,
    tapping: Option<tapping::Tapping>,
}

pub(crate) enum Ending {
    Stopped,
    /// It has lost the active role.
    Standby {
        local: Store,
        is_shut_out: bool,
    },
}

/// What has input.
struct Ready {
    signalled: bool,
    host_changed: bool,
    rsvp: bool,
    h248: bool,
}

impl ControlLoop {
    /// Does what is due, and gives when more will be.
    fn turn(&mut self, now: Instant) -> Result<Instant> {
        let is_storing = self.keeper.as_ref().is_none_or(Keeper::is_running);
        while let Some(news) = self.keeper.as_ref().and_then(Keeper::poll) {
            match news {
                News::Stored(taken) => {
                    self.batches.record(taken);
                    self.store_failure = None;
                    self.gateway.handle_stored();
                }
                News::Failed(why) => {
                    self.gateway.handle_store_failure(self.store_failure.insert(why).clone())
                }
                News::Fenced => self.is_shut_out = true,
            }
        }
        ensure!(
            is_storing || self.is_shut_out,
            "the store's thread has died, so the gateway stops"
        );
        ensure!(self.plane.is_healthy(), "a worker has died, so the gateway stops");
        self.gateway.set_wall_clock(now, SystemTime::now());
        self.gateway.advance(now, &mut self.plane);
        if let Some(keeper) = &self.keeper
            && let Some(batch) = self.gateway.take_changes(now)
        {
            keeper.store(batch);
        }
        self.follow_capture();
        if let Some(journal) = &self.usage {
            self.gateway.take_usage().into_iter().for_each(|record| journal.add(record));
        }
        self.transport.transmit(&mut self.gateway);
        self.rsvp.transmit(&mut self.gateway, &self.plane);
        let workers = self.gateway.is_waiting_for_workers().then(|| now + WORKER_POLL);
        Ok([self.gateway.poll_timeout(), workers]
            .into_iter()
            .flatten()
            .fold(self.plane.maintain(now), Instant::min))
    }

    pub(crate) fn run(mut self, signals: &Signals, operator: &mut Operator) -> Result<Ending> {
        let is_paired = self.keeper.as_ref().is_some_and(|keeper| keeper.is_protected().is_some());
        let (mut leave_by, mut look_at) = (None, is_paired.then(Instant::now));
        let mut pulse = Pulse::default();
        loop {
            let now = Instant::now();
            let due = self.turn(now)?;
            crate::log::tick(now);
            // A worker that stays stalled needs a restart as much as this thread would.
            if self.plane.stalled_workers() == 0 {
                pulse.beat(now);
            }
            if self.gateway.is_leaving() && leave_by.is_none() {
                tracing::info!("stopping");
                leave_by = Some(now + FAREWELL);
            }
            if leave_by.is_some_and(|deadline| now >= deadline || self.gateway.has_left()) {
                self.status(&operator.config).log();
                if let Some(journal) = &self.usage {
                    self.gateway.last_usage(now).for_each(|record| journal.add_patiently(record));
                }
                return self.forget_calls().map(|()| Ending::Stopped);
            }
            let looks = look_at.is_some_and(|at| at <= now);
            if looks {
                look_at = Some(now + 2 * pair::WATCH);
            }
            if self.is_shut_out || (looks && !pair::has_addresses(&operator.config, true)) {
                return self.step_down();
            }

            let deadline = [leave_by, look_at].into_iter().flatten().fold(due, Instant::min);
            let Ready { h248, signalled, host_changed, rsvp } = self.wait(signals, deadline)?;
            let changes = if host_changed { self.plane.handle_changes() } else { Vec::new() };
            for event in changes.into_iter().chain(self.plane.take_events()) {
                self.gateway.handle_event(Instant::now(), event, &mut self.plane);
            }
            if h248 {
                self.transport.receive(&mut self.gateway, &mut self.plane);
            }
            if rsvp {
                self.rsvp.receive(&mut self.gateway, &mut self.plane);
            }
            Rsvp::receive_diverted(&mut self.gateway, &mut self.plane);
            if signalled && self.obey(signals, operator)? {
                return Ok(Ending::Stopped);
            }
        }
    }

    /// Stores all that has changed, with the counters, and reads nothing meanwhile.
    fn save(&mut self) -> Result<()> {
        let deadline = Instant::now() + SAVING;
        self.gateway.save_counters();
        loop {
            self.turn(Instant::now())?;
            match &self.store_failure {
                Some(why) => bail!("{why}"),
                None if self.gateway.is_saved() => return Ok(()),
                None => ensure!(
                    !self.is_shut_out && Instant::now() < deadline,
                    "the store does not take the last changes"
                ),
            }
            std::thread::sleep(Duration::from_micros(200));
        }
    }

    /// The controller has been told that they are gone.
    fn forget_calls(&mut self) -> Result<()> {
        let Some(mut stores) = self.keeper.take().map(Keeper::stop).transpose()? else {
            return Ok(());
        };
        let all: Vec<_> = stores.local.records()?.into_iter().map(|(key, _)| (key, None)).collect();
        stores.local.commit(&all, None)?;
        stores.publisher.map(|mut publisher| publisher.publish(&all, &stores.local));
        Ok(())
    }

    fn step_down(mut self) -> Result<Ending> {
        self.plane.retire();
        let why = if self.is_shut_out {
            "another gateway has become the active one"
        } else {
            "this host has lost the addresses"
        };
        tracing::warn!("giving up the calls, because {why}");
        let local = self.keeper.take().context("there is no store")?.stop()?.local;
        Ok(Ending::Standby { local, is_shut_out: self.is_shut_out })
    }

    fn wait(&self, signals: &Signals, deadline: Instant) -> Result<Ready> {
        let host =
            self.plane.change_notifier().context("the data plane does not watch the host")?;
        let all = [signals.as_fd(), host].into_iter().chain(self.rsvp.fds());
        let mut watched: Vec<_> = all.map(|fd| PollFd::new(fd, PollFlags::POLLIN)).collect();
        let others = watched.len();
        watched.extend(self.transport.poll_fds());
        match ppoll(
            &mut watched,
            Some(deadline.saturating_duration_since(Instant::now()).into()),
            None,
        ) {
            Ok(_) | Err(Errno::EINTR) => {
                let any = |some: &[PollFd<'_>]| some.iter().any(|fd| fd.any() == Some(true));
                Ok(Ready {
                    signalled: any(&watched[..1]),
                    host_changed: any(&watched[1..2]),
                    rsvp: any(&watched[2..others]),
                    h248: any(&watched[others..]),
                })
            }
            Err(errno) => Err(errno).context("cannot wait for input"),
        }
    }
}
