//! Reads the host's network interfaces and their addresses over netlink, and describes each as a
//! [`Link`]. It changes nothing on the host.

use std::io;
use std::net::IpAddr;

use netlink_packet_core::NLM_F_DUMP;
use netlink_packet_route::RouteNetlinkMessage::{GetAddress, GetLink, NewAddress, NewLink};
use netlink_packet_route::address::AddressAttribute;
use netlink_packet_route::link::{LinkAttribute, LinkFlags, LinkLayerType, LinkMessage, LinkXdp};

use super::Netlink;

/// An index that the kernel gives to no interface.
pub(crate) const NO_INTERFACE: u32 = 0;

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub(crate) struct Link {
    pub(crate) index: u32,
    pub(crate) name: String,
    /// `None` unless it is Ethernet.
    pub(crate) mac: Option<[u8; 6]>,
    pub(crate) mtu: u32,
    pub(crate) enabled: bool,
    /// Enabled, with a carrier.
    pub(crate) up: bool,
    /// The most that the driver allows; ethtool knows how many are in use.
    pub(crate) receive_queues: u32,
    pub(crate) xdp_program: Option<u32>,
}

impl Link {
    pub(super) fn new(message: LinkMessage) -> Self {
        let flags = message.header.flags;
        let mut link = Self {
            index: message.header.index,
            enabled: flags.contains(LinkFlags::Up),
            up: flags.contains(LinkFlags::Up | LinkFlags::LowerUp),
            ..Self::default()
        };
        let ethernet = message.header.link_layer_type == LinkLayerType::Ether;
        for attribute in message.attributes {
            match attribute {
                LinkAttribute::IfName(name) => link.name = name,
                LinkAttribute::Mtu(mtu) => link.mtu = mtu,
                LinkAttribute::NumRxQueues(queues) => link.receive_queues = queues,
                LinkAttribute::Address(mac) if ethernet => link.mac = mac.try_into().ok(),
                LinkAttribute::Xdp(items) => {
                    link.xdp_program = items.iter().find_map(|item| match item {
                        LinkXdp::ProgId(id) => Some(*id),
                        _ => None,
                    });
                }
                _ => {}
            }
        }
        link
    }
}

impl Netlink {
    pub(crate) fn links(&mut self) -> io::Result<Vec<Link>> {
        let answers = self.request(GetLink(LinkMessage::default()), NLM_F_DUMP)?.into_iter();
        Ok(answers
            .filter_map(
                |answer| if let NewLink(link) = answer { Some(Link::new(link)) } else { None },
            )
            .collect())
    }

    /// Each with its interface's index.
    pub(crate) fn addresses(&mut self) -> io::Result<Vec<(u32, IpAddr)>> {
        let mut addresses = Vec::new();
        for answer in self.request(GetAddress(Default::default()), NLM_F_DUMP)? {
            let NewAddress(message) = answer else { continue };
            for attribute in message.attributes {
                if let AddressAttribute::Address(address) | AddressAttribute::Local(address) =
                    attribute
                {
                    addresses.push((message.header.index, address));
                }
            }
        }
        Ok(addresses)
    }
}
