//! Notes the pinholes that needed a socket and could not have one, so that their exits are worked
//! out again until they have.

use std::io;
use std::time::{Duration, Instant};

use hashbrown::HashSet;
use tidegate_shared::Pinhole;

use crate::egress::Exit;

const INTERVAL: Duration = Duration::from_secs(1);

/// The error for a source that the controller has set. It is no pinhole, so nothing would close its
/// socket.
pub(crate) fn needs_own_port() -> io::Error {
    let why = "gm/lsa and gm/lsp cannot be used towards a local peer, or on the slow path";
    io::Error::new(io::ErrorKind::Unsupported, why)
}

#[derive(Default)]
pub(crate) struct Retries {
    /// Those that have failed since the last retry, and those that had before it.
    failed: HashSet<Pinhole>,
    earlier: HashSet<Pinhole>,
    next: Option<Instant>,
}

impl Retries {
    /// The exit for a rule. A failure is logged once for as long as it lasts.
    pub(crate) fn settle(&mut self, from: Pinhole, exit: io::Result<Exit>) -> Exit {
        exit.unwrap_or_else(|error| {
            if self.failed.insert(from) && !self.earlier.contains(&from) {
                tracing::error!("{from} has no socket to send from, and will keep trying: {error}");
            }
            Exit::Unreachable
        })
    }

    /// Whether the exits should be worked out again now.
    pub(crate) fn take_due(&mut self, now: Instant) -> bool {
        if self.next.is_some_and(|next| now < next) {
            return false;
        }
        (self.next, self.earlier) = (Some(now + INTERVAL), std::mem::take(&mut self.failed));
        !self.earlier.is_empty()
    }
}
