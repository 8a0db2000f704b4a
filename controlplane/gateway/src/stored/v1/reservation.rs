//! What the gateway has decided about an RSVP session. The RSVP crate declares its soft state.

use std::net::{IpAddr, SocketAddr};
use std::time::Instant;

use serde::{Deserialize, Serialize};
use tidegate_frozen::{Frozen, frozen};
use tidegate_rsvp::internal::stored::v1::{
    Adspec, Attachment, Flowspec, Offer, Problem, RawObject, Request, SessionId, Style, TokenBucket,
};

use crate::reservation as live;

frozen! {
    pub(crate) struct Claim for live::Claim {
        way: Option<Way>,
        realm: u16,
        seat: Option<Seat>,
        pinned: Option<Seat>,
        egress: Option<u16>,
        onward: Option<Onward>,
        entry_police: bool,
        path_decision: Option<Box<PathDecision>>,
        resv_decision: Option<Box<ResvDecision>>,
        resv_needs_decision: bool,
        path: Standing,
        resv: Standing,
        unanswered: Timer,
        passing: Vec<Offer>,
        admitted: Option<Box<Request>>,
        charge: [Option<(u16, u64)>; 2],
        receiver: Option<IpAddr>,
        wants_confirmation: [bool; 2],
    } without { attached: Vec::new(), deadline: None }

    enum Way for live::Way {
        Termination,
        Snooping,
        Proxy,
    }

    struct Seat for crate::model::Seat {
        number: u32,
        stream: u16,
        flow: usize,
    }

    struct Onward for live::Onward {
        session: SessionId,
        realm: u16,
        at: Attachment,
        sender: Option<SocketAddr>,
        seat: Option<Seat>,
    }

    struct PathDecision for live::Decision<live::PathTerms, tidegate_rsvp::TokenBucket> {
        speaker: u32,
        terms: PathTerms,
        limit: Option<TokenBucket>,
    }

    struct PathTerms for live::PathTerms {
        tspec: Option<TokenBucket>,
        adspec: Option<Adspec>,
        policy: Option<Vec<RawObject>>,
        ttl: Option<u8>,
        refresh: Option<u32>,
    }

    struct ResvDecision for live::Decision<live::ResvTerms, live::Demand> {
        speaker: u32,
        terms: ResvTerms,
        limit: Option<Demand>,
    }

    struct ResvTerms for live::ResvTerms {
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

    enum Standing for live::Standing {
        None,
        Asked(until: Timer),
        Refused(problem: Problem),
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
