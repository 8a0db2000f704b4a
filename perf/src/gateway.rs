//! Starts the shipped binary as a gateway, under a stand-in controller, for the benchmarks that
//! measure a whole process.

use std::path::PathBuf;

use anyhow::{Context, Result};
use tidegate_h248::ast::Verb;
use tidegate_lab::{Controller, Process};

/// A LocalControl with all switched on: source filter, gate, marking and a policer that takes any rate.
pub(crate) const WHOLE_JOB: &str = "Mode=SendReceive,gm/saf=ON,gm/spf=ON,ds/dscp=2E,tman/pol=ON,tman/sdr=1000000000,tman/mbs=1000000";

#[derive(Clone, clap::Args)]
pub(crate) struct Binary {
    /// The gateway's binary; by default, the one beside this one
    #[arg(long)]
    tidegate: Option<PathBuf>,
}

impl Binary {
    pub(crate) fn path(&self) -> Result<PathBuf> {
        match &self.tidegate {
            Some(path) => std::fs::canonicalize(path)
                .with_context(|| format!("cannot find {}", path.display())),
            None => Ok(std::env::current_exe()?.with_file_name("tidegate")),
        }
    }

    /// `dataplane` is the configuration from the `[dataplane]` line on.
    pub(crate) fn start(&self, dataplane: &str) -> Result<(Process, Controller)> {
        self.start_at(0, dataplane)
    }

    pub(crate) fn start_at(&self, port: u16, dataplane: &str) -> Result<(Process, Controller)> {
        let mut controller = Controller::new()?;
        let mut process = Process::start(
            &self.path()?,
            &format!(
                "{}[dataplane]\n{dataplane}",
                controller.table().replace(":0\"", &format!(":{port}\""))
            ),
        )?;
        process.wait_for_log("registering", 0)?;
        controller.expect(Verb::ServiceChange)?;
        Ok((process, controller))
    }
}
