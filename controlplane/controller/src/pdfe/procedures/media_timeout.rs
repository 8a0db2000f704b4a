//! Ends a session whose media has stopped. It samples the session's packet counters on the gateway,
//! and a [`MediaCheck`] judges them. While the gateway does not answer there are no samples, so the
//! session stays.

use std::time::{Duration, Instant};

use tidegate_h248::ast::{Reply, Verb};

use crate::pdfe::Pdfe;
use crate::pdfe::gateway::Purpose;
use crate::pdfe::media_check::{MediaCheck, MediaVerdict};
use crate::pdfe::outcome::EndCause;
use crate::pdfe::timers::Timer;
use crate::rw::read::{self, is_unknown_context};
use crate::rw::write;
use crate::spec::SessionId;

/// A sample that has not come within this time is asked for again.
const SAMPLE_TIMEOUT: Duration = Duration::from_secs(5);

impl Pdfe {
    /// Checks the gateway's report `adid/ipstop`. The report may be old, or come from a gateway
    /// that was paused, and the media may have come back since.
    pub(super) fn confirm_silence(&mut self, now: Instant, id: SessionId) {
        self.start_check(now, id, MediaCheck::confirmation());
    }

    /// Runs the media time-out here, for a session that no signalling may come to end.
    pub(super) fn watch_media(&mut self, now: Instant, id: SessionId) {
        let Some(session) = self.sessions.get(id) else { return };
        self.start_check(now, id, MediaCheck::continuous(&session.record.spec));
    }

    fn start_check(&mut self, now: Instant, id: SessionId, check: MediaCheck) {
        let Some(session) = self.sessions.get_mut(id) else { return };
        if session.is_active() && session.media_check.is_none() {
            session.media_check = Some(Box::new(check));
            self.request_sample(now, id);
        }
    }

    /// Drops the check of a reported time-out. Signalling has changed the session since, so the
    /// report is out of date.
    pub(super) fn forget_reported_silence(&mut self, id: SessionId) {
        if let Some(session) = self.sessions.get_mut(id) {
            session.media_check.take_if(|check| !check.is_continuous);
        }
    }

    pub(super) fn request_sample(&mut self, now: Instant, id: SessionId) {
        let Some(session) = self.sessions.get(id).filter(|one| one.media_check.is_some()) else {
            return;
        };
        let gateway = &mut self.gateways[session.gateway];
        if let Some(context) = session.context.as_ref().filter(|_| gateway.is_responsive(now)) {
            let audit = write::statistics(Verb::AuditValue, context);
            gateway.association.request(now, Purpose::Sample(id), audit);
        }
        self.timers.set(id, Timer::MediaSample, now + SAMPLE_TIMEOUT);
    }

    pub(super) fn handle_sample(&mut self, now: Instant, id: SessionId, reply: &Reply) {
        let Some(session) = self.sessions.get_mut(id) else { return };
        let Some(check) = &mut session.media_check else { return };
        // These are the packets that `adid/ipstop` watches on side A. A context that is gone passes
        // nothing.
        let packets = match (read::traffic(reply).next(), reply.error()) {
            (Some(traffic), _) => {
                traffic.packets_in.wrapping_add(traffic.packets_out).wrapping_add(traffic.policed)
            }
            (None, Some(error)) if is_unknown_context(error) => 0,
            (None, _) => return,
        };
        match check.sample(now, packets) {
            MediaVerdict::Stopped if session.operation.is_none() => {
                self.abort(now, id, EndCause::MediaTimeout)
            }
            MediaVerdict::Flowing => session.media_check = None,
            // An operation in progress may be about to change the session, so its end can wait.
            MediaVerdict::Stopped | MediaVerdict::Undecided => {
                self.timers.set(id, Timer::MediaSample, now + check.interval())
            }
        }
    }
}
