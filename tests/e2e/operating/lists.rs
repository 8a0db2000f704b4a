//! Lists, one call, `top` and usage records.

use std::fs;
use std::process::Command;

use nix::sys::signal::Signal;
use serde_json::Value;
use tidegate_h248::ast::Verb;
use tidegate_lab::{Call, Leg, wait_for};

use super::{ask, json, outcome};
use crate::support::binary;
use crate::support::node::Node;

#[test]
fn lists_span_pages_and_a_silent_call_is_diagnosed() {
    let mut node = Node::new(16_000);
    let gateway = node.start("901 Cold Boot");
    let [talk, held] = [(); 2].map(|()| node.call());
    talk.check(3);
    node.controller.modify(&held.call, 0, "LocalControl{Mode=Inactive}").unwrap();
    for _ in 0..6 {
        node.controller.transact(&["C=${A=$}"; 100].join(",")).unwrap();
    }
    let filters = (1..=300).map(|order| {
        format!("A=${{M{{TS{{filtgrp/rfo={order},gm/spf=ON,gm/spr={order},ifb/fm=DENY}}}}}}")
    });
    node.controller
        .transact(&format!(
            "C=${{CT{{filtgrp/fgid=\"a/b?\"}},{}}}",
            Vec::from_iter(filters).join(",")
        ))
        .unwrap();

    let column = |line: &str, key: &str| {
        Vec::from_iter(
            json(&gateway, line).as_array().unwrap().iter().map(|item| item[key].as_u64().unwrap()),
        )
    };
    assert_eq!(column("calls", "context"), Vec::from_iter(1..=602));
    assert_eq!(column(&format!("calls --address {}", held.phones[1].address), "context"), [2]);
    assert_eq!(column("groups", "filters"), [300]);
    assert_eq!(column("group a/b?", "order"), Vec::from_iter(1..=300));
    assert_eq!(json(&gateway, "status")["counters"]["calls"], 602);
    assert!(ask(&gateway, "calls").unwrap().ends_with("There may be more; --limit 0 lists all.\n"));

    let shown = json(&gateway, &format!("call {}", talk.call.names[1]));
    assert_eq!(
        [0, 1].map(|side| shown["terminations"][side]["traffic"]["octets_in"].clone()),
        [3 * 60, 0]
    );
    let shown = ask(&gateway, "call 2").unwrap();
    assert!(
        shown.contains(&format!(
            "gate_closed\n  the gate is closed: the mode of {} stream 1 is Inactive",
            held.call.names[0]
        )),
        "{shown}"
    );
    node.controller.modify(&talk.call, 0, "LocalControl{Mode=SendReceive,pacs/m=59}").unwrap();
    talk.phones[0].send(talk.call.locals[0], &[0; 100]).unwrap();
    wait_for("the drop", || {
        Ok(ask(&gateway, "call 1").unwrap().contains("but 1 packet(s) were larger").then_some(()))
    })
    .unwrap();
    assert_eq!(json(&gateway, "call 1")["paths"][0]["fate"], "forwarded");
    assert_eq!(ask(&gateway, "call 9999").unwrap_err(), "error: there is no such call\n");
    for (request, status) in [
        ("GET /calls?limit=0", 400),
        ("GET /calls?colour=red", 400),
        ("GET /explain?from=1", 400),
        ("GET /groups/none", 404),
        ("POST /capture", 401),
        ("POST /log?level=trace", 401),
    ] {
        assert_eq!(node.http(request, None).0, status, "{request}");
    }
}

#[test]
fn each_call_leaves_one_usage_record_and_the_file_can_be_rotated() {
    let (mut node, files) = (Node::new(16_100), tempfile::tempdir().unwrap());
    let path = files.path().join("usage");
    node.config =
        format!("{}[usage]\npath = {path:?}\n", node.config.split("[state]").next().unwrap());
    let mut gateway = node.start("901 Cold Boot");
    let record = || {
        let line = wait_for("a record", || {
            Ok(fs::read_to_string(&path).ok().filter(|text| text.ends_with('\n')))
        });
        let record: Value = serde_json::from_str(&line.unwrap()).unwrap();
        let counts = [(0, "packets_in"), (1, "packets_out")]
            .map(|(side, key)| &record["terminations"][side]["traffic"][key]);
        format!("{} {} {} {}", record["context"], record["cause"], counts[0], counts[1])
    };
    let talks = [5, 7].map(|packets| (node.call(), packets));
    talks.iter().for_each(|(talk, packets)| talk.check(*packets));
    // A transaction that fails sets up no call.
    let remote = talks[0].0.phones[0].address;
    node.controller
        .transact(&Call::request([Leg { realm: "a", remote, control: "ipdc/realm=none" }; 2]))
        .unwrap_err();
    node.controller.release(&talks[0].0.call).unwrap();
    assert_eq!(record(), "1 \"subtracted\" 5 5");

    fs::rename(&path, files.path().join("usage.1")).unwrap();
    gateway
        .signal(Signal::SIGTERM)
        .and_then(|()| node.controller.expect(Verb::ServiceChange))
        .unwrap();
    assert!(gateway.wait().unwrap().success());
    assert_eq!(record(), "2 \"stopped\" 7 7");
}

#[test]
#[ignore = "needs tmux"]
fn top_draws_in_a_terminal_outlasts_the_gateway_and_ends_on_q() {
    let mut node = Node::new(16_200);
    let (gateway, files) = (node.start("901 Cold Boot"), tempfile::tempdir().unwrap());
    let tmux = |words: &[&str]| {
        outcome(Command::new("tmux").arg("-S").arg(files.path().join("socket")).args(words))
    };
    let top = format!("timeout --foreground 60 {} top --admin {}", binary().display(), node.listen);
    tmux(&["new-session", "-d", "-x", "100", "-y", "30", &top]).unwrap();
    let shows = |text: &str| {
        wait_for(text, || Ok(tmux(&["capture-pane", "-p"]).unwrap().contains(text).then_some(())))
            .unwrap()
    };
    shows("Calls: 0");
    node.call().check(10);
    shows("Calls: 1");
    tmux(&["resize-window", "-x", "60", "-y", "8"]).unwrap();
    drop(gateway);
    shows("cannot reach");
    tmux(&["send-keys", "q"]).unwrap();
    wait_for("top to end", || Ok(tmux(&["has-session"]).err())).unwrap();
}
