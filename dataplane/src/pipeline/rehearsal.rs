//! One imagined packet through the pipeline's own code, leaving no trace: no count, no token, no
//! latch and no connection.

use std::cell::RefCell;
use std::net::SocketAddr;
use std::sync::Arc;

use tidegate_shared::internal::{SourceNotes, SourceTracker};
use tidegate_shared::rcu::Guard;
use tidegate_shared::{DropReason, Explanation, InterfaceId, Step, Verdict};

use super::full::{Aside, MAX_HAIRPINS};
use super::shaper::Shaper;
use super::{Burst, Exit, Extras, FrameBurst, Frames, Pass, Route, Rule, Table, Ticks, Witness};
use crate::counters::WorkerCounters;
use crate::packet::{Arrival, Extent, Transport, build};
use crate::transit::{Arriving, Spill};

/// For the longer headers of a translation.
const HEADROOM: usize = 64;
/// The first byte of RTP. A zero would be taken for STUN, which can pass a closed gate.
const RTP_VERSION_2: u8 = 0x80;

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
        build(to_mac, [self.from, self.to], self.transport, [0, 64], &payload)
    }
}

/// The same rule, with copies of all that a packet writes to.
fn understudy(rule: &Rule, witness: &Witness) -> Rule {
    let extras = rule.extras.as_deref().map(|Extras { features, main, rtcp, .. }| {
        let mut features = features.clone();
        features.source_tracker = features.source_tracker.map(|own| own.detached().into());
        features.counters = None;
        features.latch = features.latch.map(|latch| latch.detached().into());
        features.inspection.take_if(|_| !witness.has_payload);
        let rtcp = rtcp.as_ref().map(|rtcp| understudy(rtcp, witness).into());
        Arc::new(Extras { features, main: main.clone(), rtcp, copies: Vec::new() })
    });
    let state = rule.state.with_same_buckets();
    state.inherit_notes(&rule.state);
    Rule { state: state.into(), extras, ..rule.clone() }
}

/// A burst of one, that goes nowhere.
struct Stage {
    buffer: Vec<u8>,
    extent: Extent,
    /// Set when it leaves, or turns round.
    onward: Option<(Verdict, Exit)>,
}

impl Stage {
    fn leave(&mut self, arrival: &Arrival, Route { translation, exit, .. }: &Route) {
        let (from, to, dscp) =
            (translation.from(), translation.to(), translation.traffic_class(arrival) >> 2);
        self.onward = Some((Verdict::Relayed { from, to, dscp }, exit.clone()));
    }
}

impl Frames for Stage {
    fn len(&self) -> usize {
        1
    }

    fn frame(&mut self, _: usize) -> (&mut [u8], &mut Extent) {
        (&mut self.buffer, &mut self.extent)
    }

    fn transmit(&mut self, _: usize, _: u16) -> bool {
        true
    }

    fn transmit_new(&mut self, _: &[u8], _: u16) -> bool {
        true
    }
}

impl<'g> Burst<'g> for Stage {
    fn len(&self) -> usize {
        1
    }

    fn inspect(&mut self, index: usize, arrival: &mut Arrival) -> Result<(), DropReason> {
        FrameBurst(self).inspect(index, arrival)
    }

    fn payload(&mut self, _: usize, arrival: &Arrival) -> &[u8] {
        self.buffer[self.extent.start..].get(arrival.payload()).unwrap_or_default()
    }

    fn checksum(&mut self, index: usize, arrival: &Arrival) -> [u8; 2] {
        FrameBurst(self).checksum(index, arrival)
    }

    fn transmit_new(&mut self, _: &[u8], _: u16) -> bool {
        true
    }

    /// It stops the pipeline, which would go on with the next rule itself and not its understudy.
    fn hairpin(
        &mut self,
        index: usize,
        arrival: &mut Arrival,
        route: &Route,
    ) -> Result<(), DropReason> {
        let before = *arrival;
        FrameBurst(self).hairpin(index, arrival, route)?;
        self.leave(&before, route);
        Err(DropReason::HairpinLoop)
    }

    fn send(
        &mut self,
        index: usize,
        arrival: &Arrival,
        rule: &'g Rule,
        route: &'g Route,
    ) -> Result<(), DropReason> {
        if !matches!(route.exit, Exit::Socket(_)) {
            FrameBurst(self).send(index, arrival, rule, route)?;
        }
        self.leave(arrival, route);
        Ok(())
    }
}

pub(crate) struct Rehearsal<'g> {
    table: &'g Table,
    guard: &'g Guard<'g>,
    now: Ticks,
    probe: &'g Probe,
    witness: Witness,
}

impl<'g> Rehearsal<'g> {
    pub(crate) fn new(
        table: &'g Table,
        guard: &'g Guard<'g>,
        now: Ticks,
        probe: &'g Probe,
    ) -> Self {
        let witness = Witness { steps: RefCell::default(), has_payload: probe.payload.is_some() };
        Self { table, guard, now, probe, witness }
    }

    pub(crate) fn conclude(self, fate: Result<Verdict, DropReason>) -> Explanation {
        Explanation {
            steps: self.witness.steps.into_inner(),
            fate: fate.unwrap_or_else(Verdict::Dropped),
        }
    }

    /// For a datagram to a realm's port.
    pub(crate) fn relay(&self) -> Result<Verdict, DropReason> {
        let Self { table, guard, now, probe, ref witness } = *self;
        let frame = probe.frame([0; 6]).ok_or(DropReason::Malformed)?;
        let extent = Extent { start: HEADROOM, end: HEADROOM + frame.len() };
        let mut stage = Stage {
            buffer: [&[0; HEADROOM], &frame[..], &[0; HEADROOM]].concat(),
            extent,
            onward: None,
        };
        let (counters, mut arrival) = (WorkerCounters::default(), Arrival::default());
        let pass = Pass { witness: Some(witness), ..Pass::new(1, table, &counters, guard, now) };
        stage.inspect(0, &mut arrival)?;
        arrival.vlan = probe.vlan;
        for _ in 0..=MAX_HAIRPINS {
            let real = pass.rule(pass.slot(&arrival)?)?;
            witness.note(Step::Pinhole(arrival.ends()[1], arrival.vlan));
            let (rule, mut shaper) = (understudy(real, witness), Shaper::new(1));
            let latch = rule
                .features()
                .and_then(|options| options.latch.as_ref())
                .filter(|latch| latch.is_open());
            let followed =
                || rule.source_tracker().and_then(SourceTracker::collect).map(|own| own.source);
            let followed_before = followed();
            let mut aside = Aside { shaper: Some(&mut shaper), ..Aside::default() };
            let sent = pass.forward_fully((&mut stage, 0), &mut arrival, &rule, false, &mut aside);
            if latch.is_some_and(|latch| !latch.is_open()) || followed() != followed_before {
                witness.note(Step::Latches);
            }
            let inspects = real.features().is_some_and(|options| options.inspection.is_some());
            if sent.is_ok() && inspects && !witness.has_payload {
                witness.note(Step::Uninspected);
            }
            match stage.onward.take() {
                Some((_, Exit::Hairpin { vlan })) => arrival.vlan = vlan,
                onward => return sent.map(|_| onward.map_or(Verdict::Delayed, |(fate, _)| fate)),
            }
        }
        Err(DropReason::HairpinLoop)
    }

    /// For any other packet. `way_in` is the interface that leads to its source.
    pub(crate) fn route(&self, way_in: Option<InterfaceId>) -> Result<Verdict, DropReason> {
        let Self { table, guard, now, probe, ref witness } = *self;
        let is_own = table.slot(&tidegate_shared::wide(probe.to.ip()), 0, 0).is_some();
        let arriving =
            table.transit.as_ref().filter(|_| probe.vlan == 0 && !is_own).and_then(|transit| {
                let interface = probe.interface.or(way_in)?;
                transit.enabled.get(usize::from(interface))?.then_some((transit, interface))
            });
        let Some((transit, interface)) = arriving else { return Ok(Verdict::Ignored) };
        witness.note(Step::Transit(interface));
        let fib = transit.fib.view(guard).get(0).ok_or(DropReason::NoRoute)?;
        let mut frame =
            probe.frame(fib.links[usize::from(interface)].mac).ok_or(DropReason::Malformed)?;
        let at = Arriving {
            guard,
            policy: table.policy.view(guard).get(0),
            interface,
            now,
            witness: Some(witness),
        };
        let routed = transit.route(&at, &mut frame, &mut Spill::default())?;
        // A probe may not be fragmented, so it leaves whole.
        routed.interface.map(Verdict::Routed).ok_or(DropReason::Oversize)
    }
}
