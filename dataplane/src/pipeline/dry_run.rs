//! Takes one imagined packet through the pipeline's own stages, for `explain`.
//!
//! It runs on the control thread, on copies of all that a packet would write to. So it leaves
//! nothing behind: no count, no spent token, no latch and no connection.

use std::net::SocketAddr;
use std::sync::Arc;

use tidegate_shared::internal::{DryRunReport, SourceNotes, SourceTracker, Verdict};
use tidegate_shared::rcu::Guard;
use tidegate_shared::{DropCause, InterfaceId, Step, wide};

use super::burst::{Output, Received, SocketSend};
use super::call::{Hop, MAX_HAIRPINS, SlowPathBuffers};
use super::context::BurstContext;
use super::general::{Account, Outcome};
use super::routed::forward_transit;
use super::shaper::Shaper;
use crate::clock::Ticks;
use crate::counters::WorkerCounters;
use crate::packet::{Envelope, Extent, Framing, PacketBuffer, PacketMeta, Transport, build};
use crate::rule::{Extras, Rule};
use crate::table::Table;
use crate::trace::Trace;
use crate::transit::{GeneratedFrames, TransitContext};

/// Room around the frame, for the longer headers and the padding of a translation.
const HEADROOM: usize = 64;
/// The first byte of RTP. A zero would be taken for STUN, which can pass a closed gate.
const RTP_VERSION_2: u8 = 0x80;

/// An imagined packet, for [`crate::Dataplane::explain`].
pub struct Probe {
    pub from: SocketAddr,
    pub to: SocketAddr,
    pub transport: Transport,
    /// 0 if it is untagged.
    pub vlan: u16,
    /// Where it arrives; by default, where it belongs.
    pub interface: Option<InterfaceId>,
    /// Of the payload, which is `payload` and then zeros.
    pub size: usize,
    /// Without one, it begins like RTP, and deep inspection lets it pass.
    pub payload: Option<Vec<u8>>,
}

impl Probe {
    /// The size of 20 ms of G.711.
    pub fn media(from: SocketAddr, to: SocketAddr, vlan: u16) -> Self {
        Self {
            from,
            to,
            transport: Transport::Udp,
            vlan,
            interface: None,
            size: 172,
            payload: None,
        }
    }

    fn frame(&self, to_mac: [u8; 6]) -> Option<Vec<u8>> {
        let like_rtp = || if self.size > 0 { vec![RTP_VERSION_2] } else { Vec::new() };
        let mut payload = self.payload.clone().unwrap_or_else(like_rtp);
        payload.resize(self.size.max(payload.len()), 0);
        let envelope = Envelope { from: self.from, to: self.to, traffic_class: 0, hop_limit: 64 };
        build(to_mac, envelope, self.transport, &payload)
    }
}

/// The same rule, with copies of all that a packet writes to, and with only its main branch.
fn detached_rule(rule: &Rule, trace: &Trace) -> Rule {
    let extras = rule.extras.as_deref().map(|Extras { features, main, rtcp, bundle, .. }| {
        let mut features = features.clone();
        features.source_tracker = features.source_tracker.map(|own| own.detached().into());
        features.counters = None;
        features.latch = features.latch.map(|latch| latch.detached().into());
        features.inspection.take_if(|_| !trace.has_payload);
        let rtcp = rtcp.as_ref().map(|rtcp| detached_rule(rtcp, trace).into());
        let mut main = main.clone();
        if let Some(conversion) = &mut main.conversion {
            Arc::make_mut(conversion).sent = None;
        }
        let bundle = bundle.clone().map(|own| own.map(|rule| detached_rule(&rule, trace)).into());
        Arc::new(Extras { features, main, rtcp, bundle, copies: Vec::new() })
    });
    let state = rule.state.with_same_buckets();
    state.inherit_notes(&rule.state);
    Rule { state: state.into(), extras, ..rule.clone() }
}

/// A burst of one frame, whose output takes everything and sends nothing.
struct ProbeBurst {
    bytes: Vec<u8>,
    extent: Extent,
    /// The interface on which the frame would have left in one piece.
    sent_on: Option<u16>,
}

impl ProbeBurst {
    fn new(probe: &Probe, to_mac: [u8; 6]) -> Result<Self, DropCause> {
        let frame = probe.frame(to_mac).ok_or(DropCause::Malformed)?;
        Ok(Self {
            bytes: [&[0; HEADROOM], &frame[..], &[0; HEADROOM]].concat(),
            extent: Extent { start: HEADROOM, end: HEADROOM + frame.len() },
            sent_on: None,
        })
    }
}

impl Received for ProbeBurst {
    const FRAMING: Framing = Framing::Frame;

    fn len(&self) -> usize {
        1
    }

    fn buffer(&mut self, _: usize) -> PacketBuffer<'_> {
        PacketBuffer { bytes: &mut self.bytes, extent: &mut self.extent }
    }
}

impl<'g> Output<'g> for ProbeBurst {
    fn transmit(&mut self, _: usize, interface: u16) -> bool {
        self.sent_on = Some(interface);
        true
    }

    fn transmit_copy(&mut self, _: &[u8], _: u16) -> bool {
        true
    }

    fn send_datagram(
        &mut self,
        _: usize,
        _: SocketSend<'g>,
        _: Option<Account<'g>>,
    ) -> Result<Outcome, DropCause> {
        Ok(Outcome::Sent)
    }
}

pub(crate) struct DryRun<'g> {
    table: &'g Table,
    guard: &'g Guard<'g>,
    now: Ticks,
    probe: &'g Probe,
    trace: Trace,
}

impl<'g> DryRun<'g> {
    pub(crate) fn new(
        table: &'g Table,
        guard: &'g Guard<'g>,
        now: Ticks,
        probe: &'g Probe,
    ) -> Self {
        Self { table, guard, now, probe, trace: Trace::new(probe.payload.is_some()) }
    }

    /// `result` is that of `relay` or `route`.
    pub(crate) fn conclude(self, result: Result<Verdict, DropCause>) -> DryRunReport {
        DryRunReport {
            steps: self.trace.into_steps(),
            verdict: result.unwrap_or_else(Verdict::Dropped),
        }
    }

    /// For a datagram to a realm's port. It follows hairpins itself, so that each hop gets a
    /// detached rule.
    pub(crate) fn relay(&self) -> Result<Verdict, DropCause> {
        let Self { table, guard, now, probe, ref trace } = *self;
        let counters = WorkerCounters::default();
        let context = BurstContext::new(1, table, &counters, guard, now);
        let context = BurstContext { trace: Some(trace), ..context };
        let (mut burst, mut meta) = (ProbeBurst::new(probe, [0; 6])?, PacketMeta::default());
        burst.parse(0, &mut meta)?;
        meta.vlan = probe.vlan;
        for _ in 0..=MAX_HAIRPINS {
            let rule = context.rule_for(&meta)?;
            trace.note(Step::Pinhole(meta.to(), meta.vlan));
            let route = &rule.for_payload(burst.packet(0, &mut meta).payload()).route;
            let envelope = route.as_ref().map(|route| route.translation.envelope(&meta));
            match self.run_hop(&context, &mut burst, &mut meta, rule)? {
                Outcome::Hairpin => {}
                Outcome::Delayed => return Ok(Verdict::Delayed),
                Outcome::Sent | Outcome::Queued => {
                    let Envelope { from, to, traffic_class, .. } =
                        envelope.ok_or(DropCause::NoDestination)?;
                    return Ok(Verdict::Relayed { from, to, dscp: traffic_class >> 2 });
                }
            }
        }
        Err(DropCause::HairpinLoop)
    }

    /// Runs one hop under a detached copy of `published`, and notes what it did to that copy.
    fn run_hop(
        &self,
        context: &BurstContext<'_>,
        burst: &mut ProbeBurst,
        meta: &mut PacketMeta,
        published: &Rule,
    ) -> Result<Outcome, DropCause> {
        let (rule, mut shaper) = (detached_rule(published, &self.trace), Shaper::new(1));
        let latch = rule.features().and_then(|features| features.latch.as_ref());
        let open_latch = latch.filter(|latch| latch.is_open());
        let tracked =
            || rule.source_tracker().and_then(SourceTracker::collect).map(|own| own.source);
        let tracked_before = tracked();

        let mut buffers = SlowPathBuffers { copy: None, shaper: Some(&mut shaper) };
        let result = context.run_hop(burst, 0, &mut Hop::new(meta, &rule), &mut buffers);

        if open_latch.is_some_and(|latch| !latch.is_open()) || tracked() != tracked_before {
            self.trace.note(Step::Latches);
        }
        let inspects = published.features().is_some_and(|features| features.inspection.is_some());
        if result.is_ok() && inspects && !self.trace.has_payload {
            self.trace.note(Step::Uninspected);
        }
        result
    }

    /// For any other packet. `way_in` is the interface that leads to its source.
    pub(crate) fn route(&self, way_in: Option<InterfaceId>) -> Result<Verdict, DropCause> {
        let Self { table, guard, now, probe, ref trace } = *self;
        let (Some(transit), Some(interface)) = (&table.transit, probe.interface.or(way_in)) else {
            return Ok(Verdict::Ignored);
        };
        let is_own = table.slot(&wide(probe.to.ip()), 0, 0).is_some();
        if is_own || probe.vlan != 0 || transit.enabled.get(usize::from(interface)) != Some(&true) {
            return Ok(Verdict::Ignored);
        }
        trace.note(Step::Transit(interface));
        let fib = transit.fib.view(guard).get(0).ok_or(DropCause::NoRoute)?;
        let mut burst = ProbeBurst::new(probe, fib.links[usize::from(interface)].mac)?;
        let policy = table.policy.view(guard).get(0);
        let context = TransitContext { guard, policy, interface, now, trace: Some(trace) };
        forward_transit(transit, &context, &mut burst, 0, &mut GeneratedFrames::default())?;
        // A probe may not be fragmented, so it leaves whole.
        burst.sent_on.map(Verdict::Routed).ok_or(DropCause::Oversize)
    }
}
