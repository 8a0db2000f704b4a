//! Routed packets that the control thread wants in place of their next hop.

use std::net::{IpAddr, Ipv6Addr};

use crossbeam::queue::ArrayQueue;
use tidegate_shared::{DropReason, InterfaceId};

use super::parse::Packet;

const LONGEST: usize = 2048;
/// For each interface, so that a flood on one leaves the others alone.
const QUEUE: usize = 256;

pub struct Diverted {
    /// Where it came in, and where it would have left.
    pub interfaces: [InterfaceId; 2],
    pub from: IpAddr,
    pub to: IpAddr,
    pub hop_limit: u8,
    length: usize,
    bytes: [u8; LONGEST],
}

impl Diverted {
    pub fn payload(&self) -> &[u8] {
        &self.bytes[..self.length]
    }
}

/// One interface's.
pub(crate) struct Diversion {
    pub(super) protocol: u8,
    pub(crate) queue: ArrayQueue<Diverted>,
}

impl Diversion {
    pub(super) fn new(protocol: u8) -> Self {
        Self { protocol, queue: ArrayQueue::new(QUEUE) }
    }

    /// The reason is always one for which the packet goes no further.
    pub(super) fn take(
        &self,
        packet: &Packet,
        ip: &[u8],
        interfaces: [InterfaceId; 2],
    ) -> DropReason {
        let payload = ip.get(packet.transport..packet.length).unwrap_or_default();
        if packet.fragment.is_some() || payload.len() > LONGEST {
            return DropReason::NotDiverted;
        }
        let [from, to] = [packet.tuple.source, packet.tuple.destination]
            .map(|wide| Ipv6Addr::from(wide).to_canonical());
        let mut copy = Diverted {
            interfaces,
            from,
            to,
            hop_limit: packet.hop_limit,
            length: payload.len(),
            bytes: [0; LONGEST],
        };
        copy.bytes[..payload.len()].copy_from_slice(payload);
        self.queue.push(copy).map_or(DropReason::NotDiverted, |()| DropReason::Diverted)
    }
}
