//! RSVP on raw sockets, with scapy as the endpoint and Erlang as the controller.

use std::net::SocketAddr;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use tidegate_h248::ast::Verb;
use tidegate_lab::{Border, Controller, Leg, Phone, Process, rtp, wait_for};
use tidegate_rsvp::Sockets;

use crate::peers::check_rsvp;
use crate::support::erlang::{modify, notified};
use crate::support::rig::*;
use crate::support::rsvp::{datagram, expand};
use crate::support::scapy::Endpoint;

const ERLANG: Setup = Setup { erlang: Some((3, "pretty")), ..AF_XDP };

fn realms(way: &str, more: &str) -> String {
    Border::REALMS.replace("ports =", &format!("rsvp = \"{way}\"\nports =")) + more
}

/// As the endpoint prints it.
fn at(address: SocketAddr) -> String {
    format!("{}/{}", address.ip(), address.port())
}

/// At one byte a second, the depth of 720 alone decides.
fn is_policed(rig: &mut Rig, from: &Phone, via: SocketAddr, to: &Phone) {
    assert_eq!(talk(from, via, to, if via.is_ipv6() { 9 } else { 12 }).traffic_class, 34 << 2);
    rig.counts("policed", 3, || (0..3).try_for_each(|sequence| from.send(via, &rtp(sequence))));
}

#[test]
#[ignore = "needs root, Erlang's megaco, scapy and tshark"]
fn an_endpoint_reserves_and_its_reservation_expires() {
    for (backend, ipv6) in [("af-xdp", false), ("io-uring", true)] {
        let mut rig = Setup { backend, port: 2944, ..ERLANG }.start();
        let (call, [caller, callee]) = rig.call([ipv6; 2]);
        let (session, sender) = (call.locals[0], caller.address);
        let mut endpoint = Endpoint::start(&rig.border, 0, ipv6, None);
        modify(&mut rig.controller, &call, 0, "Events=1{plm/rdrr,rsvp/pathr}");

        endpoint.send(&format!("path {session} {sender} 1 720 30000"));
        let expected =
            format!("plm/rdrr rsvp/pathr session=%session({session}) stspec=%tspec(1/720)");
        assert_eq!(notified(&mut rig.controller), expand(&expected).to_lowercase());
        let signal = format!(
            "Signals{{rsvp/resv{{session=%session({session}),style=FF,flowspec=%cl(1/720),time=50}}}}"
        );
        modify(&mut rig.controller, &call, 0, &signal);
        for _refresh in 0..3 {
            assert_eq!(
                endpoint.receive(),
                format!(
                    "resv {} {} {} rate=1/720 {}",
                    session.ip(),
                    sender.ip(),
                    at(session),
                    at(sender)
                )
            );
        }
        is_policed(&mut rig, &caller, session, &callee);

        let listed = rig.json(&format!("reservations --address {sender}"));
        assert!(
            listed[0]["state"] == "reserved"
                && listed[0]["rate"] == 1
                && listed[0]["destination"] == session.to_string(),
            "{listed}"
        );
        assert_eq!(rig.json("reservations --address 203.0.113.9"), serde_json::json!([]));

        modify(&mut rig.controller, &call, 0, "Events=2{rsvp/se{sei=100}}");
        assert_eq!(
            notified(&mut rig.controller),
            expand(&format!("rsvp/se session=%session({session})")).to_lowercase()
        );
        assert_eq!(talk(&caller, session, &callee, 30).traffic_class, 0);
        check_rsvp(&endpoint.frames);
        rig.stop().unwrap();
    }
}

#[test]
#[ignore = "needs root, Erlang's megaco, scapy and tshark"]
fn a_proxy_joins_two_endpoints_across_the_families_with_integrity() {
    let key = "[[rsvp.key]]\ninterface = \"g0\"\nid = 1\nsecret = \"open sesame\"\n";
    let mut rig = Setup { realms: &realms("proxy", key), ..ERLANG }.start();
    let (call, [caller, callee]) = rig.call([false, true]);
    let ([access, core], from, to) = (call.locals, caller.address, callee.address);
    let mut sender = Endpoint::start(&rig.border, 0, false, Some("open sesame"));
    let mut receiver = Endpoint::start(&rig.border, 1, true, None);
    modify(&mut rig.controller, &call, 0, "Events=1{plm/*}");
    let path = format!("path {access} {from} 1 720 30000");
    for secret in [None, Some("a guess")] {
        let mut forger = Endpoint::start(&rig.border, 0, false, secret);
        rig.counts("rsvp_forged", 1, || {
            forger.send(&path);
            Ok(())
        });
    }
    sender.send(&path);
    assert_eq!(notified(&mut rig.controller), "plm/rdrr");
    rig.counts("rsvp_forged", 1, || {
        sender.send("again");
        Ok(())
    });

    modify(
        &mut rig.controller,
        &call,
        0,
        &format!("Signals{{rsvp/path{{session=%session({access}),stspec=%tspec(1/720)}}}}"),
    );
    let downstream = format!("{} {} alert {} {} rate=1/720", core.ip(), to.ip(), at(to), at(core));
    assert_eq!(receiver.receive(), format!("path {downstream}"));
    receiver.send(&format!("resv {} {to} {core} 1 720 30000", core.ip()));
    assert_eq!(
        sender.receive(),
        format!("resv {} {} signed {} rate=1/720 {}", access.ip(), from.ip(), at(access), at(from))
    );
    is_policed(&mut rig, &caller, access, &callee);

    rig.controller.release(&call).unwrap();
    assert_eq!(receiver.receive(), format!("pathtear {downstream}"));
    assert!(sender.receive().starts_with("resvtear"));
    check_rsvp(&[sender.frames, receiver.frames].concat());
    assert!(!rig.gateway.log().contains("sesame"));
    rig.stop().unwrap();
}

#[test]
#[ignore = "needs root, iproute2, scapy and tshark"]
fn routed_rsvp_is_proxied_or_snooped() {
    let transit = ["g0", "g1"]
        .map(|name| format!("[[interface]]\nname = \"{name}\"\ntransit = \"dynamic\"\n"))
        .concat();
    for (way, ipv6) in [("proxy", false), ("proxy", true), ("snooping", false), ("snooping", true)]
    {
        let mut rig = Setup { realms: &realms(way, &transit), ..AF_XDP }.start();
        for side in [0, 1] {
            rig.border.sides[side]
                .command(&format!("ip route add default via {}", Border::address(side, ipv6, 1)))
                .unwrap();
        }
        let [caller, callee] = [0, 1].map(|side| rig.phone(side, ipv6, 0));
        let (from, to) = (caller.address, callee.address);
        let [mut sender, mut receiver] =
            [0, 1].map(|side| Endpoint::start(&rig.border, side, ipv6, None));
        let gate = format!(
            "C=${{A=transit/g0/${{M{{O{{MO=SR,dapf/daf=ON,dapf/dam=\"{}\",dapf/dpf=ON,dapf/dpr={}}}}},SG{{rsvp/path{{session=%session({to}),stspec=%tspec(1/720)}}}}}}}}",
            to.ip(),
            to.port()
        );
        rig.controller.transact(&expand(&gate)).unwrap();
        connect(&caller, to, &callee);

        sender.send(&format!("path {to} {from} 1 720 30000"));
        assert_eq!(
            receiver.receive(),
            format!("path {} {} alert {} {} rate=1/720", from.ip(), to.ip(), at(to), at(from))
        );
        let hops = if way == "proxy" {
            [1, 0].map(|side| Border::address(side, ipv6, 1))
        } else {
            [from.ip(), to.ip()]
        };
        receiver.send(&format!("resv {} {to} {from} 1 720 30000", hops[0]));
        assert_eq!(
            sender.receive(),
            format!("resv {} {} {} rate=1/720 {}", hops[1], from.ip(), at(to), at(from))
        );
        is_policed(&mut rig, &caller, to, &callee);
        check_rsvp(&[sender.frames, receiver.frames].concat());
        rig.stop().unwrap();
    }
}

#[test]
#[ignore = "needs root"]
fn two_gateways_reserve_towards_each_other() {
    let mut rig = AF_XDP.start();
    let far = "[[realm]]\nname = \"core\"\ninterface = \"b0\"\naddresses = [\"198.51.100.2\"]\nports = \"10000-10999\"\n\
        [[realm]]\nname = \"lo\"\ninterface = \"lo\"\naddresses = [\"127.0.0.1\"]\nports = \"10000-10999\"\n";
    let (mut controller, _gateway, callee) = rig.border.sides[1]
        .run(|| {
            let mut controller = Controller::new()?;
            let gateway = Process::start(
                crate::support::binary(),
                &Setup { realms: far, ..IO_URING }.config(&controller.table()),
            )?;
            controller.expect(Verb::ServiceChange)?;
            anyhow::Ok((controller, gateway, Phone::new([127, 0, 0, 2].into(), 0)?))
        })
        .unwrap();
    let caller = rig.phone(0, false, 0);
    let near = rig.reserve([caller.address, "198.51.100.2:9".parse().unwrap()], [OPEN; 2]);
    let far = controller
        .set_up([("lo", callee.address), ("core", near.locals[1])].map(|(realm, remote)| Leg {
            realm,
            remote,
            control: OPEN,
        }))
        .unwrap();
    rig.controller
        .modify(&near, 1, &format!("Remote{{{}}}", tidegate_lab::sdp(false, Some(far.locals[1]))))
        .unwrap();
    connect(&caller, near.locals[0], &callee);
    connect(&callee, far.locals[0], &caller);

    let mut ends = [(&mut rig.controller, &near), (&mut controller, &far)];
    for _direction in 0..2 {
        let [(sending, from), (receiving, to)] = &mut ends;
        let session = format!("session=%session({})", to.locals[1]);
        modify(receiving, to, 1, "Events=1{rsvp/pathr,rsvp/resvconf,rsvp/teardown}");
        modify(
            sending,
            from,
            1,
            &format!(
                "Events=1{{rsvp/resvr,rsvp/teardown}},Signals{{rsvp/path{{{session},stspec=%tspec(1/720)}}}}"
            ),
        );
        assert!(notified(receiving).starts_with("rsvp/pathr"));
        modify(receiving, to, 1, &format!("Signals{{rsvp/resv{{{session},confirm=ON}}}}"));
        assert!(notified(sending).starts_with("rsvp/resvr"));
        assert!(notified(receiving).starts_with("rsvp/resvconf"));
        ends.reverse();
    }
    is_policed(&mut rig, &caller, near.locals[0], &callee);
    assert_eq!(talk(&callee, far.locals[0], &caller, 12).traffic_class, 34 << 2);
    controller.release(&far).unwrap();
    assert!(notified(&mut rig.controller).starts_with("rsvp/teardown"));
    wait_for(
        "both teardowns",
        || Ok((rig.counter("promised_bytes_per_second") == 0).then_some(())),
    )
    .unwrap();
    rig.stop().unwrap();
}

#[test]
#[ignore = "needs root"]
fn calls_are_set_up_during_a_flood_of_paths() {
    let mut rig =
        Setup { realms: &realms("termination", "[rsvp]\nmax_states = 400\n"), ..AF_XDP }.start();
    rig.controller.transact("C=-{MF=ROOT{E=1{rsvp/pathr}}}").unwrap();
    let (sockets, index) = (
        rig.border.sides[0].run(|| Sockets::open(false)).unwrap(),
        rig.border.sides[0].index("a0").unwrap(),
    );
    let flooding = AtomicBool::new(true);
    std::thread::scope(|scope| {
        scope.spawn(|| {
            for number in (0..2_000_000u32).take_while(|_| flooding.load(Relaxed)) {
                let (port, hop) = (30_001 + number % 30_000, 2 + number % 200);
                let path = format!("192.0.2.2 192.0.2.1 Path session(192.0.2.1:{port}) hop(192.0.2.{hop}) sender(192.0.2.2:9) tspec(1/1)");
                let _ = sockets.send(index, &datagram(&path));
            }
        });
        let calls = wait_for("the flood to meet the limits", || {
            let (call, _) = rig.call([false; 2]);
            rig.controller.release(&call)?;
            Ok((rig.counter("rsvp_limited") > 20_000).then_some(()))
        });
        flooding.store(false, Relaxed);
        calls.unwrap();
    });
    assert!((1..=300).contains(&rig.counter("rsvp_sessions")));
    rig.stop().unwrap();
}

#[test]
#[ignore = "needs root and setpriv"]
fn without_the_privilege_the_gateway_runs_and_refuses_the_package() {
    let directory = tempfile::tempdir().unwrap();
    let wrapper = directory.path().join("unprivileged");
    let script = format!(
        "#!/bin/sh\nexec setpriv --bounding-set -net_raw {} \"$@\"\n",
        crate::support::binary().display()
    );
    std::fs::write(&wrapper, script).unwrap();
    std::fs::set_permissions(&wrapper, std::os::unix::fs::PermissionsExt::from_mode(0o755))
        .unwrap();
    let border = Border::new(1).unwrap();
    border
        .gateway
        .run(|| {
            let mut controller = Controller::new()?;
            let mut gateway = Process::start(&wrapper, &IO_URING.config(&controller.table()))?;
            assert!(gateway.wait_for_log("RSVP is off", 0)?.contains("CAP_NET_RAW"));
            controller.expect(Verb::ServiceChange)?;
            let error = controller.transact("C=-{MF=ROOT{E=1{rsvp/pathr}}}").unwrap_err();
            assert_eq!(
                error.to_string(),
                "error 440: the package rsvp is not available: RSVP is off"
            );
            anyhow::Ok(())
        })
        .unwrap();
}
