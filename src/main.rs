//! The `tidegate` command: its arguments, its configuration, and the wiring between the planes.
#![forbid(unsafe_code)]

mod admin;
mod check;
mod config;
mod control_loop;
mod controller;
mod convert;
mod demo;
mod keeper;
mod pair;
mod privileges;
mod rsvp;
mod run;
mod signals;
mod succession;
mod transport;
mod usage;

use std::io::{self, ErrorKind};
use std::path::PathBuf;
use std::process::ExitCode;

use admin::Target;
use anyhow::Result;
use clap::{Parser, Subcommand};

use tracing::Level;

#[global_allocator]
static ALLOCATOR: tidegate_dataplane::Allocator = tidegate_dataplane::Allocator;

/// A border gateway: H.248 control, AF_XDP forwarding.
#[derive(Parser)]
#[command(version)]
struct Arguments {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Run a gateway, a controller and two phones, and check a call between them
    Demo,
    /// Run the gateway. SIGTERM stops it, SIGHUP reloads, SIGUSR2 drains, and SIGUSR1 logs its counters
    Run {
        /// The TOML configuration
        #[arg(long, value_name = "FILE")]
        config: PathBuf,
        /// error, warn, info, debug, or trace (which logs every H.248 message)
        #[arg(long, value_name = "LEVEL", default_value = "info")]
        log: Level,
        /// Replace the gateway that runs with this h248.listen, and keep its calls
        #[arg(long)]
        take_over: bool,
    },
    /// Run the policy controller. SIGTERM stops it, SIGHUP reloads, and SIGUSR1 logs its counters
    Controller {
        /// The TOML configuration
        #[arg(long, value_name = "FILE")]
        config: PathBuf,
        /// error, warn, info, debug, or trace (which logs every H.248 message)
        #[arg(long, value_name = "LEVEL", default_value = "info")]
        log: Level,
    },
    /// Make the running gateway take no new calls, and stop when the others have ended
    Drain(Target),
    /// Make the running gateway or controller read its configuration again, and say what became of it
    Reload(Target),
    /// Check a configuration and this host, and start nothing
    Check {
        /// The TOML configuration
        #[arg(long, value_name = "FILE")]
        config: PathBuf,
    },
    /// Work with H.248 messages
    #[command(subcommand)]
    H248(H248Command),
}

#[derive(Subcommand)]
enum H248Command {
    /// Parse one message and print it again
    Convert {
        /// The form to print
        #[arg(long)]
        to: config::TextForm,
        /// The message; standard input if left out, or -
        file: Option<PathBuf>,
    },
}

fn log_to_stderr(level: Level) {
    let logger =
        tracing_subscriber::fmt().with_writer(io::stderr).with_max_level(level).with_target(false);
    // A closed log must not end the calls.
    logger.log_internal_errors(false).init();
}

fn execute(command: Command) -> Result<()> {
    match command {
        Command::Demo => {
            log_to_stderr(Level::ERROR);
            demo::run()
        }
        Command::Run { config, log, take_over } => {
            log_to_stderr(log);
            run::run(&config, take_over)
        }
        Command::Controller { config, log } => {
            log_to_stderr(log);
            controller::run(&config)
        }
        Command::Drain(target) => target.order("POST /drain"),
        Command::Reload(target) => target.order("POST /reload"),
        Command::Check { config } => check::run(&config),
        Command::H248(H248Command::Convert { to, file }) => {
            convert::run(to.into(), file.as_deref())
        }
    }
}

fn main() -> ExitCode {
    match execute(Arguments::parse().command) {
        Ok(()) => return ExitCode::SUCCESS,
        Err(error)
            if error
                .downcast_ref::<io::Error>()
                .is_some_and(|io| io.kind() == ErrorKind::BrokenPipe) => {}
        Err(error) => {
            // Messages quote the user's files, which must not drive the terminal.
            let printable = |c: char| {
                if c.is_control() && c != '\n' { c.escape_default().to_string() } else { c.into() }
            };
            eprintln!("error: {}", format!("{error:#}").chars().map(printable).collect::<String>());
        }
    }
    ExitCode::FAILURE
}
