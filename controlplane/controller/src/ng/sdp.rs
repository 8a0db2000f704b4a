//! An endpoint's SDP (RFC 8866): what a relay must know of it, and the same text with the gateway's
//! addresses. Lines that do not matter here pass as they are.

use std::net::{IpAddr, SocketAddr};

use super::request::Request;
use crate::terms::MAX_MEDIA;

/// Bytes. With what is added, the reply still fits a datagram.
const LONGEST: usize = 32 << 10;
/// Bytes per second of RTP, UDP and IPv6 headers at 50 packets a second. Many leave them out of `b=AS`.
const HEADERS: u32 = 3000;
/// They name addresses other than the gateway's, or need ICE.
const DROPPED: [&str; 9] = [
    "a=candidate:",
    "a=ice-",
    "a=remote-candidates",
    "a=end-of-candidates",
    "a=group:BUNDLE",
    "a=bundle-only",
    "a=altc:",
    "a=rtcp-mux",
    "a=rtcp:",
];

pub(super) struct Sdp<'a> {
    head: Vec<&'a [u8]>,
    pub(super) sections: Vec<Section<'a>>,
}

pub(super) struct Section<'a> {
    /// After the `m=` line.
    lines: Vec<&'a [u8]>,
    pub(super) kind: &'a str,
    pub(super) port: u16,
    pub(super) protocol: &'a str,
    formats: Vec<&'a str>,
    /// The `c=` line that applies, and its address unless that is a name.
    connection: &'a [u8],
    pub(super) address: Option<IpAddr>,
    pub(super) rtcp: Option<(u16, Option<IpAddr>)>,
    pub(super) multiplexes: bool,
    pub(super) sends: bool,
    pub(super) receives: bool,
    /// What it wants to receive, in bytes per second from the IP header.
    pub(super) rate: Option<u32>,
}

fn words(line: &[u8]) -> std::str::SplitAsciiWhitespace<'_> {
    str::from_utf8(&line[2..]).unwrap_or_default().split_ascii_whitespace()
}

fn after<'a>(lines: &[&'a [u8]], prefix: &str) -> Option<&'a str> {
    lines
        .iter()
        .find_map(|line| str::from_utf8(line.strip_prefix(prefix.as_bytes())?).ok())
        .map(str::trim)
}

fn complaint(line: &[u8], what: &str) -> String {
    format!("the SDP line '{}' {what}", line[..line.len().min(60)].escape_ascii())
}

fn connection(address: IpAddr) -> String {
    format!("IN IP{} {address}", if address.is_ipv6() { 6 } else { 4 })
}

impl<'a> Section<'a> {
    fn parse(all: &[&'a [u8]], head: &[&'a [u8]]) -> Result<Self, String> {
        let (first, lines, mut fields) = (all[0], &all[1..], words(all[0]));
        let is_token = |word: &&str| {
            word.len() <= 32
                && word.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"/-._".contains(&byte))
        };
        let (Some(kind), Some(port), Some(protocol)) =
            (fields.next().filter(is_token), fields.next(), fields.next().filter(is_token))
        else {
            return Err(complaint(first, "needs a media type, a port and a transport"));
        };
        let port = port
            .strip_suffix("/1")
            .unwrap_or(port)
            .parse()
            .map_err(|_| complaint(first, "needs one port, from 0 to 65535"))?;
        let connection = lines.iter().chain(head).find(|line| line[0] == b'c').copied();
        let connection = connection
            .or((port == 0).then_some(b"c="))
            .ok_or_else(|| complaint(first, "has no c= line"))?;
        let rtcp = after(lines, "a=rtcp:").and_then(|text| {
            let mut words = text.split_ascii_whitespace();
            Some((
                words.next()?.parse().ok()?,
                words.nth(2).and_then(|address| address.parse().ok()),
            ))
        });
        let direction = lines.iter().chain(head).find_map(|line| match line.trim_ascii_end() {
            b"a=sendrecv" => Some((true, true)),
            b"a=sendonly" => Some((true, false)),
            b"a=recvonly" => Some((false, true)),
            b"a=inactive" => Some((false, false)),
            _ => None,
        });
        let (sends, receives) = direction.unwrap_or((true, true));
        let address = words(connection)
            .nth(2)
            .and_then(|address| address.split('/').next()?.parse::<IpAddr>().ok());
        let number =
            |prefix| after(lines, prefix)?.parse::<u32>().ok().filter(|&number| number > 0);
        let rate = number("b=AS:")
            .map(|kilobits| kilobits.saturating_mul(125))
            .or(number("b=TIAS:").map(|bits| bits / 8));
        Ok(Self {
            lines: lines.into(),
            kind,
            port,
            protocol,
            formats: fields.collect(),
            connection,
            address: address.map(|address| address.to_canonical()),
            rtcp,
            multiplexes: after(lines, "a=rtcp-mux").is_some(),
            sends,
            // RFC 3264 section 8.4: the old way to hold.
            receives: receives && !address.is_some_and(|address| address.is_unspecified()),
            rate: rate.map(|rate| rate.saturating_add(HEADERS)),
        })
    }

    /// Media on TCP goes its own way.
    pub(super) fn is_relayed(&self) -> bool {
        let first = self.protocol.split('/').next().unwrap_or_default();
        self.port != 0
            && ["RTP", "UDP", "UDPTL"].iter().any(|known| known.eq_ignore_ascii_case(first))
            && !self.protocol.to_ascii_uppercase().contains("TCP")
    }

    pub(super) fn is_rtp(&self) -> bool {
        self.protocol.split('/').any(|layer| layer.eq_ignore_ascii_case("RTP"))
    }

    pub(super) fn payload_types(&self) -> impl Iterator<Item = u8> {
        self.formats.iter().filter_map(|format| format.parse().ok()).filter(|&number| number < 128)
    }
}

/// What the recipient is told of one relayed section.
#[derive(Clone, Copy)]
pub(super) struct Shown {
    pub(super) local: SocketAddr,
    pub(super) multiplexes: bool,
}

impl<'a> Sdp<'a> {
    pub(super) fn parse(text: &'a [u8]) -> Result<Self, String> {
        if text.len() > LONGEST {
            return Err(format!("the SDP is longer than {LONGEST} bytes"));
        }
        let lines: Vec<_> = text
            .split(|byte| b"\r\n".contains(byte))
            .map(<[u8]>::trim_ascii_start)
            .filter(|line| !line.is_empty())
            .collect();
        if let Some(line) = lines.iter().find(|line| !matches!(line, [b'a'..=b'z', b'=', ..])) {
            return Err(complaint(line, "is not of the form x=value"));
        } else if lines.first().is_none_or(|line| line[0] != b'v') {
            return Err("the SDP does not start with v=".into());
        }
        let mut parts = lines.chunk_by(|_, next| next[0] != b'm');
        let head = parts.next().unwrap_or_default();
        if parts.clone().count() > MAX_MEDIA {
            return Err(format!("the SDP has more than {MAX_MEDIA} m= lines"));
        }
        Ok(Self {
            sections: parts.map(|lines| Section::parse(lines, head)).collect::<Result<_, _>>()?,
            head: head.into(),
        })
    }

    /// `shown` is by section.
    pub(super) fn rewrite(&self, shown: &[Option<Shown>], request: &Request) -> Vec<u8> {
        let mut text = Vec::new();
        let mut push = |line: &[u8]| text.extend(line.iter().chain(b"\r\n"));
        let is_kept = |line: &[u8]| {
            let strips =
                [("a=crypto:", request.strips_sdes), ("a=fingerprint:", request.strips_dtls)];
            let mut dropped = DROPPED
                .into_iter()
                .chain(strips.into_iter().filter_map(|(prefix, strips)| strips.then_some(prefix)));
            !dropped.any(|prefix| line.starts_with(prefix.as_bytes()))
        };
        let shown_for = |line: &[u8], own: IpAddr| match words(line)
            .nth(2)
            .and_then(|word| word.parse::<IpAddr>().ok())
        {
            Some(held) if held.is_unspecified() && !request.replaces_zero_address => {
                format!("c={}", if own.is_ipv6() { "IN IP6 ::" } else { "IN IP4 0.0.0.0" })
            }
            _ => format!("c={}", connection(own)),
        };
        let (first, mut common) =
            (shown.iter().flatten().next().map(|shown| shown.local.ip()), Vec::new());
        for &line in self.head.iter().filter(|line| first.is_none() || is_kept(line)) {
            match (line[0], first) {
                (b'c', _) => {
                    common = first.map_or(line.into(), |own| shown_for(line, own).into());
                    push(&common);
                }
                (b'o', Some(own)) if request.replaces_origin && words(line).count() == 6 => push(
                    format!(
                        "o={} {}",
                        words(line).take(3).collect::<Vec<_>>().join(" "),
                        connection(own)
                    )
                    .as_bytes(),
                ),
                _ => push(line),
            }
        }
        for (section, shown) in self.sections.iter().zip(shown) {
            let Section { kind, protocol, formats, lines, .. } = section;
            let port = shown.map_or(if section.is_relayed() { 0 } else { section.port }, |shown| {
                shown.local.port()
            });
            push(format!("m={kind} {port} {protocol} {}", formats.join(" ")).trim_end().as_bytes());
            // A refused stream must not show the endpoint's address either.
            let own = shown.map(|shown| shown.local.ip()).or(first.filter(|_| port == 0));
            let connection: Vec<u8> = own
                .map_or(section.connection.into(), |own| shown_for(section.connection, own).into());
            let (titles, rest) =
                lines.split_at(lines.iter().take_while(|line| line[0] == b'i').count());
            titles.iter().for_each(|line| push(line));
            if rest.iter().any(|line| line[0] == b'c') || (connection != common && port != 0) {
                push(&connection);
            }
            rest.iter()
                .filter(|line| line[0] != b'c' && (own.is_none() || is_kept(line)))
                .for_each(|line| push(line));
            let Some(Shown { local, multiplexes }) = shown.filter(|_| section.is_rtp()) else {
                continue;
            };
            if section.rtcp.is_some() && !request.omits_rtcp {
                let is_agreed = multiplexes && request.command == super::request::Command::Answer;
                push(
                    format!("a=rtcp:{}", u32::from(local.port()) + u32::from(!is_agreed))
                        .as_bytes(),
                );
            }
            if multiplexes {
                push(b"a=rtcp-mux");
            }
        }
        text
    }
}
