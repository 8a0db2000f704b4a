//! The H.248 call load. A call takes three transactions, as it takes rtpengine three requests:
//! Add for the offer, Modify for the answer, and Subtract. The controller keeps 64 calls under way,
//! and spins, because waking a core can cost more than a transaction.

use std::fmt;
use std::net::{IpAddr, SocketAddr};
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use serde::Serialize;
use tempfile::TempDir;
use tidegate_lab::{Border, Call, Controller, Leg, Process, sdp};

use crate::gateway::{Binary, WHOLE_JOB};
use crate::peers::Rtpengine;
use crate::{Cores, on_core};

pub(crate) const WINDOW: usize = 64;
/// Each address has ports for this many calls.
pub(crate) const PAIRS: u32 = 25_000;

#[derive(clap::Args)]
pub(crate) struct Options {
    /// Calls that stand meanwhile, each with RTCP
    #[arg(long, default_value_t = 1000, value_parser = clap::value_parser!(u32).range(..=1_000_000))]
    pub(crate) standing: u32,
    /// The length of the trial
    #[arg(long, default_value_t = 2000, value_parser = clap::value_parser!(u64).range(10..=600_000))]
    pub(crate) trial_ms: u64,
    /// Store the state, in a new directory under this one
    #[arg(long, value_name = "DIRECTORY")]
    pub(crate) state: Option<PathBuf>,
    #[command(flatten)]
    pub(crate) cores: Cores,
    #[command(flatten)]
    pub(crate) binary: Binary,
}

#[derive(Serialize)]
pub(crate) struct Report {
    standing: u32,
    pub(crate) calls_per_second: f64,
    /// The growth of resident memory while the standing calls were set up.
    pub(crate) bytes_per_call: f64,
}

impl fmt::Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { standing, calls_per_second, bytes_per_call } = self;
        write!(
            f,
            "{standing} standing, at {bytes_per_call:.0} bytes each: {calls_per_second:.0} calls a second"
        )
    }
}

/// A window's callers and callees.
pub(crate) fn phones(
    hosts: [IpAddr; 2],
    window: usize,
) -> impl Iterator<Item = [SocketAddr; 2]> + Clone {
    (0..window as u16).map(move |at| hosts.map(|host| (host, 4000 + 2 * at).into()))
}

pub(crate) fn hosts() -> [IpAddr; 2] {
    [0, 1].map(|side| Border::address(side, false, 2))
}

/// Sets up one window of calls.
pub(crate) fn set_up(
    controller: &mut Controller,
    hosts: [IpAddr; 2],
    window: usize,
) -> Result<Vec<Call>> {
    let offers = phones(hosts, window).map(|[caller, _]| {
        // Until it answers, the callee is on hold.
        let callee = SocketAddr::new(hosts[1], 0);
        Call::request([("access", caller), ("core", callee)].map(|(realm, remote)| Leg {
            realm,
            remote,
            control: WHOLE_JOB,
        }))
    });
    let calls: Vec<Call> =
        controller.transact_all(offers)?.iter().map(Call::from_reply).collect::<Result<_>>()?;
    controller.transact_all(calls.iter().zip(phones(hosts, window)).map(
        |(Call { context, names, .. }, [_, callee])| {
            let remote = sdp(callee.is_ipv6(), Some(callee));
            format!(
                "Context={context}{{Modify={}{{Media{{Stream=1{{Remote{{{remote}}}}}}}}}}}",
                names[1]
            )
        },
    ))?;
    Ok(calls)
}

/// One window of calls, from start to end.
pub(crate) fn cycle(controller: &mut Controller, hosts: [IpAddr; 2], window: usize) -> Result<()> {
    let calls = set_up(controller, hosts, window)?;
    release(controller, &calls)
}

pub(crate) fn release(controller: &mut Controller, calls: &[Call]) -> Result<()> {
    controller
        .transact_all(calls.iter().map(|call| format!("Context={}{{Subtract=*}}", call.context)))
        .map(drop)
}

fn rate(core: usize, trial_ms: u64, mut cycle: impl FnMut() -> Result<()> + Send) -> Result<f64> {
    on_core(core, || {
        let (started, mut calls) = (Instant::now(), 0);
        while started.elapsed() < Duration::from_millis(trial_ms) {
            cycle()?;
            calls += WINDOW;
        }
        Ok(calls as f64 / started.elapsed().as_secs_f64())
    })
}

pub(crate) fn resident_bytes(process: &Process) -> Result<f64> {
    let status = std::fs::read_to_string(format!("/proc/{}/status", process.id()))?;
    let kibibytes = status
        .split_once("VmRSS:")
        .and_then(|(_, rest)| rest.split_whitespace().next()?.parse::<f64>().ok());
    Ok(1024.0 * kibibytes.context("the gateway's memory is not shown")?)
}

/// A configuration from the `[dataplane]` line on. It gives the border the addresses that it names.
pub(crate) fn dataplane(border: &Border, standing: u32, cores: Cores) -> Result<String> {
    let mut config =
        format!("backend = \"af-xdp\"\nidle = \"sleep\"\ncores = [{}]\n", cores.source_core);
    for (side, realm) in ["access", "core"].into_iter().enumerate() {
        let interface = Border::INTERFACES[side][0];
        let addresses: Vec<_> = (0..=(standing + 1000) / PAIRS)
            .map(|at| Border::address(side, false, 10 + at as u8))
            .collect();
        addresses
            .iter()
            .try_for_each(|&address| border.gateway.add_address(interface, address, 24))?;
        let addresses: Vec<_> = addresses.iter().map(ToString::to_string).collect();
        config += &format!(
            "[[realm]]\nname = {realm:?}\ninterface = {interface:?}\naddresses = {addresses:?}\nports = \"10000-59999\"\n"
        );
    }
    Ok(config)
}

/// A gateway between two namespaces, with ports for some standing calls and a thousand more.
pub(crate) struct Testbed {
    pub(crate) process: Process,
    pub(crate) controller: Controller,
    pub(crate) border: Border,
    _state: Option<TempDir>,
}

impl Testbed {
    /// The control thread has the contender's core. The idle worker sleeps on the controller's.
    pub(crate) fn new(
        standing: u32,
        state: Option<&Path>,
        tables: &str,
        cores: Cores,
        binary: &Binary,
    ) -> Result<Self> {
        let border = crate::border()?;
        let mut config = dataplane(&border, standing, cores)?;
        let state = state
            .map(|parent| {
                tempfile::tempdir_in(parent)
                    .with_context(|| format!("cannot write in {}", parent.display()))
            })
            .transpose()?;
        if let Some(state) = &state {
            config +=
                &format!("[state]\npath = {:?}\n", std::path::absolute(state).unwrap_or_default());
        }
        let (process, mut controller) =
            border.gateway.run(|| binary.start_at(2944, &(config + tables)))?;
        controller.0.spin()?;
        Ok(Self { process, controller, border, _state: state })
    }
}

pub(crate) fn run(
    &Options { standing, trial_ms, ref state, cores, ref binary }: &Options,
) -> Result<Report> {
    let Testbed { process, controller, .. } =
        &mut Testbed::new(standing, state.as_deref(), "", cores, binary)?;
    let (before, windows) = (resident_bytes(process)?, (standing as usize).div_ceil(WINDOW));
    on_core(cores.source_core, || {
        (0..windows).try_for_each(|_| set_up(controller, hosts(), WINDOW).map(drop))
    })?;
    let bytes_per_call = (resident_bytes(process)? - before) / (windows * WINDOW).max(1) as f64;
    let calls_per_second =
        rate(cores.source_core, trial_ms, || cycle(controller, hosts(), WINDOW))?;
    ensure!(
        process.counters()?["contexts"] == (windows * WINDOW) as u64,
        "the gateway holds other calls than the standing ones"
    );
    Ok(Report { standing, calls_per_second, bytes_per_call })
}

/// Puts the same load on rtpengine, and gives its calls a second.
pub(crate) fn run_rtpengine(&Options { standing, trial_ms, cores, .. }: &Options) -> Result<f64> {
    let border = crate::border()?;
    let (mut peer, mut numbers) = (Rtpengine::start(&border, cores.contender_core)?, 0..);
    let mut window = || {
        phones(hosts(), WINDOW)
            .zip(&mut numbers)
            .map(|(phones, call)| (call, phones))
            .collect::<Vec<_>>()
    };
    (0..standing).step_by(WINDOW).try_for_each(|_| peer.ng.set_up(&window()).map(drop))?;
    rate(cores.source_core, trial_ms, || {
        let calls = window();
        peer.ng.set_up(&calls)?;
        peer.ng.release(calls.iter().map(|(call, _)| *call))
    })
}
