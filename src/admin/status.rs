//! One reading of a process, from which `/status`, `/healthz` and `/metrics` are made.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::sync::LazyLock;
use std::time::Instant;

use serde::Serialize;
use tidegate_controller::{GatewayReport, LinkReport};
use tidegate_gateway::RealmReport;
use tidegate_h248::transaction::Latencies;

static STARTED: LazyLock<Instant> = LazyLock::new(Instant::now);

pub(super) fn start_clock() {
    LazyLock::force(&STARTED);
}

#[derive(Serialize)]
pub(crate) struct Worker {
    pub(crate) core: usize,
    /// Those that it has sent.
    pub(crate) packets: u64,
    pub(crate) busy_seconds: f64,
}

/// What its role does not have is empty.
#[derive(Default, Serialize)]
pub(crate) struct Status {
    /// `active`, `draining`, `standby` or `controller`.
    pub(crate) role: &'static str,
    pub(crate) version: &'static str,
    pub(crate) pid: u32,
    /// Its program file has been replaced since it started.
    pub(crate) outdated: bool,
    /// Seconds.
    pub(crate) uptime: u64,
    /// Empty if all is well.
    pub(crate) problems: Vec<String>,
    pub(crate) counters: BTreeMap<String, u64>,
    pub(crate) controller: Option<SocketAddr>,
    /// A relay's ng ports. It has a gateway's role, and its controller's part of the status too.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub(crate) ng: Vec<SocketAddr>,
    pub(crate) realms: Vec<RealmReport>,
    pub(crate) workers: Vec<Worker>,
    pub(crate) gateways: Vec<GatewayReport>,
    pub(crate) links: Vec<LinkReport>,
    /// A gateway's transactions, and its store's batches.
    #[serde(skip)]
    pub(crate) latencies: Option<[Latencies; 2]>,
}

impl Status {
    pub(crate) fn new<N: Into<String>>(
        role: &'static str,
        problems: Vec<String>,
        counters: impl IntoIterator<Item = (N, u64)>,
    ) -> Self {
        let counters = counters.into_iter().map(|(name, value)| (name.into(), value));
        Self {
            role,
            version: env!("CARGO_PKG_VERSION"),
            pid: std::process::id(),
            outdated: std::env::current_exe()
                .is_ok_and(|path| path.to_string_lossy().ends_with(" (deleted)")),
            uptime: STARTED.elapsed().as_secs(),
            problems,
            counters: counters
                .chain([("log_lines_suppressed".into(), crate::log::suppressed())])
                .collect(),
            ..Self::default()
        }
    }

    pub(crate) fn log(&self) {
        let all: Vec<_> =
            self.counters.iter().map(|(name, value)| format!("{name}={value}")).collect();
        tracing::info!(target: crate::log::ASKED, "counters: {}", all.join(" "));
    }
}
