//! The policy of interfaces, and the gates for traffic that is routed through the gateway without
//! translation (Y.2111 clause 7.2.4.1). These are plain values that the control plane sets. The
//! data plane's `transit` module enforces them.

use crate::direction::PerDirection;
use crate::flow_state::FlowHandle;
use crate::{Conditions, FilterChain, Inspection, Marking, Policer};

/// An interface's position in [`crate::interfaces`].
pub type InterfaceId = u16;

/// Each mode adds to the one before it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub enum FirewallMode {
    /// The filters alone decide.
    #[default]
    Static,
    /// A packet also needs an open gate.
    Dynamic,
    /// A gate admits connections, and their replies pass too.
    Stateful,
    /// The payload must also pass an [`Inspection`].
    Deep,
}

/// What applies to all the gateway's traffic, before any stream's own filters.
#[derive(Clone, Default)]
pub struct Policy {
    pub interfaces: Vec<InterfacePolicy>,
}

#[derive(Clone, Default)]
pub struct InterfacePolicy {
    /// By direction: ROOT's filter chain, then the interface's. A packet must pass both.
    pub screens: [Vec<FilterChain>; 2],
    /// For transit traffic whose gate, if it has one, chooses no mode or inspection of its own.
    pub mode: FirewallMode,
    pub inspection: Inspection,
}

/// A one-way gate for transit traffic.
#[derive(Clone)]
pub struct TransitGate {
    /// Where its packets arrive.
    pub interface: InterfaceId,
    pub conditions: Conditions,
    pub open: bool,
    pub mode: Option<FirewallMode>,
    /// Without types or patterns, it has its interface's.
    pub inspection: Inspection,
    /// The gate's own packets are incoming, and the replies of a stateful gate are outgoing.
    pub filters: PerDirection<Option<FilterChain>>,
    pub policer: Policer,
    pub marking: Marking,
    pub state: FlowHandle,
    /// Counts what a stateful gate lets back in.
    pub replies: FlowHandle,
}

impl Policy {
    /// Whether ROOT or any interface has a filter chain.
    pub fn has_filters(&self) -> bool {
        self.interfaces
            .iter()
            .flat_map(|interface| &interface.screens)
            .any(|chains| !chains.is_empty())
    }
}
