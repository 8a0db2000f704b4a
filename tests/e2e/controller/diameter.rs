//! Diameter's errors and timers, on the simulated clock. The procedures are in `erlang.rs`.

use tidegate_controller::{Output, Subscriber};
use tidegate_lab::scf::*;

use super::*;

fn voice(status: u32, bits: u32) -> Vec<u8> {
    [component(1, status, bits), bindings(&pair(0))].concat()
}

fn is_closed(domain: &mut Domain) -> bool {
    domain.outputs.contains(&Output::Close(domain.connection))
}

#[test]
fn each_bad_request_gets_its_code_and_changes_nothing() {
    let mut domain = Domain::new(metered(1, [1 << 30, 25_000]), 1);
    let locals =
        outputs(&domain.diameter(&aar("s", &[voice(ENABLED, 80_000)]))).try_into().unwrap();
    let before = Vec::from_iter(domain.controller.sessions(0));
    let described = |rule: &str| {
        avp(517, [number(518, 1), avp(519, [number(509, 1), avp(507, rule)].concat())].concat())
    };
    let patched = |at: usize, bytes: &[u8]| {
        let mut request = aar("s", &[voice(DISABLED, 8000)]);
        request[at..at + bytes.len()].copy_from_slice(bytes);
        request
    };
    for (request, code) in [
        (patched(5, &[0, 1, 99]), 3001),
        (aar("s", &[avp(293, "other.example")]), 3002),
        (patched(11, &[1]), 3007),
        (patched(4, &[0xa0]), 3008),
        (aar("t", &[voice(ENABLED, 128_000)]), 4041),
        (
            aar(
                "s",
                &[
                    component(1, DISABLED, 8000),
                    component(2, ENABLED, 160_000),
                    component(3, ENABLED, 80_000),
                ],
            ),
            4041,
        ),
        (aar("s", &[number(9999, 1)]), 5001),
        (aar("t", &[]), 5002),
        (termination("t"), 5002),
        (aar("s", &[component(1, 5, 8000)]), 5004),
        (aar("s", &[avp(517, number(511, DISABLED))]), 5005),
        (aar("s", &Vec::from_iter((1..=17).map(|at| component(at, DISABLED, 0)))), 5006),
        (aar("s", &[avp(1, "a"), avp(1, "b")]), 5009),
        (aar("s", &[avp(291, [0; 3])]), 5014),
        (patched(25, &[0xff; 3]), 5014),
        (aar("s", &[avp(25, vec![0; 70_000])]), 5015),
        (aar("s", &[component(1, DISABLED, 8000), bindings(&pair(0)[..1])]), 5021),
        (aar("s", &[component(1, DISABLED, 8000), component(1, DISABLED, 8000)]), 5061),
        (aar("s", &[described("deny in 17 from any to any")]), 5062),
        (aar("s", &[described("permit in 17 from any 1-9 to any")]), 5062),
        (aar("s", &[voice(ENABLED, 160_008)]), 5063),
    ] {
        // In two pieces, as a stream may cut it.
        let answer = [&request[..23], &request[23..]].map(|piece| domain.diameter(piece)).concat();
        assert_eq!(
            (result(&answer), answer.get(4).is_some_and(|flags| flags & 0x20 != 0)),
            (Some(code), code < 4000),
            "{:?}",
            find(&answer, &[281]).map(<[u8]>::escape_ascii)
        );
        assert!(
            domain.controller.sessions(0).eq(before.clone()) && !is_closed(&mut domain),
            "{code}"
        );
    }
    assert_eq!(
        (heard(&mut domain, pair(0), locals), reserved(&domain, "g0")),
        ([true; 2], vec![10_000; 2])
    );
    for (request, code) in [(patched(0, &[2]), 5011), (patched(1, &[0, 0, 19]), 5015)] {
        assert_eq!(result(&domain.diameter(&request)), Some(code));
        assert!(is_closed(&mut domain));
        domain.connect();
    }
}

#[test]
fn only_a_configured_peer_gets_past_the_capabilities_and_a_silent_one_is_dropped() {
    let mut config = Domain::config(1);
    config.diameter.watchdog = 6 * SECOND;
    let mut domain = Domain::new(config, 1);
    domain.answers_watchdog = false;
    assert!(domain.controller.diameter_peers(phone(0, 0).ip()).is_empty());
    let hello = |host: &str, more: Vec<u8>| request(257, 0, &[avp(264, host), more].concat());
    for (first, code) in [
        (hello("other.example", number(258, GQ)), Some(3010)),
        (hello(HOST, number(258, 4)), Some(5010)),
        (hello(HOST, [number(258, GQ), number(299, 1)].concat()), Some(5017)),
        (aar("s", &[voice(ENABLED, 8000)]), None),
        (
            hello(HOST, avp(260, [number(266, 11_502), number(258, 16_777_235)].concat())),
            Some(2001),
        ),
    ] {
        domain.connection += 1;
        domain.controller.handle_connect(
            domain.now,
            domain.connection,
            vec![HOST.into()],
            phone(0, 0).ip(),
        );
        assert_eq!(
            (result(&domain.diameter(&first)), is_closed(&mut domain)),
            (code, code != Some(2001))
        );
    }
    assert_eq!(result(&domain.diameter(&request(280, 0, &[]))), Some(2001));
    domain.wait(11 * SECOND);
    assert_eq!(
        (
            domain.take_diameter().iter().map(|message| command(message)).collect(),
            is_closed(&mut domain)
        ),
        (vec![280], false)
    );
    domain.wait(SECOND);
    assert!(is_closed(&mut domain) && contexts(&domain) == [0]);
}

#[test]
fn a_holding_time_is_refreshed_and_runs_only_while_its_peer_is_connected() {
    let mut config = Domain::config(1);
    config.policy.holding_time = Some(4 * SECOND);
    let mut domain = Domain::new(config, 1);
    let granted =
        domain.diameter(&aar("s", &[voice(ENABLED, 80_000), number(291, 3600), number(513, 7)]));
    assert_eq!(find(&granted, &[291]), Some(&4u32.to_be_bytes()[..]));
    domain.wait(8 * SECOND);
    assert_eq!(find(&domain.take_diameter()[0], &[513]), Some(&7u32.to_be_bytes()[..]));
    assert_eq!(outputs(&domain.diameter(&aar("s", &[]))), outputs(&granted));
    domain.start_controller();
    domain.controller.handle_disconnect(domain.connection);
    domain.wait(30 * SECOND);
    domain.take_diameter();
    domain.connect();
    domain.wait(4 * SECOND);
    assert_eq!(contexts(&domain), [1]);
    domain.wait(20 * SECOND);
    assert_eq!(contexts(&domain), [0]);
    let mut told: Vec<_> = domain.take_diameter().iter().map(|message| command(message)).collect();
    told.dedup();
    assert_eq!(told, [257, 258, 274]);
    assert_eq!(
        [aar("s", &[]), termination("s"), termination("s")]
            .map(|request| result(&domain.diameter(&request)).unwrap()),
        [5002, 2001, 5002]
    );
}

#[test]
fn a_profile_bounds_all_of_a_subscribers_sessions_except_emergency_calls() {
    let mut config = Domain::config(1);
    config.policy.subscribers_only = true;
    let mut domain = Domain::new(config, 1);
    let addresses = vec!["192.0.2.100/31".parse().unwrap()];
    let profile = Subscriber {
        name: "home".into(),
        addresses,
        uplink: Some(15_000),
        downlink: None,
        max_priority: 3,
        classes: Some(vec!["voice".into()]),
    };
    let ask = |domain: &mut Domain, id, more: Vec<u8>| {
        result(&domain.diameter(&aar(id, &[voice(ENABLED, 80_000), more]))).unwrap()
    };
    assert_eq!(ask(&mut domain, "a", vec![]), 4046);
    domain.controller.put_subscriber(profile);
    let video = aar("v", &[avp(1, "home"), avp(517, [number(518, 1), number(520, 1)].concat())]);
    assert_eq!(result(&domain.diameter(&video)), Some(4045));
    let codes =
        [("a", number(458, 4)), ("a", number(458, 3)), ("b", vec![]), ("c", avp(525, "sos.fire"))]
            .map(|(id, more)| ask(&mut domain, id, more));
    assert_eq!(codes, [4047, 2001, 4045, 2001]);
    domain.controller.remove_subscriber(domain.now, "home").unwrap();
    assert_eq!(
        (find(&domain.take_diameter()[0], &[263]), contexts(&domain)),
        (Some(&b"a"[..]), vec![1])
    );
}

#[test]
fn flows_alone_give_the_ends_the_filters_and_the_directions() {
    let mut config = Domain::config(1);
    config.policy.services[2].inspects_deeply = true;
    let mut domain = Domain::new(config, 1);
    let flows = |rules: &[&str]| {
        aar(
            "s",
            &[avp(
                517,
                [
                    number(518, 1),
                    avp(
                        519,
                        [number(509, 1), rules.iter().flat_map(|rule| avp(507, rule)).collect()]
                            .concat(),
                    ),
                ]
                .concat(),
            )],
        )
    };
    let (up, down) = (
        "permit in 17 from 192.0.2.100 5004 to 198.51.100.100 5004",
        "permit out 17 from 198.51.100.0/24 to 192.0.2.100 5004",
    );
    let locals: [_; 2] = outputs(&domain.diameter(&flows(&[up, down]))).try_into().unwrap();
    assert_eq!(heard(&mut domain, pair(0), locals), [true; 2]);
    assert_eq!(
        [
            domain.media((phone(0, 0).ip(), 5006).into(), locals[0]),
            domain.media(phone(1, 7), locals[1])
        ],
        [None, Some((phone(0, 0), 0))]
    );
    domain.diameter(&flows(&[down]));
    assert_eq!(heard(&mut domain, pair(0), locals), [false, true]);
    assert!(
        String::from_utf8_lossy(&domain.ask_gateway(0, "C=*{AV=*{AT{M}}}")[0])
            .contains("tgfw/mode = DEEP")
    );
}

#[test]
fn preliminary_information_opens_no_gate() {
    let mut domain = plain(1);
    let locals =
        outputs(&domain.diameter(&aar("s", &[voice(DISABLED, 80_000)]))).try_into().unwrap();
    for (status, is_open) in [(1, false), (0, true)] {
        domain.diameter(&aar("s", &[voice(ENABLED, 80_000), number(527, status)]));
        assert_eq!(heard(&mut domain, pair(0), locals), [is_open; 2]);
    }
}

#[test]
fn a_source_filter_keeps_its_prefix_and_moves_with_its_end() {
    let mut domain = plain(1);
    let caller: SocketAddr = "[2001:db8:a::100]:5004".parse().unwrap();
    let prefix = avp(97, [0, 64, 0x20, 1, 0xd, 0xb8, 0, 0xa, 0, 0]);
    let first =
        [component(1, ENABLED, 80_000), bindings(&[caller, phone(1, 0)]), prefix, number(457, 0)];
    let locals = outputs(&domain.diameter(&aar("s", &first))).try_into().unwrap();
    assert_eq!(heard(&mut domain, [caller, phone(1, 0)], locals), [true; 2]);

    let rules = [("in", 0), ("out", 1)].map(|(way, side)| {
        avp(
            507,
            format!(
                "permit {way} 17 from {} 5004 to {} 5004",
                phone(side, 1).ip(),
                phone(1 - side, 1).ip()
            ),
        )
    });
    let described =
        avp(517, [number(518, 1), avp(519, [number(509, 1), rules.concat()].concat())].concat());
    let locals = outputs(&domain.diameter(&aar("t", &[described]))).try_into().unwrap();
    let moved = [phone(0, 1), phone(1, 2)];
    domain.diameter(&aar("t", &[bindings(&moved)]));
    assert_eq!(heard(&mut domain, moved, locals), [true; 2]);
}
