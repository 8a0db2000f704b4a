//! Lets later fragments follow the first. They show no ports, so the first one's are remembered
//! for a few seconds, and the later ones meet the same filters and gate with them.

use std::hash::{BuildHasher, RandomState};
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use tidegate_shared::DropCause;

use super::parse::IpPacket;
use crate::clock::Ticks;

const SLOTS: usize = 1 << 16;
/// Seconds. An entry is keyed by its window, and found in that one and the next.
const WINDOW: u64 = 2;
/// The top of an entry is a fingerprint; below it lie the protocol and both ports.
const FINGERPRINT: u64 = !0 << 40;

pub(super) struct Fragments {
    slots: Box<[AtomicU64]>,
    keys: RandomState,
}

impl Fragments {
    pub(super) fn new() -> Self {
        Self { slots: (0..SLOTS).map(|_| AtomicU64::new(0)).collect(), keys: RandomState::new() }
    }

    /// The slots and fingerprints of this window and the one before.
    fn places(&self, packet: &IpPacket, now: Ticks) -> Option<[(&AtomicU64, u64); 2]> {
        let (tuple, id, window) = (&packet.tuple, packet.fragment?.id, now.seconds() / WINDOW);
        // In IPv6 only the first fragment shows the protocol.
        let protocol = if tuple.ipv6 { 0 } else { tuple.protocol };
        Some([window, window.wrapping_sub(1)].map(|window| {
            let hash = self.keys.hash_one((tuple.source, tuple.destination, protocol, id, window));
            (&self.slots[hash as usize % SLOTS], (hash | 1 << 63) & FINGERPRINT)
        }))
    }

    /// Gives a later fragment its first one's ports. A new first fragment cancels an earlier one.
    pub(super) fn complete(&self, packet: &mut IpPacket, now: Ticks) -> Result<(), DropCause> {
        let Some(places) = self.places(packet, now) else { return Ok(()) };
        let mut known = places
            .into_iter()
            .map(|(slot, mark)| (slot, slot.load(Relaxed) ^ mark))
            .filter(|(_, entry)| entry & FINGERPRINT == 0);
        if !packet.is_later_fragment() {
            known.for_each(|(slot, _)| slot.store(0, Relaxed));
            return Ok(());
        }
        let (_, entry) = known.next().ok_or(DropCause::OrphanFragment)?;
        (packet.tuple.protocol, packet.tuple.ports) =
            ((entry >> 32) as u8, [(entry >> 16) as u16, entry as u16]);
        Ok(())
    }

    /// Remembers the ports of a first fragment. Call it for each packet that passes.
    pub(super) fn remember(&self, packet: &IpPacket, now: Ticks) {
        if let Some([(slot, mark), _]) =
            self.places(packet, now).filter(|_| !packet.is_later_fragment())
        {
            let [source, destination] = packet.tuple.ports.map(u64::from);
            slot.store(
                mark | u64::from(packet.tuple.protocol) << 32 | source << 16 | destination,
                Relaxed,
            );
        }
    }
}
