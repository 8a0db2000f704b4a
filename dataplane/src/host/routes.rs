//! Caches the kernel's routes for calls by prefix, and works out which calls a change can affect.
//! It changes no route.
//!
//! Each Remote in use has an entry that covers it. A change marks entries as stale, and `recheck`
//! looks those up again. Only where the answer differs do any rules have to be looked at.

use std::collections::{BTreeMap, VecDeque};
use std::io;
use std::net::{IpAddr, Ipv6Addr, SocketAddr};
use std::ops::RangeInclusive;

use netlink_packet_route::AddressFamily;
use tidegate_shared::Marking;

use super::flow_rules::FlowRule;
use super::known_prefixes::KnownPrefixes;
use super::lookup::{Found, Lookup, Path};
use super::multipath::FlowHash;
use super::prefix::{EVERYWHERE, Prefix, around, single, span};
use super::route_message::{Hop, TableRoute};
use super::{Change, Remotes};

/// Stale entries that one call to `recheck` deals with.
const RECHECKS_PER_TURN: usize = 64;
/// The cache may double, and grow by this many more, before entries without calls are dropped.
const SPARE_ENTRIES: usize = 4096;
/// So many Remotes under a prefix are tried, to find one that no longer prefix holds.
const CANDIDATES: usize = 256;

/// The destinations, an interface's index, and the source.
type Key = (Prefix, u32, IpAddr);

struct Entry {
    found: Found,
    /// The destination that the kernel was asked about.
    asked: IpAddr,
    /// It is in the queue of stale entries.
    is_stale: bool,
}

pub(crate) struct Routes {
    lookup: Lookup,
    prefixes: KnownPrefixes,
    /// `None` until they have been read.
    flow_rules: Option<Vec<FlowRule>>,
    cache: BTreeMap<Key, Entry>,
    cache_limit: usize,
    stale: VecDeque<Key>,
    /// Every entry joins the queue once that is empty, so constant change starves none.
    is_all_stale: bool,
    /// The rules that send to these may have wrong exits.
    changed: Vec<Prefix>,
    /// The realms' addresses that the host lacks.
    missing: Vec<IpAddr>,
    lookups: u64,
}

impl Routes {
    pub(crate) fn new() -> io::Result<Self> {
        Ok(Self {
            lookup: Lookup::new()?,
            prefixes: KnownPrefixes::new(),
            flow_rules: None,
            cache: BTreeMap::new(),
            cache_limit: SPARE_ENTRIES,
            stale: VecDeque::new(),
            is_all_stale: false,
            changed: Vec::new(),
            missing: Vec::new(),
            lookups: 0,
        })
    }

    /// Whether it is a realm's address that the host lacks.
    pub(crate) fn is_missing(&self, address: IpAddr) -> bool {
        self.missing.contains(&address)
    }

    /// How often the kernel has been asked for a route.
    pub(crate) fn lookups(&self) -> u64 {
        self.lookups
    }

    /// `None` unless a route leads to `to` through `interface`, or to the host itself. With
    /// `NO_INTERFACE`, a route through any will do.
    pub(crate) fn find(&mut self, interface: u32, from: IpAddr, to: IpAddr) -> Option<Path> {
        let answer = self.entry(interface, from, to).found.answer.as_ref()?;
        Some(answer.path(*answer.hops.first()?))
    }

    /// The priority of a policy rule that may route this flow by its ports or its DSCP. If there is
    /// one, `find` says nothing about the flow.
    pub(crate) fn rule_for_flow(
        &mut self,
        from: SocketAddr,
        to: SocketAddr,
        marking: Marking,
    ) -> Option<u32> {
        if self.flow_rules.is_none() {
            self.flow_rules = FlowRule::read_all(&mut self.lookup.netlink).ok();
        }
        let mut rules = self.flow_rules.iter().flatten();
        rules.find(|rule| rule.may_match(from, to, marking)).map(|rule| rule.priority)
    }

    /// Like `find`, for the flow from one port, which takes one of the route's next hops. If there are
    /// several, it avoids those whose router `has_failed`, unless all have.
    pub(super) fn find_for_flow(
        &mut self,
        interface: u32,
        from: IpAddr,
        to: IpAddr,
        port: u16,
        has_failed: impl Fn(IpAddr) -> bool,
    ) -> Option<Path> {
        let answer = self.entry(interface, from, to).found.answer.as_ref()?;
        if let [only] = answer.hops[..] {
            return Some(answer.path(only));
        }
        let (flow, hops) = (FlowHash::new(from, port, to), answer.hops.iter().copied());
        let working = hops.clone().filter(|hop| !hop.via.is_some_and(&has_failed));
        Some(answer.path(flow.choose(working).or_else(|| flow.choose(hops))?))
    }

    fn entry(&mut self, interface: u32, from: IpAddr, to: IpAddr) -> &Entry {
        let mut key = (self.prefixes.prefix_of(to), interface, from);
        if self.cache.contains_key(&key) {
            return &self.cache[&key];
        }
        let entry = self.ask(key, to);
        // The route is so new that its announcement has not been read.
        if entry.found.matched.is_some_and(|(_, length)| length > key.0.1) {
            key.0 = single(to);
        }
        self.prefixes.read_some(&mut self.lookup.netlink);
        // An entry that is there stays, because `recheck` must see what its rules were given.
        self.cache.entry(key).or_insert(entry)
    }

    fn ask(&mut self, (_, interface, from): Key, to: IpAddr) -> Entry {
        self.lookups += 1;
        // IPv4 finds no route from an address that is not the host's. The route from no address in
        // particular is the same, unless a policy rule names that source.
        let from = Some(from).filter(|&from| from.is_ipv6() || !self.is_missing(from));
        Entry { found: self.lookup.find(interface, from, to), asked: to, is_stale: false }
    }

    /// Takes note of a change. Returns whether any rule may now be wrong. If not, `recheck` will
    /// tell which rules the change affects.
    pub(crate) fn handle_change(&mut self, change: &Change) -> bool {
        self.lookup.handle_change(change);
        let mut is_outdated = false;
        match change {
            Change::Neighbour(_) | Change::Link(_) => return false,
            Change::LinkGone(link) => self.cache.retain(|key, _| key.1 != link.index),
            Change::Route(_, route) => self.handle_route(route),
            // Routes that did not match may match now, so no entry is sure to be unaffected.
            Change::NextHopObject { .. } | Change::LinkState(_) | Change::Ipv4AddressGone => {
                self.recheck_all()
            }
            Change::MissingAddresses(addresses) => {
                addresses.clone_into(&mut self.missing);
                is_outdated = true;
            }
            Change::PolicyRules | Change::Overrun { .. } => {
                self.flow_rules = None;
                (self.prefixes, is_outdated) = (KnownPrefixes::new(), true)
            }
        }
        if self.prefixes.is_overgrown() {
            (self.prefixes, is_outdated) = (KnownPrefixes::new(), true);
        }
        if is_outdated {
            self.cache.clear();
            self.stale.clear();
        }
        is_outdated
    }

    /// For a change with which the kernel may have altered any route, unannounced.
    pub(super) fn recheck_all(&mut self) {
        self.is_all_stale = true;
    }

    fn handle_route(&mut self, route: &TableRoute) {
        let (address, length) = route.prefix;
        if self.prefixes.add(route.prefix) {
            // Its Remotes need an entry of their own now. Also, the answer for a prefix around it
            // may have come from this route, if the kernel was asked about one of them.
            self.changed.push(route.prefix);
            for outer in (0..length).map(|length| around(address, length)) {
                self.mark_stale(outer..=outer, |entry| span(route.prefix).contains(&entry.asked));
            }
        }
        let is_hidden = |(table, matched)| table == route.table && matched > length;
        let inside = route.prefix..=single(*span(route.prefix).end());
        self.mark_stale(inside, |entry| !entry.found.matched.is_some_and(is_hidden));
    }

    fn mark_stale(&mut self, prefixes: RangeInclusive<Prefix>, applies: impl Fn(&Entry) -> bool) {
        let (first, last) = prefixes.into_inner();
        let keys = (first, 0, EVERYWHERE[0].0)..=(last, u32::MAX, Ipv6Addr::from(u128::MAX).into());
        for (key, entry) in self.cache.range_mut(keys) {
            if !entry.is_stale && applies(entry) {
                entry.is_stale = true;
                self.stale.push_back(*key);
            }
        }
    }

    /// The prefix of the entry that covers a Remote.
    pub(crate) fn prefix_of(&self, remote: IpAddr) -> Prefix {
        self.prefixes.prefix_of(remote)
    }

    /// The prefixes whose routes have this router as one of several next hops.
    fn sharing(&self, interface: u32, router: IpAddr) -> impl Iterator<Item = Prefix> {
        let is_it = move |hop: &Hop| (hop.interface, hop.via) == (interface, Some(router));
        self.cache.iter().filter_map(move |(key, entry)| {
            let hops = &entry.found.answer.as_ref()?.hops;
            (hops.len() > 1 && hops.iter().any(is_it)).then_some(key.0)
        })
    }

    /// Whether a route has this router as one of several next hops.
    pub(super) fn is_one_of_several(&self, interface: u32, router: IpAddr) -> bool {
        self.sharing(interface, router).next().is_some()
    }

    /// Has the flows that could take a router choose again, because it has failed or recovered.
    pub(super) fn choose_again(&mut self, interface: u32, router: IpAddr) {
        let prefixes: Vec<Prefix> = self.sharing(interface, router).collect();
        self.changed.extend(prefixes);
    }

    /// Whether `recheck` has more to do.
    pub(crate) fn has_work(&self) -> bool {
        self.is_all_stale
            || !self.stale.is_empty()
            || !self.changed.is_empty()
            || self.lookup.has_work()
    }

    /// Looks up a bounded number of stale entries again. Returns the prefixes under which rules may
    /// now have wrong exits. Rules for which `prefix_of` is longer are not among those.
    pub(crate) fn recheck(&mut self, remotes: &Remotes) -> Vec<Prefix> {
        if self.cache.len() > self.cache_limit {
            self.cache.retain(|key, _| remotes.has_any_under(key.0));
            self.cache_limit = 2 * self.cache.len() + SPARE_ENTRIES;
        }
        self.is_all_stale |= self.lookup.read_some();
        if self.stale.is_empty() && std::mem::take(&mut self.is_all_stale) {
            self.mark_stale(EVERYWHERE[0]..=single(Ipv6Addr::from(u128::MAX).into()), |_| true);
        }
        for _ in 0..RECHECKS_PER_TURN {
            let Some(key @ (prefix, ..)) = self.stale.pop_front() else { break };
            let Some(old) = self.cache.remove(&key) else { continue };
            if !remotes.has_any_under(prefix) {
                continue;
            }
            let others = remotes.under(prefix, None).take(CANDIDATES).map(|(address, _)| address);
            let destination = std::iter::once(old.asked)
                .chain(others)
                .find(|&to| prefix == single(to) || prefix == self.prefixes.prefix_of(to));
            let new = destination.map(|to| self.ask(key, to));
            if new.as_ref().is_none_or(|new| new.found.answer != old.found.answer) {
                self.changed.push(prefix);
            }
            self.cache.extend(new.map(|new| (key, new)));
        }
        std::mem::take(&mut self.changed)
    }
}

pub(super) fn family(address: IpAddr) -> AddressFamily {
    if address.is_ipv4() { AddressFamily::Inet } else { AddressFamily::Inet6 }
}
