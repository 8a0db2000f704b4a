//! SRTP, ICE and DTLS as a SIP proxy asks for them, on the simulated clock.

use serde_json::{Value, json};
use tidegate_lab::proxy::with;
use tidegate_srtp::{Sender, Suite};

use super::calling::*;
use super::*;
use crate::srtp::packets::{protect, rtp, unstored_sender};
use crate::srtp::{crypto, keys_of};

const FINGERPRINT: &str = "sha-1 00:01:02:03:04:05:06:07:08:09:0A:0B:0C:0D:0E:0F:10:11:12:13";

fn flags(text: &str) -> Value {
    json!({"rtpp-flags": text})
}

fn plain_sdp(side: usize) -> String {
    description(phone(side, 0), "")
}

fn sdes_sdp(side: usize, key: &str) -> String {
    sdp(phone(side, 0), &format!("m=audio 5004 RTP/SAVP 18|a=crypto:{key}"))
}

/// As a browser writes it before it has any candidate, with video that exists only in the bundle.
fn browser_sdp(fragment: &str, setup: &str) -> String {
    let media = format!(
        "a=group:BUNDLE x y|a=fingerprint:{FINGERPRINT}|m=audio 9 UDP/TLS/RTP/SAVPF 18|a=mid:x|a=rtcp-mux|\
         a=ice-ufrag:{fragment}|a=ice-pwd:the0browsers0own0password|a=setup:{setup}|m=video 0 UDP/TLS/RTP/SAVPF 96|a=mid:y|a=bundle-only"
    );
    sdp(at("0.0.0.0:9"), &media)
}

fn values(reply: &Value, name: &str) -> Vec<String> {
    let prefix = format!("a={name}:");
    lines(reply).split('|').filter_map(|line| Some(line.strip_prefix(&prefix)?.into())).collect()
}

/// Whether a new packet of one side reaches the other. It is encrypted if there is a `sender`.
fn reaches(call: &mut Call, side: usize, sender: Option<&Sender>, sequence: u16) -> bool {
    let plain = rtp(side as u32, sequence, b"a voice");
    let wire = sender.map_or(plain.clone(), |sender| protect(sender, &plain, 0).unwrap());
    let reached = call.domain.packet(call.phones[side], call.target(side, "audio"), &wire);
    call.domain.wait(PTIME);
    reached.is_some_and(|(to, _)| to == call.phones[1 - side])
}

/// Checks that the `secure` side is heard only under this key, and hears the other.
#[track_caller]
fn check_secured(call: &mut Call, secure: usize, key: &str, sequence: u16) {
    let sender = unstored_sender(&keys_of(key));
    let heard = [(secure, Some(&sender)), (1 - secure, None), (secure, None)]
        .map(|(side, sender)| reaches(call, side, sender, sequence));
    assert_eq!(heard, [true, true, false]);
}

#[test]
fn the_flags_of_public_platforms_secure_one_leg() {
    let key = crypto(Suite::AesCm128Sha80, 1);
    for (secure, offer_flags, answer_flags) in [
        (CALLEE, "ICE=force SRTP AVP", "ICE=remove RTP AVP"),
        (CALLER, "flags=loop-protect ICE=remove RTP AVP", "flags=loop-protect ICE=force SRTP AVP"),
        (
            CALLEE,
            "rtcp-mux-offer ICE=force transcode-PCMU transcode-G722 RTP/SAVP",
            "rtcp-mux-offer ICE=remove RTP/AVP",
        ),
        (CALLER, "RTP ICE=remove", "SRTP ICE=remove"),
    ] {
        let mut call = Call::new(plain(1));
        let sdps = [CALLER, CALLEE]
            .map(|side| if side == secure { sdes_sdp(side, &key) } else { plain_sdp(side) });
        call.invite(&sdps[CALLER], flags(offer_flags));
        call.answer(CALLEE, &sdps[CALLEE], flags(answer_flags));
        let [shown, clear] = [secure, 1 - secure].map(|side| lines(&call.told[side]));
        assert!(
            shown.contains(" RTP/SAVP 18|")
                && shown.contains("a=crypto:1 AES_CM_128_HMAC_SHA1_80 "),
            "{shown}"
        );
        assert!(
            clear.contains(" RTP/AVP 18|") && !clear.contains("inline") && !clear.contains("a=ice"),
            "{clear}"
        );
        check_secured(&mut call, secure, &key, 1);
    }
}

#[test]
fn keys_last_through_offers_without_flags_and_through_restarts() {
    let (mut call, key) = (Call::new(plain(1)), crypto(Suite::AesGcm128, 1));
    let sdps = [sdes_sdp(CALLER, &key), plain_sdp(CALLEE)];
    call.invite(&sdps[CALLER], flags("RTP/AVP"));
    let first = values(&call.answer(CALLEE, &sdps[CALLEE], json!({})), "crypto");
    for (offerer, sequence) in [CALLEE, CALLER, CALLEE].into_iter().zip(1..) {
        call.offer(offerer, &sdps[offerer], json!({}));
        call.domain.start_controller();
        call.domain.wait(SECOND);
        call.answer(1 - offerer, &sdps[1 - offerer], json!({}));
        assert_eq!(
            call.told.each_ref().map(|told| values(told, "crypto")),
            [first.clone(), Vec::new()]
        );
        check_secured(&mut call, CALLER, &key, sequence);
    }
    let shown = [
        call.command("query", json!({})).to_string(),
        format!("{:?}", Vec::from_iter(call.domain.controller.sessions(0))),
    ];
    assert!(!shown.concat().contains(&key[key.len() - 20..]));

    // The gateway loses the call, and the controller puts it back with its keys.
    call.domain.disks[0].clear();
    call.domain.start_gateway(0);
    call.domain.wait(5 * SECOND);
    let audit = call.domain.ask_gateway(0, "C=*{AV=ip/*{AT{M}}}").concat();
    assert!(String::from_utf8_lossy(&audit).contains("tgsec/used"));
    check_secured(&mut call, CALLER, &key, 9);
}

#[test]
fn an_answer_that_would_leave_a_secure_leg_in_clear_is_refused() {
    let mut call = Call::new(plain(1));
    call.invite(&plain_sdp(CALLER), flags("RTP/SAVP SDES-only-AEAD_AES_256_GCM"));
    for answered in [
        plain_sdp(CALLEE),
        sdes_sdp(CALLEE, &crypto(Suite::AesCm128Sha80, 1)),
        sdes_sdp(CALLEE, &crypto(Suite::AesGcm256, 1)),
    ] {
        let reply = call.domain.ng(&answer("one", &answered));
        assert!(
            reply["error-reason"].as_str().unwrap().contains("encryption was offered"),
            "{reply}"
        );
    }
    let mut call = Call::new(plain(1));
    call.invite(&plain_sdp(CALLER), json!({}));
    assert_eq!(
        call.domain.ng(&with(answer("one", &plain_sdp(CALLEE)), flags("RTP/SAVP")))["result"],
        "error"
    );
    let reply = call.domain.ng(&answer("one", &plain_sdp(CALLEE).replace("AVP 18", "AVP 8")));
    assert!(reply["error-reason"].as_str().unwrap().contains("does not transcode"), "{reply}");
}

#[test]
fn each_fork_has_its_own_keys_and_a_new_party_learns_none_of_the_old_ones() {
    let (mut call, keys) = (
        Call::new(plain(1)),
        [crypto(Suite::AesCm128Sha80, 1), crypto(Suite::AesGcm256, 2).replacen('1', "2", 1)],
    );
    let offered = values(&call.invite(&plain_sdp(CALLER), flags("RTP/SAVP")), "crypto");
    assert_eq!(values(&call.invite(&plain_sdp(CALLER), flags("RTP/SAVP")), "crypto"), offered);
    for (key, tag) in keys.iter().zip(["b", "c"]) {
        call.answer(CALLEE, &sdes_sdp(CALLEE, key), json!({"to-tag": tag, "SIP-code": 183}));
        check_secured(&mut call, CALLEE, key, 1);
    }
    call.command("delete", json!({"from-tag": "a", "to-tag": "c"}));
    check_secured(&mut call, CALLEE, &keys[0], 2);
    let again = call.offer(
        CALLER,
        &plain_sdp(CALLER),
        json!({"to-tag": "d", "transport-protocol": "RTP/SAVP"}),
    );
    assert!(values(&again, "crypto").iter().all(|key| !offered.contains(key)));
}

#[test]
fn sdes_passes_through_unless_it_is_to_be_encrypted_again() {
    let keys = [1, 2].map(|byte| crypto(Suite::AesCm128Sha80, byte));
    for (flag, passes) in [
        ("", true),
        ("RTP/SAVPF", true),
        ("recrypt", false),
        ("SDES-no-AES_CM_128_HMAC_SHA1_80", false),
    ] {
        let shown = Call::new(plain(1)).invite(&sdes_sdp(CALLER, &keys[0]), flags(flag));
        assert_eq!(values(&shown, "crypto").contains(&keys[0]), passes, "{flag}");
        assert!(!values(&shown, "crypto").is_empty());
    }
}

#[test]
fn a_browser_gets_a_bundle_and_new_credentials_only_for_a_restart() {
    let mut call = Call::new(plain(1));
    let phone_sdp = description(phone(1, 0), "m=video 5006 RTP/AVP 96\r\n");
    let offered =
        lines(&call.invite(&browser_sdp("first", "actpass"), flags("RTP/AVP ICE=remove")));
    assert!(
        !offered.contains("c=IN IP4 0.0.0.0")
            && !offered.contains("m=video 0")
            && !offered.contains("sendonly"),
        "{offered}"
    );
    let first = call.answer(CALLEE, &phone_sdp, json!({}));
    assert_eq!(values(&first, "group"), ["BUNDLE x y"]);
    assert_eq!(
        (values(&first, "setup"), values(&first, "mid")),
        (vec!["passive".into(); 2], vec!["x".into(), "y".into()])
    );
    assert_eq!(call.target(CALLER, "audio"), call.target(CALLER, "video"));
    assert!(!lines(&first).contains(FINGERPRINT));

    let fragment = "a=ice-ufrag:first\r\nm=audio 9 RTP/AVP 0\r\na=mid:x\r\na=candidate:1 1 UDP 1 192.0.2.100 5004 typ host\r\n";
    assert_eq!(call.domain.ng(&offer("one", fragment)), json!({"result": "ok"}));
    for (fragment, is_same) in [("first", true), ("second", false)] {
        call.offer(CALLER, &browser_sdp(fragment, "actpass"), json!({}));
        assert!(
            !lines(&call.told[CALLEE]).contains("SAVP")
                && !lines(&call.told[CALLEE]).contains("a=ice")
        );
        let again = call.answer(CALLEE, &phone_sdp, json!({}));
        assert_eq!(values(&again, "ice-pwd") == values(&first, "ice-pwd"), is_same);
        assert_eq!(values(&again, "fingerprint"), values(&first, "fingerprint"));
    }
}

#[test]
fn the_gateway_gets_the_trickled_candidates_of_a_lite_peer() {
    let mut call = Call::new(plain(1));
    call.invite(&plain_sdp(CALLER), flags("ICE=force"));
    let lite = sdp(
        phone(1, 0),
        "a=ice-lite|m=audio 5004 RTP/AVP 18|a=ice-ufrag:lite|a=ice-pwd:the0peers0own0password",
    );
    call.answer(CALLEE, &lite, json!({}));
    let fragment = "m=audio 9 RTP/AVP 0\r\na=candidate:1 1 UDP 7 198.51.100.77 7000 typ host\r\n";
    assert_eq!(
        call.domain
            .ng(&with(offer("one", fragment), json!({"from-tag": "b", "flags": ["fragment"]})))["result"],
        "ok"
    );
    let audit = call.domain.ask_gateway(0, "C=*{AV=ip/*{AT{M}}}").concat();
    assert!(String::from_utf8_lossy(&audit).contains("a=candidate:1 1 UDP 7 198.51.100.77 7000"));
    call.check([true; 2]);
}

#[test]
fn a_call_flows_as_it_was_while_dtls_is_only_offered() {
    let mut call = Call::established();
    let told = call.told[CALLEE].clone();
    let offered = call.offer(CALLER, &plain_sdp(CALLER), flags("WebRTC"));
    assert!(
        values(&offered, "fingerprint")[0].starts_with("sha-256 ")
            && values(&offered, "setup") == ["actpass"]
    );
    call.told[CALLEE] = told;
    call.check([true; 2]);
    call.answer(CALLEE, &browser_sdp("first", "active").replace("m=video", "a=x"), json!({}));
    call.check([false; 2]);
}

#[test]
fn a_stream_that_is_added_without_flags_is_secured_like_the_first_under_its_own_keys() {
    let video = "m=video 5006 RTP/AVP 96\r\n";
    let mut call = Call::new(plain(1));
    let first = values(&call.invite(&plain_sdp(CALLER), flags("RTP/SAVP")), "crypto");
    let secure = sdes_sdp(CALLEE, &crypto(Suite::AesCm128Sha80, 1));
    call.answer(CALLEE, &secure, json!({}));
    let added = call.offer(CALLER, &(plain_sdp(CALLER) + video), json!({}));
    assert!(!lines(&added).contains("RTP/AVP"), "{added}");
    assert_eq!(values(&added, "crypto").iter().filter(|key| first.contains(key)).count(), 1);

    let mut call = Call::new(plain(1));
    call.invite(&plain_sdp(CALLER), flags("WebRTC"));
    call.answer(CALLEE, &browser_sdp("first", "active").replace("m=video", "a=x"), json!({}));
    let added = call.offer(CALLER, &(plain_sdp(CALLER) + video), json!({}));
    assert_eq!(
        ["fingerprint", "ice-ufrag"].map(|name| values(&added, name).len()),
        [2; 2],
        "{added}"
    );
}

#[test]
fn a_browser_gets_every_line_back_and_keeps_its_address_family() {
    let mut call = Call::new(plain(1));
    let data = "m=application 9 UDP/DTLS/SCTP webrtc-datachannel\r\na=mid:z\r\n";
    let offer = browser_sdp("first", "actpass").replace("BUNDLE x y", "BUNDLE x y z") + data;
    let offered = call.invite(
        &offer.replace("IP4 0.0.0.0", "IP6 2001:db8:a::100"),
        flags("RTP/AVP ICE=remove address-family=IP4"),
    );
    assert!(lines(&offered).contains("|m=application 0 ") && offered["warning"].is_string());
    let answered = call.answer(CALLEE, &plain_sdp(CALLEE), json!({}));
    let port = call.target(CALLER, "audio");
    assert!(port.is_ipv6() && lines(&answered).contains("|m=video 0 "), "{answered}");
    assert_eq!(values(&answered, "mid"), ["x", "y", "z"]);

    assert_eq!(values(&call.offer(CALLEE, &plain_sdp(CALLEE), json!({})), "mid"), ["x", "y", "z"]);
    let answer = offer
        .replace("actpass", "active")
        .replace("a=bundle-only\r\n", "")
        .replace("application 9", "application 0");
    assert_eq!(lines(&call.answer(CALLER, &answer, json!({}))).matches("|m=").count(), 1);
    call.offer(CALLER, &offer, json!({}));
    call.answer(CALLEE, &plain_sdp(CALLEE), json!({}));
    assert_eq!(call.target(CALLER, "audio"), port);

    // A new party needs a new handshake, which only another fingerprint makes a browser start.
    let transfer = call.domain.ng(&with(
        super::offer("one", &plain_sdp(CALLEE)),
        json!({"from-tag": "new", "to-tag": "a", "direction": [], "flags": ["WebRTC"]}),
    ));
    assert_eq!(values(&transfer, "mid"), ["x", "y", "z"]);
    assert_ne!(values(&transfer, "fingerprint"), values(&answered, "fingerprint"));
}
