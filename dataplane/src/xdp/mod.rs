//! The AF_XDP back end, whose workers receive and send Ethernet frames without the kernel's stack.
//! This file is the control thread's side: it opens ports in the XDP program, and finds next hops.
//!
//! Start-up goes in the order that every driver accepts: attach the program, count the queues,
//! fill the rings, bind, and only then enter each socket in the program's map.

mod asm;
mod attachment;
mod bindings;
#[allow(unsafe_code)]
mod bpf;
mod checks;
mod deafness;
mod driver;
mod fib_mirror;
mod frame_format;
mod gather;
mod intake;
mod kernel_exits;
mod load;
#[allow(unsafe_code)]
mod mapped_ring;
mod packet_socket;
mod poller;
mod program;
mod protected_sources;
mod reattach;
#[allow(unsafe_code)]
mod ring;
mod ring_state;
mod rings;
mod router;
#[allow(unsafe_code)]
mod socket;
mod steering;
mod supervision;
#[allow(unsafe_code)]
mod umem;
mod worker;

/// The ring and BPF layers, for this project's own traffic generator. Not a stable interface.
pub mod toolkit {
    pub use super::asm::{Assembler, Condition, Register, Width};
    pub use super::bpf::{Hook, Map, Program};
    pub use super::socket::{Binding, Socket};
    pub use super::umem::{Frame, Umem};
    pub use crate::host::napi_ids;
}

use std::io;
use std::net::{IpAddr, SocketAddr};
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use bindings::Bindings;
pub(crate) use checks::{check, frame_memory, has, is_multi_buffer, obstacle};
pub(crate) use driver::{Forecast, forecast};
use intake::Intake;
use kernel_exits::KernelsWork;
use reattach::{Attempt, Outcome, Task};
use router::Router;
use steering::Steering;
use supervision::Supervision;
use tidegate_shared::{DropCause, InterfaceId, Marking, Pinhole, Realm};

use crate::backend::{Backend, Reattachment, TransitStatus};
use crate::egress::Exit;
use crate::error::no_netlink;
use crate::host::{Change, HostPorts, IpsecPolicies, Link, Paths, Reach, Routes};
use crate::settings::AllSettings;
use crate::sockets::{Retries, SlowPath};
use crate::table::Table;
use crate::transit::Fib;
use crate::vlan::Vlans;
use crate::worker::{WorkerContext, Workers};
use crate::{Counts, HandoverFds, InheritedFds, StartError};

/// How long the workers of a process that retires get for what the helper threads have handed them.
const LAST_INJECTIONS: Duration = Duration::from_millis(20);

struct AfXdp {
    /// One for each interface.
    steering: Vec<Steering>,
    /// For each realm, its interface's position.
    interface_of: Vec<u16>,
    paths: Paths,
    host_ports: HostPorts,
    /// `None` on a kernel without IPsec.
    ipsec: Option<IpsecPolicies>,
    reach: Arc<Reach>,
    table: Arc<Table>,
    slow_path: SlowPath,
    retries: Retries,
    /// The reasons for it that the log has given. Each is given once.
    logged_slow_paths: Vec<KernelsWork>,
    /// `None` if every realm is tagged, or the kernel has refused it.
    intake: Option<Intake>,
    router: Option<Router>,
    vlans: Vlans,
    /// Lets the workers sleep, whatever the settings say.
    is_standby: Arc<AtomicBool>,
    /// The thread of an `attempt` holds the lock for long, so none is taken while there is one.
    bindings: Arc<Mutex<Bindings>>,
    attempt: Option<Attempt>,
    supervision: Supervision,
    /// The kernel's count, as it was when the attempt began.
    drops_before_attempt: u64,
}

pub(crate) fn start(
    settings: &AllSettings,
    realms: &[Realm],
    interface_of: Vec<u16>,
    links: Vec<Link>,
    contexts: Vec<WorkerContext>,
    workers: &mut Workers,
    mut inherited: Option<InheritedFds>,
) -> Result<Box<dyn Backend>, StartError> {
    let mut paths = Paths::new(links.clone()).map_err(no_netlink)?;
    let untagged = Vec::from_iter(realms.iter().filter(|realm| realm.vlan.is_none()).cloned());
    let has_transit = !settings.transit.interfaces.is_empty();
    let ipsec = IpsecPolicies::new(&untagged, has_transit).map_err(|error| {
        StartError::new(
            format!("cannot read the host's IPsec policies: {error}"),
            "allow this process AF_NETLINK sockets and CAP_NET_ADMIN",
        )
    })?;
    let table = contexts.first().map(|context| context.pipeline.table().clone());
    let table = table.ok_or_else(|| StartError::new("there is no worker", "list a core"))?;
    let slow_path = SlowPath::new(table.clone(), contexts.len(), inherited.as_mut());
    let routes = |link: &Link| settings.transit.interfaces.contains(&link.name);
    let router = links
        .iter()
        .any(routes)
        .then(|| Router::new(links.iter().map(routes).collect(), &mut paths));
    let router = router.transpose().map_err(|error| {
        StartError::new(
            format!("cannot take up the routes: {error}"),
            "allow netlink sockets and BPF maps",
        )
    })?;
    let attach = |link| {
        Steering::attach(
            link,
            realms,
            router.as_ref().filter(|_| routes(link)).map(|router| &router.own),
            inherited.as_mut(),
        )
    };
    let (steering, attachments) = steering::attach_all(&links, attach)?;
    let reach = Arc::new(Reach::new(settings, realms, &links, false));
    let intake = open_intake(&steering, &reach, &table, contexts.len(), inherited.is_some())?;
    let vlans = Vlans::new(realms, &interface_of, &links).map_err(checks::no_packet_socket)?;
    let (mut bindings, is_standby) =
        (Bindings::new(settings, attachments), Arc::new(AtomicBool::new(true)));
    if let Err(problem) = bindings.start_workers(&links, contexts, workers, &is_standby, inherited)
    {
        workers.stop(|| ());
        return Err(problem);
    }
    Ok(Box::new(AfXdp {
        steering,
        interface_of,
        paths,
        host_ports: HostPorts::default(),
        ipsec,
        reach,
        table,
        slow_path,
        retries: Retries::default(),
        logged_slow_paths: Vec::new(),
        intake,
        router,
        vlans,
        is_standby,
        bindings: Arc::new(Mutex::new(bindings)),
        attempt: None,
        supervision: Supervision::new(settings, realms, &links),
        drops_before_attempt: 0,
    }))
}

/// Calls work without an intake, so its failure stops the start only if a realm has local peers.
fn open_intake(
    steering: &[Steering],
    reach: &Arc<Reach>,
    table: &Arc<Table>,
    workers: usize,
    is_successor: bool,
) -> Result<Option<Intake>, StartError> {
    let ports = Vec::from_iter(steering.iter().map(Steering::ports));
    let opened =
        Intake::new(&ports, reach.clone(), table.clone(), workers).and_then(|mut intake| {
            intake.iter_mut().filter(|_| !is_successor).try_for_each(Intake::start)?;
            Ok(intake)
        });
    opened.or_else(|error| {
        let problem = StartError::new(
            format!("cannot receive fragments, or from local peers, on af-xdp: {error}"),
            "allow BPF programs of the type sk_lookup, or set backend = \"io-uring\"",
        );
        if reach.has_local_peers() {
            return Err(problem);
        }
        tracing::warn!("{problem}");
        Ok(None)
    })
}

impl AfXdp {
    /// `None` while an interface is being taken up.
    fn bindings(&self) -> Option<MutexGuard<'_, Bindings>> {
        let lock = || self.bindings.lock().unwrap_or_else(PoisonError::into_inner);
        self.attempt.is_none().then(lock)
    }

    fn start_attempt(&mut self, task: Task) {
        self.drops_before_attempt = self.receive_drops();
        self.attempt = Some(Attempt::start(task, self.bindings.clone()));
    }

    fn receive_drops(&self) -> u64 {
        self.bindings().map_or(self.drops_before_attempt, |bindings| bindings.receive_drops())
    }

    fn is_taken_by_host(&mut self, pinhole: Pinhole) -> bool {
        let interface = usize::from(self.interface_of[usize::from(pinhole.realm)]);
        let is_in_vrf = self.paths.links()[interface].vrf.is_some();
        !self.slow_path.holds(pinhole)
            && self.host_ports.is_taken(pinhole.socket_address(), is_in_vrf, Instant::now())
    }

    fn steering(&mut self, pinhole: Pinhole) -> &mut Steering {
        &mut self.steering[usize::from(self.interface_of[usize::from(pinhole.realm)])]
    }
}

impl Backend for AfXdp {
    fn open(&mut self, pinhole: Pinhole) -> io::Result<()> {
        if self.vlans.is_tagged(pinhole.realm) {
            return Ok(());
        }
        // The program would take this port's packets from a socket of the host.
        if self.is_taken_by_host(pinhole) {
            return Err(io::ErrorKind::AddrInUse.into());
        }
        self.protect_sources();
        self.steering(pinhole).set_open(pinhole, true);
        Ok(())
    }

    fn close(&mut self, pinhole: Pinhole) {
        if !self.vlans.is_tagged(pinhole.realm) {
            self.steering(pinhole).set_open(pinhole, false);
            self.slow_path.close(pinhole);
            self.reach.set_alias(pinhole, None);
        }
    }

    fn exit(&mut self, from: Pinhole, own: IpAddr, to: SocketAddr, marking: Marking) -> Exit {
        if self.reach.has_local_peers() && self.steering(from).is_open(from) {
            let alias = self.reach.alias_for(self.paths.routes(), from, to);
            self.reach.set_alias(from, alias);
        }
        let exit = self.find_exit(from, own, to, marking);
        self.retries.settle(from, exit)
    }

    fn prepare_exit(
        &mut self,
        from: Pinhole,
        own: IpAddr,
        to: SocketAddr,
        marking: Marking,
    ) -> io::Result<()> {
        self.find_exit(from, own, to, marking).map(drop)
    }

    fn is_hosts_port(&mut self, pinhole: Pinhole) -> bool {
        !self.steering(pinhole).is_open(pinhole) && self.is_taken_by_host(pinhole)
    }

    fn check_remote(&mut self, from: Pinhole, to: SocketAddr) -> Result<(), String> {
        self.reach.check(self.paths.routes(), from, to)
    }

    fn routes(&mut self) -> Option<&mut Routes> {
        Some(self.paths.routes())
    }

    fn poll(&mut self, now: Instant) -> bool {
        self.vlans.poll(now, self.paths.links())
    }

    fn handle_change(&mut self, change: &Change) -> bool {
        if let Change::Link(link) = change {
            self.supervision.handle_link(link);
        }
        let changed = self.paths.handle_change(change);
        if let Some(router) = &mut self.router {
            router.handle_change(change, changed);
        }
        changed
    }

    fn replace_link(&mut self, interface: InterfaceId, link: Option<&Link>) {
        self.paths.replace_link(interface, link);
        if let Some(link) = link {
            self.reach.replace_link(interface, link);
        }
        if let Some(router) = &mut self.router {
            router.are_links_stale = true;
        }
    }

    fn begin_reattach(&mut self, interface: InterfaceId, links: Vec<Option<Link>>) -> bool {
        // Sockets cannot be replaced while the other process of an upgrade holds them too.
        if self.bindings().is_none_or(|bindings| bindings.is_shared()) {
            return false;
        }
        let needs_trunk = self.vlans.has_realms_on(interface);
        let old_trunk = self.vlans.replace_trunk(interface, None);
        self.start_attempt(Task { interface, links, is_in_use: false, needs_trunk, old_trunk });
        true
    }

    fn is_outgrown(&mut self, interface: InterfaceId, link: &Link) -> bool {
        let lock = || self.bindings.lock().unwrap_or_else(PoisonError::into_inner);
        self.attempt.is_none() && self.supervision.is_outgrown(interface, link, &lock())
    }

    fn begin_rebind(&mut self, interface: InterfaceId, links: Vec<Option<Link>>) {
        self.start_attempt(Task {
            interface,
            links,
            is_in_use: true,
            needs_trunk: false,
            old_trunk: None,
        });
    }

    fn deafness(&self, interface: InterfaceId) -> Option<&StartError> {
        self.supervision.deafness(interface)
    }

    fn continue_reattach(&mut self) -> Reattachment {
        let Some(mut attempt) = self.attempt.take_if(|attempt| attempt.is_finished()) else {
            return Reattachment::Waiting;
        };
        let Outcome { trunk, failures } = match attempt.finish() {
            Ok(outcome) => outcome,
            Err(problem) if attempt.is_in_use => return Reattachment::Unchanged(problem),
            Err(problem) => return Reattachment::Done(vec![(attempt.interface, problem)]),
        };
        if !attempt.is_in_use {
            self.vlans.replace_trunk(attempt.interface, trunk);
        }
        self.supervision.handle_new_sockets();
        Reattachment::Done(failures)
    }

    fn handle_carrier_return(&mut self) {
        self.paths.review_early();
        self.vlans.reannounce(self.paths.links());
    }

    fn set_standby(&mut self, is_standby: bool) {
        self.is_standby.store(is_standby, Relaxed);
        self.paths.set_standby(is_standby);
        self.vlans.set_standby(is_standby, self.paths.links());
    }

    fn tick(&mut self, now: Instant) {
        if let Some(router) = &mut self.router {
            router.tick(now, &mut self.paths);
        }
        self.paths.tick(now);
        if self.attempt.is_none() {
            let mut bindings = self.bindings.lock().unwrap_or_else(PoisonError::into_inner);
            self.supervision.tick(now, &self.steering, &mut bindings);
        }
    }

    fn expect_transit(&mut self, address: IpAddr) {
        if let Some(router) = &mut self.router {
            router.mirror.resolve(address, &mut self.paths);
        }
    }

    fn update_transit(&mut self, now: Instant) -> bool {
        self.router.as_mut().is_some_and(|router| router.update(now, &mut self.paths))
    }

    fn transit_status(&self) -> TransitStatus {
        self.router.as_ref().map(Router::status).unwrap_or_default()
    }

    fn take_fib(&mut self) -> Option<Fib> {
        let mirror = &mut self.router.as_mut()?.mirror;
        if let Some(policies) = self.ipsec.as_mut().and_then(IpsecPolicies::take_for_transit) {
            mirror.set_ipsec(policies);
        }
        mirror.take_fib()
    }

    fn export_fds(&self) -> HandoverFds {
        let all = |bindings: MutexGuard<'_, Bindings>| {
            [bindings.export_fds(), self.slow_path.export_fds()].concat()
        };
        self.bindings().map_or_else(HandoverFds::new, all)
    }

    fn retire(&mut self) {
        self.slow_path.stop();
        self.intake.iter_mut().for_each(Intake::stop);
        let deadline = Instant::now() + LAST_INJECTIONS;
        while self.table.has_injections() && Instant::now() < deadline {
            std::thread::sleep(Duration::from_micros(100));
        }
    }

    fn take_policy_change(&mut self) -> bool {
        let has_changed = self.ipsec.as_mut().is_some_and(IpsecPolicies::take_change);
        self.protect_sources();
        has_changed | self.retries.take_due(Instant::now())
    }

    fn resume(&mut self) -> io::Result<()> {
        self.slow_path.resume()?;
        self.intake.iter_mut().try_for_each(Intake::start)?;
        self.bindings().map_or(Ok(()), |mut bindings| bindings.resume())
    }

    fn add_counts(&self, counts: &mut Counts) {
        self.supervision.add_counts(&self.steering, counts);
        counts.add_dropped(DropCause::RxOverrun, self.receive_drops() + self.slow_path.lost());
        if let Some(intake) = &self.intake {
            intake.add_counts(counts);
        }
    }
}
