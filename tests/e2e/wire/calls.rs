//! Calls under the Erlang controller.

use std::net::SocketAddr;

use tidegate_h248::ast::{Descriptor, Verb};
use tidegate_lab::{Leg, rtp, sdp, statistic, wait_for};

use crate::support::rig::*;

fn rtcp(rtp: SocketAddr) -> SocketAddr {
    SocketAddr::new(rtp.ip(), rtp.port() + 1)
}

/// Sets up, opens, modifies, audits and releases one call, and accounts for every packet.
fn whole_call(rig: &mut Rig, ipv6: [bool; 2]) {
    const FILTER: &str = "gm/saf=ON,gm/spf=ON";
    // Once this call carries media, the neighbours are resolved and no later packet may be lost.
    let (first, _) = rig.call(ipv6);
    let [caller, callee] = [0, 1].map(|side| rig.phone(side, ipv6[side], 5004));
    let reporters = [0, 1].map(|side| rig.phone(side, ipv6[side], 5005));
    let (stranger, moved) = (rig.phone(0, ipv6[0], 5006), rig.phone(1, ipv6[1], 5008));
    let call = rig.reserve(
        [caller.address, callee.address],
        [&format!("Mode=Inactive,{FILTER}"), "Mode=SendReceive,ds/dscp=2E"],
    );
    let [access, core] = call.locals;

    rig.counts("gate_closed", 1, || caller.send(access, &rtp(0)));
    assert_eq!(talk(&reporters[0], rtcp(access), &reporters[1], 2).from, rtcp(core));
    rig.controller.modify(&call, 0, &format!("LocalControl{{Mode=SendReceive,{FILTER}}}")).unwrap();
    rig.counts("source_filtered", 1, || stranger.send(access, b"before"));
    caller.set_header(0x22, 9).unwrap();
    let heard = talk(&caller, access, &callee, 50);
    assert_eq!((heard.from, heard.traffic_class, heard.hop_limit), (core, 46 << 2 | 2, 8));
    rig.counts("source_filtered", 1, || stranger.send(access, b"after"));
    assert_eq!(talk(&callee, core, &caller, 30).from, access);

    rig.controller
        .modify(&call, 1, &format!("Remote{{{}}}", sdp(ipv6[1], Some(moved.address))))
        .unwrap();
    talk(&caller, access, &moved, 5);
    // At one byte a second, the depth alone decides: 12 packets over IPv4, 9 over IPv6.
    let fits = if ipv6[0] { 9 } else { 12 };
    let policer =
        format!("LocalControl{{Mode=SendReceive,{FILTER},tman/pol=ON,tman/sdr=1,tman/mbs=720}}");
    rig.controller.modify(&call, 0, &policer).unwrap();
    talk(&caller, access, &moved, fits);
    rig.counts("policed", 3, || {
        (0..3).try_for_each(|sequence| caller.send(access, &rtp(sequence)))
    });

    let audit = format!(
        "Context={}{{AuditValue=*{{Audit{{Media,Events,Packages,Statistics}}}}}}",
        call.context
    );
    let audited: Vec<_> = rig.controller.transact(&audit).unwrap().commands().cloned().collect();
    assert!(
        audited
            .iter()
            .all(|reply| reply.descriptors.iter().any(|one| matches!(one, Descriptor::Media(_))))
    );
    let onward = 55 + u64::from(fits);
    for replies in [audited, rig.controller.release(&call).unwrap()] {
        let read = |side: usize| {
            ["rtp/pr", "rtp/ps", "nt/or", "nt/os", "gm/dp", "tmanr/dp"]
                .map(|name| statistic(&replies[side], name).unwrap())
        };
        assert_eq!(read(0), [onward, 30, (onward + 2) * 32, 30 * 32, 2, 3]);
        assert_eq!(read(1), [30, onward, 30 * 32, (onward + 2) * 32, 0, 0]);
    }
    rig.controller.release(&first).unwrap();
}

/// Two calls joined inside the gateway, and then joined into a ring.
fn hairpin(rig: &mut Rig) {
    let (_, [caller, _]) = rig.call([false; 2]);
    let callee = rig.phone(0, false, 0);
    let elsewhere = "198.51.100.2:9".parse().unwrap();
    let out = rig.reserve([caller.address, elsewhere], [OPEN; 2]);
    let back = rig
        .reserve([callee.address, out.locals[1]], [OPEN, "Mode=SendReceive,gm/saf=ON,gm/spf=ON"]);
    let aim = |rig: &mut Rig, call, side, at| {
        rig.controller.modify(call, side, &format!("Remote{{{}}}", sdp(false, Some(at)))).unwrap()
    };
    aim(rig, &out, 1, back.locals[1]);
    assert_eq!(talk(&caller, out.locals[0], &callee, 5).hop_limit, 62);
    assert_eq!(talk(&callee, back.locals[0], &caller, 5).from, out.locals[0]);
    aim(rig, &back, 0, out.locals[0]);
    rig.counts("hairpin_loop", 1, || caller.send(out.locals[0], &rtp(0)));
    caller.set_header(0, 3).unwrap();
    rig.counts("ttl_expired", 1, || caller.send(out.locals[0], &rtp(0)));
}

fn lost_link_is_notified(rig: &mut Rig) {
    let legs = [("access", "192.0.2.2:9"), ("core", "198.51.100.2:9")].map(|(realm, at)| Leg {
        realm,
        remote: at.parse().unwrap(),
        control: OPEN,
    });
    let call = rig.controller.set_up(legs).unwrap();
    rig.controller
        .transact(&format!("Context={}{{Modify=*{{Events=5{{nt/netfail}}}}}}", call.context))
        .unwrap();
    rig.border.sides[1].command("ip link set b0 down").unwrap();
    assert_eq!(rig.controller.expect(Verb::Notify).unwrap().target.ids(), &call.names[1..]);
}

fn serve_erlang(setup: Setup, version: u8, form: &str) {
    let mut rig = Setup { erlang: Some((version, form)), ..setup }.start();
    rig.gateway.wait_for_log(&format!("version={version}"), 0).unwrap();
    for ipv6 in [[false, false], [false, true], [true, false], [true, true]] {
        whole_call(&mut rig, ipv6);
    }
    assert_eq!(rig.counter("contexts"), 0);
    hairpin(&mut rig);
    if setup.workers > 1 {
        // The kernel picks a queue by the flow's hash, so some call will straddle the workers.
        let straddles = |rig: &mut Rig| {
            let (call, [caller, callee]) = rig.call([false; 2]);
            let before = rig.counter("worker0");
            talk(&caller, call.locals[0], &callee, 3);
            talk(&callee, call.locals[1], &caller, 3);
            rig.counter("worker0") - before == 3
        };
        wait_for("a call on two workers", || Ok(straddles(&mut rig).then_some(()))).unwrap();
    }
    lost_link_is_notified(&mut rig);
    rig.stop().unwrap();
}

#[test]
#[ignore = "needs root and Erlang's megaco"]
fn erlang_runs_calls_on_af_xdp() {
    serve_erlang(AF_XDP, 1, "pretty");
}

#[test]
#[ignore = "needs root and Erlang's megaco"]
fn erlang_runs_calls_on_plain_sockets() {
    serve_erlang(Setup { workers: 2, ..SOCKETS }, 3, "pretty");
}

#[test]
#[ignore = "needs root and Erlang"]
fn erlang_runs_calls_on_io_uring() {
    serve_erlang(Setup { workers: 2, ..IO_URING }, 2, "compact");
}

#[test]
#[ignore = "needs root, two cores and Erlang's megaco"]
fn erlang_runs_calls_on_four_queues_and_two_workers() {
    serve_erlang(Setup { queues: 4, workers: 2, ..AF_XDP }, 3, "pretty");
}

#[test]
#[ignore = "needs root"]
fn no_packet_passes_after_the_reply_that_closes_a_gate() {
    for setup in [AF_XDP, IO_URING, SOCKETS] {
        let mut rig = setup.start();
        let (call, [caller, callee]) = rig.call([false; 2]);
        let mut heard = rig.controller.statistic(&call, 1, "rtp/ps").unwrap();
        for _ in 0..30 {
            rig.controller.modify(&call, 0, "LocalControl{Mode=SendReceive}").unwrap();
            std::thread::scope(|scope| {
                scope.spawn(|| {
                    (0..1000)
                        .try_for_each(|sequence| caller.send(call.locals[0], &rtp(sequence)))
                        .unwrap()
                });
                hear(&callee);
                rig.controller.modify(&call, 0, "LocalControl{Mode=Inactive}").unwrap();
                // veth delivers before the send returns, so all that was sent is in the socket now.
                callee.socket.set_nonblocking(true).unwrap();
                heard +=
                    1 + std::iter::from_fn(|| callee.socket.recv(&mut [0; 64]).ok()).count() as u64;
                callee.socket.set_nonblocking(false).unwrap();
            });
            assert_eq!(rig.controller.statistic(&call, 1, "rtp/ps").unwrap(), heard);
        }
        rig.stop().unwrap();
    }
}
