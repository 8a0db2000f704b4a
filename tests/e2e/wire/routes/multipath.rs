//! Calls over routes with several next hops.

use super::*;

const FLOWS: usize = 2000;

/// All go to one Remote, as on a trunk.
fn add_flows(control: &mut Control, ipv6: bool) {
    let to = if ipv6 { "2001:db8:c::9" } else { "203.0.113.9" }.parse().unwrap();
    for flow in 0..FLOWS {
        control.add_flow(flow, 10_000 + 2 * flow as u16, to);
    }
}

fn routers(control: &Control) -> Vec<Option<u8>> {
    (0..FLOWS).map(|flow| control.router_of(flow)).collect()
}

/// Checks that only these routers have flows, each within a fifth of its share.
fn assert_shares(routers: &[Option<u8>], weights: &[(u8, usize)]) {
    let total: usize = weights.iter().map(|(_, weight)| weight).sum();
    let count = |router| routers.iter().filter(|&&one| one == Some(router)).count();
    for &(router, weight) in weights {
        let share = FLOWS * weight / total;
        assert!(count(router).abs_diff(share) < share / 5, "{router} has {}", count(router));
    }
    assert_eq!(weights.iter().map(|&(router, _)| count(router)).sum::<usize>(), FLOWS);
}

fn assert_only_moved(router: u8, before: &[Option<u8>], after: &[Option<u8>]) {
    assert!(before.iter().zip(after).all(|(old, new)| (*old == Some(router)) == (old != new)));
}

#[test]
#[ignore = "needs root and iproute2"]
fn calls_spread_by_weight_and_only_those_of_a_removed_hop_move() {
    for (ipv6, has_objects) in [(false, false), (true, false), (false, true), (true, true)] {
        with_routers(|_| {
            sysctl("ipv4/nexthop_compat_mode", "0");
            let prefix = if ipv6 { "2001:db8:c::/48" } else { "203.0.113.0/24" };
            let via = |side, host| format!("via {} dev g{side}", Border::address(side, ipv6, host));
            // The first is not on the realm's interface.
            let hops = [(via(0, 13), 4), (via(1, 10), 1), (via(1, 11), 2), (via(1, 12), 1)];
            let route = |count: usize| {
                let hop = |(via, weight): &(String, u8)| format!(" nexthop {via} weight {weight}");
                format!(
                    "route replace {prefix}{}",
                    String::from_iter(hops[..count].iter().map(hop))
                )
            };
            if has_objects {
                ip_all(
                    hops.iter().zip(1..).map(|((via, _), id)| format!("nexthop add id {id} {via}")),
                );
                ip(&format!("nexthop add id 9 group 1,4/2/3,2/4; route add {prefix} nhid 9"));
            } else {
                ip(&route(4));
            }
            let mut control = start_plane(BackendChoice::AfXdp, false);
            add_flows(&mut control, ipv6);
            let before = routers(&control);
            assert_shares(&before, &[(10, 1), (11, 2), (12, 1)]);

            // A gateway that restarts keeps each call on its router.
            drop(control);
            let mut control = start_plane(BackendChoice::AfXdp, false);
            add_flows(&mut control, ipv6);
            assert_eq!(routers(&control), before);

            control.follow(&if has_objects { "nexthop del id 4".into() } else { route(3) });
            assert_shares(&routers(&control), &[(10, 1), (11, 2)]);
            assert_only_moved(12, &before, &routers(&control));
        });
    }
}

#[test]
#[ignore = "needs root and iproute2"]
fn calls_leave_a_router_that_does_not_answer_and_return_with_it() {
    with_routers(|border| {
        sysctl("ipv4/neigh/g1/retrans_time_ms", "100");
        ip("route add 203.0.113.0/24 nexthop via 198.51.100.10 nexthop via 198.51.100.77");
        let mut control = start_plane(BackendChoice::AfXdp, false);
        add_flows(&mut control, false);
        let have = |control: &Control, routers_now: &[Option<u8>]| routers(control) == routers_now;
        let unresolved = routers(&control);
        assert!(unresolved.contains(&None));
        control.until("all calls to move", |control| have(control, &[Some(10); FLOWS]));

        // Unused neighbours are forgotten when they are next reviewed, a second later.
        let later = Instant::now() + Duration::from_secs(5);
        control.plane.maintain(later);
        border.sides[1].add_address("b0", [198, 51, 100, 77].into(), 24).unwrap();
        let answering = Some(Border::mac(1, 2)[5]);
        let spread: Vec<_> = unresolved.iter().map(|router| router.or(answering)).collect();
        let mut now = later;
        control.until("the calls to return", |control| {
            now += Duration::from_secs(1);
            control.plane.maintain(now);
            have(control, &spread)
        });
    });
}

/// Asked about either route, the kernel names the one that used their common next hop first.
#[test]
#[ignore = "needs root and iproute2"]
fn ipv6_routes_that_share_a_next_hop_object_are_told_apart() {
    for (default, specific, weights) in [(9, 1, &[(10, 1)][..]), (1, 9, &[(10, 1), (11, 1)])] {
        with_routers(|_| {
            ip(
                "nexthop add id 1 via 2001:db8:b::a dev g1; nexthop add id 2 via 2001:db8:b::b dev g1",
            );
            ip(&format!("nexthop add id 9 group 1/2; route add ::/0 nhid {default}"));
            ip(&format!("route add 2001:db8:c::/48 nhid {specific} mtu 1400"));
            let mut control = start_plane(BackendChoice::AfXdp, false);
            // The kernel's cache is for each core.
            core_affinity::set_for_current(core_affinity::get_core_ids().unwrap()[0]);
            control.add_flow(FLOWS, 10_000, "2001:db8:d::9".parse().unwrap());
            add_flows(&mut control, true);
            assert_shares(&routers(&control), weights);
            let mtu = |flow| control.plane.way_out(pinhole(flow)).unwrap().mtu;
            assert_eq!((mtu(0), mtu(FLOWS)), (1400, 1500));
        });
    }
}

/// The kernel then says that there is no route, though it has one.
#[test]
#[ignore = "needs root and iproute2"]
fn an_ipv6_route_is_found_after_another_with_its_next_hop_object_is_deleted() {
    with_routers(|_| {
        ip("nexthop add id 1 via 2001:db8:b::a dev g1; route add ::/0 nhid 1");
        ip("route add 2001:db8:c::/48 nhid 1");
        let mut control = start_plane(BackendChoice::AfXdp, false);
        core_affinity::set_for_current(core_affinity::get_core_ids().unwrap()[0]);
        control.add_flow(0, 10_000, "2001:db8:c::9".parse().unwrap());
        control.follow("route del 2001:db8:c::/48");
        assert_eq!(control.router_of(0), Some(10));
        control.follow("route del ::/0");
        assert_eq!(control.router_of(0), None);
    });
}
