//! Stops, restarts, upgrades and drains.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use tidegate_lab::proxy::delete;

use super::*;
use crate::support::node::http;

/// Options with a store, an admin port and a pid file.
fn with_state(first: u16, files: &TempDir) -> String {
    let (own, files) = (own_address(), files.path().display());
    format!(
        "{} -i a/{own} -i b/{own} --state-dir={files}/state --admin={own}:{first} --pidfile={files}/pid",
        on_loopback(first)
    )
}

fn across(relay: &Relay, id: &str) -> Call {
    Call::place(&mut relay.proxy(), id, phones_at(own_address()), json!({"direction": ["b", "a"]}))
}

/// The call has its media, and ng and the admin port know it.
fn check_all(ng: SocketAddr, call: &Call) {
    call.check_media();
    let query = json!({"command": "query", "call-id": "kept"});
    assert_eq!(Proxy::new(ng).unwrap().ask(&query).unwrap()["result"], "ok");
    assert_eq!(http(ng, "GET /healthz", None).unwrap().0, 200);
    assert_eq!(http(ng, "GET /calls/kept", None).unwrap().0, 200);
}

#[test]
fn a_call_outlives_a_kill_and_a_stop() {
    let files = tempfile::tempdir().unwrap();
    let options = with_state(25_000, &files);
    let mut relay = Relay::start(&options);
    let call = across(&relay, "kept");
    for signal in [Signal::SIGKILL, Signal::SIGTERM, Signal::SIGKILL] {
        relay.signal(signal);
        assert_eq!(relay.wait().success(), signal == Signal::SIGTERM);
        assert_eq!(files.path().join("pid").exists(), signal == Signal::SIGKILL);
        relay = Relay::start(&options);
        check_all(relay.ng, &call);
    }
    across(&relay, "new").check_media();
    assert_eq!(relay.proxy().ask(&delete("kept")).unwrap()["result"], "ok");
    assert_eq!(relay.json("status")["counters"]["calls"], 1);
}

#[test]
fn no_request_is_lost_or_refused_while_a_successor_takes_over() {
    let files = tempfile::tempdir().unwrap();
    let options = with_state(25_100, &files);
    let mut relay = Relay::start(&options);
    let (call, mut proxy, is_over) =
        (across(&relay, "kept"), relay.proxy(), AtomicBool::new(false));
    std::thread::scope(|scope| {
        // This proxy never repeats a request.
        scope.spawn(|| {
            for id in (0..10_000).take_while(|_| !is_over.load(Relaxed)).map(|id| id.to_string()) {
                Call::plain(&mut proxy, &id).check_media();
                assert_eq!(proxy.ask(&delete(&id)).unwrap()["result"], "ok");
            }
        });
        for _ in 0..3 {
            let successor = Relay::start(&format!("{options} --take-over"));
            assert!(std::mem::replace(&mut relay, successor).wait().success());
            check_all(relay.ng, &call);
        }
        is_over.store(true, Relaxed);
    });
    assert_eq!(fs::read_to_string(files.path().join("pid")).unwrap(), format!("{}\n", relay.id()));
    assert_eq!(relay.json("status")["counters"]["calls"], 1);
}

/// Kills the process in a pid file, which `tidegate upgrade` has started.
struct Upgraded(PathBuf);

impl Drop for Upgraded {
    fn drop(&mut self) {
        if let Some(pid) = fs::read_to_string(&self.0).ok().and_then(|pid| pid.trim().parse().ok())
        {
            let _ = kill(Pid::from_raw(pid), Signal::SIGKILL);
        }
    }
}

#[test]
fn upgrade_keeps_the_command_line_and_replaces_the_process_only_if_a_reload_will_not_do() {
    let files = tempfile::tempdir().unwrap();
    let file = files.path().join("relay.conf");
    fs::write(&file, "[rtpengine]\ntos = 184\n").unwrap();
    let relay =
        Relay::start(&format!("{} --config-file={}", with_state(25_200, &files), file.display()));
    let (call, _last) = (across(&relay, "kept"), Upgraded(files.path().join("pid")));
    let mut pids = vec![json!(relay.id())];
    let mut upgrade = |keys: &str, flags: &str| {
        fs::write(&file, format!("[rtpengine]\n{keys}\n")).unwrap();
        let mut command = Command::new(binary());
        command.args(format!("upgrade --relay {} {flags}", relay.ng).split_whitespace());
        let succeeded =
            command.stdout(Stdio::null()).stderr(Stdio::null()).status().unwrap().success();
        pids.push(relay.json("status")["pid"].clone());
        pids.dedup();
        check_all(relay.ng, &call);
        (succeeded, pids.len())
    };
    assert_eq!(upgrade("tos = 104", "--if-needed"), (true, 1));
    let Call { phones, targets } = across(&relay, "reloaded");
    assert_eq!(talk(&phones[0], targets[0], &phones[1], 1).traffic_class, 104);
    assert_eq!(upgrade("tos = high", "--if-needed"), (false, 1));
    assert_eq!(upgrade("timeout = 90", "--if-needed"), (true, 2));
    assert_eq!(upgrade("timeout = 90", ""), (true, 3));
}

#[test]
fn a_successor_that_cannot_hold_the_calls_leaves_the_relay_as_it_was() {
    let files = tempfile::tempdir().unwrap();
    let options = with_state(25_900, &files);
    let relay = Relay::start(&options);
    let call = across(&relay, "kept");
    let other_ports = format!("{options} --take-over --port-min=25902 --port-max=25909");
    assert!(outcome(&mut command(&other_ports)).unwrap_err().contains("cannot go on from"));
    across(&relay, "new").check_media();
    check_all(relay.ng, &call);
    assert_eq!(fs::read_to_string(files.path().join("pid")).unwrap(), format!("{}\n", relay.id()));
}

#[test]
fn a_relay_without_state_refuses_a_successor_and_carries_on() {
    let (relay, files) = (Relay::plain(25_300, ""), tempfile::tempdir().unwrap());
    let call = Call::plain(&mut relay.proxy(), "one");
    let refusal = outcome(&mut command(&format!("{} --take-over", with_state(25_300, &files))));
    assert!(refusal.unwrap_err().contains("has no --state-dir"));
    call.check_media();
    Call::plain(&mut relay.proxy(), "two").check_media();
}

#[test]
fn a_draining_relay_takes_no_new_call_and_ends_after_the_last() {
    let mut relay = Relay::plain(25_400, "--usage=usage");
    let mut proxy = relay.proxy();
    let call = Call::plain(&mut proxy, "last");
    relay.ask("drain").unwrap();
    assert_eq!(relay.json("status")["role"], "draining");
    let new =
        with(offer("new", &description(call.phones[0].address, "")), json!({"direction": []}));
    assert_ne!(proxy.ask(&new).unwrap()["result"], "ok");
    call.check_media();
    assert_eq!(proxy.ask(&delete("last")).unwrap()["result"], "ok");
    assert!(relay.wait().success());
    assert!(fs::read_to_string(relay.file("usage")).unwrap().contains("\"name\":\"last\""));
}

#[test]
fn a_stop_without_state_writes_each_calls_usage() {
    let mut relay = Relay::plain(25_500, "--usage=usage");
    Call::plain(&mut relay.proxy(), "one").check_media();
    relay.signal(Signal::SIGTERM);
    assert!(relay.wait().success());
    let record: Value = serde_json::from_slice(&fs::read(relay.file("usage")).unwrap()).unwrap();
    assert_eq!([&record["name"], &record["cause"]], ["one", "the relay has stopped"]);
}
