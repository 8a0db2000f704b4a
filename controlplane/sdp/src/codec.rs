//! Reads the codecs of an RTP stream from its `m=` line and attributes, and works out the rate that
//! they need. It changes nothing.

use crate::{PACKET_HEADERS, Section};

/// RFC 3551 tables 4 and 5: the payload type, the name, the clock rate and the channels.
const STATIC_TYPES: &[(u8, &str, u32, u8)] = &[
    (0, "PCMU", 8000, 1),
    (3, "GSM", 8000, 1),
    (4, "G723", 8000, 1),
    (5, "DVI4", 8000, 1),
    (6, "DVI4", 16_000, 1),
    (7, "LPC", 8000, 1),
    (8, "PCMA", 8000, 1),
    (9, "G722", 8000, 1),
    (10, "L16", 44_100, 2),
    (11, "L16", 44_100, 1),
    (12, "QCELP", 8000, 1),
    (13, "CN", 8000, 1),
    (14, "MPA", 90_000, 1),
    (15, "G728", 8000, 1),
    (16, "DVI4", 11_025, 1),
    (17, "DVI4", 22_050, 1),
    (18, "G729", 8000, 1),
    (25, "CelB", 90_000, 1),
    (26, "JPEG", 90_000, 1),
    (28, "nv", 90_000, 1),
    (31, "H261", 90_000, 1),
    (32, "MPV", 90_000, 1),
    (33, "MP2T", 90_000, 1),
    (34, "H263", 90_000, 1),
];

/// Milliseconds of audio in a packet, where `a=ptime` does not say, and the bounds of what is believed.
const USUAL_PTIME: f64 = 20.0;
const PTIMES: std::ops::RangeInclusive<f64> = 1.0..=1000.0;
/// Bytes of the longest authentication tag of SRTP (RFC 7714).
const SRTP_TAG: u32 = 16;

/// A payload type, with what `a=rtpmap` and `a=fmtp` or RFC 3551 say of it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Codec<'a> {
    pub payload_type: u8,
    /// Empty for a dynamic type that has no `a=rtpmap`.
    pub name: &'a str,
    /// Hertz, or 0 if it is not known.
    pub clock_rate: u32,
    pub channels: u8,
    /// What `a=fmtp` has after the payload type.
    pub parameters: &'a str,
}

impl<'a> Codec<'a> {
    /// Those that need no `a=rtpmap`.
    pub fn with_static_types() -> impl Iterator<Item = Self> {
        STATIC_TYPES.iter().map(|&(payload_type, name, clock_rate, channels)| Self {
            payload_type,
            name,
            clock_rate,
            channels,
            parameters: "",
        })
    }

    /// From the value of an `a=rtpmap`.
    pub fn parse(rtpmap: &'a str) -> Option<Self> {
        let (payload_type, encoding) = split_payload_type(rtpmap)?;
        let mut fields = encoding.split('/').map(str::trim);
        Some(Self {
            payload_type,
            name: fields.next()?,
            clock_rate: fields.next().and_then(|rate| rate.parse().ok()).unwrap_or(0),
            channels: fields.next().and_then(|count| count.parse().ok()).unwrap_or(1),
            parameters: "",
        })
    }

    pub fn is(&self, name: &str) -> bool {
        self.name.eq_ignore_ascii_case(name)
    }

    /// Whether it only accompanies another codec, and cannot carry a stream alone.
    pub fn is_auxiliary(&self) -> bool {
        ["telephone-event", "tone", "CN", "rtx", "red", "ulpfec", "flexfec", "flexfec-03"]
            .iter()
            .any(|name| self.is(name))
    }

    /// The value of `name=value` in its `a=fmtp`.
    pub fn parameter(&self, name: &str) -> Option<&'a str> {
        let pairs = self.parameters.split(';').filter_map(|pair| pair.split_once('='));
        pairs
            .into_iter()
            .find(|(own, _)| own.trim().eq_ignore_ascii_case(name))
            .map(|it| it.1.trim())
    }

    /// Bits per second of payload in its fastest usual mode. `None` for video and what is unknown.
    pub fn bit_rate(&self) -> Option<u32> {
        let samples = self.clock_rate.saturating_mul(self.channels.into());
        let number = |name| self.parameter(name)?.parse::<u32>().ok();
        Some(match &*self.name.to_ascii_lowercase() {
            "pcmu" | "pcma" | "l8" => samples.saturating_mul(8).max(64_000),
            "l16" => samples.saturating_mul(16),
            "l24" => samples.saturating_mul(24),
            "dvi4" => samples.saturating_mul(4).saturating_add(1600),
            "g722" | "clearmode" => 64_000,
            "pcma-wb" | "pcmu-wb" => 96_400,
            "g7221" => number("bitrate").unwrap_or(48_000),
            "g719" => 128_800,
            "g723" => 6400,
            "g726-16" | "aal2-g726-16" | "g728" | "bv16" => 16_000,
            "g726-24" | "aal2-g726-24" => 24_000,
            "g726-32" | "aal2-g726-32" | "g721" | "bv32" => 32_000,
            "g726-40" | "aal2-g726-40" | "silk" => 40_000,
            "g729" | "g729a" | "g729b" | "g729d" => 8000,
            "g729e" => 12_000,
            "g7291" => 32_400,
            "gsm" | "gsm-efr" | "amr" | "qcelp" => 14_000,
            "ilbc" => 15_200,
            "amr-wb" => 24_800,
            "speex" | "isac" => 56_000,
            // TS 26.445 annex A: `br` is a rate or a range, in kbit/s.
            "evs" => {
                let highest = self.parameter("br").and_then(|range| range.rsplit('-').next());
                let kilobits = highest.and_then(|rate| rate.parse::<f32>().ok()).unwrap_or(128.0);
                (kilobits.clamp(24.4, 128.0) * 1000.0) as u32 + 800
            }
            // RFC 7587 section 3.1.1 gives the rates for music in full band.
            "opus" => match number("maxaveragebitrate") {
                Some(asked) => asked.clamp(6000, 510_000),
                None if number("stereo") == Some(1) => 128_000,
                None => 64_000,
            },
            _ => return None,
        })
    }
}

fn split_payload_type(value: &str) -> Option<(u8, &str)> {
    let (number, rest) = value.split_once([' ', '\t'])?;
    Some((number.parse().ok().filter(|&number| number < 128)?, rest.trim()))
}

impl Section<'_> {
    /// Those that its `m=` line lists, in order of preference and each once. Only RTP has any.
    pub fn codecs(&self) -> Vec<Codec<'_>> {
        let Some(line) = self.media_line().ok().filter(|line| line.protocol.is_rtp()) else {
            return Vec::new();
        };
        let mut codecs: Vec<Codec<'_>> = Vec::new();
        for payload_type in line.payload_types() {
            if codecs.iter().all(|codec| codec.payload_type != payload_type) {
                let unknown =
                    Codec { payload_type, name: "", clock_rate: 0, channels: 1, parameters: "" };
                let mut known = Codec::with_static_types();
                codecs.push(known.find(|one| one.payload_type == payload_type).unwrap_or(unknown));
            }
        }
        for mapped in self.attributes("rtpmap").filter_map(Codec::parse) {
            if let Some(own) = codecs.iter_mut().find(|own| own.payload_type == mapped.payload_type)
            {
                *own = mapped;
            }
        }
        for (payload_type, parameters) in self.attributes("fmtp").filter_map(split_payload_type) {
            if let Some(own) = codecs.iter_mut().find(|own| own.payload_type == payload_type) {
                own.parameters = parameters;
            }
        }
        codecs
    }

    /// Packets per second, by `a=ptime`.
    pub fn packet_rate(&self) -> u32 {
        let ptime = self.attribute("ptime").and_then(|text| text.parse().ok());
        (1000.0 / ptime.filter(|ptime| PTIMES.contains(ptime)).unwrap_or(USUAL_PTIME)).ceil() as u32
    }

    /// Bytes per second, from the IP header, of the fastest codec whose rate is known.
    ///
    /// `a=ptime` is only a wish, so the usual packet rate is assumed if `packet_rate` is lower.
    pub fn codec_rate(&self, packet_rate: u32) -> Option<u32> {
        let bits = self.codecs().iter().filter_map(Codec::bit_rate).max()?;
        let is_srtp = self.media_line().is_ok_and(|line| line.protocol.is_srtp());
        let headers = PACKET_HEADERS + if is_srtp { SRTP_TAG } else { 0 };
        let packets = packet_rate.max((1000.0 / USUAL_PTIME) as u32);
        Some(bits.div_ceil(8).saturating_add(headers.saturating_mul(packets)))
    }
}
