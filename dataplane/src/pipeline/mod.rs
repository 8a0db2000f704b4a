//! The path of every packet: parse, find the flow, filter, gate, police, translate, send.
//!
//! Each stage runs over the whole burst and prefetches for the next, so that the cache misses of
//! different packets overlap. Nothing here locks, allocates, logs or makes a system call.

mod frames;
mod full;
mod loose;
mod policer;
mod rule;
mod shaper;
mod table;

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

pub(crate) use frames::{FrameBurst, Frames};
use full::Aside;
pub(crate) use loose::refusal;
use loose::{Loose, Scratch};
pub(crate) use policer::{Buckets, Ticks};
pub(crate) use rule::{Branch, Exit, Extras, LinkExit, NextHop, Route, Rule};
use shaper::Shaper;
pub(crate) use table::Table;
use tidegate_shared::rcu::{Guard, View};
use tidegate_shared::{DropReason, Policy};

use crate::counters::WorkerCounters;
use crate::packet::Arrival;
use crate::sys::prefetch;
use crate::transit::Spill;

/// Packets that go through the stages together.
const STAGE: usize = 64;

/// Received packets, as a back end holds them. One that is not sent stays the back end's to free.
pub(crate) trait Burst<'g> {
    fn len(&self) -> usize;

    fn inspect(&mut self, index: usize, arrival: &mut Arrival) -> Result<(), DropReason>;

    fn payload(&mut self, index: usize, arrival: &Arrival) -> &[u8];

    /// The UDP checksum as it came, or zero if the kernel has checked it.
    fn checksum(&mut self, index: usize, arrival: &Arrival) -> [u8; 2];

    /// Queues a frame that is not one of the burst's. `false` if there is no room.
    fn transmit_new(&mut self, frame: &[u8], interface: u16) -> bool;

    /// Translates a packet that stays in the gateway, and updates `arrival` to match.
    fn hairpin(
        &mut self,
        index: usize,
        arrival: &mut Arrival,
        route: &Route,
    ) -> Result<(), DropReason>;

    /// Translates a packet and queues it for sending.
    fn send(
        &mut self,
        index: usize,
        arrival: &Arrival,
        rule: &'g Rule,
        route: &'g Route,
    ) -> Result<(), DropReason>;
}

/// One worker's share of the pipeline.
pub(crate) struct Pipeline {
    table: Arc<Table>,
    counters: Arc<WorkerCounters>,
    arrivals: Box<[Arrival; STAGE]>,
    spill: Spill,
    shaper: Shaper,
    /// For a copy, and for what the shaper releases.
    scratch: [Scratch; 2],
}

impl Pipeline {
    pub(crate) fn new(table: Arc<Table>, counters: Arc<WorkerCounters>) -> Self {
        Self {
            table,
            counters,
            spill: Spill::default(),
            shaper: Shaper::default(),
            scratch: Default::default(),
            arrivals: Box::new([Arrival::default(); STAGE]),
        }
    }

    /// When `run` must next be called, even with an empty burst.
    #[inline]
    pub(crate) fn next_due(&self) -> Option<Ticks> {
        self.shaper.next_due()
    }

    /// Gives back the counters, which `burst` may need while it borrows the rules.
    pub(crate) fn run<'g>(
        &'g mut self,
        guard: &'g Guard<'_>,
        now: Ticks,
        burst: &mut impl Burst<'g>,
    ) -> &'g WorkerCounters {
        let Self { table, counters, arrivals, shaper, scratch: [scratch, released], .. } = self;
        let policy = table.policy.view(guard).get(0).filter(|policy| policy.has_screens());
        let pass = Pass { table, rules: table.rules.view(guard), policy, counters, guard, now };
        // Under the rule of now, so that a gate that has closed meanwhile stops them.
        while let Some(mut arrival) = shaper.release(now, released) {
            let mut loose = Loose {
                scratch: released,
                transmit: &mut |frame, interface| burst.transmit_new(frame, interface),
            };
            let mut aside = Aside { scratch: Some(scratch), shaper: Some(shaper) };
            let rule = pass.slot(&arrival).and_then(|slot| pass.rule(slot));
            counters.count(rule.and_then(|rule| {
                pass.forward_fully((&mut loose, 0), &mut arrival, rule, true, &mut aside)
            }));
        }
        let mut aside = Aside { scratch: Some(scratch), shaper: Some(shaper) };
        for first in (0..burst.len()).step_by(STAGE) {
            let count = (burst.len() - first).min(STAGE);
            let mut slots = [Err(DropReason::Malformed); STAGE];
            for (index, (slot, arrival)) in
                slots[..count].iter_mut().zip(arrivals.iter_mut()).enumerate()
            {
                *slot = burst.inspect(first + index, arrival).and_then(|()| pass.slot(arrival));
                if let Ok(slot) = *slot {
                    prefetch(pass.rules.address(slot));
                }
            }

            let mut rules = [Err(DropReason::Malformed); STAGE];
            for (rule, slot) in rules.iter_mut().zip(&slots[..count]) {
                *rule = slot.and_then(|slot| pass.rule(slot));
                if let Ok(rule) = *rule {
                    let start = std::ptr::from_ref(rule).cast::<u8>();
                    (0..size_of::<Rule>())
                        .step_by(64)
                        .for_each(|line| prefetch(start.wrapping_add(line)));
                }
            }

            rules[..count].iter().flatten().for_each(|rule| prefetch(Arc::as_ptr(&rule.state)));

            let mut forwarded = 0;
            for (index, (rule, arrival)) in
                rules[..count].iter().zip(arrivals.iter_mut()).enumerate()
            {
                match rule
                    .and_then(|rule| pass.forward(burst, first + index, arrival, rule, &mut aside))
                {
                    Ok(sent) => forwarded += sent,
                    Err(reason) => counters.count_drop(reason),
                }
            }
            counters.add_forwarded(forwarded);
        }
        counters
    }
}

struct Pass<'g> {
    table: &'g Table,
    rules: View<'g, Rule>,
    /// `None` unless ROOT or an interface has filters.
    policy: Option<&'g Policy>,
    counters: &'g WorkerCounters,
    guard: &'g Guard<'g>,
    now: Ticks,
}

impl<'g> Pass<'g> {
    #[inline(always)]
    fn slot(&self, arrival: &Arrival) -> Result<usize, DropReason> {
        self.table
            .slot(&arrival.destination, arrival.vlan, arrival.destination_port)
            .ok_or(DropReason::UnknownPort)
    }

    #[inline(always)]
    fn rule(&self, slot: usize) -> Result<&'g Rule, DropReason> {
        self.rules.get(slot).ok_or(DropReason::UnknownPort)
    }

    /// The usual packet of the usual call. Gives the number of packets sent.
    #[inline(always)]
    fn forward(
        &self,
        burst: &mut impl Burst<'g>,
        index: usize,
        arrival: &mut Arrival,
        rule: &'g Rule,
        aside: &mut Aside<'_>,
    ) -> Result<i64, DropReason> {
        let is_usual =
            rule.is_plain & rule.gate_open & self.policy.is_none() & (arrival.hop_limit > 1);
        let route = match &rule.route {
            Some(route @ Route { exit: Exit::Link(_) | Exit::Tagged(_) | Exit::Socket(_), .. })
                if is_usual && rule.source.admits(&arrival.source, arrival.source_port) =>
            {
                route
            }
            _ => return self.forward_fully((burst, index), arrival, rule, false, aside),
        };
        if !rule.buckets.admit(&rule.state.full_at, self.now, arrival.ip_length) {
            rule.state.policed.fetch_add(1, Relaxed);
            return Err(DropReason::Policed);
        }
        let sent = burst.send(index, arrival, rule, route);
        if sent.is_ok() { &rule.state.forwarded } else { &rule.state.unsent }
            .count(arrival.payload_length);
        sent.map(|()| 1)
    }
}
