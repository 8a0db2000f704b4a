//! The policy controller's event loop: the one place where its logic meets sockets and the clock.
//!
//! [`ControllerLoop`] owns the `Controller` and its ports for H.248, ng and Diameter. In each turn
//! it does what is due, sends, waits, and reads a bounded share from each source. In a relay the
//! gateway's loop gives it its turns instead. This folder knows nothing of the gateway's loop.

mod admin;
mod in_relay;
mod inquiries;
mod ng_ports;
mod reload;
mod tcp_ports;

use std::collections::VecDeque;
use std::net::{SocketAddr, UdpSocket};
use std::os::fd::AsFd;
use std::time::{Instant, SystemTime};

use anyhow::{Context, Result, anyhow};
use inquiries::Inquiries;
pub(crate) use ng_ports::NgPorts;
use nix::errno::Errno;
use nix::poll::{PollFd, PollFlags, ppoll};
pub(crate) use reload::Loader;
use reload::Reloader;
use tcp_ports::TcpPorts;
use tidegate_admin::server::{AdminListeners, AdminShare};
use tidegate_config::{ControllerConfig, Protocol};
use tidegate_controller::{Controller, Output};
use tidegate_process::log;
use tidegate_process::signals::{Signals, Waker};
use tidegate_process::systemd::Watchdog;
use tidegate_process::udp::{self, MAX_DATAGRAM};

use crate::usage::UsageLog;

/// Messages read from each socket in one turn, before what they lead to is sent.
const MESSAGES_PER_TURN: usize = 64;

/// Which way an H.248 message goes, as the controller sees it.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum H248Direction {
    Sent,
    Received,
}

/// Which sources have input.
struct Ready {
    signalled: bool,
    h248: bool,
    ng: bool,
    /// In the order of [`TcpPorts::poll_fds`].
    tcp: Vec<bool>,
}

/// A policy controller with its sockets.
pub struct ControllerLoop {
    config: ControllerConfig,
    controller: Controller,
    /// Over TCP it only holds the port. `None` in a relay.
    h248: Option<UdpSocket>,
    /// In a relay, the messages for its gateway.
    to_gateway: VecDeque<Vec<u8>>,
    ng: NgPorts,
    tcp: TcpPorts,
    admin: AdminListeners,
    admin_share: AdminShare,
    inquiries: Inquiries,
    reloader: Reloader,
    usage: Option<UsageLog>,
    /// Datagrams that the kernel has refused.
    unsent: u64,
    observer: fn(H248Direction, &[u8]),
}

impl ControllerLoop {
    /// Opens the ports. The controller does nothing until it is run.
    pub fn start(config: ControllerConfig) -> Result<Self> {
        let h248 = udp::prepare(udp::listen(config.listen, "H.248", "h248.listen")?)?;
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
        for profile in &config.subscribers {
            controller.put_subscriber(profile.clone());
        }
        let tcp = TcpPorts::open(&config)?;
        let usage = config.usage.clone().map(UsageLog::open).transpose()?;
        Ok(Self {
            config,
            controller,
            h248,
            to_gateway: VecDeque::new(),
            ng,
            tcp,
            admin: AdminListeners::default(),
            admin_share: AdminShare::default(),
            inquiries: Inquiries::default(),
            reloader: Reloader::default(),
            usage,
            unsent: 0,
            observer: |_, _| (),
        })
    }

    /// Lets an operator reach the controller, and says how its configuration is read again.
    pub(crate) fn manage(&mut self, admin: AdminListeners, loader: Loader) {
        self.admin = admin;
        self.reloader.loader = Some(loader);
    }

    /// Has `observer` called with each H.248 message that is sent, and each that comes over UDP.
    pub fn observe_h248(&mut self, observer: fn(H248Direction, &[u8])) {
        self.observer = observer;
    }

    /// The first address on which it takes ng.
    pub fn ng_address(&self) -> Option<SocketAddr> {
        self.ng.addresses().next()
    }

    /// The first address on which it takes Diameter.
    pub fn diameter_address(&self) -> Option<SocketAddr> {
        self.tcp.port(Protocol::Diameter)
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
        let is_h248_over_tcp = self.is_h248_over_tcp();
        while let Some(output) = self.controller.poll_output() {
            match output {
                Output::H248(to, text) => {
                    let Some(socket) = &self.h248 else {
                        self.to_gateway.push_back(text);
                        continue;
                    };
                    log::h248_sent(to, &text);
                    (self.observer)(H248Direction::Sent, &text);
                    if is_h248_over_tcp {
                        self.tcp.send_h248(to, &text)
                    } else {
                        self.note_sent(to, text.len(), socket.send_to(&text, to))
                    }
                }
                Output::Ng(to, datagram) => {
                    self.note_sent(to, datagram.len(), self.ng.send(to, &datagram))
                }
                Output::Diameter(connection, bytes) => self.tcp.send(connection, &bytes),
                Output::Close(connection) => self.tcp.close(connection),
                Output::Usage(record) => {
                    if let Some(usage_log) = &self.usage {
                        usage_log.add(record);
                    }
                }
            }
        }
        self.tcp.flush(&mut self.controller);
    }

    fn is_h248_over_tcp(&self) -> bool {
        self.config.tcp_ports.iter().any(|port| port.protocol == Protocol::H248)
    }

    pub(crate) fn poll_timeout(&self, now: Instant) -> Option<Instant> {
        if self.reloader.is_due() { Some(now) } else { self.controller.poll_timeout() }
    }

    /// Does what is due, and sends what follows from it and from the input so far.
    pub(crate) fn advance(&mut self, now: Instant, waker: &Waker) {
        self.controller.set_wall_clock(Instant::now(), SystemTime::now());
        self.advance_reload(waker);
        self.controller.advance(now);
        self.transmit();
    }

    /// Waits for input, or until something is due.
    fn wait(&self, signals: &Signals) -> Result<Ready> {
        let mut watched = vec![PollFd::new(signals.as_fd(), PollFlags::POLLIN)];
        let first_h248 = watched.len();
        if let Some(socket) = self.h248.as_ref().filter(|_| !self.is_h248_over_tcp()) {
            watched.push(PollFd::new(socket.as_fd(), PollFlags::POLLIN));
        }
        let first_ng = watched.len();
        watched.extend(self.ng.poll_fds());
        let first_tcp = watched.len();
        watched.extend(self.tcp.poll_fds());

        let now = Instant::now();
        let deadlines = [
            self.poll_timeout(now),
            self.admin_share.poll_timeout(now),
            self.inquiries.poll_timeout(),
        ];
        let deadline = deadlines.into_iter().flatten().min();
        let timeout = deadline.map(|deadline| deadline.saturating_duration_since(now).into());
        match ppoll(&mut watched, timeout, None) {
            Ok(_) | Err(Errno::EINTR) => {}
            Err(errno) => return Err(errno).context("cannot wait for input"),
        }
        let is_ready = |fd: &PollFd<'_>| fd.any() == Some(true);
        Ok(Ready {
            signalled: is_ready(&watched[0]),
            h248: watched[first_h248..first_ng].iter().any(is_ready),
            ng: watched[first_ng..first_tcp].iter().any(is_ready),
            tcp: watched[first_tcp..].iter().map(is_ready).collect(),
        })
    }

    /// Gives the controller one turn's share of each source's input.
    fn receive(&mut self, ready: &Ready, buffer: &mut [u8]) {
        if ready.h248
            && let Some(socket) = &self.h248
        {
            for _ in 0..MESSAGES_PER_TURN {
                let Ok((length, from)) = socket.recv_from(buffer) else { break };
                log::h248_received(from, &buffer[..length]);
                (self.observer)(H248Direction::Received, &buffer[..length]);
                self.controller.handle_h248(Instant::now(), from, &buffer[..length]);
            }
        }
        if ready.ng {
            self.receive_ng(|_| true);
        }
        self.tcp.receive(&ready.tcp, buffer, &mut self.controller);
    }

    /// Runs the controller until it is told to stop.
    pub fn run(mut self, signals: &Signals) -> Result<()> {
        let show = |port: Option<SocketAddr>| port.map_or("off".into(), |port| port.to_string());
        let (ng, diameter) = (show(self.ng_address()), show(self.diameter_address()));
        let h248 = self.h248.as_ref().context("H.248 has no socket")?.local_addr()?;
        tracing::info!(%h248, %ng, %diameter, "listening");
        let mut buffer = vec![0; MAX_DATAGRAM];
        let mut watchdog = Watchdog::default();
        loop {
            let now = Instant::now();
            watchdog.keep_alive(now);
            log::tick(now);
            self.advance(now, &signals.waker());
            self.inquiries.advance(now, &self.controller);
            let ready = self.wait(signals)?;
            self.receive(&ready, &mut buffer);
            if ready.signalled && self.handle_signals(signals).is_break() {
                return Ok(());
            }
            self.handle_admin_command();
        }
    }
}
