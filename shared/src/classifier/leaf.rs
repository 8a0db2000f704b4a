//! A leaf of the tree, and the key that is matched against it. A leaf holds up to 16 rules, stored
//! field by field, so that one vector instruction tests a byte of them all.

use std::array::from_fn;
use std::hint::select_unpredictable;
use std::sync::Arc;

use super::Classified;
use super::tree::Best;
use crate::{Conditions, FiveTuple};

pub(super) const LANES: usize = 16;

/// The last bytes of two wide addresses, and a protocol.
#[inline]
fn bytes<const N: usize>(source: &[u8; 16], destination: &[u8; 16], protocol: u8) -> [u8; N] {
    let (mut bytes, length) = ([protocol; N], N / 2);
    bytes[..length].copy_from_slice(&source[16 - length..]);
    bytes[length..2 * length].copy_from_slice(&destination[16 - length..]);
    bytes
}

/// A point in the space that is classified.
#[derive(Clone, Copy)]
pub(super) struct Key<const N: usize> {
    pub(super) bytes: [u8; N],
    pub(super) ports: [u16; 2],
}

impl<const N: usize> Key<N> {
    #[inline(always)]
    pub(super) fn of(packet: &FiveTuple) -> Self {
        Self {
            bytes: bytes(&packet.source, &packet.destination, packet.protocol),
            ports: packet.ports,
        }
    }

    /// The lowest and the highest corner of a rule.
    pub(super) fn corners(Conditions { source, destination, protocols }: &Conditions) -> [Self; 2] {
        [0, 1].map(|end| Self {
            bytes: bytes(
                source.address.ends()[end],
                destination.address.ends()[end],
                protocols[end],
            ),
            ports: [source.ports[end], destination.ports[end]],
        })
    }

    /// What a branch can cut on: the bytes, and then the ports' four.
    #[inline(always)]
    pub(super) fn flat(&self) -> [u8; 40] {
        let mut flat = [0; 40];
        self.flatten(&mut flat);
        flat
    }

    #[inline(always)]
    pub(super) fn flatten(&self, flat: &mut [u8; 40]) {
        flat[..N].copy_from_slice(&self.bytes);
        flat[N..N + 4].copy_from_slice(self.ports.map(u16::to_be_bytes).as_flattened());
    }

    pub(super) fn combine(&self, other: &Self, pick: fn(u16, u16) -> u16) -> Self {
        Self {
            bytes: from_fn(|at| pick(self.bytes[at].into(), other.bytes[at].into()) as u8),
            ports: from_fn(|at| pick(self.ports[at], other.ports[at])),
        }
    }

    pub(super) fn within(&self, [low, high]: &[Self; 2]) -> bool {
        (0..N).all(|at| (low.bytes[at]..=high.bytes[at]).contains(&self.bytes[at]))
            && (0..2).all(|at| (low.ports[at]..=high.ports[at]).contains(&self.ports[at]))
    }
}

/// A packet's key, in each form that a lookup needs.
#[derive(Clone, Copy)]
pub(super) struct Probe<const N: usize> {
    pub(super) flat: [u8; 40],
    /// Each repeated to fill a word, from which one instruction fills a vector.
    bytes: [u32; N],
    ports: [u32; 2],
}

impl<const N: usize> Probe<N> {
    #[inline(always)]
    pub(super) fn new(packet: &FiveTuple) -> Self {
        let key = Key::<N>::of(packet);
        let (bytes, ports) = (
            from_fn(|at| u32::from(key.bytes[at]) * 0x0101_0101),
            from_fn(|at| u32::from(key.ports[at]) * 0x0001_0001),
        );
        Self { flat: key.flat(), bytes, ports }
    }

    pub(super) fn key(&self) -> Key<N> {
        Key { bytes: self.bytes.map(|byte| byte as u8), ports: self.ports.map(|port| port as u16) }
    }
}

/// A value matches if `value - low <= span`, in wrapping arithmetic. Unused lanes repeat the last rule.
#[repr(C, align(32))]
pub(super) struct Ranges<const N: usize> {
    /// The lows, and the spans.
    pub(super) ports: [[[u16; LANES]; 2]; 2],
    pub(super) bytes: [[[u8; LANES]; N]; 2],
}

#[repr(C)]
pub(super) struct Leaf<T, const N: usize> {
    pub(super) ranges: Ranges<N>,
    orders: [u32; LANES],
    /// In order, from the first lane on.
    rules: [Option<Arc<T>>; LANES],
}

impl<T: Classified, const N: usize> Leaf<T, N> {
    /// Takes 1 to `LANES` rules, in order.
    pub(super) fn new(rules: Vec<Arc<T>>) -> Self {
        let mut ranges = Ranges { ports: [[[0; LANES]; 2]; 2], bytes: [[[0; LANES]; N]; 2] };
        let mut orders = [0; LANES];
        for (lane, rule) in rules.iter().enumerate() {
            let [low, high] = Key::<N>::corners(rule.conditions());
            for at in 0..N {
                ranges.bytes[0][at][lane..].fill(low.bytes[at]);
                ranges.bytes[1][at][lane..].fill(high.bytes[at] - low.bytes[at]);
            }
            for at in 0..2 {
                ranges.ports[0][at][lane..].fill(low.ports[at]);
                ranges.ports[1][at][lane..].fill(high.ports[at] - low.ports[at]);
            }
            orders[lane] = rule.order();
        }
        let mut rules = rules.into_iter();
        Self { ranges, orders, rules: from_fn(|_| rules.next()) }
    }

    pub(super) fn rules(&self) -> impl Iterator<Item = &Arc<T>> {
        self.rules.iter().flatten()
    }

    #[inline(always)]
    pub(super) fn first_match(&self, probe: &Probe<N>) -> Best<'_, T> {
        self.first_of(matching_lanes(&self.ranges, probe))
    }

    #[inline(always)]
    pub(super) fn first_of(&self, lanes: u32) -> Best<'_, T> {
        let lane = lanes.trailing_zeros() as usize % LANES;
        Best {
            order: select_unpredictable(lanes == 0, u64::MAX, self.orders[lane].into()),
            rule: &self.rules[lane],
        }
    }
}

#[cfg(any(test, not(target_arch = "x86_64")))]
fn portable_lanes<const N: usize>(Ranges { bytes, ports }: &Ranges<N>, probe: &Probe<N>) -> u32 {
    let matches = |lane: usize| {
        let byte = |at: usize| {
            (probe.bytes[at] as u8).wrapping_sub(bytes[0][at][lane]) <= bytes[1][at][lane]
        };
        let port = |at: usize| {
            (probe.ports[at] as u16).wrapping_sub(ports[0][at][lane]) <= ports[1][at][lane]
        };
        (0..N).all(byte) && (0..2).all(port)
    };
    (0..LANES).map(|lane| u32::from(matches(lane)) << lane).sum()
}

#[cfg(not(target_arch = "x86_64"))]
use portable_lanes as matching_lanes;

/// One bit for each lane that matches.
#[cfg(target_arch = "x86_64")]
#[inline(always)]
fn matching_lanes<const N: usize>(Ranges { bytes, ports }: &Ranges<N>, probe: &Probe<N>) -> u32 {
    use safe_arch::*;
    let mut excess = zeroed_m128i();
    for ((&low, &span), &key) in bytes[0].iter().zip(&bytes[1]).zip(&probe.bytes) {
        excess |= sub_saturating_u8_m128i(
            sub_i8_m128i(set_splat_i32_m128i(key as i32), low.into()),
            span.into(),
        );
    }
    let [front, back] = [0, 1].map(|half| {
        let eight = |lanes: &[u16; LANES]| m128i::from(lanes.as_chunks::<8>().0[half]);
        let over = |at: usize| {
            sub_saturating_u16_m128i(
                sub_i16_m128i(set_splat_i32_m128i(probe.ports[at] as i32), eight(&ports[0][at])),
                eight(&ports[1][at]),
            )
        };
        over(0) | over(1)
    });
    // Packing saturates, so what is not zero stays so.
    excess |= pack_i16_to_i8_m128i(front, back);
    move_mask_i8_m128i(cmp_eq_mask_i8_m128i(excess, zeroed_m128i())) as u32
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_vector_comparison_equals_the_portable_one() {
        let mut random = fastrand::Rng::with_seed(16);
        let mut matched = 0;
        for _ in 0..2000 {
            let ranges = Ranges::<9> {
                bytes: [0, 200].map(|least| from_fn(|_| from_fn(|_| random.u8(least..)))),
                ports: from_fn(|_| from_fn(|_| from_fn(|_| random.u16(..)))),
            };
            let (source, destination) =
                (random.u128(..).to_le_bytes(), random.u128(..).to_le_bytes());
            let probe = Probe::new(&FiveTuple {
                source,
                destination,
                ports: [random.u16(..), random.u16(..)],
                protocol: random.u8(..),
                ipv6: false,
            });
            assert_eq!(matching_lanes(&ranges, &probe), portable_lanes(&ranges, &probe));
            matched += portable_lanes(&ranges, &probe).count_ones();
        }
        assert!(matched > 1000);
    }
}
