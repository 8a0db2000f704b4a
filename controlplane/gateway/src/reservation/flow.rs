//! All that the gateway knows about one flow's reservation, beyond the RSVP node's soft state.
//!
//! A [`Reservation`] holds facts: where the flow is, what the controller has decided, and what has
//! been admitted. Its methods only read them.

use std::net::{IpAddr, SocketAddr};
use std::time::Instant;

use tidegate_rsvp::*;
use tidegate_shared::{InterfaceId, RealmId};

use super::demand::Demand;
use super::status::RequestStatus;
use crate::config::RsvpMode;
use crate::ids::{FlowId, TerminationNumber};
use crate::model::BandwidthCharge;
use crate::package::{PathParameters, ResvParameters};

/// A signal in force, which is the cached decision of TS 23.207 clause 6.3.2.3.
pub(crate) struct Decision<Parameters, Limit> {
    pub(crate) signalled_on: TerminationNumber,
    pub(crate) parameters: Parameters,
    /// The amount that the signal gives, or else the amount that was asked for when it came.
    pub(crate) limit: Option<Limit>,
}

/// Where the flow leaves the gateway.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct Downstream {
    pub(crate) session: SessionId,
    pub(crate) realm: RealmId,
    pub(crate) at: Attachment,
    /// For a translated flow, the gateway's own port. A routed flow keeps its senders.
    pub(crate) sender: Option<SocketAddr>,
    pub(crate) flow: Option<FlowId>,
}

pub(crate) struct Reservation {
    /// It is `None` where the gateway is the sender.
    pub(crate) mode: Option<RsvpMode>,
    /// Where the flow arrives; or leaves, where the gateway is the sender.
    pub(crate) realm: RealmId,
    /// The stream of a call or a gate that the session is about, on that same side.
    pub(crate) flow: Option<FlowId>,
    /// The stream that a signal has named, for a session whose address names none.
    pub(crate) pinned: Option<FlowId>,
    /// The interface by which a routed Path would have left.
    pub(crate) egress: Option<InterfaceId>,
    pub(crate) downstream: Option<Downstream>,
    /// The flag E_Police of the SESSION object.
    pub(crate) entry_police: bool,

    pub(crate) path_decision: Option<Box<Decision<PathParameters, TokenBucket>>>,
    pub(crate) resv_decision: Option<Box<Decision<ResvParameters, Demand>>>,
    /// The controller has refused a Resv, so the `stspec` of its Path decision no longer admits one.
    pub(crate) resv_needs_decision: bool,
    pub(crate) path: RequestStatus,
    pub(crate) resv: RequestStatus,

    /// Since when the gateway's own Path has gone without any Resv.
    pub(crate) unanswered: Option<Instant>,

    /// The Paths that are passed on. The newest comes last.
    pub(crate) passing: Vec<Offer>,
    /// The Resv in force.
    pub(crate) admitted: Option<Box<Request>>,
    pub(crate) charge: BandwidthCharge,
    /// The receiver that last asked for a ResvConf.
    pub(crate) receiver: Option<IpAddr>,
    /// That receiver, and the controller, have asked for a ResvConf that has not been seen to yet.
    pub(crate) receiver_wants_confirmation: bool,
    pub(crate) controller_wants_confirmation: bool,

    /// These two are its entries in the indexes.
    pub(crate) attached: Vec<TerminationNumber>,
    pub(crate) deadline: Option<Instant>,
}

impl Reservation {
    pub(super) fn new(mode: Option<RsvpMode>, realm: RealmId) -> Box<Self> {
        Box::new(Self {
            mode,
            realm,
            flow: None,
            pinned: None,
            egress: None,
            downstream: None,
            entry_police: false,
            path_decision: None,
            resv_decision: None,
            resv_needs_decision: false,
            path: RequestStatus::None,
            resv: RequestStatus::None,
            unanswered: None,
            passing: Vec::new(),
            admitted: None,
            charge: BandwidthCharge::default(),
            receiver: None,
            receiver_wants_confirmation: false,
            controller_wants_confirmation: false,
            attached: Vec::new(),
            deadline: None,
        })
    }

    /// Whether the gateway itself sends the Path, on the controller's order.
    pub(super) fn is_sender(&self) -> bool {
        self.mode.is_none()
    }

    /// Whether the gateway itself is the receiver. A proxy's controller can choose that, by
    /// answering a Path with `rsvp/resv` alone.
    pub(super) fn is_receiver(&self) -> bool {
        match self.mode {
            Some(RsvpMode::Proxy) => self.path_decision.is_none() && self.resv_decision.is_some(),
            mode => mode == Some(RsvpMode::Termination),
        }
    }

    pub(super) fn is_snooped(&self) -> bool {
        self.mode == Some(RsvpMode::Snooping)
    }

    /// Whether the flow leaves from a port of the gateway's own.
    pub(super) fn is_translated(&self) -> bool {
        self.downstream.is_some_and(|downstream| downstream.sender.is_some())
    }

    pub(super) fn is_decided(&self) -> bool {
        self.path_decision.is_some() || self.resv_decision.is_some()
    }

    /// The termination on which the signal for the Path, or for the Resv, is playing.
    pub(crate) fn signalled_on(&self, kind: Kind) -> Option<TerminationNumber> {
        match kind {
            Kind::Path => self.path_decision.as_ref().map(|decision| decision.signalled_on),
            _ => self.resv_decision.as_ref().map(|decision| decision.signalled_on),
        }
    }

    /// The terminations that carry the flow, on either side.
    pub(super) fn terminations(&self) -> impl Iterator<Item = TerminationNumber> + use<> {
        let leaving = self.downstream.and_then(|downstream| downstream.flow);
        self.flow.into_iter().chain(leaving).map(|flow| flow.termination)
    }

    /// The stream whose events report this kind of message: the one on the side that it comes from.
    pub(super) fn flow_for(&self, kind: Kind) -> Option<FlowId> {
        match kind {
            Kind::Resv | Kind::ResvTear | Kind::PathErr => {
                self.downstream.and_then(|downstream| downstream.flow).or(self.flow)
            }
            _ => self.flow,
        }
    }
}

impl ResvParameters {
    /// Fills in what the signal has left open from the first request, so that no later Path can change it.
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
