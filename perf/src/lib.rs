//! `tidegate-perf`: measures the shipped code, with the whole job switched on.
#![forbid(unsafe_code)]

mod classify;
mod decode;
mod filters;
mod gateway;
mod pipeline;
mod rsvp;
mod wire;

use std::fmt::Display;
use std::path::PathBuf;

use anyhow::Result;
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

#[derive(Subcommand)]
enum Command {
    /// Packets per second across veth, beside a bare AF_XDP forwarder. Needs root
    Wire(wire::Options),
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

fn print(result: impl Display + Serialize, json: bool) -> Result<()> {
    println!("{}", if json { serde_json::to_string(&result)? } else { result.to_string() });
    Ok(())
}

fn median(mut values: Vec<f64>) -> f64 {
    values.sort_by(f64::total_cmp);
    (values[(values.len() - 1) / 2] + values[values.len() / 2]) / 2.0
}

pub fn main() -> Result<()> {
    let Arguments { json, command } = Arguments::parse();
    match command {
        Command::Wire(options) => print(wire::run(&options)?, json),
        Command::Pipeline(options) => print(pipeline::run(&options)?, json),
        Command::Classify { rules } => print(classify::run(&rules)?, json),
        Command::Filters(options) => print(filters::run(&options)?, json),
        Command::Rsvp(options) => print(rsvp::run(&options)?, json),
        Command::Decode { files } => print(decode::run(&files)?, json),
    }
}
