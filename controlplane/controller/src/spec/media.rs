//! A session's media components: their gates, their rates and their two ends. Each component
//! becomes one stream of the gateway.
//!
//! This is plain data. Front ends fill in what is asked for, admission control fills in the
//! [`Grant`], and the gateway's reply fills in the local addresses. Rates are in bytes per second.

use std::net::{IpAddr, SocketAddr};

use ipnet::IpNet;

use super::transport::Transport;
use crate::sides::{Direction, PerDirection, PerSide};
use crate::{Mode, Text};

/// How far a media component's resources have come (clause 6.1.1).
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Phase {
    /// The policy allows the media, and no bandwidth is held for it.
    #[default]
    Authorised,
    /// Bandwidth is held, and the gates are closed.
    Reserved,
    /// The gates that the owner wants are open.
    Committed,
}

/// One medium of a session, such as its audio.
#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct MediaComponent {
    /// Counts from 1. It is also the H.248 StreamID.
    pub(crate) number: u16,
    /// The media type of an `m=` line, such as `audio`.
    pub(crate) kind: Text,
    /// The transport of an `m=` line, such as `RTP/AVP`.
    pub(crate) protocol: Text,
    /// RTP payload types.
    pub(crate) formats: Vec<u8>,
    pub(crate) service_class: Option<Text>,
    pub(crate) phase: Phase,
    /// Whether the owner wants the gate open once the component is committed.
    pub(crate) gates: PerDirection<bool>,
    /// The rate that the owner asks for.
    pub(crate) rates: PerDirection<Option<u32>>,
    pub(crate) rtcp_rate: Option<u32>,
    /// What the fastest codec needs, if that is known. It counts even if less is asked for.
    pub(crate) codec_rate: Option<u32>,
    /// The owner's number for the RTP flow (Diameter's Flow-Number).
    pub(crate) flow: Option<u32>,
    /// Keeps the gate closed whatever `gates` says: the Flow-Descriptions leave this direction out,
    /// or a SIP proxy has blocked it.
    pub(crate) is_blocked: PerDirection<bool>,
    pub(crate) ends: PerSide<MediaEnd>,
    pub(crate) grant: Grant,
    /// What an endpoint has reserved with RSVP, in pull mode.
    pub(crate) rsvp: PerDirection<Option<RsvpReservation>>,
}

/// What the policy grants a media component. The fields come from its [`crate::Service`].
#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct Grant {
    pub(crate) service: Text,
    pub(crate) class: Text,
    pub(crate) dscp: u8,
    pub(crate) inspects_deeply: bool,
    pub(crate) mode: Mode,
    /// The most that may be reserved. With `None` the traffic is neither counted nor policed.
    pub(crate) authorised: PerDirection<Option<u32>>,
}

/// The token bucket of an RSVP reservation.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct RsvpReservation {
    pub(crate) rate: u32,
    /// Bytes.
    pub(crate) depth: u32,
}

impl MediaComponent {
    /// The rate that is held on the links and policed. It is never more than is authorised. With
    /// `None` the traffic is neither counted nor policed.
    pub(crate) fn reserved(&self, direction: Direction) -> Option<u32> {
        let authorised = self.grant.authorised[direction];
        match (self.grant.mode, self.rsvp[direction]) {
            (Mode::Push, _) if self.phase > Phase::Authorised => authorised,
            (Mode::Push, _) | (_, None) => Some(0),
            (_, Some(RsvpReservation { rate, .. })) => {
                Some(rate.min(authorised.unwrap_or(u32::MAX)))
            }
        }
    }

    /// Whether packets pass. While they do, the reserved rate is also the committed rate.
    pub(crate) fn is_open(&self, direction: Direction) -> bool {
        let is_wanted = self.gates[direction] && !self.is_blocked[direction];
        self.phase == Phase::Committed && is_wanted && self.reserved(direction) != Some(0)
    }
}

/// One side of a media component: the NAPT binding of clause 9.2.
#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct MediaEnd {
    pub(crate) is_ipv6: bool,
    /// The gateway's address and port, once the gateway has chosen them.
    pub(crate) local: Option<SocketAddr>,
    /// Where the party receives RTP.
    pub(crate) remote: Option<SocketAddr>,
    /// Where the party receives RTCP, if that is not the next port up.
    pub(crate) remote_rtcp: Option<SocketAddr>,
    /// RTCP shares the RTP port (RFC 5761).
    pub(crate) multiplexes: bool,
    pub(crate) source: SourceFilter,
    /// The gateway sends to where the party's packets come from, in place of `remote`.
    pub(crate) latches: bool,
    /// How often the gateway has been told to latch again. A rise is the order to do so.
    pub(crate) relatch_count: u32,
    /// Used if the session has [`super::SessionProperties::ranks_sources`]. A gateway without the
    /// package `tglatch` gets `source` and `relatch_count` instead.
    pub(crate) signalled: SignalledSource,
    pub(crate) transport: Option<Box<Transport>>,
    /// That of the gateway's certificate, which is asked for once DTLS may be needed. It is empty
    /// until the gateway has given it.
    pub(crate) fingerprint: Option<Text>,
}

/// Who may send to an end.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) enum SourceFilter {
    /// Only the address in [`MediaEnd::remote`], and no one until that is known.
    #[default]
    Remote,
    /// Only this network and this port. `None` admits any.
    Given(Option<IpNet>, Option<u16>),
}

impl MediaEnd {
    /// The party's address: the source that the owner has given, or else where the party receives.
    pub(super) fn address(&self) -> Option<IpAddr> {
        match self.source {
            SourceFilter::Given(Some(network), _) if network.prefix_len() > 0 => {
                Some(network.addr())
            }
            _ => self.remote.map(|remote| remote.ip()),
        }
    }

    pub(crate) fn has_ice(&self) -> bool {
        self.transport.as_ref().is_some_and(|transport| transport.own.ice.is_some())
    }

    /// Sets the address family. The addresses of the other family are given up.
    pub(crate) fn set_family(&mut self, is_ipv6: bool) {
        if self.is_ipv6 != is_ipv6 {
            *self = Self {
                is_ipv6,
                latches: self.latches,
                multiplexes: self.multiplexes,
                signalled: std::mem::take(&mut self.signalled),
                transport: self.transport.take(),
                fingerprint: self.fingerprint.take(),
                ..Self::default()
            };
        }
    }
}

/// What the signalling has said about an end. The gateway ranks the end's possible sources by this.
#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct SignalledSource {
    /// The addresses that the signalling has shown for the party, the latest last.
    pub(crate) known: Vec<IpAddr>,
    /// The address in the party's SDP, if [`MediaEnd::remote`] has that of its NAT instead.
    pub(crate) sdp_address: Option<IpAddr>,
    pub(crate) unknown_sources: UnknownSources,
    /// The gateway sends the party nothing until the party has sent something.
    pub(crate) waits: bool,
    /// Rises when another party takes this end, so that the gateway forgets the latched source.
    pub(crate) generation: u32,
    /// The party's SDP says that it sends.
    pub(crate) sends: bool,
    /// The party's SDP says that it receives.
    pub(crate) receives: bool,
}

/// When an address that the signalling has not shown may become an end's source.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) enum UnknownSources {
    #[default]
    Never,
    /// Only if the end has had no source yet.
    First,
    /// Also once the latched source has fallen silent, if the new one is evidently the same phone.
    Guarded,
    /// Whenever the latched source has fallen silent.
    Handover,
}

#[cfg(test)]
mod tests {
    use super::*;

    fn committed(mode: Mode) -> MediaComponent {
        MediaComponent {
            phase: Phase::Committed,
            gates: PerDirection::both(true),
            grant: Grant { mode, authorised: PerDirection::both(Some(1000)), ..Grant::default() },
            ..MediaComponent::default()
        }
    }

    #[test]
    fn in_pull_mode_only_rsvp_opens_a_gate_and_never_above_what_is_authorised() {
        let mut media = committed(Mode::Pull);
        media.rsvp[Direction::AToB] = Some(RsvpReservation { rate: 5000, depth: 1500 });
        assert_eq!(Direction::BOTH.map(|way| media.reserved(way)), [Some(1000), Some(0)]);
        assert_eq!(Direction::BOTH.map(|way| media.is_open(way)), [true, false]);
    }

    #[test]
    fn a_blocked_direction_is_closed_and_keeps_its_bandwidth() {
        let mut media = committed(Mode::Push);
        media.is_blocked[Direction::BToA] = true;
        assert!(!media.is_open(Direction::BToA));
        assert_eq!(media.reserved(Direction::BToA), Some(1000));
    }
}
