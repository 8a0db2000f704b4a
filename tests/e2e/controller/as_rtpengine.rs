//! Cases that the comparison with rtpengine has found, on the simulated clock.

use serde_json::json;
use tidegate_controller::LatchPolicy;

use super::calling::*;
use super::*;

/// A new party with this tag takes the place of `side`, and makes the offer.
fn transfer(call: &mut Call, side: usize, tag: &str, other_tag: &str) {
    call.phones[side] = phone(side, tag.as_bytes()[0] - b'a' + 10);
    let tags = || json!({"from-tag": tag, "to-tag": other_tag});
    call.offer(side, &description(call.phones[side], ""), tags());
    call.answer(1 - side, &description(call.phones[1 - side], ""), tags());
    call.check([true; 2]);
}

#[test]
fn a_block_goes_with_its_party_and_not_with_its_side() {
    let mut call = Call::established();
    let fork_answers = |call: &mut Call, nth: u8, tag: &str| {
        call.phones[CALLEE] = phone(1, nth);
        call.answer(CALLEE, &description(call.phones[CALLEE], ""), json!({"to-tag": tag}));
    };
    call.command("block media", json!({"from-tag": "b"}));
    fork_answers(&mut call, 1, "c");
    call.check([true; 2]);
    fork_answers(&mut call, 0, "b");
    call.check([true, false]);

    fork_answers(&mut call, 1, "c");
    call.command("delete", json!({"from-tag": "a", "to-tag": "c"}));
    call.phones[CALLEE] = phone(1, 0);
    call.check([true, false]);
    call.command("unblock media", json!({"from-tag": "b"}));
    call.check([true; 2]);
}

#[test]
fn music_from_a_new_port_is_heard_at_once_when_the_hold_has_no_address() {
    for holder_offers in [true, false] {
        let mut call = Call::established();
        call.phones[CALLER].set_port(6000);
        let held = description(at("0.0.0.0:6000"), "");
        if holder_offers {
            call.offer(CALLER, &held, json!({}));
            call.answer(CALLEE, &description(call.phones[CALLEE], "a=recvonly\r\n"), json!({}));
        } else {
            call.offer(CALLEE, &description(call.phones[CALLEE], ""), json!({}));
            call.answer(CALLER, &held, json!({}));
        }
        assert_eq!(call.send(call.phones[CALLER], CALLER, 5), 5);
        assert_eq!(call.send(call.phones[CALLEE], CALLEE, 5), 0);
    }
}

#[test]
fn an_asymmetric_phone_that_holds_from_the_start_with_no_address_is_heard() {
    let mut call = Call::with_latch(LatchPolicy::Nat);
    call.set_up(&description(at("0.0.0.0:4000"), ""), json!({"flags": ["asymmetric"]}));
    assert_eq!(call.send(call.phones[CALLER], CALLER, 5), 5);
    assert_eq!(call.send(phone(0, 9), CALLER, 5), 0);
}

#[test]
fn a_new_private_address_behind_the_same_edge_proxy_is_followed() {
    let mut call = Call::with_latch(LatchPolicy::Nat);
    let edge = || json!({"received-from": ["IP4", "192.0.2.250"]});
    call.set_up(&description(at("10.0.0.1:4000"), ""), edge());
    call.check([true; 2]);
    call.phones[CALLER] = phone(0, 1);
    call.offer(CALLER, &description(at("10.0.0.2:4000"), ""), edge());
    call.answer(CALLEE, &description(call.phones[CALLEE], ""), json!({}));
    call.check([true; 2]);
}

#[test]
fn a_failed_transfers_delete_needs_no_to_tag_to_leave_the_call() {
    let mut call = Call::established();
    let told = call.told.clone();
    call.offer(CALLEE, &description(phone(1, 5), ""), json!({"from-tag": "c"}));
    call.command("delete", json!({"from-tag": "c"}));
    call.told = told;
    assert_eq!(call.contexts(), 1);
    call.check([true; 2]);
}

#[test]
fn a_bye_ends_every_session_of_a_chain_of_transfers() {
    for tag in ["c", "d"] {
        let mut call = Call::established();
        transfer(&mut call, CALLER, "c", "b");
        transfer(&mut call, CALLEE, "d", "c");
        call.command("delete", json!({"from-tag": tag}));
        assert_eq!(call.contexts(), 0, "{tag}");
    }
}

#[test]
fn a_bye_ends_a_call_that_began_with_a_late_offer_and_was_transferred() {
    let mut call = Call::new(plain(1));
    let direction = json!({"direction": ["core", "access"]});
    call.offer(CALLEE, &description(call.phones[CALLEE], ""), direction);
    call.answer(CALLER, &description(call.phones[CALLER], ""), json!({}));
    transfer(&mut call, CALLER, "c", "b");
    call.command("delete", json!({"from-tag": "b"}));
    assert_eq!(call.contexts(), 0);
}

#[test]
fn the_totals_have_every_number_that_kamailio_reads() {
    let totals = &Call::established().command("delete", json!({"from-tag": "a"}))["totals"];
    for key in ["packets", "bytes", "errors"] {
        assert!(totals["RTP"][key].is_u64() && totals["RTCP"][key].is_u64(), "{totals}");
    }
}
