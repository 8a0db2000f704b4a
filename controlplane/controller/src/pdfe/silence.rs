//! The media time-out, checked against the gateway's packet counters before it ends a session.

use std::time::{Duration, Instant};

use tidegate_h248::ast::{Reply, Verb};

use super::gateway::{Purpose, is_unknown};
use super::timers::Timer;
use super::{Cause, Pdfe};
use crate::rw::{read, write};
use crate::terms::{SessionId, Terms};

/// How long the counters must stand still after the gateway has reported the time-out.
const CONFIRMATION: Duration = Duration::from_secs(1);
/// The media time-outs of a session that has none of its own: open both ways, and otherwise.
const TALKING: Duration = Duration::from_secs(60);
const ON_HOLD: Duration = Duration::from_secs(3600);
/// A sample that has not come by then is asked for again.
const SAMPLE_PATIENCE: Duration = Duration::from_secs(5);

pub(super) struct SilenceCheck {
    /// How long the counters must stand still.
    needed: Duration,
    /// It goes on after a packet, because the gateway has no time-out of its own for this session.
    is_lasting: bool,
    /// The last count of packets, and since when it has been the same.
    quiet: Option<(u64, Instant)>,
}

pub(super) fn media_timeout(terms: &Terms) -> Duration {
    match terms.silence {
        Some(seconds) => Duration::from_secs(seconds.into()),
        None if terms.is_talking() => TALKING,
        None => ON_HOLD,
    }
}

impl Pdfe {
    /// Follows `adid/ipstop`. The report may be old, or come from a gateway that stood still, and
    /// the media may have come back since.
    pub(super) fn confirm_silence(&mut self, now: Instant, id: SessionId) {
        self.start_check(
            now,
            id,
            SilenceCheck { needed: CONFIRMATION, is_lasting: false, quiet: None },
        );
    }

    /// For a session that no signalling may come to end.
    pub(super) fn watch_media(&mut self, now: Instant, id: SessionId) {
        let Some(session) = self.sessions.get(&id) else { return };
        let needed = media_timeout(&session.record.terms);
        self.start_check(now, id, SilenceCheck { needed, is_lasting: true, quiet: None });
    }

    fn start_check(&mut self, now: Instant, id: SessionId, check: SilenceCheck) {
        let Some(session) = self.sessions.get_mut(&id) else { return };
        if session.stands() && session.silence_check.is_none() {
            session.silence_check = Some(Box::new(check));
            self.request_sample(now, id);
        }
    }

    /// Signalling has changed the session, so the gateway's report is about what it was before.
    pub(super) fn forget_reported_silence(&mut self, id: SessionId) {
        if let Some(session) = self.sessions.get_mut(&id) {
            session.silence_check.take_if(|check| !check.is_lasting);
        }
    }

    pub(super) fn request_sample(&mut self, now: Instant, id: SessionId) {
        let Some(session) = self.sessions.get(&id).filter(|one| one.silence_check.is_some()) else {
            return;
        };
        let gateway = &mut self.gateways[session.gateway];
        if let Some(place) = session.place.as_ref().filter(|_| gateway.answers(now)) {
            let audit = write::count(Verb::AuditValue, place);
            gateway.association.request(now, Purpose::Sample(id), audit);
        }
        self.timers.set(id, Timer::Silence, now + SAMPLE_PATIENCE);
    }

    pub(super) fn handle_sample(&mut self, now: Instant, id: SessionId, reply: &Reply) {
        let Some(session) = self.sessions.get_mut(&id) else { return };
        let Some(check) = &mut session.silence_check else { return };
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
                if now - since >= check.needed && session.work.is_none() {
                    return self.abort(now, id, Cause::Silence);
                }
            }
            Some(_) if !check.is_lasting => return session.silence_check = None,
            _ => check.quiet = Some((packets, now)),
        }
        let interval = (check.needed / 4).max(CONFIRMATION);
        self.timers.set(id, Timer::Silence, now + interval);
    }
}
