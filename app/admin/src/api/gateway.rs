//! What the admin API shows of a gateway: realms, calls, filters, reservations and a packet's fate.
//!
//! These types mirror the gateway crate's reports, and hold no behaviour. Their field names are
//! released JSON keys. Rates are in bytes per second, octets count from the IP header, and times
//! are milliseconds since 1970.

use std::net::SocketAddr;

use serde::{Deserialize, Serialize};
use tidegate_gateway::internal::RefusalReport;

use super::mirror::{FromReport, mirror};

/// An amount of traffic into and out of a realm. In JSON it is an array of the two.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(from = "[u64; 2]", into = "[u64; 2]")]
pub struct PerDirection {
    pub arriving: u64,
    pub leaving: u64,
}

impl From<[u64; 2]> for PerDirection {
    fn from([arriving, leaving]: [u64; 2]) -> Self {
        Self { arriving, leaving }
    }
}

impl From<PerDirection> for [u64; 2] {
    fn from(PerDirection { arriving, leaving }: PerDirection) -> Self {
        [arriving, leaving]
    }
}

impl FromReport<[u64; 2]> for PerDirection {
    fn from_report(field: [u64; 2]) -> Self {
        field.into()
    }
}

mirror! {
    Realm from tidegate_gateway::RealmReport {
        name: String,
        interface: String,
        /// Its interface has a carrier.
        up: bool,
        port_pairs: usize,
        free_port_pairs: usize,
        /// The rates that calls and reservations have been promised.
        promised: PerDirection,
        /// The most that it may promise each way.
        bandwidth: Option<u64>,
    }

    FilterGroup from tidegate_gateway::GroupReport {
        name: String,
        context: u32,
        /// It comes from the configuration.
        is_static: bool,
        filters: usize,
        /// The packets that its filters have dropped.
        hits: u64,
    }

    /// One filter of a group.
    Filter from tidegate_gateway::FilterReport {
        order: u32,
        name: String,
        /// Its rule for arriving packets.
        incoming: Option<String>,
        /// Its rule for leaving packets.
        outgoing: Option<String>,
        /// The packets that it has dropped. `None` if it only permits, which is not counted.
        hits: Option<u64>,
    }

    /// An RSVP session.
    Reservation from tidegate_gateway::ReservationReport {
        destination: SocketAddr,
        protocol: u8,
        realm: String,
        /// `termination`, `snooping`, `proxy`, or `sender` for the gateway's own Path.
        way: String,
        /// `reserved`, `undecided`, `refused` or `unreserved`.
        state: String,
        context: Option<u32>,
        termination: Option<String>,
        senders: Vec<SocketAddr>,
        rate: Option<u64>,
    }

    /// The counts of a stream or a termination.
    Traffic from tidegate_gateway::Traffic {
        packets_in: u64,
        packets_out: u64,
        octets_in: u64,
        octets_out: u64,
        /// This and the next three count dropped packets.
        filtered: u64,
        not_latched: u64,
        policed: u64,
        too_large: u64,
        /// Packets that were lost before the gateway, if RTP is measured.
        lost: Option<u64>,
    }

    Stream from tidegate_gateway::StreamReport {
        id: u16,
        mode: String,
        realm: String,
        /// 0 if it is untagged.
        vlan: u16,
        local: Option<SocketAddr>,
        remote: Option<SocketAddr>,
        latched: Option<SocketAddr>,
        /// It waits for a first source.
        is_latching: bool,
        /// What its own filter matches, or what a transit gate is for.
        filter: Option<String>,
        /// The policer's sustained rate.
        rate: Option<u32>,
        traffic: Traffic,
    }

    Termination from tidegate_gateway::TerminationReport {
        name: String,
        started: u64,
        /// Its age.
        seconds: u64,
        streams: Vec<Stream>,
        /// It includes the traffic of streams that are gone.
        traffic: Traffic,
    }

    /// A call as a gateway sees it: an H.248 context.
    Context from tidegate_gateway::CallReport {
        context: u32,
        priority: u16,
        emergency: bool,
        terminations: Vec<Termination>,
    }

    /// What the gateway would do with one packet, and why.
    DryRunReport from tidegate_gateway::Verdict {
        /// `forwarded`, `delayed`, `ignored`, or the name of the counter of its drop.
        fate: String,
        /// The last call that the packet reaches.
        context: Option<u32>,
        /// The filters, gates and policers that it meets, in order.
        steps: Vec<String>,
        conclusion: String,
    }
}

/// The last source whose packets a stream has dropped.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct RefusedSource {
    pub source: SocketAddr,
    /// `RTP` or `RTCP`: the port that its packets came to.
    pub port: String,
    /// As in `tglatch/refused`.
    pub reason: String,
    /// A sentence that names the source, and what would admit it.
    pub advice: String,
}

/// It is written by hand, because the report is `non_exhaustive`.
impl From<RefusalReport> for RefusedSource {
    fn from(RefusalReport { source, port, reason, advice, .. }: RefusalReport) -> Self {
        Self { source, port: port.into(), reason: reason.into(), advice }
    }
}

/// What becomes of the media that one stream's peer sends.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct MediaPath {
    pub from: Option<SocketAddr>,
    pub to: Option<SocketAddr>,
    /// The fate of the peer's next packet.
    #[serde(flatten)]
    pub explanation: DryRunReport,
    /// What the counters and the links add to that.
    pub notes: Vec<String>,
    pub refused: Option<RefusedSource>,
}

/// A context, with a path for each of its streams.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct ContextDetail {
    #[serde(flatten)]
    pub call: Context,
    pub paths: Vec<MediaPath>,
}
