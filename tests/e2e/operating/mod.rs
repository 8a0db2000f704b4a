//! What an operator sees and does, through the commands.

mod capture;
mod escaping;
mod examples;
mod explain;
mod following;
mod lists;
mod local_socket;
mod log;
mod metrics;
mod package;
mod send;
mod store;
mod usage;

use std::process::Command;

use serde_json::Value;
use tidegate_lab::Process;

use crate::support::binary;

/// Gives standard output, or standard error if it fails.
fn outcome(command: &mut Command) -> Result<String, String> {
    let output = command.output().unwrap();
    match output.status.success() {
        true => Ok(String::from_utf8(output.stdout).unwrap()),
        false => Err(String::from_utf8(output.stderr).unwrap()),
    }
}

fn command(process: &Process, line: &str) -> Command {
    let mut command = Command::new(binary());
    command.args(line.split(' ')).arg("--config").arg(process.config_file());
    command
}

pub(crate) fn ask(process: &Process, line: &str) -> Result<String, String> {
    outcome(&mut command(process, line))
}

pub(crate) fn json(process: &Process, line: &str) -> Value {
    serde_json::from_str(&ask(process, &format!("{line} --json")).unwrap()).unwrap()
}
