//! Sets up many flows on an in-memory data plane, for the benchmarks. Each is filtered, gated,
//! policed, counted, marked and translated. The addresses are from the benchmarking range (RFC
//! 2544).

use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;

use tidegate_dataplane::Dataplane;
use tidegate_dataplane::memory::{self, MemoryWorker, NEXT_HOP_MAC, OWN_MAC};
use tidegate_shared::*;

use crate::frame::{Datagram, seal_ipv4, sum};
use crate::rtp;

const FLOWS_PER_ADDRESS: u32 = 25_000;

pub struct Flows {
    pub plane: Dataplane,
    states: Vec<Arc<FlowState>>,
}

/// Networks 0 and 1 are the gateway's two realms; 2 and 3 are the callers and the callees.
fn address(network: u8, flow: u32) -> SocketAddr {
    let host = 1 + (flow / FLOWS_PER_ADDRESS) as u8;
    ([198, 18, network, host], 10_000 + 2 * (flow % FLOWS_PER_ADDRESS) as u16).into()
}

fn pinhole(realm: u8, flow: u32) -> Pinhole {
    Pinhole {
        realm: realm.into(),
        address: address(realm, flow).ip(),
        port: address(realm, flow).port(),
    }
}

impl Flows {
    pub fn new(count: u32, workers: usize) -> (Self, Vec<MemoryWorker>) {
        let realms = [0, 1].map(|realm| Realm {
            name: realm.to_string(),
            interface: realm.to_string(),
            addresses: (0..count)
                .step_by(FLOWS_PER_ADDRESS as usize)
                .map(|flow| address(realm, flow).ip())
                .collect(),
            ports: 10_000..=60_000,
            vlan: None,
        });
        let (plane, workers) = memory::start(&realms, workers);
        let mut flows = Self { plane, states: (0..count).map(|_| Arc::default()).collect() };
        (0..count).for_each(|flow| flows.install(flow));
        (flows, workers)
    }

    pub fn install(&mut self, flow: u32) {
        let caller = address(2, flow);
        let rule = FlowRule {
            source: EndpointFilter {
                address: AddressMask::exactly(caller.ip()),
                ports: [caller.port(); 2],
            },
            options: None,
            gate_open: true,
            policer: Policer {
                sustained: Some(Bucket { rate: u32::MAX, depth: u32::MAX }),
                peak: None,
            },
            target: Some(Target {
                from: pinhole(1, flow),
                to: address(3, flow),
                marking: Marking::Set(46),
                priority: None,
            }),
            state: self.states[flow as usize].clone(),
        };
        self.plane.install(pinhole(0, flow), rule);
    }

    /// The frame that a flow's caller sends. It is computed on the spot, because a table of frames
    /// would push the flows out of the cache.
    pub fn frame(flow: u32) -> [u8; 74] {
        let mut frame = [0; 74];
        frame[..6].copy_from_slice(&OWN_MAC);
        frame[6..12].copy_from_slice(&NEXT_HOP_MAC);
        frame[12..24].copy_from_slice(&[0x08, 0x00, 0x45, 0, 0, 60, 0, 0, 0x40, 0, 64, 17]);
        for (end, at) in [address(2, flow), address(0, flow)].into_iter().zip(0..) {
            let IpAddr::V4(ip) = end.ip() else { continue };
            frame[26 + 4 * at..][..4].copy_from_slice(&ip.octets());
            frame[34 + 2 * at..][..2].copy_from_slice(&end.port().to_be_bytes());
        }
        // The checksum field holds the rest of the pseudo-header while the sum is taken.
        frame[38..42].copy_from_slice(&[0, 40, 0, 17 + 40]);
        frame[42..].copy_from_slice(&rtp(7));
        let checksum = !sum(&frame[26..]);
        frame[40..42].copy_from_slice(&if checksum == 0 { 0xffff } else { checksum }.to_be_bytes());
        seal_ipv4(&mut frame);
        frame
    }

    pub fn is_right(flow: u32, sent: Option<(u16, &[u8])>) -> bool {
        let expected = Datagram {
            traffic_class: 46 << 2,
            hop_limit: 63,
            ..Datagram::new(address(1, flow), address(3, flow), &rtp(7))
        };
        sent == Some((1, &expected.frame(NEXT_HOP_MAC, OWN_MAC)))
    }

    /// The packets that have been forwarded, by the flows' own counters.
    pub fn forwarded(&self) -> u64 {
        self.states.iter().map(|state| state.read().forwarded.packets).sum()
    }
}
