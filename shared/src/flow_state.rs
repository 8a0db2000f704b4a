//! What workers write about one flow: its token buckets, its counts and notes on its sources.
//!
//! The data plane works on the [`FlowState`] itself. The control plane holds only a [`FlowHandle`],
//! which it gets from the data plane, so it does not depend on where or how the state is kept.
//! This module uses `counts` and `refusal`, and knows nothing of rules.

use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU32, AtomicU64};

use crate::refusal::{LastRefusal, RefusalReason};
use crate::source_tracking::Millis;
use crate::{AtomicPacketCounts, FlowCounts, PacketCounts};

/// A worker, counted from 1.
pub type WorkerId = u32;
/// Set in a flow's owner once a second worker has met it.
const SHARED: WorkerId = 1 << 31;

pub const CACHE_LINE: usize = 64;
/// The two reference counts that an `Arc` keeps in front of its value.
const ARC_HEADER: usize = 2 * size_of::<usize>();
/// The size of the heap block of an `Arc<FlowState>`. The data plane's allocator starts every block
/// of this size on a cache line, which puts all that a flow's owner writes in one line.
///
/// `#[repr(align)]` on the state would do the same under any allocator, but it would pad the `Arc`'s
/// counts to a line of their own, and so add half again to the memory of every flow.
pub const FLOW_STATE_BLOCK: usize = ARC_HEADER + size_of::<FlowState>();

const _: () = assert!(FLOW_STATE_BLOCK == 2 * CACHE_LINE);
const _: () = assert!(ARC_HEADER + std::mem::offset_of!(FlowState, forwarded) <= CACHE_LINE);

/// All that workers write about a flow. It outlives the rules that point to it.
///
/// A NIC hashes a flow to one queue, so the first worker to meet it owns it, and writes without
/// locked instructions. If another meets it, both use them from then on.
#[derive(Debug, Default)]
#[repr(C)]
pub struct FlowState {
    /// When the sustained and the peak bucket will be full again, on the workers' clock.
    pub full_at: [AtomicU64; 2],
    /// The part of `forwarded` that no worker but the owner ever writes.
    forwarded_by_owner: AtomicPacketCounts,
    usage: Usage,
    /// Received here and sent by the target. One count serves both terminations.
    pub forwarded: AtomicPacketCounts,
    /// Received here, and not sent.
    pub unsent: AtomicPacketCounts,
    pub filtered: AtomicU64,
    pub policed: AtomicU64,
    last_refusal: LastRefusal,
}

/// Who works on a flow, and when it last had a packet. They are one field of [`FlowState`], so that
/// its public fields keep their released positions.
#[derive(Debug, Default)]
struct Usage {
    owner: AtomicU32,
    /// When the rule's source last sent, in milliseconds on the workers' clock.
    last_heard: AtomicU32,
}

impl FlowState {
    /// Whether `worker` has the flow to itself. Ask before each charge to the buckets.
    ///
    /// The owner may overwrite a newcomer's first charges, with the one store that it had begun. So
    /// once in a flow's life, up to a bucket's depth too much may pass. No count is ever lost.
    #[inline(always)]
    pub fn is_alone(&self, worker: WorkerId) -> bool {
        let owner = self.usage.owner.load(Relaxed);
        owner == worker || (owner < SHARED && self.claim(worker))
    }

    #[cold]
    fn claim(&self, worker: WorkerId) -> bool {
        let is_first = self.usage.owner.compare_exchange(0, worker, Relaxed, Relaxed).is_ok();
        if !is_first {
            self.usage.owner.fetch_or(SHARED, Relaxed);
        }
        is_first
    }

    /// `is_alone` is the answer of [`FlowState::is_alone`] for this packet.
    #[inline(always)]
    pub fn count_forwarded(&self, is_alone: bool, octets: u16) {
        if is_alone {
            self.forwarded_by_owner.count_as_only_writer(octets);
        } else {
            self.forwarded.count(octets);
        }
    }

    /// Zeroed counters, with buckets as full as these.
    pub fn with_same_buckets(&self) -> Self {
        Self {
            full_at: self.full_at.each_ref().map(|at| at.load(Relaxed).into()),
            ..Self::default()
        }
    }

    pub fn read(&self) -> FlowCounts {
        // The released `retract` can take the shared part below zero, so the sum must wrap.
        let (shared, owners) = (self.forwarded.read(), self.forwarded_by_owner.read());
        FlowCounts {
            forwarded: PacketCounts {
                packets: shared.packets.wrapping_add(owners.packets),
                octets: shared.octets.wrapping_add(owners.octets),
            },
            unsent: self.unsent.read(),
            filtered: self.filtered.load(Relaxed),
            policed: self.policed.load(Relaxed),
        }
    }
}

/// What workers note about a flow's sources. It is a trait so that it stays out of the stable
/// interface of [`FlowState`].
pub trait SourceNotes {
    /// Notes that a packet has come from the current source.
    fn note_heard(&self, now: Millis);

    fn last_heard(&self) -> Millis;

    fn last_refusal(&self) -> &LastRefusal;

    /// Copies the notes of the state that this one replaces.
    fn inherit_notes(&self, old: &Self) {
        self.note_heard(old.last_heard());
        if let Some((source, reason)) = old.last_refusal().read() {
            self.last_refusal().record(source, reason);
        }
    }
}

impl SourceNotes for FlowState {
    #[inline(always)]
    fn note_heard(&self, now: Millis) {
        self.usage.last_heard.store(now, Relaxed);
    }

    fn last_heard(&self) -> Millis {
        self.usage.last_heard.load(Relaxed)
    }

    fn last_refusal(&self) -> &LastRefusal {
        &self.last_refusal
    }
}

/// Names one flow's state, and keeps it alive. Handles are equal if they name the same state.
///
/// The control plane gets one from [`crate::MediaPlane::new_flow_state`], puts it into rules, and
/// reads through it. The counts are final once no rule names the state and that epoch has passed.
#[derive(Clone, Debug)]
pub struct FlowHandle(Arc<FlowState>);

impl FlowHandle {
    pub fn counts(&self) -> FlowCounts {
        self.0.read()
    }

    /// The last source whose packet the flow refused, and why.
    pub fn last_refusal(&self) -> Option<(SocketAddr, RefusalReason)> {
        self.0.last_refusal.read()
    }
}

impl PartialEq for FlowHandle {
    fn eq(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.0, &other.0)
    }
}

impl Eq for FlowHandle {}

/// The data plane's side of a [`FlowHandle`]. The control plane does not import this trait.
pub trait StateInMemory {
    /// A handle to state that lives in this process's heap.
    fn in_memory(state: Arc<FlowState>) -> Self;

    fn state(&self) -> &FlowState;

    fn into_state(self) -> Arc<FlowState>;
}

impl StateInMemory for FlowHandle {
    fn in_memory(state: Arc<FlowState>) -> Self {
        Self(state)
    }

    #[inline(always)]
    fn state(&self) -> &FlowState {
        &self.0
    }

    fn into_state(self) -> Arc<FlowState> {
        self.0
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_first_worker_owns_a_flow_until_a_second_meets_it() {
        let state = FlowState::default();
        assert!(state.is_alone(1) && state.is_alone(1));
        assert!(!state.is_alone(2) && !state.is_alone(1));
    }

    #[test]
    fn a_handle_reads_what_the_owner_and_other_workers_have_counted() {
        let handle = FlowHandle::in_memory(Arc::default());
        handle.state().count_forwarded(true, 100);
        handle.state().count_forwarded(false, 60);
        assert_eq!(handle.counts().forwarded, PacketCounts { packets: 2, octets: 160 });
    }

    #[test]
    fn handles_are_equal_only_if_they_name_the_same_state() {
        let handle = FlowHandle::in_memory(Arc::default());
        assert_eq!(handle, handle.clone());
        assert_ne!(handle, FlowHandle::in_memory(Arc::default()));
    }
}
