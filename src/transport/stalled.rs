//! Messages that came while the gateway could change nothing, kept for whichever process goes on.

use std::collections::{BTreeSet, VecDeque};
use std::net::SocketAddr;
use std::time::{Duration, Instant};

use tidegate_gateway::Gateway;
use tidegate_gateway::internal::Operations;
use tidegate_shared::MediaPlane;

/// Beyond so many bytes, a request only gets its Pending, and its controller has to repeat it.
const MAX_KEPT: usize = 4 << 20;
/// A controller on TCP does not repeat a request, so Pending is repeated for it.
const PENDING_INTERVAL: Duration = Duration::from_secs(1);

/// A message, and who sent it.
pub(crate) type Received = (SocketAddr, Vec<u8>);

pub(super) struct Stalled {
    pub(super) kept: VecDeque<Received>,
    /// The same, to tell a repetition.
    seen: BTreeSet<Received>,
    size: usize,
    next_pendings: Instant,
}

impl Stalled {
    /// `kept` are messages from an earlier stall that have not had their turn.
    pub(super) fn new(kept: VecDeque<Received>) -> Self {
        let (seen, size) =
            (kept.iter().cloned().collect(), kept.iter().map(|(_, text)| text.len()).sum());
        Self { kept, seen, size, next_pendings: Instant::now() + PENDING_INTERVAL }
    }

    pub(super) fn take(
        &mut self,
        from: SocketAddr,
        text: &[u8],
        gateway: &mut Gateway,
        plane: &mut dyn MediaPlane,
    ) {
        if gateway.stall(Instant::now(), from, text, plane)
            && self.size + text.len() <= MAX_KEPT
            && self.seen.insert((from, text.into()))
        {
            self.size += text.len();
            self.kept.push_back((from, text.into()));
        }
    }

    pub(super) fn repeat_pendings(&mut self, gateway: &mut Gateway, plane: &mut dyn MediaPlane) {
        let now = Instant::now();
        if now >= self.next_pendings {
            self.next_pendings = now + PENDING_INTERVAL;
            for (from, text) in &self.kept {
                gateway.stall(now, *from, text, plane);
            }
        }
    }
}
