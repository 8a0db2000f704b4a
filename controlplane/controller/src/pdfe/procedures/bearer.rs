//! Tells a session's owner when its bearer is lost and when it has recovered (clause 9.1.1.2.1).
//! The session itself stays, because its realm or its gateway may come back.

use std::time::Instant;

use crate::pdfe::outcome::{BearerEvent, Notice};
use crate::pdfe::session::Session;
use crate::pdfe::{BATCH_SIZE, Pdfe};
use crate::rw::RealmState;
use crate::spec::SessionId;

impl Pdfe {
    /// A gateway reports that a realm has gone or come back.
    pub(super) fn set_realm(&mut self, index: usize, change: RealmState) {
        let gateway = &mut self.gateways[index];
        if gateway.realms.update(change) {
            gateway.bearer_review = Some(0);
        }
    }

    /// Whether the gateway itself has shown that it cannot relay this session now.
    pub(super) fn lacks_bearer(&self, session: &Session) -> bool {
        let gateway = &self.gateways[session.gateway];
        session.lost_since.is_some()
            || gateway.has_left
            || gateway.realms.resolve(&session.record.spec.realms).is_none()
    }

    /// Whether a session's gateway cannot serve it, so that a new offer is better served by a new
    /// session.
    pub(crate) fn needs_new_gateway(&self, now: Instant, session: &Session) -> bool {
        self.lacks_bearer(session) || self.gateways[session.gateway].is_unreachable(now)
    }

    /// Tells the owner if the session has lost its bearer, or has it again.
    pub(super) fn review_bearer(&mut self, id: SessionId) {
        let is_lost = self.sessions.get(id).is_some_and(|session| self.lacks_bearer(session));
        let Some(session) = self.sessions.get_mut(id).filter(|session| session.is_active()) else {
            return;
        };
        if std::mem::replace(&mut session.is_reported_lost, is_lost) != is_lost {
            let bearer = if is_lost { BearerEvent::Lost } else { BearerEvent::Recovered };
            self.notices.push_back(Notice::Bearer(id, bearer));
        }
    }

    /// Reviews the next batch of a gateway's sessions, if a review is in progress.
    pub(super) fn review_bearers(&mut self, index: usize) {
        let gateway = &mut self.gateways[index];
        let Some(first) = gateway.bearer_review else { return };
        let mut rest = gateway.sessions.range(first..).copied();
        let batch: Vec<_> = rest.by_ref().take(BATCH_SIZE).collect();
        gateway.bearer_review = rest.next();
        for id in batch {
            self.review_bearer(id);
        }
    }
}
