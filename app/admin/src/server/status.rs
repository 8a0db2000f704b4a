//! Fills in the part of a [`Status`] that every process has: its version, its id and its age.
//!
//! It reads the clock and `/proc/self/exe`. The event loops add the rest.

use std::sync::LazyLock;
use std::time::Instant;

use tidegate_process::log;

use crate::api::{Counter, Counters, Role, Status};

static STARTED: LazyLock<Instant> = LazyLock::new(Instant::now);

/// Uptime counts from the first call of this.
pub(super) fn start_clock() {
    LazyLock::force(&STARTED);
}

impl Status {
    /// The status of the calling process, with all its lists empty.
    pub fn of_this_process(role: Role, problems: Vec<String>, mut counters: Counters) -> Self {
        counters.set(Counter::LogLinesSuppressed, log::suppressed());
        // Linux adds this to the path of a program whose file has been replaced.
        let is_replaced = |path: std::path::PathBuf| path.to_string_lossy().ends_with(" (deleted)");
        Self {
            role,
            version: env!("CARGO_PKG_VERSION").into(),
            pid: std::process::id(),
            outdated: std::env::current_exe().is_ok_and(is_replaced),
            uptime: STARTED.elapsed().as_secs(),
            problems,
            counters,
            controller: None,
            ng: Vec::new(),
            realms: Vec::new(),
            workers: Vec::new(),
            gateways: Vec::new(),
            links: Vec::new(),
            latencies: None,
        }
    }

    /// Writes the counters to the log, whatever its level.
    pub fn log_counters(&self) {
        tracing::info!(target: log::ALWAYS, "counters: {}", self.counters);
    }
}
