//! The command line of `tidegate`. The doc comments here are the help and the man pages.
//!
//! This module only declares the commands. One with many options takes them from the module that
//! does its work, and `main` says which that is.

use std::path::PathBuf;

use clap::{Parser, Subcommand};
use tidegate_admin::api::AddressFilter;
use tidegate_cli::lists::Listing;
use tidegate_cli::{Target, View, capture, explain, h248, upgrade};
use tidegate_config::{TextForm, relay};
use tidegate_process::log::{self, Level, Switch};

/// A border gateway: H.248 control, AF_XDP forwarding
#[derive(Parser)]
#[command(name = "tidegate", version)]
pub(crate) struct Arguments {
    #[command(subcommand)]
    pub(crate) command: Command,
}

#[derive(Subcommand)]
pub(crate) enum Command {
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
    Relay(relay::CommandLine),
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
        #[arg(long, value_name = "ADDRESS[:PORT]")]
        address: Option<AddressFilter>,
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
        #[arg(long, value_name = "ADDRESS[:PORT]")]
        address: Option<AddressFilter>,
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
pub(crate) enum H248Command {
    /// Parse one message and print it again
    Convert {
        /// The form to print
        #[arg(long)]
        to: TextForm,
        /// The message; standard input if left out, or -
        file: Option<PathBuf>,
    },
    /// Send a message to a gateway as its controller would, and print the reply
    Send(h248::send::Options),
}
