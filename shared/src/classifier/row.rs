//! One bit for each rule of a leaf, and the search for the first bit that several rows share.
#![allow(unsafe_code)]

use std::array::from_fn;

const WORDS: usize = 16;
pub(super) const BITS: usize = 64 * WORDS;

#[derive(Clone, Copy, Default)]
#[repr(align(64))]
pub(super) struct Row([u64; WORDS]);

impl Row {
    pub(super) fn toggle(&mut self, bit: usize) {
        self.0[bit / 64] ^= 1 << (bit % 64);
    }

    pub(super) fn xor(&self, other: &Self) -> Self {
        Self(from_fn(|at| self.0[at] ^ other.0[at]))
    }

    pub(super) fn ones(&self) -> impl Iterator<Item = usize> {
        (0..WORDS).flat_map(|at| {
            let rest =
                std::iter::successors(Some(self.0[at]), |word| Some(word & word.wrapping_sub(1)));
            rest.take_while(|word| *word != 0)
                .map(move |word| 64 * at + word.trailing_zeros() as usize)
        })
    }
}

/// Of `row(0)` to `row(count - 1)`.
#[inline(always)]
pub(super) fn common<'r>(count: usize, row: impl Fn(usize) -> &'r Row) -> Row {
    (1..count).fold(*row(0), |all, at| Row(from_fn(|word| all.0[word] & row(at).0[word])))
}

/// The first bit of [`common`], or at least `BITS`.
#[inline(always)]
pub(super) fn first_common<'r, const N: usize>(row: impl Fn(usize) -> &'r Row) -> usize {
    #[cfg(target_arch = "x86_64")]
    if is_x86_feature_detected!("avx2") {
        // SAFETY: the processor has AVX2.
        return unsafe { with_avx2::<N>(row) };
    }
    portably::<N>(row)
}

#[inline(never)]
fn portably<'r, const N: usize>(row: impl Fn(usize) -> &'r Row) -> usize {
    common(N + 4, row).ones().next().unwrap_or(BITS)
}

#[cfg(target_arch = "x86_64")]
#[target_feature(enable = "avx2")]
fn with_avx2<'r, const N: usize>(row: impl Fn(usize) -> &'r Row) -> usize {
    use std::arch::x86_64::*;
    type Vectors = [__m256i; WORDS / 4];
    let mut all: Vectors = [_mm256_set1_epi8(-1); _];
    for at in 0..N + 4 {
        // SAFETY: both are plain bits, of one size.
        let row = unsafe { std::mem::transmute::<Row, Vectors>(*row(at)) };
        for part in 0..all.len() {
            all[part] = _mm256_and_si256(all[part], row[part]);
        }
    }
    let mut empty = 0;
    for (part, vector) in all.into_iter().enumerate() {
        let is_zero = _mm256_cmpeq_epi64(vector, _mm256_setzero_si256());
        empty |= _mm256_movemask_pd(_mm256_castsi256_pd(is_zero)) << (4 * part);
    }
    // SAFETY: as above.
    let (words, word) =
        (unsafe { std::mem::transmute::<Vectors, Row>(all) }.0, empty.trailing_ones() as usize);
    64 * word + words[word % WORDS].trailing_zeros() as usize
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_vector_search_equals_the_portable_one() {
        let mut random = fastrand::Rng::with_seed(1);
        let found = (0..2000).filter(|_| {
            let rows: [Row; 10] = from_fn(|_| Row(from_fn(|_| random.u64(..))));
            let first = portably::<6>(|at| &rows[at]);
            assert_eq!(first_common::<6>(|at| &rows[at]).min(BITS), first);
            first < BITS
        });
        assert!((500..1500).contains(&found.count()));
    }
}
