//! A few words that any thread may read or replace as a whole, and for which no thread waits.

use std::net::{Ipv6Addr, SocketAddr};
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicU32, fence};

use crate::wide;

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
        Self { version: 0.into(), words: words.map(AtomicU32::new) }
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

/// The address, and then the port with a tag of the caller's above it.
pub(crate) type EndpointWords = [u32; 5];

/// `tag` must not be 0, because zeroed words stand for no endpoint.
pub(crate) fn pack(endpoint: SocketAddr, tag: u16) -> EndpointWords {
    let bits = u128::from_be_bytes(wide(endpoint.ip()));
    let [a, b, c, d] = [96, 64, 32, 0].map(|shift| (bits >> shift) as u32);
    [a, b, c, d, u32::from(tag) << 16 | u32::from(endpoint.port())]
}

pub(crate) fn unpack([address @ .., last]: EndpointWords) -> Option<(SocketAddr, u16)> {
    let bits = address.iter().fold(0, |bits, &word| bits << 32 | u128::from(word));
    let endpoint = SocketAddr::new(Ipv6Addr::from_bits(bits).to_canonical(), last as u16);
    let tag = (last >> 16) as u16;
    (tag != 0).then_some((endpoint, tag))
}
