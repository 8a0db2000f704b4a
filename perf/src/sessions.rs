//! Measures the rate of sessions through the policy controller and one gateway. Each is reserved,
//! committed and released, against a subscriber's profile and two links, with 64 under way.

use std::fmt;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use serde::Serialize;
use tidegate_lab::Process;
use tidegate_lab::scf::{self, Scf};

use crate::Cores;
use crate::calls::{WINDOW, dataplane, hosts, phones, resident_bytes};
use crate::gateway::Binary;
use crate::ng::{self, Ng};

const POLICY: &str = r#"
service = [{ name = "voice", dscp = 46, bandwidth = "96 kbit/s" }]
link = [
  { name = "uplink", ends = ["127.0.0.1:2944", "hub"], capacity = { voice = "400 Gbit/s" } },
  { name = "last-mile", ends = ["hub", "exchange"], capacity = { voice = "400 Gbit/s" } },
]
network = [{ node = "exchange", addresses = ["192.0.2.0/24"] }]
"#;
const SUBSCRIBERS: &str = "[subscriber.trunk]\naddresses = ['192.0.2.2']\nuplink = '400 Gbit/s'\n";

#[derive(clap::Args)]
pub(crate) struct Options {
    /// Sessions that stand meanwhile
    #[arg(long, default_value_t = 1000, value_parser = clap::value_parser!(u32).range(..=900_000))]
    standing: u32,
    /// Ask over Diameter, not ng
    #[arg(long)]
    diameter: bool,
    /// The length of the trial
    #[arg(long, default_value_t = 2000, value_parser = clap::value_parser!(u64).range(10..=600_000))]
    trial_ms: u64,
    #[command(flatten)]
    cores: Cores,
    #[command(flatten)]
    binary: Binary,
}

#[derive(Serialize)]
pub(crate) struct Report {
    standing: u32,
    sessions_per_second: f64,
    /// The growth of the controller's resident memory while the standing sessions were set up.
    bytes_per_session: f64,
    /// From the start of a new controller until it has taken them over.
    takeover_ms: u128,
}

impl fmt::Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { standing, sessions_per_second, bytes_per_session, takeover_ms } = self;
        write!(
            f,
            "{standing} standing, at {bytes_per_session:.0} bytes each: {sessions_per_second:.0} sessions a second; a restart takes {takeover_ms} ms"
        )
    }
}

enum Owner {
    Proxy(Ng),
    Scf(Scf),
}

impl Owner {
    /// One window, numbered from `first`.
    fn set_up(&mut self, first: u64) -> Result<()> {
        let calls: Vec<_> = (first..).zip(phones(hosts(), WINDOW)).collect();
        match self {
            Self::Proxy(ng) => ng.set_up(&calls).map(drop),
            Self::Scf(client) => [scf::DISABLED, scf::ENABLED].into_iter().try_for_each(|status| {
                client.succeed_all(calls.iter().map(|(call, ends)| {
                    scf::aar(
                        &call.to_string(),
                        &[scf::component(1, status, 96_000), scf::bindings(ends)],
                    )
                }))
            }),
        }
    }

    fn release(&mut self, first: u64) -> Result<()> {
        let calls = first..first + WINDOW as u64;
        match self {
            Self::Proxy(ng) => ng.release(calls),
            Self::Scf(client) => {
                client.succeed_all(calls.map(|call| scf::termination(&call.to_string())))
            }
        }
    }
}

pub(crate) fn run(options: &Options) -> Result<Report> {
    let &Options { standing, diameter, trial_ms, cores, ref binary } = options;
    let (border, binary, files) = (crate::border()?, binary.path()?, tempfile::tempdir()?);
    let [policy, subscribers] = ["policy", "subscribers"].map(|name| files.path().join(name));
    std::fs::write(&policy, POLICY).and(std::fs::write(&subscribers, SUBSCRIBERS))?;
    let gateway = format!(
        "[h248]\nlisten = '127.0.0.1:2944'\ncontrollers = ['127.0.0.1:2945']\nform = 'compact'\n[dataplane]\n{}",
        dataplane(&border, standing, cores)?
    );
    let config = format!(
        "[h248]\nlisten = '127.0.0.1:2945'\ngateways = ['127.0.0.1:2944']\n\
         [ng]\nlisten = '{}'\nmedia_timeout = '1 h'\n[policy]\nfile = {policy:?}\nsubscribers = {subscribers:?}\n\
         [diameter]\nlisten = '127.0.0.1'\nhost = 'racf.example'\nrealm = 'example'\n\
         peer = [{{ host = '{}', addresses = ['127.0.0.1'] }}]\n",
        ng::ADDRESS,
        scf::HOST
    );
    let start = || {
        let mut controller = Process::start(&binary, &config)?;
        controller.wait_for_log("is up", 0).map(|_| controller)
    };
    border.gateway.run(|| {
        let (mut gateway, mut controller) = (Process::start(&binary, &gateway)?, start()?);
        gateway.wait_for_log("registered", 0)?;
        tidegate_lab::wait_for("the audit", || {
            Ok((controller.counters()?["gateways_up"] == 1).then_some(()))
        })?;
        let mut owner = match diameter {
            true => Owner::Scf(Scf::connect(([127, 0, 0, 1], 3868).into())?),
            false => Owner::Proxy(Ng::new()?),
        };
        let (before, count) =
            (resident_bytes(&controller)?, u64::from(standing).next_multiple_of(WINDOW as u64));
        (0..count).step_by(WINDOW).try_for_each(|first| owner.set_up(first))?;
        let bytes_per_session = (resident_bytes(&controller)? - before) / count.max(1) as f64;

        let (started, mut next) = (Instant::now(), count);
        while started.elapsed() < Duration::from_millis(trial_ms) {
            owner.set_up(next).and_then(|()| owner.release(next))?;
            next += WINDOW as u64;
        }
        let sessions_per_second = (next - count) as f64 / started.elapsed().as_secs_f64();

        drop(controller);
        let (started, sessions) = (Instant::now(), start()?.counters()?["sessions"]);
        let takeover_ms = started.elapsed().as_millis();
        ensure!(
            [sessions, gateway.counters()?["contexts"]] == [count; 2],
            "the sessions are not the standing ones"
        );
        Ok(Report { standing, sessions_per_second, bytes_per_session, takeover_ms })
    })
}
