//! The commands `query` and `list`, and the statistics of a call that `query` and `delete` return.
//! The keys are rtpengine's, because proxies read them by name.

use std::net::SocketAddr;
use std::time::Instant;

use hashbrown::HashSet;

use super::dialogue::Dialogue;
use super::document::{Item, dictionary};
use super::reply::{Entries, Failure, Reply};
use super::request::{Command, Request};
use super::selection::active_session;
use super::{GATEWAY_REPLY_TIMEOUT, Ng, Progress};
use crate::Traffic;
use crate::pdfe::{EndCause, Pdfe, Refusal, Session};
use crate::sides::Side;
use crate::spec::{MediaComponent, SessionId};

/// The most bytes of Call-IDs in the reply to `list`, which must fit a datagram.
const MAX_LIST_LEN: usize = 48 << 10;
const DEFAULT_LIMIT: usize = 32;

impl Ng {
    /// Fetches a call's statistics from its gateway. A `query` with the code of a final response
    /// confirms an early dialogue instead.
    pub(super) fn query(
        &self,
        now: Instant,
        request: &Request,
        pdfe: &mut Pdfe,
    ) -> Result<Progress, Failure> {
        let (id, session) = active_session(request, pdfe)?;
        match super::negotiation::confirm(&session.record.spec, request, &self.settings) {
            Some(spec) => pdfe.change(now, id, spec).map_err(Failure::Refused)?,
            None => pdfe.measure(now, id, GATEWAY_REPLY_TIMEOUT),
        }
        Ok(Progress::Waiting(id))
    }
}

/// The reply to a `query` or a `delete` that the PD-FE has carried out.
pub(super) fn call_statistics(
    now: Instant,
    command: Command,
    id: SessionId,
    pdfe: &Pdfe,
) -> Result<Reply, Failure> {
    let session = pdfe.sessions().get(id).ok_or("Unknown call-id")?;
    // A delayed `delete` is accepted at once, even if the gateway cannot be told of it.
    let is_unconfirmed = command == Command::Delete
        && session.ended.is_none()
        && !pdfe.gateway_responds(now, session);
    let caveat = if is_unconfirmed { Some(UNCONFIRMED.into()) } else { caveat(session) };
    Ok(Reply { entries: describe(session), caveat })
}

/// The Call-IDs of the active calls, each once.
pub(super) fn list(request: &Request, pdfe: &Pdfe) -> Reply {
    let (mut seen, mut size) = (HashSet::new(), 0);
    let all = pdfe.sessions().active(0).filter_map(|session| Dialogue::of(&session.record.spec));
    let calls = all
        .map(|own| &*own.call_id)
        .filter(|id| seen.insert(*id))
        .take(request.limit.unwrap_or(DEFAULT_LIMIT))
        .take_while(|id| {
            size += id.len() + 4;
            size <= MAX_LIST_LEN
        });
    Reply {
        entries: vec![("calls", Item::List(calls.map(Item::from).collect()))],
        caveat: (size > MAX_LIST_LEN).then(|| "there are more than fit a datagram".into()),
    }
}

fn endpoint(address: SocketAddr) -> Item {
    let family = if address.is_ipv6() { "IPv6" } else { "IPv4" };
    dictionary([
        ("family", family.into()),
        ("address", (*address.ip().to_string()).into()),
        ("port", u64::from(address.port()).into()),
    ])
}

fn media(media: &MediaComponent, side: Side) -> Item {
    let end = &media.ends[side];
    let profile = end.transport.as_ref().and_then(|transport| transport.profile.as_deref());
    let local = end.local.into_iter().flat_map(|local| {
        [
            ("local port", u64::from(local.port()).into()),
            ("local address", (*local.ip().to_string()).into()),
        ]
    });
    let stream = dictionary(
        local
            .chain(end.remote.map(|remote| ("endpoint", endpoint(remote))))
            .chain([("flags", Item::List(vec!["RTP".into()]))]),
    );
    dictionary([
        ("index", u64::from(media.number).into()),
        ("type", (*media.kind).into()),
        ("protocol", profile.unwrap_or(&media.protocol).into()),
        ("streams", Item::List(vec![stream])),
    ])
}

/// The gateway counts the bytes and the errors of RTP and RTCP together, so all are under RTP.
/// RTCP still has those keys, because Kamailio's `$rtpstat` shows -1 for one that is missing.
fn totals(traffic: &[Traffic]) -> Item {
    let sum = |count: fn(&Traffic) -> u64| {
        Item::from(traffic.iter().map(count).fold(0, u64::saturating_add))
    };
    let rtp = [
        ("packets", sum(|one| one.rtp_packets_in)),
        ("bytes", sum(|one| one.payload_octets_in)),
        ("errors", sum(|one| one.filtered.saturating_add(one.policed))),
    ];
    let rtcp = [
        ("packets", sum(|one| one.packets_in.saturating_sub(one.rtp_packets_in))),
        ("bytes", 0.into()),
        ("errors", 0.into()),
    ];
    dictionary([("RTP", dictionary(rtp)), ("RTCP", dictionary(rtcp))])
}

fn describe(session: &Session) -> Entries {
    let (spec, created) = (&session.record.spec, session.record.started / 1000);
    let Some(dialogue) = Dialogue::of(spec) else { return Vec::new() };
    let party = |side: Side| {
        let entries = [
            ("tag", (*dialogue.tags[side]).into()),
            ("created", created.into()),
            ("in dialogue with", (*dialogue.tags[side.other()]).into()),
            ("medias", Item::List(spec.media.iter().map(|one| media(one, side)).collect())),
            ("totals", totals(&[session.traffic[side]])),
        ];
        let label = &dialogue.details.parties[side].label;
        let label = (!label.is_empty()).then(|| ("label", label.as_str().into()));
        (&*dialogue.tags[side], dictionary(entries.into_iter().chain(label)))
    };
    let mut entries = vec![
        ("created", created.into()),
        ("last signal", dialogue.last_signalled.into()),
        ("tags", dictionary(Side::BOTH.map(party))),
        ("totals", totals(&session.traffic.into_array())),
    ];
    let metadata = &dialogue.details.metadata;
    entries.extend((!metadata.is_empty()).then(|| ("metadata", metadata.as_str().into())));
    entries
}

/// The warning that goes with a session's statistics, if they are not final or the call was
/// aborted.
fn caveat(session: &Session) -> Option<String> {
    match session.end_cause() {
        Some(EndCause::Released) if session.is_releasing() => Some(UNCONFIRMED.into()),
        Some(EndCause::Released) | None if !session.has_current_traffic => {
            Some("the gateway has not given its counters; the totals are not up to date".into())
        }
        Some(EndCause::Released) | None => None,
        Some(cause) => Some(Refusal::Ended(cause.clone()).to_string()),
    }
}

const UNCONFIRMED: &str =
    "the gateway has not confirmed it; the call is deleted there once it answers";
