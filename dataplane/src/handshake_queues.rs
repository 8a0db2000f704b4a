//! The bounded queues in which workers hand STUN and DTLS to the handshake thread.
//!
//! Known peers have a queue of their own, so that a flood from elsewhere cannot end their calls.

use std::net::SocketAddr;

use tidegate_shared::internal::{HandshakePort, Millis};
use tidegate_shared::{DropCause, Pinhole};

use crate::queue::{PacketBytes, PacketQueue};

const CAPACITY: usize = 1024;

pub(crate) struct HandshakePacket {
    pub(crate) port: Pinhole,
    pub(crate) source: SocketAddr,
    pub(crate) payload: PacketBytes,
}

pub(crate) struct HandshakeQueues {
    from_peers: PacketQueue<HandshakePacket>,
    from_others: PacketQueue<HandshakePacket>,
}

impl HandshakeQueues {
    pub(crate) fn new() -> Self {
        Self { from_peers: PacketQueue::new(CAPACITY), from_others: PacketQueue::new(CAPACITY) }
    }

    /// Gives the cause under which the packet is counted.
    #[cold]
    pub(crate) fn push(
        &self,
        port: &HandshakePort,
        source: SocketAddr,
        payload: &[u8],
        now: Millis,
    ) -> DropCause {
        let is_peer = port.is_peer(source);
        let queue = if is_peer { &self.from_peers } else { &self.from_others };
        let copy = || HandshakePacket {
            port: port.pinhole,
            source,
            payload: PacketBytes::truncated(payload),
        };
        let fits = payload.len() <= PacketBytes::CAPACITY;
        match fits && port.spend(is_peer, now) && queue.push_with(copy) {
            true => DropCause::Handshake,
            false => DropCause::HandshakeOverload,
        }
    }

    /// Takes up to `most` packets from each queue.
    pub(crate) fn take(&self, most: usize) -> impl Iterator<Item = HandshakePacket> {
        self.from_peers.take(most).chain(self.from_others.take(most))
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.from_peers.is_empty() && self.from_others.is_empty()
    }
}
