//! Counts the lookups and the rules that calls and changes of route cost.

use std::net::Ipv4Addr;

use super::super::plane::BACKENDS;
use super::*;

#[test]
#[ignore = "needs root and iproute2"]
fn with_100_000_remotes_a_change_costs_only_the_calls_that_it_touches() {
    const FLOWS: usize = 100_000;
    for backend in BACKENDS {
        with_routers(|_| {
            ip("route add default via 198.51.100.10; route add 198.18.0.0/15 via 198.51.100.11");
            ip("nexthop add id 1 via 198.51.100.12 dev g1; route add 198.18.2.0/24 nhid 1");
            let mut control = start_plane(backend, false);
            let first = Ipv4Addr::new(198, 18, 0, 0).to_bits();
            for flow in 0..FLOWS {
                control.add_flow(flow, 10_000, Ipv4Addr::from(first + flow as u32).into());
            }
            control.add_flow(FLOWS, 10_000, [203, 0, 113, 200].into());
            control.catch_up();
            let lookups = control.plane.routing_work().lookups;
            assert!(lookups < 64, "{lookups}");

            // The first Remotes were looked up singly, and stay in the cache that way.
            let few = 64;
            for (change, most_lookups, rules) in [
                ("route add 203.0.113.0/25 via 198.51.100.12", 1, 0),
                ("route del 203.0.113.0/25", 0, 0),
                ("route add 198.18.0.0/16 via 198.51.100.13 table 7", 0, 0),
                ("route add 2001:db8:c::/48 via 2001:db8:b::a", 0, 0),
                ("nexthop add id 2 via 198.51.100.13 dev g1", few, 0),
                ("link add other type veth; link set other up", few, 0),
                ("route add 198.18.0.0/15 via 198.51.100.13 metric 9", few, 0),
                ("route replace default via 198.51.100.13", 1, 1),
                ("route add 198.19.1.0/24 via 198.51.100.13", 1, 256),
                ("route del 198.19.1.0/24", 1, 256),
                ("nexthop replace id 1 via 198.51.100.20 dev g1", few, 256),
            ] {
                let work = control.follow(change);
                assert!(work.lookups <= most_lookups, "{change}: {work:?}");
                assert_eq!(work.rules_checked, rules, "{change}");
            }

            let work = control.follow("route replace 198.18.0.0/15 via 198.51.100.21");
            assert!(work.lookups <= few, "{work:?}");
            if backend == BackendChoice::AfXdp {
                for flow in 0..FLOWS {
                    let router = if flow / 256 == 2 { 20 } else { 21 };
                    assert_eq!(control.router_of(flow), Some(router), "{flow}");
                }
                assert_eq!(control.router_of(FLOWS), Some(13));
            }
        });
    }
}

#[test]
#[ignore = "needs root and iproute2"]
fn a_route_whose_announcement_is_unread_is_not_taken_for_its_neighbours() {
    with_routers(|_| {
        ip("route add default via 198.51.100.10");
        let mut control = start_plane(BackendChoice::AfXdp, false);
        // These make it read the tables, and none of them takes the default route.
        for flow in 0..64 {
            control.add_flow(flow, 10_000, Border::address(1, false, 100 + flow as u8));
        }
        ip("route add blackhole 203.0.113.0/28; route add 203.0.113.16/28 via 198.51.100.11");
        for (flow, host) in [(64, 1), (65, 17), (66, 33)] {
            control.add_flow(flow, 10_000, [203, 0, 113, host].into());
        }
        control.catch_up();
        assert_eq!([64, 65, 66].map(|flow| control.router_of(flow)), [None, Some(11), Some(10)]);
    });
}
