//! What systemd is told. Without it, nothing is sent.

use std::sync::LazyLock;
use std::time::{Duration, Instant};

use sd_notify::NotifyState;

/// A successor is not told the watchdog's limit.
static PERIOD: LazyLock<Duration> = LazyLock::new(|| {
    sd_notify::watchdog_enabled().map_or(Duration::from_secs(1), |limit| limit / 4)
});

fn notify(state: NotifyState<'_>) {
    if let Err(error) = sd_notify::notify(&[state]) {
        tracing::warn!(%error, "cannot reach the service manager");
    }
}

/// Call before exiting, or the service would be taken for ended.
pub(crate) fn name_successor(pid: u32) {
    notify(NotifyState::MainPid(pid));
}

/// A loop's signs of life. The first says that the process is ready.
#[derive(Default)]
pub(crate) struct Pulse {
    last: Option<Instant>,
}

impl Pulse {
    /// Call every second or sooner, while all is well.
    pub(crate) fn beat(&mut self, now: Instant) {
        match self.last {
            None => notify(NotifyState::Ready),
            Some(last) if now >= last + *PERIOD => notify(NotifyState::Watchdog),
            Some(_) => return,
        }
        self.last = Some(now);
    }
}
