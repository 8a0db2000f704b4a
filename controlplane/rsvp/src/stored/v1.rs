//! Format 1. It is released, so no field or variant here may be added, removed, moved or given
//! another type. The live types explain the fields.

use std::net::{IpAddr, SocketAddr};
use std::time::{Duration, Instant};

use serde::{Deserialize, Serialize};
use tidegate_frozen::{Frozen, frozen};

use crate as live;

// The soft state of one session.
frozen! {
    pub struct SessionId for live::SessionId {
        destination: SocketAddr,
        protocol: u8,
    }

    pub struct State for live::State {
        paths: Vec<PathState>,
        resv: Option<Box<ResvState>>,
        sent_paths: Vec<Sent>,
        booking: Option<Booking>,
        sent_resvs: Vec<Sent>,
        lifetime: Option<Duration>,
    } without { scheduled: None }

    struct PathState for live::PathState {
        offer: Offer,
        previous_hop: Hop,
        at: Attachment,
        ttl: u8,
        crossed_plain_router: bool,
        heard: Heard,
        weight: u32,
    }

    struct ResvState for live::ResvState {
        request: Request,
        next_hop: Hop,
        at: Attachment,
        heard: Vec<Heard>,
        weight: u32,
    }

    struct Sent for live::node::Sent {
        message: Message,
        at: Attachment,
        to: IpAddr,
        told: u32,
    } without { due: None }

    struct Booking for live::Booking {
        request: Request,
        refresh: u32,
    }

    pub struct Offer for live::Offer {
        sender: SocketAddr,
        tspec: TokenBucket,
        adspec: Option<Adspec>,
        policy: Vec<RawObject>,
        passed_on: Vec<RawObject>,
    }

    pub struct Request for live::Request {
        style: Style,
        flows: Vec<(SocketAddr, Flowspec)>,
        policy: Vec<RawObject>,
        passed_on: Vec<RawObject>,
    }

    pub struct Attachment for live::Attachment {
        link: u16,
        address: IpAddr,
    }
}

/// The period of the last refresh. Its time is not stored.
#[derive(Serialize, Deserialize)]
struct Heard(u32);

impl Frozen<live::node::Heard> for Heard {
    fn of(live::node::Heard(_, period): &live::node::Heard) -> Self {
        Self(*period)
    }

    /// [`live::Node::restore`] puts its owner's time in place of this one.
    fn thaw(self) -> live::node::Heard {
        live::node::Heard(Instant::now(), self.0)
    }
}

// Messages and their objects. A variant is stored as its position, not as its number on the wire.
frozen! {
    struct Message for live::Message {
        kind: Kind,
        send_ttl: u8,
        session: Session,
        hop: Option<Hop>,
        refresh: Option<u32>,
        error: Option<ErrorSpec>,
        confirm: Option<IpAddr>,
        scope: Vec<IpAddr>,
        policy: Vec<RawObject>,
        passed_on: Vec<RawObject>,
        sender: Option<SenderDescriptor>,
        style: Option<Style>,
        flows: Vec<Flow>,
    }

    pub enum Kind for live::Kind {
        Path,
        Resv,
        PathErr,
        ResvErr,
        PathTear,
        ResvTear,
        ResvConf,
    }

    struct Session for live::Session {
        destination: SocketAddr,
        protocol: u8,
        entry_police: bool,
    }

    struct Hop for live::Hop {
        address: IpAddr,
        interface_handle: u32,
    }

    struct ErrorSpec for live::ErrorSpec {
        node: IpAddr,
        problem: Problem,
        in_place: bool,
    }

    pub struct Problem for live::Problem {
        code: u8,
        value: u16,
    }

    pub enum Style for live::Style {
        WildcardFilter,
        FixedFilter,
        SharedExplicit,
    }

    struct SenderDescriptor for live::SenderDescriptor {
        template: SocketAddr,
        tspec: Option<TokenBucket>,
        adspec: Option<Adspec>,
    }

    struct Flow for live::Flow {
        flowspec: Option<Flowspec>,
        senders: Vec<SocketAddr>,
    }

    pub struct TokenBucket for live::TokenBucket {
        rate: f32,
        depth: f32,
        peak_rate: f32,
        minimum_policed_unit: u32,
        maximum_packet_size: u32,
    }

    pub struct Flowspec for live::Flowspec {
        bucket: TokenBucket,
        service: Service,
    }

    enum Service for live::Service {
        ControlledLoad,
        Guaranteed { rate: f32, slack: u32 },
    }

    struct AdspecFragment for live::AdspecFragment {
        service: u8,
        broken: bool,
        parameters: Vec<(u8, u8, Vec<u32>)>,
    }

    pub struct RawObject for live::RawObject {
        class: u8,
        c_type: u8,
        contents: Vec<u8>,
    }
}

#[derive(Serialize, Deserialize)]
pub struct Adspec(Vec<AdspecFragment>);

impl Frozen<live::Adspec> for Adspec {
    fn of(live::Adspec(fragments): &live::Adspec) -> Self {
        Self(Frozen::of(fragments))
    }

    fn thaw(self) -> live::Adspec {
        live::Adspec(self.0.thaw())
    }
}
