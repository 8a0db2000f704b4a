//! Media under the host's IPsec policies. No security association is made, so the kernel drops what
//! a policy requires to be protected, and passes in clear what it only prefers to be.

use std::net::{SocketAddr, UdpSocket};
use std::time::Duration;

use tidegate_h248::ast::Verb;
use tidegate_lab::{Border, Call, Controller, Phone, Process, rtp, wait_for};

use super::slow_path::sockets;
use crate::support::binary;
use crate::support::rig::{AF_XDP, IO_URING, OPEN, Rig, connect, hear, talk};

fn policy(rig: &Rig, verb: &str, ipv6: bool, direction: &str, rest: &str) {
    let [own, callee] = [1, 2].map(|host| Border::address(1, ipv6, host));
    let (from, to) = if direction == "out" { (own, callee) } else { (callee, own) };
    let line = format!(
        "ip xfrm policy {verb} src {from} dst {to} {}",
        rest.replace("DIR", &format!("dir {direction}"))
    );
    rig.border.gateway.command(&line).unwrap();
}

/// Checks that none of three packets from `side` arrives, while the other direction works.
fn check_one_way(call: &Call, phones: &[Phone; 2], side: usize) {
    for sequence in 0..3 {
        phones[side].send(call.locals[side], &rtp(sequence)).unwrap();
    }
    connect(&phones[1 - side], call.locals[1 - side], &phones[side]);
    assert!(phones[1 - side].hear(Duration::from_millis(50)).unwrap().is_none());
}

#[test]
#[ignore = "needs root and iproute2"]
fn nothing_passes_in_clear_where_a_policy_requires_protection() {
    for (setup, ipv6) in [(AF_XDP, false), (AF_XDP, true), (IO_URING, false)] {
        let mut rig = setup.start();
        for (direction, side, effect) in [
            ("out", 0, "proto udp DIR tmpl proto esp mode transport"),
            ("in", 1, "proto udp DIR tmpl proto esp mode transport"),
            ("out", 0, "proto udp DIR action block"),
        ] {
            println!("{}, IPv6: {ipv6}, {direction}, {effect}", setup.backend);
            policy(&rig, "add", ipv6, direction, effect);
            let phones = [0, 1].map(|side| rig.phone(side, ipv6, 0));
            let call = rig.reserve([phones[0].address, phones[1].address], [OPEN; 2]);
            check_one_way(&call, &phones, side);
            policy(&rig, "delete", ipv6, direction, "proto udp DIR");
            connect(&phones[side], call.locals[side], &phones[1 - side]);
        }
        rig.stop().unwrap();
    }
}

#[test]
#[ignore = "needs root and iproute2"]
fn a_call_moves_to_the_kernel_when_a_policy_comes_and_only_then() {
    let mut rig = AF_XDP.start();
    for unrelated in [
        "proto tcp DIR action block",
        "proto udp sport 5060 DIR action block",
        "DIR mark 7 action block",
        "DIR action allow",
    ] {
        policy(&rig, "add", false, "out", unrelated);
    }
    let (call, phones) = rig.call([false; 2]);
    assert_eq!(sockets(&rig), 0);

    policy(&rig, "update", false, "out", "DIR tmpl proto esp mode transport level use");
    wait_for("a socket", || Ok((sockets(&rig) > 0).then_some(()))).unwrap();
    for side in [0, 1] {
        let heard = talk(&phones[side], call.locals[side], &phones[1 - side], 300);
        assert_eq!((heard.from, heard.hop_limit), (call.locals[1 - side], 63));
    }
    policy(&rig, "update", false, "out", "DIR action block");
    check_one_way(&call, &phones, 0);
    rig.controller.release(&call).unwrap();
    wait_for("no socket", || Ok((sockets(&rig) == 0).then_some(()))).unwrap();
    rig.stop().unwrap();
}

#[test]
#[ignore = "needs root and iproute2"]
fn a_call_on_the_slow_path_outlasts_an_upgrade() {
    let (border, state) = (Border::new(1).unwrap(), tempfile::tempdir().unwrap());
    let mut controller = border.gateway.run(Controller::new).unwrap();
    let config = AF_XDP.config(&controller.table().replace(":0", ":2944"))
        + &format!("[state]\npath = {:?}\n", state.path());
    let gateway = border.gateway.run(|| Process::start(binary(), &config)).unwrap();
    controller.expect(Verb::ServiceChange).unwrap();
    let mut rig = Rig { gateway, controller, border };
    policy(&rig, "add", false, "out", "DIR tmpl proto esp mode transport level use");
    let (call, phones) = rig.call([false; 2]);
    let before = sockets(&rig);
    assert!(before > 0);

    let start = || Process::start_with(binary(), &config, &["--take-over"]);
    let new = rig.border.gateway.run(start).unwrap();
    for sequence in (0..20_000).take_while(|_| !new.log().contains("has taken over")) {
        for side in [0, 1] {
            phones[side].send(call.locals[side], &rtp(sequence)).unwrap();
            assert_eq!(hear(&phones[1 - side]).payload, rtp(sequence));
        }
    }
    assert!(std::mem::replace(&mut rig.gateway, new).wait().unwrap().success());
    for side in [0, 1] {
        talk(&phones[side], call.locals[side], &phones[1 - side], 3);
    }
    assert_eq!(sockets(&rig), before);
}

/// Sends until the gateway has followed a change, and nothing gets through any more.
fn await_silence(from: &Phone, via: SocketAddr, to: &Phone) {
    wait_for("silence", || {
        (0..3).try_for_each(|sequence| from.send(via, &rtp(sequence)))?;
        let heard = std::iter::from_fn(|| to.hear(Duration::from_millis(50)).unwrap()).count();
        Ok((heard == 0).then_some(()))
    })
    .unwrap();
}

#[test]
#[ignore = "needs root and iproute2"]
fn the_default_policy_is_obeyed_from_the_start_and_in_a_call() {
    for (direction, side, ipv6) in [("out", 0, false), ("in", 1, false), ("in", 1, true)] {
        let border = Border::new(1).unwrap();
        let run = |border: &Border, line: &str| {
            border.gateway.command(&format!("ip xfrm policy {line}")).unwrap();
        };
        // The caller's side and ICMPv6, for neighbour discovery, are exempt.
        for selector in ["src 192.0.2.0/24 dst 192.0.2.0/24", "src ::/0 dst ::/0 proto 58"] {
            run(&border, &format!("add {selector} dir {direction} action allow"));
        }
        run(&border, &format!("setdefault {direction} block"));
        let mut rig = AF_XDP.start_on(border);
        let phones = [rig.phone(0, false, 0), rig.phone(1, ipv6, 0)];
        let call = rig.reserve([phones[0].address, phones[1].address], [OPEN; 2]);
        check_one_way(&call, &phones, side);
        run(&rig.border, &format!("setdefault {direction} accept"));
        connect(&phones[side], call.locals[side], &phones[1 - side]);
        run(&rig.border, &format!("setdefault {direction} block"));
        await_silence(&phones[side], call.locals[side], &phones[1 - side]);
        check_one_way(&call, &phones, side);
    }
}

#[test]
#[ignore = "needs root and iproute2"]
fn a_protected_source_is_refused_in_clear_whatever_the_stream_sends_to() {
    let mut rig = AF_XDP.start();
    for (ipv6, length) in [(false, 24), (true, 64)] {
        policy(&rig, "add", ipv6, "in", "DIR tmpl proto esp mode transport");
        let address = Border::address(1, ipv6, 3);
        rig.border.sides[1].add_address("b0", address, length).unwrap();
        let other = rig.border.sides[1].run(|| Phone::new(address, 0)).unwrap();
        let (caller, protected) = (rig.phone(0, false, 0), rig.phone(1, ipv6, 0));
        let elsewhere = "Mode=SendReceive,gm/esps=ON,gm/lsp=7000";
        for (remote, control) in [(&other, OPEN), (&protected, elsewhere), (&protected, OPEN)] {
            let call = rig.reserve([caller.address, remote.address], [OPEN, control]);
            connect(&other, call.locals[1], &caller);
            protected.send(call.locals[1], b"in clear").unwrap();
            talk(&other, call.locals[1], &caller, 3);
            assert!(caller.hear(Duration::from_millis(50)).unwrap().is_none());
            // So it cannot fail for want of a port or a file.
            assert_eq!(sockets(&rig), 0);
            rig.controller.release(&call).unwrap();
        }
    }
    rig.stop().unwrap();
}

#[test]
#[ignore = "needs root and iproute2"]
fn a_call_whose_socket_is_taken_sends_nothing_in_clear_and_recovers() {
    let mut rig = AF_XDP.start();
    let (call, phones) = rig.call([false; 2]);
    let rival = rig.border.gateway.run(|| UdpSocket::bind(call.locals[1])).unwrap();
    policy(&rig, "add", false, "out", "DIR tmpl proto esp mode transport level use");
    await_silence(&phones[0], call.locals[0], &phones[1]);
    assert!(rig.gateway.log().contains("has no socket to send from"));
    drop(rival);
    connect(&phones[0], call.locals[0], &phones[1]);
}
