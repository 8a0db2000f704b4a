//! Decides from samples of a session's packet counters whether its media has stopped. A gateway's
//! own report of a media time-out may be old, so no session ends on that report alone.
//!
//! A [`MediaCheck`] owns the samples of one session. The media time-out procedure fetches them.

use std::time::{Duration, Instant};

use crate::spec::SessionSpec;

/// How long the counters must stand still after the gateway has reported the time-out.
const CONFIRMATION: Duration = Duration::from_secs(1);
/// The media time-outs of a session that has none of its own: while it is open both ways, and
/// otherwise.
const TWO_WAY_TIMEOUT: Duration = Duration::from_secs(60);
const ON_HOLD_TIMEOUT: Duration = Duration::from_secs(3600);

/// How long a session may pass no packet.
pub(super) fn media_timeout(spec: &SessionSpec) -> Duration {
    match spec.media_timeout {
        Some(seconds) => Duration::from_secs(seconds.into()),
        None if spec.has_two_way_media() => TWO_WAY_TIMEOUT,
        None => ON_HOLD_TIMEOUT,
    }
}

pub(super) struct MediaCheck {
    /// How long the counters must stand still.
    needed: Duration,
    /// The check goes on after a packet, because the gateway has no time-out of its own for this
    /// session.
    pub(super) is_continuous: bool,
    /// The last count of packets, and since when it has been the same.
    unchanged: Option<(u64, Instant)>,
}

#[derive(Debug, PartialEq)]
pub(super) enum MediaVerdict {
    /// No packet has passed for as long as is needed.
    Stopped,
    /// Packets pass, so the gateway's report is out of date and the check is over.
    Flowing,
    /// Another sample is needed.
    Undecided,
}

impl MediaCheck {
    /// A check of the time-out that a gateway has reported.
    pub(super) fn confirmation() -> Self {
        Self { needed: CONFIRMATION, is_continuous: false, unchanged: None }
    }

    /// A check that runs the session's whole media time-out in the controller.
    pub(super) fn continuous(spec: &SessionSpec) -> Self {
        Self { needed: media_timeout(spec), is_continuous: true, unchanged: None }
    }

    /// The time between two samples.
    pub(super) fn interval(&self) -> Duration {
        (self.needed / 4).max(CONFIRMATION)
    }

    pub(super) fn sample(&mut self, now: Instant, packets: u64) -> MediaVerdict {
        match self.unchanged {
            Some((earlier, since)) if earlier == packets => {
                if now - since >= self.needed {
                    return MediaVerdict::Stopped;
                }
            }
            Some(_) if !self.is_continuous => return MediaVerdict::Flowing,
            _ => self.unchanged = Some((packets, now)),
        }
        MediaVerdict::Undecided
    }
}

#[cfg(test)]
mod tests {
    use super::MediaVerdict::*;
    use super::*;
    use crate::spec::tests::record;

    #[test]
    fn a_reported_time_out_is_confirmed_only_by_counters_that_stand_still() {
        for (later_count, verdict) in [(5, Stopped), (6, Flowing)] {
            let (mut check, now) = (MediaCheck::confirmation(), Instant::now());
            assert_eq!(check.sample(now, 5), Undecided);
            assert_eq!(check.sample(now + check.interval(), later_count), verdict);
        }
    }

    #[test]
    fn a_continuous_check_starts_again_after_a_packet() {
        let (mut check, now) = (MediaCheck::continuous(&record(1, "a").spec), Instant::now());
        let samples = [(0, 5), (59, 6), (118, 6), (119, 6)];
        let verdicts = samples
            .map(|(second, packets)| check.sample(now + Duration::from_secs(second), packets));
        assert_eq!(verdicts, [Undecided, Undecided, Undecided, Stopped]);
    }
}
