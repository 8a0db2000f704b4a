//! Streams that are odd, out of place, one-way, or more than the policy gives.

use serde_json::json;
use tidegate_lab::proxy::with;

use super::calling::*;
use super::*;

/// The type of each `m=` line in a reply, with `-` before one that is refused.
fn kinds(reply: &serde_json::Value) -> Vec<String> {
    let kind = |media: &str| {
        let mut words = media.split(' ');
        let (kind, port) = (words.next().unwrap(), words.next().unwrap());
        format!("{}{kind}", if port == "0" { "-" } else { "" })
    };
    lines(reply).split("|m=").skip(1).map(kind).collect()
}

/// Voice as in [`metered`], and video at 250,000 bytes a second in a class of its own.
fn with_video(capacity: u64) -> Call {
    let mut config = metered(1, [1 << 30; 2]);
    let video = Service::new("video".into());
    config.policy.services.push(Service {
        media: Some("video".into()),
        bandwidth: Some(250_000),
        ..video
    });
    config
        .policy
        .links
        .iter_mut()
        .for_each(|link| _ = link.capacity.insert("video".into(), capacity));
    Call::new(Domain::new(config, 1))
}

#[test]
fn an_answer_may_leave_lines_out_or_reorder_them() {
    let offered = "m=image 4002 udptl t38|m=video 4004 RTP/AVP 96|m=audio 5004 RTP/AVP 18";
    for answered in [
        "m=audio 5004 RTP/AVP 18",
        "m=audio 5004 RTP/AVP 18|m=image 0 udptl t38|m=video 0 RTP/AVP 96",
        "m=image 0 udptl t38|m=video 0 RTP/AVP 96|m=audio 5004 RTP/AVP 18|m=text 9 RTP/AVP 98",
    ] {
        let mut call = Call::new(plain(1));
        call.invite(&sdp(phone(0, 0), offered), json!({}));
        call.answer(CALLEE, &sdp(phone(1, 0), answered), json!({}));
        call.check([true; 2]);
        // The callee goes on with its own order.
        let port = call.target(CALLER, "audio");
        call.offer(CALLEE, &description(phone(1, 0), ""), json!({}));
        call.answer(CALLER, &description(phone(0, 0), ""), json!({}));
        assert_eq!(call.target(CALLER, "audio"), port);
        call.check([true; 2]);
    }
}

#[test]
fn streams_of_one_type_are_told_apart_by_mid() {
    let mut call = Call::new(plain(1));
    let offered = "m=audio 4000 RTP/AVP 18|a=mid:music|m=audio 5004 RTP/AVP 18|a=mid:voice";
    let reply = call.invite(&sdp(phone(0, 0), offered), json!({}));
    call.answer(CALLEE, &description(phone(1, 0), "a=mid:voice\r\n"), json!({}));
    let locals = [call.target(CALLER, "audio"), target(&reply, 1).unwrap()];
    assert_eq!(heard(&mut call.domain, pair(0), locals), [true; 2]);
}

#[test]
fn an_odd_stream_gets_port_0_and_the_call_goes_on() {
    for odd in [
        "m=video 70000 RTP/AVP 96",
        "m=video",
        "m=video 4002 RTP/AVP 96|c=IN IP4 233.252.0.1/127",
        "m=video 4002 RTP/AVP 96|c=IN IP4 camera.example",
        "m=video 4002 RTP/AVP 96|c=ATM NSAP 47",
        "m=video 4002 RTP/SAVP 96|a=crypto:1 AES_CM_128_HMAC_SHA1_80 inline:secret",
    ] {
        let mut call = Call::new(plain(1));
        let offered = sdp(phone(0, 0), &format!("{odd}|m=audio 5004 RTP/AVP 18|not SDP|b=AS:x"));
        let reply = call.invite(&offered, json!({"transport-protocol": "RTP/AVP"}));
        assert_eq!(kinds(&reply), ["-video", "audio"], "{odd}");
        assert!(reply["warning"].as_str().unwrap().starts_with("stream 1 gets port 0: "));
        assert!(lines(&reply).contains("|not SDP|") && !lines(&reply).contains("secret"));
        call.answer(
            CALLEE,
            &sdp(phone(1, 0), "m=video 0 RTP/AVP 96|m=audio 5004 RTP/AVP 18"),
            json!({}),
        );
        call.check([true; 2]);
    }
}

#[test]
fn a_count_of_ports_and_more_streams_than_are_relayed_leave_the_voice() {
    for media in [
        "m=audio 5004/2 RTP/AVP 18".into(),
        "m=audio 5004 RTP/AVP 18".to_owned() + &"|m=video 9 RTP/AVP 96".repeat(20),
    ] {
        let mut call = Call::new(plain(1));
        call.set_up(&sdp(phone(0, 0), &media), json!({}));
        let refused = kinds(&call.told[CALLEE]).iter().filter(|kind| *kind == "-video").count();
        assert_eq!(refused, if media.contains("video") { 5 } else { 0 });
        call.check([true; 2]);
    }
}

#[test]
fn a_call_that_would_lose_its_voice_is_refused() {
    let mut domain = plain(1);
    let media = "m=audio 5004 RTP/SAVP 18|m=video 5006 RTP/AVP 96";
    let reply =
        domain.ng(&with(offer("one", &sdp(phone(0, 0), media)), json!({"flags": ["RTP/AVP"]})));
    assert!(reply["error-reason"].as_str().unwrap().contains("no a=crypto or a=fingerprint"));
}

#[test]
fn what_the_policy_has_no_service_or_no_room_for_gets_port_0() {
    let room = "m=audio 5004 RTP/AVP 18|m=video 4002 RTP/AVP 96|m=application 4004 UDP/BFCP *|\
        m=application 4006 RTP/AVP 100|m=text 4008 RTP/AVP 98";
    for (capacity, flags, video, text) in [
        (250_000, json!([]), "video", "-text"),
        (200_000, json!([]), "-video", "-text"),
        (250_000, json!(["emergency"]), "video", "text"),
    ] {
        let mut call = with_video(capacity);
        let expected = ["audio", video, "-application", "-application", text];
        assert_eq!(kinds(&call.invite(&sdp(phone(0, 0), room), json!({"flags": flags}))), expected);
        assert_eq!(kinds(&call.answer(CALLEE, &sdp(phone(1, 0), room), json!({}))), expected);
        call.check([true; 2]);
        if text == "text" {
            let typists = [0, 1].map(|side| (phone(side, 0).ip(), 4008).into());
            let locals = [CALLER, CALLEE].map(|side| call.target(side, "text"));
            assert_eq!(heard(&mut call.domain, typists, locals), [true; 2]);
        }
    }
    let mut call = with_video(200_000);
    call.set_up(&description(phone(0, 0), ""), json!({}));
    let reply =
        call.offer(CALLEE, &description(phone(1, 0), "m=video 4002 RTP/AVP 96\r\n"), json!({}));
    assert_eq!(kinds(&reply), ["audio", "-video"]);
    call.check([true; 2]);
}

#[test]
fn the_policer_covers_the_chosen_codec_whatever_bandwidth_is_declared() {
    for (chosen, rate) in [("8", 11_000), ("18", 6250), ("8|a=ptime:10", 14_000)] {
        let mut call = Call::new(Domain::new(metered(1, [1 << 30; 2]), 1));
        call.invite(&sdp(phone(0, 0), "m=audio 5004 RTP/AVP 18 8|b=AS:26"), json!({}));
        assert_eq!(reserved(&call.domain, "g0"), [11_000; 2]);
        call.answer(
            CALLEE,
            &sdp(phone(1, 0), &format!("m=audio 5004 RTP/AVP {chosen}")),
            json!({}),
        );
        assert_eq!(reserved(&call.domain, "g0"), [rate; 2]);
        // The packets are G.711's.
        for side in [CALLER, CALLEE] {
            assert_eq!(call.send(call.phones[side], side, 200) == 200, chosen != "18");
        }
    }
    let mut call = Call::new(Domain::new(metered(1, [1 << 30; 2]), 1));
    let [offered, answered] = [0, 1].map(|side| sdp(phone(side, 0), "m=audio 5004 RTP/AVP 11"));
    call.invite(&offered, json!({}));
    let warning = call.answer(CALLEE, &answered, json!({}))["warning"].clone();
    assert_eq!(warning, "the codec needs more than the service voice allows");
}

#[test]
fn a_one_way_stream_passes_dtls_zrtp_and_stun_both_ways() {
    let mut call = Call::new(plain(1));
    let media =
        |direction: &str| format!("m=audio 5004 UDP/TLS/RTP/SAVP 8|a=setup:actpass|a={direction}");
    call.invite(&sdp(phone(0, 0), &media("sendonly")), json!({}));
    call.answer(CALLEE, &sdp(phone(1, 0), &media("recvonly")), json!({}));
    for (first_byte, side) in
        [0, 16, 22].into_iter().flat_map(|byte| [(byte, CALLEE), (byte, CALLER)])
    {
        let to = call.target(side, "audio");
        let reached = call.domain.packet(call.phones[side], to, &[first_byte; 40]);
        assert_eq!(reached.unwrap().0, call.phones[1 - side]);
    }
    call.check([true, false]);
}

#[test]
fn an_answer_that_leaves_a_line_out_is_matched_by_its_transport_and_formats() {
    let key = format!("a=crypto:1 AES_CM_128_HMAC_SHA1_80 inline:{}", "A".repeat(40));
    for first in [format!("m=audio 6000 RTP/SAVP 8|{key}"), "m=audio 6000 RTP/AVP 18".into()] {
        let mut call = Call::new(plain(1));
        let [caller, callee] = call.phones;
        let offered = sdp(caller, &format!("{first}|m=audio {} RTP/AVP 8", caller.port()));
        let offered = call.invite(&offered, json!({}));
        let answered = sdp(callee, &format!("m=audio {} RTP/AVP 8", callee.port()));
        call.answer(CALLEE, &answered, json!({}));
        assert_eq!(call.domain.media(callee, target(&offered, 1).unwrap()).unwrap().0, caller);
        assert_eq!(call.send(caller, CALLER, 5), 5);
    }
}

#[test]
fn a_phone_that_answers_t38_with_its_audio_keeps_the_call() {
    let mut call = Call::established();
    let ([caller, callee], told) = (call.phones, call.told[CALLEE].clone());
    call.offer(CALLER, &sdp(caller, "m=audio 0 RTP/AVP 18|m=image 6000 udptl t38"), json!({}));
    let answered = format!("m=audio {} RTP/AVP 18|m=image 0 udptl t38", callee.port());
    call.answer(CALLEE, &sdp(callee, &answered), json!({}));
    call.told[CALLEE] = told;
    call.check([true; 2]);
}
