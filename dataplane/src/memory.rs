//! A back end that runs the shipped pipeline over frames in ordinary memory, for tests and
//! benchmarks. It starts no thread and touches nothing of the host: the caller supplies the frames
//! and the time.

use std::io;
use std::net::IpAddr;
use std::sync::Arc;
use std::time::Duration;

use tidegate_shared::{AddressMask, Marking, Pinhole, Realm, interfaces, wide};

use crate::Dataplane;
use crate::backend::Backend;
use crate::egress::{Exit, LinkExit, NextHop};
use crate::packet::{Extent, Framing, PacketBuffer};
use crate::pipeline::{Output, Received};
use crate::publisher::RuleStore;
use crate::settings::{Role, TransitSettings};
use crate::sys::prefetch;
use crate::transit::{Fib, FibLink, FibRoute};
use crate::worker::{WorkerContext, Workers};

pub const OWN_MAC: [u8; 6] = [2, 0, 0, 0, 0, 1];
pub const NEXT_HOP_MAC: [u8; 6] = [2, 0, 0, 0, 0, 2];

/// Not a power of two, so that frames do not all fall in the same cache sets.
const STRIDE: usize = 2048 + 128;
const HEADROOM: usize = 128;

/// A data plane whose workers the caller drives. Each link has an MTU of 1500
/// and one router.
pub fn start(realms: &[Realm], workers: usize) -> (Dataplane, Vec<MemoryWorker>) {
    start_routing(realms, &TransitSettings::default(), &[], workers)
}

/// A destination's prefix, the interface that leads to it, and the path's MTU.
pub type StaticRoute = (IpAddr, u8, u16, u16);

/// The same, with transit. The first route that matches is taken.
pub fn start_routing(
    realms: &[Realm],
    transit: &TransitSettings,
    routes: &[StaticRoute],
    workers: usize,
) -> (Dataplane, Vec<MemoryWorker>) {
    let (store, contexts) = RuleStore::new(realms, transit, workers);
    let interface_of = store.interface_of.clone();
    let router = Arc::<NextHop>::default();
    router.set(Some(NEXT_HOP_MAC));
    let link = |name: &String| {
        let own = realms
            .iter()
            .filter(|realm| realm.interface == *name)
            .flat_map(|realm| &realm.addresses);
        let first = |ipv6| own.clone().find(|own| own.is_ipv6() == ipv6).copied().map(wide);
        FibLink { mac: OWN_MAC, ipv4: first(false), ipv6: first(true) }
    };
    let mut fib = Fib::default();
    fib.links = interfaces(realms, &transit.interfaces).iter().map(link).collect();
    for (&(address, length, interface, mtu), target) in routes.iter().zip(0..) {
        // The table takes the longest match, so a route that an earlier one hides is left out.
        let is_hidden = (0..=length).any(|shorter| fib.prefixes.get((address, shorter)).is_some());
        if !is_hidden && AddressMask::prefix(address, length.into()).is_some() {
            let via = Some(router.clone());
            fib.set_target(target, FibRoute { interface: Some(interface), mtu, via });
            fib.prefixes.insert((address, length), target);
        }
    }
    let plane = Dataplane::new(
        store,
        Box::new(OneRouter {
            next_hop: router,
            fib: Some(fib),
            routes: routes.into(),
            realms: realms.into(),
            interface_of,
        }),
        Workers::default(),
        None,
        Vec::new(),
        Role::Active,
    );
    (plane, contexts.into_iter().map(MemoryWorker).collect())
}

/// A back end on which every Remote is reached through the same next hop.
struct OneRouter {
    next_hop: Arc<NextHop>,
    fib: Option<Fib>,
    routes: Vec<StaticRoute>,
    realms: Vec<Realm>,
    interface_of: Vec<u16>,
}

impl Backend for OneRouter {
    fn open(&mut self, _: Pinhole) -> io::Result<()> {
        Ok(())
    }

    fn close(&mut self, _: Pinhole) {}

    fn interface_to(&self, address: IpAddr) -> Option<u16> {
        let holds = |route: &&StaticRoute| {
            AddressMask::prefix(route.0, route.1.into())
                .is_some_and(|prefix| prefix.matches(&wide(address)))
        };
        self.routes.iter().find(holds).map(|route| route.2)
    }

    fn take_fib(&mut self) -> Option<Fib> {
        self.fib.take()
    }

    fn exit(&mut self, from: Pinhole, _: IpAddr, _: std::net::SocketAddr, _: Marking) -> Exit {
        let (interface, next_hop) =
            (self.interface_of[usize::from(from.realm)], self.next_hop.clone());
        match &self.realms[usize::from(from.realm)].vlan {
            Some(vlan) => Exit::tagged(interface, 1500, OWN_MAC, next_hop, vlan),
            None => Exit::Link(LinkExit { interface, mtu: 1500, source: OWN_MAC, next_hop }),
        }
    }
}

/// A worker without a thread. It runs only within the calls of its methods.
pub struct MemoryWorker(WorkerContext);

impl MemoryWorker {
    /// Runs some of `frames` as one burst, `now` after the start.
    pub fn run(&mut self, frames: &mut FramePool, burst: std::ops::Range<usize>, now: Duration) {
        let buffers = &mut frames.buffers[burst.clone()];
        let slots = &mut frames.slots[burst];
        for buffer in &*buffers {
            prefetch(&raw const buffer.0[HEADROOM]);
        }
        let guard = self.0.reader.enter();
        self.0.pipeline.run(&guard, now.into(), &mut MemoryBurst { buffers, slots, sent: None });
    }

    /// Handles one frame from an interface. Gives each frame that leaves, with its interface.
    pub fn receive(&mut self, frame: &[u8], interface: u16, now: Duration) -> Vec<(u16, Vec<u8>)> {
        let mut pool = FramePool::new(1);
        pool.write(0, frame);
        let mut burst = MemoryBurst {
            buffers: &mut pool.buffers,
            slots: &mut pool.slots,
            sent: Some(Vec::new()),
        };
        let guard = self.0.reader.enter();
        self.0.pipeline.route(&guard, now.into(), interface, &mut burst);
        if burst.slots[0].extent != Extent::default() {
            self.0.pipeline.run(&guard, now.into(), &mut burst);
        }
        burst.sent.unwrap_or_default()
    }

    /// Runs an empty burst. Gives the frames that the shaper lets go by `now`.
    pub fn release(&mut self, now: Duration) -> Vec<(u16, Vec<u8>)> {
        let mut burst = MemoryBurst { buffers: &mut [], slots: &mut [], sent: Some(Vec::new()) };
        self.0.pipeline.run(&self.0.reader.enter(), now.into(), &mut burst);
        burst.sent.unwrap_or_default()
    }

    /// Starts a burst and stays in it, as a preempted worker would, until the result is dropped.
    pub fn stall(&mut self) -> impl Sized {
        self.0.reader.enter()
    }
}

#[derive(Clone)]
#[repr(align(64))]
struct Buffer([u8; STRIDE]);

#[derive(Clone, Default)]
struct Slot {
    extent: Extent,
    sent_on: Option<u16>,
}

/// Buffers for frames, which stand in for a UMEM.
pub struct FramePool {
    buffers: Vec<Buffer>,
    slots: Vec<Slot>,
}

impl FramePool {
    pub fn new(frames: usize) -> Self {
        Self { buffers: vec![Buffer([0; STRIDE]); frames], slots: vec![Slot::default(); frames] }
    }

    /// Stores a received frame of at most 2048 bytes.
    pub fn write(&mut self, index: usize, frame: &[u8]) {
        let extent = Extent { start: HEADROOM, end: HEADROOM + frame.len() };
        self.buffers[index].0[extent.start..extent.end].copy_from_slice(frame);
        self.slots[index] = Slot { extent, sent_on: None };
    }

    /// The realm on whose link the frame left, and what it had become.
    pub fn sent(&self, index: usize) -> Option<(u16, &[u8])> {
        let Slot { extent, sent_on } = &self.slots[index];
        sent_on.map(|realm| (realm, &self.buffers[index].0[extent.start..extent.end]))
    }
}

/// Some frames of a pool, as the pipeline sees them.
struct MemoryBurst<'p> {
    buffers: &'p mut [Buffer],
    slots: &'p mut [Slot],
    /// Copies of what is sent, if they are wanted.
    sent: Option<Vec<(u16, Vec<u8>)>>,
}

impl MemoryBurst<'_> {
    #[cold]
    #[inline(never)]
    fn record(&mut self, index: usize, interface: u16) {
        let Extent { start, end } = self.slots[index].extent;
        if let Some(sent) = &mut self.sent {
            sent.push((interface, self.buffers[index].0[start..end].into()));
        }
    }
}

impl Received for MemoryBurst<'_> {
    const FRAMING: Framing = Framing::Frame;

    fn len(&self) -> usize {
        self.slots.len()
    }

    #[inline]
    fn buffer(&mut self, index: usize) -> PacketBuffer<'_> {
        PacketBuffer { bytes: &mut self.buffers[index].0, extent: &mut self.slots[index].extent }
    }
}

impl Output<'_> for MemoryBurst<'_> {
    #[inline(always)]
    fn transmit(&mut self, index: usize, interface: u16) -> bool {
        self.slots[index].sent_on = Some(interface);
        if self.sent.is_some() {
            self.record(index, interface);
        }
        true
    }

    fn transmit_copy(&mut self, frame: &[u8], interface: u16) -> bool {
        self.sent.as_mut().map(|sent| sent.push((interface, frame.into()))).is_some()
    }
}
