//! A replay window (RFC 3711 section 3.3.2) that any number of threads can use without a lock.
//!
//! It is a ring of words. Each has the number of a block of 32 indexes, and a bit for each of them. A
//! word's block number only ever rises, so no index is granted twice, whatever the threads do.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};

const BLOCK: u64 = 32;

#[derive(Clone, Copy)]
pub(crate) struct Window<'s> {
    /// One more than the highest index that has been claimed, or 0.
    pub(crate) end: &'s AtomicU64,
    pub(crate) blocks: &'s [AtomicU64],
}

impl Window<'_> {
    /// Block numbers have 32 bits. At 50 packets a second that lasts 87 years.
    pub(crate) const LAST_INDEX: u64 = (BLOCK << 32) - 1;

    #[inline]
    pub(crate) fn highest(&self) -> Option<u64> {
        self.end.load(SeqCst).checked_sub(1)
    }

    #[inline]
    fn word(&self, index: u64) -> &AtomicU64 {
        &self.blocks[(index / BLOCK) as usize % self.blocks.len()]
    }

    /// The word with the index's bit set. `None` if it is set already, or its block has passed.
    #[inline]
    fn marked(word: u64, index: u64) -> Option<u64> {
        let (block, bit) = (index / BLOCK, 1 << (index % BLOCK));
        match (word >> 32).cmp(&block) {
            std::cmp::Ordering::Less => Some(block << 32 | bit),
            std::cmp::Ordering::Equal if word & bit == 0 => Some(word | bit),
            _ => None,
        }
    }

    #[inline]
    fn is_in_range(&self, index: u64) -> bool {
        let width = (self.blocks.len() as u64 - 1) * BLOCK;
        index <= Self::LAST_INDEX && index + width >= self.end.load(Relaxed)
    }

    /// Whether `claim` would succeed now.
    #[inline]
    pub(crate) fn is_fresh(&self, index: u64) -> bool {
        self.is_in_range(index) && Self::marked(self.word(index).load(Relaxed), index).is_some()
    }

    /// Returns whether this is the first claim to the index.
    #[inline]
    pub(crate) fn claim(&self, index: u64) -> bool {
        let is_first = self.is_in_range(index)
            && self
                .word(index)
                .fetch_update(SeqCst, Relaxed, |word| Self::marked(word, index))
                .is_ok();
        if is_first {
            self.end.fetch_max(index + 1, SeqCst);
        }
        is_first
    }

    /// Makes `highest` and every index below it count as claimed. No other thread may be using it.
    pub(crate) fn claim_through(&self, highest: u64) {
        let highest = highest.min(Self::LAST_INDEX);
        for block in (0..=highest / BLOCK).rev().take(self.blocks.len()) {
            let count = (highest + 1 - block * BLOCK).min(BLOCK);
            self.word(block * BLOCK).store(block << 32 | ((1 << count) - 1), Relaxed);
        }
        self.end.store(highest + 1, SeqCst);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn each_index_is_granted_once_and_late_ones_within_the_width() {
        let (end, blocks) = (AtomicU64::new(0), [const { AtomicU64::new(0) }; 3]);
        let window = Window { end: &end, blocks: &blocks };
        assert!(window.claim(0) && !window.claim(0) && window.claim(1000));
        assert!(window.claim(937) && !window.claim(937) && !window.claim(936));
        window.claim_through(2005);
        assert!((0..=2005).all(|index| !window.is_fresh(index)) && window.claim(2006));
        assert!(!window.claim(Window::LAST_INDEX + 1));
    }

    #[test]
    fn threads_that_race_never_both_get_an_index() {
        let (end, blocks) = (AtomicU64::new(0), [const { AtomicU64::new(0) }; 10]);
        let window = Window { end: &end, blocks: &blocks };
        let claim_all = || Vec::from_iter((0..200_000).filter(|&index| window.claim(index)));
        let mut granted = std::thread::scope(|scope| {
            [(); 4].map(|()| scope.spawn(claim_all)).map(|thread| thread.join().unwrap()).concat()
        });
        granted.sort_unstable();
        assert_eq!(granted, Vec::from_iter(0..200_000));
    }
}
