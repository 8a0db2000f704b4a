//! `tidegate upgrade`: starts a new process with `--take-over`, and waits until it has the running
//! one's calls. It is for a caller that needs the outcome, as systemd does.
//!
//! The two processes do the handover themselves. This module only starts one, and watches which of
//! them answers.

use std::os::unix::process::CommandExt;
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use nix::sys::socket::{getsockopt, sockopt};
use nix::unistd::geteuid;
use tidegate_admin::local::{Invocation, LocalProcess, Service};
use tidegate_process::log;
use tidegate_process::text::printable_lines;

use crate::control;
use crate::target::{LocalTarget, Target};

/// How long the new process may take. The running one gives up on a successor long before.
const TIMEOUT: Duration = Duration::from_secs(60);
const POLL: Duration = Duration::from_millis(20);

#[derive(clap::Args)]
pub struct Options {
    #[command(flatten)]
    running: LocalTarget,
    /// Only reload, unless the program has been replaced or a reload cannot make the change
    #[arg(long)]
    if_needed: bool,
    #[command(flatten)]
    log: log::Options,
}

/// A relay's options may be on its command line, so its successor gets the same one. It also gets
/// the same user, so that a relay cannot have root act on options of its choosing.
fn relay_successor(relay: &LocalProcess) -> Result<Command> {
    let stream = relay.connect(Service::Invocation)?;
    let owner = getsockopt(&stream, sockopt::PeerCredentials)?;
    let Invocation { directory, arguments } =
        Invocation::read(stream).context("the relay does not say how it was started")?;
    let mut command = Command::new(std::env::current_exe()?);
    command.args(arguments.iter().filter(|word| *word != "--take-over")).arg("--take-over");
    // The relay's user may not be allowed into the directory that it was started in.
    let _ = std::env::set_current_dir(directory);
    if owner.uid() != geteuid().as_raw() {
        command.uid(owner.uid()).gid(owner.gid()).env_clear();
    }
    Ok(command)
}

fn gateway_successor(running: &LocalTarget, log: &log::Options) -> Result<Command> {
    let mut command = Command::new(std::env::current_exe()?);
    command.args(["run", "--take-over", "--log", &log::spelling(log.log)]);
    command
        .args(["--log-format", &log::spelling(log.log_format), "--config"])
        .args(&running.config);
    Ok(command)
}

pub fn run(Options { running, if_needed, log }: &Options) -> Result<()> {
    let process = running.locate()?;
    let is_relay = process.identity.is_relay();
    ensure!(
        !is_relay || (log.log, log.log_format) == Default::default(),
        "a relay keeps its own log options; set log-level and log-format in its file"
    );
    let target =
        if is_relay { Target::relay(process.identity) } else { Target::local(running.clone()) };
    let is_outdated = target.status()?.outdated;
    if *if_needed && !is_outdated {
        match control::reload(&target) {
            Ok(()) => return Ok(()),
            Err(error) => {
                eprintln!("{}", printable_lines(&format!("Trying a new process, since {error:#}")))
            }
        }
    }
    let mut command =
        if is_relay { relay_successor(&process)? } else { gateway_successor(running, log)? };
    let mut successor = command
        .stdin(Stdio::null())
        .stdout(Stdio::null())
        // Ctrl-C here must not reach the calls.
        .process_group(0)
        .spawn()
        .context("cannot start the new process")?;
    let (pid, deadline) = (successor.id(), Instant::now() + TIMEOUT);
    while !target.status().is_ok_and(|status| status.pid == pid) {
        if let Some(status) = successor.try_wait()? {
            bail!("the new process has not taken over ({status})");
        }
        ensure!(Instant::now() < deadline, "process {pid} has not taken over in time");
        std::thread::sleep(POLL);
    }
    eprintln!("Process {pid} has taken over.");
    Ok(())
}
