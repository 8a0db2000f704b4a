//! ICE and DTLS that end at the gateway, under an H.248 controller.

use std::process::{Command, Stdio};
use std::sync::Arc;
use std::time::{Duration, Instant};

use tidegate_h248::ast::Verb;
use tidegate_handshake::stun::{self, Check};
use tidegate_handshake::{Engine, Output, new_identity};
use tidegate_shared::Pinhole;
use tidegate_shared::internal::*;

use super::continuity::{Pair, check_that_indexes_have_jumped, talk_until_stored};
use super::*;
use crate::state::{COLD, KEPT};
use crate::support::rig::{AF_XDP, IO_URING, SOCKETS, Setup};

const CHOICES: &str = "a=fingerprint:sha-256 $\na=setup:$\n";
const ICE_CHOICES: &str = "a=ice-lite\na=ice-ufrag:$\na=ice-pwd:$\na=candidate:$\n";
const PASSWORD: &str = "the0phones0own0password";

/// Adds the two ends. The first has `local` and `remote` after its `m=` lines.
fn add(
    controller: &mut Controller,
    realms: [&str; 2],
    ends: &[End; 2],
    at: SocketAddr,
    [local, remote]: [&str; 2],
) -> Reply {
    let secure =
        |address| tidegate_lab::sdp(at.is_ipv6(), address).replace("RTP/AVP", "UDP/TLS/RTP/SAVP");
    let stream = format!(
        "LocalControl{{Mode=SendReceive}},Local{{{}{local}}},Remote{{{}{remote}}}",
        secure(None),
        secure(Some(at))
    );
    let [one, other] = [(0, stream), (1, ends[1].stream())].map(|(at, stream)| {
        format!("Add=ip/0/{}/${{Events=1{{g/cause}},Media{{Stream=1{{{stream}}}}}}}", realms[at])
    });
    controller.transact(&format!("Context=${{{one},{other}}}")).unwrap()
}

fn fingerprint_line(digest: &[u8]) -> String {
    format!(
        "a=fingerprint:sha-256 {}\n",
        Vec::from_iter(digest.iter().map(|octet| format!("{octet:02X}"))).join(":")
    )
}

impl End {
    fn use_keys(&mut self, keys: &DtlsKeys) {
        self.sender = Some(unstored_sender(&keys.own_keys().unwrap()));
        self.receiver = Some(Receiver::new(&keys.peer_keys().unwrap(), State::on_heap()));
    }
}

/// Runs a phone's side of the handshakes until it has its keys.
fn shake_hands(phone: &Phone, settings: HandshakeSettings) -> DtlsKeys {
    let (mut engine, port) =
        (Engine::default(), Pinhole { realm: 0, address: phone.address.ip(), port: 1 });
    engine.configure(Instant::now(), port, Some(Arc::new(settings)));
    let step = || {
        let mut keys = None;
        for output in engine.take_outputs() {
            match output {
                Output::Datagram(datagram) => phone.send(datagram.to, &datagram.payload)?,
                Output::Event(HandshakeEvent { result: HandshakeResult::Keys(_, new), .. }) => {
                    keys = Some(new)
                }
                Output::Event(_) => {}
            }
        }
        while let Some(heard) = phone.hear(Duration::from_millis(2))? {
            engine.receive(Instant::now(), port, heard.from, &heard.payload);
        }
        engine.advance(Instant::now());
        Ok(keys)
    };
    wait_for("the keys", step).unwrap()
}

/// A call whose first end shows no address in its SDP, and is found by ICE.
fn secure_call(
    controller: &mut Controller,
    realms: [&str; 2],
    phones: [Phone; 2],
    setup: &str,
) -> SecureCall {
    let (mut ends, identity) =
        (phones.map(|phone| End::new(phone, None)), Arc::new(new_identity().unwrap()));
    let nowhere = if ends[0].phone.address.is_ipv6() { "[::]:9" } else { "0.0.0.0:9" };
    let remote = format!(
        "{}a=setup:{setup}\na=ice-ufrag:peer\na=ice-pwd:{PASSWORD}\n",
        fingerprint_line(&identity.fingerprint)
    );
    let reply = add(
        controller,
        realms,
        &ends,
        nowhere.parse().unwrap(),
        [&format!("{CHOICES}{ICE_CHOICES}"), &remote],
    );
    let (call, own) = (Call::from_reply(&reply).unwrap(), |name| chosen(&reply, 0, name).unwrap());
    let shown = call.locals[0];
    assert_eq!(
        own("candidate"),
        format!("1 1 UDP 2130706431 {} {} typ host", shown.ip(), shown.port())
    );
    assert_eq!(own("setup"), if setup == "passive" { "active" } else { "passive" });
    let digest = hex::decode(own("fingerprint")["sha-256 ".len()..].replace(':', "")).unwrap();
    let fingerprints = vec![Fingerprint { function: HashFunction::Sha256, digest }];
    let settings = HandshakeSettings {
        token: 0,
        ice: Some(IceSettings {
            own: IceCredentials { username_fragment: "peer".into(), password: PASSWORD.into() },
            peer: Some(IceCredentials {
                username_fragment: own("ice-ufrag"),
                password: own("ice-pwd"),
            }),
            is_lite: false,
            is_peer_lite: true,
            component: 1,
            candidates: vec![shown],
        }),
        dtls: Some(Arc::new(DtlsSettings {
            identity,
            fingerprints,
            is_client: setup != "passive",
            tls_id: String::new(),
        })),
        remote: None,
        is_awaited: true,
        dscp: 0,
        peer: IcePeer::Unknown,
        has_keys: false,
    };
    let keys = shake_hands(&ends[0].phone, settings);
    ends[0].use_keys(&keys);
    let mut call = SecureCall { call, ends };
    [0, 1].into_iter().for_each(|side| _ = call.get_through(side));
    call
}

#[test]
fn a_dtls_call_goes_on_after_a_crash_with_no_new_handshake() {
    let mut node = SecureNode(Node::new(21_500));
    let gateway = node.0.start(COLD);
    let phones = [(); 2].map(|()| Phone::new(own_address(), 0).unwrap());
    let mut call = secure_call(&mut node.0.controller, ["a"; 2], phones, "actpass");
    drop(gateway);
    let _gateway = node.0.start(KEPT);
    call.converse(3);

    // The same descriptors again change nothing, and another fingerprint ends the keys at once.
    let local = tidegate_lab::sdp(false, None).replace("RTP/AVP", "UDP/TLS/RTP/SAVP");
    node.0
        .controller
        .modify(&call.call, 0, &format!("Local{{{local}{CHOICES}{ICE_CHOICES}}}"))
        .unwrap();
    call.converse(3);
    let remote = sdp(Some(call.ends[0].phone.address), None).replace("RTP/AVP", "UDP/TLS/RTP/SAVP");
    let refusal =
        node.0.controller.modify(&call.call, 0, &format!("Remote{{{remote}}}")).unwrap_err();
    assert!(refusal.to_string().contains("DTLS needs an a=fingerprint"), "{refusal}");
    let audit = format!("C={}{{AV={}{{AT{{M}}}}}}", call.call.context, call.call.names[0]);
    let audit = node.0.controller.transact(&audit).unwrap();
    let Some(Descriptor::Media(media)) = audit.commands().next().unwrap().descriptors.first()
    else {
        panic!()
    };
    let first = str::from_utf8(media.streams[0].remote.as_ref().unwrap()).unwrap();
    let first =
        format!("{}\n", first.lines().find(|line| line.contains("fingerprint")).unwrap().trim());
    let other = format!("Remote{{{remote}{}a=setup:active\n}}", fingerprint_line(&[7; 32]));
    node.0.controller.modify(&call.call, 0, &other).unwrap();
    let (mut gateway, plain) = (_gateway, call.ends[1].next());
    counts(&mut gateway, "srtp_no_key", || call.send(1, &plain));
    let shown = crate::operating::ask(&gateway, &format!("call {}", call.call.context)).unwrap();
    assert!(shown.contains("has no keys: the DTLS handshake has not finished"), "{shown}");

    // A fork that gets the call back has its keys still.
    node.0
        .controller
        .modify(&call.call, 0, &format!("Remote{{{remote}{first}a=setup:active\n}}"))
        .unwrap();
    [0, 1].into_iter().for_each(|side| _ = call.get_through(side));
}

#[test]
#[ignore = "needs redis-server"]
fn another_host_goes_on_with_the_keys_and_answers_the_checks() {
    let mut pair = Pair::new(21_700);
    let (active, phones) =
        (pair.start_first(), [(); 2].map(|()| Phone::new(own_address(), 0).unwrap()));
    let mut call = secure_call(&mut pair.nodes[0].0.controller, ["a"; 2], phones, "active");
    talk_until_stored(&mut pair.nodes[0].0, &mut call);
    drop(active);
    let _standby = pair.nodes[1].0.start(KEPT);
    check_that_indexes_have_jumped(&mut call);

    let Call { context, names, .. } = &call.call;
    let audit = pair.nodes[1]
        .0
        .controller
        .transact(&format!("C={context}{{AV={}{{AT{{M}}}}}}", names[0]))
        .unwrap();
    let [fragment, password] =
        ["ice-ufrag", "ice-pwd"].map(|name| chosen(&audit, 0, name).unwrap());
    call.send(
        0,
        &stun::request(
            [7; 12],
            Check { username: &format!("{fragment}:peer"), ..Check::default() },
            &password,
        ),
    );
    let response = stun::success([7; 12], call.ends[0].phone.address, &password);
    while hear(&call.ends[0].phone).payload != response {}
}

#[test]
#[ignore = "needs root and Erlang's megaco"]
fn erlang_sets_up_ice_and_dtls_in_both_roles_on_every_back_end() {
    for setup in [AF_XDP, IO_URING, SOCKETS] {
        let mut rig = Setup { erlang: Some((2, "pretty")), ..setup }.start();
        for (role, ipv6) in [("active", false), ("passive", true)] {
            let phones = [rig.phone(0, ipv6, 0), rig.phone(1, false, 0)];
            secure_call(&mut rig.controller, ["access", "core"], phones, role).converse(3);
        }
        rig.stop().unwrap();
    }
}

fn openssl(directory: &std::path::Path, line: &str) -> String {
    // `s_client` waits for a closing alert, which the gateway does not send.
    let limit = if line.starts_with("s_client") { "2" } else { "60" };
    let mut command = Command::new("timeout");
    command
        .args([limit, "openssl"])
        .args(line.split(' '))
        .current_dir(directory)
        .stdin(Stdio::null());
    String::from_utf8_lossy(&command.output().unwrap().stdout).into()
}

#[test]
#[ignore = "needs openssl"]
fn openssl_gets_the_same_keys_and_a_failed_handshake_is_an_event() {
    let (mut node, files) = (SecureNode(Node::new(21_600)), tempfile::tempdir().unwrap());
    let _gateway = node.0.start(COLD);
    let curve = "ec -pkeyopt ec_paramgen_curve:P-256";
    for (key, suite, is_own, failure) in [
        (curve, USUAL, true, None),
        (curve, Suite::AesGcm128, true, None),
        (curve, USUAL, false, Some("does not match its a=fingerprint")),
        ("rsa:2048", USUAL, true, Some("an ECDSA certificate")),
    ] {
        openssl(
            files.path(),
            &format!("req -x509 -nodes -subj /CN=phone -keyout key -out cert -newkey {key}"),
        );
        let printed = openssl(files.path(), "x509 -in cert -noout -fingerprint -sha256");
        let digest =
            hex::decode(printed.trim().rsplit('=').next().unwrap().replace(':', "")).unwrap();
        let remote = format!(
            "{}a=setup:active\n",
            fingerprint_line(if is_own { &digest } else { &[7; 32] })
        );
        let ends = [None, None].map(End::on_loopback);
        let address = ends[0].phone.address;
        let call = Call::from_reply(&add(
            &mut node.0.controller,
            ["a"; 2],
            &ends,
            address,
            [CHOICES, &remote],
        ))
        .unwrap();
        let [first, far] = ends;
        drop(first);
        let (length, profile) = (
            suite.key_length(),
            if suite == USUAL { "AES128_CM_SHA1_80" } else { "AEAD_AES_128_GCM" },
        );
        let printed = openssl(
            files.path(),
            &format!(
                "s_client -dtls1_2 -curves P-256 -cert cert -key key -use_srtp SRTP_{profile} -keymatexport EXTRACTOR-dtls_srtp \
             -keymatexportlen {} -bind {address} -connect {}",
                2 * (length + suite.salt_length()),
                call.locals[0]
            ),
        );
        if let Some(failure) = failure {
            let mut notifies =
                std::iter::repeat_with(|| node.0.controller.expect(Verb::Notify).unwrap());
            let notify = notifies.find(|notify| notify.target.ids()[0] == call.names[0]).unwrap();
            assert!(format!("{notify:?}").contains(failure), "{notify:?}");
            continue;
        }
        let material =
            printed.split_once("Keying material: ").unwrap_or_else(|| panic!("{printed}")).1;
        let material = hex::decode(material.lines().next().unwrap()).unwrap();
        let (keys, salts) = material.split_at(2 * length);
        let [own, peer] = [0, 1].map(|at| {
            [&keys[at * length..][..length], salts.chunks(suite.salt_length()).nth(at).unwrap()]
                .concat()
        });
        let mut near = End::new(Phone::new(address.ip(), address.port()).unwrap(), None);
        near.use_keys(&DtlsKeys { suite, own, peer });
        let mut call = SecureCall { call, ends: [near, far] };
        [0, 1].into_iter().for_each(|side| _ = call.get_through(side));
    }
}
