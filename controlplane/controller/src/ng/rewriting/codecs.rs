//! Strips and orders the codecs of an SDP. It edits the request's own SDP before anything else
//! reads it, as if the endpoint had written the result, so the bandwidth and the payload types
//! follow the edited list.

use tidegate_sdp::{Codec, Description, Section};

use crate::Text;
use crate::ng::request::{CodecEdits, Request};

/// `name` is a payload type, or a name that may have a clock rate and channels after slashes.
fn is_named(codec: &Codec<'_>, name: &Text) -> bool {
    let mut fields = name.split('/');
    let first = fields.next().unwrap_or_default();
    let mut has = |own: u32| fields.next().is_none_or(|it| it.is_empty() || it.parse() == Ok(own));
    (codec.is(first) || first.parse() == Ok(codec.payload_type))
        && has(codec.clock_rate)
        && has(codec.channels.into())
}

/// The payload types that stay, in their new order. It is empty if none that stays carries media.
fn choose(codecs: &[Codec<'_>], edits: &CodecEdits) -> Vec<u8> {
    let strips_all = edits.stripped.iter().any(|name| name == "all" || name == "full");
    let rank = |codec: &Codec<'_>| edits.preferred.iter().position(|name| is_named(codec, name));
    let mut kept = Vec::from_iter(codecs.iter().filter(|codec| {
        let is_among = |names: &[Text]| names.iter().any(|name| is_named(codec, name));
        rank(codec).is_some()
            || is_among(&edits.excepted)
            || !(strips_all || is_among(&edits.stripped))
    }));
    kept.sort_by_key(|codec| rank(codec).unwrap_or(usize::MAX));
    let Some(&&first) = kept.iter().find(|codec| !codec.is_auxiliary()) else { return Vec::new() };
    if edits.is_single {
        kept.retain(|codec| **codec == first || codec.is_auxiliary());
    }
    // RFC 4588 section 8.1: a retransmission format belongs to another.
    let has_original = |codec: &Codec<'_>| {
        let original = codec.parameter("apt").and_then(|number| number.parse::<u8>().ok());
        original.is_none_or(|number| kept.iter().any(|own| own.payload_type == number))
    };
    kept.iter().filter(|codec| has_original(codec)).map(|codec| codec.payload_type).collect()
}

/// Returns whether the edits could be made.
fn edit_section(section: &mut Section<'_>, edits: &CodecEdits) -> bool {
    let codecs = section.codecs();
    let kept = choose(&codecs, edits);
    if codecs.iter().all(Codec::is_auxiliary) || codecs.iter().map(|it| &it.payload_type).eq(&kept)
    {
        return true;
    }
    match (kept.is_empty(), edits.allows_none) {
        (false, _) => section.set_payload_types(&kept),
        (true, true) => section.set_port(0),
        (true, false) => return false,
    }
    true
}

pub(in crate::ng) fn edit_codecs(request: &mut Request) {
    let edits = &request.edits.codecs;
    if edits.stripped.is_empty() && edits.preferred.is_empty() && !edits.is_single {
        return;
    }
    let mut sdp = Description::parse(&request.sdp);
    let is_open =
        |section: &&mut Section<'_>| section.media_line().is_ok_and(|it| it.port != Some(0));
    let left = sdp.media.iter_mut().filter(is_open).map(|section| edit_section(section, edits));
    if left.filter(|is_edited| !is_edited).count() > 0 {
        request.warnings.push("a stream would have had no codec left, so it keeps them all".into());
    }
    request.sdp = sdp.to_bytes();
}
