//! Seeded sequences of ng requests that need make no sense, with flags drawn from the manual.

use serde_json::{Value, json};
use tidegate_controller::LatchPolicy;

use super::calling::{options, sdp};
use super::*;

const MEDIA: &[&str] = &[
    "m=audio 5004 RTP/AVP 8 101|a=rtpmap:101 telephone-event/8000",
    "m=audio 5006/2 RTP/AVPF 96|a=rtpmap:96 opus/48000/2|a=rtcp-mux|a=mid:1|a=sendonly",
    "m=audio 5008 RTP/SAVP 0|a=crypto:1 X inline:y|a=rtcp:9 IN IP6 ::1|c=IN IP4 0.0.0.0",
    "m=audio 5016 RTP/SAVP 8|a=crypto:1 AES_CM_128_HMAC_SHA1_80 inline:MDEyMzQ1Njc4OWFiY2RlZmdoaWprbG1ub3BxcnN0",
    "m=audio 9 UDP/TLS/RTP/SAVPF 8|c=IN IP4 0.0.0.0|a=mid:1|a=group:BUNDLE 1 2|a=rtcp-mux|a=ice-ufrag:abcd|a=ice-pwd:efgh|a=setup:actpass|\
        a=fingerprint:sha-1 00:01:02:03:04:05:06:07:08:09:0A:0B:0C:0D:0E:0F:10:11:12:13",
    "m=video 5018 RTP/SAVPF 96|a=mid:2|a=group:BUNDLE 1 2|a=rtcp-mux|a=ice-ufrag:ijkl|a=ice-pwd:mnop|a=ice-lite|a=setup:active|\
        a=fingerprint:sha-1 00:01:02:03:04:05:06:07:08:09:0A:0B:0C:0D:0E:0F:10:11:12:13",
    "m=audio 0 RTP/AVP 8",
    "m=video 5010 RTP/AVP 31|c=IN IP6 2001:db8:a::100|a=mid:1|b=AS:9999999",
    "m=video 5012 RTP/AVP|c=IN IP4 10.0.0.2|a=inactive",
    "m=image 5014 udptl t38",
    "m=message 7000 TCP/MSRP *",
    "m=text $ RTP/AVP 98",
    "m=",
];
const VALUES: &[&str] = &[
    "all",
    "PCMA",
    "0",
    "183",
    "200",
    "core",
    "access",
    "video",
    "192.0.2.100",
    "::1",
    "IP6",
    "add-audio-x",
];
const COMMANDS: &[&str] = &[
    "offer",
    "offer",
    "offer",
    "answer",
    "answer",
    "answer",
    "delete",
    "query",
    "block media",
    "unblock media",
];

fn request(random: &mut fastrand::Rng, flags: &[&str]) -> Value {
    let mut pick = |all: &[&'static str]| *random.choice(all).unwrap();
    let tags = [pick(&["a", "a", "b", "c"]), pick(&["a", "b", "b", "c", ""])];
    let (command, branch) = (pick(COMMANDS), pick(&["", "", "", "", "x"]));
    let media = Vec::from_iter((0..random.usize(..4)).map(|_| *random.choice(MEDIA).unwrap()));
    let profile =
        *random.choice(["", "", "", "RTP/AVP", "RTP/SAVP", "UDP/TLS/RTP/SAVPF"].iter()).unwrap();
    let flags =
        Vec::from_iter((0..random.usize(..3)).map(|_| match *random.choice(flags).unwrap() {
            name if name.ends_with('=') => name.to_owned() + random.choice(VALUES).unwrap(),
            name => name.into(),
        }));
    json!({
        "command": command, "call-id": "one", "from-tag": tags[0], "to-tag": tags[1], "via-branch": branch,
        "sdp": sdp(phone(random.usize(..2), random.u8(..2)), &media.join("|")), "flags": flags, "transport-protocol": profile,
    })
}

#[test]
fn a_refusal_changes_nothing_a_restart_loses_nothing_and_no_sdp_shows_a_phone() {
    let manual = tidegate_controller::internal::ng_manual();
    let rows = manual.split_once("## The call").unwrap().1.lines();
    let names = rows
        .filter_map(|row| row.split('|').nth(1))
        .flat_map(|cell| cell.split('`').skip(1).step_by(2));
    let flags = Vec::from_iter(names.filter(|name| !name.starts_with("call")));
    let sessions = |domain: &Domain| {
        Vec::from_iter(domain.controller.sessions(0).map(|one| (one.id, one.media)))
    };
    let mut accepted = 0;
    for seed in 0..60 {
        let (mut random, mut domain) = (fastrand::Rng::with_seed(seed), plain(1));
        let latch =
            [LatchPolicy::Signalled, LatchPolicy::Nat, LatchPolicy::Anyone][seed as usize % 3];
        domain.controller.set_ng_options(options(|options| options.latch = latch));
        for _ in 0..50 {
            let (request, before) = (request(&mut random, &flags), sessions(&domain));
            let reply = domain.ng(&request);
            if let Some(text) = reply["sdp"].as_str() {
                accepted += 1;
                let shown = text.lines().filter(|line| line.starts_with("c="));
                let is_direct = text.contains("MSRP")
                    || !text.contains("m=")
                    || request.to_string().contains("media-address");
                let has_port = text
                    .lines()
                    .any(|line| line.starts_with("m=") && line.split(' ').nth(1) != Some("0"));
                assert!(
                    is_direct
                        || !has_port
                        || shown
                            .clone()
                            .all(|line| !line.contains(".2.10") && !line.contains(".100.10")),
                    "{request}: {reply}"
                );
            } else if reply["result"] != "ok" {
                let why = reply["error-reason"].as_str().unwrap();
                assert!(!why.contains("the gateway refuses"), "{request}: {reply}");
                assert_eq!(sessions(&domain), before, "{request}: {reply}");
            }
            domain.outputs.clear();
        }
        let before = sessions(&domain);
        assert_eq!(contexts(&domain), [before.len()]);
        domain.start_controller();
        domain.wait(SECOND);
        assert_eq!(sessions(&domain), before, "seed {seed}");
    }
    assert!(accepted > 600, "{accepted}");
}
