//! The workers' clock. It counts from the moment at which the data plane started, and each worker
//! reads it once for a burst. This module only converts times; it reads no clock itself.

use std::time::Duration;

use tidegate_shared::internal::Millis;

/// Sixteenths of a nanosecond since the data plane started. 64 bits last 36 years.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Ticks(pub(crate) u64);

pub(crate) const TICKS_PER_SECOND: u64 = 16_000_000_000;

impl Ticks {
    pub(crate) const ZERO: Self = Self(0);

    pub(crate) fn nanoseconds(self) -> u64 {
        self.0 / 16
    }

    #[inline]
    pub(crate) fn millis(self) -> Millis {
        (self.0 / (TICKS_PER_SECOND / 1000)) as Millis
    }

    pub(crate) fn seconds(self) -> u64 {
        self.0 / TICKS_PER_SECOND
    }
}

impl From<Duration> for Ticks {
    #[inline]
    fn from(elapsed: Duration) -> Self {
        Self(elapsed.as_secs() * TICKS_PER_SECOND + u64::from(elapsed.subsec_nanos()) * 16)
    }
}
