//! Tracks TCP and UDP connections for the stateful firewall, in a table of fixed size that all
//! workers share without a lock.
//!
//! A connection is one word: a keyed fingerprint of its 5-tuple, when it expires, and its state.
//! Eight words make a bucket. An expired word is simply free, so nothing has to sweep the table.
//! Sequence numbers are not tracked; that is left to the endpoints.

use std::hash::{BuildHasher, RandomState};
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use tidegate_shared::{DropCause, FiveTuple};

use super::parse::TCP;
use crate::clock::Ticks;
use crate::settings::TransitSettings;

const WAYS: usize = 8;
const FIN: u8 = 0x01;
const SYN: u8 = 0x02;
const RST: u8 = 0x04;
const ACK: u8 = 0x10;

#[derive(Clone, Copy, PartialEq, Eq)]
enum State {
    Unanswered,
    Answered,
    SynSent,
    SynReceived,
    Refused,
    Established,
    OpenerFinished,
    AnswererFinished,
    OpenerReset,
    AnswererReset,
    Closed,
}

use State::*;
const STATES: [State; 11] = [
    Unanswered,
    Answered,
    SynSent,
    SynReceived,
    Refused,
    Established,
    OpenerFinished,
    AnswererFinished,
    OpenerReset,
    AnswererReset,
    Closed,
];

/// `None` if the segment does not belong in this state.
fn next_tcp(state: Option<State>, from_opener: bool, flags: u8) -> Option<State> {
    const SYN_ACK: u8 = SYN | ACK;
    const FIN_ACK: u8 = FIN | ACK;
    const RST_ACK: u8 = RST | ACK;
    Some(match (state, from_opener, flags & (FIN | SYN | RST | ACK)) {
        (None | Some(Refused | OpenerReset | AnswererReset | Closed), true, SYN) => SynSent,
        (Some(SynSent), false, SYN_ACK) => SynReceived,
        (Some(SynSent | SynReceived | Refused), _, RST | RST_ACK) => Refused,
        (None | Some(Refused), ..) | (Some(SynSent), _, ACK | FIN_ACK) => return None,
        // A repetition of the handshake.
        (Some(state), true, SYN) | (Some(state), false, SYN_ACK) => state,
        (Some(Closed), _, ACK | FIN_ACK | RST | RST_ACK) => Closed,
        (_, true, RST | RST_ACK) => OpenerReset,
        (_, false, RST | RST_ACK) => AnswererReset,
        (Some(state @ OpenerReset), false, ACK | FIN_ACK)
        | (Some(state @ AnswererReset), true, ACK | FIN_ACK) => state,
        (Some(OpenerFinished), false, FIN_ACK) | (Some(AnswererFinished), true, FIN_ACK) => Closed,
        (_, true, FIN_ACK) => OpenerFinished,
        (_, false, FIN_ACK) => AnswererFinished,
        // A side that goes on after its own reset did not send it.
        (Some(SynReceived), true, ACK) | (Some(OpenerReset | AnswererReset), _, ACK) => Established,
        (Some(state), _, ACK) => state,
        _ => return None,
    })
}

#[derive(Clone, Copy)]
struct Entry {
    /// 30 bits.
    fingerprint: u64,
    /// Seconds on the workers' clock; 29 bits.
    expires: u64,
    /// Deep inspection has accepted this TCP connection's first data.
    inspected: bool,
    state: State,
}

impl Entry {
    fn unpack(word: u64) -> Self {
        let state = STATES[(word & 15) as usize % STATES.len()];
        Self {
            fingerprint: word >> 34,
            expires: word >> 5 & ((1 << 29) - 1),
            inspected: word & 16 != 0,
            state,
        }
    }

    fn pack(self) -> u64 {
        self.fingerprint << 34
            | self.expires << 5
            | u64::from(self.inspected) << 4
            | self.state as u64
    }
}

#[derive(Default)]
#[repr(align(64))]
struct Bucket([AtomicU64; WAYS]);

pub(super) struct Connections {
    buckets: Box<[Bucket]>,
    keys: RandomState,
    /// Seconds.
    tcp_timeout: u32,
    udp_timeout: u32,
}

impl Connections {
    pub(super) fn new(settings: &TransitSettings) -> Self {
        let buckets = (0..(settings.max_connections as usize).div_ceil(WAYS).max(1))
            .map(|_| Bucket::default())
            .collect();
        Self {
            buckets,
            keys: RandomState::new(),
            tcp_timeout: settings.tcp_timeout,
            udp_timeout: settings.udp_timeout,
        }
    }

    /// `tuple` is as the opener sends it.
    pub(super) fn locate(&self, tuple: &FiveTuple, now: Ticks) -> Connection<'_> {
        let hash = self.keys.hash_one(tuple);
        let bucket =
            &self.buckets[(((hash & 0xffff_ffff) * self.buckets.len() as u64) >> 32) as usize];
        Connection {
            table: self,
            bucket,
            fingerprint: hash >> 34,
            tcp: tuple.protocol == TCP,
            now: now.seconds(),
        }
    }

    /// The idle seconds after which a connection in `state` is forgotten (RFC 5382 section 5, RFC 4787 section 4.3).
    fn timeout(&self, state: State) -> u64 {
        let Self { tcp_timeout: tcp, udp_timeout: udp, .. } = *self;
        u64::from(match state {
            Established => tcp,
            OpenerFinished | AnswererFinished => tcp.min(240),
            SynSent | SynReceived => tcp.min(30),
            Refused | OpenerReset | AnswererReset | Closed => tcp.min(10),
            Answered => udp,
            Unanswered => udp.min(30),
        })
    }
}

/// The place of one connection, whether or not it is known.
pub(super) struct Connection<'t> {
    table: &'t Connections,
    bucket: &'t Bucket,
    fingerprint: u64,
    tcp: bool,
    now: u64,
}

impl Connection<'_> {
    fn entries(&self) -> impl Iterator<Item = (&AtomicU64, Entry)> {
        self.bucket.0.iter().map(|slot| (slot, Entry::unpack(slot.load(Relaxed))))
    }

    fn find(&self) -> Option<(&AtomicU64, Entry)> {
        self.entries()
            .find(|(_, entry)| entry.fingerprint == self.fingerprint && entry.expires > self.now)
    }

    fn next(&self, state: Option<State>, from_opener: bool, flags: u8) -> Option<State> {
        match (self.tcp, from_opener) {
            (true, _) => next_tcp(state, from_opener, flags),
            (false, true) => state.or(Some(Unanswered)),
            (false, false) => state.map(|_| Answered),
        }
    }

    pub(super) fn is_known(&self) -> bool {
        self.find().is_some()
    }

    /// Whether the packet fits, and if so whether the connection has been inspected.
    pub(super) fn fits(&self, from_opener: bool, flags: u8) -> Option<bool> {
        let known = self.find().map(|(_, entry)| entry);
        let next = self.next(known.map(|entry| entry.state), from_opener, flags)?;
        Some(next != SynSent && known.is_some_and(|entry| entry.inspected))
    }

    /// Records a packet that fits.
    pub(super) fn advance(
        &self,
        from_opener: bool,
        flags: u8,
        inspected: bool,
    ) -> Result<(), DropCause> {
        // Another worker may change the word meanwhile, but only for this flow's other direction.
        for _ in 0..4 {
            let known = self.find();
            let state = self
                .next(known.map(|(_, entry)| entry.state), from_opener, flags)
                .ok_or(DropCause::OutOfState)?;
            // A flood of openings displaces other openings, never a connection that was answered.
            let spare = || {
                self.entries()
                    .filter(|(_, old)| {
                        old.expires <= self.now
                            || matches!(
                                old.state,
                                Unanswered | SynSent | SynReceived | Refused | Closed
                            )
                    })
                    .min_by_key(|(_, old)| old.expires)
            };
            let (slot, old) = known.or_else(spare).ok_or(DropCause::StateTableFull)?;
            let inspected = state != SynSent && (inspected || (known.is_some() && old.inspected));
            let stays_closed = known.is_some()
                && old.state == state
                && matches!(state, Closed | OpenerReset | AnswererReset);
            let expires =
                if stays_closed { old.expires } else { self.now + self.table.timeout(state) + 1 };
            let new = Entry { fingerprint: self.fingerprint, expires, inspected, state }.pack();
            // Most packets change nothing, so the line stays shared between the workers.
            if new == old.pack() || slot.compare_exchange(old.pack(), new, Relaxed, Relaxed).is_ok()
            {
                break;
            }
        }
        Ok(())
    }
}
