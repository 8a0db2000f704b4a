//! The rule for one direction of one media flow.

use std::fmt;
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::{ClockRates, EndpointFilter, FlowState, Gauges, Inspection, Latch, RealmId, Screen};

/// A local address and UDP port that belongs to a call.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub struct Pinhole {
    pub realm: RealmId,
    pub address: IpAddr,
    pub port: u16,
}

impl Pinhole {
    pub fn socket_address(self) -> SocketAddr {
        SocketAddr::new(self.address, self.port)
    }
}

impl fmt::Display for Pinhole {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.socket_address().fmt(f)
    }
}

/// What happens to packets that arrive at a pinhole, in the order of the fields.
#[derive(Clone)]
pub struct FlowRule {
    pub source: EndpointFilter,
    pub options: Option<Box<FlowOptions>>,
    pub gate_open: bool,
    pub policer: Policer,
    /// `None`: packets are received, and go no further.
    pub target: Option<Target>,
    pub state: Arc<FlowState>,
}

/// What only some flows have.
#[derive(Default, Clone)]
pub struct FlowOptions {
    /// The rule for RTCP that shares the port (RFC 5761).
    pub rtcp: Option<FlowRule>,
    pub incoming: Option<Screen>,
    /// Where latching has narrowed the rule's source: the filter as the controller set it.
    pub unlatched_source: Option<EndpointFilter>,
    pub inspection: Option<Inspection>,
    /// It waits for a source.
    pub latch: Option<Arc<Latch>>,
    /// Measure loss and jitter.
    pub clock_rates: Option<ClockRates>,
    /// Bytes, from the IP header.
    pub largest_packet: Option<u32>,
    pub least_charge: u16,
    /// A packet that is no earlier than this for the policer is delayed, not dropped.
    pub longest_delay: Duration,
    /// The sending stream's. It sees the translated packet.
    pub outgoing: Option<Screen>,
    pub copy: Option<Duplicate>,
    pub gauges: Option<Arc<Gauges>>,
}

impl FlowOptions {
    /// Whether a packet from the rule's source needs none of it.
    pub fn is_idle(&self) -> bool {
        matches!(
            self,
            Self {
                rtcp: None,
                incoming: None,
                inspection: None,
                latch: None,
                clock_rates: None,
                largest_packet: None,
                least_charge: 0,
                longest_delay: Duration::ZERO,
                outgoing: None,
                copy: None,
                ..
            }
        )
    }
}

/// A second destination.
#[derive(Clone)]
pub struct Duplicate {
    pub target: Target,
    pub outgoing: Option<Screen>,
    /// Counts what is sent there.
    pub state: Arc<FlowState>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Target {
    /// The translated source. It is of the same family as `to`, and open or has passed `check_source`.
    pub from: Pinhole,
    pub to: SocketAddr,
    pub marking: Marking,
    /// In a tagged realm: 802.1p, in place of the one that goes with the DSCP.
    pub priority: Option<u8>,
}

/// The DSCP of sent packets. The ECN bits are always kept.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Marking {
    /// A six-bit code point.
    Set(u8),
    Copy,
}

/// A packet passes only if it fits every bucket that is present.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Policer {
    pub sustained: Option<Bucket>,
    pub peak: Option<Bucket>,
}

/// An RFC 2216 token bucket. Sizes count from the IP header.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Bucket {
    /// Bytes per second. Nothing fits a bucket whose rate is 0.
    pub rate: u32,
    /// Bytes.
    pub depth: u32,
}
