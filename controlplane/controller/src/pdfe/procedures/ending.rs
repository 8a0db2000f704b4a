//! The only place where an active session comes to an end: by its owner's release, or by an abort.
//! Each needs an [`EndCause`], and that type lists all that may end a session.
//!
//! No cause exists for a gateway or an owner that is silent or refuses something, so neither can
//! end a call. A session that ends frees its resources at once, and stays in the table until its
//! gateway and its owner have confirmed that.

use std::time::{Duration, Instant};

use crate::pdfe::Pdfe;
use crate::pdfe::outcome::{EndCause, Notice, Refusal};
use crate::pdfe::session::{Ended, Operation, WriteReason};
use crate::pdfe::timers::Timer;
use crate::spec::SessionId;

/// How long a session that has ended waits for its gateway's last counters, and then for its
/// owner's release.
pub(super) const LINGER: Duration = Duration::from_secs(60);

impl Pdfe {
    /// The owner releases a session (clause 9.1.1.1.5). It is answered once the gateway has
    /// confirmed that, or after `timeout`. The release then goes on by itself.
    pub(crate) fn release(&mut self, now: Instant, id: SessionId, timeout: Duration) {
        self.end_replaced(now, id);
        self.end(now, id, EndCause::Released);
        match self.sessions.get_mut(id).map(|session| &mut session.operation) {
            Some(Some(Operation::Release { is_awaited })) => {
                *is_awaited = true;
                self.answer_within(now, id, timeout);
            }
            _ => self.notices.push_back(Notice::Done(id, Ok(()))),
        }
    }

    /// Releases and forgets a session whose owner has been answered already. No [`Notice::Done`]
    /// follows.
    pub(crate) fn release_without_reply(&mut self, now: Instant, id: SessionId) {
        self.fail_request(id, Refusal::Ended(EndCause::Released));
        self.end(now, id, EndCause::Released);
        self.forget(id);
    }

    /// Ends the sessions that this one supersedes. Signalling has moved the endpoints to this
    /// session, or has ended the call.
    pub(crate) fn end_replaced(&mut self, now: Instant, id: SessionId) {
        let mut successor = id;
        while let Some(old) = self.sessions.take_replaced(successor) {
            self.fail_request(old, Refusal::Ended(EndCause::Released));
            self.end(now, old, EndCause::Released);
            successor = old;
        }
    }

    /// Ends a session on the PD-FE's own decision, and tells its owner (clause 9.1.1.2).
    pub(super) fn abort(&mut self, now: Instant, id: SessionId, cause: EndCause) {
        let Some(session) = self.sessions.get(id).filter(|session| session.ended.is_none()) else {
            return;
        };
        let refusal = Refusal::Ended(cause.clone());
        let has_unique_name = session.record.spec.properties().has_unique_name;
        if session.is_opening() {
            return self.refuse_opening(id, refusal);
        }
        self.fail_request(id, refusal);
        if !has_unique_name {
            // The offer that was to move the call has had no answer, so the call is where it was.
            self.sessions.reinstate_replaced(id);
        }
        self.counters.aborted += 1;
        tracing::info!(session = id, cause = cause.to_string(), "a session was aborted");
        self.notices.push_back(Notice::Aborted(id, cause.clone()));
        self.end(now, id, cause);
    }

    /// Answers the request that a session is working on, before a release takes its place.
    fn fail_request(&mut self, id: SessionId, refusal: Refusal) {
        if self.sessions.get(id).is_some_and(|session| {
            matches!(session.write_reason(), Some(WriteReason::Change))
                || matches!(session.operation, Some(Operation::Measure))
        }) {
            self.notices.push_back(Notice::Done(id, Err(refusal)));
        }
    }

    /// Gives up a session that was never confirmed, and tells its owner why.
    pub(super) fn refuse_opening(&mut self, id: SessionId, refusal: Refusal) {
        if let Some(session) = self.remove(id) {
            self.gateways[session.gateway].discard(session.context);
        }
        self.counters.refused += 1;
        self.notices.push_back(Notice::Done(id, Err(refusal)));
    }

    fn end(&mut self, now: Instant, id: SessionId, cause: EndCause) {
        let at = self.wall_clock(now);
        let Some(session) = self.sessions.get_mut(id).filter(|session| session.ended.is_none())
        else {
            return;
        };
        (session.ended, session.refusal_count) = (Some(Ended { cause, at }), 0);
        (session.media_check, session.has_current_traffic) = (None, false);
        self.gateways[session.gateway].unindex_context(session.context.as_ref(), id);
        self.admission.ledger.release(id);
        self.timers.cancel_all(id);
        self.timers.set(id, Timer::Linger, now + LINGER);
        self.begin(now, id, Operation::Release { is_awaited: false });
    }
}
