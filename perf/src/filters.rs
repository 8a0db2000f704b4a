//! Loads one filter group over H.248, 100 filters to a transaction, on loopback. After each
//! transaction a call that uses the group is set up, checked and released.

use std::fmt;
use std::net::Ipv4Addr;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use hdrhistogram::Histogram;
use serde::Serialize;
use tidegate_lab::{Controller, Leg, Phone, rtp};

const BATCH: usize = 100;
const REALM: &str = "[[realm]]\nname = \"a\"\ninterface = \"lo\"\naddresses = [\"127.0.0.1\"]\nports = \"22000-22999\"\n";

#[derive(clap::Args)]
pub(crate) struct Options {
    #[arg(long, default_value_t = 100_000, value_parser = clap::value_parser!(u32).range(1000..=250_000))]
    count: u32,
    #[command(flatten)]
    binary: crate::gateway::Binary,
}

#[derive(Serialize)]
pub(crate) struct Report {
    filters: u32,
    /// For each tenth of the load, in order.
    us_per_filter: Vec<f64>,
    /// The longest that another request could have waited behind one of these transactions.
    slowest_transaction_ms: f64,
    call_setup_p99_ms: f64,
    seconds: f64,
}

impl fmt::Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        writeln!(f, "us per filter, by tenth of the load: {:.1?}", self.us_per_filter)?;
        writeln!(
            f,
            "slowest transaction {:.1} ms, call set-up p99 {:.2} ms",
            self.slowest_transaction_ms, self.call_setup_p99_ms
        )?;
        write!(f, "{} filters: {:.2} s", self.filters, self.seconds)
    }
}

/// A mix of hosts, prefixes, port ranges and wildcards, all within the benchmarking range (RFC 2544).
fn add(order: u32, random: &mut fastrand::Rng) -> String {
    let mut prefix = || {
        format!(
            "{}/{}",
            Ipv4Addr::from(0xc612_0000 | random.u32(..1 << 17)),
            [32, 32, 28, 24, 20][random.usize(..5)]
        )
    };
    let (source, destination) =
        (format!("gm/saf=ON,gm/sam={}", prefix()), format!("dapf/daf=ON,dapf/dam={}", prefix()));
    let port = random.u16(..60_000);
    let conditions = match order % 4 {
        0 => source,
        1 => format!("{destination},dapf/dpf=ON,dapf/dpr={port}"),
        2 => format!("{source},gm/spf=ON,gm/sprr=[{port}:{}]", port + 500),
        _ => format!("{source},{destination},ipf/iptf=ON,ipf/iptm=17"),
    };
    format!("A=f{order}{{M{{O{{{conditions},ifb/fm=DENY,filtgrp/rfo={order}}}}}}}")
}

/// Fills the group `big`. `between` gets the time that each transaction took.
pub(crate) fn load(
    controller: &mut Controller,
    count: u32,
    mut between: impl FnMut(&mut Controller, Duration) -> Result<()>,
) -> Result<()> {
    let (mut random, mut context) = (fastrand::Rng::with_seed(1), "$".to_owned());
    for orders in (1..=count).collect::<Vec<_>>().chunks(BATCH) {
        let adds: Vec<_> = orders.iter().map(|&order| add(order, &mut random)).collect();
        let started = Instant::now();
        let reply = controller.transact(&format!(
            "C={context}{{CT{{filtgrp/fc=FILT,filtgrp/fgid=big}},{}}}",
            adds.join(",")
        ))?;
        between(controller, started.elapsed())?;
        context = reply.result?.first().context("an empty reply")?.context.to_string();
    }
    Ok(())
}

pub(crate) fn run(Options { count, binary }: &Options) -> Result<Report> {
    let core = core_affinity::get_core_ids().unwrap_or_default().last().context("no core")?.id;
    let (_process, mut controller) =
        binary.start(&format!("backend = \"io-uring\"\ncores = [{core}]\n{REALM}"))?;
    let phones = [Phone::new([127, 0, 0, 2].into(), 0)?, Phone::new([127, 0, 0, 2].into(), 0)?];
    let legs = [0, 1].map(|at| Leg {
        realm: "a",
        remote: phones[at].address,
        control: "Mode=SendReceive,filtgrp/fgid=big",
    });
    let (mut times, mut setups) = (Vec::new(), Histogram::<u64>::new(3)?);
    load(&mut controller, *count, |controller, time| {
        times.push(time.as_secs_f64());
        let started = Instant::now();
        let call = controller.set_up(legs)?;
        setups.record(started.elapsed().as_micros() as u64)?;
        phones[0].send(call.locals[0], &rtp(0))?;
        ensure!(phones[1].hear(Duration::from_secs(20))?.is_some(), "a call carried no media");
        controller.release(&call).map(drop)
    })?;
    Ok(Report {
        filters: *count,
        us_per_filter: times
            .chunks(times.len().div_ceil(10))
            .map(|tenth| tenth.iter().sum::<f64>() * 1e6 / (tenth.len() * BATCH) as f64)
            .collect(),
        slowest_transaction_ms: times.iter().copied().fold(0.0, f64::max) * 1e3,
        call_setup_p99_ms: setups.value_at_quantile(0.99) as f64 / 1e3,
        seconds: times.iter().sum(),
    })
}
