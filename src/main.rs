//! The `tidegate` command. It parses the arguments, and calls the crate under `app/` that does the work.
#![forbid(unsafe_code)]

mod arguments;

use std::io::{self, ErrorKind, Write};
use std::path::Path;
use std::process::ExitCode;

use anyhow::{Context, Result};
use arguments::{Arguments, Command, H248Command};
use clap::{CommandFactory, Parser};
use tidegate_cli as cli;
use tidegate_daemon::service;
use tidegate_process::log;
use tidegate_process::text::printable_lines;

#[global_allocator]
static ALLOCATOR: tidegate_dataplane::Allocator = tidegate_dataplane::Allocator;

fn print_completions(shell: clap_complete::Shell) -> Result<()> {
    // The generator panics on a closed pipe, so it writes to memory.
    let mut script = Vec::new();
    clap_complete::generate(shell, &mut Arguments::command(), "tidegate", &mut script);
    Ok(io::stdout().write_all(&script)?)
}

fn write_man_pages(directory: &Path) -> Result<()> {
    for command in [Arguments::command(), tidegate_perf::command()] {
        clap_mangen::generate_to(command, directory)
            .with_context(|| format!("cannot write to {}", directory.display()))?;
    }
    Ok(())
}

fn run(command: Command) -> Result<()> {
    match command {
        Command::Demo { messages } => tidegate_demo::run(messages),
        Command::Check { config, config_section } => {
            service::check_file(&config, config_section.as_deref())
        }
        Command::Relay(options) if options.has("check") => service::check_relay(&options),
        Command::Relay(options) => service::run_relay(options),
        Command::Run { config, log, take_over } => {
            log::start(log);
            service::run_gateway(&config, take_over)
        }
        Command::Controller { config, log } => {
            log::start(log);
            service::run_controller(&config)
        }
        Command::Status(view) => cli::status::run(&view),
        Command::Top(target) => cli::top::run(&target),
        Command::Calls { address, listing } => cli::lists::calls(address, &listing),
        Command::Call { call, view } => cli::call::run(call, &view),
        Command::Groups(listing) => cli::lists::groups(&listing),
        Command::Group { name, listing } => cli::lists::filters(&name, &listing),
        Command::Reservations { address, listing } => cli::lists::reservations(address, &listing),
        Command::Explain(options) => cli::explain::run(options),
        Command::Capture(options) => cli::capture::run(&options),
        Command::Log { level, h248, target } => cli::control::log(&target, level, h248),
        Command::Reload(target) => cli::control::reload(&target),
        Command::Upgrade(options) => cli::upgrade::run(&options),
        Command::Drain(target) => cli::control::drain(&target),
        Command::H248(H248Command::Convert { to, file }) => {
            cli::h248::convert::run(to.into(), file.as_deref())
        }
        Command::H248(H248Command::Send(options)) => cli::h248::send::run(&options),
        Command::Completions { shell } => print_completions(shell),
        Command::Man { directory } => write_man_pages(&directory),
    }
}

fn main() -> ExitCode {
    let Err(error) = run(Arguments::parse().command) else { return ExitCode::SUCCESS };
    // A reader that has closed the pipe, as `head` does, needs no message.
    if error.downcast_ref::<io::Error>().is_none_or(|io| io.kind() != ErrorKind::BrokenPipe) {
        eprintln!("error: {}", printable_lines(&format!("{error:#}")));
    }
    ExitCode::FAILURE
}
