//! The commands. Their doc comments are the help, and the man pages.

mod capture;
mod check;
mod client;
mod convert;
mod explain;
mod send;
mod show;
mod table;
mod target;
mod top;
mod upgrade;

use std::io;
use std::path::PathBuf;

use anyhow::{Context, Result};
use clap::{CommandFactory, Parser, Subcommand};
use client::Target;
use show::{Listing, View};
pub(crate) use table::printable_lines;

use crate::log::{self, Level, Switch};
use crate::{config, controller, demo};

/// A border gateway: H.248 control, AF_XDP forwarding
#[derive(Parser)]
#[command(name = "tidegate", version)]
struct Arguments {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Run a gateway, a controller and some phones, and check a call between them
    Demo {
        /// Print each message whole
        #[arg(long)]
        messages: bool,
    },
    /// Check a gateway's, a controller's or a relay's configuration and this host, and start nothing
    Check {
        /// The TOML configuration, or a relay's file of options
        #[arg(long, alias = "config-file", value_name = "FILE")]
        config: PathBuf,
        /// The section of a relay's file
        #[arg(long, value_name = "NAME")]
        config_section: Option<String>,
    },
    /// Run a media relay for a SIP proxy, with rtpengine's options
    ///
    /// It is a gateway and its controller in one process. Each option is also a key of the file,
    /// and the command line wins. An option of rtpengine that it lacks is named in a warning.
    /// SIGTERM stops it, SIGHUP reloads, SIGUSR2 drains, and SIGUSR1 logs its counters.
    Relay(config::relay::CommandLine),
    /// Run the gateway
    ///
    /// SIGTERM stops it, SIGHUP reloads, SIGUSR2 drains, and SIGUSR1 logs its counters.
    Run {
        /// The TOML configuration
        #[arg(long, value_name = "FILE")]
        config: PathBuf,
        #[command(flatten)]
        log: log::Options,
        /// Replace the gateway that runs with this h248.listen, and keep its calls
        #[arg(long)]
        take_over: bool,
    },
    /// Run the policy controller
    ///
    /// SIGTERM stops it, SIGHUP reloads, and SIGUSR1 logs its counters.
    Controller {
        /// The TOML configuration
        #[arg(long, value_name = "FILE")]
        config: PathBuf,
        #[command(flatten)]
        log: log::Options,
    },
    /// Show how a gateway, a controller or a relay is doing
    Status(View),
    /// Watch a gateway, a controller or a relay live; q ends it
    Top(Target),
    /// List calls
    Calls {
        /// Only those with this address, or address and port, at either end of a stream
        #[arg(long, value_name = "ADDRESS[:PORT]", value_parser = crate::admin::End::parse)]
        address: Option<crate::admin::End>,
        #[command(flatten)]
        listing: Listing,
    },
    /// Show one call, and what becomes of its media in each direction
    Call {
        /// A gateway's context or termination; a controller's or a relay's Call-ID; a Session-Id
        call: String,
        #[command(flatten)]
        view: View,
    },
    /// List filter groups, with the packets that each has dropped
    Groups(Listing),
    /// List one group's filters, with the packets that each has dropped
    Group {
        /// Its filtgrp/fgid
        name: String,
        #[command(flatten)]
        listing: Listing,
    },
    /// List RSVP reservations
    Reservations {
        /// Only those whose session or sender has this address, or address and port
        #[arg(long, value_name = "ADDRESS[:PORT]", value_parser = crate::admin::End::parse)]
        address: Option<crate::admin::End>,
        #[command(flatten)]
        listing: Listing,
    },
    /// Say which filter, gate or policer decides a packet's fate; nothing is sent or counted
    Explain(explain::Options),
    /// Write one call's packets, or dropped ones, to a pcapng file
    Capture(capture::Options),
    /// Show or change what a running gateway, controller or relay logs
    Log {
        /// The least that is logged
        #[arg(long)]
        level: Option<Level>,
        /// Log every H.248 message
        #[arg(long)]
        h248: Option<Switch>,
        #[command(flatten)]
        target: Target,
    },
    /// Make a running gateway, controller or relay read its configuration again
    Reload(Target),
    /// Start a new gateway or relay in the background, and wait until it has the running one's calls
    Upgrade(upgrade::Options),
    /// Make a running gateway or relay take no new calls, and stop when the others have ended
    Drain(Target),
    /// Work with H.248 messages
    #[command(subcommand)]
    H248(H248Command),
    /// Print a shell's completions
    Completions {
        /// The shell
        shell: clap_complete::Shell,
    },
    /// Write the man pages
    #[command(hide = true)]
    Man { directory: PathBuf },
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
    /// Send a message to a gateway as its controller would, and print the reply
    Send(send::Options),
}

pub(crate) fn run() -> Result<()> {
    let outcome = run_command();
    crate::usage::finish();
    outcome
}

fn run_command() -> Result<()> {
    match Arguments::parse().command {
        Command::Demo { messages } => {
            log::start(log::Options { log: Level::Error, ..Default::default() });
            demo::run(messages)
        }
        Command::Check { config, config_section } => check::run(&config, config_section.as_deref()),
        Command::Relay(options) if options.has("check") => check::run_for_relay(&options),
        Command::Relay(options) => crate::relay::run(options),
        Command::Run { config, log, take_over } => {
            log::start(log);
            crate::run::run(&config, take_over)
        }
        Command::Controller { config, log } => {
            log::start(log);
            controller::run(&config)
        }
        Command::Status(view) => show::status(&view),
        Command::Top(target) => top::run(&target),
        Command::Calls { address, listing } => show::calls(address, &listing),
        Command::Call { call, view } => show::call(&call, &view),
        Command::Groups(listing) => show::groups(&listing),
        Command::Group { name, listing } => show::group(&name, &listing),
        Command::Reservations { address, listing } => show::reservations(address, &listing),
        Command::Explain(options) => explain::run(&options),
        Command::Capture(options) => capture::run(&options),
        Command::Log { level: None, h248: None, target } => target.order("GET /log"),
        Command::Log { level, h248, target } => target.order(&client::request(
            "POST /log",
            [("level", level.map(log::word)), ("h248", h248.map(log::word))],
        )),
        Command::Reload(target) => target.order("POST /reload"),
        Command::Upgrade(options) => upgrade::run(&options),
        Command::Drain(target) => target.order("POST /drain"),
        Command::H248(H248Command::Convert { to, file }) => {
            convert::run(to.into(), file.as_deref())
        }
        Command::H248(H248Command::Send(options)) => send::run(&options),
        Command::Completions { shell } => {
            // The generator panics on a closed pipe.
            let mut script = Vec::new();
            clap_complete::generate(shell, &mut Arguments::command(), "tidegate", &mut script);
            Ok(io::Write::write_all(&mut io::stdout(), &script)?)
        }
        Command::Man { directory } => [Arguments::command(), tidegate_perf::command()]
            .into_iter()
            .try_for_each(|command| clap_mangen::generate_to(command, &directory))
            .with_context(|| format!("cannot write to {}", directory.display())),
    }
}
