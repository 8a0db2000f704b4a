//! What the control plane tells the data plane to do with the packets that arrive at one pinhole.
//!
//! A [`Flow`] admits and polices a packet once, and then sends it along each of its branches. These
//! are plain values: the data plane compiles them into the rules that its workers read.

use std::sync::Arc;
use std::time::Duration;

use crate::conversion::{Conversion, Decryption};
use crate::flow_state::FlowHandle;
use crate::handshake::HandshakePort;
use crate::source_tracking::SourceTracker;
use crate::{
    ClockRates, EndpointFilter, FilterChain, Inspection, Latch, Policer, StreamCounters, Target,
    is_rtcp,
};

/// What happens to packets that arrive at a pinhole, in the order of the fields.
#[derive(Clone)]
pub struct Flow {
    pub source: EndpointFilter,
    pub features: FlowFeatures,
    pub gate_open: bool,
    pub policer: Policer,
    /// Without a branch, packets are received and go no further.
    pub branches: Branches,
    /// Holds the flow's buckets, and counts each packet that arrives exactly once.
    pub state: FlowHandle,
}

/// What only some flows have. The default asks for nothing.
#[derive(Clone, Default)]
pub struct FlowFeatures {
    /// The flow of RTCP that shares the port (RFC 5761). The port's `source_tracker` serves it too,
    /// so its own is not used.
    pub rtcp: Option<Box<Flow>>,
    /// The flows of the other streams that share the port.
    pub bundle: Option<Box<Bundle<Flow>>>,
    /// The port's STUN and DTLS end here, whatever the latch and the gate would say.
    pub handshake: Option<Arc<HandshakePort>>,
    /// The receiving stream's filters.
    pub incoming: Option<FilterChain>,
    /// Where latching has narrowed the flow's `source`: the filter as the controller set it.
    pub unlatched_source: Option<EndpointFilter>,
    /// What follows it sees only authentic packets, in clear.
    pub decryption: Option<Decryption>,
    pub inspection: Option<Inspection>,
    /// A latch that waits for a source (H.248.37).
    pub latch: Option<Arc<Latch>>,
    /// Decides about the packets that `source` does not admit and `unlatched_source` does.
    pub source_tracker: Option<Arc<SourceTracker>>,
    /// STUN, ZRTP and DTLS pass a closed gate and deep inspection, and go to the branches that
    /// carry handshakes. Without this, they are media like any other packet.
    pub passes_handshakes: bool,
    /// With these, loss and jitter are measured into `counters`.
    pub clock_rates: Option<ClockRates>,
    /// Larger packets are dropped. It is in bytes, from the IP header.
    pub largest_packet: Option<u32>,
    /// The policer charges a smaller packet as if it had this many bytes.
    pub least_charge: u16,
    /// A packet that is no earlier than this for the policer is delayed, not dropped.
    pub longest_delay: Duration,
    pub counters: Option<Arc<StreamCounters>>,
}

impl FlowFeatures {
    /// Whether media from the flow's `source` needs none of the features. If so, the data plane may
    /// skip the stages that apply them, so a feature that acts on such media must make this false.
    pub fn leave_media_alone(&self) -> bool {
        matches!(
            self,
            Self {
                rtcp: None,
                bundle: None,
                handshake: None,
                incoming: None,
                decryption: None,
                inspection: None,
                latch: None,
                clock_rates: None,
                largest_packet: None,
                least_charge: 0,
                longest_delay: Duration::ZERO,
                unlatched_source: _,
                source_tracker: _,
                passes_handshakes: _,
                counters: _,
            }
        )
    }

    /// Whether no packet needs any of the features, whatever its source or content.
    pub fn is_empty(&self) -> bool {
        self.leave_media_alone()
            && self.unlatched_source.is_none()
            && self.source_tracker.is_none()
            && !self.passes_handshakes
    }
}

/// Tells apart the streams that share one port (RFC 8843 section 9.2). `F` is a flow in any form.
#[derive(Clone)]
pub struct Bundle<F> {
    /// The SSRCs that the peer has signalled for the port's own stream.
    pub own_sources: Vec<u32>,
    pub own_payload_types: u128,
    pub others: Vec<BundledFlow<F>>,
}

#[derive(Clone)]
pub struct BundledFlow<F> {
    pub sources: Vec<u32>,
    /// Bit n stands for payload type n.
    pub payload_types: u128,
    pub is_video: bool,
    pub flow: F,
}

impl<F> Bundle<F> {
    /// The flow of a packet, unless it is the port's own. It reads only what SRTP leaves in clear.
    ///
    /// A peer that only receives reports under an SSRC that it has not signalled. Such RTCP goes to
    /// the video, which cannot do without its feedback.
    pub fn flow_for(&self, payload: &[u8]) -> Option<&F> {
        let is_rtcp = is_rtcp(payload);
        let source =
            u32::from_be_bytes(*payload.get(if is_rtcp { 4 } else { 8 }..)?.first_chunk()?);
        if self.own_sources.contains(&source) {
            return None;
        }
        let payload_type = 1 << (payload[1] & 0x7f);
        let fits = |other: &&BundledFlow<F>| match is_rtcp {
            true => other.is_video,
            false => other.payload_types & payload_type & !self.own_payload_types != 0,
        };
        let signalled = self.others.iter().find(|other| other.sources.contains(&source));
        signalled.or_else(|| self.others.iter().find(fits)).map(|other| &other.flow)
    }

    pub fn map<G>(self, mut convert: impl FnMut(F) -> G) -> Bundle<G> {
        let Self { own_sources, own_payload_types, others } = self;
        let convert = |BundledFlow { sources, payload_types, is_video, flow }| BundledFlow {
            sources,
            payload_types,
            is_video,
            flow: convert(flow),
        };
        Bundle { own_sources, own_payload_types, others: others.into_iter().map(convert).collect() }
    }
}

/// One destination of a flow's packets.
#[derive(Clone)]
pub struct Branch {
    pub target: Target,
    /// The sending stream's filters. They see the translated packet.
    pub outgoing: Option<FilterChain>,
    pub carries: Carries,
    pub conversion: Option<Arc<Conversion>>,
    /// Counts what this branch has sent, and what it has failed to send.
    ///
    /// The first branch that names the flow's own state is the main one. It gets the packet itself,
    /// so one count serves as "received" and "sent". Every other branch gets a copy, which costs
    /// far more, and needs a state of its own.
    pub state: FlowHandle,
}

/// The kinds of packet that a branch is for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Carries {
    pub media: bool,
    /// It matters only with [`FlowFeatures::passes_handshakes`].
    pub handshakes: bool,
}

impl Carries {
    pub const EVERYTHING: Self = Self { media: true, handshakes: true };
}

/// A list of branches. Nearly every flow has one, so the first needs no allocation.
#[derive(Clone, Default)]
pub struct Branches {
    first: Option<Branch>,
    rest: Vec<Branch>,
}

impl Branches {
    pub fn push(&mut self, branch: Branch) {
        match self.first {
            None => self.first = Some(branch),
            Some(_) => self.rest.push(branch),
        }
    }

    pub fn iter(&self) -> impl Iterator<Item = &Branch> {
        self.first.iter().chain(&self.rest)
    }

    /// Gives the main branch of the flow whose state is `state`, and the branches that get copies.
    pub fn split_main(self, state: &FlowHandle) -> (Option<Branch>, Vec<Branch>) {
        let Self { first, mut rest } = self;
        match first {
            Some(first) if first.state != *state => {
                rest.insert(0, first);
                let main = rest.iter().position(|branch| branch.state == *state);
                (main.map(|position| rest.remove(position)), rest)
            }
            first => (first, rest),
        }
    }
}

impl FromIterator<Branch> for Branches {
    fn from_iter<I: IntoIterator<Item = Branch>>(branches: I) -> Self {
        let mut branches = branches.into_iter().fuse();
        Self { first: branches.next(), rest: branches.collect() }
    }
}

/// Whether a payload begins like STUN, ZRTP or DTLS (RFC 7983 section 7).
pub fn is_handshake(payload: &[u8]) -> bool {
    matches!(payload, [0..=3 | 16..=63, ..])
}

#[cfg(test)]
pub(crate) mod tests {
    use super::*;
    use crate::flow_state::StateInMemory;
    use crate::{Marking, Pinhole};

    pub(crate) fn new_state() -> FlowHandle {
        FlowHandle::in_memory(Arc::default())
    }

    pub(crate) fn branch_to(port: u16, state: &FlowHandle) -> Branch {
        let from = Pinhole { realm: 0, address: [192, 0, 2, 1].into(), port: 10_000 };
        let to = ([192, 0, 2, 2], port).into();
        Branch {
            target: Target { from, to, marking: Marking::Copy, priority: None },
            outgoing: None,
            carries: Carries::EVERYTHING,
            conversion: None,
            state: state.clone(),
        }
    }

    fn ports(branches: Branches, state: &FlowHandle) -> (Option<u16>, Vec<u16>) {
        let (main, copies) = branches.split_main(state);
        let port = |branch: Branch| branch.target.to.port();
        (main.map(port), copies.into_iter().map(port).collect())
    }

    #[test]
    fn a_single_branch_needs_no_allocation() {
        let mut branches = Branches::default();
        branches.push(branch_to(1, &new_state()));
        assert_eq!((branches.iter().count(), branches.rest.capacity()), (1, 0));
    }

    #[test]
    fn the_main_branch_is_the_one_that_counts_in_the_flows_own_state() {
        let (own, other) = (new_state(), new_state());
        let branches = [branch_to(1, &other), branch_to(2, &own), branch_to(3, &other)];
        assert_eq!(ports(branches.iter().cloned().collect(), &own), (Some(2), vec![1, 3]));
        assert_eq!(ports(branches.into_iter().collect(), &new_state()), (None, vec![1, 2, 3]));
    }
}
