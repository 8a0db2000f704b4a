//! The `tidegate` command: its arguments, its configuration, and the wiring between the planes.
#![forbid(unsafe_code)]

mod admin;
mod cli;
mod config;
mod control_loop;
mod controller;
mod demo;
mod keeper;
mod log;
mod privileges;
mod relay;
mod rsvp;
mod run;
mod share;
mod signals;
mod succession;
mod supervisor;
mod transport;
mod usage;

use std::io::{self, ErrorKind};
use std::process::ExitCode;

#[global_allocator]
static ALLOCATOR: tidegate_dataplane::Allocator = tidegate_dataplane::Allocator;

fn main() -> ExitCode {
    let Err(error) = cli::run() else { return ExitCode::SUCCESS };
    if error.downcast_ref::<io::Error>().is_none_or(|io| io.kind() != ErrorKind::BrokenPipe) {
        eprintln!("error: {}", cli::printable_lines(&format!("{error:#}")));
    }
    ExitCode::FAILURE
}
