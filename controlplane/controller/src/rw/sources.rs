//! The stream properties that tell a gateway who may send to a stream. There are two ways: a
//! standard source filter, and Tidegate's package `tglatch`. [`super::write`] chooses between them.

use std::net::IpAddr;

use tidegate_h248::ast::{Parameter, ParmValue, Value};

use super::syntax::set;
use crate::sides::{Direction, Side};
use crate::spec::{MediaComponent, MediaEnd, Phase, SourceFilter, UnknownSources};

fn quoted(address: &IpAddr) -> Value {
    Value::quoted(&address.to_string())
}

/// A source filter, with the package `gm` (H.248.43). If the end latches, `ipnapt` takes the first
/// source that the filter admits.
pub(super) fn filter(end: &MediaEnd, properties: &mut Vec<Parameter>) {
    let SourceFilter::Given(network, port) = end.source else {
        return properties.push(set("gm/saf", "ON"));
    };
    if let Some(network) = network {
        properties.extend([set("gm/saf", "ON"), set("gm/sam", network.trunc())]);
    }
    if let Some(port) = port {
        properties.extend([set("gm/spf", "ON"), set("gm/spr", port)]);
    }
}

/// What the signalling has shown, for the package `tglatch` to rank the sources by. A property that
/// has the gateway's default value is left out.
pub(super) fn rank(media: &MediaComponent, side: Side, properties: &mut Vec<Parameter>) {
    let (end, signalled) = (&media.ends[side], &media.ends[side].signalled);
    let is_described = end.remote.is_some() || end.latches || !signalled.known.is_empty();
    if !is_described && end.has_ice() {
        // The answerer's checks may come before its answer does, and the gate is closed until then.
        return;
    } else if !is_described {
        return filter(end, properties);
    }
    properties.push(set("tglatch/mode", if end.latches { "FOLLOW" } else { "RECEIVE" }));
    let implied = [end.remote.map(|remote| remote.ip()), signalled.sdp_address];
    let known = signalled.known.iter().filter(|&&address| !implied.contains(&Some(address)));
    let known = Vec::from_iter(known.map(quoted));
    if !known.is_empty() {
        properties.push(Parameter::new("tglatch/known", ParmValue::Sublist(known)));
    }
    if let Some(address) = signalled.sdp_address.filter(|own| own.is_ipv6() == end.is_ipv6) {
        properties.push(Parameter::new("tglatch/sdp", quoted(&address)));
    }
    let unknown_sources = match signalled.unknown_sources {
        // The call is from an older controller, and has had no signalling since.
        UnknownSources::Never if end.source == SourceFilter::Given(None, None) => Some("GUARDED"),
        UnknownSources::Never => None,
        UnknownSources::First => Some("FIRST"),
        UnknownSources::Guarded => Some("GUARDED"),
        UnknownSources::Handover => Some("HANDOVER"),
    };
    properties.extend(unknown_sources.map(|unknown_sources| set("tglatch/any", unknown_sources)));
    properties.extend((signalled.waits && end.latches).then(|| set("tglatch/wait", "ON")));
    properties
        .extend((signalled.generation != 0).then(|| set("tglatch/gen", signalled.generation)));

    // DTLS, ZRTP and STUN need both directions even where the media has one (RFC 5763 section 6.1).
    let is_restricted =
        media.grant.inspects_deeply || !Direction::BOTH.iter().all(|&way| media.is_open(way));
    let is_rtp = tidegate_sdp::Protocol(&media.protocol).is_rtp();
    if media.phase == Phase::Committed && is_rtp && is_restricted {
        properties.push(set("tgfw/handshake", "ON"));
    }
}
