//! A pair under keepalived and Redis, with calls coming and going, while things are killed.
//!
//! `FAULT_ROUNDS` sets the length, and `FAULT_SEED` the order. With `--nocapture` it prints the
//! longest silence that each kind of fault caused.

mod cluster;
mod mgc;

use std::collections::BTreeMap;
use std::sync::Mutex;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::time::{Duration, Instant};

use cluster::Cluster;
use mgc::Mgc;
use tidegate_lab::{Border, Phone, wait_for};

use crate::support::rig::connect;

const FAULTS: [&str; 7] = [
    "kill -9",
    "upgrade",
    "host dies",
    "host cut off",
    "Redis lost",
    "link flaps",
    "controller lost",
];
/// The longest that the test may run.
const LIMIT: Duration = Duration::from_secs(900);

fn setting(name: &str, default: u64) -> u64 {
    std::env::var(name).map_or(default, |text| text.parse().unwrap())
}

/// A packet each millisecond on one call.
#[derive(Default)]
struct Stream {
    heard: AtomicU64,
    longest_silence: Mutex<Duration>,
    is_over: AtomicBool,
}

struct Ends<'a>(&'a AtomicBool);

impl Drop for Ends<'_> {
    fn drop(&mut self) {
        self.0.store(true, Relaxed);
    }
}

impl Stream {
    fn listen(&self, phone: &Phone, goes_on: impl Fn() -> bool) {
        let mut last = Instant::now();
        while goes_on() {
            if phone.hear(Duration::from_millis(50)).unwrap().is_some() {
                let mut longest = self.longest_silence.lock().unwrap();
                (*longest, last) = (last.elapsed().max(*longest), Instant::now());
                self.heard.fetch_add(1, Relaxed);
            }
        }
    }

    fn flows(&self) {
        let before = self.heard.load(Relaxed);
        wait_for("media", || Ok((self.heard.load(Relaxed) > before + 50).then_some(()))).unwrap();
    }
}

#[test]
#[ignore = "needs root, redis-server and keepalived"]
fn no_fault_loses_a_call_or_an_acknowledged_change() {
    let (mut random, began) = (fastrand::Rng::with_seed(setting("FAULT_SEED", 1)), Instant::now());
    let mut cluster = Cluster::new();
    let mgc = Mutex::new(Mgc::new(&cluster.management, random.fork()));
    let phones = |port| {
        [0, 1].map(|side| {
            cluster.sides[side].run(|| Phone::new(Border::address(side, false, 2), port)).unwrap()
        })
    };
    let ([caller, callee], probes) = (phones(4000), phones(mgc::PHONE));
    let standing = mgc.lock().unwrap().set_up(4000, false);
    let (stream, mut silences) = (Stream::default(), BTreeMap::<_, Vec<_>>::new());
    let goes_on = || !stream.is_over.load(Relaxed) && began.elapsed() < LIMIT;
    std::thread::scope(|scope| {
        let _ends = Ends(&stream.is_over);
        scope.spawn(|| stream.listen(&callee, goes_on));
        scope.spawn(|| {
            while goes_on() {
                let _ = caller.send(standing, b"voice");
                std::thread::sleep(Duration::from_millis(1));
            }
        });
        let churn = scope.spawn(|| {
            while goes_on() {
                mgc.lock().unwrap().churn();
                std::thread::sleep(Duration::from_micros(500));
            }
        });
        // The standby starts late, when there are calls.
        stream.flows();
        cluster.start_standby();
        let mut order = Vec::new();
        for round in 1..=setting("FAULT_ROUNDS", FAULTS.len() as u64) {
            if order.is_empty() {
                order = FAULTS.to_vec();
                random.shuffle(&mut order);
            }
            let fault = order.pop().unwrap();
            *stream.longest_silence.lock().unwrap() = Duration::ZERO;
            std::thread::sleep(Duration::from_millis(random.u64(..200)));
            match fault {
                "kill -9" => cluster.kill_and_restart(),
                "upgrade" => cluster.upgrade(),
                "host dies" | "host cut off" => {
                    cluster.fail_over(fault == "host dies", || stream.flows())
                }
                "Redis lost" => cluster.lose_redis(|| mgc.lock().unwrap().churn()),
                "link flaps" => cluster.flap(Duration::from_millis(random.u64(10..200))),
                _ => mgc.lock().unwrap().vanish(),
            }
            cluster.settle();
            stream.flows();
            silences.entry(fault).or_default().push(*stream.longest_silence.lock().unwrap());
            assert!(!churn.is_finished(), "round {round}, {fault}");
            let mut mgc = mgc.lock().unwrap();
            mgc.audit(&format!("round {round}, {fault}"));
            for [access, core] in mgc.open_calls() {
                connect(&probes[0], access, &probes[1]);
                connect(&probes[1], core, &probes[0]);
            }
        }
    });
    println!("{} transactions", mgc.into_inner().unwrap().transactions);
    for (fault, mut all) in silences {
        all.sort();
        println!(
            "{fault}: {} times, silent for {:.0?} at the median and {:.0?} at most",
            all.len(),
            all[all.len() / 2],
            all[all.len() - 1]
        );
    }
}
