//! Latching over ng: whom the gateway hears and sends to, as phones and their NATs really behave.

use serde_json::{Value, json};
use tidegate_controller::LatchPolicy::{self, Anyone, Nat, Signalled};

use super::calling::*;
use super::*;

const HIDDEN: &str = "192.168.1.2:4000";
const STRANGER: &str = "192.0.2.66:6666";

fn from_nat() -> Value {
    json!({"received-from": ["IP4", "192.0.2.130"]})
}

/// The caller shows a private address, and its media comes from `source`.
fn behind_nat(latch: LatchPolicy, source: &str, more: Value) -> Call {
    let mut call = Call::with_latch(latch);
    call.phones[CALLER] = at(source);
    call.set_up(&description(at(HIDDEN), ""), more);
    call
}

#[test]
fn a_hidden_phone_is_found_by_its_signalling_or_else_as_the_setting_allows() {
    let trusting = json!({"flags": ["trust-address"], "received-from": ["IP4", "192.0.2.130"]});
    let edge_proxy = json!({"received-from": ["IP4", "192.0.2.9"]});
    for (what, source, more, is_signalled) in [
        ("plain", "192.0.2.130:7000", from_nat(), true),
        ("trust-address", "192.0.2.130:7000", trusting, true),
        ("a routed private network", HIDDEN, from_nat(), true),
        ("no received-from", "192.0.2.130:7000", json!({}), false),
        ("an edge proxy", "192.0.2.130:7000", edge_proxy, false),
        ("a pool of addresses", "192.0.2.131:7000", from_nat(), false),
    ] {
        for latch in [Signalled, Nat, Anyone] {
            println!("{what}, {latch:?}");
            behind_nat(latch, source, more.clone()).check([is_signalled || latch != Signalled; 2]);
        }
    }
}

#[test]
fn a_public_phone_is_spoken_for_by_anyone_only_under_that_setting() {
    for latch in [Signalled, Nat, Anyone] {
        let mut call = Call::with_latch(latch);
        call.set_up(&description(call.phones[CALLER], ""), json!({}));
        assert_eq!(call.send(at(STRANGER), CALLER, 5), if latch == Anyone { 5 } else { 0 });
        call.check([true; 2]);
        assert_eq!(call.send(at(STRANGER), CALLER, 5), 0);
    }
}

#[test]
fn a_reinvite_without_received_from_keeps_the_way_through_the_nat() {
    for source in ["192.0.2.130:4000", "192.0.2.130:7000"] {
        let mut call = behind_nat(Signalled, source, from_nat());
        call.check([true; 2]);
        call.offer(CALLER, &description(at(HIDDEN), ""), json!({}));
        call.answer(CALLEE, &description(call.phones[CALLEE], ""), json!({}));
        assert_eq!(call.send(call.phones[CALLEE], CALLEE, 5), 5, "before the phone speaks again");
        call.check([true; 2]);
    }
}

#[test]
fn a_nat_that_rebinds_is_followed_after_a_second() {
    for mut call in [Call::established(), behind_nat(Nat, "192.0.2.130:7000", json!({}))] {
        call.check([true; 2]);
        call.phones[CALLER].set_port(4777);
        assert!((50..=60).contains(&call.send(call.phones[CALLER], CALLER, 100)));
        call.check([true; 2]);
    }
}

#[test]
fn a_nat_may_choose_another_port_during_a_hold() {
    let mut call = Call::established();
    for direction in ["a=inactive\r\n", ""] {
        call.domain.wait(2 * SECOND);
        call.offer(CALLER, &description(phone(0, 0), direction), json!({}));
        call.answer(CALLEE, &description(phone(1, 0), direction), json!({}));
    }
    call.phones[CALLER].set_port(7000);
    assert_eq!(call.send(call.phones[CALLER], CALLER, 5), 5);
    call.check([true; 2]);
}

#[test]
fn a_new_port_that_only_listens_gets_the_media_at_once_and_keeps_it() {
    let mut call = Call::established();
    let old = call.phones[CALLEE];
    call.phones[CALLEE].set_port(5002);
    call.offer(CALLEE, &description(call.phones[CALLEE], ""), json!({}));
    call.answer(CALLER, &description(call.phones[CALLER], ""), json!({}));
    for _ in 0..3 {
        assert_eq!(call.send(call.phones[CALLER], CALLER, 5), 5);
        call.send(old, CALLEE, 60);
    }
    call.check([true; 2]);
}

#[test]
fn a_stray_packet_after_a_hold_does_not_take_the_call() {
    let mut call = Call::established();
    for [offered, answered] in [["a=sendonly\r\n", "a=recvonly\r\n"], ["", ""]] {
        call.offer(CALLER, &description(phone(0, 0), offered), json!({}));
        call.answer(CALLEE, &description(phone(1, 0), answered), json!({}));
    }
    for pause in [Duration::ZERO, 2 * SECOND] {
        assert_eq!(call.send(call.phones[CALLEE], CALLEE, 20), 20);
        call.domain.wait(pause);
        call.send((phone(1, 0).ip(), 5600).into(), CALLEE, 1);
        assert_eq!(call.send(call.phones[CALLER], CALLER, 5), 5);
    }
}

#[test]
fn a_stranger_neither_takes_nor_hears_a_call_even_while_its_phone_is_mute() {
    for latch in [Nat, Anyone] {
        for more in [from_nat(), json!({})] {
            let mut call = behind_nat(latch, "192.0.2.130:7000", more.clone());
            call.check([true; 2]);
            for _ in 0..2 {
                assert_eq!(call.send(at(STRANGER), CALLER, 150), 0);
                assert_eq!(call.send(call.phones[CALLEE], CALLEE, 5), 5);
                call.offer(CALLER, &description(at(HIDDEN), ""), more.clone());
                call.answer(CALLEE, &description(call.phones[CALLEE], ""), json!({}));
            }
        }
    }
}

#[test]
fn a_stranger_that_keeps_sending_does_not_get_the_call_when_its_phone_moves() {
    for more in [from_nat(), json!({})] {
        let mut call = behind_nat(Nat, "192.0.2.130:7000", more.clone());
        call.check([true; 2]);
        call.offer(CALLER, &description(at("192.168.1.2:4002"), ""), more);
        call.answer(CALLEE, &description(call.phones[CALLEE], ""), json!({}));
        assert_eq!(call.send(at(STRANGER), CALLER, 10), 0);
        call.phones[CALLER].set_port(7002);
        assert_eq!(call.send(call.phones[CALLER], CALLER, 5), 5);
        call.check([true; 2]);
    }
}

#[test]
fn an_asymmetric_end_is_heard_from_elsewhere_and_sent_to_its_sdp() {
    for latch in [Signalled, Nat, Anyone] {
        for flags in [json!({"flags": ["asymmetric"]}), json!({"endpoint-learning": "off"})] {
            let mut call = Call::with_latch(latch);
            call.set_up(&description(call.phones[CALLER], ""), flags);
            let heard = call.send(at("192.0.2.3:4500"), CALLER, 5);
            assert_eq!(heard, if latch == Signalled { 0 } else { 5 });
            assert_eq!(call.send(call.phones[CALLEE], CALLEE, 5), 5);
            assert_eq!(call.send((phone(0, 0).ip(), 9000).into(), CALLER, 5), 5);
            assert_eq!(call.send(call.phones[CALLEE], CALLEE, 5), 5);
        }
    }
}

#[test]
fn flags_narrow_and_widen_who_may_take_a_silent_phones_place() {
    for (flag, moved, is_followed) in [
        ("symmetric", "192.0.2.130:7002", true),
        ("strict-source", "192.0.2.130:7002", false),
        ("symmetric", "192.0.2.140:7002", false),
        ("media-handover", "192.0.2.140:7002", true),
    ] {
        let mut call = behind_nat(Nat, "192.0.2.130:7000", json!({"flags": [flag]}));
        call.check([true; 2]);
        call.domain.wait(2 * SECOND);
        call.phones[CALLER] = at(moved);
        call.check([is_followed; 2]);

        call.offer(CALLER, &description(at(HIDDEN), ""), json!({"flags": ["reset"]}));
        call.answer(CALLEE, &description(call.phones[CALLEE], ""), json!({}));
        call.domain.wait(2 * SECOND);
        call.check([true; 2]);
    }
}

#[test]
fn nat_wait_sends_nothing_until_the_phone_has() {
    let mut call = Call::new(plain(1));
    call.set_up(&description(call.phones[CALLER], ""), json!({"flags": ["NAT-wait"]}));
    assert_eq!(call.send(call.phones[CALLEE], CALLEE, 5), 0);
    call.check([true; 2]);
}

#[test]
fn the_ways_to_a_hidden_phone_outlast_both_restarts() {
    let mut call = behind_nat(Signalled, "192.0.2.130:7000", from_nat());
    call.check([true; 2]);
    call.domain.start_gateway(0);
    call.domain.start_controller();
    call.domain.wait(3 * SECOND);
    call.offer(CALLER, &description(at(HIDDEN), ""), json!({}));
    call.answer(CALLEE, &description(call.phones[CALLEE], ""), json!({}));
    assert_eq!(call.send(call.phones[CALLEE], CALLEE, 5), 5);
    call.phones[CALLER].set_port(7002);
    call.check([true; 2]);
}

#[test]
fn a_session_refresh_through_another_proxy_leaves_the_source_alone() {
    let through = |address: &str| json!({"received-from": ["IP4", address]});
    let trusting = json!({"flags": ["trust-address"], "received-from": ["IP4", "192.0.2.130"]});
    for (first, second) in [
        (from_nat(), through("192.0.2.9")),
        (through("192.0.2.9"), from_nat()),
        (through("192.0.2.9"), through("192.0.2.10")),
        (json!({}), through("192.0.2.9")),
        (from_nat(), trusting.clone()),
        (trusting, from_nat()),
    ] {
        println!("{first}, then {second}");
        let mut call = behind_nat(Nat, "192.0.2.130:7000", first);
        call.check([true; 2]);
        call.offer(CALLER, &description(at(HIDDEN), ""), second);
        call.answer(CALLEE, &description(call.phones[CALLEE], ""), json!({}));
        assert_eq!(call.send(at(STRANGER), CALLER, 5), 0);
        assert_eq!(call.send(call.phones[CALLEE], CALLEE, 5), 5, "before the phone speaks again");
        call.check([true; 2]);
    }
}

/// A call whose caller is replaced under the same tag, as a B2BUA does, by a phone behind another NAT.
/// It also gives the former caller's source.
fn transferred(more: Value) -> (Call, SocketAddr) {
    let mut call = behind_nat(Nat, "192.0.2.130:7000", from_nat());
    call.check([true; 2]);
    let former = std::mem::replace(&mut call.phones[CALLER], at("192.0.2.140:7100"));
    call.offer(CALLER, &description(at("192.168.7.7:4100"), ""), more);
    call.answer(CALLEE, &description(call.phones[CALLEE], ""), json!({}));
    (call, former)
}

#[test]
fn a_replaced_party_that_goes_on_sending_does_not_get_the_call_back() {
    for received_from in ["192.0.2.140", "192.0.2.9"] {
        let (mut call, former) = transferred(json!({"received-from": ["IP4", received_from]}));
        call.check([true; 2]);
        assert_eq!(call.send(former, CALLER, 150), 0, "while its successor is mute");
        assert_eq!(call.send(call.phones[CALLEE], CALLEE, 5), 5);
        call.check([true; 2]);
    }
}

#[test]
fn a_replaced_party_gives_way_to_a_successor_that_starts_late() {
    for (received_from, pause) in [("192.0.2.140", Duration::ZERO), ("192.0.2.9", 2 * SECOND)] {
        let (mut call, former) = transferred(json!({"received-from": ["IP4", received_from]}));
        call.send(former, CALLER, 100);
        call.domain.wait(pause);
        call.check([true; 2]);
    }
}

#[test]
fn a_phone_that_keeps_its_mapping_under_a_new_address_is_safe_from_strangers_again() {
    let (mut call, former) = transferred(json!({}));
    call.phones[CALLER] = former;
    call.send(former, CALLER, 50 * 35);
    call.domain.wait(2 * SECOND);
    assert_eq!(call.send(at(STRANGER), CALLER, 10), 0);
    call.check([true; 2]);
}

#[test]
fn a_party_that_comes_back_is_followed_again() {
    let (mut call, former) = transferred(json!({"received-from": ["IP4", "192.0.2.140"]}));
    call.check([true; 2]);
    let leaving = std::mem::replace(&mut call.phones[CALLER], former);
    call.offer(CALLER, &description(at(HIDDEN), ""), from_nat());
    call.answer(CALLEE, &description(call.phones[CALLEE], ""), json!({}));
    call.domain.wait(SECOND);
    call.send(leaving, CALLER, 5);
    call.check([true; 2]);
}

#[test]
fn addresses_that_only_a_local_network_routes_count_as_private() {
    for hidden in ["100.64.1.2", "192.0.0.4", "169.254.3.3", "198.18.0.1", "240.0.0.7"] {
        let mut call = Call::with_latch(Nat);
        call.phones[CALLER] = at("192.0.2.130:7000");
        call.set_up(&description(at(&format!("{hidden}:4000")), ""), json!({}));
        call.check([true; 2]);
    }
}
