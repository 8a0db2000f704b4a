//! What `query` and `delete` say about a call, under rtpengine's names.

use std::net::SocketAddr;

use super::document::{Item, dictionary};
use super::negotiation::dialogue;
use crate::Traffic;
use crate::pdfe::Session;
use crate::terms::{Media, SIDES};

fn endpoint(address: SocketAddr) -> Item {
    let family = if address.is_ipv6() { "IPv6" } else { "IPv4" };
    dictionary([
        ("family", family.into()),
        ("address", (*address.ip().to_string()).into()),
        ("port", u64::from(address.port()).into()),
    ])
}

fn media(media: &Media, side: usize) -> Item {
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

/// The gateway counts the bytes and the errors of RTP and RTCP together.
fn totals(traffic: &[Traffic]) -> Item {
    let sum = |count: fn(&Traffic) -> u64| {
        Item::from(traffic.iter().map(count).fold(0, u64::saturating_add))
    };
    let rtp = [
        ("packets", sum(|one| one.rtp_packets_in)),
        ("bytes", sum(|one| one.payload_octets_in)),
        ("errors", sum(|one| one.filtered.saturating_add(one.policed))),
    ];
    dictionary([
        ("RTP", dictionary(rtp)),
        (
            "RTCP",
            dictionary([("packets", sum(|one| one.packets_in.saturating_sub(one.rtp_packets_in)))]),
        ),
    ])
}

pub(super) fn describe(session: &Session) -> Vec<(&'static str, Item)> {
    let (terms, created) = (&session.record.terms, session.record.started / 1000);
    let Some(dialogue) = dialogue(terms) else { return Vec::new() };
    let party = |side: usize| {
        let entries = [
            ("tag", (*dialogue.tags[side]).into()),
            ("created", created.into()),
            ("in dialogue with", (*dialogue.tags[1 - side]).into()),
            ("medias", Item::List(terms.media.iter().map(|one| media(one, side)).collect())),
            ("totals", totals(&session.traffic[side..=side])),
        ];
        (&*dialogue.tags[side], dictionary(entries))
    };
    vec![
        ("created", created.into()),
        ("last signal", dialogue.signalled.into()),
        ("tags", dictionary(SIDES.map(party))),
        ("totals", totals(&session.traffic)),
    ]
}
