//! SIP's less plain dialogues, over ng.

use serde_json::{Value, json};
use tidegate_lab::proxy::{delete, with};

use super::*;

/// A call from access to access through the core: each message passes the proxy twice.
#[test]
fn a_call_that_passes_twice_is_heard_and_can_be_changed_from_either_end() {
    for branches in [["", ""], ["x", "y"]] {
        let mut domain = plain(1);
        let mut phones = [phone(0, 0), phone(0, 1)];
        let twice = |domain: &mut Domain, request: Value, more: [Value; 2]| {
            let passed = more.into_iter().fold(request.clone(), |sdp, more| {
                domain.ng(&with(with(request.clone(), more), json!({"sdp": sdp["sdp"]})))
            });
            target(&passed, 0).unwrap()
        };
        let pass = |at: usize| json!({"via-branch": branches[at], "direction": ([["access", "core"], ["core", "access"]][at])});
        let far = twice(&mut domain, offer("one", &description(phones[0], "")), [0, 1].map(pass));
        for _provisional_and_final in 0..2 {
            let near =
                twice(&mut domain, answer("one", &description(phones[1], "")), [1, 0].map(pass));
            assert_eq!(heard(&mut domain, phones, [near, far]), [true; 2]);
        }
        for (side, tags) in [["a", "b"], ["b", "a"]].into_iter().enumerate() {
            let tags = || {
                [(); 2].map(|()| json!({"from-tag": tags[0], "to-tag": tags[1], "direction": []}))
            };
            phones[side] = phone(0, 5 + side as u8);
            let mut locals = [far; 2];
            locals[1 - side] =
                twice(&mut domain, offer("one", &description(phones[side], "")), tags());
            locals[side] =
                twice(&mut domain, answer("one", &description(phones[1 - side], "")), tags());
            heard(&mut domain, phones, locals);
            assert_eq!((heard(&mut domain, phones, locals), locals[1]), ([true; 2], far));
        }
        for left in [1, 0] {
            domain.ng(&with(delete("one"), json!({"to-tag": "b"})));
            assert_eq!(contexts(&domain), [left]);
        }
    }
}

#[test]
fn a_call_may_ring_long_and_the_fork_that_wins_keeps_it() {
    let mut config = Domain::config(1);
    config.ng.media_timeout = 2 * SECOND;
    let mut domain = Domain::new(config, 1);
    let far = target(&domain.ng(&offer("one", &description(phone(0, 0), ""))), 0).unwrap();
    let respond = |domain: &mut Domain, nth: u8, code: u16| {
        let more = json!({"to-tag": nth.to_string(), "sip-code": code});
        target(&domain.ng(&with(answer("one", &description(phone(1, nth), "")), more)), 0).unwrap()
    };
    let near = respond(&mut domain, 1, 180);
    domain.wait(8 * SECOND);
    for (nth, code) in [(0, 200), (1, 183), (2, 200)] {
        assert_eq!(respond(&mut domain, nth, code), near);
        assert_eq!(heard(&mut domain, pair(0), [near, far]), [true; 2]);
    }
    domain.ng(&with(delete("one"), json!({"to-tag": "2"})));
    assert_eq!(heard(&mut domain, pair(0), [near, far]), [true; 2]);
    domain.wait(5 * SECOND);
    assert_eq!(contexts(&domain), [0]);
}

#[test]
fn an_answer_belongs_to_the_offer_of_its_tags() {
    let mut domain = plain(1);
    let locals = call(&mut domain, "one", 0);
    let from_b = || json!({"from-tag": "b", "to-tag": "a", "direction": []});
    let repeated = answer("one", &description(phone(1, 0), ""));
    domain.ng(&with(offer("one", &description(phone(1, 1), "")), from_b()));
    assert_eq!(target(&domain.ng(&repeated), 0).unwrap(), locals[0]);
    assert_eq!(heard(&mut domain, pair(0), locals), [true; 2]);
    domain.ng(&with(answer("one", &description(phone(0, 0), "")), from_b()));
    assert_eq!(target(&domain.ng(&repeated), 0).unwrap(), locals[0]);
    heard(&mut domain, [phone(0, 0), phone(1, 1)], locals);
    assert_eq!(heard(&mut domain, [phone(0, 0), phone(1, 1)], locals), [true; 2]);
}

#[test]
fn a_change_that_cannot_be_had_is_refused_at_its_offer() {
    let mut domain = Domain::new(metered(1, [15_000; 2]), 1);
    let (locals, sdp) = (call(&mut domain, "one", 0), description(phone(0, 0), ""));
    for (more, reason) in [
        (json!({"sdp": sdp.replace("audio 5004 RTP/AVP 18", "image 5004 udptl t38")}), "image"),
        (json!({"sdp": sdp.clone() + "b=AS:128\r\n"}), "no room"),
        (json!({"address-family": "IP6"}), "address-family"),
    ] {
        let reply = domain.ng(&with(with(offer("one", &sdp), json!({"to-tag": "b"})), more));
        assert!(reply["error-reason"].as_str().unwrap().contains(reason), "{reply}");
        assert_eq!(heard(&mut domain, pair(0), locals), [true; 2]);
    }
}

#[test]
fn an_offer_takes_the_family_that_the_far_realm_has() {
    let mut domain = plain(1);
    domain.core_has_ipv6 = false;
    domain.disks[0].clear();
    domain.start_gateway(0);
    domain.wait(SECOND);
    let caller = "[2001:db8:a::100]:5004".parse().unwrap();
    let far = target(&domain.ng(&offer("one", &description(caller, ""))), 0).unwrap();
    let near = target(&domain.ng(&answer("one", &description(phone(1, 0), ""))), 0).unwrap();
    assert_eq!(
        (heard(&mut domain, [caller, phone(1, 0)], [near, far]), contexts(&domain)),
        ([true; 2], vec![1])
    );
}

#[test]
fn a_final_response_without_sdp_gives_its_fork_the_media() {
    let mut domain = plain(1);
    let far = target(&domain.ng(&offer("one", &description(phone(0, 0), ""))), 0).unwrap();
    let [near, ..] = [1, 0, 2].map(|nth| {
        let more = json!({"to-tag": nth.to_string(), "sip-code": 183});
        target(&domain.ng(&with(answer("one", &description(phone(1, nth), "")), more)), 0).unwrap()
    });
    domain.ng(&json!({"command": "query", "call-id": "one", "from-tag": "0", "to-tag": "a", "sip-code": "200"}));
    assert_eq!(heard(&mut domain, pair(0), [near, far]), [true; 2]);
}
