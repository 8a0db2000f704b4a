//! The store, through the binary: restarts, files that it cannot use, and a successor.

use std::collections::BTreeMap;
use std::fs;
use std::path::Path;
use std::process::Command;
use std::time::{Duration, SystemTime};

use nix::sys::signal::Signal;
use tidegate_gateway::{Gateway, StateIntegrity, Stored};
use tidegate_h248::Form;
use tidegate_h248::ast::Verb;
use tidegate_lab::{Owned, Process, wait_for};
use tidegate_store::Store;

use crate::support::node::{Node, order};
use crate::support::{binary, flow, project, scene};

pub(crate) const COLD: &str = "901 Cold Boot";
pub(crate) const KEPT: &str = "900 Service Restored";

pub(crate) fn failure(mut gateway: Process) -> String {
    assert!(!gateway.wait().unwrap().success());
    gateway.log()
}

#[test]
fn calls_outlive_a_kill_and_a_stop_but_not_a_drain() {
    let mut node = Node::new(11_000);
    let gateway = node.start(COLD);
    let talk = node.call();
    drop(gateway);
    let mut gateway = node.start(KEPT);
    talk.check(7);
    gateway.signal(Signal::SIGTERM).unwrap();
    assert!(gateway.wait().unwrap().success());

    let mut gateway = node.start(KEPT);
    talk.check(2);
    assert_eq!(node.controller.statistic(&talk.call, 0, "rtp/pr").unwrap(), 9);
    assert!(order("drain", &gateway).unwrap().contains("no new calls"));
    node.controller.expect(Verb::ServiceChange).unwrap();
    node.controller.release(&talk.call).unwrap();
    node.controller.expect(Verb::ServiceChange).unwrap();
    assert!(gateway.wait().unwrap().success());
    node.start(COLD);
}

fn contents(directory: &Path) -> BTreeMap<std::path::PathBuf, Vec<u8>> {
    let paths = fs::read_dir(directory).unwrap().map(|entry| entry.unwrap().path());
    paths
        .map(|path| (path.clone(), fs::read(path).unwrap()))
        .filter(|(_, bytes)| !bytes.is_empty())
        .collect()
}

#[test]
fn a_store_that_cannot_be_used_is_explained_and_left_alone() {
    let mut node = Node::new(11_100);
    let gateway = node.start(COLD);
    let talk = node.call();
    let second = Process::start(binary(), &node.config.replace(":11100", ":11101")).unwrap();
    assert!(failure(second).contains("another gateway uses"));
    drop(gateway);
    let file = node.state.path().join("state.sqlite");
    assert_eq!(std::os::unix::fs::MetadataExt::mode(&file.metadata().unwrap()) & 0o77, 0);
    rusqlite::Connection::open(&file)
        .unwrap()
        .execute_batch("PRAGMA wal_checkpoint(TRUNCATE)")
        .unwrap();
    let sound = fs::read(&file).unwrap();
    let sdp = sound.windows(7).position(|text| text == b"m=audio").unwrap();
    let with = |at: usize, byte: u8| [&sound[..at], &[byte], &sound[at + 1..]].concat();
    for (bytes, config, complaint) in [
        (with(63, 2), node.config.clone(), "has format 2, and this version reads up to 1"),
        (with(sdp, b'x'), node.config.clone(), "a record's checksum is wrong"),
        (with(8192, 0xff), node.config.clone(), "is damaged"),
        (sound[..9000].to_vec(), node.config.clone(), "is damaged"),
        (b"[h248]".repeat(500), node.config.clone(), "is damaged"),
        (Vec::new(), node.config.clone(), "it is empty"),
        (
            sound.clone(),
            node.config.replace("11102-11199", "11300-11399"),
            "no longer has the address and port",
        ),
        (sound.clone(), node.config.replace("name = \"a\"", "name = \"b\""), "need the realms a"),
    ] {
        fs::write(&file, bytes).unwrap();
        let before = contents(node.state.path());
        let log = failure(Process::start(binary(), &config).unwrap());
        assert!(log.contains(complaint) && log.contains("left as it is"), "{log}");
        assert!(before == contents(node.state.path()), "{complaint}");
    }
    let _gateway = node.start(KEPT);
    talk.check(1);
}

#[test]
#[ignore = "needs root, to mount a small file system"]
fn a_full_disk_stops_transactions_and_loses_nothing() {
    struct Mounted<'a>(&'a Path);
    impl Drop for Mounted<'_> {
        fn drop(&mut self) {
            let _ = Command::new("umount").arg("--lazy").arg(self.0).status();
        }
    }
    let mut node = Node::new(11_200);
    let directory = node.state.path().to_owned();
    assert!(
        Command::new("mount")
            .args(["-t", "tmpfs", "-o", "size=1m", "state"])
            .arg(&directory)
            .status()
            .unwrap()
            .success()
    );
    let _mounted = Mounted(&directory);
    let mut gateway = node.start(COLD);
    let first = node.call();
    fs::write(directory.join("ballast"), vec![0; 1 << 20]).unwrap_err();
    let listen = node.listen;
    let second = std::thread::scope(|scope| {
        let waiting = scope.spawn(|| node.call());
        gateway.wait_for_log("is full; free some space", 0).unwrap();
        wait_for("the alarm", || {
            Ok((crate::support::node::http(listen, "GET /healthz", None)?.0 == 503).then_some(()))
        })
        .unwrap();
        first.check(3);
        assert!(!waiting.is_finished());
        fs::remove_file(directory.join("ballast")).unwrap();
        waiting.join().unwrap()
    });
    assert_eq!(node.http("GET /healthz", None).0, 200);
    drop(gateway);
    let _gateway = node.start(KEPT);
    [first, second].iter().for_each(|talk| talk.check(1));
}

#[test]
fn a_successor_takes_the_calls_and_one_that_fails_takes_nothing() {
    let mut node = Node::new(11_400);
    let mut old = node.start(COLD);
    let talk = node.call();
    talk.check(4);
    let successor = |config: &str| Process::start_with(binary(), config, &["--take-over"]).unwrap();
    assert!(
        failure(successor(&node.config.replace("11402-11499", "11500-11599")))
            .contains("no longer has")
    );
    old.wait_for_log("carrying on", 0).unwrap();
    let elsewhere = node.config.replace(node.state.path().to_str().unwrap(), "elsewhere");
    assert!(failure(successor(&elsewhere)).contains("keep state.path"));
    old.wait_for_log("carrying on", 1).unwrap();
    let other = node.call();
    talk.check(1);

    let mut new = successor(&node.config.replace("[dataplane]", "max_contexts = 3\n[dataplane]"));
    assert!(old.wait().unwrap().success());
    new.wait_for_log("admin port", 0).unwrap();
    [&talk, &other, &node.call()].iter().for_each(|talk| talk.check(1));
    assert_eq!(node.controller.statistic(&talk.call, 0, "rtp/pr").unwrap(), 6);
    assert!(node.controller.transact("Context=${Add=$}").unwrap_err().to_string().contains("412"));
    assert_eq!(
        (node.http("GET /healthz", None).0, new.log().contains("registering")),
        (200, false)
    );
}

#[test]
#[ignore = "needs redis-server"]
fn the_gateway_that_became_active_last_shuts_the_other_out() {
    let socket = tempfile::tempdir().unwrap();
    let socket = socket.path().join("redis");
    let redis = || {
        let arguments = ["--port", "0", "--save", "", "--logfile", "/dev/null", "--unixsocket"];
        Owned(Command::new("redis-server").args(arguments).arg(&socket).spawn().unwrap())
    };
    let mut nodes = [11_600, 11_700].map(Node::new);
    let pair = format!("redis = \"unix://{}\"\npair = \"p\"\n", socket.display());
    nodes.iter_mut().for_each(|node| node.config += &pair);
    let [first, second] = &mut nodes;
    let health = |node: &Node, wanted| {
        wait_for("its health", || Ok((node.http("GET /healthz", None).0 == wanted).then_some(())))
            .unwrap()
    };

    let mut active = first.start(COLD);
    first.controller.transact("Context=${Add=$}").unwrap();
    health(first, 503);
    let server = redis();
    health(first, 200);
    drop(server);
    first.controller.transact("Context=${Add=$}").unwrap();
    assert!(first.http("GET /healthz", None).1.contains("Redis does not have the state"));
    let _server = redis();
    health(first, 200);
    first.controller.transact("Context=${Add=$}").unwrap();

    let mut other = second.start(KEPT);
    assert_eq!(other.counters().unwrap()["contexts"], 3);
    active.wait_for_log("another gateway has become the active one", 0).unwrap();
    active.wait_for_log("the standby has copied", 0).unwrap();
    second.controller.transact("Context=1{Subtract=*}").unwrap();
    assert_eq!(first.http("GET /healthz", None), (200, "standby\n".into()));
    drop(other);
    first.controller.expect(Verb::ServiceChange).unwrap();
    assert_eq!(active.counters().unwrap()["contexts"], 2);
}

/// Flows whose last stored state holds, between them, every kind of record but ROOT's.
pub(crate) const SAMPLES: [(&str, &str); 6] = [
    ("latching", ""),
    ("h248.76-6.6.3-assignment", ""),
    ("transit", "transit=DYNAMIC"),
    ("topology", ""),
    ("supervision", ""),
    ("ts23.207-figure-7-originating", "rsvp=proxy"),
];

/// All that a controller can learn of a gateway that starts from `records`.
fn audit(records: Vec<(Vec<u8>, Vec<u8>)>, settings: &str) -> String {
    let config = scene::configure(&settings.split_whitespace().collect::<Vec<_>>(), Form::Compact);
    let (mut plane, _workers) = flow::plane(&config);
    let (now, from) = (plane.origin(), config.controllers[0]);
    let moment = (now, SystemTime::UNIX_EPOCH + Duration::from_secs(1_900_000_000));
    let mut gateway = Gateway::restore(
        config,
        moment,
        1,
        &Stored { records, lineage: StateIntegrity::HandedOver },
        &mut plane,
    )
    .unwrap();
    gateway.handle_datagram(
        now,
        from,
        b"!/3 mgc T=1{C=*{CA{PR,EG,TP},AV=*{AT{M,E,SG,SA}}},C=-{AV=ROOT{AT{E,SG}}}}",
        &mut plane,
    );
    gateway.advance(now, &mut plane);
    gateway.take_changes(now);
    gateway.handle_stored();
    let texts = std::iter::from_fn(|| gateway.poll_transmit())
        .map(|sent| String::from_utf8(sent.text).unwrap());
    let replies: String = texts.filter(|text| text.contains("P=1{")).collect();
    assert!(replies.contains("AV=") && !replies.contains("ER="), "{replies}");
    format!(
        "{}\n{:?}\n",
        replies.replace('\r', ""),
        gateway
            .counters()
            .iter()
            .filter(|(name, _)| ["contexts", "rsvp_sessions", "promised_bytes_per_second"]
                .contains(name))
            .collect::<Vec<_>>()
    )
}

/// `NEW_STATE_SAMPLES=1` makes the samples of a new format. Those of a released one never change.
#[test]
fn stores_of_every_format_open_whole() {
    for (name, settings) in SAMPLES {
        let directory = project(&format!("tests/state/{}/{name}", tidegate_store::FORMAT));
        if std::env::var_os("NEW_STATE_SAMPLES").is_some() && !directory.exists() {
            let states =
                flow::play_first_scene(&project(&format!("tests/flows/{name}.flow"))).states;
            let fullest = states
                .into_iter()
                .max_by_key(|records| {
                    records
                        .iter()
                        .filter(|(key, _)| key[0] != 6)
                        .map(|(_, value)| value.len())
                        .sum::<usize>()
                })
                .unwrap();
            Store::open(&directory)
                .unwrap()
                .commit(
                    &fullest
                        .clone()
                        .into_iter()
                        .map(|(key, value)| (key, Some(value)))
                        .collect::<Vec<_>>(),
                    None,
                )
                .unwrap();
            rusqlite::Connection::open(directory.join("state.sqlite"))
                .unwrap()
                .execute_batch("PRAGMA wal_checkpoint(TRUNCATE)")
                .unwrap();
            fs::write(directory.join("audit.txt"), audit(fullest.into_iter().collect(), settings))
                .unwrap();
        }
        for format in 1..=tidegate_store::FORMAT {
            let (sample, copy) =
                (project(&format!("tests/state/{format}/{name}")), tempfile::tempdir().unwrap());
            fs::copy(sample.join("state.sqlite"), copy.path().join("state.sqlite")).unwrap();
            let records = Store::open(copy.path()).unwrap().records().unwrap();
            assert_eq!(
                audit(records, settings),
                fs::read_to_string(sample.join("audit.txt")).unwrap(),
                "{name}"
            );
        }
    }
}
