//! The back ends `io-uring` and `sockets`, which have an ordinary UDP socket for each pinhole and
//! need no privilege. The kernel does the routing, the neighbours and the checksums. The two differ
//! only in the system calls of their workers, which `calls` describes.
//!
//! This file is the control thread's side: it owns the sockets, and tells the workers which to
//! receive on.

mod burst;
mod calls;
#[allow(unsafe_code)]
mod message;
mod open;
mod peer_filter;
mod peers;
#[allow(unsafe_code)]
mod plain;
mod reattach;
mod retries;
mod slow_path;
mod uring;
mod worker;

use std::collections::VecDeque;
use std::io;
use std::net::{IpAddr, SocketAddr};
use std::os::fd::{AsFd, AsRawFd};
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use crossbeam::channel::{Sender, unbounded};
use hashbrown::HashMap;
use nix::sys::eventfd::{EfdFlags, EventFd};
use nix::sys::resource::{Resource, getrlimit, setrlimit};
use open::{is_own_address, open_socket};
use peers::pair;
use plain::{PlainReceiver, PlainSender};
use reattach::Rebinding;
pub(crate) use retries::{Retries, needs_own_port};
pub(crate) use slow_path::SlowPath;
use socket2::{Domain, Socket, Type};
use tidegate_shared::{InterfaceId, Marking, Pinhole, Realm};
use uring::{UringReceiver, UringSender};
use worker::{Command, SocketWorker};

use crate::backend::{Backend, BurstHook, Reattachment, WorkerWaker};
use crate::egress::Exit;
use crate::host::{Alias, Change, HostPorts, Link, NO_INTERFACE, Place, Reach, Routes};
use crate::settings::{AllSettings, SocketCalls};
use crate::sys::get_option;
use crate::worker::{WorkerContext, Workers};
use crate::{HandoverFds, InheritedFds, StartError};

/// A closed pinhole's socket lingers, so that stragglers draw no ICMP and a small pool can take
/// the port again without waiting for the kernel to release it.
const LINGER: Duration = Duration::from_secs(2);
const MAX_LINGERING: usize = 256;
/// Names a descriptor that only shows that the inherited ones are these sockets, and not AF_XDP's.
/// Both back ends use it, so an upgrade can change from one to the other.
const MARK: &str = "io-uring back end";

/// A socket, or a weak reference to one, and the index of the interface that it is bound to.
struct Bound<S> {
    socket: S,
    index: u32,
}

/// The control thread's way to one worker.
struct Mailbox {
    commands: Sender<Command>,
    /// A write ends the worker's sleep.
    wakeup: Arc<EventFd>,
}

// Sending and waking fail only if the worker has died, which `Dataplane::is_healthy` reports.
impl Mailbox {
    fn post(&self, command: Command) {
        let _ = self.commands.send(command);
        self.wake();
    }

    fn wake(&self) {
        let _ = self.wakeup.write(1);
    }
}

struct Sockets {
    realms: Vec<Realm>,
    /// For each realm, its interface.
    links: Vec<Link>,
    routes: Routes,
    reach: Reach,
    mailboxes: Vec<Mailbox>,
    sockets: HashMap<Pinhole, Bound<Arc<Socket>>>,
    /// Sockets that only send, from a source that the controller has set and no call holds.
    senders: HashMap<Pinhole, Bound<Weak<Socket>>>,
    /// A pinhole's second socket, for a local peer that its own may not reach.
    peer_sockets: HashMap<Pinhole, Bound<Arc<Socket>>>,
    /// What the workers have been told of each pinhole's sockets.
    aliases: HashMap<Pinhole, Alias>,
    retries: Retries,
    lingering: VecDeque<(Instant, Pinhole)>,
    /// The predecessor's sockets that no call has asked for yet.
    inherited: InheritedFds,
    rebinding: Option<Rebinding>,
}

fn unavailable(error: io::Error) -> StartError {
    StartError::new(
        format!("io_uring is not available: {error}"),
        "use Linux 6.1 or later, set the sysctl kernel.io_uring_disabled to 0, and allow io_uring in any seccomp profile, or set backend = \"sockets\"",
    )
}

/// IPv6 binds no socket to the index of an interface that was removed. IPv4 does.
fn is_interface_removed(error: &io::Error) -> bool {
    error.raw_os_error() == Some(libc::ENODEV)
}

/// What keeps io_uring from being used, if anything does.
pub(crate) fn io_uring_obstacle() -> Option<StartError> {
    uring::new_ring().err().map(unavailable)
}

/// Whether the process that these descriptors are from runs on one of these back ends.
pub(crate) fn has_made(inherited: &InheritedFds) -> bool {
    inherited.0.contains_key(MARK)
}

/// Starts one worker, and gives the way to it.
fn spawn(
    workers: &mut Workers,
    core: usize,
    context: WorkerContext,
    calls: SocketCalls,
    busy_poll: bool,
) -> Result<Mailbox, StartError> {
    let no_files = |error: io::Error| {
        StartError::new(format!("cannot start a worker: {error}"), "raise `ulimit -n`")
    };
    let flags = EfdFlags::EFD_CLOEXEC | EfdFlags::EFD_NONBLOCK;
    let wakeup = Arc::new(EventFd::from_flags(flags).map_err(|errno| no_files(errno.into()))?);
    let ((commands, inbox), own_wakeup) = (unbounded(), wakeup.clone());
    match calls {
        SocketCalls::IoUring => workers.spawn(core, context, move || {
            let receiver =
                UringReceiver::new(own_wakeup.as_raw_fd(), busy_poll).map_err(unavailable)?;
            let sender = UringSender::new().map_err(unavailable)?;
            Ok((SocketWorker::new(receiver, sender, inbox, own_wakeup), ()))
        }),
        SocketCalls::Plain => workers.spawn(core, context, move || {
            let receiver = PlainReceiver::new(own_wakeup.as_fd()).map_err(no_files)?;
            Ok((SocketWorker::new(receiver, PlainSender::new(), inbox, own_wakeup), ()))
        }),
    }?;
    Ok(Mailbox { commands, wakeup })
}

pub(crate) fn start(
    settings: &AllSettings,
    calls: SocketCalls,
    realms: &[Realm],
    links: &[Link],
    contexts: Vec<WorkerContext>,
    workers: &mut Workers,
    mut inherited: Option<InheritedFds>,
) -> Result<Box<dyn Backend>, StartError> {
    if let Some(inherited) = &mut inherited {
        inherited.claim(MARK)?;
    }
    if let Ok((_, hard)) = getrlimit(Resource::RLIMIT_NOFILE)
        && setrlimit(Resource::RLIMIT_NOFILE, hard, hard).is_ok()
    {
        tracing::info!("the limit of {hard} open files allows about {} calls with RTCP", hard / 4);
    }
    let mut backend = Sockets {
        realms: realms.to_vec(),
        links: realms
            .iter()
            .filter_map(|realm| links.iter().find(|link| link.name == realm.interface))
            .cloned()
            .collect(),
        routes: Routes::new().map_err(crate::error::no_netlink)?,
        reach: Reach::new(settings, realms, links, true),
        mailboxes: Vec::new(),
        peer_sockets: HashMap::new(),
        sockets: HashMap::new(),
        senders: HashMap::new(),
        aliases: HashMap::new(),
        retries: Retries::default(),
        lingering: VecDeque::new(),
        inherited: inherited.unwrap_or_default(),
        rebinding: None,
    };
    for (context, &core) in contexts.into_iter().zip(&settings.cores) {
        let spawned = spawn(workers, core, context, calls, settings.busy_poll);
        let mailbox = spawned.inspect_err(|_| _ = workers.stop(|| backend.wake_workers()))?;
        backend.mailboxes.push(mailbox);
    }
    Ok(Box::new(backend))
}

impl Sockets {
    fn name(&self, pinhole: Pinhole) -> String {
        format!("socket {pinhole} on {}", self.links[usize::from(pinhole.realm)].name)
    }

    /// Realms that share a port on one interface share its socket, under the first one's number.
    fn key(&self, pinhole: Pinhole) -> Pinhole {
        let own = &self.realms[usize::from(pinhole.realm)];
        let has_it = |realm: &Realm| {
            realm.interface == own.interface && realm.owns(pinhole.address, pinhole.port)
        };
        match self.realms.iter().zip(0..).find(|(realm, _)| has_it(realm)) {
            Some((_, realm)) if has_it(own) => Pinhole { realm, ..pinhole },
            _ => pinhole,
        }
    }

    /// The index of a pinhole's interface, or the last one that it had.
    fn index(&self, pinhole: Pinhole) -> u32 {
        self.links[usize::from(pinhole.realm)].index
    }

    fn bind(&mut self, pinhole: Pinhole) -> io::Result<Socket> {
        let index = self.index(pinhole);
        // The predecessor's socket may be of an interface that was removed.
        if !self.inherited.0.is_empty()
            && let Some(socket) = self.inherited.0.remove(&self.name(pinhole))
            && get_option::<u32>(&socket, libc::SOL_SOCKET, libc::SO_BINDTOIFINDEX)? == index
        {
            return Ok(socket.into());
        }
        let beside = self.peer_sockets.get(&pinhole).map(|peer| &*peer.socket);
        open_socket(pinhole, index, beside.as_slice())
    }

    /// Gives a pinhole a new socket, on which a worker receives.
    fn listen(&mut self, pinhole: Pinhole) -> io::Result<()> {
        let (socket, index) = match self.bind(pinhole) {
            Ok(socket) => (socket, self.index(pinhole)),
            // An unbound socket holds the pinhole's place until the interface is taken up again.
            Err(error) if is_interface_removed(&error) => {
                (Socket::new(Domain::IPV6, Type::DGRAM.nonblocking(), None)?, NO_INTERFACE)
            }
            Err(error) => return Err(error),
        };
        let socket = Arc::new(socket);
        self.post(pinhole, Command::Listen(socket.clone(), pinhole));
        self.sockets.insert(pinhole, Bound { socket, index });
        self.aliases.remove(&pinhole);
        Ok(())
    }

    /// A pinhole's own socket, or one that lives while rules send from it.
    fn sender(&mut self, from: Pinhole) -> io::Result<Arc<Socket>> {
        let (from, index) = (self.key(from), self.index(from));
        if let Some(own) = self.sockets.get(&from) {
            // No rule must keep a socket open that is about to be replaced.
            let socket = (own.index == index).then(|| own.socket.clone());
            return socket.ok_or(io::Error::from_raw_os_error(libc::ENODEV));
        }
        let earlier = self.senders.get(&from).filter(|sender| sender.index == index);
        if let Some(socket) = earlier.and_then(|sender| sender.socket.upgrade()) {
            return Ok(socket);
        }
        let socket = Arc::new(self.bind(from)?);
        socket.set_recv_buffer_size(0)?;
        if !self.routes.is_missing(from.address) && !is_own_address(from.address, index) {
            if from.address.is_ipv4() {
                socket.set_ip_transparent_v4(true)
            } else {
                socket.set_ip_transparent_v6(true)
            }?;
        }
        self.senders.insert(from, Bound { socket: Arc::downgrade(&socket), index });
        Ok(socket)
    }

    /// Sends a command to the worker that serves a pinhole. RTP and RTCP have the same one.
    fn post(&self, pinhole: Pinhole, command: Command) {
        self.mailboxes[usize::from(pinhole.port / 2) % self.mailboxes.len()].post(command);
    }

    fn release_oldest(&mut self) {
        if let Some((_, pinhole)) = self.lingering.pop_front()
            && let Some(Bound { socket, .. }) = self.sockets.remove(&pinhole)
        {
            self.post(pinhole, Command::Forget(socket.as_raw_fd()));
        }
    }
}

impl Backend for Sockets {
    fn open(&mut self, pinhole: Pinhole) -> io::Result<()> {
        let pinhole = self.key(pinhole);
        if self.sockets.contains_key(&pinhole) {
            self.lingering.retain(|(_, lingering)| *lingering != pinhole);
            return Ok(());
        }
        self.listen(pinhole)
    }

    fn close(&mut self, pinhole: Pinhole) {
        self.close_peer_socket(pinhole);
        self.set_alias(pinhole, None);
        self.lingering.push_back((Instant::now() + LINGER, self.key(pinhole)));
        if self.lingering.len() > MAX_LINGERING {
            self.release_oldest();
        }
    }

    fn exit(&mut self, from: Pinhole, own: IpAddr, to: SocketAddr, marking: Marking) -> Exit {
        let (index, alias) = (self.index(from), self.reach.alias_for(&mut self.routes, from, to));
        for pinhole in pair(from) {
            self.set_alias(pinhole, alias);
        }
        let socket = match self.reach.place_for_exit(&mut self.routes, from.realm, own, to) {
            Place::Host => None,
            Place::Peer(other) if other != index => {
                let socket = self.socket_for_peer(from, other);
                return self.retries.settle(from, socket.map(Exit::Socket));
            }
            Place::Peer(_) => self.sender(from).ok(),
            // A socket that is bound to an interface would send even without a route.
            Place::Network | Place::OtherLink(_) | Place::OtherRealm => {
                let has_route = self.routes.find(index, own, to.ip()).is_some()
                    || self.routes.rule_for_flow(from.socket_address(), to, marking).is_some();
                has_route.then(|| self.sender(from).ok()).flatten()
            }
        };
        socket.map_or(Exit::Unreachable, Exit::Socket)
    }

    fn prepare_exit(
        &mut self,
        from: Pinhole,
        own: IpAddr,
        to: SocketAddr,
        _: Marking,
    ) -> io::Result<()> {
        match self.reach.place_for_exit(&mut self.routes, from.realm, own, to) {
            Place::Peer(other) if other != self.index(from) => {
                self.socket_for_peer(from, other).map(drop)
            }
            _ => Ok(()),
        }
    }

    fn is_hosts_port(&mut self, pinhole: Pinhole) -> bool {
        let is_in_vrf = self.links[usize::from(pinhole.realm)].vrf.is_some();
        !self.has_socket(pinhole.socket_address())
            && !self.senders.contains_key(&self.key(pinhole))
            && HostPorts::default().is_taken(pinhole.socket_address(), is_in_vrf, Instant::now())
    }

    fn check_remote(&mut self, from: Pinhole, to: SocketAddr) -> Result<(), String> {
        self.reach.check(&mut self.routes, from, to)
    }

    fn take_policy_change(&mut self) -> bool {
        self.retries.take_due(Instant::now())
    }

    fn check_source(&mut self, source: Pinhole) -> io::Result<()> {
        match self.sender(source) {
            Err(error) if !is_interface_removed(&error) => Err(error),
            _ => Ok(()),
        }
    }

    fn has_socket(&self, local: SocketAddr) -> bool {
        let (address, port) = (local.ip(), local.port());
        let mut owners = self.realms.iter().zip(0..).filter(|(realm, _)| realm.owns(address, port));
        owners.any(|(_, realm)| self.sockets.contains_key(&Pinhole { realm, address, port }))
    }

    fn set_burst_hook(&mut self, hook: BurstHook) -> bool {
        for mailbox in &self.mailboxes {
            mailbox.post(Command::SetHook(hook.clone()));
        }
        true
    }

    fn routes(&mut self) -> Option<&mut Routes> {
        Some(&mut self.routes)
    }

    fn handle_change(&mut self, change: &Change) -> bool {
        self.routes.handle_change(change)
    }

    fn replace_link(&mut self, interface: InterfaceId, link: Option<&Link>) {
        let Some(link) = link else { return };
        self.reach.replace_link(interface, link);
        self.renew_peer_filters();
        for own in self.links.iter_mut().filter(|own| own.name == link.name) {
            own.clone_from(link);
        }
    }

    fn begin_reattach(&mut self, interface: InterfaceId, links: Vec<Option<Link>>) -> bool {
        let link = links[usize::from(interface)].as_ref();
        self.rebinding = link.map(|link| Rebinding::new(interface, &link.name, &self.realms));
        true
    }

    fn continue_reattach(&mut self) -> Reattachment {
        self.rebind_some()
    }

    fn tick(&mut self, now: Instant) {
        self.senders.retain(|_, sender| sender.socket.strong_count() > 0);
        while self.lingering.front().is_some_and(|(until, _)| *until <= now) {
            self.release_oldest();
        }
    }

    fn export_fds(&self) -> HandoverFds {
        let senders = self
            .senders
            .iter()
            .filter_map(|(pinhole, one)| Some((*pinhole, one.socket.upgrade()?)));
        let all =
            self.sockets.iter().map(|(pinhole, one)| (*pinhole, one.socket.clone())).chain(senders);
        let all = all.map(|(pinhole, socket)| (self.name(pinhole), socket as Arc<dyn AsFd>));
        let mark = self
            .mailboxes
            .first()
            .map(|mailbox| (MARK.into(), mailbox.wakeup.clone() as Arc<dyn AsFd>));
        all.chain(self.export_peer_sockets()).chain(mark).collect()
    }

    fn can_overlap(&self) -> bool {
        true
    }

    fn resume(&mut self) -> io::Result<()> {
        self.inherited = InheritedFds::default();
        Ok(())
    }

    fn worker_waker(&self) -> Option<WorkerWaker> {
        let wakeups = Vec::from_iter(self.mailboxes.iter().map(|mailbox| mailbox.wakeup.clone()));
        Some(Arc::new(move |worker| _ = wakeups[worker].write(1)))
    }

    fn wake_workers(&self) {
        for mailbox in &self.mailboxes {
            mailbox.wake();
        }
    }
}
