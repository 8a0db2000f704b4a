//! The express path does what the general path does, and flows stay right on several workers.

use std::sync::Arc;
use std::time::Duration;

use tidegate_dataplane::Dataplane;
use tidegate_dataplane::memory::{self, MemoryWorker, NEXT_HOP_MAC, OWN_MAC};
use tidegate_lab::Border;
use tidegate_lab::frame::{Datagram, seal_ipv4};
use tidegate_shared::*;

fn pinhole(realm: u16) -> Pinhole {
    Pinhole { realm, address: Border::address(realm.into(), false, 1), port: 10_000 }
}

fn start(rule: FlowRule, workers: usize) -> (Dataplane, Vec<MemoryWorker>, Arc<FlowState>) {
    let realms = [0, 1].map(|realm| Realm {
        name: realm.to_string(),
        interface: realm.to_string(),
        addresses: vec![pinhole(realm).address],
        ports: 10_000..=10_001,
        vlan: None,
    });
    let ((mut plane, workers), state) =
        (memory::start(&realms, workers), Arc::<FlowState>::default());
    plane.install(pinhole(0), FlowRule { state: state.clone(), ..rule });
    (plane, workers, state)
}

fn rule(source: EndpointFilter, policer: Policer, marking: Marking) -> FlowRule {
    let target =
        Target { from: pinhole(1), to: ([198, 51, 100, 2], 6004).into(), marking, priority: None };
    FlowRule {
        source,
        options: None,
        gate_open: true,
        policer,
        target: Some(target),
        state: Arc::default(),
    }
}

fn frame(host: u8, port: u16, length: usize) -> Vec<u8> {
    Datagram::new(
        ([192, 0, 2, host], port).into(),
        pinhole(0).socket_address(),
        &vec![host; length],
    )
    .frame(OWN_MAC, NEXT_HOP_MAC)
}

#[test]
fn both_paths_give_every_packet_the_same_fate() {
    let (mut random, mut forwarded) = (fastrand::Rng::with_seed(1), 0);
    for _ in 0..60 {
        let masks = ["192.0.2.2", "192.0.2.0/30", "0.0.0.0/0", "[192.0.2.1-2]", "[192.*.2.2]"];
        let source = EndpointFilter {
            address: random.choice(masks).unwrap().parse().unwrap(),
            ports: [5000, 5002],
        };
        let mut bucket = || {
            random.bool().then(|| Bucket { rate: random.u32(..60_000), depth: random.u32(..3000) })
        };
        let policer = Policer { sustained: bucket(), peak: bucket() };
        let plain = rule(
            source,
            policer,
            [Marking::Copy, Marking::Set(random.u8(..64))][random.usize(..2)],
        );
        let options = FlowOptions { largest_packet: Some(u32::MAX), ..FlowOptions::default() };
        let mut both = [FlowRule { options: Some(options.into()), ..plain.clone() }, plain]
            .map(|rule| start(rule, 1));
        for now in (0..400).map(Duration::from_millis) {
            let mut frame = frame(
                random.u8(1..5),
                random.u16(4999..5004),
                [17, 18, 33, 160, 1472, 1473][random.usize(..6)],
            );
            frame.extend(vec![9; random.usize(..3)]);
            for _ in 0..random.u8(..3) {
                frame[random.usize(12..42)] = [0, 1, 0xff, random.u8(..)][random.usize(..4)];
            }
            if frame[14] == 0x45 && random.u8(..10) > 0 {
                seal_ipv4(&mut frame);
            }
            let [general, express] =
                both.each_mut().map(|(_, workers, _)| workers[0].receive(&frame, 0, now));
            assert_eq!(general, express, "{frame:02x?}");
            forwarded += express.len();
        }
        let [general, express] =
            both.map(|(plane, _, state)| (plane.counts().to_string(), state.read()));
        assert_eq!(general, express);
    }
    assert!(forwarded > 1000, "{forwarded}");
}

#[test]
fn a_flow_that_reaches_a_second_worker_keeps_one_allowance_and_every_count() {
    let policer = Policer { sustained: Some(Bucket { rate: 1, depth: 3_000_000 }), peak: None };
    let (_plane, mut workers, state) = start(rule(EndpointFilter::ANY, policer, Marking::Copy), 2);
    let frame = &frame(2, 5004, 72);
    let offer = |worker: &mut MemoryWorker, count| {
        (0..count).map(|_| worker.receive(frame, 0, Duration::ZERO).len()).sum::<usize>()
    };
    let first = offer(&mut workers[0], 1000) + offer(&mut workers[1], 1);
    let rest: usize = std::thread::scope(|scope| {
        let threads: Vec<_> =
            workers.iter_mut().map(|worker| scope.spawn(|| offer(worker, 20_000))).collect();
        threads.into_iter().map(|thread| thread.join().unwrap()).sum()
    });
    let counts = state.read();
    assert_eq!((first + rest, counts.policed), (30_000, 11_001));
    assert_eq!(counts.forwarded, PacketCounts { packets: 30_000, octets: 72 * 30_000 });
}

#[test]
fn a_burst_of_plain_and_filtered_packets_equals_each_alone() {
    let mut random = fastrand::Rng::with_seed(2);
    let plain = rule(EndpointFilter::ANY, Policer::default(), Marking::Copy);
    let (mut plane, mut workers, _) = start(plain.clone(), 1);
    let groups = [(); 2].map(|()| {
        let (group, mut classifier) = (Arc::new(Group::new(plane.writer())), Classifier::default());
        for order in 0..60 {
            let source =
                EndpointFilter { ports: [random.u16(5000..5100); 2], ..EndpointFilter::ANY };
            let conditions = Conditions { source, ..Conditions::ANY };
            classifier.insert(&Arc::new(Filter {
                order,
                conditions,
                permit: random.bool(),
                discards: None,
            }));
        }
        group.publish(plane.writer(), Some([classifier, Classifier::default()]));
        group
    });
    let chain = FilterChain {
        direction: Direction::Incoming,
        own: Vec::new(),
        groups: groups.into(),
        default_deny: false,
        discards: Arc::default(),
    };
    let options = Some(FlowOptions { incoming: Some(chain), ..FlowOptions::default() }.into());
    plane.install(Pinhole { port: 10_001, ..pinhole(0) }, FlowRule { options, ..plain });
    let (mut pool, mut fates) = (memory::FramePool::new(150), [0; 2]);
    for _ in 0..20 {
        let frames: Vec<_> = (0..random.usize(1..150))
            .map(|_| {
                let mut frame = frame(2, random.u16(5000..5100), 32);
                (frame[37], frame[22]) = (frame[37] + random.u8(..3), random.u8(1..20));
                seal_ipv4(&mut frame);
                frame
            })
            .collect();
        frames.iter().enumerate().for_each(|(at, frame)| pool.write(at, frame));
        workers[0].run(&mut pool, 0..frames.len(), Duration::ZERO);
        for (at, frame) in frames.iter().enumerate() {
            let alone = workers[0].receive(frame, 0, Duration::ZERO).pop();
            assert_eq!(pool.sent(at).map(|(interface, frame)| (interface, frame.to_vec())), alone);
            fates[usize::from(alone.is_some())] += usize::from(frame[37] == 0x11);
        }
    }
    assert!(fates.iter().all(|&count| count > 50), "{fates:?}");
}
