//! The path of every packet: parse, find the flow, filter, gate, police, translate, send.
//!
//! Each stage runs over the whole burst and prefetches for the next, so that the cache misses of
//! different packets overlap. Nothing here locks, allocates, logs or makes a system call.

mod admission;
mod express;
mod frames;
mod full;
mod loose;
mod policer;
mod rehearsal;
mod rule;
mod screening;
mod shaper;
mod table;
mod tap;

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use express::{Express, Headers};
pub(crate) use frames::{FrameBurst, Frames};
use full::Aside;
pub(crate) use loose::refusal;
use loose::{Loose, Scratch};
pub(crate) use policer::{Buckets, Ticks};
pub use rehearsal::Probe;
pub(crate) use rehearsal::Rehearsal;
pub(crate) use rule::{BranchFilter, CopyBranch, Exit, Extras, LinkExit, NextHop, Route, Rule};
pub(crate) use screening::{Witness, passes};
use shaper::Shaper;
pub(crate) use table::{Standby, Table};
pub(crate) use tap::Tap;
use tap::Tapped;
pub use tap::{Capture, Captured, Sighting};
use tidegate_shared::internal::{Millis, SourceNotes};
use tidegate_shared::rcu::{Guard, View};
use tidegate_shared::{DropReason, Policy, WorkerId};

use crate::counters::WorkerCounters;
use crate::packet::{Arrival, ETHERNET};
use crate::sys::prefetch;
use crate::transit::Spill;

/// Packets that go through the stages together.
const STAGE: usize = tidegate_shared::BURST;
const NO_SLOT: usize = usize::MAX;

/// Received packets, as a back end holds them. One that is not sent stays the back end's to free.
pub(crate) trait Burst<'g> {
    fn len(&self) -> usize;

    fn inspect(&mut self, index: usize, arrival: &mut Arrival) -> Result<(), DropReason>;

    /// For the express path: the start of a frame, and its length. Sockets have no frames.
    fn headers(&mut self, _index: usize) -> Option<(&mut Headers, usize)> {
        None
    }

    fn frame(&mut self, _index: usize) -> Option<&[u8]> {
        None
    }

    /// Is told of packets that are dropped, and of the others outside the express path.
    #[inline(always)]
    fn note(&mut self, _index: usize, _fate: Result<i64, DropReason>) {}

    /// Queues a frame whose `headers` are done. `false` if there is no room.
    fn transmit(&mut self, _index: usize, _length: usize, _interface: u16) -> bool {
        false
    }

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
    worker: WorkerId,
    table: Arc<Table>,
    counters: Arc<WorkerCounters>,
    arrivals: Box<[Arrival; STAGE]>,
    spill: Spill,
    shaper: Shaper,
    /// For a copy, and for what the shaper releases.
    scratch: [Scratch; 2],
}

impl Pipeline {
    pub(crate) fn new(worker: WorkerId, table: Arc<Table>, counters: Arc<WorkerCounters>) -> Self {
        Self {
            worker,
            table,
            counters,
            spill: Spill::default(),
            shaper: Shaper::new(shaper::SLOTS),
            scratch: Default::default(),
            arrivals: Box::new([Arrival::default(); STAGE]),
        }
    }

    pub(crate) fn counters(&self) -> &WorkerCounters {
        &self.counters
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
        let Self {
            worker, table, counters, arrivals, shaper, scratch: [scratch, released], ..
        } = self;
        if table.standby.view(guard).get(0).is_some() {
            let delayed = std::iter::from_fn(|| shaper.release(now, released)).count();
            (0..delayed + burst.len()).for_each(|_| counters.count_drop(DropReason::GateClosed));
            return counters;
        }
        let pass = Pass::new(*worker, table, counters, guard, now);
        // Under the rule of now, so that a gate that has closed meanwhile stops them.
        while let Some(mut arrival) = shaper.release(now, released) {
            let mut loose = Loose {
                scratch: released,
                transmit: &mut |frame, interface| burst.transmit_new(frame, interface),
            };
            let mut aside = Aside { scratch: Some(scratch), shaper: Some(shaper), known: None };
            let rule = pass.slot(&arrival).and_then(|slot| pass.rule(slot));
            counters.count(rule.and_then(|rule| {
                pass.forward_fully((&mut loose, 0), &mut arrival, rule, true, &mut aside)
            }));
        }
        let tap = table.tap.view(guard).get(0);
        for first in (0..burst.len()).step_by(STAGE) {
            match tap {
                None => pass.run_stages(burst, first, arrivals, (scratch, shaper)),
                Some(tap) => pass.run_stages(
                    &mut Tapped { burst, tap, table, now },
                    first,
                    arrivals,
                    (scratch, shaper),
                ),
            }
        }
        counters
    }
}

#[inline(always)]
fn prefetch_rest(rule: &Rule) {
    (64..size_of::<Rule>())
        .step_by(64)
        .for_each(|at| prefetch(std::ptr::from_ref(rule).wrapping_byte_add(at)));
}

struct Pass<'g> {
    worker: WorkerId,
    table: &'g Table,
    rules: View<'g, Rule>,
    /// `None` unless ROOT or an interface has filters.
    policy: Option<&'g Policy>,
    counters: &'g WorkerCounters,
    guard: &'g Guard<'g>,
    now: Ticks,
    /// The same time, as flows note it.
    millis: Millis,
    witness: Option<&'g Witness>,
}

impl<'g> Pass<'g> {
    #[inline]
    fn new(
        worker: WorkerId,
        table: &'g Table,
        counters: &'g WorkerCounters,
        guard: &'g Guard<'g>,
        now: Ticks,
    ) -> Self {
        let policy = table.policy.view(guard).get(0).filter(|policy| policy.has_filters());
        Self {
            worker,
            table,
            rules: table.rules.view(guard),
            policy,
            counters,
            guard,
            now,
            millis: now.millis(),
            witness: None,
        }
    }

    #[inline(never)]
    fn run_stages(
        &self,
        burst: &mut impl Burst<'g>,
        first: usize,
        arrivals: &mut [Arrival; STAGE],
        (scratch, shaper): (&mut Scratch, &mut Shaper),
    ) {
        let count = (burst.len() - first).min(STAGE);
        // One bit for each packet whose slot was not found at a glance.
        let (mut slots, mut inspected) = ([NO_SLOT; STAGE], 0u64);
        let (addresses, rules, may_glance) =
            (self.table.ipv4_index(), self.rules, self.policy.is_none());
        for at in 0..count {
            let glance =
                burst.headers(first + at).and_then(|(headers, _)| express::glance(headers));
            slots[at] = match glance {
                Some((address, port)) if may_glance => {
                    addresses.slot(address, port).unwrap_or(NO_SLOT)
                }
                _ => {
                    inspected |= 1 << at;
                    self.inspect(burst, first + at, &mut arrivals[at])
                }
            };
            prefetch(rules.address(slots[at]));
        }

        let mut found = [None; STAGE];
        for at in 0..count {
            found[at] = rules.get(slots[at]);
            prefetch(found[at].map_or(std::ptr::null(), std::ptr::from_ref));
        }

        // One bit for each packet that may be for the express path.
        let mut usual = !inspected;
        for (at, rule) in found[..count].iter().enumerate() {
            let Some(rule) = *rule else { continue };
            prefetch(Arc::as_ptr(&rule.state));
            if rule.express.as_ref().is_none_or(Express::has_peak) || inspected != 0 {
                prefetch_rest(rule);
                usual &= !(u64::from(rule.express.is_none()) << at);
            }
        }

        let mut known = None;
        if usual != u64::MAX {
            let unusual = (0..count).filter(|at| usual >> at & 1 == 0);
            for at in unusual.clone().filter(|at| inspected >> at & 1 == 0) {
                // A packet that fails here is inspected again, for the reason.
                found[at] =
                    found[at].filter(|_| burst.inspect(first + at, &mut arrivals[at]).is_ok());
            }
            let unusual = unusual.filter_map(|at| Some((at, &arrivals[at], found[at]?)));
            self.look_ahead(unusual, known.insert([None; STAGE]));
        }

        let (mut at, mut aside) =
            (0, Aside { scratch: Some(scratch), shaper: Some(shaper), known: None });
        while at < count {
            if usual >> at & 1 == 1 {
                let end = count.min(at + (usual >> at).trailing_ones() as usize);
                at += self.express_run(burst, first + at, &found[at..end]);
                if at == end {
                    continue;
                }
            }
            let arrival = (&mut arrivals[at], found[at].is_some() && usual >> at & 1 == 0);
            aside.known = known.as_ref().and_then(|known| known[at]);
            let fate = self.forward((burst, first + at), arrival, found[at], &mut aside);
            burst.note(first + at, fate);
            self.counters.count(fate);
            at += 1;
        }
    }

    #[inline(never)]
    fn inspect(&self, burst: &mut impl Burst<'g>, index: usize, arrival: &mut Arrival) -> usize {
        burst.inspect(index, arrival).and_then(|()| self.slot(arrival)).unwrap_or(NO_SLOT)
    }

    /// Takes packets up to the first that is not for the express path. Returns how many.
    #[inline(never)]
    fn express_run(
        &self,
        burst: &mut impl Burst<'g>,
        first: usize,
        rules: &[Option<&Rule>],
    ) -> usize {
        let (mut taken, mut dropped) = (0, 0);
        while let Some(&Some(rule)) = rules.get(taken)
            && let Some(is_sent) = self.express(burst, first + taken, rule)
        {
            // Rules share few sets of the first cache, so one may have left it again.
            rules
                .get(taken + 4)
                .inspect(|rule| prefetch(rule.map_or(std::ptr::null(), std::ptr::from_ref)));
            (taken, dropped) = (taken + 1, dropped + usize::from(!is_sent));
        }
        self.counters.add_forwarded((taken - dropped) as i64);
        taken
    }

    /// Gives whether the packet was sent. `None` leaves it as it was, for `forward`.
    #[inline(always)]
    fn express(&self, burst: &mut impl Burst<'g>, index: usize, rule: &Rule) -> Option<bool> {
        let (express, state, (headers, length)) =
            (rule.express.as_ref()?, &*rule.state, burst.headers(index)?);
        let checked = express.check(headers, length)?;
        state.note_heard(self.millis);
        let (is_alone, bytes) = (state.is_alone(self.worker), checked.ip_length.into());
        let fits = match is_alone && !express.has_peak() {
            true => express.sustained.admit_alone(&state.full_at[0], self.now, bytes),
            false => self.admit_slowly(rule, is_alone, bytes),
        };
        if !fits {
            state.policed.fetch_add(1, Relaxed);
            self.counters.count_drop(DropReason::Policed);
            burst.note(index, Err(DropReason::Policed));
            return Some(false);
        }
        express.rewrite(headers, &checked);
        if !burst.transmit(index, ETHERNET + bytes as usize, express.interface) {
            state.unsent.count(checked.payload_length());
            self.counters.count_drop(DropReason::TxFailed);
            burst.note(index, Err(DropReason::TxFailed));
            return Some(false);
        }
        state.count_forwarded(is_alone, checked.payload_length());
        Some(true)
    }

    #[inline(never)]
    fn admit_slowly(&self, rule: &Rule, is_alone: bool, bytes: u32) -> bool {
        rule.buckets.admit_as(is_alone, &rule.state.full_at, self.now, bytes)
    }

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

    /// The general path, for a call that needs no options. Gives the number of packets sent.
    #[inline(never)]
    fn forward(
        &self,
        (burst, index): (&mut impl Burst<'g>, usize),
        (arrival, is_inspected): (&mut Arrival, bool),
        rule: Option<&'g Rule>,
        aside: &mut Aside<'_>,
    ) -> Result<i64, DropReason> {
        if !is_inspected {
            burst.inspect(index, arrival)?;
        }
        let rule = rule.ok_or(DropReason::UnknownPort)?;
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
        rule.state.note_heard(self.millis);
        let is_alone = rule.state.is_alone(self.worker);
        if !rule.buckets.admit_as(is_alone, &rule.state.full_at, self.now, arrival.ip_length) {
            rule.state.policed.fetch_add(1, Relaxed);
            return Err(DropReason::Policed);
        }
        let sent = burst.send(index, arrival, rule, route);
        match sent {
            Ok(()) => rule.state.count_forwarded(is_alone, arrival.payload_length),
            Err(_) => rule.state.unsent.count(arrival.payload_length),
        }
        sent.map(|()| 1)
    }
}
