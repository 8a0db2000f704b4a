//! The values from which packages answer for their statistics and their read-only properties.
//!
//! The model copies these out of its state when an audit asks, so a package never sees a termination.

use std::net::SocketAddr;
use std::time::Duration;

use tidegate_shared::internal::RefusalReason;
use tidegate_shared::{Discards, PacketCounts, RealmId, RtpQuality};

use crate::config::Config;
use crate::ids::{FlowKind, PerDirection, PerFlow};

/// The counters of a stream, a termination or a filter at one moment, or the sum of several.
#[derive(Clone, Copy, Default)]
pub(crate) struct Reading {
    /// The time since the Add.
    pub(crate) duration: Duration,
    pub(crate) received: PerFlow<PacketCounts>,
    pub(crate) sent: PerFlow<PacketCounts>,
    /// Packets that the stream's source filter dropped.
    pub(crate) filtered: u64,
    pub(crate) policed: u64,
    /// Packets that any other filter dropped.
    pub(crate) discards: PerDirection<DiscardCounts>,
    /// There are, or were, filters other than a source filter.
    pub(crate) has_filters: bool,
    /// The counts are those of a call, not of a transit gate or a filter.
    pub(crate) is_call: bool,
    /// Octets of RTP and RTCP together, counted from the IP header.
    pub(crate) ip_octets: PerDirection<u64>,
    /// Packets that were dropped because they did not come from the latched source.
    pub(crate) not_latched: u64,
    pub(crate) too_large: u64,
    pub(crate) quality: RtpQuality,
    pub(crate) features: Features,
}

/// The packets that filters have dropped in one direction.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(crate) struct DiscardCounts {
    pub(crate) all: u64,
    /// Those of them whose filter names a protocol.
    pub(crate) by_protocol: u64,
}

impl DiscardCounts {
    pub(crate) fn read(discards: &Discards) -> PerDirection<Self> {
        discards.read().map(|[all, by_protocol]| Self { all, by_protocol }).into()
    }
}

/// The features that a stream has used at any time. Each brings statistics of its own.
#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub(crate) struct Features {
    /// It has latched, or has waited to.
    pub(crate) latching: bool,
    /// It has had `pacs/m`.
    pub(crate) size_limit: bool,
    pub(crate) rtp_measurement: bool,
}

impl Features {
    pub(crate) fn union(self, other: Self) -> Self {
        Self {
            latching: self.latching || other.latching,
            size_limit: self.size_limit || other.size_limit,
            rtp_measurement: self.rtp_measurement || other.rtp_measurement,
        }
    }
}

impl Reading {
    pub(crate) fn with_discards(self, discards: &Discards) -> Self {
        let discards = DiscardCounts::read(discards);
        self.merge(Self { discards, has_filters: true, ..Self::default() })
    }

    /// The packets that filters other than a source filter have dropped, in both directions.
    pub(crate) fn discarded(&self) -> u64 {
        self.discards.incoming.all + self.discards.outgoing.all
    }

    /// Adds up the counts, and takes the longer duration and the greater jitter.
    pub(crate) fn merge(self, other: Self) -> Self {
        Self {
            duration: self.duration.max(other.duration),
            received: PerFlow::from_fn(|flow| self.received[flow] + other.received[flow]),
            sent: PerFlow::from_fn(|flow| self.sent[flow] + other.sent[flow]),
            filtered: self.filtered + other.filtered,
            policed: self.policed + other.policed,
            discards: PerDirection::from_fn(|direction| {
                let (own, others) = (self.discards[direction], other.discards[direction]);
                DiscardCounts {
                    all: own.all + others.all,
                    by_protocol: own.by_protocol + others.by_protocol,
                }
            }),
            has_filters: self.has_filters || other.has_filters,
            is_call: self.is_call || other.is_call,
            ip_octets: PerDirection::from_fn(|direction| {
                self.ip_octets[direction] + other.ip_octets[direction]
            }),
            not_latched: self.not_latched + other.not_latched,
            too_large: self.too_large + other.too_large,
            quality: RtpQuality {
                expected: self.quality.expected + other.quality.expected,
                lost: self.quality.lost + other.quality.lost,
                jitter: self.quality.jitter.max(other.quality.jitter),
            },
            features: self.features.union(other.features),
        }
    }
}

/// What a stream's read-only properties are answered from.
pub(crate) struct StreamStatus {
    pub(crate) latched: PerFlow<Option<SocketAddr>>,
    pub(crate) refused: Option<RefusedSource>,
}

/// The last source whose packets a stream has dropped.
#[derive(Clone, Copy)]
pub(crate) struct RefusedSource {
    pub(crate) source: SocketAddr,
    /// The port that its packets came to.
    pub(crate) flow: FlowKind,
    pub(crate) why: RefusalReason,
}

impl RefusedSource {
    /// The word that `tglatch/refused` has for it.
    pub(crate) fn reason(self) -> &'static str {
        match self.why {
            RefusalReason::Unknown => "UNKNOWN",
            RefusalReason::Strict => "STRICT",
            RefusalReason::UnknownPeer => "STRANGER",
            RefusalReason::Busy | RefusalReason::Latched => "BUSY",
            RefusalReason::PreviousPeer => "RESTING",
            RefusalReason::SourceFilter | RefusalReason::FilterChain | RefusalReason::Unusable => {
                "FILTER"
            }
        }
    }
}

/// What ROOT's list-valued properties are answered from.
pub(crate) struct RootStatus<'a> {
    pub(crate) config: &'a Config,
    /// The realms that can take new calls, as far as the controller has been told.
    pub(crate) available_realms: Vec<RealmId>,
}
