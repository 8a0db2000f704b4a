//! Sends what the handshake thread has to say, from a call's port and by the way that its media
//! would take. Only workers can send on AF_XDP, so a finished frame is handed to one of them.

use tidegate_handshake::Datagram;
use tidegate_shared::{Marking, Target};

use super::Dataplane;
use crate::egress::Exit;
use crate::packet::Envelope;

impl Dataplane {
    /// A datagram that cannot be sent is lost, and its protocol repeats it.
    pub(crate) fn send_handshakes(&mut self) {
        for Datagram { from, to, dscp, payload } in self.handshakes.take_datagrams() {
            let has_rule =
                |slot| self.store.writer.view(&self.store.table.rules).get(slot).is_some();
            if to.is_ipv6() != from.address.is_ipv6() || !self.slot(from).is_some_and(has_rule) {
                continue;
            }
            let target = Target { from, to, marking: Marking::Set(dscp), priority: None };
            let route = self.compiler(&[]).route(target);
            let (table, workers) = (&self.store.table, self.store.counters.len());
            let Some(worker) = usize::from(from.port / 2).checked_rem(workers) else { continue };
            if let Exit::Hairpin { vlan } = route.exit {
                let envelope =
                    Envelope { from: from.socket_address(), to, traffic_class: 0, hop_limit: 64 };
                table.inject(worker, workers, envelope, vlan, &payload);
                self.backend.worker_waker().inspect(|wake| wake(worker));
                continue;
            }
            let queue = |frame: &[u8], interface| {
                table.injections(workers)[worker].push_frame(frame, interface)
            };
            if let Err(cause) = self.own_sender.send(&route, &payload, queue) {
                tracing::debug!(%from, %to, cause = cause.name(), "a handshake's datagram is lost");
            }
        }
    }
}
