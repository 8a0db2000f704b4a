//! Listens to the kernel's announcements about links, addresses, routes and neighbours, and turns
//! them into [`Change`]s. If announcements are lost, it reads the links and addresses again. It
//! acts on none of them itself.

use std::io;
use std::net::IpAddr;
use std::os::fd::{AsFd, BorrowedFd};

use libc::{
    RTNLGRP_IPV4_IFADDR, RTNLGRP_IPV4_ROUTE, RTNLGRP_IPV4_RULE, RTNLGRP_IPV6_IFADDR,
    RTNLGRP_IPV6_ROUTE, RTNLGRP_IPV6_RULE, RTNLGRP_LINK, RTNLGRP_NEIGH,
};
use netlink_packet_core::NetlinkPayload;
use netlink_packet_route::RouteNetlinkMessage as Message;
use netlink_packet_route::neighbour::{
    NeighbourAddress, NeighbourAttribute, NeighbourMessage, NeighbourState,
};
use netlink_sys::Socket;
use netlink_sys::protocols::NETLINK_ROUTE;
use tidegate_shared::{Realm, RealmId};

use super::addresses::RealmAddresses;
use super::netlink::{DATAGRAM, messages};
use super::{Link, Netlink};

/// Datagrams that one call to `drain` reads.
const DATAGRAMS_PER_TURN: usize = 256;

pub(crate) enum Change {
    Link(Link),
    LinkGone(Link),
    Neighbour(Neighbour),
    /// A route, rule or next-hop object changed.
    Routes,
    /// The realms' addresses that the host lacks are now these.
    MissingAddresses(Vec<IpAddr>),
    /// Announcements were lost, so anything may have changed. A `Link` follows for each interface.
    Overrun {
        /// Those of all the interfaces that the host has now.
        indexes: Vec<u32>,
    },
}

pub(crate) struct Neighbour {
    pub(crate) interface: u32,
    pub(crate) address: IpAddr,
    pub(crate) mac: Option<[u8; 6]>,
    /// `None` once the entry is deleted.
    pub(crate) state: NeighbourState,
}

impl Neighbour {
    pub(super) fn new(message: NeighbourMessage) -> Option<Self> {
        let (mut address, mut mac) = (None, None);
        for attribute in message.attributes {
            match attribute {
                NeighbourAttribute::Destination(NeighbourAddress::Inet(ip)) => {
                    address = Some(ip.into())
                }
                NeighbourAttribute::Destination(NeighbourAddress::Inet6(ip)) => {
                    address = Some(ip.into())
                }
                NeighbourAttribute::LinkLayerAddress(bytes) => mac = bytes.try_into().ok(),
                _ => {}
            }
        }
        Some(Self {
            interface: message.header.ifindex,
            address: address?,
            mac,
            state: message.header.state,
        })
    }
}

pub(crate) struct Monitor {
    socket: Socket,
    netlink: Netlink,
    buffer: Vec<u8>,
    addresses: RealmAddresses,
    /// Announcements were lost, and the links and addresses have not been read since.
    is_out_of_date: bool,
}

impl Monitor {
    /// Only a back end that builds its own frames needs the neighbours.
    pub(crate) fn new(realms: &[Realm], with_neighbours: bool) -> io::Result<Self> {
        let mut socket = Socket::new(NETLINK_ROUTE)?;
        socket.bind_auto()?;
        socket.set_non_blocking(true)?;
        let groups = [
            RTNLGRP_LINK,
            RTNLGRP_IPV4_IFADDR,
            RTNLGRP_IPV6_IFADDR,
            RTNLGRP_IPV4_ROUTE,
            RTNLGRP_IPV6_ROUTE,
            RTNLGRP_IPV4_RULE,
            RTNLGRP_IPV6_RULE,
        ];
        for group in groups.into_iter().chain(with_neighbours.then_some(RTNLGRP_NEIGH)) {
            socket.add_membership(group)?;
        }
        // The addresses are read after the groups are joined, so that no change falls in between.
        let mut netlink = Netlink::new()?;
        let addresses = RealmAddresses::new(realms, &mut netlink)?;
        let buffer = Vec::with_capacity(DATAGRAM);
        Ok(Self { socket, netlink, buffer, addresses, is_out_of_date: false })
    }

    pub(crate) fn fd(&self) -> BorrowedFd<'_> {
        self.socket.as_fd()
    }

    pub(crate) fn missing_addresses(&self) -> &[(RealmId, IpAddr)] {
        self.addresses.missing()
    }

    /// The same addresses, as a back end is told of them.
    pub(crate) fn address_change(&self) -> Change {
        let missing = self.missing_addresses().iter().map(|&(_, address)| address);
        Change::MissingAddresses(missing.collect())
    }

    /// Reads a bounded number of announcements. The socket stays readable if more wait.
    pub(crate) fn drain(&mut self) -> Vec<Change> {
        let (mut changes, mut has_addresses) = (Vec::new(), false);
        for _ in 0..DATAGRAMS_PER_TURN {
            self.buffer.clear();
            match self.socket.recv(&mut self.buffer, 0) {
                Ok(_) => {}
                Err(error) if error.raw_os_error() == Some(libc::ENOBUFS) => {
                    self.is_out_of_date = true;
                    break;
                }
                Err(_) => break,
            }
            for message in messages(&self.buffer) {
                let NetlinkPayload::InnerMessage(message) = message.payload else { continue };
                if let Message::NewAddress(address) | Message::DelAddress(address) = &message {
                    self.addresses.update(address, matches!(message, Message::NewAddress(_)));
                    has_addresses = true;
                }
                changes.extend(change(message));
            }
        }
        if self.is_out_of_date {
            match self.read_all(&mut changes) {
                Ok(()) => self.is_out_of_date = false,
                Err(error) => tracing::warn!("cannot read the host's links and addresses: {error}"),
            }
        }
        // A route can make an address local, too.
        let may_differ =
            has_addresses || changes.iter().any(|change| !matches!(change, Change::Neighbour(_)));
        if may_differ && self.addresses.review(&mut self.netlink) {
            changes.push(self.address_change());
        }
        changes
    }

    /// Makes up for announcements that were lost.
    fn read_all(&mut self, changes: &mut Vec<Change>) -> io::Result<()> {
        // What is still queued is older than what was lost, so it must not come after.
        for _ in 0..65_536 {
            self.buffer.clear();
            if self.socket.recv(&mut self.buffer, 0).is_err() {
                break;
            }
        }
        let links = self.netlink.links()?;
        changes.push(Change::Overrun { indexes: links.iter().map(|link| link.index).collect() });
        changes.extend(links.into_iter().map(Change::Link));
        self.addresses.read_all(&mut self.netlink)
    }
}

fn change(message: Message) -> Option<Change> {
    match message {
        Message::NewLink(link) => Some(Change::Link(Link::new(link))),
        Message::DelLink(link) => {
            // A bridge reports the loss of a port in the same way, under its own family.
            let deleted =
                link.header.interface_family == netlink_packet_route::AddressFamily::Unspec;
            deleted.then(|| Change::LinkGone(Link { up: false, ..Link::new(link) }))
        }
        Message::NewNeighbour(entry) => Neighbour::new(entry).map(Change::Neighbour),
        Message::DelNeighbour(entry) => Neighbour::new(entry)
            .map(|entry| Change::Neighbour(Neighbour { state: NeighbourState::None, ..entry })),
        Message::NewRoute(_) | Message::DelRoute(_) | Message::NewRule(_) | Message::DelRule(_) => {
            Some(Change::Routes)
        }
        _ => None,
    }
}
