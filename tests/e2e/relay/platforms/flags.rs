//! Plain calls with the flags that public SIP platforms pass. Each test is named after its platform,
//! and its comment names the repository on GitHub.

use serde_json::Value;
use tidegate_lab::proxy::{delete, with};

use super::dialogue::{CALLEE, CALLER, Dialogue};
use super::media::{Media, check_both_ways};
use super::network::Host;
use super::*;

const OPTIONS: &str = "-i external/192.0.2.1 -i internal/192.0.2.1";
/// Nearly every platform passes these.
const REPLACE: &str = "replace-origin replace-session-connection";

enum Phones {
    Public,
    /// The caller is behind a NAT. In a second call, the callee is too.
    BehindNat,
}

/// Runs `call` for each pair of a caller's and a callee's host.
fn for_each_pair(network: &Network, phones: Phones, mut call: impl FnMut([&Host; 2])) {
    let public = network.public_host(2);
    match phones {
        Phones::Public => call([&network.public_host(3), &public]),
        Phones::BehindNat => {
            let private = [11, 12].map(|number| network.host_behind_nat(number));
            call([&private[0], &public]);
            call(private.each_ref());
        }
    }
}

/// Kamailio's `rtpengine_manage` gets these flags for each offer and for each answer.
fn through_kamailio(phones: Phones, offer: &str, answer: &str) {
    let network = Network::new();
    let relay = network.start_relay(OPTIONS);
    let _kamailio = network.start_proxy(&[&relay], [offer, answer]);
    for_each_pair(&network, phones, |hosts| {
        let mut call = Dialogue::registered(hosts);
        call.invite(CALLER);
        call.check_media();
        call.media(CALLER).move_port();
        call.invite(CALLER);
        call.check_media();
        call.hang_up(CALLEE);
    });
    network.check_nothing_is_left(&relay);
}

/// The offer and the answer both have these keys, and nothing says where the SIP came from.
fn over_ng(phones: Phones, keys: &Value) {
    let network = Network::new();
    let relay = network.start_relay(OPTIONS);
    let mut proxy = network.on_server(|| relay.proxy());
    for_each_pair(&network, phones, |hosts| {
        let mut ends = hosts.map(Media::new);
        let id = format!("to-{}", hosts[CALLEE].address);
        let offer = json!({"command": "offer", "call-id": id, "from-tag": "a"});
        let answer = with(offer.clone(), json!({"command": "answer", "to-tag": "b"}));
        for (writer, request) in [(CALLER, offer), (CALLEE, answer)] {
            let request = with(with(request, keys.clone()), json!({"sdp": ends[writer].sdp()}));
            let reply = proxy.ask(&request).unwrap();
            ends[1 - writer].accept(reply["sdp"].as_str().unwrap_or_else(|| panic!("{reply}")));
        }
        check_both_ways(ends.each_ref());
        assert_eq!(proxy.ask(&delete(&id)).unwrap()["result"], "ok");
    });
    network.check_nothing_is_left(&relay);
}

/// kamailio/kamailio.
#[test]
#[ignore = "needs root and Kamailio"]
fn kamailio_default() {
    through_kamailio(Phones::Public, REPLACE, REPLACE);
}

#[test]
#[ignore = "needs root, Kamailio and nftables"]
fn kamailio_default_behind_nat() {
    through_kamailio(Phones::BehindNat, &format!("SIP-source-address {REPLACE}"), REPLACE);
}

/// kamailio/kamailio, the example of an IMS P-CSCF.
#[test]
#[ignore = "needs root and Kamailio"]
fn kamailio_ims_pcscf() {
    let [offer, answer] = ["remove", "force"].map(|ice| format!("{REPLACE} ICE={ice} RTP AVP"));
    through_kamailio(Phones::Public, &offer, &answer);
}

/// OpenSIPS/opensips-ims-ce.
#[test]
#[ignore = "needs root and Kamailio"]
fn opensips_ims_ce() {
    through_kamailio(Phones::Public, "replace-origin", "replace-origin");
}

/// herlesupreeth/docker_open5gs.
#[test]
#[ignore = "needs root and Kamailio"]
fn docker_open5gs() {
    let flags = |ice| format!("flags=loop-protect {REPLACE} ICE={ice} RTP AVP");
    through_kamailio(Phones::Public, &flags("remove"), &flags("force"));
}

/// dOpensource/dsiprouter.
#[test]
#[ignore = "needs root and Kamailio"]
fn dsiprouter() {
    let flags = format!(
        "trust-address {REPLACE} rtcp-mux-demux ICE=remove RTP/AVP media-address=192.0.2.1"
    );
    through_kamailio(Phones::Public, &flags, &flags);
}

/// wazo-platform/wazo-c4-router.
fn wazo_flags(source: &str) -> String {
    format!("{REPLACE} {source} ICE=remove RTP/AVP direction=external direction=external")
}

#[test]
#[ignore = "needs root and Kamailio"]
fn wazo_c4() {
    let flags = wazo_flags("trust-address");
    through_kamailio(Phones::Public, &flags, &flags);
}

#[test]
#[ignore = "needs root, Kamailio and nftables"]
fn wazo_c4_behind_nat() {
    let [offer, answer] = ["SIP-source-address", "trust-address"].map(wazo_flags);
    through_kamailio(Phones::BehindNat, &offer, &answer);
}

/// havfo/WEBRTC-to-SIP.
#[test]
#[ignore = "needs root and Kamailio"]
fn webrtc_to_sip() {
    let flags = format!("{REPLACE} trust-address via-branch=extra");
    through_kamailio(Phones::Public, &flags, &flags);
}

/// nethesis/ns8-nethvoice-proxy.
#[test]
#[ignore = "needs root and Kamailio"]
fn nethvoice() {
    let flags = format!(
        "trust-address {REPLACE} symmetric-codecs codec-transcode-all \
         direction=external direction=internal ICE=remove"
    );
    through_kamailio(Phones::Public, &flags, &flags);
}

/// drachtio/drachtio-rtpengine-webrtcproxy.
fn drachtio_keys() -> Value {
    json!({
        "transport protocol": "RTP/AVP",
        "DTLS": "off",
        "ICE": "remove",
        "rtcp-mux": ["demux"],
        "flags": ["SDES-no"],
        "replace": ["origin", "session-connection"],
    })
}

#[test]
#[ignore = "needs root"]
fn drachtio_webrtcproxy() {
    over_ng(Phones::Public, &drachtio_keys());
}

#[test]
#[ignore = "needs root and nftables"]
fn drachtio_webrtcproxy_behind_nat() {
    over_ng(Phones::BehindNat, &drachtio_keys());
}
