//! Reads the `b=` lines of a section, and gives the rates that they declare for RTP and RTCP. It
//! changes nothing.

use crate::{Description, Error, Line, Problem, Section};

/// Bytes of IPv6, UDP and RTP headers in a packet.
pub const PACKET_HEADERS: u32 = 60;
/// Packets per second, where `a=maxprate` does not say.
const USUAL_PACKET_RATE: f64 = 50.0;

/// What the writer of a description wants to receive, in bytes per second from the IP header.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Bandwidth {
    pub media: Option<u32>,
    pub rtcp: Option<u32>,
}

fn parse_number(line: &Line<'_>, text: &str) -> Result<f64, Error> {
    let number = text.parse().ok().filter(|number| (0.0..1e15).contains(number));
    number.ok_or_else(|| line.error(Problem::Number))
}

impl<'a> Description<'a> {
    /// The session's lines are about all its streams together, so they count only for a lone one.
    pub fn bandwidth(&self, media: &Section<'a>) -> Result<Bandwidth, Error> {
        self.read_bandwidth(media, false)
    }

    /// The same for a phone's description. Many phones leave the headers out of `b=AS`.
    pub fn generous_bandwidth(&self, media: &Section<'a>) -> Result<Bandwidth, Error> {
        self.read_bandwidth(media, true)
    }

    fn read_bandwidth(&self, media: &Section<'a>, adds_headers: bool) -> Result<Bandwidth, Error> {
        let applying = if self.media.len() == 1 { usize::MAX } else { media.lines.len() };
        let lines = || self.lines_for(media).take(applying);
        let declared = |modifier: &str| {
            lines().find_map(|line| Some(parse_number(line, line.bandwidth(modifier)?))).transpose()
        };
        let packet_rate = lines()
            .find_map(|line| Some(parse_number(line, line.attribute("maxprate")?)))
            .transpose()?;
        // RFC 3890: TIAS leaves the headers out.
        let headers = f64::from(PACKET_HEADERS) * packet_rate.unwrap_or(USUAL_PACKET_RATE);
        let media = declared("AS")?
            .filter(|&kilobits| kilobits > 0.0 || !adds_headers)
            .map(|kilobits| kilobits * 125.0 + if adds_headers { headers } else { 0.0 })
            .or(declared("TIAS")?.map(|bits| bits / 8.0 + headers));
        // RFC 3556.
        let rtcp =
            declared("RS")?.zip(declared("RR")?).map(|(senders, others)| (senders + others) / 8.0);
        let [media, rtcp] = [media.filter(|&rate| rate > 0.0), rtcp]
            .map(|rate| rate.map(|rate| rate.ceil() as u32));
        Ok(Bandwidth { media, rtcp })
    }
}
