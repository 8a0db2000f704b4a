//! The control thread: the one place where the gateway's logic meets sockets and the clock.

mod diagnosis;
mod handover;
mod orders;
mod pair;
mod queries;
mod relay;
mod start;
mod tapping;

use std::os::fd::AsFd;
use std::time::{Duration, Instant, SystemTime};

use anyhow::{Context, Result, ensure};
use nix::errno::Errno;
use nix::poll::{PollFd, PollFlags, ppoll};
use pair::Pair;
pub(crate) use start::StartFrom;
use tidegate_dataplane::Dataplane;
use tidegate_dataplane::internal::Availability;
use tidegate_gateway::Gateway;
use tidegate_gateway::internal::{Operations, Standing};
use tidegate_h248::transaction::Latencies;
use tidegate_store::internal::Update;

use crate::admin::Operator;
use crate::keeper::{Keeper, News};
use crate::rsvp::Rsvp;
use crate::share::AdminShare;
use crate::signals::Signals;
use crate::supervisor::Pulse;
use crate::transport::Transport;
use crate::usage::Journal;

/// How often the workers are checked while a reply waits for them.
const WORKER_POLL: Duration = Duration::from_micros(20);
/// How long a stopping gateway waits for the controller's answer. It allows one repetition.
const FAREWELL: Duration = Duration::from_millis(500);
/// A store that has had a batch for so long has stalled. The loss of Redis takes less.
const STORE_STALL: Duration = Duration::from_secs(2);

pub(crate) struct ControlLoop {
    transport: Transport,
    gateway: Gateway,
    plane: Dataplane,
    rsvp: Rsvp,
    keeper: Option<Keeper>,
    /// `None` without Redis.
    pair: Option<Pair>,
    /// `None` unless the controller is in this process.
    relay: Option<relay::Relay>,
    store_failure: Option<String>,
    /// When the store was given the batch that it has, and whether its stall has been logged.
    storing_since: Option<(Instant, bool)>,
    /// How long the store has taken for each.
    batches: Latencies,
    usage: Option<Journal>,
    tapping: Option<tapping::Tapping>,
    admin_share: AdminShare,
    pulse: Pulse,
}

/// What has input.
struct Ready {
    signalled: bool,
    host_changed: bool,
    rsvp: bool,
    ng: bool,
    h248: bool,
}

impl ControlLoop {
    fn take_news(&mut self) -> Result<()> {
        let is_storing = self.keeper.as_ref().is_none_or(Keeper::is_running);
        while let Some(news) = self.keeper.as_ref().and_then(Keeper::poll) {
            match (news, &mut self.pair) {
                (News::Fatal(error), _) => return Err(error.into()),
                (News::Fenced, _) => self.stand_by(true),
                (News::Followed(Update::All(records)), _) => self.gateway.follow_all(records),
                (News::Followed(Update::Changes(changes)), _) => self.gateway.follow(changes),
                (News::Following(outlook), Some(pair)) => pair.note_outlook(outlook),
                (News::Promoted(lineage), Some(pair)) => pair.note_promoted(lineage),
                (News::Checked, Some(pair)) => pair.note_checked(),
                (News::LossReported, _) => {
                    tracing::error!(
                        "the other gateway had acknowledged transactions that this one lacks"
                    );
                    self.gateway.announce_loss();
                }
                // The rest is about a batch from before it stood by.
                (_, Some(pair)) if !pair.is_active() => {}
                (News::Stored(taken), _) => {
                    self.batches.record(taken);
                    if let (Some((_, true)), None) =
                        (self.storing_since.take(), self.store_failure.take())
                    {
                        tracing::warn!(
                            seconds = taken.as_secs_f32(),
                            "the store has finished its write"
                        );
                    }
                    self.gateway.handle_stored();
                }
                (News::Failed(why), _) => {
                    self.gateway.handle_store_failure(self.store_failure.insert(why).clone())
                }
                _ => {}
            }
        }
        ensure!(is_storing, "the store's thread has died, so the gateway stops");
        ensure!(self.plane.is_healthy(), "a worker has died, so the gateway stops");
        Ok(())
    }

    fn is_store_stalled(&self) -> bool {
        self.store_failure.is_none()
            && self.storing_since.is_some_and(|(since, _)| since.elapsed() >= STORE_STALL)
    }

    /// Does what is due for the active gateway, and gives when more will be.
    fn serve(&mut self, now: Instant) -> Option<Instant> {
        self.gateway.advance(now, &mut self.plane);
        if let Some(keeper) = &self.keeper
            && let Some(batch) = self.gateway.take_changes(now)
        {
            keeper.store(batch);
            self.storing_since = Some((now, false));
        }
        if self.is_store_stalled()
            && let Some((_, is_logged @ false)) = &mut self.storing_since
        {
            tracing::error!("the store has stalled; calls go on, and their changes wait for it");
            *is_logged = true;
        }
        if let Some(journal) = &self.usage {
            self.gateway.take_usage().into_iter().for_each(|record| journal.add(record));
        }
        self.transport.transmit(&mut self.gateway);
        self.rsvp.transmit(&mut self.gateway, &self.plane);
        let workers = self.gateway.is_waiting_for_workers().then(|| now + WORKER_POLL);
        let backlog = (self.transport.has_backlog() && self.reads_h248()).then_some(now);
        [self.gateway.poll_timeout(), workers, backlog].into_iter().flatten().min()
    }

    /// Tells the gateway of the carriers and the addresses as they are now.
    fn read_host(&mut self, now: Instant) {
        for event in self.plane.link_states() {
            self.gateway.handle_event(now, event, &mut self.plane);
        }
        self.gateway.set_missing_addresses(now, self.plane.missing_addresses());
    }

    fn reads_h248(&self) -> bool {
        self.pair.as_ref().is_none_or(Pair::reads_h248)
    }

    /// Each source gets a bounded share of the turn.
    fn receive(&mut self, ready: &Ready) {
        let changes = if ready.host_changed { self.plane.handle_changes() } else { Vec::new() };
        let (events, now) = (changes.into_iter().chain(self.plane.take_events()), Instant::now());
        let have_addresses_changed = self.plane.take_address_change();
        if let Some(pair) = self.pair.as_mut().filter(|pair| !pair.is_active()) {
            events.for_each(|event| pair.note_event(event));
            ready.h248.then(|| self.transport.discard_input());
            return self.rsvp.discard_input(ready.rsvp, &mut self.plane);
        }
        for event in events {
            self.gateway.handle_event(now, event, &mut self.plane);
        }
        if have_addresses_changed {
            self.gateway.set_missing_addresses(now, self.plane.missing_addresses());
        }
        if ready.ng {
            self.receive_ng();
        }
        let has_h248 = ready.h248 || (self.transport.has_backlog() && self.reads_h248());
        let mut pair = self.pair.as_mut().zip(self.keeper.as_ref());
        if has_h248 && pair.take().is_none_or(|(pair, keeper)| pair.may_read_h248(now, keeper)) {
            self.transport.receive(&mut self.gateway, &mut self.plane);
        }
        if ready.rsvp {
            self.rsvp.receive(&mut self.gateway, &mut self.plane);
        }
        Rsvp::receive_diverted(&mut self.gateway, &mut self.plane);
    }

    pub(crate) fn run(mut self, signals: &Signals, operator: &mut Operator) -> Result<()> {
        let mut leave_by = None;
        loop {
            self.take_news()?;
            let now = Instant::now();
            self.gateway.set_wall_clock(now, SystemTime::now());
            let pair_due = self.advance_pair(now, &operator.config)?;
            let gateway_due = self.is_active().then(|| self.serve(now)).flatten();
            self.follow_capture();
            let controller_due = self.advance_controller();
            let plane_due = self.plane.maintain(now);
            crate::log::tick(now);
            // A worker that stays stalled needs a restart as much as this thread would.
            if self.plane.stalled_workers() == 0 && !self.is_controller_starting() {
                self.pulse.beat(now);
            }
            if self.gateway.is_leaving() && leave_by.is_none() {
                tracing::info!("stopping");
                leave_by = Some(now + FAREWELL);
            }
            if leave_by.is_some_and(|deadline| now >= deadline || self.gateway.has_left()) {
                self.status(&operator.config).log();
                if let Some(journal) = self.usage.as_ref().filter(|_| self.is_active()) {
                    self.gateway.last_usage(now).for_each(|record| journal.add_patiently(record));
                }
                self.stop_controller(false);
                return self.forget_calls();
            }

            let others = [
                pair_due,
                gateway_due,
                controller_due,
                leave_by,
                self.admin_share.poll_timeout(now),
            ];
            let ready =
                self.wait(signals, others.into_iter().flatten().fold(plane_due, Instant::min))?;
            self.receive(&ready);
            if (ready.signalled && self.obey_signals(signals, operator)?)
                || self.obey_request(signals, operator)?
            {
                return Ok(());
            }
        }
    }

    /// The controller has been told that they are gone.
    fn forget_calls(&mut self) -> Result<()> {
        let is_active = self.is_active();
        let Some(mut stores) = self.keeper.take_if(|_| is_active).map(Keeper::stop).transpose()?
        else {
            return Ok(());
        };
        let all: Vec<_> = stores.local.records()?.into_iter().map(|(key, _)| (key, None)).collect();
        stores.local.commit(&all, None)?;
        stores.publisher.map(|mut publisher| publisher.publish(&all, &stores.local));
        Ok(())
    }

    fn wait(&self, signals: &Signals, deadline: Instant) -> Result<Ready> {
        let host =
            self.plane.change_notifier().context("the data plane does not watch the host")?;
        let all = [signals.as_fd(), host].into_iter().chain(self.rsvp.fds());
        let mut watched: Vec<_> = all.map(|fd| PollFd::new(fd, PollFlags::POLLIN)).collect();
        let first_ng = watched.len();
        watched.extend(self.ng_poll_fds());
        let others = watched.len();
        if self.reads_h248() {
            watched.extend(self.transport.poll_fds());
        }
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
                    rsvp: any(&watched[2..first_ng]),
                    ng: any(&watched[first_ng..others]),
                    h248: any(&watched[others..]),
                })
            }
            Err(errno) => Err(errno).context("cannot wait for input"),
        }
    }
}
