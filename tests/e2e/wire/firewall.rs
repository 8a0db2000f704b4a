//! Filter groups and transit on the wire, under the Erlang controller.

use std::io::{Read, Write};
use std::net::{Shutdown, TcpListener, TcpStream};
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use tidegate_h248::ast::ContextId;
use tidegate_lab::{Border, Phone, rtp, statistic};

use crate::support::PATIENCE;
use crate::support::rig::*;

const ERLANG: Setup = Setup { erlang: Some((3, "pretty")), ..AF_XDP };

fn context(rig: &mut Rig, action: &str) -> ContextId {
    rig.controller.transact(action).unwrap().result.unwrap()[0].context
}

#[test]
#[ignore = "needs root and Erlang's megaco"]
fn the_example_of_h248_76_filters_an_interface_and_is_edited_under_traffic() {
    for backend in ["af-xdp", "io-uring"] {
        let realms = format!(
            "{}[[interface]]\nname = \"g0\"\ntermination = \"interface1\"\n",
            Border::REALMS
        );
        let mut rig = Setup { backend, realms: &realms, ..ERLANG }.start();
        let (call, [caller, callee]) = rig.call([false; 2]);
        rig.border.sides[0].add_address("a0", [192, 0, 2, 130].into(), 24).unwrap();
        let outsider = rig.border.sides[0].run(|| Phone::new([192, 0, 2, 130].into(), 0)).unwrap();
        let filter = |name, mask, action, order| {
            format!(
                "Add={name}{{Media{{Stream=1{{LocalControl{{gm/saf=ON,gm/sam=\"{mask}\",ifb/fm={action},filtgrp/rfo={order}}}}}}}}}"
            )
        };
        let adds = [
            filter("tid1", "[192.0.*.*]", "DENY", 3),
            filter("tid2", "[192.0.2.0-127]", "PERMIT", 1),
        ]
        .join(",");
        let group = context(
            &mut rig,
            &format!(
                "Context=${{ContextAttr{{filtgrp/fc=FILT,filtgrp/fgid=\"MyFilter\"}},{adds}}}"
            ),
        );
        context(
            &mut rig,
            "Context=12345{Modify=interface1{Media{TerminationState{filtgrp/fgid=[\"MyFilter\"]}}}}",
        );
        rig.counts("filtered_in", 1, || outsider.send(call.locals[0], b"denied"));
        talk(&caller, call.locals[0], &callee, 5);

        // Moving both filters in one action never leaves the DENY first, so no packet may be lost.
        let editing = AtomicBool::new(true);
        std::thread::scope(|scope| {
            scope.spawn(|| {
                (0..100_000)
                    .take_while(|_| editing.load(Ordering::Relaxed))
                    .for_each(|_| _ = talk(&caller, call.locals[0], &callee, 1))
            });
            let edited = (1..=100).rev().try_for_each(|round| {
                let [deny, permit] = [1, 0].map(|after| {
                    format!("{{Media{{TerminationState{{filtgrp/rfo={}}}}}}}", 10 * round + after)
                });
                rig.controller
                    .transact(&format!("Context={group}{{Modify=tid1{deny},Modify=tid2{permit}}}"))
                    .map(drop)
            });
            editing.store(false, Ordering::Relaxed);
            edited.unwrap();
        });
        assert_eq!(rig.counter("filtered_in"), 1);

        context(
            &mut rig,
            &format!("Context={group}{{{}}}", filter("tid3", "192.0.2.2", "DENY", 2)),
        );
        rig.counts("filtered_in", 1, || caller.send(call.locals[0], b"denied"));
        let reply = rig.controller.transact(&format!("Context={group}{{Subtract=*}}")).unwrap();
        assert_eq!(
            reply.commands().map(|filter| statistic(filter, "gm/dp").unwrap()).collect::<Vec<_>>(),
            [1, 0, 1]
        );
        talk(&outsider, call.locals[0], &callee, 1);
        rig.stop().unwrap();
    }
}

pub(super) fn transit(mode: &str, setup: Setup) -> Rig {
    let tables = ["g0", "g1"]
        .map(|name| format!("[[interface]]\nname = \"{name}\"\ntransit = \"{mode}\"\n"))
        .concat();
    // The second interface has no realm.
    let realms =
        Border::REALMS.split("[[realm]]\nname = \"core\"").next().unwrap().to_owned() + &tables;
    let rig = Setup { realms: &realms, ..setup }.start();
    for (side, ipv6) in [(0, false), (0, true), (1, false), (1, true)] {
        rig.border.sides[side]
            .command(&format!("ip route add default via {}", Border::address(side, ipv6, 1)))
            .unwrap();
    }
    rig
}

pub(super) fn gate(rig: &mut Rig, control: &str) -> ContextId {
    context(
        rig,
        &format!(
            "Context=${{Add=transit/g0/${{Media{{LocalControl{{Mode=SendReceive,{control}}}}}}}}}"
        ),
    )
}

#[test]
#[ignore = "needs root, two cores and Erlang's megaco"]
fn tcp_crosses_a_stateful_gate_and_finds_the_path_mtu() {
    let mut rig = transit("stateful", Setup { queues: 4, workers: 2, ..ERLANG });
    for route in ["198.51.100.2", "2001:db8:b::2"] {
        rig.border.gateway.command(&format!("ip route add {route} dev g1 mtu 1300")).unwrap();
    }
    let data: Vec<u8> = (0..2_000_000u32).map(|at| (at % 251) as u8).collect();
    for ipv6 in [false, true] {
        let [client, server] = [0, 1].map(|side| Border::address(side, ipv6, 2));
        let listener = rig.border.sides[1].run(|| TcpListener::bind((server, 8080))).unwrap();
        let ends = format!("gm/saf=ON,gm/sam=\"{client}\",dapf/daf=ON,dapf/dam=\"{server}\"");
        let gate =
            gate(&mut rig, &format!("{ends},dapf/dpf=ON,dapf/dpr=8080,ipf/iptf=ON,ipf/iptm=6"));
        let oversize = rig.counter("oversize");
        let mut stream = rig.border.sides[0]
            .run(|| TcpStream::connect_timeout(&(server, 8080).into(), PATIENCE))
            .unwrap();
        let (mut accepted, _) = listener.accept().unwrap();
        let mut echoed = Vec::new();
        [&stream, &accepted].iter().for_each(|end| end.set_read_timeout(Some(PATIENCE)).unwrap());
        std::thread::scope(|scope| {
            scope.spawn(|| {
                accepted.read_to_end(&mut echoed).unwrap();
                accepted.write_all(&echoed).and(accepted.shutdown(Shutdown::Write)).unwrap();
            });
            stream.write_all(&data).and(stream.shutdown(Shutdown::Write)).unwrap();
            let mut back = Vec::new();
            stream.read_to_end(&mut back).unwrap();
            assert!(back == data);
        });
        assert!(rig.counter("oversize") > oversize);

        // The server cannot open a connection of its own, even from the gate's port.
        drop((listener, accepted));
        let inward = rig.border.sides[0]
            .run(|| TcpListener::bind((client, 0)))
            .unwrap()
            .local_addr()
            .unwrap();
        let attempt = rig.border.sides[1]
            .run(|| TcpStream::connect_timeout(&inward, Duration::from_millis(100)));
        assert_eq!(attempt.unwrap_err().kind(), std::io::ErrorKind::TimedOut);
        let reply = rig.controller.transact(&format!("Context={gate}{{Subtract=*}}")).unwrap();
        assert!(["nt/or", "nt/os"].iter().all(|name| {
            reply.commands().all(|gate| statistic(gate, name).unwrap() >= data.len() as u64)
        }));
    }
    rig.stop().unwrap();
}

#[test]
#[ignore = "needs root and Erlang's megaco"]
fn each_firewall_mode_passes_and_refuses_what_it_should() {
    for ipv6 in [false, true] {
        let mut rig = transit("static", ERLANG);
        let [inside, outside] = [0, 1].map(|side| rig.phone(side, ipv6, 5004));
        let set = |rig: &mut Rig, state: &str| {
            context(rig, &format!("Context=-{{Modify=*{{Media{{TerminationState{{{state}}}}}}}}}"))
        };

        // Static: the filters alone decide. The gateway's host still gets its own packets.
        connect(&inside, outside.address, &outside);
        connect(&outside, inside.address, &inside);
        assert_eq!(talk(&inside, outside.address, &outside, 3).hop_limit, 63);
        inside.send(outside.address, &[5; 4000]).unwrap();
        assert_eq!(hear(&outside).payload, [5; 4000]);
        let own = rig.border.gateway.run(|| Phone::new(Border::address(1, ipv6, 1), 53)).unwrap();
        talk(&outside, own.address, &own, 1);
        context(
            &mut rig,
            "Context=${ContextAttr{filtgrp/fgid=\"ports\"},Add=${Media{LocalControl{dapf/dpf=ON,dapf/dpr=19,ifb/fm=DENY,filtgrp/rfo=1}}}}",
        );
        set(&mut rig, "filtgrp/fgid=[\"ports\"]");
        rig.counts("filtered_in", 1, || inside.send((outside.address.ip(), 19).into(), b"no"));

        set(&mut rig, "tgfw/mode=DYNAMIC");
        rig.counts("no_gate", 1, || inside.send(outside.address, b"no"));
        let gate = gate(&mut rig, "dapf/dpf=ON,dapf/dpr=5004,ipf/iptf=ON,ipf/iptm=17,ds/dscp=2E");
        let change = |rig: &mut Rig, control: &str| {
            context(
                rig,
                &format!("Context={gate}{{Modify=*{{Media{{LocalControl{{{control}}}}}}}}}"),
            )
        };
        assert_eq!(talk(&inside, outside.address, &outside, 3).traffic_class, 46 << 2);
        rig.counts("no_gate", 1, || outside.send(inside.address, b"no"));

        change(&mut rig, "tgfw/mode=STATEFUL");
        rig.counts("out_of_state", 1, || outside.send(inside.address, b"no"));
        talk(&inside, outside.address, &outside, 1);
        talk(&outside, inside.address, &inside, 1);

        change(&mut rig, "tgfw/mode=DEEP,tgfw/pt=[18],tgfw/pat=[\"0:70696e67\"]");
        talk(&inside, outside.address, &outside, 1);
        inside.send(outside.address, b"ping").unwrap();
        assert_eq!(hear(&outside).payload, b"ping");
        let other_type = [&[0x80, 0][..], &rtp(0)[2..]].concat();
        rig.counts("inspected", 2, || {
            inside.send(outside.address, b"pong").and(inside.send(outside.address, &other_type))
        });

        change(&mut rig, "Mode=Inactive");
        rig.counts("gate_closed", 1, || inside.send(outside.address, &rtp(0)));
        rig.counts("no_gate", 1, || outside.send(inside.address, b"no"));
        rig.stop().unwrap();
    }
}

#[test]
#[ignore = "needs root and iproute2"]
fn transit_that_an_ipsec_policy_protects_never_passes_in_clear() {
    let mut rig = transit("static", AF_XDP);
    for (ipv6, networks) in [
        (false, "src 192.0.2.0/24 dst 198.51.100.0/24"),
        (true, "src 2001:db8:a::/64 dst 2001:db8:b::/64"),
    ] {
        let [inside, outside, exempt] =
            [(0, 5004), (1, 5004), (1, 5006)].map(|(side, port)| rig.phone(side, ipv6, port));
        let policy = |rig: &Rig, verb: &str, rest: &str| {
            rig.border.gateway.command(&format!("ip xfrm policy {verb} {networks} {rest}")).unwrap()
        };
        for direction in ["dir out", "dir fwd"] {
            connect(&inside, outside.address, &outside);
            policy(
                &rig,
                "add",
                &format!("proto udp dport 5006 {direction} priority 1 action allow"),
            );
            policy(&rig, "add", &format!("{direction} priority 2 tmpl proto esp mode transport"));
            let before = rig.counter("needs_ipsec");
            tidegate_lab::wait_for("the policy", || {
                inside.send(outside.address, b"early")?;
                Ok((rig.counter("needs_ipsec") > before).then_some(()))
            })
            .unwrap();
            inside.send(outside.address, b"secret").unwrap();
            talk(&inside, exempt.address, &exempt, 1);
            while let Some(heard) = outside.hear(Duration::from_millis(1)).unwrap() {
                assert_eq!(heard.payload, b"early");
            }
            policy(&rig, "delete", direction);
        }
    }
    rig.stop().unwrap();
}
