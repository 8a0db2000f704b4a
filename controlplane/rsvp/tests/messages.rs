//! The codec against itself, against bad input, and against tshark.

use std::net::{IpAddr, SocketAddr};
use std::process::Command;

use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use tidegate_rsvp::*;

const STYLES: [Style; 3] = [Style::FixedFilter, Style::SharedExplicit, Style::WildcardFilter];
const BUCKET: TokenBucket = TokenBucket {
    rate: 10_000.0,
    depth: 400.0,
    peak_rate: f32::INFINITY,
    minimum_policed_unit: 60,
    maximum_packet_size: 200,
};

fn host(ipv6: bool, last: u8) -> IpAddr {
    if ipv6 {
        [0x2001, 0xdb8, 0, 0, 0, 0, 0, u16::from(last)].into()
    } else {
        [192, 0, 2, last].into()
    }
}

fn hop(ipv6: bool, last: u8) -> Hop {
    Hop { address: host(ipv6, last), interface_handle: 7 }
}

/// A message with every object that its kind can have.
fn sample(kind: Kind, ipv6: bool, style: Style) -> Message {
    use Kind::*;
    let is = |kinds: &[Kind]| kinds.contains(&kind);
    let sender = |port| SocketAddr::new(host(ipv6, 2), port);
    let amounts = !is(&[PathTear, ResvTear]);
    let mut message = Message {
        hop: (!is(&[PathErr, ResvConf])).then(|| hop(ipv6, 3)),
        refresh: is(&[Path, Resv]).then_some(30_000),
        error: is(&[PathErr, ResvErr, ResvConf]).then(|| ErrorSpec {
            node: host(ipv6, 4),
            problem: ErrorCause::CONFIRMATION,
            in_place: kind == ResvErr,
        }),
        confirm: is(&[Resv, ResvConf]).then(|| host(ipv6, 9)),
        policy: vec![
            RawObject { class: 14, c_type: 1, contents: vec![0, 8, 0, 0] };
            usize::from(kind as u8 <= 4)
        ],
        ..Message::new(
            kind,
            64,
            Session {
                destination: (host(ipv6, 9), 5004).into(),
                protocol: 17,
                entry_police: kind == Path,
            },
        )
    };
    if kind.is_about_a_path() {
        let general = AdspecFragment {
            service: 1,
            broken: false,
            parameters: vec![(4, 0, vec![2]), (10, 0, vec![1500])],
        };
        let adspec = Adspec(vec![
            general,
            AdspecFragment { service: 5, broken: true, parameters: Vec::new() },
        ]);
        message.sender = Some(SenderDescriptor {
            template: sender(6000),
            tspec: amounts.then_some(BUCKET),
            adspec: amounts.then_some(adspec),
        });
        return message;
    }
    let flow = |service, ports: &[u16]| Flow {
        flowspec: amounts.then_some(Flowspec { bucket: BUCKET, service }),
        senders: ports.iter().copied().map(sender).collect(),
    };
    let guaranteed = Service::Guaranteed { rate: 12_000.0, slack: 50 };
    message.style = Some(style);
    match style {
        Style::FixedFilter if amounts => {
            message.flows = vec![flow(Service::ControlledLoad, &[1, 2]), flow(guaranteed, &[3])]
        }
        Style::WildcardFilter if amounts => {
            message.flows = vec![flow(Service::ControlledLoad, &[])]
        }
        Style::WildcardFilter => message.scope = vec![host(ipv6, 2), host(ipv6, 5)],
        _ => message.flows = vec![flow(guaranteed, &[1, 2])],
    }
    message
}

fn samples() -> Vec<Message> {
    Kind::ALL
        .into_iter()
        .flat_map(|kind| [false, true].map(|ipv6| STYLES.map(|style| sample(kind, ipv6, style))))
        .flatten()
        .collect()
}

/// Edits an IPv4 message whose checksum is left out.
fn edited(kind: Kind, edit: impl FnOnce(&mut Vec<u8>)) -> Result<Message, Rejection> {
    let mut bytes = sample(kind, false, Style::FixedFilter).encode().unwrap();
    edit(&mut bytes);
    let length = (bytes.len() as u16).to_be_bytes();
    bytes[2..4].fill(0);
    bytes[6..8].copy_from_slice(&length);
    Message::decode(&bytes)
}

/// Where the first object of a class starts.
fn find(bytes: &[u8], class: u8) -> usize {
    std::iter::successors(Some(8), |&at| Some(at + usize::from(bytes[at + 1])))
        .find(|&at| bytes[at + 2] == class)
        .unwrap()
}

fn key(algorithm: Algorithm) -> Key {
    Key { id: [0, 0, 0, 0, 0, 1], algorithm, secret: b"a shared secret".into() }
}

#[test]
fn every_message_reads_back_as_written() {
    for message in samples() {
        assert_eq!(Message::decode(&message.encode().unwrap()).as_ref(), Ok(&message));
        assert_eq!(
            Message::decode(&message.encode_signed(&key(Algorithm::HmacSha1), 1).unwrap()),
            Ok(message)
        );
    }
}

#[test]
fn bad_framing_is_dropped() {
    for length in [0, 2, 13, 252] {
        assert!(
            matches!(edited(Kind::Path, |bytes| bytes[9] = length), Err(Rejection::Malformed(_))),
            "{length}"
        );
    }
    assert_eq!(
        edited(Kind::Resv, |bytes| _ = bytes.drain(20..32)),
        Err(Rejection::Malformed("it has no RSVP_HOP"))
    );
    assert_eq!(
        edited(Kind::Resv, |bytes| bytes.extend_from_within(8..20)),
        Err(Rejection::Malformed("an object is repeated"))
    );
    let mut bytes = samples()[0].encode().unwrap();
    bytes[15] ^= 1;
    assert_eq!(Message::decode(&bytes), Err(Rejection::Malformed("its checksum is wrong")));
}

/// Section 3.10.
#[test]
fn an_unknown_class_is_refused_ignored_or_passed_on() {
    let with = |class| edited(Kind::Path, |bytes| bytes.extend([0, 8, class, 3, 1, 2, 3, 4]));
    assert!(
        matches!(with(0x7f), Err(Rejection::Refused(refusal)) if refusal.problem == ErrorCause { code: 13, value: 0x7f03 })
    );
    assert_eq!(with(0x80).unwrap().passed_on, []);
    assert_eq!(
        with(0xc0).unwrap().passed_on,
        [RawObject { class: 0xc0, c_type: 3, contents: vec![1, 2, 3, 4] }]
    );
}

/// A kind, the class of an object, an offset in it, the new byte, and the error that follows.
const REFUSED: &[(Kind, u8, usize, u8, ErrorCause)] = &[
    (Kind::Path, 1, 3, 9, ErrorCause { code: 14, value: 0x0109 }),
    (Kind::Path, 12, 16, 0xc6, ErrorCause::BAD_TSPEC),
    (Kind::Path, 12, 11, 0, ErrorCause::BAD_TSPEC),
    (Kind::Path, 13, 15, 99, ErrorCause::BAD_ADSPEC),
    (Kind::Resv, 8, 7, 0b11111, ErrorCause::UNKNOWN_STYLE),
    (Kind::Resv, 9, 8, 3, ErrorCause::SERVICE_UNSUPPORTED),
    (Kind::Resv, 9, 31, 0, ErrorCause::BAD_FLOWSPEC),
];

fn answers() -> Vec<Vec<u8>> {
    let answer = |&(kind, class, offset, byte, problem): &(Kind, u8, usize, u8, ErrorCause)| {
        let rejection = edited(kind, |bytes| {
            let at = find(bytes, class) + offset;
            bytes[at] = byte;
        });
        let Err(Rejection::Refused(refusal)) = rejection else {
            panic!("{problem:?}: {rejection:?}")
        };
        let (to, answer) = refusal.answer(hop(false, 1), 64).unwrap();
        assert_eq!((refusal.problem, to), (problem, host(false, 3)));
        answer
    };
    REFUSED.iter().map(answer).collect()
}

#[test]
fn what_cannot_be_accepted_is_answered_with_its_error() {
    for (answer, (kind, .., problem)) in answers().iter().zip(REFUSED) {
        let [high, low] = problem.value.to_be_bytes();
        assert_eq!(answer[1], *kind as u8 + 2);
        assert_eq!(answer[find(answer, 6) + 4..][..8], [192, 0, 2, 1, 0, problem.code, high, low]);
    }
    let teardown = edited(Kind::PathTear, |bytes| bytes.extend([0, 4, 0x70, 1]));
    assert!(
        matches!(teardown, Err(Rejection::Refused(refusal)) if refusal.answer(hop(false, 1), 64).is_none())
    );
}

#[test]
fn a_signed_message_is_believed_once_and_only_whole() {
    for algorithm in [Algorithm::HmacMd5, Algorithm::HmacSha1, Algorithm::HmacSha256] {
        let (message, mut verifier) = (&samples()[0], Verifier::new([key(algorithm)]));
        let signed = |sequence: u64| {
            message.encode_signed(&key(algorithm), sequence.wrapping_sub(3)).unwrap()
        };
        for at in (0..signed(0).len()).filter(|at| !(2..4).contains(at)) {
            let mut forged = signed(1000);
            forged[at] ^= 1;
            assert!(verifier.verify(&forged).is_err(), "{at}");
        }
        assert_eq!(verifier.verify(&message.encode().unwrap()), Err(Forgery::Unsigned));
        // The numbers wrap between 2 and 3.
        let verdicts =
            [1, 5, 2, 2, 5, 0].map(|sequence| verifier.verify(&signed(sequence)).is_ok());
        assert_eq!(verdicts, [true, true, true, false, false, false]);
        assert!((6..50).all(|sequence| verifier.verify(&signed(sequence)).is_ok()));
        assert_eq!(verifier.verify(&signed(4)), Err(Forgery::Replayed));
    }
    assert!(!format!("{:?}", key(Algorithm::HmacMd5)).contains("secret"));
}

#[test]
#[ignore = "needs openssl"]
fn openssl_computes_the_same_digests() {
    for (algorithm, name, length) in [
        (Algorithm::HmacMd5, "-md5", 16),
        (Algorithm::HmacSha1, "-sha1", 20),
        (Algorithm::HmacSha256, "-sha256", 32),
    ] {
        let signed = samples()[0].encode_signed(&key(algorithm), 1).unwrap();
        let (mut text, file) = (signed.clone(), tempfile::NamedTempFile::new().unwrap());
        text[2..4].fill(0);
        text[28..28 + length].fill(0);
        std::fs::write(&file, text).unwrap();
        let output = Command::new("openssl")
            .args(["dgst", name, "-binary", "-hmac", "a shared secret"])
            .arg(file.path())
            .output()
            .unwrap();
        assert_eq!(output.stdout, signed[28..28 + length]);
    }
}

#[test]
#[ignore = "needs tshark"]
fn tshark_reads_every_message_and_its_checksum() {
    let mut messages: Vec<_> = samples().iter().map(|message| message.encode().unwrap()).collect();
    messages.push(samples()[0].encode_signed(&key(Algorithm::HmacMd5), 77).unwrap());
    let well_formed = messages.len();
    messages.extend(answers());
    // A pcap of bare IPv4 packets.
    let mut capture =
        [0xa1b2_c3d4u32, 0x0004_0002, 0, 0, 1 << 16, 228].map(u32::to_le_bytes).concat();
    for message in &messages {
        let length = 20 + message.len() as u32;
        capture.extend([0, 0, length, length].map(u32::to_le_bytes).concat());
        capture.extend([
            0x45,
            0,
            (length >> 8) as u8,
            length as u8,
            0,
            0,
            0,
            0,
            64,
            PROTOCOL,
            0,
            0,
            192,
            0,
            2,
            2,
            192,
            0,
            2,
            9,
        ]);
        capture.extend(message);
    }
    let file = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&file, capture).unwrap();
    let output = Command::new("tshark").arg("-Vr").arg(file.path()).output().unwrap();
    let text = String::from_utf8(output.stdout).unwrap();
    let packets: Vec<&str> = text.split("Resource ReserVation Protocol (RSVP)").skip(1).collect();
    assert_eq!(packets.len(), messages.len());
    for packet in &packets[..well_formed] {
        assert!(
            packet.contains("[correct]")
                && !packet.contains("Expert Info")
                && !packet.contains("Malformed"),
            "{packet}"
        );
    }
    for expected in [
        "Token bucket rate: 10000",
        "Peak data rate: inf",
        "Slack term: 50",
        "Shared-Explicit",
        "Wildcard Filter",
        "Fixed Filter",
        "Composed MTU: 1500",
        "Sequence Number: 77",
    ] {
        assert!(text.to_lowercase().contains(&expected.to_lowercase()), "{expected}");
    }
    let errors = [
        "Unknown object C-type",
        "Bad Tspec",
        "Bad Tspec",
        "Bad Adspec",
        "Unknown reservation style",
        "Service unsupported",
        "Bad Flowspec",
    ];
    for (packet, expected) in packets[well_formed..].iter().zip(errors) {
        assert!(
            packet.to_lowercase().contains(&expected.to_lowercase())
                && packet.contains("[correct]"),
            "{expected}: {packet}"
        );
    }
}

proptest! {
    #![proptest_config(ProptestConfig { cases: 3000, rng_seed: RngSeed::Fixed(2205), failure_persistence: None, ..ProptestConfig::default() })]

    #[test]
    fn what_survives_damage_can_be_written_and_read_again(kind in 0..7usize, damage: [(usize, u8); 2], cut in 0..4usize) {
        let read = edited(Kind::ALL[kind], |bytes| {
            let length = bytes.len();
            damage.iter().for_each(|&(at, byte)| bytes[at % length] = byte);
            bytes.truncate(length - 4 * (cut / 3));
        });
        match read {
            Ok(message) => prop_assert_eq!(Message::decode(&message.encode().unwrap()), Ok(message)),
            Err(Rejection::Refused(refusal)) => prop_assert!(refusal.answer(hop(false, 1), 64).is_none_or(|(_, answer)| [3, 4].contains(&answer[1]))),
            Err(Rejection::Malformed(why)) => prop_assert!(!why.is_empty()),
        }
    }
}
