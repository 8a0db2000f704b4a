//! Latching as in H.248.37, where a flow takes the source of its first packet as its peer. A worker
//! picks that source, once and without a lock, and reports it. The control thread then publishes
//! rules that name the source.

use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr};
use std::sync::Arc;
use std::sync::atomic::Ordering::{Acquire, Relaxed, Release};
use std::sync::atomic::{AtomicBool, AtomicU32, AtomicU64};

use crossbeam::queue::ArrayQueue;

use crate::wide;

/// The tokens of latches that have closed. Each reports once, so traffic cannot flood it.
pub type LatchReports = ArrayQueue<u32>;

type Endpoint = ([u8; 16], u16);

const OPEN: u32 = 0;
const CLOSING: u32 = 1;
/// The state of a closed latch, whose low half holds the winning port.
const CLOSED: u32 = 1 << 16;

/// How many sources before the present one a relatch passes over.
pub const EARLIER_SOURCES: usize = 4;

pub(crate) fn can_be_sent_to(source: SocketAddr) -> bool {
    let ip = source.ip();
    source.port() != 0 && !ip.is_unspecified() && !ip.is_multicast() && ip != Ipv4Addr::BROADCAST
}

fn endpoints(sources: &[SocketAddr]) -> [Option<Endpoint>; EARLIER_SOURCES] {
    std::array::from_fn(|at| sources.get(at).map(|source| (wide(source.ip()), source.port())))
}

/// Waits for the first source that may be a flow's peer. All workers share it.
pub struct Latch {
    state: AtomicU32,
    address: [AtomicU64; 2],
    /// For a relatch: its packets pass until another source comes, and never win.
    present: Option<Endpoint>,
    /// The sources before that one. Their late packets pass too, and do not win either.
    earlier: [Option<Endpoint>; EARLIER_SOURCES],
    /// The port's last peer, whose packets are for a call that has ended.
    previous_peer: Option<Endpoint>,
    token: u32,
    reported: AtomicBool,
    reports: Arc<LatchReports>,
}

impl Latch {
    pub fn new(
        present: Option<SocketAddr>,
        previous_peer: Option<SocketAddr>,
        token: u32,
        reports: Arc<LatchReports>,
    ) -> Self {
        let [present, previous_peer] =
            [present, previous_peer].map(|at| at.map(|at| (wide(at.ip()), at.port())));
        Self {
            state: OPEN.into(),
            address: Default::default(),
            present,
            earlier: [None; EARLIER_SOURCES],
            previous_peer,
            token,
            reported: false.into(),
            reports,
        }
    }

    /// A copy in the same state, for a dry run. It does not report when it closes.
    pub fn detached(&self) -> Self {
        Self {
            state: self.state.load(Acquire).into(),
            address: self.address.each_ref().map(|half| half.load(Relaxed).into()),
            reported: true.into(),
            reports: self.reports.clone(),
            ..*self
        }
    }

    /// Whether `source` is the previous peer that this latch was made to refuse.
    pub fn bars_previous_peer(&self, source: Option<SocketAddr>) -> bool {
        self.previous_peer == source.map(|at| (wide(at.ip()), at.port()))
    }

    pub fn is_open(&self) -> bool {
        self.state.load(Relaxed) == OPEN
    }

    fn endpoint(&self) -> Option<Endpoint> {
        let state = Some(self.state.load(Acquire)).filter(|state| state & CLOSED != 0)?;
        let [high, low] = self.address.each_ref().map(|half| u128::from(half.load(Relaxed)));
        Some(((high << 64 | low).to_be_bytes(), state as u16))
    }

    /// The source to which it has latched, once it is closed.
    pub fn source(&self) -> Option<SocketAddr> {
        self.endpoint().map(|(address, port)| (Ipv6Addr::from(address).to_canonical(), port).into())
    }

    /// Offers the source of a packet that has passed every filter. Returns whether the packet goes on.
    pub fn admits(&self, address: [u8; 16], port: u16) -> bool {
        let source = Some((address, port));
        if self.is_open() {
            let ip = Ipv6Addr::from(address).to_canonical();
            if source == self.present || self.earlier.contains(&source) {
                return true;
            } else if source == self.previous_peer || !can_be_sent_to((ip, port).into()) {
                return false;
            } else if self.state.compare_exchange(OPEN, CLOSING, Relaxed, Relaxed).is_ok() {
                let bits = u128::from_be_bytes(address);
                self.address[0].store((bits >> 64) as u64, Relaxed);
                self.address[1].store(bits as u64, Relaxed);
                self.state.store(CLOSED | u32::from(port), Release);
            }
        }
        let has_won = self.endpoint() == source;
        // If the queue is full, a later packet tries again.
        if has_won && !self.reported.load(Relaxed) {
            self.reported.store(self.reports.push(self.token).is_ok(), Relaxed);
        }
        has_won
    }
}

/// Makes `latch` relay the packets of the `earlier` sources while it is open, and let none of them
/// win. It is a function so that it stays out of the stable interface of [`Latch`].
pub fn passing_over(latch: Latch, earlier: &[SocketAddr]) -> Latch {
    Latch { earlier: endpoints(earlier), ..latch }
}

/// Whether a latch was made by [`passing_over`] with these sources.
pub fn passes_over(latch: &Latch, earlier: &[SocketAddr]) -> bool {
    latch.earlier == endpoints(earlier)
}
