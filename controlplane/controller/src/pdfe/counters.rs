//! Owns what the PD-FE has counted since its start. The metrics and ng's `statistics` read these
//! counters, and no decision depends on them except through `adopted`, which also numbers the
//! adopted sessions.

use super::outcome::EndCause;
use super::session::{Ended, Session};

#[derive(Default)]
pub(crate) struct Counters {
    pub(crate) opened: u64,
    pub(crate) refused: u64,
    pub(crate) aborted: u64,
    /// Sessions that a gateway had lost, and has been given again.
    pub(crate) restored: u64,
    /// Sessions of an earlier controller that an audit has found.
    pub(crate) adopted: u64,
    pub(crate) rsvp_granted: u64,
    pub(crate) rsvp_refused: u64,
    pub(crate) ended: EndedCounters,
}

/// Totals of the sessions that have ended. Each session counts under one of the first six fields,
/// by its cause.
#[derive(Default)]
pub(crate) struct EndedCounters {
    pub(crate) released: u64,
    pub(crate) timed_out: u64,
    pub(crate) timed_out_on_hold: u64,
    pub(crate) unanswered: u64,
    pub(crate) lasted_too_long: u64,
    pub(crate) forced: u64,
    /// The sessions in which no side, one side and both sides had sent packets.
    pub(crate) by_sides_heard: [u64; 3],
    /// The packets that the sessions relayed.
    pub(crate) packets: u64,
    pub(crate) octets: u64,
    pub(crate) dropped: u64,
    /// The sum of the sessions' durations.
    pub(crate) milliseconds: u64,
}

impl EndedCounters {
    /// Counts a session, once its usage is final.
    pub(super) fn add(&mut self, session: &Session) {
        let Some(Ended { cause, at }) = &session.ended else { return };
        *match cause {
            EndCause::Released | EndCause::Expired => &mut self.released,
            EndCause::MediaTimeout if session.record.spec.has_two_way_media() => {
                &mut self.timed_out
            }
            EndCause::MediaTimeout | EndCause::NotRestored(_) => &mut self.timed_out_on_hold,
            EndCause::Unanswered => &mut self.unanswered,
            EndCause::LastedTooLong => &mut self.lasted_too_long,
            EndCause::Preempted | EndCause::Detached | EndCause::Link(_) | EndCause::NoPath(_) => {
                &mut self.forced
            }
        } += 1;
        self.by_sides_heard[session.traffic.iter().filter(|side| side.packets_in > 0).count()] += 1;
        for side in session.traffic.iter() {
            self.packets = self.packets.saturating_add(side.packets_out);
            self.octets = self.octets.saturating_add(side.octets_out);
            self.dropped = self.dropped.saturating_add(side.filtered).saturating_add(side.policed);
        }
        self.milliseconds =
            self.milliseconds.saturating_add(at.saturating_sub(session.record.started));
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::sides::Side;
    use crate::spec::tests::record;

    #[test]
    fn a_media_time_out_counts_apart_if_the_call_was_on_hold() {
        let (mut counters, mut session) =
            (EndedCounters::default(), Session::new(record(1, "a"), 0));
        session.ended = Some(Ended { cause: EndCause::MediaTimeout, at: 2500 });
        session.traffic[Side::A].packets_in = 1;
        counters.add(&session);
        session.record.spec.media[0].gates[Side::A.inbound()] = false;
        counters.add(&session);
        assert_eq!((counters.timed_out, counters.timed_out_on_hold), (1, 1));
        assert_eq!((counters.by_sides_heard, counters.milliseconds), ([0, 2, 0], 5000));
    }
}
