//! Restarts and failures, on the simulated clock.

use serde_json::json;
use tidegate_lab::proxy::{delete, with};

use super::*;

#[test]
fn calls_go_on_after_either_side_restarts() {
    let mut domain = Domain::new(metered(2, [1 << 30; 2]), 1);
    // Enough for the audit to come in segments.
    let calls: Vec<_> = (0..150).map(|nth| call(&mut domain, &nth.to_string(), nth)).collect();
    let before = Vec::from_iter(domain.controller.sessions(0));
    let restarts: [fn(&mut Domain); 3] = [
        Domain::start_controller,
        |domain| domain.start_gateway(0),
        |domain| {
            domain.disks[1].clear();
            domain.start_gateway(1);
        },
    ];
    for restart in restarts {
        restart(&mut domain);
        domain.wait(SECOND);
        assert_eq!(
            (contexts(&domain), reserved(&domain, "last-mile")),
            (vec![75; 2], vec![1_500_000; 2])
        );
        assert!(domain.controller.sessions(0).zip(&before).all(|(now, then)| (
            &now.name, &now.media
        ) == (
            &then.name,
            &then.media
        )));
        assert!(
            calls
                .iter()
                .zip(0..)
                .all(|(&locals, nth)| heard(&mut domain, pair(nth), locals) == [true; 2])
        );
    }
    (0..150).for_each(|nth| assert!(domain.ng(&delete(&nth.to_string()))["totals"].is_object()));
    assert_eq!(contexts(&domain), [0; 2]);
}

#[test]
fn another_controllers_contexts_and_newer_records_are_left_alone() {
    let mut domain = plain(1);
    domain.ask_gateway(0, "C=${A=$},C=${A=${M{TS{tgrec/data=02ff}}}}");
    domain.start_controller();
    call(&mut domain, "one", 0);
    assert_eq!(contexts(&domain), [3]);
}

#[test]
fn gateways_are_chosen_by_realm_load_and_health() {
    let mut domain = plain(3);
    domain.set_carrier(0, 1, false);
    domain.nodes[1].as_mut().unwrap().gateway.drain(domain.now);
    domain.wait(6 * SECOND);
    let first = call(&mut domain, "one", 0);
    assert_eq!(first[0].ip(), Border::address(0, false, 3));
    domain.set_carrier(0, 1, true);
    domain.settle();
    assert_eq!(call(&mut domain, "two", 1)[0].ip(), Border::address(0, false, 1));

    // An offer that has met a dead gateway moves on, well before that is given up.
    domain.nodes[0] = None;
    assert!(domain.ng(&offer("three", &description(phone(0, 2), ""))).is_null());
    domain.wait(2 * SECOND);
    assert_eq!(domain.ng(&json!({"command": "list"}))["calls"], json!(["one", "two", "three"]));
    domain.wait(9 * SECOND);
    let query = domain.ng(&json!({"command": "query", "call-id": "two"}));
    assert!(query["warning"].as_str().unwrap().contains("not up to date"));

    // Its call stays, and a new offer moves it. The answer ends the old session.
    let reversed = json!({"from-tag": "b", "to-tag": "a", "direction": []});
    let again = with(offer("two", &description(phone(1, 1), "")), reversed.clone());
    let access = target(&domain.ng(&again), 0).unwrap();
    assert_eq!((access.ip(), domain.controller.sessions(0).count()), (first[0].ip(), 4));
    let answered = domain.ng(&with(answer("two", &description(phone(0, 1), "")), reversed));
    assert_eq!(heard(&mut domain, pair(1), [access, target(&answered, 0).unwrap()]), [true; 2]);
    domain.start_gateway(0);
    assert_eq!(contexts(&domain), [1, 0, 3]);
    domain.wait(SECOND);
    assert_eq!(contexts(&domain), [0, 0, 3]);
}

/// `tests/state/records` holds what each format left on a gateway.
#[test]
fn records_of_every_format_are_taken_over() {
    use tidegate_lab::scf;
    let path = crate::support::project("tests/state/records/1.h248");
    let mut domain = plain(1);
    if std::env::var_os("NEW_STATE_SAMPLES").is_some() && !path.exists() {
        call(&mut domain, "sip", 0);
        domain.ng(&with(answer("sip", &description(phone(1, 1), "")), json!({"to-tag": "c"})));
        domain.diameter(&scf::aar(
            "rs",
            &[
                scf::component(3, scf::ENABLED, 64_000),
                scf::bindings(&pair(2)),
                scf::number(291, 900),
            ],
        ));
        std::fs::create_dir_all(path.parent().unwrap()).unwrap();
        std::fs::write(&path, domain.ask_gateway(0, "C=*{AV=*{AT{M}}}").concat()).unwrap();
        domain = plain(1);
    }
    let audit = tidegate_h248::parse(&std::fs::read(path).unwrap())
        .unwrap()
        .to_text(tidegate_h248::Form::Compact);
    let audit = String::from_utf8(audit).unwrap();
    for context in
        audit.split_once('{').unwrap().1.trim_end().strip_suffix('}').unwrap().split(",C=")
    {
        let added: Vec<_> = context
            .split("AV=")
            .skip(1)
            .map(|one| format!("A=${}", &one[one.find('{').unwrap()..]))
            .collect();
        domain.ask_gateway(0, &format!("C=${{{}", added.concat()));
    }
    domain.start_controller();
    domain.wait(SECOND);
    let sessions = Vec::from_iter(domain.controller.sessions(0));
    assert_eq!(
        sessions
            .iter()
            .map(|one| (&*one.name, one.media[0].number, one.media[0].committed[0]))
            .collect::<Vec<_>>(),
        [("sip", 1, None), ("rs", 3, Some(8000))]
    );
    domain.ng(&with(delete("sip"), json!({"to-tag": "c"})));
    assert_eq!(
        heard(&mut domain, pair(0), sessions[0].media[0].local.map(Option::unwrap)),
        [true; 2]
    );
    assert_eq!(scf::result(&domain.diameter(&scf::termination("rs"))), Some(2001));
}

#[test]
fn calls_above_a_lowered_capacity_outlive_a_restart() {
    let mut domain = Domain::new(metered(1, [30_000; 2]), 1);
    (0..3).for_each(|nth| _ = call(&mut domain, &nth.to_string(), nth));
    domain.config = metered(1, [10_000; 2]);
    domain.start_controller();
    domain.wait(SECOND);
    assert_eq!((contexts(&domain), reserved(&domain, "g0")), (vec![3], vec![30_000; 2]));
    assert_eq!(domain.ng(&offer("late", &description(phone(0, 9), "")))["result"], "error");
}
