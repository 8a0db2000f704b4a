//! Calls through a relay's interfaces, on loopback.

use std::collections::BTreeSet;
use std::net::{Ipv4Addr, Ipv6Addr};
use std::time::{Duration, Instant};

use tidegate_lab::proxy::delete;

use super::*;

/// Another address of loopback that no other test process has.
fn second_address() -> IpAddr {
    let IpAddr::V4(own) = own_address() else { unreachable!() };
    let [first, second, third, fourth] = own.octets();
    [first, second ^ 0xc0, third, fourth].into()
}

fn between(from: &str, to: &str) -> Value {
    json!({"direction": [from, to]})
}

#[test]
fn two_names_share_an_address_and_every_port_of_its_range() {
    let own = own_address();
    let relay = Relay::start(&format!("-n {own}:24000 -m 24010 -M 24025 -i a/{own} -i b/{own}"));
    let mut proxy = relay.proxy();
    // In the second round, each name gets ports that the other has only just given up.
    for directions in [["aa", "aa", "ab", "ba"], ["bb", "bb", "bb", "ab"]] {
        let place = |direction: (usize, &str)| {
            let (id, (from, to)) = (direction.0.to_string(), direction.1.split_at(1));
            Call::place(&mut proxy, &id, phones_at(own), between(from, to))
        };
        let calls = Vec::from_iter(directions.into_iter().enumerate().map(place));
        calls.iter().for_each(Call::check_media);
        assert_eq!(BTreeSet::from_iter(calls.iter().flat_map(|call| call.targets)).len(), 8);
        let fifth = with(offer("4", &description((own, 5004).into(), "")), between("b", "a"));
        assert_ne!(proxy.ask(&fifth).unwrap()["result"], "ok");
        for id in 0..4 {
            assert_eq!(proxy.ask(&delete(&id.to_string())).unwrap()["result"], "ok");
        }
    }
}

/// A B2BUA sends the call back through the relay, as a second call that leaves by `outer`.
fn passes_twice(first: u16, outer: &str) {
    let own = own_address();
    let relay =
        Relay::start(&format!("{} -i a/{own} -i b/{outer} --latch=signalled", on_loopback(first)));
    let (mut proxy, phones) = (relay.proxy(), phones_at(own));
    let mut pass = |request: Value| proxy.ask(&request).unwrap();
    let sdp = |reply: &Value| reply["sdp"].as_str().unwrap().to_owned();
    let middle = pass(with(offer("in", &description(phones[0].address, "")), between("a", "b")));
    let far = pass(with(offer("out", &sdp(&middle)), between("b", "a")));
    let middle = pass(answer("out", &description(phones[1].address, "")));
    let near = pass(answer("in", &sdp(&middle)));
    Call { phones, targets: [near, far].map(|reply| target(&reply, 0).unwrap()) }.check_media();
}

#[test]
fn a_call_that_passes_the_relay_twice_has_media() {
    passes_twice(24_100, &second_address().to_string());
}

#[test]
fn a_call_that_passes_twice_by_an_advertised_address_has_media() {
    passes_twice(24_200, &format!("{}!{}", own_address(), second_address()));
}

#[test]
fn a_phone_on_the_relays_own_address_may_have_a_port_of_its_range() {
    let phones = [24_310, 24_312].map(|port| Phone::new(own_address(), port).unwrap());
    let relay = Relay::plain(24_300, "--port-max=24317");
    let call = Call::place(&mut relay.proxy(), "one", phones, json!({}));
    call.check_media();
    assert!(call.targets.iter().all(|target| target.port() >= 24_314));
}

#[test]
fn a_name_uses_its_first_address_of_each_family_and_shows_the_advertised_one() {
    let (own, second) = (own_address(), second_address());
    let interfaces = format!("-i {own} -i {second} -i ::1 -i out/{own}!203.0.113.9");
    let relay = Relay::start(&format!("{} {interfaces}", on_loopback(24_400)));
    assert!(relay.log().contains(&format!("{second} is not used")));
    let mut proxy = relay.proxy();
    for id in ["one", "two", "three"] {
        assert_eq!(Call::plain(&mut proxy, id).targets.map(|target| target.ip()), [own; 2]);
    }
    let phones = [own, Ipv6Addr::LOCALHOST.into()].map(|address| Phone::new(address, 0).unwrap());
    Call::place(&mut proxy, "six", phones, json!({"address family": "IP6"})).check_media();

    let mut call = Call::place(&mut proxy, "out", phones_at(own), between("default", "out"));
    assert_eq!(call.targets[1].ip(), Ipv4Addr::new(203, 0, 113, 9));
    call.targets[1].set_ip(own);
    call.check_media();
}

#[test]
fn a_base_name_spreads_calls_over_its_suffixes_and_an_alias_is_another_name() {
    let (own, second) = (own_address(), second_address());
    let interfaces = format!("-i pub:1/{own} -i pub:2/{second} -i other=pub:2 -i direct={own}");
    let relay = Relay::start(&format!("{} {interfaces}", on_loopback(24_500)));
    let mut proxy = relay.proxy();
    let mut addresses = |id, more| {
        let call = Call::place(&mut proxy, id, phones_at(own), more);
        call.check_media();
        call.targets.map(|target| target.ip())
    };
    let spread = [addresses("one", json!({})), addresses("two", between("pub", "pub"))];
    assert_eq!(BTreeSet::from_iter(spread.concat()), [own, second].into());
    assert_eq!(addresses("three", between("pub:2", "pub:1")), [second, own]);
    assert_eq!(addresses("four", between("direct", "other")), [own, second]);
}

#[test]
fn two_relays_share_a_host_an_address_and_a_range() {
    let own = own_address();
    let start = |ng: u16| Relay::start(&format!("-n {own}:{ng} -i {own} -m 24610 -M 24625"));
    let relays = [24_600, 24_601].map(start);
    let calls =
        [0, 1, 0, 1].map(|at| Call::plain(&mut relays[at].proxy(), &fastrand::u64(..).to_string()));
    calls.iter().for_each(Call::check_media);
    for relay in &relays {
        let status = relay.json("status");
        assert_eq!((&status["pid"], &status["counters"]["calls"]), (&json!(relay.id()), &json!(2)));
    }
}

#[test]
fn media_that_a_call_sends_to_the_ng_port_is_not_obeyed() {
    let relay = Relay::plain(24_700, "");
    let (mut proxy, phone) = (relay.proxy(), Phone::new(own_address(), 0).unwrap());
    let other = Call::plain(&mut proxy, "other");
    proxy
        .ask(&with(offer("one", &description(phone.address, "")), json!({"direction": []})))
        .unwrap();
    let near = target(&proxy.ask(&answer("one", &description(relay.ng, ""))).unwrap(), 0).unwrap();
    phone.send(near, format!("1 {}", delete("other")).as_bytes()).unwrap();
    wait_for("the drop", || Ok(relay.log().contains("to the ng port").then_some(()))).unwrap();
    other.check_media();
}

/// How often the process's threads have been woken.
fn wakeups(relay: &Relay) -> u64 {
    let of_thread = |thread: fs::DirEntry| {
        let status = fs::read_to_string(thread.path().join("status")).ok()?;
        let counts = status.lines().filter_map(|line| line.split_once("ctxt_switches:"));
        Some(counts.map(|(_, count)| count.trim().parse::<u64>().unwrap()).sum::<u64>())
    };
    fs::read_dir(format!("/proc/{}/task", relay.id()))
        .unwrap()
        .flatten()
        .filter_map(of_thread)
        .sum()
}

/// In clock ticks, of which a second has 100.
fn processor_time(relay: &Relay) -> u64 {
    let stat = fs::read_to_string(format!("/proc/{}/stat", relay.id())).unwrap();
    stat.split(' ').skip(13).take(2).map(|ticks| ticks.parse::<u64>().unwrap()).sum()
}

#[test]
fn on_one_core_it_relays_and_sleeps_while_calls_are_silent() {
    let mut taskset = Command::new("taskset");
    let relay = command(&format!("{} -i {} --latch=anyone", on_loopback(24_800), own_address()));
    taskset.args(["-c", &crate::support::cores(1)[0].to_string()]);
    taskset.arg(relay.get_program()).args(relay.get_args());
    let relay = Relay::spawn(taskset);
    assert!(!relay.log().contains("WARN"));
    let calls = ["one", "two"].map(|id| Call::plain(&mut relay.proxy(), id));

    let (began, woken, used) = (Instant::now(), wakeups(&relay), processor_time(&relay));
    assert_eq!(calls[0].phones[0].hear(Duration::from_secs(1)).unwrap(), None);
    let seconds = began.elapsed().as_secs_f64();
    assert!(((wakeups(&relay) - woken) as f64) < 100.0 * seconds);
    assert!(((processor_time(&relay) - used) as f64) < 10.0 * seconds);
    calls.iter().for_each(Call::check_media);
}
