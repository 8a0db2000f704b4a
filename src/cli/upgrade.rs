//! `tidegate upgrade`: `--take-over` for a caller that waits for the outcome, as systemd does.

use std::io::Read;
use std::os::unix::process::CommandExt;
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use nix::sys::socket::{getsockopt, sockopt};
use nix::unistd::geteuid;

use super::target::{Local, Located, Target};
use crate::admin::{Identity, Invocation};
use crate::log;

/// The running gateway gives up on a successor long before.
const PATIENCE: Duration = Duration::from_secs(60);
const POLL: Duration = Duration::from_millis(20);
/// Bytes of JSON, for a command line as long as Linux allows.
const LONGEST_INVOCATION: u64 = 16 << 20;

#[derive(clap::Args)]
pub(super) struct Options {
    #[command(flatten)]
    running: Local,
    /// Only reload, unless the program has been replaced or a reload cannot make the change
    #[arg(long)]
    if_needed: bool,
    #[command(flatten)]
    log: log::Options,
}

/// A relay's options may be on its command line, so its successor gets the same one. It also gets
/// the same user, so that a relay cannot have root act on options of its choosing.
fn relay_successor(relay: &Located) -> Result<Command> {
    let stream = relay.connect("invocation")?;
    let owner = getsockopt(&stream, sockopt::PeerCredentials)?;
    let Invocation { directory, arguments } =
        serde_json::from_reader(std::io::BufReader::new(stream.take(LONGEST_INVOCATION)))
            .context("the relay does not say how it was started")?;
    let mut command = Command::new(std::env::current_exe()?);
    command.args(arguments.iter().filter(|word| *word != "--take-over")).arg("--take-over");
    // The relay's user may not be allowed into the directory that it was started in.
    let _ = std::env::set_current_dir(directory);
    if owner.uid() != geteuid().as_raw() {
        command.uid(owner.uid()).gid(owner.gid()).env_clear();
    }
    Ok(command)
}

fn gateway_successor(running: &Local, log: &log::Options) -> Result<Command> {
    let mut command = Command::new(std::env::current_exe()?);
    command.args(["run", "--take-over", "--log", &log::word(log.log)]);
    command.args(["--log-format", &log::word(log.log_format), "--config"]).args(&running.config);
    Ok(command)
}

pub(super) fn run(Options { running, if_needed, log }: &Options) -> Result<()> {
    let located = running.locate()?;
    let is_relay = matches!(located.identity, Identity::Relay(_));
    ensure!(
        !is_relay || (log.log, log.log_format) == Default::default(),
        "a relay keeps its own log options; set log-level and log-format in its file"
    );
    let target =
        if is_relay { Target::relay(located.identity) } else { Target::local(running.clone()) };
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
    let mut command =
        if is_relay { relay_successor(&located)? } else { gateway_successor(running, log)? };
    let mut successor = command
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
