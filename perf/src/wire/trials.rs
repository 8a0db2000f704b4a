//! Runs the trials of one contender: flat out, a ladder of rates, the RFC 2544 search, and latency.

use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use anyhow::{Result, anyhow, ensure};
use hdrhistogram::Histogram;
use serde::Serialize;

use super::Traffic;
use super::bench::Bench;
use super::contender::{Contender, Path};
use super::sink::Sink;
use super::source::{Offer, Source};
use crate::{calls, median, on_core};

/// A rate that is higher than any source can reach.
const FLAT_OUT: f64 = 1e10;
/// The rate doubles from here until the contender falls behind. Some deliver next to nothing flat out.
const LOWEST: f64 = 25e3;
/// Further rates, as shares of the best delivery so far.
const LADDER: [f64; 4] = [0.9, 1.1, 1.3, 1.6];
const CHURN_WINDOW: usize = 16;
const SEARCH_STEPS: usize = 5;
/// The loads at which latency is measured, as shares of the peak rate.
pub(crate) const LATENCY_LOADS: [f64; 2] = [0.01, 0.5];
/// A prime, so that the probes go round all calls.
const CHECK_EVERY: u64 = 1021;
/// A trial of latency has about so many probes.
const PROBES: f64 = 4000.0;

/// Rates are in packets a second.
#[derive(Clone, Default, Serialize)]
pub(crate) struct Figures {
    pub(crate) peak: f64,
    /// What is delivered when the source runs flat out.
    pub(crate) overloaded: f64,
    /// Offered and delivered, for each rung and then flat out.
    pub(crate) ladder: Vec<[f64; 2]>,
    /// RFC 2544 throughput, at no loss and at 0.1 %.
    pub(crate) throughput: Vec<f64>,
    /// The median and the 99th percentile in microseconds, at each of [`LATENCY_LOADS`].
    pub(crate) latency: Vec<[f64; 2]>,
    /// Calls a second that came and went meanwhile.
    pub(crate) churn: f64,
}

impl Figures {
    pub(super) fn median(rounds: &[Self]) -> Self {
        let of = |figure: &dyn Fn(&Self) -> f64| median(rounds.iter().map(figure).collect());
        let pairs = |list: fn(&Self) -> &Vec<[f64; 2]>| {
            (0..list(&rounds[0]).len())
                .map(|at| [0, 1].map(|part| of(&|one| list(one)[at][part])))
                .collect()
        };
        Self {
            peak: of(&|one| one.peak),
            overloaded: of(&|one| one.overloaded),
            ladder: pairs(|one| &one.ladder),
            throughput: (0..rounds[0].throughput.len())
                .map(|at| of(&|one| one.throughput[at]))
                .collect(),
            latency: pairs(|one| &one.latency),
            churn: of(&|one| one.churn),
        }
    }
}

struct Trial {
    offered: f64,
    delivered: f64,
    /// A share of what was sent.
    loss: f64,
    latencies: Histogram<u64>,
}

struct Trials<'a> {
    paths: &'a [Path],
    is_offloaded: bool,
    source: Source,
    sink: &'a Sink,
    length: Duration,
}

impl Trials<'_> {
    fn run(&mut self, rate: f64, probe_every: u64) -> Result<Trial> {
        let Self { paths, is_offloaded, source, sink, length } = self;
        let before = sink.count()?;
        let sent = source.offer(Offer { rate, length: *length, probe_every });
        let in_time = sink.count()? - before;
        let lost = sent.saturating_sub(sink.settled_count()? - before);
        let [offered, delivered] =
            [sent, in_time].map(|packets| packets as f64 / length.as_secs_f64());
        let latencies = sink.take_probes(paths, *is_offloaded)?;
        Ok(Trial { offered, delivered, loss: lost as f64 / sent.max(1) as f64, latencies })
    }

    /// RFC 2544 section 26.1: the highest rate that stays within `loss`, by halving.
    fn search(&mut self, mut passed: f64, mut failed: f64, loss: f64) -> Result<f64> {
        for _ in 0..SEARCH_STEPS {
            let rate = f64::midpoint(passed, failed);
            match self.run(rate, CHECK_EVERY)? {
                // Buffers can hide that a short trial was too fast, so what comes out late fails it too.
                trial if trial.loss <= loss && trial.delivered >= 0.99 * trial.offered => {
                    passed = passed.max(trial.offered)
                }
                _ => failed = rate,
            }
        }
        Ok(passed)
    }

    fn all(&mut self, is_brief: bool) -> Result<Figures> {
        // Until every call has carried a packet, so that next hops and flow tables are filled.
        tidegate_lab::wait_for("the first packets", || {
            let (before, calls) = (self.sink.count()?, self.paths.len() as f64);
            let length = Duration::from_secs_f64((calls + 20.0) / 20e3);
            let sent = self.source.offer(Offer { rate: 20e3, length, probe_every: CHECK_EVERY });
            Ok((self.sink.settled_count()? - before > sent / 2).then_some(()))
        })?;
        let (mut figures, mut checked) = (Figures::default(), 0);
        let mut climb = |rate: f64| {
            let Trial { offered, delivered, latencies, .. } = self.run(rate, CHECK_EVERY)?;
            (figures.peak, checked) = (figures.peak.max(delivered), checked + latencies.len());
            anyhow::Ok(([offered, delivered], figures.peak))
        };
        let mut rate = LOWEST;
        let best = loop {
            match climb(rate)? {
                ([_, delivered], _) if delivered > 0.8 * rate && rate < FLAT_OUT => rate *= 2.0,
                (_, best) => break best.max(1000.0),
            }
        };
        let rates = LADDER.map(|rung| rung * best).into_iter().chain([FLAT_OUT]);
        figures.ladder = rates.map(|rate| Ok(climb(rate)?.0)).collect::<Result<_>>()?;
        figures.overloaded = figures.ladder[LADDER.len()][1];
        ensure!(checked > 0, "too few packets came out to check any; lengthen the trial");
        if is_brief {
            return Ok(figures);
        }
        let no_loss = self.search(0.0, figures.peak * 1.05, 0.0)?;
        figures.throughput = vec![no_loss, self.search(no_loss, figures.peak * 1.05, 0.001)?];
        for rate in LATENCY_LOADS.map(|load| load * figures.peak) {
            let trial = self.run(rate, (rate * self.length.as_secs_f64() / PROBES) as u64 | 1)?;
            ensure!(
                !trial.latencies.is_empty(),
                "no packet came out to be timed; lengthen the trial"
            );
            figures.latency.push(
                [0.5, 0.99].map(|share| trial.latencies.value_at_quantile(share) as f64 / 1e3),
            );
        }
        Ok(figures)
    }
}

/// Gives the figures, and all the packets that the sink has received.
pub(super) fn measure(
    contender: &mut Contender,
    bench: &Bench,
    traffic: &Traffic,
    core: usize,
) -> Result<(Figures, u64)> {
    let (sink, source) =
        (&Sink::attach(bench)?, Source::bind(bench, &contender.paths, traffic.flood)?);
    let (Contender { paths, is_offloaded, controller, .. }, is_done) =
        (contender, AtomicBool::new(false));
    let churn = || {
        let (started, mut count) = (Instant::now(), 0.0);
        while let Some(controller) =
            controller.as_mut().filter(|_| traffic.churn > 0 && !is_done.load(Relaxed))
        {
            calls::cycle(controller, bench.hosts(), CHURN_WINDOW)?;
            count += CHURN_WINDOW as f64;
            std::thread::sleep(
                Duration::from_secs_f64(count / f64::from(traffic.churn))
                    .saturating_sub(started.elapsed()),
            );
        }
        Ok(count / started.elapsed().as_secs_f64())
    };
    let (figures, churn) = std::thread::scope(|scope| {
        let churn = scope.spawn(|| on_core(core, churn));
        let mut trials = Trials {
            paths,
            is_offloaded: *is_offloaded,
            source,
            sink,
            length: Duration::from_millis(traffic.trial_ms),
        };
        let figures = on_core(core, move || trials.all(traffic.brief));
        is_done.store(true, Relaxed);
        (figures, churn.join())
    });

    let churn = churn.map_err(|_| anyhow!("the controller panicked"))??;
    Ok((Figures { churn, ..figures? }, sink.settled_count()?))
}
