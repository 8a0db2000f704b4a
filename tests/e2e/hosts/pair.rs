//! A pair with the shipped configurations, on igb. keepalived gives the addresses up whenever a link
//! resets, so a gateway that reset its links on becoming active would never stay so.
//!
//! The two hosts are namespaces of one emulated machine. Their cards lead to three switches
//! outside, where Redis, the policy controller and the phones are.

use std::fs;
use std::panic::{AssertUnwindSafe, catch_unwind, resume_unwind};
use std::process::{Command, Stdio};

use tidegate_lab::Owned;

use super::machine::Model::{Igb, Virtio};
use super::machine::Wire::Tap;
use super::machine::{Card, Machine};
use super::policy::PolicyController;
use crate::support::project;

const CARDS: [Card; 6] = [
    Card("one-g0", Igb, Tap("one-g0")),
    Card("one-g1", Igb, Tap("one-g1")),
    Card("one-m0", Virtio, Tap("one-m0")),
    Card("two-g0", Igb, Tap("two-g0")),
    Card("two-g1", Igb, Tap("two-g1")),
    Card("two-m0", Virtio, Tap("two-m0")),
];
const NETWORKS: [(&str, &str); 3] = [("g0", "192.0.2"), ("g1", "198.51.100"), ("m0", "203.0.113")];
const ACTIVE: &str = "so the gateway is the active one";

fn connect_hosts(machine: &mut Machine) {
    machine.run("ip netns add one; ip netns add two");
    for (interface, network) in NETWORKS {
        let outside = |machine: &Machine, line: String| machine.outside.command(&line).unwrap();
        outside(machine, format!("ip link add {interface} up type bridge mcast_snooping 0"));
        outside(machine, format!("ip address add {network}.2/24 dev {interface}"));
        for (host, number) in [("one", 10), ("two", 11)] {
            outside(machine, format!("ip link set {host}-{interface} master {interface} up"));
            machine.run(&format!(
                "ip link set {host}-{interface} netns {host} name {interface}
                ip -n {host} link set {interface} up; ip -n {host} link set lo up
                ip -n {host} address add {network}.{number}/24 dev {interface}"
            ));
        }
    }
}

/// Starts the gateway and keepalived at the same time, as a boot does. Each line of their logs starts
/// with the host's name.
fn start_host(machine: &mut Machine, host: &str) {
    let shipped = |name| fs::read_to_string(project(name)).unwrap();
    let config = shipped("packaging/pair.toml")
        .replace("/var/lib/tidegate", &format!("/tmp/{host}/state"))
        .replace("cores = [1]", "cores = [1]\nbackend = \"af-xdp\"\nidle = \"sleep\"");
    let keepalived = shipped("packaging/keepalived.conf");
    machine.run(&format!(
        "mkdir -p /etc /tmp/{host}/state; cd /tmp/{host}; chown 999 state
        echo tidegate:x:999:999::/:/bin/false >/etc/passwd
cat >config <<'END'\n{config}END\ncat >keepalived.conf <<'END'\n{keepalived}END
        start() {{ ip netns exec {host} \"$@\" 2>&1 | while read -r line; do echo \"{host}: $line\"; done; }}
        start /usr/sbin/keepalived --dont-fork --vrrp --no-syslog --log-console \
            --use-file $PWD/keepalived.conf --pid $PWD/parent --vrrp_pid $PWD/child >/dev/console 2>&1 &
        start tidegate run --log debug --config config >/dev/console 2>&1 &"
    ));
}

/// How often each host's gateway has become the active one.
fn promotions(machine: &Machine) -> [usize; 2] {
    let console = machine.console();
    ["one: ", "two: "].map(|host| {
        console.lines().filter(|line| line.starts_with(host) && line.contains(ACTIVE)).count()
    })
}

fn fail_over(machine: &mut Machine) {
    connect_hosts(machine);
    let folder = tempfile::tempdir().unwrap();
    let mut redis = Command::new("redis-server");
    redis.arg(project("packaging/redis.conf")).stdout(Stdio::null()).current_dir(&folder);
    let _redis = Owned(machine.outside.run(|| redis.spawn()).unwrap());
    let mut controller = PolicyController::start(&machine.outside);

    start_host(machine, "one");
    machine.wait_for_console(0, "registered controller");
    controller.call();
    let start = machine.console().len();
    start_host(machine, "two");
    machine.wait_for_console(start, "standing by");
    // Its links are back after their resets, so it could take over.
    machine.run(
        "for card in g0 g1; do until ip -n two link show $card | grep -q 'state UP'; do sleep 0.1; done; done",
    );
    controller.converse();
    assert_eq!(promotions(machine), [1, 0]);

    // The host dies, so keepalived can neither say so nor remove the addresses.
    let start = machine.console().len();
    for (interface, _) in NETWORKS {
        machine.outside.command(&format!("ip link set one-{interface} nomaster")).unwrap();
    }
    // Killing the gateway would reset its cards, under a lock that the other host shares here.
    machine.run("kill -STOP $(ip netns pids one)");
    controller.converse();
    machine.wait_for_console(start, "going on with 1 contexts");
    machine.wait_for_console(start, "registered controller");
    controller.converse();
    controller.hang_up();
    assert_eq!(promotions(machine), [1, 1]);
    // Becoming active has reset no link.
    assert!(!machine.console()[start..].contains("FAULT"));
    machine.run("kill -TERM $(ip netns pids two)");
    machine.wait_for_console(start, "frames_unaccounted=0\n");
}

pub(super) fn keepalived_moves_a_call_once(kernel: &str) {
    let began = std::time::Instant::now();
    let mut machine = Machine::boot(kernel, &CARDS, &["/usr/sbin/keepalived"]);
    if let Err(panic) = catch_unwind(AssertUnwindSafe(|| fail_over(&mut machine))) {
        eprintln!("the phones' neighbours:\n{}", machine.outside.command("ip neighbour").unwrap());
        machine.run("(ip -n two link; ip netns exec two tidegate status --admin 127.0.0.1:9944) >/dev/console 2>&1; true");
        eprintln!("the pair has FAILED, with this on the console:\n{}", machine.console());
        resume_unwind(panic);
    }
    eprintln!("the pair has passed in {:.0?}", began.elapsed());
}
