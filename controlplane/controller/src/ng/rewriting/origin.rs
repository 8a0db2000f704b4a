//! Rewrites the `o=` and `s=` lines of an SDP. RFC 3264 section 8 lets only the version change
//! during a call, so the `replace` flags keep the rest constant when the party behind the gateway
//! changes. What each party was last shown is kept in the dialogue.

use std::net::IpAddr;

use tidegate_sdp::{Description, Origin, Section, address_fields};

use crate::Text;
use crate::ng::dialogue::ShownOrigin;
use crate::ng::request::Replace;

/// The most bytes of each field that are remembered.
const MAX_FIELD_LEN: usize = 128;

/// Whether the flags need to know what the recipient has been sent before.
pub(super) fn needs_history(flags: Replace) -> bool {
    flags.username
        || flags.session_id
        || flags.session_name
        || flags.version
        || flags.forces_version
}

fn field(text: &str) -> Text {
    text[..text.floor_char_boundary(MAX_FIELD_LEN)].into()
}

/// Notes that the recipient is about to be sent an SDP whose other lines have this digest.
pub(super) fn advance(
    shown: &mut Option<ShownOrigin>,
    sdp: &Description<'_>,
    digest: u32,
    flags: Replace,
) {
    if let Some(shown) = shown {
        let rises = flags.forces_version || shown.digest != digest;
        (shown.version, shown.digest) = (shown.version.wrapping_add(rises.into()), digest);
    } else if let Some(origin) = sdp.session.line('o').and_then(Origin::parse) {
        *shown = Some(ShownOrigin {
            username: field(origin.username),
            session_id: field(origin.session_id),
            session_name: field(sdp.session.line('s').map_or("-", |line| line.value())),
            version: origin.version.parse().unwrap_or(1),
            digest,
        });
    }
}

/// Applies the `replace` flags to the session's lines. `own` is an address of the gateway, if the
/// SDP has any.
pub(super) fn rewrite(
    session: &mut Section<'_>,
    shown: Option<&ShownOrigin>,
    own: Option<IpAddr>,
    flags: Replace,
) {
    let kept = |is_asked: bool| shown.filter(|_| is_asked);
    if let Some(shown) = kept(flags.session_name) {
        session.set('s', &shown.session_name);
    }
    let address = own.filter(|_| flags.origin_address).map(|own| address_fields(own).to_string());
    let Some(origin) = session.line('o').and_then(Origin::parse) else { return };
    if address.is_some() || needs_history(flags) {
        let version = kept(flags.version || flags.forces_version).map(|it| it.version.to_string());
        let fields = [
            kept(flags.username).map_or(origin.username, |shown| &shown.username),
            kept(flags.session_id).map_or(origin.session_id, |shown| &shown.session_id),
            version.as_deref().unwrap_or(origin.version),
            address.as_deref().unwrap_or(origin.address),
        ];
        session.set('o', fields.join(" "));
    }
}
