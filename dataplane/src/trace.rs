//! The record of a dry run, and the one function through which calls and transit meet filters.
//!
//! Workers have no [`Trace`]. Where the stages are given one, they tell it what they find, and write
//! nothing that workers or the control plane can see. This module uses no other.

use std::cell::{OnceCell, RefCell};

use tidegate_shared::rcu::Guard;
use tidegate_shared::{FilterChain, FiveTuple, FlowState, Lookup, Step};

pub(crate) struct Trace {
    steps: RefCell<Vec<Step>>,
    /// Whether the operator gave a payload. Without one, deep inspection is passed over.
    pub(crate) has_payload: bool,
    gate_state: OnceCell<FlowState>,
}

impl Trace {
    pub(crate) fn new(has_payload: bool) -> Self {
        Self { steps: RefCell::default(), has_payload, gate_state: OnceCell::new() }
    }

    pub(crate) fn note(&self, step: Step) {
        self.steps.borrow_mut().push(step);
    }

    pub(crate) fn into_steps(self) -> Vec<Step> {
        self.steps.into_inner()
    }

    /// For a packet that is due for inspection. If it cannot be inspected, the trace says so.
    pub(crate) fn can_inspect(&self) -> bool {
        if !self.has_payload {
            self.note(Step::Uninspected);
        }
        self.has_payload
    }

    /// A copy of the state of the one transit gate that the packet passes, to charge and count in.
    pub(crate) fn detach(&self, state: &FlowState) -> &FlowState {
        self.gate_state.get_or_init(|| state.with_same_buckets())
    }

    #[cold]
    fn filter(&self, chain: &FilterChain, packet: &FiveTuple, guard: &Guard<'_>) -> bool {
        let decision = chain.explain(packet, guard);
        let admits = decision.admits;
        self.note(Step::Screen(decision));
        admits
    }
}

/// Whether a packet passes each of `chains`, in turn. `lookup` is what is already known about it.
#[inline]
pub(crate) fn passes_filters<'c>(
    mut chains: impl Iterator<Item = &'c FilterChain>,
    packet: &FiveTuple,
    lookup: Option<Lookup<'_>>,
    guard: &Guard<'_>,
    trace: Option<&Trace>,
) -> bool {
    chains.all(|chain| match trace {
        None => chain.admits(packet, lookup, guard),
        Some(trace) => trace.filter(chain, packet, guard),
    })
}
