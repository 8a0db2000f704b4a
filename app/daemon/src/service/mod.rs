//! The life of each kind of process, from its configuration to the end of its event loop.
//!
//! These are the entry points for `tidegate run`, `controller`, `relay` and `check`. Each fixes the
//! order in which ports are opened, privileges are given up and the operator is let in. This is the
//! crate's top layer, and may use every other module.

mod check;
mod controller;
mod gateway;
mod pid_file;
mod relay;

use std::path::Path;

use anyhow::Result;
pub use check::{check_file, check_relay};
use tidegate_config::relay::CommandLine;

use crate::usage;

/// Passes on the outcome of a process, once the usage records that still wait have been written.
fn finish(outcome: Result<()>) -> Result<()> {
    usage::finish();
    outcome
}

/// Runs a gateway. With `takes_over` it replaces the one that is running, and keeps its calls.
pub fn run_gateway(config: &Path, takes_over: bool) -> Result<()> {
    finish(gateway::run(config, takes_over))
}

pub fn run_controller(config: &Path) -> Result<()> {
    finish(controller::run(config))
}

pub fn run_relay(command_line: CommandLine) -> Result<()> {
    finish(relay::run(command_line))
}
