//! The counts that workers keep for flows and streams, and readings of them. Workers only ever add
//! to a count, so a later reading is never lower than an earlier one. It uses only `meter`.

use std::ops::{Add, AddAssign};
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use serde::{Deserialize, Serialize};

use crate::RtpMeter;

/// Packets, and the octets of their UDP payloads.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct PacketCounts {
    pub packets: u64,
    pub octets: u64,
}

impl Add for PacketCounts {
    type Output = Self;

    fn add(self, other: Self) -> Self {
        Self { packets: self.packets + other.packets, octets: self.octets + other.octets }
    }
}

/// [`PacketCounts`] that any worker may add to.
#[derive(Debug, Default)]
pub struct AtomicPacketCounts {
    pub(crate) packets: AtomicU64,
    pub(crate) octets: AtomicU64,
}

impl AtomicPacketCounts {
    /// Adds one packet with a payload of `octets`.
    #[inline]
    pub fn count(&self, octets: u16) {
        self.packets.fetch_add(1, Relaxed);
        self.octets.fetch_add(octets.into(), Relaxed);
    }

    /// Like `count`, without locked instructions. Only one thread may ever write these counts.
    #[inline(always)]
    pub(crate) fn count_as_only_writer(&self, octets: u16) {
        self.packets.store(self.packets.load(Relaxed) + 1, Relaxed);
        self.octets.store(self.octets.load(Relaxed) + u64::from(octets), Relaxed);
    }

    pub(crate) fn read(&self) -> PacketCounts {
        PacketCounts { packets: self.packets.load(Relaxed), octets: self.octets.load(Relaxed) }
    }
}

/// What workers count for a stream that latches, limits the packet size or measures RTP.
#[derive(Debug, Default)]
pub struct StreamCounters {
    /// Packets dropped because the stream has latched to another source.
    pub strays: AtomicU64,
    /// Packets dropped because they exceed the stream's largest packet size.
    pub too_large: AtomicU64,
    pub rtp: RtpMeter,
}

/// A reading of one flow's counts.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct FlowCounts {
    /// Admitted and sent on.
    pub forwarded: PacketCounts,
    /// Admitted, but not sent on.
    pub unsent: PacketCounts,
    /// Packets that the source filter refused.
    pub filtered: u64,
    /// Packets that did not fit a token bucket.
    pub policed: u64,
}

impl AddAssign for FlowCounts {
    fn add_assign(&mut self, other: Self) {
        self.forwarded = self.forwarded + other.forwarded;
        self.unsent = self.unsent + other.unsent;
        self.filtered += other.filtered;
        self.policed += other.policed;
    }
}
