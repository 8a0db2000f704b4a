//! Routes and neighbours on AF_XDP, which the kernel would never look up by itself.

use std::time::Duration;

use tidegate_lab::{Border, Leg, Namespace, Phone, rtp, wait_for};

use crate::support::rig::*;

#[test]
#[ignore = "needs root and iproute2"]
fn calls_follow_routes_through_a_router() {
    let mut rig = AF_XDP.start();
    let (router, beyond) = (&rig.border.sides[1], Namespace::new().unwrap());
    router.veth(("r0", [2, 0, 0, 0, 0xc, 1]), &beyond, ("c0", [2, 0, 0, 0, 0xc, 2]), 1).unwrap();
    for switch in ["ipv4/ip_forward", "ipv6/conf/all/forwarding"] {
        router.run(|| std::fs::write(format!("/proc/sys/net/{switch}"), "1")).unwrap();
    }
    for (ipv6, near, far, prefix) in
        [(false, "203.0.113.1", "203.0.113.2", 24), (true, "2001:db8:c::1", "2001:db8:c::2", 64)]
    {
        rig.border.sides[1].add_address("r0", near.parse().unwrap(), prefix).unwrap();
        beyond.add_address("c0", far.parse().unwrap(), prefix).unwrap();
        beyond.command(&format!("ip route add default via {near}")).unwrap();
        let (caller, callee) =
            (rig.phone(0, false, 0), beyond.run(|| Phone::new(far.parse().unwrap(), 0)).unwrap());
        let call = rig.reserve([caller.address, callee.address], [OPEN; 2]);
        // A default route on the other side must not draw the call out of its realm.
        rig.border
            .gateway
            .command(&format!("ip route add default via {} metric 1", Border::address(0, ipv6, 2)))
            .unwrap();
        let route = format!("default via {} metric 9", Border::address(1, ipv6, 2));
        rig.border.gateway.command(&format!("ip route add {route}")).unwrap();
        connect(&caller, call.locals[0], &callee);
        connect(&callee, call.locals[1], &caller);
        assert_eq!(talk(&caller, call.locals[0], &callee, 1).hop_limit, 62);

        rig.border.gateway.command(&format!("ip route replace {route} mtu 1300")).unwrap();
        // The router's link would drop the packet if it were not cut to the route's MTU.
        rig.border.sides[1].command("ip link set b0 mtu 1300").unwrap();
        wait_for("fragments", || {
            caller.send(call.locals[0], &[0; 1400])?;
            Ok(callee.hear(Duration::from_millis(20))?.filter(|heard| heard.payload.len() == 1400))
        })
        .unwrap();
        rig.border.sides[1].command("ip link set b0 mtu 1500").unwrap();
        let before = rig.counter("no_route");
        rig.border.gateway.command(&format!("ip route del {route}")).unwrap();
        wait_for("no_route", || {
            caller.send(call.locals[0], &rtp(0))?;
            Ok((rig.counter("no_route") > before).then_some(()))
        })
        .unwrap();
    }
    rig.stop().unwrap();
}

#[test]
#[ignore = "needs root and iproute2"]
fn media_follows_a_next_hop_object_that_is_replaced_or_deleted() {
    for (setup, compatibility) in [(AF_XDP, "0"), (AF_XDP, "1"), (IO_URING, "0")] {
        let mut rig = setup.start();
        let sysctl = "/proc/sys/net/ipv4/nexthop_compat_mode";
        rig.border.gateway.run(|| std::fs::write(sysctl, compatibility)).unwrap();
        let far = [203, 0, 113, 9].into();
        rig.border.sides[1].add_address("lo", far, 32).unwrap();
        let caller = rig.phone(0, false, 0);
        let callee = rig.border.sides[1].run(|| Phone::new(far, 0)).unwrap();
        // No router has this address.
        rig.border.gateway.command("ip nexthop add id 1 via 198.51.100.3 dev g1").unwrap();
        rig.border.gateway.command("ip route add 203.0.113.9 nhid 1").unwrap();
        let call = rig.reserve([caller.address, callee.address], [OPEN; 2]);
        if setup.backend == "af-xdp" {
            rig.counts("neighbour_unresolved", 1, || caller.send(call.locals[0], &rtp(0)));
        }

        rig.border.gateway.command("ip nexthop replace id 1 via 198.51.100.2 dev g1").unwrap();
        connect(&caller, call.locals[0], &callee);

        let before = rig.counter("no_route");
        rig.border.gateway.command("ip nexthop del id 1").unwrap();
        wait_for("no_route", || {
            caller.send(call.locals[0], &rtp(0))?;
            Ok((rig.counter("no_route") > before).then_some(()))
        })
        .unwrap();
        rig.stop().unwrap();
    }
}

#[test]
#[ignore = "needs root and iproute2"]
fn a_silent_change_of_mac_is_found_and_a_flush_loses_nothing() {
    let border = Border::new(1).unwrap();
    for (family, setting) in ["ipv4", "ipv6"].into_iter().flat_map(|family| {
        [
            ("base_reachable_time_ms", "500"),
            ("delay_first_probe_time", "0"),
            ("retrans_time_ms", "100"),
        ]
        .map(|setting| (family, setting))
    }) {
        border
            .gateway
            .run(|| {
                std::fs::write(format!("/proc/sys/net/{family}/neigh/g1/{}", setting.0), setting.1)
            })
            .unwrap();
    }
    let mut rig = AF_XDP.start_on(border);
    for ipv6 in [false, true] {
        // The callee never sends, so only the gateway can keep its entry alive.
        let (caller, callee) = (rig.phone(0, false, 0), rig.phone(1, ipv6, 0));
        let call = rig.reserve([caller.address, callee.address], [OPEN; 2]);
        connect(&caller, call.locals[0], &callee);
        rig.border.gateway.command("ip neigh flush dev g1").unwrap();
        talk(&caller, call.locals[0], &callee, 200);
        rig.border.sides[1]
            .command(&format!("ip link set b0 address 02:00:00:00:0d:0{}", u8::from(ipv6)))
            .unwrap();
        connect(&caller, call.locals[0], &callee);
    }
    rig.stop().unwrap();
}

#[test]
#[ignore = "needs root and iproute2"]
fn an_absent_neighbour_is_counted_and_a_static_one_stays_static() {
    let mut rig = AF_XDP.start();
    let (_, [caller, _]) = rig.call([false; 2]);
    let absent = rig.reserve([caller.address, "198.51.100.77:5004".parse().unwrap()], [OPEN; 2]);
    rig.counts("neighbour_unresolved", 1, || caller.send(absent.locals[0], &rtp(0)));

    rig.border
        .gateway
        .command("ip neigh add 198.51.100.78 dev g1 lladdr 02:00:00:00:0b:02 nud permanent")
        .unwrap();
    rig.border.sides[1].add_address("b0", [198, 51, 100, 78].into(), 24).unwrap();
    let callee = rig.border.sides[1].run(|| Phone::new([198, 51, 100, 78].into(), 0)).unwrap();
    let call = rig.reserve([caller.address, callee.address], [OPEN; 2]);
    talk(&caller, call.locals[0], &callee, 1);
    assert!(
        rig.border.gateway.command("ip neigh show 198.51.100.78").unwrap().contains("PERMANENT")
    );
    rig.stop().unwrap();
}

#[test]
#[ignore = "needs root and iproute2"]
fn a_blackhole_route_and_a_removed_interface_stop_media() {
    for setup in [AF_XDP, IO_URING] {
        let mut rig = setup.start();
        let (call, [caller, callee]) = rig.call([false; 2]);
        rig.border.gateway.command("ip route add blackhole 198.51.100.2").unwrap();
        wait_for("no_route", || {
            Ok(caller
                .send(call.locals[0], &rtp(0))
                .map(|()| (rig.counter("no_route") > 0).then_some(()))?)
        })
        .unwrap();

        rig.border.gateway.command("ip link del g1").unwrap();
        rig.gateway.wait_for_log("g1 was removed", 0).unwrap();
        let leg = Leg { realm: "core", remote: callee.address, control: OPEN };
        let error = rig.controller.set_up([leg; 2]).unwrap_err().to_string();
        assert!(error.contains("g1 was removed"), "{error}");
    }
}
