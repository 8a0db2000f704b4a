//! Format 1 of the session record. It is released, so no field or variant here may be added,
//! removed, moved or given another type. The live types in [`crate::spec`] explain the fields.

use std::net::SocketAddr;

use ipnet::IpNet;
use tidegate_frozen::{Text, frozen};

use crate::spec as live;

/// The first octet of a record in this format.
pub(super) const FORMAT: u8 = 1;

frozen! {
    pub(super) struct SessionRecord for live::SessionRecord {
        id: u64,
        revision: u32,
        key: [u8; 16],
        started: u64,
        committed: Option<u64>,
        topology: u32,
        spec: SessionSpec,
    }

    struct SessionSpec for live::SessionSpec {
        owner: Owner,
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

    enum Realm for live::Realm {
        Nth(position: u8),
        Named(name: Text),
    }

    enum Phase for live::Phase {
        Authorised,
        Reserved,
        Committed,
    }

    struct MediaComponent for live::MediaComponent {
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

    struct MediaEnd for live::MediaEnd {
        is_ipv6: bool,
        local: Option<SocketAddr>,
        remote: Option<SocketAddr>,
        remote_rtcp: Option<SocketAddr>,
        multiplexes: bool,
        source: SourceFilter,
        latches: bool,
        relatch_count: u32,
    } without { signalled: live::SignalledSource::default() }

    enum SourceFilter for live::SourceFilter {
        Remote,
        Given(network: Option<IpNet>, port: Option<u16>),
    }

    enum Owner for live::Owner {
        Ng(dialogue: Dialogue),
        Rs(client: AfSession),
    }

    struct Dialogue for live::Dialogue {
        call_id: Text,
        tags: [Text; 2],
        branch: Text,
        offerer: u8,
        offers: [Option<Vec<Option<OfferedStream>>>; 2],
        stage: Stage,
        forks: Vec<(Text, Vec<MediaComponent>)>,
        last_signalled: u64,
    } without { details: Box::default() }

    pub(super) enum Stage for live::Stage {
        Unknown,
        Early,
        Confirmed,
    }

    struct OfferedStream for live::OfferedStream {
        end: MediaEnd,
        sends: bool,
        receives: bool,
        rate: Option<u32>,
        passes_multiplexing: bool,
        accepts_multiplexing: Option<bool>,
    }

    struct AfSession for live::AfSession {
        session_id: Text,
        host: Text,
        realm: Text,
        peer: Text,
        application: u32,
        actions: u32,
        lifetime: Option<u32>,
        charging_id: Option<Text>,
    }
}
