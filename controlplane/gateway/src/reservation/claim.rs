//! All that the gateway knows about one flow's reservation, beyond the RSVP node's state.

use std::net::{IpAddr, SocketAddr};
use std::time::Instant;

use tidegate_rsvp::*;
use tidegate_shared::{InterfaceId, RealmId};

use super::Way;
use super::demand::Demand;
use crate::model::{Charge, Seat, TerminationNumber};

/// The parameters of `rsvp/path`.
#[derive(Clone)]
pub(crate) struct PathTerms {
    pub(crate) tspec: Option<TokenBucket>,
    pub(crate) adspec: Option<Adspec>,
    pub(crate) policy: Option<Vec<RawObject>>,
    pub(crate) ttl: Option<u8>,
    pub(crate) refresh: Option<u32>,
}

/// The parameters of `rsvp/resv`.
#[derive(Clone)]
pub(crate) struct ResvTerms {
    pub(crate) style: Option<Style>,
    /// None, one for all senders, or one for each of `senders`.
    pub(crate) flowspecs: Vec<Flowspec>,
    pub(crate) senders: Vec<SocketAddr>,
    pub(crate) policy: Option<Vec<RawObject>>,
    pub(crate) confirm: bool,
    pub(crate) refresh: Option<u32>,
}

/// A signal in force: the cached decision of TS 23.207.
pub(crate) struct Decision<Terms, Limit> {
    pub(crate) speaker: TerminationNumber,
    pub(crate) terms: Terms,
    /// The amount that it gives, or else the amount that was asked for when it came.
    pub(crate) limit: Option<Limit>,
}

/// Where the request stands that no decision covers.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(crate) enum Standing {
    #[default]
    None,
    /// Until then, if the gateway holds it.
    Asked(Option<Instant>),
    /// Each refresh of it draws this error.
    Refused(Problem),
}

/// Where the flow leaves.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct Onward {
    pub(crate) session: SessionId,
    pub(crate) realm: RealmId,
    pub(crate) at: Attachment,
    /// The gateway's own port. A routed flow keeps its senders.
    pub(crate) sender: Option<SocketAddr>,
    pub(crate) seat: Option<Seat>,
}

pub(crate) struct Claim {
    /// `None` where the gateway is the sender.
    pub(crate) way: Option<Way>,
    /// Where the flow arrives; or leaves, where the gateway is the sender.
    pub(crate) realm: RealmId,
    pub(crate) seat: Option<Seat>,
    /// The stream that a signal named, for a session whose address names none.
    pub(crate) pinned: Option<Seat>,
    /// The interface by which a routed Path would have left.
    pub(crate) egress: Option<InterfaceId>,
    pub(crate) onward: Option<Onward>,
    pub(crate) entry_police: bool,

    pub(crate) path_decision: Option<Box<Decision<PathTerms, TokenBucket>>>,
    pub(crate) resv_decision: Option<Box<Decision<ResvTerms, Demand>>>,
    /// The controller has refused a Resv, so its `stspec` no longer admits one.
    pub(crate) resv_needs_decision: bool,
    pub(crate) path: Standing,
    pub(crate) resv: Standing,

    /// Since when the gateway's own Path has gone without any Resv.
    pub(crate) unanswered: Option<Instant>,

    /// The Paths that are passed on. The newest comes last.
    pub(crate) passing: Vec<Offer>,
    /// The reservation in force.
    pub(crate) admitted: Option<Box<Request>>,
    pub(crate) charge: Charge,
    /// The receiver that last asked for a ResvConf.
    pub(crate) receiver: Option<IpAddr>,
    /// Whether the receiver's wish, and the controller's, are still to be acted on.
    pub(crate) wants_confirmation: [bool; 2],

    /// Its entries in the indexes.
    pub(crate) attached: Vec<TerminationNumber>,
    pub(crate) deadline: Option<Instant>,
}

impl Claim {
    pub(super) fn new(way: Option<Way>, realm: RealmId) -> Box<Self> {
        Box::new(Self {
            way,
            realm,
            seat: None,
            pinned: None,
            egress: None,
            onward: None,
            entry_police: false,
            path_decision: None,
            resv_decision: None,
            resv_needs_decision: false,
            path: Standing::None,
            resv: Standing::None,
            unanswered: None,
            passing: Vec::new(),
            admitted: None,
            charge: [None; 2],
            receiver: None,
            wants_confirmation: [false; 2],
            attached: Vec::new(),
            deadline: None,
        })
    }

    /// Whether the gateway itself is the receiver. A proxy's controller can choose that, by
    /// answering a Path with `rsvp/resv` alone.
    pub(super) fn terminates(&self) -> bool {
        match self.way {
            Some(Way::Proxy) => self.path_decision.is_none() && self.resv_decision.is_some(),
            way => way == Some(Way::Termination),
        }
    }

    pub(super) fn is_decided(&self) -> bool {
        self.path_decision.is_some() || self.resv_decision.is_some()
    }

    pub(super) fn speakers(&self) -> [Option<TerminationNumber>; 2] {
        [
            self.path_decision.as_ref().map(|one| one.speaker),
            self.resv_decision.as_ref().map(|one| one.speaker),
        ]
    }

    /// The stream whose events tell of this kind of message.
    pub(super) fn seat_for(&self, kind: Kind) -> Option<Seat> {
        match kind {
            Kind::Resv | Kind::ResvTear | Kind::PathErr => {
                self.onward.and_then(|onward| onward.seat).or(self.seat)
            }
            _ => self.seat,
        }
    }
}

impl ResvTerms {
    /// Fixes what the signal left open, so that no later Path can change it.
    pub(super) fn fix(&mut self, request: &Request) {
        if self.flowspecs.is_empty() {
            let flowspec = |sender: &SocketAddr| {
                request.flows.iter().find(|flow| flow.0 == *sender).unwrap_or(&request.flows[0]).1
            };
            self.flowspecs = self
                .senders
                .iter()
                .map(flowspec)
                .chain(self.senders.is_empty().then_some(request.flows[0].1))
                .collect();
        }
        if self.senders.is_empty() && request.style != Style::WildcardFilter {
            self.senders = request.flows.iter().map(|flow| flow.0).collect();
        }
    }

    /// The reservation that the gateway makes as the receiver. Without a flowspec it is
    /// controlled load, for what the sender offers.
    pub(super) fn request(&self, paths: &[PathState]) -> Option<Request> {
        let style = self.style.unwrap_or(Style::FixedFilter);
        let flow = |path: &PathState| {
            let sender = path.offer.sender;
            let position = self
                .senders
                .iter()
                .position(|named| *named == sender)
                .or(self.senders.is_empty().then_some(0))?;
            let bucket = if style == Style::FixedFilter { path } else { &paths[0] }.offer.tspec;

            let given = self.flowspecs.get(position).or(self.flowspecs.first()).copied();
            Some((sender, given.unwrap_or(Flowspec { bucket, service: Service::ControlledLoad })))
        };
        let mut flows: Vec<_> = paths.iter().filter_map(flow).collect();
        // One FLOWSPEC with no FILTER_SPEC is one amount, not that amount for every comer.
        if style == Style::FixedFilter && self.senders.is_empty() {
            flows.drain(..flows.len().saturating_sub(1));
        }
        flows.sort_by_key(|(sender, _)| *sender);
        let policy = self.policy.clone().unwrap_or_default();
        (!flows.is_empty()).then(|| Request { style, flows, policy, passed_on: Vec::new() })
    }
}
