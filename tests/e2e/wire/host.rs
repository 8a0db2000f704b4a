//! Starting and stopping: what the gateway says about the host, and what it leaves there.

use std::fs;
use std::os::unix::fs::PermissionsExt;
use std::os::unix::process::CommandExt;
use std::process::Command;

use tidegate_lab::{Border, Process};

use super::deafness::hold_queue;
use crate::support::binary;
use crate::support::rig::*;

const H248: &str = "[h248]\nlisten = \"127.0.0.1:0\"\ncontrollers = [\"127.0.0.1:2945\"]\n";

fn refusal(border: &Border, setup: Setup) -> String {
    let mut gateway = border.gateway.run(|| Process::start(binary(), &setup.config(H248))).unwrap();
    assert_eq!(gateway.wait().unwrap().code(), Some(1));
    gateway.log()
}

/// Runs a copy of the binary, away from the checkout. Gives its success and its output.
fn run_as(user: u32, border: &Border, arguments: &[&str], config: &str) -> (bool, String) {
    let directory = tempfile::tempdir().unwrap();
    fs::set_permissions(&directory, fs::Permissions::from_mode(0o755)).unwrap();
    fs::copy(binary(), directory.path().join("tidegate")).unwrap();
    fs::write(directory.path().join("config"), config).unwrap();
    let mut command = Command::new(directory.path().join("tidegate"));
    command.args(arguments).current_dir(&directory).env_clear().uid(user).gid(user);
    let output = border.gateway.run(|| command.output()).unwrap();
    (output.status.success(), String::from_utf8([output.stdout, output.stderr].concat()).unwrap())
}

#[test]
#[ignore = "needs root"]
fn the_demo_passes_with_and_without_privilege() {
    for (user, backend) in [(0, "Back end: af-xdp"), (65_534, "Back end: io-uring")] {
        let (success, output) = run_as(user, &Border::new(1).unwrap(), &["demo"], "");
        assert!(
            success && output.starts_with(backend) && output.contains("Subtract ip/"),
            "{output}"
        );
    }
}

#[test]
#[ignore = "needs root"]
fn a_missing_privilege_is_named_and_auto_falls_back() {
    let border = Border::new(1).unwrap();
    let check = |user, backend| {
        run_as(
            user,
            &border,
            &["check", "--config", "config"],
            &Setup { backend, ..AF_XDP }.config(H248),
        )
    };
    let (success, output) = check(65_534, "af-xdp");
    assert!(!success && output.contains("run as root, or run `setcap cap_net_admin"), "{output}");
    for (user, choice) in [
        (65_534, "io-uring, because this process cannot open AF_XDP sockets"),
        (0, "af-xdp, because"),
    ] {
        let (success, output) = check(user, "auto");
        assert!(success && output.contains(choice), "{output}");
    }
}

#[test]
#[ignore = "needs root and iproute2"]
fn an_unfit_interface_gets_its_cause_and_its_cure() {
    let rig = AF_XDP.start();
    assert!(refusal(&rig.border, AF_XDP).contains("g0 is busy: XDP program"));
    let border = rig.stop().unwrap();
    assert!(
        refusal(&border, Setup { workers: 2, ..AF_XDP }).contains("run `ethtool -L g0 combined 2`")
    );

    let _other_program = hold_queue(&border, "g1", 0);
    assert!(refusal(&border, AF_XDP).contains("g1 is busy: another AF_XDP socket holds queue 0"));
    assert!(!border.gateway.command("ip link").unwrap().contains("xdp"));
}

#[test]
#[ignore = "needs root and iproute2"]
fn auto_steps_down_when_af_xdp_fails_only_as_it_starts() {
    let border = Border::new(1).unwrap();
    // Only a bind shows that a queue is taken.
    let _other_program = hold_queue(&border, "g1", 0);
    let mut rig = Setup { backend: "auto", ..AF_XDP }.start_on(border);
    let log = rig.gateway.log();
    assert!(log.contains("back end: io-uring, because"), "{log}");
    assert!(log.contains("af-xdp would be faster; stop the other gateway"), "{log}");
    assert!(!rig.border.gateway.command("ip link").unwrap().contains("xdp"));
    rig.call([false, true]);
}

#[test]
#[ignore = "needs root"]
fn it_restarts_at_once_after_each_of_twenty_kills() {
    let mut border = Border::new(1).unwrap();
    for _ in 0..20 {
        let mut rig = AF_XDP.start_on(border);
        rig.call([false; 2]);
        drop(rig.gateway);
        border = rig.border;
    }
}

#[test]
#[ignore = "needs root and iproute2"]
fn an_interface_without_native_xdp_gets_generic() {
    let border = Border::new(1).unwrap();
    for line in [
        "ip link add br0 type bridge",
        "ip address flush dev g0",
        "ip link set g0 master br0",
        "ip link set br0 up",
    ] {
        border.gateway.command(line).unwrap();
    }
    border.gateway.add_address("br0", Border::address(0, false, 1), 24).unwrap();
    border.gateway.add_address("br0", Border::address(0, true, 1), 64).unwrap();
    let mut rig = Setup { realms: &Border::REALMS.replace("g0", "br0"), ..AF_XDP }.start_on(border);
    let (call, [caller, callee]) = rig.call([false, true]);
    talk(&caller, call.locals[0], &callee, 20);
    assert!(rig.gateway.log().contains("br0 queue 0: generic XDP, copy mode"));
    rig.stop().unwrap();
}

#[test]
#[ignore = "needs root and ethtool"]
fn the_commands_that_check_prints_mend_its_findings() {
    let files = tempfile::tempdir().unwrap();
    let realms = Border::REALMS.replace("10000-30000", "30000-40000");
    fs::write(files.path().join("config"), Setup { realms: &realms, ..AF_XDP }.config(H248))
        .unwrap();
    let script = r#"mount -t sysfs sysfs /sys
"$0" check --config config | tee found
sed -n 's/^warning: .*run `\(.*\)`$/\1/p' found | sh -e
"$0" check --config config"#;
    let mut shell = Command::new("unshare");
    shell.args(["--mount", "sh", "-ec", script]).arg(binary()).current_dir(&files);
    let output = Border::new(1).unwrap().gateway.run(|| shell.output()).unwrap();
    let said = String::from_utf8([output.stderr, output.stdout].concat()).unwrap();
    for finding in [
        "kernel: Linux",
        "g0: native XDP in copy mode, 1 queue(s), MTU 1500",
        "locked memory: 16 MiB",
        "ethtool -K g0",
        "g1/gro_flush_timeout",
        "ip_local_reserved_ports=30000-40000",
    ] {
        assert!(said.contains(finding), "no {finding} in\n{said}");
    }
    assert!(said.ends_with("ok: the configuration and this host are ready\n"), "{said}");
}
