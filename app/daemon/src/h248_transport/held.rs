//! Requests that come while the gateway may change nothing, during an upgrade or a stop.
//!
//! Each gets Pending (H.248.1 8.2.3), and is kept here for whichever process goes on. This module
//! owns that bounded queue, and touches no socket.

use std::collections::{BTreeSet, VecDeque};
use std::net::SocketAddr;
use std::time::{Duration, Instant};

use serde::{Deserialize, Serialize};
use tidegate_gateway::Gateway;
use tidegate_gateway::internal::Operations;
use tidegate_shared::MediaPlane;

/// Beyond so many bytes, a request only gets its Pending, and its controller has to repeat it.
const MAX_KEPT: usize = 4 << 20;
/// A controller on TCP does not repeat a request, so Pending is repeated for it.
const PENDING_INTERVAL: Duration = Duration::from_secs(1);

/// An H.248 message and its sender. An upgrade hands these over, so the order of the fields is fixed.
#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) struct InboundMessage {
    pub(crate) from: SocketAddr,
    pub(crate) text: Vec<u8>,
}

pub(super) struct HeldRequests {
    pub(super) kept: VecDeque<InboundMessage>,
    /// The same messages, so that a repeated request is kept only once.
    seen: BTreeSet<InboundMessage>,
    /// Bytes of text in `kept`.
    size: usize,
    next_pendings: Instant,
}

impl HeldRequests {
    /// `kept` are messages from an earlier hold that have not had their turn.
    pub(super) fn new(kept: VecDeque<InboundMessage>) -> Self {
        let seen = kept.iter().cloned().collect();
        let size = kept.iter().map(|message| message.text.len()).sum();
        Self { kept, seen, size, next_pendings: Instant::now() + PENDING_INTERVAL }
    }

    /// Has the gateway answer what it can without a change, and keeps the message if that is not all.
    pub(super) fn hold(
        &mut self,
        from: SocketAddr,
        text: &[u8],
        gateway: &mut Gateway,
        plane: &mut dyn MediaPlane,
    ) {
        if gateway.stall(Instant::now(), from, text, plane)
            && self.size + text.len() <= MAX_KEPT
            && self.seen.insert(InboundMessage { from, text: text.into() })
        {
            self.size += text.len();
            self.kept.push_back(InboundMessage { from, text: text.into() });
        }
    }

    pub(super) fn repeat_pendings(&mut self, gateway: &mut Gateway, plane: &mut dyn MediaPlane) {
        let now = Instant::now();
        if now >= self.next_pendings {
            self.next_pendings = now + PENDING_INTERVAL;
            for InboundMessage { from, text } in &self.kept {
                gateway.stall(now, *from, text, plane);
            }
        }
    }
}
