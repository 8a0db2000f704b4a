//! The SDP in Local and Remote descriptors (clause 7.1.8, RFC 8866).
//!
//! A relay needs the connection address, the ports and the transport. Every other line is kept
//! as it came.

use std::net::{IpAddr, SocketAddr};

use tidegate_shared::ClockRates;

use crate::{Fault, fault, refuse};

const MEDIA_TYPES: &[&str] =
    &["audio", "video", "image", "text", "application", "message", "data", "-"];

/// What one session description says about transport. `None` stands for CHOOSE (`$`).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Transport {
    pub(crate) ipv6: Option<bool>,
    pub(crate) address: Option<IpAddr>,
    pub(crate) port: Option<u16>,
    /// From `a=rtcp` (RFC 3605), if there is one.
    pub(crate) rtcp_port: Option<Option<u16>>,
    pub(crate) rtcp_address: Option<IpAddr>,
    pub(crate) is_rtp: bool,
}

/// What deep inspection needs from the m= lines.
#[derive(Clone, Copy, Default)]
pub(crate) struct Formats {
    /// A `u128` would widen the alignment of every stream.
    pub(crate) halves: [u64; 2],
    pub(crate) encrypted: bool,
}

impl Formats {
    /// Bit n stands for RTP payload type n.
    pub(crate) fn payload_types(self) -> u128 {
        u128::from(self.halves[1]) << 64 | u128::from(self.halves[0])
    }
}

/// Bytes per second, from the IP header.
#[derive(Clone, Copy, Default)]
pub(crate) struct Bandwidth {
    pub(crate) media: Option<u32>,
    pub(crate) rtcp: Option<u32>,
}

/// What one side wants to receive.
#[derive(Clone, Copy, Default)]
pub(crate) struct Wishes {
    pub(crate) bandwidth: Bandwidth,
    /// `a=rtcp-mux` (RFC 5761).
    pub(crate) multiplexes: bool,
}

/// The clock rates of RFC 3551 and of `a=rtpmap`. Telephone events have none, because the packets
/// of one event share a timestamp.
pub(crate) fn clock_rates(sdp: &[u8]) -> ClockRates {
    let mapped = sdp.split(|&byte| byte == b'\n').filter_map(|line| {
        let mut words = words(line);
        let (number, encoding) =
            (words.next()?.strip_prefix("rtpmap:")?.parse::<u8>().ok()?, words.next()?);
        let (name, rest) = encoding.split_once('/')?;
        let rate = rest
            .split('/')
            .next()?
            .parse()
            .ok()
            .filter(|_| !name.eq_ignore_ascii_case("telephone-event"));
        Some((number, rate?)).filter(|&(_, rate)| rate > 0)
    });
    let fixed = (0..=34).filter_map(|number| match number {
        0 | 3..=5 | 7..=9 | 12 | 13 | 15 | 18 => Some((number, 8000)),
        6 => Some((number, 16_000)),
        10 | 11 => Some((number, 44_100)),
        14 | 25 | 26 | 28 | 31..=34 => Some((number, 90_000)),
        _ => None,
    });
    mapped.take(32).chain(fixed).collect()
}

/// The alternatives that the gateway has chosen from a descriptor.
pub(crate) struct Description<'a> {
    lines: Vec<&'a [u8]>,
    pub(crate) transport: Transport,
}

impl<'a> Description<'a> {
    /// Chooses the first alternative that can be relayed. With `reserve_group`, those that can
    /// share its ports are kept too.
    pub(crate) fn choose(text: &'a [u8], reserve_group: bool) -> Result<Self, Fault> {
        let lines =
            text.split(|&byte| byte == b'\n' || byte == b'\r').map(<[u8]>::trim_ascii_start);
        let lines: Vec<&[u8]> = lines.filter(|line| !line.is_empty()).collect();
        if lines.is_empty() {
            return refuse!(INVALID_SDP, "the SDP has no lines");
        }
        if !lines[1..].iter().any(|line| line.starts_with(b"v=")) {
            return transport(&lines).map(|transport| Self { lines, transport });
        }
        let mut chosen = refuse!(INVALID_SDP, "the SDP has no alternative");
        for (position, alternative) in
            lines.chunk_by(|_, next| !next.starts_with(b"v=")).enumerate()
        {
            match (&mut chosen, transport(alternative)) {
                (Err(_), Ok(transport)) => {
                    chosen = Ok(Self { lines: alternative.to_vec(), transport })
                }
                (Err(_), Err(fault)) if position == 0 => chosen = Err(fault),
                (Ok(first), Ok(same)) if reserve_group && first.transport == same => {
                    first.lines.extend(alternative)
                }
                _ => {}
            }
        }
        chosen
    }

    pub(crate) fn formats(&self) -> Formats {
        let mut formats = Formats::default();
        for word in
            self.lines.iter().filter(|line| line[0] == b'm').flat_map(|line| words(line).skip(2))
        {
            match word.parse::<usize>() {
                Ok(number @ ..128) => formats.halves[number / 64] |= 1 << (number % 64),
                _ => formats.encrypted |= word.contains("SAVP"),
            }
        }
        formats
    }

    /// A later line overrides an earlier one, as a media section's does the session's.
    pub(crate) fn wishes(&self) -> Result<Wishes, Fault> {
        let number = |prefix: &str| {
            let Some(line) = self.lines.iter().rfind(|line| line.starts_with(prefix.as_bytes()))
            else {
                return Ok(None);
            };
            let value = str::from_utf8(&line[prefix.len()..])
                .ok()
                .and_then(|text| text.trim().parse::<f64>().ok());
            value
                .filter(|value| (0.0..1e15).contains(value))
                .map(Some)
                .ok_or_else(|| fault!(INVALID_SDP, "'{}' has no number", shown(line)))
        };
        // RFC 3890: TIAS leaves the headers out. These are RTP's, UDP's and IPv6's.
        let headers = 60.0 * number("a=maxprate:")?.unwrap_or(50.0);
        let media = number("b=AS:")?
            .map(|kilobits| kilobits * 125.0)
            .or(number("b=TIAS:")?.map(|bits| bits / 8.0 + headers));
        // RFC 3556.
        let rtcp = number("b=RS:")?
            .zip(number("b=RR:")?)
            .map(|(senders, receivers)| (senders + receivers) / 8.0);
        let [media, rtcp] = [media.filter(|&rate| rate > 0.0), rtcp]
            .map(|rate| rate.map(|rate| rate.ceil() as u32));
        let multiplexes = self.transport.is_rtp
            && self
                .lines
                .iter()
                .any(|line| matches!(line.trim_ascii_end(), b"a=rtcp-mux" | b"a=rtcp-mux-only"));
        Ok(Wishes { bandwidth: Bandwidth { media, rtcp }, multiplexes })
    }

    pub(crate) fn text(&self) -> Vec<u8> {
        self.lines.join(&b"\r\n"[..])
    }

    /// The text, with `local` in place of each CHOOSE and of the connection address.
    pub(crate) fn filled(&self, local: SocketAddr, rtcp_port: u16) -> Vec<u8> {
        let connection = format!("IN IP{} {}", if local.is_ipv6() { 6 } else { 4 }, local.ip());
        let mut text =
            Vec::with_capacity(self.lines.iter().map(|line| line.len() + 2).sum::<usize>() + 48);
        for line in &self.lines {
            text.extend_from_slice(if text.is_empty() { b"" } else { b"\r\n" });
            let chooses = line.contains(&b'$')
                || (line[0] == b'c'
                    && self
                        .transport
                        .address
                        .is_some_and(|given| given != local.ip() && local.port() != 0));
            let words: Vec<&str> = if chooses { words(line).collect() } else { Vec::new() };
            let filled = match (line[0], &words[..]) {
                (b'c', [_, ..]) => format!("c={connection}"),
                (b'm', [media, _, rest @ ..]) => {
                    format!("m={media} {} {}", local.port(), rest.join(" "))
                }
                (b'o', [user, id, version, ..]) => {
                    let [user, id, version] = [(*user, "-"), (*id, "0"), (*version, "0")]
                        .map(|(word, chosen)| if word == "$" { chosen } else { word });
                    format!("o={user} {id} {version} {connection}")
                }
                (b's', ["$"]) => "s=-".to_owned(),
                (b't', [_, ..]) => "t=0 0".to_owned(),
                (b'a', [rtcp, ..]) if rtcp.starts_with("rtcp:") => {
                    format!("a=rtcp:{rtcp_port} {connection}")
                }
                _ => {
                    text.extend_from_slice(line);
                    continue;
                }
            };
            text.extend_from_slice(filled.trim_end().as_bytes());
        }
        // It is kept for the whole call, so it gets no spare room.
        text.as_slice().into()
    }
}

/// The words after a line's `x=`. A line that is not UTF-8 has none.
fn words(line: &[u8]) -> impl Iterator<Item = &str> {
    str::from_utf8(line.get(2..).unwrap_or_default()).unwrap_or_default().split_ascii_whitespace()
}

/// A line, short and printable, for an error text.
fn shown(line: &[u8]) -> String {
    line[..line.len().min(60)].escape_ascii().to_string()
}

fn transport(lines: &[&[u8]]) -> Result<Transport, Fault> {
    let (mut connection, mut media, mut rtcp) = (None, None, (None, None));
    for &line in lines {
        let words = || words(line);
        match line {
            // A c= line after m= overrides the session's.
            [b'c', b'=', ..] => connection = Some(parse_connection(line, words())?),
            [b'm', b'=', ..] if media.is_some() => {
                return refuse!(
                    UNSUPPORTED_VALUE,
                    "the SDP has a second m= line; give each its own Stream"
                );
            }
            [b'm', b'=', ..] => media = Some(parse_media(line, words())?),
            _ if line.starts_with(b"a=rtcp:") => {
                let mut words = words().peekable();
                let port =
                    parse_port(line, words.next().and_then(|word| word.strip_prefix("rtcp:")))?;
                rtcp = (
                    Some(port),
                    if words.peek().is_some() { parse_connection(line, words)?.1 } else { None },
                );
            }
            [b'o', b'=', ..] if line.contains(&b'$') && words().count() < 3 => {
                return refuse!(INVALID_SDP, "'{}' lacks some of its six fields", shown(line));
            }
            [b'o' | b's' | b't', b'=', ..] => {}
            [b'a'..=b'z', b'=', ..]
                if line.contains(&b'$')
                    && words().flat_map(|word| word.split([':', '/'])).any(|part| part == "$") =>
            {
                return refuse!(
                    UNSUPPORTED_VALUE,
                    "a relay cannot choose the $ in '{}'",
                    shown(line)
                );
            }
            [b'a'..=b'z', b'=', ..] => {}
            _ => return refuse!(INVALID_SDP, "'{}' is not an SDP line", shown(line)),
        }
    }
    match (connection, media) {
        (Some((ipv6, address)), Some((port, is_rtp))) => {
            Ok(Transport { ipv6, address, port, rtcp_port: rtcp.0, rtcp_address: rtcp.1, is_rtp })
        }
        (None, _) => refuse!(INFORMATION_MISSING, "the SDP has no c= line"),
        (_, None) => refuse!(INFORMATION_MISSING, "the SDP has no m= line"),
    }
}

fn parse_connection<'a>(
    line: &[u8],
    mut words: impl Iterator<Item = &'a str>,
) -> Result<(Option<bool>, Option<IpAddr>), Fault> {
    let (ipv6, address) = match [(); 4].map(|()| words.next()) {
        [Some("IN" | "$"), Some("IP4"), Some(address), None] => (Some(false), address),
        [Some("IN" | "$"), Some("IP6"), Some(address), None] => (Some(true), address),
        [Some("IN" | "$"), Some("$"), Some("$"), None] => (None, "$"),
        [Some(_), Some(_), Some(_), None] => {
            return refuse!(UNSUPPORTED_VALUE, "'{}' is neither IN IP4 nor IN IP6", shown(line));
        }
        _ => {
            return refuse!(
                INVALID_SDP,
                "'{}' needs a network type, an address type and an address",
                shown(line)
            );
        }
    };
    match address.parse::<IpAddr>() {
        _ if address == "$" => Ok((ipv6, None)),
        Ok(ip) if ip.is_multicast() || ip == IpAddr::from([255; 4]) => {
            refuse!(UNSUPPORTED_VALUE, "{ip} is not a unicast address")
        }
        Ok(ip) if Some(ip.is_ipv6()) == ipv6 && ip.to_canonical() == ip => Ok((ipv6, Some(ip))),
        _ => refuse!(INVALID_SDP, "'{}' does not hold a numeric address of its type", shown(line)),
    }
}

fn parse_port(line: &[u8], word: Option<&str>) -> Result<Option<u16>, Fault> {
    let word = word.unwrap_or_default();
    match word.strip_suffix("/1").unwrap_or(word) {
        "$" => Ok(None),
        word if word.contains('/') => {
            refuse!(UNSUPPORTED_VALUE, "'{}' asks for several ports", shown(line))
        }
        word => word
            .parse()
            .map(Some)
            .map_err(|_| fault!(INVALID_SDP, "'{}' has no port from 0 to 65535", shown(line))),
    }
}

fn parse_media<'a>(
    line: &[u8],
    mut words: impl Iterator<Item = &'a str>,
) -> Result<(Option<u16>, bool), Fault> {
    let (Some(media), port, Some(protocol)) = (words.next(), words.next(), words.next()) else {
        return refuse!(
            INVALID_SDP,
            "'{}' needs a media type, a port and a transport",
            shown(line)
        );
    };
    if !MEDIA_TYPES.iter().any(|known| known.eq_ignore_ascii_case(media)) {
        return refuse!(
            UNSUPPORTED_MEDIA_TYPE,
            "the media type of '{}' is not supported",
            shown(line)
        );
    }
    let has = |name: &str| protocol.split('/').position(|layer| layer.eq_ignore_ascii_case(name));
    if !["RTP", "UDP", "UDPTL", "-"].iter().any(|name| has(name) == Some(0)) || has("TCP").is_some()
    {
        return refuse!(
            UNSUPPORTED_VALUE,
            "the transport of '{}' does not run on UDP",
            shown(line)
        );
    }
    if words.any(|format| format == "$") {
        return refuse!(
            UNSUPPORTED_VALUE,
            "a relay cannot choose the format in '{}'; list formats, or write -",
            shown(line)
        );
    }
    Ok((parse_port(line, port)?, has("RTP").is_some() || protocol == "-"))
}
