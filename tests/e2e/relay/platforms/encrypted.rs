//! Real browsers and phones, whose SRTP, ICE and DTLS end at the relay.

use nix::sys::signal::Signal;
use serde_json::Value;
use tempfile::TempDir;
use tidegate_lab::proxy::{delete, target, with};

use super::baresip::Baresip;
use super::chromium::Chromium;
use super::dialogue::{CALLEE, CALLER, Dialogue, Party};
use super::sip::Content;
use super::*;

/// The flags of havfo/WEBRTC-to-SIP, towards a phone and towards a browser.
const TO_PHONE: &str = "replace-origin replace-session-connection trust-address rtcp-mux-demux DTLS=off SDES-off ICE=remove RTP/AVP";
const TO_BROWSER: &str = "replace-origin replace-session-connection trust-address rtcp-mux-offer generate-mid \
    DTLS=passive SDES-off ICE=force RTP/SAVPF";

/// A relay that keeps its calls, with sealed records.
struct LastingRelay {
    relay: Relay,
    options: String,
    files: TempDir,
}

impl LastingRelay {
    fn start(network: &Network) -> Self {
        let files = tempfile::tempdir().unwrap();
        std::fs::write(files.path().join("key"), "any-".repeat(8)).unwrap();
        let options = format!(
            "-i 192.0.2.1 --state-dir={0}/state --state-key-file={0}/key",
            files.path().display()
        );
        Self { relay: network.start_relay(&options), options, files }
    }

    /// Runs `check` now, after a crash and after an upgrade.
    fn check_throughout(&mut self, network: &Network, mut check: impl FnMut()) {
        check();
        self.relay.signal(Signal::SIGKILL);
        self.relay.wait();
        self.relay = network.start_relay(&self.options);
        check();
        let successor = network.start_relay(&format!("{} --take-over", self.options));
        assert!(std::mem::replace(&mut self.relay, successor).wait().success());
        check();
        assert!(!self.relay.log().contains("WARN"), "{}", self.relay.log());
    }
}

impl Drop for LastingRelay {
    fn drop(&mut self) {
        let states =
            tidegate_dataplane::internal::srtp_state_file(&self.files.path().join("state"));
        let _ = states.map(std::fs::remove_file);
    }
}

#[test]
#[ignore = "needs root, Kamailio, Chromium, baresip and nftables"]
fn a_browser_calls_a_phone_and_is_called_by_one_through_a_crash_and_an_upgrade() {
    let network = Network::new();
    let (home, office) = (network.host_behind_nat(11), network.public_host(2));
    let (mut relay, mut browser) = (LastingRelay::start(&network), Chromium::start(&home));

    let kamailio = network.start_proxy(&[&relay.relay], [TO_PHONE, TO_BROWSER]);
    let mut phone = Baresip::start(&office, "phone", 700);
    browser.call("open", json!(["caller", 400, false, "balanced"]));
    let answer =
        Party::new(&home, 0).call(&phone.uri, browser.sdp("offer", json!(["caller", false])));
    browser.call("accept", json!(["caller", answer]));
    relay.check_throughout(&network, || {
        browser.check_hears("caller", 700, 0);
        phone.check_hears(400);
    });
    browser.call("close", json!(["caller"]));
    phone.command("hangup", "");
    drop((kamailio, phone));

    let _kamailio = network.start_proxy(&[&relay.relay], [TO_BROWSER, TO_PHONE]);
    let (mut phone, mut callee) = (Baresip::start(&office, "phone", 900), Party::new(&home, 0));
    callee.register();
    browser.call("open", json!(["callee", 500, false, "balanced"]));
    phone.command("dial", &callee.uri);
    callee.take_call(|offer| browser.sdp("answer", json!(["callee", offer])));
    relay.check_throughout(&network, || {
        browser.check_hears("callee", 900, 0);
        phone.check_hears(500);
    });
}

#[test]
#[ignore = "needs root, Kamailio, Chromium and nftables"]
fn two_browsers_need_no_flag_for_audio_and_video_on_one_port() {
    let network = Network::new();
    let hosts = [network.host_behind_nat(11), network.public_host(2)];
    let (mut relay, mut browser) = (LastingRelay::start(&network), Chromium::start(&hosts[0]));
    let _kamailio = network.start_proxy(&[&relay.relay], ["", ""]);
    let (names, tones) = (["caller", "callee"], [400, 700]);
    let mut call = Dialogue::registered(hosts.each_ref());
    let mut negotiate = |browser: &mut Chromium, offerer: usize, restarts_ice: bool| {
        let offer = browser.sdp("offer", json!([names[offerer], restarts_ice]));
        let invite = call.request(offerer, "INVITE", Content::sdp(offer));
        let answer = browser.sdp("answer", json!([names[1 - offerer], invite.received.body]));
        let response = call.respond(&invite, 200, Content::sdp(answer));
        browser.call("accept", json!([names[offerer], response.body]));
    };
    let check = |browser: &mut Chromium| {
        [CALLER, CALLEE].map(|side| {
            let progress = browser.check_hears(names[side], tones[1 - side], 3);
            assert_eq!(
                (&progress["transports"], &progress["state"]),
                (&json!(1), &json!("connected"))
            );
            progress
        })
    };
    browser.call("open", json!([names[0], tones[0], true, "max-bundle"]));
    browser.call("open", json!([names[1], tones[1], true, "balanced"]));
    negotiate(&mut browser, CALLER, false);
    let before = check(&mut browser);
    for offerer in [CALLEE, CALLER] {
        negotiate(&mut browser, offerer, true);
    }
    let after = check(&mut browser);
    assert!(
        [CALLER, CALLEE].iter().all(|&side| before[side]["username"] != after[side]["username"])
    );
    relay.check_throughout(&network, || drop(check(&mut browser)));
    let has_reports =
        || Ok((browser.call("progress", json!([names[0]]))["reports"] == 2).then_some(()));
    wait_for("RTCP about both streams", has_reports).unwrap();
}

/// The far end sends each packet back, so the browser hears and sees itself. Audio and video share a
/// port towards the browser, and have one each towards the far end.
#[test]
#[ignore = "needs root and Chromium"]
fn the_flags_of_public_platforms_connect_a_browser_to_plain_rtp() {
    let network = Network::new();
    let (home, office) = (network.public_host(3), network.public_host(2));
    let (relay, mut browser) = (network.start_relay("-i 192.0.2.1"), Chromium::start(&home));
    let mut proxy = network.on_server(|| relay.proxy());
    let flags = |text: &str| json!({"rtpp-flags": format!("trust-address replace-origin {text}")});
    let platforms: [(&str, [Value; 2]); 3] = [
        (
            "dsiprouter",
            ["rtcp-mux-demux ICE=remove RTP/AVP", "rtcp-mux-require ICE=force RTP/SAVPF"]
                .map(|own| flags(&format!("{own} media-address=192.0.2.1"))),
        ),
        (
            "drachtio",
            [
                json!({"transport protocol": "RTP/AVP", "DTLS": "off", "ICE": "remove", "rtcp-mux": ["demux"], "flags": ["SDES-no"]}),
                json!({"transport-protocol": "UDP/TLS/RTP/SAVPF", "ICE": "force", "rtcp-mux": ["require"], "flags": ["SDES-no", "generate mid", "strip-extmap"]}),
            ],
        ),
        ("full-agent", [flags("ICE=remove RTP/AVP ICE-lite=off DTLS-reverse=passive"), json!({})]),
    ];
    for (name, [offer_keys, answer_keys]) in platforms {
        browser.call("open", json!([name, 600, true, "max-bundle"]));
        let request = json!({"command": "offer", "call-id": name, "from-tag": "a", "sdp": browser.sdp("offer", json!([name, false]))});
        let offered = proxy.ask(&with(request.clone(), offer_keys)).unwrap();
        let text = offered["sdp"].as_str().unwrap_or_else(|| panic!("{offered}"));
        assert!(
            ["SAVP", "a=ice", "a=fingerprint", "BUNDLE", "0.0.0.0"]
                .iter()
                .all(|word| !text.contains(word)),
            "{text}"
        );
        let vp8 = text
            .lines()
            .find_map(|line| line.strip_prefix("a=rtpmap:")?.strip_suffix(" VP8/90000"))
            .unwrap();
        let ports = [0; 2].map(|any| office.bind(any));
        let sdp = format!(
            "v=0\r\no=- 1 1 IN IP4 192.0.2.2\r\ns=-\r\nc=IN IP4 192.0.2.2\r\nt=0 0\r\nm=audio {} RTP/AVP 8\r\n\
             m=video {} RTP/AVP {vp8}\r\na=rtpmap:{vp8} VP8/90000\r\n",
            ports[0].address.port(),
            ports[1].address.port(),
        );
        let request = with(request, json!({"command": "answer", "to-tag": "b", "sdp": sdp}));
        let answered = proxy.ask(&with(request, answer_keys)).unwrap();
        assert_eq!(
            [&offered["warning"], &answered["warning"], &answered["error-reason"]],
            [&Value::Null; 3]
        );
        browser.call("accept", json!([name, answered["sdp"]]));
        std::thread::scope(|scope| {
            for (nth, (port, payload_type)) in
                ports.iter().zip([8, vp8.parse().unwrap()]).enumerate()
            {
                let relays = target(&offered, nth).unwrap();
                scope.spawn(move || {
                    let mut patience = crate::support::PATIENCE;
                    while let Some(mut heard) = port.hear(patience).unwrap() {
                        assert_eq!((heard.from, heard.payload[1] & 0x7f), (relays, payload_type));
                        heard.payload[8] ^= 0xff;
                        port.send(relays, &heard.payload).unwrap();
                        patience = std::time::Duration::from_millis(700);
                    }
                });
            }
            let heard = std::panic::catch_unwind(std::panic::AssertUnwindSafe(|| {
                browser.check_hears(name, 600, 3)
            }));
            browser.call("close", json!([name]));
            heard.unwrap();
        });
        assert_eq!(proxy.ask(&delete(name)).unwrap()["result"], "ok");
    }
}

#[test]
#[ignore = "needs root, Kamailio and baresip"]
fn a_phone_with_sdes_and_a_plain_one_call_each_other() {
    let network = Network::new();
    let hosts = [2, 3].map(|number| network.public_host(number));
    let mut relay = LastingRelay::start(&network);
    for (caller, flags) in [
        (0, ["ICE=remove RTP AVP", "ICE=force SRTP AVP"]),
        (1, ["ICE=force SRTP AVP", "ICE=remove RTP AVP"]),
    ] {
        let _kamailio = network.start_proxy(&[&relay.relay], flags);
        let mut phones = [
            Baresip::with_account(&hosts[0], "secure", 400, ";mediaenc=srtp-mand"),
            Baresip::start(&hosts[1], "plain", 700),
        ];
        let uri = phones[1 - caller].uri.clone();
        phones[caller].command("dial", &uri);
        phones[caller].wait_for_event("CALL_ESTABLISHED");
        match caller {
            0 => relay.check_throughout(&network, || phones[0].check_conversation(&phones[1])),
            _ => phones[0].check_conversation(&phones[1]),
        }
    }
}
