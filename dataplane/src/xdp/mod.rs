//! The AF_XDP back end.
//!
//! Start-up goes in the order that every driver accepts: attach the program, count the queues,
//! fill the rings, bind, and only then enter each socket in the program's map.

mod asm;
#[allow(unsafe_code)]
mod bpf;
mod checks;
mod load;
mod poller;
mod program;
#[allow(unsafe_code)]
mod ring;
mod router;
#[allow(unsafe_code)]
mod socket;
mod steering;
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
use std::net::IpAddr;
use std::os::fd::{AsFd, OwnedFd};
use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Instant;

pub(crate) use checks::{check, frame_memory, has, obstacle};
use router::Router;
use steering::Steering;
use tidegate_shared::{DropReason, Pinhole, Realm};
use worker::{Layout, Queue, XdpWorker};

use crate::backend::Backend;
use crate::host::{Change, HostPorts, Link, Paths, ethtool};
use crate::pipeline::Exit;
use crate::start::no_netlink;
use crate::transit::Fib;
use crate::vlan::Vlans;
use crate::worker::{Seat, Workers};
use crate::{Bequest, Counts, Estate, Problem, Settings};

struct AfXdp {
    /// One for each interface.
    steering: Vec<Steering>,
    /// For each realm, its interface's position.
    interface_of: Vec<u16>,
    paths: Paths,
    host_ports: HostPorts,
    router: Option<Router>,
    vlans: Vlans,
    /// Lets the workers sleep, whatever the settings say.
    is_standby: Arc<AtomicBool>,
    /// Duplicates of the workers' sockets, for reading the kernel's counters and for a successor.
    sockets: Vec<(String, Arc<OwnedFd>)>,
    /// The files that hold the workers' frames.
    memories: Vec<(String, Arc<OwnedFd>)>,
}

pub(crate) fn start(
    settings: &Settings,
    realms: &[Realm],
    interface_of: Vec<u16>,
    links: Vec<Link>,
    (seats, workers): (Vec<Seat>, &mut Workers),
    mut estate: Option<Estate>,
) -> Result<Box<dyn Backend>, Problem> {
    let mut paths = Paths::new(links.clone()).map_err(no_netlink)?;
    let routes = |link: &Link| settings.transit.interfaces.contains(&link.name);
    let router = links
        .iter()
        .any(routes)
        .then(|| Router::new(links.iter().map(routes).collect(), &mut paths));
    let router = router.transpose().map_err(|error| {
        Problem::new(
            format!("cannot take up the routes: {error}"),
            "use fewer, with a default route",
        )
    })?;
    let attach = |link| {
        Steering::attach(
            link,
            realms,
            router.as_ref().filter(|_| routes(link)).map(|router| &router.own),
            estate.as_mut(),
        )
    };
    let steering = links.iter().map(attach).collect::<Result<_, _>>()?;
    let vlans = Vlans::new(realms, &interface_of, &links).map_err(|error| {
        Problem::new(
            format!("cannot open a packet socket for the tagged realms: {error}"),
            checks::NEED_PRIVILEGE,
        )
    })?;
    let mut backend = AfXdp {
        steering,
        interface_of,
        paths,
        host_ports: HostPorts::default(),
        router,
        vlans,
        is_standby: Arc::new(AtomicBool::new(true)),
        sockets: Vec::new(),
        memories: Vec::new(),
    };
    if let Err(problem) = backend.bind(settings, &links, (seats, workers), estate) {
        workers.stop(|| ());
        return Err(problem);
    }
    Ok(Box::new(backend))
}

impl AfXdp {
    /// Deals every queue of every interface out to the workers.
    fn bind(
        &mut self,
        settings: &Settings,
        links: &[Link],
        (seats, workers): (Vec<Seat>, &mut Workers),
        mut estate: Option<Estate>,
    ) -> Result<(), Problem> {
        let mut shares = vec![Vec::new(); seats.len()];
        for (link, interface) in links.iter().zip(0..) {
            let queues = ethtool::receive_queues(link);
            checks::enough_queues(link, queues, seats.len())?;
            for id in 0..queues {
                shares[id as usize % seats.len()].push(Queue { interface, link: link.clone(), id });
            }
        }
        for (((queues, seat), &core), worker) in
            shares.into_iter().zip(seats).zip(&settings.cores).zip(1..)
        {
            let Settings { ring_size, busy_poll, sleeps, .. } = *settings;
            let name = |queue: &Queue| {
                format!(
                    "socket of worker {worker} for queue {} of {}, with rings of {ring_size}",
                    queue.id, queue.link.name
                )
            };
            let inherited = estate
                .as_mut()
                .map(|estate| queues.iter().map(|queue| estate.claim(&name(queue))).collect());
            let (frame_size, inherited) =
                (checks::frame_size(links), inherited.unwrap_or(Ok(Vec::new()))?);
            let mut layout = Layout {
                queues: queues.clone(),
                frame_size,
                ring_size,
                busy_poll,
                sleeps,
                is_standby: self.is_standby.clone(),
                memory: None,
                inherited,
            };
            let memory = format!(
                "memory of worker {worker} for {} frames of {frame_size} bytes",
                layout.frames()
            );
            let no_file = |error| {
                Problem::new(
                    format!("cannot make the {memory}: {error}"),
                    "lower dataplane.ring_size",
                )
            };
            let file = match &mut estate {
                Some(estate) => Some(estate.claim(&memory)),
                None => settings
                    .may_hand_over
                    .then(|| umem::Umem::file(layout.frames(), frame_size).map_err(no_file)),
            };
            layout.memory = file.transpose()?.map(Arc::new);
            self.memories.extend(layout.memory.clone().map(|file| (memory, file)));
            let bound = workers.spawn(core, seat, move || XdpWorker::new(&layout))?;
            for (queue, socket) in queues.iter().zip(bound) {
                let steering = &self.steering[usize::from(queue.interface)];
                steering.enter(queue, &socket.fd)?;
                let copying = if socket.zero_copy { "zero-copy" } else { "copy" };
                let (link, id, mode) = (&queue.link.name, queue.id, steering.mode());
                tracing::info!("{link} queue {id}: {mode} XDP, {copying} mode, core {core}");
                self.sockets.push((name(queue), Arc::new(socket.fd)));
            }
        }
        Ok(())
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
        if self.host_ports.is_taken(pinhole.socket_address(), Instant::now()) {
            return Err(io::ErrorKind::AddrInUse.into());
        }
        self.steering(pinhole).set_open(pinhole, true);
        Ok(())
    }

    fn close(&mut self, pinhole: Pinhole) {
        if !self.vlans.is_tagged(pinhole.realm) {
            self.steering(pinhole).set_open(pinhole, false);
        }
    }

    fn exit(&mut self, from: Pinhole, own: IpAddr, to: IpAddr) -> Exit {
        let tagged = self.vlans.exit(from.realm, own, to, self.paths.links());
        tagged
            .unwrap_or_else(|| self.paths.exit(self.interface_of[usize::from(from.realm)], own, to))
    }

    fn poll(&mut self, now: Instant) -> bool {
        self.vlans.poll(now, self.paths.links())
    }

    fn handle_change(&mut self, change: &Change) -> bool {
        let changed = self.paths.handle_change(change);
        self.router.iter_mut().for_each(|router| router.stale |= changed);
        changed
    }

    fn set_standby(&mut self, is_standby: bool) {
        self.is_standby.store(is_standby, Relaxed);
        self.paths.set_standby(is_standby);
        self.vlans.set_standby(is_standby, self.paths.links());
    }

    fn tick(&mut self, now: Instant) {
        if let Some(router) = &mut self.router {
            if router.stale
                && let Err(error) = router.reload(&mut self.paths)
            {
                tracing::error!("transit keeps its old routes: {error}");
            }
            router.routing.expire(now);
        }
        self.paths.tick(now);
    }

    fn expect_transit(&mut self, address: IpAddr) {
        self.router.iter_mut().for_each(|router| router.routing.resolve(address, &mut self.paths));
    }

    fn take_fib(&mut self) -> Option<Fib> {
        self.router.as_mut()?.routing.take_fib()
    }

    fn bequeath(&self) -> Bequest {
        let own = self
            .sockets
            .iter()
            .chain(&self.memories)
            .map(|(name, fd)| (name.clone(), fd.clone() as Arc<dyn AsFd>));
        own.chain(self.steering.iter().map(Steering::bequeath)).collect()
    }

    fn succeed(&mut self) -> io::Result<()> {
        self.steering.iter_mut().try_for_each(Steering::succeed)
    }

    fn add_counts(&self, counts: &mut Counts) {
        counts.add_dropped(
            DropReason::RxOverrun,
            self.sockets.iter().map(|(_, socket)| socket::receive_drops(socket)).sum(),
        );
        counts.add_dropped(
            DropReason::LaterFragment,
            self.steering.iter().map(Steering::later_fragments).sum(),
        );
    }
}
