//! The log's switches, its form and its limit.

use std::process::{Command, Stdio};

use serde_json::Value;
use tidegate_h248::ast::Verb;
use tidegate_lab::{Owned, Process};

use super::{ask, json};
use crate::support::binary;
use crate::support::node::{Node, TOKEN};

#[test]
fn tracing_is_switched_at_run_time_and_a_flood_is_cut_short() {
    let mut node = Node::new(16_300);
    let mut gateway =
        Process::start_with(binary(), &node.config, &["--log-format", "json"]).unwrap();
    node.controller.expect(Verb::ServiceChange).unwrap();
    for (switch, word) in
        [("--h248 off", "first"), ("--h248 on", "second"), ("--level error --h248 off", "third")]
    {
        ask(&gateway, &format!("log {switch}")).unwrap();
        node.controller.transact(&format!("C=-{{AV={word}{{AT{{}}}}}}")).unwrap_err();
    }
    assert_eq!(node.http("GET /log", None), (200, "level error, H.248 tracing off\n".into()));
    assert_eq!(
        ["first", "second", "third"].map(|word| gateway.log().contains(word)),
        [false, true, false]
    );

    node.http("POST /log?level=info", Some(TOKEN));
    let mut reloads = 0;
    while json(&gateway, "status")["counters"]["log_lines_suppressed"] == 0 {
        (0..50).for_each(|_| assert_eq!(node.http("POST /reload", Some(TOKEN)).0, 200));
        reloads += 50;
        assert!(reloads < 2000);
    }
    let summary: Value =
        serde_json::from_str(&gateway.wait_for_log("left out", 0).unwrap()).unwrap();
    let lines = Vec::from_iter(
        gateway.log().lines().map(|line| serde_json::from_str::<Value>(line).unwrap()),
    );
    let written =
        lines.iter().filter(|line| line["message"].as_str().unwrap().contains("reloaded")).count();
    assert_eq!(written as u64 + summary["lines"].as_u64().unwrap(), reloads);
    assert!(lines.iter().any(|line| line["message"] == "registered" && line["version"] == 3));
}

#[test]
fn a_log_that_no_one_reads_holds_up_no_call() {
    let (mut node, files) = (Node::new(17_000), tempfile::tempdir().unwrap());
    std::fs::write(files.path().join("config"), &node.config).unwrap();
    let mut command = Command::new(binary());
    command
        .args("run --log trace --config config".split(' '))
        .current_dir(&files)
        .stderr(Stdio::piped());
    let _gateway = Owned(command.spawn().unwrap());
    node.controller.expect(Verb::ServiceChange).unwrap();
    for _ in 0..200 {
        node.controller.transact("C=-{AV=ROOT{AT{PG}}}").unwrap();
    }
    node.call().check(1);
    let status: Value = serde_json::from_str(&node.http("GET /status", None).1).unwrap();
    assert!(status["counters"]["log_lines_suppressed"].as_u64() > Some(0));
}
