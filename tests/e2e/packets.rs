//! Packet formats, through the pipeline in memory.

use std::net::{IpAddr, SocketAddr};
use std::time::Duration;

use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use tidegate_dataplane::Dataplane;
use tidegate_dataplane::memory::{self, FramePool, MemoryWorker, NEXT_HOP_MAC, OWN_MAC};
use tidegate_lab::Border;
use tidegate_lab::frame::{Datagram, seal_ipv4, sum};
use tidegate_shared::DropCause::{self, *};
use tidegate_shared::*;

const FAMILIES: [[bool; 2]; 4] = [[false, false], [false, true], [true, false], [true, true]];

struct Relay {
    plane: Dataplane,
    worker: MemoryWorker,
    /// A packet of the flow, and what it should become.
    sent: Datagram,
    translated: Datagram,
}

impl Relay {
    fn new(ipv6: [bool; 2]) -> Self {
        Self::between([0, 1].map(|side| (Border::address(side, ipv6[side], 2), 5004).into()))
    }

    fn between(phones: [SocketAddr; 2]) -> Self {
        let pinholes = [0, 1].map(|side| Pinhole {
            realm: side as u16,
            address: Border::address(side, phones[side].is_ipv6(), 1),
            port: 10_000,
        });
        let realms = pinholes.map(|at| Realm {
            vlan: None,
            name: "r".into(),
            interface: format!("i{}", at.realm),
            addresses: vec![at.address],
            ports: 10_000..=10_009,
        });
        let (mut plane, mut workers) = memory::start(&realms, 1);
        let target = Some(Target {
            from: pinholes[1],
            to: phones[1],
            priority: None,
            marking: Marking::Set(46),
        });
        let rule = FlowRule {
            source: EndpointFilter::ANY,
            options: None,
            gate_open: true,
            policer: Policer::default(),
            target,
            state: Default::default(),
        };
        plane.install(pinholes[0], rule);
        let sent = Datagram::new(
            phones[0],
            pinholes[0].socket_address(),
            b"0123456789abcdefghijklmnopqrstuvw",
        );
        let translated = Datagram {
            from: pinholes[1].socket_address(),
            to: phones[1],
            traffic_class: 46 << 2,
            hop_limit: 63,
            ..sent.clone()
        };
        Self { plane, worker: workers.remove(0), sent, translated }
    }

    fn set_payload(&mut self, payload: &[u8]) {
        (self.sent.payload, self.translated.payload) = (payload.into(), payload.into());
    }

    fn frame(&self) -> Vec<u8> {
        self.sent.frame(OWN_MAC, NEXT_HOP_MAC)
    }

    /// Every frame has exactly one fate.
    fn run(&mut self, frame: &[u8]) -> Result<Vec<u8>, DropCause> {
        let (mut pool, before) = (FramePool::new(1), self.plane.counts());
        pool.write(0, frame);
        self.worker.run(&mut pool, 0..1, Duration::ZERO);
        let after = self.plane.counts();
        let reasons: Vec<_> = DropCause::ALL
            .iter()
            .filter(|&&why| after.dropped_for(why) != before.dropped_for(why))
            .collect();
        match (pool.sent(0), &reasons[..], after.forwarded() - before.forwarded()) {
            (Some((1, frame)), [], 1) => Ok(frame.into()),
            (None, [reason], 0) => Err(**reason),
            fate => panic!("{fate:?}"),
        }
    }

    fn assert_translates(&mut self, frame: &[u8]) -> Vec<u8> {
        let out = self.run(frame).unwrap();
        assert_eq!(Datagram::read(&out).as_ref(), Some(&self.translated));
        assert_eq!(out[..12], [NEXT_HOP_MAC, OWN_MAC].concat());
        out
    }
}

fn phone() -> impl Strategy<Value = SocketAddr> {
    let v6 =
        any::<u128>().prop_map(|bits| IpAddr::from((bits >> 32 | 0x2001_0db8 << 96).to_be_bytes()));
    (prop_oneof![any::<[u8; 4]>().prop_map(IpAddr::from), v6], any::<u16>())
        .prop_map(SocketAddr::from)
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 600, rng_seed: RngSeed::Fixed(1624), failure_persistence: None, ..ProptestConfig::default() })]

    #[test]
    fn rewritten_checksums_equal_full_recomputation(
        phones in [phone(), phone()],
        payload in proptest::collection::vec(any::<u8>(), 0..1400),
        traffic_class: u8,
        hop_limit in 2u8..,
        unfinished: bool,
    ) {
        let mut relay = Relay::between(phones);
        relay.set_payload(&payload);
        (relay.sent.traffic_class, relay.translated.traffic_class) = (traffic_class, 46 << 2 | traffic_class & 3);
        (relay.sent.hop_limit, relay.translated.hop_limit) = (hop_limit, hop_limit - 1);
        let mut frame = relay.frame();
        if unfinished {
            frame[relay.sent.checksum_at()].copy_from_slice(&sum(&relay.sent.pseudo_header()).to_be_bytes());
        }
        let (out, at) = (relay.assert_translates(&frame), relay.translated.checksum_at());
        prop_assert_eq!(&out[at.clone()], &relay.translated.frame(OWN_MAC, OWN_MAC)[at]);
    }

    #[test]
    fn any_damage_has_one_counted_fate(ipv6: [bool; 2], damage: [(usize, u8); 2], length in 0usize..120, seal: bool) {
        let mut relay = Relay::new(ipv6);
        let mut frame = relay.frame();
        damage.iter().for_each(|&(at, byte)| frame[12 + at % 50] = byte);
        if seal && frame[14] & 0xf > 2 {
            seal_ipv4(&mut frame);
        }
        frame.truncate(length);
        if let Ok(out) = relay.run(&frame) {
            prop_assert!(out.len() >= 60 && out.len() <= frame.len().max(60) + 20);
        }
    }
}

#[test]
fn a_corrupt_packet_stays_corrupt() {
    for ipv6 in FAMILIES {
        let mut relay = Relay::new(ipv6);
        let mut frame = relay.frame();
        *frame.last_mut().unwrap() ^= 1;
        assert_eq!(Datagram::read(&relay.run(&frame).unwrap()), None);
    }
}

#[test]
fn an_absent_checksum_stays_absent_in_ipv4_and_is_computed_for_ipv6() {
    for ipv6 in FAMILIES {
        let mut relay = Relay::new(ipv6);
        let mut frame = relay.frame();
        frame[relay.sent.checksum_at()].fill(0);
        match ipv6 {
            [true, _] => assert_eq!(relay.run(&frame), Err(BadChecksum)),
            [_, to_ipv6] => assert_eq!(
                relay.assert_translates(&frame)[relay.translated.checksum_at()] != [0, 0],
                to_ipv6
            ),
        }
    }
}

#[test]
fn a_checksum_that_comes_to_zero_is_sent_as_ones() {
    for (ipv6, absent) in
        FAMILIES.map(|ipv6| (ipv6, false)).into_iter().chain([([false, true], true)])
    {
        let mut relay = Relay::new(ipv6);
        relay.set_payload(&[0, 0]);
        let cancels =
            relay.translated.frame(OWN_MAC, OWN_MAC)[relay.translated.checksum_at()].to_vec();
        relay.set_payload(&cancels);
        let mut frame = relay.frame();
        if absent {
            frame[relay.sent.checksum_at()].fill(0);
        }
        assert_eq!(relay.assert_translates(&frame)[relay.translated.checksum_at()], [0xff, 0xff]);
    }
}

#[test]
fn padding_is_not_payload() {
    for ipv6 in FAMILIES {
        let mut relay = Relay::new(ipv6);
        relay.set_payload(b"twelve bytes");
        let mut frame = relay.frame();
        frame.resize(frame.len().max(60), 0xee);
        let out = relay.assert_translates(&frame);
        assert_eq!(
            out[relay.translated.checksum_at().end + 12..],
            *if ipv6[1] { &[][..] } else { &[0; 6] }
        );
    }
}

#[test]
fn ipv4_options_are_skipped_and_removed() {
    for (words, to_ipv6) in [(6, false), (15, false), (6, true), (15, true)] {
        let mut relay = Relay::new([false, to_ipv6]);
        let mut frame = relay.frame();
        let options = (words - 5) * 4;
        frame.splice(34..34, vec![1; options.into()]);
        (frame[14], frame[17]) = (0x40 | words, frame[17] + options);
        seal_ipv4(&mut frame);
        relay.assert_translates(&frame);
    }
}

#[test]
fn each_defect_has_its_own_counter() {
    /// Offsets in the frame, and their new bytes.
    type Changes = &'static [(usize, u8)];
    let defects: &[(bool, Changes, DropCause)] = &[
        (false, &[(14, 0x44)], Malformed),
        (false, &[(14, 0x65)], Malformed),
        (false, &[(16, 1)], Malformed),
        (false, &[(17, 19)], Malformed),
        (false, &[(38, 1)], Malformed),
        (false, &[(39, 7)], Malformed),
        (false, &[(20, 0x20)], Fragment),
        // Its first bytes still spell the live ports.
        (false, &[(20, 0), (21, 1)], LaterFragment),
        (false, &[(22, 1)], TtlExpired),
        (false, &[(22, 0)], TtlExpired),
        (false, &[(37, 0x12)], UnknownPort),
        (false, &[(33, 9)], UnknownPort),
        (true, &[(18, 1)], Malformed),
        (true, &[(58, 1)], Malformed),
        (true, &[(20, 44), (56, 0), (57, 1)], Fragment),
        (true, &[(20, 44)], LaterFragment),
        (true, &[(21, 1)], TtlExpired),
    ];
    for &(ipv6, changes, reason) in defects {
        let mut relay = Relay::new([ipv6, false]);
        let mut frame = relay.frame();
        changes.iter().for_each(|&(at, byte)| frame[at] = byte);
        if !ipv6 {
            seal_ipv4(&mut frame);
        }
        assert_eq!(relay.run(&frame), Err(reason), "{changes:?}");
    }
    let mut relay = Relay::new([false; 2]);
    let mut frame = relay.frame();
    assert_eq!(relay.run(&frame[..13]), Err(Malformed));
    frame[24] ^= 1;
    assert_eq!(relay.run(&frame), Err(BadChecksum));
}

#[test]
fn a_packet_that_outgrows_the_mtu_leaves_in_fragments_and_counts_once() {
    let mut relay = Relay::new([false, true]);
    relay.set_payload(&[1; 1452]);
    assert_eq!(relay.assert_translates(&relay.frame()).len(), 1514);
    relay.set_payload(&[1; 1453]);
    let sent = relay.worker.receive(&relay.frame(), 0, Duration::ZERO);
    assert_eq!(Vec::from_iter(sent.iter().map(|(_, frame)| frame.len())), [1510, 75]);
    assert_eq!(relay.plane.counts().forwarded(), 2);
}
