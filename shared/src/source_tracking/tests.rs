//! Checks the choice of a source, packet by packet and with racing workers.

use std::net::SocketAddr;
use std::sync::{Arc, Barrier};

use super::*;

const PHONE_SSRC: u32 = 0x1111_1111;

fn host(host: u8, port: u16) -> SocketAddr {
    ([192, 0, 2, host], port).into()
}

/// Remote is host 2, and host 3 is known.
fn rules(anyone: UnknownSourcePolicy) -> SourceRules {
    SourceRules {
        signalled: [Some(host(2, 5004)), None],
        known: vec![host(3, 0).ip()],
        anyone,
        is_rtp: true,
        ..SourceRules::default()
    }
}

/// A tracker, with the time stamp that the pipeline keeps for it.
struct Flow {
    tracker: SourceTracker,
    reports: Arc<LatchReports>,
    heard: Millis,
}

impl Flow {
    fn new(rules: SourceRules) -> Self {
        let reports = Arc::new(LatchReports::new(1024));
        Self { tracker: SourceTracker::new(rules, None, 7, reports.clone()), reports, heard: 0 }
    }

    fn send(&mut self, source: SocketAddr, ssrc: u32, now: Millis) -> SourceVerdict {
        let offer = OfferedPacket { source, ssrc: Some(ssrc), now, heard: self.heard };
        let admission = self.tracker.offer(&offer, || true);
        if admission == SourceVerdict::Current {
            self.heard = now;
        }
        admission
    }

    fn source(&self) -> Option<SocketAddr> {
        self.tracker.read()?.present.map(|present| present.source)
    }
}

#[test]
fn an_unknown_peer_never_takes_or_hears_a_flowing_call() {
    for seed in 0..400 {
        let mut random = fastrand::Rng::with_seed(seed);
        let all = [
            UnknownSourcePolicy::Never,
            UnknownSourcePolicy::First,
            UnknownSourcePolicy::Guarded,
            UnknownSourcePolicy::Handover,
        ];
        let anyone = all[random.usize(..4)];
        let phones = [host(2, 5004), host(3, 7000), host(4, 7000)];
        let phone =
            phones[random.usize(..if anyone == UnknownSourcePolicy::Never { 2 } else { 3 })];
        let mut flow = Flow::new(SourceRules { passes_all_known: random.bool(), ..rules(anyone) });
        // Some calls span the wrap of the clock.
        let mut now = if random.bool() { Millis::MAX - random.u32(..20_000) } else { 0 };
        for _ in 0..3 {
            assert_eq!(flow.send(phone, PHONE_SSRC, now), SourceVerdict::Current);
        }
        // Only HANDOVER gives a muted phone's call away.
        let longest_gap = if anyone == UnknownSourcePolicy::Handover { 999 } else { 30_000 };
        for _ in 0..50 {
            for _ in 0..random.usize(..8) {
                let at = now.wrapping_add(random.u32(..=longest_gap));
                let unknown_peer = host(random.u8(66..68), random.u16(7000..7002));
                let admission = flow.send(unknown_peer, random.u32(..PHONE_SSRC), at);
                assert!(matches!(admission, SourceVerdict::Refused(_)), "seed {seed}");
                assert_eq!(flow.source(), Some(phone), "seed {seed}");
            }
            now = now.wrapping_add(random.u32(..=longest_gap));
            assert_eq!(flow.send(phone, PHONE_SSRC, now), SourceVerdict::Current, "seed {seed}");
        }
    }
}

#[test]
fn a_call_moves_only_to_a_better_rank_or_on_a_second_packet_after_a_silence() {
    let mut moves = 0;
    for seed in 0..200 {
        let mut random = fastrand::Rng::with_seed(seed);
        let rules =
            rules([UnknownSourcePolicy::Guarded, UnknownSourcePolicy::Handover][random.usize(..2)]);
        let (mut flow, mut now, mut relayed) = (Flow::new(rules.clone()), 0, Vec::new());
        for _ in 0..300 {
            now += random.u32(..700);
            let source = host(random.u8(2..6), random.u16(5004..5006));
            let (before, silence) = (flow.source(), now - flow.heard);
            match (flow.send(source, random.u32(..2), now), before) {
                (SourceVerdict::Current, Some(before)) if before != source => {
                    let is_better = rules.rank(source) < rules.rank(before);
                    assert!(is_better || (silence >= 1000 && relayed.contains(&source)), "{seed}");
                    moves += 1;
                    relayed.clear();
                }
                (SourceVerdict::Current, _) => relayed.clear(),
                (SourceVerdict::Other, _) => {
                    assert!(silence >= 1000 && flow.source() == before, "seed {seed}");
                    relayed.push(source);
                }
                _ => assert_eq!(flow.source(), before, "seed {seed}"),
            }
        }
    }
    assert!(moves > 1000);
}

#[test]
fn sources_that_alternate_cause_few_reports() {
    let (mut flow, mut reports) = (Flow::new(rules(UnknownSourcePolicy::Handover)), 0);
    for now in 0..10_000 {
        flow.send(host(66, 7000 + now as u16 % 2), 0, now);
        flow.send(host(3, 7000 + now as u16 % 2), 0, now);
        // The best source sends just seldom enough to lose the call each time.
        if now % 1010 == 0 {
            flow.send(host(2, 5004), 0, now);
        }
        while flow.reports.pop().is_some() {
            flow.tracker.collect();
            reports += 1;
        }
    }
    assert!((10..=30).contains(&reports), "{reports}");
}

#[test]
fn a_flood_from_changing_ports_does_not_keep_a_known_source_on_probation() {
    let mut flow = Flow::new(rules(UnknownSourcePolicy::Handover));
    flow.send(host(3, 7000), 0, 0);
    for now in 1000..1030 {
        flow.send(host(66, now as u16), 0, now);
        if now % 20 == 5 {
            flow.send(host(3, 7002), 0, now);
        }
    }
    assert_eq!(flow.source(), Some(host(3, 7002)));
}

#[test]
fn a_report_that_was_discarded_is_repeated_after_a_second() {
    let mut flow = Flow::new(rules(UnknownSourcePolicy::Never));
    flow.send(host(3, 7000), 0, 5);
    assert_eq!(flow.reports.pop(), Some(7));
    flow.send(host(3, 7000), 0, 1004);
    assert_eq!(flow.reports.pop(), None);
    flow.send(host(3, 7000), 0, 1005);
    assert_eq!(flow.reports.pop(), Some(7));
    flow.tracker.collect();
    flow.send(host(3, 7000), 0, 5000);
    assert_eq!(flow.reports.pop(), None);
}

#[test]
fn a_time_stamp_from_a_worker_whose_clock_is_ahead_is_no_silence() {
    let mut flow = Flow::new(rules(UnknownSourcePolicy::Handover));
    flow.send(host(3, 7000), 0, 0);
    flow.send(host(3, 7000), 0, 5001);
    assert_eq!(flow.send(host(66, 7000), 0, 5000), SourceVerdict::Refused(RefusalReason::Busy));
}

#[test]
fn a_source_without_an_ssrc_settles_in_the_end() {
    let flow = Flow::new(rules(UnknownSourcePolicy::Guarded));
    let offer = OfferedPacket { source: host(4, 7000), ssrc: None, now: 0, heard: 0 };
    let settles = |_: &u32| {
        flow.tracker.offer(&offer, || true);
        flow.tracker.rules().is_settled(&flow.tracker.collect().unwrap())
    };
    assert_eq!((1..1000).find(settles), Some(100));
}

#[test]
fn of_two_workers_with_different_first_sources_one_wins() {
    let flows: Vec<_> = (0..2000).map(|_| Flow::new(rules(UnknownSourcePolicy::First))).collect();
    let start = Barrier::new(2);
    let work = |source| {
        start.wait();
        let offer = OfferedPacket { source, ssrc: None, now: 1, heard: 0 };
        Vec::from_iter(flows.iter().map(|flow| flow.tracker.offer(&offer, || true)))
    };
    let sources = [host(66, 7000), host(67, 7002)];
    let admissions = std::thread::scope(|scope| {
        sources.map(|source| scope.spawn(move || work(source))).map(|one| one.join().unwrap())
    });
    for (at, flow) in flows.iter().enumerate() {
        let winner = sources.iter().position(|&source| flow.source() == Some(source)).unwrap();
        assert_eq!(admissions[winner][at], SourceVerdict::Current);
        assert!(matches!(admissions[1 - winner][at], SourceVerdict::Refused(_)));
        assert_eq!(flow.reports.len(), 1);
    }
}

#[test]
fn an_ipv6_source_latches_only_an_ipv6_flow() {
    let source = "[2001:db8::7]:7000".parse().unwrap();
    let mut flow = Flow::new(SourceRules { ipv6: true, ..rules(UnknownSourcePolicy::First) });
    assert_eq!(flow.send(host(3, 7000), 0, 0), SourceVerdict::Refused(RefusalReason::Unusable));
    assert_eq!(flow.send(source, 0, 0), SourceVerdict::Current);
    assert_eq!(flow.source(), Some(source));
}
