//! Rings, bursts and overload on AF_XDP.

use nix::sys::signal::Signal;
use tidegate_lab::{Border, rtp, wait_for};

use crate::support::rig::*;

/// Stops every thread of the gateway, so that packets pile up in its rings.
pub(super) fn freeze(rig: &Rig) {
    rig.gateway.signal(Signal::SIGSTOP).unwrap();
    let stopped = || {
        let mut threads = std::fs::read_dir(format!("/proc/{}/task", rig.gateway.id()))?;
        Ok(threads
            .all(|thread| {
                std::fs::read_to_string(thread.unwrap().path().join("stat"))
                    .unwrap()
                    .contains(") T ")
            })
            .then_some(()))
    };
    wait_for("the gateway to stop", stopped).unwrap();
}

#[test]
#[ignore = "needs root"]
fn a_lone_burst_leaves_whole_with_and_without_busy_polling() {
    for settings in ["busy_poll = true", "busy_poll = false", "idle = \"sleep\""] {
        let mut rig = Setup { settings, ..AF_XDP }.start();
        let (call, [caller, callee]) = rig.call([false; 2]);
        for burst in [179, 256, 179, 700] {
            freeze(&rig);
            (0..burst).for_each(|sequence| caller.send(call.locals[0], &rtp(sequence)).unwrap());
            rig.gateway.signal(Signal::SIGCONT).unwrap();
            (0..burst).for_each(|sequence| assert_eq!(hear(&callee).payload, rtp(sequence)));
        }
        rig.stop().unwrap();
    }
}

#[test]
#[ignore = "needs root"]
fn overload_is_counted_and_every_frame_comes_back() {
    let mut rig = Setup { settings: "ring_size = 64", ..AF_XDP }.start();
    let (call, [caller, callee]) = rig.call([false; 2]);
    for _ in 0..5 {
        let before = rig.counter("rx_overrun");
        freeze(&rig);
        (0..500).for_each(|sequence| caller.send(call.locals[0], &rtp(sequence)).unwrap());
        rig.gateway.signal(Signal::SIGCONT).unwrap();
        wait_for("rx_overrun", || Ok((rig.counter("rx_overrun") > before).then_some(()))).unwrap();
        connect(&caller, call.locals[0], &callee);
        talk(&caller, call.locals[0], &callee, 200);
    }
    rig.stop().unwrap();
}

#[test]
#[ignore = "needs root and iproute2"]
fn media_resumes_after_the_gateways_own_link_was_down() {
    let mut rig = Setup { settings: "ring_size = 64", ..AF_XDP }.start();
    let (call, [caller, callee]) = rig.call([false; 2]);
    rig.border.gateway.command("ip link set g1 down").unwrap();
    (0..500).for_each(|sequence| caller.send(call.locals[0], &rtp(sequence)).unwrap());
    rig.border.gateway.command("ip link set g1 up").unwrap();
    connect(&caller, call.locals[0], &callee);
    connect(&callee, call.locals[1], &caller);
    rig.stop().unwrap();
}

#[test]
#[ignore = "needs root"]
fn both_realms_can_share_one_interface() {
    let realms = Border::REALMS.replace("g1", "g0");
    for setup in [AF_XDP, IO_URING, SOCKETS] {
        let border = Border::new(1).unwrap();
        border.gateway.command("ip link del g1").unwrap();
        for (ipv6, prefix) in [(false, 24), (true, 64)] {
            border.gateway.add_address("g0", Border::address(1, ipv6, 1), prefix).unwrap();
            border.sides[0].add_address("a0", Border::address(1, ipv6, 2), prefix).unwrap();
        }
        let mut rig = Setup { realms: &realms, ..setup }.start_on(border);
        let caller = rig.phone(0, false, 0);
        let callee = rig.border.sides[0]
            .run(|| tidegate_lab::Phone::new(Border::address(1, true, 2), 0))
            .unwrap();
        let call = rig.reserve([caller.address, callee.address], [OPEN; 2]);
        connect(&caller, call.locals[0], &callee);
        connect(&callee, call.locals[1], &caller);
        assert_eq!(talk(&caller, call.locals[0], &callee, 20).from, call.locals[1]);
        rig.stop().unwrap();
    }
}
