//! Usage records under a burst, a full disk and an upgrade.

use std::fs;
use std::path::Path;

use nix::sys::signal::Signal;
use serde_json::Value;
use tidegate_h248::ast::Verb;
use tidegate_lab::{Process, wait_for};

use super::json;
use super::store::SmallDisk;
use crate::support::binary;
use crate::support::node::Node;

const COLD: &str = "901 Cold Boot";

/// The context of each record, in rising order. Every line must be whole.
fn contexts(path: &Path) -> Vec<u64> {
    let text = fs::read_to_string(path).unwrap();
    assert!(text.is_empty() || text.ends_with('\n'));
    let context = |line| serde_json::from_str::<Value>(line).unwrap()["context"].as_u64().unwrap();
    let mut all = Vec::from_iter(text.lines().map(context));
    all.sort_unstable();
    all
}

/// Sets up `hundreds` times 100 calls, and releases them with one command.
fn set_up_and_release(node: &mut Node, hundreds: usize) {
    for _ in 0..hundreds {
        node.controller.transact(&["C=${A=$}"; 100].join(",")).unwrap();
    }
    node.controller.transact("C=*{W-S=*{AT{}}}").unwrap();
}

#[test]
fn releasing_100_000_calls_at_once_loses_no_record() {
    let mut node = Node::new(19_100);
    let path = node.state.path().join("usage");
    node.config =
        format!("{}[usage]\npath = {path:?}\n", node.config.split("[state]").next().unwrap());
    let mut gateway = node.start(COLD);
    set_up_and_release(&mut node, 1000);
    gateway.signal(Signal::SIGTERM).unwrap();
    node.controller.expect(Verb::ServiceChange).unwrap();
    assert!(gateway.wait().unwrap().success());
    assert!(contexts(&path).into_iter().eq(1..=100_000));
}

#[test]
#[ignore = "needs root, to mount a small file system"]
fn records_outlast_a_full_disk_and_an_upgrade() {
    let (mut node, files) = (Node::new(19_200), tempfile::tempdir().unwrap());
    let (disk, path) = (SmallDisk::mount(files.path()), files.path().join("usage"));
    node.config += &format!("[usage]\npath = {path:?}\n");
    let mut old = node.start(COLD);
    // The file's last page has room left, so the disk fills up in the middle of a line.
    node.controller
        .transact("C=${A=$}")
        .and_then(|_| node.controller.transact("C=1{S=*}"))
        .unwrap();
    wait_for("a record", || Ok((path.metadata()?.len() > 0).then_some(()))).unwrap();
    disk.fill();
    set_up_and_release(&mut node, 5);
    old.wait_for_log("usage records wait in memory", 0).unwrap();
    wait_for("whole lines", || Ok(fs::read(&path)?.ends_with(b"\n").then_some(()))).unwrap();

    let mut new = Process::start_with(binary(), &node.config, &["--take-over"]).unwrap();
    new.wait_for_log("admin port", 0).unwrap();
    old.wait_for_log("has handed over", 0).unwrap();
    // The old process still runs, but leaves the clients to the new one.
    wait_for("the new process", || Ok(super::ask(&new, "status").ok())).unwrap();
    (0..10).for_each(|_| assert_eq!(json(&new, "status")["pid"], new.id()));
    disk.make_room();
    assert!(old.wait().unwrap().success());
    assert_eq!(contexts(&path), Vec::from_iter(1..=501));
}
