//! What the gateway has decided about an RSVP session. The RSVP crate declares its soft state.

use std::net::{IpAddr, SocketAddr};
use std::time::Instant;

use serde::{Deserialize, Serialize};
use tidegate_frozen::{Frozen, frozen};
use tidegate_rsvp::internal::stored::v1::{
    Adspec, Attachment, ErrorCause, Flowspec, Offer, RawObject, Request, SessionId, Style,
    TokenBucket,
};

use crate::{config, ids, model, package, reservation as live};

frozen! {
    pub(crate) struct Reservation for live::Reservation {
        mode: Option<RsvpMode>,
        realm: u16,
        flow: Option<FlowId>,
        pinned: Option<FlowId>,
        egress: Option<u16>,
        downstream: Option<Downstream>,
        entry_police: bool,
        path_decision: Option<Box<PathDecision>>,
        resv_decision: Option<Box<ResvDecision>>,
        resv_needs_decision: bool,
        path: RequestStatus,
        resv: RequestStatus,
        unanswered: Timer,
        passing: Vec<Offer>,
        admitted: Option<Box<Request>>,
        charge: BandwidthCharge,
        receiver: Option<IpAddr>,
        receiver_wants_confirmation: bool,
        controller_wants_confirmation: bool,
    } without { attached: Vec::new(), deadline: None }

    struct BandwidthCharge for model::BandwidthCharge {
        incoming: Option<RealmRate>,
        outgoing: Option<RealmRate>,
    }

    struct RealmRate for model::RealmRate {
        realm: u16,
        rate: u64,
    }

    enum RsvpMode for config::RsvpMode {
        Termination,
        Snooping,
        Proxy,
    }

    struct FlowId for ids::FlowId {
        termination: u32,
        stream: u16,
        kind: FlowKind,
    }

    enum FlowKind for ids::FlowKind {
        Rtp,
        Rtcp,
    }

    struct Downstream for live::Downstream {
        session: SessionId,
        realm: u16,
        at: Attachment,
        sender: Option<SocketAddr>,
        flow: Option<FlowId>,
    }

    struct PathDecision for live::Decision<package::PathParameters, tidegate_rsvp::TokenBucket> {
        signalled_on: u32,
        parameters: PathParameters,
        limit: Option<TokenBucket>,
    }

    struct PathParameters for package::PathParameters {
        tspec: Option<TokenBucket>,
        adspec: Option<Adspec>,
        policy: Option<Vec<RawObject>>,
        ttl: Option<u8>,
        refresh: Option<u32>,
    }

    struct ResvDecision for live::Decision<package::ResvParameters, live::Demand> {
        signalled_on: u32,
        parameters: ResvParameters,
        limit: Option<Demand>,
    }

    struct ResvParameters for package::ResvParameters {
        style: Option<Style>,
        flowspecs: Vec<Flowspec>,
        senders: Vec<SocketAddr>,
        policy: Option<Vec<RawObject>>,
        confirm: bool,
        refresh: Option<u32>,
    }

    struct Demand for live::Demand {
        rate: u32,
        depth: u32,
        reserved: u32,
        peak: Option<Bucket>,
        guaranteed: bool,
    }

    struct Bucket for tidegate_shared::Bucket {
        rate: u32,
        depth: u32,
    }

    enum RequestStatus for live::RequestStatus {
        None,
        Asked(until: Timer),
        Refused(problem: ErrorCause),
    }
}

/// Only whether a timer runs is stored. It starts anew.
#[derive(Serialize, Deserialize)]
struct Timer(bool);

impl Frozen<Option<Instant>> for Timer {
    fn of(timer: &Option<Instant>) -> Self {
        Self(timer.is_some())
    }

    /// `restore_session` puts the gateway's own time in place of this one.
    fn thaw(self) -> Option<Instant> {
        self.0.then(Instant::now)
    }
}
