//! Listens to the kernel's announcements about links, addresses, routes, next-hop objects and
//! neighbours, and turns them into [`Change`]s. If announcements are lost, it reads the links and
//! addresses again. It acts on none of them itself.

use std::io;
use std::net::IpAddr;
use std::os::fd::{AsFd, BorrowedFd};

use hashbrown::HashMap;
use libc::{
    RTNLGRP_IPV4_IFADDR, RTNLGRP_IPV4_ROUTE, RTNLGRP_IPV4_RULE, RTNLGRP_IPV6_IFADDR,
    RTNLGRP_IPV6_ROUTE, RTNLGRP_IPV6_RULE, RTNLGRP_LINK, RTNLGRP_NEIGH,
};
use netlink_packet_core::{NLM_F_APPEND, NLM_F_REPLACE, NetlinkPayload};
use netlink_packet_route::AddressFamily;
use netlink_packet_route::RouteNetlinkMessage as Message;
use netlink_packet_route::neighbour::{
    NeighbourAddress, NeighbourAttribute, NeighbourMessage, NeighbourState,
};
use netlink_sys::Socket;
use netlink_sys::protocols::NETLINK_ROUTE;
use socket2::SockRef;
use tidegate_shared::{Realm, RealmId};

use super::addresses::RealmAddresses;
use super::netlink::{DATAGRAM, RawMessage, messages};
use super::next_hop_objects::{RTM_DELNEXTHOP, RTM_NEWNEXTHOP, RTNLGRP_NEXTHOP, announced_id};
use super::policy_rules::PolicyRules;
use super::route_message::{Edit, TableRoute};
use super::table_filter::table_filter;
use super::{Link, Netlink};
use crate::sys::set_option;

/// Datagrams that one call to `drain` reads.
const DATAGRAMS_PER_TURN: usize = 256;
/// Room for a routing daemon's burst of several thousand announcements.
const RECEIVE_BUFFER: i32 = 4 << 20;

#[derive(Clone)]
pub(crate) enum Change {
    Link(Link),
    LinkGone(Link),
    Neighbour(Neighbour),
    /// Routes in tables that no policy rule names are not announced.
    Route(Edit, TableRoute),
    PolicyRules,
    /// The routes that use a deleted object go with it, unannounced.
    NextHopObject {
        id: u32,
        is_deleted: bool,
    },
    /// The interface with this index was set up or down, or its carrier came or went. The kernel
    /// then changes the routes and next-hop objects that use it, unannounced.
    LinkState(u32),
    /// The routes that need an IPv4 address go with it, unannounced.
    Ipv4AddressGone,
    /// The realms' addresses that the host lacks are now these.
    MissingAddresses(Vec<IpAddr>),
    /// Announcements were lost, so anything may have changed. A `Link` follows for each interface.
    Overrun {
        /// Those of all the interfaces that the host has now.
        indexes: Vec<u32>,
    },
}

#[derive(Clone)]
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
    /// By index, for each interface that is set up: whether it has a carrier.
    carriers: HashMap<u32, bool>,
    /// Announcements were lost, and the links and addresses have not been read since.
    is_out_of_date: bool,
}

impl Monitor {
    /// Only a back end that builds its own frames needs the neighbours.
    pub(crate) fn new(realms: &[Realm], with_neighbours: bool) -> io::Result<Self> {
        let mut socket = Socket::new(NETLINK_ROUTE)?;
        socket.bind_auto()?;
        socket.set_non_blocking(true)?;
        // Without the privilege, net.core.rmem_max limits it.
        set_option(&socket, libc::SOL_SOCKET, libc::SO_RCVBUFFORCE, RECEIVE_BUFFER)
            .or_else(|_| set_option(&socket, libc::SOL_SOCKET, libc::SO_RCVBUF, RECEIVE_BUFFER))?;
        let groups = [
            RTNLGRP_LINK,
            RTNLGRP_IPV4_IFADDR,
            RTNLGRP_IPV6_IFADDR,
            RTNLGRP_IPV4_ROUTE,
            RTNLGRP_IPV6_ROUTE,
            RTNLGRP_IPV4_RULE,
            RTNLGRP_IPV6_RULE,
            RTNLGRP_NEXTHOP,
        ];
        for group in groups.into_iter().chain(with_neighbours.then_some(RTNLGRP_NEIGH)) {
            socket.add_membership(group)?;
        }
        // The addresses are read after the groups are joined, so that no change falls in between.
        let mut netlink = Netlink::new()?;
        let addresses = RealmAddresses::new(realms, &mut netlink)?;
        let buffer = Vec::with_capacity(DATAGRAM);
        let carriers = carriers(&netlink.links()?);
        let mut monitor =
            Self { socket, netlink, buffer, addresses, carriers, is_out_of_date: false };
        monitor.filter_tables();
        Ok(monitor)
    }

    /// Has the kernel announce routes only in the tables that are in use now.
    fn filter_tables(&mut self) {
        let tables = PolicyRules::read(&mut self.netlink).ok().and_then(|rules| rules.tables);
        let socket = SockRef::from(&self.socket);
        if socket.attach_filter(&table_filter(tables.as_deref())).is_err() {
            // An older filter might hide a table that has come into use. There may be none.
            let _ = socket.detach_filter();
        }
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
                if !is_decoded_by_crate(&message) {
                    changes.extend(routing_change(&message));
                    continue;
                }
                let payload = message.decode().map(|message| message.payload);
                let Some(NetlinkPayload::InnerMessage(message)) = payload else { continue };
                if let Message::NewAddress(address) | Message::DelAddress(address) = &message {
                    self.addresses.update(address, matches!(message, Message::NewAddress(_)));
                    has_addresses = true;
                }
                let Some(change) = change(message) else { continue };
                let state_change = note_link_state(&mut self.carriers, &change);
                changes.extend([change].into_iter().chain(state_change));
            }
        }
        if changes.iter().any(|one| matches!(one, Change::PolicyRules)) {
            self.filter_tables();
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
        // What was just dropped may have been about a rule.
        self.filter_tables();
        let links = self.netlink.links()?;
        self.carriers = carriers(&links);
        changes.push(Change::Overrun { indexes: links.iter().map(|link| link.index).collect() });
        changes.extend(links.into_iter().map(Change::Link));
        self.addresses.read_all(&mut self.netlink)
    }
}

fn carriers(links: &[Link]) -> HashMap<u32, bool> {
    links.iter().filter(|link| link.enabled).map(|link| (link.index, link.up)).collect()
}

/// Gives a `LinkState` if that is part of the change.
fn note_link_state(carriers: &mut HashMap<u32, bool>, change: &Change) -> Option<Change> {
    let (index, differs) = match change {
        Change::Link(link) if link.enabled => {
            (link.index, carriers.insert(link.index, link.up) != Some(link.up))
        }
        Change::Link(link) | Change::LinkGone(link) => {
            (link.index, carriers.remove(&link.index).is_some())
        }
        _ => return None,
    };
    differs.then_some(Change::LinkState(index))
}

fn is_decoded_by_crate(message: &RawMessage) -> bool {
    use libc::{RTM_DELADDR, RTM_DELLINK, RTM_DELNEIGH, RTM_NEWADDR, RTM_NEWLINK, RTM_NEWNEIGH};
    [RTM_NEWLINK, RTM_DELLINK, RTM_NEWADDR, RTM_DELADDR, RTM_NEWNEIGH, RTM_DELNEIGH]
        .contains(&message.kind)
}

fn routing_change(message: &RawMessage) -> Option<Change> {
    let edit = match message.kind {
        libc::RTM_NEWROUTE if message.flags & NLM_F_REPLACE != 0 => Edit::Replace,
        libc::RTM_NEWROUTE if message.flags & NLM_F_APPEND != 0 => Edit::Append,
        libc::RTM_NEWROUTE => Edit::Prepend,
        libc::RTM_DELROUTE => Edit::Delete,
        libc::RTM_NEWRULE | libc::RTM_DELRULE => return Some(Change::PolicyRules),
        RTM_NEWNEXTHOP | RTM_DELNEXTHOP => {
            let (id, is_deleted) =
                (announced_id(message.payload())?, message.kind == RTM_DELNEXTHOP);
            return Some(Change::NextHopObject { id, is_deleted });
        }
        _ => return None,
    };
    Some(Change::Route(edit, TableRoute::parse(message.payload())?))
}

fn change(message: Message) -> Option<Change> {
    match message {
        Message::NewLink(link) => Some(Change::Link(Link::new(link))),
        Message::DelLink(link) => {
            // A bridge reports the loss of a port in the same way, under its own family.
            let deleted = link.header.interface_family == AddressFamily::Unspec;
            deleted.then(|| Change::LinkGone(Link { up: false, ..Link::new(link) }))
        }
        Message::NewNeighbour(entry) => Neighbour::new(entry).map(Change::Neighbour),
        Message::DelNeighbour(entry) => Neighbour::new(entry)
            .map(|entry| Change::Neighbour(Neighbour { state: NeighbourState::None, ..entry })),
        Message::DelAddress(address) if address.header.family == AddressFamily::Inet => {
            Some(Change::Ipv4AddressGone)
        }
        _ => None,
    }
}
