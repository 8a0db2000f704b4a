//! The control thread: the one place where the gateway's logic meets sockets and the clock.

use std::io::ErrorKind;
use std::net::{SocketAddr, UdpSocket};
use std::os::fd::AsFd;
use std::time::{Duration, Instant, SystemTime};

use anyhow::{Context, Result, anyhow, ensure};
use nix::errno::Errno;
use nix::poll::{PollFd, PollFlags, ppoll};
use nix::sched::{sched_getaffinity, sched_setaffinity};
use nix::unistd::Pid;
use tidegate_dataplane::Dataplane;
use tidegate_gateway::{Gateway, Transmit};

use crate::config::Config;
use crate::rsvp::Rsvp;
use crate::signals::Signals;

/// Datagrams handled before replies go out. They share one wait for the workers.
const DATAGRAMS_PER_TURN: usize = 64;
/// How often the workers are checked while a reply waits for them.
const WORKER_POLL: Duration = Duration::from_micros(20);
/// How long a stopping gateway waits for the controller's answer. It allows one repetition.
const FAREWELL: Duration = Duration::from_millis(500);
const SOCKET_BUFFER: usize = 4 << 20;

pub(crate) struct ControlLoop {
    socket: UdpSocket,
    gateway: Gateway,
    plane: Dataplane,
    rsvp: Rsvp,
    buffer: Vec<u8>,
    failed_sends: u64,
}

pub(crate) fn listen(address: SocketAddr) -> Result<UdpSocket> {
    UdpSocket::bind(address).map_err(|error| {
        let cure = match error.kind() {
            ErrorKind::AddrInUse => "stop the program that has the port, or change h248.listen",
            ErrorKind::AddrNotAvailable => "set h248.listen to an address of this host",
            _ => "change h248.listen",
        };
        anyhow!("cannot listen for H.248 on {address}: {error}; {cure}")
    })
}

/// The address that the controller sees, which a wildcard `listen` does not tell.
fn own_address(socket: &UdpSocket, controller: SocketAddr) -> Result<SocketAddr> {
    let listening = socket.local_addr()?;
    if !listening.ip().is_unspecified() {
        return Ok(listening);
    }
    let probe = UdpSocket::bind((listening.ip(), 0))?;
    probe.connect(controller).with_context(|| {
        format!("no route leads to the controller {controller}; add one, or set h248.mid")
    })?;
    Ok(SocketAddr::new(probe.local_addr()?.ip(), listening.port()))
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
        let socket = listen(address)?;
        socket.set_nonblocking(true)?;
        let options = socket2::SockRef::from(&socket);
        options
            .set_recv_buffer_size(SOCKET_BUFFER)
            .and(options.set_send_buffer_size(SOCKET_BUFFER))?;
        gateway.mid =
            mid.map_or_else(|| own_address(&socket, gateway.controllers[0]).map(Into::into), Ok)?;
        let mut plane = tidegate_dataplane::start(&dataplane, &gateway.realms)?;
        avoid_cores(&dataplane.cores);
        match status {
            Ok(status) => tracing::info!("{status}"),
            Err(warning) => tracing::warn!("{warning}"),
        }
        let seed = std::hash::BuildHasher::hash_one(&std::hash::RandomState::new(), 0);
        let gateway = Gateway::new(gateway, Instant::now(), SystemTime::now(), seed, &mut plane)?;
        Ok(Self { socket, gateway, plane, rsvp, buffer: vec![0; 65_536], failed_sends: 0 })
    }

    pub(crate) fn run(mut self, signals: &Signals) -> Result<()> {
        let mut leave_by = None;
        loop {
            let now = Instant::now();
            self.gateway.set_wall_clock(now, SystemTime::now());
            self.gateway.advance(now, &mut self.plane);
            self.transmit();
            self.rsvp.transmit(&mut self.gateway, &self.plane);
            if leave_by.is_some_and(|deadline| now >= deadline || self.gateway.has_left()) {
                self.report();
                return Ok(());
            }
            ensure!(self.plane.is_healthy(), "a worker has died, so the gateway stops");

            let workers = self.gateway.is_waiting_for_workers().then(|| now + WORKER_POLL);
            let others = [self.gateway.poll_timeout(), workers, leave_by].into_iter().flatten();
            let deadline = others.fold(self.plane.maintain(now), Instant::min);
            let [datagrams, signalled, host_changed, rsvp] = self.wait(signals, deadline)?;
            if host_changed {
                self.plane
                    .handle_changes()
                    .into_iter()
                    .for_each(|event| self.gateway.handle_event(Instant::now(), event));
            }
            if datagrams {
                self.receive();
            }
            if rsvp {
                self.rsvp.receive(&mut self.gateway, &mut self.plane);
            }
            Rsvp::receive_diverted(&mut self.gateway, &mut self.plane);
            if signalled && self.obey(signals) && leave_by.is_none() {
                tracing::info!("stopping");
                self.gateway.leave(Instant::now());
                leave_by = Some(Instant::now() + FAREWELL);
            }
        }
    }

    /// Returns whether to stop.
    fn obey(&self, signals: &Signals) -> bool {
        let raised = signals.take();
        if raised.report {
            self.report();
        }
        if raised.hangup {
            tracing::warn!(
                "SIGHUP changes nothing; restart the gateway to load a new configuration"
            );
        }
        raised.stop
    }

    fn wait(&self, signals: &Signals, deadline: Instant) -> Result<[bool; 4]> {
        let host =
            self.plane.change_notifier().context("the data plane does not watch the host")?;
        let all = [self.socket.as_fd(), signals.as_fd(), host].into_iter().chain(self.rsvp.fds());
        let mut watched: Vec<_> = all.map(|fd| PollFd::new(fd, PollFlags::POLLIN)).collect();
        match ppoll(
            &mut watched,
            Some(deadline.saturating_duration_since(Instant::now()).into()),
            None,
        ) {
            Ok(_) | Err(Errno::EINTR) => Ok([0..1, 1..2, 2..3, 3..watched.len()]
                .map(|some| watched[some].iter().any(|fd| fd.any() == Some(true)))),
            Err(errno) => Err(errno).context("cannot wait for input"),
        }
    }

    fn receive(&mut self) {
        for _ in 0..DATAGRAMS_PER_TURN {
            let Ok((length, from)) = self.socket.recv_from(&mut self.buffer) else { return };
            let text = &self.buffer[..length];
            tracing::trace!("from {from}: {}", text.escape_ascii());
            self.gateway.handle_datagram(Instant::now(), from, text, &mut self.plane);
        }
    }

    /// A datagram that cannot be sent counts as lost, which the transaction layer repairs.
    fn transmit(&mut self) {
        while let Some(Transmit { to, text }) = self.gateway.poll_transmit() {
            tracing::trace!("to {to}: {}", text.escape_ascii());
            if let Err(error) = self.socket.send_to(&text, to) {
                self.failed_sends += 1;
                if self.failed_sends.is_power_of_two() {
                    tracing::warn!(
                        "cannot send to {to}: {error} ({} failures so far)",
                        self.failed_sends
                    );
                }
            }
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
