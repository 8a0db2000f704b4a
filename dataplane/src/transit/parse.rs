//! Reads any IP packet as far as its ports, for the firewall. The bytes come from the network, so
//! every length is checked, and the walk over extension headers is bounded. It never changes the
//! packet.

use std::net::{IpAddr, Ipv6Addr};

use tidegate_shared::DropCause::{self, BadChecksum, Malformed, Martian};
use tidegate_shared::{FiveTuple, wide};

use crate::packet::checksum::{fold, sum};

pub(super) const ICMP: u8 = 1;
pub(super) const TCP: u8 = 6;
pub(super) const UDP: u8 = 17;
pub(super) const ICMPV6: u8 = 58;
/// DCCP, SCTP and UDP-Lite start with two ports too.
const OTHERS_WITH_PORTS: [u8; 3] = [33, 132, 136];
const MAX_EXTENSION_HEADERS: usize = 8;

#[derive(Clone, Copy)]
pub(super) struct Fragment {
    pub(super) id: u32,
    /// Bytes.
    pub(super) offset: usize,
    pub(super) more: bool,
}

/// Offsets count from the IP header.
#[derive(Default)]
pub(super) struct IpPacket {
    pub(super) tuple: FiveTuple,
    pub(super) length: usize,
    pub(super) transport: usize,
    pub(super) payload: usize,
    pub(super) hop_limit: u8,
    pub(super) tcp_flags: u8,
    /// For an ICMP echo: whether it is the reply, and its identifier.
    echo: Option<(bool, u16)>,
    pub(super) dont_fragment: bool,
    pub(super) fragment: Option<Fragment>,
}

fn word(bytes: &[u8], at: usize) -> Result<u16, DropCause> {
    Ok(u16::from_be_bytes(*bytes.get(at..).and_then(<[u8]>::first_chunk).ok_or(Malformed)?))
}

impl IpPacket {
    pub(super) fn parse(ip: &[u8]) -> Result<Self, DropCause> {
        let mut packet = Self::network(ip)?;
        let segment = ip.get(packet.transport..packet.length).ok_or(Malformed)?;
        if !packet.tuple.ipv6 && fold(sum(&ip[..packet.transport])) != 0xffff {
            return Err(BadChecksum);
        }
        // RFC 1858 and RFC 7112: the first fragment holds the whole transport header.
        let header = match (packet.tuple.protocol, packet.fragment) {
            (TCP, Some(Fragment { offset: 1..20, .. })) => return Err(Malformed),
            _ if packet.is_later_fragment() => 0,
            (TCP, _) => {
                let [words, flags] = word(segment, 12)?.to_be_bytes();
                packet.tcp_flags = flags;
                Some(usize::from(words >> 4) * 4).filter(|&length| length >= 20).ok_or(Malformed)?
            }
            (UDP | ICMP | ICMPV6, _) => 8,
            _ => 0,
        };
        packet.payload = packet.transport + header;
        if header > segment.len() {
            return Err(Malformed);
        }
        packet.read_ports(segment).map(|()| packet)
    }

    /// The packet that an ICMP error quotes.
    pub(super) fn quoted(&self, ip: &[u8]) -> Option<Self> {
        // Source Quench and Redirect are not about a flow, and must not cross a router.
        let is_about_a_flow =
            self.is_icmp_error(ip) && (self.tuple.ipv6 || !matches!(ip[self.transport], 4 | 5));
        let inner = ip.get(self.payload..self.length).filter(|_| is_about_a_flow)?;
        let mut packet = Self::network(inner).ok()?;
        packet.read_ports(inner.get(packet.transport..)?).ok()?;
        // An error goes to the sender of what it quotes.
        (packet.tuple.source == self.tuple.destination).then_some(packet)
    }

    /// What its connection is known by: an echo's identifier stands for both ports.
    pub(super) fn flow(&self) -> FiveTuple {
        FiveTuple { ports: self.echo.map_or(self.tuple.ports, |(_, id)| [id; 2]), ..self.tuple }
    }

    pub(super) fn is_icmp(&self) -> bool {
        self.tuple.protocol == if self.tuple.ipv6 { ICMPV6 } else { ICMP }
    }

    /// Of ICMP, only an echo reply answers anything.
    pub(super) fn can_be_reply(&self) -> bool {
        !self.is_icmp() || self.is_later_fragment() || matches!(self.echo, Some((true, _)))
    }

    fn read_ports(&mut self, segment: &[u8]) -> Result<(), DropCause> {
        let protocol = self.tuple.protocol;
        if !self.is_later_fragment()
            && (matches!(protocol, TCP | UDP) || OTHERS_WITH_PORTS.contains(&protocol))
        {
            self.tuple.ports = [word(segment, 0)?, word(segment, 2)?];
        } else if self.is_icmp() && !self.is_later_fragment() {
            let kinds = if self.tuple.ipv6 { [128, 129] } else { [8, 0] };
            let kind = kinds.iter().position(|kind| segment.first() == Some(kind));
            self.echo = kind.map(|kind| kind == 1).zip(word(segment, 4).ok());
        }
        Ok(())
    }

    fn network(ip: &[u8]) -> Result<Self, DropCause> {
        match ip.first().map(|first| first >> 4) {
            Some(4) => Self::ipv4(ip),
            Some(6) => Self::ipv6(ip),
            _ => Err(Malformed),
        }
    }

    fn ipv4(ip: &[u8]) -> Result<Self, DropCause> {
        let transport = usize::from(ip[0] & 0xf) * 4;
        let (header, mut options) =
            ip.get(..transport).and_then(<[u8]>::split_first_chunk::<20>).ok_or(Malformed)?;
        loop {
            options = match options {
                [] | [0, ..] => break,
                [1, rest @ ..] => rest,
                // With a source route, the destination that the filters see is not the last one.
                [131 | 137, ..] => return Err(Martian),
                [_, length @ 2..=255, ..] => {
                    options.get(usize::from(*length)..).ok_or(Malformed)?
                }
                _ => return Err(Malformed),
            };
        }
        let [source, destination] = [12, 16]
            .map(|at| wide([header[at], header[at + 1], header[at + 2], header[at + 3]].into()));
        let flags = word(header, 6)?;
        let fragment = Fragment {
            id: word(header, 4)?.into(),
            offset: usize::from(flags & 0x1fff) * 8,
            more: flags & 0x2000 != 0,
        };
        Ok(Self {
            tuple: FiveTuple {
                source,
                destination,
                ports: [0; 2],
                protocol: header[9],
                ipv6: false,
            },
            length: word(header, 2)?.into(),
            transport,
            hop_limit: header[8],
            dont_fragment: flags & 0x4000 != 0,
            fragment: (flags & 0x3fff != 0).then_some(fragment),
            ..Self::default()
        })
    }

    fn ipv6(ip: &[u8]) -> Result<Self, DropCause> {
        let address =
            |at: usize| ip.get(at..).and_then(<[u8]>::first_chunk).copied().ok_or(Malformed);
        let mut packet = Self {
            tuple: FiveTuple {
                source: address(8)?,
                destination: address(24)?,
                ports: [0; 2],
                protocol: ip[6],
                ipv6: true,
            },
            length: 40 + usize::from(word(ip, 4)?),
            transport: 40,
            hop_limit: ip[7],
            dont_fragment: true,
            ..Self::default()
        };
        for _ in 0..=MAX_EXTENSION_HEADERS {
            let at = packet.transport;
            let length = match packet.tuple.protocol {
                _ if packet.is_later_fragment() => return Ok(packet),
                // Hop-by-hop and destination options.
                0 | 60 => 8 + 8 * usize::from(word(ip, at)? & 0xff),
                43 => return Err(Martian),
                44 if packet.fragment.is_some() => return Err(Malformed),
                44 => {
                    let (flags, id) = (
                        word(ip, at + 2)?,
                        u32::from(word(ip, at + 4)?) << 16 | u32::from(word(ip, at + 6)?),
                    );
                    packet.fragment = Some(Fragment {
                        id,
                        offset: usize::from(flags & !7),
                        more: flags & 1 != 0,
                    });
                    8
                }
                _ => return Ok(packet),
            };
            (packet.tuple.protocol, packet.transport) = (ip[at], at + length);
        }
        Err(Malformed)
    }

    pub(super) fn is_later_fragment(&self) -> bool {
        self.fragment.is_some_and(|fragment| fragment.offset > 0)
    }

    pub(super) fn payload_length(&self) -> u16 {
        (self.length - self.payload) as u16
    }

    fn is_icmp_error(&self, ip: &[u8]) -> bool {
        let kind = ip.get(self.transport).filter(|_| !self.is_later_fragment());
        matches!(
            (self.tuple.protocol, self.tuple.ipv6, kind),
            (ICMP, false, Some(3..=5 | 11 | 12)) | (ICMPV6, true, Some(..128))
        )
    }

    /// RFC 1812 section 4.3.2.7 and RFC 4443 section 2.4.
    pub(super) fn may_draw_error(&self, ip: &[u8]) -> bool {
        !self.is_icmp_error(ip) && (self.tuple.ipv6 || !self.is_later_fragment())
    }

    /// RFC 1812 section 5.3.7 and RFC 4291 section 2.5.
    pub(super) fn is_martian(&self) -> bool {
        let is_martian = |address: [u8; 16]| match Ipv6Addr::from(address).to_canonical() {
            IpAddr::V4(address) => {
                self.tuple.ipv6
                    || matches!(address.octets(), [0 | 127 | 224.., ..] | [169, 254, ..])
            }
            IpAddr::V6(address) => {
                address.to_bits() <= 1 || address.is_multicast() || address.is_unicast_link_local()
            }
        };
        is_martian(self.tuple.source) || is_martian(self.tuple.destination)
    }
}
