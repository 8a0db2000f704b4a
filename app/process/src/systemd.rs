//! Tells systemd that the process is ready, that it is still alive, and which process succeeds it.
//!
//! It writes only to the socket that `NOTIFY_SOCKET` names. Without that variable nothing is sent.

use std::sync::LazyLock;
use std::time::{Duration, Instant};

use sd_notify::NotifyState;

/// How often the watchdog is fed. systemd does not tell a successor the watchdog's limit, so a
/// successor feeds it every second.
static PERIOD: LazyLock<Duration> = LazyLock::new(|| {
    sd_notify::watchdog_enabled().map_or(Duration::from_secs(1), |limit| limit / 4)
});

fn notify(state: NotifyState<'_>) {
    if let Err(error) = sd_notify::notify(&[state]) {
        tracing::warn!(%error, "cannot reach the service manager");
    }
}

/// Names the successor as the service's main process. Call it before exiting, or systemd would take
/// the service for ended.
pub fn set_main_pid(pid: u32) {
    notify(NotifyState::MainPid(pid));
}

/// Feeds systemd's watchdog from an event loop. The first message says that the process is ready.
#[derive(Default)]
pub struct Watchdog {
    last: Option<Instant>,
}

impl Watchdog {
    /// Call every second or sooner, while all is well.
    pub fn keep_alive(&mut self, now: Instant) {
        match self.last {
            None => notify(NotifyState::Ready),
            Some(last) if now >= last + *PERIOD => notify(NotifyState::Watchdog),
            Some(_) => return,
        }
        self.last = Some(now);
    }
}
