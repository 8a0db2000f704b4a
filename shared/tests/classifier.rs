//! The classifier against a plain first-match scan, and its bounds on work and memory.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::sync::Arc;

use fastrand::Rng;
use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use tidegate_shared::*;

fn filter(order: u32, conditions: Conditions) -> Arc<Filter> {
    Arc::new(Filter { order, conditions, permit: true, discards: None })
}

/// Draws from `spread` values for each byte, so that a small spread makes rules overlap.
struct Space(Rng, u8);

impl Space {
    fn byte(&mut self) -> u8 {
        self.0.u8(..=self.1).wrapping_mul(85)
    }

    fn address(&mut self, ipv6: bool) -> IpAddr {
        let [a, b, c, d] = [(); 4].map(|()| self.byte());
        if ipv6 {
            [0x20, 1, 0xd, 0xb8, a, 0, 0, b, 0, 0, c, 0, 0, 0, 0, d].into()
        } else {
            [a, b, c, d].into()
        }
    }

    fn port(&mut self) -> u16 {
        u16::from_be_bytes([self.byte(), self.byte()])
    }

    fn end(&mut self, ipv6: bool) -> EndpointFilter {
        let address = match self.0.u8(..6) {
            0 => AddressMask::ANY,
            1 if !ipv6 => {
                format!("*.{}.{}-200.*", self.byte(), self.byte().min(200)).parse().unwrap()
            }
            1 | 2 => AddressMask::exactly(self.address(ipv6)),
            _ => {
                AddressMask::prefix(self.address(ipv6), self.0.u32(..=if ipv6 { 128 } else { 32 }))
                    .unwrap()
            }
        };
        let (a, b) = (self.port(), self.port());
        EndpointFilter {
            address,
            ports: [[0, u16::MAX], [a, a], [a.min(b), a.max(b)], [a, b]][self.0.usize(..4)],
        }
    }

    fn conditions(&mut self) -> Conditions {
        let (ipv6, protocol) = (self.0.bool(), self.byte());
        let protocols = [[0, 255], [protocol; 2], [protocol, 255]][self.0.usize(..3)];
        Conditions { source: self.end(ipv6), destination: self.end(ipv6), protocols }
    }

    fn packet(&mut self) -> FiveTuple {
        let ipv6 = self.0.bool();
        let [source, destination] = [(); 2].map(|()| wide(self.address(ipv6)));
        FiveTuple {
            source,
            destination,
            ports: [self.port(), self.port()],
            protocol: self.byte(),
            ipv6,
        }
    }
}

fn assert_agree(
    classifier: &Classifier<Filter>,
    rules: &BTreeMap<u32, Arc<Filter>>,
    space: &mut Space,
) {
    let packets: Vec<_> = (0..space.0.usize(1..=BURST)).map(|_| space.packet()).collect();
    let mut in_burst = [None; BURST];
    Classifier::classify_burst(&[classifier; BURST], &packets, &mut in_burst);
    for (packet, in_burst) in packets.iter().zip(in_burst) {
        let scanned = rules.values().find(|rule| rule.conditions.matches(packet));
        assert_eq!(
            [classifier.classify(packet), in_burst].map(|rule| rule.map(|rule| rule.order)),
            [scanned.map(|rule| rule.order); 2],
            "{packet:?}"
        );
    }
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 40, rng_seed: RngSeed::Fixed(76), failure_persistence: None, ..ProptestConfig::default() })]

    #[test]
    fn it_equals_a_first_match_scan_through_edits_and_snapshots(seed: u64, spread in 0u8..5, edits in 1..1500usize, twins: bool) {
        let mut space = Space(Rng::with_seed(seed), spread);
        let (mut classifier, mut rules) = (Classifier::<Filter>::default(), BTreeMap::<u32, Arc<Filter>>::new());
        let (mut snapshot, twin) = ((classifier.clone(), rules.clone()), space.conditions());
        for edit in 0..2 * edits {
            let order = [space.0.u32(..), space.0.u32(..2000), u32::MAX][space.0.usize(..100) % 50 % 3];
            // The set grows, and then shrinks again.
            let doomed = rules.range(order..).next().map(|(order, _)| *order).filter(|&next| next == order || edit > edits);
            if let Some(old) = doomed.and_then(|order| rules.remove(&order)) {
                classifier.remove(&old);
            } else {
                let new = filter(order, if twins && space.0.bool() { twin } else { space.conditions() });
                classifier.insert(&new);
                rules.insert(order, new);
            }
            if edit % 100 == 0 {
                assert_agree(&classifier, &rules, &mut space);
                assert_agree(&snapshot.0, &snapshot.1, &mut space);
                snapshot = (classifier.clone(), rules.clone());
            }
        }
        rules.values().for_each(|rule| classifier.remove(rule));
        prop_assert!(classifier.is_empty());
    }
}

#[test]
fn lookups_do_not_scan_and_wildcards_do_not_multiply() {
    const RULES: u32 = 20_000;
    fn host(number: u32) -> EndpointFilter {
        EndpointFilter {
            address: AddressMask::exactly((0x0a00_0000 + number).to_be_bytes().into()),
            ..EndpointFilter::ANY
        }
    }
    fn ports(low: u32, width: u32) -> EndpointFilter {
        EndpointFilter { ports: [low as u16, (low + width) as u16], ..EndpointFilter::ANY }
    }
    type Shape = fn(u32) -> [EndpointFilter; 2];
    let shapes: [(&str, Shape); 6] = [
        ("hosts in sequence", |n| [host(n), EndpointFilter::ANY]),
        ("rows and columns", |n| {
            [
                [host(n), EndpointFilter::ANY],
                [EndpointFilter::ANY, host(n)],
                [ports(n, 0), EndpointFilter::ANY],
            ][n as usize % 3]
        }),
        ("sliding port ranges", |n| [EndpointFilter::ANY, ports(3 * n, 50)]),
        ("nested port ranges", |n| [host(1), ports(30_000 - n, 2 * n)]),
        // Wide in one port where they are narrow in the other, and in no order.
        ("a staircase of port ranges", |n| {
            [n * 7919 % RULES, RULES - n * 7919 % RULES]
                .map(|half| ports(32_767 - half, 2 * half + 1))
        }),
        ("copies of one rule", |_| [host(1), host(2)]),
    ];
    for (shape, ends) in shapes {
        let mut classifier = Classifier::default();
        for order in 0..RULES {
            let [source, destination] = ends(order);
            classifier
                .insert(&filter(order, Conditions { source, destination, protocols: [17; 2] }));
        }
        let mut random = Rng::with_seed(1);
        let mut packet = || {
            let [source, destination] = [(); 2].map(|()| {
                wide(
                    (0x0a00_0000 + random.u32(..2 * RULES) % [3, 2 * RULES][random.usize(..2)])
                        .to_be_bytes()
                        .into(),
                )
            });
            FiveTuple {
                source,
                destination,
                ports: [random.u16(..), random.u16(..)],
                protocol: 17,
                ipv6: false,
            }
        };
        let worst = (0..2000).map(|_| classifier.effort(&packet())).max().unwrap();
        let bytes = classifier.memory() / RULES as usize;
        assert!(
            worst <= RULES as usize / 100 && bytes <= 500,
            "{shape}: {worst} nodes, {bytes} bytes a rule"
        );
    }
}
