//! Takes from the kernel what it receives for the calls of untagged realms, and hands that to the
//! workers: datagrams that came in fragments, those of local peers, and any that the XDP program
//! could not redirect.
//!
//! No socket is bound to a pinhole on AF_XDP. So a second BPF program gives all such datagrams to one
//! socket for each family, which a helper thread reads. The kernel's limits on reassembly, those
//! sockets' buffers and the workers' queues bound what can wait.

mod program;
mod reader;

use std::fs::File;
use std::io;
use std::net::IpAddr;
use std::os::fd::OwnedFd;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::thread::{self, JoinHandle};

use nix::sys::eventfd::{EfdFlags, EventFd};
use reader::{Losses, Reader};
use tidegate_shared::DropCause;

use super::bpf::{Map, attach_socket_lookup};
use crate::Counts;
use crate::host::Reach;
use crate::table::Table;
use crate::worker::drop_capabilities;

pub(super) struct Intake {
    /// The program's. `None` once the intake has stopped.
    link: Option<OwnedFd>,
    /// Until `start`.
    reader: Option<Reader>,
    thread: Option<JoinHandle<()>>,
    stop: Arc<EventFd>,
    losses: Arc<Losses>,
}

impl Intake {
    /// `interfaces` has each one's untagged addresses and its XDP program's map of ports. It gives
    /// `None` if there is no such address. Until `start`, datagrams wait in the sockets.
    pub(super) fn new(
        interfaces: &[(&[IpAddr], &Map)],
        reach: Arc<Reach>,
        table: Arc<Table>,
        workers: usize,
    ) -> io::Result<Option<Self>> {
        let mut addresses = interfaces.iter().flat_map(|&(addresses, _)| addresses).peekable();
        if addresses.peek().is_none() {
            return Ok(None);
        }
        let (map, losses) = (Map::kernel_sockets(2)?, Arc::<Losses>::default());
        let mut reader = Reader::new(reach, table, workers, losses.clone());
        for ipv6 in [false, true] {
            if addresses.clone().any(|address| address.is_ipv6() == ipv6) {
                map.set_socket(program::socket_key(ipv6), reader.open_socket(ipv6)?)?;
            }
        }
        let namespace = File::open("/proc/thread-self/ns/net")?;
        let link = attach_socket_lookup(&program::assemble(interfaces, &map), namespace)?;
        let stop = Arc::new(EventFd::from_flags(EfdFlags::EFD_CLOEXEC)?);
        Ok(Some(Self { link: Some(link), reader: Some(reader), thread: None, stop, losses }))
    }

    pub(super) fn start(&mut self) -> io::Result<()> {
        let Some(mut reader) = self.reader.take() else { return Ok(()) };
        let stop = self.stop.clone();
        self.thread = Some(thread::Builder::new().name("intake".into()).spawn(move || {
            drop_capabilities();
            if let Err(error) = reader.run(&stop) {
                tracing::error!(%error, "fragments and local peers are no longer received");
            }
        })?);
        Ok(())
    }

    /// Hands the workers what has already arrived. What arrives from then on goes to a successor.
    pub(super) fn stop(&mut self) {
        self.link = None;
        if let Some(thread) = self.thread.take() {
            let _ = self.stop.write(1);
            // A panic was reported when it happened.
            let _ = thread.join();
        }
    }

    pub(super) fn add_counts(&self, counts: &mut Counts) {
        let Losses { overrun, oversize, wrong_interface } = &*self.losses;
        counts.add_dropped(DropCause::RxOverrun, overrun.load(Relaxed));
        counts.add_dropped(DropCause::Oversize, oversize.load(Relaxed));
        counts.add_dropped(DropCause::WrongInterface, wrong_interface.load(Relaxed));
    }
}

impl Drop for Intake {
    fn drop(&mut self) {
        self.stop();
    }
}
