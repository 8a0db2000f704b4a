//! `tglatch`: the rules by which workers choose a flow's source, and what a change to the stream
//! does to the source that they have chosen.

use std::net::SocketAddr;
use std::sync::Arc;

use tidegate_shared::MediaPlane;
use tidegate_shared::internal::{Follower, Former, Millis, Present, Rank, SourceRules};

use super::{Latching, StreamSpec, TerminationNumber};
use crate::package::LatchPlan;

/// Sources from before a change of Remote that are remembered. Older ones have long been silent.
const FORMER_SOURCES: usize = 4;

/// Of RTP, or of RTCP.
#[derive(Clone)]
pub(crate) struct Following {
    pub(super) follower: Arc<Follower>,
    /// As it was last collected from the workers.
    present: Option<Present>,
    generation: u32,
}

/// What a flow's latch is brought up to date with.
pub(super) struct Circumstances<'a> {
    pub(super) plan: &'a LatchPlan,
    pub(super) spec: &'a StreamSpec,
    pub(super) flow: usize,
    /// The port's peer in a call that has just ended.
    pub(super) resting: Option<SocketAddr>,
    /// The flow has another port than before, for which a NAT has another mapping.
    pub(super) has_new_port: bool,
    /// The filters no longer admit the present source.
    pub(super) is_filtered_out: bool,
    pub(super) now: Millis,
}

impl Circumstances<'_> {
    /// The rules, without former sources. A Remote on hold has no address, so `last_remote` ranks.
    fn rules(&self, last_remote: Option<SocketAddr>) -> SourceRules {
        let Self { plan, spec, flow, resting, .. } = *self;
        let remotes = spec.remote_addresses();
        let remote = remotes[flow].or(last_remote);
        let sdp = plan.sdp.zip(remote).map(|(sdp, remote)| SocketAddr::new(sdp, remote.port()));
        let of_remote = remotes.iter().flatten().map(SocketAddr::ip);
        SourceRules {
            signalled: [remote, sdp],
            known: plan.known.iter().copied().chain(plan.sdp).chain(of_remote).collect(),
            anyone: plan.anyone,
            passes_all_known: !plan.sends_to_source,
            resting,
            former: Vec::new(),
            port_changed_at: None,
            ipv6: spec.local_address(flow).is_some_and(|local| local.is_ipv6()),
            is_rtp: spec.is_rtp,
        }
    }
}

impl Following {
    /// The source whose packets need not be offered to the follower.
    pub(super) fn settled(&self) -> Option<SocketAddr> {
        let present = self.present.filter(|present| self.follower.rules().is_settled(present));
        present.map(|present| present.source)
    }

    /// Takes up what the workers have found, and gives the present source.
    pub(super) fn collect(&mut self) -> Option<SocketAddr> {
        self.present = self.follower.collect().or(self.present);
        self.present.map(|present| present.source)
    }

    /// The former source that a restart must still know.
    pub(super) fn former_to_store(&self) -> Option<Former> {
        // A stored record has no room to tell a mapping from a Remote beside a present source.
        let matters = |former: &Former| self.present.is_none() || former.changed_at.is_none();
        self.follower.rules().former.iter().copied().find(matters)
    }

    /// The rules and the present source from now on.
    fn after(&self, circumstances: &Circumstances<'_>) -> (SourceRules, Option<Present>) {
        let old = self.follower.rules();
        let mut rules = circumstances.rules(old.signalled[0]);
        if circumstances.has_new_port {
            return (rules, None);
        }
        let mut present = self.present.filter(|_| !circumstances.is_filtered_out);
        let is_new_party = circumstances.plan.generation != self.generation;
        if rules.signalled[0] != old.signalled[0] {
            let source = present.map(|present| present.source);
            rules.former = former_sources(old, &rules, source, circumstances.now);
            let address = |rules: &SourceRules| sdp_address(rules).map(|sdp| sdp.ip());
            let is_same_phone =
                !is_new_party && source.is_some() && address(old) == address(&rules);
            rules.port_changed_at = is_same_phone.then_some(circumstances.now);
            present.take_if(|present| rules.rank(present.source) != Rank::Signalled);
        } else if !is_new_party {
            rules.port_changed_at = old.port_changed_at;
            rules.former.clone_from(&old.former);
        }
        let mut former = std::mem::take(&mut rules.former);
        former.retain(|former| {
            rules.rank(former.source) != Rank::Signalled
                && (!is_new_party || rules.is_admissible(former.source))
        });
        rules.former = former;
        // An inherited source stays until the rules change, even if they would not have chosen it.
        let is_excluded = |source| {
            !rules.is_admissible(source) && (old.is_admissible(source) || old.known != rules.known)
        };
        present.take_if(|present| is_new_party || is_excluded(present.source));
        (rules, present)
    }
}

/// The address and port that the end's own SDP has.
fn sdp_address(rules: &SourceRules) -> Option<SocketAddr> {
    rules.signalled[1].or(rules.signalled[0])
}

/// The sources that must not undo a change of Remote. `source` was the present one until then.
fn former_sources(
    old: &SourceRules,
    new: &SourceRules,
    source: Option<SocketAddr>,
    now: Millis,
) -> Vec<Former> {
    // A source from before the first Remote was never the wrong one.
    let Some(remote) = old.signalled[0] else { return Vec::new() };
    // If the SDP itself is the same, only the signalling's idea of the NAT's address has changed.
    let has_moved = sdp_address(old) != sdp_address(new);
    let former = |source| {
        let was_remote = has_moved && old.rank(source) == Rank::Signalled;
        Former { source, changed_at: (!was_remote).then_some(now) }
    };
    // The latest source is relayed whatever the new rules say. Those before it get no such favour.
    let earlier = old.former.iter().enumerate().filter_map(|(position, one)| {
        let is_latest = source.is_none() && position == 0;
        (is_latest || new.is_admissible(one.source))
            .then_some(Former { changed_at: one.changed_at.and(Some(now)), ..*one })
    });
    let unheard = Some(remote).filter(|&remote| new.is_admissible(remote)).map(former);
    let mut all: Vec<Former> = Vec::new();
    for one in source.map(former).into_iter().chain(earlier).chain(unheard) {
        if all.len() < FORMER_SOURCES && all.iter().all(|other| other.source != one.source) {
            all.push(one);
        }
    }
    all
}

impl Latching {
    /// Brings the flow's follower up to date. It stays the same one unless something has changed.
    pub(super) fn follow(
        &mut self,
        circumstances: &Circumstances<'_>,
        number: TerminationNumber,
        plane: &dyn MediaPlane,
    ) {
        let generation = circumstances.plan.generation;
        let (rules, mut present) = match &self.following {
            Some(following) => following.after(circumstances),
            None => self.inheritance(circumstances),
        };
        if let Some(old) = &mut self.following {
            if (old.follower.rules(), old.present) == (&rules, present) {
                old.generation = generation;
                return;
            } else if old.settled().is_some() {
                present = present.map(Present::proven);
            }
        }
        let follower = Arc::new(Follower::new(rules, present, number, plane.latch_reports()));
        *self = Self {
            latched: present.map(|present| present.source),
            pinhole: self.pinhole,
            following: Some(Following { follower, present, generation }),
            ..Self::default()
        };
    }

    /// What a first follower starts from: the source that `ipnapt` found, or a stored record.
    fn inheritance(&self, circumstances: &Circumstances<'_>) -> (SourceRules, Option<Present>) {
        let Circumstances { now, has_new_port, is_filtered_out, .. } = *circumstances;
        let mut rules = circumstances.rules(None);
        if has_new_port {
            return (rules, None);
        }
        let former = self.passed_over.filter(|&source| rules.rank(source) != Rank::Signalled);
        let changed_at = self.is_wanted.then_some(now);
        rules.former.extend(former.map(|source| Former { source, changed_at }));
        let source = self.latched.filter(|_| !is_filtered_out);
        (rules, source.map(|source| Present::inherited(source, now)))
    }
}
