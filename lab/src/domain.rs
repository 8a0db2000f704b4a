//! Runs the real controller and real gateways in memory, on a simulated clock and a network that
//! can lose, repeat and reorder messages. It opens no socket. Gateway n has host n + 1 of the
//! networks of [`Border`].

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::time::{Duration, Instant, SystemTime};

use serde_json::Value;
use tidegate_controller::{Config, Connection, Controller, DiameterPeer, Output};
use tidegate_dataplane::Dataplane;
use tidegate_dataplane::memory::{self, MemoryWorker, NEXT_HOP_MAC, OWN_MAC};
use tidegate_gateway::{Change, Gateway, RsvpMode, StateIntegrity, Stored};
use tidegate_shared::{PlaneEvent, Realm};

use crate::frame::Datagram;
use crate::{Border, rtp, scf};

const CONTROLLER: ([u8; 4], u16) = ([203, 0, 113, 100], 2945);
const PROXY: ([u8; 4], u16) = ([127, 0, 0, 1], 5060);
/// Messages that a paused process's socket holds.
const SOCKET_BUFFER: usize = 512;
const LONGEST_DATAGRAM: usize = 65_507;
const STEP: Duration = Duration::from_millis(100);

pub struct Node {
    pub gateway: Gateway,
    pub plane: Dataplane,
    worker: MemoryWorker,
    /// The batch that its store has been given and has not finished.
    storing: Option<Vec<Change>>,
}

/// What goes wrong with a process, for as long as it is set.
#[derive(Clone, Copy, Default, PartialEq)]
#[non_exhaustive]
pub enum Trouble {
    #[default]
    None,
    /// It does not run. What is sent to it waits in its socket.
    Paused,
    /// It runs, and every H.248 message to or from it is lost.
    CutOff,
    /// A gateway's store neither finishes nor fails.
    SlowDisk,
    FullDisk,
}

pub struct Domain {
    pub config: Config,
    pub controller: Controller,
    /// Each gateway, or `None` while it is stopped.
    pub nodes: Vec<Option<Node>>,
    /// What each gateway has stored.
    pub disks: Vec<BTreeMap<Vec<u8>, Vec<u8>>>,
    /// The bandwidth of each realm, for gateways that start from now on.
    pub realm_bandwidth: Option<u64>,
    pub rsvp_way: RsvpMode,
    pub core_has_ipv6: bool,
    /// In 256, how many H.248 messages are lost, and as many again repeated or delayed.
    pub mishaps: u8,
    pub controller_trouble: Trouble,
    /// What is wrong with each gateway.
    pub troubles: Vec<Trouble>,
    /// Whether the Diameter peer answers a DWR. Those that it answers are not among `outputs`.
    pub answers_watchdog: bool,
    /// All that the controller has sent, except H.248.
    pub outputs: Vec<Output>,
    pub connection: Connection,
    pub now: Instant,
    origin: Instant,
    /// Each with its gateway, and whether it goes to the controller.
    flying: Vec<(usize, bool, Vec<u8>)>,
    random: fastrand::Rng,
    cookie: u64,
}

impl Domain {
    pub fn address(gateway: usize) -> SocketAddr {
        ([203, 0, 113, 1 + gateway as u8], 2944).into()
    }

    pub fn config(gateways: usize) -> Config {
        let mut config = Config::new(CONTROLLER.into(), (0..gateways).map(Self::address).collect());
        (config.diameter.host, config.diameter.realm) = ("racf.example".into(), "example".into());
        config.diameter.peers =
            vec![DiameterPeer { host: scf::HOST.into(), addresses: config.ng.proxies.clone() }];
        // A test that is about the watchdog sets its own.
        config.diameter.watchdog = Duration::from_secs(1 << 20);
        config
    }

    /// A domain whose gateways are up, and whose Diameter peer is connected.
    pub fn new(config: Config, seed: u64) -> Self {
        // Later than any data plane's own origin.
        let (origin, count) = (Instant::now() + Duration::from_secs(86_400), config.gateways.len());
        let mut domain = Self {
            controller: Controller::new(config.clone(), origin, SystemTime::UNIX_EPOCH, [0; 32]),
            config,
            nodes: (0..count).map(|_| None).collect(),
            disks: vec![BTreeMap::new(); count],
            realm_bandwidth: None,
            rsvp_way: RsvpMode::Termination,
            core_has_ipv6: true,
            mishaps: 0,
            controller_trouble: Trouble::None,
            troubles: vec![Trouble::None; count],
            answers_watchdog: true,
            outputs: Vec::new(),
            connection: 0,
            now: origin,
            origin,
            flying: Vec::new(),
            random: fastrand::Rng::with_seed(seed),
            cookie: 0,
        };
        (0..count).for_each(|at| domain.start_gateway(at));
        domain.start_controller();
        domain.wait(STEP);
        domain.outputs.clear();
        domain
    }

    fn wall_clock(&self) -> SystemTime {
        SystemTime::UNIX_EPOCH + Duration::from_secs(1_800_000_000) + (self.now - self.origin)
    }

    /// Starts a gateway from what it has stored.
    pub fn start_gateway(&mut self, at: usize) {
        let realm = |side: usize| Realm {
            name: ["access", "core"][side].into(),
            interface: Border::INTERFACES[side][0].into(),
            addresses: [false, true]
                .into_iter()
                .filter(|&ipv6| !ipv6 || side == 0 || self.core_has_ipv6)
                .map(|ipv6| Border::address(side, ipv6, 1 + at as u8))
                .collect(),
            ports: 10_000..=11_999,
            vlan: None,
        };
        let mut config = tidegate_gateway::Config::new(
            Self::address(at).into(),
            vec![CONTROLLER.into()],
            vec![realm(0), realm(1)],
        );
        for policy in &mut config.policies {
            (policy.bandwidth, policy.rsvp) = (self.realm_bandwidth, Some(self.rsvp_way));
        }
        let (mut plane, mut workers) = memory::start(&config.realms, 1);
        let stored = Stored {
            records: self.disks[at].clone().into_iter().collect(),
            lineage: StateIntegrity::Whole,
        };
        let gateway = Gateway::restore(
            config,
            (self.now, self.wall_clock()),
            self.random.u64(..),
            &stored,
            &mut plane,
        );
        let worker = workers.remove(0);
        self.nodes[at] = gateway.ok().map(|gateway| Node { gateway, plane, worker, storing: None });
    }

    /// Starts a new controller, which remembers nothing of the last.
    pub fn start_controller(&mut self) {
        self.now += Duration::from_millis(1);
        let secret = std::array::from_fn(|_| self.random.u8(..));
        self.controller = Controller::new(self.config.clone(), self.now, self.wall_clock(), secret);
        self.connect();
    }

    pub fn connect(&mut self) {
        self.connection += 1;
        let hosts = self.controller.diameter_peers(PROXY.0.into());
        self.controller.handle_connect(self.now, self.connection, hosts, CONTROLLER.0.into());
        self.controller.handle_diameter(self.now, self.connection, &scf::cer());
    }

    /// Returns whether it has more to do at once.
    fn run_controller(&mut self) -> bool {
        let now = self.now;
        self.controller.advance(now);
        while let Some(output) = self.controller.poll_output() {
            match output {
                Output::H248(to, text) => {
                    let at = self.config.gateways.iter().position(|own| *own == to);
                    self.flying.extend(at.map(|at| (at, false, text)));
                }
                Output::Diameter(connection, message)
                    if self.answers_watchdog && scf::is_watchdog_request(&message) =>
                {
                    self.controller.handle_diameter(now, connection, &scf::success(&message));
                }
                other => self.outputs.push(other),
            }
        }
        self.controller.poll_timeout().is_some_and(|due| due <= now)
    }

    /// Returns whether it has more to do at once.
    fn run_gateway(&mut self, at: usize) -> bool {
        let (now, trouble) = (self.now, self.troubles[at]);
        let Some(Node { gateway, plane, storing, .. }) = &mut self.nodes[at] else { return false };
        for event in plane.take_events() {
            gateway.handle_event(now, event, plane);
        }
        gateway.advance(now, plane);
        plane.maintain(now);
        if storing.is_none() {
            *storing = gateway.take_changes(now);
        }
        if trouble == Trouble::FullDisk && storing.is_some() {
            gateway.handle_store_failure("No space left on device".into());
        } else if let Some(batch) = storing.take_if(|_| trouble != Trouble::SlowDisk) {
            for (key, value) in batch {
                match value {
                    Some(value) => self.disks[at].insert(key, value),
                    None => self.disks[at].remove(&key),
                };
            }
            gateway.handle_stored();
        }
        gateway.advance(now, plane);
        let sent = std::iter::from_fn(|| gateway.poll_transmit());
        self.flying.extend(sent.map(|sent| (at, true, sent.text)));
        storing.is_none() && gateway.poll_timeout().is_some_and(|due| due <= now)
    }

    /// Lets each process run, and delivers what it has sent. Returns whether anything was sent.
    pub fn exchange(&mut self) -> bool {
        let now = self.now;
        let mut has_any = self.controller_trouble != Trouble::Paused && self.run_controller();
        for at in 0..self.nodes.len() {
            has_any |= self.troubles[at] != Trouble::Paused && self.run_gateway(at);
        }
        let mut unread = 0;
        for (at, is_upward, text) in std::mem::take(&mut self.flying) {
            let troubles = [self.troubles[at], self.controller_trouble];
            if troubles[usize::from(is_upward)] == Trouble::Paused {
                unread += 1;
                self.flying.extend((unread <= SOCKET_BUFFER).then_some((at, is_upward, text)));
                continue;
            }
            has_any = true;
            let [is_lost, is_late] = [(); 2].map(|()| self.random.u8(..) < self.mishaps);
            self.flying.extend(is_late.then(|| (at, is_upward, text.clone())));
            match &mut self.nodes[at] {
                _ if is_lost
                    || text.len() > LONGEST_DATAGRAM
                    || troubles.contains(&Trouble::CutOff) => {}
                _ if is_upward => self.controller.handle_h248(now, Self::address(at), &text),
                Some(Node { gateway, plane, .. }) => {
                    gateway.handle_datagram(now, CONTROLLER.into(), &text, plane)
                }
                None => {}
            }
        }
        has_any
    }

    pub fn settle(&mut self) {
        (0..10_000).find(|_| !self.exchange());
    }

    pub fn wait(&mut self, length: Duration) {
        let end = self.now + length;
        self.settle();
        while self.now < end {
            self.now = end.min(self.now + STEP);
            self.settle();
        }
    }

    /// Asks a gateway behind the controller's back. Gives the messages of its reply.
    pub fn ask_gateway(&mut self, at: usize, actions: &str) -> Vec<Vec<u8>> {
        self.settle();
        self.cookie += 1;
        let Some(Node { gateway, plane, .. }) = &mut self.nodes[at] else { return Vec::new() };
        gateway.handle_datagram(
            self.now,
            CONTROLLER.into(),
            format!("!/3 test T={}{{{actions}}}", (1 << 31) + self.cookie).as_bytes(),
            plane,
        );
        gateway.advance(self.now, plane);
        if gateway.take_changes(self.now).is_some() {
            gateway.handle_stored();
            gateway.advance(self.now, plane);
        }
        std::iter::from_fn(|| gateway.poll_transmit()).map(|sent| sent.text).collect()
    }

    pub fn set_carrier(&mut self, at: usize, side: u16, up: bool) {
        if let Some(Node { gateway, plane, .. }) = &mut self.nodes[at] {
            gateway.handle_event(self.now, PlaneEvent::Link { interface: side, up }, plane);
        }
    }

    pub fn send_ng(&mut self, datagram: &[u8]) {
        self.controller.handle_ng(self.now, PROXY.into(), datagram);
    }

    /// Sends an ng request. Gives the reply, or null if there is none yet.
    pub fn ng(&mut self, request: &Value) -> Value {
        self.cookie += 1;
        let cookie = format!("{} ", self.cookie);
        self.send_ng(format!("{cookie}{request}").as_bytes());
        self.settle();
        let reply = |output: &Output| {
            if let Output::Ng(_, reply) = output {
                serde_json::from_slice(reply.strip_prefix(cookie.as_bytes())?).ok()
            } else {
                None
            }
        };
        self.outputs.iter().rev().find_map(reply).unwrap_or_default()
    }

    /// Takes all that the controller has sent to its Diameter peer.
    pub fn take_diameter(&mut self) -> Vec<Vec<u8>> {
        self.settle();
        let all = self.outputs.extract_if(.., |output| matches!(output, Output::Diameter(..)));
        all.filter_map(
            |output| if let Output::Diameter(_, message) = output { Some(message) } else { None },
        )
        .collect()
    }

    /// Sends a Diameter request. Gives the answer, or nothing if there is none yet.
    pub fn diameter(&mut self, request: &[u8]) -> Vec<u8> {
        let earlier = self.outputs.len();
        self.controller.handle_diameter(self.now, self.connection, request);
        self.settle();
        let answer = self.outputs.extract_if(earlier.., |output| matches!(output, Output::Diameter(_, message) if !scf::is_request(message))).last();
        if let Some(Output::Diameter(_, message)) = answer { message } else { Vec::new() }
    }

    /// The gateway and the side that have this address.
    fn owner(&mut self, address: SocketAddr) -> Option<(&mut Node, u16)> {
        let sides = (0..self.nodes.len()).flat_map(|at| [(at, 0), (at, 1)]);
        let (at, side) = sides.into_iter().find(|&(at, side)| {
            Border::address(side, address.is_ipv6(), 1 + at as u8) == address.ip()
        })?;
        Some((self.nodes[at].as_mut()?, side as u16))
    }

    /// Sends one RTP packet. Gives where it goes on to, and its DSCP.
    pub fn media(&mut self, from: SocketAddr, to: SocketAddr) -> Option<(SocketAddr, u8)> {
        self.packet(from, to, &rtp(1))
    }

    /// Sends one packet with any payload. Gives where it goes on to, and its DSCP.
    pub fn packet(
        &mut self,
        from: SocketAddr,
        to: SocketAddr,
        payload: &[u8],
    ) -> Option<(SocketAddr, u8)> {
        let now = self.now;
        let (Node { worker, plane, .. }, side) = self.owner(to)?;
        let (_, frame) = worker
            .receive(
                &Datagram::new(from, to, payload).frame(OWN_MAC, NEXT_HOP_MAC),
                side,
                now - plane.origin(),
            )
            .pop()?;
        let port = |at: usize| u16::from_be_bytes([frame[at], frame[at + 1]]);
        Some(match frame[14] >> 4 {
            4 => ((*frame[30..].first_chunk::<4>()?, port(36)).into(), frame[15] >> 2),
            _ => ((*frame[38..].first_chunk::<16>()?, port(56)).into(), (port(14) >> 6) as u8 & 63),
        })
    }

    /// Gives all the RSVP that its gateway then has to send.
    pub fn rsvp(&mut self, datagram: &tidegate_rsvp::Datagram) -> Vec<tidegate_rsvp::Message> {
        let (now, to) = (self.now, SocketAddr::new(datagram.to, 0));
        if let Some((Node { gateway, plane, .. }, side)) = self.owner(to) {
            gateway.handle_rsvp(now, (side, None), datagram, plane);
        }
        self.settle();
        let sent = std::iter::from_fn(|| self.owner(to)?.0.gateway.poll_rsvp());
        sent.filter_map(|(_, datagram)| tidegate_rsvp::Message::decode(&datagram.payload).ok())
            .collect()
    }
}
