//! Charges packets to token buckets (RFC 2216).
//!
//! A bucket is kept in the virtual-scheduling form: one word says when it will be full again. That
//! makes a charge one compare-and-swap, so the rate holds however many workers see the flow. This
//! module writes only the words that it is given, and uses only `clock`.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use tidegate_shared::{Bucket, Policer};

use crate::clock::{TICKS_PER_SECOND, Ticks};

/// When each of a flow's buckets will be full again. It is the type of `FlowState::full_at`.
pub(crate) type FullAt = [AtomicU64; 2];
/// Positions in a [`FullAt`].
pub(crate) const SUSTAINED: usize = 0;
const PEAK: usize = 1;

/// Fraction bits of `per_byte`. With 12, a 64 KiB packet at 1 byte/s still fits 64 bits.
const FRACTION: u32 = 12;
/// The greatest depth of a bucket, which is about two years. It keeps sums of times from
/// overflowing.
const DEEPEST: u64 = 1 << 60;

/// One bucket's rate and depth, as times on the workers' clock.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Scale {
    /// The time that one byte costs, with `FRACTION` bits. It is 0 when the bucket is absent.
    per_byte: u64,
    depth: u64,
}

impl Scale {
    fn new(bucket: Bucket) -> Self {
        let Some(per_byte) = (TICKS_PER_SECOND << FRACTION).checked_div(bucket.rate.into()) else {
            return Self { per_byte: 1 << FRACTION, depth: 0 };
        };
        let depth = (u128::from(per_byte) * u128::from(bucket.depth)) >> FRACTION;
        Self { per_byte, depth: depth.min(DEEPEST.into()) as u64 }
    }

    #[inline]
    fn cost(self, bytes: u32) -> u64 {
        (self.per_byte * u64::from(bytes)) >> FRACTION
    }

    /// When the bucket would be full again after a packet, if the packet fits. An absent bucket takes all.
    #[inline(always)]
    fn after(self, full_at: &AtomicU64, now: Ticks, bytes: u32) -> Option<u64> {
        let lack = full_at.load(Relaxed).saturating_sub(now.0) + self.cost(bytes);
        (lack <= self.depth || self.per_byte == 0).then_some(now.0 + lack)
    }

    /// Charges a packet to the only bucket of a flow that the caller has to itself.
    #[inline(always)]
    pub(crate) fn admit_alone(self, full_at: &AtomicU64, now: Ticks, bytes: u32) -> bool {
        self.after(full_at, now, bytes).map(|at| full_at.store(at, Relaxed)).is_some()
    }

    /// Gives the time at which the packet fits, unless that is more than `max_delay` away.
    #[inline]
    fn charge(
        self,
        full_at: &AtomicU64,
        now: Ticks,
        bytes: u32,
        max_delay: Ticks,
    ) -> Option<Ticks> {
        if self.per_byte == 0 {
            return Some(now);
        }
        let cost = self.cost(bytes);
        let charged = |at: u64| {
            Some(at.max(now.0) + cost)
                .filter(|at| at - now.0 <= self.depth + max_delay.0 && cost <= self.depth)
        };
        let before = full_at.try_update(Relaxed, Relaxed, charged).ok()?;
        Some(now.max(Ticks((before.max(now.0) + cost).saturating_sub(self.depth))))
    }
}

/// A compiled [`Policer`]. The levels of its buckets are kept apart, in a [`FullAt`].
#[derive(Clone, Copy, Debug)]
pub(crate) struct Buckets {
    sustained: Scale,
    peak: Scale,
}

impl Buckets {
    pub(crate) fn new(policer: Policer) -> Self {
        let scale = |bucket: Option<Bucket>| bucket.map(Scale::new).unwrap_or_default();
        Self { sustained: scale(policer.sustained), peak: scale(policer.peak) }
    }

    /// Sets `full_at` to lack as many bytes under these buckets as `was` does under the `old` ones.
    pub(crate) fn rescale_from(&self, full_at: &FullAt, now: Ticks, old: Self, was: &FullAt) {
        for (at, new, old) in
            [(SUSTAINED, self.sustained, old.sustained), (PEAK, self.peak, old.peak)]
        {
            let lack =
                u128::from(was[at].load(Relaxed).saturating_sub(now.0)) * u128::from(new.per_byte);
            let lack = lack.checked_div(old.per_byte.into()).unwrap_or(0).min(DEEPEST.into());
            full_at[at].store(now.0 + lack as u64, Relaxed);
        }
    }

    pub(crate) fn sustained(&self) -> Scale {
        self.sustained
    }

    pub(crate) fn has_peak(&self) -> bool {
        self.peak.per_byte != 0
    }

    /// Like `admit`, and faster if the caller has the flow to itself.
    #[inline(always)]
    pub(crate) fn admit_as(
        &self,
        is_alone: bool,
        full_at: &FullAt,
        now: Ticks,
        bytes: u32,
    ) -> bool {
        if !is_alone {
            return self.admit(full_at, now, bytes);
        }
        let sustained = self.sustained.after(&full_at[SUSTAINED], now, bytes);
        let peak = self.peak.after(&full_at[PEAK], now, bytes);
        let (Some(sustained), Some(peak)) = (sustained, peak) else { return false };
        full_at[SUSTAINED].store(sustained, Relaxed);
        full_at[PEAK].store(peak, Relaxed);
        true
    }

    /// Charges a packet to both buckets, or to neither.
    #[inline]
    pub(crate) fn admit(&self, full_at: &FullAt, now: Ticks, bytes: u32) -> bool {
        self.schedule(full_at, now, bytes, Ticks::ZERO).is_some()
    }

    /// Charges a packet that can wait for up to `max_delay`. Gives the time at which it may leave.
    #[inline]
    pub(crate) fn schedule(
        &self,
        full_at: &FullAt,
        now: Ticks,
        bytes: u32,
        max_delay: Ticks,
    ) -> Option<Ticks> {
        let Self { sustained, peak } = *self;
        let first = sustained.charge(&full_at[SUSTAINED], now, bytes, max_delay)?;
        let second = peak.charge(&full_at[PEAK], now, bytes, max_delay);
        if second.is_none() {
            full_at[SUSTAINED].fetch_sub(sustained.cost(bytes), Relaxed);
        }
        Some(first.max(second?))
    }
}

#[cfg(test)]
mod tests {
    use std::time::Duration;

    use super::*;

    fn bucket(rate: u32, depth: u32) -> Option<Bucket> {
        Some(Bucket { rate, depth })
    }

    /// Offers ten packets of 100 bytes each millisecond for a second.
    fn admitted(policer: Policer, is_alone: bool) -> usize {
        let full_at = &Default::default();
        let times = (0..=1000).flat_map(|ms| (0..10).map(move |_| Duration::from_millis(ms)));
        times
            .filter(|&now| Buckets::new(policer).admit_as(is_alone, full_at, now.into(), 100))
            .count()
    }

    #[test]
    fn a_flood_gets_the_depth_and_then_the_rate() {
        for (sustained, peak, expected) in [
            (None, None, 10_010),
            (bucket(10_000, 2_000), None, 120),
            (None, bucket(5_000, 300), 53),
            // What the peak bucket refuses must not drain the other one.
            (bucket(10_000, 2_000), bucket(20_000, 100), 120),
            (bucket(10_000, 50_000), bucket(20_000, 100), 201),
            (bucket(10_000, 99), None, 0),
            (bucket(0, 10_000), None, 0),
            (bucket(1, u32::MAX), bucket(u32::MAX, u32::MAX), 10_010),
        ] {
            let policer = Policer { sustained, peak };
            assert_eq!(
                [false, true].map(|alone| admitted(policer, alone)),
                [expected; 2],
                "{policer:?}"
            );
        }
    }

    #[test]
    fn workers_share_one_allowance() {
        let buckets = Buckets::new(Policer { sustained: bucket(1_000, 5_000_000), peak: None });
        let full_at = Default::default();
        let offer = || (0..100_000).filter(|_| buckets.admit(&full_at, Ticks(0), 100)).count();
        let total = std::thread::scope(|scope| {
            [scope.spawn(offer), scope.spawn(offer)].map(|t| t.join().unwrap())
        });
        assert_eq!(total[0] + total[1], 50_000);
    }
}
