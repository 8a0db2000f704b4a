//! The pair under the policy controller, with ng and Diameter calls.

use std::fs;
use std::net::SocketAddr;
use std::sync::Mutex;
use std::time::{Duration, Instant};

use nix::sys::signal::Signal;
use serde_json::Value;
use tempfile::TempDir;
use tidegate_lab::{Namespace, Process, wait_for};

use super::cluster::Cluster;
use super::signalling::Signalling;
use super::{Fault, PHONE, Run, Stream, phones};
use crate::support::binary;
use crate::support::node::{http, order};
use crate::support::rig::connect;

const ADMIN: SocketAddr =
    SocketAddr::new(std::net::IpAddr::V4(std::net::Ipv4Addr::LOCALHOST), 9945);

const FAULTS: &[Fault] = &[
    Fault::Kill,
    Fault::Upgrade,
    Fault::SlowUpgrade,
    Fault::SuccessorHangs,
    Fault::HostDies,
    Fault::HostCutOff,
    Fault::ActivePartitioned,
    Fault::StandbyPartitioned,
    Fault::RedisLost,
    Fault::LinkFlaps,
    Fault::BothLoseCarrier,
    Fault::GatewayPaused,
    Fault::H248Blocked,
    Fault::SlowDisk,
    Fault::FullDisk,
    Fault::AdminFlood,
    Fault::ControllerPaused,
    Fault::ControllerKilled,
    Fault::BothKilled,
    Fault::ProfileRenamed,
    Fault::LongCall,
];

struct Controller<'a> {
    process: Process,
    namespace: &'a Namespace,
    config: String,
    files: TempDir,
}

fn write_profile(files: &TempDir, name: u64) {
    let profile = format!("[subscriber.line-{name}]\naddresses = [\"192.0.2.0/24\"]\n");
    fs::write(files.path().join("subscribers"), profile).unwrap();
}

impl<'a> Controller<'a> {
    /// A short run has a short time-out, so that its faults can outlast it.
    fn start(namespace: &'a Namespace, is_short: bool) -> Self {
        let files = tempfile::tempdir().unwrap();
        write_profile(&files, 0);
        let config = format!(
            "[h248]\nlisten = \"203.0.113.2:2945\"\ngateways = [\"203.0.113.1:2944\"]\n{}\
             [ng]\nlisten = \"127.0.0.1:2223\"\n\
             [diameter]\nlisten = \"127.0.0.1:3868\"\nhost = \"racf.example\"\nrealm = \"example\"\n\
             [[diameter.peer]]\nhost = \"scf.example\"\naddresses = [\"127.0.0.1\"]\n\
             [policy]\nsubscribers = {:?}\n[admin]\nlisten = \"{ADMIN}\"\n",
            if is_short { "gateway_timeout = \"2 s\"\n" } else { "" },
            files.path().join("subscribers"),
        );
        let mut process = namespace.run(|| Process::start(binary(), &config)).unwrap();
        process.wait_for_log("is up", 0).unwrap();
        Self { process, namespace, config, files }
    }

    fn kill_and_restart(&mut self) {
        assert_eq!(self.counter("sessions_aborted"), Some(0));
        self.process.signal(Signal::SIGKILL).unwrap();
        self.process.wait().unwrap();
        self.process = self.namespace.run(|| Process::start(binary(), &self.config)).unwrap();
    }

    fn counter(&self, name: &str) -> Option<u64> {
        let (_, body) = self.namespace.run(|| http(ADMIN, "GET /status", None)).ok()?;
        serde_json::from_str::<Value>(&body).ok()?["counters"][name].as_u64()
    }
}

/// Fifteen more streams with every payload type, which make a request of about 60 KB.
fn many_streams() -> String {
    let formats: String = (0..128).map(|format| format!(" {format}")).collect();
    let (kind, protocol) = ("k".repeat(32), format!("RTP/AVP{}", "F".repeat(25)));
    (1..16).map(|nth| format!("m={kind} {} {protocol}{formats}\r\n", 6000 + 2 * nth)).collect()
}

/// Twelve clients without a token ask for a search, over and over.
fn flood(namespace: &Namespace, admin: SocketAddr, until: Instant) {
    std::thread::scope(|scope| {
        for _ in 0..12 {
            scope.spawn(|| {
                namespace.run(|| {
                    while Instant::now() < until {
                        let _ = http(admin, "GET /calls?address=192.0.2.99", None);
                    }
                    anyhow::Ok(())
                })
            });
        }
    });
}

fn inflict(
    fault: Fault,
    run: &Run,
    (cluster, controller): (&mut Cluster, &mut Controller<'_>),
    signalling: &Mutex<Signalling<'_>>,
    stream: &Stream,
) {
    match fault {
        Fault::FullDisk => {
            // The store needs new space only for more calls than it has ever held.
            let ringing = signalling.lock().unwrap().ringing.len();
            cluster.fill_disk(run.long, || _ = signalling.try_lock().map(|mut own| own.ring()));
            signalling.lock().unwrap().stop_ringing(ringing);
        }
        Fault::AdminFlood => {
            let (until, host) = (Instant::now() + run.long, cluster.active_namespace());
            std::thread::scope(|scope| {
                scope.spawn(|| flood(host, ([127, 0, 0, 1], 9944).into(), until));
                scope.spawn(|| flood(controller.namespace, ADMIN, until));
            });
        }
        Fault::ControllerPaused => {
            controller.process.signal(Signal::SIGSTOP).unwrap();
            std::thread::sleep(run.long);
            controller.process.signal(Signal::SIGCONT).unwrap();
        }
        Fault::ControllerKilled => controller.kill_and_restart(),
        Fault::BothKilled => cluster.kill_and_restart(|| {
            controller.kill_and_restart();
            std::thread::sleep(Duration::from_secs(3));
        }),
        Fault::ProfileRenamed => {
            write_profile(&controller.files, fastrand::u64(..));
            controller
                .namespace
                .run(|| order("reload", &controller.process).map_err(anyhow::Error::msg))
                .unwrap();
        }
        Fault::LongCall => {
            let mut signalling = signalling.lock().unwrap();
            signalling.set_up(PHONE, false, &many_streams()).expect("the long call was refused");
        }
        _ => cluster.inflict(fault, run.long, stream),
    }
}

#[test]
#[ignore = "needs root, redis-server, keepalived and nftables"]
fn no_fault_loses_or_leaks_a_call_under_the_policy_controller() {
    let mut run = Run::new(FAULTS);
    let ringing =
        super::setting("FAULT_STANDING", if run.is_short() { 300 } else { 5000 }) as usize;
    let mut cluster = Cluster::new(ringing);
    let (management, sides) = (cluster.management.clone(), cluster.sides.clone());
    let mut controller = Controller::start(&management, run.is_short());
    let mut signalling = Signalling::new(&management, run.random.fork());
    assert!((0..ringing).all(|_| signalling.ring()));
    let streams = [(4000, false), (4002, true)].map(|(port, is_diameter)| {
        let name = signalling.set_up(port, is_diameter, "").unwrap();
        Stream::new(phones(&sides, port), signalling.calls[&name].locals[0])
    });
    let (signalling, probes) = (Mutex::new(signalling), phones(&sides, PHONE));
    run.with_traffic(
        &streams,
        || signalling.lock().unwrap().churn(),
        |run| {
            cluster.start_standby();
            while let Some(fault) = run.next_fault(&streams[0]) {
                inflict(fault, run, (&mut cluster, &mut controller), &signalling, &streams[0]);
                cluster.settle();
                streams.iter().for_each(Stream::flows);
                run.record(&streams[0]);

                let mut signalling = signalling.lock().unwrap();
                let wanted = Some((signalling.calls.len() + signalling.ringing.len()) as u64);
                let counts = || [controller.counter("sessions"), cluster.counter("calls")];
                let is_up = || controller.counter("gateways_up") == Some(1);
                let agreed = wait_for("all to agree", || {
                    Ok((is_up() && counts() == [wanted; 2]).then_some(()))
                });
                assert!(agreed.is_ok(), "{run}: {:?} for {wanted:?} calls", counts());
                assert_eq!(controller.counter("sessions_aborted"), Some(0), "{run}");
                signalling.refresh_all();
                for call in signalling.calls.values().filter(|call| call.port == PHONE) {
                    connect(&probes[0], call.locals[0], &probes[1]);
                    connect(&probes[1], call.locals[1], &probes[0]);
                }
            }
        },
    );
    let Signalling { requests, refused, .. } = signalling.into_inner().unwrap();
    println!("{requests} requests, and {refused} new calls refused");
    run.report();
}
