//! The general path, driven through the in-memory back end.

use std::net::SocketAddr;
use std::time::{Duration, Instant};

use tidegate_shared::internal::{Branch, Carries, Flow, FlowFeatures, FlowHandle, Verdict};
use tidegate_shared::{
    Bucket, DropCause, EndpointFilter, Marking, MediaPlane, PacketCounts, Pinhole, Policer, Realm,
    Step, Target,
};

use super::{Output, Probe, Received, ScratchPacket};
use crate::Dataplane;
use crate::memory::{self, MemoryWorker, OWN_MAC};
use crate::packet::{self, Envelope, PacketMeta, Translation, Transport};

const RTP: [u8; 20] = [0x80; 20];
const STUN: [u8; 20] = [0; 20];

fn pinhole(port: u16) -> Pinhole {
    Pinhole { realm: 0, address: [192, 0, 2, 1].into(), port }
}

fn phone(port: u16) -> SocketAddr {
    ([192, 0, 2, 2], port).into()
}

fn target(to: SocketAddr) -> Target {
    Target { from: pinhole(10_008), to, marking: Marking::Copy, priority: None }
}

fn branch(to: SocketAddr, state: &FlowHandle) -> Branch {
    Branch {
        target: target(to),
        outgoing: None,
        carries: Carries::EVERYTHING,
        conversion: None,
        state: state.clone(),
    }
}

fn flow(state: &FlowHandle, branches: impl IntoIterator<Item = Branch>) -> Flow {
    Flow {
        source: EndpointFilter::ANY,
        features: FlowFeatures::default(),
        gate_open: true,
        policer: Policer::default(),
        branches: branches.into_iter().collect(),
        state: state.clone(),
    }
}

fn frame(payload: &[u8]) -> Vec<u8> {
    let to = pinhole(10_000).socket_address();
    let envelope = Envelope { from: phone(5004), to, traffic_class: 0, hop_limit: 64 };
    packet::build(OWN_MAC, envelope, Transport::Udp, payload).unwrap()
}

/// The destination port of each frame, once its checksums are found to be right.
fn ports(frames: Vec<(u16, Vec<u8>)>) -> Vec<u16> {
    let port = |(_, frame): (u16, Vec<u8>)| {
        let mut meta = PacketMeta::default();
        packet::parse(&frame, &mut meta).unwrap();
        assert!(meta.is_intact([frame[40], frame[41]], &frame[42..][..meta.payload_length.into()]));
        meta.destination_port
    };
    frames.into_iter().map(port).collect()
}

struct Rig {
    plane: Dataplane,
    worker: MemoryWorker,
}

impl Rig {
    fn new() -> Self {
        let realm = Realm {
            name: "access".into(),
            interface: "g0".into(),
            addresses: vec![pinhole(0).address],
            ports: 10_000..=10_009,
            vlan: None,
        };
        let (plane, mut workers) = memory::start(&[realm], 1);
        Self { plane, worker: workers.remove(0) }
    }

    fn states<const N: usize>(&mut self) -> [FlowHandle; N] {
        std::array::from_fn(|_| self.plane.new_flow_state())
    }

    /// Sends a payload to port 10000, and gives the ports to which something left.
    fn offer(&mut self, payload: &[u8]) -> Vec<u16> {
        ports(self.worker.receive(&frame(payload), 0, Duration::ZERO))
    }

    fn explain(&mut self) -> tidegate_shared::internal::DryRunReport {
        let probe = Probe::media(phone(5004), pinhole(10_000).socket_address(), 0);
        self.plane.dry_run(Instant::now(), &probe)
    }
}

#[test]
fn every_branch_gets_the_packet_and_counts_it_once() {
    let mut rig = Rig::new();
    let states = rig.states::<4>();
    let branches = states.iter().zip(6000..).map(|(state, port)| branch(phone(port), state));
    rig.plane.install_flow(pinhole(10_000), flow(&states[0], branches));
    assert_eq!(rig.offer(&RTP), [6001, 6002, 6003, 6000]);
    let once = PacketCounts { packets: 1, octets: 20 };
    assert_eq!(states.map(|state| state.counts().forwarded), [once; 4]);
    assert_eq!(rig.plane.counts().forwarded(), 4);
}

#[test]
fn a_failed_copy_is_unsent_in_its_own_state_and_stops_nothing_else() {
    let mut rig = Rig::new();
    let [main, copy] = rig.states();
    // The realm has no IPv6 address, so there is no route.
    let unreachable = branch("[2001:db8::2]:6001".parse().unwrap(), &copy);
    rig.plane.install_flow(pinhole(10_000), flow(&main, [branch(phone(6000), &main), unreachable]));
    assert_eq!(rig.offer(&RTP), [6000]);
    let packets =
        |state: FlowHandle| (state.counts().forwarded.packets, state.counts().unsent.packets);
    assert_eq!((packets(main), packets(copy)), ((1, 0), (0, 1)));
    assert_eq!(rig.plane.counts().dropped_for(DropCause::NoRoute), 1);
}

#[test]
fn a_packet_is_policed_once_for_all_its_branches() {
    let mut rig = Rig::new();
    let [main, copy] = rig.states();
    let policer = Policer { sustained: Some(Bucket { rate: 1, depth: 50 }), peak: None };
    let both = flow(&main, [branch(phone(6000), &main), branch(phone(6001), &copy)]);
    rig.plane.install_flow(pinhole(10_000), Flow { policer, ..both });
    assert_eq!((rig.offer(&RTP), rig.offer(&RTP)), (vec![6001, 6000], vec![]));
    assert_eq!((main.counts().policed, copy.counts().policed), (1, 0));
}

#[test]
fn handshakes_and_media_take_only_the_branches_that_carry_them() {
    let mut rig = Rig::new();
    let [main, copy] = rig.states();
    let only = |media| Carries { media, handshakes: !media };
    let mut flow = flow(
        &main,
        [
            Branch { carries: only(true), ..branch(phone(6000), &main) },
            Branch { carries: only(false), ..branch(phone(6001), &copy) },
        ],
    );
    flow.features.passes_handshakes = true;
    rig.plane.install_flow(pinhole(10_000), flow);
    assert_eq!((rig.offer(&RTP), rig.offer(&STUN)), (vec![6000], vec![6001]));
}

#[test]
fn a_dry_run_follows_a_hairpin_and_counts_nothing() {
    let mut rig = Rig::new();
    let [first, second] = rig.states();
    let onward = pinhole(10_002);
    rig.plane
        .install_flow(pinhole(10_000), flow(&first, [branch(onward.socket_address(), &first)]));
    rig.plane.install_flow(onward, flow(&second, [branch(phone(6000), &second)]));
    let explanation = rig.explain();
    let from = pinhole(10_008).socket_address();
    assert_eq!(explanation.verdict, Verdict::Relayed { from, to: phone(6000), dscp: 0 });
    assert!(matches!(explanation.steps[..], [Step::Pinhole(..), Step::Pinhole(..)]));
    assert_eq!([first.counts(), second.counts()], [Default::default(); 2]);
    assert_eq!(rig.offer(&RTP), [6000]);
}

#[test]
fn a_real_loop_ends_a_packet_and_a_dry_run_alike() {
    let mut rig = Rig::new();
    let ([state], own) = (rig.states(), pinhole(10_000));
    rig.plane.install_flow(own, flow(&state, [branch(own.socket_address(), &state)]));
    assert_eq!(rig.explain().verdict, Verdict::Dropped(DropCause::HairpinLoop));
    assert!(rig.offer(&RTP).is_empty());
    assert_eq!(rig.plane.counts().dropped_for(DropCause::HairpinLoop), 1);
    assert_eq!(state.counts().forwarded.packets, 9);
}

#[test]
fn a_helper_threads_datagram_meets_the_rule_of_the_moment() {
    let mut rig = Rig::new();
    let ([state], injector) = (rig.states(), rig.plane.injector());
    let open = flow(&state, [branch(phone(6000), &state)]);
    let inject = || {
        let from_helper = || injector.inject(phone(5004), pinhole(10_000), &RTP);
        assert!(std::thread::scope(|scope| scope.spawn(from_helper).join().unwrap()));
    };
    rig.plane.install_flow(pinhole(10_000), open.clone());
    inject();
    assert_eq!(ports(rig.worker.release(Duration::ZERO)), [6000]);

    inject();
    rig.plane.install_flow(pinhole(10_000), Flow { gate_open: false, ..open });
    assert!(rig.worker.release(Duration::ZERO).is_empty());
    assert_eq!(rig.plane.counts().dropped_for(DropCause::GateClosed), 1);
    assert_eq!(state.counts().forwarded.packets, 1);
}

#[test]
fn a_helper_can_neither_fill_memory_nor_hold_up_a_burst() {
    let mut rig = Rig::new();
    let ([state], injector, own) = (rig.states(), rig.plane.injector(), pinhole(10_000));
    rig.plane.install_flow(own, flow(&state, [branch(phone(6000), &state)]));
    assert!(!injector.inject(phone(5004), own, &[0; 9217]));
    assert!(!injector.inject(phone(5004), Pinhole { realm: 1, ..own }, &RTP));
    assert!(!injector.inject("[2001:db8::2]:5004".parse().unwrap(), own, &RTP));
    assert_eq!((0..1000).filter(|_| injector.inject(phone(5004), own, &RTP)).count(), 256);
    assert_eq!(rig.worker.release(Duration::ZERO).len(), 64);
}

#[test]
fn a_packet_outside_its_burst_can_grow_and_shrink() {
    for length in [3, 90] {
        let (original, mut meta) = (frame(&RTP), PacketMeta::default());
        packet::parse(&original, &mut meta).unwrap();
        let mut scratch = ScratchPacket::default();
        let mut meta = scratch.fill(&meta, [original[40], original[41]], &RTP);
        let mut sent = Vec::new();
        let mut transmit = |frame: &[u8], interface| {
            sent.push((interface, frame.to_vec()));
            true
        };
        let mut burst = scratch.as_burst(&mut transmit);
        let mut packet = burst.packet(0, &mut meta);
        packet.edit_payload(|_, _| Ok(length)).unwrap();
        let translation = Translation::new(&target(phone(6000)));
        packet.translate_for_link(&translation, None, [0; 6], [0; 6]).unwrap();
        assert!(burst.transmit(0, 0));
        assert_eq!(sent[0].1[38..40], [0, 8 + length as u8]);
        assert_eq!(ports(sent), [6000]);
    }
}
