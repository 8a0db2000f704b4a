//! A simulated phone: where it is, what it wants, and the SDP that it writes.

use std::fmt::Write;
use std::net::{Ipv4Addr, SocketAddr};

pub(super) const MAX_STREAMS: usize = 4;
/// A phone's ports: RTP and RTCP for each stream, and as many again for a NAT's mappings or for
/// asymmetric sending.
pub(super) const PORTS: u16 = 4 * MAX_STREAMS as u16;

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Kind {
    Audio,
    Video,
    Fax,
}

/// An `m=` line.
#[derive(Clone, Copy)]
pub(super) struct Stream {
    pub(super) kind: Kind,
    pub(super) is_open: bool,
}

#[derive(Clone, Copy, PartialEq, Debug)]
pub(super) enum Hold {
    SendOnly,
    Inactive,
    ZeroAddress,
}

#[derive(Clone, Copy, PartialEq, Debug)]
pub(super) enum Network {
    Public,
    /// It sends from other ports than those in its SDP.
    Asymmetric,
    NatKeepingPorts,
    NatChangingPorts,
}

#[derive(Clone)]
pub(super) struct Party {
    pub(super) tag: String,
    /// The relay's interface that it is behind.
    pub(super) interface: usize,
    pub(super) network: Network,
    /// As the relay sees it.
    pub(super) address: Ipv4Addr,
    pub(super) first_port: u16,
    pub(super) hold: Option<Hold>,
    pub(super) can_multiplex: bool,
}

#[derive(Clone, Copy)]
pub(super) struct Direction {
    pub(super) sends: bool,
    pub(super) receives: bool,
}

/// An SDP as its writer means it.
#[derive(Clone)]
pub(super) struct Sdp {
    pub(super) party: Party,
    pub(super) streams: Vec<Stream>,
    pub(super) direction: Direction,
    pub(super) multiplexes: bool,
    pub(super) version: usize,
}

impl Direction {
    fn attribute(self) -> &'static str {
        match (self.sends, self.receives) {
            (true, true) => "sendrecv",
            (true, false) => "sendonly",
            (false, true) => "recvonly",
            (false, false) => "inactive",
        }
    }
}

impl Party {
    pub(super) fn is_behind_nat(&self) -> bool {
        matches!(self.network, Network::NatKeepingPorts | Network::NatChangingPorts)
    }

    fn port(&self, stream: usize, is_rtcp: bool) -> u16 {
        self.first_port + 2 * stream as u16 + u16::from(is_rtcp)
    }

    /// Where the relay can reach it.
    pub(super) fn listens_at(&self, stream: usize, is_rtcp: bool) -> SocketAddr {
        let shift = if self.network == Network::NatChangingPorts { PORTS / 2 } else { 0 };
        (self.address, self.port(stream, is_rtcp) + shift).into()
    }

    pub(super) fn sends_from(&self, stream: usize, is_rtcp: bool) -> SocketAddr {
        match self.network {
            Network::Asymmetric => (self.address, self.port(stream, is_rtcp) + PORTS / 2).into(),
            _ => self.listens_at(stream, is_rtcp),
        }
    }

    pub(super) fn offer(&self, streams: Vec<Stream>, version: usize) -> Sdp {
        let direction =
            Direction { sends: self.hold != Some(Hold::Inactive), receives: self.hold.is_none() };
        Sdp { party: self.clone(), streams, direction, multiplexes: self.can_multiplex, version }
    }

    /// RFC 3264 section 6.1.
    pub(super) fn answer(&self, offer: &Sdp, version: usize) -> Sdp {
        let mut answer = self.offer(offer.streams.clone(), version);
        answer.direction.sends &= offer.direction.receives;
        answer.direction.receives &= offer.direction.sends;
        answer.multiplexes &= offer.multiplexes;
        answer
    }
}

impl Sdp {
    pub(super) fn has_zero_address(&self) -> bool {
        self.party.hold == Some(Hold::ZeroAddress)
    }

    pub(super) fn text(&self) -> String {
        let (party, version) = (&self.party, self.version);
        let own = match party.is_behind_nat() {
            true => Ipv4Addr::new(10, 0, party.interface as u8, party.address.octets()[3]),
            false => party.address,
        };
        let shown = if self.has_zero_address() { Ipv4Addr::UNSPECIFIED } else { own };
        let mut text =
            format!("v=0\r\no=- 1 {version} IN IP4 {own}\r\ns=-\r\nc=IN IP4 {shown}\r\nt=0 0\r\n");
        for (index, stream) in self.streams.iter().enumerate() {
            let port = if stream.is_open { party.port(index, false) } else { 0 };
            let lines = match stream.kind {
                Kind::Audio => format!(
                    "m=audio {port} RTP/AVP 0 8 101\r\na=rtpmap:101 telephone-event/8000\r\n"
                ),
                Kind::Video => format!("m=video {port} RTP/AVP 96\r\na=rtpmap:96 VP8/90000\r\n"),
                Kind::Fax => format!("m=image {port} udptl t38\r\na=T38FaxVersion:0\r\n"),
            };
            text += &lines;
            // A phone that holds as in RFC 2543 says so with the address alone.
            if stream.is_open && !(self.has_zero_address() && self.direction.sends) {
                write!(text, "a={}\r\n", self.direction.attribute()).unwrap();
            }
            if stream.is_open && stream.kind != Kind::Fax && self.multiplexes {
                text += "a=rtcp-mux\r\n";
            }
        }
        text
    }
}
