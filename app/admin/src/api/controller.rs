//! What the admin API shows of a policy controller: sessions, gateways, links and subscribers.
//!
//! These types mirror the controller crate's reports, and hold no behaviour. Their field names are
//! released JSON keys. Rates are in bytes per second, and times are milliseconds since 1970.

use std::net::SocketAddr;

use ipnet::IpNet;
use serde::{Deserialize, Serialize};
use tidegate_h248::transaction::Latencies;

use super::gateway::ContextDetail;
use super::mirror::{FromReport, mirror};

/// A value for each of a session's two sides, in the order of [`Session::realms`].
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct PerSide<T>(pub [T; 2]);

impl<T> PerSide<T> {
    pub fn iter(&self) -> impl Iterator<Item = &T> {
        self.0.iter()
    }
}

impl<T, M: FromReport<T>> FromReport<[T; 2]> for PerSide<M> {
    fn from_report(field: [T; 2]) -> Self {
        Self(field.map(M::from_report))
    }
}

mirror! {
    /// What one side has sent in and been sent. Octets count from the IP header, and include RTCP.
    SessionTraffic from tidegate_controller::Traffic {
        packets_in: u64,
        packets_out: u64,
        octets_in: u64,
        octets_out: u64,
        rtp_packets_in: u64,
        payload_octets_in: u64,
        /// This and the next count dropped packets.
        filtered: u64,
        policed: u64,
    }

    /// One media stream. Each rate is of the traffic that enters on a side, and `None` is no limit.
    Media from tidegate_controller::MediaReport {
        number: u16,
        service: String,
        class: String,
        /// `authorised`, `reserved` or `committed`.
        state: String,
        authorised: PerSide<Option<u32>>,
        reserved: PerSide<Option<u32>>,
        committed: PerSide<Option<u32>>,
        local: PerSide<Option<SocketAddr>>,
        remote: PerSide<Option<SocketAddr>>,
    }

    /// A call as a controller sees it. A forked SIP call has one session for each branch.
    Session from tidegate_controller::SessionReport {
        /// Later sessions have higher ones.
        id: u64,
        /// The Call-ID, or the Session-Id.
        name: String,
        /// `ng` or `diameter`.
        protocol: String,
        charging_id: Option<String>,
        gateway: SocketAddr,
        context: Option<u32>,
        realms: PerSide<String>,
        subscribers: PerSide<Option<String>>,
        priority: u8,
        emergency: bool,
        started: u64,
        /// When a gate first opened.
        committed: Option<u64>,
        ended: Option<u64>,
        /// Why it has ended.
        cause: Option<String>,
        media: Vec<Media>,
        /// As the gateway last reported it. Listing calls does not ask the gateway, so this can be
        /// zero for a call that carries media.
        traffic: PerSide<SessionTraffic>,
    }

    /// A gateway as its controller sees it.
    GatewayStatus from tidegate_controller::GatewayReport {
        address: SocketAddr,
        /// `up`, `draining`, `auditing` or `down`.
        state: String,
        sessions: usize,
        /// The realms that are available.
        realms: Vec<String>,
        /// How long its transactions take. Only the metrics show this.
        #[serde(skip)]
        latencies: Latencies,
    }

    /// One class of traffic in one direction of a link.
    Link from tidegate_controller::LinkReport {
        link: String,
        up: bool,
        class: String,
        towards: String,
        capacity: u64,
        reserved: u64,
    }

    Subscriber from tidegate_controller::Subscriber {
        name: String,
        addresses: Vec<IpNet>,
        /// This and the next limit all its sessions together.
        uplink: Option<u64>,
        downlink: Option<u64>,
        max_priority: u8,
        /// The classes that it may use. `None` allows all.
        classes: Option<Vec<String>>,
    }

    /// A source whose packets the gateway drops.
    DroppedSource from tidegate_controller::internal::DroppedSource {
        side: usize,
        /// The stream's number.
        media: u16,
        source: SocketAddr,
        /// As in `tglatch/refused`.
        reason: String,
        /// A sentence that names the source, and what would admit it.
        advice: String,
    }
}

impl GatewayStatus {
    /// Whether the gateway takes new sessions.
    pub fn is_up(&self) -> bool {
        self.state == "up"
    }
}

/// A session, with what is known of its packets.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct SessionDetail {
    #[serde(flatten)]
    pub session: Session,
    /// Only a controller gives this, having asked its gateway.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub dropped: Option<Vec<DroppedSource>>,
    /// Only a relay gives this, from its own gateway. It is null if the session has no context there.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub gateway_call: Option<Option<ContextDetail>>,
}
