pub(crate) mod erlang;
pub(crate) mod flow;
pub(crate) mod kamailio;
pub(crate) mod media;
pub(crate) mod node;
pub(crate) mod rig;
pub(crate) mod rsvp;
pub(crate) mod scapy;
pub(crate) mod scene;

use std::path::Path;
use std::time::Duration;

/// How long a test waits for something that must come.
pub(crate) const PATIENCE: Duration = Duration::from_secs(20);

/// `tests/run` points this at the release binary.
pub(crate) fn binary() -> &'static Path {
    static BINARY: std::sync::LazyLock<String> = std::sync::LazyLock::new(|| {
        std::env::var("TIDEGATE").unwrap_or(env!("CARGO_BIN_EXE_tidegate").into())
    });
    Path::new(&*BINARY)
}

pub(crate) fn project(path: &str) -> std::path::PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join(path)
}

/// The last `count` cores that this process may use.
pub(crate) fn cores(count: usize) -> Vec<usize> {
    let cores = core_affinity::get_core_ids().unwrap();
    assert!(cores.len() >= count, "this test needs {count} cores");
    cores[cores.len() - count..].iter().map(|core| core.id).collect()
}
