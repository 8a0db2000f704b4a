//! Transit as a router, in memory: ICMP, fragments, martians and the bounds on state.

use std::net::SocketAddr;
use std::time::Duration;

use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use tidegate_dataplane::memory::{self, MemoryWorker};
use tidegate_dataplane::{Dataplane, TransitSettings};
use tidegate_lab::Border;
use tidegate_lab::frame::{Datagram, seal_ipv4, sum};
use tidegate_shared::DropCause::{self, *};
use tidegate_shared::*;

use crate::support::media::{fate, frame, routes};

struct Router {
    plane: Dataplane,
    worker: MemoryWorker,
    now: Duration,
}

fn host(side: usize, ipv6: bool, port: u16) -> SocketAddr {
    (Border::address(side, ipv6, 2), port).into()
}

fn udp(ipv6: bool, port: u16, length: usize) -> Datagram {
    Datagram::new(host(0, ipv6, 1000), host(1, ipv6, port), &vec![9; length])
}

/// Cuts a frame in two, after 64 bytes of its UDP datagram.
fn halves(whole: &[u8], id: u8) -> [Vec<u8>; 2] {
    let header = if whole[12] == 8 { 34 } else { 54 };
    [(&whole[header..header + 64], true), (&whole[header + 64..], false)].map(|(part, first)| {
        let mut frame = whole[..header].to_vec();
        if header == 34 {
            frame[16..22].copy_from_slice(&[
                0,
                20 + part.len() as u8,
                0,
                id,
                if first { 0x20 } else { 0 },
                if first { 0 } else { 8 },
            ]);
            seal_ipv4(&mut frame);
        } else {
            frame[18..21].copy_from_slice(&[0, 8 + part.len() as u8, 44]);
            frame.extend([17, 0, 0, if first { 1 } else { 64 }, 0, 0, 0, id]);
        }
        [&frame, part].concat()
    })
}

impl Router {
    /// One gate lets anything through from side 0 to port 7.
    fn new(mode: FirewallMode) -> Self {
        let realms = [0, 1].map(|side| Realm {
            vlan: None,
            name: side.to_string(),
            interface: side.to_string(),
            addresses: vec![Border::address(side, false, 1), Border::address(side, true, 1)],
            ports: 10_000..=10_001,
        });
        let transit = TransitSettings {
            interfaces: vec!["0".into(), "1".into()],
            max_connections: 8,
            ..TransitSettings::default()
        };
        let (mut plane, mut workers) = memory::start_routing(&realms, &transit, &routes(1300), 1);
        plane.set_policy(Policy {
            interfaces: vec![InterfacePolicy { mode, ..InterfacePolicy::default() }; 2],
        });
        let conditions = Conditions {
            destination: EndpointFilter { ports: [7; 2], ..EndpointFilter::ANY },
            ..Conditions::ANY
        };
        let (policer, state, replies) = Default::default();
        plane.set_gate(
            1,
            Some(Gate {
                interface: 0,
                conditions,
                open: true,
                mode: None,
                inspection: Inspection::default(),
                screens: [None, None],
                policer,
                marking: Marking::Copy,
                state,
                replies,
            }),
        );
        Self { plane, worker: workers.remove(0), now: Duration::ZERO }
    }

    fn offer(&mut self, side: u16, frame: &[u8]) -> (Vec<(u16, Vec<u8>)>, Option<DropCause>) {
        fate(&self.plane, &mut self.worker, frame, side, self.now)
    }

    fn send(&mut self, side: u16, datagram: Datagram) -> Option<DropCause> {
        self.offer(side, &frame(datagram, 17, "")).1
    }
}

#[test]
fn errors_go_back_with_right_checksums_and_at_a_limited_rate() {
    for (ipv6, kinds) in [(false, [[11, 0], [3, 4], [3, 0]]), (true, [[3, 0], [2, 0], [1, 0]])] {
        let mut router = Router::new(FirewallMode::Dynamic);
        let nowhere = if ipv6 { "[2001:db8:f::1]:7" } else { "203.0.113.1:7" }.parse().unwrap();
        let packets = [
            Datagram { hop_limit: 1, ..udp(ipv6, 7, 11) },
            udp(ipv6, 7, 1400),
            Datagram { to: nowhere, ..udp(ipv6, 7, 9) },
        ];
        for ((packet, kind), reason) in
            packets.iter().zip(kinds).zip([TtlExpired, Oversize, NoRoute])
        {
            let sent = frame(packet.clone(), 17, "");
            let (answers, dropped) = router.offer(0, &sent);
            let [(0, answer)] = &answers[..] else { panic!("{answers:?}") };
            let icmp = &answer[if ipv6 { 54 } else { 34 }..];
            let pseudo_header = if ipv6 {
                [&answer[22..54], &answer[18..20], &[0, 58]].concat()
            } else {
                Vec::new()
            };
            assert_eq!(
                (dropped, &icmp[..2], sum(&[&pseudo_header, icmp].concat())),
                (Some(reason), &kind[..], 0xffff)
            );
            assert_eq!(icmp[6..8] == 1300u16.to_be_bytes(), reason == Oversize);
            assert!(
                sent[14..].starts_with(&icmp[8..])
                    && answer.len() <= 14 + if ipv6 { 1280 } else { 576 }
            );
        }
        // What the firewall refuses draws nothing.
        assert_eq!(
            router.offer(0, &frame(Datagram { hop_limit: 1, ..udp(ipv6, 8, 9) }, 17, "")),
            (Vec::new(), Some(NoGate))
        );
        let flood = |router: &mut Router| {
            (0..500)
                .map(|_| router.offer(0, &frame(packets[0].clone(), 17, "")).0.len())
                .sum::<usize>()
        };
        assert_eq!(flood(&mut router), 50 - 3);
        router.now += Duration::from_millis(100);
        assert_eq!(flood(&mut router), 10);
    }
}

#[test]
fn ipv4_without_df_is_fragmented() {
    let mut whole = frame(udp(false, 7, 1472), 17, "");
    whole[20] = 0;
    seal_ipv4(&mut whole);
    let (pieces, None) = Router::new(FirewallMode::Static).offer(0, &whole) else { panic!() };
    let headers: Vec<_> = pieces
        .iter()
        .map(|(side, piece)| {
            (*side, piece.len() - 14, [piece[20], piece[21]], piece[22], sum(&piece[14..34]))
        })
        .collect();
    assert_eq!(headers, [(1, 1300, [0x20, 0], 63, 0xffff), (1, 220, [0, 160], 63, 0xffff)]);
    assert_eq!([&pieces[0].1[34..], &pieces[1].1[34..]].concat(), whole[34..]);
}

#[test]
fn later_fragments_follow_the_first_ones_verdict() {
    for (ipv6, mode) in [(false, FirewallMode::Dynamic), (true, FirewallMode::Stateful)] {
        let mut router = Router::new(mode);
        let [allowed, refused] = [7, 8].map(|port| frame(udp(ipv6, port, 120), 17, ""));
        let mut verdicts = |whole: &[u8], id, order: [usize; 2]| {
            order.map(|half| router.offer(0, &halves(whole, id)[half]).1)
        };
        assert_eq!(verdicts(&allowed, 1, [0, 1]), [None, None]);
        assert_eq!(verdicts(&refused, 2, [0, 1]), [Some(NoGate), Some(OrphanFragment)]);
        assert_eq!(verdicts(&refused, 1, [0, 1]), [Some(NoGate), Some(OrphanFragment)]);
        assert_eq!(verdicts(&allowed, 3, [1, 0]), [Some(OrphanFragment), None]);
        assert_eq!(verdicts(&allowed, 4, [0, 0]), [None, None]);
        router.plane.set_gate(1, None);
        assert_eq!(router.offer(0, &halves(&allowed, 4)[1]).1, Some(NoGate));
        router.now += Duration::from_secs(4);
        assert_eq!(router.offer(0, &halves(&allowed, 4)[1]).1, Some(OrphanFragment));
    }
}

#[test]
fn martians_and_source_routes_are_not_forwarded() {
    let mut router = Router::new(FirewallMode::Static);
    for from in ["127.0.0.1:1", "0.0.0.0:1", "224.0.0.1:1", "[fe80::1]:1", "[::ffff:192.0.2.2]:1"]
        .map(|from| from.parse::<SocketAddr>().unwrap())
    {
        assert_eq!(
            router.send(0, Datagram { from, ..udp(from.is_ipv6(), 7, 9) }),
            Some(Martian),
            "{from}"
        );
    }
    let mut routed = frame(udp(false, 7, 9), 17, "");
    routed.splice(34..34, [131, 7, 4, 192, 0, 2, 9, 0]);
    (routed[14], routed[17]) = (0x47, routed[17] + 8);
    seal_ipv4(&mut routed);
    assert_eq!(router.offer(0, &routed).1, Some(Martian));
}

#[test]
fn a_full_table_keeps_answered_connections_and_frees_idle_ones() {
    let mut router = Router::new(FirewallMode::Stateful);
    let out = |port| Datagram::new(host(0, false, port), host(1, false, 7), b"x");
    let back = |port| Datagram::new(host(1, false, 7), host(0, false, port), b"x");
    for port in 0..7 {
        assert_eq!([router.send(0, out(port)), router.send(1, back(port))], [None; 2]);
    }
    assert!((100..200).all(|port| router.send(0, out(port)).is_none()));
    assert_eq!(
        [198, 199, 0].map(|port| router.send(1, back(port))),
        [Some(OutOfState), None, None]
    );
    assert_eq!(router.send(0, out(200)), Some(StateTableFull));
    router.now += Duration::from_secs(122);
    assert_eq!([router.send(1, back(0)), router.send(0, out(200))], [Some(OutOfState), None]);
}

#[test]
fn only_errors_about_a_tracked_connection_come_back() {
    let mut router = Router::new(FirewallMode::Stateful);
    let error = |about: Datagram| {
        let mut error = frame(
            Datagram::new(host(1, false, 0x0304), host(0, false, 0), &frame(about, 17, "")[14..]),
            1,
            "",
        );
        error[36..42].fill(0);
        error
    };
    assert_eq!(router.offer(1, &error(udp(false, 7, 0))).1, Some(NoGate));
    router.send(0, udp(false, 7, 0));
    assert_eq!(router.offer(1, &error(udp(false, 7, 0))).1, None);
    assert_eq!(router.offer(1, &error(udp(false, 8, 0))).1, Some(NoGate));
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 300, rng_seed: RngSeed::Fixed(1812), failure_persistence: None, ..ProptestConfig::default() })]

    #[test]
    fn any_damaged_packet_has_one_counted_fate(seed: u64, ipv6: bool, deep: bool) {
        let mut router = Router::new(if deep { FirewallMode::Deep } else { FirewallMode::Static });
        let mut random = fastrand::Rng::with_seed(seed);
        for _ in 0..100 {
            let protocol = [0, 1, 6, 17, 44, 58, 60, 132][random.usize(..8)];
            let mut frame = frame(udp(ipv6, 7, [0, 30, 1400][random.usize(..3)]), protocol, "S");
            for _ in 0..random.usize(..4) {
                let at = random.usize(12..frame.len().min(80));
                frame[at] = [0, 1, 6, 44, 0x46, random.u8(..)][random.usize(..6)];
            }
            if !ipv6 && (12..=frame.len() - 14).contains(&(usize::from(frame[14] & 0xf) * 4)) {
                seal_ipv4(&mut frame);
            }
            frame.truncate(if random.u8(..8) == 0 { random.usize(1..90) } else { usize::MAX });
            prop_assert!(router.offer(0, &frame).0.iter().all(|(side, sent)| sent.len() <= 1314 || *side == 0));
        }
    }
}

#[test]
fn a_packet_that_cannot_leave_opens_no_way_back() {
    let mut router = Router::new(FirewallMode::Stateful);
    let back = Datagram::new(host(1, false, 7), host(0, false, 1000), b"x");
    assert_eq!(router.send(0, Datagram { hop_limit: 1, ..udp(false, 7, 1) }), Some(TtlExpired));
    assert_eq!(router.send(1, back), Some(OutOfState));
}

#[test]
fn tcp_data_cannot_hide_from_inspection_in_a_later_fragment() {
    let mut router = Router::new(FirewallMode::Deep);
    let mut segment = frame(udp(false, 7, 100), 6, "S");
    // A header of 60 bytes, which is all that the first fragment holds.
    segment[46] = 0xf0;
    let [mut first, _] = halves(&segment, 1);
    first.truncate(34 + 60);
    first[17] = 80;
    seal_ipv4(&mut first);
    assert_eq!(router.offer(0, &first).1, Some(Inspected));
}
