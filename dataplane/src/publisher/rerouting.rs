//! Keeps the rules' exits true to the host's routes. It looks only at the rules that send to a
//! prefix whose route has changed, and at few in each turn.

use std::collections::VecDeque;
use std::net::IpAddr;

use hashbrown::HashSet;
use tidegate_shared::{InterfaceId, Pinhole, RealmId};

use super::{Availability, Dataplane};
use crate::egress::Exit;
use crate::host::{EVERYWHERE, Prefix, Remote, Remotes, Routes, span};
use crate::rule::Rule;

/// Each call to `maintain` looks at up to this many rules, so that transactions are answered
/// in between.
const RULES_PER_TURN: usize = 64;

/// A walk over the rules that send to a prefix.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
struct Pass {
    prefix: Prefix,
    /// It leaves out the rules whose routes are cached under a longer prefix.
    skips_longer: bool,
}

#[derive(Default)]
pub(super) struct Rerouting {
    remotes: Remotes,
    /// The pass that is under way, and how far it is. A pass always ends before the next begins, so
    /// constant change cannot starve any rule.
    pass: Option<(Pass, Option<Remote>)>,
    waiting: VecDeque<Pass>,
    /// What `waiting` holds.
    is_waiting: HashSet<Pass>,
    rules_checked: u64,
}

impl Rerouting {
    /// Call whenever a slot's rule is replaced.
    pub(super) fn replace(&mut self, slot: usize, old: Option<&Rule>, new: Option<&Rule>) {
        for_each_remote(old, &mut |address| self.remotes.remove((address, slot)));
        for_each_remote(new, &mut |address| self.remotes.insert((address, slot)));
    }

    pub(super) fn check_all(&mut self) {
        for prefix in EVERYWHERE {
            self.check(Pass { prefix, skips_longer: false });
        }
    }

    fn check(&mut self, pass: Pass) {
        if self.remotes.has_any_under(pass.prefix) && self.is_waiting.insert(pass) {
            self.waiting.push_back(pass);
        }
    }

    fn has_work(&self) -> bool {
        self.pass.is_some() || !self.waiting.is_empty()
    }

    /// Takes one step. Gives the slot of a rule to look at, if the step has come to one.
    fn step(&mut self, routes: Option<&Routes>) -> Option<usize> {
        let (pass, last) = self.pass.take().or_else(|| {
            let pass = self.waiting.pop_front()?;
            self.is_waiting.remove(&pass);
            Some((pass, None))
        })?;
        let remote @ (address, slot) = self.remotes.under(pass.prefix, last).next()?;
        let cached = routes.filter(|_| pass.skips_longer).map(|routes| routes.prefix_of(address));
        if let Some(longer) = cached.filter(|&(_, length)| length > pass.prefix.1) {
            self.pass = Some((pass, Some((*span(longer).end(), usize::MAX))));
            return None;
        }
        self.pass = Some((pass, Some(remote)));
        self.rules_checked += 1;
        Some(slot)
    }
}

fn for_each_remote(rule: Option<&Rule>, visit: &mut impl FnMut(IpAddr)) {
    let Some(rule) = rule else { return };
    let copies = rule.extras.iter().flat_map(|extras| &extras.copies).map(|copy| &copy.route);
    for route in rule.route.iter().chain(copies) {
        visit(route.translation.to().ip());
    }
    let bundle = rule.extras.iter().flat_map(|extras| &extras.bundle);
    for other in bundle.flat_map(|bundle| &bundle.others) {
        for_each_remote(Some(&other.flow), visit);
    }
    for_each_remote(rule.extras.as_ref().and_then(|extras| extras.rtcp.as_deref()), visit);
}

impl Dataplane {
    /// Returns whether there is more to do.
    pub(super) fn reroute_some(&mut self) -> bool {
        let mut has_work = false;
        if let Some(routes) = self.backend.routes() {
            for prefix in routes.recheck(&self.rerouting.remotes) {
                self.rerouting.check(Pass { prefix, skips_longer: true });
            }
            has_work = routes.has_work();
        }
        if !self.rerouting.has_work() {
            return has_work;
        }
        let frozen = self.frozen_addresses();
        for _ in 0..RULES_PER_TURN {
            let Some(slot) = self.rerouting.step(self.backend.routes().as_deref()) else {
                continue;
            };
            let rules = self.store.writer.view(&self.store.table.rules);
            let Some(mut rule) = rules.get(slot).cloned() else { continue };
            if self.compiler(&frozen).reroute(&mut rule) {
                self.store.writer.replace(&self.store.table.rules, slot, Some(rule));
            }
        }
        has_work || self.rerouting.has_work()
    }

    /// An address that leaves the host may take routes with it. Its flows keep their exits, so
    /// that they forward the moment that it is back, however many they are. Exits through
    /// an interface that was removed are of no use, so those are not kept.
    fn frozen_addresses(&self) -> Vec<(RealmId, IpAddr)> {
        let is_frozen =
            |&(realm, _): &(RealmId, IpAddr)| !self.is_standby() && !self.is_lost(realm);
        self.missing_addresses().iter().copied().filter(is_frozen).collect()
    }
}

/// What following the host's routes has cost since the start.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct RoutingWork {
    /// Routes that the kernel was asked for on behalf of calls.
    pub lookups: u64,
    /// Rules whose exits were worked out again.
    pub rules_checked: u64,
    /// Routes that transit has taken from announcements and from reading the tables.
    pub transit_routes: u64,
}

/// How frames leave on AF_XDP.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct WayOut {
    pub interface: InterfaceId,
    pub mtu: u16,
    /// `None` while it is unresolved, and for transit to a host on the link.
    pub next_hop: Option<[u8; 6]>,
}

/// How a data plane follows the host's routes.
pub trait Routing {
    /// Why transit's routes are not the host's, if they are not.
    fn transit_problem(&self) -> Option<String>;

    fn routing_work(&mut self) -> RoutingWork;

    /// That of the main branch of a pinhole's rule, if it leaves untagged by a link.
    fn way_out(&self, pinhole: Pinhole) -> Option<WayOut>;

    fn transit_way_out(&self, to: IpAddr) -> Option<WayOut>;
}

impl Routing for Dataplane {
    fn transit_problem(&self) -> Option<String> {
        self.backend.transit_status().problem
    }

    fn routing_work(&mut self) -> RoutingWork {
        RoutingWork {
            lookups: self.backend.routes().map_or(0, |routes| routes.lookups()),
            rules_checked: self.rerouting.rules_checked,
            transit_routes: self.backend.transit_status().routes_handled,
        }
    }

    fn way_out(&self, pinhole: Pinhole) -> Option<WayOut> {
        let rule = self.store.writer.view(&self.store.table.rules).get(self.slot(pinhole)?)?;
        let Exit::Link(exit) = &rule.route.as_ref()?.exit else { return None };
        Some(WayOut { interface: exit.interface, mtu: exit.mtu, next_hop: exit.next_hop.get() })
    }

    fn transit_way_out(&self, to: IpAddr) -> Option<WayOut> {
        let fib = self.store.writer.view(&self.store.table.transit.as_ref()?.fib).get(0)?;
        let route = fib.route_to(to)?;
        let next_hop = route.via.as_ref().and_then(|via| via.get());
        Some(WayOut { interface: route.interface?, mtu: route.mtu, next_hop })
    }
}
