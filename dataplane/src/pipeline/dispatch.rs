//! Finds the rule of each packet in a burst, and sends it down the express or the general path.
//!
//! Each step runs over up to 64 packets and prefetches for the next (the slot, the rule, the flow
//! state), so that the cache misses of different packets overlap. The express path polices, sends
//! and counts by itself, within one cache line of the rule; a differential test holds it to the
//! general path.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use tidegate_shared::internal::SourceNotes;
use tidegate_shared::{BURST, Classifier, Direction, DropCause, FiveTuple, Lookup};

use super::burst::Burst;
use super::call::{Hop, SlowPathBuffers};
use super::context::BurstContext;
use super::resumed::{FragmentBuffers, reassemble};
use super::{general, tap};
use crate::capture::Tap;
use crate::express::{self, Express};
use crate::packet::{ETHERNET, PacketMeta};
use crate::policer::SUSTAINED;
use crate::rule::Rule;
use crate::sys::prefetch;

/// Packets that go through the steps together. Each has one bit in a `u64`.
pub(super) const BATCH: usize = BURST;
const NO_SLOT: usize = usize::MAX;

/// Whether there is a tap, as a type, so that the instance without one has no test for it.
pub(super) trait MaybeTap<'t>: Copy {
    fn get(self) -> Option<&'t Tap>;
}

#[derive(Clone, Copy)]
pub(super) struct NoTap;

impl<'t> MaybeTap<'t> for NoTap {
    #[inline(always)]
    fn get(self) -> Option<&'t Tap> {
        None
    }
}

impl<'t> MaybeTap<'t> for &'t Tap {
    #[inline(always)]
    fn get(self) -> Option<&'t Tap> {
        Some(self)
    }
}

/// Prefetches the lines of a rule that only the general path and the peak bucket need.
#[inline(always)]
fn prefetch_rest(rule: &Rule) {
    for offset in (64..size_of::<Rule>()).step_by(64) {
        prefetch(std::ptr::from_ref(rule).wrapping_byte_add(offset));
    }
}

impl<'g> BurstContext<'g> {
    /// Handles up to [`BATCH`] packets of a burst, from `first` on, in their order.
    #[inline(never)]
    pub(super) fn dispatch(
        &self,
        burst: &mut impl Burst<'g>,
        first: usize,
        metas: &mut [PacketMeta; BATCH],
        buffers: &mut SlowPathBuffers<'_>,
        fragments: &mut FragmentBuffers<'_>,
        tap: impl MaybeTap<'g>,
    ) {
        let count = (burst.len() - first).min(BATCH);
        // One bit for each packet that had to be parsed to find its slot.
        let (mut slots, mut parsed) = ([NO_SLOT; BATCH], 0u64);
        let (addresses, rules) = (self.table.ipv4_index(), self.rules);
        // The express path knows no filters of ROOT or an interface, and captures only its drops.
        let has_no_filters = self.policy.is_none();
        let is_watched = |slot| tap.get().is_some_and(|tap| tap.watches(slot));
        for at in 0..count {
            let headers = burst.plain_headers(first + at);
            slots[at] = match headers.and_then(|(headers, _)| express::peek_ipv4(headers)) {
                Some((address, port))
                    if has_no_filters && !is_watched(addresses.slot(address, port)) =>
                {
                    addresses.slot(address, port).unwrap_or(NO_SLOT)
                }
                _ => {
                    parsed |= 1 << at;
                    self.parse_for_slot(burst, first + at, &mut metas[at])
                }
            };
            prefetch(rules.address(slots[at]));
        }

        let mut found = [None; BATCH];
        for at in 0..count {
            found[at] = rules.get(slots[at]);
            prefetch(found[at].map_or(std::ptr::null(), std::ptr::from_ref));
        }

        // One bit for each packet that may be for the express path.
        let mut express = !parsed;
        for (at, rule) in found[..count].iter().enumerate() {
            let Some(rule) = *rule else { continue };
            prefetch(Arc::as_ptr(&rule.state));
            if rule.express.as_ref().is_none_or(Express::has_peak) || parsed != 0 {
                prefetch_rest(rule);
                express &= !(u64::from(rule.express.is_none()) << at);
            }
        }

        let mut lookups = None;
        if express != u64::MAX {
            let general = (0..count).filter(|at| express >> at & 1 == 0);
            for at in general.clone().filter(|at| parsed >> at & 1 == 0) {
                // A packet that fails here is parsed again below, for the reason.
                found[at] = found[at].filter(|_| burst.parse(first + at, &mut metas[at]).is_ok());
            }
            let packets = general.filter_map(|at| Some((at, &metas[at], found[at]?)));
            self.look_up_filters(packets, lookups.insert([None; BATCH]));
        }

        let mut at = 0;
        while at < count {
            let may_be_express = |at: usize| express >> at & 1 == 1;
            if may_be_express(at) {
                let end = count.min(at + (express >> at).trailing_ones() as usize);
                at += self.express_run(burst, first + at, &found[at..end], tap);
                if at == end {
                    continue;
                }
            }
            let (index, meta) = (first + at, &mut metas[at]);
            let rule = match found[at] {
                Some(rule) if !may_be_express(at) => Ok(rule),
                rule => parse_late(burst, index, meta).and(rule.ok_or(DropCause::UnknownPort)),
            };
            let lookup = lookups.as_ref().and_then(|lookups| lookups[at]);
            at += 1;
            let result = match rule {
                Ok(rule) => {
                    let hop = Hop { lookup, ..Hop::new(meta, rule) };
                    self.forward_call(burst, index, hop, buffers, tap.get())
                }
                Err(cause @ (DropCause::Fragment | DropCause::LaterFragment)) => {
                    match reassemble(self, burst, index, cause, fragments, buffers, tap.get()) {
                        Ok(()) => continue,
                        Err(cause) => Err(cause),
                    }
                }
                Err(cause) => Err(cause),
            };
            if let Some(tap) = tap.get() {
                tap::note_result(self, tap, burst, index, result);
            }
            general::count_total(self.counters, result);
        }
    }

    #[inline(never)]
    fn parse_for_slot(
        &self,
        burst: &mut impl Burst<'g>,
        index: usize,
        meta: &mut PacketMeta,
    ) -> usize {
        burst.parse(index, meta).ok().and_then(|()| self.table.slot_of(meta)).unwrap_or(NO_SLOT)
    }

    /// Looks up, all together, the first filter group that each packet will meet.
    #[inline(never)]
    fn look_up_filters<'a>(
        &self,
        packets: impl Iterator<Item = (usize, &'a PacketMeta, &'g Rule)>,
        lookups: &mut [Option<Lookup<'g>>; BATCH],
    ) {
        let mut packets = packets
            .filter_map(|(at, meta, rule)| {
                let own = rule.features().and_then(|features| features.incoming.as_ref());
                let mut chains =
                    self.filters(rule.interface, Direction::Incoming).iter().chain(own);
                Some((at, chains.find_map(|chain| chain.first_classifier(self.guard))?, meta))
            })
            .peekable();
        let Some(&(_, any, _)) = packets.peek() else { return };
        let (mut positions, mut classifiers) = ([0; BATCH], [any; BATCH]);
        let (mut tuples, mut count) = ([FiveTuple::default(); BATCH], 0);
        for (at, classifier, meta) in packets {
            (positions[count], classifiers[count], tuples[count]) = (at, classifier, meta.tuple());
            count += 1;
        }
        let mut found = [None; BATCH];
        Classifier::classify_burst(&classifiers, &tuples[..count], &mut found);
        for one in 0..count {
            lookups[positions[one]] = Some((classifiers[one], found[one]));
        }
    }

    /// Takes packets up to the first that is not for the express path. Returns how many.
    #[inline(never)]
    fn express_run(
        &self,
        burst: &mut impl Burst<'g>,
        first: usize,
        rules: &[Option<&Rule>],
        tap: impl MaybeTap<'g>,
    ) -> usize {
        let (mut taken, mut dropped) = (0, 0);
        while let Some(&Some(rule)) = rules.get(taken)
            && let Some(is_sent) = self.express(burst, first + taken, rule, tap)
        {
            // Rules share few sets of the first cache, so one may have left it again.
            if let Some(later) = rules.get(taken + 4) {
                prefetch(later.map_or(std::ptr::null(), std::ptr::from_ref));
            }
            (taken, dropped) = (taken + 1, dropped + usize::from(!is_sent));
        }
        self.counters.add_forwarded((taken - dropped) as u64);
        taken
    }

    /// Gives whether the packet was sent. `None` leaves it as it was, for the general path.
    #[inline(always)]
    fn express(
        &self,
        burst: &mut impl Burst<'g>,
        index: usize,
        rule: &Rule,
        tap: impl MaybeTap<'g>,
    ) -> Option<bool> {
        let (express, state) = (rule.express.as_ref()?, &*rule.state);
        let (headers, length) = burst.plain_headers(index)?;
        let checked = express.check(headers, length)?;
        state.note_heard(self.millis);
        let (is_alone, bytes) = (state.is_alone(self.worker), checked.ip_length.into());
        let fits = match is_alone && !express.has_peak() {
            true => express.sustained.admit_alone(&state.full_at[SUSTAINED], self.now, bytes),
            false => self.police_out_of_line(rule, is_alone, bytes),
        };
        if !fits {
            state.policed.fetch_add(1, Relaxed);
            self.drop_express(burst, index, DropCause::Policed, tap);
            return Some(false);
        }
        express.rewrite(headers, &checked);
        // Any padding that came with the frame is cut off.
        let extent = burst.buffer(index).extent;
        extent.end = extent.start + ETHERNET + bytes as usize;
        if !burst.transmit(index, express.interface) {
            state.unsent.count(checked.payload_length());
            self.drop_express(burst, index, DropCause::TxFailed, tap);
            return Some(false);
        }
        state.count_forwarded(is_alone, checked.payload_length());
        Some(true)
    }

    /// For an express packet whose flow has a peak bucket, or reaches several workers.
    #[inline(never)]
    fn police_out_of_line(&self, rule: &Rule, is_alone: bool, bytes: u32) -> bool {
        rule.buckets.admit_as(is_alone, &rule.state.full_at, self.now, bytes)
    }

    #[inline(always)]
    fn drop_express(
        &self,
        burst: &mut impl Burst<'g>,
        index: usize,
        reason: DropCause,
        tap: impl MaybeTap<'g>,
    ) {
        self.counters.count_drop(reason);
        if let Some(tap) = tap.get() {
            tap::note_result(self, tap, burst, index, Err(reason));
        }
    }
}

/// For a packet that the express path has declined, or whose reason for a drop is still unknown.
#[inline(never)]
fn parse_late<'g>(
    burst: &mut impl Burst<'g>,
    index: usize,
    meta: &mut PacketMeta,
) -> Result<(), DropCause> {
    burst.parse(index, meta)
}
