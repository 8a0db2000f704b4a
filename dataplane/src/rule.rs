//! A flow as workers read it: one immutable snapshot that decides all that happens to a packet at
//! one port. `compile` makes rules, `table` holds them and `pipeline` applies them. What changes
//! with each packet is not here but in the flow's state, to which a rule points.

use std::sync::Arc;

use tidegate_shared::internal::{Bundle, Carries, Conversion, FlowFeatures, SourceTracker};
use tidegate_shared::{EndpointFilter, FilterChain, FlowState, InterfaceId, is_rtcp};

use crate::egress::Route;
use crate::express::Express;
use crate::policer::Buckets;

/// Aligned, so that the lines that are prefetched are all that it touches.
#[derive(Clone)]
#[repr(C, align(64))]
pub(crate) struct Rule {
    pub(crate) state: Arc<FlowState>,
    /// All that the express path needs. It follows from the other fields, and ends the first line.
    pub(crate) express: Option<Express>,
    pub(crate) buckets: Buckets,
    /// The main branch's, which gets the packet itself.
    pub(crate) route: Option<Route>,
    pub(crate) extras: Option<Arc<Extras>>,
    pub(crate) source: EndpointFilter,
    /// Where its packets arrive.
    pub(crate) interface: InterfaceId,
    /// A packet from `source` needs nothing of `extras`, so it may skip the full admission and take
    /// the express path. `compile.rs` sets this from the flow's branches and features.
    pub(crate) is_plain: bool,
    pub(crate) gate_open: bool,
}

impl Rule {
    /// Works `express` out again. Call it whenever the other fields have changed.
    pub(crate) fn derive_express(&mut self) {
        let route = self.route.as_ref().filter(|_| self.is_plain && self.gate_open);
        self.express = route.and_then(|route| Express::new(&self.source, &self.buckets, route));
    }

    pub(crate) fn features(&self) -> Option<&FlowFeatures> {
        self.extras.as_ref().map(|extras| &extras.features)
    }

    /// The rule for one payload: this one, that of a bundled stream, or that for the RTCP of either
    /// (RFC 5761).
    #[inline]
    pub(crate) fn for_payload(&self, payload: &[u8]) -> &Self {
        let bundle = self.extras.as_ref().and_then(|extras| extras.bundle.as_deref());
        let stream = bundle.and_then(|bundle| bundle.flow_for(payload)).unwrap_or(self);
        match stream.extras.as_ref().and_then(|extras| extras.rtcp.as_deref()) {
            Some(rtcp) if is_rtcp(payload) => rtcp,
            _ => stream,
        }
    }

    pub(crate) fn source_tracker(&self) -> Option<&SourceTracker> {
        self.features()?.source_tracker.as_deref()
    }
}

/// What only some rules have. It is kept apart so that the others stay small.
#[derive(Clone)]
pub(crate) struct Extras {
    /// Its `rtcp` and `bundle` are taken out, and compiled into the fields below.
    pub(crate) features: FlowFeatures,
    /// For the main branch, whose route is in the rule itself.
    pub(crate) main: BranchFilter,
    pub(crate) copies: Vec<CopyBranch>,
    /// The rule for RTCP that shares the port.
    pub(crate) rtcp: Option<Box<Rule>>,
    pub(crate) bundle: Option<Box<Bundle<Rule>>>,
}

/// Which packets may take a branch, and what becomes of their payloads.
#[derive(Clone)]
pub(crate) struct BranchFilter {
    pub(crate) carries: Carries,
    pub(crate) outgoing: Option<FilterChain>,
    pub(crate) conversion: Option<Arc<Conversion>>,
}

impl BranchFilter {
    pub(crate) const NONE: Self =
        Self { carries: Carries::EVERYTHING, outgoing: None, conversion: None };

    pub(crate) fn passes_everything(&self) -> bool {
        self.carries == Carries::EVERYTHING && self.outgoing.is_none() && self.conversion.is_none()
    }

    pub(crate) fn carries(&self, is_handshake: bool) -> bool {
        if is_handshake { self.carries.handshakes } else { self.carries.media }
    }
}

/// A branch that gets a copy of each packet, and counts in a state of its own.
#[derive(Clone)]
pub(crate) struct CopyBranch {
    pub(crate) route: Route,
    pub(crate) filter: BranchFilter,
    pub(crate) state: Arc<FlowState>,
}

// Each packet costs a cache miss for each line.
const _: () = assert!(std::mem::offset_of!(Rule, buckets) == 64 && size_of::<Rule>() <= 256);
