//! What igb and virtio-net demand and refuse, and the kernels under them.

use tidegate_lab::{rtp, sdp};

use super::bed::{Bed, assert_says};
use crate::support::rig::{connect, hear};

/// The mode of igb, which has had zero-copy since Linux 6.14.
pub(super) fn igb_mode(bed: &Bed) -> &'static str {
    if bed.version >= [6, 14] { "native XDP, zero-copy mode" } else { "native XDP, copy mode" }
}

pub(super) fn use_igb(bed: &mut Bed) {
    bed.machine.run("ip -n switch link set port0 master fabric up");
    bed.address("eth0");
}

pub(super) fn igb_carries_calls(bed: &mut Bed) {
    use_igb(bed);
    bed.configure("eth0", "", "");
    let (is_ok, report) = bed.check();
    assert!(is_ok, "{report}");
    assert_eq!(
        report.contains("eth0: native XDP with zero-copy"),
        bed.version >= [6, 14],
        "{report}"
    );
    bed.start();
    for ipv6 in [false, true] {
        let (call, phones) = bed.call(ipv6);
        // The first outgrows a buffer of 1 KiB. The second comes in fragments, for the kernel.
        for payload in [vec![7; 1400], vec![7; 2000]] {
            phones[0].send(call.locals[0], &payload).unwrap();
            assert_eq!(hear(&phones[1]).payload, payload);
        }
    }
    let log = bed.log();
    assert_says(&log, &format!("eth0 queue 1: {}", igb_mode(bed)));
    let has_busy_polling = bed.machine.try_run("[ -e /proc/sys/net/core/busy_poll ]").0;
    assert_eq!(log.matches("busy-polled").count(), usize::from(!has_busy_polling));
    bed.stop();
}

pub(super) fn igb_beside_virtio_net_is_in_copy_mode(bed: &mut Bed) {
    bed.machine.run("ip -n switch link set port2 master fabric up");
    bed.address("virt");
    bed.configure("virt", "", "");
    let (_, report) = bed.check();
    bed.start();
    bed.call(false);
    for interface in ["virt", "core"] {
        assert_says(&bed.log(), &format!("{interface} queue 0: native XDP, copy mode"));
    }
    assert!(!report.contains("with zero-copy"), "{report}");
    bed.stop();
}

pub(super) fn a_driver_that_refuses_native_xdp_gets_generic(bed: &mut Bed) {
    // igb's limit is a little over 3000.
    bed.machine.run("ip link set eth0 mtu 3400");
    use_igb(bed);
    bed.configure("eth0", "", "");
    bed.start();
    bed.call(false);
    assert_says(&bed.log(), "its driver refused native XDP at an MTU of 3400");
    assert_says(&bed.log(), "eth0 queue 0: generic XDP, copy mode");
    bed.stop();
}

pub(super) fn a_tagged_realm_passes_the_vlan_filter_of_igb(bed: &mut Bed) {
    bed.machine.run(
        "ip -n switch link set port0 up; ip link set eth0 up
        ip -n switch link add link port0 name tagged master fabric up type vlan id 7",
    );
    bed.configure("eth0", "vlan = 7", "");
    let (is_ok, report) = bed.check();
    assert!(!is_ok, "{report}");
    bed.machine.run(report.rsplit('`').nth(1).unwrap());
    bed.start();
    bed.call(false);
    bed.call(true);
    bed.stop();
    assert_says(&bed.machine.run("ip -details link show eth0"), "promiscuity 0");
}

/// A third party gets copies, which need free frames.
pub(super) fn large_nic_rings_leave_frames_for_sending(bed: &mut Bed) {
    let enlarge = "for card in eth0 core; do ethtool -G $card rx $size; done";
    bed.machine.run(&format!("size=1024; {enlarge}"));
    use_igb(bed);
    bed.configure("eth0", "", "ring_size = 256");
    bed.start();
    let (call, [caller, callee]) = bed.call(false);
    let listener = bed.phone(1, false);
    let stream =
        format!("O{{MO=SO}},L{{{}}},R{{{}}}", sdp(false, None), sdp(false, Some(listener.address)));
    bed.controller
        .transact(&format!("C={}{{A=ip/0/core/${{M{{{stream}}}}}}}", call.context))
        .unwrap();
    for is_enlarged_while_running in [false, true] {
        if is_enlarged_while_running {
            bed.machine.run(&format!("size=4096; {enlarge}"));
        }
        connect(&caller, call.locals[0], &listener);
        while hear(&callee).payload != b"ready" {}
        for sequence in 0..300 {
            caller.send(call.locals[0], &rtp(sequence)).unwrap();
            for phone in [&callee, &listener] {
                assert_eq!(hear(phone).payload, rtp(sequence));
            }
        }
    }
    bed.stop();
}
