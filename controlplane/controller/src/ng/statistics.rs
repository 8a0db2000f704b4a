//! What `query` and `delete` say about a call, under rtpengine's names, and what `list` says.

use std::net::SocketAddr;

use hashbrown::HashSet;

use super::document::{Item, dictionary};
use super::reply::{Entries, Reply};
use super::request::Request;
use crate::Traffic;
use crate::pdfe::{Pdfe, Session};
use crate::spec::{MediaComponent, SIDES};

/// Bytes of Call-IDs in the reply to `list`, which must fit a datagram.
const MAX_LIST_LEN: usize = 48 << 10;
const DEFAULT_LIMIT: usize = 32;

pub(super) fn list(request: &Request, pdfe: &Pdfe) -> Reply {
    let (mut seen, mut size) = (HashSet::new(), 0);
    let all = pdfe.active_sessions(0).filter_map(|session| session.record.spec.dialogue());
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

fn media(media: &MediaComponent, side: usize) -> Item {
    let end = &media.ends[side];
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
        ("protocol", (*media.protocol).into()),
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

pub(super) fn describe(session: &Session) -> Entries {
    let (spec, created) = (&session.record.spec, session.record.started / 1000);
    let Some(dialogue) = spec.dialogue() else { return Vec::new() };
    let party = |side: usize| {
        let entries = [
            ("tag", (*dialogue.tags[side]).into()),
            ("created", created.into()),
            ("in dialogue with", (*dialogue.tags[1 - side]).into()),
            ("medias", Item::List(spec.media.iter().map(|one| media(one, side)).collect())),
            ("totals", totals(&session.traffic[side..=side])),
        ];
        let label = &dialogue.details.parties[side].label;
        let label = (!label.is_empty()).then(|| ("label", label.as_str().into()));
        (&*dialogue.tags[side], dictionary(entries.into_iter().chain(label)))
    };
    let mut entries = vec![
        ("created", created.into()),
        ("last signal", dialogue.last_signalled.into()),
        ("tags", dictionary(SIDES.map(party))),
        ("totals", totals(&session.traffic)),
    ];
    let metadata = &dialogue.details.metadata;
    entries.extend((!metadata.is_empty()).then(|| ("metadata", metadata.as_str().into())));
    entries
}
