//! Replies are kept, so that a repeated request runs once.

use std::collections::VecDeque;
use std::net::IpAddr;
use std::time::{Duration, Instant};

use hashbrown::HashMap;
use sha2::{Digest, Sha256};

const KEEP: Duration = Duration::from_secs(30);
/// Bytes, and what each reply costs besides its own. Past the budget, the oldest go early.
const BUDGET: usize = 128 << 20;
const OVERHEAD: usize = 128;

/// A cookie that comes again with another request is no repetition.
pub(super) type Fingerprint = (IpAddr, [u8; 32]);

pub(super) fn fingerprint(from: IpAddr, datagram: &[u8]) -> Fingerprint {
    (from, Sha256::digest(datagram).into())
}

#[derive(Default)]
pub(super) struct ReplyCache {
    /// `None` while it runs.
    replies: HashMap<Fingerprint, Option<Box<[u8]>>>,
    expiries: VecDeque<(Instant, Fingerprint)>,
    used: usize,
}

impl ReplyCache {
    /// `Err` for a repetition, with its reply if there is one yet.
    pub(super) fn begin(&mut self, request: Fingerprint) -> Result<(), Option<Vec<u8>>> {
        self.replies
            .try_insert(request, None)
            .map(drop)
            .map_err(|seen| seen.entry.get().as_deref().map(Vec::from))
    }

    pub(super) fn finish(&mut self, now: Instant, request: Fingerprint, reply: &[u8]) {
        self.used += OVERHEAD + reply.len();
        self.replies.insert(request, Some(reply.into()));
        self.expiries.push_back((now + KEEP, request));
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
