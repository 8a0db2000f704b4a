//! Reads and builds the messages of ARP (RFC 826) and neighbour discovery (RFC 4861), as far as a
//! host on a VLAN needs them. It does no I/O and keeps no state.

use std::net::{IpAddr, Ipv6Addr};

use crate::packet::checksum::{fold, number, sum};

pub(super) type Mac = [u8; 6];

const ARP: [u8; 8] = [0x08, 0x06, 0, 1, 0x08, 0x00, 6, 4];
const ICMPV6: u8 = 58;
const SOLICITATION: u8 = 135;
const ADVERTISEMENT: u8 = 136;
const ALL_NODES: Ipv6Addr = Ipv6Addr::new(0xff02, 0, 0, 0, 0, 0, 0, 1);
/// The 802.1p priority of network control, in its place in a tag.
const PRIORITY: u16 = 6 << 13;

/// The addresses of a host on the VLAN.
#[derive(Clone, Copy)]
pub(super) struct Peer {
    pub(super) address: IpAddr,
    pub(super) mac: Mac,
}

/// An ARP packet, or a neighbour solicitation or advertisement.
pub(super) struct Message {
    pub(super) sender: Peer,
    /// In a request or solicitation: the address that the sender is looking for.
    pub(super) wanted: Option<IpAddr>,
}

/// Reads a frame whose tag the kernel has removed. `None` if it is no valid message.
pub(super) fn parse(frame: &[u8]) -> Option<Message> {
    fn at<const N: usize>(frame: &[u8], offset: usize) -> Option<[u8; N]> {
        frame.get(offset..)?.first_chunk().copied()
    }
    let parsed = if at(frame, 12)? == ARP {
        let wanted = (at(frame, 20)? == [0, 1]).then_some(at::<4>(frame, 38)?.into());
        let sender = Peer { address: at::<4>(frame, 28)?.into(), mac: at(frame, 22)? };
        Message { sender, wanted }
    } else {
        // RFC 4861 section 7.1: a hop limit of 255 shows that no router has passed it on.
        let [0x86, 0xdd, _, _, _, _, high, low, ICMPV6, 255] = at(frame, 12)? else { return None };
        let message = frame.get(54..54 + usize::from(u16::from_be_bytes([high, low])))?;
        let (source, target) = (at::<16>(frame, 22)?.into(), at::<16>(message, 8)?.into());
        let mac = match at::<8>(message, 24) {
            Some([1 | 2, 1, mac @ ..]) => mac,
            _ => at(frame, 6)?,
        };
        match at(message, 0)? {
            _ if checksum(&frame[22..54], message) != 0 => return None,
            [SOLICITATION, 0] => {
                Message { sender: Peer { address: source, mac }, wanted: Some(target) }
            }
            [ADVERTISEMENT, 0] => Message { sender: Peer { address: target, mac }, wanted: None },
            _ => return None,
        }
    };
    // A multicast address cannot be a next hop.
    (parsed.sender.mac[0] & 1 == 0).then_some(parsed)
}

fn checksum(addresses: &[u8], message: &[u8]) -> u16 {
    !fold(sum(addresses) + number(message.len() as u16) + number(ICMPV6.into()) + sum(message))
}

/// The gateway on one VLAN.
#[derive(Clone, Copy)]
pub(super) struct Station {
    pub(super) vlan: u16,
    pub(super) mac: Mac,
    pub(super) address: IpAddr,
}

impl Station {
    /// The same station with a source that claims no realm's address: none for IPv4, as in a probe
    /// of RFC 5227, and for IPv6 the link-local address that RFC 4291 derives from the MAC.
    pub(super) fn anonymous(self) -> Self {
        let [a, b, c, d, e, f] = self.mac;
        let address = match self.address {
            IpAddr::V4(_) => IpAddr::from([0; 4]),
            IpAddr::V6(_) => {
                IpAddr::from([0xfe, 0x80, 0, 0, 0, 0, 0, 0, a ^ 2, b, c, 0xff, 0xfe, d, e, f])
            }
        };
        Self { address, ..self }
    }

    fn frame(self, to: Mac, rest: &[&[u8]]) -> Vec<u8> {
        let mut frame =
            [&to[..], &self.mac, &[0x81, 0], &(PRIORITY | self.vlan).to_be_bytes(), &rest.concat()]
                .concat();
        frame.resize(frame.len().max(64), 0);
        frame
    }

    /// A neighbour discovery message. Without a `mac`, `to` is a multicast group.
    fn icmp(
        self,
        own: Ipv6Addr,
        to: Ipv6Addr,
        mac: Option<Mac>,
        kind: u8,
        flags: u8,
        target: Ipv6Addr,
    ) -> Vec<u8> {
        let option = [if kind == SOLICITATION { 1 } else { 2 }, 1];
        let mut message =
            [&[kind, 0, 0, 0, flags, 0, 0, 0][..], &target.octets(), &option, &self.mac].concat();
        let addresses = [own.octets(), to.octets()].concat();
        let checksum = checksum(&addresses, &message);
        message[2..4].copy_from_slice(&checksum.to_ne_bytes());
        let [.., a, b, c, d] = to.octets();
        self.frame(
            mac.unwrap_or([0x33, 0x33, a, b, c, d]),
            &[&[0x86, 0xdd, 0x60, 0, 0, 0, 0, 32, ICMPV6, 255], &addresses, &message],
        )
    }

    /// An ARP request or a neighbour solicitation. `None` if `wanted` is of the other family.
    pub(super) fn solicit(self, wanted: IpAddr) -> Option<Vec<u8>> {
        match (self.address, wanted) {
            (IpAddr::V4(own), IpAddr::V4(wanted)) => Some(self.frame(
                [0xff; 6],
                &[&ARP, &[0, 1], &self.mac, &own.octets(), &[0; 6], &wanted.octets()],
            )),
            (IpAddr::V6(own), IpAddr::V6(wanted)) => {
                let group = Ipv6Addr::new(0xff02, 0, 0, 0, 0, 1, 0xff00, 0).to_bits()
                    | (wanted.to_bits() & 0xff_ffff);
                Some(self.icmp(own, group.into(), None, SOLICITATION, 0, wanted))
            }
            _ => None,
        }
    }

    /// The answer to `asker`, or without one a gratuitous ARP or an unsolicited advertisement.
    pub(super) fn advertise(self, asker: Option<Peer>) -> Option<Vec<u8>> {
        const OVERRIDE: u8 = 0x20;
        const SOLICITED: u8 = 0x40;
        match (self.address, asker) {
            (IpAddr::V4(own), Some(Peer { address: IpAddr::V4(to), mac })) => Some(
                self.frame(mac, &[&ARP, &[0, 2], &self.mac, &own.octets(), &mac, &to.octets()]),
            ),
            (IpAddr::V4(_), _) => self.solicit(self.address),
            (IpAddr::V6(own), Some(Peer { address: IpAddr::V6(to), mac }))
                if !to.is_unspecified() =>
            {
                Some(self.icmp(own, to, Some(mac), ADVERTISEMENT, SOLICITED | OVERRIDE, own))
            }
            (IpAddr::V6(own), _) => {
                Some(self.icmp(own, ALL_NODES, None, ADVERTISEMENT, OVERRIDE, own))
            }
        }
    }
}
