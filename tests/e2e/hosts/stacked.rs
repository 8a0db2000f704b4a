//! Realms on devices that stand on others: bonds, bridges and VLAN devices.

use super::bed::{Bed, assert_says, converse};

/// Both `check` and the log must name the mode and its reason.
fn start_on(bed: &mut Bed, interface: &str, what: &str) {
    bed.address(interface);
    bed.configure(interface, "", "ring_size = 256");
    let (_, report) = bed.check();
    bed.start();
    bed.call(true);
    let reason = format!(
        "{interface} gets generic XDP, which is slower, because its frames arrive on the devices under this {what}"
    );
    assert_says(&report, &format!("interface {interface}: generic XDP"));
    assert_says(&report, &reason);
    assert_says(&bed.log(), &format!("{interface} queue 0: generic XDP, copy mode"));
    assert_says(&bed.log(), &reason);
    assert!(
        !report.contains("with zero-copy") && !bed.log().contains("zero-copy mode"),
        "{report}"
    );
}

fn make_bond(bed: &mut Bed, mode: &str) {
    bed.machine.run(&format!(
        "ip link add bond0 type bond miimon 100 mode {mode}
        for card in eth0 eth1; do ip link set $card master bond0; done
        ip link set bond0 up"
    ));
}

/// Each slave in turn is the only one that works.
fn survive_failing_slaves(bed: &mut Bed) {
    start_on(bed, "bond0", "bond");
    // Several, so that they reach more than one queue of a slave.
    let calls = [(); 4].map(|()| bed.call(false));
    for slave in [0, 1] {
        for (is_on, state) in [(false, "down"), (true, "up")] {
            for end in ["eth", "port"] {
                bed.machine.set_carrier(&format!("{end}{slave}"), is_on);
            }
            bed.machine.run(&format!(
                "until grep -qx {state} /sys/class/net/eth{slave}/bonding_slave/mii_status; do sleep 0.1; done"
            ));
            if !is_on {
                calls.iter().for_each(|(call, phones)| converse(call, phones));
            }
        }
    }
    bed.stop();
}

pub(super) fn an_active_backup_bond_survives_failing_slaves(bed: &mut Bed) {
    bed.machine
        .run("for port in port0 port1; do ip -n switch link set $port master fabric up; done");
    make_bond(bed, "active-backup");
    survive_failing_slaves(bed);
}

pub(super) fn an_lacp_bond_survives_failing_slaves(bed: &mut Bed) {
    let mode = "802.3ad lacp_rate fast xmit_hash_policy layer3+4";
    bed.machine.run(&format!(
        "ip -n switch link add lag type bond miimon 100 mode {mode}
        for port in port0 port1; do ip -n switch link set $port master lag; done
        ip -n switch link set lag master fabric up"
    ));
    make_bond(bed, mode);
    // 63 is a partner that is in step, collects and distributes.
    bed.machine.run(
        "for card in eth0 eth1; do
            until grep -qx 63 /sys/class/net/$card/bonding_slave/ad_partner_oper_port_state; do sleep 0.2; done
        done",
    );
    survive_failing_slaves(bed);
}

pub(super) fn a_bridge_carries_calls_and_its_port_is_refused(bed: &mut Bed) {
    bed.machine.run(
        "ip -n switch link set port0 master fabric up
        ip link add br0 type bridge; ip link set eth0 master br0 up",
    );
    start_on(bed, "br0", "bridge");
    bed.stop();
    bed.configure("eth0", "", "");
    let (is_ok, report) = bed.check();
    assert!(!is_ok, "{report}");
    assert_says(&report, "eth0 is a port of br0");
}

pub(super) fn a_bond_needs_a_vlan_device_for_a_tagged_realm(bed: &mut Bed) {
    bed.machine.run(
        "ip -n switch link set port0 up
        ip -n switch link add link port0 name tagged master fabric up type vlan id 7",
    );
    make_bond(bed, "active-backup");
    bed.configure("bond0", "vlan = 7", "");
    let (is_ok, report) = bed.check();
    assert!(!is_ok, "{report}");
    bed.machine.run(report.rsplit('`').nth(1).unwrap());
    bed.machine.run("ip link set eth1 nomaster");
    start_on(bed, "vlan7", "VLAN device");
    bed.stop();
}

/// Two workers, and realms on both a VLAN device and the NIC under it, in that order.
pub(super) fn a_vlan_device_and_its_nic_serve_two_workers(bed: &mut Bed) {
    bed.machine.run(
        "ip -n switch link set port0 up; ip link set eth0 up
        ip -n switch link add link port0 name tagged master fabric up type vlan id 7
        ip address add 203.0.113.129/25 dev eth0
        ip link add link eth0 name vlan7 type vlan id 7",
    );
    bed.address("vlan7");
    let below = "[[realm]]\nname = 'below'\ninterface = 'eth0'\naddresses = ['203.0.113.129']\nports = '10000-10999'";
    bed.configure("vlan7", below, "ring_size = 256");
    bed.machine.run("sed -i 's/^cores.*/cores = [0, 1]/' /tmp/config");
    let (is_ok, report) = bed.check();
    assert!(!is_ok, "{report}");
    let queues = report.split('`').nth(1).unwrap();
    bed.machine.run(&format!(
        "ip link del vlan7; ip link add link eth0 name vlan7 {queues} type vlan id 7"
    ));
    bed.address("vlan7");
    bed.start();
    for ipv6 in [false, true, false, true] {
        bed.call(ipv6);
    }
    assert_says(&bed.log(), "vlan7 queue 1: generic XDP, copy mode");
    assert_says(&bed.log(), "eth0 queue 1: native XDP, copy mode");
    bed.stop();
}
