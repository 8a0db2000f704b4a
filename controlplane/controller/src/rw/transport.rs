//! Writes the attributes of Local and Remote by which a gateway ends an end's SRTP, ICE and DTLS.

use std::fmt::Write;

use crate::spec::{Attributes, MediaComponent, MediaEnd};

/// The `m=` line's media type and transport. A gateway needs the type only to tell bundled RTCP apart.
pub(super) fn media_fields<'a>(
    media: &'a MediaComponent,
    end: &'a MediaEnd,
) -> (&'static str, &'a str) {
    let Some(transport) = &end.transport else { return ("-", &media.protocol) };
    let kind = if media.kind.eq_ignore_ascii_case("video") { "video" } else { "-" };
    (kind, transport.profile.as_ref().unwrap_or(&media.protocol))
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

pub(super) fn append_local(text: &mut String, number: u16, end: &MediaEnd) {
    if end.fingerprint.is_some() {
        *text += "\r\na=fingerprint:sha-256 $";
        // DTLS is only being offered, and the media that flows must stay as it is.
        if end.transport.as_ref().is_none_or(|transport| transport.own.setup.is_none()) {
            *text += "\r\na=setup:holdconn";
        }
    }
    if let Some(transport) = &end.transport {
        append(text, &transport.own, number, transport.bundled_on);
    }
}

pub(super) fn append_remote(text: &mut String, number: u16, end: &MediaEnd) {
    if let Some(transport) = &end.transport
        && let Some(peer) = &transport.peer
    {
        append(text, peer, number, transport.bundled_on);
    }
}
