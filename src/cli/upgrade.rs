//! `tidegate upgrade`: `run --take-over` for a caller that waits for the outcome, as systemd does.

use std::os::unix::process::CommandExt;
use std::path::PathBuf;
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};

use super::client::Target;
use crate::log;

/// The running gateway gives up on a successor long before.
const PATIENCE: Duration = Duration::from_secs(60);
const POLL: Duration = Duration::from_millis(20);

#[derive(clap::Args)]
pub(super) struct Options {
    /// The TOML configuration
    #[arg(long, value_name = "FILE")]
    config: PathBuf,
    /// Only reload, unless the program has been replaced or a reload cannot make the change
    #[arg(long)]
    if_needed: bool,
    #[command(flatten)]
    log: log::Options,
}

pub(super) fn run(Options { config, if_needed, log }: &Options) -> Result<()> {
    let target = Target::local(config.clone());
    let is_outdated = target.json("GET /status")?["outdated"] == true;
    if *if_needed && !is_outdated {
        match target.order("POST /reload") {
            Ok(()) => return Ok(()),
            Err(error) => eprintln!(
                "{}",
                super::printable_lines(&format!("Trying a new process, since {error:#}"))
            ),
        }
    }
    let mut successor = Command::new(std::env::current_exe()?)
        .args([
            "run",
            "--take-over",
            "--log",
            &log::word(log.log),
            "--log-format",
            &log::word(log.log_format),
            "--config",
        ])
        .arg(config)
        .stdin(Stdio::null())
        .stdout(Stdio::null())
        // Ctrl-C here must not reach the calls.
        .process_group(0)
        .spawn()
        .context("cannot start the new process")?;
    let (pid, deadline) = (successor.id(), Instant::now() + PATIENCE);
    while !target.json("GET /status").is_ok_and(|status| status["pid"] == pid) {
        if let Some(status) = successor.try_wait()? {
            bail!("the new process has not taken over ({status})");
        }
        ensure!(Instant::now() < deadline, "process {pid} has not taken over in time");
        std::thread::sleep(POLL);
    }
    eprintln!("Process {pid} has taken over.");
    Ok(())
}
