//! Compares the codecs of two streams, to renumber payload types and to refuse what would need
//! transcoding. It only reads their descriptors.

use tidegate_sdp::{Codec, Description};

use super::Descriptors;

fn codecs<'d>(alternatives: &'d [Description<'_>]) -> Vec<Codec<'d>> {
    alternatives.iter().flat_map(|one| &one.media).flat_map(|section| section.codecs()).collect()
}

fn parse<'a>(texts: [Option<&'a [u8]>; 2]) -> Vec<Description<'a>> {
    texts.into_iter().flatten().flat_map(Description::parse_alternatives).collect()
}

fn is_same(one: &Codec<'_>, other: &Codec<'_>) -> bool {
    !one.name.is_empty()
        && one.is(other.name)
        && (one.clock_rate, one.channels) == (other.clock_rate, other.channels)
}

/// Whether the two lay out their payloads alike (RFC 4867 section 8.1, and RFC 6184 section 8.1).
fn has_same_format(one: &Codec<'_>, other: &Codec<'_>) -> bool {
    let agree = |name| one.parameter(name).unwrap_or("0") == other.parameter(name).unwrap_or("0");
    agree("octet-align") && agree("packetization-mode")
}

/// It is `true` too if either stream has a format that cannot be told from its SDP.
pub(crate) fn share_a_codec(one: Descriptors<'_>, other: Descriptors<'_>) -> bool {
    let [one, other] = [one, other].map(|own| parse([own.local, own.remote]));
    let [one, other] = [&one, &other]
        .map(|own| Vec::from_iter(codecs(own).into_iter().filter(|codec| !codec.is_auxiliary())));
    let is_unknown =
        |all: &[Codec<'_>]| all.is_empty() || all.iter().any(|codec| codec.name.is_empty());
    // Endpoints spell some static types in ways of their own, such as G729a.
    let matches = |codec: &Codec<'_>| {
        other.iter().any(|own| {
            is_same(own, codec)
                || (own.payload_type == codec.payload_type && codec.payload_type < 35)
        })
    };
    is_unknown(&one) || is_unknown(&other) || one.iter().any(matches)
}

/// For each payload type that may arrive at `from`, the number that the peer of `to` has for that
/// codec. It is `None` if all stay as they are.
///
/// Each side's SDP gives the numbers with which that side wants to receive (RFC 3264 section 5.1).
pub(crate) fn payload_type_map(from: Descriptors<'_>, to: Descriptors<'_>) -> Option<[u8; 128]> {
    let (arriving, leaving) =
        (parse([from.local, from.remote]), parse([to.remote.or(to.local), None]));
    let (arriving, leaving) = (codecs(&arriving), codecs(&leaving));
    let unchanged: [u8; 128] = std::array::from_fn(|number| number as u8);
    let mut map = unchanged;
    // Where Local and Remote give a number to different codecs, Local decides, so it goes last.
    for codec in arriving.iter().rev() {
        let likeness = |other: &&Codec<'_>| {
            let has_same_number = other.payload_type == codec.payload_type;
            (has_same_format(codec, other), codec.parameters == other.parameters, has_same_number)
        };
        let best = leaving.iter().rev().filter(|other| is_same(codec, other)).max_by_key(likeness);
        map[usize::from(codec.payload_type)] =
            best.map_or(codec.payload_type, |best| best.payload_type);
    }
    (map != unchanged).then_some(map)
}

#[cfg(test)]
mod tests {
    use super::*;

    fn stream(media: &str) -> Descriptors<'static> {
        let text =
            format!("v=0\nm=audio 9 RTP/AVP {}", media.replace(" | ", "\na=")).leak().as_bytes();
        Descriptors { local: Some(text), remote: Some(text) }
    }

    #[test]
    fn a_codec_is_found_by_its_name_rate_and_format() {
        let from = stream(
            "8 96 97 101 | rtpmap:96 AMR/8000 | rtpmap:97 AMR/8000 | fmtp:97 octet-align=1 | rtpmap:101 telephone-event/8000",
        );
        let to = stream(
            "8 96 97 100 101 | rtpmap:96 amr/8000 | fmtp:96 octet-align=1;max-red=0 | rtpmap:97 AMR/8000/1 | rtpmap:100 telephone-event/8000 | rtpmap:101 telephone-event/16000",
        );
        let map = payload_type_map(from, to).unwrap();
        assert_eq!([8, 96, 97, 101, 120].map(|number| map[number]), [8, 97, 96, 100, 120]);
        assert_eq!(payload_type_map(from, from), None);
    }

    #[test]
    fn only_codecs_that_are_known_to_differ_are_refused() {
        let wide = stream("96 101 | rtpmap:96 AMR-WB/16000 | rtpmap:101 telephone-event/8000");
        assert!(!share_a_codec(wide, stream("8 101 | rtpmap:101 telephone-event/8000")));
        assert!(
            ["97 | rtpmap:97 AMR-WB/16000", "8 97", "-"]
                .iter()
                .all(|other| share_a_codec(wide, stream(other)))
        );
        assert!(share_a_codec(stream("18 | rtpmap:18 G729a/8000"), stream("0 18")));
    }
}
