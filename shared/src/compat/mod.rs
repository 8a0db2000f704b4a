//! Released names and types that the product itself does not use, and their conversions.
//!
//! Outside programs give a data plane a [`FlowRule`] or a [`Gate`], and their own data planes take
//! them. Tidegate's planes speak in [`Flow`] and [`TransitGate`], so `plane` converts either way.

mod drops;

use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

pub use drops::{DropReason, Explanation, Fate};

use crate::conversion::Encryption;
use crate::firewall::TransitGate;
use crate::flow::{Branch, Carries, Flow, FlowFeatures};
use crate::flow_state::{FlowHandle, StateInMemory};
use crate::{
    AtomicPacketCounts, ClockRates, Conditions, EndpointFilter, FilterChain, FilterTrace,
    FirewallMode, FlowState, Inspection, InterfaceId, Latch, Marking, PacketCounts, Policer,
    Policy, StreamCounters, Target,
};

#[deprecated(note = "use `FilterChain`")]
pub type Screen = FilterChain;
#[deprecated(note = "use `FilterTrace`")]
pub type Screening = FilterTrace;
#[deprecated(note = "use `AtomicPacketCounts`")]
pub type Tally = AtomicPacketCounts;
#[deprecated(note = "use `PacketCounts`")]
pub type Volume = PacketCounts;
#[deprecated(note = "use `StreamCounters`")]
pub type Gauges = StreamCounters;

impl AtomicPacketCounts {
    /// Takes back one [`AtomicPacketCounts::count`].
    #[deprecated(note = "a reader can see the count step back; count once the outcome is known")]
    pub fn retract(&self, octets: u16) {
        self.packets.fetch_sub(1, Relaxed);
        self.octets.fetch_sub(octets.into(), Relaxed);
    }
}

impl Latch {
    #[deprecated(note = "use `bars_previous_peer`")]
    pub fn shuns(&self, source: Option<SocketAddr>) -> bool {
        self.bars_previous_peer(source)
    }
}

impl Policy {
    #[deprecated(note = "use `has_filters`")]
    pub fn has_screens(&self) -> bool {
        self.has_filters()
    }
}

/// What happens to packets that arrive at a pinhole, in the order of the fields.
#[derive(Clone)]
pub struct FlowRule {
    pub source: EndpointFilter,
    pub options: Option<Box<FlowOptions>>,
    pub gate_open: bool,
    pub policer: Policer,
    /// `None`: packets are received, and go no further.
    pub target: Option<Target>,
    pub state: Arc<FlowState>,
}

/// What only some flows have.
#[derive(Default, Clone)]
pub struct FlowOptions {
    /// The rule for RTCP that shares the port (RFC 5761).
    pub rtcp: Option<FlowRule>,
    pub incoming: Option<FilterChain>,
    /// Where latching has narrowed the rule's source: the filter as the controller set it.
    pub unlatched_source: Option<EndpointFilter>,
    pub inspection: Option<Inspection>,
    /// A latch that waits for a source.
    pub latch: Option<Arc<Latch>>,
    /// Measure loss and jitter.
    pub clock_rates: Option<ClockRates>,
    /// Bytes, from the IP header.
    pub largest_packet: Option<u32>,
    pub least_charge: u16,
    /// A packet that is no earlier than this for the policer is delayed, not dropped.
    pub longest_delay: Duration,
    /// The sending stream's filters. They see the translated packet.
    pub outgoing: Option<FilterChain>,
    pub copy: Option<Duplicate>,
    pub gauges: Option<Arc<StreamCounters>>,
}

impl FlowOptions {
    /// Whether a packet from the rule's source needs none of it.
    pub fn is_idle(&self) -> bool {
        matches!(
            self,
            Self {
                rtcp: None,
                incoming: None,
                inspection: None,
                latch: None,
                clock_rates: None,
                largest_packet: None,
                least_charge: 0,
                longest_delay: Duration::ZERO,
                outgoing: None,
                copy: None,
                ..
            }
        )
    }
}

/// A second destination.
#[derive(Clone)]
pub struct Duplicate {
    pub target: Target,
    pub outgoing: Option<FilterChain>,
    /// Counts what is sent there.
    pub state: Arc<FlowState>,
}

/// A one-way gate for transit traffic.
#[derive(Clone)]
pub struct Gate {
    /// Where its packets arrive.
    pub interface: InterfaceId,
    pub conditions: Conditions,
    pub open: bool,
    pub mode: Option<FirewallMode>,
    /// Without types or patterns, it has its interface's.
    pub inspection: Inspection,
    /// By direction. The replies of a stateful gate are outgoing.
    pub screens: [Option<FilterChain>; 2],
    pub policer: Policer,
    pub marking: Marking,
    pub state: Arc<FlowState>,
    /// Counts what a stateful gate lets back in.
    pub replies: Arc<FlowState>,
}

impl From<FlowRule> for Flow {
    fn from(rule: FlowRule) -> Self {
        let FlowRule { source, options, gate_open, policer, target, state } = rule;
        let options = options.map(|options| *options).unwrap_or_default();
        let branch = |target, outgoing, state| Branch {
            target,
            outgoing,
            carries: Carries::EVERYTHING,
            conversion: None,
            state: FlowHandle::in_memory(state),
        };
        let main = target.map(|target| branch(target, options.outgoing, state.clone()));
        let copy = options.copy.map(|copy| branch(copy.target, copy.outgoing, copy.state));
        let features = FlowFeatures {
            rtcp: options.rtcp.map(|rtcp| Box::new(rtcp.into())),
            incoming: options.incoming,
            unlatched_source: options.unlatched_source,
            inspection: options.inspection,
            latch: options.latch,
            source_tracker: None,
            bundle: None,
            handshake: None,
            decryption: None,
            passes_handshakes: false,
            clock_rates: options.clock_rates,
            largest_packet: options.largest_packet,
            least_charge: options.least_charge,
            longest_delay: options.longest_delay,
            counters: options.gauges,
        };
        let branches = main.into_iter().chain(copy).collect();
        Self { source, features, gate_open, policer, branches, state: FlowHandle::in_memory(state) }
    }
}

/// A rule has room for two destinations, and cannot track sources, tell handshakes from media or
/// change payloads. So a branch that carries no media or needs keys is left out, as is any copy after the first.
impl From<Flow> for FlowRule {
    fn from(flow: Flow) -> Self {
        let Flow { source, features, gate_open, policer, branches, state } = flow;
        let (main, copies) = branches.split_main(&state);
        let is_possible = |branch: &Branch| {
            let encryption = branch.conversion.as_ref().map(|conversion| &conversion.encryption);
            branch.carries.media
                && features.decryption.is_none()
                && matches!(encryption, None | Some(Encryption::None))
        };
        let (target, outgoing) = match main {
            Some(main) if is_possible(&main) => (Some(main.target), main.outgoing),
            _ => (None, None),
        };
        let copy = copies.into_iter().find(is_possible).map(|copy| Duplicate {
            target: copy.target,
            outgoing: copy.outgoing,
            state: copy.state.into_state(),
        });
        let options = FlowOptions {
            rtcp: features.rtcp.map(|rtcp| (*rtcp).into()),
            incoming: features.incoming,
            unlatched_source: features.unlatched_source,
            inspection: features.inspection,
            latch: features.latch,
            clock_rates: features.clock_rates,
            largest_packet: features.largest_packet,
            least_charge: features.least_charge,
            longest_delay: features.longest_delay,
            outgoing,
            copy,
            gauges: features.counters,
        };
        let is_needed = !options.is_idle() || options.unlatched_source.is_some();
        let options = is_needed.then(|| Box::new(options));
        Self { source, options, gate_open, policer, target, state: state.into_state() }
    }
}

impl From<Gate> for TransitGate {
    fn from(gate: Gate) -> Self {
        Self {
            interface: gate.interface,
            conditions: gate.conditions,
            open: gate.open,
            mode: gate.mode,
            inspection: gate.inspection,
            filters: gate.screens.into(),
            policer: gate.policer,
            marking: gate.marking,
            state: FlowHandle::in_memory(gate.state),
            replies: FlowHandle::in_memory(gate.replies),
        }
    }
}

impl From<TransitGate> for Gate {
    fn from(gate: TransitGate) -> Self {
        Self {
            interface: gate.interface,
            conditions: gate.conditions,
            open: gate.open,
            mode: gate.mode,
            inspection: gate.inspection,
            screens: gate.filters.into(),
            policer: gate.policer,
            marking: gate.marking,
            state: gate.state.into_state(),
            replies: gate.replies.into_state(),
        }
    }
}

#[cfg(test)]
#[allow(deprecated)]
mod tests {
    use super::*;
    use crate::flow::tests::{branch_to, new_state};
    use crate::{Direction, LatchReports};

    fn flow(state: &FlowHandle, branches: impl IntoIterator<Item = Branch>) -> Flow {
        Flow {
            source: EndpointFilter::ANY,
            features: FlowFeatures::default(),
            gate_open: true,
            policer: Policer::default(),
            branches: branches.into_iter().collect(),
            state: state.clone(),
        }
    }

    #[test]
    fn a_plain_flow_becomes_a_rule_without_options_that_counts_in_the_same_state() {
        let state = new_state();
        let rule = FlowRule::from(flow(&state, [branch_to(1, &state)]));
        rule.state.forwarded.count(9);
        assert!(rule.options.is_none());
        assert_eq!((rule.target.unwrap().to.port(), state.counts().forwarded.octets), (1, 9));
    }

    #[test]
    fn a_second_branch_becomes_the_copy_and_comes_back_as_a_branch() {
        let (state, other) = (new_state(), new_state());
        let rule = FlowRule::from(flow(&state, [branch_to(1, &state), branch_to(2, &other)]));
        assert_eq!(rule.options.as_ref().unwrap().copy.as_ref().unwrap().target.to.port(), 2);
        let again = Flow::from(rule);
        let branches = again.branches.iter().map(|one| (one.target.to.port(), one.state.clone()));
        assert_eq!(Vec::from_iter(branches), [(1, state), (2, other)]);
    }

    #[test]
    fn a_branch_for_handshakes_alone_gets_no_media_from_a_released_data_plane() {
        let (state, carries) = (new_state(), Carries { media: false, handshakes: true });
        let branches = [branch_to(1, &state), branch_to(2, &new_state())];
        let rule = FlowRule::from(flow(&state, branches.map(|one| Branch { carries, ..one })));
        assert!(rule.target.is_none() && rule.options.is_none());
    }

    #[test]
    fn a_gate_keeps_its_filters_by_direction_and_its_states() {
        let chain: Screen = Screen {
            direction: Direction::Outgoing,
            own: Vec::new(),
            groups: Vec::new(),
            default_deny: false,
            discards: Arc::default(),
        };
        let released = Gate {
            interface: 1,
            conditions: Conditions::ANY,
            open: true,
            mode: None,
            inspection: Inspection::default(),
            screens: [None, Some(chain)],
            policer: Policer::default(),
            marking: Marking::Copy,
            state: Arc::default(),
            replies: Arc::default(),
        };
        let gate = TransitGate::from(released.clone());
        assert!(gate.filters.incoming.is_none() && gate.filters.outgoing.is_some());
        let again = Gate::from(gate);
        assert!(again.screens[1].is_some() && Arc::ptr_eq(&again.replies, &released.replies));
    }

    #[test]
    fn released_names_still_work() {
        let tally = Tally::default();
        tally.count(5);
        tally.retract(5);
        assert_eq!(tally.read(), Volume { packets: 0, octets: 0 });
        assert_eq!(Gauges::default().strays.load(Relaxed), 0);
        assert!(!Policy::default().has_screens());
        assert!(Latch::new(None, None, 1, Arc::new(LatchReports::new(1))).shuns(None));
        assert_eq!(size_of::<Screening>(), size_of::<FilterTrace>());
    }
}
