//! `tidegate-perf`, which measures the shipped code with every feature of a call switched on. This
//! file holds the command line, and each benchmark is a module.

#![forbid(unsafe_code)]

mod calls;
mod classify;
mod decode;
mod filters;
mod gateway;
mod ng;
mod peers;
mod pipeline;
mod recovery;
mod rsvp;
mod rules;
mod sessions;
mod soak;
mod suite;
mod wildcards;
mod wire;

use std::fmt::Display;
use std::io::Write;
use std::path::PathBuf;

use anyhow::{Context, Result, ensure};
use clap::{Parser, Subcommand};
use serde::Serialize;

/// Tidegate's benchmarks.
#[derive(Parser)]
#[command(name = "tidegate-perf", version)]
struct Arguments {
    /// Print the result as JSON
    #[arg(long, global = true)]
    json: bool,
    #[command(subcommand)]
    command: Command,
}

/// The command line of `tidegate-perf`, from which its man pages are made.
pub fn command() -> clap::Command {
    <Arguments as clap::CommandFactory>::command()
}

#[derive(Subcommand)]
enum Command {
    /// Every benchmark beside its peer, with JSON, tables and charts. Needs root
    All(suite::Options),
    /// Packet rates and latency across veth, beside other relays. Needs root
    Wire(wire::Options),
    /// The same for a gateway on another host, through this host's NICs. Needs root
    Remote {
        #[command(flatten)]
        remote: wire::Remote,
        #[command(flatten)]
        traffic: wire::Traffic,
        #[arg(long, default_value_t = 0)]
        source_core: usize,
    },
    /// Calls set up and released over H.248, and the memory that they take. Needs root
    Calls(calls::Options),
    /// Sessions through the policy controller and a gateway. Needs root
    Sessions(sessions::Options),
    /// How long media stops in a restart and in an upgrade
    Recovery(recovery::Options),
    /// How long other transactions wait for a wildcard over all calls. Needs root
    Wildcards(wildcards::Options),
    /// Set up and release many calls, and check that nothing is left
    Soak(soak::Options),
    /// Print a generated rule set in ClassBench's format
    Rules(rules::Options),
    /// The packet pipeline alone, in memory. This is not a wire rate
    Pipeline(pipeline::Options),
    /// The classifier: building, editing and uncached lookups
    Classify {
        /// Rules in ClassBench's format
        rules: PathBuf,
    },
    /// Loading a filter group over H.248, while calls are set up
    Filters(filters::Options),
    /// RSVP sessions refreshing, on a simulated clock
    Rsvp(rsvp::Options),
    /// Decoding of H.248 text
    Decode {
        /// One message in each
        #[arg(required = true)]
        files: Vec<PathBuf>,
    },
}

#[derive(Clone, Copy, clap::Args)]
struct Cores {
    /// For the traffic and the controller
    #[arg(long, default_value_t = 0)]
    source_core: usize,
    /// For what is measured
    #[arg(long, default_value_t = 1)]
    contender_core: usize,
}

fn on_core<T: Send>(core: usize, work: impl FnOnce() -> Result<T> + Send) -> Result<T> {
    let pinned = || {
        let mut only = nix::sched::CpuSet::new();
        let moved = only
            .set(core)
            .and_then(|()| nix::sched::sched_setaffinity(nix::unistd::Pid::from_raw(0), &only));
        ensure!(moved.is_ok(), "cannot run on core {core}");
        work()
    };
    std::thread::scope(|scope| scope.spawn(pinned).join())
        .unwrap_or_else(|panic| std::panic::resume_unwind(panic))
}

fn border() -> Result<tidegate_lab::Border> {
    tidegate_lab::Border::new(1).context("cannot make network namespaces; run as root")
}

fn print(result: impl Display + Serialize, json: bool) -> Result<()> {
    let text = if json { serde_json::to_string(&result)? } else { result.to_string() };
    match writeln!(std::io::stdout(), "{text}") {
        Err(error) if error.kind() == std::io::ErrorKind::BrokenPipe => Ok(()),
        written => Ok(written?),
    }
}

fn median(mut values: Vec<f64>) -> f64 {
    values.sort_by(f64::total_cmp);
    (values[(values.len() - 1) / 2] + values[values.len() / 2]) / 2.0
}

pub fn main() -> Result<()> {
    let Arguments { json, command } = Arguments::parse();
    match command {
        Command::All(options) => print(suite::run(&options)?, json),
        Command::Remote { remote, traffic, source_core } => {
            print(wire::run_remote(&remote, &traffic, source_core)?, json)
        }
        Command::Calls(options) => print(calls::run(&options)?, json),
        Command::Sessions(options) => print(sessions::run(&options)?, json),
        Command::Recovery(options) => print(recovery::run(&options)?, json),
        Command::Wildcards(options) => print(wildcards::run(&options)?, json),
        Command::Soak(options) => print(soak::run(&options)?, json),
        Command::Rules(options) => print(rules::generate(&options).trim_end(), json),
        Command::Wire(options) => print(wire::run(&options)?, json),
        Command::Pipeline(options) => print(pipeline::run(&options)?, json),
        Command::Classify { rules } => print(classify::run(&rules)?, json),
        Command::Filters(options) => print(filters::run(&options)?, json),
        Command::Rsvp(options) => print(rsvp::run(&options)?, json),
        Command::Decode { files } => print(decode::run(&files)?, json),
    }
}
