//! The public [`Controller`], which puts the parts together: bytes and a time go in, and bytes and
//! a deadline come out.
//!
//! It owns the PD-FE, the Diameter node and the front ends. It hands each input to the part that it
//! is for, and carries the PD-FE's notices to the front ends. It decides nothing about a session,
//! and is the only module that lists the front ends.

use std::any::Any;
use std::collections::{BTreeMap, VecDeque};
use std::net::{IpAddr, SocketAddr};
use std::time::{Instant, SystemTime};

use crate::diameter::{Arrival, Peers, Received};
use crate::front_end::{Core, FrontEnd, Registration};
use crate::ng::{self, Ng};
use crate::pdfe::{Notice, Pdfe};
use crate::spec::SessionId;
use crate::{
    Config, Connection, GatewayReport, LinkReport, NgOptions, Output, Policy, SessionReport,
    Subscriber, Text, rs,
};

/// Every front end. They get notices and turns in this order.
static FRONT_ENDS: &[&Registration] = &[&ng::FRONT_END, &rs::FRONT_END];

/// A policy controller without I/O. The caller feeds it what arrives, calls
/// [`Controller::advance`], and sends what [`Controller::poll_output`] gives.
pub struct Controller {
    pub(crate) core: Core,
    front_ends: Vec<RunningFrontEnd>,
    /// The usage records that the caller has not taken yet.
    usage: VecDeque<Output>,
    /// Messages and connections from addresses that are not configured.
    from_unknown_peers: u64,
    /// A front end has deferred releases that could run in the next turn.
    has_replays: bool,
}

struct RunningFrontEnd {
    registration: &'static Registration,
    state: Box<dyn FrontEnd>,
}

/// The ng front end, for the methods that are about its own transport and options.
fn ng_among(front_ends: &mut [RunningFrontEnd]) -> Option<&mut Ng> {
    front_ends.iter_mut().find_map(|one| (&mut *one.state as &mut dyn Any).downcast_mut())
}

impl Controller {
    /// `secret` must be random. The keys of tokens are made from it.
    pub fn new(config: Config, now: Instant, wall_clock: SystemTime, secret: [u8; 32]) -> Self {
        Self::with_front_ends(FRONT_ENDS, config, now, wall_clock, secret)
    }

    pub(crate) fn with_front_ends(
        registrations: &[&'static Registration],
        config: Config,
        now: Instant,
        wall_clock: SystemTime,
        secret: [u8; 32],
    ) -> Self {
        let owner_kinds = registrations.iter().map(|one| one.owner).collect();
        let pdfe = Pdfe::new(&config, owner_kinds, now, wall_clock, secret);
        let front_ends = Vec::from_iter(registrations.iter().map(|&registration| {
            RunningFrontEnd { registration, state: (registration.start)(&config) }
        }));
        let applications = registrations.iter().flat_map(|one| one.diameter_applications).copied();
        let peers = Peers::new(config.diameter, applications.collect(), pdfe.wall_clock(now));
        Self {
            core: Core { pdfe, peers },
            front_ends,
            usage: VecDeque::new(),
            from_unknown_peers: 0,
            has_replays: false,
        }
    }

    /// Takes an H.248 message. One that is not from a configured gateway is counted and ignored.
    pub fn handle_h248(&mut self, now: Instant, from: SocketAddr, text: &[u8]) {
        self.core.pdfe.begin_turn(now);
        if !self.core.pdfe.handle_h248(now, from, text) {
            self.from_unknown_peers += 1;
        }
        self.deliver_notices(now);
    }

    /// Takes an ng datagram. One that is not from a configured proxy is counted and ignored.
    pub fn handle_ng(&mut self, now: Instant, from: SocketAddr, datagram: &[u8]) {
        self.core.pdfe.begin_turn(now);
        match ng_among(&mut self.front_ends).filter(|ng| ng.serves(from.ip())) {
            Some(ng) => ng.receive(now, from, datagram, &mut self.core.pdfe),
            None => self.from_unknown_peers += 1,
        }
        self.deliver_notices(now);
    }

    /// The Diameter peers that may connect from an address. An address that has none is counted.
    pub fn diameter_peers(&mut self, from: IpAddr) -> Vec<Text> {
        let peers = self.core.peers.allowed_from(from);
        self.from_unknown_peers += u64::from(peers.is_empty());
        peers
    }

    /// Takes a new Diameter connection. `hosts` are the peers that it may be from, and `own` is the
    /// address to which it connected.
    pub fn handle_connect(
        &mut self,
        now: Instant,
        connection: Connection,
        hosts: Vec<Text>,
        own: IpAddr,
    ) {
        self.core.peers.connect(now, connection, hosts, own);
    }

    /// Takes the next bytes of a Diameter connection, cut anywhere.
    pub fn handle_diameter(&mut self, now: Instant, connection: Connection, bytes: &[u8]) {
        self.core.pdfe.begin_turn(now);
        for arrival in self.core.peers.receive(now, connection, bytes) {
            match arrival {
                Arrival::Request(request) => self.route_diameter_request(now, request),
                Arrival::Answer(id, answer) => self.route_diameter_answer(now, id, answer),
            }
        }
        self.deliver_notices(now);
    }

    /// A request goes to the front end of its application. One under the base protocol's
    /// Application-Id, as some clients send an STR, goes to the first Diameter front end.
    fn route_diameter_request(&mut self, now: Instant, request: Received) {
        let id = request.message.application;
        let serves = |one: &&mut RunningFrontEnd| {
            one.registration.diameter_applications.iter().any(|own| id == 0 || own.id == id)
        };
        match self.front_ends.iter_mut().find(serves) {
            Some(one) => one.state.handle_diameter_request(now, request, &mut self.core),
            None => self.core.peers.refuse_application(&request),
        }
    }

    /// An answer goes to the front end of the session that waits for it, if that session is still
    /// there.
    fn route_diameter_answer(&mut self, now: Instant, id: SessionId, answer: Received) {
        let Some(session) = self.core.pdfe.sessions().get(id) else { return };
        let tag = session.record.spec.owner.kind().tag;
        if let Some(one) = self.front_ends.iter_mut().find(|one| one.registration.owner.tag == tag)
        {
            one.state.handle_diameter_answer(now, id, answer, &mut self.core);
        }
    }

    /// A Diameter connection has closed. The peer's sessions stay.
    pub fn handle_disconnect(&mut self, connection: Connection) {
        self.core.peers.disconnect(connection);
    }

    fn deliver_notices(&mut self, now: Instant) {
        while let Some(notice) = self.core.pdfe.poll_notice() {
            for one in &mut self.front_ends {
                one.state.handle_notice(now, &notice, &mut self.core);
            }
            if let Notice::Ended(usage) = notice {
                self.usage.push_back(Output::Usage(usage));
            }
        }
    }

    /// Gives every front end a step, and then delivers the notices. Returns whether any step
    /// returned true.
    fn step_front_ends(
        &mut self,
        now: Instant,
        step: impl Fn(&mut dyn FrontEnd, &mut Core) -> bool,
    ) -> bool {
        let mut is_any = false;
        for one in &mut self.front_ends {
            is_any |= step(&mut *one.state, &mut self.core);
        }
        self.deliver_notices(now);
        is_any
    }

    /// Does the work that is due. Call it after input, and when [`Controller::poll_timeout`] says.
    pub fn advance(&mut self, now: Instant) {
        self.core.pdfe.begin_turn(now);
        self.core.pdfe.advance(now);
        self.core.peers.advance(now);
        self.deliver_notices(now);
        self.has_replays = self.step_front_ends(now, |one, core| one.replay_releases(now, core));
        // A request that is answered without its gateway frees the next at once.
        while self.step_front_ends(now, |one, core| one.start_waiting(now, core)) {}
    }

    /// When [`Controller::advance`] has to be called next.
    pub fn poll_timeout(&self) -> Option<Instant> {
        let Core { pdfe, peers } = &self.core;
        let replay = self.has_replays.then(|| pdfe.last_turn());
        [replay, pdfe.poll_timeout(), peers.poll_timeout()].into_iter().flatten().min()
    }

    /// The next thing to send or record. Call it until it gives `None`.
    pub fn poll_output(&mut self) -> Option<Output> {
        let h248 = self.core.pdfe.poll_transmit().map(|(to, text)| Output::H248(to, text));
        h248.or_else(|| self.front_ends.iter_mut().find_map(|one| one.state.poll_output()))
            .or_else(|| self.core.peers.poll_output())
            .or_else(|| self.usage.pop_front())
    }

    /// Tells the Diameter peers that the controller is about to stop. The sessions stay on their
    /// gateways.
    pub fn leave(&mut self) {
        self.core.pdfe.stop_waiting_for_releases();
        self.deliver_notices(self.core.pdfe.last_turn());
        self.core.peers.leave();
    }

    /// Keeps the times in reports true when the wall clock is stepped. A step ends no session.
    pub fn set_wall_clock(&mut self, now: Instant, wall_clock: SystemTime) {
        self.core.pdfe.set_wall_clock(now, wall_clock);
    }

    /// The options apply to later requests.
    pub fn set_ng_options(&mut self, options: NgOptions) {
        if let Some(ng) = ng_among(&mut self.front_ends) {
            ng.set_options(options);
        }
    }

    /// The policy applies to later requests. Sessions keep what they have.
    pub fn set_policy(&mut self, policy: Policy) {
        self.core.pdfe.set_policy(policy);
    }

    /// Brings a link up, or takes it down and aborts the sessions on it. Returns whether there is
    /// such a link.
    pub fn set_link(&mut self, now: Instant, name: &str, is_up: bool) -> bool {
        let exists = self.core.pdfe.set_link(now, name, is_up);
        self.deliver_notices(now);
        exists
    }

    /// Adds or replaces a subscriber's profile (clause 8.4.4.3). It applies to later requests.
    pub fn put_subscriber(&mut self, profile: Subscriber) {
        self.core.pdfe.put_subscriber(profile);
    }

    /// Takes a profile away from later requests. Its sessions go on.
    pub fn retire_subscriber(&mut self, name: &str) -> Option<Subscriber> {
        self.core.pdfe.retire_subscriber(name)
    }

    /// Removes a profile and aborts its sessions, except emergency calls.
    pub fn remove_subscriber(&mut self, now: Instant, name: &str) -> Option<Subscriber> {
        let profile = self.core.pdfe.detach(now, name);
        self.deliver_notices(now);
        profile
    }

    /// The subscribers' profiles, by name.
    pub fn subscribers(&self) -> &BTreeMap<Text, Subscriber> {
        self.core.pdfe.subscribers()
    }

    /// The active sessions, from the first after this id.
    pub fn sessions(&self, after: u64) -> impl Iterator<Item = SessionReport> {
        let pdfe = &self.core.pdfe;
        pdfe.sessions().active(after).map(|session| pdfe.report(session))
    }

    /// The sessions with this Call-ID or Session-Id, including any that have just been aborted.
    pub fn sessions_named(&self, name: &str) -> Vec<SessionReport> {
        let pdfe = &self.core.pdfe;
        let keys = self.front_ends.iter().map(|one| one.registration.owner.key(name));
        keys.flat_map(|key| pdfe.sessions().find(&key))
            .map(|(_, session)| pdfe.report(session))
            .collect()
    }

    /// The gateways, in the order of the configuration.
    pub fn gateways(&self) -> Vec<GatewayReport> {
        self.core.pdfe.gateway_reports()
    }

    /// One report for each class in each direction of each link.
    pub fn links(&self) -> Vec<LinkReport> {
        self.core.pdfe.link_reports()
    }

    /// The controller's counters and gauges, by name.
    pub fn counters(&self) -> Vec<(&'static str, u64)> {
        let Core { pdfe, peers } = &self.core;
        let counters = pdfe.counters();
        let gateways_up = self.gateways().iter().filter(|gateway| gateway.state == "up").count();
        let mut all = vec![
            ("sessions", pdfe.session_count()),
            ("gateways_up", gateways_up as u64),
            ("sessions_opened", counters.opened),
            ("sessions_aborted", counters.aborted),
            ("sessions_restored", counters.restored),
            ("sessions_adopted", counters.adopted),
            ("requests_refused", counters.refused),
            ("rsvp_granted", counters.rsvp_granted),
            ("rsvp_refused", counters.rsvp_refused),
        ];
        all.extend(self.front_ends.iter().flat_map(|one| one.state.counters()));
        all.extend(peers.counters());
        all.push(("subscribers", self.subscribers().len() as u64));
        all.push(("strangers", self.from_unknown_peers));
        all
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use super::*;

    #[test]
    fn no_two_front_ends_share_a_tag_or_a_diameter_application() {
        let tags = BTreeSet::from_iter(FRONT_ENDS.iter().map(|one| one.owner.tag));
        assert_eq!(tags.len(), FRONT_ENDS.len());
        let applications = || FRONT_ENDS.iter().flat_map(|one| one.diameter_applications);
        assert_eq!(
            BTreeSet::from_iter(applications().map(|one| one.id)).len(),
            applications().count()
        );
    }
}
