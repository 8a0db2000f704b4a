//! Ties the workers to the interfaces. It owns the attached programs, deals the receive queues out
//! to the workers, and keeps the control side's copy of each socket, for statistics and for a
//! handover.

use std::collections::BTreeSet;
use std::io;
use std::os::fd::{AsFd, OwnedFd};
use std::sync::Arc;
use std::sync::atomic::AtomicBool;

use tidegate_shared::InterfaceId;

use super::attachment::Attachment;
use super::deafness::Finding;
use super::driver::Driver;
use super::frame_format::FrameFormat;
use super::packet_socket::PacketSocket;
use super::rings::{Binder, Bound, Layout, Queue, Rings};
use super::umem::Umem;
use super::worker::{RingChannel, XdpWorker};
use super::{checks, socket};
use crate::host::{Link, ethtool};
use crate::worker::{WorkerContext, Workers};
use crate::{HandoverFds, InheritedFds, Settings, StartError};

/// The control side's share of one worker.
struct WorkerSockets {
    channel: RingChannel,
    sockets: Vec<Bound>,
    format: FrameFormat,
    /// The file that holds the frames, and its name among the handover descriptors.
    memory: Option<(String, Arc<OwnedFd>)>,
}

pub(super) struct Bindings {
    settings: Settings,
    /// For each interface, its program.
    attachments: Vec<Attachment>,
    /// By interface: its receive queues, as counted when the program was attached.
    queues: Vec<u32>,
    workers: Vec<WorkerSockets>,
    /// What the kernel had dropped on the sockets that have been closed.
    earlier_drops: u64,
    packet_socket: Option<Arc<PacketSocket>>,
}

/// `worker` counts from 0. This name and the next are a contract between versions.
fn socket_name(worker: usize, Queue { id, link, .. }: &Queue, ring_size: u32) -> String {
    let (number, name) = (worker + 1, &link.name);
    format!("socket of worker {number} for queue {id} of {name}, with rings of {ring_size}")
}

fn memory_name(worker: usize, layout: &Layout) -> String {
    let (number, frames) = (worker + 1, layout.frames());
    format!("memory of worker {number} for {frames} {}", format_name(layout.format))
}

/// The kernel does not tell whether a socket is multi-buffer, so the name does. A version that
/// knows no such sockets does not find their memory, and refuses the upgrade.
fn format_name(format: FrameFormat) -> String {
    let ending = if format == FrameFormat::MultiBuffer { ", multi-buffer" } else { "" };
    format!("frames of {} bytes{ending}", format.frame_size())
}

/// The format of a predecessor's frames. An MTU may have changed since it chose that.
fn inherited_format(worker: usize, inherited: &InheritedFds) -> Option<FrameFormat> {
    let prefix = format!("memory of worker {} for ", worker + 1);
    let name = inherited.0.keys().find(|name| name.starts_with(&prefix))?;
    FrameFormat::ALL.into_iter().find(|&format| name.ends_with(&format_name(format)))
}

/// The [`Layout::nic_frames`] with which a predecessor has made this worker's memory. It may be a
/// version that had none, or the NIC's rings may have changed since.
fn inherited_nic_frames(worker: usize, layout: &Layout, inherited: &InheritedFds) -> Option<u32> {
    let prefix = format!("memory of worker {} for ", worker + 1);
    let rest = inherited.0.keys().find_map(|name| name.strip_prefix(&prefix))?;
    let frames: u32 = rest.split(' ').next()?.parse().ok()?;
    let queues = layout.queues.len() as u32;
    frames.checked_sub(layout.frames() - queues * layout.nic_frames)?.checked_div(queues)
}

fn new_memory(worker: usize, layout: &Layout) -> Result<Arc<OwnedFd>, StartError> {
    Umem::file(layout.frames(), layout.format.frame_size()).map(Arc::new).map_err(|error| {
        let cause = format!("cannot make the {}: {error}", memory_name(worker, layout));
        StartError::new(cause, "lower dataplane.ring_size")
    })
}

impl Bindings {
    pub(super) fn new(settings: &Settings, attachments: Vec<Attachment>) -> Self {
        let (settings, queues) = (settings.clone(), vec![0; attachments.len()]);
        let packet_socket = PacketSocket::open().map(Arc::new).inspect_err(|error| {
            tracing::warn!("cannot open a packet socket, so a packet that is too long for AF_XDP will count as tx_failed: {error}");
        });
        let packet_socket = packet_socket.ok();
        Self { settings, attachments, queues, workers: Vec::new(), earlier_drops: 0, packet_socket }
    }

    pub(super) fn start_workers(
        &mut self,
        links: &[Link],
        contexts: Vec<WorkerContext>,
        workers: &mut Workers,
        is_standby: &Arc<AtomicBool>,
        mut inherited: Option<InheritedFds>,
    ) -> Result<(), StartError> {
        for (link, interface) in links.iter().zip(0..) {
            self.count_queues(interface, link)?;
        }
        let links = Vec::from_iter(links.iter().cloned().map(Some));
        let Settings { ring_size, sleeps, may_hand_over, .. } = self.settings;
        for (worker, context) in contexts.into_iter().enumerate() {
            let mut layout = self.layout(worker, &links);
            // What the first worker could not get, the next need not reset the NICs for.
            layout.force_copy |= self.sockets().any(|one| !one.zero_copy);
            if let Some(inherited) = &inherited {
                layout.nic_frames = inherited_nic_frames(worker, &layout, inherited).unwrap_or(0);
                layout.format = inherited_format(worker, inherited).unwrap_or(layout.format);
            }
            let name = memory_name(worker, &layout);
            if let Some(inherited) = &mut inherited {
                let claim = |queue| inherited.claim(&socket_name(worker, queue, ring_size));
                layout.inherited = layout.queues.iter().map(claim).collect::<Result<_, _>>()?;
                layout.memory = Some(Arc::new(inherited.claim(&name)?));
            } else if may_hand_over {
                layout.memory = Some(new_memory(worker, &layout)?);
            }
            let (memory, format, is_standby) =
                (layout.memory.clone(), layout.format, is_standby.clone());
            let (channel, sockets) =
                workers.spawn(self.settings.cores[worker], context, move || {
                    let (rings, sockets) = Rings::new(&layout)?;
                    let (worker, channel) = XdpWorker::new(rings, sleeps, is_standby);
                    Ok((worker, (channel, sockets)))
                })?;
            sockets.iter().try_for_each(|socket| self.enter(worker, socket, format))?;
            let memory = memory.map(|file| (name, file));
            self.workers.push(WorkerSockets { channel, sockets, format, memory });
        }
        // Only a predecessor's frames can be too small.
        if self.workers.iter().any(|worker| worker.format == FrameFormat::HalfPage) {
            let cuts =
                |one: &&Bound| one.zero_copy && Driver::of(&one.queue.link).needs_page_frames();
            if let Some(Bound { queue, .. }) = self.sockets().find(cuts) {
                tracing::error!(
                    "with the running gateway's frames, {} loses packets of over 1024 bytes; restart the gateway",
                    queue.link.name
                );
            }
        }
        let errors =
            BTreeSet::from_iter(self.sockets().filter_map(|one| one.polling_error.as_ref()));
        for error in errors {
            tracing::info!("queues are served by interrupts, and not busy-polled: {error}");
        }
        Ok(())
    }

    fn sockets(&self) -> impl Iterator<Item = &Bound> {
        self.workers.iter().flat_map(|worker| &worker.sockets)
    }

    fn count_queues(&mut self, interface: InterfaceId, link: &Link) -> Result<(), StartError> {
        let queues = ethtool::receive_queues(link);
        self.queues[usize::from(interface)] = queues;
        checks::enough_queues(link, queues, self.settings.cores.len())
    }

    /// Deals every queue of every interface out to the workers, and gives one worker's share.
    fn layout(&self, worker: usize, links: &[Option<Link>]) -> Layout {
        let mut queues = Vec::new();
        for ((link, &count), interface) in links.iter().zip(&self.queues).zip(0..) {
            let Some(link) = link else { continue };
            let own = (worker as u32..count).step_by(self.settings.cores.len());
            let is_generic = self.attachments[usize::from(interface)].is_generic();
            queues.extend(own.map(|id| Queue { interface, link: link.clone(), id, is_generic }));
        }
        let Settings { ring_size, busy_poll, .. } = self.settings;
        let format = FrameFormat::for_drivers(links.iter().flatten());
        // A driver may grant zero-copy under a generic program, which would never see its frames.
        let force_copy = queues.iter().any(|queue| queue.is_generic);
        let nic_frames = if force_copy { 0 } else { checks::nic_frames(links.iter().flatten()) };
        Layout {
            queues,
            format,
            ring_size,
            nic_frames,
            force_copy,
            busy_poll,
            memory: None,
            inherited: Vec::new(),
            packet_socket: self.packet_socket.clone(),
        }
    }

    /// Has the program redirect the socket's queue to it.
    fn enter(
        &self,
        worker: usize,
        Bound { queue, fd, zero_copy, .. }: &Bound,
        format: FrameFormat,
    ) -> Result<(), StartError> {
        let attachment = &self.attachments[usize::from(queue.interface)];
        attachment.enter(queue, fd, format)?;
        let copying = if *zero_copy { "zero-copy" } else { "copy" };
        let (link, id, core) = (&queue.link.name, queue.id, self.settings.cores[worker]);
        let parts = if format == FrameFormat::MultiBuffer { ", multi-buffer" } else { "" };
        tracing::info!(
            "{link} queue {id}: {} XDP, {copying} mode{parts}, core {core}",
            attachment.mode()
        );
        Ok(())
    }

    /// Whether an interface has got a queue that has no socket, or an MTU for which there is a
    /// better format.
    pub(super) fn is_outgrown(&self, interface: InterfaceId, link: &Link) -> bool {
        let bound = self.sockets().filter(|one| one.queue.interface == interface).count();
        let format = FrameFormat::for_links([link]);
        self.workers.iter().any(|worker| worker.format < format)
            || ethtool::channels(&link.name)
                .is_ok_and(|all| all.receive.saturating_add(all.combined) as usize > bound)
    }

    /// Compares what each socket of an interface has got with what `redirected` gives for its queue.
    pub(super) fn look(
        &mut self,
        interface: InterfaceId,
        redirected: impl Fn(u32) -> Option<u64>,
    ) -> Vec<(u32, Finding)> {
        let sockets = self.workers.iter_mut().flat_map(|worker| &mut worker.sockets);
        let look = |Bound { queue, fd, counts, tally, .. }: &mut Bound| {
            (queue.id, tally.look(counts, socket::receive_drops(fd), || redirected(queue.id)))
        };
        sockets.filter(|one| one.queue.interface == interface).map(look).collect()
    }

    /// Attaches to an interface that was made again or is outgrown, and gives every worker new rings
    /// on all of `links`. It blocks, and moves the calling thread from core to core.
    ///
    /// The old UMEMs cannot be kept, because a removed driver never hands back the frames that it
    /// held. An error leaves the workers as they were. Otherwise it gives the interfaces that have
    /// lost their sockets.
    pub(super) fn reattach(
        &mut self,
        interface: InterfaceId,
        link: &Link,
        links: &[Option<Link>],
    ) -> Result<Vec<(InterfaceId, StartError)>, StartError> {
        if let Some(problem) = checks::not_ethernet(link) {
            return Err(problem);
        }
        self.attachments[usize::from(interface)].attach(link)?;
        self.count_queues(interface, link)?;
        let mut layouts = Vec::new();
        for (worker, old) in self.workers.iter().enumerate() {
            let mut layout = self.layout(worker, links);
            layout.memory = old.memory.as_ref().map(|_| new_memory(worker, &layout)).transpose()?;
            layouts.push(layout);
        }
        // The queues that are new are bound first, so that a failure there disturbs no other.
        let mut binders = Vec::new();
        for (worker, (layout, old)) in layouts.iter().zip(&self.workers).enumerate() {
            self.move_to_core_of(worker);
            // One driver without zero-copy decides for all, and it may be that of another interface.
            let force_copy = layout.force_copy || old.sockets.iter().any(|one| !one.zero_copy);
            let mut binder = Binder::new(layout, force_copy)?;
            binder.bind_beside(interface, &old.sockets)?;
            binders.push(binder);
        }
        let mut failures = Vec::new();
        for (worker, (binder, layout)) in binders.into_iter().zip(&layouts).enumerate() {
            self.move_to_core_of(worker);
            failures.extend(self.replace_rings(worker, binder, layout));
        }
        Ok(failures)
    }

    /// Memory is local to the core that first touches it. Elsewhere it is only slower.
    fn move_to_core_of(&self, worker: usize) {
        core_affinity::set_for_current(core_affinity::CoreId { id: self.settings.cores[worker] });
    }

    /// The worker relays nothing while this runs, because a queue takes one socket at a time.
    fn replace_rings<'l>(
        &mut self,
        worker: usize,
        mut binder: Binder<'l>,
        layout: &'l Layout,
    ) -> Vec<(InterfaceId, StartError)> {
        let own = &mut self.workers[worker];
        drop(own.channel.exchange(None));
        let mut old = std::mem::take(&mut own.sockets);
        self.earlier_drops += old.iter().map(|one| socket::receive_drops(&one.fd)).sum::<u64>();
        // Closing a socket waits for the kernel, so those that are not in the way are closed last.
        old.retain(|one| layout.queues.iter().all(|new| new.link.index != one.queue.link.index));

        let bind_all = |binder: &mut Binder<'_>| {
            let refusal = |interface| Some((interface, binder.bind(interface).err()?));
            Vec::from_iter(layout.interfaces().into_iter().filter_map(refusal))
        };
        let mut refusals = bind_all(&mut binder);
        // A driver that had zero-copy may have none for the new format.
        if !binder.is_copy_forced()
            && refusals.iter().any(|(_, refusal)| refusal.may_be_cured_by_copying())
            && let Ok(copying) = Binder::new(layout, true)
        {
            binder = copying;
            refusals = bind_all(&mut binder);
        }
        let mut failures =
            Vec::from_iter(refusals.into_iter().map(|(id, refusal)| (id, refusal.into())));
        let (rings, sockets) = binder.finish();
        for socket in &sockets {
            if let Err(problem) = self.enter(worker, socket, layout.format) {
                failures.push((socket.queue.interface, problem));
            }
        }
        let own = &mut self.workers[worker];
        own.channel.exchange(Some(rings));
        (own.sockets, own.format) = (sockets, layout.format);
        own.memory = layout.memory.clone().map(|file| (memory_name(worker, layout), file));
        failures
    }

    pub(super) fn receive_drops(&self) -> u64 {
        self.earlier_drops + self.sockets().map(|one| socket::receive_drops(&one.fd)).sum::<u64>()
    }

    pub(super) fn export_fds(&self) -> HandoverFds {
        let mut fds = HandoverFds::new();
        for (worker, WorkerSockets { sockets, memory, .. }) in self.workers.iter().enumerate() {
            let name = |queue| socket_name(worker, queue, self.settings.ring_size);
            let all = sockets.iter().map(|one| (name(&one.queue), one.fd.clone()));
            fds.extend(all.chain(memory.clone()).map(|(name, fd)| (name, fd as Arc<dyn AsFd>)));
        }
        fds.extend(self.attachments.iter().filter_map(Attachment::export_fds));
        fds
    }

    /// Whether an upgrade is under way, in which two processes hold the sockets.
    pub(super) fn is_shared(&self) -> bool {
        self.attachments.iter().any(Attachment::is_shared)
    }

    pub(super) fn resume(&mut self) -> io::Result<()> {
        self.attachments.iter_mut().try_for_each(Attachment::resume)
    }
}
