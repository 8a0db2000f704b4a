//! The gateway's event loop: the one place where its logic meets sockets and the clock.
//!
//! [`GatewayLoop`] owns the `Gateway`, the data plane, the transports and the store's thread. This
//! module has the turn: do what is due, send, wait, and read a bounded share from each source.
//! `start` builds the loop, `admin` answers the operator, `failover` changes a pair's roles,
//! `upgrade` hands over, and `relay` adds a controller. `batches`, `capture`, `pair` and `inspect`
//! have state or logic of their own, and do not know the loop.

mod admin;
mod batches;
mod capture;
mod diagnosis;
mod failover;
mod inspect;
mod management;
mod pair;
mod relay;
mod start;
mod status;
mod upgrade;

use std::os::fd::AsFd;
use std::time::{Duration, Instant, SystemTime};

use anyhow::{Context, Result, ensure};
use batches::BatchTracker;
use capture::CaptureSlot;
pub use management::Management;
use nix::errno::Errno;
use nix::poll::{PollFd, PollFlags, ppoll};
use pair::{Pair, StandbyCause};
pub(crate) use start::InitialState;
use tidegate_admin::server::AdminShare;
use tidegate_dataplane::Dataplane;
use tidegate_dataplane::internal::{Availability, handshake_notifier, take_handshake_events};
use tidegate_gateway::Gateway;
use tidegate_gateway::internal::{Operations, StandbyRole};
use tidegate_process::log;
use tidegate_process::signals::Signals;
use tidegate_process::systemd::Watchdog;
use tidegate_store::internal::Update;

use crate::h248_transport::H248Transport;
use crate::rsvp_sockets::RsvpSockets;
use crate::store_writer::{StoreEvent, StoreWriter};
use crate::usage::UsageLog;

/// How often the workers are checked while a reply waits for them.
const WORKER_POLL: Duration = Duration::from_micros(20);
/// How long a stopping gateway waits for the controller's answer. It allows one repetition.
const LEAVE_TIMEOUT: Duration = Duration::from_millis(500);

/// A gateway with its data plane, its sockets and its store.
pub struct GatewayLoop {
    transport: H248Transport,
    gateway: Gateway,
    plane: Dataplane,
    rsvp: RsvpSockets,
    /// `None` without `[state]`, and while the store is being handed to a successor.
    store_writer: Option<StoreWriter>,
    batches: BatchTracker,
    /// `None` without Redis.
    pair: Option<Pair>,
    /// `None` unless the controller is in this process.
    relay: Option<relay::Relay>,
    usage: Option<UsageLog>,
    capture: CaptureSlot,
    admin_share: AdminShare,
    watchdog: Watchdog,
}

/// Which sources have input.
struct Ready {
    signalled: bool,
    host_changed: bool,
    rsvp: bool,
    ng: bool,
    h248: bool,
}

impl GatewayLoop {
    /// Acts on what the store's thread has reported. It fails if that thread or a worker has died.
    fn handle_store_events(&mut self) -> Result<()> {
        let is_storing = self.store_writer.as_ref().is_none_or(StoreWriter::is_running);
        while let Some(event) = self.store_writer.as_ref().and_then(StoreWriter::poll) {
            match (event, &mut self.pair) {
                (StoreEvent::Fatal(error), _) => return Err(error.into()),
                (StoreEvent::Fenced, _) => self.stand_by(StandbyCause::Fenced),
                (StoreEvent::Followed(Update::All(records)), _) => self.gateway.follow_all(records),
                (StoreEvent::Followed(Update::Changes(changes)), _) => self.gateway.follow(changes),
                (StoreEvent::RecordsMayBeOld, _) => self.gateway.doubt_srtp_indexes(),
                (StoreEvent::Following(peer), Some(pair)) => pair.set_peer_state(peer),
                (StoreEvent::Promoted(lineage), Some(pair)) => pair.note_promoted(lineage),
                (StoreEvent::Checked, Some(pair)) => pair.note_checked(Instant::now()),
                (StoreEvent::LossReported, _) => {
                    tracing::error!(
                        "the other gateway had acknowledged transactions that this one lacks"
                    );
                    self.gateway.announce_loss();
                }
                // A standby ignores the fate of a batch that it wrote while it was active.
                (_, Some(pair)) if !pair.is_active() => {}
                (StoreEvent::Stored(taken), _) => {
                    self.batches.finish(taken);
                    self.gateway.handle_stored();
                }
                (StoreEvent::Failed(why), _) => {
                    self.batches.fail(why.clone());
                    self.gateway.handle_store_failure(why);
                }
                _ => {}
            }
        }
        ensure!(is_storing, "the store's thread has died, so the gateway stops");
        ensure!(self.plane.is_healthy(), "a worker has died, so the gateway stops");
        Ok(())
    }

    /// Does what is due for the active gateway, and gives when more will be.
    fn serve(&mut self, now: Instant) -> Option<Instant> {
        self.gateway.advance(now, &mut self.plane);
        if let Some(store_writer) = &self.store_writer
            && let Some(batch) = self.gateway.take_changes(now)
        {
            store_writer.store(batch);
            self.batches.begin(now);
        }
        self.batches.log_stall(now);
        if let Some(usage_log) = &self.usage {
            for record in self.gateway.take_usage() {
                usage_log.add(record);
            }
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

    fn apply_handshake_events(&mut self, now: Instant) {
        for event in take_handshake_events(&mut self.plane) {
            self.gateway.handle_handshake(now, event, &mut self.plane);
        }
    }

    fn reads_h248(&self) -> bool {
        self.pair.as_ref().is_none_or(Pair::reads_h248)
    }

    /// Gives the gateway one turn's share of each source's input. A standby discards its
    /// signalling.
    fn receive(&mut self, ready: &Ready) {
        let changes = if ready.host_changed { self.plane.handle_changes() } else { Vec::new() };
        let (events, now) = (changes.into_iter().chain(self.plane.take_events()), Instant::now());
        let have_addresses_changed = self.plane.take_address_change();
        if let Some(pair) = self.pair.as_mut().filter(|pair| !pair.is_active()) {
            for event in events {
                pair.note_event(event);
            }
            if ready.h248 {
                self.transport.discard_input();
            }
            return self.rsvp.discard_input(ready.rsvp, &mut self.plane);
        }
        for event in events {
            self.gateway.handle_event(now, event, &mut self.plane);
        }
        self.apply_handshake_events(now);
        if have_addresses_changed {
            self.gateway.set_missing_addresses(now, self.plane.missing_addresses());
        }
        if ready.ng {
            self.receive_ng();
        }
        let has_h248 = ready.h248 || (self.transport.has_backlog() && self.reads_h248());
        if has_h248 && self.may_read_h248(now) {
            self.transport.receive(&mut self.gateway, &mut self.plane);
        }
        if ready.rsvp {
            self.rsvp.receive(&mut self.gateway, &mut self.plane);
        }
        RsvpSockets::receive_diverted(&mut self.gateway, &mut self.plane);
    }

    /// Runs the gateway until it has stopped, or has handed over to a successor.
    pub fn run(mut self, signals: &Signals, management: &mut Management) -> Result<()> {
        let mut leave_by = None;
        loop {
            self.handle_store_events()?;
            let now = Instant::now();
            self.gateway.set_wall_clock(now, SystemTime::now());
            let pair_due = self.advance_pair(now, &management.config)?;
            let gateway_due = self.is_active().then(|| self.serve(now)).flatten();
            self.capture.update(&self.gateway, &mut self.plane);
            let controller_due = self.advance_controller();
            let plane_due = self.plane.maintain(now);
            log::tick(now);
            // A worker that stays stalled needs a restart as much as this thread would.
            if self.plane.stalled_workers() == 0 && !self.is_controller_starting() {
                self.watchdog.keep_alive(now);
            }
            if self.gateway.is_leaving() && leave_by.is_none() {
                tracing::info!("stopping");
                leave_by = Some(now + LEAVE_TIMEOUT);
            }
            if leave_by.is_some_and(|deadline| now >= deadline || self.gateway.has_left()) {
                self.status(&management.config).log_counters();
                if let Some(usage_log) = self.usage.as_ref().filter(|_| self.is_active()) {
                    for record in self.gateway.last_usage(now) {
                        usage_log.add_blocking(record);
                    }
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
            if (ready.signalled && self.handle_signals(signals, management)?.is_break())
                || self.handle_admin_command(signals, management)?.is_break()
            {
                return Ok(());
            }
        }
    }

    /// Empties the store after a stop in which the controller was told that the calls are gone.
    fn forget_calls(&mut self) -> Result<()> {
        let is_active = self.is_active();
        let Some(mut stores) =
            self.store_writer.take_if(|_| is_active).map(StoreWriter::stop).transpose()?
        else {
            return Ok(());
        };
        let all: Vec<_> = stores.local.records()?.into_iter().map(|(key, _)| (key, None)).collect();
        stores.local.commit(&all, None)?;
        if let Some(publisher) = &mut stores.publisher {
            // A gateway that has been fenced has nothing left to say to Redis.
            let _ = publisher.publish(&all, &stores.local);
        }
        Ok(())
    }

    /// Waits for input, or until `deadline`.
    fn wait(&self, signals: &Signals, deadline: Instant) -> Result<Ready> {
        let host =
            self.plane.change_notifier().context("the data plane does not watch the host")?;
        let all = [signals.as_fd(), host].into_iter().chain(self.rsvp.fds());
        let mut watched: Vec<_> = all.map(|fd| PollFd::new(fd, PollFlags::POLLIN)).collect();
        let first_ng = watched.len();
        watched.extend(self.ng_poll_fds());
        let first_h248 = watched.len();
        if self.reads_h248() {
            watched.extend(self.transport.poll_fds());
        }
        // It only has to end the wait, because the plane's upkeep comes in every turn.
        let end_of_h248 = watched.len();
        watched
            .extend(handshake_notifier(&self.plane).map(|fd| PollFd::new(fd, PollFlags::POLLIN)));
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
                    ng: any(&watched[first_ng..first_h248]),
                    h248: any(&watched[first_h248..end_of_h248]),
                })
            }
            Err(errno) => Err(errno).context("cannot wait for input"),
        }
    }
}
