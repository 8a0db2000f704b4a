//! Draws a valid SIP dialogue from a seed, with what Tidegate promises after each exchange.

mod changes;
mod setup;

use std::collections::BTreeSet;
use std::net::Ipv4Addr;
use std::ops::Range;

use fastrand::Rng;
use serde_json::Value;

use super::differences::Difference;
use super::party::{MAX_STREAMS, Network, PORTS, Party, Sdp};
use super::proxy::{Directions, Platform};
use super::script::{Probe, Script, Speaker, Step};

/// The phones' networks, by interface.
pub(super) const NETWORKS: [[u8; 3]; 2] = [[192, 0, 2], [198, 51, 100]];
const MAX_CHANGES: usize = 6;

/// The caller and the callee, as of their last completed exchange.
type Call = [Speaker; 2];

struct Generator {
    random: Rng,
    platform: Platform,
    script: Script,
    free_ports: Range<u16>,
    /// Each party has a tag of its own, and each address is used once.
    parties: u8,
    hosts: u8,
    began_with_late_offer: bool,
    /// The session from before a transfer ends by its time-out: the transfer has looked like another
    /// fork's late offer, or the `delete` for that session only takes a refused offer back.
    leaves_a_session: bool,
    has_offered_multiplexing: bool,
    is_call_blocked: bool,
    blocked_tags: BTreeSet<String>,
    /// The tags of those whose last offer has had neither an answer nor a `delete`.
    unanswered: BTreeSet<String>,
    /// These hold for every probe from now on.
    differences: BTreeSet<Difference>,
}

/// The phones take their ports from `ports`. Nothing else depends on that range.
pub(super) fn draw(seed: u64, ports: Range<u16>) -> Script {
    let mut random = Rng::with_seed(seed);
    let mut generator = Generator {
        platform: Platform::draw(&mut random, format!("dialogue-{seed}")),
        random,
        script: Script::default(),
        free_ports: ports,
        parties: 0,
        // Tidegate keeps a port's last peer from latching there again, so few dialogues share hosts.
        hosts: (seed % 199) as u8,
        began_with_late_offer: false,
        leaves_a_session: false,
        has_offered_multiplexing: false,
        is_call_blocked: false,
        blocked_tags: BTreeSet::new(),
        unanswered: BTreeSet::new(),
        differences: [Difference::SilentPhoneBehindNat].into(),
    };
    let mut call = generator.set_up();
    for _ in 0..generator.random.usize(..=MAX_CHANGES) {
        generator.change(&mut call);
    }
    generator.hang_up(&call);
    generator.script
}

fn speaker(own: Sdp, given: usize) -> Speaker {
    Speaker { own, given, ignores_directions: false }
}

impl Generator {
    fn one_in(&mut self, count: u8) -> bool {
        self.random.u8(..count) == 0
    }

    fn new_party(&mut self, side: usize) -> Party {
        use Network::*;
        let networks = match self.platform.is_asymmetric {
            true => [Public, Asymmetric, Asymmetric, Asymmetric],
            false => [Public, Public, NatKeepingPorts, NatChangingPorts],
        };
        self.parties += 1;
        let mut party = Party {
            tag: format!("tag{}", self.parties),
            interface: if self.platform.directions == Directions::Never { 0 } else { side },
            network: self.random.choice(networks).unwrap(),
            address: Ipv4Addr::UNSPECIFIED,
            first_port: 0,
            hold: None,
            can_multiplex: self.one_in(3),
        };
        self.move_address(&mut party);
        self.move_ports(&mut party);
        party
    }

    fn move_address(&mut self, party: &mut Party) {
        self.hosts += 1;
        let [a, b, c] = NETWORKS[party.interface];
        party.address = Ipv4Addr::new(a, b, c, 10 + self.hosts);
    }

    fn move_ports(&mut self, party: &mut Party) {
        party.first_port = self.free_ports.start;
        self.free_ports.start += PORTS;
        assert!(!self.free_ports.is_empty(), "the dialogue needs more ports");
    }

    /// A version for `o=`, which rises with every request.
    fn version(&self) -> usize {
        self.script.steps.len() + 1
    }

    /// Gives the step's number.
    fn request(&mut self, request: Value) -> usize {
        self.script.steps.push(Step::Request(request));
        self.script.steps.len() - 1
    }

    /// The same for a request with this SDP, whose writer starts to listen.
    fn send(&mut self, request: Value, sdp: &Sdp) -> usize {
        self.open_sockets(sdp);
        self.has_offered_multiplexing |= sdp.multiplexes;
        if sdp.streams.len() > 1 {
            self.differences.insert(Difference::RtcpOfSeveralStreams);
        }
        self.request(request)
    }

    fn open_sockets(&mut self, sdp: &Sdp) {
        for stream in 0..sdp.streams.len().min(MAX_STREAMS) {
            for is_rtcp in [false, true] {
                self.script.sockets.insert(sdp.party.listens_at(stream, is_rtcp));
                self.script.sockets.insert(sdp.party.sends_from(stream, is_rtcp));
            }
        }
    }

    /// A probe in which these phones speak and nothing is promised.
    fn silence(&self, name: &'static str, speakers: &[Speaker]) -> Probe {
        let mut differences = self.differences.clone();
        if !self.unanswered.is_empty() {
            differences.insert(Difference::MediaMovesAtTheAnswer);
        }
        Probe { name, speakers: speakers.into(), differences, ..Probe::default() }
    }

    fn conversation(&self, name: &'static str, call: &Call) -> Probe {
        let mut probe = self.silence(name, call);
        for side in [0, 1] {
            let own = &call[side].own;
            if self.platform.replaces_address_of(&own.party) && own.has_zero_address() {
                probe.differences.insert(Difference::ZeroAddressAlwaysHolds);
            }
            let is_blocked = self.is_call_blocked || self.blocked_tags.contains(&own.party.tag);
            let causes = [
                Difference::DeleteTakesAnOfferBack,
                Difference::DeleteOfOneParty,
                Difference::SecondAnswerer,
            ];
            if is_blocked && causes.iter().any(|cause| self.differences.contains(cause)) {
                probe.differences.insert(Difference::BlocksAreKept);
            }
            probe.promise(own, &call[1 - side].own, is_blocked);
        }
        probe
    }

    fn probe(&mut self, name: &'static str, call: &Call) {
        self.script.steps.push(Step::Probe(self.conversation(name, call)));
    }

    fn probe_with_difference(&mut self, mut probe: Probe, difference: Difference) {
        probe.differences.insert(difference);
        self.script.steps.push(Step::Probe(probe));
    }

    /// Last, because rtpengine may not recover from it: a packet that the SDP does not allow.
    fn misbehave(&mut self, call: &Call) {
        let side = self.random.usize(..2);
        let mut probe = self.conversation("a phone ignores the directions", call);
        if !call[side].own.direction.sends {
            probe.speakers[side].ignores_directions = true;
            self.probe_with_difference(probe, Difference::GatesFollowDirections);
        } else if !self.platform.is_asymmetric && call[side].own.party.hold.is_none() {
            let mut stranger = call[side].clone();
            self.move_address(&mut stranger.own.party);
            self.open_sockets(&stranger.own);
            probe.name = "a stranger sends";
            probe.speakers.push(stranger);
            self.probe_with_difference(probe, Difference::StrangersAreDropped);
        }
    }

    /// The phones go on sending after the BYE, to show that the ports are closed.
    fn hang_up(&mut self, call: &Call) {
        // Behind a NAT, such a packet would also teach the relays where a phone is.
        if self.random.bool() && !call.iter().any(|speaker| speaker.own.party.is_behind_nat()) {
            self.misbehave(call);
        }
        let side = self.random.usize(..2);
        let (sender, recipient) = (&call[side].own.party, &call[1 - side].own.party);
        let delete = self.platform.delete(sender, recipient);
        if self.unanswered.contains(&sender.tag) {
            self.request(delete.clone());
            let probe = self.conversation("BYE after a refused offer", call);
            self.probe_with_difference(probe, Difference::DeleteTakesAnOfferBack);
        }
        self.request(delete);
        self.differences.clear();
        if self.parties > 2 {
            self.differences.insert(Difference::DeleteEndsAllParties);
        }
        self.unanswered.clear();
        self.script.steps.push(Step::Probe(self.silence("BYE", call)));
        if !self.leaves_a_session {
            self.request(self.platform.command("query"));
        }
    }
}
