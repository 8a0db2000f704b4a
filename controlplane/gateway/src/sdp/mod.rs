//! The SDP in Local and Remote descriptors (clause 7.1.8, RFC 8866).
//!
//! A relay needs the connection address, the ports and the transport. This file says which of those
//! the gateway can serve, and fills in what it is to choose. Every other line is kept as it came.

mod codecs;
mod handshake;
mod keying;

use std::net::{IpAddr, SocketAddr};

pub(crate) use codecs::{payload_type_map, share_a_codec};
pub(crate) use handshake::{Bundling, Choices, HandshakeAttributes, has_username_fragment};
pub(crate) use keying::{Keying, Passage};
pub(crate) use tidegate_sdp::Bandwidth;
use tidegate_sdp::{
    self as sdp, Codec, Connection, Host, Line, MediaLine, Origin, Problem, Rtcp, address_fields,
};
use tidegate_shared::ClockRates;

use crate::fault::{Fault, fault, refuse};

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
    /// The payload types as a set of bits, low half first. A `u128` would widen
    /// the alignment of every stream.
    pub(crate) halves: [u64; 2],
    pub(crate) encrypted: bool,
}

impl Formats {
    /// Bit n stands for RTP payload type n.
    pub(crate) fn payload_types(self) -> u128 {
        u128::from(self.halves[1]) << 64 | u128::from(self.halves[0])
    }
}

/// What the attributes of one side's SDP say that it wants to receive.
#[derive(Clone, Copy, Default)]
pub(crate) struct MediaAttributes {
    pub(crate) bandwidth: Bandwidth,
    /// `a=rtcp-mux` (RFC 5761).
    pub(crate) multiplexes: bool,
}

/// The attributes of a stream's Local and Remote descriptors.
#[derive(Clone, Copy, Default)]
pub(crate) struct StreamAttributes {
    pub(crate) local: MediaAttributes,
    pub(crate) remote: MediaAttributes,
}

/// A stream's two descriptors.
#[derive(Clone, Copy)]
pub(crate) struct Descriptors<'a> {
    pub(crate) local: Option<&'a [u8]>,
    pub(crate) remote: Option<&'a [u8]>,
}

/// Whether a stream's descriptors have to be read again when it is connected to another.
#[derive(Clone, Copy, Default)]
pub(crate) struct Contents {
    pub(crate) has_keys: bool,
    pub(crate) has_rtpmap: bool,
    /// They have an attribute of ICE, DTLS or BUNDLE.
    pub(crate) has_handshakes: bool,
}

impl Contents {
    pub(crate) fn of(Descriptors { local, remote }: Descriptors<'_>) -> Self {
        let mut contents = Self::default();
        for line in local.into_iter().chain(remote).flat_map(Line::split) {
            let Some(name) = line.attribute_name() else { continue };
            contents.has_keys |=
                ["crypto", "fingerprint"].iter().any(|key| name.eq_ignore_ascii_case(key));
            contents.has_handshakes |= handshake::calls_for_reading(name);
            contents.has_rtpmap |= name.eq_ignore_ascii_case("rtpmap");
        }
        contents
    }
}

/// The clock rates of `a=rtpmap` and of RFC 3551. Telephone events have none, because the packets
/// of one event share a timestamp.
pub(crate) fn clock_rates(text: &[u8]) -> ClockRates {
    let timed = |codec: Codec<'_>| {
        (codec.clock_rate > 0 && !codec.is("telephone-event"))
            .then_some((codec.payload_type, codec.clock_rate))
    };
    let mapped =
        Line::split(text).filter_map(|line| timed(Codec::parse(line.attribute("rtpmap")?)?));
    mapped.take(32).chain(Codec::with_static_types().filter_map(timed)).collect()
}

/// The alternatives that the gateway has chosen from a descriptor. Each has one `m=` line.
pub(crate) struct Description<'a> {
    first: sdp::Description<'a>,
    /// With ReserveGroup, those that share the first one's ports.
    others: Vec<sdp::Description<'a>>,
    pub(crate) transport: Transport,
}

impl<'a> Description<'a> {
    /// Chooses the first alternative that can be relayed. With `reserve_group`, those that can
    /// share its ports are kept too.
    pub(crate) fn choose(text: &'a [u8], reserve_group: bool) -> Result<Self, Fault> {
        let (mut chosen, mut first_fault) = (None::<Self>, None);
        for alternative in sdp::Description::parse_alternatives(text) {
            match (&mut chosen, transport(&alternative)) {
                (None, Ok(transport)) => {
                    chosen = Some(Self { first: alternative, others: Vec::new(), transport })
                }
                (None, Err(fault)) => _ = first_fault.get_or_insert(fault),
                (Some(first), Ok(same)) if reserve_group && first.transport == same => {
                    first.others.push(alternative)
                }
                (Some(_), _) => {}
            }
        }
        let no_lines = || fault!(INVALID_SDP, "the SDP has no lines");
        chosen.ok_or_else(|| first_fault.unwrap_or_else(no_lines))
    }

    fn alternatives(&self) -> impl Iterator<Item = &sdp::Description<'a>> + Clone {
        std::iter::once(&self.first).chain(&self.others)
    }

    fn lines(&self) -> impl Iterator<Item = &Line<'a>> + Clone {
        self.alternatives().flat_map(sdp::Description::lines)
    }

    pub(crate) fn formats(&self) -> Formats {
        let mut formats = Formats::default();
        let sections = self.alternatives().flat_map(|alternative| &alternative.media);
        for line in sections.filter_map(|section| section.media_line().ok()) {
            formats.encrypted |= line.protocol.is_srtp();
            for number in line.payload_types() {
                formats.halves[usize::from(number / 64)] |= 1 << (number % 64);
            }
        }
        formats
    }

    /// A later alternative's rates override an earlier one's.
    pub(crate) fn attributes(&self) -> Result<MediaAttributes, Fault> {
        let mut attributes = MediaAttributes::default();
        for alternative in self.alternatives() {
            for section in &alternative.media {
                let Bandwidth { media, rtcp } = alternative.bandwidth(section).map_err(invalid)?;
                attributes.bandwidth = Bandwidth {
                    media: media.or(attributes.bandwidth.media),
                    rtcp: rtcp.or(attributes.bandwidth.rtcp),
                };
                attributes.multiplexes |= self.transport.is_rtp
                    && (section.multiplexes() || alternative.session.multiplexes());
            }
        }
        Ok(attributes)
    }

    fn sections_mut(&mut self) -> impl Iterator<Item = &mut sdp::Section<'a>> {
        let alternatives = std::iter::once(&mut self.first).chain(&mut self.others);
        alternatives.flat_map(|one| std::iter::once(&mut one.session).chain(&mut one.media))
    }

    /// Chooses the keys, the ICE credentials and the DTLS attributes that a Local leaves open.
    pub(crate) fn choose_keys(&mut self, choices: &Choices<'_>) -> Result<(), Fault> {
        self.sections_mut().try_for_each(|section| {
            keying::choose_keys(&mut section.lines, choices.stream)?;
            section.lines.iter_mut().try_for_each(|line| choices.fill(line))
        })
    }

    pub(crate) fn choose_candidates(&mut self, rtp: SocketAddr, has_rtcp_port: bool) {
        for section in self.sections_mut() {
            handshake::choose_candidates(&mut section.lines, rtp, has_rtcp_port);
        }
    }

    pub(crate) fn chooses_keys(&self) -> bool {
        self.lines().any(|line| line.attribute("crypto").is_some_and(|value| value.contains('$')))
    }

    pub(crate) fn has_handshakes(&self) -> bool {
        self.lines().filter_map(Line::attribute_name).any(handshake::calls_for_reading)
    }

    /// The attributes of ICE and DTLS that have a `$`.
    pub(crate) fn open_handshake_attributes(&self) -> impl Iterator<Item = &'static str> {
        self.lines().filter_map(handshake::chosen_in)
    }

    pub(crate) fn text(&self) -> Vec<u8> {
        self.join(|_| None)
    }

    /// The text, with `local` in place of each CHOOSE and of the connection address.
    pub(crate) fn filled(&self, local: SocketAddr, rtcp_port: u16) -> Vec<u8> {
        let address = address_fields(local.ip());
        let is_moved = self.transport.address.is_some_and(|given| given != local.ip());
        self.join(|line| match line.kind()? {
            'c' if is_moved && local.port() != 0 => Some(Line::new('c', address)),
            _ if !line.bytes().contains(&b'$') => None,
            'c' => Some(Line::new('c', address)),
            'm' => {
                let (mut words, port) = (Vec::from_iter(line.words()), local.port().to_string());
                *words.get_mut(1)? = &port;
                Some(Line::new('m', words.join(" ")))
            }
            'o' => {
                let Origin { username, session_id, version, .. } = Origin::parse(line)?;
                let [user, id, version] = [(username, "-"), (session_id, "0"), (version, "0")]
                    .map(|(word, chosen)| if word == "$" { chosen } else { word });
                Some(Line::new('o', format_args!("{user} {id} {version} {address}")))
            }
            's' if line.value() == "$" => Some(Line::new('s', "-")),
            't' => Some(Line::new('t', "0 0")),
            _ => {
                line.attribute("rtcp")?;
                Some(Line::new('a', format_args!("rtcp:{rtcp_port} {address}")))
            }
        })
    }

    /// The lines with CRLF between them, each as `replace` has it or else as it came.
    fn join(&self, replace: impl Fn(&Line<'a>) -> Option<Line<'a>>) -> Vec<u8> {
        let mut text =
            Vec::with_capacity(self.lines().map(|line| line.bytes().len() + 2).sum::<usize>() + 48);
        for line in self.lines() {
            text.extend_from_slice(if text.is_empty() { b"" } else { b"\r\n" });
            text.extend_from_slice(replace(line).as_ref().unwrap_or(line).bytes());
        }
        // It is kept for the whole call, so it gets no spare room.
        text.as_slice().into()
    }
}

fn invalid(error: sdp::Error) -> Fault {
    match error.problem {
        Problem::AddressType => fault!(UNSUPPORTED_VALUE, "{error}"),
        _ => fault!(INVALID_SDP, "{error}"),
    }
}

fn transport(description: &sdp::Description<'_>) -> Result<Transport, Fault> {
    let (mut connection, mut media, mut rtcp_port, mut rtcp_address) = (None, None, None, None);
    for line in description.lines() {
        let chooses = line.bytes().contains(&b'$');
        match line.kind() {
            // A c= line after m= overrides the session's.
            Some('c') => {
                let own = Connection::parse(line).map_err(invalid)?;
                connection = Some((own.is_ipv6, unicast_address(line, own)?));
            }
            Some('m') if media.is_some() => {
                return refuse!(
                    UNSUPPORTED_VALUE,
                    "the SDP has a second m= line; give each its own Stream"
                );
            }
            Some('m') => media = Some(relayable_media(line)?),
            Some('a') if let Some(rtcp) = Rtcp::parse(line) => {
                let Rtcp { port, connection } = rtcp.map_err(invalid)?;
                rtcp_port = Some(port);
                rtcp_address = connection.map_or(Ok(None), |own| unicast_address(line, own))?;
            }
            Some('o') if chooses && Origin::parse(line).is_none() => {
                return refuse!(INVALID_SDP, "'{}' lacks some of its six fields", line.excerpt());
            }
            Some('o' | 's' | 't') => {}
            Some('a')
                if line.attribute("crypto").is_some() || handshake::chosen_in(line).is_some() => {}
            Some(_)
                if chooses
                    && line.words().flat_map(|word| word.split([':', '/'])).any(|it| it == "$") =>
            {
                return refuse!(
                    UNSUPPORTED_VALUE,
                    "a relay cannot choose the $ in '{}'",
                    line.excerpt()
                );
            }
            Some(_) => {}
            None => return refuse!(INVALID_SDP, "'{}' is not an SDP line", line.excerpt()),
        }
    }
    match (connection, media) {
        (Some((ipv6, address)), Some(MediaLine { port, protocol, .. })) => {
            let is_rtp = protocol.is_rtp() || protocol.0 == "-";
            Ok(Transport { ipv6, address, port, rtcp_port, rtcp_address, is_rtp })
        }
        (None, _) => refuse!(INFORMATION_MISSING, "the SDP has no c= line"),
        (_, None) => refuse!(INFORMATION_MISSING, "the SDP has no m= line"),
    }
}

/// `None` for CHOOSE.
fn unicast_address(line: &Line<'_>, connection: Connection<'_>) -> Result<Option<IpAddr>, Fault> {
    match connection.host {
        Host::Choose => Ok(None),
        Host::Address(ip) if ip.is_multicast() || ip == IpAddr::from([255; 4]) => {
            refuse!(UNSUPPORTED_VALUE, "{ip} is not a unicast address")
        }
        Host::Address(ip)
            if Some(ip.is_ipv6()) == connection.is_ipv6 && ip.to_canonical() == ip =>
        {
            Ok(Some(ip))
        }
        _ => {
            refuse!(INVALID_SDP, "'{}' does not hold a numeric address of its type", line.excerpt())
        }
    }
}

fn relayable_media<'a>(line: &'a Line<'_>) -> Result<MediaLine<'a>, Fault> {
    let media = MediaLine::parse(line).map_err(invalid)?;
    if !MEDIA_TYPES.iter().any(|known| known.eq_ignore_ascii_case(media.kind)) {
        refuse!(UNSUPPORTED_MEDIA_TYPE, "the media type of '{}' is not supported", line.excerpt())
    } else if !media.protocol.runs_on_udp() && media.protocol.0 != "-" {
        refuse!(UNSUPPORTED_VALUE, "the transport of '{}' does not run on UDP", line.excerpt())
    } else if media.formats().any(|format| format == "$") {
        refuse!(
            UNSUPPORTED_VALUE,
            "a relay cannot choose the format in '{}'; list formats, or write -",
            line.excerpt()
        )
    } else if media.port_count != 1 {
        refuse!(UNSUPPORTED_VALUE, "'{}' asks for several ports", line.excerpt())
    } else {
        Ok(media)
    }
}
