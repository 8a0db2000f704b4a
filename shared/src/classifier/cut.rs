//! Chooses the bits of the key on which a branch of the tree divides its rules. It runs only while
//! a subtree is built, on the control thread.

use super::leaf::Key;
use crate::Conditions;

/// Rules looked at to judge a cut.
const SAMPLE: usize = 256;

/// For each byte of the key: a rule's value, and how many of its leading bits the rule fixes.
pub(super) struct Fixed {
    values: [u8; 40],
    bits: [u8; 40],
}

impl Fixed {
    pub(super) fn new<const N: usize>(conditions: &Conditions) -> Self {
        let [values, high] = Key::<N>::corners(conditions).map(|corner| corner.flat());
        let mut bits: [u8; 40] =
            std::array::from_fn(|at| (values[at] ^ high[at]).leading_zeros() as u8);
        // A port's second byte takes every value if its first takes several.
        for first in [N, N + 2] {
            bits[first + 1] *= u8::from(bits[first] == 8);
        }
        Self { values, bits }
    }
}

/// Some adjacent bits of one byte of the key.
#[derive(Clone, Copy)]
pub(super) struct Cut {
    byte: u8,
    shift: u8,
    mask: u8,
}

impl Cut {
    pub(super) fn children(self) -> usize {
        usize::from(self.mask) + 1
    }

    #[inline]
    pub(super) fn child_of_key(self, flat: &[u8; 40]) -> usize {
        usize::from((flat[usize::from(self.byte)] >> self.shift) & self.mask)
    }

    /// `None` if the rule leaves some of these bits open.
    pub(super) fn child_of_rule(self, rule: &Fixed) -> Option<usize> {
        (rule.bits[usize::from(self.byte)] + self.shift >= 8)
            .then(|| self.child_of_key(&rule.values))
    }

    /// The cut that leaves a lookup the least to do. `None` if none tells these rules apart.
    pub(super) fn choose<const N: usize>(rules: &[Fixed]) -> Option<Self> {
        let width = (rules.len().ilog2() as u8).saturating_sub(2).clamp(2, 8);
        let sample: Vec<&Fixed> = rules.iter().step_by(rules.len().div_ceil(SAMPLE)).collect();
        let varies = |&byte: &usize| {
            sample.iter().any(|rule| {
                (rule.values[byte], rule.bits[byte])
                    != (sample[0].values[byte], sample[0].bits[byte])
            })
        };
        let cuts = (0..N + 4).filter(varies).flat_map(|byte| {
            (0..8).map(move |shift| Self {
                byte: byte as u8,
                shift,
                mask: u8::MAX >> (8 - width.min(8 - shift)),
            })
        });
        let costs = cuts.filter_map(|cut| Some((cut.cost(&sample)?, cut)));
        costs.min_by(|a, b| a.0.total_cmp(&b.0)).map(|(_, cut)| cut)
    }

    /// For rules that no cut divides: the leading bits in which their lowest corners differ.
    pub(super) fn by_corner<const N: usize>(rules: &[Fixed], bits: u32) -> Option<Self> {
        let differing = |byte: usize| {
            rules.iter().fold(0, |all, rule| all | (rule.values[byte] ^ rules[0].values[byte]))
        };
        let byte = (0..N + 4).find(|&byte| differing(byte) != 0)?;
        let shift = (differing(byte).ilog2() + 1).saturating_sub(bits) as u8;
        Some(Self { byte: byte as u8, shift, mask: (1 << bits) - 1 })
    }

    pub(super) fn child_of_corner(self, rule: &Fixed) -> usize {
        self.child_of_key(&rule.values)
    }

    /// A lookup searches one child and the rest. The cost is the number of rules in them.
    fn cost(self, rules: &[&Fixed]) -> Option<f32> {
        let (mut sizes, mut placed, mut squares) = ([0u16; 256], 0, 0);
        for child in rules.iter().filter_map(|rule| self.child_of_rule(rule)) {
            squares += 2 * usize::from(sizes[child]) + 1;
            (sizes[child], placed) = (sizes[child] + 1, placed + 1);
        }
        let divides = placed > 0 && squares < rules.len().pow(2);
        divides.then(|| squares as f32 / placed as f32 + (rules.len() - placed) as f32)
    }
}
