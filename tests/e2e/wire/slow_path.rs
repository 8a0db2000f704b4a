//! Calls that the host routes in ways that AF_XDP cannot, and so leaves to the kernel.

use tidegate_lab::{Border, Phone, wait_for};

use crate::support::rig::*;

/// How many UDP sockets the gateway has in the core realm.
pub(super) fn sockets(rig: &Rig) -> usize {
    let all = rig.border.gateway.command("ss -Huan").unwrap();
    all.matches("198.51.100.1").count() + all.matches("2001:db8:b::1").count()
}

#[test]
#[ignore = "needs root and iproute2"]
fn a_policy_rule_that_selects_by_port_or_protocol_is_obeyed() {
    for (setup, ipv6) in [(AF_XDP, false), (AF_XDP, true), (SOCKETS, false)] {
        let mut rig = setup.start();
        let (ip, far) = if ipv6 { ("ip -6", "2001:db8:c::9") } else { ("ip", "203.0.113.9") };
        let far = far.parse().unwrap();
        rig.border.sides[1].add_address("lo", far, if ipv6 { 128 } else { 32 }).unwrap();
        let run =
            |rig: &Rig, line: &str| rig.border.gateway.command(&format!("{ip} {line}")).unwrap();
        // No router has the address in the main table.
        run(&rig, &format!("route add {far} via {}", Border::address(1, ipv6, 3)));
        run(&rig, &format!("route add {far} via {} table 7", Border::address(1, ipv6, 2)));
        for unrelated in ["sport 22", "ipproto tcp dport 5000", "iif g0 dport 5000"] {
            run(&rig, &format!("rule add {unrelated} prohibit"));
        }
        let callee = rig.border.sides[1].run(|| Phone::new(far, 5000)).unwrap();
        for selector in ["ipproto udp", "sport 10000-30000", "dport 5000-5001"] {
            let caller = rig.phone(0, false, 0);
            let call = rig.reserve([caller.address, callee.address], [OPEN; 2]);
            run(&rig, &format!("rule add {selector} table 7"));
            connect(&caller, call.locals[0], &callee);
            connect(&callee, call.locals[1], &caller);
            if setup.backend == "af-xdp" {
                assert_eq!(sockets(&rig) > 0, selector.contains("port"), "{selector}");
            }
            rig.controller.release(&call).unwrap();
            run(&rig, &format!("rule del {selector} table 7"));
        }
        let is_logged = rig.gateway.log().contains("selects by port or DSCP");
        assert_eq!(is_logged, setup.backend == "af-xdp");
        rig.stop().unwrap();
    }
}

#[test]
#[ignore = "needs root and iproute2"]
fn a_call_moves_to_the_kernel_when_its_route_gets_an_encapsulation() {
    let mut rig = AF_XDP.start();
    let (call, phones) = rig.call([false; 2]);
    assert_eq!(sockets(&rig), 0);
    // This kind is in every kernel, and only a tunnel device acts on it.
    let route = "ip route add 198.51.100.2 encap ip id 7 dst 198.51.100.2 dev g1";
    rig.border.gateway.command(route).unwrap();
    wait_for("a socket", || Ok((sockets(&rig) > 0).then_some(()))).unwrap();
    for side in [0, 1] {
        connect(&phones[side], call.locals[side], &phones[1 - side]);
    }
    assert!(rig.gateway.log().contains("because its route has an encapsulation"));
    rig.stop().unwrap();
}

#[test]
#[ignore = "needs root, iproute2 and nftables"]
fn only_a_rule_for_its_dscp_diverts_a_call_and_only_while_it_lasts() {
    let mut rig = AF_XDP.start();
    let run = |rig: &Rig, line: &str| rig.border.gateway.command(line).unwrap();
    run(&rig, "nft add table ip host");
    run(&rig, "nft add chain ip host in { type filter hook input priority 0 ; policy drop ; }");
    run(&rig, "nft add rule ip host in iif lo accept");
    run(&rig, "ip rule add tos 0x10 table 7");
    let phones = [0, 1].map(|side| rig.phone(side, false, 0));
    let call =
        rig.reserve([phones[0].address, phones[1].address], ["Mode=SendReceive,ds/dscp=2E"; 2]);
    let converse =
        || [0, 1].map(|side| connect(&phones[side], call.locals[side], &phones[1 - side]));
    converse();
    assert_eq!(sockets(&rig), 0);

    run(&rig, "ip rule add dport 1024-65534 table 7");
    wait_for("a socket", || Ok((sockets(&rig) > 0).then_some(()))).unwrap();
    converse();
    // Only the fast path gets past this.
    run(&rig, "nft add chain ip host out { type filter hook output priority 0 ; policy drop ; }");
    run(&rig, "nft add rule ip host out oif lo accept");
    run(&rig, "ip rule del dport 1024-65534 table 7");
    converse();

    rig.controller.release(&call).unwrap();
    wait_for("no socket", || Ok((sockets(&rig) == 0).then_some(()))).unwrap();
    rig.reserve([phones[0].address, phones[1].address], ["Mode=SendReceive,ds/dscp=04"; 2]);
    assert!(sockets(&rig) > 0);
}
