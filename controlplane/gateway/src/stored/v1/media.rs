//! The parts of a call's record that are about its media: topology, ports, latches and counters.

use std::net::{IpAddr, SocketAddr};

use tidegate_frozen::frozen;
use tidegate_shared as shared;

use crate::{model, sdp};

frozen! {
    pub(crate) struct Topology for model::Topology {
        links: Vec<Link>,
    }

    struct Link for model::TopologyLink {
        ends: [u32; 2],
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

    pub(crate) struct Wishes for sdp::Wishes {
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

    pub(crate) struct Latching for model::Latching {
        latched: Option<SocketAddr>,
        is_wanted: bool,
        passed_over: Option<SocketAddr>,
    } without {
        waiting: None,
        pinhole: None,
        earlier: Vec::new(),
        earlier_barred_until: None,
        following: None
    }

    pub(crate) struct Totals for model::Totals {
        received: FlowCounts,
        sent: FlowCounts,
        header: u8,
        corrections: [i64; 2],
    }

    struct FlowCounts for shared::FlowCounts {
        forwarded: Volume,
        unsent: Volume,
        filtered: u64,
        policed: u64,
    }

    struct Volume for shared::Volume {
        packets: u64,
        octets: u64,
    }

    pub(crate) struct RtpQuality for shared::RtpQuality {
        expected: u64,
        lost: u64,
        jitter: u64,
    }
}

impl PortPair {
    pub(crate) fn rtp(&self) -> shared::Pinhole {
        let Pinhole { realm, address, port } = self.rtp;
        shared::Pinhole { realm, address, port }
    }
}
