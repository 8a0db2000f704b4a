//! What systemd is told. Without it, nothing is sent.

use std::sync::LazyLock;
use std::time::{Duration, Instant};

use sd_notify::NotifyState;

static PERIOD: LazyLock<Option<Duration>> =
    LazyLock::new(|| sd_notify::watchdog_enabled().map(|limit| limit / 4));

/// A loop's signs of life. The first says that the process is ready.
#[derive(Default)]
pub(crate) struct Pulse {
    last: Option<Instant>,
}

impl Pulse {
    /// Call every second or sooner, while all is well.
    pub(crate) fn beat(&mut self, now: Instant) {
        let state = match self.last.map(|last| PERIOD.is_some_and(|period| now >= last + period)) {
            None => NotifyState::Ready,
            Some(true) => NotifyState::Watchdog,
            Some(false) => return,
        };
        self.last = Some(now);
        if let Err(error) = sd_notify::notify(&[state]) {
            tracing::warn!(%error, "cannot reach the service manager");
        }
    }
}
