//! The control thread's side of transit on AF_XDP. It keeps the workers' routes up to date, and
//! also the XDP program's list of the host's own prefixes, whose packets stay with the kernel. When
//! it cannot, it says why, and keeps trying.

use std::io;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};
use std::time::{Duration, Instant};

use hashbrown::HashSet;
use tidegate_shared::wide;

use super::bpf::PrefixSet;
use super::fib_mirror::FibMirror;
use crate::backend::TransitStatus;
use crate::host::{Change, Paths, Prefix, TableCopy, TableUpdate};

/// Multicast, broadcast and link-local destinations are never routed.
const ALWAYS_OWN: [Prefix; 4] = [
    (IpAddr::V4(Ipv4Addr::new(224, 0, 0, 0)), 3),
    (IpAddr::V4(Ipv4Addr::new(169, 254, 0, 0)), 16),
    (IpAddr::V6(Ipv6Addr::new(0xff00, 0, 0, 0, 0, 0, 0, 0)), 8),
    (IpAddr::V6(Ipv6Addr::new(0xfe80, 0, 0, 0, 0, 0, 0, 0)), 10),
];
const MAX_OWN: u32 = 1 << 16;
/// The wait after the kernel has refused something.
const RETRY: Duration = Duration::from_secs(1);
/// Being behind the host for this long is a problem.
const MAX_LAG: Duration = Duration::from_secs(60);
/// Prefixes that each tick tries again to put in the XDP program's list.
const RETRIES_PER_TICK: usize = 256;

pub(super) struct Router {
    table: TableCopy,
    pub(super) mirror: FibMirror,
    pub(super) own: PrefixSet,
    /// What `own` holds, beside `ALWAYS_OWN`.
    listed: HashSet<Prefix>,
    /// The host's own prefixes that `own` has not taken.
    unlisted: HashSet<Prefix>,
    /// A link or an address has changed since the mirror last read them.
    pub(super) are_links_stale: bool,
    /// Why the last step failed, and when to try again.
    failure: Option<(io::Error, Instant)>,
    behind_since: Option<Instant>,
    /// As it was last logged.
    problem: Option<String>,
}

impl Router {
    /// It has all the routes when it returns, so that no packet finds half a table.
    pub(super) fn new(enabled: Vec<bool>, paths: &mut Paths) -> io::Result<Self> {
        let mut router = Self {
            table: TableCopy::new()?,
            mirror: FibMirror::new(enabled)?,
            own: PrefixSet::new(MAX_OWN)?,
            listed: HashSet::new(),
            unlisted: HashSet::new(),
            are_links_stale: true,
            failure: None,
            behind_since: None,
            problem: None,
        };
        for prefix in ALWAYS_OWN {
            router.list(prefix, true)?;
        }
        while router.has_work() {
            router.step(paths)?;
        }
        Ok(router)
    }

    /// `affects_exits` is what the paths have made of it.
    pub(super) fn handle_change(&mut self, change: &Change, affects_exits: bool) {
        self.are_links_stale |= affects_exits;
        if affects_exits && matches!(change, Change::Link(_)) {
            // IPv6 changes the MTUs of routes with that of their link, unannounced.
            self.table.read_again();
        }
        self.table.handle_change(change);
    }

    fn has_work(&self) -> bool {
        self.are_links_stale || self.table.has_work()
    }

    /// Does a bounded share of following the host. Returns whether more is due at once.
    pub(super) fn update(&mut self, now: Instant, paths: &mut Paths) -> bool {
        if self.has_work() && self.failure.as_ref().is_none_or(|(_, retry)| *retry <= now) {
            self.failure = self.step(paths).err().map(|error| (error, now + RETRY));
        }
        self.behind_since = self.has_work().then(|| self.behind_since.unwrap_or(now));
        self.has_work() && self.failure.is_none()
    }

    fn step(&mut self, paths: &mut Paths) -> io::Result<()> {
        if self.are_links_stale {
            self.mirror.read_links(paths)?;
            self.table.report_all_targets();
            self.are_links_stale = false;
        }
        let stepped = self.table.step();
        for update in self.table.take_updates() {
            match update {
                TableUpdate::Route(prefix, target) => self.mirror.set_route(prefix, target),
                TableUpdate::Target(id) => self.mirror.set_target(id, self.table.paths(id), paths),
                // An address comes and goes with its local route.
                TableUpdate::Own(prefix, is_own) => {
                    self.are_links_stale = true;
                    self.set_own(prefix, is_own);
                }
            }
        }
        stepped
    }

    fn set_own(&mut self, prefix: Prefix, is_own: bool) {
        self.unlisted.remove(&prefix);
        if ALWAYS_OWN.contains(&prefix) || is_own == self.listed.contains(&prefix) {
            return;
        }
        match (is_own, self.list(prefix, is_own)) {
            (true, Ok(())) => self.listed.insert(prefix),
            (true, Err(_)) => self.unlisted.insert(prefix),
            // Deleting fails only for what is not there.
            (false, _) => self.listed.remove(&prefix),
        };
    }

    fn list(&mut self, (address, length): Prefix, is_own: bool) -> io::Result<()> {
        let length = u32::from(length) + if address.is_ipv4() { 96 } else { 0 };
        self.own.set(wide(address), length, is_own)
    }

    pub(super) fn tick(&mut self, now: Instant, paths: &mut Paths) {
        self.mirror.review_hosts(now, paths);
        for prefix in Vec::from_iter(self.unlisted.iter().copied().take(RETRIES_PER_TICK)) {
            self.set_own(prefix, true);
        }
        let problem = self.cause_of_problem(now);
        let problem = problem.map(|cause| format!("transit does not follow the routes: {cause}"));
        match &problem {
            _ if problem == self.problem => {}
            Some(problem) => tracing::error!("{problem}"),
            None => tracing::warn!("transit follows the routes again"),
        }
        self.problem = problem;
    }

    fn cause_of_problem(&self, now: Instant) -> Option<String> {
        if let Some((error, _)) = &self.failure {
            Some(format!("they cannot be read: {error}"))
        } else if !self.unlisted.is_empty() {
            Some(format!("the XDP program has no room for all local routes; it takes {MAX_OWN}"))
        } else if self.behind_since.is_some_and(|since| since + MAX_LAG < now) {
            Some("they have changed faster than they can be read for over a minute".into())
        } else {
            self.table.overflow()
        }
    }

    pub(super) fn status(&self) -> TransitStatus {
        TransitStatus { problem: self.problem.clone(), routes_handled: self.table.routes_handled() }
    }
}
