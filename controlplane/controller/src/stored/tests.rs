//! Two records that use every field and variant between them, and the bytes that release 332aa75
//! makes of them.

use super::encode;
use crate::Mode;
use crate::ng::dialogue::*;
use crate::rs::owner::AfSession;
use crate::sides::{PerSide, Side};
use crate::spec::*;

const NG_CALL: &str = include_str!("v1-ng-call.hex");
const SUPPLEMENT: &str = include_str!("ng-call-supplement.hex");
const DIAMETER_SESSION: &str = include_str!("v1-diameter-session.hex");

fn decode(bytes: &[u8]) -> Option<SessionRecord> {
    super::decode(bytes, &[crate::ng::FRONT_END.owner, crate::rs::FRONT_END.owner])
}

fn bytes(hex_lines: &str) -> Vec<u8> {
    hex::decode(hex_lines.replace('\n', "")).unwrap()
}

fn ends() -> PerSide<MediaEnd> {
    let ipv4 = MediaEnd {
        local: "192.0.2.1:10000".parse().ok(),
        remote: "192.0.2.2:20000".parse().ok(),
        remote_rtcp: "192.0.2.3:30001".parse().ok(),
        latches: true,
        relatch_count: 300,
        ..MediaEnd::default()
    };
    let ipv6 = MediaEnd {
        is_ipv6: true,
        local: "[2001:db8::1]:10002".parse().ok(),
        source: SourceFilter::Given("2001:db8:1::/48".parse().ok(), Some(5004)),
        ..MediaEnd::default()
    };
    PerSide::new(ipv4, ipv6)
}

fn media(number: u16, phase: Phase, mode: Mode) -> MediaComponent {
    MediaComponent {
        number,
        kind: "audio".into(),
        protocol: "RTP/AVP".into(),
        formats: vec![0, 8, 101],
        service_class: Some("gold".into()),
        phase,
        gates: [true, false].into(),
        rates: [Some(10_000), None].into(),
        rtcp_rate: Some(500),
        codec_rate: None,
        flow: Some(2),
        is_blocked: [false, true].into(),
        ends: ends(),
        grant: Grant {
            service: "voice".into(),
            class: "realtime".into(),
            dscp: 46,
            inspects_deeply: true,
            mode,
            authorised: [None, Some(12_000)].into(),
        },
        rsvp: [Some(RsvpReservation { rate: 9000, depth: 1500 }), None].into(),
    }
}

fn record(spec: SessionSpec) -> SessionRecord {
    SessionRecord {
        id: 0x1234_5678_9abc,
        revision: 700,
        key: *b"0123456789abcdef",
        started: 1_800_000_000_000,
        committed: Some(1_800_000_000_250),
        topology: 0xdead_beef,
        spec,
    }
}

fn ng_call() -> SessionRecord {
    let offered = OfferedStream {
        onward: None,
        end: MediaEnd { multiplexes: true, ..MediaEnd::default() },
        sends: true,
        receives: false,
        rate: Some(8000),
        passes_multiplexing: true,
        accepts_multiplexing: Some(false),
    };
    let dialogue = Dialogue {
        call_id: "a84b4c76e66710@pc33.example.com".into(),
        tags: ["caller".into(), "callee".into()].into(),
        branch: "z9hG4bK776".into(),
        offerer: Side::B,
        offers: [None, Some(vec![Some(offered), None])].into(),
        stage: Stage::Confirmed,
        forks: vec![Fork {
            tag: "voicemail".into(),
            media: vec![media(1, Phase::Reserved, Mode::Push)],
        }],
        last_signalled: 1_800_000_001,
        details: DialogueDetails::default(),
    };
    record(SessionSpec {
        media_timeout: Some(60),
        media: vec![media(1, Phase::Committed, Mode::Push)],
        ..SessionSpec::new(dialogue, PerSide::new(Realm::Nth(200), Realm::Named("core".into())))
    })
}

fn diameter_session() -> SessionRecord {
    let client = AfSession {
        session_id: "scf.example.com;1;2".into(),
        host: "scf.example.com".into(),
        realm: "example.com".into(),
        peer: "agent.example.com".into(),
        application: 16_777_235,
        actions: 0b10110,
        lifetime: Some(3600),
        charging_id: Some("icid".into()),
    };
    record(SessionSpec {
        priority: 15,
        is_emergency: true,
        service_class: Some("urgent".into()),
        user: Some("alice".into()),
        user_address: "198.51.100.7/24".parse().ok(),
        dscp: Some(40),
        expires: Some(1_800_003_600_000),
        media: vec![
            media(1, Phase::Authorised, Mode::Pull),
            media(300, Phase::Reserved, Mode::PullWithToken),
        ],
        subscribers: [Some("home".into()), None].into(),
        ..SessionSpec::new(client, PerSide::new(Realm::Named("access".into()), Realm::Nth(1)))
    })
}

#[test]
fn format_1_is_read_and_written_as_it_was_released() {
    for (record, released) in [(ng_call(), NG_CALL), (diameter_session(), DIAMETER_SESSION)] {
        assert_eq!(encode(&record), bytes(released));
        assert_eq!(decode(&bytes(released)), Some(record));
    }
}

/// The call of [`ng_call`], with every field and variant of the supplement.
fn ng_call_with_details() -> SessionRecord {
    let mut record = ng_call();
    let signalled = |unknown_sources| SignalledSource {
        known: vec![[192, 0, 2, 9].into(), "2001:db8::9".parse().unwrap()],
        sdp_address: Some([10, 0, 0, 2].into()),
        unknown_sources,
        waits: true,
        generation: 300,
        sends: true,
        receives: false,
    };
    let SessionSpec { owner, media, .. } = &mut record.spec;
    let dialogue: &mut Dialogue = owner.get_mut().unwrap();
    media[0].codec_rate = Some(11_000);
    media[0].ends[Side::B].signalled = signalled(UnknownSources::First);
    dialogue.forks[0].media[0].ends[Side::A].signalled = signalled(UnknownSources::Guarded);
    dialogue.offers[Side::B].as_mut().unwrap()[0].as_mut().unwrap().end.signalled =
        signalled(UnknownSources::Handover);
    let line = StreamLine {
        number: 1,
        kind: "audio".into(),
        mid: "voice".into(),
        protocol: "RTP/AVPF".into(),
        has_other_profile: true,
        packet_rate: 50,
        hidden_from: Some(Side::B),
    };
    let shown = ShownOrigin {
        username: "-".into(),
        session_id: "17".into(),
        session_name: "call".into(),
        version: 1 << 40,
        digest: 0xdead_beef,
    };
    let party = Party {
        label: "callee".into(),
        is_blocked: true,
        pending: Some(PendingOffer {
            is_change: true,
            stage: Stage::Early,
            is_for_new_party: false,
        }),
        answers: vec![PastAnswer { round: 200, digest: 7 }],
        shown: Some(shown),
    };
    let streams = dialogue.offers[Side::B].clone().unwrap();
    dialogue.details = DialogueDetails {
        first_offer: Some(FirstOffer { streams, superseded_for: vec!["voicemail".into()] }),
        lines: vec![line],
        parties: PerSide::new(Party::default(), party),
        round: 201,
        is_offer_implied: true,
        transferred_from: Some(7),
        blocked_tags: vec!["c".into()],
        is_strict: true,
        metadata: "a:1".into(),
        expiry: Expiry::FinalTimeout,
        ..DialogueDetails::default()
    };
    record
}

#[test]
fn the_supplement_follows_a_whole_record_of_format_1() {
    let (record, stored) = (ng_call_with_details(), [bytes(NG_CALL), bytes(SUPPLEMENT)].concat());
    assert_eq!(hex::encode(encode(&record)), hex::encode(&stored));
    assert_eq!(decode(&stored), Some(record));
    for length in bytes(NG_CALL).len()..stored.len() {
        assert_eq!(decode(&stored[..length]), Some(ng_call()));
    }
}

#[test]
fn a_record_that_is_cut_short_unsound_or_of_an_unknown_format_is_not_read() {
    let whole = bytes(NG_CALL);
    for length in 0..whole.len() {
        assert_eq!(decode(&whole[..length]), None);
    }
    assert_eq!(decode(&[&[0xff], &whole[1..]].concat()), None);

    let mut unsorted = diameter_session();
    unsorted.spec.media.reverse();
    assert_eq!(decode(&encode(&unsorted)), None);
}

#[test]
fn a_record_of_a_front_end_that_this_controller_lacks_is_not_read() {
    assert_eq!(super::decode(&bytes(DIAMETER_SESSION), &[crate::ng::FRONT_END.owner]), None);
}

#[test]
fn a_record_whose_offerer_is_no_side_is_not_read() {
    let mut damaged = bytes(NG_CALL);
    let branch = damaged.windows(10).position(|text| text == b"z9hG4bK776").unwrap();
    assert_eq!(std::mem::replace(&mut damaged[branch + 10], 2), 1);
    assert_eq!(decode(&damaged), None);
}
