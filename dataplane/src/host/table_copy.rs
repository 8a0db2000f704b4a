//! Keeps a copy of the kernel's main and local tables for transit, one announcement at a time, and
//! reports which route is now the best for each prefix that has changed.
//!
//! Some routes go without an announcement: with a link, an address or a next-hop object. Then, and
//! when announcements are lost, the tables are read again in small steps, and the routes that the
//! reading did not find are swept out. The old routes serve meanwhile. Announcements wait until the
//! reading has ended, because what it gives may be older than they are.

use std::collections::{BTreeMap, VecDeque};
use std::io;
use std::ops::Bound::{self, Excluded, Unbounded};

use super::lookup::Path;
use super::route_message::{Edit, Forwarding, LOCAL_TABLE, MAIN_TABLE, TableRoute};
use super::route_targets::{RouteTargets, TargetId};
use super::table_reader::TableReader;
use super::{Change, Netlink, Prefix};

/// It bounds the memory. The Internet has about a million IPv4 routes, and a quarter of that in IPv6.
const MAX_ROUTES: usize = 4_000_000;
/// If more announcements than this wait, the tables are read again instead.
const MAX_WAITING: usize = 1 << 18;
const ANNOUNCEMENTS_PER_STEP: usize = 256;
const SWEPT_PER_STEP: usize = 4096;

pub(crate) enum TableUpdate {
    /// The target of the main table's best route for a prefix, if it has one.
    Route(Prefix, Option<TargetId>),
    /// Whether the local table makes a prefix the host's own.
    Own(Prefix, bool),
    /// The paths of a target have changed.
    Target(TargetId),
}

/// Whether it is in the local table, and the prefix.
type Key = (bool, Prefix);

/// An IPv4 route, or one next hop of an IPv6 route, since IPv6 adds and deletes those singly.
#[derive(Clone, Copy)]
struct Entry {
    metric: u32,
    /// See [`TableRoute::variant`].
    variant: u64,
    target: TargetId,
    /// The number of the last reading that found it, or after which it was announced.
    reading: u32,
}

enum Phase {
    Following,
    Reading(TableReader),
    /// It goes on from this key.
    Sweeping(Bound<Key>),
}

pub(crate) struct TableCopy {
    /// The entries of a prefix are in the kernel's order of preference.
    routes: BTreeMap<Key, Vec<Entry>>,
    count: usize,
    targets: RouteTargets,
    waiting: VecDeque<Change>,
    phase: Phase,
    needs_reading: bool,
    reading: u32,
    /// The last reading in or after which a route was left out for lack of room.
    overflowed: Option<u32>,
    updates: Vec<TableUpdate>,
    routes_handled: u64,
}

impl TableCopy {
    /// It is empty until `step` has read the tables.
    pub(crate) fn new() -> io::Result<Self> {
        Ok(Self {
            routes: BTreeMap::new(),
            count: 0,
            targets: RouteTargets::new(Netlink::new()?),
            waiting: VecDeque::new(),
            phase: Phase::Following,
            needs_reading: true,
            reading: 0,
            overflowed: None,
            updates: Vec::new(),
            routes_handled: 0,
        })
    }

    pub(crate) fn handle_change(&mut self, change: &Change) {
        match change {
            Change::Route(_, route) if key(route).is_none() => {}
            Change::Route(..) | Change::NextHopObject { .. } | Change::LinkState(_)
                if self.waiting.len() < MAX_WAITING =>
            {
                self.waiting.push_back(change.clone())
            }
            Change::Route(..)
            | Change::NextHopObject { .. }
            | Change::LinkState(_)
            | Change::Ipv4AddressGone
            | Change::Overrun { .. } => self.needs_reading = true,
            _ => {}
        }
    }

    pub(crate) fn read_again(&mut self) {
        self.needs_reading = true;
    }

    pub(crate) fn has_work(&self) -> bool {
        self.needs_reading || !self.waiting.is_empty() || !matches!(self.phase, Phase::Following)
    }

    /// Why routes are missing from the copy, if any are.
    pub(crate) fn overflow(&self) -> Option<String> {
        self.overflowed.map(|_| format!("the host has more than {MAX_ROUTES} routes"))
    }

    /// How many routes it has taken from announcements and readings.
    pub(crate) fn routes_handled(&self) -> u64 {
        self.routes_handled
    }

    /// One for each of a target's live next hops.
    pub(crate) fn paths(&self, target: TargetId) -> impl Iterator<Item = Path> {
        self.targets.paths(target)
    }

    /// Has `take_updates` report every target.
    pub(crate) fn report_all_targets(&mut self) {
        self.targets.mark_all_changed();
    }

    /// They hold only together, so apply all before the result is used.
    pub(crate) fn take_updates(&mut self) -> Vec<TableUpdate> {
        self.updates.extend(self.targets.take_changed().into_iter().map(TableUpdate::Target));
        std::mem::take(&mut self.updates)
    }

    /// Does a bounded share of the work. After an error, the next call starts a new reading.
    pub(crate) fn step(&mut self) -> io::Result<()> {
        match std::mem::replace(&mut self.phase, Phase::Following) {
            Phase::Following if self.needs_reading => {
                self.phase = Phase::Reading(TableReader::new(Some(&[MAIN_TABLE, LOCAL_TABLE]))?);
                (self.needs_reading, self.reading) = (false, self.reading.wrapping_add(1));
                self.waiting = VecDeque::new();
                self.targets.reread_objects(None);
            }
            Phase::Following => self.follow(),
            Phase::Reading(mut reader) => {
                let read = reader.read_some(|route| self.edit(None, &route));
                let is_done = read.inspect_err(|_| self.needs_reading = true)?;
                self.phase =
                    if is_done { Phase::Sweeping(Unbounded) } else { Phase::Reading(reader) };
            }
            Phase::Sweeping(start) => self.sweep(start),
        }
        Ok(())
    }

    fn follow(&mut self) {
        for _ in 0..ANNOUNCEMENTS_PER_STEP {
            match self.waiting.pop_front() {
                Some(Change::Route(edit, route)) => self.edit(Some(edit), &route),
                Some(Change::NextHopObject { id, is_deleted }) => {
                    self.needs_reading |= is_deleted && self.targets.uses_object(id);
                    self.needs_reading |= self.targets.reread_objects(Some(id));
                }
                Some(Change::LinkState(index)) => {
                    self.needs_reading |= self.targets.may_depend_on(index);
                    self.needs_reading |= self.targets.reread_objects(None);
                }
                _ => break,
            }
        }
        self.read_again_if_there_is_room();
    }

    fn read_again_if_there_is_room(&mut self) {
        // The margin keeps a table that hovers at the limit from being read over and over.
        self.needs_reading |= self.overflowed.is_some() && self.count < MAX_ROUTES / 10 * 9;
    }

    fn sweep(&mut self, start: Bound<Key>) {
        let (reading, mut last, mut outdated) = (self.reading, None, Vec::new());
        for (&key, entries) in self.routes.range((start, Unbounded)).take(SWEPT_PER_STEP) {
            last = Some(key);
            outdated.extend(entries.iter().any(|entry| entry.reading != reading).then_some(key));
        }
        for key in outdated {
            let mut entries = self.routes.remove(&key).unwrap_or_default();
            self.remove(&mut entries, |entry| entry.reading != reading);
            self.store(key, entries);
        }
        match last {
            Some(last) => self.phase = Phase::Sweeping(Excluded(last)),
            None => {
                self.overflowed.take_if(|overflowed| *overflowed != reading);
                self.read_again_if_there_is_room();
            }
        }
    }

    /// Applies an announcement, or with `None` takes a route from a reading.
    fn edit(&mut self, edit: Option<Edit>, route: &TableRoute) {
        let Some(key) = key(route) else { return };
        self.routes_handled += 1;
        let mut entries = self.routes.get_mut(&key).map(std::mem::take).unwrap_or_default();
        let (whole, is_ipv6) = (&route.forwarding, route.prefix.0.is_ipv6());
        let parts: Vec<Forwarding> = if is_ipv6 && whole.hops.len() > 1 {
            whole.hops.iter().map(|&hop| Forwarding { hops: vec![hop], ..*whole }).collect()
        } else {
            vec![whole.clone()]
        };
        let mut place = match edit {
            Some(Edit::Replace) => self.remove_replaced(&mut entries, route, &parts),
            Some(Edit::Prepend) if !is_ipv6 => {
                Some(entries.iter().take_while(|entry| entry.metric < route.metric).count())
            }
            _ => None,
        };
        for part in &parts {
            if edit != Some(Edit::Delete) {
                self.add(&mut entries, place, route, part);
                place = place.map(|place| place + 1);
                continue;
            }
            let variant = route.variant(part);
            let is_removed = self.remove(&mut entries, |entry| entry.is(route, variant));
            // The route may be here in another form: its type changes with its next-hop object.
            self.needs_reading |=
                !is_removed && entries.iter().any(|entry| entry.metric == route.metric);
        }
        self.store(key, entries);
    }

    /// Removes what the kernel has put `route` in the place of, and returns that place.
    fn remove_replaced(
        &mut self,
        entries: &mut Vec<Entry>,
        route: &TableRoute,
        parts: &[Forwarding],
    ) -> Option<usize> {
        let rivals = entries.iter().filter(|entry| entry.metric == route.metric);
        let (is_ipv6, variant) = (route.prefix.0.is_ipv6(), route.variant(&parts[0]));
        let is_joined = |entry: &Entry| is_ipv6 && self.targets.can_be_joined(entry.target);
        // Among unlike IPv6 routes of one metric, only a reading can be sure which has gone.
        self.needs_reading |=
            is_ipv6 && rivals.clone().count() > 1 && !rivals.clone().all(is_joined);
        // When a next-hop object changes, its routes are announced as replacing themselves.
        let itself = rivals.clone().find(|entry| entry.variant == variant);
        let first = *itself.or(rivals.clone().next())?;
        let replaced: Vec<u64> = match is_joined(&first) {
            true => rivals.filter(|one| is_joined(one)).map(|one| one.variant).collect(),
            false => vec![first.variant],
        };
        let is_replaced =
            |entry: &Entry| entry.metric == route.metric && replaced.contains(&entry.variant);
        let place = entries.iter().position(is_replaced);
        self.remove(entries, is_replaced);
        place
    }

    /// Without a `place`, it goes after the others of its metric.
    fn add(
        &mut self,
        entries: &mut Vec<Entry>,
        place: Option<usize>,
        route: &TableRoute,
        part: &Forwarding,
    ) {
        let (target, reading) = (self.targets.acquire(part), self.reading);
        let variant = route.variant(part);
        let is_it = |entry: &Entry| entry.is(route, variant);
        // One that an earlier reading found is put in again, so that the order is the kernel's.
        self.remove(entries, |entry| is_it(entry) && entry.reading != reading);
        if entries.iter().any(is_it) {
            return self.targets.release(target);
        }
        if self.count >= MAX_ROUTES {
            self.overflowed = Some(reading);
            return self.targets.release(target);
        }
        let precedes = |entry: &&Entry| {
            entry.metric < route.metric
                || (entry.metric == route.metric && entry.reading == reading)
        };
        let last = entries.iter().take_while(precedes).count();
        let position = place.map_or(last, |place| place.min(last));
        entries.reserve_exact(1);
        entries.insert(position, Entry { metric: route.metric, variant, target, reading });
        self.count += 1;
    }

    /// Returns whether any entry has matched.
    fn remove(&mut self, entries: &mut Vec<Entry>, matches: impl Fn(&Entry) -> bool) -> bool {
        let before = self.count;
        for entry in entries.extract_if(.., |entry| matches(entry)) {
            self.targets.release(entry.target);
            self.count -= 1;
        }
        self.count != before
    }

    fn store(&mut self, key @ (is_local, prefix): Key, entries: Vec<Entry>) {
        let mut targets = entries.iter().map(|entry| entry.target);
        self.updates.push(match is_local {
            true => TableUpdate::Own(prefix, !entries.is_empty()),
            false => TableUpdate::Route(prefix, targets.find(|&id| !self.targets.is_dead(id))),
        });
        if entries.is_empty() {
            self.routes.remove(&key);
        } else {
            self.routes.insert(key, entries);
        }
    }
}

impl Entry {
    fn is(&self, route: &TableRoute, variant: u64) -> bool {
        (self.metric, self.variant) == (route.metric, variant)
    }
}

/// `None` for a route that transit does not use.
fn key(route: &TableRoute) -> Option<Key> {
    match route.table {
        MAIN_TABLE if !route.is_selective => Some((false, route.prefix)),
        LOCAL_TABLE => Some((true, route.prefix)),
        _ => None,
    }
}
