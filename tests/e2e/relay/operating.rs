//! The operator's commands and the admin port, on a relay.

use std::io::{BufRead, BufReader};
use std::os::unix::fs::PermissionsExt;
use std::os::unix::process::CommandExt;

use tidegate_lab::Namespace;

use super::*;
use crate::support::node::{TOKEN, http};

#[test]
fn the_commands_know_a_call_by_its_call_id() {
    let relay = Relay::plain(25_600, "");
    let call = Call::plain(&mut relay.proxy(), "a84b4c76/e6@example.net");
    call.check_media();
    let status = relay.ask("status").unwrap();
    assert!(status.contains(&format!("Relay with ng on {}\nCalls: 1\n", relay.ng)), "{status}");
    assert!(relay.ask("calls").unwrap().contains("a84b4c76/e6@example.net"));
    let shown = relay.ask("call a84b4c76/e6@example.net").unwrap();
    for (phone, target) in call.phones.iter().zip(call.targets) {
        assert!(
            shown.contains(&format!("From {} to {target}: forwarded", phone.address)),
            "{shown}"
        );
    }
    assert!(relay.ask("call another").unwrap_err().contains("no such call"));
    assert!(relay.ask("log --level debug").unwrap().contains("level debug"));

    let mut capture = Command::new(binary());
    capture.args(["capture", "--call", "a84b4c76/e6@example.net", "--packets", "12", "--relay"]);
    capture.arg(relay.ng.to_string()).arg("--output").arg(relay.file("call.pcapng"));
    let mut capture = Owned(capture.stderr(Stdio::piped()).spawn().unwrap());
    let mut said = BufReader::new(capture.0.stderr.take().unwrap()).lines().map(Result::unwrap);
    assert!(said.next().unwrap().starts_with("Capturing"));
    call.check_media();
    assert_eq!(said.next().unwrap(), "12 packets captured, and 0 missed.");
}

#[test]
fn the_commands_work_when_calls_have_used_up_the_open_files() {
    for limit in 100..104 {
        let relay = command(&format!("{} --interface={}", on_loopback(26_900), own_address()));
        let mut limited = Command::new("prlimit");
        limited.arg(format!("--nofile={limit}")).arg(relay.get_program()).args(relay.get_args());
        let relay = Relay::spawn(limited);
        let (mut proxy, offered) = (relay.proxy(), description((own_address(), 4000).into(), ""));
        let mut is_accepted = |nth: &u32| {
            let request = with(offer(&nth.to_string(), &offered), json!({"direction": []}));
            proxy.ask(&request).unwrap()["result"] == "ok"
        };
        let calls = (0..100).take_while(|nth| is_accepted(nth)).count();
        assert!((1..20).contains(&calls), "{calls} calls");
        assert!(relay.ask("status").unwrap().contains(&format!("Calls: {calls}\n")));
    }
}

#[test]
fn the_admin_port_has_the_metrics_of_both_halves() {
    let own = own_address();
    let relay = Relay::plain(25_700, &format!("--admin={own}:25700 --admin-token={TOKEN}"));
    Call::plain(&mut relay.proxy(), "one").check_media();
    assert_eq!(http(relay.ng, "GET /healthz", None).unwrap().0, 200);
    let metrics = http(relay.ng, "GET /metrics", None).unwrap().1;
    for line in
        ["tidegate_calls 1", "tidegate_controller_ng_requests_total 2", "tidegate_problems 0"]
    {
        assert_eq!(metrics.lines().filter(|own| *own == line).count(), 1, "{line} in {metrics}");
    }
    assert_eq!(http(relay.ng, "POST /drain", None).unwrap().0, 401);
    assert_eq!(http(relay.ng, "POST /drain", Some(TOKEN)).unwrap().0, 200);
}

#[test]
#[ignore = "needs root"]
fn the_only_relay_is_found_without_flags_and_listens_on_nothing_but_ng() {
    let host = Namespace::new().unwrap();
    let within = || {
        let relay = Relay::start("-i 127.0.0.1");
        let listening = outcome(Command::new("ss").arg("-Hlntu")).unwrap();
        assert!(
            listening.lines().count() == 1 && listening.contains("127.0.0.1:2223"),
            "{listening}"
        );
        Call::plain(&mut relay.proxy(), "one").check_media();
        assert!(tidegate("call one").unwrap().contains("forwarded"));

        let _second = Relay::start("-i 127.0.0.1 -n 2224");
        assert!(tidegate("status").unwrap_err().contains("127.0.0.1:2223, [::]:2224 with --relay"));
        assert!(tidegate("status --relay 2224").unwrap().contains("Calls: 0"));
        anyhow::Ok(())
    };
    host.run(within).unwrap();
}

#[test]
#[ignore = "needs root"]
fn it_needs_no_privilege_and_its_successor_has_the_same_user() {
    const NOBODY: u32 = 65_534;
    let files = tempfile::tempdir().unwrap();
    fs::set_permissions(&files, fs::Permissions::from_mode(0o777)).unwrap();
    let (program, state) = (files.path().join("tidegate"), files.path().join("state"));
    outcome(Command::new("install").arg(binary()).arg(&program)).unwrap();
    let options =
        format!("{} -i {} --state-dir={}", on_loopback(25_800), own_address(), state.display());
    let mut unprivileged = Command::new(&program);
    unprivileged.args(command(&options).get_args()).uid(NOBODY).gid(NOBODY);
    let relay = Relay::spawn(unprivileged);
    let call = Call::plain(&mut relay.proxy(), "one");
    call.check_media();

    assert!(tidegate("status --relay 25800").unwrap().contains("Calls: 1"));
    let mut upgrade = Command::new(&program);
    upgrade.args(["upgrade", "--relay", &relay.ng.to_string()]);
    // The successor inherits standard error, so a pipe would never end.
    let ended = upgrade.stderr(File::create(relay.file("upgrade")).unwrap()).status().unwrap();
    assert!(ended.success(), "{:?}", fs::read_to_string(relay.file("upgrade")));
    let successor = relay.json("status")["pid"].as_i64().unwrap() as i32;
    let status = fs::read_to_string(format!("/proc/{successor}/status"));
    let had_media = std::panic::catch_unwind(|| call.check_media());
    kill(Pid::from_raw(successor), Signal::SIGKILL).unwrap();
    assert!(status.unwrap().contains(&format!("Uid:\t{NOBODY}\t{NOBODY}")));
    had_media.unwrap();
}
