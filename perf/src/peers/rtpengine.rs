//! Starts rtpengine as a baseline, in user space and on one thread.

use std::process::Stdio;

use anyhow::{Result, ensure};
use tidegate_lab::{Border, Owned, wait_for};

use super::on_core;
use crate::ng::{ADDRESS, Ng};

pub(crate) struct Rtpengine {
    pub(crate) ng: Ng,
    _process: Owned,
}

impl Rtpengine {
    pub(crate) fn start(border: &Border, core: usize) -> Result<Self> {
        let mut command = on_core(core, "prlimit");
        command.args([
            "--nofile=20000",
            "rtpengine",
            "--config-file=none",
            "--foreground",
            "--table=-1",
            "--num-threads=1",
        ]);
        command.args([
            "--port-min=10000",
            "--port-max=30000",
            "--tos=184",
            "--delete-delay=0",
            "--timeout=3600",
        ]);
        command.args(["--log-stderr", "--log-level=3", &format!("--listen-ng={ADDRESS}")]);
        for (side, realm) in ["access", "core"].into_iter().enumerate() {
            command.arg(format!("--interface={realm}/{}", Border::address(side, false, 1)));
        }
        let (mut process, ng) = border
            .gateway
            .run(|| anyhow::Ok((Owned(command.stderr(Stdio::null()).spawn()?), Ng::new()?)))?;
        wait_for("rtpengine", || {
            ensure!(
                process.0.try_wait()?.is_none(),
                "rtpengine does not start; install rtpengine-daemon"
            );
            Ok(ng.is_answered().then_some(()))
        })?;
        // As the H.248 controller does.
        ng.spin()?;
        Ok(Self { ng, _process: process })
    }
}
