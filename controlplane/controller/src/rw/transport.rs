//! Writes the attributes of Local and Remote by which a gateway ends an end's SRTP, ICE and DTLS.

use std::fmt::Write;
use std::net::{IpAddr, SocketAddr};

use crate::sides::Side;
use crate::spec::{Attributes, MediaComponent, MediaEnd, SessionSpec};

/// The `m=` line's media type and transport. A gateway needs the type only to tell bundled RTCP apart.
pub(super) fn media_fields<'a>(
    media: &'a MediaComponent,
    end: &'a MediaEnd,
) -> (&'static str, &'a str) {
    let Some(transport) = &end.transport else { return ("-", &media.protocol) };
    let kind = if media.kind.eq_ignore_ascii_case("video") { "video" } else { "-" };
    (kind, transport.profile.as_ref().unwrap_or(&media.protocol))
}

/// The address for Remote, or `None` if the end is to have no Remote.
pub(super) fn remote_address(end: &MediaEnd) -> Option<SocketAddr> {
    let unspecified = if end.is_ipv6 { IpAddr::from([0u8; 16]) } else { IpAddr::from([0; 4]) };
    match end.transport.as_ref().map(|transport| &transport.peer) {
        None => end.remote,
        // The gateway's offer has had no answer, so any address is that of an earlier party.
        Some(None) => None,
        // A party that has no candidate yet still has keys and credentials (RFC 8840 section 4.1.1).
        Some(Some(_)) => end.remote.or(Some((unspecified, 9).into())),
    }
}

fn append(text: &mut String, attributes: &Attributes, number: u16, bundled_on: Option<u16>) {
    for line in attributes.lines() {
        _ = write!(text, "\r\na={line}");
    }
    *text += if attributes.is_lite() { "\r\na=ice-lite" } else { "" };
    if let Some(first) = bundled_on {
        _ = write!(text, "\r\na=mid:{number}\r\na=group:BUNDLE {first} {number}");
    }
}

/// A bundled stream has the attributes of the first of its group, whatever the party's SDP says of
/// the others (RFC 8843 section 7.1.3).
pub(super) fn append_attributes(
    spec: &SessionSpec,
    media: &MediaComponent,
    side: Side,
    local: &mut String,
    remote: Option<&mut String>,
) {
    let own = media.ends[side].transport.as_deref();
    let first = own.and_then(|own| spec.media(own.bundled_on?));
    // A first stream that is being offered anew has no peer for the others to share.
    let has_peer =
        |one: &MediaComponent| one.ends[side].transport.as_ref().map(|own| own.peer.is_some());
    let first = first.filter(|first| has_peer(first) == has_peer(media));
    let (end, bundled_on) = (&first.unwrap_or(media).ends[side], first.map(|first| first.number));
    if end.fingerprint.is_some() {
        *local += "\r\na=fingerprint:sha-256 $";
        // DTLS is only being offered, and the media that flows must stay as it is.
        if end.transport.as_ref().is_none_or(|transport| transport.own.setup.is_none()) {
            *local += "\r\na=setup:holdconn";
        }
    }
    let Some(transport) = &end.transport else { return };
    append(local, &transport.own, media.number, bundled_on);
    if let (Some(remote), Some(peer)) = (remote, &transport.peer) {
        let sources = own.and_then(|own| own.peer.as_ref()).map(|peer| peer.sources.clone());
        append(
            remote,
            &Attributes { sources: sources.unwrap_or_default(), ..peer.clone() },
            media.number,
            bundled_on,
        );
    }
}
