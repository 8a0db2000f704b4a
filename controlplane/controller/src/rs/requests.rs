//! Carries out an AAR or an STR whose turn has come: it works out the session's new spec, and asks
//! the PD-FE for it (clause 9.1.1.1). It sends nothing, and gives back what the answer will need.

use std::time::Instant;

use super::answers::failure_for;
use super::owner::{AF_SESSION, AfSession, RESERVATION_EXPIRATION};
use super::service;
use crate::Text;
use crate::diameter::Received;
use crate::diameter::codec::{Avp, Failure};
use crate::diameter::dictionary::*;
use crate::pdfe::{Pdfe, Session};
use crate::sides::PerSide;
use crate::spec::{Phase, Realm, SessionId, SessionSpec};

/// A request that the PD-FE has accepted.
pub(super) struct Started {
    pub(super) id: SessionId,
    /// The media components that the answer has bindings for.
    pub(super) components: Vec<u16>,
    /// The answer's result if the gateway fails the request.
    pub(super) gateway_failure: ResultCode,
}

/// The session that takes the requests with this Session-Id.
pub(super) fn current_session<'a>(
    session_id: &str,
    pdfe: &'a Pdfe,
) -> Option<(SessionId, &'a Session)> {
    pdfe.sessions().find(&AF_SESSION.key(session_id)).find(|(_, session)| !session.is_superseded)
}

/// Starts a request, or the change that an RAA asks for. A new session gets `default_realms`.
pub(super) fn start(
    now: Instant,
    received: &Received,
    session_id: &Text,
    default_realms: &PerSide<Realm>,
    pdfe: &mut Pdfe,
) -> Result<Started, Failure> {
    let message = &received.message;
    let (id, mut spec) = match (message.command, current_session(session_id, pdfe)) {
        (SESSION_TERMINATION, Some((id, _))) => {
            pdfe.release(now, id, pdfe.gateway_timeout());
            return Ok(Started { id, components: Vec::new(), gateway_failure: UNKNOWN_SESSION_ID });
        }
        (_, Some((id, session))) => (Some(id), session.record.spec.clone()),
        (AA, None) if service::describes_media(&message.avps) => {
            let client = AfSession { session_id: session_id.clone(), ..AfSession::default() };
            (None, SessionSpec::new(client, default_realms.clone()))
        }
        _ if pdfe.has_unaudited_gateway() => {
            return Err(
                TOO_BUSY.because("a gateway that may have this session has not answered yet")
            );
        }
        // A refresh of an unknown session must not look as if it had worked.
        _ => {
            return Err(UNKNOWN_SESSION_ID.because(
                "there is no such session; a first AAR has a Media-Component-Description",
            ));
        }
    };
    let before = spec.clone();
    let components = service::apply(&message.avps, &mut spec)?;
    let is_refresh = message.is_request() && spec == before;
    if message.is_request() {
        update_client(now, received, &mut spec, pdfe)?;
    }
    let committed = |spec: &SessionSpec| {
        spec.media.iter().filter(|media| media.phase == Phase::Committed).count()
    };
    let (gateway_failure, started) = match id {
        None => (BINDING_FAILURE, pdfe.open(now, spec)),
        Some(id) if is_refresh => (MODIFICATION_FAILURE, pdfe.renew(now, id, spec).map(|()| id)),
        Some(id) => {
            let commits = committed(&spec) > committed(&before);
            let failure = if commits { COMMIT_FAILURE } else { MODIFICATION_FAILURE };
            (failure, pdfe.change(now, id, spec).map(|()| id))
        }
    };
    let id = started.map_err(|refusal| failure_for(&refusal, gateway_failure))?;
    Ok(Started { id, components, gateway_failure })
}

/// Takes from an AAR who the client is and which events it wants, and starts the session's lifetime
/// again. Every AAR is a refresh.
fn update_client(
    now: Instant,
    received: &Received,
    spec: &mut SessionSpec,
    pdfe: &Pdfe,
) -> Result<(), Failure> {
    let Some(client) = spec.owner.get_mut::<AfSession>() else { return Ok(()) };
    let (Received { peer, message, .. }, avps) = (received, &received.message.avps);
    (client.host, client.realm) =
        (avps.need(ORIGIN_HOST, Avp::text)?, avps.need(ORIGIN_REALM, Avp::text)?);
    (client.peer, client.application) = (peer.clone(), message.application);
    for action in avps.all(SPECIFIC_ACTION) {
        client.actions |= 1 << action.number_in(0..=RESERVATION_EXPIRATION)?;
    }
    if let Some(id) = avps.all(AF_CHARGING_IDENTIFIER).next() {
        client.charging_id = Some(id.text().unwrap_or_else(|_| hex::encode(&id.data).into()));
    }
    // A lifetime of all ones means that the session needs no refresh (RFC 6733 section 8.9).
    let asked = avps
        .get(AUTHORIZATION_LIFETIME, Avp::number)?
        .or(client.lifetime)
        .filter(|&seconds| seconds != u32::MAX);
    client.lifetime =
        asked.into_iter().chain(pdfe.policy().holding_time.map(|most| most.as_secs() as u32)).min();
    spec.expires = client.lifetime.map(|seconds| pdfe.wall_clock(now) + 1000 * u64::from(seconds));
    Ok(())
}
