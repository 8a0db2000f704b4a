//! Hands routed packets of one protocol to the control thread, in place of their next hop. RSVP
//! uses this. Workers know only the protocol's number, and copy its packets into a bounded queue.

use std::net::{IpAddr, Ipv6Addr};

use tidegate_shared::{DropCause, InterfaceId};

use super::parse::IpPacket;
use crate::queue::{PacketBytes, PacketQueue};

/// Packets that may wait. Each interface has its own queue, so that a flood on one leaves the others alone.
const QUEUE: usize = 256;

/// A routed packet that a worker has handed to the control thread.
pub struct Diverted {
    /// Where it came in, and where it would have left.
    pub interfaces: [InterfaceId; 2],
    pub from: IpAddr,
    pub to: IpAddr,
    pub hop_limit: u8,
    payload: PacketBytes,
}

impl Diverted {
    pub fn payload(&self) -> &[u8] {
        self.payload.as_slice()
    }
}

/// The diverted protocol of one interface, and the queue for its packets.
pub(crate) struct Diversion {
    pub(super) protocol: u8,
    pub(crate) queue: PacketQueue<Diverted>,
}

impl Diversion {
    pub(super) fn new(protocol: u8) -> Self {
        Self { protocol, queue: PacketQueue::new(QUEUE) }
    }

    /// Queues a copy for the control thread. Whether or not there is room, the packet itself goes
    /// no further, so the result is the reason under which it is counted.
    pub(super) fn take(
        &self,
        packet: &IpPacket,
        ip: &[u8],
        ingress: InterfaceId,
        egress: InterfaceId,
    ) -> DropCause {
        let payload = ip.get(packet.transport..packet.length).unwrap_or_default();
        if packet.fragment.is_some() || payload.len() > PacketBytes::CAPACITY {
            return DropCause::NotDiverted;
        }
        let is_queued = self.queue.push_with(|| Diverted {
            interfaces: [ingress, egress],
            from: Ipv6Addr::from(packet.tuple.source).to_canonical(),
            to: Ipv6Addr::from(packet.tuple.destination).to_canonical(),
            hop_limit: packet.hop_limit,
            payload: PacketBytes::truncated(payload),
        });
        if is_queued { DropCause::Diverted } else { DropCause::NotDiverted }
    }
}
