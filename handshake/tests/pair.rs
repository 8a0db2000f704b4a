//! Two engines on a simulated network and clock.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use tidegate_handshake::stun::{self, Check};
use tidegate_handshake::{Engine, Output, new_identity};
use tidegate_shared::Pinhole;
use tidegate_shared::internal::*;

const SECOND: Duration = Duration::from_secs(1);

fn port(side: usize) -> Pinhole {
    Pinhole { realm: 0, address: [192, 0, 2, 1 + side as u8].into(), port: 10_000 }
}

fn credentials(name: &str) -> IceCredentials {
    IceCredentials { username_fragment: name.into(), password: name.repeat(6) }
}

fn ice(
    own: &str,
    peer: &str,
    is_lite: bool,
    is_peer_lite: bool,
    at: SocketAddr,
) -> Option<IceSettings> {
    let (own, peer) = (credentials(own), Some(credentials(peer)));
    Some(IceSettings { own, peer, is_lite, is_peer_lite, component: 1, candidates: vec![at] })
}

struct Pair {
    now: Instant,
    engines: [Engine; 2],
    settings: [HandshakeSettings; 2],
    /// Every so many datagrams one is lost.
    loss: usize,
    sent: usize,
    /// What was sent to any other address.
    astray: Vec<SocketAddr>,
    peers: [Vec<IcePeer>; 2],
    keys: [Vec<DtlsKeys>; 2],
    failures: [Vec<&'static str>; 2],
}

impl Pair {
    /// Side 0 is lite and the DTLS server. Side 1 is a full agent and the client.
    fn new(edit: impl FnOnce(&mut [HandshakeSettings; 2])) -> Self {
        let identities = [(); 2].map(|()| Arc::new(new_identity().unwrap()));
        let mut settings = [0, 1].map(|side| {
            let (names, far) = (["zero", "one1"], port(1 - side).socket_address());
            let digest = identities[1 - side].fingerprint.into();
            let dtls = DtlsSettings {
                identity: identities[side].clone(),
                fingerprints: vec![Fingerprint { function: HashFunction::Sha256, digest }],
                is_client: side == 1,
                tls_id: String::new(),
            };
            HandshakeSettings {
                token: 7,
                ice: ice(names[side], names[1 - side], side == 0, side == 1, far),
                dtls: Some(Arc::new(dtls)),
                remote: Some(far),
                is_awaited: true,
                dscp: 0,
                peer: IcePeer::Unknown,
                has_keys: false,
            }
        });
        edit(&mut settings);
        let (engines, astray, peers, keys, failures) = Default::default();
        let mut pair = Self {
            now: Instant::now(),
            engines,
            settings,
            loss: usize::MAX,
            sent: 0,
            astray,
            peers,
            keys,
            failures,
        };
        (0..2).for_each(|side| pair.configure(side));
        pair
    }

    fn configure(&mut self, side: usize) {
        self.engines[side].configure(
            self.now,
            port(side),
            Some(Arc::new(self.settings[side].clone())),
        );
    }

    fn run(&mut self, time: Duration) {
        let end = self.now + time;
        for _ in 0..100_000 {
            let outputs = self.engines.each_mut().map(Engine::take_outputs);
            if outputs.iter().all(Vec::is_empty) {
                let next = self.engines.iter().filter_map(Engine::poll_timeout).min();
                let Some(next) = next.filter(|&next| next <= end) else { return self.now = end };
                self.now = self.now.max(next);
                self.engines.iter_mut().for_each(|engine| engine.advance(self.now));
            }
            for (side, outputs) in outputs.into_iter().enumerate() {
                outputs.into_iter().for_each(|output| self.take(side, output));
            }
        }
        panic!("the engines do not come to rest");
    }

    fn take(&mut self, side: usize, output: Output) {
        match output {
            Output::Datagram(datagram) if datagram.to != port(1 - side).socket_address() => {
                self.astray.push(datagram.to)
            }
            Output::Datagram(datagram) => {
                self.sent += 1;
                if !self.sent.is_multiple_of(self.loss) {
                    self.engines[1 - side].receive(
                        self.now,
                        port(1 - side),
                        port(side).socket_address(),
                        &datagram.payload,
                    );
                }
            }
            Output::Event(event) => match event.result {
                HandshakeResult::Peer(peer) => self.peers[side].push(peer),
                HandshakeResult::Keys(_, keys) => self.keys[side].push(keys),
                HandshakeResult::Failed(why) => self.failures[side].push(why),
            },
        }
    }

    /// Sends side 0 a check from another host.
    fn check_from(&mut self, host: u8, username: &str, password: &str) -> SocketAddr {
        let from = SocketAddr::from(([198, 51, 100, host], 5004));
        let check = Check { username, priority: 1, nominates: true, is_controlled: false };
        self.engines[0].receive(
            self.now,
            port(0),
            from,
            &stun::request([host; 12], check, password),
        );
        self.run(Duration::ZERO);
        from
    }

    fn assert_connected(&self, handshakes: usize) {
        assert_eq!(self.failures, [[""; 0]; 2]);
        assert_eq!(self.keys.each_ref().map(Vec::len), [handshakes; 2]);
        let [one, other] = self.keys.each_ref().map(|keys| keys.last().unwrap());
        assert!(one.own == other.peer && one.peer == other.own && one.own != one.peer);
        assert_eq!(self.engines.each_ref().map(Engine::handshakes), [0; 2]);
    }
}

fn at(side: usize) -> IcePeer {
    IcePeer::At(port(side).socket_address())
}

#[test]
fn both_ends_get_the_same_keys_whatever_is_lost() {
    for loss in [usize::MAX, 7, 5, 3] {
        let mut pair = Pair::new(|_| {});
        pair.loss = loss;
        pair.run(25 * SECOND);
        pair.assert_connected(1);
        assert_eq!(pair.peers, [[at(1)], [at(0)]]);
    }
}

#[test]
fn two_lite_agents_find_each_other_and_dtls_needs_no_ice() {
    let mut lite = Pair::new(|all| {
        all.iter_mut()
            .flat_map(|one| &mut one.ice)
            .for_each(|ice| (ice.is_lite, ice.is_peer_lite) = (true, true))
    });
    let mut without = Pair::new(|all| all.iter_mut().for_each(|one| one.ice = None));
    for pair in [&mut lite, &mut without] {
        pair.run(SECOND);
        pair.assert_connected(1);
    }
}

#[test]
fn a_wrong_certificate_gives_neither_end_any_key_and_is_reported_once() {
    for checker in [0, 1] {
        let mut pair = Pair::new(|all| {
            Arc::make_mut(all[checker].dtls.as_mut().unwrap()).fingerprints[0].digest[0] ^= 1
        });
        pair.run(200 * SECOND);
        assert!(pair.keys.iter().all(Vec::is_empty));
        assert_eq!(
            pair.failures[checker],
            ["the peer's certificate does not match its a=fingerprint"]
        );
        assert_eq!(pair.engines.each_ref().map(Engine::handshakes), [0; 2]);
    }
}

#[test]
fn a_hello_that_comes_before_the_answer_needs_no_repetition() {
    let mut answered = None;
    let mut pair = Pair::new(|[offerer, _]| {
        answered = Some(offerer.clone());
        offerer.ice.as_mut().unwrap().peer = None;
        Arc::make_mut(offerer.dtls.as_mut().unwrap()).fingerprints.clear();
    });
    pair.run(5 * SECOND);
    assert!(pair.peers[0].is_empty() && pair.keys[0].is_empty());
    pair.settings[0] = answered.unwrap();
    pair.configure(0);
    pair.run(Duration::ZERO);
    pair.assert_connected(1);
}

#[test]
fn consent_lasts_while_checks_are_answered_and_ends_after_30_seconds() {
    let mut pair = Pair::new(|_| {});
    pair.run(100 * SECOND);
    pair.loss = 1;
    pair.run(24 * SECOND);
    assert_eq!(pair.peers[0], [at(1)]);
    pair.run(6 * SECOND);
    pair.loss = usize::MAX;
    pair.run(5 * SECOND);
    assert_eq!(pair.peers[0], [at(1), IcePeer::Gone, at(1)]);
    pair.assert_connected(1);
}

#[test]
fn only_the_peer_of_the_sdp_can_move_the_media() {
    let mut pair = Pair::new(|_| {});
    pair.run(2 * SECOND);
    pair.check_from(1, "zero:one1", "a wrong password");
    assert_eq!(pair.astray, []);
    let fork = pair.check_from(2, "zero:fork", &"zero".repeat(6));
    assert_eq!((&pair.astray[..], &pair.peers[0][..]), (&[fork][..], &[at(1)][..]));
    let moved = pair.check_from(3, "zero:one1", &"zero".repeat(6));
    pair.settings[0].ice.as_mut().unwrap().peer = Some(credentials("fork"));
    pair.configure(0);
    pair.run(Duration::ZERO);
    assert_eq!(pair.peers[0], [at(1), IcePeer::At(moved), IcePeer::At(fork)]);
}

#[test]
fn an_ice_restart_keeps_the_keys_and_a_new_association_replaces_them() {
    let mut pair = Pair::new(|_| {});
    pair.run(SECOND);
    for (side, [own, peer]) in [["new0", "new1"], ["new1", "new0"]].into_iter().enumerate() {
        pair.settings[side].ice =
            ice(own, peer, side == 0, side == 1, port(1 - side).socket_address());
        pair.configure(side);
    }
    pair.run(60 * SECOND);
    pair.assert_connected(1);
    for side in [0, 1] {
        Arc::make_mut(pair.settings[side].dtls.as_mut().unwrap()).tls_id = "other".into();
        pair.configure(side);
    }
    pair.run(SECOND);
    pair.assert_connected(2);
    assert_eq!(pair.peers, [[at(1)], [at(0)]]);
}

#[test]
fn a_peer_that_stays_away_is_reported() {
    let mut pair = Pair::new(|_| {});
    pair.loss = 1;
    pair.run(29 * SECOND);
    assert_eq!(pair.failures, [[""; 0]; 2]);
    pair.run(500 * SECOND);
    assert_eq!(pair.failures, [["no ICE check has succeeded"]; 2]);
    assert!(pair.sent <= 21 && pair.engines.iter().all(|engine| engine.poll_timeout().is_none()));
}

#[test]
fn strangers_can_hold_only_half_of_the_handshakes_and_only_for_a_time() {
    let mut pair = Pair::new(|all| all.iter_mut().for_each(|one| one.ice = None));
    let Some(Output::Datagram(hello)) = pair.engines[1].take_outputs().pop() else { panic!() };
    let (engine, settings) = (&mut pair.engines[0], Arc::new(pair.settings[0].clone()));
    for (number, host) in
        (1..=600).map(|number| (number, 99)).chain((601..=1200).map(|number| (number, 2)))
    {
        let own = Pinhole { port: number, ..port(0) };
        engine.configure(pair.now, own, Some(settings.clone()));
        engine.receive(pair.now, own, ([192, 0, 2, host], 5004).into(), &hello.payload[..30]);
        assert_eq!(
            engine.handshakes(),
            usize::from(if number <= 600 { number.min(512) } else { (number - 88).min(1024) })
        );
    }
    pair.loss = 1;
    pair.run(31 * SECOND);
    assert_eq!(pair.engines[0].handshakes(), 0);
}
