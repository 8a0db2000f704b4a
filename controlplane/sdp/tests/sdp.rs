use tidegate_sdp::*;

fn text(sdp: &Description<'_>) -> String {
    String::from_utf8(sdp.to_bytes()).unwrap().replace("\r\n", "|")
}

fn lines(text: &str) -> Vec<u8> {
    text.replace('|', "\n").into_bytes()
}

#[test]
fn every_line_comes_back_whatever_it_holds_and_no_question_panics() {
    const PIECES: &[&[u8]] = &[
        b"v=0",
        b"m=",
        b"audio ",
        b"5004",
        b"/2 ",
        b" RTP/AVP ",
        b"8 ",
        b"96 ",
        b"c=",
        b"IN ",
        b"IP4 ",
        b"192.0.2.2",
        b"a=",
        b"rtpmap:",
        b"fmtp:",
        b"opus/48000/2",
        b"rtcp:",
        b"b=AS:",
        b"o=",
        b"$",
        b"ptime:",
        b"0",
        b"\xff",
        b"\xc3\xa9",
        b"\0",
        b"\r\n",
        b"\r\n",
        b"\n",
        b"\r",
        b" ",
    ];
    let mut random = fastrand::Rng::with_seed(1);
    for _ in 0..20_000 {
        let input: Vec<u8> = (0..random.usize(..40))
            .flat_map(|_| *random.choice(PIECES).unwrap())
            .copied()
            .collect();
        let expected: Vec<u8> = input
            .split(|byte| b"\r\n".contains(byte))
            .map(<[u8]>::trim_ascii_start)
            .filter(|line| !line.is_empty())
            .flat_map(|line| [line, b"\r\n"].concat())
            .collect();
        let mut sdp = Description::parse(&input);
        assert_eq!(sdp.to_bytes(), expected);
        let alternatives = Description::parse_alternatives(&input).flat_map(|one| one.to_bytes());
        assert_eq!(alternatives.collect::<Vec<_>>(), expected);

        for line in sdp.lines() {
            let _ = (Origin::parse(line), Rtcp::parse(line));
        }
        for media in &sdp.media {
            let _ = (sdp.connection(media), sdp.bandwidth(media));
            let _ = media.codec_rate(media.packet_rate());
        }
        let count = sdp.media.len();
        for media in &mut sdp.media {
            media.set_port(0);
            media.set('c', "IN IP4 192.0.2.1\r\nm=x");
            media.set_payload_types(&[8]);
        }
        assert_eq!(Description::parse(&sdp.to_bytes()).media.len(), count);
    }
}

#[test]
fn a_stream_has_the_sessions_lines_where_it_lacks_its_own() {
    let input = lines(
        "v=0|c=IN IP4 192.0.2.2|b=AS:900|a=sendonly|m=audio 4000/2 RTP/AVP 8|\
         m=video 4002 rtp/savpf 96|c=IN IP6 [2001:db8::2]|b=TIAS:80000|a=maxprate:10|a=INACTIVE ",
    );
    let sdp = Description::parse(&input);
    let [audio, video] = [&sdp.media[0], &sdp.media[1]];
    let address = |media| sdp.connection(media).unwrap().unwrap().address().unwrap().to_string();
    assert_eq!([address(audio), address(video)], ["192.0.2.2", "2001:db8::2"]);
    assert_eq!([audio, video].map(|one| sdp.direction(one).attribute()), ["sendonly", "inactive"]);
    assert_eq!([audio, video].map(|one| sdp.bandwidth(one).unwrap().media), [None, Some(10_600)]);
    assert_eq!(audio.media_line().unwrap().port_count, 2);
    assert!(video.media_line().unwrap().protocol.has_same_packets_as(Protocol("RTP/SAVP")));

    let lone = lines("b=AS:64.5|m=audio 4000 RTP/AVP 8");
    let lone = Description::parse(&lone);
    assert_eq!(lone.bandwidth(&lone.media[0]).unwrap().media, Some(8063));
}

#[test]
fn a_bad_line_is_named_when_it_is_asked_about() {
    let input = lines("m=audio 70000 RTP/AVP 8|c=ATM NSAP 47|b=AS:many\x1b");
    let sdp = Description::parse(&input);
    let media = &sdp.media[0];
    assert_eq!(media.media_line().unwrap_err().problem, Problem::Port);
    assert_eq!(sdp.connection(media).unwrap().unwrap_err().problem, Problem::AddressType);
    assert_eq!(sdp.bandwidth(media).unwrap_err().to_string(), "'b=AS:many\\x1b' has no number");
}

#[test]
fn an_edit_puts_its_line_where_the_grammar_wants_it() {
    let input = lines(
        "m=audio 4000/2 RTP/AVP 8 96 101|i=x|b=AS:64|a=rtpmap:96 opus/48000/2|a=fmtp:96 stereo=1|\
         a=rtcp-fb:* nack|a=recvonly|a=rtpmap:101 telephone-event/8000",
    );
    let mut sdp = Description::parse(&input);
    let media = &mut sdp.media[0];
    media.set('c', address_fields([192, 0, 2, 1].into()));
    media.set_port(10_000);
    media.set_payload_types(&[101, 8]);
    media.set_direction(Direction { sends: false, receives: false });
    assert_eq!(
        text(&sdp),
        "m=audio 10000 RTP/AVP 101 8|i=x|c=IN IP4 192.0.2.1|b=AS:64|a=rtcp-fb:* nack|\
         a=rtpmap:101 telephone-event/8000|a=inactive|"
    );
}

#[test]
fn an_origin_is_read_with_an_odd_user_name() {
    for (line, username) in [("o=a b 1 2 IN IP4 x", "a b"), ("o= 1 2 IN IP4 x", "-")] {
        let line = Line::split(line.as_bytes()).next().unwrap();
        let expected = Origin { username, session_id: "1", version: "2", address: "IN IP4 x" };
        assert_eq!(Origin::parse(&line), Some(expected));
    }
}

#[test]
fn the_rate_is_that_of_the_fastest_codec_with_its_headers() {
    for (media, rate) in [
        ("RTP/AVP 18", Some(4000)),
        ("RTP/AVP 18 8 101|a=rtpmap:101 telephone-event/8000", Some(11_000)),
        ("RTP/AVP 8|a=ptime:10", Some(14_000)),
        ("RTP/AVP 8|a=ptime:60", Some(11_000)),
        ("RTP/SAVP 0", Some(11_800)),
        (
            "RTP/AVP 96|a=rtpmap:96 OPUS/48000/2|a=fmtp:96 x=1; maxaveragebitrate=256000",
            Some(35_000),
        ),
        ("RTP/AVP 96|a=rtpmap:96 H264/90000", None),
        ("udptl 8", None),
    ] {
        let input = lines(&format!("m=audio 4000 {media}"));
        let section = &Description::parse(&input).media[0];
        assert_eq!(section.codec_rate(section.packet_rate()), rate, "{media}");
    }
}
