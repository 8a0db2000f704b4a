//! The media time-out, checked against the gateway's packet counters before it ends a session.

use std::time::{Duration, Instant};

use tidegate_h248::ast::{Reply, Verb};

use super::gateway::{Purpose, is_unknown};
use super::timers::Timer;
use super::{EndCause, Pdfe};
use crate::rw::{read, write};
use crate::spec::{SessionId, SessionSpec};

/// How long the counters must stand still after the gateway has reported the time-out.
const CONFIRMATION: Duration = Duration::from_secs(1);
/// The media time-outs of a session that has none of its own: open both ways, and otherwise.
const TWO_WAY_TIMEOUT: Duration = Duration::from_secs(60);
const ON_HOLD_TIMEOUT: Duration = Duration::from_secs(3600);
/// A sample that has not come by then is asked for again.
const SAMPLE_TIMEOUT: Duration = Duration::from_secs(5);

pub(super) struct MediaCheck {
    /// How long the counters must stand still.
    needed: Duration,
    /// It goes on after a packet, because the gateway has no time-out of its own for this session.
    is_lasting: bool,
    /// The last count of packets, and since when it has been the same.
    quiet: Option<(u64, Instant)>,
}

pub(super) fn media_timeout(spec: &SessionSpec) -> Duration {
    match spec.media_timeout {
        Some(seconds) => Duration::from_secs(seconds.into()),
        None if spec.has_two_way_media() => TWO_WAY_TIMEOUT,
        None => ON_HOLD_TIMEOUT,
    }
}

impl Pdfe {
    /// Follows `adid/ipstop`. The report may be old, or come from a gateway that stood still, and
    /// the media may have come back since.
    pub(super) fn confirm_silence(&mut self, now: Instant, id: SessionId) {
        self.start_check(
            now,
            id,
            MediaCheck { needed: CONFIRMATION, is_lasting: false, quiet: None },
        );
    }

    /// For a session that no signalling may come to end.
    pub(super) fn watch_media(&mut self, now: Instant, id: SessionId) {
        let Some(session) = self.sessions.get(&id) else { return };
        let needed = media_timeout(&session.record.spec);
        self.start_check(now, id, MediaCheck { needed, is_lasting: true, quiet: None });
    }

    fn start_check(&mut self, now: Instant, id: SessionId, check: MediaCheck) {
        let Some(session) = self.sessions.get_mut(&id) else { return };
        if session.is_active() && session.media_check.is_none() {
            session.media_check = Some(Box::new(check));
            self.request_sample(now, id);
        }
    }

    /// Signalling has changed the session, so the gateway's report is about what it was before.
    pub(super) fn forget_reported_silence(&mut self, id: SessionId) {
        if let Some(session) = self.sessions.get_mut(&id) {
            session.media_check.take_if(|check| !check.is_lasting);
        }
    }

    pub(super) fn request_sample(&mut self, now: Instant, id: SessionId) {
        let Some(session) = self.sessions.get(&id).filter(|one| one.media_check.is_some()) else {
            return;
        };
        let gateway = &mut self.gateways[session.gateway];
        if let Some(context) = session.context.as_ref().filter(|_| gateway.is_responsive(now)) {
            let audit = write::statistics(Verb::AuditValue, context);
            gateway.association.request(now, Purpose::Sample(id), audit);
        }
        self.timers.set(id, Timer::Silence, now + SAMPLE_TIMEOUT);
    }

    pub(super) fn handle_sample(&mut self, now: Instant, id: SessionId, reply: &Reply) {
        let Some(session) = self.sessions.get_mut(&id) else { return };
        let Some(check) = &mut session.media_check else { return };
        // What `adid/ipstop` counts on side 0. A context that is gone passes nothing.
        let packets = match (read::traffic(reply).next(), reply.error()) {
            (Some(traffic), _) => {
                traffic.packets_in.wrapping_add(traffic.packets_out).wrapping_add(traffic.policed)
            }
            (None, Some(error)) if is_unknown(error) => 0,
            (None, _) => return,
        };
        match check.quiet {
            Some((earlier, since)) if earlier == packets => {
                if now - since >= check.needed && session.operation.is_none() {
                    return self.abort(now, id, EndCause::Silence);
                }
            }
            Some(_) if !check.is_lasting => return session.media_check = None,
            _ => check.quiet = Some((packets, now)),
        }
        let interval = (check.needed / 4).max(CONFIRMATION);
        self.timers.set(id, Timer::Silence, now + interval);
    }
}
