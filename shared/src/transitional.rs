//! Internal names that the gateway is to stop using. Nothing else may use them.

use std::sync::Arc;

use crate::FlowRule;
use crate::flow::{Carries, Flow};
pub use crate::refusal::RefusalReason as Refusal;
pub use crate::source_tracking::{
    CurrentSource as Present, FormerSource as Former, SourceRank as Rank,
    SourceTracker as Follower, UnknownSourcePolicy as Anyone,
};

#[allow(non_upper_case_globals)]
impl Refusal {
    pub const Stranger: Self = Self::UnknownPeer;
    pub const Resting: Self = Self::PreviousPeer;
    pub const Screen: Self = Self::FilterChain;
}

#[allow(non_upper_case_globals)]
impl Rank {
    pub const Anyone: Self = Self::Unknown;
}

#[derive(Clone, Default)]
pub struct PortOptions {
    pub follower: Option<Arc<Follower>>,
    pub handshakes: Option<Handshakes>,
}

/// Each array says who gets what: the rule's target, and then its copy.
#[derive(Clone, Copy)]
pub struct Handshakes {
    pub get_handshakes: [bool; 2],
    pub get_media: [bool; 2],
}

impl PortOptions {
    pub(crate) fn apply(self, rule: FlowRule) -> Flow {
        let mut flow = Flow::from(rule);
        flow.features.source_tracker = self.follower;
        if let Some(Handshakes { get_handshakes, get_media }) = self.handshakes {
            flow.features.passes_handshakes = true;
            let branches = flow.branches.iter().cloned().map(|mut branch| {
                let at = usize::from(branch.state != flow.state);
                branch.carries = Carries { media: get_media[at], handshakes: get_handshakes[at] };
                branch
            });
            flow.branches = branches.collect();
        }
        flow
    }
}
