//! The receiving side of a transaction. It keeps each reply, so that a repeated request is answered
//! again and not run again (D.1.1). A reply is dropped when it is acknowledged (D.1.2.2) or has
//! grown old.

use std::collections::{BTreeMap, VecDeque};
use std::ops::RangeInclusive;
use std::time::{Duration, Instant};

use crate::ast::TransactionId;

/// What a remembered transaction costs besides its reply, in bytes.
const OVERHEAD: usize = 96;

/// Remembers the transactions of each peer `P` for LONG-TIMER.
pub struct Responder<P> {
    long_timer: Duration,
    budget: usize,
    used: usize,
    /// `true` while the transaction is still running.
    seen: BTreeMap<(P, TransactionId), bool>,
    /// Kept apart from `seen` so that a wide acknowledgement only visits what it frees.
    replies: BTreeMap<(P, TransactionId), Box<[u8]>>,
    expiries: VecDeque<(Instant, P, TransactionId)>,
}

#[derive(Debug, PartialEq, Eq)]
pub enum Verdict<'a> {
    /// Run it, then call [`Responder::finish`].
    Execute,
    /// It is still running: send Pending.
    Running,
    /// Send this stored reply again.
    Answered(&'a [u8]),
    /// Its reply was acknowledged, so this copy is stale: send nothing.
    Acknowledged,
    /// There is no room to remember it, so it must not run.
    Full,
}

impl<P: Copy + Ord> Responder<P> {
    /// `budget` bounds the memory, in bytes. Nothing is forgotten early to stay within it.
    pub fn new(long_timer: Duration, budget: usize) -> Self {
        Self {
            long_timer,
            budget,
            used: 0,
            seen: BTreeMap::new(),
            replies: BTreeMap::new(),
            expiries: VecDeque::new(),
        }
    }

    /// Whether a request with this id would be a repetition.
    pub fn knows(&self, peer: P, id: TransactionId) -> bool {
        self.seen.contains_key(&(peer, id))
    }

    pub fn handle_request(&mut self, peer: P, id: TransactionId) -> Verdict<'_> {
        use std::collections::btree_map::Entry;
        match self.seen.entry((peer, id)) {
            Entry::Occupied(running) if *running.get() => Verdict::Running,
            Entry::Occupied(_) => self
                .replies
                .get(&(peer, id))
                .map_or(Verdict::Acknowledged, |r| Verdict::Answered(r)),
            Entry::Vacant(_) if self.used >= self.budget => Verdict::Full,
            Entry::Vacant(entry) => {
                entry.insert(true);
                self.used += OVERHEAD;
                Verdict::Execute
            }
        }
    }

    /// Stores the reply to a transaction that [`Verdict::Execute`] started.
    pub fn finish(&mut self, now: Instant, peer: P, id: TransactionId, reply: &[u8]) {
        if let Some(running @ true) = self.seen.get_mut(&(peer, id)) {
            *running = false;
            self.used += reply.len();
            self.replies.insert((peer, id), reply.into());
            self.expiries.push_back((now + self.long_timer, peer, id));
        }
    }

    /// Drops the acknowledged replies. Their ids stay until LONG-TIMER ends.
    pub fn handle_ack(&mut self, peer: P, ids: &RangeInclusive<TransactionId>) {
        if !ids.is_empty() {
            let range = (peer, *ids.start())..=(peer, *ids.end());
            let freed = self.replies.extract_if(range, |_, _| true).map(|(_, reply)| reply.len());
            self.used -= freed.sum::<usize>();
        }
    }

    /// Drops all that is known of the peers that `has_restarted` picks. Their ids are new again, so
    /// [`Responder::finish`] must not be called for a transaction that they began before.
    pub fn forget(&mut self, has_restarted: impl Fn(P) -> bool) {
        let ids = self.seen.extract_if(.., |(peer, _), _| has_restarted(*peer)).count();
        let replies = self.replies.extract_if(.., |(peer, _), _| has_restarted(*peer));
        self.used -= OVERHEAD * ids + replies.map(|(_, reply)| reply.len()).sum::<usize>();
        self.expiries.retain(|(_, peer, _)| !has_restarted(*peer));
    }

    pub fn poll_timeout(&self) -> Option<Instant> {
        self.expiries.front().map(|(expiry, ..)| *expiry)
    }

    pub fn handle_timeout(&mut self, now: Instant) {
        while let Some((_, peer, id)) = self.expiries.pop_front_if(|(expiry, ..)| *expiry <= now) {
            self.seen.remove(&(peer, id));
            self.used -= OVERHEAD + self.replies.remove(&(peer, id)).map_or(0, |reply| reply.len());
        }
    }
}
