//! The control thread: the one place where the gateway's logic meets sockets and the clock.

use std::os::fd::AsFd;
use std::time::{Duration, Instant, SystemTime};

use anyhow::{Context, Result, ensure};
use nix::errno::Errno;
use nix::poll::{PollFd, PollFlags, ppoll};
use nix::sched::{sched_getaffinity, sched_setaffinity};
use nix::unistd::Pid;
use tidegate_dataplane::Dataplane;
use tidegate_gateway::Gateway;

use crate::config::Config;
use crate::rsvp::Rsvp;
use crate::signals::Signals;
use crate::transport::Transport;

/// How often the workers are checked while a reply waits for them.
const WORKER_POLL: Duration = Duration::from_micros(20);
/// How long a stopping gateway waits for the controller's answer. It allows one repetition.
const FAREWELL: Duration = Duration::from_millis(500);

pub(crate) struct ControlLoop {
    transport: Transport,
    gateway: Gateway,
    plane: Dataplane,
    rsvp: Rsvp,
}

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
    pub(crate) fn start(mut config: Config) -> Result<Self> {
        let (rsvp, status) = Rsvp::open(&mut config);
        let Config { listen: address, mid, mut gateway, dataplane } = config;
        let transport = Transport::open(
            address,
            gateway.is_reliable.then_some(gateway.timing.requests.give_up),
        )?;
        gateway.mid =
            mid.map_or_else(|| transport.own_address(gateway.controllers[0]).map(Into::into), Ok)?;
        let mut plane = tidegate_dataplane::start(&dataplane, &gateway.realms)?;
        avoid_cores(&dataplane.cores);
        match status {
            Ok(status) => tracing::info!("{status}"),
            Err(warning) => tracing::warn!("{warning}"),
        }
        let seed = std::hash::BuildHasher::hash_one(&std::hash::RandomState::new(), 0);
        let mut gateway =
            Gateway::new(gateway, Instant::now(), SystemTime::now(), seed, &mut plane)?;
        plane
            .links_down()
            .into_iter()
            .for_each(|event| gateway.handle_event(Instant::now(), event, &mut plane));
        Ok(Self { transport, gateway, plane, rsvp })
    }

    pub(crate) fn run(mut self, signals: &Signals) -> Result<()> {
        let mut leave_by = None;
        loop {
            let now = Instant::now();
            self.gateway.set_wall_clock(now, SystemTime::now());
            self.gateway.advance(now, &mut self.plane);
            self.transport.transmit(&mut self.gateway);
            self.rsvp.transmit(&mut self.gateway, &self.plane);
            if self.gateway.is_leaving() && leave_by.is_none() {
                tracing::info!("stopping");
                leave_by = Some(now + FAREWELL);
            }
            if leave_by.is_some_and(|deadline| now >= deadline || self.gateway.has_left()) {
                self.report();
                return Ok(());
            }
            ensure!(self.plane.is_healthy(), "a worker has died, so the gateway stops");

            let workers = self.gateway.is_waiting_for_workers().then(|| now + WORKER_POLL);
            let others = [self.gateway.poll_timeout(), workers, leave_by].into_iter().flatten();
            let deadline = others.fold(self.plane.maintain(now), Instant::min);
            let [datagrams, signalled, host_changed, rsvp] = self.wait(signals, deadline)?;
            let changes = if host_changed { self.plane.handle_changes() } else { Vec::new() };
            for event in changes.into_iter().chain(self.plane.take_events()) {
                self.gateway.handle_event(Instant::now(), event, &mut self.plane);
            }
            if datagrams {
                self.transport.receive(&mut self.gateway, &mut self.plane);
            }
            if rsvp {
                self.rsvp.receive(&mut self.gateway, &mut self.plane);
            }
            Rsvp::receive_diverted(&mut self.gateway, &mut self.plane);
            if signalled {
                self.obey(signals);
            }
        }
    }

    fn obey(&mut self, signals: &Signals) {
        let raised = signals.take();
        if raised.report {
            self.report();
        }
        if raised.hangup {
            tracing::warn!(
                "SIGHUP changes nothing; restart the gateway to load a new configuration"
            );
        }
        if raised.drain {
            tracing::info!("taking no new calls, and stopping when the others have ended");
            self.gateway.drain(Instant::now());
        }
        if raised.stop {
            self.gateway.leave(Instant::now());
        }
    }

    fn wait(&self, signals: &Signals, deadline: Instant) -> Result<[bool; 4]> {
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
            Ok(_) | Err(Errno::EINTR) => Ok([others..watched.len(), 0..1, 1..2, 2..others]
                .map(|some| watched[some].iter().any(|fd| fd.any() == Some(true)))),
            Err(errno) => Err(errno).context("cannot wait for input"),
        }
    }

    fn report(&self) {
        let own: String = self
            .gateway
            .counters()
            .iter()
            .map(|(name, value)| format!("{name}={value} "))
            .collect();
        tracing::info!("counters: {own}{}", self.plane.counts());
    }
}
