//! A relay on a host with several devices. Media goes wherever the host's routes lead.

use std::net::Ipv4Addr;

use tidegate_lab::{Border, Namespace};

use super::*;

fn phone(namespace: &Namespace, address: IpAddr) -> Phone {
    namespace.run(|| Phone::new(address, 0)).unwrap()
}

fn start(border: &Border, options: &str) -> (Relay, Proxy) {
    let started = border.gateway.run(|| {
        let relay = Relay::start(options);
        let proxy = relay.proxy();
        anyhow::Ok((relay, proxy))
    });
    started.unwrap()
}

/// Each side reaches every address of the relay's host.
fn routed_border() -> Border {
    let border = Border::new(1).unwrap();
    for (side, namespace) in border.sides.iter().enumerate() {
        for ipv6 in [false, true] {
            let router = Border::address(side, ipv6, 1);
            namespace.command(&format!("ip route add default via {router}")).unwrap();
        }
    }
    border
}

#[test]
#[ignore = "needs root"]
fn every_name_reaches_peers_behind_any_device_on_the_host_and_on_loopback() {
    let border = routed_border();
    let (_relay, mut proxy) = start(&border, "-i a/g0 -i b/g1");
    for ipv6 in [false, true] {
        let loopback = if ipv6 { "::1" } else { "127.0.0.1" };
        let places = [
            (&border.sides[0], Border::address(0, ipv6, 2)),
            (&border.sides[1], Border::address(1, ipv6, 2)),
            (&border.gateway, Border::address(1, ipv6, 1)),
            (&border.gateway, loopback.parse().unwrap()),
        ];
        for (caller, callee) in (0..16).map(|pair| (places[pair / 4], places[pair % 4])) {
            let phones = [phone(caller.0, caller.1), phone(callee.0, callee.1)];
            let id = format!("{} to {}", caller.1, callee.1);
            Call::place(&mut proxy, &id, phones, json!({"direction": ["a", "b"]})).check_media();
        }
    }
}

#[test]
#[ignore = "needs root"]
fn a_call_passes_twice_between_names_on_different_devices() {
    let border = routed_border();
    let (_relay, mut proxy) = start(&border, "-i a/g0 -i b/g1");
    let phones = [0, 1].map(|side| phone(&border.sides[side], Border::address(side, false, 2)));
    let mut pass = |request| proxy.ask(&with(request, json!({"direction": ["a", "b"]}))).unwrap();
    let middle = pass(offer("in", &description(phones[0].address, "")));
    let far = pass(offer("out", middle["sdp"].as_str().unwrap()));
    let middle = pass(answer("out", &description(phones[1].address, "")));
    let near = pass(answer("in", middle["sdp"].as_str().unwrap()));
    Call { phones, targets: [near, far].map(|reply| target(&reply, 0).unwrap()) }.check_media();
}

#[test]
#[ignore = "needs root"]
fn without_options_it_takes_the_first_device_and_fragments_for_a_narrow_one() {
    let border = routed_border();
    border.gateway.command("ip link set g1 mtu 1300").unwrap();
    let (relay, mut proxy) = start(&border, "");
    assert!(relay.log().contains("198.51.100.1 is not used"));
    let phones = [0, 1].map(|side| phone(&border.sides[side], Border::address(side, false, 2)));
    let call = Call::place(&mut proxy, "one", phones, json!({}));
    assert_eq!(call.targets.map(|target| target.ip()), [Ipv4Addr::new(192, 0, 2, 1); 2]);
    call.check_media();
    let large = [&tidegate_lab::rtp(9)[..], &[0; 1400]].concat();
    call.phones[0].send(call.targets[0], &large).unwrap();
    assert_eq!(call.phones[1].hear(crate::support::PATIENCE).unwrap().unwrap().payload, large);
}

#[test]
#[ignore = "needs root"]
fn on_af_xdp_it_finds_each_names_device() {
    let border = Border::new(1).unwrap();
    let interfaces = "-i a/192.0.2.1 -i b/198.51.100.1 -i c/198.51.100.1";
    let (relay, mut proxy) = start(&border, &format!("--backend=af-xdp {interfaces}"));
    assert!(relay.log().contains("back end: af-xdp"));
    for name in ["b", "c"] {
        let phones = [0, 1].map(|side| phone(&border.sides[side], Border::address(side, false, 2)));
        let call = Call::place(&mut proxy, name, phones, json!({"direction": ["a", name]}));
        let has_next_hops = || {
            let shown = border.gateway.run(|| anyhow::Ok(relay.ask(&format!("call {name}"))))?;
            Ok((shown.unwrap().matches(": forwarded").count() == 2).then_some(()))
        };
        wait_for("the next hops", has_next_hops).unwrap();
        call.check_media();
    }
    let own = description(([192, 0, 2, 1], 5004).into(), "");
    let reply = proxy.ask(&with(offer("own", &own), json!({"direction": ["a", "b"]}))).unwrap();
    let reason = reply["error-reason"].as_str().unwrap_or_default();
    assert!(reason.ends_with("choose a back end other than af-xdp"), "{reply}");
}
