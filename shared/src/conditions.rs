//! What a filter can match (H.248.43): masks of addresses, and ranges of ports and protocols. These
//! are plain values, with their text forms. It uses no other module.

use std::fmt;
use std::net::{IpAddr, Ipv6Addr};
use std::str::FromStr;

/// An address of either family in 16 octets; IPv4 is mapped into `::ffff:0:0/96`.
pub fn wide(address: IpAddr) -> [u8; 16] {
    match address {
        IpAddr::V4(address) => address.to_ipv6_mapped().octets(),
        IpAddr::V6(address) => address.octets(),
    }
}

/// A range for each octet of a [`wide`] address. Prefixes, wildcards and ranges all fit this form.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct AddressMask {
    low: [u8; 16],
    high: [u8; 16],
    /// `None` only for [`AddressMask::ANY`].
    ipv6: Option<bool>,
}

impl AddressMask {
    pub const ANY: Self = Self { low: [0; 16], high: [0xff; 16], ipv6: None };

    pub fn exactly(address: IpAddr) -> Self {
        Self { low: wide(address), high: wide(address), ipv6: Some(address.is_ipv6()) }
    }

    /// Whether it can match addresses of this family.
    pub fn covers(&self, ipv6: bool) -> bool {
        self.ipv6.is_none_or(|own| own == ipv6)
    }

    /// Its only address, if it has just one.
    pub fn single(&self) -> Option<IpAddr> {
        (self.low == self.high).then(|| Ipv6Addr::from(self.low).to_canonical())
    }

    /// If its IPv4 addresses are a prefix: the first of them, and how many bits are free.
    pub fn ipv4_prefix(&self) -> Option<(u32, u8)> {
        let [low, high] = [self.low, self.high].map(|end| u128::from_be_bytes(end) as u32);
        let free = low ^ high;
        (self.covers(false) && free & free.wrapping_add(1) == 0 && low & free == 0)
            .then_some((low, free.count_ones() as u8))
    }

    pub(crate) fn ends(&self) -> [&[u8; 16]; 2] {
        [&self.low, &self.high]
    }

    /// The caller has checked the family.
    #[inline]
    pub fn matches(&self, address: &[u8; 16]) -> bool {
        // No early exit, so that this compiles to two vector comparisons.
        (0..16)
            .fold(true, |all, i| all & (self.low[i] <= address[i]) & (address[i] <= self.high[i]))
    }

    /// `None` if `length` is too long for the family.
    pub fn prefix(address: IpAddr, length: u32) -> Option<Self> {
        let host_bits = if address.is_ipv4() { 32u32 } else { 128 }.checked_sub(length)?;
        let host = u128::MAX.checked_shr(128 - host_bits).unwrap_or(0);
        let bits = u128::from_be_bytes(wide(address));
        Some(Self {
            low: (bits & !host).to_be_bytes(),
            high: (bits | host).to_be_bytes(),
            ipv6: Some(address.is_ipv6()),
        })
    }

    fn octet_ranges(text: &str) -> Option<Self> {
        let mut mask = Self::exactly([0; 4].into());
        let mut parts = text.split('.');
        for index in 12..16 {
            let part = parts.next()?;
            let (low, high) = if part == "*" {
                ("0", "255")
            } else {
                part.split_once('-').unwrap_or((part, part))
            };
            (mask.low[index], mask.high[index]) = (low.parse().ok()?, high.parse().ok()?);
            (mask.low[index] <= mask.high[index]).then_some(())?;
        }
        parts.next().is_none().then_some(mask)
    }

    /// IPv6 in which `*` stands for any value of a 16-bit group.
    fn group_wildcards(text: &str) -> Option<Self> {
        let with = |filler| {
            let groups: Vec<&str> =
                text.split(':').map(|g| if g == "*" { filler } else { g }).collect();
            groups.join(":").parse().ok().map(|address: Ipv6Addr| address.octets())
        };
        Some(Self { low: with("0")?, high: with("ffff")?, ipv6: Some(true) })
    }
}

impl FromStr for AddressMask {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        fn unbracket(text: &str) -> &str {
            text.strip_prefix('[').and_then(|inner| inner.strip_suffix(']')).unwrap_or(text)
        }
        let text = unbracket(text.trim());
        match text.split_once('/') {
            Some((address, length)) => (unbracket(address).parse().ok())
                .zip(length.parse().ok())
                .and_then(|(address, length)| Self::prefix(address, length)),
            None if text.contains(':') => Self::group_wildcards(text),
            None => Self::octet_ranges(text),
        }
        .ok_or("an address mask such as [192.0.2.*], [10.0.1-3.*] or 2001:db8::/32")
    }
}

/// In a form that can be read again.
impl fmt::Display for AddressMask {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Some(ipv6) = self.ipv6 else { return f.write_str("any address") };
        let [low, high] = [self.low, self.high].map(u128::from_be_bytes);
        let (free, first) = (low ^ high, Ipv6Addr::from(low).to_canonical());
        if free == 0 {
            return first.fmt(f);
        } else if free & free.wrapping_add(1) == 0 && low & free == 0 {
            return write!(f, "{first}/{}", if ipv6 { 128 } else { 32 } - free.count_ones());
        }
        let group =
            |(low, high): (u16, u16)| if low == high { format!("{low:x}") } else { "*".into() };
        let octet = |at: usize| match (self.low[at], self.high[at]) {
            (0, 255) => "*".into(),
            (low, high) if low == high => low.to_string(),
            (low, high) => format!("{low}-{high}"),
        };
        let [low, high] = [low, high].map(|end| Ipv6Addr::from(end).segments());
        f.write_str(&match ipv6 {
            true => Vec::from_iter(low.into_iter().zip(high).map(group)).join(":"),
            false => [12, 13, 14, 15].map(octet).join("."),
        })
    }
}

/// Matches one end of a packet: its address and its port.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct EndpointFilter {
    pub address: AddressMask,
    /// Lowest and highest.
    pub ports: [u16; 2],
}

impl EndpointFilter {
    pub const ANY: Self = Self { address: AddressMask::ANY, ports: [0, u16::MAX] };
    pub const NOBODY: Self = Self { address: AddressMask::ANY, ports: [1, 0] };

    #[inline]
    pub fn admits(&self, address: &[u8; 16], port: u16) -> bool {
        self.address.matches(address) & (self.ports[0] <= port) & (port <= self.ports[1])
    }
}

impl fmt::Display for EndpointFilter {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.ports {
            [0, u16::MAX] => self.address.fmt(f),
            [low, high] if low > high => f.write_str("nobody"),
            [low, high] if low == high => write!(f, "{} port {low}", self.address),
            [low, high] => write!(f, "{} ports {low}-{high}", self.address),
        }
    }
}

/// What is classified. Addresses are [`wide`]; a protocol without ports has 0 for both.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
pub struct FiveTuple {
    pub source: [u8; 16],
    pub destination: [u8; 16],
    /// Source and destination.
    pub ports: [u16; 2],
    pub protocol: u8,
    pub ipv6: bool,
}

impl FiveTuple {
    pub fn reversed(&self) -> Self {
        Self {
            source: self.destination,
            destination: self.source,
            ports: [self.ports[1], self.ports[0]],
            ..*self
        }
    }
}

/// A packet matches if it meets them all.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Conditions {
    pub source: EndpointFilter,
    pub destination: EndpointFilter,
    /// The lowest and the highest IP protocol number.
    pub protocols: [u8; 2],
}

impl Conditions {
    pub const ANY: Self = Self {
        source: EndpointFilter::ANY,
        destination: EndpointFilter::ANY,
        protocols: [0, u8::MAX],
    };

    /// Whether any packet of this family can match.
    pub fn covers(&self, ipv6: bool) -> bool {
        let covers =
            |end: &EndpointFilter| end.address.covers(ipv6) && end.ports[0] <= end.ports[1];
        covers(&self.source) && covers(&self.destination) && self.protocols[0] <= self.protocols[1]
    }

    pub fn matches(&self, packet: &FiveTuple) -> bool {
        self.covers(packet.ipv6)
            && self.source.admits(&packet.source, packet.ports[0])
            && self.destination.admits(&packet.destination, packet.ports[1])
            && (self.protocols[0]..=self.protocols[1]).contains(&packet.protocol)
    }
}

impl fmt::Display for Conditions {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let protocol = match self.protocols {
            [0, u8::MAX] => String::new(),
            [6, 6] => "TCP".into(),
            [17, 17] => "UDP".into(),
            [low, high] if low == high => format!("protocol {low}"),
            [low, high] => format!("protocols {low}-{high}"),
        };
        let ends = [("from", self.source), ("to", self.destination)].into_iter();
        let ends = ends.filter(|(_, end)| *end != EndpointFilter::ANY);
        let text = ends.fold(protocol, |text, (word, end)| format!("{text} {word} {end}"));
        f.write_str(if text.is_empty() { "everything" } else { text.trim_start() })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_form_of_mask_matches_its_addresses_only() {
        for (mask, inside, outside) in [
            ("192.0.2.7", "192.0.2.7", "192.0.2.6"),
            ("[192.0.*.*]", "192.0.255.1", "192.1.0.0"),
            ("[10.0.1-3.*]", "10.0.3.255", "10.0.4.0"),
            ("198.51.100.77/26", "198.51.100.127", "198.51.100.128"),
            ("[192.0.2.0]/24", "192.0.2.9", "192.0.3.9"),
            ("0.0.0.0/0", "203.0.113.1", "2001:db8::1"),
            ("[2001:db8::/33]", "2001:db8:7fff::1", "2001:db8:8000::"),
            ("2001:db8::1/128", "2001:db8::1", "2001:db8::"),
            ("[2001:db8:*::*]", "2001:db8:9::9", "2001:db8:9:1::9"),
        ] {
            let parsed: AddressMask = mask.parse().unwrap();
            assert!(parsed.matches(&wide(inside.parse().unwrap())), "{mask}");
            assert!(!parsed.matches(&wide(outside.parse().unwrap())), "{mask}");
            assert_eq!(parsed.covers(false), !mask.contains(':'));
            assert_eq!(parsed.to_string().parse(), Ok(parsed));
        }
    }

    #[test]
    fn malformed_masks_are_refused() {
        for mask in [
            "",
            "[]",
            "1.2.3",
            "1.2.3.4.5",
            "1.2.3.256",
            "1.2.9-3.4",
            "1.2.3.4/33",
            "::/129",
            "1*::",
        ] {
            assert!(mask.parse::<AddressMask>().is_err(), "{mask}");
        }
    }
}
