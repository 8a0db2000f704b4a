//! `tidegate controller`: the one place where the controller's logic meets sockets and the clock.

mod in_relay;
mod inquiries;
mod ng_ports;
mod orders;
mod reload;
mod streams;

use std::collections::VecDeque;
use std::net::{SocketAddr, UdpSocket};
use std::os::fd::AsFd;
use std::path::Path;
use std::sync::Arc;
use std::time::{Instant, SystemTime};

use anyhow::{Context, Result, anyhow};
use inquiries::Inquiries;
pub(crate) use ng_ports::NgPorts;
use nix::errno::Errno;
use nix::poll::{PollFd, PollFlags, ppoll};
pub(crate) use reload::Loader;
use reload::Reloading;
use rustix::thread::CapabilitySet;
use streams::Streams;
use tidegate_controller::{Controller, Output};

use crate::admin::{Doors, Identity};
use crate::config::{ControllerConfig, Protocol};
use crate::share::AdminShare;
use crate::signals::{Signals, Waker};
use crate::usage::Journal;
use crate::{privileges, transport};

/// From each socket, before what they lead to is sent.
const MESSAGES_PER_TURN: usize = 64;

/// Is shown each H.248 message over UDP, with whether it was sent.
pub(crate) type Observer = fn(bool, &[u8]);

pub(crate) struct ControllerLoop {
    config: ControllerConfig,
    controller: Controller,
    /// Over TCP it only holds the port. `None` in a relay.
    h248: Option<UdpSocket>,
    /// In a relay, the messages for its gateway.
    to_gateway: VecDeque<Vec<u8>>,
    ng: NgPorts,
    streams: Streams,
    doors: Doors,
    admin_share: AdminShare,
    inquiries: Inquiries,
    reloading: Reloading,
    usage: Option<Journal>,
    /// Datagrams that the kernel has refused.
    unsent: u64,
    pub(crate) observer: Observer,
}

pub(crate) fn run(path: &Path) -> Result<()> {
    let (signals, config) = (Signals::from_process()?, ControllerConfig::load(path)?);
    privileges::become_user(config.user.as_ref())?;
    let mut running = ControllerLoop::start(config)?;
    let path = path.to_owned();
    running.reloading.loader = Some(Arc::new(move || ControllerConfig::load(&path)));
    running.doors =
        Doors::open(Identity::H248(running.config.listen), running.config.admin.as_ref(), None)?;
    privileges::keep(CapabilitySet::empty())?;
    running.doors.serve(signals.waker(), running.config.admin.as_ref())?;
    running.run(&signals)
}

impl ControllerLoop {
    pub(crate) fn start(config: ControllerConfig) -> Result<Self> {
        let h248 = transport::prepare(transport::listen(config.listen, "H.248", "h248.listen")?)?;
        let ng = NgPorts::open(&config.ng, "ng.listen", None)?;
        Self::new(config, Some(h248), ng)
    }

    fn new(config: ControllerConfig, h248: Option<UdpSocket>, ng: NgPorts) -> Result<Self> {
        let mut settings = config.controller.clone();
        if let Some(socket) = &h248 {
            settings.mid = socket.local_addr()?.into();
        }
        let mut secret = [0; 32];
        getrandom::fill(&mut secret)
            .map_err(|error| anyhow!("the kernel gives no random numbers: {error}"))?;
        let mut controller = Controller::new(settings, Instant::now(), SystemTime::now(), secret);
        controller.set_ng_options(config.ng_options.clone());
        config.subscribers.iter().for_each(|profile| controller.put_subscriber(profile.clone()));
        let (streams, usage) =
            (Streams::open(&config)?, config.usage.clone().map(Journal::open).transpose()?);
        Ok(Self {
            config,
            controller,
            h248,
            to_gateway: VecDeque::new(),
            ng,
            streams,
            doors: Doors::default(),
            admin_share: AdminShare::default(),
            inquiries: Inquiries::default(),
            reloading: Reloading::default(),
            usage,
            unsent: 0,
            observer: |_, _| (),
        })
    }

    /// Of ng and of Diameter.
    pub(crate) fn ports(&self) -> [Option<SocketAddr>; 2] {
        [self.ng.addresses().next(), self.streams.port(Protocol::Diameter)]
    }

    /// A datagram that cannot be sent counts as lost: it is repeated, or asked for again.
    fn note_sent(&mut self, to: SocketAddr, length: usize, sent: std::io::Result<usize>) {
        let Err(error) = sent else { return };
        self.unsent += 1;
        if self.unsent.is_power_of_two() {
            tracing::warn!(%to, length, so_far = self.unsent, "cannot send a datagram: {error}");
        }
    }

    fn transmit(&mut self) {
        let is_reliable = self.is_reliable();
        while let Some(output) = self.controller.poll_output() {
            match output {
                Output::H248(to, text) => {
                    let Some(socket) = &self.h248 else {
                        self.to_gateway.push_back(text);
                        continue;
                    };
                    crate::log::h248_sent(to, &text);
                    (self.observer)(true, &text);
                    if is_reliable {
                        self.streams.send_h248(to, &text)
                    } else {
                        self.note_sent(to, text.len(), socket.send_to(&text, to))
                    }
                }
                Output::Ng(to, datagram) => {
                    self.note_sent(to, datagram.len(), self.ng.send(to, &datagram))
                }
                Output::Diameter(connection, bytes) => self.streams.send(connection, &bytes),
                Output::Close(connection) => self.streams.close(connection),
                Output::Usage(record) => _ = self.usage.as_ref().map(|journal| journal.add(record)),
            }
        }
        self.streams.flush(&mut self.controller);
    }

    fn is_reliable(&self) -> bool {
        self.config.ports.iter().any(|(protocol, ..)| *protocol == Protocol::H248)
    }

    pub(crate) fn poll_timeout(&self, now: Instant) -> Option<Instant> {
        if self.reloading.is_due() { Some(now) } else { self.controller.poll_timeout() }
    }

    /// Does what is due, and sends what follows from it and from the input so far.
    pub(crate) fn advance(&mut self, now: Instant, waker: &Waker) {
        self.controller.set_wall_clock(Instant::now(), SystemTime::now());
        self.advance_reload(|| waker.clone());
        self.controller.advance(now);
        self.transmit();
    }

    /// Gives which are ready: the signals, H.248's socket, each of ng's, and then the streams.
    fn wait(&self, signals: &Signals) -> Result<Vec<bool>> {
        let h248 = self.h248.as_ref().filter(|_| !self.is_reliable());
        let own = [Some(signals.as_fd()), h248.map(AsFd::as_fd)];
        let own = own.map(|fd| {
            fd.map_or(PollFd::new(signals.as_fd(), PollFlags::empty()), |fd| {
                PollFd::new(fd, PollFlags::POLLIN)
            })
        });
        let mut watched: Vec<_> =
            own.into_iter().chain(self.ng.poll_fds()).chain(self.streams.poll_fds()).collect();
        let now = Instant::now();
        let deadlines = [
            self.poll_timeout(now),
            self.admin_share.poll_timeout(now),
            self.inquiries.poll_timeout(),
        ];
        let deadline = deadlines.into_iter().flatten().min();
        let patience = deadline.map(|deadline| deadline.saturating_duration_since(now).into());
        match ppoll(&mut watched, patience, None) {
            Ok(_) | Err(Errno::EINTR) => {
                Ok(watched.iter().map(|fd| fd.any() == Some(true)).collect())
            }
            Err(errno) => Err(errno).context("cannot wait for input"),
        }
    }

    fn receive(&mut self, ready: &[bool], buffer: &mut [u8]) {
        for _ in 0..MESSAGES_PER_TURN * usize::from(ready[1]) {
            let Some(Ok((length, from))) =
                self.h248.as_ref().map(|socket| socket.recv_from(buffer))
            else {
                break;
            };
            crate::log::h248_received(from, &buffer[..length]);
            (self.observer)(false, &buffer[..length]);
            self.controller.handle_h248(Instant::now(), from, &buffer[..length]);
        }
        let (ng, streams) = ready[2..].split_at(self.ng.poll_fds().count());
        if ng.contains(&true) {
            self.ng.receive(|from, datagram| {
                self.controller.handle_ng(Instant::now(), from, datagram)
            });
        }
        self.streams.receive(streams, buffer, &mut self.controller);
    }

    pub(crate) fn run(mut self, signals: &Signals) -> Result<()> {
        let [ng, diameter] =
            self.ports().map(|port| port.map_or("off".into(), |port| port.to_string()));
        let h248 = self.h248.as_ref().context("H.248 has no socket")?.local_addr()?;
        tracing::info!(%h248, %ng, %diameter, "listening");
        let (mut buffer, mut pulse) = (vec![0; 65_536], crate::supervisor::Pulse::default());
        loop {
            let now = Instant::now();
            pulse.beat(now);
            crate::log::tick(now);
            self.advance(now, &signals.waker());
            self.inquiries.advance(now, &self.controller);
            let ready = self.wait(signals)?;
            self.receive(&ready, &mut buffer);
            if ready[0] {
                let raised = signals.take();
                raised.report.then(|| self.status().log());
                raised.hangup.then(|| self.reloading.ask(None));
                if raised.stop {
                    tracing::info!(
                        "stopping; the calls go on, and are taken over at the next start"
                    );
                    self.controller.leave();
                    self.transmit();
                    return Ok(());
                }
                self.admin_share.wake();
            }
            let began = Instant::now();
            if let Some(request) = self.admin_share.take(began, || self.doors.poll()) {
                self.obey(request);
                self.admin_share.served(began, Instant::now());
            }
        }
    }
}
