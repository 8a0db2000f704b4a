//! What the controller shows its operator. This module has the public types only, and the PD-FE
//! fills them in. Rates are in bytes per second, and times in milliseconds since 1970.
//!
//! In each pair, the access side or the first offerer comes first.

use std::net::SocketAddr;

use serde::Serialize;

use crate::Text;

/// What one side has sent in and been sent. Octets count from the IP header, and include RTCP.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize)]
pub struct Traffic {
    pub packets_in: u64,
    pub packets_out: u64,
    pub octets_in: u64,
    pub octets_out: u64,
    pub rtp_packets_in: u64,
    pub payload_octets_in: u64,
    /// Packets that a filter dropped.
    pub filtered: u64,
    /// Packets that were dropped for exceeding the rate.
    pub policed: u64,
}

/// One session, while it is active or as its final usage record.
#[derive(Clone, Debug, PartialEq, Serialize)]
pub struct SessionReport {
    /// Later sessions have higher ids.
    pub id: u64,
    /// The Call-ID, or the Session-Id.
    pub name: Text,
    /// `ng` or `diameter`.
    pub protocol: &'static str,
    pub charging_id: Option<Text>,
    pub gateway: SocketAddr,
    /// The H.248 ContextID on the gateway.
    pub context: Option<u32>,
    pub realms: [Text; 2],
    pub subscribers: [Option<Text>; 2],
    pub priority: u8,
    pub emergency: bool,
    pub started: u64,
    /// When a gate first opened.
    pub committed: Option<u64>,
    pub ended: Option<u64>,
    /// Why the session ended.
    pub cause: Option<String>,
    pub media: Vec<MediaReport>,
    /// By side, as the gateway last reported it.
    pub traffic: [Traffic; 2],
}

/// One media component. Each pair is by side, or by the side on which the traffic enters. A rate of
/// `None` is not limited.
#[derive(Clone, Debug, PartialEq, Serialize)]
pub struct MediaReport {
    pub number: u16,
    pub service: Text,
    pub class: Text,
    /// `authorised`, `reserved` or `committed`.
    pub state: &'static str,
    pub authorised: [Option<u32>; 2],
    pub reserved: [Option<u32>; 2],
    pub committed: [Option<u32>; 2],
    pub local: [Option<SocketAddr>; 2],
    pub remote: [Option<SocketAddr>; 2],
}

/// One gateway, as the controller sees it.
#[derive(Clone, Debug, Serialize)]
pub struct GatewayReport {
    pub address: SocketAddr,
    /// `up`, `draining`, `auditing` or `down`.
    pub state: &'static str,
    pub sessions: usize,
    /// The realms that are available.
    pub realms: Vec<Text>,
    /// How long the gateway has taken to answer transactions.
    #[serde(skip)]
    pub latencies: tidegate_h248::transaction::Latencies,
}

/// One class in one direction of a link.
#[derive(Clone, Debug, Serialize)]
pub struct LinkReport {
    pub link: Text,
    pub up: bool,
    pub class: Text,
    pub towards: Text,
    pub capacity: u64,
    pub reserved: u64,
}
