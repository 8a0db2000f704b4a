//! Latching (H.248.37): which flows wait for a source, and where the others have latched.

use std::collections::BTreeSet;
use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Instant;

use tidegate_h248::ast::{CompletionReason, SignalParameter};
use tidegate_shared::{Direction, FiveTuple, Latch, MediaPlane, Pinhole, wide};

use super::{Model, RTCP, RTP, Stream, Subject, TerminationNumber};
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
}

const CONTEXTS_PER_TURN: usize = 256;

/// Latches that need another look although no command has named them.
#[derive(Default)]
pub(crate) struct Reviews {
    /// When a port's last peer may latch again.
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
        self.latching.is_some()
    }

    pub(crate) fn awaits_first_source(&self) -> bool {
        self.latching
            .as_ref()
            .is_some_and(|both| both[RTP].waiting.is_some() && both[RTP].latched.is_none())
    }

    pub(crate) fn latched(&self) -> [Option<SocketAddr>; 2] {
        [RTP, RTCP].map(|flow| self.latching.as_ref()?[flow].latched)
    }

    /// Where a flow is sent.
    pub(crate) fn destination(&self, flow: usize) -> Option<SocketAddr> {
        let is_on_hold =
            self.spec.remote.as_ref().is_some_and(|remote| remote.addresses[RTP].is_none());
        self.latched()[flow].filter(|_| !is_on_hold).or(self.spec.remote_addresses()[flow])
    }

    /// Takes up what the workers have found. Returns whether there was anything.
    fn harvest(&mut self) -> bool {
        let mut found = false;
        for flow in self.latching.iter_mut().flat_map(|flows| flows.iter_mut()) {
            if let Some(source) = flow.waiting.as_ref().and_then(|latch| latch.source()) {
                (flow.latched, flow.is_wanted, flow.waiting, found) =
                    (Some(source), false, None, true);
            }
        }
        found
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
            if is_for_all && stream.latching.is_none() {
                stream
                    .latching
                    .get_or_insert_default()
                    .iter_mut()
                    .for_each(|flow| flow.is_wanted = true);
            }
            let found = stream.harvest();
            let Stream { spec, latching, .. } = stream;
            for (flow, state) in latching.iter_mut().flat_map(|flows| flows.iter_mut().enumerate())
            {
                let (pinhole, remote) = (
                    spec.ports.and_then(|ports| ports.pinhole(flow)),
                    spec.remote_addresses()[flow],
                );
                // A new port has a new mapping in the NAT. A new filter may show the source to be a stranger.
                if std::mem::replace(&mut state.pinhole, pinhole) != pinhole
                    || strangers.contains(&[position, flow])
                {
                    (state.is_wanted, state.waiting) =
                        (state.is_wanted || state.latched.is_some(), None);
                    (state.latched, state.passed_over) = (None, None);
                }
                is_waiting |= flow == RTP && state.is_wanted;
                let Some(pinhole) = pinhole.filter(|_| state.is_wanted) else { continue };
                let former = ports
                    .former_peer(pinhole)
                    .map(|(freed, peer)| (freed + config.timing.port_rest, peer));
                let former = former.filter(|&(ends, peer)| {
                    now < ends && ![remote, state.latched].contains(&Some(peer))
                });
                let shunned = former.map(|(_, peer)| peer);
                if state.waiting.as_ref().is_none_or(|latch| !latch.shuns(shunned)) {
                    latch_reviews.rests.extend(former.map(|(ends, _)| (ends, number)));
                    let latch = Latch::new(
                        state.latched.or(state.passed_over),
                        shunned,
                        number,
                        plane.latch_reports(),
                    );
                    state.waiting = Some(Arc::new(latch));
                }
            }
            reports.extend(
                Some((stream.id, stream.latched()))
                    .filter(|(_, latched)| found && *latched != [None; 2]),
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
        for stream in streams.filter(|stream| limit.is_none_or(|id| id == stream.id)) {
            match napt {
                Some(Napt::Off) => stream.latching = None,
                Some(napt) => {
                    let (remotes, ports) = (stream.spec.remote_addresses(), stream.spec.ports);
                    for (at, flow) in stream.latching.get_or_insert_default().iter_mut().enumerate()
                    {
                        let passed_over =
                            remotes[at].filter(|_| napt == Napt::Relatch && flow.latched.is_none());
                        let is_new =
                            std::mem::replace(&mut flow.passed_over, passed_over) != passed_over;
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
