//! What the PD-FE has to tell a Diameter client: answers, RARs and ASRs.

use std::time::Instant;

use super::codec::Avp;
use super::dictionary::*;
use super::{Rs, client};
use crate::pdfe::{BearerEvent, EndCause, ExpiryOutcome, Notice, Pdfe};
use crate::spec::{AfSession, SessionId};

/// Specific-Action, as Gq' numbers it.
const SERVICE_INFORMATION_REQUEST: u32 = 0;
const LOSS_OF_BEARER: u32 = 2;
const RECOVERY_OF_BEARER: u32 = 3;
const RELEASE_OF_BEARER: u32 = 4;
const ESTABLISHMENT_OF_BEARER: u32 = 5;
const SUBSCRIBER_DETACHMENT: u32 = 6;
pub(super) const RESERVATION_EXPIRATION: u32 = 7;

impl Rs {
    /// Returns whether the client's peer is connected.
    fn send_to_client(
        &mut self,
        now: Instant,
        (client, waiting): (&AfSession, Option<SessionId>),
        command: u32,
        more: Vec<Avp>,
    ) -> bool {
        let route = [
            DESTINATION_REALM.bytes(client.realm.as_bytes()),
            DESTINATION_HOST.bytes(client.host.as_bytes()),
            AUTH_APPLICATION_ID.number(client.application),
        ];
        let session_id = SESSION_ID.bytes(client.session_id.as_bytes());
        self.peers.ask(
            now,
            (&client.peer, waiting),
            (command, client.application),
            session_id,
            route.into_iter().chain(more).collect(),
        )
    }

    /// An RAR, if the client has asked for this action.
    fn notify(
        &mut self,
        now: Instant,
        (id, client): (SessionId, &AfSession),
        action: u32,
        more: Vec<Avp>,
    ) -> bool {
        let avps = [RE_AUTH_REQUEST_TYPE.number(0), SPECIFIC_ACTION.number(action)]
            .into_iter()
            .chain(more)
            .collect();
        client.actions & 1 << action != 0
            && self.send_to_client(
                now,
                (client, (action == SERVICE_INFORMATION_REQUEST).then_some(id)),
                RE_AUTH,
                avps,
            )
    }

    pub(crate) fn handle_notice(&mut self, now: Instant, notice: Notice, pdfe: &mut Pdfe) {
        // News of a superseded session would be taken for news of its successor.
        let owner = |id| {
            let session = pdfe.sessions.get(&id).filter(|session| !session.is_superseded)?;
            client(&session.record.spec)
        };
        match notice {
            Notice::Done(id, outcome) => self.finish(now, id, outcome, pdfe),
            Notice::Aborted(id, cause) => {
                let Some(client) = owner(id) else { return };
                // Abort-Cause 0 is BEARER_RELEASED, and 2 is INSUFFICIENT_BEARER_RESOURCES.
                let (action, abort_cause) = match cause {
                    EndCause::Expired
                    | EndCause::Released
                    | EndCause::Silence
                    | EndCause::Unanswered
                    | EndCause::LastedTooLong => (None, 0),
                    EndCause::NotRestored(_) => (None, 2),
                    EndCause::Detached => (Some(SUBSCRIBER_DETACHMENT), 0),
                    EndCause::Preempted | EndCause::Link(_) | EndCause::NoPath(_) => {
                        (Some(LOSS_OF_BEARER), 2)
                    }
                };
                action.map(|action| self.notify(now, (id, client), action, Vec::new()));
                self.send_to_client(
                    now,
                    (client, None),
                    ABORT_SESSION,
                    vec![ABORT_CAUSE.number(abort_cause)],
                );
            }
            Notice::Bearer(id, bearer) => {
                let Some(client) = owner(id) else { return };
                let flows =
                    |number: u16| FLOWS.group([MEDIA_COMPONENT_NUMBER.number(number.into())]);
                let (action, more) = match bearer {
                    BearerEvent::Requested => (SERVICE_INFORMATION_REQUEST, Vec::new()),
                    BearerEvent::Established(number) => {
                        (ESTABLISHMENT_OF_BEARER, vec![flows(number)])
                    }
                    BearerEvent::Released(number) => {
                        (RELEASE_OF_BEARER, vec![flows(number), ABORT_CAUSE.number(0)])
                    }
                    BearerEvent::Lost => (LOSS_OF_BEARER, Vec::new()),
                    BearerEvent::Recovered => (RECOVERY_OF_BEARER, Vec::new()),
                    BearerEvent::Expiring => (RESERVATION_EXPIRATION, Vec::new()),
                };
                if !self.notify(now, (id, client), action, more)
                    && action == SERVICE_INFORMATION_REQUEST
                {
                    pdfe.resume_rsvp(now, id);
                }
            }
            Notice::GraceEnded(id) => {
                let Some(client) = owner(id) else { return };
                // A request that is still waiting for its turn may be the refresh.
                let is_waiting = self.waiting.has(&client.session_id);
                let contact = self.peers.contact(&client.peer).filter(|_| !is_waiting);
                let peer = client.peer.clone();
                if pdfe.resolve_expiry(now, id, contact) == ExpiryOutcome::InDoubt {
                    // A refresh that is on its way comes before the answer to this.
                    self.peers.probe(now, &peer);
                }
            }
            Notice::FirstAuditDone => self.deferred_releases.replay(),
            Notice::Ended(_) => {}
        }
    }
}
