//! Large packets, on a path whose smallest MTU lies behind the next router.

use std::net::IpAddr;
use std::time::Duration;

use tidegate_lab::{Border, Namespace, Phone, rtp, wait_for};

use crate::support::rig::*;

#[test]
#[ignore = "needs root and iproute2"]
fn large_packets_pass_a_smaller_mtu_behind_the_next_router() {
    for setup in [AF_XDP, IO_URING] {
        let (border, beyond) = (Border::new(1).unwrap(), Namespace::new().unwrap());
        let (router, macs) = (&border.sides[1], [1, 2].map(|host| [2, 0, 0, 0, 0xc, host]));
        router.veth(("t0", macs[0]), &beyond, ("t1", macs[1]), 1).unwrap();
        router.command("ip link set t0 mtu 1300").unwrap();
        router.command("sysctl -w net.ipv4.ip_forward=1 net.ipv6.conf.all.forwarding=1").unwrap();
        let [far, far_ipv6] =
            [("203.0.113.", 24), ("2001:db8:c::", 64)].map(|(network, length)| {
                let [near, far] =
                    [1, 2].map(|host| format!("{network}{host}").parse::<IpAddr>().unwrap());
                router.add_address("t0", near, length).unwrap();
                beyond.add_address("t1", far, length).unwrap();
                let via = Border::address(1, far.is_ipv6(), 2);
                border.gateway.command(&format!("ip route add default via {via}")).unwrap();
                // A router solicits from a link-local address, which takes a while to be usable.
                router
                    .command(&format!("ip neighbour add {far} lladdr 02:00:00:00:0c:02 dev t0"))
                    .unwrap();
                far
            });
        let mut rig = setup.start_on(border);
        for (ipv6, far) in [(false, far), (true, far), (false, far_ipv6)] {
            println!("{} to {far}, from IPv6: {ipv6}", setup.backend);
            if far.is_ipv6() && setup.backend == "af-xdp" {
                let route = format!("ip route add {far} via 2001:db8:b::2 mtu 1300");
                rig.border.gateway.command(&route).unwrap();
            }
            // The caller's kernel sets DF.
            let (caller, callee) =
                (rig.phone(0, ipv6, 0), beyond.run(|| Phone::new(far, 0)).unwrap());
            let call = rig.reserve([caller.address, callee.address], [OPEN; 2]);
            let passes = || {
                caller.send(call.locals[0], &[7; 1400])?;
                Ok(callee
                    .hear(Duration::from_millis(20))?
                    .filter(|heard| heard.payload == [7; 1400]))
            };
            wait_for("a large packet", passes).unwrap();
        }
    }
}

#[test]
#[ignore = "needs root"]
fn the_longest_payload_is_the_same_on_every_back_end() {
    for setup in [AF_XDP, IO_URING, SOCKETS] {
        let mut rig = setup.start();
        let (call, [caller, callee]) = rig.call([false; 2]);
        caller.send(call.locals[0], &[7; 9216]).unwrap();
        assert_eq!(hear(&callee).payload, [7; 9216]);
        rig.counts("oversize", 1, || caller.send(call.locals[0], &[7; 9217]));
        caller.send(call.locals[0], &rtp(1)).unwrap();
        assert_eq!(hear(&callee).payload, rtp(1));
    }
}
