//! The address reporting package: where a stream has latched.

use std::net::SocketAddr;

use tidegate_h248::ast::{ParmValue, Value};

use super::*;
use crate::ids::PerFlow;

pub(super) static PACKAGE: Package = Package {
    name: "adr",
    version: 1,
    title: "address reporting",
    source: "H.248.37",
    extends: Some(&ipnapt::PACKAGE),
    properties: &[&Property {
        name: "adr/crta",
        kind: Kind::List(&Kind::Text, 2),
        place: Place::Report(|stream| addresses(stream.latched)),
        default: None,
        spelling: Spelling::Unverified,
        summary: "The latched `[address]:port` of RTP and then of RTCP. RTP's is empty until it latches",
    }],
    events: &[
        &Event {
            name: "adr/rtac",
            spelling: Spelling::Unverified,
            summary: "RTP or RTCP has latched. `nrta` is what `crta` now holds",
            detect,
            ..Event::ON_CALLS
        },
        &Event {
            name: "adr/rsac",
            summary: "The same, under the draft's name",
            is_alias: true,
            detect,
            ..Event::ON_CALLS
        },
    ],
    ..Package::EMPTY
};

pub(super) fn endpoint(at: SocketAddr) -> Value {
    Value::quoted(&format!("[{}]:{}", at.ip(), at.port()))
}

fn addresses(PerFlow { rtp, rtcp }: PerFlow<Option<SocketAddr>>) -> ParmValue {
    ParmValue::Sublist(
        [rtp.map_or(Value::quoted(""), endpoint)].into_iter().chain(rtcp.map(endpoint)).collect(),
    )
}

fn detect(occurrence: &Occurrence<'_>, _: &Config) -> Option<Vec<Parameter>> {
    let Occurrence::Latched(latched) = *occurrence else { return None };
    Some(vec![Parameter::new("nrta", addresses(latched))])
}
