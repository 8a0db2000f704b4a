//! What the XDP program and the workers do with odd frames, and with the host's own traffic.

use std::net::{IpAddr, SocketAddr, TcpListener, TcpStream};

use nix::sys::socket::{setsockopt, sockopt};
use tidegate_lab::frame::{Datagram, seal_ipv4};
use tidegate_lab::{Border, Phone, rtp, wait_for};

use crate::support::rig::*;

fn frame(from: &Phone, to: SocketAddr, payload: &[u8]) -> Vec<u8> {
    Datagram::new(from.address, to, payload).frame(Border::mac(0, 1), Border::mac(0, 2))
}

#[test]
#[ignore = "needs root and ethtool"]
fn ordinary_sockets_work_with_any_offloads() {
    let mut rig = AF_XDP.start();
    for offload in ["on", "off"] {
        rig.border.sides[0].command(&format!("ethtool -K a0 tx {offload}")).unwrap();
        for ipv6 in [[false, true], [true, false]] {
            let (call, [caller, callee]) = rig.call(ipv6);
            talk(&caller, call.locals[0], &callee, 10);
            setsockopt(&caller.socket, sockopt::UdpGsoSegment, &32)
                .unwrap_or_else(|errno| panic!("{errno}"));
            if offload == "on" {
                caller.send(call.locals[0], &[rtp(1), rtp(2), rtp(3)].concat()).unwrap();
                assert_eq!([(); 3].map(|()| hear(&callee).payload), [rtp(1), rtp(2), rtp(3)]);
            }
        }
    }
    rig.stop().unwrap();
}

#[test]
#[ignore = "needs root"]
fn odd_frames_meet_their_fates_on_the_wire() {
    let mut rig = AF_XDP.start();
    let tap = rig.tap(0);
    for ipv6 in [false, true] {
        let (call, [caller, callee]) = rig.call([ipv6, true]);
        let (good, udp) = (frame(&caller, call.locals[0], &rtp(1)), if ipv6 { 54 } else { 34 });
        let changed = |changes: &[(usize, u8)]| {
            let mut frame = good.clone();
            changes.iter().for_each(|&(at, byte)| frame[at] = byte);
            if !ipv6 {
                seal_ipv4(&mut frame);
            }
            frame
        };
        rig.counts("malformed", 1, || tap.send(&changed(&[(udp + 4, 1)])));
        rig.counts("ttl_expired", 1, || tap.send(&changed(&[(if ipv6 { 21 } else { 22 }, 1)])));
        rig.counts("unknown_port", 1, || {
            caller.send((call.locals[0].ip(), 30_000).into(), b"nobody")
        });
        if !ipv6 {
            // A later fragment whose first bytes spell the call's ports, and a short header.
            tap.send(&changed(&[(20, 0), (21, 1)])).unwrap();
            tap.send(&changed(&[(14, 0x44)])).unwrap();
            let mut with_options = good.clone();
            with_options.splice(34..34, [1; 40]);
            (with_options[14], with_options[17]) = (0x4f, good[17] + 40);
            seal_ipv4(&mut with_options);
            tap.send(&with_options).unwrap();
            assert_eq!(hear(&callee).payload, rtp(1));
        }
        // The realm is untagged, so the same address on a VLAN is not the realm's.
        for tags in [&[0x81, 0, 0, 7][..], &[0x88, 0xa8, 0, 7, 0x81, 0, 0, 8]] {
            tap.send(&[&good[..12], tags, &good[12..]].concat()).unwrap();
        }
        talk(&caller, call.locals[0], &callee, 1);
    }
    assert!(rig.gateway.log().contains("run `ethtool -K g0 rx-vlan-hw-parse off`"));
    rig.stop().unwrap();
}

#[test]
#[ignore = "needs root"]
fn io_uring_counts_what_the_kernel_refuses() {
    let mut rig = IO_URING.start();
    let (call, [caller, _]) = rig.call([false, true]);
    let sent = rig.controller.statistic(&call, 1, "rtp/ps").unwrap();
    rig.counts("oversize", 1, || caller.send(call.locals[0], &[0; 20_000]));
    rig.border.gateway.command("ip route del 2001:db8:b::/64").unwrap();
    rig.counts("no_route", 1, || caller.send(call.locals[0], &rtp(0)));
    assert_eq!(rig.controller.statistic(&call, 1, "rtp/ps").unwrap(), sent);
    rig.stop().unwrap();
}

#[test]
#[ignore = "needs root and iproute2"]
fn a_packet_that_outgrows_the_next_link_arrives_in_fragments() {
    for setup in [AF_XDP, IO_URING, SOCKETS] {
        let border = Border::new(1).unwrap();
        border.gateway.command("ip link set g1 mtu 1380").unwrap();
        border.sides[1].command("ip link set b0 mtu 1380").unwrap();
        let mut rig = setup.start_on(border);
        for ipv6 in [[false, false], [false, true], [true, false], [true, true]] {
            let (call, [caller, callee]) = rig.call(ipv6);
            let sent = rig.controller.statistic(&call, 1, "rtp/ps").unwrap();
            let lengths = [1332, 1333, 1352, 1353, 1397, 1452];
            for length in lengths {
                let payload = Vec::from_iter((0..length).map(|byte| byte as u8));
                caller.send(call.locals[0], &payload).unwrap();
                assert_eq!(hear(&callee).payload, payload, "{} {ipv6:?}", setup.backend);
            }
            let mut count = || rig.controller.statistic(&call, 1, "rtp/ps");
            wait_for("the count", || Ok((count()? >= sent + 6).then_some(()))).unwrap();
        }
        rig.stop().unwrap();
    }
}

#[test]
#[ignore = "needs root"]
fn a_datagram_that_comes_in_fragments_is_relayed_and_gated() {
    let sleeping = Setup { settings: "idle = \"sleep\"", ..AF_XDP };
    for setup in [AF_XDP, sleeping, IO_URING, SOCKETS] {
        let mut rig = setup.start();
        for ipv6 in [[false, false], [false, true], [true, false], [true, true]] {
            let (call, [caller, callee]) = rig.call(ipv6);
            caller.set_header(0x02, 9).unwrap();
            for length in [1473, 2012, 9216] {
                let payload = Vec::from_iter((0..length).map(|byte| (byte % 251) as u8));
                caller.send(call.locals[0], &payload).unwrap();
                let heard = hear(&callee);
                assert_eq!(heard.payload, payload, "{} {ipv6:?}", setup.backend);
                assert_eq!((heard.from, heard.hop_limit), (call.locals[1], 8));
            }
            rig.counts("oversize", 1, || caller.send(call.locals[0], &[0; 10_000]));
            rig.controller.modify(&call, 0, "LocalControl{Mode=Inactive}").unwrap();
            rig.counts("gate_closed", 1, || caller.send(call.locals[0], &[0; 2012]));
        }
        rig.stop().unwrap();
    }
}

#[test]
#[ignore = "needs root"]
fn the_hosts_own_traffic_is_untouched() {
    let mut rig = AF_XDP.start();
    for ipv6 in [false, true] {
        let (own, peer): (IpAddr, _) = (Border::address(0, ipv6, 1), rig.phone(0, ipv6, 0));
        // One port lies outside the realm's range, and one inside it.
        for port in [53, 15_060] {
            let service = rig.border.gateway.run(|| Phone::new(own, port)).unwrap();
            for payload in [&[1; 100][..], &[2; 5000]] {
                peer.send(service.address, payload).unwrap();
                assert_eq!(hear(&service).payload, payload);
            }
        }
        let (call, _) = rig.call([ipv6; 2]);
        let listener = rig.border.gateway.run(|| TcpListener::bind(call.locals[0])).unwrap();
        let stream = rig.border.sides[0].run(|| TcpStream::connect(call.locals[0])).unwrap();
        assert_eq!(listener.accept().unwrap().1, stream.local_addr().unwrap());
    }
    let _service =
        rig.border.gateway.run(|| Phone::new(Border::address(0, false, 1), 15_061)).unwrap();
    let refusal = rig
        .controller
        .transact("C=${A=${M{L{\nv=0\nc=IN IP4 $\nm=audio 15060 RTP/AVP 0\n}}}}")
        .unwrap_err();
    assert!(
        refusal.to_string().starts_with("error 510: stream 1: cannot open 192.0.2.1:15061"),
        "{refusal}"
    );
    rig.stop().unwrap();
}

#[test]
#[ignore = "needs root"]
fn a_pinhole_cannot_be_reached_from_another_realms_link() {
    for setup in [AF_XDP, IO_URING, SOCKETS] {
        let mut rig = setup.start();
        let (call, [caller, callee]) = rig.call([false; 2]);
        rig.tap(0).send(&frame(&caller, call.locals[1], b"from the wrong side")).unwrap();
        rig.border.sides[0].command("ip route add 198.51.100.1 via 192.0.2.1").unwrap();
        let in_fragments = || caller.send(call.locals[1], &[0; 2000]);
        match setup.backend {
            "af-xdp" => rig.counts("wrong_interface", 1, in_fragments),
            _ => in_fragments().unwrap(),
        }
        talk(&caller, call.locals[0], &callee, 1);
        talk(&callee, call.locals[1], &caller, 1);
        rig.stop().unwrap();
    }
}
