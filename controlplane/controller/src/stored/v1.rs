//! The parts of format 1 that all front ends share. The format is released, so no field or variant
//! here may be added, removed, moved or given another type. The live types in [`crate::spec`]
//! explain the fields.

use std::net::SocketAddr;

use ipnet::IpNet;
use tidegate_frozen::{Text, frozen};

use crate::sides::{PerDirection, PerSide};
use crate::spec as live;
use serde::{Deserialize, Serialize};
use tidegate_frozen::Frozen;

/// The first octet of a record in this format.
pub(super) const FORMAT: u8 = 1;

#[derive(Serialize, Deserialize)]
pub(super) struct Header {
    id: u64,
    revision: u32,
    key: [u8; 16],
    started: u64,
    committed: Option<u64>,
    topology: u32,
}

#[derive(Serialize, Deserialize)]
pub(super) struct Spec {
    realms: [Realm; 2],
    priority: u8,
    is_emergency: bool,
    service_class: Option<Text>,
    user: Option<Text>,
    user_address: Option<IpNet>,
    dscp: Option<u8>,
    media_timeout: Option<u32>,
    expires: Option<u64>,
    media: Vec<MediaComponent>,
    subscribers: [Option<Text>; 2],
}

// The front end's state lies between these two structs, so `frozen!` cannot declare them. Like its
// conversions, these name every live field, and a new one does not compile until it has a place.
impl Header {
    pub(super) fn of(record: &live::SessionRecord) -> Self {
        let live::SessionRecord { id, revision, key, started, committed, topology, spec: _ } =
            *record;
        Self { id, revision, key, started, committed, topology }
    }

    pub(super) fn thaw(self, spec: live::SessionSpec) -> live::SessionRecord {
        let Self { id, revision, key, started, committed, topology } = self;
        live::SessionRecord { id, revision, key, started, committed, topology, spec }
    }
}

impl Spec {
    pub(super) fn of(spec: &live::SessionSpec) -> Self {
        Self {
            realms: Frozen::of(&spec.realms),
            priority: spec.priority,
            is_emergency: spec.is_emergency,
            service_class: spec.service_class.clone(),
            user: spec.user.clone(),
            user_address: spec.user_address,
            dscp: spec.dscp,
            media_timeout: spec.media_timeout,
            expires: spec.expires,
            media: Frozen::of(&spec.media),
            subscribers: Frozen::of(&spec.subscribers),
        }
    }

    pub(super) fn thaw(self, owner: live::AnyOwner) -> live::SessionSpec {
        live::SessionSpec {
            owner,
            realms: self.realms.thaw(),
            priority: self.priority,
            is_emergency: self.is_emergency,
            service_class: self.service_class,
            user: self.user,
            user_address: self.user_address,
            dscp: self.dscp,
            media_timeout: self.media_timeout,
            expires: self.expires,
            media: self.media.thaw(),
            subscribers: self.subscribers.thaw(),
        }
    }
}

/// A pair is stored as an array, with side A first.
impl<Live, Stored: Frozen<Live>> Frozen<PerSide<Live>> for [Stored; 2] {
    fn of(live: &PerSide<Live>) -> Self {
        PerSide::from_fn(|side| Stored::of(&live[side])).into_array()
    }

    fn thaw(self) -> PerSide<Live> {
        self.map(Stored::thaw).into()
    }
}

/// A pair is stored as an array, with the direction from A to B first.
impl<Live, Stored: Frozen<Live>> Frozen<PerDirection<Live>> for [Stored; 2] {
    fn of(live: &PerDirection<Live>) -> Self {
        PerDirection::from_fn(|direction| Stored::of(&live[direction])).into_array()
    }

    fn thaw(self) -> PerDirection<Live> {
        self.map(Stored::thaw).into()
    }
}

frozen! {
/// One octet, 0 or 1.
pub(crate) enum Side for crate::sides::Side {
    A,
    B,
}

enum Realm for live::Realm {
    Nth(position: u8),
    Named(name: Text),
}

enum Phase for live::Phase {
    Authorised,
    Reserved,
    Committed,
}

pub(crate) struct MediaComponent for live::MediaComponent {
    number: u16,
    kind: Text,
    protocol: Text,
    formats: Vec<u8>,
    service_class: Option<Text>,
    phase: Phase,
    gates: [bool; 2],
    rates: [Option<u32>; 2],
    rtcp_rate: Option<u32>,
    flow: Option<u32>,
    is_blocked: [bool; 2],
    ends: [MediaEnd; 2],
    grant: Grant,
    rsvp: [Option<RsvpReservation>; 2],
} without { codec_rate: None }

struct Grant for live::Grant {
    service: Text,
    class: Text,
    dscp: u8,
    inspects_deeply: bool,
    mode: Mode,
    authorised: [Option<u32>; 2],
}

enum Mode for crate::Mode {
    Push,
    Pull,
    PullWithToken,
}

struct RsvpReservation for live::RsvpReservation {
    rate: u32,
    depth: u32,
}

pub(crate) struct MediaEnd for live::MediaEnd {
    is_ipv6: bool,
    local: Option<SocketAddr>,
    remote: Option<SocketAddr>,
    remote_rtcp: Option<SocketAddr>,
    multiplexes: bool,
    source: SourceFilter,
    latches: bool,
    relatch_count: u32,
} without { signalled: live::SignalledSource::default(), transport: None, fingerprint: None }

enum SourceFilter for live::SourceFilter {
    Remote,
    Given(network: Option<IpNet>, port: Option<u16>),
}

}
