//! What ng's keys, flags and further commands do to the SDP and to the media.

use serde_json::{Value, json};
use tidegate_lab::proxy::with;

use super::calling::*;
use super::*;

const RICH: &str = "m=audio 5004 RTP/AVPF 96 8 18 101|a=rtpmap:96 opus/48000/2|a=fmtp:96 stereo=1|\
    a=rtcp-fb:96 nack|a=rtpmap:101 telephone-event/8000|a=extmap:1 urn:a|a=extmap:2 urn:b|a=ptime:20";

/// The lines of the rewritten offer from its `m=` on, with `P` for the gateway's port.
fn offered(media: &str, flags: &str) -> String {
    let mut call = Call::new(plain(1));
    let offered = call.invite(&sdp(phone(0, 0), media), json!({"rtpp-flags": flags}));
    let format =
        lines(&offered).split("|m=").nth(1).unwrap().split([' ', '|']).nth(3).unwrap().to_owned();
    call.answer(
        CALLEE,
        &description(phone(1, 0), "").replace("AVP 18", &format!("AVP {format}")),
        json!({}),
    );
    call.check([true; 2]);
    let port = call.target(CALLEE, "audio").port();
    let text = lines(&call.told[CALLEE]).replace(&port.to_string(), "P");
    text.split_once("t=0 0|").unwrap().1.replace(&(port + 1).to_string(), "P+1")
}

fn origin(reply: &Value) -> String {
    lines(reply).split('|').skip(1).take(2).collect::<Vec<_>>().join("|")
}

#[test]
fn harmless_flags_give_a_call_and_no_warning() {
    for more in [
        json!({"flags": ["loop-protect", "symmetric-codecs", "generate-mid", "strip-extmap"]}),
        json!({"flags": ["original-sendrecv", "reset", "port latching", "no-redis-update"]}),
        json!({"replace": ["sdp-version", "origin-full", "session-name", "session-connection"]}),
        json!({"rtpp-flags": "replace-origin ICE=remove RTP AVP label=caller metadata=a:1|b:2"}),
        json!({"transport protocol": "RTP/AVP", "DTLS": "off", "ICE": "remove", "rtcp-mux": ["demux"], "flags": ["SDES-no"]}),
        json!({"endpoint-learning": "heuristic", "record call": "no", "sip-message-type": "sip_request"}),
    ] {
        let mut call = Call::new(plain(1));
        call.invite(&description(phone(0, 0), ""), more.clone());
        call.answer(CALLEE, &description(phone(1, 0), ""), more.clone());
        assert_eq!(
            call.told.each_ref().map(|reply| &reply["warning"]),
            [&Value::Null; 2],
            "{more}"
        );
        call.check([true; 2]);
    }
}

#[test]
fn what_is_safe_to_go_without_gets_a_warning_unless_the_operator_refuses_it() {
    for (more, said) in [
        (json!({"codec": {"transcode": ["PCMA"]}}), "no transcoding"),
        (json!({"flags": ["codec-transcode-all"]}), "no transcoding"),
        (json!({"ICE": "force-relay"}), "all media goes through the gateway"),
        (json!({"DTLS-fingerprint": "sha-1"}), "has SHA-256 fingerprints"),
        (json!({"flags": ["\u{1b}[2J"]}), "'\\u{1b}[2J' is not supported"),
        (json!({"colour": "red"}), "no such key or flag"),
    ] {
        let mut call = Call::new(plain(1));
        call.set_up(&description(phone(0, 0), ""), more.clone());
        assert!(call.told[CALLEE]["warning"].as_str().unwrap().contains(said), "{more}");
        assert!(lines(&call.told[CALLEE]).ends_with(" RTP/AVP 18|"));
        assert!(call.domain.controller.counters().contains(&("ng_warnings", 1)));
        call.check([true; 2]);

        call.domain
            .controller
            .set_ng_options(options(|options| options.refuses_unsupported = true));
        let reply =
            call.domain.ng(&with(offer("two", &description(phone(0, 1), "")), more.clone()));
        assert!(reply["error-reason"].as_str().unwrap().contains(said), "{more}");
        call.command("delete", more);
        assert_eq!(call.contexts(), 0);
    }
}

#[test]
fn what_could_leak_media_or_lose_a_recording_or_a_block_is_refused() {
    let mut domain = plain(1);
    for flags in [
        "record-call",
        "record-call=yes",
        "SRTP passthrough",
        "RTP/SAVPF SDES-off DTLS=off",
        "transport-protocol=X",
        "OSRTP=[offer]",
        "block-DTMF",
        "DTMF-security=tone",
        "media-echo=forward",
        "template=secure",
    ] {
        let reply = domain
            .ng(&with(offer("one", &description(phone(0, 0), "")), json!({"rtpp-flags": flags})));
        assert_eq!(reply["result"], "error", "{flags}");
    }
    let mut call = Call::established();
    for command in ["start recording", "block DTMF", "play media", "subscribe request", "dance"] {
        assert!(
            call.command(command, json!({}))["error-reason"].as_str().unwrap().contains(command)
        );
    }
    assert!(call.command("stop recording", json!({}))["warning"].is_string());
    assert_eq!((contexts(&domain), call.contexts()), (vec![0], 1));
}

#[test]
fn codecs_are_stripped_and_ordered_with_their_attributes() {
    for (flags, formats) in [
        ("codec-strip-opus", "8 18 101"),
        ("codec-strip=opus/16000 codec-mask-18", "96 8 101"),
        ("codec-strip-all codec-except-G729 codec-except-pcma", "8 18"),
        ("codec=[offer=[G729 PCMA]]", "18 8 96 101"),
        ("codec-mask-all transcode-PCMA transcode-G722 transcode-telephone-event", "8 101"),
        ("codec-strip-all transcode-G722 codec-except-telephone-event", "96 8 18 101"),
    ] {
        let text = offered(RICH, flags);
        assert!(text.starts_with(&format!("m=audio P RTP/AVPF {formats}|")), "{flags}: {text}");
        assert_eq!(text.matches(":96 ").count(), if formats.contains("96") { 3 } else { 0 });
    }
    let mut call = Call::new(plain(1));
    let with_video = format!("{RICH}|m=video 5006 RTP/AVP 31");
    let flags = json!({"flags": ["codec-strip-H261", "allow-no-codec-media"]});
    assert!(lines(&call.invite(&sdp(phone(0, 0), &with_video), flags)).contains("|m=video 0 "));
    let reply = call.answer(CALLEE, &sdp(phone(1, 0), RICH), json!({"flags": ["single codec"]}));
    assert!(lines(&reply).contains(" RTP/AVPF 96 101|"));
}

#[test]
fn attributes_are_edited() {
    let media = "m=audio 5004 RTP/AVP 18|a=extmap:1 urn:a|a=extmap:2 urn:b|a=ptime:20";
    for (flags, expected) in [
        ("strip-extmap generate-mid", "m=audio P RTP/AVP 18|a=ptime:20|a=mid:1|"),
        (
            "extmap=[strip=[urn:a]] sdp-attr-remove-audio-ptime",
            "m=audio P RTP/AVP 18|a=extmap:2 urn:b|",
        ),
        (
            "sdp-attr-remove-audio-extmap sdp-attr-substitute-audio-ptime:20>ptime:30 \
             sdp-attr-add-none-tool:a..b--c sdp-attr-add-video-x sdp-attr-add-audio-ptime:30",
            "a=tool:a b=c|m=audio P RTP/AVP 18|a=ptime:30|",
        ),
        (
            "strip-extmap full-rtcp-attribute",
            "m=audio P RTP/AVP 18|a=ptime:20|a=rtcp:P+1 IN IP4 198.51.100.1|",
        ),
    ] {
        assert_eq!(offered(media, flags), expected);
    }
    let keys = "m=audio 5004 RTP/SAVP 18|a=crypto:1 WEAK inline:a|a=crypto:2 GOOD inline:b UNENCRYPTED_SRTP|a=crypto:3 GOOD inline:c";
    assert_eq!(
        offered(keys, "SDES-no-WEAK SDES-encrypted_srtp"),
        "m=audio P RTP/SAVP 18|a=crypto:3 GOOD inline:c|"
    );

    let injected = json!({"sdp-attr": {"audio": {"add": ["x\r\nm=video 9 RTP/AVP 0"]}}});
    let reply = plain(1).ng(&with(offer("one", &description(phone(0, 0), "")), injected));
    assert!(reply["error-reason"].as_str().unwrap().ends_with("must be one line"));
}

#[test]
fn each_party_sees_its_own_profile() {
    let mut call = Call::new(plain(1));
    let reply = call.invite(&sdp(phone(0, 0), RICH), json!({"transport-protocol": "RTP/AVP"}));
    assert!(lines(&reply).contains(" RTP/AVP 96") && !lines(&reply).contains("rtcp-fb"));
    let reply = call.answer(CALLEE, &description(phone(1, 0), ""), json!({}));
    assert!(lines(&reply).contains(" RTP/AVPF 18"));
    call.check([true; 2]);
}

#[test]
fn media_address_is_what_the_sdp_shows() {
    let mut call = Call::new(plain(1));
    let shown = json!({"media-address": "203.0.113.9", "replace": ["origin"]});
    call.invite(&description(phone(0, 0), ""), shown.clone());
    call.answer(CALLEE, &description(phone(1, 0), ""), shown);
    let replies = call.told.clone();
    assert!(replies.iter().all(|reply| lines(reply).matches("IN IP4 203.0.113.9").count() == 2));
    // A 1:1 NAT in front of the gateway takes the media there.
    let local = |side: usize| {
        (Border::address(side, false, 1), target(&replies[side], 0).unwrap().port()).into()
    };
    assert_eq!(heard(&mut call.domain, pair(0), [local(0), local(1)]), [true; 2]);
}

#[test]
fn an_sdp_that_comes_back_with_loop_protect_passes_unchanged() {
    let (mut call, flags) = (Call::new(plain(1)), || json!({"flags": ["loop-protect"]}));
    let first = call.invite(&description(phone(0, 0), ""), flags());
    call.domain.start_controller();
    call.domain.wait(SECOND);
    assert_eq!(call.invite(first["sdp"].as_str().unwrap(), flags()), first);

    // A callee may copy the mark into its answer.
    let mark =
        lines(&first).split('|').find(|line| line.starts_with("a=rtpengine:")).unwrap().to_owned();
    let first =
        call.answer(CALLEE, &sdp(phone(1, 0), &format!("{mark}|m=audio 5004 RTP/AVP 18")), flags());
    assert_eq!(call.answer(CALLEE, first["sdp"].as_str().unwrap(), flags()), first);
    assert_eq!(call.contexts(), 1);
    call.check([true; 2]);

    let mut other = Call::new(plain(1));
    assert_ne!(
        other.invite(call.told[CALLEE]["sdp"].as_str().unwrap(), flags()),
        call.told[CALLEE]
    );
}

#[test]
fn a_hold_by_zero_address_stays_a_hold() {
    for (flags, own, address, direction) in [
        ("replace-zero-address", "", "198.51.100.1", "a=sendonly|"),
        ("replace-zero-address", "a=recvonly\r\n", "198.51.100.1", "a=inactive|"),
        ("", "a=sendrecv\r\n", "0.0.0.0", "a=sendonly|"),
        ("replace-zero-address original-sendrecv", "", "198.51.100.1", ""),
    ] {
        let mut call = Call::established();
        let (told, held) = (call.told[CALLEE].clone(), description(at("0.0.0.0:5004"), own));
        let text = lines(&call.offer(CALLER, &held, json!({"rtpp-flags": flags})));
        assert!(text.contains(&format!("|c=IN IP4 {address}|")), "{text}");
        assert!(text.ends_with(&format!("RTP/AVP 18|{direction}")), "{text}");
        call.answer(CALLEE, &description(phone(1, 0), ""), json!({}));
        call.told[CALLEE] = told;
        call.check([!own.contains("recvonly"), false]);
    }
}

#[test]
fn the_recipient_sees_one_origin_whose_version_follows_the_changes() {
    let from = |user: &str, version: u32, more: &str| {
        description(phone(0, 0), more)
            .replace("o=- 1 1", &format!("o={user} {version}0 {version}"))
            .replace("s=-", &format!("s={user}"))
    };
    for (flags, expected) in [
        (
            "replace-origin-full replace-session-name",
            ["o=x 50 5 G|s=x", "o=x 50 5 G|s=x", "o=x 50 6 G|s=x"],
        ),
        ("replace-username", ["o=x 50 5 P|s=x", "o=x 90 9 P|s=x", "o=x 20 2 P|s=y"]),
        ("replace-sdp-version", ["o=x 50 5 P|s=x", "o=x 90 5 P|s=x", "o=y 20 6 P|s=y"]),
        ("replace-force-increment-sdp-ver", ["o=x 50 5 P|s=x", "o=x 90 6 P|s=x", "o=y 20 7 P|s=y"]),
    ] {
        let (mut call, more) = (Call::new(plain(1)), json!({"rtpp-flags": flags}));
        call.set_up(&from("x", 5, ""), more.clone());
        let mut seen = vec![origin(&call.told[CALLEE])];
        for offered in [from("x", 9, ""), from("y", 2, "a=ptime:30\r\n")] {
            seen.push(origin(&call.offer(CALLER, &offered, more.clone())));
            call.answer(CALLEE, &description(phone(1, 0), ""), json!({}));
        }
        let shorten = |text: &String| {
            text.replace("IN IP4 198.51.100.1", "G").replace("IN IP4 192.0.2.100", "P")
        };
        assert_eq!(Vec::from_iter(seen.iter().map(shorten)), expected);
        call.check([true; 2]);
    }
}

#[test]
fn a_removed_media_type_is_hidden_from_the_callee_and_refused_to_the_caller() {
    let mut call = Call::new(plain(1));
    let both = |video: u16| {
        sdp(phone(0, 0), &format!("m=video {video} RTP/AVP 96|m=audio 5004 RTP/AVP 18"))
    };
    call.set_up(&both(5006), json!({"sdp-media-remove": ["video"]}));
    for _ in 0..2 {
        assert!(!lines(&call.told[CALLEE]).contains("video"));
        assert!(lines(&call.told[CALLER]).contains("t=0 0|m=video 0 RTP/AVP 0|m=audio "));
        call.check([true; 2]);
        call.offer(CALLEE, &description(phone(1, 0), ""), json!({}));
        call.answer(CALLER, &both(0), json!({}));
    }
}

#[test]
fn media_is_blocked_for_a_party_or_for_the_call_until_it_is_unblocked() {
    let mut config = Domain::config(1);
    config.ng.media_timeout = 2 * SECOND;
    let mut call = Call::new(Domain::new(config, 1));
    call.set_up(&description(phone(0, 0), ""), json!({"label": "caller", "metadata": "x:1"}));
    for (command, more, heard) in [
        ("block media", json!({"label": "caller"}), [false, true]),
        ("block media", json!({}), [false; 2]),
        ("unblock media", json!({}), [false, true]),
        ("unblock media", json!({"from-tag": "a"}), [true; 2]),
        ("block media", json!({"address": "198.51.100.100"}), [true, false]),
        ("unblock media", json!({"flags": ["all"]}), [true; 2]),
        ("silence media", json!({"from-tag": "b", "rtpp-flags": "directional"}), [true, false]),
        ("block media", json!({"from-tag": "b", "rtpp-flags": " "}), [false; 2]),
    ] {
        assert_eq!(call.command(command, more.clone())["result"], "ok");
        println!("{command} {more}");
        call.check(heard);
    }
    // Neither a re-INVITE nor a restart lifts it, and a blocked call is not taken for a dead one.
    call.domain.start_controller();
    call.domain.wait(10 * SECOND);
    call.offer(CALLER, &description(phone(0, 0), ""), json!({}));
    call.answer(CALLEE, &description(phone(1, 0), ""), json!({}));
    call.check([false; 2]);
    call.answer(CALLEE, &description(phone(1, 0), ""), json!({"drop-traffic": "stop"}));
    call.check([true, false]);

    assert_eq!(call.command("block media", json!({"label": "nobody"}))["result"], "error");
    assert_eq!(call.command("block media", json!({"call-id": "none"}))["result"], "error");
    let reply = call.command("delete", json!({}));
    assert_eq!([&reply["metadata"], &reply["tags"]["a"]["label"]], ["x:1", "caller"]);
}

#[test]
fn a_block_covers_every_branch_and_those_that_come_later() {
    let mut domain = plain(1);
    let branch = |domain: &mut Domain, nth: u8| {
        let own = || json!({"via-branch": nth.to_string()});
        let far = domain.ng(&with(offer("one", &description(phone(0, 0), "")), own()));
        let tagged = with(own(), json!({"to-tag": nth.to_string()}));
        let near = domain.ng(&with(answer("one", &description(phone(1, nth), "")), tagged));
        ([phone(0, 0), phone(1, nth)], [near, far].map(|reply| target(&reply, 0).unwrap()))
    };
    let mut branches = vec![branch(&mut domain, 1), branch(&mut domain, 2)];
    domain.ng(&json!({"command": "block media", "call-id": "one"}));
    branches.push(branch(&mut domain, 3));
    for is_heard in [false, true] {
        for &(phones, locals) in &branches {
            assert_eq!(heard(&mut domain, phones, locals), [is_heard; 2]);
        }
        domain.ng(&json!({"command": "unblock media", "call-id": "one"}));
    }
}

#[test]
fn statistics_count_sessions_packets_and_requests() {
    let mut ended = Call::established();
    call(&mut ended.domain, "standing", 1);
    ended.domain.wait(2 * SECOND);
    ended.command("delete", json!({}));
    ended.command("query", json!({}));
    let all = &ended.domain.ng(&json!({"command": "statistics"}))["statistics"];
    assert_eq!(all["currentstatistics"]["sessionstotal"], 1);
    let totals = ["managedsessions", "regularterminatedsessions", "relayedpackets", "relayedbytes"];
    assert_eq!(totals.map(|name| &all["totalstatistics"][name]), [2, 1, 14, 14 * 200]);
    assert_eq!(all["totalstatistics"]["avgcallduration"], "2.280000");
    let proxy = &all["controlstatistics"]["proxies"][0];
    assert_eq!(["offercount", "deletecount", "errorcount"].map(|name| &proxy[name]), [2, 1, 1]);
}
