//! Builds Ethernet frames for packets that had none here: the probes of a dry run, and captured
//! datagrams that a socket has read or sent. It allocates, so workers do not use it.

use std::net::SocketAddr;

use etherparse::{IpHeaders, IpNumber, Ipv4Header, Ipv6Header, PacketBuilder};

use super::Envelope;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Transport {
    Udp,
    /// A SYN.
    TcpOpening,
    /// An ACK.
    TcpEstablished,
}

/// `None` if the ends are of two families, or the payload is too long.
pub(crate) fn build(
    to_mac: [u8; 6],
    Envelope { from, to, traffic_class, hop_limit }: Envelope,
    transport: Transport,
    payload: &[u8],
) -> Option<Vec<u8>> {
    let ip = match (from, to) {
        (SocketAddr::V4(from), SocketAddr::V4(to)) => {
            let header =
                Ipv4Header::new(0, hop_limit, IpNumber::UDP, from.ip().octets(), to.ip().octets())
                    .ok()?;
            let (dscp, ecn) =
                ((traffic_class >> 2).try_into().ok()?, (traffic_class & 3).try_into().ok()?);
            IpHeaders::Ipv4(
                Ipv4Header { dscp, ecn, dont_fragment: true, ..header },
                Default::default(),
            )
        }
        (SocketAddr::V6(from), SocketAddr::V6(to)) => {
            let (source, destination) = (from.ip().octets(), to.ip().octets());
            IpHeaders::Ipv6(
                Ipv6Header { traffic_class, hop_limit, source, destination, ..Default::default() },
                Default::default(),
            )
        }
        _ => return None,
    };
    let (packet, mut frame) = (PacketBuilder::ethernet2([0; 6], to_mac).ip(ip), Vec::new());
    match transport {
        Transport::Udp => packet.udp(from.port(), to.port()).write(&mut frame, payload),
        Transport::TcpOpening => {
            packet.tcp(from.port(), to.port(), 0, u16::MAX).syn().write(&mut frame, payload)
        }
        Transport::TcpEstablished => {
            packet.tcp(from.port(), to.port(), 1, u16::MAX).ack(1).write(&mut frame, payload)
        }
    }
    .ok()
    .map(|()| frame)
}
