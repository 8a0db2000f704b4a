//! Latching by `tglatch`: the rules by which the workers choose a flow's source, and what a change
//! to the stream does to the source that they have chosen.
//!
//! The workers apply the rules through a [`SourceTracker`], which cannot be changed. So this file
//! makes a new tracker whenever the rules or the source differ from those of the old one.

use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;

use tidegate_shared::MediaPlane;
use tidegate_shared::internal::{
    CurrentSource, FormerSource, Millis, SourceRank, SourceRules, SourceTracker,
};

use super::flow::FlowLatch;
use crate::ids::{FlowKind, PerFlow, TerminationNumber};
use crate::package::LatchPlan;

/// Sources from before a change of Remote that are remembered. Older ones have long been silent.
const FORMER_SOURCES: usize = 4;

/// The tracker of one flow, and what it has found.
#[derive(Clone)]
pub(crate) struct Tracking {
    pub(super) tracker: Arc<SourceTracker>,
    /// The source as it was last collected from the workers.
    current: Option<CurrentSource>,
    /// `tglatch/gen` when the tracker was made.
    generation: u32,
}

/// All that a flow's tracker depends on.
pub(super) struct TrackingInput<'a> {
    pub(super) plan: &'a LatchPlan,
    /// The addresses in Remote.
    pub(super) remotes: PerFlow<Option<SocketAddr>>,
    pub(super) is_ipv6: bool,
    pub(super) is_rtp: bool,
    pub(super) flow: FlowKind,
    /// The port's peer in a call that has just ended.
    pub(super) previous_peer: Option<SocketAddr>,
    /// The flow has another port than before, for which a NAT has another mapping.
    pub(super) has_new_port: bool,
    /// The filters no longer admit the present source.
    pub(super) is_filtered_out: bool,
    pub(super) now: Millis,
}

impl TrackingInput<'_> {
    /// The rules, without former sources. A Remote on hold has no address, so `last_remote` stands in.
    fn rules(&self, last_remote: Option<SocketAddr>) -> SourceRules {
        let Self { plan, remotes, flow, .. } = *self;
        let remote = remotes[flow].or(last_remote);
        let sdp = plan.sdp.zip(remote).map(|(sdp, remote)| SocketAddr::new(sdp, remote.port()));
        let of_remote = remotes.values().flatten().map(SocketAddr::ip);
        SourceRules {
            signalled: [remote, sdp],
            known: plan.known.iter().copied().chain(plan.sdp).chain(of_remote).collect(),
            anyone: plan.anyone,
            passes_all_known: !plan.sends_to_source,
            resting: self.previous_peer,
            former: Vec::new(),
            port_changed_at: None,
            ipv6: self.is_ipv6,
            is_rtp: self.is_rtp,
        }
    }
}

impl Tracking {
    /// The source whose packets need not be offered to the tracker.
    pub(super) fn settled(&self) -> Option<SocketAddr> {
        let current = self.current.filter(|current| self.tracker.rules().is_settled(current));
        current.map(|current| current.source)
    }

    /// Takes up what the workers have found, and gives the present source.
    pub(super) fn collect(&mut self) -> Option<SocketAddr> {
        self.current = self.tracker.collect().or(self.current);
        self.current.map(|current| current.source)
    }

    /// The former source that a restart must still know.
    pub(super) fn former_to_store(&self) -> Option<FormerSource> {
        // A stored record has no room to tell a mapping from a Remote beside a present source.
        let matters = |former: &FormerSource| self.current.is_none() || former.changed_at.is_none();
        self.tracker.rules().former.iter().copied().find(matters)
    }

    /// The rules and the present source from now on.
    fn after(&self, input: &TrackingInput<'_>) -> (SourceRules, Option<CurrentSource>) {
        let old = self.tracker.rules();
        let mut rules = input.rules(old.signalled[0]);
        if input.has_new_port {
            return (rules, None);
        }
        let mut current = self.current.filter(|_| !input.is_filtered_out);
        let is_new_party = input.plan.generation != self.generation;
        // If the SDP is the same, only the signalling's idea of the NAT's address can have changed.
        // The packets that are arriving know better.
        let keeps_source =
            current.is_some() && !is_new_party && sdp_address(old) == sdp_address(&rules);
        if rules.signalled[0] != old.signalled[0] && !keeps_source {
            let source = current.map(|current| current.source);
            let is_same_host = !is_new_party && sdp_host(old) == sdp_host(&rules);
            rules.former = former_sources(old, &rules, source, is_same_host, input.now);
            rules.port_changed_at = (is_same_host && source.is_some()).then_some(input.now);
            current.take_if(|current| rules.rank(current.source) != SourceRank::Signalled);
        } else if !is_new_party {
            rules.port_changed_at = old.port_changed_at;
            rules.former.clone_from(&old.former);
        }
        let mut former = std::mem::take(&mut rules.former);
        former.retain(|former| {
            rules.rank(former.source) != SourceRank::Signalled
                && (!is_new_party || rules.is_admissible(former.source))
        });
        rules.former = former;
        // An inherited source stays until the rules change, even if they would not have chosen it.
        let is_excluded = |source| {
            !rules.is_admissible(source) && (old.is_admissible(source) || old.known != rules.known)
        };
        current.take_if(|current| is_new_party || is_excluded(current.source));
        (rules, current)
    }
}

/// The address and port that the end's own SDP has.
fn sdp_address(rules: &SourceRules) -> Option<SocketAddr> {
    rules.signalled[1].or(rules.signalled[0])
}

fn sdp_host(rules: &SourceRules) -> Option<IpAddr> {
    sdp_address(rules).map(|sdp| sdp.ip())
}

/// The sources that must not undo a change of Remote. `source` was the present one until then.
fn former_sources(
    old: &SourceRules,
    new: &SourceRules,
    source: Option<SocketAddr>,
    is_same_host: bool,
    now: Millis,
) -> Vec<FormerSource> {
    // A source from before the first Remote was never the wrong one.
    let Some(remote) = old.signalled[0] else { return Vec::new() };
    // If the SDP itself is the same, only the signalling's idea of the NAT's address has changed.
    let has_moved = sdp_address(old) != sdp_address(new);
    let former = |source| {
        let was_remote = has_moved && old.rank(source) == SourceRank::Signalled;
        FormerSource {
            source,
            changed_at: (!was_remote).then_some(now),
            is_replaced: !is_same_host,
            sdp_address: sdp_host(old),
        }
    };
    // The latest source is relayed whatever the new rules say. Those before it get no such favour.
    let earlier = old.former.iter().enumerate().filter_map(|(position, one)| {
        let is_latest = source.is_none() && position == 0;
        let is_back = one.sdp_address == sdp_host(new);
        let is_replaced = (one.is_replaced || !is_same_host) && !is_back;
        let changed_at = one.changed_at.and(Some(now));
        (is_latest || new.is_admissible(one.source)).then_some(FormerSource {
            changed_at,
            is_replaced,
            ..*one
        })
    });
    let unheard = Some(remote).filter(|&remote| new.is_admissible(remote)).map(former);
    let mut all: Vec<FormerSource> = Vec::new();
    for one in source.map(former).into_iter().chain(earlier).chain(unheard) {
        if all.len() < FORMER_SOURCES && all.iter().all(|other| other.source != one.source) {
            all.push(one);
        }
    }
    all
}

impl FlowLatch {
    /// Brings the flow's tracker up to date. It stays the same one unless something has changed.
    pub(super) fn track(
        &mut self,
        input: &TrackingInput<'_>,
        number: TerminationNumber,
        plane: &dyn MediaPlane,
    ) {
        let generation = input.plan.generation;
        let (rules, mut current) = match &self.tracking {
            Some(tracking) => tracking.after(input),
            None => self.first_rules(input),
        };
        if let Some(old) = &mut self.tracking {
            if (old.tracker.rules(), old.current) == (&rules, current) {
                old.generation = generation;
                return;
            } else if old.settled().is_some() {
                current = current.map(CurrentSource::proven);
            }
        }
        let tracker = Arc::new(SourceTracker::new(rules, current, number, plane.latch_reports()));
        *self = Self {
            latched: current.map(|current| current.source),
            pinhole: self.pinhole,
            tracking: Some(Tracking { tracker, current, generation }),
            ..Self::default()
        };
    }

    /// What a first tracker starts from: the source that `ipnapt` found, or a stored record.
    fn first_rules(&self, input: &TrackingInput<'_>) -> (SourceRules, Option<CurrentSource>) {
        let TrackingInput { now, has_new_port, is_filtered_out, .. } = *input;
        let mut rules = input.rules(None);
        if has_new_port {
            return (rules, None);
        }
        let former = self.passed_over.filter(|&source| rules.rank(source) != SourceRank::Signalled);
        let changed_at = self.is_wanted.then_some(now);
        let sdp_address = sdp_host(&rules);
        rules.former.extend(former.map(|source| FormerSource {
            source,
            changed_at,
            is_replaced: false,
            sdp_address,
        }));
        let source = self.latched.filter(|_| !is_filtered_out);
        (rules, source.map(|source| CurrentSource::inherited(source, now)))
    }
}
