//! Makes seeded random changes to routes, rules and next-hop objects, and compares where each call
//! and transit would go with what the kernel says for that one address.

use std::net::{Ipv4Addr, Ipv6Addr};

use fastrand::Rng;
use netlink_packet_route::route::{
    RouteAddress, RouteAttribute, RouteFlags, RouteMessage, RouteMetric, RouteType,
};
use netlink_packet_route::{AddressFamily, RouteNetlinkMessage};
use tidegate_dataplane::Netlink;
use tidegate_dataplane::internal::WayOut;

use super::*;

/// The Remotes are the 256 addresses of one prefix in each family.
fn remote(ipv6: bool, host: u8) -> IpAddr {
    match ipv6 {
        false => Ipv4Addr::new(203, 0, 113, host).into(),
        true => Ipv6Addr::new(0x2001, 0xdb8, 0xc, 0, 0, 0, 0, host.into()).into(),
    }
}

/// One `ip` command, which the kernel may refuse. The routers 20 and 21 always come as a pair of
/// next hops, and so do 30 and 31.
fn random_change(rng: &mut Rng, ipv6: bool, has_policy: bool) -> String {
    let open_bits = rng.u32(3..=8);
    let address = remote(ipv6, (rng.u32(..256) >> open_bits << open_bits) as u8);
    let prefix = format!("{address}/{}", if ipv6 { 128 } else { 32 } - open_bits);
    let via = |side, host| format!("via {} dev g{side}", Border::address(side, ipv6, host));
    let single = via(usize::from(rng.u8(..4) > 0), rng.u8(10..14));
    let base = if ipv6 { 100 } else { 0 };
    let (object, group) = (base + rng.u8(1..4), base + 4);
    let pair = [20, 30][rng.usize(..2)];
    let table = if has_policy { ["main", "main", "7", "1000"][rng.usize(..4)] } else { "main" };
    let place = format!("{prefix} table {table} metric {}", rng.u8(1..3));
    let mtu = ["", "", "mtu 1300", "mtu 1400"][rng.usize(..4)];
    let verb = ["add", "replace", "append", "prepend"][rng.usize(..if has_policy { 2 } else { 4 })];
    match rng.u8(..if has_policy { 22 } else { 18 }) {
        0..=3 => format!("route {verb} {place} {mtu} {single}"),
        4 => format!("route {verb} {place} {mtu} dev g1"),
        5 => format!("route {verb} {place} nexthop {} nexthop {}", via(1, pair), via(1, pair + 1)),
        6 => format!("route {verb} {} {place}", ["blackhole", "unreachable"][rng.usize(..2)]),
        // No MTU: the kernel mixes up those of routes that share an object.
        7 => format!("route {verb} {place} nhid {object}"),
        8 => format!("route {verb} {place} nhid {group}"),
        9 | 10 => format!("nexthop replace id {object} {single}"),
        11 => format!("nexthop replace id {group} group {}/{}", base + pair, base + pair + 1),
        12 => format!("nexthop del id {}", base + rng.u8(1..5)),
        13 => format!("route del {place} {single}"),
        14..=17 => format!("route del {place}"),
        18 => format!("route replace throw {place}"),
        19 => format!("rule del priority {}", rng.u8(1..5)),
        _ => {
            let selector = match rng.u8(..4) {
                0 => format!("to {prefix}"),
                1 => format!("not to {prefix}"),
                2 => format!("from {}", Border::address(rng.usize(..2), ipv6, 1)),
                _ => format!("oif g{}", rng.u8(..2)),
            };
            format!("rule add priority {} {selector} table {table}", rng.u8(1..5))
        }
    }
}

fn ask(
    netlink: &mut Netlink,
    to: IpAddr,
    more: &[RouteAttribute],
    flags: RouteFlags,
) -> Option<RouteMessage> {
    let mut question = RouteMessage::default();
    question.header.address_family =
        if to.is_ipv6() { AddressFamily::Inet6 } else { AddressFamily::Inet };
    question.header.flags = flags;
    question.attributes = [&[RouteAttribute::Destination(to.into())], more].concat();
    match netlink.request(RouteNetlinkMessage::GetRoute(question), 0).ok()?.pop()? {
        RouteNetlinkMessage::NewRoute(route) if route.header.kind == RouteType::Unicast => {
            Some(route)
        }
        _ => None,
    }
}

/// The side, the MTU and the router. Both routers of a pair have the number of the first.
type Way = (u16, u16, Option<u8>);

fn first_of_pair(router: u8) -> u8 {
    if router < 20 { router } else { router / 10 * 10 }
}

/// `way` has what the attributes do not give. `core` is the index of g1.
fn read_way(mut way: Way, attributes: &[RouteAttribute], core: u32) -> Way {
    for attribute in attributes {
        match attribute {
            RouteAttribute::Oif(index) => way.0 = (*index == core).into(),
            RouteAttribute::Metrics(metrics) => {
                if let [RouteMetric::Mtu(mtu)] = metrics[..] {
                    way.1 = mtu as u16;
                }
            }
            RouteAttribute::Gateway(RouteAddress::Inet(via)) => way.2 = Some(via.octets()[3]),
            RouteAttribute::Gateway(RouteAddress::Inet6(via)) => way.2 = Some(via.octets()[15]),
            _ => {}
        }
    }
    (way.0, way.1, way.2.map(first_of_pair))
}

fn way_of(way: WayOut) -> Way {
    (way.interface, way.mtu, way.next_hop.map(|mac| first_of_pair(mac[5])))
}

/// Makes rounds of changes, and has `check` compare each address after each round.
fn run(
    has_transit: bool,
    check: impl Fn(&Control, &mut Netlink, u32, usize) -> Result<(), String> + Sync,
) {
    let seeds = std::env::var("ROUTE_SEEDS").map_or(4, |seeds| seeds.parse().unwrap());
    for seed in 0..seeds {
        with_routers(|border| {
            let (mut rng, mut netlink) = (Rng::with_seed(seed), Netlink::new().unwrap());
            let core = border.gateway.index("g1").unwrap();
            sysctl("ipv4/nexthop_compat_mode", &(seed % 2).to_string());
            // Otherwise IPv6 prefers routers by what it knows of their reachability.
            sysctl("ipv6/conf/all/forwarding", "1");
            for (ipv6, base) in [(false, 0), (true, 100)] {
                let address = |host| Border::address(1, ipv6, host);
                let member = |n| format!("nexthop add id {} via {} dev g1", base + n, address(n));
                ip_all([20, 21, 30, 31].map(member));
            }
            let mut control = start_plane(BackendChoice::AfXdp, has_transit);
            let mut history = Vec::new();
            for round in 0..60 {
                for ipv6 in [false, true] {
                    for _ in 0..rng.u8(1..4) {
                        let change = random_change(&mut rng, ipv6, !has_transit);
                        let family = if ipv6 { "-6" } else { "-4" };
                        // A group belongs to no family.
                        let family = if change.contains("group") { "" } else { family };
                        if border.gateway.command(&format!("ip {family} {change}")).is_ok() {
                            history.push(format!("{round}: {change}"));
                        }
                    }
                }
                // Some calls are set up before the announcements have been read.
                let flows = if round == 0 { (0..512).collect() } else { vec![rng.usize(..512)] };
                for flow in flows.into_iter().filter(|_| !has_transit) {
                    control.add_flow(flow, 10_000, remote(flow % 2 == 1, (flow / 2) as u8));
                }
                control.catch_up();
                // A new route empties IPv6's caches, whose leftovers can hide a route with an object.
                ip(
                    "route add blackhole 2001:db8:f::/48 table 9; route del 2001:db8:f::/48 table 9",
                );
                // No prefix has fewer than eight addresses.
                for flow in (0..512).filter(|flow| flow / 2 % 8 == round % 8) {
                    if let Err(fault) = check(&control, &mut netlink, core, flow) {
                        panic!("seed {seed}: {fault}, after\n{}", history.join("\n"));
                    }
                }
            }
        });
    }
}

#[test]
#[ignore = "needs root and iproute2"]
fn calls_go_where_the_kernel_says_under_random_routes_and_rules() {
    run(false, |control, netlink, core, flow| {
        let to = remote(flow % 2 == 1, (flow / 2) as u8);
        let from = Border::address(1, to.is_ipv6(), 1);
        let both = [RouteAttribute::Oif(core), RouteAttribute::Source(from.into())];
        // Given an interface and no route, IPv4 takes the destination to be on the link. Given a
        // source, IPv6 takes the interface as a mere preference.
        let has_route = to.is_ipv6() || ask(netlink, to, &both, RouteFlags::FibMatch).is_some();
        let questions = [&both[..], &both[..1]].into_iter().filter(|_| has_route);
        let expected = questions
            .filter_map(|more| ask(netlink, to, more, RouteFlags::empty()))
            .map(|route| read_way((0, 1500, None), &route.attributes, core))
            .find(|way| way.0 == 1);
        let found = control.plane.way_out(pinhole(flow)).map(way_of);
        (found == expected).then_some(()).ok_or(format!("{to} has {found:?}, not {expected:?}"))
    });
}

#[test]
#[ignore = "needs root and iproute2"]
fn transit_goes_where_the_kernel_says_under_random_routes() {
    run(true, |control, netlink, core, flow| {
        let to = remote(flow % 2 == 1, (flow / 2) as u8);
        let chosen = ask(netlink, to, &[], RouteFlags::empty());
        let chosen = chosen.map(|route| read_way((0, 1500, None), &route.attributes, core));
        let found = control.plane.transit_way_out(to).map(way_of);
        // IPv6 joins appended routes, each with its own MTU, and the kernel may choose any of them.
        let whole = ask(netlink, to, &[], RouteFlags::FibMatch).map(|route| route.attributes);
        let hops = whole.iter().flatten().flat_map(|attribute| match attribute {
            RouteAttribute::MultiPath(hops) if to.is_ipv6() => &hops[..],
            _ => &[],
        });
        let is_one_of_them = hops.into_iter().any(|hop| {
            let (side, mtu) = ((hop.interface_index == core).into(), found.map_or(0, |way| way.1));
            found == Some(read_way((side, mtu, None), &hop.attributes, core))
        });
        let fault = format!("{to} has {found:?}, not {chosen:?}");
        (found == chosen || is_one_of_them).then_some(()).ok_or(fault)
    });
}
