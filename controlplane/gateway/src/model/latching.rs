//! Latching (H.248.37): which flows wait for a source, and where the others have latched.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Instant;

use tidegate_h248::ast::CompletionReason;
use tidegate_shared::{Latch, MediaPlane, Pinhole};

use super::{Model, RTCP, RTP, Stream, Subject, TerminationNumber};
use crate::package::Occurrence;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Napt {
    Off,
    Latch,
    Relatch,
}

/// Of RTP, or of RTCP.
#[derive(Default)]
pub(super) struct Latching {
    pub(super) latched: Option<SocketAddr>,
    /// It is to latch, or latch again, once it has a port.
    is_wanted: bool,
    pub(super) waiting: Option<Arc<Latch>>,
    /// The port that the rest is about.
    pinhole: Option<Pinhole>,
}

impl Stream {
    pub(crate) fn latched(&self) -> [Option<SocketAddr>; 2] {
        [RTP, RTCP].map(|flow| self.latching.as_ref()?[flow].latched)
    }

    /// Where a flow is sent.
    pub(crate) fn destination(&self, flow: usize) -> Option<SocketAddr> {
        self.latched()[flow].or(self.spec.remote_addresses()[flow])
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
    /// Brings a termination's latches up to date, and reports those that have closed. Its rules
    /// are to be published afterwards.
    pub(crate) fn review_latches(
        &mut self,
        now: Instant,
        number: TerminationNumber,
        plane: &dyn MediaPlane,
    ) {
        let Self { contexts, context_of, ports, config, .. } = self;
        let context = context_of.get(&number).and_then(|id| contexts.get_mut(id));
        let Some(termination) = context
            .and_then(|context| context.terminations.iter_mut().find(|one| one.number == number))
        else {
            return;
        };
        let (mut reports, mut is_waiting) = (Vec::new(), false);
        for stream in termination.streams.iter_mut().filter(|stream| stream.latching.is_some()) {
            let found = stream.harvest();
            let Stream { spec, latching, .. } = stream;
            for (flow, state) in latching.iter_mut().flat_map(|flows| flows.iter_mut().enumerate())
            {
                let pinhole = spec.ports.and_then(|ports| ports.pinhole(flow));
                // A new port has a new mapping in the NAT. A new filter may show the source to be a stranger.
                if std::mem::replace(&mut state.pinhole, pinhole) != pinhole
                    || state.latched.is_some_and(|source| !spec.admits(flow, source))
                {
                    (state.is_wanted, state.waiting) =
                        (state.is_wanted || state.latched.is_some(), None);
                    state.latched = None;
                }
                if let Some(pinhole) =
                    pinhole.filter(|_| state.is_wanted && state.waiting.is_none())
                {
                    let former =
                        ports.former_peer(pinhole, termination.added, config.timing.port_rest);
                    let shunned = former.filter(|&peer| {
                        Some(peer) != spec.remote_addresses()[flow] && Some(peer) != state.latched
                    });
                    state.waiting = Some(Arc::new(Latch::new(
                        state.latched,
                        shunned,
                        number,
                        plane.latch_reports(),
                    )));
                }
                is_waiting |= flow == RTP && state.is_wanted;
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
                    for flow in stream.latching.get_or_insert_default().iter_mut() {
                        flow.is_wanted = napt == Napt::Relatch || flow.latched.is_none();
                        flow.waiting.take_if(|_| !flow.is_wanted);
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
