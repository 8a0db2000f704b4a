//! The [`Dataplane`], which is the control thread's handle on a running data plane.
//!
//! It owns the writer of the table, the back end and the worker threads. It publishes rules, frees
//! the old ones, and keeps the rules true to the host as routes and links change. Its upkeep is
//! done in bounded shares, so that transactions are answered in between.

mod availability;
mod diagnostics;
mod injector;
mod interfaces;
mod media_plane;
mod own_datagrams;
mod rerouting;
#[cfg(test)]
mod tests;

use std::io;
use std::net::{IpAddr, Ipv6Addr, SocketAddr};
use std::os::fd::BorrowedFd;
use std::sync::Arc;
use std::time::{Duration, Instant};

pub use availability::Availability;
pub use injector::Injector;
use interfaces::Interfaces;
use rerouting::Rerouting;
pub use rerouting::{Routing, RoutingWork, WayOut};
use tidegate_shared::rcu::{self, Reader, Writer};
use tidegate_shared::{InterfaceId, LatchReports, Pinhole, PlaneEvent, Realm, RealmId, wide};

use crate::backend::Backend;
use crate::compile::Compiler;
use crate::counters::WorkerCounters;
use crate::handshakes::Handshakes;
use crate::host::{Change, Link, Monitor};
use crate::pipeline::{OwnSender, Pipeline};
use crate::queue::PacketQueue;
use crate::rule::Rule;
use crate::settings::{Role, TransitSettings};
use crate::srtp_states::SrtpStates;
use crate::table::{Standby, Table};
use crate::transit::{Diverted, Gates, Transit};
use crate::worker::{WorkerContext, Workers};
use crate::{Counts, HandoverFds, RingStates};

/// Workers make no system call to ask for a next hop, so their requests are polled.
const TRANSIT_POLL: Duration = Duration::from_millis(5);
/// For as long as this, at most, media goes on to the old address after a latch has closed.
const LATCH_POLL: Duration = Duration::from_millis(2);
const TICK: Duration = Duration::from_millis(100);

/// The rules and counters, before a back end is attached to them.
pub(crate) struct RuleStore {
    realms: Vec<Realm>,
    /// For each realm, its interface.
    pub(crate) interface_of: Vec<InterfaceId>,
    writer: Writer,
    /// The control thread's own reader, for dry runs.
    reader: Reader,
    table: Arc<Table>,
    counters: Vec<Arc<WorkerCounters>>,
    /// The zero of the workers' clock.
    origin: Instant,
}

impl RuleStore {
    pub(crate) fn new(
        realms: &[Realm],
        transit: &TransitSettings,
        workers: usize,
    ) -> (Self, Vec<WorkerContext>) {
        let (writer, mut readers) = rcu::domain(workers + 1);
        let reader = readers.remove(workers);
        let interfaces = tidegate_shared::interfaces(realms, &transit.interfaces);
        let position = |realm: &Realm| {
            interfaces.iter().position(|name| *name == realm.interface).unwrap_or(0) as InterfaceId
        };
        let interface_of = realms.iter().map(position).collect();
        let transit =
            (!transit.interfaces.is_empty()).then(|| Transit::new(transit, &interfaces, &writer));
        let table = Arc::new(Table::new(realms, transit, &writer));
        let counters: Vec<Arc<WorkerCounters>> = (0..workers).map(|_| Arc::default()).collect();
        let origin = Instant::now();
        let contexts =
            readers.into_iter().zip(&counters).zip(1..).map(|((reader, counters), worker)| {
                WorkerContext {
                    reader,
                    pipeline: Pipeline::new(worker, table.clone(), counters.clone()),
                    origin,
                }
            });
        let contexts = contexts.collect();
        (
            Self { realms: realms.to_vec(), interface_of, writer, reader, table, counters, origin },
            contexts,
        )
    }
}

/// A running data plane. Dropping it stops the workers and detaches from the interfaces.
pub struct Dataplane {
    store: RuleStore,
    backend: Box<dyn Backend>,
    workers: Workers,
    monitor: Option<Monitor>,
    gates: Gates,
    latch_reports: Arc<LatchReports>,
    interfaces: Interfaces,
    /// Whether the latch reports must be polled, because no worker wakes the control thread for
    /// them.
    polls_latches: bool,
    rerouting: Rerouting,
    has_address_change: bool,
    pub(crate) srtp_states: SrtpStates,
    pub(crate) handshakes: Handshakes,
    own_sender: OwnSender,
    next_tick: Instant,
    /// See [`crate::internal::await_ports`].
    pub(crate) ports_deadline: Option<Instant>,
}

impl Dataplane {
    pub(crate) fn new(
        mut store: RuleStore,
        mut backend: Box<dyn Backend>,
        workers: Workers,
        monitor: Option<Monitor>,
        links: Vec<Link>,
        role: Role,
    ) -> Self {
        if let Some(monitor) = &monitor {
            backend.handle_change(&monitor.address_change());
        }
        match role {
            Role::Active => backend.set_standby(false),
            Role::Standby => store.writer.replace(&store.table.standby, 0, Some(Standby)),
        }
        let next_tick = Instant::now();
        let gates = Gates::default();
        let mut plane = Self {
            handshakes: Handshakes::new(store.table.clone(), matches!(role, Role::Active)),
            own_sender: OwnSender::default(),
            store,
            backend,
            workers,
            monitor,
            gates,
            latch_reports: Arc::new(LatchReports::new(16_384)),
            interfaces: Interfaces::new(links),
            polls_latches: true,
            rerouting: Rerouting::default(),
            has_address_change: false,
            srtp_states: SrtpStates::default(),
            next_tick,
            ports_deadline: None,
        };
        plane.maintain(next_tick);
        plane
    }

    /// Becomes readable when the host's links, addresses, routes or neighbours change.
    pub fn change_notifier(&self) -> Option<BorrowedFd<'_>> {
        self.monitor.as_ref().map(Monitor::fd)
    }

    /// Call when [`Dataplane::change_notifier`] is readable.
    pub fn handle_changes(&mut self) -> Vec<PlaneEvent> {
        for change in self.monitor.as_mut().map(Monitor::drain).unwrap_or_default() {
            if self.backend.handle_change(&change) {
                self.rerouting.check_all();
            }
            self.has_address_change |= matches!(change, Change::MissingAddresses(_));
            self.interfaces.handle_change(&change, &mut *self.backend);
        }
        self.interfaces.take_events()
    }

    /// Whether each link has a carrier, for a gateway that has just started.
    pub fn link_states(&self) -> Vec<PlaneEvent> {
        self.interfaces.states()
    }

    /// A bounded number of the workers' events, and those of interfaces that were taken up again.
    /// `maintain` is due again while more wait.
    pub fn take_events(&mut self) -> Vec<PlaneEvent> {
        let mut events = self.interfaces.take_events();
        let latched = std::iter::from_fn(|| self.latch_reports.pop()).take(256);
        events.extend(latched.map(PlaneEvent::Latched));
        events
    }

    /// Frees old rules and does a bounded share of the upkeep. Returns when to call it again.
    pub fn maintain(&mut self, now: Instant) -> Instant {
        if now >= self.next_tick {
            self.next_tick = now + TICK;
            self.backend.tick(now);
            if self.backend.take_policy_change() {
                self.rerouting.check_all();
            }
            self.workers.watch();
            self.handshakes.ensure_thread();
            self.backend.wake_workers();
        }
        let reattach_due = self.interfaces.reattach(now, &mut *self.backend);
        if self.interfaces.take_rerouting() {
            self.rerouting.check_all();
        }
        let is_following_routes = self.reroute_some() | self.backend.update_transit(now);
        self.update_fib();
        self.send_handshakes();
        self.store.writer.reclaim();
        let is_polled = self.backend.poll(now) | self.store.table.transit.is_some();
        let has_work = is_following_routes
            || !self.latch_reports.is_empty()
            || self.interfaces.has_events()
            || self.handshakes.has_work();
        let due = if has_work || self.diversions().any(|queue| !queue.is_empty()) {
            now
        } else if self.polls_latches && Arc::strong_count(&self.latch_reports) > 1 {
            now + LATCH_POLL
        } else if is_polled {
            now + TRANSIT_POLL
        } else {
            self.next_tick
        };
        reattach_due.map_or(due, |reattach_due| reattach_due.min(due))
    }

    pub(crate) fn wake_on_latch(&mut self, wake: impl Fn() + Send + Sync + 'static) {
        let reports = self.latch_reports.clone();
        let hook = move || {
            if !reports.is_empty() {
                wake();
            }
        };
        self.polls_latches = !self.backend.set_burst_hook(Arc::new(hook));
    }

    pub(crate) fn has_socket(&self, local: SocketAddr) -> bool {
        self.backend.has_socket(local)
    }

    fn update_fib(&mut self) {
        let Some(transit) = &self.store.table.transit else { return };
        for address in std::iter::from_fn(|| transit.unresolved.pop()).take(64) {
            self.backend.expect_transit(Ipv6Addr::from(address).to_canonical());
        }
        if let Some(fib) = self.backend.take_fib() {
            self.store.writer.replace(&transit.fib, 0, Some(fib));
        }
    }

    /// Whether a realm's interface was removed, and has not been taken up again yet.
    fn is_lost(&self, realm: RealmId) -> bool {
        self.interfaces.is_lost(self.store.interface_of[usize::from(realm)])
    }

    fn compiler<'a>(&'a mut self, frozen: &'a [(RealmId, IpAddr)]) -> Compiler<'a> {
        let RuleStore { realms, interface_of, .. } = &self.store;
        Compiler { realms, interface_of, frozen, backend: &mut *self.backend }
    }

    fn slot(&self, pinhole: Pinhole) -> Option<usize> {
        let vlan = self.realm(pinhole.realm)?.vlan_id();
        self.store.table.slot(&wide(pinhole.address), vlan, pinhole.port)
    }

    fn publish(&mut self, pinhole: Pinhole, rule: Option<Rule>) {
        if let Some(slot) = self.slot(pinhole) {
            let old = self.store.writer.view(&self.store.table.rules).get(slot);
            self.rerouting.replace(slot, old, rule.as_ref());
            self.store.writer.replace(&self.store.table.rules, slot, rule);
        }
    }

    pub fn interface_with_index(&self, index: u32) -> Option<InterfaceId> {
        self.interfaces.with_index(index)
    }

    /// The host's index of an interface, unless it was removed.
    pub fn index_of(&self, interface: InterfaceId) -> Option<u32> {
        self.interfaces.link(interface).map(|link| link.index)
    }

    /// Takes up to `most` diverted packets from each interface. `maintain` is due again while more
    /// wait.
    pub fn take_diverted(&mut self, most: usize) -> Vec<Diverted> {
        self.diversions().flat_map(|queue| queue.take(most)).collect()
    }

    fn diversions(&self) -> impl Iterator<Item = &PacketQueue<Diverted>> {
        let diversions = self.store.table.transit.iter().flat_map(|transit| &transit.diversions);
        diversions.flatten().map(|diversion| &diversion.queue)
    }

    /// The zero of the workers' clock.
    pub fn origin(&self) -> Instant {
        self.store.origin
    }

    pub fn counts(&self) -> Counts {
        let mut counts = Counts::default();
        for worker in &self.store.counters {
            worker.add_to(&mut counts);
        }
        self.backend.add_counts(&mut counts);
        counts
    }

    /// `false` once a worker has died. Its cause is in the log.
    pub fn is_healthy(&self) -> bool {
        self.workers.all_running()
    }

    /// Workers that have not come round for a second.
    pub fn stalled_workers(&self) -> usize {
        self.workers.stalled()
    }

    /// See [`crate::internal::deafness`].
    pub(crate) fn deafness(&self) -> Vec<String> {
        let describe = |id| {
            let cause = self.interfaces.deafness(id, &*self.backend)?;
            let realms = self.store.realms.iter().zip(&self.store.interface_of);
            let here = realms.filter(|&(_, &interface)| interface == id);
            let names = Vec::from_iter(here.map(|(realm, _)| &*realm.name));
            Some(match names[..] {
                [] => format!("transit misses packets: {cause}"),
                [name] => format!("realm {name} misses packets: {cause}"),
                _ => format!("realms {} miss packets: {cause}", names.join(", ")),
            })
        };
        self.interfaces.ids().filter_map(describe).collect()
    }

    /// The descriptors for a successor's [`crate::take_over`]. This data plane goes on unchanged.
    ///
    /// Hold the result until the upgrade has ended or failed: that long, no socket in it is
    /// replaced. It is empty while an interface is waiting to be taken up again.
    pub fn export_fds(&self) -> HandoverFds {
        if let Some(name) = self.interfaces.any_lost() {
            tracing::error!("cannot hand over until {name} has been taken up again");
            return HandoverFds::new();
        }
        self.backend.export_fds()
    }

    /// For a successor whose rules are in place. Its workers start now if they can run beside the old.
    pub fn overlap(&mut self) {
        if self.backend.can_overlap() {
            self.workers.release(RingStates::new());
        }
    }

    /// Stops the workers for good, and gives what a successor needs to go on with their rings.
    pub fn retire(&mut self) -> RingStates {
        self.srtp_states.give_up_ownership(true);
        self.handshakes.set_active(false);
        self.backend.retire();
        self.workers.stop(|| self.backend.wake_workers())
    }

    /// Goes on from where the predecessor's [`Dataplane::retire`] left off.
    pub fn resume(&mut self, ring_states: RingStates) -> io::Result<()> {
        self.workers.release(ring_states);
        self.backend.resume()
    }

    pub fn realm(&self, id: RealmId) -> Option<&Realm> {
        self.store.realms.get(usize::from(id))
    }
}

impl Drop for Dataplane {
    fn drop(&mut self) {
        self.store.writer.reclaim();
        self.srtp_states.give_up_ownership(false);
        self.retire();
    }
}
