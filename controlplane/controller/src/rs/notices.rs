//! Tells a Diameter client what has happened to its session without its asking: an RAR for each
//! event of Table 8 that it has subscribed to, and an ASR when the session is aborted. These
//! functions keep no state.

use std::time::Instant;

use super::owner::{
    AfSession, ESTABLISHMENT_OF_BEARER, LOSS_OF_BEARER, RECOVERY_OF_BEARER, RELEASE_OF_BEARER,
    RESERVATION_EXPIRATION, SERVICE_INFORMATION_REQUEST, SUBSCRIBER_DETACHMENT,
};
use crate::diameter::codec::Avp;
use crate::diameter::dictionary::*;
use crate::diameter::{OutgoingRequest, Received};
use crate::front_end::{Core, SessionQueue};
use crate::pdfe::{BearerEvent, EndCause, ExpiryOutcome, Pdfe};
use crate::spec::SessionId;

/// Values of Abort-Cause.
const BEARER_RELEASED: u32 = 0;
const INSUFFICIENT_BEARER_RESOURCES: u32 = 2;

/// The client to tell about a session. A superseded session has none, because the client would take
/// the news to be about its successor.
fn client_of(id: SessionId, pdfe: &Pdfe) -> Option<&AfSession> {
    let session = pdfe.sessions().get(id).filter(|session| !session.is_superseded)?;
    AfSession::of(&session.record.spec)
}

/// A request to a client, through the peer that it was last heard from. No session waits for its
/// answer.
fn request_to(
    client: &AfSession,
    command: u32,
    more: impl IntoIterator<Item = Avp>,
) -> OutgoingRequest<'_> {
    let route = [
        DESTINATION_REALM.bytes(client.realm.as_bytes()),
        DESTINATION_HOST.bytes(client.host.as_bytes()),
        AUTH_APPLICATION_ID.number(client.application),
    ];
    OutgoingRequest {
        peer: &client.peer,
        command,
        application: client.application,
        session_id: &client.session_id,
        avps: route.into_iter().chain(more).collect(),
        waiting: None,
    }
}

/// The RAR for a Specific-Action, if the client has asked to hear of that.
fn re_auth_request(client: &AfSession, action: u32, more: Vec<Avp>) -> Option<OutgoingRequest<'_>> {
    let avps = [RE_AUTH_REQUEST_TYPE.number(0), SPECIFIC_ACTION.number(action)];
    client.wants(action).then(|| request_to(client, RE_AUTH, avps.into_iter().chain(more)))
}

pub(super) fn report_abort(now: Instant, id: SessionId, cause: &EndCause, core: &mut Core) {
    let Some(client) = client_of(id, &core.pdfe) else { return };
    let (action, abort_cause) = match cause {
        EndCause::Expired
        | EndCause::Released
        | EndCause::MediaTimeout
        | EndCause::Unanswered
        | EndCause::LastedTooLong => (None, BEARER_RELEASED),
        EndCause::NotRestored(_) => (None, INSUFFICIENT_BEARER_RESOURCES),
        EndCause::Detached => (Some(SUBSCRIBER_DETACHMENT), BEARER_RELEASED),
        EndCause::Preempted | EndCause::Link(_) | EndCause::NoPath(_) => {
            (Some(LOSS_OF_BEARER), INSUFFICIENT_BEARER_RESOURCES)
        }
    };
    if let Some(rar) = action.and_then(|action| re_auth_request(client, action, Vec::new())) {
        core.peers.send_request(now, rar);
    }
    core.peers
        .send_request(now, request_to(client, ABORT_SESSION, [ABORT_CAUSE.number(abort_cause)]));
}

pub(super) fn report_bearer(now: Instant, id: SessionId, event: BearerEvent, core: &mut Core) {
    let Some(client) = client_of(id, &core.pdfe) else { return };
    let flows = |number: u16| FLOWS.group([MEDIA_COMPONENT_NUMBER.number(number.into())]);
    let (action, more) = match event {
        BearerEvent::Requested => (SERVICE_INFORMATION_REQUEST, Vec::new()),
        BearerEvent::Established(number) => (ESTABLISHMENT_OF_BEARER, vec![flows(number)]),
        BearerEvent::Released(number) => {
            (RELEASE_OF_BEARER, vec![flows(number), ABORT_CAUSE.number(BEARER_RELEASED)])
        }
        BearerEvent::Lost => (LOSS_OF_BEARER, Vec::new()),
        BearerEvent::Recovered => (RECOVERY_OF_BEARER, Vec::new()),
        BearerEvent::Expiring => (RESERVATION_EXPIRATION, Vec::new()),
    };
    let waiting = (action == SERVICE_INFORMATION_REQUEST).then_some(id);
    let is_sent = re_auth_request(client, action, more)
        .is_some_and(|rar| core.peers.send_request(now, OutgoingRequest { waiting, ..rar }));
    // An RSVP request does not wait for a client that cannot be asked.
    if waiting.is_some() && !is_sent {
        core.pdfe.resume_rsvp(now, id);
    }
}

/// Tells the PD-FE whether the client of a session that has outlived its grace could have refreshed
/// it.
pub(super) fn resolve_expiry(
    now: Instant,
    id: SessionId,
    waiting: &SessionQueue<Received>,
    core: &mut Core,
) {
    let Some(client) = client_of(id, &core.pdfe) else { return };
    // A request that is still waiting for its turn may be the refresh.
    let contact = core.peers.contact(&client.peer).filter(|_| !waiting.has(&client.session_id));
    let peer = client.peer.clone();
    if core.pdfe.resolve_expiry(now, id, contact) == ExpiryOutcome::InDoubt {
        // A refresh that is on its way arrives before the answer to this watchdog request.
        core.peers.probe(now, &peer);
    }
}
