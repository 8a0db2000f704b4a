//! Realms whose interfaces are ports of VRFs. Both phones of a call have the same address, which each
//! VRF reaches through a router of its own. The main table leads elsewhere.

use std::net::IpAddr;
use std::time::Duration;

use nix::sys::socket::{setsockopt, sockopt::BindToDevice};
use tidegate_lab::{Border, Call, Leg, Phone, Tap, rtp, wait_for};

use super::bed::{Bed, assert_says, converse};
use crate::support::rig::{OPEN, connect, hear};

const REMOTES: [&str; 2] = ["203.0.113.130", "2001:db8:f::2"];
/// That of a second router in the access realm, which forwards nothing.
const OTHER_ROUTER: [u8; 6] = [2, 0, 0, 0, 0, 9];
const EVERYTHING: u16 = 3;

fn make_vrfs(bed: &mut Bed) {
    bed.machine.run(
        "ip -n switch link set port0 master fabric up
        ip link add red up type vrf table 10; ip link set eth0 master red
        ip link add blue up type vrf table 20; ip link set core master blue",
    );
    bed.address("eth0");
}

/// Adds or deletes the addresses that the routers and the phones need outside.
fn outside(bed: &Bed, verb: &str) {
    let lines = [
        format!("{} dev lo", REMOTES[0]),
        format!("{} dev lo nodad", REMOTES[1]),
        "2001:db8:b::2/64 dev b0 nodad".into(),
    ];
    for line in lines {
        bed.machine.outside.command(&format!("ip address {verb} {line}")).unwrap();
    }
}

/// It hears only what arrives on that tap.
fn phone_behind(bed: &Bed, tap: &str, address: IpAddr) -> Phone {
    let phone = bed.machine.outside.run(|| Phone::new(address, 0)).unwrap();
    setsockopt(&phone.socket, BindToDevice, &tap.into()).unwrap();
    phone
}

pub(super) fn each_realm_follows_the_table_of_its_vrf(bed: &mut Bed) {
    make_vrfs(bed);
    outside(bed, "replace");
    bed.machine.run(
        "ip address add 2001:db8:b::1/64 dev core nodad
        ip route add default via 192.0.2.2 vrf red
        ip route add default via 2001:db8:a::2 vrf red
        ip route add default via 198.51.100.2 vrf blue
        ip route add default via 2001:db8:b::2 vrf blue
        for family in -4 -6; do
            ip $family rule add priority 32765 table local; ip $family rule del priority 0
        done
        for router in 192.0.2.9 2001:db8:a::9; do
            ip neighbour add $router lladdr 02:00:00:00:00:09 dev eth0
        done",
    );
    for backend in ["af-xdp", "io-uring", "sockets"] {
        bed.configure("eth0", "", "");
        bed.machine.run(&format!(
            r#"rm -rf /tmp/state
            sed -i 's/af-xdp/{backend}/; s/"198.51.100.1"/&, "2001:db8:b::1"/' /tmp/config"#
        ));
        bed.start();
        assert_says(&bed.log(), &format!("back end: {backend}"));
        for remote in REMOTES {
            follow_a_change_of_route(bed, remote.parse().unwrap());
        }
        only_the_vrfs_own_addresses_are_the_hosts(bed, backend);
        if backend == "af-xdp" {
            bed.stop()
        } else {
            bed.signal("TERM")
        }
        bed.replace_controller();
    }
    outside(bed, "del");
    bed.machine.run(
        "for family in -4 -6; do
            ip $family rule add priority 0 table local; ip $family rule del priority 32765
        done",
    );
}

fn follow_a_change_of_route(bed: &mut Bed, remote: IpAddr) {
    let phones = ["a0", "b0"].map(|tap| phone_behind(bed, tap, remote));
    let (call, phones) = bed.call_between(phones);
    // It travels in fragments, which only the kernel can put together.
    phones[0].send(call.locals[0], &[7; 2000]).unwrap();
    assert_eq!(hear(&phones[1]).payload, [7; 2000]);
    let route = format!("{remote} via {} vrf red", Border::address(0, remote.is_ipv6(), 9));
    let tap = bed.machine.outside.run(|| Tap::new("a0", EVERYTHING)).unwrap();
    bed.machine.run(&format!("ip route add {route}"));
    wait_for("media for the other router", || {
        phones[1].send(call.locals[1], &rtp(7))?;
        let frames = std::iter::from_fn(|| tap.receive(Duration::from_millis(20)).unwrap());
        let mut frames = frames.take(100);
        Ok(frames.find(|frame| frame.starts_with(&OTHER_ROUTER) && frame.ends_with(&rtp(7))))
    })
    .unwrap();
    // The same address in the other VRF has kept its router.
    connect(&phones[0], call.locals[0], &phones[1]);
    bed.machine.run(&format!("ip route del {route}"));
    converse(&call, &phones);
}

/// No media is sent in these calls.
fn only_the_vrfs_own_addresses_are_the_hosts(bed: &mut Bed, backend: &str) {
    let mut set_up = |remote: &str| {
        let legs = [("access", remote), ("core", "198.51.100.2:5004")];
        let legs = legs.map(|(realm, remote)| Leg {
            realm,
            remote: remote.parse().unwrap(),
            control: OPEN,
        });
        bed.controller.transact(&Call::request(legs).replacen('{', "{Emergency,", 1))
    };
    // The host's address outside the VRFs, its neighbour there, and its address in the other VRF.
    for remote in ["203.0.113.1:5004", "203.0.113.2:5004", "[2001:db8:b::1]:5004"] {
        set_up(remote).unwrap();
    }
    // The other back ends reach the host on the realm's own interface.
    if backend == "af-xdp" {
        for remote in ["192.0.2.1:5004", "[2001:db8:a::1]:5004"] {
            assert_says(&set_up(remote).unwrap_err().to_string(), "on the same host");
        }
    }
}

pub(super) fn silent_uses_of_a_vrf_are_refused(bed: &mut Bed) {
    make_vrfs(bed);
    bed.machine.run("ip link set eth1 up");
    let transit = "[[interface]]\nname = 'eth0'\ntransit = 'stateful'";
    for (interface, more, refusal) in [
        ("red", "", "red is a VRF, which has no link of its own"),
        ("eth1", "", "192.0.2.1 is on eth0, in the VRF red, but eth1 is in no VRF"),
        ("eth0", transit, "eth0 is in the VRF red, and transit follows only the main table"),
    ] {
        bed.configure(interface, more, "");
        let (is_ok, report) = bed.check();
        assert!(!is_ok, "{report}");
        assert_says(&report, refusal);
    }
    let relay =
        "timeout 60 tidegate relay --foreground --interface=192.0.2.1 --listen-ng=127.0.0.1:2223";
    assert_says(&bed.machine.try_run(relay).1, "192.0.2.1 is on eth0, in the VRF red");
}
