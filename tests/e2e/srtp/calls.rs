//! What a running gateway does with the packets of encrypted calls, on loopback.

use tidegate_lab::statistic;

use super::packets::rtcp;
use super::*;
use crate::state::COLD;

#[test]
fn every_suite_ends_at_the_gateway_or_changes_keys_there() {
    let mut node = SecureNode(Node::new(20_000));
    let _gateway = node.0.start(COLD);
    for (suite, other) in Suite::ALL.into_iter().zip(Suite::ALL.into_iter().rev()) {
        for far in [None, Some(crypto(other, 2))] {
            let ends = [Some(crypto(suite, 1)), far].map(End::on_loopback);
            let mut call = SecureCall::set_up(&mut node.0.controller, ["a"; 2], ends);
            call.converse(10);
            node.0.controller.release(&call.call).unwrap();
        }
    }
}

#[test]
fn rtcp_is_protected_too_and_each_side_counts_its_own_bytes() {
    let mut node = SecureNode(Node::new(20_100));
    let _gateway = node.0.start(COLD);
    let mut call = SecureCall::access_edge(&mut node.0);
    let controller = &mut node.0.controller;
    for side in [0, 1] {
        let multiplexed = call.ends[side].stream().replace("\n}", "\na=rtcp-mux\n}");
        controller.modify(&call.call, side, &multiplexed).unwrap();
    }
    // The repeated `$` has kept the gateway's key.
    call.converse(1);
    let length = call.ends[0].next().len() as u64;
    let octets = |name| [0, 1].map(|side| controller.statistic(&call.call, side, name).unwrap());
    assert_eq!(["nt/or", "nt/os"].map(octets), [[length + 10, length]; 2]);
    for side in [0, 1] {
        let report = rtcp(call.ends[side].ssrc);
        call.send(side, &call.ends[side].seal(&report));
        assert_eq!(call.ends[1 - side].hear(), report);
    }
    assert_eq!(statistic(&controller.release(&call.call).unwrap()[0], "rtp/ps"), Some(1));
}

#[test]
fn a_packet_that_is_not_authentic_neither_passes_nor_latches_nor_spends_tokens() {
    let mut node = SecureNode(Node::new(20_200));
    let (mut gateway, mut call) = (node.0.start(COLD), SecureCall::access_edge(&mut node.0));
    let (context, name) = (call.call.context, &call.call.names[0]);
    let one_packet = "O{MO=SR,tman/pol=ON,tman/sdr=1,tman/mbs=80}";
    let latch =
        format!("C={context}{{MF={name}{{M{{{one_packet}}},SG{{ipnapt/latch{{napt=LATCH}}}}}}}}");
    node.0.controller.transact(&latch).unwrap();

    let (stranger, plain) = (End::on_loopback(Some(crypto(USUAL, 9))), call.ends[0].next());
    for (reason, packet) in [
        ("srtp_authentication", plain.clone()),
        ("srtp_authentication", stranger.seal(&plain)),
        ("not_rtp", b"\x00\x01\x00\x00\x21\x12\xa4\x42".into()),
    ] {
        counts(&mut gateway, reason, || stranger.phone.send(call.call.locals[0], &packet).unwrap());
    }
    let wire = call.ends[0].seal(&plain);
    call.send(0, &wire);
    assert_eq!(call.ends[1].hear(), plain);
    counts(&mut gateway, "srtp_replayed", || call.send(0, &wire));
    let next = call.ends[0].next();
    counts(&mut gateway, "policed", || call.send(0, &call.ends[0].seal(&next)));

    // From the plain side, nothing leaves that is not RTP, or that would use an index again.
    let plain = call.ends[1].next();
    call.send(1, &plain);
    assert_eq!(call.ends[0].hear(), plain);
    counts(&mut gateway, "srtp_replayed", || call.send(1, &[&plain[..12], b"other"].concat()));
    counts(&mut gateway, "not_rtp", || call.send(1, b"keep alive"));
}

#[test]
fn either_side_changes_keys_in_mid_call_and_a_late_packet_still_passes() {
    let mut node = SecureNode(Node::new(20_300));
    let (_gateway, mut call) = (node.0.start(COLD), SecureCall::access_edge(&mut node.0));
    call.converse(10);
    let late = call.ends[0].next();
    let (late_wire, new) = (call.ends[0].seal(&late), crypto(USUAL, 3));
    let remote = sdp(Some(call.ends[0].phone.address), Some(&new));
    node.0.controller.modify(&call.call, 0, &format!("Remote{{{remote}}}")).unwrap();
    call.ends[0].sender = Some(unstored_sender(&keys_of(&new)));
    call.converse(3);
    call.send(0, &late_wire);
    assert_eq!(call.ends[1].hear(), late);

    // A key that comes back must not start its indexes again under the same SSRC.
    for (key, is_new) in [(4, true), (5, true), (4, false)] {
        let new = crypto(USUAL, key) + "|2^31|7:2";
        node.0
            .controller
            .modify(&call.call, 0, &format!("Local{{{}}}", sdp(None, Some(&new))))
            .unwrap();
        call.ends[0].learn(Some(new));
        let ssrc = call.ends[1].ssrc.to_be_bytes();
        assert_eq!(call.get_through(1)[8..12] == ssrc, is_new);
    }
}

#[test]
fn a_copy_for_a_listener_and_a_delayed_packet_are_converted_like_any_other() {
    let mut node = SecureNode(Node::new(20_400));
    let (_gateway, mut call) = (node.0.start(COLD), SecureCall::access_edge(&mut node.0));
    let (Call { context, names, .. }, mut listener) =
        (&call.call, End::on_loopback(Some(crypto(Suite::AesGcm256, 5))));
    let add =
        format!("C={context}{{TP{{{},$,IS}},A=ip/0/a/${{M{{{}}}}}}}", names[1], listener.stream());
    listener.learn(chosen_crypto(&node.0.controller.transact(&add).unwrap(), 0));
    let shaped =
        "LocalControl{Mode=SendReceive,tman/pol=ON,tman/sdr=12000,tman/mbs=80,tgsh/delay=1000}";
    node.0.controller.modify(&call.call, 0, shaped).unwrap();
    let all = Vec::from_iter((0..10).map(|_| call.ends[0].next()));
    all.iter().for_each(|plain| call.send(0, &call.ends[0].seal(plain)));
    for end in [&call.ends[1], &listener] {
        all.iter().for_each(|plain| assert_eq!(end.hear(), *plain));
    }
}

#[test]
fn keys_that_go_from_end_to_end_leave_packets_untouched() {
    let mut node = SecureNode(Node::new(20_500));
    let (_gateway, call) = (node.0.start(COLD), node.0.call());
    // The gateway could not use these if it had to.
    let keys = [1, 2].map(|byte| crypto(USUAL, byte).replace("AES_CM", "F8") + " KDR=4");
    for side in [0, 1] {
        let local = sdp(None, None).replace("AVP", "SAVP");
        let remote = sdp(Some(call.phones[side].address), Some(&keys[side]));
        node.0.controller.modify(&call.call, side, &format!("L{{{local}}},R{{{remote}}}")).unwrap();
    }
    call.check(3);
    for side in [0, 1] {
        node.0
            .controller
            .modify(&call.call, side, &format!("L{{{}}}", sdp(None, Some(&keys[1 - side]))))
            .unwrap();
        call.check(3);
    }
    assert!(!node.state_file().exists());
}

#[test]
fn payload_types_are_renumbered_with_and_without_srtp() {
    let mut node = SecureNode(Node::new(20_600));
    let _gateway = node.0.start(COLD);
    for near in [None, Some(crypto(USUAL, 1))] {
        let mut call = SecureCall::set_up(
            &mut node.0.controller,
            ["a"; 2],
            [near, None].map(End::on_loopback),
        );
        let numbers = [96, 116];
        for (side, number) in numbers.into_iter().enumerate() {
            let formats = format!("AVP 18 {number}\na=rtpmap:{number} AMR-WB/16000\n");
            node.0
                .controller
                .modify(&call.call, side, &call.ends[side].stream().replace("AVP 18\n", &formats))
                .unwrap();
        }
        call.converse(1);
        for side in [0, 1] {
            let mut plain = call.ends[side].next();
            plain[1] = 0x80 | numbers[side];
            call.send(side, &call.ends[side].seal(&plain));
            plain[1] = 0x80 | numbers[1 - side];
            assert_eq!(call.ends[1 - side].hear(), plain);
        }
    }
}
