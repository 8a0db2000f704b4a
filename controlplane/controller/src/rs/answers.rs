//! The contents of the answers to an AAR and an STR: what was granted, what was used, or the result
//! code for a refusal. These functions only read the session.

use std::time::Instant;

use super::owner::AfSession;
use super::service;
use crate::diameter::codec::{Avp, Avps, Failure};
use crate::diameter::dictionary::*;
use crate::pdfe::{Pdfe, Refusal, Session};
use crate::sides::Side;

/// The AVPs of a successful AAA. `components` are the media components that it has bindings for.
pub(super) fn granted(
    now: Instant,
    request: &Avps,
    components: &[u16],
    session: &Session,
    pdfe: &Pdfe,
) -> Vec<Avp> {
    let spec = &session.record.spec;
    let mut avps = vec![AUTHORIZATION_TOKEN.bytes(pdfe.token(now, &session.record))];
    avps.extend(service::bindings(request, spec, components));
    if spec.priority > 0 {
        avps.push(RESERVATION_PRIORITY.number(spec.priority.into()));
    }
    if let Some(seconds) = AfSession::of(spec).and_then(|client| client.lifetime) {
        avps.push(AUTHORIZATION_LIFETIME.number(seconds));
        avps.push(AUTH_GRACE_PERIOD.number(pdfe.policy().grace.as_secs() as u32));
    }
    avps
}

/// The usage in an STA (Table 7), as the subscriber's side saw it. The time counts from when a gate
/// first opened. The counts are left out unless the gateway has given them.
pub(super) fn usage(session: &Session) -> Vec<Avp> {
    let ended = session.ended.as_ref().map_or(0, |ended| ended.at);
    let seconds = session
        .record
        .committed
        .map_or(0, |committed| ended.saturating_sub(committed).div_ceil(1000));
    let traffic = &session.traffic[Side::A];
    let counts = [
        (ACCOUNTING_INPUT_OCTETS, traffic.octets_in),
        (ACCOUNTING_OUTPUT_OCTETS, traffic.octets_out),
        (ACCOUNTING_INPUT_PACKETS, traffic.packets_in),
        (ACCOUNTING_OUTPUT_PACKETS, traffic.packets_out),
    ];
    let counts = counts.into_iter().map(|(code, count)| code.bytes(count.to_be_bytes()));
    [ACCT_SESSION_TIME.number(seconds as u32)]
        .into_iter()
        .chain(counts.filter(|_| session.has_current_traffic))
        .collect()
}

/// The answer's result for a refusal of the PD-FE. The code for a gateway's failure depends on the
/// request, so the caller gives it.
pub(super) fn failure_for(refusal: &Refusal, gateway_failure: ResultCode) -> Failure {
    use Refusal::*;
    let outcome = match refusal {
        NoService(_) | AboveService(..) => REQUESTED_SERVICE_NOT_AUTHORIZED,
        Priority(_) => PRIORITY_NOT_GRANTED,
        NoProfile => ACCESS_PROFILE_FAILURE,
        AboveProfile(_) => QOS_PROFILE_FAILURE,
        NoRoom(..) | NoPath(_) | NoGateway | NoEncryption | Draining | NoRealm | RealmDown
        | Full => INSUFFICIENT_RESOURCES,
        TooLong => RESOURCES_EXCEEDED,
        Gateway(_) | GatewayTimeout => gateway_failure,
        Ended(_) => UNKNOWN_SESSION_ID,
    };
    outcome.because(refusal.to_string())
}
