//! Converts between the steady clock, on which all timers run, and the time of day.
//!
//! The gateway reads neither clock. Its owner tells it one moment on both, and it counts from there.

use std::time::{Duration, Instant, SystemTime};

use tidegate_h248::ast::TimeStamp;

#[derive(Clone, Copy)]
pub(crate) struct Clock {
    steady: Instant,
    wall: SystemTime,
}

impl Clock {
    pub(crate) fn new(steady: Instant, wall: SystemTime) -> Self {
        Self { steady, wall }
    }

    /// The moment at which the clock was set. It has passed, so as a deadline it means "at once".
    pub(crate) fn last_set(&self) -> Instant {
        self.steady
    }

    /// The time from 1970 to `moment`, which may lie before the clock was set.
    pub(crate) fn unix_time(&self, moment: Instant) -> Duration {
        let when_set = self.wall.duration_since(SystemTime::UNIX_EPOCH).unwrap_or_default();
        (when_set + moment.saturating_duration_since(self.steady))
            .saturating_sub(self.steady.saturating_duration_since(moment))
    }

    pub(crate) fn unix_millis(&self, moment: Instant) -> u64 {
        self.unix_time(moment).as_millis() as u64
    }

    /// The time stamp of Annex B.2, in UTC: `yyyymmdd`, and `hhmmss` with hundredths of a second.
    pub(crate) fn time_stamp(&self, now: Instant) -> TimeStamp {
        let moment =
            jiff::Timestamp::try_from(self.wall + now.saturating_duration_since(self.steady));
        let utc = jiff::tz::Offset::UTC.to_datetime(moment.unwrap_or_default());
        let digits =
            |parts: [i32; 4]| parts.iter().fold(0, |all, part| all * 100 + part.unsigned_abs());
        TimeStamp {
            date: digits([0, utc.year().into(), utc.month().into(), utc.day().into()]),
            time: digits([
                utc.hour().into(),
                utc.minute().into(),
                utc.second().into(),
                i32::from(utc.millisecond()) / 10,
            ]),
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn it_counts_forwards_and_backwards_from_when_it_was_set() {
        let (start, second) = (Instant::now(), Duration::from_secs(1));
        let clock =
            Clock::new(start + 10 * second, SystemTime::UNIX_EPOCH + 1_000_000_000 * second);
        assert_eq!(clock.unix_time(start), 999_999_990 * second);

        let stamp = clock.time_stamp(start + Duration::from_millis(12_340));
        assert_eq!((stamp.date, stamp.time), (20_010_909, 1_464_234));
    }
}
