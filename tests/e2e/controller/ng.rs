//! ng, on the simulated clock.

use serde_json::{Value, json};
use tidegate_controller::Output;
use tidegate_lab::proxy::{delete, with};

use super::*;

fn refusal(domain: &mut Domain, request: Value) -> String {
    let reply = domain.ng(&request);
    assert_eq!(reply["result"], "error", "{request}: {reply}");
    reply["error-reason"].as_str().unwrap().into()
}

fn raw(domain: &mut Domain, datagram: &[u8]) -> Vec<String> {
    domain.outputs.clear();
    domain.send_ng(datagram);
    domain.settle();
    domain
        .outputs
        .iter()
        .filter_map(|output| {
            if let Output::Ng(_, reply) = output {
                Some(String::from_utf8_lossy(reply).into())
            } else {
                None
            }
        })
        .collect()
}

#[test]
fn an_offer_reserves_an_answer_opens_and_a_delete_reports() {
    let mut domain = plain(1);
    let core = target(&domain.ng(&offer("one", &description(phone(0, 0), ""))), 0).unwrap();
    assert_eq!(domain.media(phone(1, 0), core), None);
    let access = target(&domain.ng(&answer("one", &description(phone(1, 0), ""))), 0).unwrap();
    assert_eq!(domain.media(phone(0, 9), access), None);
    assert_eq!(domain.media(phone(0, 0), access), Some((phone(1, 0), 46)));
    assert_eq!(heard(&mut domain, pair(0), [access, core]), [true; 2]);
    assert_eq!(domain.ng(&json!({"command": "list"}))["calls"], json!(["one"]));
    let queried = domain.ng(&json!({"command": "query", "call-id": "one"}));
    assert_eq!(queried["totals"]["RTP"], json!({"packets": 3, "bytes": 96, "errors": 2}));
    assert_eq!(queried["tags"]["b"]["medias"][0]["streams"][0]["local port"], core.port());

    domain.wait(3 * SECOND);
    // A BYE from the callee has its tag first.
    assert_eq!(
        domain.ng(&with(delete("one"), json!({"from-tag": "b"})))["totals"]["RTP"]["packets"],
        3
    );
    let usage = domain
        .outputs
        .iter()
        .find_map(|output| if let Output::Usage(usage) = output { Some(usage) } else { None })
        .unwrap();
    assert_eq!(
        (usage.ended.unwrap() - usage.committed.unwrap(), usage.traffic[0].octets_in),
        (3000, 120)
    );
    assert_eq!(contexts(&domain), [0]);
    assert!(domain.ng(&delete("one"))["warning"].is_string());
    refusal(&mut domain, with(delete("one"), json!({"flags": ["fatal"]})));
}

#[test]
fn the_sdp_shows_only_the_gateway() {
    let mut domain = plain(1);
    let sdp = "v=0\no=alice 7 8 IN IP4 192.0.2.100\ns=x\nc=IN IP4 192.0.2.100\nt=0 0\na=group:BUNDLE a v\na=ice-ufrag:u\n\
        m=audio 5004 RTP/SAVP 18 101\na=rtcp:6001 IN IP4 192.0.2.100\na=crypto:1 x\na=candidate:1 1 UDP 1 192.0.2.100 5004 typ host\na=rtcp-mux\n\
        m=video 5006 RTP/AVP 96\ni=camera\nc=IN IP4 192.0.2.101\nb=AS:512\nm=message 7000 TCP/MSRP *\na=path:x\nm=text 0 RTP/AVP 98\n";
    let reply = domain.ng(&with(offer("one", sdp), json!({"address family": "IP6", "replace": ["origin", "session connection"], "ICE": "remove"})));
    let [audio, video] = [0, 1].map(|nth| target(&reply, nth).unwrap().port());
    let expected = format!(
        "v=0\no=alice 7 8 IN IP6 2001:db8:b::1\ns=x\nc=IN IP6 2001:db8:b::1\nt=0 0\n\
        m=audio {audio} RTP/SAVP 18 101\na=crypto:1 x\na=rtcp:{}\na=rtcp-mux\nm=video {video} RTP/AVP 96\ni=camera\nc=IN IP6 2001:db8:b::1\nb=AS:512\n\
        m=message 7000 TCP/MSRP *\nc=IN IP4 192.0.2.100\na=path:x\nm=text 0 RTP/AVP 98\n",
        audio + 1
    );
    assert_eq!(reply["sdp"], expected.replace('\n', "\r\n"));

    let callee: SocketAddr = "[2001:db8:b::100]:7000".parse().unwrap();
    let reply = domain.ng(&answer(
        "one",
        &description(
            callee,
            "m=video 7002 RTP/AVP 96\r\nm=message 0 TCP/MSRP *\r\nm=text 0 RTP/AVP 98\r\n",
        ),
    ));
    assert!(!reply["sdp"].as_str().unwrap().contains("rtcp-mux"));
    let [near_audio, near_video] = [0, 1].map(|nth| target(&reply, nth).unwrap());
    assert_eq!(domain.media(phone(0, 0), near_audio), Some((callee, 46)));
    assert_eq!(
        domain.media((phone(0, 1).ip(), 5006).into(), near_video),
        Some(((callee.ip(), 7002).into(), 34))
    );
    let far_rtcp = (Border::address(1, true, 1), audio + 1).into();
    assert_eq!(domain.media((callee.ip(), 7001).into(), far_rtcp).unwrap().0.port(), 6001);

    // A later offer from the callee drops the video, once it is answered.
    let swapped = json!({"from-tag": "b", "to-tag": "a", "direction": []});
    domain
        .ng(&with(offer("one", &description(callee, "m=video 0 RTP/AVP 96\r\n")), swapped.clone()));
    let reply = domain
        .ng(&with(answer("one", &description(phone(0, 0), "m=video 0 RTP/AVP 96\r\n")), swapped));
    assert_eq!([0, 1].map(|nth| target(&reply, nth).unwrap().port()), [audio, 0]);
    assert_eq!(domain.media((phone(0, 1).ip(), 5006).into(), near_video), None);
    assert_eq!(domain.media(phone(0, 0), near_audio), Some((callee, 46)));
}

#[test]
fn holds_and_moves_keep_the_ports_and_wait_for_their_answer() {
    let mut domain = plain(1);
    let locals = call(&mut domain, "one", 0);
    let again = |sdp: String| with(offer("one", &sdp), json!({"to-tag": "b"}));
    let old_style =
        description(phone(0, 0), "").replace("c=IN IP4 192.0.2.100", "c=IN IP4 0.0.0.0");
    for (offered, answered, open) in [
        (description(phone(0, 0), "a=sendonly\r\n"), "a=recvonly\r\n", [true, false]),
        (description(phone(0, 0), "a=inactive\r\n"), "a=inactive\r\n", [false; 2]),
        (old_style, "", [true, false]),
        (description(phone(0, 0), ""), "", [true; 2]),
    ] {
        let reply = domain.ng(&again(offered.clone()));
        assert_eq!(
            (target(&reply, 0).unwrap().port(), reply["sdp"].as_str().unwrap().contains("0.0.0.0")),
            (locals[1].port(), offered.contains("0.0.0.0"))
        );
        assert_eq!(
            target(&domain.ng(&answer("one", &description(phone(1, 0), answered))), 0).unwrap(),
            locals[0]
        );
        assert_eq!(heard(&mut domain, pair(0), locals), open, "{offered}");
    }
    for moved in [(phone(0, 0).ip(), 6000).into(), phone(0, 1)] {
        let before = domain.media(phone(1, 0), locals[1]);
        domain.ng(&again(description(moved, "")));
        assert_eq!(domain.media(phone(1, 0), locals[1]), before, "the offer may yet be refused");
        domain.ng(&answer("one", &description(phone(1, 0), "")));
        domain.media(before.unwrap().0, locals[0]);
        assert_eq!(heard(&mut domain, [moved, phone(1, 0)], locals), [true; 2]);
    }
}

#[test]
fn the_latest_fork_has_the_media_and_a_branch_has_its_own() {
    let mut domain = plain(1);
    let locals = call(&mut domain, "one", 0);
    domain.ng(&with(answer("one", &description(phone(1, 1), "")), json!({"to-tag": "c"})));
    assert_eq!(heard(&mut domain, [phone(0, 0), phone(1, 1)], locals), [true; 2]);
    assert_eq!(heard(&mut domain, pair(0), locals), [false; 2]);
    for failed in ["never-answered", "c"] {
        assert_eq!(domain.ng(&with(delete("one"), json!({"to-tag": failed})))["result"], "ok");
    }
    assert_eq!(heard(&mut domain, pair(0), locals), [true; 2]);

    let branch = |request, name: &str| with(request, json!({"via-branch": name}));
    let ports = ["x", "y", "z"].map(|name| {
        target(&domain.ng(&branch(offer("two", &description(phone(0, 2), "")), name)), 0).unwrap()
    });
    let near =
        target(&domain.ng(&branch(answer("two", &description(phone(1, 2), "")), "y")), 0).unwrap();
    domain.ng(&branch(delete("two"), "x"));
    assert_eq!(
        (contexts(&domain), heard(&mut domain, pair(2), [near, ports[1]])),
        (vec![3], [true; 2])
    );
    domain.ng(&with(delete("two"), json!({"from-tag": "b"})));
    assert_eq!(contexts(&domain), [1]);
}

#[test]
fn behind_a_nat_only_the_signalled_address_can_latch() {
    let mut domain = plain(1);
    let hidden = description("10.0.0.7:4000".parse().unwrap(), "");
    let core = target(
        &domain.ng(&with(offer("one", &hidden), json!({"received-from": ["IP4", "192.0.2.100"]}))),
        0,
    )
    .unwrap();
    let access = target(&domain.ng(&answer("one", &description(phone(1, 0), ""))), 0).unwrap();
    assert_eq!(domain.media(phone(0, 9), access), None);
    assert_eq!(heard(&mut domain, pair(0), [access, core]), [true; 2]);
}

#[test]
fn what_we_lack_and_bad_input_are_named_and_change_nothing() {
    let mut domain = plain(1);
    let good = description(phone(0, 0), "");
    for (more, reason) in [
        (json!({"transport-protocol": "TCP/RTP/SAVPF"}), "a profile of RTP on UDP"),
        (json!({"flags": ["record-call"]}), "does not record"),
        (json!({"record call": "\u{1b}[2J"}), "=\\u{1b}[2J' is not supported"),
        (json!({"direction": ["access", "moon"]}), "has the realms"),
        (json!({"command": "answer", "to-tag": "b"}), "Unknown call-id"),
        (json!({"command": "publish"}), "'publish' is not supported"),
        (json!({"call-id": "x".repeat(513)}), "up to 512 bytes"),
        (json!({"sdp": "hello"}), "does not start with v="),
        (json!({"sdp": good.replace("5004", "70000")}), "needs one port"),
        (
            json!({"sdp": good.replace("c=IN IP4 192.0.2.100", "c=IN IP4 phone.example")}),
            "no numeric address",
        ),
        (json!({"sdp": good.clone() + &"m=audio 9 RTP/AVP 0\r\n".repeat(64)}), "more than 64"),
        (json!({"sdp": good.clone() + &"a=x\r\n".repeat(7000)}), "longer than"),
    ] {
        let said = refusal(&mut domain, with(offer("one", &good), more));
        assert!(said.contains(reason), "{said}");
    }
    for body in [
        &b"l".repeat(60_000)[..],
        b"d7:command99:pinge",
        b"d7:commande",
        b"{\"command\":",
        b"d3:sdp-1:e",
        b"",
    ] {
        assert!(raw(&mut domain, &[b"7 ", body].concat())[0].contains("not a dictionary"));
    }
    assert!(raw(&mut domain, b"d7:command4:pinge").is_empty());
    domain.controller.handle_ng(domain.now, phone(0, 0), b"1 d7:command4:pinge");
    assert_eq!((domain.controller.poll_output(), contexts(&domain)), (None, vec![0]));
}

#[test]
fn a_repeated_request_runs_once() {
    let mut domain = plain(1);
    let sdp = description(phone(0, 0), "");
    let request =
        format!("c1 d3:sdp{}:{sdp}8:from-tag1:a7:command5:offer7:call-id3:onee", sdp.len());
    domain.send_ng(request.as_bytes());
    let first = raw(&mut domain, request.as_bytes());
    assert!(first.len() == 1 && first[0].starts_with("c1 d6:result2:ok3:sdp"), "{first:?}");
    let deleted = raw(&mut domain, b"c2 d7:call-id3:one7:command6:delete8:from-tag1:ae");
    assert_eq!(raw(&mut domain, b"c2 d7:call-id3:one7:command6:delete8:from-tag1:ae"), deleted);
    assert_eq!((raw(&mut domain, request.as_bytes()), contexts(&domain)), (first, vec![0]));
}

#[test]
fn a_silent_call_ends_but_a_held_one_waits_longer() {
    let mut config = Domain::config(1);
    (config.ng.media_timeout, config.ng.silent_timeout) = (4 * SECOND, 12 * SECOND);
    let mut domain = Domain::new(config, 1);
    let [talking, ..] = [0, 1, 2].map(|nth| call(&mut domain, &nth.to_string(), nth));
    domain.ng(&answer("1", &description(phone(1, 1), "a=inactive\r\n")));
    for (seconds, left) in [(6, 2), (10, 1)] {
        for _ in 0..seconds {
            assert_eq!(heard(&mut domain, pair(0), talking), [true; 2]);
            domain.wait(SECOND);
        }
        assert_eq!(contexts(&domain), [left]);
    }
    assert!(
        refusal(&mut domain, json!({"command": "query", "call-id": "2"}))
            .contains("its media has stopped")
    );
    domain.ng(&with(delete("0"), json!({"delete delay": 2})));
    assert_eq!(heard(&mut domain, pair(0), talking), [true; 2]);
    domain.wait(2 * SECOND);
    assert_eq!(contexts(&domain), [0]);
}

#[test]
fn a_full_link_refuses_and_an_emergency_call_pre_empts_the_least() {
    let mut domain = Domain::new(metered(1, [1 << 30, 30_000]), 1);
    let request = |id: &str, more| with(offer(id, &description(phone(0, 0), "")), more);
    for (id, priority) in [("old", 0), ("new", 0), ("important", 5)] {
        domain.ng(&request(id, json!({"priority": priority})));
    }
    assert!(
        refusal(&mut domain, request("late", json!({"priority": 14})))
            .contains("the link last-mile has no room")
    );
    assert_eq!(reserved(&domain, "g0"), [30_000; 2]);
    for (id, left) in [
        ("1", json!(["old", "important", "1"])),
        ("2", json!(["important", "1", "2"])),
        ("3", json!(["1", "2", "3"])),
    ] {
        domain.ng(&request(id, json!({"flags": ["emergency"]})));
        assert_eq!(domain.ng(&json!({"command": "list"}))["calls"], left);
    }
    refusal(&mut domain, request("4", json!({"flags": ["emergency"]})));
    assert!(domain.ng(&delete("old"))["warning"].as_str().unwrap().contains("pre-empted"));
    assert_eq!((contexts(&domain), reserved(&domain, "last-mile")), (vec![3], vec![30_000; 2]));
}
