//! A histogram of how long transactions take to be answered, for the metrics. The caller measures
//! the times.

use std::time::Duration;

/// A histogram.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Latencies {
    /// For each of `BOUNDS`, and then for the rest.
    counts: [u64; Self::BOUNDS.len() + 1],
    pub sum: Duration,
}

impl Latencies {
    /// Microseconds. Controllers repeat a request after some 200 ms.
    const BOUNDS: [u32; 12] = [
        100, 250, 500, 1_000, 2_500, 5_000, 10_000, 25_000, 100_000, 250_000, 1_000_000, 5_000_000,
    ];

    pub fn record(&mut self, taken: Duration) {
        self.counts
            [Self::BOUNDS.partition_point(|&bound| u128::from(bound) < taken.as_micros())] += 1;
        self.sum = self.sum.saturating_add(taken);
    }

    pub fn count(&self) -> u64 {
        self.counts.iter().sum()
    }

    /// Each bound, with how many took no longer.
    pub fn cumulative(&self) -> impl Iterator<Item = (Duration, u64)> {
        Self::BOUNDS.into_iter().zip(self.counts).scan(0, |total, (bound, count)| {
            *total += count;
            Some((Duration::from_micros(bound.into()), *total))
        })
    }
}
