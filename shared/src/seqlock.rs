//! A sequence lock: a few words that any thread may read or replace as a whole, and for which no
//! thread waits. `tests/loom` checks this file, so it may use no module but `atomic`.

use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};

use crate::atomic::{AtomicU32, fence};

/// A sequence counter guards the words. It is odd during a write, and a read or write that meets
/// another write fails instead of waiting.
#[derive(Debug)]
pub(crate) struct SeqLock<const N: usize> {
    version: AtomicU32,
    words: [AtomicU32; N],
}

impl<const N: usize> Default for SeqLock<N> {
    fn default() -> Self {
        Self::new([0; N])
    }
}

impl<const N: usize> SeqLock<N> {
    pub(crate) fn new(words: [u32; N]) -> Self {
        Self { version: AtomicU32::new(0), words: words.map(AtomicU32::new) }
    }

    /// The version, for [`SeqLock::replace`], and the words.
    pub(crate) fn read(&self) -> Option<(u32, [u32; N])> {
        let version = self.version.load(Acquire);
        let words = self.words.each_ref().map(|word| word.load(Relaxed));
        fence(Acquire);
        let is_whole = version.is_multiple_of(2) && self.version.load(Relaxed) == version;
        is_whole.then_some((version, words))
    }

    /// Returns `false`, and writes nothing, if another write has begun since `version` was read.
    pub(crate) fn replace(&self, version: u32, words: [u32; N]) -> bool {
        if self.version.compare_exchange(version, version + 1, Acquire, Relaxed).is_err() {
            return false;
        }
        fence(Release);
        for (own, word) in self.words.iter().zip(words) {
            own.store(word, Relaxed);
        }
        self.version.store(version.wrapping_add(2), Release);
        true
    }
}
