//! Wildcards over many contexts run in slices. They give what they would give at once, and other
//! transactions are answered meanwhile.

use std::time::{Duration, Instant, SystemTime};

use tidegate_dataplane::{Dataplane, Probe};
use tidegate_gateway::{Gateway, Stored};
use tidegate_h248::Form;
use tidegate_h248::ast::{Body, Command, Reply, Transaction};
use tidegate_lab::statistic;

use crate::support::flow::plane;
use crate::support::scene::{PEERS, configure};

/// Each has one termination, whose group is its number modulo 100.
const CONTEXTS: usize = 3000;

struct Bench {
    gateway: Gateway,
    plane: Dataplane,
    now: Instant,
    version: u8,
    last_id: u32,
    is_store_stuck: bool,
    is_storing: bool,
    /// In the order in which they came. Segments are put together.
    replies: Vec<Reply>,
    pendings: Vec<u32>,
}

impl Bench {
    fn new(version: u8) -> Self {
        let config = configure(&[], Form::Compact);
        let (mut plane, _) = plane(&config);
        let now = plane.origin();
        let gateway =
            Gateway::restore(config, (now, SystemTime::now()), 1, &Stored::default(), &mut plane);
        let mut bench = Self {
            gateway: gateway.unwrap(),
            plane,
            now,
            version,
            last_id: 0,
            is_store_stuck: false,
            is_storing: false,
            replies: Vec::new(),
            pendings: Vec::new(),
        };
        bench.turn();
        for first in (0..CONTEXTS).step_by(100) {
            let add = |nth| format!("C=${{A=ip/{}/access/${{M{{O{{MO=SR}}}}}}}}", nth % 100);
            let reply = bench.ask(&Vec::from_iter((first..first + 100).map(add)).join(","));
            assert!(reply.error().is_none());
        }
        bench
    }

    fn say(&mut self, text: &str) {
        let text = format!("!/{} mgc {text}", self.version);
        let from = PEERS[0].parse().unwrap();
        self.gateway.handle_datagram(self.now, from, text.as_bytes(), &mut self.plane);
    }

    fn send(&mut self, actions: &str) -> u32 {
        self.last_id += 1;
        self.say(&format!("T={}{{{actions}}}", self.last_id));
        self.last_id
    }

    fn turn(&mut self) {
        self.gateway.advance(self.now, &mut self.plane);
        self.plane.maintain(self.now);
        self.is_storing |= self.gateway.take_changes(self.now).is_some();
        if !self.is_store_stuck && std::mem::take(&mut self.is_storing) {
            self.gateway.handle_stored();
        }
        while let Some(sent) = self.gateway.poll_transmit() {
            let Body::Transactions(all) = tidegate_h248::parse(&sent.text).unwrap().body else {
                panic!("{}", sent.text.escape_ascii())
            };
            all.into_iter().for_each(|transaction| self.receive(transaction));
        }
    }

    fn receive(&mut self, transaction: Transaction) {
        match transaction {
            Transaction::Request(request) => {
                self.say(&format!("P={}{{C=-{{SC=ROOT}}}}", request.id))
            }
            Transaction::Pending(id) => self.pendings.push(id),
            Transaction::Reply(mut reply) => {
                if let Some(segment) = reply.segment {
                    self.say(&format!("SM={}/{}", reply.id, segment.number));
                }
                if let Some(earlier) = self.replies.extract_if(.., |one| one.id == reply.id).next()
                {
                    reply.result = Ok([earlier.result.unwrap(), reply.result.unwrap()].concat());
                }
                self.replies.push(reply);
            }
            other => panic!("{other:?}"),
        }
    }

    fn take_reply(&mut self, id: u32) -> Option<Reply> {
        let is_whole = |one: &mut Reply| one.id == id && one.segment.is_none_or(|own| own.last);
        self.replies.extract_if(.., is_whole).next()
    }

    fn await_reply(&mut self, id: u32) -> Reply {
        let mut turns = 0..2000;
        turns.find_map(|_| (self.turn(), self.take_reply(id)).1).unwrap()
    }

    fn ask(&mut self, actions: &str) -> Reply {
        let id = self.send(actions);
        self.await_reply(id)
    }

    fn count(&mut self, mode: &str) -> usize {
        let (version, query) = (
            std::mem::replace(&mut self.version, 3),
            format!("C=*{{AV=*{{AT{{M{{O{{MO={mode}}}}}}}}}}}"),
        );
        let count = self.ask(&query).commands().filter(|one| one.error().is_none()).count();
        self.version = version;
        count
    }
}

fn names(reply: &Reply) -> Vec<String> {
    let show = |one: &Command| {
        let error = one.error().map(|error| format!(" {}", error.code));
        format!("{}{}", one.target.ids()[0], error.unwrap_or_default())
    };
    reply.commands().map(show).collect()
}

#[test]
fn other_transactions_are_answered_between_the_slices() {
    for version in [2, 3] {
        let mut bench = Bench::new(version);
        let wildcards = bench.send("C=*{W-MF=*{M{O{MO=IN}}},W-S=ip/7/*},C=-{AV=ROOT}");
        let added = bench.send("C=${A=ip/7/access/${M{O{MO=SR}}}}");
        bench.turn();
        assert!(bench.take_reply(added).is_some() && bench.take_reply(wildcards).is_none());
        assert_eq!(names(&bench.await_reply(wildcards)), ["*", "ip/7/*", "ROOT"]);
        // The call that came after it is neither modified nor subtracted.
        assert_eq!((bench.count("IN"), bench.count("SR")), (CONTEXTS - CONTEXTS / 100, 1));
    }
}

#[test]
fn a_merged_reply_covers_every_slice() {
    let mut bench = Bench::new(3);
    bench.now += Duration::from_secs(100);
    bench.ask("C=${A=$}");
    bench.now += Duration::from_secs(1);
    let alone = statistic(bench.ask("C=1{AV=*{AT{SA}}}").commands().next().unwrap(), "nt/dur");
    for request in ["C=*{W-AV=*{AT{SA}}}", "C=*{W-S=*}"] {
        let reply = bench.ask(request);
        assert_eq!(names(&reply), ["*"]);
        // The longest duration is that of the first slice, not of the last.
        assert_eq!(statistic(reply.commands().next().unwrap(), "nt/dur"), alone);
    }
    assert!(alone > Some(100) && bench.gateway.contexts() == 0);
}

#[test]
fn replies_that_would_not_fit_one_message_change_nothing() {
    let mut bench = Bench::new(2);
    assert_eq!(names(&bench.ask("C=*{S=*},C=${A=$}")), ["* 533"]);
    assert_eq!(bench.gateway.contexts(), CONTEXTS);
    assert_eq!(bench.ask("C=*{S=ip/7/*}").commands().count(), CONTEXTS / 100);
    bench.version = 3;
    assert_eq!(bench.ask("C=*{S=*}").commands().count(), CONTEXTS - CONTEXTS / 100);
}

#[test]
fn errors_are_as_without_slices() {
    for version in [2, 3] {
        let mut bench = Bench::new(version);
        assert_eq!(names(&bench.ask("C=*{MF=ip/x/*,W-S=*}")), ["ip/x/* 431"]);
        assert_eq!(names(&bench.ask("C=*{O-MF=ip/x/*,W-AV=*}")), ["ip/x/* 431", "*"]);
        assert_eq!(names(&bench.ask("C=*{W-MF=*{E=1{no/such}},W-S=*}")), ["* 440"]);
        // A realm cannot change under a port. The other matches are still modified.
        for context in [5, 2005] {
            bench.ask(&format!(
                "C={context}{{MF=*{{M{{L{{v=0\nc=IN IP4 $\nm=audio $ RTP/AVP 0}}}}}}}}"
            ));
        }
        let reply = bench.ask("C=*{W-MF=*{M{O{MO=RC,ipdc/realm=core}}},W-S=*}");
        assert_eq!(names(&reply), ["ip/4/access/5 449", "ip/4/access/2005 449"]);
        assert_eq!(bench.count("RC"), CONTEXTS - 2);
    }
}

/// The group `large`, in the context after the calls, with the filters `f1` to `f1200`.
fn with_large_group(version: u8) -> Bench {
    let mut bench = Bench::new(version);
    let filter = |order| format!("A=f{order}{{M{{O{{filtgrp/rfo={order},ifb/fm=DENY}}}}}}");
    let filters = Vec::from_iter((1..=1200).map(filter));
    bench.ask(&format!("C=${{CT{{filtgrp/fgid=large}},{}}}", filters[..600].join(",")));
    bench.ask(&format!("C={}{{{}}}", CONTEXTS + 1, filters[600..].join(",")));
    bench.ask("C=${A=$}");
    bench
}

#[test]
fn a_large_groups_edit_runs_in_slices_and_reaches_packets_at_once() {
    let (mut bench, group) = (with_large_group(2), CONTEXTS + 1);
    let local = "L{v=0\nc=IN IP4 192.0.2.1\nm=audio 10000 RTP/AVP 0}";
    assert!(
        bench
            .ask(&format!("C=1{{MF=*{{M{{O{{MO=SR,filtgrp/fgid=[large]}},{local}}}}}}}"))
            .error()
            .is_none()
    );
    let probe =
        Probe::media("192.0.2.2:5004".parse().unwrap(), "192.0.2.1:10000".parse().unwrap(), 0);
    let is_filtered = |bench: &mut Bench| {
        let explanation = bench.plane.explain(bench.now, &probe);
        serde_json::to_string(&bench.gateway.describe(&explanation))
            .unwrap()
            .contains("filtered_in")
    };
    // The first filter decides, and it is in the first slice.
    for (edit, was_filtered) in [
        ("W-MF=*{M{O{ifb/fm=PERMIT}}}", true),
        ("W-MF=*{M{O{ifb/fm=DENY}}}", false),
        ("W-S=*", true),
    ] {
        let id = bench.send(&format!("C={group}{{{edit}}}"));
        let turns = (1..100).find(|_| (bench.turn(), is_filtered(&mut bench)).1 != was_filtered);
        assert!(turns >= Some(5), "{edit}: {turns:?}");
        assert_eq!(names(&bench.await_reply(id)), ["*"]);
    }
    assert_eq!(bench.ask(&format!("C={group}{{AV=*}}")).error().unwrap().code.0, 411);
}

#[test]
fn a_large_group_is_audited_in_slices() {
    let mut bench = with_large_group(3);
    let all = Vec::from_iter((1..=1200).map(|order| format!("f{order}")));
    assert_eq!(names(&bench.ask(&format!("C={}{{AV=*}}", CONTEXTS + 1))), all);
    assert_eq!(names(&bench.ask("C=*{AV=f*}")), all);
    assert_eq!(names(&bench.ask("C=*{W-AV=*}")), ["*", "*"]);
}

#[test]
fn a_wildcard_waits_for_a_slow_store_and_sends_pending() {
    let mut bench = Bench::new(3);
    bench.is_store_stuck = true;
    let subtract = bench.send("C=*{S=*}");
    for _ in 0..200 {
        bench.now += Duration::from_millis(50);
        bench.turn();
    }
    assert!(bench.replies.is_empty() && bench.gateway.contexts() > CONTEXTS / 2);
    assert!(bench.pendings.len() > 10 && bench.pendings.iter().all(|&id| id == subtract));
    bench.is_store_stuck = false;
    assert_eq!(bench.await_reply(subtract).commands().count(), CONTEXTS);
}
