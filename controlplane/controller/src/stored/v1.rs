//! Format 1 of the session record. It is released, so no field or variant here may be added,
//! removed, moved or given another type. The live types in [`crate::terms`] explain the fields.

use std::net::SocketAddr;

use ipnet::IpNet;
use tidegate_frozen::{Text, frozen};

use crate::terms as live;

/// The first octet of a record in this format.
pub(super) const FORMAT: u8 = 1;

frozen! {
    pub(super) struct Record for live::Record {
        id: u64,
        revision: u32,
        key: [u8; 16],
        started: u64,
        committed: Option<u64>,
        topology: u32,
        terms: Terms,
    }

    struct Terms for live::Terms {
        owner: Owner,
        realms: [Realm; 2],
        priority: u8,
        is_emergency: bool,
        service_class: Option<Text>,
        user: Option<Text>,
        user_address: Option<IpNet>,
        dscp: Option<u8>,
        silence: Option<u32>,
        expires: Option<u64>,
        media: Vec<Media>,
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

    struct Media for live::Media {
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
        is_unlisted: [bool; 2],
        ends: [End; 2],
        grant: Grant,
        pulled: [Option<Pulled>; 2],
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

    struct Pulled for live::Pulled {
        rate: u32,
        depth: u32,
    }

    struct End for live::End {
        is_ipv6: bool,
        local: Option<SocketAddr>,
        remote: Option<SocketAddr>,
        remote_rtcp: Option<SocketAddr>,
        multiplexes: bool,
        source: Source,
        latches: bool,
        relatches: u32,
    } without { signalled: live::Signalled::default() }

    enum Source for live::Source {
        Remote,
        Given(network: Option<IpNet>, port: Option<u16>),
    }

    enum Owner for live::Owner {
        Ng(dialogue: Dialogue),
        Rs(client: Client),
    }

    struct Dialogue for live::Dialogue {
        call_id: Text,
        tags: [Text; 2],
        branch: Text,
        offerer: u8,
        offers: [Option<Vec<Option<Offered>>>; 2],
        stage: Stage,
        forks: Vec<(Text, Vec<Media>)>,
        signalled: u64,
    } without { notes: Box::default() }

    pub(super) enum Stage for live::Stage {
        Unknown,
        Early,
        Confirmed,
    }

    struct Offered for live::Offered {
        end: End,
        sends: bool,
        receives: bool,
        rate: Option<u32>,
        passes_multiplexing: bool,
        accepts_multiplexing: Option<bool>,
    }

    struct Client for live::Client {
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
