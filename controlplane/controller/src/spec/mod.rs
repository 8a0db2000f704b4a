//! What a session is: what its owner asked for, and what was granted. The gateway holds all of it
//! as a [`SessionRecord`] (clause 7.2.3.2), in the format of [`crate::stored`].
//!
//! A session has two sides: 0 is the access side or the first offerer. Direction `n` is the traffic
//! that enters the gateway on side `n`. Rates are in bytes per second.

mod dialogue;

use std::net::{IpAddr, SocketAddr};

pub(crate) use dialogue::*;
use ipnet::IpNet;

use crate::{Mode, Text};

pub(crate) type SessionId = u64;

pub(crate) const SIDES: [usize; 2] = [0, 1];
pub(crate) const MAX_MEDIA: usize = 16;

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct SessionRecord {
    pub(crate) id: SessionId,
    /// Rises with each attempt to change it.
    pub(crate) revision: u32,
    /// Signs its tokens.
    pub(crate) key: [u8; 16],
    /// Milliseconds since 1970: when it was authorised, and when a gate first opened.
    pub(crate) started: u64,
    pub(crate) committed: Option<u64>,
    /// A digest of the topology under which it was admitted.
    pub(crate) topology: u32,
    pub(crate) spec: SessionSpec,
}

impl SessionRecord {
    /// What the rest relies on, for one that was read back.
    pub(crate) fn is_sound(&self) -> bool {
        let SessionSpec { owner, media, .. } = &self.spec;
        media.len() <= MAX_MEDIA
            && media.is_sorted_by(|a, b| a.number < b.number)
            && !matches!(owner, Owner::Ng(Dialogue { offerer: 2.., .. }))
    }
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) struct SessionSpec {
    pub(crate) owner: Owner,
    pub(crate) realms: [Realm; 2],
    /// 0 to 15.
    pub(crate) priority: u8,
    pub(crate) is_emergency: bool,
    pub(crate) service_class: Option<Text>,
    /// Who is on side 0.
    pub(crate) user: Option<Text>,
    pub(crate) user_address: Option<IpNet>,
    /// Overrides the service's.
    pub(crate) dscp: Option<u8>,
    /// Seconds without a packet, after which it ends.
    pub(crate) media_timeout: Option<u32>,
    /// Milliseconds since 1970.
    pub(crate) expires: Option<u64>,
    pub(crate) media: Vec<MediaComponent>,
    /// The profiles that were found.
    pub(crate) subscribers: [Option<Text>; 2],
}

impl SessionSpec {
    pub(crate) fn new(owner: Owner, realms: [Realm; 2]) -> Self {
        Self {
            owner,
            realms,
            priority: 0,
            is_emergency: false,
            service_class: None,
            user: None,
            user_address: None,
            dscp: None,
            media_timeout: None,
            expires: None,
            media: Vec::new(),
            subscribers: [None, None],
        }
    }

    pub(crate) fn dialogue(&self) -> Option<&Dialogue> {
        if let Owner::Ng(dialogue) = &self.owner { Some(dialogue) } else { None }
    }

    pub(crate) fn media(&self, number: u16) -> Option<&MediaComponent> {
        self.media.iter().find(|media| media.number == number)
    }

    /// Makes it if there is none.
    pub(crate) fn media_mut(&mut self, number: u16) -> &mut MediaComponent {
        let at = self.media.partition_point(|media| media.number < number);
        if self.media(number).is_none() {
            self.media.insert(at, MediaComponent { number, ..MediaComponent::default() });
        }
        &mut self.media[at]
    }

    /// Where the party on this side is, for its profile and its path.
    pub(crate) fn address(&self, side: usize, media: Option<&MediaComponent>) -> Option<IpAddr> {
        let of_media =
            media.into_iter().chain(&self.media).find_map(|media| media.ends[side].address());
        self.user_address.filter(|_| side == 0).map(|own| own.addr()).or(of_media)
    }

    /// Whether a stream is meant to flow both ways, so that silence shows the call to be over.
    pub(crate) fn has_two_way_media(&self) -> bool {
        self.media.iter().any(|media| {
            media.phase == Phase::Committed
                && media.gates == [true; 2]
                && (self.dialogue().is_none() || media.is_blocked == [false; 2])
        })
    }

    pub(crate) fn has_open_gate(&self) -> bool {
        self.media.iter().any(|media| SIDES.iter().any(|&direction| media.is_open(direction)))
    }
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Realm {
    /// The gateway's realm at this position, or its last.
    Nth(u8),
    Named(Text),
}

impl Realm {
    pub(crate) fn name(&self) -> &str {
        if let Self::Named(name) = self { name } else { "" }
    }
}

/// The states of clause 6.1.1.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Phase {
    #[default]
    Authorised,
    Reserved,
    Committed,
}

/// A media component, and one stream of the gateway.
#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct MediaComponent {
    /// From 1. It is the StreamID.
    pub(crate) number: u16,
    /// The words of an `m=` line.
    pub(crate) kind: Text,
    pub(crate) protocol: Text,
    pub(crate) formats: Vec<u8>,
    pub(crate) service_class: Option<Text>,
    pub(crate) phase: Phase,
    /// By direction: whether the owner wants it open once it is committed, and the rate asked for.
    pub(crate) gates: [bool; 2],
    pub(crate) rates: [Option<u32>; 2],
    pub(crate) rtcp_rate: Option<u32>,
    /// What its fastest codec needs, if that is known. It counts even if less is asked for.
    pub(crate) codec_rate: Option<u32>,
    /// Diameter's number for its RTP flow.
    pub(crate) flow: Option<u32>,
    /// By direction: its Flow-Descriptions leave that one out, or a SIP proxy has blocked it.
    pub(crate) is_blocked: [bool; 2],
    pub(crate) ends: [MediaEnd; 2],
    pub(crate) grant: Grant,
    /// By direction: what RSVP has reserved.
    pub(crate) rsvp: [Option<RsvpReservation>; 2],
}

/// What policy has made of a media component.
#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct Grant {
    pub(crate) service: Text,
    pub(crate) class: Text,
    pub(crate) dscp: u8,
    pub(crate) inspects_deeply: bool,
    pub(crate) mode: Mode,
    /// By direction. `None` is neither counted nor policed.
    pub(crate) authorised: [Option<u32>; 2],
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) struct RsvpReservation {
    pub(crate) rate: u32,
    pub(crate) depth: u32,
}

impl MediaComponent {
    /// Never more than is authorised. `None` is neither counted nor policed.
    pub(crate) fn reserved(&self, direction: usize) -> Option<u32> {
        let authorised = self.grant.authorised[direction];
        match (self.grant.mode, self.rsvp[direction]) {
            (Mode::Push, _) if self.phase > Phase::Authorised => authorised,
            (Mode::Push, _) | (_, None) => Some(0),
            (_, Some(RsvpReservation { rate, .. })) => {
                Some(rate.min(authorised.unwrap_or(u32::MAX)))
            }
        }
    }

    /// What is committed is what is reserved, while this holds.
    pub(crate) fn is_open(&self, direction: usize) -> bool {
        let is_wanted = self.gates[direction] && !self.is_blocked[direction];
        self.phase == Phase::Committed && is_wanted && self.reserved(direction) != Some(0)
    }
}

/// One side of a media component: the NAPT binding of clause 9.2.
#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct MediaEnd {
    pub(crate) is_ipv6: bool,
    /// The gateway's, once it has chosen.
    pub(crate) local: Option<SocketAddr>,
    pub(crate) remote: Option<SocketAddr>,
    /// If it is not the next port up.
    pub(crate) remote_rtcp: Option<SocketAddr>,
    pub(crate) multiplexes: bool,
    pub(crate) source: SourceFilter,
    pub(crate) latches: bool,
    /// How often it was told to latch again.
    pub(crate) relatch_count: u32,
    /// For the end of a SIP call. A gateway without `tglatch` gets `source` and `relatches` instead.
    pub(crate) signalled: SignalledSource,
}

/// Who may send.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) enum SourceFilter {
    /// Remote's address; no one until there is one.
    #[default]
    Remote,
    /// A network and a port. `None` is any.
    Given(Option<IpNet>, Option<u16>),
}

impl MediaEnd {
    fn address(&self) -> Option<IpAddr> {
        match self.source {
            SourceFilter::Given(Some(network), _) if network.prefix_len() > 0 => {
                Some(network.addr())
            }
            _ => self.remote.map(|remote| remote.ip()),
        }
    }

    /// A binding of the other family is given up.
    pub(crate) fn set_family(&mut self, is_ipv6: bool) {
        if self.is_ipv6 != is_ipv6 {
            *self = Self {
                is_ipv6,
                latches: self.latches,
                multiplexes: self.multiplexes,
                signalled: std::mem::take(&mut self.signalled),
                ..Self::default()
            };
        }
    }
}

#[derive(Clone, Debug, PartialEq)]
pub(crate) enum Owner {
    Ng(Dialogue),
    Rs(AfSession),
}

/// What an owner finds its sessions by.
#[derive(Clone, PartialEq, Eq, Hash)]
pub(crate) enum SessionKey {
    CallId(Text),
    SessionId(Text),
}

impl Owner {
    pub(crate) fn key(&self) -> SessionKey {
        match self {
            Self::Ng(dialogue) => SessionKey::CallId(dialogue.call_id.clone()),
            Self::Rs(client) => SessionKey::SessionId(client.session_id.clone()),
        }
    }
}

/// The service control function of a Diameter session.
#[derive(Clone, Debug, Default, PartialEq)]
pub(crate) struct AfSession {
    pub(crate) session_id: Text,
    pub(crate) host: Text,
    pub(crate) realm: Text,
    /// The peer through which it was last heard.
    pub(crate) peer: Text,
    pub(crate) application: u32,
    /// Bit n: it wants to hear of Specific-Action n.
    pub(crate) actions: u32,
    /// Seconds.
    pub(crate) lifetime: Option<u32>,
    pub(crate) charging_id: Option<Text>,
}

impl AfSession {
    /// The Specific-Action SERVICE_INFORMATION_REQUEST.
    pub(crate) fn wants_to_be_asked(&self) -> bool {
        self.actions & 1 != 0
    }
}
