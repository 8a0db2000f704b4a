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
        sent_paths: Vec<SentState>,
        booking: Option<OutgoingResv>,
        sent_resvs: Vec<SentState>,
        lifetime: Option<Duration>,
    } without { scheduled: None }

    struct PathState for live::PathState {
        offer: Offer,
        previous_hop: Hop,
        at: Attachment,
        ttl: u8,
        crossed_plain_router: bool,
        last_refresh: LastRefresh,
        weight: u32,
    }

    struct ResvState for live::ResvState {
        request: Request,
        next_hop: Hop,
        at: Attachment,
        last_refresh: Vec<LastRefresh>,
        weight: u32,
    }

    struct SentState for live::node::SentState {
        message: Message,
        at: Attachment,
        to: IpAddr,
        announced_period: u32,
    } without { due: None }

    struct OutgoingResv for live::OutgoingResv {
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
struct LastRefresh(u32);

impl Frozen<live::node::LastRefresh> for LastRefresh {
    fn of(live::node::LastRefresh { period, .. }: &live::node::LastRefresh) -> Self {
        Self(*period)
    }

    /// [`live::Node::restore`] puts its owner's time in place of this one.
    fn thaw(self) -> live::node::LastRefresh {
        live::node::LastRefresh { at: Instant::now(), period: self.0 }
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
        problem: ErrorCause,
        in_place: bool,
    }

    pub struct ErrorCause for live::ErrorCause {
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
