//! Transit's copy of the main table: its size, what changes cost, and what it says when it fails.

use std::net::Ipv4Addr;

use super::*;
use crate::support::node::http;
use crate::support::rig::{AF_XDP, Setup};

/// Routes of sixteen addresses each, in 10.0.0.0/8.
fn many_routes(count: u32, rest: &str) -> impl Iterator<Item = String> {
    (0..count).map(move |n| format!("route add {}/28 {rest}", Ipv4Addr::from(10 << 24 | n << 4)))
}

#[test]
#[ignore = "needs root and iproute2"]
fn transit_holds_a_million_routes_and_changes_one_at_a_time() {
    const ROUTES: u32 = 1_000_000;
    with_routers(|_| {
        sysctl("ipv4/nexthop_compat_mode", "0");
        ip("nexthop add id 1 via 198.51.100.10 dev g1");
        ip_all(many_routes(ROUTES, "nhid 1"));
        let mut control = start_plane(BackendChoice::AfXdp, true);
        for route in 0..=ROUTES {
            let way = control.plane.transit_way_out(Ipv4Addr::from(10 << 24 | route << 4).into());
            assert_eq!(way.is_some(), route < ROUTES, "{route}");
        }
        for (change, routes, router) in [
            ("route replace 10.1.2.0/28 via 198.51.100.11", 1, Some(11)),
            ("route add 10.1.2.3 via 192.0.2.12", 1, Some(12)),
            ("route del 10.1.2.3; route del 10.1.2.0/28", 2, None),
            ("route add 10.1.2.0/28 nhid 1", 1, Some(10)),
            ("nexthop replace id 1 via 198.51.100.13 dev g1", 0, Some(13)),
        ] {
            assert_eq!(control.follow(change).transit_routes, routes, "{change}");
            assert_eq!(control.transit_router_to("10.1.2.3"), router, "{change}");
        }
        assert_eq!(control.transit_router_to("10.200.0.1"), Some(13));
        assert_eq!(control.plane.transit_problem(), None);
    });
}

#[test]
#[ignore = "needs root and iproute2"]
fn routes_in_an_unused_table_are_neither_read_nor_announced() {
    with_routers(|_| {
        // So that no address of the links' own becomes usable in the middle of the test.
        ip("address flush dev g0 scope link; address flush dev g1 scope link");
        ip_all(many_routes(30_000, "via 198.51.100.10 table 1000"));
        let mut control = start_plane(BackendChoice::AfXdp, true);
        let before = control.plane.routing_work();
        assert!(before.transit_routes < 200, "{before:?}");
        // Unfiltered, these would overflow the socket, and the tables would be read again.
        ip_all(many_routes(30_000, "via 198.51.100.10 table 7"));
        control.catch_up();
        assert_eq!(control.plane.routing_work(), before);

        // Once a rule names the table, calls follow it.
        control.add_flow(0, 10_000, [10, 0, 0, 1].into());
        assert_eq!(control.router_of(0), None);
        control.follow("rule add from 198.51.100.1 table 1000");
        assert_eq!(control.router_of(0), Some(10));
        control.follow("route replace 10.0.0.0/28 via 198.51.100.11 table 1000");
        assert_eq!(control.router_of(0), Some(11));
    });
}

#[test]
#[ignore = "needs root and iproute2"]
fn transit_finds_the_routes_that_come_and_go_unannounced() {
    with_routers(|border| {
        ip("route add 203.0.113.0/25 via 198.51.100.10; address add 198.51.100.99/24 dev g1");
        ip("route add 203.0.113.1 via 198.51.100.11 src 198.51.100.99");
        ip("nexthop add id 1 via 198.51.100.12 dev g1; route add 203.0.113.2 nhid 1");
        ip("route add 203.0.113.3 via 192.0.2.13");
        let mut control = start_plane(BackendChoice::AfXdp, true);
        for (to, router, change) in [
            ("203.0.113.1", 11, "address del 198.51.100.99/24 dev g1"),
            ("203.0.113.2", 12, "nexthop del id 1"),
            ("203.0.113.3", 13, "link set g0 down"),
        ] {
            assert_eq!(control.transit_router_to(to), Some(router));
            control.follow(change);
            assert_eq!(control.transit_router_to(to), Some(10), "{change}");
        }
        super::super::plane::overflow_announcements(border);
        control.follow("route add 203.0.113.4 via 198.51.100.20");
        assert_eq!(control.transit_router_to("203.0.113.4"), Some(20));
    });
}

#[test]
#[ignore = "needs root and iproute2"]
fn routes_that_transit_cannot_follow_show_in_the_log_and_the_health_check() {
    let admin = "127.0.0.1:9944".parse().unwrap();
    let realms = format!(
        "{}[[interface]]\nname = \"g0\"\ntransit = \"static\"\n[admin]\nlisten = \"{admin}\"\n",
        Border::REALMS
    );
    let mut rig = Setup { realms: &realms, ..AF_XDP }.start();
    let gateway = &rig.border.gateway;
    let health = || gateway.run(|| http(admin, "GET /healthz", None)).unwrap();
    let run = |verb: &str| {
        let route = |n| format!("route {verb} local {} dev lo", Ipv4Addr::from(10 << 24 | n));
        gateway.run(|| std::io::Result::Ok(try_ip((0..1u32 << 16).map(route)))).unwrap()
    };
    assert_eq!(health().0, 200);
    assert!(run("add").status.success());
    rig.gateway.wait_for_log("transit does not follow the routes", 0).unwrap();
    let (status, text) = health();
    assert!(status == 503 && text.contains("no room for all local routes"), "{text}");
    assert!(run("del").status.success());
    rig.gateway.wait_for_log("transit follows the routes again", 0).unwrap();
    assert_eq!(health().0, 200);
}
