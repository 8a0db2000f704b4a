//! Lookups for a whole burst, with AVX2.
//!
//! A single lookup spends most of its time on branches that the processor cannot predict. Here all
//! packets take each step together. Bit masks say which of them stand at a leaf or at a branch, so
//! no loop decides anything, and the cache misses of different packets overlap.

use std::arch::x86_64::*;

use bytemuck::{must_cast, pod_read_unaligned};

use super::leaf::{Key, Probe, Ranges};
use super::tree::{Best, Tree};
use super::{BURST, Classified, Classifier};
use crate::FiveTuple;

/// Fewer packets are faster one at a time.
const FEWEST: usize = 8;

/// Returns `false`, and does nothing, if the packets are better taken one at a time.
pub(super) fn classify<'c, T: Classified>(
    classifiers: &[&'c Classifier<T>],
    packets: &[FiveTuple],
    found: &mut [Option<&'c T>],
) -> bool {
    let is_able = is_x86_feature_detected!("avx2")
        && is_x86_feature_detected!("bmi1")
        && is_x86_feature_detected!("bmi2");
    if !is_able || !(FEWEST..=BURST).contains(&packets.len()) {
        return false;
    }
    let ipv6 = packets.iter().filter(|packet| packet.ipv6).count();
    // SAFETY: the processor has the features that `walk` asks for.
    unsafe {
        if ipv6 < packets.len() {
            walk(false, |at| &classifiers[at].ipv4, packets, found);
        }
        if ipv6 > 0 {
            walk(true, |at| &classifiers[at].ipv6, packets, found);
        }
    }
    true
}

/// One bit for each packet of the burst.
type Packets = u64;

fn each(mut packets: Packets) -> impl Iterator<Item = usize> {
    std::iter::from_fn(move || {
        let at = (packets != 0).then(|| packets.trailing_zeros() as usize % BURST);
        packets &= packets.wrapping_sub(1);
        at
    })
}

struct Walk<'p, 'c, T> {
    keys: [[u8; 40]; BURST],
    best: [Best<'c, T>; BURST],
    packets: &'p [FiveTuple],
}

#[target_feature(enable = "avx2,bmi1,bmi2")]
fn walk<'c, T: Classified, const N: usize>(
    ipv6: bool,
    root: impl Fn(usize) -> &'c Tree<T, N>,
    packets: &[FiveTuple],
    found: &mut [Option<&'c T>],
) {
    let mut walk = Walk { keys: [[0; 40]; BURST], best: [const { Best::NONE }; BURST], packets };
    let (mut trees, mut ours) = ([root(0); BURST], 0);
    for (at, packet) in packets.iter().enumerate().take(BURST) {
        Key::<N>::of(packet).flatten(&mut walk.keys[at]);
        trees[at] = root(at);
        ours |= Packets::from(packet.ipv6 == ipv6) << at;
    }
    walk.descend(&mut trees, ours);
    each(ours).for_each(|at| found[at] = walk.best[at].rule.as_deref());
}

impl<'c, T: Classified> Walk<'_, 'c, T> {
    /// Searches each active packet's tree: a branch's child first, and then its rest.
    #[target_feature(enable = "avx2,bmi1,bmi2")]
    fn descend<const N: usize>(
        &mut self,
        trees: &mut [&'c Tree<T, N>; BURST],
        mut active: Packets,
    ) {
        loop {
            let (mut hopeful, mut leaves) = (0, 0);
            for at in each(active) {
                hopeful |= Packets::from(trees[at].first() < self.best[at].order) << at;
                leaves |= Packets::from(matches!(trees[at], Tree::Leaf(..))) << at;
            }
            let mut lanes = [0u16; BURST];
            // The compiler would turn each shuffle that it can see into three.
            let shuffles = std::hint::black_box(&SHUFFLES);
            for at in each(hopeful & leaves) {
                if let Tree::Leaf(_, leaf) = trees[at] {
                    lanes[at] = matching_lanes(&leaf.ranges, &self.keys[at], shuffles) as u16;
                }
            }
            for at in each(hopeful & leaves) {
                if let Tree::Leaf(_, leaf) = trees[at] {
                    self.best[at].improve(leaf.first_of(lanes[at].into()));
                }
            }
            active = hopeful & !leaves;
            if active == 0 {
                return;
            }
            let mut children = *trees;
            for at in each(active) {
                let Tree::Branch(_, branch) = trees[at] else { continue };
                let Some([child, rest]) = branch.ways(&self.keys[at]) else {
                    finish(trees[at], &self.packets[at], &mut self.best[at]);
                    active &= !(1 << at);
                    continue;
                };
                (children[at], trees[at]) = (child, rest);
            }
            self.descend(&mut children, active);
        }
    }
}

/// Each spreads two adjacent bytes of a key over the halves of a vector.
static SHUFFLES: [[[u8; 16]; 2]; 8] = {
    let (mut shuffles, mut at) = ([[[0; 16]; 2]; 8], 0);
    while at < 16 {
        shuffles[at / 2][at % 2] = [at as u8; 16];
        at += 1;
    }
    shuffles
};

/// For a branch whose children overlap.
#[inline(never)]
fn finish<'c, T: Classified, const N: usize>(
    tree: &'c Tree<T, N>,
    packet: &FiveTuple,
    best: &mut Best<'c, T>,
) {
    tree.search(&Probe::new(packet), best, &mut || ());
}

/// One bit for each lane that matches. A vector holds two bytes of the key, or one port.
#[inline]
#[target_feature(enable = "avx2")]
fn matching_lanes<const N: usize>(
    Ranges { bytes, ports }: &Ranges<N>,
    key: &[u8; 40],
    shuffles: &[[[u8; 16]; 2]; 8],
) -> u32 {
    // The 16 bytes of the key that hold the field at `at`, in both halves, and its place in them.
    let window = |at: usize| {
        let start = (at / 16 * 16).min(24);
        (
            _mm256_broadcastsi128_si256(pod_read_unaligned(&key[start..start + 16])),
            (at - start) as i8,
        )
    };
    let mut excess = _mm256_setzero_si256();
    for at in (0..N - 1).step_by(2) {
        let ((key, place), both) =
            (window(at), |end: usize| must_cast([bytes[end][at], bytes[end][at + 1]]));
        let key = _mm256_shuffle_epi8(key, must_cast(shuffles[place as usize / 2]));
        excess = _mm256_or_si256(excess, _mm256_subs_epu8(_mm256_sub_epi8(key, both(0)), both(1)));
    }
    let port = |at: usize| {
        let (key, place) = window(N + 2 * at);
        let key = _mm256_shuffle_epi8(key, must_cast([[place + 1, place]; 16]));
        _mm256_subs_epu16(_mm256_sub_epi16(key, must_cast(ports[0][at])), must_cast(ports[1][at]))
    };
    let protocol = _mm_sub_epi8(_mm_set1_epi8(key[N - 1] as i8), must_cast(bytes[0][N - 1]));
    let protocol = _mm_subs_epu8(protocol, must_cast(bytes[1][N - 1]));
    let [[front, back], [one, other]]: [[__m128i; 2]; 2] =
        [must_cast(_mm256_or_si256(port(0), port(1))), must_cast(excess)];
    // Packing saturates, so what is not zero stays so.
    let excess = _mm_or_si128(
        _mm_or_si128(one, other),
        _mm_or_si128(protocol, _mm_packs_epi16(front, back)),
    );
    _mm_movemask_epi8(_mm_cmpeq_epi8(excess, _mm_setzero_si128())) as u32
}
