//! Fills `corpus/` from the project's call flows and state samples.

use std::fs;
use std::net::SocketAddr;

use tidegate_dataplane::memory::{NEXT_HOP_MAC, OWN_MAC};
use tidegate_fuzz::{CALLS, Records, Rig, SEPARATOR};
use tidegate_handshake::stun::Check;
use tidegate_lab::frame::Datagram;
use tidegate_lab::{Border, rtp};
use tidegate_rsvp::*;

/// The actions of each transaction, scene by scene.
fn scenes(flow: &str) -> Vec<Vec<String>> {
    let joined = flow.replace("\n ", " ").replace(" | ", "\n\t").replace("\n\t", "\r");
    let actions = |line: &str| match line.split_once(' ')? {
        ("ok", actions) => Some(actions.into()),
        ("error", rest) => Some(rest.split_once(' ')?.1.into()),
        (">", text) if text.starts_with("T=") => {
            Some(text.split_once('{')?.1.strip_suffix('}')?.into())
        }
        _ => None,
    };
    joined.split("\nstart").map(|scene| scene.lines().filter_map(actions).collect()).collect()
}

/// A Path from the caller of the first call, and a Resv from its callee. Neither has a checksum.
fn rsvp() -> [Vec<u8>; 2] {
    let at = |side, host, port| SocketAddr::new(Border::address(side, false, host), port);
    let bucket = TokenBucket {
        rate: 1000.0,
        depth: 500.0,
        peak_rate: 2000.0,
        minimum_policed_unit: 40,
        maximum_packet_size: 1500,
    };
    let message = |kind, side, destination| Message {
        hop: Some(Hop { address: at(side, 2, 0).ip(), interface_handle: side as u32 }),
        refresh: Some(30_000),
        ..Message::new(kind, 64, Session { destination, protocol: 17, entry_police: false })
    };
    let sender =
        Some(SenderDescriptor { template: at(0, 2, 5004), tspec: Some(bucket), adspec: None });
    let flow = Flow {
        flowspec: Some(Flowspec { bucket, service: Service::ControlledLoad }),
        senders: vec![at(1, 1, 10_000)],
    };
    let path = Message { sender, ..message(Kind::Path, 0, at(0, 1, 10_000)) };
    let resv = Message {
        style: Some(Style::FixedFilter),
        flows: vec![flow],
        ..message(Kind::Resv, 1, at(1, 2, 5004))
    };
    [path, resv].map(|message| {
        let mut bytes = message.encode().unwrap();
        bytes[2..4].fill(0);
        bytes
    })
}

fn ng() -> Vec<Vec<u8>> {
    let sdp = |side| {
        tidegate_lab::proxy::description(
            (Border::address(side, false, 2), 5004).into(),
            "b=AS:64\r\na=rtcp:5009\r\na=rtcp-mux\r\na=sendonly\r\na=ice-ufrag:x\r\nm=video 5006 RTP/SAVP 96\r\nc=IN IP6 2001:db8::1\r\na=crypto:1\r\nm=image 0 udptl t38\r\n",
        )
    };
    let request = |cookie: u8, command: &str, side, more: &str| {
        format!(
            "{cookie} d7:command{}:{command}7:call-id1:c8:from-tag1:a3:sdp{}:{}{more}e",
            command.len(),
            sdp(side).len(),
            sdp(side)
        )
        .into_bytes()
    };
    let flags = "9:directionl6:access4:coree5:flagsl10:asymmetric9:emergency14:replace-origine13:received-froml3:IP49:192.0.2.7e8:rtcp-muxl5:demuxe3:TOSi184e";
    vec![
        request(1, "offer", 0, flags),
        request(2, "answer", 1, "6:to-tag1:b"),
        request(3, "answer", 1, "6:to-tag1:c"),
        format!("4 {}", tidegate_lab::proxy::offer("c", &sdp(0))).into_bytes(),
        request(5, "query", 0, ""),
        request(
            8,
            "offer",
            1,
            "6:to-tag1:b10:rtpp-flags79:loop-protect replace-origin-full codec=[strip=[all] except=[G729]] generate-mid",
        ),
        request(9, "block media", 0, "5:label1:x"),
        request(6, "list", 0, "5:limiti9e"),
        request(7, "delete", 0, "6:to-tag1:c12:delete-delayi5e"),
    ]
}

fn diameter() -> Vec<Vec<u8>> {
    use tidegate_lab::scf::*;
    let ends = [0, 1].map(|side| (Border::address(side, side == 1, 2), 5004).into());
    let flow = avp(
        519,
        [number(509, 1), avp(507, "permit in 17 from 192.0.2.2 5004 to 198.51.100.2 5006")]
            .concat(),
    );
    let more = [
        avp(1, "user"),
        number(457, 1),
        number(458, 3),
        number(291, 60),
        number(513, 2),
        avp(525, "sos"),
        number(523, 1),
        avp(300, [avp(8, [192, 0, 2, 2]), avp(301, "access")].concat()),
    ];
    vec![
        aar("s", &[component(1, DISABLED, 80_000), bindings(&ends), number(527, 1)]),
        aar("s", &[component(1, ENABLED, 64_000), more.concat()]),
        aar("s", &[avp(517, [number(518, 2), number(521, 800), flow].concat())]),
        cer(),
        termination("s"),
    ]
}

fn main() {
    let mut count = 0;
    let mut seed = |target: &str, bytes: &[u8]| {
        count += 1;
        fs::create_dir_all(format!("corpus/{target}")).unwrap();
        fs::write(format!("corpus/{target}/seed-{count}"), bytes).unwrap();
    };
    let [path, resv] = rsvp();
    let yes = b"C=1{MF=ip/1/access/1{SG{rsvp/path{session=000C0101C000020111002710}}}}".to_vec();
    let mut sequences = vec![vec![
        CALLS.into(),
        yes,
        [b"r0", &path[..]].concat(),
        [b"r1", &resv[..]].concat(),
        b"m2".into(),
        b"l0".into(),
        b"k".into(),
        b"w\x10".into(),
    ]];
    for file in fs::read_dir("../tests/flows").unwrap() {
        for scene in scenes(&fs::read_to_string(file.unwrap().path()).unwrap()) {
            for actions in &scene {
                seed("h248", format!("!/3 [192.0.2.1]:2944 T=1{{{actions}}}").as_bytes());
                let sdp = |side: &str| Some(actions.split_once(side)?.1.split_once('}')?.0);
                sdp("L{").inspect(|local| {
                    seed(
                        "sdp",
                        &[local.as_bytes(), sdp("R{").unwrap_or_default().as_bytes()]
                            .join(&SEPARATOR),
                    )
                });
            }
            sequences.push(scene.into_iter().take(10).map(String::into_bytes).collect());
        }
    }
    for steps in sequences.into_iter().map(|steps| steps.join(&SEPARATOR)) {
        seed("transactions", &steps);
        let mut rig = Rig::new(Records::new(), false).unwrap();
        rig.play(&steps);
        let records: Records =
            rig.records.into_iter().filter(|(key, _)| key[0] != 6 || key[8] == 0).collect();
        seed("state", &postcard::to_stdvec(&records).unwrap());
    }
    seed("state", &fs::read("../tests/state/1/latching/state.sqlite").unwrap());
    for (target, requests) in [("ng", ng()), ("diameter", diameter())] {
        (1..=requests.len())
            .for_each(|count| seed(target, &requests[..count].join(tidegate_fuzz::policy::BREAK)));
    }
    let steps = [&rtp(1)[..], &rtp(2), &[0x80, 201, 0, 1, 0, 0, 0, 9], &rtp(1)]
        .map(|packet| [&[0x81], packet].concat());
    for suite in tidegate_srtp::Suite::ALL {
        let line = format!("1 {} inline:$|2^20|1:4;inline:$|2:4 WSH=64\n", suite.name());
        seed("srtp", &[line.into_bytes(), steps.join(&SEPARATOR)].concat());
    }
    for mode in 0..8 {
        let check =
            Check { username: "gate:peer", priority: 1, nominates: true, is_controlled: false };
        let request = tidegate_handshake::stun::request([1; 12], check, "any");
        seed("stun", &[&[mode, 1], &request[..], &[SEPARATOR, 1, SEPARATOR, 0xe3, 9]].concat());
        let step: &[u8] = if mode < 4 { &[3, SEPARATOR] } else { &[1, 0, 0, 22, SEPARATOR] };
        seed("dtls", &[vec![mode], step.repeat(8)].concat());
    }
    seed("rsvp", &path);
    seed("rsvp", &[path, resv].join(&SEPARATOR));
    for (ipv6, port, to) in
        [(false, 10_000, (0, 1)), (true, 10_002, (0, 1)), (false, 53, (1, 2)), (true, 53, (1, 2))]
    {
        let (from, to) = (
            (Border::address(0, ipv6, 2), 5004).into(),
            (Border::address(to.0, ipv6, to.1), port).into(),
        );
        seed(
            "packet",
            &[vec![2], Datagram::new(from, to, &rtp(1)).frame(OWN_MAC, NEXT_HOP_MAC)].concat(),
        );
    }
}
