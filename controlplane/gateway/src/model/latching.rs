//! Latching (H.248.37): which flows wait for a source, and where the others have latched.

use std::collections::BTreeSet;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use tidegate_h248::ast::{CompletionReason, SignalParameter};
use tidegate_shared::internal::{
    EARLIER_SOURCES, Follower, Refusal, SourceNotes, passes_over, passing_over,
};
use tidegate_shared::{Direction, FiveTuple, Latch, MediaPlane, Pinhole, wide};

use super::following::{Circumstances, Following};
use super::{Model, RTCP, RTP, Stream, StreamSpec, Subject, TerminationNumber};
use crate::package::Occurrence;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Napt {
    Off,
    Latch,
    Relatch,
}

/// Of RTP, or of RTCP.
#[derive(Clone, Default)]
pub(crate) struct Latching {
    pub(crate) latched: Option<SocketAddr>,
    /// It is to latch, or latch again, once it has a port.
    pub(crate) is_wanted: bool,
    pub(crate) waiting: Option<Arc<Latch>>,
    /// For a relatch of a flow that has not latched: Remote, which is its present source.
    pub(crate) passed_over: Option<SocketAddr>,
    /// The port that the rest is about.
    pub(crate) pinhole: Option<Pinhole>,
    /// The sources before the present one, the latest first.
    pub(crate) earlier: Vec<SocketAddr>,
    /// Until then they cannot win the relatch that is waiting.
    pub(crate) earlier_barred_until: Option<Instant>,
    /// With `tglatch`, which uses only `latched` and `pinhole` of the rest.
    pub(crate) following: Option<Following>,
}

/// After a RELATCH, an earlier source's packets count as late ones for this long. If it is still
/// sending then, the media has really gone back to it.
const LATE_PACKETS: Duration = Duration::from_secs(1);

impl Latching {
    fn remember(&mut self, source: Option<SocketAddr>) {
        if let Some(source) = source {
            self.earlier.retain(|&other| other != source);
            self.earlier.insert(0, source);
            self.earlier.truncate(EARLIER_SOURCES);
        }
    }

    /// What a record keeps. Its `passed_over` also serves for the source before the present one.
    /// With `tglatch`, `is_wanted` says whether that source may latch again.
    fn to_store(&self) -> Self {
        let (is_wanted, passed_over) = match self.following.as_ref().map(Following::former_to_store)
        {
            Some(Some(former)) => (former.changed_at.is_some(), Some(former.source)),
            Some(None) => (false, None),
            None if self.latched.is_some() => (self.is_wanted, self.earlier.first().copied()),
            None => (self.is_wanted, self.passed_over),
        };
        Self { latched: self.latched, is_wanted, passed_over, ..Self::default() }
    }

    /// Completes what was read from a record.
    pub(super) fn resume(&mut self, spec: &StreamSpec, flow: usize) {
        self.pinhole = spec.ports.and_then(|ports| ports.pinhole(flow));
        if self.latched.is_some() && spec.plan.latch().is_none() {
            self.earlier.extend(self.passed_over.take());
        }
    }

    /// Takes up what the workers have found. Returns whether there is a new source.
    fn harvest(&mut self) -> bool {
        if let Some(following) = &mut self.following {
            let source = following.collect();
            return std::mem::replace(&mut self.latched, source) != source;
        }
        let Some(source) = self.waiting.as_ref().and_then(|latch| latch.source()) else {
            return false;
        };
        let before = self.latched.replace(source).or(self.passed_over.take());
        self.earlier.retain(|&other| other != source);
        self.remember(before);
        (self.is_wanted, self.waiting) = (false, None);
        true
    }

    /// Keeps a latch waiting for a source. Gives the time at which it needs another look.
    fn wait(
        &mut self,
        now: Instant,
        shunned: Option<SocketAddr>,
        number: TerminationNumber,
        plane: &dyn MediaPlane,
    ) -> Option<Instant> {
        let until = *self.earlier_barred_until.get_or_insert(now + LATE_PACKETS);
        let earlier = if now < until { &self.earlier[..] } else { &[] };
        let is_current = |latch: &Arc<Latch>| latch.shuns(shunned) && passes_over(latch, earlier);
        if !self.waiting.as_ref().is_some_and(is_current) {
            let present = self.latched.or(self.passed_over);
            let latch = Latch::new(present, shunned, number, plane.latch_reports());
            self.waiting = Some(Arc::new(passing_over(latch, earlier)));
        }
        (!earlier.is_empty()).then_some(until)
    }
}

const CONTEXTS_PER_TURN: usize = 256;

/// Latches that need another look although no command has named them.
#[derive(Default)]
pub(crate) struct Reviews {
    /// When a port's last peer, or an earlier source, may latch again.
    rests: BTreeSet<(Instant, TerminationNumber)>,
    /// The next context in a pass that follows a change of shared filters.
    next: Option<u32>,
    again: bool,
}

impl Reviews {
    pub(super) fn filters_changed(&mut self) {
        self.again = true;
    }

    pub(crate) fn poll_timeout(&self, now: Instant) -> Option<Instant> {
        if self.again || self.next.is_some() {
            Some(now)
        } else {
            self.rests.first().map(|(ends, _)| *ends)
        }
    }
}

impl Stream {
    pub(crate) fn has_latch(&self) -> bool {
        self.latching.is_some() || self.spec.plan.latch().is_some()
    }

    pub(crate) fn awaits_first_source(&self) -> bool {
        self.latching.as_deref().is_some_and(|[rtp, _]| {
            (rtp.waiting.is_some() || rtp.following.is_some()) && rtp.latched.is_none()
        })
    }

    pub(super) fn follower(&self, flow: usize) -> Option<&Arc<Follower>> {
        Some(&self.latching.as_ref()?[flow].following.as_ref()?.follower)
    }

    pub(super) fn latching_to_store(&self) -> Option<Box<[Latching; 2]>> {
        self.latching.as_ref().map(|flows| Box::new(flows.each_ref().map(Latching::to_store)))
    }

    pub(crate) fn last_refusal(&self, flow: usize) -> Option<(SocketAddr, Refusal)> {
        self.flows[flow].arrivals()?.last_refusal().read()
    }

    /// Whether `tglatch/wait` keeps a flow from being sent.
    pub(crate) fn withholds(&self, flow: usize) -> bool {
        self.spec.plan.latch().is_some_and(|plan| plan.waits) && self.latched()[flow].is_none()
    }

    pub(crate) fn latched(&self) -> [Option<SocketAddr>; 2] {
        [RTP, RTCP].map(|flow| self.latching.as_ref()?[flow].latched)
    }

    /// Where a flow is sent.
    pub(crate) fn destination(&self, flow: usize) -> Option<SocketAddr> {
        let is_on_hold =
            self.spec.remote.as_ref().is_some_and(|remote| remote.addresses[RTP].is_none());
        let sends_to_source = self.spec.plan.latch().is_none_or(|plan| plan.sends_to_source);
        let source = self.latched()[flow].filter(|_| sends_to_source && !is_on_hold);
        source.or(self.spec.remote_addresses()[flow]).filter(|_| !self.withholds(flow))
    }

    /// Takes up what the workers have found. Returns whether there was anything.
    fn harvest(&mut self) -> bool {
        let flows = self.latching.iter_mut().flat_map(|flows| flows.iter_mut());
        flows.map(Latching::harvest).filter(|&is_new| is_new).count() > 0
    }
}

impl Model {
    pub(crate) fn advance_latching(&mut self, now: Instant, plane: &mut dyn MediaPlane) {
        let reviews = &mut self.latch_reviews;
        let mut rested = Vec::new();
        while rested.len() < CONTEXTS_PER_TURN
            && reviews.rests.first().is_some_and(|(ends, _)| *ends <= now)
        {
            rested.extend(reviews.rests.pop_first().map(|(_, number)| number));
        }
        // A pass always ends before the next begins, so constant edits cannot starve any call.
        let first = reviews.next.take().or_else(|| std::mem::take(&mut reviews.again).then_some(0));
        let mut contexts = first.into_iter().flat_map(|first| self.contexts.range(first..));
        let latched: Vec<_> = contexts
            .by_ref()
            .take(CONTEXTS_PER_TURN)
            .flat_map(|(_, context)| &context.terminations)
            .filter(|one| one.streams.iter().any(Stream::has_latch))
            .map(|one| one.number)
            .collect();
        reviews.next = contexts.next().map(|(&id, _)| id);
        rested.extend(
            latched.into_iter().filter(|&number| !self.strangers(number, plane).is_empty()),
        );
        for number in rested {
            self.review_latches(now, number, plane);
            self.republish(now, number, plane);
        }
    }

    /// The flows, by stream position, whose latched source the filters now refuse.
    fn strangers(
        &mut self,
        number: TerminationNumber,
        plane: &mut dyn MediaPlane,
    ) -> Vec<[usize; 2]> {
        let streams =
            self.termination(number).into_iter().flat_map(|one| one.streams.iter().enumerate());
        let flows = streams.flat_map(|(at, stream)| {
            [RTP, RTCP].into_iter().filter_map(move |flow| {
                let state = &stream.latching.as_ref()?[flow];
                let source =
                    state.waiting.as_ref().and_then(|latch| latch.source()).or(state.latched)?;
                Some(([at, flow], source, state.pinhole?))
            })
        });
        let flows: Vec<_> = flows
            .map(|(at, source, pinhole)| (at, source, pinhole, self.interface_of(pinhole.realm)))
            .collect();
        let Self { contexts, context_of, config, policy, .. } = self;
        let context = context_of.get(&number).and_then(|id| contexts.get_mut(id));
        let mut terminations = context.into_iter().flat_map(|context| &mut context.terminations);
        let Some(termination) = terminations.find(|one| one.number == number) else {
            return Vec::new();
        };
        let refused = flows.into_iter().filter(|&([stream, flow], source, pinhole, interface)| {
            let packet = FiveTuple {
                source: wide(source.ip()),
                destination: wide(pinhole.address),
                ports: [source.port(), pinhole.port],
                protocol: 17,
                ipv6: source.is_ipv6(),
            };
            let (permitted, own) = termination.incoming(stream, flow, config);
            let shared = policy
                .interfaces
                .get(usize::from(interface))
                .into_iter()
                .flat_map(|one| &one.screens[Direction::Incoming as usize]);
            !(permitted.admits(&packet.source, source.port())
                && shared.chain(&own).all(|screen| screen.would_admit(&packet, plane.writer())))
        });
        refused.map(|(at, ..)| at).collect()
    }

    /// Brings a termination's latches up to date, and reports those that have closed. Its rules
    /// are to be published afterwards.
    pub(crate) fn review_latches(
        &mut self,
        now: Instant,
        number: TerminationNumber,
        plane: &mut dyn MediaPlane,
    ) {
        let is_latching = |one: &super::Termination| {
            one.watch.playing.contains_key(&Subject::Latch)
                || one.streams.iter().any(Stream::has_latch)
        };
        if !self.termination(number).is_some_and(is_latching) {
            return;
        }
        self.mark_termination(number);
        // The sources are collected first, so that the filters judge those that will be published.
        let streams = self.termination_mut(number).into_iter().flat_map(|one| &mut one.streams);
        let found: Vec<bool> = streams.map(Stream::harvest).collect();
        let strangers = self.strangers(number, plane);
        let Self { contexts, context_of, ports, config, latch_reviews, .. } = self;
        let context = context_of.get(&number).and_then(|id| contexts.get_mut(id));
        let mut terminations = context.into_iter().flat_map(|context| &mut context.terminations);
        let Some(termination) = terminations.find(|one| one.number == number) else { return };
        // A signal for all streams also holds for one that is added while it plays.
        let is_for_all = termination.watch.playing.get(&Subject::Latch).is_some_and(|signal| {
            !signal.parameters.iter().any(|one| matches!(one, SignalParameter::Stream(_)))
        }) && termination.streams.iter().any(Stream::has_latch);
        let (mut reports, mut is_waiting) = (Vec::new(), false);
        for (position, stream) in termination.streams.iter_mut().enumerate() {
            let is_followed = stream.spec.plan.latch().is_some();
            if !is_followed && stream.follower(RTP).is_some() {
                stream.latching = None;
            }
            if (is_followed || is_for_all) && stream.latching.is_none() {
                let flow = Latching { is_wanted: !is_followed, ..Latching::default() };
                stream.latching = Some(Box::new([flow.clone(), flow]));
            }
            let Stream { spec, latching, .. } = stream;
            for (flow, state) in latching.iter_mut().flat_map(|flows| flows.iter_mut().enumerate())
            {
                let pinhole = spec.ports.and_then(|ports| ports.pinhole(flow));
                // A new port has a new mapping in the NAT. A new filter may show the source to be a stranger.
                let has_new_port = std::mem::replace(&mut state.pinhole, pinhole) != pinhole;
                let is_filtered_out = strangers.contains(&[position, flow]);
                if !is_followed && (has_new_port || is_filtered_out) {
                    let is_wanted = state.is_wanted || state.latched.is_some();
                    *state = Latching { is_wanted, pinhole, ..Latching::default() };
                }
                is_waiting |= flow == RTP && state.is_wanted;
                if !is_followed && !state.is_wanted {
                    continue;
                }
                let own = [spec.remote_addresses()[flow], state.latched];
                let rest = pinhole
                    .and_then(|pinhole| ports.former_peer(pinhole))
                    .map(|(freed, peer)| (freed + config.timing.port_rest, peer))
                    .filter(|&(ends, peer)| now < ends && !own.contains(&Some(peer)));
                let resting = rest.map(|(_, peer)| peer);
                latch_reviews.rests.extend(rest.map(|(ends, _)| (ends, number)));
                if let Some(plan) = spec.plan.latch() {
                    let now = plane.millis(now);
                    let circumstances = Circumstances {
                        plan,
                        spec,
                        flow,
                        resting,
                        has_new_port,
                        is_filtered_out,
                        now,
                    };
                    state.follow(&circumstances, number, plane);
                } else if pinhole.is_some() {
                    let due = state.wait(now, resting, number, plane);
                    latch_reviews.rests.extend(due.map(|due| (due, number)));
                }
            }
            reports.extend(
                Some((stream.id, stream.latched()))
                    .filter(|(_, latched)| found[position] && *latched != [None; 2]),
            );
        }
        let is_complete = !is_waiting && termination.watch.playing.contains_key(&Subject::Latch);
        for (stream, latched) in reports {
            self.observe(now, number, Some(stream), &Occurrence::Latched(latched));
        }
        if is_complete {
            self.end_signal(now, number, Subject::Latch, CompletionReason::TimeOut);
        }
    }

    /// `None` stops the waiting, and keeps what has latched.
    pub(crate) fn latch(
        &mut self,
        number: TerminationNumber,
        limit: Option<u16>,
        napt: Option<Napt>,
    ) {
        let streams = self
            .termination_mut(number)
            .into_iter()
            .flat_map(|termination| &mut termination.streams);
        let streams = streams.filter(|stream| stream.spec.plan.latch().is_none());
        for stream in streams.filter(|stream| limit.is_none_or(|id| id == stream.id)) {
            match napt {
                Some(Napt::Off) => stream.latching = None,
                Some(napt) => {
                    let (remotes, ports) = (stream.spec.remote_addresses(), stream.spec.ports);
                    for (at, flow) in stream.latching.get_or_insert_default().iter_mut().enumerate()
                    {
                        let passed_over =
                            remotes[at].filter(|_| napt == Napt::Relatch && flow.latched.is_none());
                        let before = std::mem::replace(&mut flow.passed_over, passed_over);
                        let is_new = before != passed_over;
                        match napt {
                            Napt::Relatch => flow.remember(before.filter(|_| is_new)),
                            _ if flow.latched.is_none() => flow.earlier.clear(),
                            _ => {}
                        }
                        flow.earlier_barred_until = None;
                        flow.is_wanted = napt == Napt::Relatch || flow.latched.is_none();
                        flow.waiting
                            .take_if(|latch| !flow.is_wanted || (is_new && latch.is_open()));
                        flow.pinhole = ports.and_then(|ports| ports.pinhole(at));
                    }
                }
                None => {
                    for flow in stream.latching.iter_mut().flat_map(|flows| flows.iter_mut()) {
                        (flow.is_wanted, flow.waiting) = (false, None);
                    }
                }
            }
        }
    }
}
