//! What a phone sends and where, going by the SDP that the relay has given it.

use std::net::{IpAddr, SocketAddr};

use super::party::Kind;
use super::script::{Channel, Speaker};

pub(super) struct Transmission {
    pub(super) channel: Channel,
    pub(super) kind: Kind,
    pub(super) from: SocketAddr,
    pub(super) to: SocketAddr,
}

/// The rest of the first line that starts with `prefix`. The test reads SDP by itself, so that a
/// fault in Tidegate's reader cannot hide one in its writer.
fn value<'a>(lines: &'a str, prefix: &str) -> Option<&'a str> {
    lines.lines().find_map(|line| line.strip_prefix(prefix))
}

fn transmission(speaker: &Speaker, given: &str, channel: Channel) -> Option<Transmission> {
    let (own, mut sections) = (&speaker.own, given.split("\nm="));
    let (session, media) = (sections.next()?, sections.nth(channel.stream)?);
    let connection = value(media, "c=IN IP4 ").or(value(session, "c=IN IP4 "))?;
    let address = connection.parse().ok().filter(|address: &IpAddr| !address.is_unspecified())?;
    let words = Vec::from_iter(media.lines().next()?.split(' '));
    let port = words.get(1)?.parse().ok().filter(|&port: &u16| port != 0)?;
    let kind = own.streams[channel.stream].kind;
    let format = match kind {
        Kind::Audio => "0",
        Kind::Video => "96",
        Kind::Fax => "t38",
    };
    let is_wanted = value(media, "a=sendonly").or(value(media, "a=inactive")).is_none();
    let may_send = speaker.ignores_directions || (own.direction.sends && is_wanted);
    if !words.get(3..)?.contains(&format) || !(may_send || channel.is_rtcp) {
        return None;
    }
    let multiplexes = own.multiplexes && value(media, "a=rtcp-mux").is_some();
    let has_own_port = channel.is_rtcp && !multiplexes;
    let port = match value(media, "a=rtcp:") {
        Some(rtcp) if has_own_port => rtcp.split(' ').next()?.parse().ok()?,
        _ => port + u16::from(has_own_port),
    };
    let from = own.party.sends_from(channel.stream, has_own_port);
    Some(Transmission { channel, kind, from, to: (address, port).into() })
}

pub(super) fn transmissions(speaker: &Speaker, given: &str) -> Vec<Transmission> {
    speaker.own.channels().filter_map(|channel| transmission(speaker, given, channel)).collect()
}

impl Transmission {
    /// A well-formed packet that ends with `label`.
    pub(super) fn packet(&self, sequence: u16, label: [u8; 8]) -> Vec<u8> {
        let ssrc = (u32::from(self.from.port() / 2) + 1).to_be_bytes();
        let (number, time) = (sequence.to_be_bytes(), (u32::from(sequence) * 160).to_be_bytes());
        let header = match self.kind {
            // An empty receiver report, and an application-defined packet.
            _ if self.channel.is_rtcp => {
                [&[0x80, 201, 0, 1][..], &ssrc, &[0x80, 204, 0, 4], &ssrc, b"test"].concat()
            }
            Kind::Audio => [&[0x80, 0][..], &number, &time, &ssrc].concat(),
            Kind::Video => [&[0x80, 96][..], &number, &time, &ssrc].concat(),
            // UDPTL: a sequence number, and the length of the primary packet.
            Kind::Fax => [&number[..], &[label.len() as u8]].concat(),
        };
        [&header[..], &label].concat()
    }
}
