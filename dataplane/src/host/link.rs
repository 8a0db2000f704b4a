//! Reads the host's network interfaces and their addresses over netlink, and describes each as a
//! [`Link`]. It changes nothing on the host.

use std::io;
use std::net::IpAddr;

use netlink_packet_core::NLM_F_DUMP;
use netlink_packet_route::RouteNetlinkMessage::{GetAddress, GetLink, NewAddress, NewLink};
use netlink_packet_route::address::AddressAttribute;
use netlink_packet_route::link::{
    InfoPortKind, LinkAttribute, LinkFlags, LinkInfo, LinkLayerType, LinkMessage, LinkXdp,
};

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
    /// As after `type` in `ip link add`. A NIC has none.
    pub(crate) kind: Option<String>,
    /// The bond, team or bridge that takes the frames of this interface.
    pub(crate) master: Option<u32>,
    /// The VRF that it is a port of, or that it is.
    pub(crate) vrf: Option<u32>,
    /// The interface in this namespace on which it was made, as a VLAN device is.
    pub(crate) parent: Option<u32>,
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
        let (mut is_port, mut is_in_vrf, mut is_parent_elsewhere) = (false, false, false);
        for attribute in message.attributes {
            match attribute {
                LinkAttribute::Controller(index) => link.master = Some(index),
                LinkAttribute::Link(index) => link.parent = Some(index),
                LinkAttribute::LinkNetNsId(_) => is_parent_elsewhere = true,
                LinkAttribute::LinkInfo(items) => {
                    for item in items {
                        match item {
                            LinkInfo::Kind(kind) => link.kind = Some(kind.to_string()),
                            LinkInfo::PortKind(
                                InfoPortKind::Bond | InfoPortKind::Bridge | InfoPortKind::Team,
                            ) => is_port = true,
                            LinkInfo::PortKind(InfoPortKind::Vrf) => is_in_vrf = true,
                            _ => {}
                        }
                    }
                }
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
        let is_vrf = link.kind.as_deref() == Some("vrf");
        link.vrf = if is_vrf { Some(link.index) } else { link.master.filter(|_| is_in_vrf) };
        // A VRF is a master too, but leaves its ports their frames. A veth names its peer as parent.
        link.master = link.master.filter(|_| is_port);
        link.parent =
            link.parent.filter(|_| !is_parent_elsewhere && link.kind.as_deref() != Some("veth"));
        link
    }

    /// The interfaces among `all` whose frames come up to this one, at any depth.
    pub(crate) fn lower_devices<'l>(&'l self, all: &'l [Link]) -> Vec<&'l Link> {
        let (mut found, mut next) = (vec![self], 0);
        while let Some(&upper) = found.get(next) {
            for link in all {
                let is_below = link.master == Some(upper.index) || upper.parent == Some(link.index);
                if is_below && found.iter().all(|known| known.index != link.index) {
                    found.push(link);
                }
            }
            next += 1;
        }
        found.split_off(1)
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
