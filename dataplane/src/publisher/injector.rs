//! The way back from a helper thread to the workers.
//!
//! Only workers can send on AF_XDP, so a helper hands its datagrams to them, through one bounded
//! queue for each. The helper's end touches no rule and takes no lock.

use std::net::SocketAddr;
use std::sync::Arc;

use tidegate_shared::{Pinhole, Realm};

use super::Dataplane;
use crate::backend::WorkerWaker;
use crate::packet::{Envelope, PacketMeta};
use crate::queue::{Injected, PacketBytes, PacketQueue};
use crate::table::Table;

/// Datagrams that may wait for one worker.
const QUEUE: usize = 256;
const HOP_LIMIT: u8 = 64;

/// Hands datagrams to the workers from any thread.
#[derive(Clone)]
pub struct Injector {
    table: Arc<Table>,
    workers: usize,
    /// For each realm, its VLAN or 0.
    vlans: Arc<[u16]>,
    waker: Option<WorkerWaker>,
}

impl Dataplane {
    pub(crate) fn injector(&self) -> Injector {
        Injector {
            table: self.core.table.clone(),
            workers: self.core.counters.len(),
            vlans: self.core.realms.iter().map(Realm::vlan_id).collect(),
            waker: self.backend.worker_waker(),
        }
    }
}

impl Injector {
    /// Has a worker treat `payload` as a datagram that has just come to `pinhole` from `source`. So
    /// it is filtered, gated, policed and counted like any other, and leaves by the flow's branches.
    /// One pinhole's datagrams keep their order. A sleeping AF_XDP worker finds them within 20 ms.
    ///
    /// Returns `false` if the queue is full, the payload is over 2048 bytes, the realm is unknown, or
    /// the two addresses are of different families.
    pub fn inject(&self, source: SocketAddr, pinhole: Pinhole, payload: &[u8]) -> bool {
        let (Some(&vlan), Some(bytes), Some(worker)) = (
            self.vlans.get(usize::from(pinhole.realm)),
            PacketBytes::whole(payload),
            usize::from(pinhole.port / 2).checked_rem(self.workers),
        ) else {
            return false;
        };
        let to = pinhole.socket_address();
        if source.is_ipv6() != to.is_ipv6() {
            return false;
        }
        let envelope = Envelope { from: source, to, traffic_class: 0, hop_limit: HOP_LIMIT };
        let meta = PacketMeta { vlan, ..PacketMeta::without_frame(envelope, payload.len() as u16) };
        let new_queues = || (0..self.workers).map(|_| PacketQueue::new(QUEUE)).collect();
        let queue = &self.table.injected.get_or_init(new_queues)[worker];
        let is_queued = queue.push_with(|| Injected { meta, payload: bytes });
        if is_queued && let Some(wake) = &self.waker {
            wake(worker);
        }
        is_queued
    }
}
