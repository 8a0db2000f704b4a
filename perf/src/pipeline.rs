//! Measures the packet pipeline in memory. Each worker visits its share of the flows in random
//! order, in bursts of 64, as it would behind a NIC's hashing. Writing the frames is not timed. The
//! best pass counts.

use std::fmt;
use std::sync::atomic::AtomicUsize;
use std::sync::atomic::Ordering::SeqCst;
use std::time::{Duration, Instant};

use anyhow::{Result, anyhow, ensure};
use serde::Serialize;
use tidegate_dataplane::memory::{FramePool, MemoryWorker};
use tidegate_lab::Flows;

const BURST: usize = 64;
const FRAMES: usize = 1024;
const PASSES: usize = 7;

#[derive(clap::Args)]
pub(crate) struct Options {
    #[arg(long, value_parser = clap::value_parser!(u32).range(1..=3_000_000))]
    pub(crate) flows: u32,
    /// Packets for each worker in each of the 7 passes
    #[arg(long, default_value_t = 1 << 22, value_parser = clap::value_parser!(u32).range(1024..))]
    pub(crate) packets: u32,
    /// One worker runs on each. Without it, one runs wherever it may
    #[arg(long, value_delimiter = ',')]
    pub(crate) cores: Vec<usize>,
}

#[derive(Serialize)]
pub(crate) struct Report {
    flows: u32,
    workers: usize,
    /// Of all workers together.
    pub(crate) ns_per_packet: f64,
}

impl fmt::Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{} flows: {:.1} ns per packet", self.flows, self.ns_per_packet)
    }
}

/// Makes the workers' timed rounds overlap. It spins, because a round is shorter than a wake-up.
struct Start {
    workers: usize,
    arrivals: AtomicUsize,
}

impl Start {
    fn wait(&self) {
        let all_here = (self.arrivals.fetch_add(1, SeqCst) + 1).next_multiple_of(self.workers);
        while self.arrivals.load(SeqCst) < all_here {
            std::hint::spin_loop();
        }
    }
}

/// Gives the time of each pass, and whether the packets came out right.
fn work(
    worker: &mut MemoryWorker,
    mut next_flow: impl FnMut() -> u32,
    rounds: usize,
    start: &Start,
) -> ([Duration; PASSES], bool) {
    let (mut pool, origin) = (FramePool::new(FRAMES), Instant::now());
    let (mut order, mut is_right) = ([0; FRAMES], true);
    let times = [Duration::ZERO; PASSES].map(|mut timed| {
        for _ in 0..rounds {
            for (index, flow) in order.iter_mut().enumerate() {
                *flow = next_flow();
                pool.write(index, &Flows::frame(*flow));
            }
            start.wait();
            let started = Instant::now();
            for first in (0..FRAMES).step_by(BURST) {
                worker.run(&mut pool, first..first + BURST, origin.elapsed());
            }
            timed += started.elapsed();
        }
        is_right &=
            order.iter().enumerate().all(|(index, &flow)| Flows::is_right(flow, pool.sent(index)));
        timed
    });
    (times, is_right)
}

pub(crate) fn run(&Options { flows: count, packets, ref cores }: &Options) -> Result<Report> {
    let (workers, rounds) = (cores.len().max(1), packets as usize / FRAMES);
    ensure!(count as usize >= workers, "there must be a flow for each worker");
    ensure!((1..cores.len()).all(|at| !cores[..at].contains(&cores[at])), "give each core once");
    cores.iter().try_for_each(|&core| crate::on_core(core, || Ok(())))?;
    let ((flows, mut memory_workers), start) =
        (Flows::new(count, workers), &Start { workers, arrivals: 0.into() });
    let results = std::thread::scope(|scope| {
        let threads = memory_workers.iter_mut().zip(0..).map(|(worker, at)| {
            let (mut random, stride) = (fastrand::Rng::with_seed(1), workers as u32);
            scope.spawn(move || {
                cores
                    .get(at as usize)
                    .map(|&id| core_affinity::set_for_current(core_affinity::CoreId { id }));
                work(worker, || random.u32(..count / stride) * stride + at, rounds, start)
            })
        });
        threads
            .collect::<Vec<_>>()
            .into_iter()
            .map(|thread| thread.join())
            .collect::<Result<Vec<_>, _>>()
    });
    let results = results.map_err(|_| anyhow!("a worker panicked"))?;
    ensure!(results.iter().all(|(_, is_right)| *is_right), "a packet came out wrong");
    ensure!(
        flows.forwarded() == (workers * PASSES * rounds * FRAMES) as u64,
        "not every packet was forwarded and counted"
    );
    let rate = |pass: usize| {
        results.iter().map(|(times, _)| (rounds * FRAMES) as f64 / times[pass].as_secs_f64()).sum()
    };
    Ok(Report {
        flows: count,
        workers,
        ns_per_packet: 1e9 / (0..PASSES).map(rate).fold(0.0, f64::max),
    })
}
