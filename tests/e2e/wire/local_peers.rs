//! Media servers on the gateway's own host, and in a container behind another interface.

use std::net::{IpAddr, SocketAddr, UdpSocket};

use tidegate_h248::ast::Verb;
use tidegate_lab::proxy::{Proxy, answer, description, offer, target, with};
use tidegate_lab::{Border, Controller, Leg, Namespace, Phone, Process, rtp, sdp, wait_for};

use crate::support::binary;
use crate::support::rig::*;

const HOST: [&str; 6] =
    ["198.51.100.1", "2001:db8:b::1", "127.0.0.1", "::1", "203.0.113.1", "2001:db8:d::1"];
const CONTAINER: [&str; 2] = ["203.0.113.2", "2001:db8:d::2"];
const LISTED: &str = r#"local_peers = ["198.51.100.1", "2001:db8:b::1", "127.0.0.0/8", "::1",
    "203.0.113.0/24", "2001:db8:d::/64", "192.0.2.0/24"]
"#;

/// A border whose gateway has a container behind `d0`, and default routes into the core.
fn border() -> (Border, Namespace) {
    let (border, container) = (Border::new(1).unwrap(), Namespace::new().unwrap());
    let macs = [1, 2].map(|host| [2, 0, 0, 0, 0xd, host]);
    border.gateway.veth(("d0", macs[0]), &container, ("eth0", macs[1]), 1).unwrap();
    for (family, length) in [(0, 24), (1, 64)] {
        let (own, far) = (HOST[4 + family], CONTAINER[family]);
        border.gateway.add_address("d0", own.parse().unwrap(), length).unwrap();
        container.add_address("eth0", far.parse().unwrap(), length).unwrap();
        container.command(&format!("ip route add default via {own}")).unwrap();
        let router = Border::address(1, family == 1, 2);
        border.gateway.command(&format!("ip route add default via {router}")).unwrap();
    }
    (border, container)
}

fn phone(namespace: &Namespace, address: &str) -> Phone {
    namespace.run(|| Phone::new(address.parse().unwrap(), 0)).unwrap()
}

fn converse(rig: &mut Rig, server: &Phone) {
    let caller = rig.phone(0, false, 0);
    let call = rig.reserve([caller.address, server.address], [OPEN; 2]);
    connect(&caller, call.locals[0], server);
    connect(server, call.locals[1], &caller);
    assert_eq!(talk(&caller, call.locals[0], server, 3).from, call.locals[1]);
    assert_eq!(talk(server, call.locals[1], &caller, 3).from, call.locals[0]);
    rig.controller.release(&call).unwrap();
}

/// The gateway's error for a call with this Remote in a realm.
fn refusal(rig: &mut Rig, realm: &str, remote: SocketAddr) -> String {
    let leg = || Leg { realm, remote, control: OPEN };
    let error = rig.controller.set_up([leg(), leg()]).err();
    error.unwrap_or_else(|| panic!("{remote} was accepted")).to_string()
}

#[test]
#[ignore = "needs root and iproute2"]
fn listed_peers_talk_both_ways_on_every_back_end() {
    let realms = Border::REALMS.to_owned() + LISTED;
    for setup in [AF_XDP, IO_URING, SOCKETS] {
        let (border, container) = border();
        let mut rig = Setup { realms: &realms, ..setup }.start_on(border);
        let on_host = HOST.map(|address| phone(&rig.border.gateway, address));
        for server in on_host.into_iter().chain(CONTAINER.map(|one| phone(&container, one))) {
            println!("{} to {}", setup.backend, server.address);
            converse(&mut rig, &server);
        }

        // The list is the core's alone, and leaves out the host's well-known ports.
        let error = refusal(&mut rig, "access", ([127, 0, 0, 1], 5060).into());
        assert!(error.contains("add 127.0.0.1 to local_peers of realm access"), "{error}");
        let error = refusal(&mut rig, "core", ([127, 0, 0, 1], 161).into());
        assert!(error.contains("outside local_peer_ports of realm core"), "{error}");

        // Even a listed prefix leads neither out of another realm's interface, nor in by it.
        let [caller, beyond] = [(); 2].map(|()| rig.phone(0, false, 0));
        let (call, callee) =
            (rig.reserve([caller.address, beyond.address], [OPEN; 2]), rig.phone(1, false, 0));
        rig.border.sides[0].command("ip route add 198.51.100.1 via 192.0.2.1").unwrap();
        caller.send(call.locals[0], b"out").and(beyond.send(call.locals[1], b"in")).unwrap();
        callee.send(call.locals[1], &rtp(1)).unwrap();
        assert_eq!(hear(&caller).payload, rtp(1));
        assert!(beyond.hear(std::time::Duration::from_millis(20)).unwrap().is_none());
        rig.stop().unwrap();
    }
}

#[test]
#[ignore = "needs root and iproute2"]
fn without_the_setting_the_error_names_it_and_sockets_reach_their_own_interface() {
    let closed = Border::REALMS.to_owned() + "local_peers = []\n";
    for setup in [AF_XDP, IO_URING, SOCKETS, Setup { realms: &closed, ..SOCKETS }] {
        let (border, container) = border();
        let mut rig = setup.start_on(border);
        let has_default = setup.backend != "af-xdp" && setup.realms == Border::REALMS;
        for (at, address) in HOST.into_iter().enumerate() {
            let server = phone(&rig.border.gateway, address);
            if has_default && at < 2 {
                converse(&mut rig, &server);
                continue;
            }
            let error = refusal(&mut rig, "core", server.address);
            let cure =
                format!("as the gateway; to allow it, add {address} to local_peers of realm core");
            assert!(error.starts_with("error 449") && error.ends_with(&cure), "{error}");
        }
        for address in CONTAINER {
            let error = refusal(&mut rig, "core", phone(&container, address).address);
            assert!(error.contains("behind another interface"), "{error}");
        }
        let error = refusal(&mut rig, "access", ([198, 51, 100, 2], 5004).into());
        assert!(error.contains("realm access needs a route to it through g0"), "{error}");
        // The core's network may have an address that the containers' has too.
        let far: IpAddr = [203, 0, 113, 77].into();
        rig.border.sides[1].add_address("lo", far, 32).unwrap();
        let server = rig.border.sides[1].run(|| Phone::new(far, 0)).unwrap();
        converse(&mut rig, &server);
        rig.stop().unwrap();
    }
}

#[test]
#[ignore = "needs root and iproute2"]
fn a_phone_that_latches_may_give_a_loopback_address_and_is_never_sent_to_there() {
    let mut rig = AF_XDP.start();
    let (call, [caller, callee]) = rig.call([false; 2]);
    let service = phone(&rig.border.gateway, "127.0.0.1");
    let (context, name, remote) = (call.context, &call.names[0], sdp(false, Some(service.address)));
    let latch =
        format!("C={context}{{MF={name}{{M{{R{{{remote}}}}},SG{{ipnapt/latch{{napt=LATCH}}}}}}}}");
    rig.controller.transact(&latch).unwrap();
    rig.counts("no_route", 1, || callee.send(call.locals[1], b"for the service"));
    connect(&caller, call.locals[0], &callee);
    connect(&callee, call.locals[1], &caller);
}

#[test]
#[ignore = "needs root and iproute2"]
fn calls_with_local_peers_lose_no_packet_in_an_upgrade() {
    let realms = Border::REALMS.to_owned() + LISTED;
    for setup in [AF_XDP, SOCKETS] {
        let ((border, container), state) = (border(), tempfile::tempdir().unwrap());
        let mut controller = border.gateway.run(Controller::new).unwrap();
        let config = Setup { realms: &realms, ..setup }
            .config(&controller.table().replace(":0", ":2944"))
            + &format!("[state]\npath = {:?}\n", state.path());
        let gateway = border.gateway.run(|| Process::start(binary(), &config)).unwrap();
        controller.expect(Verb::ServiceChange).unwrap();
        let mut rig = Rig { gateway, controller, border };
        let phones = [rig.phone(0, false, 0), phone(&container, CONTAINER[0])];
        let call = rig.reserve([phones[0].address, phones[1].address], [OPEN; 2]);
        let both_ways = |act: &dyn Fn(&Phone, SocketAddr, &Phone)| {
            (0..2).for_each(|side| act(&phones[side], call.locals[side], &phones[1 - side]))
        };
        both_ways(&connect);
        let start = || Process::start_with(binary(), &config, &["--take-over"]);
        let new = rig.border.gateway.run(start).unwrap();
        for _ in (0..20_000).take_while(|_| !new.log().contains("has taken over")) {
            both_ways(&|from, via, to| _ = talk(from, via, to, 1));
        }
        assert!(std::mem::replace(&mut rig.gateway, new).wait().unwrap().success());
        both_ways(&|from, via, to| _ = talk(from, via, to, 3));
    }
}

#[test]
#[ignore = "needs root"]
fn over_ng_a_server_on_the_host_is_heard_or_the_answer_is_refused() {
    for setting in ["", "local_peers = [\"198.51.100.1\"]\n"] {
        let (border, realms) = (Border::new(1).unwrap(), Border::REALMS.to_owned() + setting);
        let configs = [
            "[h248]\nlisten = \"127.0.0.1:2945\"\ngateways = [\"127.0.0.1:2944\"]\n[ng]\nlisten = \"127.0.0.1:2223\"\n".into(),
            Setup { realms: &realms, ..AF_XDP }
                .config("[h248]\nlisten = \"127.0.0.1:2944\"\ncontrollers = [\"127.0.0.1:2945\"]\n"),
        ];
        let [mut controller, _gateway] =
            configs.map(|config| border.gateway.run(|| Process::start(binary(), &config)).unwrap());
        controller.wait_for_log("is up", 0).unwrap();
        let mut proxy = border.gateway.run(|| Proxy::new(([127, 0, 0, 1], 2223).into())).unwrap();
        let (caller, server) =
            (phone(&border.sides[0], "192.0.2.2"), phone(&border.gateway, HOST[0]));
        let direction = serde_json::json!({"direction": ["access", "core"]});
        let offered = proxy.ask(&with(offer("one", &description(caller.address, "")), direction));
        let far = target(&offered.unwrap(), 0).unwrap();
        let answered = proxy.ask(&answer("one", &description(server.address, ""))).unwrap();
        if setting.is_empty() {
            let reason = answered["error-reason"].as_str().unwrap_or_default();
            assert!(reason.contains("add 198.51.100.1 to local_peers of realm core"), "{answered}");
        } else {
            connect(&caller, target(&answered, 0).unwrap(), &server);
            connect(&server, far, &caller);
        }
    }
}

#[test]
#[ignore = "needs root and iproute2"]
fn auto_with_jumbo_frames_reaches_its_own_interface_as_io_uring_does() {
    let border = Border::new(1).unwrap();
    border.gateway.command("ip link set g1 mtu 9001").unwrap();
    let mut rig = Setup { backend: "auto", ..AF_XDP }.start_on(border);
    let server = phone(&rig.border.gateway, HOST[0]);
    converse(&mut rig, &server);
    assert!(refusal(&mut rig, "core", ([127, 0, 0, 1], 5060).into()).contains("local_peers"));
}

#[test]
#[ignore = "needs root and iproute2"]
fn the_anycast_addresses_of_a_host_that_forwards_are_its_own() {
    let (closed, border) =
        (Border::REALMS.to_owned() + "local_peers = []\n", Border::new(1).unwrap());
    border.gateway.command("sysctl -w net.ipv6.conf.all.forwarding=1").unwrap();
    border.gateway.add_address("g1", "fe80::1".parse().unwrap(), 64).unwrap();
    let mut rig = Setup { realms: &closed, ..SOCKETS }.start_on(border);
    for address in ["2001:db8:b::", "fe80::"] {
        let routes =
            || rig.border.gateway.command(&format!("ip -6 route show table local {address}"));
        wait_for("the address", || Ok(routes()?.contains("anycast").then_some(()))).unwrap();
        let error = refusal(&mut rig, "core", SocketAddr::new(address.parse().unwrap(), 163));
        assert!(error.contains("on the same host"), "{error}");
    }
}

/// A stream that takes packets only from its Remote.
const STRICT: &str = "Mode=SendReceive,gm/saf=ON,gm/spf=ON";

#[test]
#[ignore = "needs root, iproute2 and nftables"]
fn a_published_port_and_a_server_bound_to_no_address_talk_both_ways() {
    let realms = Border::REALMS.to_owned() + LISTED;
    for setup in [AF_XDP, IO_URING, SOCKETS] {
        let (border, container) = border();
        for line in [
            "add table ip nat",
            "add chain ip nat in { type nat hook prerouting priority 0 ; }",
            "add chain ip nat back { type nat hook input priority 0 ; }",
            "add chain ip nat out { type nat hook output priority 0 ; }",
            "add rule ip nat out ip daddr 198.51.100.1 udp dport 5004 dnat to 203.0.113.2",
        ] {
            border.gateway.command(&format!("nft {line}")).unwrap();
        }
        let mut rig = Setup { realms: &realms, ..setup }.start_on(border);
        let published = container.run(|| Phone::new([203, 0, 113, 2].into(), 5004)).unwrap();
        let [any, any_ipv6] = ["0.0.0.0", "::"].map(|any| phone(&rig.border.gateway, any));
        for (server, shown) in
            [(&published, HOST[0]), (&any, HOST[2]), (&any, HOST[4]), (&any_ipv6, HOST[3])]
        {
            println!("{} to {shown}", setup.backend);
            let remote = SocketAddr::new(shown.parse().unwrap(), server.address.port());
            let caller = rig.phone(0, false, 0);
            let call = rig.reserve([caller.address, remote], [OPEN, STRICT]);
            connect(&caller, call.locals[0], server);
            connect(server, call.locals[1], &caller);
            rig.controller.release(&call).unwrap();
        }

        // NAT treats a flow differently if the container starts it.
        let (caller, remote) = (rig.phone(0, false, 0), ([198, 51, 100, 1], 5004).into());
        let call = rig.reserve([caller.address, remote], [OPEN, STRICT]);
        connect(&published, call.locals[1], &caller);
        connect(&caller, call.locals[0], &published);

        // The socket for such a peer takes nothing across the border, even from a listed prefix.
        let (caller, server) = (rig.phone(0, false, 0), phone(&rig.border.gateway, HOST[0]));
        let call = rig.reserve([caller.address, server.address], [OPEN; 2]);
        connect(&server, call.locals[1], &caller);
        rig.border.sides[0].command("ip route add 198.51.100.1 via 192.0.2.1").unwrap();
        caller.send(call.locals[1], b"in").unwrap();
        talk(&server, call.locals[1], &caller, 3);
        assert!(caller.hear(std::time::Duration::from_millis(20)).unwrap().is_none());

        // Its stream can move to a container, and back.
        for server in [&phone(&container, CONTAINER[0]), &server] {
            let remote = format!("Remote{{{}}}", sdp(false, Some(server.address)));
            rig.controller.modify(&call, 1, &remote).unwrap();
            connect(&caller, call.locals[0], server);
            connect(server, call.locals[1], &caller);
        }
        rig.stop().unwrap();
    }
}

#[test]
#[ignore = "needs root and iproute2"]
fn a_listed_peer_that_could_not_be_sent_to_is_refused() {
    let realms = Border::REALMS.to_owned() + LISTED;
    for setup in [AF_XDP, SOCKETS] {
        let mut rig = Setup { realms: &realms, ..setup }.start();
        let inside =
            rig.border.gateway.run(|| Phone::new([198, 51, 100, 1].into(), 12_500)).unwrap();
        let error = refusal(&mut rig, "core", inside.address);
        assert!(error.starts_with("error 449") && error.contains("other ports"), "{error}");

        let server = phone(&rig.border.gateway, "127.0.0.1");
        let control = "Mode=SendReceive,gm/esps=ON,gm/lsp=7000";
        let leg = Leg { realm: "core", remote: server.address, control };
        let error = rig.controller.set_up([leg; 2]).unwrap_err().to_string();
        assert!(error.starts_with("error 510") && error.contains("gm/lsp"), "{error}");

        // On sockets no other program can take a call's port.
        let (call, [caller, callee]) = rig.call([false; 2]);
        let rival = rig.border.gateway.run(|| UdpSocket::bind(call.locals[1]));
        assert_eq!(rival.is_ok(), setup.backend == "af-xdp");
        let remote = format!("Remote{{{}}}", sdp(false, Some(server.address)));
        if let Ok(_rival) = rival {
            let error = rig.controller.modify(&call, 1, &remote).unwrap_err().to_string();
            assert!(error.starts_with("error 510") && error.contains("in use"), "{error}");
            talk(&caller, call.locals[0], &callee, 3);
        }
        rig.controller.modify(&call, 1, &remote).unwrap();
        connect(&caller, call.locals[0], &server);
    }
}
