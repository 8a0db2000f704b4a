//! Deep inspection, which decides whether a payload is well-formed RTP or RTCP, or matches one of
//! the operator's patterns. It only reads the payload, and uses no other module.

use std::str::FromStr;

/// A payload passes if it matches a pattern, or is well-formed RTP of an allowed type, or RTCP.
/// With patterns and no types, only the patterns pass. With neither, any RTP or RTCP does.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Inspection {
    /// Bit n allows RTP payload type n.
    pub payload_types: u128,
    pub patterns: Vec<Pattern>,
    /// SRTP hides the padding and all of RTCP but its first header, and appends a tag.
    pub encrypted: bool,
}

/// Bytes at an offset in the payload. It is written `offset:hex`.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Pattern {
    offset: u16,
    bytes: Vec<u8>,
}

impl FromStr for Pattern {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        let parse = || {
            let (offset, hex) = text.split_once(':')?;
            let (pairs, []) = hex.as_bytes().as_chunks::<2>() else { return None };
            let digit = |byte: u8| char::from(byte).to_digit(16);
            let bytes =
                pairs.iter().map(|&[high, low]| Some((digit(high)? << 4 | digit(low)?) as u8));
            Some(Self { offset: offset.parse().ok()?, bytes: bytes.collect::<Option<_>>()? })
        };
        let pattern = parse().filter(|pattern| (1..=64).contains(&pattern.bytes.len()));
        pattern.ok_or(
            "a pattern such as 4:2112a442, which is an offset and 1 to 64 bytes in hexadecimal",
        )
    }
}

impl Inspection {
    pub const MAX_PATTERNS: usize = 32;

    pub fn matches_pattern(&self, payload: &[u8]) -> bool {
        let at = |pattern: &Pattern| payload.get(pattern.offset.into()..).unwrap_or_default();
        self.patterns.iter().any(|pattern| at(pattern).starts_with(&pattern.bytes))
    }

    /// `whole` is false where the end of the payload cannot be checked, as in a first fragment.
    pub fn admits(&self, payload: &[u8], whole: bool) -> bool {
        let readable = whole && !self.encrypted;
        let media = || match payload {
            // RFC 5761 section 4: these values of the second byte are RTCP's.
            [0x80..=0xbf, 192..=223, ..] => is_rtcp(payload, readable),
            [0x80..=0xbf, second, ..] => {
                (self.payload_types == 0 || self.payload_types >> (second & 0x7f) & 1 == 1)
                    && is_rtp(payload, readable)
            }
            _ => false,
        };
        self.matches_pattern(payload)
            || ((self.payload_types != 0 || self.patterns.is_empty()) && media())
    }
}

/// The length, in bytes, of what has a header of four bytes that ends in a count of further words.
fn counted_length(bytes: &[u8]) -> Option<usize> {
    bytes
        .first_chunk()
        .map(|&[_, _, high, low]| 4 + 4 * usize::from(u16::from_be_bytes([high, low])))
}

/// Whether a packet is well-formed RTP (RFC 3550 appendix A.1).
fn is_rtp(packet: &[u8], readable: bool) -> bool {
    let payload = || {
        let rest = packet.get(12 + 4 * usize::from(packet[0] & 0x0f)..)?;
        if packet[0] & 0x10 == 0 { Some(rest) } else { rest.get(counted_length(rest)?..) }
    };
    let padding_fits = |payload: &[u8]| {
        payload.last().is_some_and(|&count| (1..=payload.len()).contains(&count.into()))
    };
    payload().is_some_and(|payload| !readable || packet[0] & 0x20 == 0 || padding_fits(payload))
}

/// Whether a packet is well-formed RTCP (RFC 3550 appendix A.2). Any type may come first (RFC
/// 5506).
fn is_rtcp(mut compound: &[u8], readable: bool) -> bool {
    while let [0x80..=0xbf, 192..=223, ..] = compound {
        match counted_length(compound).and_then(|length| compound.get(length..)) {
            Some(rest) if readable && !rest.is_empty() => compound = rest,
            rest => return rest.is_some(),
        }
    }
    false
}

#[cfg(test)]
mod tests {
    use super::*;

    fn packet(head: &[u8], length: usize, last: u8) -> Vec<u8> {
        let mut packet = head.to_vec();
        packet.resize(length, 0);
        packet[length - 1] = last;
        packet
    }

    #[test]
    fn only_well_formed_media_of_the_allowed_types_passes() {
        let inspection = Inspection { payload_types: 1 << 8 | 1 << 101, ..Inspection::default() };
        let two_reports = [0x80, 201, 0, 1, 0, 0, 0, 0, 0x81, 202, 0, 1];
        let extension = [0x90, 8, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0, 0xbe, 0xde, 0, 2];
        for (bytes, passes) in [
            (packet(&[0x80, 8], 12, 0), true),
            (packet(&[0x80, 0x80 | 101], 16, 0), true),
            (packet(&[0x80, 0], 172, 0), false),
            (packet(&[0x40, 8], 172, 0), false),
            (packet(&[0x80, 8], 11, 0), false),
            (packet(&[0x83, 8], 23, 0), false),
            (packet(&[0xa0, 8], 20, 8), true),
            (packet(&[0xa0, 8], 20, 9), false),
            (packet(&[0xa0, 8], 20, 0), false),
            (packet(&extension, 24, 0), true),
            (packet(&extension, 23, 0), false),
            (packet(&two_reports, 16, 0), true),
            (packet(&two_reports, 15, 0), false),
            (packet(&two_reports, 20, 0), false),
            (Vec::new(), false),
        ] {
            assert_eq!(inspection.admits(&bytes, true), passes, "{bytes:?}");
        }
        assert!(
            Inspection { encrypted: true, ..inspection }
                .admits(&packet(&two_reports[..8], 30, 9), true)
        );
    }

    #[test]
    fn patterns_alone_admit_nothing_else() {
        let inspection =
            Inspection { patterns: vec!["4:2112A442".parse().unwrap()], ..Inspection::default() };
        assert!(inspection.admits(&[0, 1, 0, 0, 0x21, 0x12, 0xa4, 0x42], true));
        assert!(!inspection.admits(&[0, 1, 0, 0, 0x21, 0x12, 0xa4], true));
        assert!(!inspection.admits(&packet(&[0x80, 8], 12, 0), true));
        assert!(
            ["4", "4:", "4:123", "x:12", "0:+1"]
                .iter()
                .all(|text| text.parse::<Pattern>().is_err())
        );
    }
}
