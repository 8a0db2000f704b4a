//! One worker's queue of packets that are early for their token buckets. It keeps a copy of each
//! until it is due, in memory that is allocated at the start. The policer decides when that is.

use std::cmp::Reverse;
use std::collections::BinaryHeap;

use super::scratch::ScratchPacket;
use crate::clock::Ticks;
use crate::packet::{Packet, PacketMeta};

/// Packets that one worker can hold. When all slots are in use, an early packet is dropped as the policer would drop it.
pub(super) const SLOTS: usize = 8192;
/// The longest payload that can be held, in bytes.
const PAYLOAD: usize = 1536;

/// A held packet's place in the queue: by when it is due, and then in order of arrival.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct Turn {
    due: Ticks,
    number: u64,
    slot: usize,
}

#[derive(Clone, Default)]
struct HeldHeaders {
    meta: PacketMeta,
    checksum: [u8; 2],
}

pub(super) struct Shaper {
    queue: BinaryHeap<Reverse<Turn>>,
    /// How many packets it has ever held.
    held: u64,
    /// The slots of `headers` and `payloads` that are not in use.
    free: Vec<usize>,
    headers: Vec<HeldHeaders>,
    /// Zeroed, so that its pages cost nothing until they are used.
    payloads: Vec<u8>,
}

impl Shaper {
    pub(super) fn new(slots: usize) -> Self {
        Self {
            queue: BinaryHeap::with_capacity(slots),
            held: 0,
            free: (0..slots).rev().collect(),
            headers: vec![Default::default(); slots],
            payloads: vec![0; slots * PAYLOAD],
        }
    }

    pub(super) fn has_room_for(&self, meta: &PacketMeta) -> bool {
        !self.free.is_empty() && usize::from(meta.payload_length) <= PAYLOAD
    }

    /// Keeps a copy of the packet until `due`. Call it only if `has_room_for` agrees.
    pub(super) fn hold(&mut self, due: Ticks, packet: &Packet<'_>) {
        let Some(slot) = self.free.pop() else { return };
        let payload = packet.payload();
        self.headers[slot] = HeldHeaders { meta: *packet.meta, checksum: packet.checksum() };
        self.payloads[slot * PAYLOAD..][..payload.len()].copy_from_slice(payload);
        self.held += 1;
        self.queue.push(Reverse(Turn { due, number: self.held, slot }));
    }

    #[inline]
    pub(super) fn next_due(&self) -> Option<Ticks> {
        self.queue.peek().map(|Reverse(turn)| turn.due)
    }

    /// Moves the next packet that is due into `scratch`.
    pub(super) fn release(
        &mut self,
        now: Ticks,
        scratch: &mut ScratchPacket,
    ) -> Option<PacketMeta> {
        self.next_due().filter(|due| *due <= now)?;
        let Reverse(Turn { slot, .. }) = self.queue.pop()?;
        self.free.push(slot);
        let HeldHeaders { meta, checksum } = &self.headers[slot];
        Some(scratch.fill(
            meta,
            *checksum,
            &self.payloads[slot * PAYLOAD..][..meta.payload_length.into()],
        ))
    }
}
