//! Finds the interface and the next hop for traffic that bypasses the kernel, and keeps each next
//! hop's link-layer address up to date for the workers.
//!
//! The kernel does all ARP and neighbour discovery, but sees none of the traffic that would prompt
//! them. So it is told that each next hop is in use, for as long as a rule points to it.

use std::collections::VecDeque;
use std::net::IpAddr;
use std::sync::Arc;
use std::time::{Duration, Instant};

use hashbrown::HashMap;
use netlink_packet_core::{NLM_F_CREATE, NLM_F_REPLACE};

use netlink_packet_route::RouteNetlinkMessage as Message;
use netlink_packet_route::neighbour::{
    NeighbourAddress, NeighbourAttribute, NeighbourFlags, NeighbourMessage, NeighbourState,
};

use super::monitor::Neighbour;
use super::routes::family;
use super::{Change, Link, NO_INTERFACE, Netlink, Routes};
use crate::egress::{Exit, LinkExit, NextHop};

/// How often a next hop is looked at, and so the least time between prompts for it.
const REVIEW: Duration = Duration::from_secs(1);
const REVIEWS_PER_TICK: usize = 512;
/// A review may ask the kernel, so the reviews of one tick are bounded in time as well.
const REVIEW_SLICE: Duration = Duration::from_millis(4);

/// An interface index and an address on its link.
type NeighbourKey = (u32, IpAddr);

struct Tracked {
    next_hop: Arc<NextHop>,
    /// The position of its link.
    interface: u16,
    /// An address of ours on the link.
    own: IpAddr,
    /// `None` when the kernel must be asked.
    state: Option<NeighbourState>,
    /// An attempt to resolve it has failed, and it has not answered since.
    has_failed: bool,
    /// It is some route's gateway, rather than only a destination on the link.
    is_router: bool,
}

pub(crate) struct Paths {
    netlink: Netlink,
    links: Vec<Link>,
    routes: Routes,
    neighbours: HashMap<NeighbourKey, Tracked>,
    reviews: VecDeque<(Instant, NeighbourKey)>,
    /// So many of the next reviews do not wait until they are due.
    early_reviews: usize,
    is_standby: bool,
}

impl Paths {
    pub(crate) fn new(links: Vec<Link>) -> std::io::Result<Self> {
        let (netlink, routes) = (Netlink::new()?, Routes::new()?);
        Ok(Self {
            netlink,
            links,
            routes,
            neighbours: HashMap::new(),
            reviews: VecDeque::new(),
            early_reviews: 0,
            is_standby: true,
        })
    }

    /// It stands by until it is told otherwise.
    pub(crate) fn set_standby(&mut self, is_standby: bool) {
        self.is_standby = is_standby;
        self.review_early();
    }

    /// Has the next ticks ask for the next hops that are not known, without the usual wait.
    pub(crate) fn review_early(&mut self) {
        self.early_reviews = self.reviews.len();
    }

    /// With `None`, no route leads through the interface any more.
    pub(crate) fn replace_link(&mut self, interface: u16, link: Option<&Link>) {
        let own = &mut self.links[usize::from(interface)];
        match link {
            Some(link) => own.clone_from(link),
            None => own.index = NO_INTERFACE,
        }
    }

    pub(crate) fn routes(&mut self) -> &mut Routes {
        &mut self.routes
    }

    /// The way from `from` to `to` through `links[interface]`. Starts resolving its next hop. Where
    /// the route has several, the sending `port` decides. `None` if only the kernel can send by it.
    pub(crate) fn exit(
        &mut self,
        interface: u16,
        from: IpAddr,
        to: IpAddr,
        port: u16,
    ) -> Option<Exit> {
        let link = &self.links[usize::from(interface)];
        let index = link.index;
        let has_failed = |via| self.neighbours.get(&(index, via)).is_some_and(|one| one.has_failed);
        let path = self.routes.find_for_flow(index, from, to, port, has_failed);
        let path = path.filter(|path| path.unicast);
        let (Some(path), Some(source)) = (path, link.mac) else { return Some(Exit::Unreachable) };
        if path.is_encapsulated {
            return None;
        }
        let mtu = path.mtu_on(link);
        let next_hop = self.next_hop(interface, from, path.via.unwrap_or(to));
        if let Some(router) = path.via.and_then(|via| self.neighbours.get_mut(&(index, via))) {
            router.is_router = true;
        }
        Some(Exit::Link(LinkExit { interface, mtu, source, next_hop }))
    }

    /// A neighbour on `links[interface]`, kept resolved while the result is held.
    pub(crate) fn next_hop(
        &mut self,
        interface: u16,
        from: IpAddr,
        neighbour: IpAddr,
    ) -> Arc<NextHop> {
        let key = (self.links[usize::from(interface)].index, neighbour);
        if let Some(tracked) = self.neighbours.get(&key) {
            return tracked.next_hop.clone();
        }
        let next_hop = Arc::<NextHop>::default();
        let tracked = Tracked {
            next_hop: next_hop.clone(),
            interface,
            own: from,
            state: None,
            has_failed: false,
            is_router: false,
        };
        self.neighbours.insert(key, tracked);
        self.review(Instant::now(), key);
        next_hop
    }

    pub(crate) fn links(&self) -> &[Link] {
        &self.links
    }

    /// Returns whether any exit given earlier may now be wrong. If not, the routes will tell which
    /// exits the change affects.
    pub(crate) fn handle_change(&mut self, change: &Change) -> bool {
        let is_outdated = self.routes.handle_change(change);
        match change {
            Change::Neighbour(entry) => {
                if let Some(tracked) = self.neighbours.get_mut(&(entry.interface, entry.address)) {
                    tracked.update(entry, &mut self.routes);
                }
            }
            Change::Link(new) => {
                if let Some(link) = self.links.iter_mut().find(|link| link.index == new.index)
                    && (link.mac, link.mtu, link.up) != (new.mac, new.mtu, new.up)
                {
                    link.clone_from(new);
                    // IPv6 changes the MTUs of routes with that of their link.
                    self.routes.recheck_all();
                    return true;
                }
            }
            Change::MissingAddresses(_) => self.review_early(),
            Change::Overrun { .. } => {
                self.neighbours.values_mut().for_each(|tracked| tracked.state = None)
            }
            _ => {}
        }
        is_outdated
    }

    /// Keeps the next hops in use fresh, and forgets the others.
    pub(crate) fn tick(&mut self, now: Instant) {
        let deadline = Instant::now() + REVIEW_SLICE;
        for _ in (0..REVIEWS_PER_TICK).take_while(|_| Instant::now() < deadline) {
            let is_early = self.early_reviews > 0;
            let next = self.reviews.pop_front_if(|(due, _)| is_early || *due <= now);
            let Some((_, key)) = next else { return };
            self.early_reviews = self.early_reviews.saturating_sub(1);
            self.review(now, key);
        }
    }

    fn review(&mut self, now: Instant, key: NeighbourKey) {
        let tracked = self.neighbours.get_mut(&key);
        // No rule points to a router that flows avoid, yet its recovery must be noticed.
        let is_wanted = |one: &Tracked| {
            Arc::strong_count(&one.next_hop) > 1
                || (one.is_router && one.has_failed && self.routes.is_one_of_several(key.0, key.1))
        };
        let Some(tracked) = tracked.filter(|one| is_wanted(one)) else {
            self.neighbours.remove(&key);
            return;
        };
        self.reviews.push_back((now + REVIEW, key));
        let is_resolving = tracked.review(&mut self.netlink, &mut self.routes, key);
        // A solicitation tells the neighbour that its source address is at this host.
        let may_solicit = !self.is_standby && !self.routes.is_missing(tracked.own);
        if is_resolving
            && may_solicit
            && let (IpAddr::V6(from), (index, IpAddr::V6(target))) = (tracked.own, key)
            && let Some(mac) = self.links[usize::from(tracked.interface)].mac
        {
            // If this fails, the kernel's own attempts still go on.
            let _ = super::solicit::solicit(index, from, mac, target);
        }
    }
}

impl Tracked {
    fn update(&mut self, entry: &Neighbour, routes: &mut Routes) {
        // A flush announces FAILED as well, so the old address is kept until a fresh attempt to
        // resolve it has failed too. Until then it is the best guess there is.
        let attempt_failed =
            entry.state == NeighbourState::Failed && self.state == Some(NeighbourState::Incomplete);
        if entry.mac.is_some() || attempt_failed {
            self.next_hop.set(entry.mac);
            let had_failed = std::mem::replace(&mut self.has_failed, entry.mac.is_none());
            if self.is_router && had_failed != self.has_failed {
                routes.choose_again(entry.interface, entry.address);
            }
        }
        self.state = Some(entry.state);
    }

    /// Returns whether it has made the kernel start to resolve the neighbour.
    fn review(
        &mut self,
        netlink: &mut Netlink,
        routes: &mut Routes,
        (interface, address): NeighbourKey,
    ) -> bool {
        if matches!(self.state, None | Some(NeighbourState::Incomplete)) {
            match netlink.neighbour(interface, address) {
                Some(entry) => self.update(&entry, routes),
                None => self.state = Some(NeighbourState::None),
            }
        }
        // NTF_USE would also turn a permanent entry into a dynamic one, so it is sent only here.
        let prompted = match self.state {
            Some(NeighbourState::Stale) => NeighbourState::Delay,
            Some(NeighbourState::Failed | NeighbourState::None) => NeighbourState::Incomplete,
            _ => return false,
        };
        let mut message = neighbour_message(interface, address);
        message.header.flags = NeighbourFlags::Use;
        match netlink.request(Message::NewNeighbour(message), NLM_F_CREATE | NLM_F_REPLACE) {
            Ok(_) => self.state = Some(prompted),
            Err(error) => tracing::debug!("cannot resolve the next hop {address}: {error}"),
        }
        prompted == NeighbourState::Incomplete
    }
}

fn neighbour_message(interface: u32, address: IpAddr) -> NeighbourMessage {
    let mut message = NeighbourMessage::default();
    message.header.ifindex = interface;
    message.header.family = family(address);
    message.attributes.push(NeighbourAttribute::Destination(match address {
        IpAddr::V4(address) => NeighbourAddress::Inet(address),
        IpAddr::V6(address) => NeighbourAddress::Inet6(address),
    }));
    message
}

impl Netlink {
    /// The kernel's entry for an address on the interface with this index, if it has one.
    pub(super) fn neighbour(&mut self, interface: u32, address: IpAddr) -> Option<Neighbour> {
        let question = Message::GetNeighbour(neighbour_message(interface, address));
        match self.request(question, 0).ok()?.pop()? {
            Message::NewNeighbour(entry) => Neighbour::new(entry),
            _ => None,
        }
    }
}
