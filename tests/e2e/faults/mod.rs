//! A pair under keepalived and Redis, with calls coming and going, while things go wrong. It runs
//! under a plain H.248 controller, and under the policy controller.
//!
//! Each fault comes once, and lasts 3 s at most. With `FAULT_ROUNDS` there are so many, and the long
//! ones outlast the default time-outs. `FAULT_SEED` sets the order, `FAULT_ONLY` names the faults to
//! draw from, and `FAULT_STANDING` sets how many more calls the policy controller holds. With
//! `--nocapture` it prints the longest silence that each kind of fault caused.

mod cluster;
mod inflict;
mod media;
mod mgc;
mod policy;
mod signalling;

use std::collections::BTreeMap;
use std::fmt;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use cluster::Cluster;
use media::Stream;
use mgc::Mgc;
use tidegate_lab::{Border, Namespace, Phone};

use crate::support::rig::connect;

/// The port of the phones of the calls that come and go.
const PHONE: u16 = 5000;
/// The longest that a test may run, for each of its rounds.
const ROUND_LIMIT: Duration = Duration::from_secs(120);

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
enum Fault {
    Kill,
    Upgrade,
    SlowUpgrade,
    SuccessorHangs,
    HostDies,
    /// All its links lose their carrier.
    HostCutOff,
    /// The links keep their carrier, and pass nothing. The silence is that of the healing.
    ActivePartitioned,
    StandbyPartitioned,
    RedisLost,
    LinkFlaps,
    BothLoseCarrier,
    GatewayPaused,
    H248Blocked,
    SlowDisk,
    FullDisk,
    AdminFlood,
    /// A plain controller leaves service, and hears nothing for a while.
    ControllerLost,
    ControllerPaused,
    ControllerKilled,
    /// The gateway starts 3 s after the controller.
    BothKilled,
    ProfileRenamed,
    LongCall,
}

fn setting(name: &str, default: u64) -> u64 {
    std::env::var(name).map_or(default, |text| text.parse().unwrap())
}

fn phones(sides: &[Arc<Namespace>; 2], port: u16) -> [Phone; 2] {
    [0, 1]
        .map(|side| sides[side].run(|| Phone::new(Border::address(side, false, 2), port)).unwrap())
}

struct Run {
    random: fastrand::Rng,
    faults: Vec<Fault>,
    rounds: u64,
    /// How long the long faults last.
    long: Duration,
    round: u64,
    /// What is left of this pass over the faults. The last is the one in hand.
    order: Vec<Fault>,
    silences: BTreeMap<Fault, Vec<Duration>>,
    /// The calls that come and go have met a wrong answer.
    has_failed: Arc<AtomicBool>,
}

impl fmt::Display for Run {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "round {}", self.round)?;
        self.order.last().map_or(Ok(()), |fault| write!(f, ", {fault:?}"))
    }
}

/// Sets a flag when its thread leaves the scope, even by a panic.
struct SetOnExit<'a>(&'a AtomicBool);

impl Drop for SetOnExit<'_> {
    fn drop(&mut self) {
        self.0.store(true, Relaxed);
    }
}

impl Run {
    fn new(faults: &[Fault]) -> Self {
        let only = std::env::var("FAULT_ONLY").ok();
        let is_wanted = |fault: &&Fault| {
            only.as_ref()
                .is_none_or(|names| names.split(',').any(|name| name == format!("{fault:?}")))
        };
        let faults = Vec::from_iter(faults.iter().filter(is_wanted).copied());
        Self {
            random: fastrand::Rng::with_seed(setting("FAULT_SEED", 1)),
            rounds: setting("FAULT_ROUNDS", faults.len() as u64),
            long: Duration::from_secs(if std::env::var_os("FAULT_ROUNDS").is_some() {
                13
            } else {
                3
            }),
            faults,
            round: 0,
            order: Vec::new(),
            silences: BTreeMap::new(),
            has_failed: Arc::default(),
        }
    }

    fn is_short(&self) -> bool {
        self.long < Duration::from_secs(10)
    }

    /// Runs `rounds` while the streams talk and `churn` is called again and again.
    fn with_traffic(
        &mut self,
        streams: &[Stream],
        churn: impl Fn() + Sync,
        rounds: impl FnOnce(&mut Self),
    ) {
        let (is_over, has_failed) = (AtomicBool::new(false), self.has_failed.clone());
        let limit = Instant::now() + ROUND_LIMIT * (self.rounds as u32 + 1);
        let goes_on = || !is_over.load(Relaxed) && Instant::now() < limit;
        std::thread::scope(|scope| {
            let _ends = SetOnExit(&is_over);
            for stream in streams {
                scope.spawn(|| stream.listen(goes_on));
                scope.spawn(|| stream.talk(goes_on));
            }
            scope.spawn(|| {
                let _fails = SetOnExit(&has_failed);
                while goes_on() {
                    churn();
                    std::thread::sleep(Duration::from_micros(500));
                }
            });
            streams.iter().for_each(Stream::flows);
            rounds(self);
        });
    }

    /// It comes at a random moment.
    fn next_fault(&mut self, stream: &Stream) -> Option<Fault> {
        assert!(!self.has_failed.load(Relaxed), "{self}");
        self.order.pop();
        if self.order.is_empty() {
            self.order = self.faults.clone();
            self.random.shuffle(&mut self.order);
        }
        self.round += 1;
        std::thread::sleep(Duration::from_millis(self.random.u64(..200)));
        stream.take_longest_silence();
        self.order
            .last()
            .copied()
            .filter(|_| self.round <= self.rounds)
            .inspect(|_| println!("{self}"))
    }

    fn record(&mut self, stream: &Stream) {
        let fault = *self.order.last().unwrap();
        self.silences.entry(fault).or_default().push(stream.take_longest_silence());
    }

    fn report(self) {
        for (fault, mut all) in self.silences {
            all.sort();
            println!(
                "{fault:?}: {} times, silent for {:.0?} at the median and {:.0?} at most",
                all.len(),
                all[all.len() / 2],
                all[all.len() - 1]
            );
        }
    }
}

#[test]
#[ignore = "needs root, redis-server and keepalived"]
fn no_fault_loses_a_call_or_an_acknowledged_change() {
    let mut run = Run::new(&[
        Fault::Kill,
        Fault::Upgrade,
        Fault::SlowUpgrade,
        Fault::HostDies,
        Fault::HostCutOff,
        Fault::ActivePartitioned,
        Fault::StandbyPartitioned,
        Fault::RedisLost,
        Fault::LinkFlaps,
        Fault::ControllerLost,
    ]);
    let mut cluster = Cluster::new(0);
    let mut mgc = Mgc::new(&cluster.management, run.random.fork());
    let streams = [Stream::new(phones(&cluster.sides, 4000), mgc.set_up(4000, false))];
    let (may_hear_of_loss, probes) = (mgc.may_hear_of_loss.clone(), phones(&cluster.sides, PHONE));
    let mgc = Mutex::new(mgc);
    run.with_traffic(
        &streams,
        || mgc.lock().unwrap().churn(),
        |run| {
            // The standby starts late, when there are calls.
            cluster.start_standby();
            while let Some(fault) = run.next_fault(&streams[0]) {
                // A host that takes over without Redis cannot know, and says so.
                may_hear_of_loss.store(fault == Fault::StandbyPartitioned, Relaxed);
                match fault {
                    Fault::ControllerLost => mgc.lock().unwrap().vanish(),
                    _ => cluster.inflict(fault, run.long, &streams[0]),
                }
                cluster.settle();
                streams[0].flows();
                run.record(&streams[0]);
                let mut mgc = mgc.lock().unwrap();
                mgc.audit(&run.to_string());
                for [access, core] in mgc.open_calls() {
                    connect(&probes[0], access, &probes[1]);
                    connect(&probes[1], core, &probes[0]);
                }
            }
        },
    );
    println!("{} transactions", mgc.into_inner().unwrap().transactions);
    run.report();
}
