//! Counts the packets that the gateway as a whole has forwarded and dropped. Each worker writes its
//! own counters, and the control thread adds them up. The counts of single flows are in their
//! states.

use std::fmt;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use tidegate_shared::DropCause;

const REASONS: usize = DropCause::ALL.len();

/// One worker's totals. Only that worker writes them, so a plain load and store will do.
#[repr(align(128))]
pub(crate) struct WorkerCounters {
    forwarded: AtomicU64,
    dropped: [AtomicU64; REASONS],
    /// The time that it has spent on packets, in nanoseconds.
    busy: AtomicU64,
}

// `Default` can be derived only for arrays of up to 32 elements.
impl Default for WorkerCounters {
    fn default() -> Self {
        let dropped = [const { AtomicU64::new(0) }; REASONS];
        Self { forwarded: 0.into(), dropped, busy: 0.into() }
    }
}

impl WorkerCounters {
    #[inline]
    pub(crate) fn add_forwarded(&self, packets: u64) {
        self.forwarded.store(self.forwarded.load(Relaxed) + packets, Relaxed);
    }

    #[inline]
    pub(crate) fn count_drop(&self, reason: DropCause) {
        let counter = &self.dropped[reason as usize];
        counter.store(counter.load(Relaxed) + 1, Relaxed);
    }

    pub(crate) fn set_busy(&self, in_all: Duration) {
        self.busy.store(in_all.as_nanos() as u64, Relaxed);
    }

    pub(crate) fn add_to(&self, counts: &mut Counts) {
        let forwarded = self.forwarded.load(Relaxed);
        counts.forwarded_by_worker.push(forwarded);
        counts.busy.push(Duration::from_nanos(self.busy.load(Relaxed)));
        for (total, counter) in counts.dropped.iter_mut().zip(&self.dropped) {
            *total += counter.load(Relaxed);
        }
    }
}

/// Totals since the start.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Counts {
    forwarded_by_worker: Vec<u64>,
    busy: Vec<Duration>,
    dropped: [u64; REASONS],
}

impl Default for Counts {
    fn default() -> Self {
        Self { forwarded_by_worker: Vec::new(), busy: Vec::new(), dropped: [0; REASONS] }
    }
}

impl Counts {
    pub fn forwarded(&self) -> u64 {
        self.forwarded_by_worker.iter().sum()
    }

    /// For each worker, the packets that it has sent and the time that it has spent on packets.
    pub fn by_worker(&self) -> impl Iterator<Item = (u64, Duration)> {
        self.forwarded_by_worker.iter().copied().zip(self.busy.iter().copied())
    }

    pub fn dropped_for(&self, reason: DropCause) -> u64 {
        self.dropped[reason as usize]
    }

    pub fn by_name(&self) -> impl Iterator<Item = (String, u64)> {
        let workers = self
            .forwarded_by_worker
            .iter()
            .enumerate()
            .map(|(worker, &packets)| (format!("worker{worker}"), packets));
        let dropped = DropCause::ALL.iter().map(|&why| (why.name().into(), self.dropped_for(why)));
        [("forwarded".into(), self.forwarded())].into_iter().chain(workers).chain(dropped)
    }

    pub(crate) fn add_dropped(&mut self, reason: DropCause, packets: u64) {
        self.dropped[reason as usize] += packets;
    }
}

/// `name=value` pairs.
impl fmt::Display for Counts {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let pairs: Vec<_> = self.by_name().map(|(name, value)| format!("{name}={value}")).collect();
        f.write_str(&pairs.join(" "))
    }
}
