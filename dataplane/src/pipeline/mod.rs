//! The way of every packet through a worker, whatever the back end.
//!
//! A back end lends the pipeline a [`Burst`]. `dispatch` finds the rule of each packet for a call.
//! Plain IPv4 takes the express path. Every other packet, of a call or in transit, takes the one
//! general path, whose stages `general` describes.
//!
//! The pipeline reads the published `table`, and writes only packets, flow states and counters. It
//! knows nothing of back ends or the host. Nothing here locks, allocates or logs, and the only system
//! call is that with which `scratch` sends a single datagram from a socket.

mod admission;
mod burst;
mod call;
mod context;
mod dispatch;
mod dry_run;
mod general;
mod own;
mod payload;
mod resumed;
mod routed;
mod scratch;
mod shaper;
mod tap;
#[cfg(test)]
mod tests;

use std::sync::Arc;

pub(crate) use burst::{Burst, Output, Received, SocketSend};
use call::SlowPathBuffers;
use context::BurstContext;
use dispatch::{BATCH, NoTap};
pub(crate) use dry_run::DryRun;
pub use dry_run::Probe;
pub(crate) use general::{Account, Outcome, count_queued};
pub(crate) use own::OwnSender;
use resumed::{FragmentBuffers, Origin, resume};
use scratch::ScratchPacket;
pub(crate) use scratch::{send_at_once, send_failure};
use shaper::Shaper;
use tidegate_shared::rcu::Guard;
use tidegate_shared::{DropCause, InterfaceId, WorkerId};

use crate::capture::{CapturePoint, Captured};
use crate::clock::Ticks;
use crate::counters::WorkerCounters;
use crate::injection::Injections;
use crate::packet::{self, Extent, PacketMeta, Reassembly};
use crate::table::Table;
use crate::transit::{GeneratedFrames, TransitContext};

/// One worker's share of the pipeline: its buffers, and its way to the shared table.
pub(crate) struct Pipeline {
    worker: WorkerId,
    table: Arc<Table>,
    counters: Arc<WorkerCounters>,
    /// For the packets of the batch in hand that are on the general path.
    metas: Box<[PacketMeta; BATCH]>,
    generated: GeneratedFrames,
    shaper: Shaper,
    /// Holds a copy for a further branch.
    copy: ScratchPacket,
    /// Holds a packet that is not one of the burst's, and may itself be copied.
    resumed: ScratchPacket,
    reassembly: Reassembly,
}

impl Pipeline {
    pub(crate) fn new(worker: WorkerId, table: Arc<Table>, counters: Arc<WorkerCounters>) -> Self {
        Self {
            worker,
            table,
            counters,
            metas: Box::new([PacketMeta::default(); BATCH]),
            generated: GeneratedFrames::default(),
            shaper: Shaper::new(shaper::SLOTS),
            copy: ScratchPacket::default(),
            resumed: ScratchPacket::default(),
            reassembly: Reassembly::default(),
        }
    }

    pub(crate) fn table(&self) -> &Arc<Table> {
        &self.table
    }

    pub(crate) fn counters(&self) -> &WorkerCounters {
        &self.counters
    }

    /// Its queue of datagrams from helper threads, if any has been made.
    #[inline]
    pub(crate) fn injections(&self) -> Option<&Injections> {
        injections(&self.table, self.worker)
    }

    /// When `run` must next be called, even with an empty burst.
    #[inline]
    pub(crate) fn next_due(&self) -> Option<Ticks> {
        match self.injections().filter(|queue| !queue.is_empty()) {
            Some(_) => Some(Ticks::ZERO),
            None => self.shaper.next_due(),
        }
    }

    /// Handles what the shaper and helper threads have ready, and then a burst of packets for calls.
    /// Gives back the counters, which `burst` may need while it borrows the rules.
    pub(crate) fn run<'g>(
        &'g mut self,
        guard: &'g Guard<'_>,
        now: Ticks,
        burst: &mut impl Burst<'g>,
    ) -> &'g WorkerCounters {
        let Self { worker, table, counters, metas, shaper, copy, resumed, reassembly, .. } = self;
        let injected = injections(table, *worker).filter(|queue| !queue.is_empty());
        for _ in 0..reassembly.take_lost(now) {
            counters.count_drop(DropCause::Fragment);
        }
        if table.standby.view(guard).get(0).is_some() {
            injected.inspect(|queue| queue.take_frames(BATCH, |_, _| {}));
            let delayed = std::iter::from_fn(|| shaper.release(now, resumed)).count();
            let injected = std::iter::from_fn(|| injected?.pop(|_, _| ())).take(BATCH).count();
            for _ in 0..delayed + injected + burst.len() {
                counters.count_drop(DropCause::GateClosed);
            }
            return counters;
        }
        let context = BurstContext::new(*worker, table, counters, guard, now);
        let tap = table.tap.view(guard).get(0);
        while let Some(meta) = shaper.release(now, resumed) {
            let buffers = &mut SlowPathBuffers { copy: Some(copy), shaper: Some(shaper) };
            resume(&context, burst, resumed, meta, Origin::Shaper, buffers);
        }
        let buffers = &mut SlowPathBuffers { copy: Some(copy), shaper: Some(shaper) };
        if let Some(queue) = injected {
            queue.take_frames(BATCH, |frame, interface| _ = burst.transmit_copy(frame, interface));
            for _ in 0..BATCH {
                let fill = |meta: &PacketMeta, payload: &[u8]| resumed.fill(meta, [0; 2], payload);
                let Some(meta) = queue.pop(fill) else { break };
                resume(&context, burst, resumed, meta, Origin::Arrival(tap), buffers);
            }
        }
        let fragments = &mut FragmentBuffers { reassembly, whole: resumed };
        for first in (0..burst.len()).step_by(BATCH) {
            match tap {
                None => context.dispatch(burst, first, metas, buffers, fragments, NoTap),
                Some(tap) => context.dispatch(burst, first, metas, buffers, fragments, tap),
            }
        }
        counters
    }

    /// Routes the frames that are not for the gateway's own addresses, and empties their extents.
    /// Returns `false`, and does nothing, if `interface` carries no transit or the gateway stands by.
    #[inline]
    pub(crate) fn route<'g>(
        &'g mut self,
        guard: &'g Guard<'_>,
        now: Ticks,
        interface: InterfaceId,
        burst: &mut impl Burst<'g>,
    ) -> bool {
        let Self { table, counters, generated, .. } = self;
        let Some(transit) = &table.transit else { return false };
        if !transit.enabled[usize::from(interface)] || table.standby.view(guard).get(0).is_some() {
            return false;
        }
        let policy = table.policy.view(guard).get(0);
        let context = TransitContext { guard, policy, interface, now, trace: None };
        let tap = table.tap.view(guard).get(0).filter(|tap| tap.takes_every_drop());
        for index in 0..burst.len() {
            let frame = burst.buffer(index).contents();
            let is_own = |address| table.slot(&address, 0, 0).is_some();
            if packet::is_tagged(frame) || packet::destination(frame).is_some_and(is_own) {
                continue;
            }
            let result = routed::forward_transit(transit, &context, burst, index, generated);
            // A frame that found no room has been rewritten, so it cannot be shown as it came.
            if let (Some(tap), Err(reason)) = (tap, result)
                && reason != DropCause::TxFailed
            {
                let (point, frame) =
                    (CapturePoint::Dropped(reason), burst.buffer(index).contents());
                tap.capture.push(point, || Captured::of_frame(now, point, frame));
            }
            general::count_total(counters, result);
            *burst.buffer(index).extent = Extent::default();
        }
        true
    }
}

/// A worker's queue of datagrams from helper threads, if any has been made.
#[inline]
fn injections(table: &Table, worker: WorkerId) -> Option<&Injections> {
    table.injected.get()?.get(worker as usize - 1)
}
