//! `tidegate explain` must foretell what a real packet then meets, and leave no trace.

use std::net::SocketAddr;

use tidegate_lab::{Border, Phone, wait_for};

use super::capture::rig;
use crate::support::rig::*;

fn foretells(rig: &mut Rig, from: &Phone, to: SocketAddr, fate: &str, reason: &str) {
    let line = format!("explain {} {to} --payload 6869", from.address);
    let packets = |rig: &Rig| rig.json("status")["counters"][fate].clone();
    let (before, verdicts) = (packets(rig), [(); 3].map(|()| rig.json(&line)));
    assert_eq!(packets(rig), before);
    for verdict in verdicts {
        assert!(verdict["fate"] == fate && verdict.to_string().contains(reason), "{verdict:#}");
    }
    rig.counts(fate, 1, || from.send(to, b"hi"));
}

#[test]
#[ignore = "needs root and iproute2"]
fn it_names_what_decides_a_calls_packet() {
    for (setup, ipv6) in [(AF_XDP, false), (AF_XDP, true), (IO_URING, false)] {
        let rig = &mut rig(setup);
        let (call, [caller, callee]) = rig.call([ipv6, false]);
        let (stranger, port) = (rig.phone(0, ipv6, 0), call.locals[0]);
        let set = |rig: &mut Rig, side, control: &str| {
            rig.controller.modify(&call, side, &format!("LocalControl{{{control}}}")).unwrap()
        };
        foretells(
            rig,
            &caller,
            port,
            "forwarded",
            &format!("from {} to {}", call.locals[1], callee.address),
        );

        set(rig, 0, "Mode=SendReceive,gm/saf=ON,gm/spf=ON");
        foretells(
            rig,
            &stranger,
            port,
            "source_filtered",
            &format!("source filter of {}", call.names[0]),
        );
        set(rig, 0, "Mode=SendOnly");
        foretells(rig, &caller, port, "gate_closed", "is SendOnly");

        // Room for one packet, which explaining must not use up.
        set(rig, 0, "Mode=SendReceive,tman/pol=ON,tman/sdr=1,tman/mbs=55");
        foretells(rig, &caller, port, "forwarded", "it leaves");
        foretells(rig, &caller, port, "policed", "1 bytes/s with a depth of 55");
        set(rig, 0, OPEN);
        set(rig, 1, "Mode=ReceiveOnly");
        foretells(
            rig,
            &caller,
            port,
            "no_destination",
            &format!("{} stream 1 is ReceiveOnly", call.names[1]),
        );
        set(rig, 1, OPEN);

        let filter =
            format!("gm/spf=ON,gm/spr={},ifb/fm=DENY,filtgrp/rfo=7", stranger.address.port());
        rig.controller.transact(&format!("C=${{CT{{filtgrp/fgid=edge}},A=pest{{M{{O{{{filter}}}}}}}}},C=-{{MF=g0{{M{{TS{{filtgrp/fgid=[edge]}}}}}}}}")).unwrap();
        foretells(
            rig,
            &stranger,
            port,
            "filtered_in",
            "the interface g0, pest, number 7 in the group edge",
        );
        assert_eq!(rig.json("group edge")[0]["hits"], 1);

        rig.controller
            .transact(&format!(
                "C={}{{MF={}{{SG{{ipnapt/latch{{napt=LATCH}}}}}}}}",
                call.context, call.names[0]
            ))
            .unwrap();
        let moved = rig.phone(0, ipv6, 0);
        assert!(
            rig.json(&format!("explain {} {port}", caller.address))
                .to_string()
                .contains("would latch")
        );
        foretells(rig, &moved, port, "forwarded", "would latch");
        foretells(rig, &caller, port, "not_latched", &format!("is latched to {}", moved.address));

        rig.border.sides[1].command("ip link set b0 down").unwrap();
        wait_for("the carrier", || {
            Ok((rig.json("call 1")["paths"][0]["notes"][0] == "g1 has no carrier").then_some(()))
        })
        .unwrap();
    }
}

#[test]
#[ignore = "needs root and iproute2"]
fn it_follows_transit_and_opens_no_connection() {
    let tables = ["g0", "g1"]
        .map(|name| format!("[[interface]]\nname = \"{name}\"\ntransit = \"stateful\"\n"));
    let rig = &mut rig(Setup { realms: &(Border::REALMS.to_owned() + &tables.concat()), ..AF_XDP });

    for side in 0..2 {
        rig.border.sides[side]
            .command(&format!("ip route add default via {}", Border::address(side, false, 1)))
            .unwrap();
    }
    let [inside, outside] = [0, 1].map(|side| rig.phone(side, false, 5004));
    foretells(rig, &inside, outside.address, "no_gate", "transit that arrives on g0");
    rig.controller.transact("C=${A=transit/g0/${M{O{MO=SR,dapf/dpf=ON,dapf/dpr=5004}}}}").unwrap();
    assert_eq!(
        rig.json(&format!("explain {} {}", inside.address, outside.address))["fate"],
        "neighbour_unresolved"
    );
    foretells(rig, &outside, inside.address, "out_of_state", "arrives on g1");
    foretells(rig, &inside, outside.address, "neighbour_unresolved", "the firewall lets it pass");
    connect(&inside, outside.address, &outside);
    connect(&outside, inside.address, &inside);
    foretells(rig, &inside, outside.address, "forwarded", "routed out of g1");
    foretells(rig, &outside, inside.address, "forwarded", "routed out of g0");
    foretells(rig, &inside, "192.0.2.1:10000".parse().unwrap(), "unknown_port", "range");
}
