//! A dialogue as data, so that both relays are played exactly the same one.

use std::collections::BTreeSet;
use std::net::SocketAddr;

use serde_json::Value;

use super::differences::Difference;
use super::party::{Kind, Sdp};

#[derive(Default)]
pub(super) struct Script {
    pub(super) steps: Vec<Step>,
    /// Every socket of every phone. They all listen to the end, so misdirected media is noticed.
    pub(super) sockets: BTreeSet<SocketAddr>,
}

pub(super) enum Step {
    Request(Value),
    Probe(Probe),
}

/// The RTP or the RTCP of one `m=` line.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Debug)]
pub(super) struct Channel {
    pub(super) stream: usize,
    pub(super) is_rtcp: bool,
}

/// A packet that one phone has sent and another has got.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Debug)]
pub(super) struct Path {
    pub(super) channel: Channel,
    pub(super) from: SocketAddr,
    pub(super) to: SocketAddr,
}

pub(super) type Paths = BTreeSet<Path>;

/// A phone in a call.
#[derive(Clone)]
pub(super) struct Speaker {
    pub(super) own: Sdp,
    /// The step whose reply has the other party's SDP, as this phone was given it.
    pub(super) given: usize,
    /// It sends RTP even where the directions forbid it.
    pub(super) ignores_directions: bool,
}

/// The phones speak, and the test notes who hears whom.
#[derive(Default)]
pub(super) struct Probe {
    /// What has just happened.
    pub(super) name: &'static str,
    pub(super) speakers: Vec<Speaker>,
    /// What Tidegate must carry.
    pub(super) promised: Paths,
    /// Paths that a relay can serve only from what it has learnt before: to a phone behind a NAT that
    /// is not sending, or to one whose SDP has no address.
    pub(super) possible: Paths,
    /// A phone has come back, so Tidegate takes its packets for late ones during a second.
    pub(super) may_take_a_second: bool,
    /// Why rtpengine may do otherwise here.
    pub(super) differences: BTreeSet<Difference>,
}

impl Sdp {
    pub(super) fn channels(&self) -> impl Iterator<Item = Channel> {
        let open = self.streams.iter().enumerate().filter(|(_, stream)| stream.is_open);
        open.flat_map(|(index, stream)| {
            let both = [false, true].map(|is_rtcp| Channel { stream: index, is_rtcp });
            both.into_iter().take(if stream.kind == Kind::Fax { 1 } else { 2 })
        })
    }
}

impl Probe {
    /// Promises what the two SDPs allow from one party to the other, by RFC 3264 alone. RTCP flows
    /// in any direction, and also while the speaker is blocked.
    pub(super) fn promise(&mut self, speaker: &Sdp, listener: &Sdp, is_blocked: bool) {
        let allows = |from: &Sdp, to: &Sdp, channel: Channel| {
            !to.has_zero_address()
                && (channel.is_rtcp || (from.direction.sends && to.direction.receives))
        };
        let multiplexes = speaker.multiplexes && listener.multiplexes;
        for channel in speaker.channels() {
            let is_agreed = listener.channels().any(|own| own == channel);
            if !is_agreed
                || !(channel.is_rtcp || (allows(speaker, listener, channel) && !is_blocked))
            {
                continue;
            }
            let has_own_port = channel.is_rtcp && !multiplexes;
            let path = Path {
                channel,
                from: speaker.party.sends_from(channel.stream, has_own_port),
                to: listener.party.listens_at(channel.stream, has_own_port),
            };
            let is_silent = listener.party.is_behind_nat() && !allows(listener, speaker, channel);
            if listener.has_zero_address() {
                self.differences.insert(Difference::RtcpDuringZeroAddress);
                let to = listener.party.sends_from(channel.stream, has_own_port);
                self.possible.insert(Path { to, ..path });
            }
            match is_silent || listener.has_zero_address() {
                true => self.possible.insert(path),
                false => self.promised.insert(path),
            };
        }
    }
}
