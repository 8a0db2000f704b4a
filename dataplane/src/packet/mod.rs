//! Reads, rewrites and resizes UDP datagrams, in Ethernet frames or as bare payloads. Everything
//! here is a function of bytes: it knows no rule, no counter and no back end.

mod buffer;
mod build;
pub(crate) mod checksum;
mod fragment;
mod parse;
mod reassembly;
mod rewrite;

use std::net::SocketAddr;

pub(crate) use buffer::{Framing, Packet, PacketBuffer};
pub use build::Transport;
pub(crate) use build::build;
pub(crate) use fragment::{Fragments, LONGEST_FRAGMENT};
pub(crate) use parse::{PacketMeta, destination, is_tagged, parse};
pub(crate) use reassembly::Reassembly;
pub(crate) use rewrite::{
    DONT_FRAGMENT, LONGEST_WITH_DF, Translation, VlanTag, set_link_addresses,
};

pub(crate) const ETHERNET: usize = 14;
/// Ethernet's least, without the frame check sequence. Zero-copy drivers need not pad.
pub(crate) const SHORTEST_FRAME: usize = 60;
/// The longest UDP payload that the gateway relays. It is that of a jumbo frame.
pub(crate) const LONGEST_PAYLOAD: usize = 9216;
const IPV4: usize = 20;
const IPV6: usize = 40;
const UDP: usize = 8;
const ETHERTYPE_IPV4: [u8; 2] = [0x08, 0x00];
const ETHERTYPE_IPV6: [u8; 2] = [0x86, 0xdd];
const ETHERTYPE_VLAN: [u8; 2] = [0x81, 0x00];
const TAG: usize = 4;
const PROTOCOL_UDP: u8 = 17;

/// Bytes of IP and UDP header in front of a payload that the gateway sends.
pub(crate) const fn header_length(ipv6: bool) -> usize {
    UDP + if ipv6 { IPV6 } else { IPV4 }
}

/// Where a frame lies in its buffer. Translation moves the start and leaves the payload in place.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Extent {
    pub(crate) start: usize,
    pub(crate) end: usize,
}

/// The fields of a datagram's IP and UDP headers that the gateway chooses.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Envelope {
    pub(crate) from: SocketAddr,
    pub(crate) to: SocketAddr,
    /// DSCP and ECN.
    pub(crate) traffic_class: u8,
    pub(crate) hop_limit: u8,
}
