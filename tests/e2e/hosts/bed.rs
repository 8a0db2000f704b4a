//! A gateway on an emulated machine, with its controller and its phones outside.
//!
//! ```text
//!  outside                   the gateway's cards
//!  m0 203.0.113.2 ---------- mgmt  virtio-net, for H.248
//!  b0 198.51.100.2 --------- core  igb
//!  a0 192.0.2.2 -- uplink -+ port0 -- eth0  igb
//!                          + port1 -- eth1  igb
//!                          + port2 -- virt  virtio-net
//! ```
//!
//! `uplink` and the ports are a switch. It is a namespace on the emulated machine, whose kernel is
//! sure to have LACP and VLANs.

use std::net::SocketAddr;
use std::time::Duration;

use tidegate_h248::ast::{Command, Verb};
use tidegate_lab::{Border, Call, Controller, Leg, Native, Phone};

use super::machine::Model::{Igb, Virtio};
use super::machine::Wire::{Cable, Tap};
use super::machine::{Card, Machine};
use crate::support::rig::{OPEN, connect, talk};

const CARDS: [Card; 9] = [
    Card("mgmt", Virtio, Tap("m0")),
    Card("core", Igb, Tap("b0")),
    Card("uplink", Virtio, Tap("a0")),
    Card("eth0", Igb, Cable(0)),
    Card("port0", Virtio, Cable(0)),
    Card("eth1", Igb, Cable(1)),
    Card("port1", Virtio, Cable(1)),
    Card("virt", Virtio, Cable(2)),
    Card("port2", Virtio, Cable(2)),
];

pub(super) struct Bed {
    pub(super) machine: Machine,
    pub(super) controller: Controller,
    /// The kernel's major and minor version.
    pub(super) version: [u32; 2],
    /// Where on the console the newest gateway's log begins.
    log_start: usize,
}

fn new_controller(machine: &Machine) -> Controller {
    let stack = machine.outside.run(|| Native::at(([203, 0, 113, 2], 0).into(), |_, _| ()));
    Controller(Box::new(stack.unwrap()))
}

impl Bed {
    pub(super) fn boot(kernel: &str) -> Self {
        let mut machine = Machine::boot(kernel, &CARDS, &[]);
        for (tap, network) in [("m0", "203.0.113"), ("a0", "192.0.2"), ("b0", "198.51.100")] {
            machine.outside.command(&format!("ip link set {tap} up")).unwrap();
            machine.outside.add_address(tap, format!("{network}.2").parse().unwrap(), 24).unwrap();
        }
        machine.outside.add_address("a0", Border::address(0, true, 2), 64).unwrap();
        let release = machine.run(
            "ip netns add switch
            for card in uplink port0 port1 port2; do ip link set $card netns switch; done
            ip address add 203.0.113.1/24 dev mgmt; ip link set mgmt up
            ip address add 198.51.100.1/24 dev core; ip link set core up
            uname -r",
        );
        eprintln!("Linux {}", release.trim());
        let mut numbers = release.split('.').map(|number| number.parse().unwrap());
        let version = [(); 2].map(|()| numbers.next().unwrap());
        Self { controller: new_controller(&machine), machine, version, log_start: 0 }
    }

    /// Ends any gateway, and undoes what a case has done to the cards and to the switch.
    pub(super) fn reset(&mut self) {
        self.signal("KILL");
        for card in ["core", "eth0", "port0", "eth1", "port1"] {
            self.machine.set_carrier(card, true);
        }
        self.machine.run(
            "rm -rf /tmp/state
            for device in vlan7 br0 bond0 red blue; do
                [ ! -e /sys/class/net/$device ] || ip link del $device
            done
            for card in eth0 eth1 virt; do
                ip link set $card down mtu 1500; ip address flush dev $card
            done
            printf 'link del %s\\n' tagged lag fabric | ip -n switch -force -batch - || true
            ip -n switch link add fabric up type bridge mcast_snooping 0
            ip -n switch link set uplink master fabric up
            for port in port0 port1 port2; do ip -n switch link set $port down; done
            ethtool -K eth0 rx-vlan-hw-parse on
            for card in eth0 core; do ethtool -G $card rx 256; done",
        );
        self.machine.outside.command("ip neighbour flush all").unwrap();
        self.replace_controller();
    }

    /// The new one has not heard what earlier gateways have sent.
    pub(super) fn replace_controller(&mut self) {
        self.controller = new_controller(&self.machine);
    }

    /// Gives an interface the addresses of the access realm.
    pub(super) fn address(&mut self, interface: &str) {
        self.machine.run(&format!(
            "ip link set {interface} up
            ip address add 192.0.2.1/24 dev {interface}
            ip address add 2001:db8:a::1/64 dev {interface} nodad"
        ));
    }

    /// `access` and `dataplane` are more lines for the access realm and for `[dataplane]`.
    /// The core realm comes first, so its igb has been bound when the access interface refuses a mode.
    pub(super) fn configure(&mut self, interface: &str, access: &str, dataplane: &str) {
        let controller = self.controller.0.address();
        self.machine.run(&format!(
            r#"cat >/tmp/config <<END
[h248]
listen = "203.0.113.1:2944"
controllers = ["{controller}"]
[state]
path = "/tmp/state"
[dataplane]
backend = "af-xdp"
cores = [1]
idle = "sleep"
{dataplane}
[[realm]]
name = "core"
interface = "core"
addresses = ["198.51.100.1"]
ports = "10000-10999"
[[realm]]
name = "access"
interface = "{interface}"
addresses = ["192.0.2.1", "2001:db8:a::1"]
ports = "10000-10999"
{access}
END"#
        ));
    }

    /// Whether `tidegate check` passes, and what it says.
    pub(super) fn check(&mut self) -> (bool, String) {
        self.machine.try_run("tidegate check --config /tmp/config")
    }

    /// Starts a gateway with a command such as `tidegate run`, and does not wait for it.
    pub(super) fn spawn(&mut self, command: &str) {
        self.log_start = self.machine.console().len();
        // The status 137 is that of a gateway that the test has killed.
        self.machine.run(&format!(
            "({command} --log debug --config /tmp/config &
            echo $! >/tmp/pid; wait $! || [ $? = 137 ] || echo a gateway has failed) >/dev/console 2>&1 &"
        ));
    }

    /// Starts a gateway, and gives its registration.
    pub(super) fn start(&mut self) -> Command {
        self.start_with("tidegate run")
    }

    pub(super) fn start_with(&mut self, command: &str) -> Command {
        self.spawn(command);
        self.wait_for_log("registering");
        // A slow gateway repeats its registration, so an earlier gateway's may come first.
        let mut registration = None;
        for _ in 0..10 {
            registration = self.controller.expect(Verb::ServiceChange).ok().or(registration);
            for _ in 0..60 {
                if self.log().contains("registered controller") {
                    return registration.unwrap();
                }
                std::thread::sleep(Duration::from_millis(50));
            }
        }
        panic!("the gateway has not registered");
    }

    /// Ends the newest gateway, if there is one, and waits until it has gone.
    pub(super) fn signal(&mut self, signal: &str) {
        self.machine.run(&format!(
            "[ -e /tmp/pid ] || exit 0
            pid=$(cat /tmp/pid); rm /tmp/pid
            kill -{signal} $pid || true
            while [ -e /proc/$pid ]; do sleep 0.1; done"
        ));
    }

    /// Stops the gateway, and checks that it has lost no frame.
    pub(super) fn stop(&mut self) {
        self.signal("TERM");
        self.wait_for_log("frames_unaccounted=0\n");
        let log = self.log();
        assert_eq!(
            log.matches("frames_unaccounted").count(),
            log.matches("frames_unaccounted=0\n").count()
        );
    }

    pub(super) fn log(&self) -> String {
        self.machine.console().split_off(self.log_start)
    }

    pub(super) fn wait_for_log(&self, text: &str) {
        self.machine.wait_for_console(self.log_start, text);
    }

    pub(super) fn phone(&self, side: usize, ipv6: bool) -> Phone {
        self.machine.outside.run(|| Phone::new(Border::address(side, ipv6, 2), 0)).unwrap()
    }

    /// A call with media proven in both directions. `ipv6` is for the access side.
    pub(super) fn call(&mut self, ipv6: bool) -> (Call, [Phone; 2]) {
        self.call_between([self.phone(0, ipv6), self.phone(1, false)])
    }

    pub(super) fn call_between(&mut self, phones: [Phone; 2]) -> (Call, [Phone; 2]) {
        let leg = |realm, remote: SocketAddr| Leg { realm, remote, control: OPEN };
        let legs = [leg("access", phones[0].address), leg("core", phones[1].address)];
        // An emulated gateway can be slow enough to count as overloaded, and then takes only such calls.
        let request = Call::request(legs).replacen('{', "{Emergency,", 1);
        let call = Call::from_reply(&self.controller.transact(&request).unwrap()).unwrap();
        converse(&call, &phones);
        (call, phones)
    }
}

/// Waits until media passes, and then checks that none is lost in either direction.
pub(super) fn converse(call: &Call, phones: &[Phone; 2]) {
    converse_through(call.locals, phones);
}

pub(super) fn converse_through(locals: [SocketAddr; 2], phones: &[Phone; 2]) {
    for (from, to) in [(0, 1), (1, 0)] {
        connect(&phones[from], locals[from], &phones[to]);
        assert_eq!(talk(&phones[from], locals[from], &phones[to], 20).from, locals[to]);
    }
}

#[track_caller]
pub(super) fn assert_says(text: &str, wanted: &str) {
    assert!(text.contains(wanted), "no {wanted:?} in\n{text}");
}
