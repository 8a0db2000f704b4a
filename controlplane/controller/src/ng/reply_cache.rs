//! Owns the replies of the last half minute, so that a request which a proxy repeats over UDP runs
//! only once. The cache is bounded in bytes.

use std::collections::VecDeque;
use std::net::IpAddr;
use std::time::{Duration, Instant};

use hashbrown::HashMap;
use sha2::{Digest, Sha256};

const KEEP_FOR: Duration = Duration::from_secs(30);
/// The most bytes of all replies. Past it, the oldest are dropped early.
const BUDGET: usize = 128 << 20;
/// The bytes that a reply is taken to cost besides its own.
const OVERHEAD: usize = 128;

/// Identifies a request by its proxy and a digest of the whole datagram. A cookie that comes again
/// with another request is not a repetition.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(super) struct Fingerprint {
    proxy: IpAddr,
    digest: [u8; 32],
}

impl Fingerprint {
    pub(super) fn of(proxy: IpAddr, datagram: &[u8]) -> Self {
        Self { proxy, digest: Sha256::digest(datagram).into() }
    }
}

/// What the cache knows of a request.
#[derive(Debug, PartialEq)]
pub(super) enum Lookup {
    New,
    /// The first copy has no reply yet, so this one is dropped.
    InProgress,
    Answered(Vec<u8>),
}

#[derive(Default)]
pub(super) struct ReplyCache {
    /// A request that is in progress has `None`.
    replies: HashMap<Fingerprint, Option<Box<[u8]>>>,
    expiries: VecDeque<(Instant, Fingerprint)>,
    used: usize,
}

impl ReplyCache {
    /// Looks a request up. A new one counts as in progress until [`Self::finish`] or
    /// [`Self::forget`].
    pub(super) fn begin(&mut self, request: Fingerprint) -> Lookup {
        match self.replies.try_insert(request, None) {
            Ok(_) => Lookup::New,
            Err(seen) => match seen.entry.get() {
                Some(reply) => Lookup::Answered(reply.to_vec()),
                None => Lookup::InProgress,
            },
        }
    }

    pub(super) fn finish(&mut self, now: Instant, request: Fingerprint, reply: &[u8]) {
        self.used += OVERHEAD + reply.len();
        self.replies.insert(request, Some(reply.into()));
        self.expiries.push_back((now + KEEP_FOR, request));
    }

    /// In place of `finish`, for a request that is to run again if it comes again.
    pub(super) fn forget(&mut self, request: Fingerprint) {
        self.replies.remove(&request);
    }

    pub(super) fn expire(&mut self, now: Instant) {
        while let Some((_, request)) =
            self.expiries.pop_front_if(|(at, _)| *at <= now || self.used > BUDGET)
        {
            self.used -=
                OVERHEAD + self.replies.remove(&request).flatten().map_or(0, |reply| reply.len());
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_repetition_gets_the_same_reply_until_that_expires() {
        let (mut cache, now) = (ReplyCache::default(), Instant::now());
        let of = |datagram: &[u8]| Fingerprint::of([127, 0, 0, 1].into(), datagram);
        let request = of(b"1 offer");
        assert_eq!([cache.begin(request), cache.begin(request)], [Lookup::New, Lookup::InProgress]);
        cache.finish(now, request, b"1 ok");
        cache.expire(now);
        assert_eq!(cache.begin(request), Lookup::Answered(b"1 ok".into()));
        assert_eq!(cache.begin(of(b"1 answer")), Lookup::New);
        cache.expire(now + KEEP_FOR);
        assert_eq!((cache.begin(request), cache.used), (Lookup::New, 0));
    }
}
