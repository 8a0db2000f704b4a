//! What the PD-FE counts since its start.

use super::{EndCause, Session};

#[derive(Default)]
pub(crate) struct Counters {
    pub(crate) opened: u64,
    pub(crate) refused: u64,
    pub(crate) aborted: u64,
    pub(crate) restored: u64,
    pub(crate) adopted: u64,
    pub(crate) rsvp_granted: u64,
    pub(crate) rsvp_refused: u64,
    pub(crate) ended: EndedCounters,
}

/// The sessions that have ended.
#[derive(Default)]
pub(crate) struct EndedCounters {
    /// These six are by cause.
    pub(crate) released: u64,
    pub(crate) timed_out: u64,
    pub(crate) timed_out_on_hold: u64,
    pub(crate) unanswered: u64,
    pub(crate) lasted_too_long: u64,
    pub(crate) forced: u64,
    /// By how many of the two sides had sent anything.
    pub(crate) by_sides_heard: [u64; 3],
    /// The sums of what they relayed, of what was dropped, and of their durations.
    pub(crate) packets: u64,
    pub(crate) octets: u64,
    pub(crate) dropped: u64,
    pub(crate) milliseconds: u64,
}

impl EndedCounters {
    /// Call once its usage is final.
    pub(super) fn add(&mut self, session: &Session) {
        let Some((cause, at)) = &session.ended else { return };
        *match cause {
            EndCause::Released | EndCause::Expired => &mut self.released,
            EndCause::Silence if session.record.spec.has_two_way_media() => &mut self.timed_out,
            EndCause::Silence | EndCause::NotRestored(_) => &mut self.timed_out_on_hold,
            EndCause::Unanswered => &mut self.unanswered,
            EndCause::LastedTooLong => &mut self.lasted_too_long,
            EndCause::Preempted | EndCause::Detached | EndCause::Link(_) | EndCause::NoPath(_) => {
                &mut self.forced
            }
        } += 1;
        self.by_sides_heard[session.traffic.iter().filter(|side| side.packets_in > 0).count()] += 1;
        for side in &session.traffic {
            self.packets = self.packets.saturating_add(side.packets_out);
            self.octets = self.octets.saturating_add(side.octets_out);
            self.dropped = self.dropped.saturating_add(side.filtered).saturating_add(side.policed);
        }
        self.milliseconds =
            self.milliseconds.saturating_add(at.saturating_sub(session.record.started));
    }
}
