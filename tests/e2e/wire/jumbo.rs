//! Packets that are longer than an AF_XDP frame, and MTUs that change while the gateway runs.

use std::fs;
use std::net::SocketAddr;
use std::time::Duration;

use nix::sys::signal::Signal;
use nix::sys::socket::{setsockopt, sockopt};
use tidegate_dataplane::internal::Routing;
use tidegate_dataplane::{BackendChoice, Settings, start};
use tidegate_h248::ast::Verb;
use tidegate_lab::frame::Datagram;
use tidegate_lab::{Border, Call, Controller, Leg, Phone, Process, sdp, wait_for};
use tidegate_shared::DropCause;

use super::driver::freeze;
use super::firewall::{gate, transit};
use super::plane::{self, Control, on_border, realms, settings};
use crate::support::binary;
use crate::support::rig::*;

const FAMILIES: [[bool; 2]; 4] = [[false, false], [false, true], [true, false], [true, true]];
/// Payloads on both sides of each length at which a packet needs one more frame, in either family
/// and either direction, up to the longest that IPv6 carries at an MTU of 9001.
const LENGTHS: [usize; 18] = [
    1, 1472, 1751, 3458, 3479, 3778, 3779, 3798, 3799, 4034, 4035, 4054, 4055, 7638, 7639, 8150,
    8151, 8953,
];
/// No AF_XDP socket takes this MTU's longest packets, as on Linux 6.1 none takes those of 9001.
const HUGE_MTU: u32 = 20_000;

fn set_mtu(border: &Border, side: usize, mtu: u32) {
    let [near, far] = Border::INTERFACES[side];
    border.gateway.command(&format!("ip link set {near} mtu {mtu}")).unwrap();
    border.sides[side].command(&format!("ip link set {far} mtu {mtu}")).unwrap();
}

fn border(queues: u32, mtus: [u32; 2]) -> Border {
    let border = Border::new(queues).unwrap();
    (0..2).for_each(|side| set_mtu(&border, side, mtus[side]));
    border
}

fn payload(length: usize) -> Vec<u8> {
    (0..length).map(|at| ((at + length) % 251) as u8).collect()
}

/// How many datagrams a side's kernel has had to reassemble.
fn reassembled(border: &Border, side: usize) -> u64 {
    let counts = border.sides[side].command("nstat -asz IpReasmOKs Ip6ReasmOKs").unwrap();
    counts.lines().filter_map(|line| line.split_whitespace().nth(1)?.parse::<u64>().ok()).sum()
}

fn assert_carries(from: &Phone, via: SocketAddr, to: &Phone) {
    for length in LENGTHS {
        from.send(via, &payload(length)).unwrap();
        assert!(hear(to).payload == payload(length), "{length} bytes via {via}");
    }
}

fn assert_carries_both_ways(call: &Call, phones: &[Phone; 2]) {
    assert_carries(&phones[0], call.locals[0], &phones[1]);
    assert_carries(&phones[1], call.locals[1], &phones[0]);
}

#[test]
#[ignore = "needs root, iproute2 and Linux 6.6"]
fn jumbo_packets_of_calls_leave_whole_or_in_fragments_as_the_next_link_allows() {
    for (core_mtu, workers) in [(9001, 2), (1500, 1)] {
        let setup = Setup { backend: "auto", settings: "idle = \"sleep\"", workers, ..AF_XDP };
        let mut rig = setup.start_on(border(2, [9001, core_mtu]));
        assert!(rig.gateway.log().contains("g1 queue 1: native XDP, copy mode, multi-buffer"));
        for ipv6 in FAMILIES {
            let (call, phones) = rig.call(ipv6);
            assert_carries(&phones[0], call.locals[0], &phones[1]);
            if core_mtu == 9001 {
                assert_carries(&phones[1], call.locals[1], &phones[0]);
            }
        }
        assert_eq!(reassembled(&rig.border, 1) > 0, core_mtu == 1500);
        assert_eq!(["oversize", "rx_overrun"].map(|name| rig.counter(name)), [0; 2]);
        rig.stop().unwrap();
    }
}

#[test]
#[ignore = "needs root, iproute2 and Linux 6.6"]
fn a_backlog_of_long_and_short_packets_keeps_its_order_and_a_third_party_gets_copies() {
    let mut rig = AF_XDP.start_on(border(1, [16_110; 2]));
    let (call, [caller, callee]) = rig.call([false; 2]);
    let listener = rig.phone(1, false, 0);
    let stream =
        format!("O{{MO=SO}},L{{{}}},R{{{}}}", sdp(false, None), sdp(false, Some(listener.address)));
    rig.controller
        .transact(&format!("C={}{{A=ip/0/core/${{M{{{stream}}}}}}}", call.context))
        .unwrap();
    connect(&caller, call.locals[0], &listener);
    while hear(&callee).payload != b"ready" {}
    for phone in [&callee, &listener] {
        setsockopt(&phone.socket, sockopt::RcvBufForce, &(16 << 20)).unwrap();
    }
    // Each round has three frames, one and two, so a batch of 256 ends inside a packet.
    let lengths = (0..50).flat_map(|round| [8900 + round, 100 + round, 5000 + round]);
    let lengths = Vec::from_iter([8000].into_iter().chain(lengths));
    freeze(&rig);
    lengths.iter().for_each(|&length| caller.send(call.locals[0], &payload(length)).unwrap());
    rig.gateway.signal(Signal::SIGCONT).unwrap();
    for phone in [&callee, &listener] {
        lengths
            .iter()
            .for_each(|&length| assert!(hear(phone).payload == payload(length), "{length}"));
    }

    let (longest, mut heard) = (payload(16_110 - 28), vec![0; 20_000]);
    caller.send(call.locals[0], &longest).unwrap();
    for phone in [&callee, &listener] {
        let length = phone.socket.recv(&mut heard).unwrap();
        assert!(heard[..length] == longest, "{length}");
    }
    rig.stop().unwrap();
}

#[test]
#[ignore = "needs root, iproute2 and Linux 6.6"]
fn overload_with_jumbo_packets_loses_no_frame() {
    let mut rig = Setup { settings: "ring_size = 64", ..AF_XDP }.start_on(border(1, [9001; 2]));
    let (call, phones) = rig.call([false; 2]);
    freeze(&rig);
    (0..200).for_each(|_| phones[0].send(call.locals[0], &payload(8900)).unwrap());
    rig.gateway.signal(Signal::SIGCONT).unwrap();
    wait_for("rx_overrun", || Ok((rig.counter("rx_overrun") > 0).then_some(()))).unwrap();
    connect(&phones[0], call.locals[0], &phones[1]);
    assert_carries_both_ways(&call, &phones);
    rig.stop().unwrap();
}

#[test]
#[ignore = "needs root, iproute2 and Linux 6.6"]
fn a_tagged_realm_takes_jumbo_packets_and_counts_those_that_no_socket_takes() {
    let realms = Border::REALMS.replace("\"g0\"", "\"g0\"\nvlan = 10");
    let mut rig = Setup { realms: &realms, ..AF_XDP }.start_on(border(1, [HUGE_MTU, 9001]));
    assert!(rig.gateway.log().contains("over 16110 bytes are dropped as `oversize`"));
    let tap = rig.tap(0);
    for ipv6 in [false, true] {
        let (caller, callee) = ((Border::address(0, ipv6, 9), 5004).into(), rig.phone(1, ipv6, 0));
        let legs = [("access", caller), ("core", callee.address)];
        let legs = legs.map(|(realm, remote)| Leg { realm, remote, control: OPEN });
        let local = rig.controller.set_up(legs).unwrap().locals[0];
        let send = |length| {
            let datagram = Datagram::new(caller, local, &payload(length));
            let frame = datagram.frame(Border::mac(0, 1), Border::mac(0, 2));
            tap.send(&[&frame[..12], &[0x81, 0, 0, 10], &frame[12..]].concat())
        };
        wait_for("media", || Ok(send(0).and_then(|()| callee.hear(Duration::from_millis(20)))?))
            .unwrap();
        for length in LENGTHS {
            send(length).unwrap();
            let heard =
                std::iter::repeat_with(|| hear(&callee).payload).find(|one| !one.is_empty());
            assert!(heard == Some(payload(length)), "{length}");
        }
        rig.counts("oversize", 1, || send(17_000));
    }
    rig.stop().unwrap();
}

#[test]
#[ignore = "needs root, iproute2 and Linux 6.6"]
fn jumbo_transit_is_gated_and_never_left_to_the_kernel() {
    let mut rig = transit("dynamic", AF_XDP);
    (0..2).for_each(|side| set_mtu(&rig.border, side, HUGE_MTU));
    rig.gateway.wait_for_log("are dropped as `oversize`", 1).unwrap();
    rig.gateway.wait_for_log("has new sockets", 0).unwrap();
    // Whatever the program passed to this kernel would get through.
    rig.border.gateway.run(|| fs::write("/proc/sys/net/ipv4/ip_forward", "1")).unwrap();
    for ipv6 in [false, true] {
        let [client, server] = [0, 1].map(|side| rig.phone(side, ipv6, 0));
        rig.counts("no_gate", 1, || client.send(server.address, &payload(8000)));
        rig.counts("oversize", 1, || client.send(server.address, &payload(17_000)));
        assert!(server.hear(Duration::from_millis(1)).unwrap().is_none());
        gate(&mut rig, &format!("gm/saf=ON,gm/sam=\"{}\"", client.address.ip()));
        connect(&client, server.address, &server);
        assert_carries(&client, server.address, &server);
    }
    assert_eq!(reassembled(&rig.border, 1), 0);

    let [client, server] = [0, 1].map(|side| rig.phone(side, false, 0));
    rig.border.gateway.command("ip route add 198.51.100.2 dev g1 mtu 576").unwrap();
    rig.border.sides[0].run(|| fs::write("/proc/sys/net/ipv4/ip_no_pmtu_disc", "1")).unwrap();
    let without_df = rig.phone(0, false, 0);
    connect(&client, server.address, &server);
    let is_in_fragments = || {
        assert_carries(&without_df, server.address, &server);
        Ok((reassembled(&rig.border, 1) > 0).then_some(()))
    };
    wait_for("fragments", is_in_fragments).unwrap();
    rig.stop().unwrap();
}

/// The sockets are then like those of a kernel that has no multi-buffer.
#[test]
#[ignore = "needs root and iproute2"]
fn the_kernel_receives_and_sends_jumbo_packets_while_the_sockets_cannot_be_replaced() {
    on_border(1, |border| {
        let settings = Settings { may_hand_over: true, ..settings(BackendChoice::AfXdp) };
        let mut control = Control::new(start(&settings, &realms()).unwrap());
        let _upgrade_under_way = control.plane.export_fds();
        let calls = [false, true].map(|ipv6| plane::Call::new(border, ipv6, 10_000));
        calls.iter().for_each(|call| call.install(&mut control.plane));
        (0..2).for_each(|side| set_mtu(border, side, 9001));
        for call in &calls {
            control.until("the new MTU", |control| {
                control.plane.way_out(call.pinholes[0]).is_some_and(|way| way.mtu == 9001)
            });
            control.connect(call);
            assert_carries(&call.phones[0], call.pinholes[0].socket_address(), &call.phones[1]);
        }
        assert_eq!(reassembled(border, 1), 0);
        calls[0].send(0, &payload(9217));
        let dropped = |control: &Control, cause| control.plane.counts().dropped_for(cause);
        control.until("the count", |control| dropped(control, DropCause::Oversize) == 1);
        assert_eq!(dropped(&control, DropCause::RxOverrun), 0);
        assert!(control.plane.export_fds().iter().any(|(name, _)| name.ends_with("2048 bytes")));
    });
}

/// Waits until the next link's MTU, too, has reached the call's rules.
fn wait_for_whole_packets(border: &Border, call: &Call, phones: &[Phone; 2], length: usize) {
    for (from, to) in [(0, 1), (1, 0)] {
        connect(&phones[from], call.locals[from], &phones[to]);
        let is_whole = || {
            let before = reassembled(border, to);
            phones[from].send(call.locals[from], &payload(length))?;
            assert!(hear(&phones[to]).payload == payload(length));
            Ok((reassembled(border, to) == before).then_some(()))
        };
        wait_for("a whole packet", is_whole).unwrap();
    }
}

#[test]
#[ignore = "needs root, iproute2 and Linux 6.6"]
fn a_call_outlives_raised_mtus_and_the_upgrades_between_them() {
    let (border, state) = (Border::new(1).unwrap(), tempfile::tempdir().unwrap());
    std::os::unix::fs::chown(&state, Some(65_534), None).unwrap();
    let mut controller = border.gateway.run(Controller::new).unwrap();
    let config = AF_XDP.config(&controller.table().replace(":0", ":2944"))
        + &format!("[state]\npath = {:?}\n[security]\nuser = \"nobody\"\n", state.path());
    let gateway = border.gateway.run(|| Process::start(binary(), &config)).unwrap();
    controller.expect(Verb::ServiceChange).unwrap();
    let mut rig = Rig { gateway, controller, border };
    let (call, phones) = rig.call([false, true]);
    for (mtu, needs_sockets) in [(3000, true), (9001, true), (1500, false), (9001, false)] {
        (0..2).for_each(|side| set_mtu(&rig.border, side, mtu));
        if needs_sockets {
            rig.gateway.wait_for_log("has new sockets", 0).unwrap();
        }
        let length = mtu as usize - 48;
        wait_for_whole_packets(&rig.border, &call, &phones, length);
        assert_eq!(
            rig.gateway.log().matches("has new sockets").count(),
            usize::from(needs_sockets)
        );
        assert_eq!(["oversize", "rx_overrun"].map(|name| rig.counter(name)), [0; 2]);

        let successor = || Process::start_with(binary(), &config, &["--take-over"]);
        let new = rig.border.gateway.run(successor).unwrap();
        let has_taken_over = || {
            phones[0].send(call.locals[0], &payload(length))?;
            assert!(hear(&phones[1]).payload == payload(length));
            Ok(new.log().contains("has taken over").then_some(()))
        };
        wait_for("the successor", has_taken_over).unwrap();
        assert!(std::mem::replace(&mut rig.gateway, new).wait().unwrap().success());
    }
    assert_carries_both_ways(&call, &phones);
    rig.gateway.signal(Signal::SIGTERM).unwrap();
    assert!(rig.gateway.wait().unwrap().success());
    assert!(rig.gateway.log().contains("frames_unaccounted=0\n"));
}
