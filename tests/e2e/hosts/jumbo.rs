//! An MTU of 9001, as on AWS, with multi-buffer sockets and on kernels that have none. Also sockets
//! that no longer serve their interface.

use std::time::Duration;

use tidegate_lab::{Call, Phone, wait_for};

use super::bed::{Bed, assert_says, converse};
use super::drivers::{igb_mode, use_igb};
use crate::support::rig::hear;

/// Sets the MTU of everything between the phones and the gateway's cards.
fn set_mtu_around(bed: &mut Bed, mtu: u32) {
    bed.machine.run(&format!(
        "for port in uplink port0 port2; do ip -n switch link set $port mtu {mtu}; done"
    ));
    for tap in ["a0", "b0"] {
        bed.machine.outside.command(&format!("ip link set {tap} mtu {mtu}")).unwrap();
    }
}

fn assert_carries_jumbo_packets(call: &Call, phones: &[Phone; 2]) {
    for (from, to) in [(0, 1), (1, 0)] {
        for length in [1473, 3400, 3600, 3798, 3799, 4100, 8953] {
            let payload = Vec::from_iter((0..length).map(|at| (at % 251) as u8));
            phones[from].send(call.locals[from], &payload).unwrap();
            assert!(hear(&phones[to]).payload == payload, "{length} bytes from side {from}");
        }
    }
}

/// How many datagrams the phones' kernel has had to reassemble.
fn reassembled(bed: &Bed) -> u64 {
    let counts = bed.machine.outside.command("nstat -asz IpReasmOKs Ip6ReasmOKs").unwrap();
    counts.lines().filter_map(|line| line.split_whitespace().nth(1)?.parse::<u64>().ok()).sum()
}

fn start_at_9001(bed: &mut Bed) {
    bed.machine.run(
        "for card in virt core; do ip link set $card mtu 9001; done
        ip -n switch link set port2 master fabric up",
    );
    bed.address("virt");
    bed.configure("virt", "", "");
    let (is_ok, report) = bed.check();
    assert!(is_ok, "{report}");
    let has_multi_buffer = bed.version >= [6, 6];
    assert_says(&report, if has_multi_buffer { "multi-buffer" } else { "take the slow path" });
    bed.start();
    // igb has no native XDP at this MTU, and virtio-net has with multi-buffer.
    assert_says(&bed.log(), "core queue 0: generic XDP, copy mode");
    if has_multi_buffer {
        assert_says(&bed.log(), "virt queue 0: native XDP, copy mode, multi-buffer");
    }
    let before = reassembled(bed);
    for ipv6 in [false, true] {
        let (call, phones) = bed.call(ipv6);
        assert_carries_jumbo_packets(&call, &phones);
    }
    assert_eq!(reassembled(bed), before);
    bed.stop();
}

/// Before multi-buffer there is no way for them, so they must be counted and warned of.
fn send_transit_at_9001(bed: &mut Bed) {
    bed.configure("virt", "[[interface]]\nname = \"virt\"\ntransit = \"dynamic\"", "");
    let has_multi_buffer = bed.version >= [6, 6];
    let warning = "are dropped as `oversize` if they are transit";
    assert_eq!(bed.check().1.contains(warning), !has_multi_buffer);
    bed.start();
    assert_eq!(bed.log().contains(warning), !has_multi_buffer);
    let route = "203.0.113.200 via 192.0.2.1";
    bed.machine.outside.command(&format!("ip route add {route}")).unwrap();
    bed.phone(0, false).send(([203, 0, 113, 200], 5004).into(), &[7; 8000]).unwrap();
    let counter = if has_multi_buffer { "no_gate" } else { "oversize" };
    let is_counted = || {
        let status = bed.machine.run("tidegate status --json --config /tmp/config");
        let status: serde_json::Value = serde_json::from_str(&status)?;
        Ok((status["counters"][counter] == 1).then_some(()))
    };
    wait_for(counter, is_counted).unwrap();
    bed.machine.outside.command(&format!("ip route del {route}")).unwrap();
    bed.stop();
}

/// igb keeps its MTU and its native XDP, so the packets leave by it in fragments.
fn raise_to_9001(bed: &mut Bed) {
    bed.machine.run("for card in virt core; do ip link set $card mtu 1500; done");
    bed.configure("virt", "", "");
    bed.start();
    let (call, phones) = bed.call(false);
    // Before multi-buffer, virtio-net refuses a large MTU while it has a program.
    if bed.version >= [6, 6] {
        bed.machine.run("ip link set virt mtu 9001");
        bed.wait_for_log("virt has new sockets");
        converse(&call, &phones);
        let is_relayed = || {
            phones[0].send(call.locals[0], &[7; 8900])?;
            Ok(phones[1].hear(Duration::from_secs(1))?)
        };
        assert!(wait_for("a jumbo packet", is_relayed).unwrap().payload == [7; 8900]);
    }
    bed.stop();
}

pub(super) fn igb_gets_new_sockets_for_more_queues(bed: &mut Bed) {
    bed.machine.run("ethtool -L eth0 combined 1");
    use_igb(bed);
    bed.configure("eth0", "", "ring_size = 256");
    bed.start();
    let (call, phones) = bed.call(false);
    bed.machine.run("ethtool -L eth0 combined 2");
    bed.wait_for_log("eth0 has new sockets");
    assert_says(&bed.log(), &format!("eth0 queue 1: {}", igb_mode(bed)));
    converse(&call, &phones);
    // Several, so that they reach both queues.
    (0..4).for_each(|_| drop(bed.call(false)));
    bed.stop();
}

/// The release attaches natively to a bond, and its successor inherits that.
pub(super) fn an_upgrade_of_a_deaf_release_on_a_bond_shows_the_deafness(bed: &mut Bed) {
    if !bed.machine.try_run("[ -e /bin/released ]").0 {
        return eprintln!("skipped, because TIDEGATE_RELEASED is not set");
    }
    bed.machine.run(
        "ip -n switch link set port0 master fabric up
        ip link add bond0 type bond miimon 100 mode active-backup; ip link set eth0 master bond0",
    );
    bed.address("bond0");
    bed.configure("bond0", "", "ring_size = 64");
    bed.start_with("released run");
    bed.spawn("tidegate run --take-over");
    bed.wait_for_log("has taken over");
    let phone = bed.phone(0, false);
    let is_reported = || {
        phone.send(([192, 0, 2, 1], 10_000).into(), b"media")?;
        std::thread::sleep(Duration::from_millis(20));
        Ok(bed.log().contains("the kernel discards frames of bond0").then_some(()))
    };
    wait_for("the alarm", is_reported).unwrap();
    let (_, status) = bed.machine.try_run("tidegate status --config /tmp/config");
    assert_says(&status, "realm access misses packets");
    bed.stop();
}

pub(super) fn calls_carry_jumbo_packets(bed: &mut Bed) {
    set_mtu_around(bed, 9001);
    start_at_9001(bed);
    send_transit_at_9001(bed);
    raise_to_9001(bed);
    set_mtu_around(bed, 1500);
}
