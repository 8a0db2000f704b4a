//! What workers count.

use std::ops::{Add, AddAssign};
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU32, AtomicU64};

use serde::{Deserialize, Serialize};

use crate::refusal::LastRefusal;

macro_rules! drop_reasons {
    ($($variant:ident $name:literal $meaning:literal,)*) => {
        /// Why a packet was dropped. The name is the counter's.
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub enum DropReason { $(#[doc = $meaning] $variant),* }

        impl DropReason {
            pub const ALL: &[Self] = &[$(Self::$variant),*];

            pub fn name(self) -> &'static str {
                match self { $(Self::$variant => $name),* }
            }

            pub fn meaning(self) -> &'static str {
                match self { $(Self::$variant => $meaning),* }
            }
        }
    };
}

drop_reasons! {
    RxOverrun "rx_overrun" "The kernel had no room in the worker's receive ring",
    Malformed "malformed" "A header is cut short, or its lengths disagree with the frame",
    BadChecksum "bad_checksum" "The IPv4 header checksum is wrong, UDP over IPv6 has none, or a packet that would latch has a wrong one",
    Fragment "fragment" "The first fragment of a datagram for a media port",
    LaterFragment "later_fragment" "A later UDP fragment. It shows no port, so it is left to the host",
    UnknownPort "unknown_port" "The port is in a realm's range, and neither a call nor the host uses it",
    SourceFiltered "source_filtered" "The source filter refused it, or `tglatch` admits no such address",
    NotLatched "not_latched" "The stream is latched to another source, or this one may not latch",
    FilteredIn "filtered_in" "A filter of the arriving side refused it: a group's, an interface's, ROOT's, or a stream's other than `gm` alone",
    FilteredOut "filtered_out" "A filter of the sending side refused it",
    Inspected "inspected" "Deep inspection refused its payload",
    NoGate "no_gate" "Transit: the firewall mode needs a gate, and none matches",
    OutOfState "out_of_state" "Transit: it neither starts a connection nor fits the state of one",
    StateTableFull "state_table_full" "Transit: there is no room to track its connection",
    OrphanFragment "orphan_fragment" "Transit: a later fragment whose first one did not pass",
    Martian "martian" "Transit: a router must not forward from or to its address, or it is for another MAC",
    Diverted "diverted" "Transit: it is RSVP, which the control thread takes over",
    NotDiverted "not_diverted" "Transit: it is RSVP, but a fragment, over 2048 bytes, or more than the control thread can take",
    GateClosed "gate_closed" "The stream's mode does not receive, or the gateway is a standby",
    TooLarge "too_large" "It is larger than `pacs/m`",
    Policed "policed" "It did not fit a token bucket",
    NoDestination "no_destination" "No other termination sends this stream, or that one has no Remote",
    TtlExpired "ttl_expired" "Its TTL or hop limit was 1 or less",
    HairpinLoop "hairpin_loop" "It came back to the gateway more than 8 times, or a copy would be copied again",
    NoRoute "no_route" "No route leads to the Remote through the realm's interface",
    NeighbourUnresolved "neighbour_unresolved" "The next hop's link-layer address is not known",
    Oversize "oversize" "Once translated, it exceeds the MTU",
    TxFailed "tx_failed" "The transmit ring was full, or the kernel refused the packet",
}

/// Packets, and the octets of their UDP payloads.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Volume {
    pub packets: u64,
    pub octets: u64,
}

impl Add for Volume {
    type Output = Self;

    fn add(self, other: Self) -> Self {
        Self { packets: self.packets + other.packets, octets: self.octets + other.octets }
    }
}

/// A [`Volume`] that any worker may add to.
#[derive(Debug, Default)]
pub struct Tally {
    packets: AtomicU64,
    octets: AtomicU64,
}

impl Tally {
    #[inline]
    pub fn count(&self, octets: u16) {
        self.packets.fetch_add(1, Relaxed);
        self.octets.fetch_add(octets.into(), Relaxed);
    }

    /// Takes back one [`Tally::count`].
    pub fn retract(&self, octets: u16) {
        self.packets.fetch_sub(1, Relaxed);
        self.octets.fetch_sub(octets.into(), Relaxed);
    }

    fn read(&self) -> Volume {
        Volume { packets: self.packets.load(Relaxed), octets: self.octets.load(Relaxed) }
    }
}

/// A worker, counted from 1.
pub type WorkerId = u32;
/// Set in a flow's owner once a second worker has met it.
const SHARED: WorkerId = 1 << 31;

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
    forwarded_alone: Tally,
    pub(crate) usage: Usage,
    /// Received here and sent by the target. One count serves both terminations.
    pub forwarded: Tally,
    /// Received here, and not sent.
    pub unsent: Tally,
    pub filtered: AtomicU64,
    pub policed: AtomicU64,
    pub(crate) refusal: LastRefusal,
}

/// Who works on a flow, and when it last had a packet. Together they fill one word.
#[derive(Debug, Default)]
pub(crate) struct Usage {
    owner: AtomicU32,
    /// When the rule's source last sent, in milliseconds on the workers' clock.
    pub(crate) heard: AtomicU32,
}

// With an `Arc`'s counts it is two cache lines, of which the owner writes the first.
const _: () = assert!(size_of::<FlowState>() == 128 - 16);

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
        if !is_alone {
            return self.forwarded.count(octets);
        }
        let own = &self.forwarded_alone;
        own.packets.store(own.packets.load(Relaxed) + 1, Relaxed);
        own.octets.store(own.octets.load(Relaxed) + u64::from(octets), Relaxed);
    }

    /// Zeroed counters, with buckets as full as these.
    pub fn with_same_buckets(&self) -> Self {
        Self {
            full_at: self.full_at.each_ref().map(|at| at.load(Relaxed).into()),
            ..Self::default()
        }
    }

    pub fn read(&self) -> FlowCounts {
        // A retraction can take one part below zero.
        let [shared, alone] = [&self.forwarded, &self.forwarded_alone].map(Tally::read);
        FlowCounts {
            forwarded: Volume {
                packets: shared.packets.wrapping_add(alone.packets),
                octets: shared.octets.wrapping_add(alone.octets),
            },
            unsent: self.unsent.read(),
            filtered: self.filtered.load(Relaxed),
            policed: self.policed.load(Relaxed),
        }
    }
}

/// What workers write about a stream that has [`crate::FlowOptions`].
#[derive(Debug, Default)]
pub struct Gauges {
    /// Dropped by the filter that latching implies.
    pub strays: AtomicU64,
    pub too_large: AtomicU64,
    pub rtp: crate::RtpMeter,
}

/// A reading of a [`FlowState`].
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct FlowCounts {
    pub forwarded: Volume,
    pub unsent: Volume,
    pub filtered: u64,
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
