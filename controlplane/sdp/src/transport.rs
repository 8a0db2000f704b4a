//! What the attributes of ICE (RFC 8839), DTLS (RFC 8122) and BUNDLE (RFC 8843) say. It only reads.

use std::fmt::{self, Display};
use std::net::{IpAddr, SocketAddr};

use crate::{Description, Section};

/// `a=setup` (RFC 4145 section 4): who starts the handshake.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Setup {
    Active,
    Passive,
    /// The answer decides.
    Either,
    /// There is to be no handshake for now.
    Hold,
}

impl Setup {
    pub fn name(self) -> &'static str {
        match self {
            Self::Active => "active",
            Self::Passive => "passive",
            Self::Either => "actpass",
            Self::Hold => "holdconn",
        }
    }

    pub fn parse(value: &str) -> Option<Self> {
        let all = [Self::Active, Self::Passive, Self::Either, Self::Hold];
        all.into_iter().find(|one| one.name().eq_ignore_ascii_case(value))
    }
}

/// The value of an `a=fingerprint` with SHA-1 or SHA-2.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Fingerprint(pub Vec<u8>);

impl Fingerprint {
    /// Each function's name, and the length of its digests, by which it is known.
    const FUNCTIONS: [(&str, usize); 5] =
        [("sha-1", 20), ("sha-224", 28), ("sha-256", 32), ("sha-384", 48), ("sha-512", 64)];

    pub fn parse(value: &str) -> Option<Self> {
        let (name, octets) = value.split_once(' ')?;
        let (_, length) = Self::FUNCTIONS.iter().find(|own| own.0.eq_ignore_ascii_case(name))?;
        let octets = octets.trim().split(':').map(|octet| u8::from_str_radix(octet, 16).ok());
        Some(Self(octets.take(length + 1).collect::<Option<_>>()?))
            .filter(|own| own.0.len() == *length)
    }
}

impl Display for Fingerprint {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let function = Self::FUNCTIONS.iter().find(|own| own.1 == self.0.len());
        f.write_str(function.map_or("", |own| own.0))?;
        let separators = std::iter::once(' ').chain(std::iter::repeat(':'));
        separators.zip(&self.0).try_for_each(|(before, octet)| write!(f, "{before}{octet:02X}"))
    }
}

/// An `a=candidate` for UDP, with a numeric unicast address.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Candidate {
    pub component: u8,
    pub priority: u32,
    pub address: SocketAddr,
}

impl Candidate {
    /// The gateway's one candidate for a component (RFC 8445 section 5.1.2.1).
    pub fn host(component: u8, address: SocketAddr) -> Self {
        Self {
            component,
            priority: 126 << 24 | 0xffff << 8 | (256 - u32::from(component)),
            address,
        }
    }

    pub fn parse(value: &str) -> Option<Self> {
        let mut words = value.split_ascii_whitespace().skip(1);
        let [component, transport, priority, address, port] = [(); 5].map(|()| words.next());
        let address = address?.parse::<IpAddr>().ok()?.to_canonical();
        let is_unicast = !(address.is_unspecified()
            || address.is_multicast()
            || address == IpAddr::from([255; 4]));
        let port = port?.parse().ok().filter(|&port| port != 0 && is_unicast)?;
        let (component, priority) = (component?.parse().ok()?, priority?.parse().ok()?);
        transport?.eq_ignore_ascii_case("udp").then(|| Self {
            component,
            priority,
            address: (address, port).into(),
        })
    }
}

/// It is written as a host candidate.
impl Display for Candidate {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { component, priority, address } = self;
        write!(f, "1 {component} UDP {priority} {} {} typ host", address.ip(), address.port())
    }
}

/// Whether a text can be a username fragment or a password. RFC 8839 allows fewer characters and
/// asks for a least length, which not all agents keep to.
pub fn is_ice_word(text: &str) -> bool {
    let is_allowed = |byte: u8| byte.is_ascii_alphanumeric() || b"+/=-_.#@".contains(&byte);
    (1..=256).contains(&text.len()) && text.bytes().all(is_allowed)
}

impl Section<'_> {
    /// The SSRCs that `a=ssrc` names, of which one may come several times in a row.
    pub fn sources(&self) -> Vec<u32> {
        let number = |value: &str| value.split(' ').next()?.parse().ok();
        let mut sources = Vec::from_iter(self.attributes("ssrc").filter_map(number));
        sources.dedup();
        sources
    }
}

impl<'a> Description<'a> {
    /// The section that gives a stream this attribute: its own, or else the session's.
    pub fn section_with<'s>(&'s self, media: &'s Section<'a>, name: &str) -> &'s Section<'a> {
        if media.attribute(name).is_some() { media } else { &self.session }
    }

    /// Whether a stream's port is 9 only because its writer has no candidate yet. An unspecified
    /// address then means no hold (RFC 8840 section 4.1.1).
    pub fn awaits_candidates(&self, media: &Section<'a>) -> bool {
        media.media_line().is_ok_and(|line| line.port == Some(9))
            && self.section_with(media, "ice-ufrag").attribute("ice-ufrag").is_some()
    }

    /// The identification tags of the BUNDLE group that a stream is in. The first names the stream
    /// whose transport they share.
    pub fn bundle_of<'s>(&'s self, media: &'s Section<'a>) -> Option<Vec<&'s str>> {
        let mid = media.attribute("mid")?;
        let groups = self.session.attributes("group").chain(media.attributes("group"));
        let bundles = groups.filter_map(|group| group.strip_prefix("BUNDLE "));
        bundles
            .map(|tags| Vec::from_iter(tags.split_ascii_whitespace()))
            .find(|tags| tags.contains(&mid))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_fingerprint_must_have_its_functions_length() {
        let text = format!("sha-1 {}", ["0A"; 20].join(":"));
        assert_eq!(Fingerprint::parse(&text.to_lowercase()).unwrap().to_string(), text);
        for wrong in
            [format!("{text}:0A"), text.replace("-1", "-256"), text.replace("sha-1", "md5")]
        {
            assert_eq!(Fingerprint::parse(&wrong), None);
        }
    }

    #[test]
    fn only_a_candidate_that_can_be_checked_is_read() {
        let own = Candidate::host(2, "[2001:db8::1]:9".parse().unwrap());
        assert_eq!(Candidate::parse(&own.to_string()), Some(own));
        for other in
            ["tcp 1 192.0.2.1 9", "udp 1 a.local 9", "udp 1 224.0.0.1 9", "udp 1 192.0.2.1 0"]
        {
            assert_eq!(Candidate::parse(&format!("1 1 {other} typ host")), None);
        }
    }
}
