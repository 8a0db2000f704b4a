//! Dialogues in the forms that Kamailio, OpenSIPS and B2BUAs give them.

use serde_json::{Value, json};
use tidegate_lab::proxy::with;

use super::calling::*;
use super::*;

fn moved(call: &mut Call, side: usize) -> String {
    let port = call.phones[side].port() + 2;
    call.phones[side].set_port(port);
    description(call.phones[side], "")
}

/// As stock Kamailio sends it for a BYE, and for a failed INVITE.
fn delete_from(call: &mut Call, tag: &str) -> Value {
    call.command("delete", json!({"from-tag": tag}))
}

#[test]
fn a_second_offer_in_a_prack_moves_both_ends() {
    for is_kamailio in [true, false] {
        let mut call = Call::new(plain(1));
        let first = description(call.phones[CALLEE], "a=inactive\r\n");
        call.invite(&description(call.phones[CALLER], "a=inactive\r\n"), json!({}));
        call.answer(CALLEE, &first, json!({}));
        for _ in 0..2 {
            let video = "m=video 6000 RTP/AVP 96\r\n";
            let [offered, answered] = [CALLER, CALLEE].map(|side| moved(&mut call, side) + video);
            call.answer(CALLER, &offered, json!({}));
            match is_kamailio {
                true => call.offer(CALLEE, &answered, json!({})),
                false => call.answer(CALLEE, &answered, json!({})),
            };
            assert_eq!(call.send(call.phones[CALLER], CALLER, 5), 5, "before the callee speaks");
            call.check([true; 2]);
            let (camera, to) = ((phone(0, 0).ip(), 6000).into(), call.target(CALLER, "video"));
            assert_eq!(call.domain.media(camera, to).unwrap().0, (phone(1, 0).ip(), 6000).into());
        }
        // RFC 6337 section 3.1.1: the 200 may repeat the first answer, and the caller ignores it.
        call.answer(CALLEE, &first, json!({}));
        call.check([true; 2]);
        delete_from(&mut call, "b");
        assert_eq!(call.contexts(), 0);
    }
}

#[test]
fn early_media_may_move_away_and_back_without_a_new_offer() {
    let mut call = Call::new(plain(1));
    call.invite(&description(call.phones[CALLER], ""), json!({}));
    for nth in [0, 1, 0] {
        call.phones[CALLEE] = phone(1, nth);
        call.answer(CALLEE, &description(phone(1, nth), ""), json!({}));
        call.check([true; 2]);
    }
}

#[test]
fn the_delete_for_a_failed_reinvite_takes_back_only_its_offer() {
    for (side, tag) in [(CALLER, "a"), (CALLEE, "b")] {
        let mut call = Call::established();
        let told = call.told.clone();
        for media in ["m=audio 6000 RTP/AVP 18|m=video 6002 RTP/AVP 96", "m=image 6000 udptl t38"] {
            call.offer(side, &sdp(phone(side, 7), media), json!({}));
            call.domain.start_controller();
            call.domain.wait(SECOND);
            assert_eq!(delete_from(&mut call, tag)["result"], "ok");
            call.told = told.clone();
            call.check([true; 2]);
            assert_eq!(call.domain.controller.sessions_named("one")[0].media.len(), 1);
        }
        // After a challenge it comes again, and succeeds.
        let offered = moved(&mut call, side);
        call.offer(side, &offered, json!({}));
        call.answer(1 - side, &description(call.phones[1 - side], ""), json!({}));
        call.check([true; 2]);
        delete_from(&mut call, tag);
        assert_eq!(call.contexts(), 0);
    }
}

#[test]
fn a_delete_that_is_known_to_be_a_byes_ends_the_call_whatever_is_pending() {
    let deletes = [
        vec![json!({"from-tag": "b"})],
        vec![json!({"from-tag": "a", "delete-delay": 0})],
        vec![json!({"from-tag": "a"}); 2],
    ];
    for deletes in deletes {
        let mut call = Call::established();
        call.offer(CALLER, &description(call.phones[CALLER], ""), json!({}));
        for more in deletes {
            assert_eq!(call.contexts(), 1);
            call.command("delete", more);
        }
        assert_eq!(call.contexts(), 0);
    }
    let mut ringing = Call::new(plain(1));
    ringing.set_up(&description(phone(0, 0), ""), json!({}));
    ringing.invite(&description(phone(0, 0), ""), json!({}));
    delete_from(&mut ringing, "a");
    assert_eq!(ringing.contexts(), 0, "a first INVITE has failed at its second target");
}

#[test]
fn when_both_offer_at_once_each_failure_takes_back_its_own() {
    let mut call = Call::established();
    for side in [CALLER, CALLEE] {
        call.offer(side, &description(phone(side, 7), ""), json!({}));
    }
    for tag in ["a", "b"] {
        delete_from(&mut call, tag);
        call.check([true; 2]);
    }
}

#[test]
fn an_answer_may_have_its_tags_in_either_order() {
    let mut call = Call::new(plain(1));
    call.invite(&description(call.phones[CALLER], ""), json!({}));
    let from_callee = json!({"from-tag": "b", "to-tag": "a"});
    for _provisional_and_final in 0..2 {
        call.answer(CALLEE, &description(call.phones[CALLEE], ""), from_callee.clone());
        call.check([true; 2]);
    }
    let [offered, answered] = [CALLEE, CALLER].map(|side| moved(&mut call, side));
    call.offer(CALLEE, &offered, json!({}));
    call.answer(CALLER, &answered, json!({"from-tag": "a", "to-tag": "b"}));
    assert_eq!(call.send(call.phones[CALLEE], CALLEE, 5), 5);
    call.check([true; 2]);
    call.command("delete", from_callee);
    assert_eq!(call.contexts(), 0);
}

#[test]
fn a_losing_forks_bye_leaves_the_winner() {
    let byes = [
        json!({"from-tag": "loser", "to-tag": "a"}),
        json!({"from-tag": "a", "to-tag": "loser"}),
        json!({"from-tag": "loser"}),
        json!({"from-tag": "loser", "to-tag": "a", "delete-delay": 0}),
    ];
    for (bye, has_codes) in byes.iter().flat_map(|bye| [(bye, true), (bye, false)]) {
        let code = |code: u16| if has_codes { json!({"sip-code": code}) } else { json!({}) };
        let mut call = Call::new(plain(1));
        call.invite(&description(call.phones[CALLER], ""), json!({}));
        call.answer(
            CALLEE,
            &description(phone(1, 3), ""),
            with(code(183), json!({"to-tag": "loser"})),
        );
        call.answer(CALLEE, &description(call.phones[CALLEE], ""), code(200));
        assert_eq!(call.command("delete", bye.clone())["result"], "ok");
        call.check([true; 2]);
        assert_eq!(call.send(phone(1, 3), CALLEE, 100), 0, "{bye}");
        call.command("delete", json!({"from-tag": "b", "to-tag": "a"}));
        assert_eq!(call.contexts(), 0, "{bye}");
    }
}

#[test]
fn the_200_to_an_update_does_not_decide_between_forks() {
    let mut call = Call::new(plain(1));
    let early = || json!({"to-tag": "early"});
    call.invite(&description(call.phones[CALLER], ""), json!({}));
    call.answer(CALLEE, &description(phone(1, 3), ""), with(early(), json!({"sip-code": 183})));
    call.offer(CALLER, &description(call.phones[CALLER], ""), early());
    call.answer(CALLEE, &description(phone(1, 3), ""), with(early(), json!({"sip-code": 200})));
    call.answer(CALLEE, &description(call.phones[CALLEE], ""), json!({"sip-code": 200}));
    call.check([true; 2]);
}

#[test]
fn a_b2bua_may_put_a_new_party_in_either_ones_place() {
    for (stays, offerer) in [(CALLER, CALLER), (CALLER, CALLEE), (CALLEE, CALLER), (CALLEE, CALLEE)]
    {
        let mut call = Call::new(plain(1));
        call.invite(&description(call.phones[CALLER], ""), json!({}));
        call.answer(CALLEE, &description(call.phones[CALLEE], ""), json!({"sip-code": 200}));
        call.check([true; 2]);
        let (leaves, mut tags) = (1 - stays, ["a", "b"]);
        let (old, old_tag) = (call.phones[leaves], tags[leaves]);
        (call.phones[leaves], tags[leaves]) = (phone(leaves, 5), "c");
        let both = || json!({"from-tag": tags[offerer], "to-tag": tags[1 - offerer]});
        call.offer(offerer, &description(call.phones[offerer], ""), both());
        call.answer(1 - offerer, &description(call.phones[1 - offerer], ""), both());
        call.check([true; 2]);
        assert_eq!(call.send(old, leaves, 100), 0, "{stays} {offerer}");

        if offerer == CALLER {
            delete_from(&mut call, old_tag);
            call.check([true; 2]);
        }
        delete_from(&mut call, tags[stays]);
        assert_eq!(call.contexts(), 0, "{stays} {offerer}");
    }
}

#[test]
fn a_transfer_that_fails_leaves_the_call() {
    for tags in [json!({"from-tag": "a", "to-tag": "c"}), json!({"from-tag": "c", "to-tag": "a"})] {
        let mut call = Call::established();
        let (told, side) = (call.told.clone(), usize::from(tags["from-tag"] == "c"));
        call.offer(side, &description(phone(side, 5), ""), tags.clone());
        call.command("delete", tags);
        call.told = told;
        call.check([true; 2]);
        assert_eq!(call.contexts(), 1);
    }
}

#[test]
fn the_operators_limits_on_a_calls_life_apply() {
    let mut domain = plain(1);
    let limits = options(|options| {
        (options.offer_timeout, options.final_timeout) = (Some(5 * SECOND), Some(20 * SECOND));
        options.delete_delay = 2 * SECOND;
    });
    domain.controller.set_ng_options(limits);
    domain.ng(&offer("unanswered", &description(phone(0, 0), "")));
    let [long, deleted] = [("long", 1), ("deleted", 2)].map(|(id, nth)| call(&mut domain, id, nth));
    domain.ng(&tidegate_lab::proxy::delete("deleted"));
    assert_eq!(heard(&mut domain, pair(2), deleted), [true; 2]);
    for (seconds, left) in [(1, 3), (2, 2), (3, 1), (13, 1), (2, 0)] {
        assert_eq!(heard(&mut domain, pair(1), long), [true; 2]);
        domain.wait(seconds * SECOND);
        assert_eq!(contexts(&domain), [left]);
    }
    let totals = &domain.ng(&json!({"command": "statistics"}))["statistics"]["totalstatistics"];
    let causes = ["offertimeoutsessions", "regularterminatedsessions", "finaltimeoutsessions"];
    assert_eq!(causes.map(|name| &totals[name]), [1; 3]);
}

#[test]
fn a_call_goes_on_after_two_seconds_without_carrier_and_after_a_step_of_the_clock() {
    let mut call = Call::established();
    call.domain.set_carrier(0, 0, false);
    call.domain.wait(2 * SECOND);
    call.domain.set_carrier(0, 0, true);
    call.check([true; 2]);

    let started = call.domain.controller.sessions_named("one")[0].started;
    let later = std::time::UNIX_EPOCH + Duration::from_millis(started) + 7200 * SECOND;
    call.domain.controller.set_wall_clock(call.domain.now, later);
    call.check([true; 2]);
    delete_from(&mut call, "a");
    let ended = call.domain.outputs.iter().find_map(|output| match output {
        tidegate_controller::Output::Usage(usage) => usage.ended,
        _ => None,
    });
    assert_eq!((ended.unwrap() - started) / 1000, 7200);
}

#[test]
fn a_fork_answers_the_first_offer_whatever_was_agreed_with_another() {
    let video = "m=video 6000 RTP/AVP 96\r\n";
    let (caller, loser) = (phone(0, 0), phone(1, 3));
    let with_loser = |from: &str, to: &str| json!({"from-tag": from, "to-tag": to});
    type Exchange<'a> = &'a dyn Fn(&mut Call);
    let exchanges: [Exchange<'_>; 4] = [
        &|call| {
            call.offer(CALLEE, &description(loser, "a=sendonly\r\n"), with_loser("c", "a"));
            call.answer(CALLER, &description(caller, "a=recvonly\r\n"), with_loser("c", "a"));
        },
        &|call| {
            call.offer(CALLER, &description(caller, "a=inactive\r\n"), with_loser("a", "c"));
            call.answer(CALLEE, &description(loser, "a=inactive\r\n"), with_loser("a", "c"));
        },
        &|call| {
            let no_video = "m=video 0 RTP/AVP 96\r\n";
            call.offer(CALLER, &(description(phone(0, 5), "") + no_video), with_loser("a", "c"));
            call.answer(CALLEE, &(description(loser, "") + no_video), with_loser("a", "c"));
        },
        &|call| {
            call.answer(CALLER, &description(caller, "a=recvonly\r\n"), with_loser("a", "c"));
            call.answer(CALLEE, &description(loser, "a=sendonly\r\n"), with_loser("a", "c"));
        },
    ];
    for (nth, exchange) in exchanges.into_iter().enumerate() {
        for has_rung_before in [false, true] {
            println!("exchange {nth}, has rung before: {has_rung_before}");
            let mut call = Call::new(plain(1));
            let answered = description(call.phones[CALLEE], "") + video;
            let offered = call.invite(&(description(caller, "") + video), json!({}));
            let answered_early =
                has_rung_before.then(|| call.answer(CALLEE, &answered, json!({"sip-code": 183})));
            let early = with(with_loser("a", "c"), json!({"sip-code": 183}));
            call.answer(CALLEE, &(description(loser, "") + video), early);
            exchange(&mut call);
            call.domain.start_controller();
            call.domain.wait(SECOND);
            if let Some(reply) = answered_early {
                call.command("query", with(with_loser("a", "b"), json!({"sip-code": 200})));
                call.told[CALLER] = reply;
            } else {
                call.answer(CALLEE, &answered, json!({"sip-code": 200}));
            }
            call.told[CALLEE] = offered;
            assert_eq!(call.send(call.phones[CALLEE], CALLEE, 5), 5, "before the caller speaks");
            call.check([true; 2]);
            let (camera, to) = ((caller.ip(), 6000).into(), call.target(CALLER, "video"));
            assert_eq!(call.domain.media(camera, to).unwrap().0, (phone(1, 0).ip(), 6000).into());
        }
    }
}

#[test]
fn a_bye_ends_the_call_long_after_an_offer_that_was_never_answered() {
    let mut call = Call::established();
    call.offer(CALLER, &description(call.phones[CALLER], ""), json!({}));
    for _ in 0..22 {
        call.domain.wait(10 * SECOND);
        call.check([true; 2]);
    }
    delete_from(&mut call, "a");
    assert_eq!(call.contexts(), 0);
}
