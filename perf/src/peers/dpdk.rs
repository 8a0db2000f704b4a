//! Builds and runs the baselines that do Tidegate's jobs with DPDK's parts, compiled for this
//! processor. They run on core 1.

use std::path::Path;
use std::process::Command;

use anyhow::{Result, ensure};
use tempfile::TempDir;

use super::{build, figure, output, sources};

pub(crate) struct Dpdk(TempDir);

impl Dpdk {
    pub(crate) const CORE: usize = 1;

    pub(crate) fn build() -> Result<Self> {
        let pages =
            std::fs::read_to_string("/sys/kernel/mm/hugepages/hugepages-2048kB/free_hugepages");
        ensure!(
            pages.unwrap_or_default().trim().parse().is_ok_and(|pages: u32| pages >= 1024),
            "DPDK needs huge pages to be at its best; run `sysctl vm.nr_hugepages=1100`"
        );
        let script = "for one in relay acl; do cc $one.c $(pkg-config --cflags --libs libdpdk) -O3 -march=native -fno-strict-aliasing -o $one || exit; done";
        build(sources!("relay.c", "acl.c", "eal.h"), script, "dpdk-dev and pkg-config").map(Self)
    }

    /// Nanoseconds for a packet.
    pub(crate) fn relay(&self, flows: u32) -> Result<f64> {
        figure(&output(Command::new(self.0.path().join("relay")).arg(flows.to_string()))?, " ns")
    }

    /// Nanoseconds for a lookup, and milliseconds for a build.
    pub(crate) fn acl(&self, rules: &Path) -> Result<[f64; 2]> {
        let report = output(Command::new(self.0.path().join("acl")).arg(rules))?;
        Ok([figure(&report, " ns")?, figure(&report, " ms")?])
    }
}
