//! What the `m=`, `c=`, `o=` and `a=rtcp` lines and the direction attributes say.
//!
//! H.248 lets a controller write `$` for what the gateway is to choose (RFC 3525 clause 7.1.8).

use std::fmt::{self, Display};
use std::net::IpAddr;
use std::str::SplitAsciiWhitespace;

use crate::{Error, Line, Problem};

const CHOOSE: &str = "$";

/// An `m=` line (RFC 8866 section 5.14).
#[derive(Clone, Debug)]
pub struct MediaLine<'a> {
    pub kind: &'a str,
    /// `None` for `$`.
    pub port: Option<u16>,
    /// How many ports it asks for, as in `5004/2`.
    pub port_count: u16,
    pub protocol: Protocol<'a>,
    formats: SplitAsciiWhitespace<'a>,
}

impl<'a> MediaLine<'a> {
    pub fn parse(line: &'a Line<'_>) -> Result<Self, Error> {
        let mut words = line.words();
        let (Some(kind), Some(ports), Some(protocol)) = (words.next(), words.next(), words.next())
        else {
            return Err(line.error(Problem::MediaFields));
        };
        let (port, count) = ports.split_once('/').unwrap_or((ports, "1"));
        Ok(Self {
            kind,
            port: parse_port(line, port)?,
            port_count: count.parse().map_err(|_| line.error(Problem::Port))?,
            protocol: Protocol(protocol),
            formats: words,
        })
    }

    pub fn formats(&self) -> impl Iterator<Item = &'a str> + Clone + use<'a> {
        self.formats.clone()
    }

    /// Those formats that can be RTP payload types.
    pub fn payload_types(&self) -> impl Iterator<Item = u8> + use<'a> {
        self.formats().filter_map(|format| format.parse().ok()).filter(|&number| number < 128)
    }
}

fn parse_port(line: &Line<'_>, word: &str) -> Result<Option<u16>, Error> {
    match word {
        CHOOSE => Ok(None),
        _ => word.parse().map(Some).map_err(|_| line.error(Problem::Port)),
    }
}

/// The transport of an `m=` line, such as `RTP/AVP`. Its case does not matter.
#[derive(Clone, Copy, Debug)]
pub struct Protocol<'a>(pub &'a str);

impl Protocol<'_> {
    fn has(self, layer: &str) -> bool {
        self.0.split('/').any(|own| own.eq_ignore_ascii_case(layer))
    }

    pub fn runs_on_udp(self) -> bool {
        let lowest = Protocol(self.0.split('/').next().unwrap_or_default());
        ["RTP", "UDP", "UDPTL"].iter().any(|layer| lowest.has(layer)) && !self.has("TCP")
    }

    pub fn is_rtp(self) -> bool {
        self.has("RTP")
    }

    pub fn is_srtp(self) -> bool {
        self.has("SAVP") || self.has("SAVPF")
    }

    /// Whether DTLS gives the keys (RFC 5764 section 8).
    pub fn has_dtls(self) -> bool {
        self.has("TLS") || self.has("DTLS")
    }

    /// Whether the profile has RTCP feedback (RFC 4585).
    pub fn has_feedback(self) -> bool {
        self.has("AVPF") || self.has("SAVPF")
    }

    /// Whether the same packets serve both, because at most their RTCP feedback differs.
    pub fn has_same_packets_as(self, other: Protocol<'_>) -> bool {
        let [own, other] = [self.0, other.0].map(|text| text.trim_end_matches(['F', 'f']));
        own.eq_ignore_ascii_case(other)
    }
}

/// A `c=` line (RFC 8866 section 5.7), or the same three fields in another line.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Connection<'a> {
    /// What the address type says, which a careless writer's address may contradict. `None` for `$`.
    pub is_ipv6: Option<bool>,
    pub host: Host<'a>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Host<'a> {
    Choose,
    Address(IpAddr),
    Name(&'a str),
}

impl<'a> Connection<'a> {
    pub fn parse(line: &'a Line<'_>) -> Result<Self, Error> {
        Self::from_words(line, line.words())
    }

    fn from_words(line: &Line<'_>, mut words: SplitAsciiWhitespace<'a>) -> Result<Self, Error> {
        let [Some(network), Some(family), Some(host), None] = [(); 4].map(|()| words.next()) else {
            return Err(line.error(Problem::ConnectionFields));
        };
        let is_ipv6 = match family {
            _ if network != CHOOSE && !network.eq_ignore_ascii_case("IN") => None,
            _ if family.eq_ignore_ascii_case("IP4") => Some(Some(false)),
            _ if family.eq_ignore_ascii_case("IP6") => Some(Some(true)),
            CHOOSE if host == CHOOSE => Some(None),
            _ => None,
        };
        // A multicast address has its TTL and its count after slashes.
        let address = host.split('/').next().unwrap_or_default().trim_matches(['[', ']']);
        Ok(Self {
            is_ipv6: is_ipv6.ok_or_else(|| line.error(Problem::AddressType))?,
            host: match address.parse() {
                Ok(address) => Host::Address(address),
                Err(_) if host == CHOOSE => Host::Choose,
                Err(_) => Host::Name(host),
            },
        })
    }

    pub fn address(self) -> Option<IpAddr> {
        if let Host::Address(address) = self.host { Some(address.to_canonical()) } else { None }
    }
}

/// The three fields that name an address, as in `IN IP4 192.0.2.1`.
pub fn address_fields(address: IpAddr) -> impl Display + Copy {
    #[derive(Clone, Copy)]
    struct Fields(IpAddr);

    impl Display for Fields {
        fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
            write!(f, "IN IP{} {}", if self.0.is_ipv6() { 6 } else { 4 }, self.0)
        }
    }
    Fields(address)
}

/// An `a=rtcp` line (RFC 3605).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Rtcp<'a> {
    /// `None` for `$`.
    pub port: Option<u16>,
    pub connection: Option<Connection<'a>>,
}

impl<'a> Rtcp<'a> {
    /// `None` if it is another line.
    pub fn parse(line: &'a Line<'_>) -> Option<Result<Self, Error>> {
        let mut words = line.attribute("rtcp")?.split_ascii_whitespace();
        Some(parse_port(line, words.next().unwrap_or_default()).and_then(|port| {
            let has_address = words.clone().next().is_some();
            let connection = has_address.then(|| Connection::from_words(line, words));
            Ok(Self { port, connection: connection.transpose()? })
        }))
    }
}

/// The first three fields of an `o=` line (RFC 8866 section 5.2), and the rest.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Origin<'a> {
    pub username: &'a str,
    pub session_id: &'a str,
    pub version: &'a str,
    /// The fields that name its address.
    pub address: &'a str,
}

impl<'a> Origin<'a> {
    /// Some phones have a space in their user name, or no user name. So a line that ends in an
    /// address is read from its end.
    pub fn parse(line: &'a Line<'_>) -> Option<Self> {
        let last_word = |text: &'a str| text.trim_end().rsplit_once(' ').unwrap_or(("", text));
        let first_word = |text: &'a str| text.trim_start().split_once(' ').unwrap_or((text, ""));
        let value = line.value();
        let (before, _) = last_word(last_word(value).0);
        let (before, network) = last_word(before);
        let origin = if network.trim().eq_ignore_ascii_case("IN") {
            let (rest, version) = last_word(before);
            let (username, session_id) = last_word(rest);
            Self { username, session_id, version, address: &value[before.len()..] }
        } else {
            let (username, rest) = first_word(value);
            let (session_id, rest) = first_word(rest);
            let (version, address) = first_word(rest);
            Self { username, session_id, version, address }
        };
        let Self { username, session_id, version, address } = origin;
        let [username, session_id, version, address] =
            [username, session_id, version, address].map(str::trim);
        let username = if username.is_empty() { "-" } else { username };
        (!session_id.is_empty() && !version.is_empty()).then_some(Self {
            username,
            session_id,
            version,
            address,
        })
    }
}

/// What the writer of a description will do with a stream (RFC 3264 section 5.1).
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Direction {
    pub sends: bool,
    pub receives: bool,
}

impl Direction {
    pub const SEND_RECEIVE: Self = Self { sends: true, receives: true };

    /// `None` if it is another line.
    pub fn parse(line: &Line<'_>) -> Option<Self> {
        let name = line.attribute_name()?;
        [(true, true), (true, false), (false, true), (false, false)]
            .into_iter()
            .map(|(sends, receives)| Self { sends, receives })
            .find(|direction| direction.attribute().eq_ignore_ascii_case(name))
    }

    pub fn attribute(self) -> &'static str {
        match (self.sends, self.receives) {
            (true, true) => "sendrecv",
            (true, false) => "sendonly",
            (false, true) => "recvonly",
            (false, false) => "inactive",
        }
    }
}
