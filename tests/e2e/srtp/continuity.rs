//! Encrypted calls across a crash, an upgrade and a failover, in which no index may be used twice.

use std::process::Command;

use tidegate_h248::ast::Verb;
use tidegate_lab::{Owned, Process};

use super::*;
use crate::state::{COLD, KEPT};
use crate::support::binary;

fn sequence(packet: &[u8]) -> u16 {
    u16::from_be_bytes([packet[2], packet[3]])
}

/// Whether the store's files hold these bytes.
pub(super) fn is_in_store(node: &Node, bytes: &[u8]) -> bool {
    let files = std::fs::read_dir(node.state.path()).unwrap();
    let mut contents = files.filter_map(|file| std::fs::read(file.unwrap().path()).ok());
    contents.any(|content| content.windows(bytes.len()).any(|part| part == bytes))
}

#[test]
fn after_a_crash_the_indexes_go_on_exactly_and_none_is_used_again() {
    let mut node = SecureNode(Node::new(20_700));
    let (gateway, mut call) = (node.0.start(COLD), SecureCall::access_edge(&mut node.0));
    call.converse(20);
    let plain = call.ends[0].next();
    let wire = call.ends[0].seal(&plain);
    call.send(0, &wire);
    assert_eq!(call.ends[1].hear(), plain);

    drop(gateway);
    let mut gateway = node.0.start(KEPT);
    counts(&mut gateway, "srtp_replayed", || call.send(0, &wire));
    let used = rtp(call.ends[1].ssrc, call.ends[1].sequence, b"another voice");
    counts(&mut gateway, "srtp_replayed", || call.send(1, &used));
    call.converse(5);

    node.0.controller.release(&call.call).unwrap();
    crate::support::node::order("drain", &gateway).unwrap();
    (0..2).for_each(|_| _ = node.0.controller.expect(Verb::ServiceChange).unwrap());
    assert!(gateway.wait().unwrap().success() && !node.state_file().exists());
}

#[test]
fn an_upgrade_loses_no_encrypted_packet() {
    let mut node = SecureNode(Node::new(20_800));
    let (mut old, mut call) = (node.0.start(COLD), SecureCall::access_edge(&mut node.0));
    call.converse(3);
    let new = Process::start_with(binary(), &node.0.config, &["--take-over"]).unwrap();
    for _ in (0..5000).take_while(|_| !new.log().contains("has taken over")) {
        call.converse(1);
    }
    assert!(old.wait().unwrap().success());
    call.converse(3);
    drop(new);
    let _gateway = node.0.start(KEPT);
    call.converse(3);
}

/// Has the plain side repeat its old sequence numbers with other payloads. The phone's window would
/// refuse any index that came again.
pub(super) fn check_that_indexes_have_jumped(call: &mut SecureCall) {
    let last = call.ends[1].sequence;
    call.ends[1].sequence = last.wrapping_sub(10);
    let heard = call.get_through(1);
    assert_eq!(heard[8..12], call.ends[1].ssrc.to_be_bytes());
    assert!((9000..11_000).contains(&sequence(&heard).wrapping_sub(last)), "{}", sequence(&heard));
    assert_eq!(sequence(&call.get_through(0)), call.ends[0].sequence);
}

/// Talks until the gateway has stored the sources that it has seen.
pub(super) fn talk_until_stored(node: &mut Node, call: &mut SecureCall) {
    call.converse(20);
    node.controller.modify(&call.call, 0, "LocalControl{Mode=SendReceive}").unwrap();
    call.converse(20);
}

#[test]
fn after_a_reboot_the_indexes_go_on_beyond_all_that_may_have_been_used() {
    let mut node = SecureNode(Node::new(20_900));
    let (gateway, mut call) = (node.0.start(COLD), SecureCall::access_edge(&mut node.0));
    talk_until_stored(&mut node.0, &mut call);
    drop(gateway);
    std::fs::remove_file(node.state_file()).unwrap();
    let _gateway = node.0.start(KEPT);
    check_that_indexes_have_jumped(&mut call);
}

#[test]
fn a_stream_that_runs_far_beyond_its_first_reservation_loses_nothing() {
    let mut node = SecureNode(Node::new(21_000));
    node.0.config += "counters = \"3600 s\"\n";
    let (_gateway, mut call) = (node.0.start(COLD), SecureCall::access_edge(&mut node.0));
    let written = || std::fs::read(node.0.state.path().join("state.sqlite-wal")).unwrap();
    for _ in 0..5 {
        let before = written();
        call.converse(1);
        wait_for("a reservation", || Ok((written() != before).then_some(()))).unwrap();
        call.ends[1].sequence = call.ends[1].sequence.wrapping_add(4000);
    }
}

/// Two hosts that share sealed records through Redis.
pub(super) struct Pair {
    pub(super) nodes: [SecureNode; 2],
    _redis: Owned,
    files: tempfile::TempDir,
}

impl Pair {
    /// The first host has the ports from `first`, and the second those from 100 above.
    pub(super) fn new(first: u16) -> Self {
        let files = tempfile::tempdir().unwrap();
        let [socket, key] = ["redis", "key"].map(|name| files.path().join(name));
        std::fs::write(&key, "0123456789abcdef".repeat(2)).unwrap();
        let mut redis = Command::new("redis-server");
        redis.args([
            "--port",
            "0",
            "--rdbcompression",
            "no",
            "--logfile",
            "/dev/null",
            "--unixsocket",
        ]);
        let _redis = Owned(redis.arg(&socket).current_dir(&files).spawn().unwrap());
        let mut nodes = [first, first + 100].map(|port| SecureNode(Node::new(port)));
        let pair =
            format!("redis = \"unix://{}\"\npair = \"p\"\nkey_file = {key:?}\n", socket.display());
        let [own, others] = [first, first + 100].map(|port| format!("{}-{}", port + 2, port + 99));
        for node in &mut nodes {
            node.0.config = node.0.config.replace(&others, &own) + &pair;
        }
        Self { nodes, _redis, files }
    }

    pub(super) fn start_first(&mut self) -> Process {
        let active = self.nodes[0].0.start(COLD);
        wait_for("Redis", || {
            Ok((self.nodes[0].0.http("GET /healthz", None).0 == 200).then_some(()))
        })
        .unwrap();
        active
    }
}

#[test]
#[ignore = "needs redis-server"]
fn another_host_goes_on_from_sealed_records() {
    let mut pair = Pair::new(21_100);
    let active = pair.start_first();
    let mut call = SecureCall::access_edge(&mut pair.nodes[0].0);
    talk_until_stored(&mut pair.nodes[0].0, &mut call);
    let save =
        Command::new("redis-cli").args(["-s", "redis", "save"]).current_dir(&pair.files).output();
    assert!(save.unwrap().status.success());
    let dump = std::fs::read(pair.files.path().join("dump.rdb")).unwrap();
    assert!(dump.len() > 500 && !dump.windows(7).any(|part| part == b"inline:"));

    drop(active);
    let _standby = pair.nodes[1].0.start(KEPT);
    check_that_indexes_have_jumped(&mut call);
    assert!(!is_in_store(&pair.nodes[1].0, b"inline:"));
}
