//! The parts of a call's record that are about its media: topology, ports, latches and counters.

use std::net::{IpAddr, SocketAddr};

use tidegate_frozen::{Frozen, frozen};
use tidegate_shared as shared;

use crate::ids::{PerDirection, PerFlow};
use crate::{model, package, sdp};

frozen! {
    pub(crate) struct Topology for model::Topology {
        links: Vec<Link>,
    }

    struct Link for model::TopologyLink {
        from: u32,
        to: u32,
        stream: Option<u16>,
        passes: Passes,
    }

    struct Passes for model::Passes {
        received: bool,
        sent: bool,
    }

    pub(crate) struct Formats for sdp::Formats {
        halves: [u64; 2],
        encrypted: bool,
    }

    pub(crate) struct StreamAttributes for sdp::StreamAttributes {
        local: MediaAttributes,
        remote: MediaAttributes,
    }

    struct MediaAttributes for sdp::MediaAttributes {
        bandwidth: Bandwidth,
        multiplexes: bool,
    }

    struct Bandwidth for sdp::Bandwidth {
        media: Option<u32>,
        rtcp: Option<u32>,
    }

    pub(crate) struct PortPair for model::PortPair {
        rtp: Pinhole,
        rtcp: bool,
    }

    struct Pinhole for shared::Pinhole {
        realm: u16,
        address: IpAddr,
        port: u16,
    }

    pub(crate) struct FlowLatch for model::FlowLatch {
        latched: Option<SocketAddr>,
        is_wanted: bool,
        passed_over: Option<SocketAddr>,
    } without {
        waiting: None,
        pinhole: None,
        earlier: Vec::new(),
        earlier_barred_until: None,
        tracking: None
    }

    pub(crate) struct FlowTotals for model::FlowTotals {
        received: FlowCounts,
        sent: FlowCounts,
        header: u8,
        corrections: Corrections,
    }

    struct Corrections for PerDirection<i64> {
        incoming: i64,
        outgoing: i64,
    }

    struct FlowCounts for shared::FlowCounts {
        forwarded: PacketCounts,
        unsent: PacketCounts,
        filtered: u64,
        policed: u64,
    }

    struct PacketCounts for shared::PacketCounts {
        packets: u64,
        octets: u64,
    }

    pub(crate) struct Features for package::Features {
        latching: bool,
        size_limit: bool,
        rtp_measurement: bool,
    }

    pub(crate) struct RtpQuality for shared::RtpQuality {
        expected: u64,
        lost: u64,
        jitter: u64,
    }
}

/// The value for RTP comes first.
impl<Live, Stored: Frozen<Live>> Frozen<PerFlow<Live>> for [Stored; 2] {
    fn of(live: &PerFlow<Live>) -> Self {
        [Stored::of(&live.rtp), Stored::of(&live.rtcp)]
    }

    fn thaw(self) -> PerFlow<Live> {
        let [rtp, rtcp] = self.map(Stored::thaw);
        PerFlow { rtp, rtcp }
    }
}

impl PortPair {
    pub(crate) fn rtp(&self) -> shared::Pinhole {
        let Pinhole { realm, address, port } = self.rtp;
        shared::Pinhole { realm, address, port }
    }
}
