//! The parts together: bytes and a time go in, and bytes and a deadline come out.

use std::collections::VecDeque;
use std::net::{IpAddr, SocketAddr};
use std::time::{Instant, SystemTime};

use crate::ng::Ng;
use crate::pdfe::{Counters, Notice, Pdfe};
use crate::rs::Rs;
use crate::{
    Config, GatewayReport, LinkReport, NgOptions, Policy, SessionReport, Subscriber, Text,
};

/// The caller's number for a Diameter connection. None is used twice.
pub type Connection = u64;

#[derive(Debug, PartialEq)]
pub enum Output {
    /// A message for a gateway.
    H248(SocketAddr, Vec<u8>),
    Ng(SocketAddr, Vec<u8>),
    Diameter(Connection, Vec<u8>),
    /// Close it, after what has been given for it.
    Close(Connection),
    /// A session has ended.
    Usage(Box<SessionReport>),
}

pub struct Controller {
    pub(crate) pdfe: Pdfe,
    ng: Ng,
    rs: Rs,
    usage: VecDeque<Output>,
    from_unknown_peers: u64,
    /// Remembered releases wait for nothing but the next turn.
    has_replays: bool,
}

impl Controller {
    /// `secret` must be random. The keys of tokens are made from it.
    pub fn new(config: Config, now: Instant, wall_clock: SystemTime, secret: [u8; 32]) -> Self {
        let pdfe = Pdfe::new(&config, now, wall_clock, secret);
        let rs = Rs::new(config.diameter, pdfe.wall_clock(now));
        Self {
            pdfe,
            ng: Ng::new(config.ng),
            rs,
            usage: VecDeque::new(),
            from_unknown_peers: 0,
            has_replays: false,
        }
    }

    /// Anything but a configured gateway is counted and ignored.
    pub fn handle_h248(&mut self, now: Instant, from: SocketAddr, text: &[u8]) {
        self.pdfe.begin_turn(now);
        match self.pdfe.gateways.iter().position(|gateway| gateway.address == from) {
            Some(gateway) => self.pdfe.handle_h248(now, gateway, text),
            None => self.from_unknown_peers += 1,
        }
        self.deliver(now);
    }

    /// Anything but a configured proxy is counted and ignored.
    pub fn handle_ng(&mut self, now: Instant, from: SocketAddr, datagram: &[u8]) {
        self.pdfe.begin_turn(now);
        match self.ng.knows(from.ip()) {
            true => self.ng.receive(now, from, datagram, &mut self.pdfe),
            false => self.from_unknown_peers += 1,
        }
        self.deliver(now);
    }

    /// The Diameter peers that may connect from an address. If there are none, it is counted.
    pub fn diameter_peers(&mut self, from: IpAddr) -> Vec<Text> {
        let peers = self.rs.peers.at(from);
        self.from_unknown_peers += u64::from(peers.is_empty());
        peers
    }

    /// `hosts` are the peers that it may be, and `own` is the address to which it connected.
    pub fn handle_connect(
        &mut self,
        now: Instant,
        connection: Connection,
        hosts: Vec<Text>,
        own: IpAddr,
    ) {
        self.rs.peers.connect(now, connection, hosts, own);
    }

    /// The next bytes of a connection, cut anywhere.
    pub fn handle_diameter(&mut self, now: Instant, connection: Connection, bytes: &[u8]) {
        self.pdfe.begin_turn(now);
        self.rs.receive(now, connection, bytes, &mut self.pdfe);
        self.deliver(now);
    }

    pub fn handle_disconnect(&mut self, connection: Connection) {
        self.rs.peers.disconnect(connection);
    }

    fn deliver(&mut self, now: Instant) {
        while let Some(notice) = self.pdfe.notices.pop_front() {
            if let Notice::Ended(usage) = notice {
                self.usage.push_back(Output::Usage(usage));
            } else if let Some(notice) = self.ng.handle_notice(now, notice, &mut self.pdfe) {
                self.rs.handle_notice(now, notice, &mut self.pdfe);
            }
        }
    }

    /// Call after input, and when [`Controller::poll_timeout`] says.
    pub fn advance(&mut self, now: Instant) {
        self.pdfe.begin_turn(now);
        self.pdfe.advance(now);
        self.rs.peers.advance(now);
        self.deliver(now);
        self.has_replays = self.ng.replay_deletes(now, &mut self.pdfe)
            | self.rs.replay_terminations(now, &mut self.pdfe);
        self.deliver(now);
        // A request that is answered without its gateway frees the next at once.
        while self.ng.advance(now, &mut self.pdfe) | self.rs.advance(now, &mut self.pdfe) {
            self.deliver(now);
        }
    }

    pub fn poll_timeout(&self) -> Option<Instant> {
        let replay = self.has_replays.then(|| self.pdfe.last_turn());
        [replay, self.pdfe.poll_timeout(), self.rs.peers.poll_timeout()].into_iter().flatten().min()
    }

    pub fn poll_output(&mut self) -> Option<Output> {
        let h248 = self
            .pdfe
            .gateways
            .iter_mut()
            .find_map(|gateway| Some(Output::H248(gateway.address, gateway.poll_transmit()?)));
        h248.or_else(|| self.ng.outbox.pop_front())
            .or_else(|| self.rs.peers.outbox.pop_front())
            .or_else(|| self.usage.pop_front())
    }

    /// Tells the Diameter peers that it is about to stop. The sessions stay on their gateways.
    pub fn leave(&mut self) {
        self.pdfe.stop_waiting_for_releases();
        self.deliver(self.pdfe.last_turn());
        self.rs.peers.leave();
    }

    /// Keeps the times in reports true when the wall clock is stepped. No session ends of it.
    pub fn set_wall_clock(&mut self, now: Instant, wall_clock: SystemTime) {
        self.pdfe.set_wall_clock(now, wall_clock);
    }

    /// For later requests.
    pub fn set_ng_options(&mut self, options: NgOptions) {
        self.ng.options = options;
    }

    /// For later requests. Sessions keep what they have.
    pub fn set_policy(&mut self, policy: Policy) {
        self.pdfe.topology.reload(&policy);
        self.pdfe.policy = policy;
    }

    /// A link that fails aborts the sessions on it. Returns whether there is such a link.
    pub fn set_link(&mut self, now: Instant, name: &str, is_up: bool) -> bool {
        let exists = self.pdfe.set_link(now, name, is_up);
        self.deliver(now);
        exists
    }

    /// Clause 8.4.4.3. It applies to later requests.
    pub fn put_subscriber(&mut self, profile: Subscriber) {
        self.pdfe.subscribers.put(profile);
    }

    /// Takes a profile away from later requests. Its sessions go on.
    pub fn retire_subscriber(&mut self, name: &str) -> Option<Subscriber> {
        self.pdfe.subscribers.remove(name)
    }

    /// Aborts its sessions too, except emergency calls.
    pub fn remove_subscriber(&mut self, now: Instant, name: &str) -> Option<Subscriber> {
        let profile = self.pdfe.detach(now, name);
        self.deliver(now);
        profile
    }

    pub fn subscribers(&self) -> &std::collections::BTreeMap<Text, Subscriber> {
        &self.pdfe.subscribers.by_name
    }

    /// Those that stand, from the first after this id.
    pub fn sessions(&self, after: u64) -> impl Iterator<Item = SessionReport> {
        self.pdfe.active_sessions(after).map(|session| self.pdfe.report(session))
    }

    /// Those with this Call-ID or Session-Id, and any that have just been aborted.
    pub fn sessions_named(&self, name: &str) -> Vec<SessionReport> {
        let keys = [
            crate::spec::SessionKey::CallId(name.into()),
            crate::spec::SessionKey::SessionId(name.into()),
        ];
        keys.iter()
            .flat_map(|key| self.pdfe.find(key))
            .map(|(_, session)| self.pdfe.report(session))
            .collect()
    }

    pub fn gateways(&self) -> Vec<GatewayReport> {
        self.pdfe.gateways.iter().map(|gateway| gateway.report()).collect()
    }

    pub fn links(&self) -> Vec<LinkReport> {
        self.pdfe.link_reports()
    }

    pub fn counters(&self) -> Vec<(&'static str, u64)> {
        let Counters {
            opened,
            refused,
            aborted,
            restored,
            adopted,
            rsvp_granted,
            rsvp_refused,
            ..
        } = self.pdfe.counters;
        vec![
            ("sessions", self.gateways().iter().map(|gateway| gateway.sessions as u64).sum()),
            (
                "gateways_up",
                self.gateways().iter().filter(|gateway| gateway.state == "up").count() as u64,
            ),
            ("sessions_opened", opened),
            ("sessions_aborted", aborted),
            ("sessions_restored", restored),
            ("sessions_adopted", adopted),
            ("requests_refused", refused),
            ("rsvp_granted", rsvp_granted),
            ("rsvp_refused", rsvp_refused),
            ("ng_requests", self.ng.requests),
            ("ng_errors", self.ng.errors),
            ("ng_warnings", self.ng.warnings),
            ("diameter_requests", self.rs.requests),
            ("diameter_errors", self.rs.peers.errors),
            ("diameter_peers", self.rs.peers.open() as u64),
            ("subscribers", self.subscribers().len() as u64),
            ("strangers", self.from_unknown_peers),
        ]
    }
}
