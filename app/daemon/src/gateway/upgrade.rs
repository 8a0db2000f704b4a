//! The old process's part of an upgrade, and the last write to the store before an upgrade or a
//! stop.
//!
//! Nothing may change meanwhile, but the gateway goes on answering: audits get their replies, and
//! other requests get Pending and are kept for whichever process goes on. If the successor fails,
//! this process takes its store back and carries on. The messages themselves are in
//! [`crate::handover`].

use std::ops::ControlFlow;
use std::os::fd::AsFd;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow, bail, ensure};
use nix::poll::ppoll;
use tidegate_admin::server::{AdminCommand, PendingCommand, Reply};
use tidegate_config::StateConfig;
use tidegate_dataplane::internal::{are_handshakes_quiet, pause_handshakes, send_handshakes};
use tidegate_gateway::StateIntegrity;
use tidegate_process::signals::Signals;
use tidegate_store::Store;

use super::start::H248_SOCKET_FD;
use super::{GatewayLoop, Management};
use crate::handover::{STATE_DIRECTORY_FD, Successor};
use crate::sealing::Sealer;
use crate::store_writer::{StoreMode, StoreWriter, Stores};

/// How long the last changes may take to be stored.
const SAVE_TIMEOUT: Duration = Duration::from_secs(5);
/// How long the DTLS handshakes that are running may take to finish. A successor cannot resume one.
const HANDSHAKE_TIMEOUT: Duration = Duration::from_secs(1);
/// How long a successor that has failed may take to let go of the store.
const STORE_RELEASE_TIMEOUT: Duration = Duration::from_secs(5);
/// How often a wait for the store or for another thread is checked.
pub(super) const POLL: Duration = Duration::from_micros(500);

fn reopen(state: &StateConfig) -> Result<Store> {
    let deadline = Instant::now() + STORE_RELEASE_TIMEOUT;
    loop {
        match Store::open(&state.directory) {
            Err(_) if Instant::now() < deadline => std::thread::sleep(Duration::from_millis(5)),
            opened => return Ok(opened?),
        }
    }
}

impl GatewayLoop {
    /// Waits a moment, and answers what comes without changing anything.
    fn hold(&mut self, management: &Management) {
        self.transport.begin_hold();
        let has_input = ppoll(&mut self.transport.poll_fds(), Some(POLL.into()), None)
            .is_ok_and(|ready| ready > 0);
        if has_input {
            self.transport.receive(&mut self.gateway, &mut self.plane);
        }
        self.transport.repeat_pendings(&mut self.gateway, &mut self.plane);
        self.transport.transmit(&mut self.gateway);
        send_handshakes(&mut self.plane);
        let now = Instant::now();
        self.watchdog.keep_alive(now);
        self.admin_share.wake();
        if let Some(PendingCommand { command, responder }) =
            self.admin_share.take(now, || management.listeners.poll())
        {
            let busy = "the gateway is being upgraded or stopped";
            match command {
                AdminCommand::Status => responder.send(self.status(&management.config)),
                AdminCommand::HandOver(stream) => Successor(stream).refuse(busy),
                _ => responder.send(Reply::refused(busy)),
            }
            self.admin_share.served(now, Instant::now());
        }
    }

    /// Runs `work`, which may block, on another thread, and holds requests until it is done.
    fn hold_during<T: Send>(
        &mut self,
        management: &Management,
        work: impl FnOnce() -> Result<T> + Send,
    ) -> Result<T> {
        std::thread::scope(|scope| {
            let thread = std::thread::Builder::new().spawn_scoped(scope, work)?;
            while !thread.is_finished() {
                self.hold(management);
            }
            thread.join().map_err(|_| anyhow!("a thread of the upgrade has failed"))?
        })
    }

    /// New handshakes are left to the next process, whose peers repeat them.
    fn finish_handshakes(&mut self, management: &Management) {
        pause_handshakes(&self.plane, true);
        let deadline = Instant::now() + HANDSHAKE_TIMEOUT;
        while !are_handshakes_quiet(&self.plane) && Instant::now() < deadline {
            self.hold(management);
            self.apply_handshake_events(Instant::now());
        }
    }

    /// Goes on after a hand-over that has not come about.
    fn end_hold(&mut self) {
        self.transport.end_hold();
        pause_handshakes(&self.plane, false);
    }

    /// Stores all that has changed, with the counters.
    pub(super) fn save(&mut self, management: &Management) -> Result<()> {
        self.finish_ng_requests()?;
        self.finish_handshakes(management);
        let deadline = Instant::now() + SAVE_TIMEOUT;
        self.gateway.save_counters();
        loop {
            self.handle_store_events()?;
            ensure!(self.is_active(), "another gateway has become the active one");
            self.serve(Instant::now());
            self.plane.maintain(Instant::now());
            match self.batches.failure() {
                Some(why) => bail!("{why}"),
                None if self.gateway.is_saved() => return Ok(()),
                None => {
                    ensure!(Instant::now() < deadline, "the store does not take the last changes")
                }
            }
            self.hold(management);
        }
    }

    /// Breaks if the successor has taken the gateway, so that this process is to end.
    pub(super) fn hand_over(
        &mut self,
        successor: Successor,
        signals: &Signals,
        management: &Management,
    ) -> Result<ControlFlow<()>> {
        let refusal = match &management.config.state {
            None if management.config.is_relay() => Some(
                "the running relay has no --state-dir, so its calls cannot be handed over".into(),
            ),
            None => Some(
                "the running gateway has no [state], so its calls cannot be handed over".into(),
            ),
            Some(_) if self.gateway.is_draining() || self.gateway.is_leaving() => {
                Some("the running gateway is stopping".into())
            }
            Some(_) => self
                .save(management)
                .err()
                .map(|error| format!("the running gateway cannot store its state: {error}")),
        };
        let Some((state, store_writer)) =
            management.config.state.as_ref().zip(self.store_writer.take_if(|_| refusal.is_none()))
        else {
            successor.refuse(&refusal.unwrap_or_default());
            self.end_hold();
            return Ok(ControlFlow::Continue(()));
        };
        tracing::info!("handing over");
        let publisher = self.hold_during(management, || Ok(store_writer.stop()?.publisher))?;
        let Err(error) = self.send_fds(&successor, state, management) else {
            let rings = self.plane.retire();
            successor
                .finish(&rings, &self.transport.take_held())
                .context("the successor has gone while it took over")?;
            self.stop_controller(true);
            tracing::info!("has handed over");
            return Ok(ControlFlow::Break(()));
        };
        tracing::error!("carrying on, because the successor has failed: {error:#}");
        successor.kill();
        let stores = Stores { local: self.hold_during(management, || reopen(state))?, publisher };
        let mode = StoreMode::Write(StateIntegrity::HandedOver);
        let sealer = Sealer::new(state.keys.clone())?;
        self.store_writer =
            Some(StoreWriter::start(stores, state.redis.clone(), sealer, mode, signals.waker())?);
        self.end_hold();
        Ok(ControlFlow::Continue(()))
    }

    /// Sends every descriptor that the successor needs. Returns when it is ready to start its
    /// workers.
    fn send_fds(
        &mut self,
        successor: &Successor,
        state: &StateConfig,
        management: &Management,
    ) -> Result<()> {
        let (plane_fds, directory) =
            (self.plane.export_fds(), std::fs::File::open(&state.directory));
        let h248 = self.transport.socket().map(|socket| (H248_SOCKET_FD.to_owned(), socket));
        let mut sockets = Vec::new();
        for (name, socket) in h248.into_iter().chain(self.ng_sockets()) {
            sockets.push((name, socket.try_clone_to_owned()?));
        }
        let descriptors = plane_fds
            .iter()
            .map(|(name, fd)| (name.clone(), fd.as_fd()))
            .chain(management.listeners.export_fds())
            .chain(sockets.iter().map(|(name, socket)| (name.clone(), socket.as_fd())))
            .chain(
                directory.iter().map(|directory| (STATE_DIRECTORY_FD.into(), directory.as_fd())),
            );
        let descriptors = Vec::from_iter(descriptors);
        self.hold_during(management, || successor.send_fds(descriptors))
    }
}
