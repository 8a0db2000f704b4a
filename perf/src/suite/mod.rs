//! `tidegate-perf all`: every benchmark beside its peer, in turn, with tables and charts.

mod chart;
mod comparison;

use std::path::PathBuf;
use std::{fmt, fs};

use anyhow::{Context, Result, ensure};
use clap::ValueEnum;
use comparison::Comparison;
use comparison::Target::{self, AtLeast, AtMost};
use serde::Serialize;

use crate::gateway::Binary;
use crate::peers::{Dpdk, Erlang};
use crate::wire::{self, Family, Kind, LATENCY_LOADS, Traffic};
use crate::{Cores, calls, classify, decode, median, on_core, pipeline, rules};

#[derive(Clone, Copy, PartialEq, ValueEnum)]
enum Part {
    Wire,
    /// Frame sizes, families, filters, a flood, and calls coming and going
    Traffic,
    Pipeline,
    Classifier,
    Control,
}

#[derive(clap::Args)]
pub(crate) struct Options {
    /// Where the JSON, the tables and the charts go
    #[arg(long, value_name = "DIRECTORY")]
    out: PathBuf,
    #[arg(long, value_delimiter = ',', default_value = "wire,traffic,pipeline,classifier,control")]
    parts: Vec<Part>,
    /// ClassBench files, in place of generated rules
    #[arg(long, value_name = "FILE", num_args = 1..)]
    rules: Vec<PathBuf>,
    #[arg(long, default_value_t = 3, value_parser = clap::value_parser!(u8).range(1..))]
    rounds: u8,
    /// The length of each trial on the wire
    #[arg(long, default_value_t = 500, value_parser = clap::value_parser!(u64).range(10..=120_000))]
    trial_ms: u64,
    #[command(flatten)]
    cores: Cores,
    #[command(flatten)]
    binary: Binary,
}

#[derive(Default, Serialize)]
pub(crate) struct Report {
    machine: String,
    comparisons: Vec<Comparison>,
    wire: Option<wire::Report>,
    failures: Vec<String>,
}

impl fmt::Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}\n\n{}", self.machine, Comparison::HEAD)?;
        self.comparisons.iter().try_for_each(|comparison| write!(f, "\n{comparison}"))?;
        self.wire.iter().try_for_each(|wire| write!(f, "\n\n{wire}"))
    }
}

fn machine() -> String {
    let read = |path| fs::read_to_string(path).unwrap_or_default();
    let processors = read("/proc/cpuinfo");
    let model =
        processors.lines().find_map(|line| line.strip_prefix("model name")?.split_once(": "));
    let cores = std::thread::available_parallelism().map_or(0, usize::from);
    format!(
        "{cores} cores of {}, Linux {}",
        model.map_or("a processor", |(_, name)| name),
        read("/proc/sys/kernel/osrelease").trim()
    )
}

/// A part that fails does not stop the others, and what was measured is written all the same.
pub(crate) fn run(options: &Options) -> Result<Report> {
    let out = &options.out;
    fs::create_dir_all(out).with_context(|| format!("cannot make {}", out.display()))?;
    let mut report = Report { machine: machine(), ..Report::default() };
    for (part, number) in options.parts.iter().zip(1..) {
        let name =
            part.to_possible_value().map(|value| value.get_name().to_owned()).unwrap_or_default();
        eprintln!("{number} of {}: {name}", options.parts.len());
        let measured = match part {
            Part::Wire => options.wire(&mut report),
            Part::Traffic => options.traffic(&mut report),
            Part::Pipeline => options.pipeline(&mut report),
            Part::Classifier => options.classifier(&mut report),
            Part::Control => options.control(&mut report),
        };
        if let Err(error) = measured {
            eprintln!(
                "  {}",
                report.failures.push_mut(format!("{name}: {error:#}")).escape_debug()
            );
        }
        fs::write(out.join("results.json"), serde_json::to_string_pretty(&report)?)?;
        fs::write(out.join("results.md"), format!("{report}\n"))?;
    }
    chart::targets(&report.comparisons, &out.join("targets.svg"))?;
    report.wire.iter().try_for_each(|wire| chart::throughput(wire, &out.join("throughput.svg")))?;
    ensure!(
        report.failures.is_empty(),
        "{}\nthe rest is in {}",
        report.failures.join("\n"),
        out.display()
    );
    Ok(report)
}

impl Report {
    fn add(&mut self, comparison: Comparison) {
        eprintln!("  {comparison}");
        self.comparisons.push(comparison);
    }
}

impl Options {
    /// The median of each figure over the rounds.
    fn medians<const N: usize>(
        &self,
        mut round: impl FnMut() -> Result<[f64; N]>,
    ) -> Result<[f64; N]> {
        let rounds: Vec<_> = (0..self.rounds).map(|_| round()).collect::<Result<_>>()?;
        Ok(std::array::from_fn(|at| median(rounds.iter().map(|round| round[at]).collect())))
    }

    fn on_wire(&self, contenders: &[Kind]) -> wire::Options {
        let traffic = Traffic {
            calls: 4000,
            frame: 74,
            filters: 0,
            flood: false,
            churn: 0,
            trial_ms: self.trial_ms,
            brief: false,
        };
        let (contenders, binary) = (contenders.into(), self.binary.clone());
        wire::Options {
            contenders,
            family: Family::Ipv4,
            rounds: self.rounds,
            traffic,
            cores: self.cores,
            binary,
        }
    }

    fn wire(&self, report: &mut Report) -> Result<()> {
        let measured = wire::run(&self.on_wire(Kind::value_variants()))?;
        let of = |kind: Kind| &measured.contenders[kind as usize].1;
        for (work, own, other, least) in [
            ("Wire", Kind::Tidegate, Kind::Bare, 0.9),
            ("Wire", Kind::Tidegate, Kind::Nftables, 2.5),
            ("Wire", Kind::Tidegate, Kind::Rtpengine, 7.0),
            ("Wire on io_uring", Kind::IoUring, Kind::Rtpengine, 2.0),
        ] {
            report.add(Comparison::of(
                work,
                other.name(),
                "kpps",
                [own, other].map(|kind| of(kind).peak / 1e3),
                AtLeast(least),
            ));
        }
        for (at, load) in LATENCY_LOADS.into_iter().enumerate() {
            for (part, name) in ["p50", "p99"].into_iter().enumerate() {
                let figures = [Kind::Tidegate, Kind::Bare].map(|kind| of(kind).latency[at][part]);
                let work = format!("Latency {name} at {} %", load * 100.0);
                report.add(Comparison::of(work, Kind::Bare.name(), "µs", figures, AtMost(1.25)));
            }
        }
        report.wire = Some(measured);
        Ok(())
    }

    fn traffic(&self, report: &mut Report) -> Result<()> {
        type Change = fn(&mut wire::Options);
        let cases: [(&str, Change, Target); 9] = [
            ("", |_| (), Target::None),
            ("214-byte frames", |wire| wire.traffic.frame = 214, Target::None),
            ("1,400-byte frames", |wire| wire.traffic.frame = 1400, Target::None),
            ("IPv6", |wire| wire.family = Family::Ipv6, Target::None),
            ("IPv6 to IPv4", |wire| wire.family = Family::Mixed, Target::None),
            ("A group of 10,000 filters", |wire| wire.traffic.filters = 10_000, Target::None),
            ("Good packets in an equal flood", |wire| wire.traffic.flood = true, Target::None),
            ("During 2,000 set-ups a second", |wire| wire.traffic.churn = 2000, AtLeast(0.9)),
            // The machine drifts, so plain calls are measured before and after.
            ("", |_| (), Target::None),
        ];
        let [peaks @ .., churn]: [f64; 10] = self.medians(|| {
            let (mut peaks, mut churn) = ([0.0; 10], 0.0);
            for (peak, (_, change, _)) in peaks.iter_mut().zip(&cases) {
                let mut options = wire::Options { rounds: 1, ..self.on_wire(&[Kind::Tidegate]) };
                options.traffic.brief = true;
                change(&mut options);
                let figures = wire::run(&options)?.contenders.remove(0).1;
                (*peak, churn) = (figures.peak / 1e3, figures.churn.max(churn));
            }
            peaks[9] = churn;
            Ok(peaks)
        })?;
        for ((work, _, target), peak) in
            cases.into_iter().zip(peaks).filter(|(case, _)| !case.0.is_empty())
        {
            let work = work.replace("2,000", &format!("{churn:.0}"));
            report.add(Comparison::of(
                work,
                "plain calls",
                "kpps",
                [peak, f64::midpoint(peaks[0], peaks[8])],
                target,
            ));
        }
        Ok(())
    }

    fn pipeline(&self, report: &mut Report) -> Result<()> {
        let own = |flows, cores: &[usize]| {
            anyhow::Ok(
                pipeline::run(&pipeline::Options { flows, packets: 1 << 22, cores: cores.into() })?
                    .ns_per_packet,
            )
        };
        let both = [self.cores.contender_core, self.cores.source_core];
        let times = self.medians(|| Ok([own(100_000, &both)?, own(100_000, &both[..1])?]))?;
        report.add(
            Comparison::of("Pipeline, two workers", "one", "ns", times, AtLeast(1.8)).into_speed(),
        );
        let dpdk = Dpdk::build()?;
        for flows in [1000, 100_000, 500_000] {
            let times = self.medians(|| Ok([own(flows, &[Dpdk::CORE])?, dpdk.relay(flows)?]))?;
            let work = format!("Pipeline, {},000 flows", flows / 1000);
            report.add(Comparison::of(work, "DPDK", "ns", times, AtLeast(1.5)).into_speed());
        }
        Ok(())
    }

    fn classifier(&self, report: &mut Report) -> Result<()> {
        let (dpdk, directory, mut files) =
            (Dpdk::build()?, tempfile::tempdir()?, self.rules.clone());
        let kinds = [
            (rules::Kind::Acl, "acl"),
            (rules::Kind::Firewall, "firewall"),
            (rules::Kind::Chain, "chain"),
        ];
        for (kind, name) in kinds.into_iter().filter(|_| self.rules.is_empty()) {
            for count in [500, 5000] {
                let text = rules::generate(&rules::Options { kind, count, seed: 1 });
                fs::write(files.push_mut(directory.path().join(format!("{name}_{count}"))), text)?;
            }
        }
        let (mut logarithms, mut edits) = ([0.0; 2], Vec::new());
        for file in &files {
            let [lookup, other, edit, rebuild] = self.medians(|| {
                let (own, [lookup, build]) =
                    (on_core(Dpdk::CORE, || classify::run(file))?, dpdk.acl(file)?);
                Ok([own.ns_per_lookup, lookup, own.update_us, build * 1e3])
            })?;
            let name =
                file.file_name().unwrap_or_default().to_string_lossy().escape_debug().to_string();
            report.add(
                Comparison::of(
                    format!("Lookup, {name}"),
                    "rte_acl",
                    "ns",
                    [lookup, other],
                    AtLeast(0.8),
                )
                .into_speed(),
            );
            logarithms = [logarithms[0] + lookup.ln(), logarithms[1] + other.ln()];
            edits.push((name, [edit, rebuild]));
        }
        let means = logarithms.map(|sum| (sum / files.len() as f64).exp());
        report.add(
            Comparison::of("Lookup, geometric mean", "rte_acl", "ns", means, AtLeast(1.5))
                .into_speed(),
        );
        for (name, times) in edits {
            report.add(
                Comparison::of(
                    format!("One edit, {name}"),
                    "rte_acl's rebuild",
                    "µs",
                    times,
                    AtLeast(200.0),
                )
                .into_speed(),
            );
        }
        Ok(())
    }

    fn control(&self, report: &mut Report) -> Result<()> {
        let load = |standing| calls::Options {
            standing,
            trial_ms: 4 * self.trial_ms,
            state: None,
            cores: self.cores,
            binary: self.binary.clone(),
        };
        let [few, peer, many] = self.medians(|| {
            let own = |standing| anyhow::Ok(calls::run(&load(standing))?.calls_per_second);
            Ok([own(1000)?, calls::run_rtpengine(&load(1000))?, own(100_000)?])
        })?;
        report.add(Comparison::of(
            "Calls set up and released",
            "rtpengine",
            "1/s",
            [few, peer],
            AtLeast(5.0),
        ));
        report.add(Comparison::of(
            "With 100,000 standing",
            "1,000",
            "1/s",
            [many, few],
            AtLeast(0.8),
        ));
        let bytes = calls::run(&load(250_000))?.bytes_per_call;
        report.add(Comparison::of(
            "Memory at 250,000 calls",
            "4 KiB a call",
            "bytes",
            [bytes, 4096.0],
            AtMost(1.0),
        ));
        let (erlang, core) = (Erlang::build()?, self.cores.contender_core);
        let times = self.medians(|| {
            Ok([
                on_core(core, || decode::run(&erlang.messages))?.us_per_message,
                erlang.decode(core)?,
            ])
        })?;
        report.add(
            Comparison::of("H.248 decoding", "Erlang megaco", "µs", times, AtLeast(8.0))
                .into_speed(),
        );
        Ok(())
    }
}
