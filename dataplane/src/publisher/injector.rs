//! The way back from a helper thread to the workers.
//!
//! Only workers can send on AF_XDP, so a helper hands its datagrams to them, through one bounded
//! queue for each. The helper's end touches no rule and takes no lock.

use std::net::SocketAddr;
use std::sync::Arc;

use tidegate_shared::{Pinhole, Realm};

use super::Dataplane;
use crate::backend::WorkerWaker;
use crate::packet::Envelope;
use crate::table::Table;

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
            table: self.store.table.clone(),
            workers: self.store.counters.len(),
            vlans: self.store.realms.iter().map(Realm::vlan_id).collect(),
            waker: self.backend.worker_waker(),
        }
    }
}

impl Injector {
    /// Has a worker treat `payload` as a datagram that has just come to `pinhole` from `source`. So
    /// it is filtered, gated, policed and counted like any other, and leaves by the flow's branches.
    /// One pinhole's datagrams keep their order.
    ///
    /// Returns `false` if the queue is full, the payload is over 9216 bytes, the realm is unknown, or
    /// the two addresses are of different families.
    pub fn inject(&self, source: SocketAddr, pinhole: Pinhole, payload: &[u8]) -> bool {
        let (Some(&vlan), Some(worker)) = (
            self.vlans.get(usize::from(pinhole.realm)),
            usize::from(pinhole.port / 2).checked_rem(self.workers),
        ) else {
            return false;
        };
        let to = pinhole.socket_address();
        if source.is_ipv6() != to.is_ipv6() {
            return false;
        }
        let envelope = Envelope { from: source, to, traffic_class: 0, hop_limit: HOP_LIMIT };
        let is_queued = self.table.inject(worker, self.workers, envelope, vlan, payload);
        if is_queued && let Some(wake) = &self.waker {
            wake(worker);
        }
        is_queued
    }
}

#[cfg(test)]
mod tests {
    use std::net::UdpSocket;
    use std::time::Duration;

    use tidegate_shared::{EndpointFilter, FlowRule, Marking, MediaPlane, Policer, Target};

    use super::*;
    use crate::{BackendChoice, Settings};

    #[test]
    fn a_sleeping_io_uring_worker_is_woken_to_send_a_helpers_datagram() {
        let phone = UdpSocket::bind("127.0.0.1:0").unwrap();
        let to = phone.local_addr().unwrap();
        let realm = Realm {
            name: "access".into(),
            interface: "lo".into(),
            addresses: vec![[127, 0, 0, 77].into()],
            ports: 20_000..=20_099,
            vlan: None,
        };
        let core = core_affinity::get_core_ids().unwrap()[0].id;
        let settings = Settings::new(BackendChoice::IoUring, vec![core]);
        let mut plane = crate::start(&settings, std::slice::from_ref(&realm)).unwrap();
        let mut pinholes =
            realm.ports.map(|port| Pinhole { realm: 0, address: realm.addresses[0], port });
        let pinhole = pinholes.find(|&pinhole| plane.open(pinhole).is_ok()).unwrap();
        let rule = FlowRule {
            source: EndpointFilter::ANY,
            options: None,
            gate_open: true,
            policer: Policer::default(),
            target: Some(Target { from: pinhole, to, marking: Marking::Copy, priority: None }),
            state: Arc::default(),
        };
        plane.install(pinhole, rule);
        phone.set_read_timeout(Some(Duration::from_secs(10))).unwrap();
        // Nothing else wakes the worker, because `maintain` is not called.
        for number in 0..20 {
            assert!(plane.injector().inject(to, pinhole, &[number]));
            let mut buffer = [0; 4];
            assert_eq!(phone.recv_from(&mut buffer).unwrap(), (1, pinhole.socket_address()));
            assert_eq!(buffer[0], number);
        }
    }
}
