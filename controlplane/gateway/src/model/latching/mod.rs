//! Latching: sending a stream's media to where its packets really come from.
//!
//! Each flow that latches has a [`FlowLatch`] in its stream. [`LatchReviews`] owns the list of those
//! that must be looked at again later. [`Latches`] has the procedures: it brings a termination's
//! latches up to date with its ports, its filters and what the workers have found, and raises the
//! events. It reads the port pools and the interfaces' filters, and changes neither.

mod flow;
mod tracking;

use std::collections::BTreeSet;
use std::net::SocketAddr;
use std::time::Instant;

pub(crate) use flow::FlowLatch;
use tidegate_h248::ast::{CompletionReason, SignalParameter};
use tidegate_shared::{FiveTuple, MediaPlane, wide};
use tracking::TrackingInput;

use super::contexts::{Stream, Termination};
use super::events::{Events, SignalKey};
use super::interfaces::Interfaces;
use super::resources::PortPools;
use crate::config::Config;
use crate::ids::{ContextNumber, FlowKind, PerFlow, Rtp, TerminationNumber};
use crate::package::{NaptMode, Occurrence};

const CONTEXTS_PER_TURN: usize = 256;
const UDP: u8 = 17;

/// The latches that have to be looked at again, although no command has named them.
#[derive(Default)]
pub(super) struct LatchReviews {
    /// When a port's previous peer, or a flow's earlier source, may latch again.
    deadlines: BTreeSet<(Instant, TerminationNumber)>,
    /// The next context in a pass over all of them.
    next_context: Option<ContextNumber>,
    /// Another pass has to begin when this one has ended.
    is_pass_wanted: bool,
}

impl LatchReviews {
    /// Filters that many streams share have changed, so any latched source may be refused now.
    pub(super) fn review_all(&mut self) {
        self.is_pass_wanted = true;
    }

    /// Gives `at_once` while a pass has slices left.
    pub(super) fn poll_timeout(&self, at_once: Instant) -> Option<Instant> {
        if self.is_pass_wanted || self.next_context.is_some() {
            Some(at_once)
        } else {
            self.deadlines.first().map(|(due, _)| *due)
        }
    }

    fn pop_due(&mut self, now: Instant) -> Option<TerminationNumber> {
        self.deadlines.first().filter(|(due, _)| *due <= now)?;
        self.deadlines.pop_first().map(|(_, number)| number)
    }

    /// The context with which the next slice begins. A pass always ends before the next one begins,
    /// so constant edits cannot starve any call.
    fn begin_slice(&mut self) -> Option<ContextNumber> {
        self.next_context.take().or_else(|| std::mem::take(&mut self.is_pass_wanted).then_some(0))
    }
}

/// The procedures for latching, with all that they may use.
pub(crate) struct Latches<'a> {
    pub(super) reviews: &'a mut LatchReviews,
    pub(super) ports: &'a PortPools,
    pub(super) interfaces: &'a Interfaces,
    pub(super) events: Events<'a>,
}

impl Latches<'_> {
    /// Acts on `ipnapt/latch` for one stream or for all. Streams with `tglatch` are left alone.
    pub(crate) fn start(&mut self, number: TerminationNumber, only: Option<u16>, mode: NaptMode) {
        for stream in
            self.ipnapt_streams(number).filter(|stream| only.is_none_or(|id| id == stream.id))
        {
            if mode == NaptMode::Off {
                stream.latches = None;
                continue;
            }
            for (flow, latch) in stream.latches.get_or_insert_default().iter_mut() {
                latch.start(mode, stream.spec.remote_addresses()[flow], stream.spec.pinhole(flow));
            }
        }
    }

    /// `ipnapt/latch` has been stopped. The flows wait no longer, and keep what has latched.
    pub(crate) fn stop_waiting(&mut self, number: TerminationNumber) {
        for latches in self.ipnapt_streams(number).filter_map(|stream| stream.latches.as_mut()) {
            latches.rtp.stop_waiting();
            latches.rtcp.stop_waiting();
        }
    }

    fn ipnapt_streams(&mut self, number: TerminationNumber) -> impl Iterator<Item = &mut Stream> {
        let termination = self.events.contexts.termination_mut(number);
        let streams = termination.into_iter().flat_map(|termination| &mut termination.streams);
        streams.filter(|stream| stream.spec.plan.latch().is_none())
    }

    /// Reviews the terminations whose deadline has come, and one slice of a pass over all of them.
    pub(super) fn advance(&mut self, now: Instant, plane: &mut dyn MediaPlane) {
        let config = self.events.config;
        let mut due = Vec::from_iter(
            std::iter::from_fn(|| self.reviews.pop_due(now)).take(CONTEXTS_PER_TURN),
        );
        if let Some(first) = self.reviews.begin_slice() {
            let mut contexts = self.events.contexts.range_mut(first..);
            let slice = contexts.by_ref().take(CONTEXTS_PER_TURN);
            for termination in slice.flat_map(|(_, context)| &mut context.terminations) {
                let has_refused_source = (0..termination.streams.len()).any(|stream| {
                    refused_flows(termination, stream, self.interfaces, config, plane)
                        != PerFlow::default()
                });
                if has_refused_source {
                    due.push(termination.number);
                }
            }
            self.reviews.next_context = contexts.next().map(|(&context, _)| context);
        }
        for number in due {
            self.review(now, number, plane);
            self.events.contexts.republish(now, number, config, plane);
        }
    }

    /// Brings a termination's latches up to date, and reports those that have a new source. The
    /// caller has to publish its rules afterwards.
    pub(crate) fn review(
        &mut self,
        now: Instant,
        number: TerminationNumber,
        plane: &mut dyn MediaPlane,
    ) {
        let config = self.events.config;
        let Some(termination) = self.events.contexts.termination_mut(number) else { return };
        let signal = termination.event_state.playing.get(&SignalKey::Latch);
        let (is_playing, has_latch) =
            (signal.is_some(), termination.streams.iter().any(Stream::has_latch));
        if !is_playing && !has_latch {
            return;
        }
        // A signal for all streams also holds for one that is added while it plays.
        let names_stream = |parameter: &_| matches!(parameter, SignalParameter::Stream(_));
        let is_for_all =
            has_latch && signal.is_some_and(|signal| !signal.parameters.iter().any(names_stream));

        let (mut reports, mut is_waiting) = (Vec::new(), false);
        for position in 0..termination.streams.len() {
            // The sources are collected first, so that the filters judge those that will be published.
            let latches = termination.streams[position].latches.as_mut();
            let has_new_source =
                latches.is_some_and(|own| own.rtp.collect_source() | own.rtcp.collect_source());
            let refused = refused_flows(termination, position, self.interfaces, config, plane);

            let stream = &mut termination.streams[position];
            match_latches_to_plan(stream, is_for_all);
            for flow in FlowKind::BOTH {
                let update = FlowUpdate {
                    now,
                    number,
                    flow,
                    is_refused: refused[flow],
                    config,
                    ports: self.ports,
                };
                let is_wanted = update.apply(stream, self.reviews, plane);
                is_waiting |= flow == Rtp && is_wanted;
            }
            if has_new_source && stream.latched() != PerFlow::default() {
                reports.push((stream.id, stream.latched()));
            }
        }
        self.events.mark_dirty(number);
        for (stream, latched) in reports {
            self.events.observe(now, number, Some(stream), &Occurrence::Latched(latched));
        }
        // The signal plays until RTP has latched on every stream.
        if is_playing && !is_waiting {
            self.events.end_signal(now, number, SignalKey::Latch, CompletionReason::TimeOut);
        }
    }
}

/// Gives a stream latches if it needs them, and drops those of a `tglatch` that has been turned off.
fn match_latches_to_plan(stream: &mut Stream, is_signalled: bool) {
    let is_tracked = stream.spec.plan.latch().is_some();
    stream.latches.take_if(|latches| !is_tracked && latches.rtp.tracker().is_some());
    if (is_tracked || is_signalled) && stream.latches.is_none() {
        let new = |_| FlowLatch { is_wanted: !is_tracked, ..FlowLatch::default() };
        stream.latches = Some(Box::new(PerFlow::from_fn(new)));
    }
}

/// Which flows of the stream at this position have a source that the filters refuse.
fn refused_flows(
    termination: &mut Termination,
    stream: usize,
    interfaces: &Interfaces,
    config: &Config,
    plane: &mut dyn MediaPlane,
) -> PerFlow<bool> {
    PerFlow::from_fn(|flow| {
        let Some(latches) = &termination.streams[stream].latches else { return false };
        let (Some(source), Some(pinhole)) = (latches[flow].latest_source(), latches[flow].pinhole)
        else {
            return false;
        };
        let packet = FiveTuple {
            source: wide(source.ip()),
            destination: wide(pinhole.address),
            ports: [source.port(), pinhole.port],
            protocol: UDP,
            ipv6: source.is_ipv6(),
        };
        let (permitted, own) = termination.incoming_filters(stream, flow, config);
        let mut chains = interfaces.incoming_chains(pinhole.realm).chain(&own);
        !(permitted.admits(&packet.source, source.port())
            && chains.all(|chain| chain.would_admit(&packet, plane.writer())))
    })
}

/// The review of one flow's latch.
struct FlowUpdate<'a> {
    now: Instant,
    number: TerminationNumber,
    flow: FlowKind,
    /// The filters refuse the flow's present source.
    is_refused: bool,
    config: &'a Config,
    ports: &'a PortPools,
}

impl FlowUpdate<'_> {
    /// Returns whether the flow still wants a source.
    fn apply(
        &self,
        stream: &mut Stream,
        reviews: &mut LatchReviews,
        plane: &dyn MediaPlane,
    ) -> bool {
        let Self { now, number, flow, is_refused, .. } = *self;
        let (spec, Some(latches)) = (&stream.spec, &mut stream.latches) else { return false };
        let (latch, plan, pinhole) = (&mut latches[flow], spec.plan.latch(), spec.pinhole(flow));
        // A NAT has another mapping for a new port.
        let has_new_port = std::mem::replace(&mut latch.pinhole, pinhole) != pinhole;
        if plan.is_none() && (has_new_port || is_refused) {
            latch.forget_source();
        }
        let is_wanted = latch.is_wanted;
        if plan.is_none() && !is_wanted {
            return false;
        }
        let previous_peer = self.previous_peer(latch, spec.remote_addresses()[flow], reviews);
        if let Some(plan) = plan {
            let input = TrackingInput {
                plan,
                remotes: spec.remote_addresses(),
                is_ipv6: pinhole.is_some_and(|pinhole| pinhole.address.is_ipv6()),
                is_rtp: spec.is_rtp,
                flow,
                previous_peer,
                has_new_port,
                is_filtered_out: is_refused,
                now: plane.millis(now),
            };
            latch.track(&input, number, plane);
        } else if pinhole.is_some()
            && let Some(due) = latch.wait(now, previous_peer, number, plane)
        {
            reviews.deadlines.insert((due, number));
        }
        is_wanted
    }

    /// The peer that the port had in a call which has just ended. It may not latch the port until
    /// `Timing::port_rest` has passed, unless this call has it too.
    fn previous_peer(
        &self,
        latch: &FlowLatch,
        remote: Option<SocketAddr>,
        reviews: &mut LatchReviews,
    ) -> Option<SocketAddr> {
        let (freed, peer) = self.ports.former_peer(latch.pinhole?)?;
        let ends = freed + self.config.timing.port_rest;
        if ends <= self.now || [remote, latch.latched].contains(&Some(peer)) {
            return None;
        }
        reviews.deadlines.insert((ends, self.number));
        Some(peer)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_pass_ends_before_the_next_one_begins() {
        let (now, mut reviews) = (Instant::now(), LatchReviews::default());
        reviews.review_all();
        assert_eq!(reviews.begin_slice(), Some(0));
        reviews.next_context = Some(300);
        reviews.review_all();
        assert_eq!([(); 3].map(|()| reviews.begin_slice()), [Some(300), Some(0), None]);
        assert_eq!(reviews.poll_timeout(now), None);
    }
}
