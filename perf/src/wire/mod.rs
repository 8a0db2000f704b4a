//! The wire benchmark. Contenders take turns on one core, between two veth pairs. Each figure is
//! the median of the rounds.

mod bench;
mod contender;
mod probe;
mod sink;
mod source;
mod trials;

use std::fmt;
use std::net::IpAddr;

use anyhow::{Result, ensure};
use bench::Bench;
pub(crate) use bench::Remote;
pub(crate) use contender::Kind;
use contender::{Contender, Scenario};
use serde::Serialize;
pub(crate) use trials::{Figures, LATENCY_LOADS};

use crate::Cores;
use crate::gateway::Binary;

#[derive(Clone, Copy, PartialEq, Eq, Serialize, clap::ValueEnum)]
#[serde(rename_all = "lowercase")]
pub(crate) enum Family {
    Ipv4,
    Ipv6,
    /// From IPv6 to IPv4
    Mixed,
}

#[derive(Clone, Copy, Serialize, clap::Args)]
pub(crate) struct Traffic {
    #[arg(long, default_value_t = 4000, value_parser = clap::value_parser!(u16).range(1..=27_000))]
    pub(crate) calls: u16,
    /// Bytes in an IPv4 frame: 74 for G.729, 214 for G.711. IPv6 adds 20
    #[arg(long, default_value_t = 74, value_parser = clap::value_parser!(u16).range(74..=1494))]
    pub(crate) frame: u16,
    /// Give every call a group of so many filters
    #[arg(long, default_value_t = 0, value_parser = clap::value_parser!(u32).range(..=250_000))]
    pub(crate) filters: u32,
    /// Send a stranger's packet beside each good one. Only the good ones are counted
    #[arg(long)]
    pub(crate) flood: bool,
    /// Calls to set up and release each second meanwhile
    #[arg(long, default_value_t = 0)]
    pub(crate) churn: u32,
    /// The length of each trial
    #[arg(long, default_value_t = 1000, value_parser = clap::value_parser!(u64).range(10..=120_000))]
    pub(crate) trial_ms: u64,
    /// Find the peak only, without the RFC 2544 search and latency
    #[arg(long)]
    pub(crate) brief: bool,
}

#[derive(clap::Args)]
pub(crate) struct Options {
    #[arg(long, value_delimiter = ',', default_value = "bare,tidegate")]
    pub(crate) contenders: Vec<Kind>,
    #[arg(long, default_value = "ipv4")]
    pub(crate) family: Family,
    #[arg(long, default_value_t = 3, value_parser = clap::value_parser!(u8).range(1..))]
    pub(crate) rounds: u8,
    #[command(flatten)]
    pub(crate) traffic: Traffic,
    #[command(flatten)]
    pub(crate) cores: Cores,
    #[command(flatten)]
    pub(crate) binary: Binary,
}

#[derive(Serialize)]
pub(crate) struct Report {
    traffic: Traffic,
    pub(crate) contenders: Vec<(Kind, Figures)>,
}

impl fmt::Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "| {} calls | Peak, kpps | Flat out |", self.traffic.calls)?;
        match self.traffic.brief {
            true => write!(f, "\n|---|---|---|")?,
            false => write!(
                f,
                " No loss | 0.1 % loss | µs at 1 %, p50 / p99 | µs at 50 % |\n{}|",
                "|---".repeat(7)
            )?,
        }
        for (kind, figures) in &self.contenders {
            write!(f, "\n| {} |", kind.name())?;
            let mut rates =
                [&figures.peak, &figures.overloaded].into_iter().chain(&figures.throughput);
            rates.try_for_each(|rate| write!(f, " {:.0} |", rate / 1e3))?;
            figures
                .latency
                .iter()
                .try_for_each(|[median, tail]| write!(f, " {median:.1} / {tail:.0} |"))?;
        }
        Ok(())
    }
}

/// Bytes of Ethernet, IP and UDP in front of a payload.
fn headers(host: IpAddr) -> usize {
    if host.is_ipv6() { 62 } else { 42 }
}

pub(crate) fn run(options: &Options) -> Result<Report> {
    let Options { contenders, family, traffic, .. } = options;
    for kind in contenders.iter().filter(|kind| !kind.is_own()) {
        let takes_family =
            *family == Family::Ipv4 || (*family, *kind) == (Family::Ipv6, Kind::Bare);
        ensure!(
            takes_family && !traffic.flood && traffic.filters == 0 && traffic.churn == 0,
            "this traffic is not for the {}; give --contenders tidegate",
            kind.name()
        );
    }
    ensure!(traffic.calls <= 9900, "the namespaces have ports for 9900 calls");
    let bare =
        contenders.contains(&Kind::Bare).then(contender::build_bare_forwarder).transpose()?;
    let mut rounds = vec![Vec::new(); contenders.len()];
    for round in 1..=options.rounds {
        for (&kind, figures) in contenders.iter().zip(&mut rounds) {
            let new = take_turn(kind, bare.as_ref(), options)?;
            eprintln!("  round {round}: {} {:.0} kpps", kind.name(), new.peak / 1e3);
            figures.push(new);
        }
    }
    let contenders =
        contenders.iter().copied().zip(rounds.iter().map(|rounds| Figures::median(rounds)));
    Ok(Report { traffic: *traffic, contenders: contenders.collect() })
}

fn take_turn(kind: Kind, bare: Option<&tempfile::TempDir>, options: &Options) -> Result<Figures> {
    let (border, core) = (crate::border()?, options.cores.contender_core);
    // Left alone, veth does its receive work on the source's core. These move it to the contender's.
    if kind == Kind::IoUring {
        // Without an XDP program, veth can be polled only with GRO on and its peer's TSO off.
        border.gateway.command("ethtool -K g0 gro on")?;
        border.sides[0].command("ethtool -K a0 tso off")?;
    }
    if matches!(kind, Kind::Bare | Kind::Tidegate | Kind::IoUring) {
        border.gateway.tune("g0/napi_defer_hard_irqs", "2")?;
        // For a worker that never sleeps it must outlast any burst, or in overload interrupts take over.
        border.gateway.tune(
            "g0/gro_flush_timeout",
            if kind == Kind::IoUring { "200000" } else { "2000000" },
        )?;
    } else {
        border.gateway.tune(
            "g0/queues/rx-0/rps_cpus",
            &format!("{:x}{}", 1u32 << (core % 32), ",0".repeat(core / 32)),
        )?;
    }
    let bench = Bench::around(&border, options.family)?;
    let scenario = Scenario { border: &border, bench: &bench, traffic: &options.traffic };
    let mut contender = match (kind, bare) {
        (Kind::Bare, Some(program)) => Contender::bare(program, scenario, core),
        (Kind::Nftables, _) => Contender::nftables(scenario),
        (Kind::Rtpengine, _) => Contender::rtpengine(scenario, core),
        (Kind::IoUring, _) => Contender::tidegate(&options.binary, "io-uring", scenario, core),
        (Kind::Sockets, _) => Contender::tidegate(&options.binary, "sockets", scenario, core),
        _ => Contender::tidegate(&options.binary, "af-xdp", scenario, core),
    }?;
    let (figures, received) =
        trials::measure(&mut contender, &bench, &options.traffic, options.cores.source_core)?;
    let sent = contender.release()?;
    // The kernel's backlog can drop what a socket has sent.
    let agrees = |sent| sent == received || (kind != Kind::Tidegate && sent > received);
    ensure!(
        sent.is_none_or(agrees),
        "the gateway counted {sent:?} packets sent, and the sink {received}"
    );
    Ok(figures)
}

/// One round, through this host's own interfaces.
pub(crate) fn run_remote(remote: &Remote, traffic: &Traffic, core: usize) -> Result<Report> {
    let bench = Bench::towards(remote)?;
    let mut contender = Contender::remote(remote, &bench, traffic)?;
    let measured = trials::measure(&mut contender, &bench, traffic, core);
    let (sent, (figures, received)) = (contender.release()?.unwrap_or(0), measured?);
    eprintln!("the gateway sent {sent} packets, and this host received {received}");
    Ok(Report { traffic: *traffic, contenders: vec![(Kind::Tidegate, figures)] })
}
