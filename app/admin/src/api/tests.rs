//! Holds the two ends of the API together: requests and replies must survive their way through HTTP
//! and JSON, mirrors must write what their reports write, and a release's replies must still be read.

use std::net::SocketAddr;
use std::time::{Instant, SystemTime};

use serde::Serialize;
use serde::de::DeserializeOwned;
use serde_json::json;
use tidegate_process::log::{Level, Switch};
use tidegate_shared::DropCause;
use {tidegate_controller as controller, tidegate_gateway as gateway};

use super::*;

fn address(text: &str) -> SocketAddr {
    text.parse().unwrap()
}

/// A request for each route, with every parameter that the route has.
fn requests() -> Vec<Request> {
    use {ControllerRequest as C, GatewayRequest as G};
    let name = || String::from("a/b?c=d&e %é");
    let paging = || Paging { after: Some(Cursor("[::1]:5004/17".into())), limit: 7 };
    let search = |wanted: &str| Search { paging: paging(), address: wanted.parse().ok() };
    let explain = ExplainRequest {
        from: address("[2001:db8::7]:5004"),
        to: address("[2001:db8::1]:10000"),
        protocol: ProbeProtocol::TcpAck,
        vlan: Some(5),
        interface: Some(name()),
        size: Some(40),
        payload: Some(vec![0x80, 0x12]),
    };
    let reason = Some(DropCause::Policed);
    let capture = CaptureRequest { call: Some(name()), reason, packets: 1, seconds: 2, snap: 74 };
    vec![
        Request::Health,
        Request::Status,
        Request::Metrics,
        Request::Log,
        Request::SetLog { level: Some(Level::Debug), h248: Some(Switch::Off) },
        Request::Reload,
        Request::Drain,
        Request::Calls(search("192.0.2.7")),
        Request::Call { name: name() },
        Request::Gateway(G::Groups(paging())),
        Request::Gateway(G::Filters { group: name(), paging: paging() }),
        Request::Gateway(G::Reservations(search("[2001:db8::7]:5004"))),
        Request::Gateway(G::Explain(explain)),
        Request::Gateway(G::Capture(capture)),
        Request::Controller(C::Gateways),
        Request::Controller(C::Links),
        Request::Controller(C::SetLink { name: name(), is_up: true }),
        Request::Controller(C::SetLink { name: name(), is_up: false }),
        Request::Controller(C::Subscriber { name: name() }),
        Request::Controller(C::PutSubscriber { name: name(), profile: b"{}".into() }),
        Request::Controller(C::DeleteSubscriber { name: name() }),
    ]
}

fn parse(kind: ProcessKind, line: &str) -> Result<Request, RequestError> {
    let (method, target) = line.split_once(' ').unwrap();
    Request::parse(kind, Method::parse(method).unwrap(), target, b"")
}

#[test]
fn the_server_reads_every_request_as_the_client_wrote_it() {
    assert_eq!(Vec::from_iter(requests().iter().map(Request::route)), Route::ALL);
    for request in requests() {
        let (route, target) = (request.route(), request.target());
        assert_eq!(target.matches('=').count(), route.parameters().len(), "{target}");
        let read = Request::parse(ProcessKind::Relay, route.method(), &target, request.body());
        assert_eq!(read, Ok(request));
    }
}

#[test]
fn a_process_has_only_the_routes_of_its_own_parts() {
    let no_route = Err(RequestError::NoRoute);
    assert_eq!(parse(ProcessKind::Gateway, "GET /links"), no_route);
    assert_eq!(parse(ProcessKind::Controller, "GET /groups?colour=red"), no_route);
    for line in ["GET /drain", "GET /status/", "GET /calls/1/2", "POST /links/a/sideways", "GET "] {
        assert_eq!(parse(ProcessKind::Relay, line), no_route, "{line}");
    }
}

#[test]
fn a_bad_parameter_is_named() {
    let ends = "GET /explain?from=192.0.2.7:1&to=192.0.2.1:2";
    for (line, why) in [
        ("GET /calls?limit=251", "limit must be from 1 to 250"),
        ("GET /calls?address=here", "address is not valid"),
        ("GET /groups?x", r#""x" is not an argument here; there are ["after", "limit"]"#),
        ("POST /log?level=loud", "level is not valid"),
        ("POST /capture?seconds=0", "seconds must be from 1 to 3600"),
        (
            "GET /explain?from=[::1]:1&to=192.0.2.1:2",
            "give a source and a destination of one address family",
        ),
        (&format!("{ends}&payload="), "size must be from 1 to 9000"),
        (&format!("{ends}&protocol=UDP"), "protocol is not valid"),
    ] {
        let invalid = RequestError::Invalid(InvalidRequest(why.into()));
        assert_eq!(parse(ProcessKind::Gateway, line), Err(invalid));
    }
}

#[test]
fn a_route_without_parameters_ignores_the_query_string() {
    assert_eq!(parse(ProcessKind::Gateway, "GET /metrics?job=a"), Ok(Request::Metrics));
}

/// The mirror must write the very text that the report writes, and read it back.
fn assert_mirrors<M>(report: impl Serialize + Into<M>) -> M
where
    M: Serialize + DeserializeOwned + PartialEq + std::fmt::Debug,
{
    let expected = serde_json::to_string(&report).unwrap();
    let mirror = report.into();
    assert_eq!(serde_json::to_string(&mirror).unwrap(), expected);
    assert_eq!(serde_json::from_str::<M>(&expected).unwrap(), mirror);
    mirror
}

fn call_report() -> gateway::CallReport {
    let traffic = gateway::Traffic {
        packets_in: 1,
        packets_out: 2,
        octets_in: 3,
        octets_out: 4,
        filtered: 5,
        not_latched: 6,
        policed: 7,
        too_large: 8,
        lost: None,
    };
    let stream = gateway::StreamReport {
        id: 1,
        mode: "SendReceive".into(),
        realm: "access".into(),
        vlan: 0,
        local: Some(address("192.0.2.1:10000")),
        remote: Some(address("192.0.2.7:5004")),
        latched: None,
        is_latching: true,
        filter: None,
        rate: Some(8000),
        traffic: traffic.clone(),
    };
    let termination = gateway::TerminationReport {
        name: "ip/1/access/1".into(),
        started: 9,
        seconds: 10,
        streams: vec![stream],
        traffic,
    };
    gateway::CallReport {
        context: 1,
        priority: 2,
        emergency: false,
        terminations: vec![termination],
    }
}

fn session_report() -> controller::SessionReport {
    let media = controller::MediaReport {
        number: 1,
        service: "voice".into(),
        class: "gold".into(),
        state: "committed",
        authorised: [Some(1), None],
        reserved: [Some(2), None],
        committed: [None, Some(3)],
        local: [Some(address("192.0.2.1:10000")), None],
        remote: [None, Some(address("192.0.2.7:5004"))],
    };
    controller::SessionReport {
        id: 1,
        name: "call".into(),
        protocol: "ng",
        charging_id: None,
        gateway: address("127.0.0.1:2944"),
        context: Some(1),
        realms: ["access".into(), "core".into()],
        subscribers: [Some("home".into()), None],
        priority: 2,
        emergency: false,
        started: 3,
        committed: Some(4),
        ended: None,
        cause: None,
        media: vec![media],
        traffic: Default::default(),
    }
}

#[test]
fn the_gateways_mirrors_write_what_its_reports_write() {
    assert_mirrors::<Context>(call_report());
    let realm = assert_mirrors::<Realm>(gateway::RealmReport {
        name: "access".into(),
        interface: "g0".into(),
        up: true,
        port_pairs: 2,
        free_port_pairs: 1,
        promised: [3, 4],
        bandwidth: None,
    });
    assert_eq!(realm.promised, PerDirection { arriving: 3, leaving: 4 });
    assert_mirrors::<FilterGroup>(gateway::GroupReport {
        name: "edge".into(),
        context: 1,
        is_static: true,
        filters: 2,
        hits: 3,
    });
    assert_mirrors::<Filter>(gateway::FilterReport {
        order: 1,
        name: "f".into(),
        incoming: Some("deny".into()),
        outgoing: None,
        hits: Some(2),
    });
    assert_mirrors::<Reservation>(gateway::ReservationReport {
        destination: address("192.0.2.1:10000"),
        protocol: 17,
        realm: "access".into(),
        way: "proxy",
        state: "reserved",
        context: Some(1),
        termination: None,
        senders: vec![address("192.0.2.7:5004")],
        rate: Some(2),
    });
    assert_mirrors::<DryRunReport>(gateway::Verdict {
        fate: "forwarded",
        context: None,
        steps: vec!["a gate".into()],
        conclusion: "sent".into(),
    });
}

#[test]
fn the_controllers_mirrors_write_what_its_reports_write() {
    assert_mirrors::<Session>(session_report());
    assert_mirrors::<GatewayStatus>(controller::GatewayReport {
        address: address("127.0.0.1:2944"),
        state: "up",
        sessions: 1,
        realms: vec!["core".into()],
        latencies: Default::default(),
    });
    assert_mirrors::<Link>(controller::LinkReport {
        link: "uplink".into(),
        up: true,
        class: "gold".into(),
        towards: "core".into(),
        capacity: 2,
        reserved: 1,
    });
    assert_mirrors::<Subscriber>(controller::Subscriber {
        name: "home".into(),
        addresses: vec!["192.0.2.0/24".parse().unwrap()],
        uplink: Some(1),
        downlink: None,
        max_priority: 3,
        classes: Some(vec!["gold".into()]),
    });
}

#[test]
fn a_call_is_read_as_what_the_process_lists() {
    let context = serde_json::from_value(json!(call_report())).unwrap();
    assert_eq!(Call::Context(call_report().into()), context);
    let session = serde_json::from_value(json!(session_report())).unwrap();
    assert_eq!(Call::Session(Box::new(session_report().into())), session);
}

#[test]
fn the_releases_details_of_a_call_are_read_without_the_newer_keys() {
    let session =
        SessionDetail { session: session_report().into(), dropped: None, gateway_call: None };
    let read = serde_json::from_value(json!([session_report()])).unwrap();
    assert_eq!(CallDetail::Sessions(vec![session]), read);

    let mut call = json!(call_report());
    call["paths"] = json!([{
        "from": null, "to": null, "fate": "unknown", "context": 1, "steps": [], "conclusion": "", "notes": []
    }]);
    let Ok(CallDetail::Context(detail)) = serde_json::from_value(call) else { panic!() };
    assert_eq!((&*detail.paths[0].explanation.fate, &detail.paths[0].refused), ("unknown", &None));
}

#[test]
fn a_status_is_read_from_the_release_and_from_a_newer_process() {
    let mut json = json!({
        "role": "active", "version": "0.1.0", "pid": 7, "outdated": true, "uptime": 1,
        "problems": [], "counters": {"calls": 2, "worker0": 3}, "controller": "127.0.0.1:2945",
        "realms": [], "workers": [{"core": 1, "packets": 3, "busy_seconds": 0.5}],
        "gateways": [], "links": []
    });
    let status: Status = serde_json::from_value(json.clone()).unwrap();
    assert_eq!((&status.role, status.counters.get(Counter::Calls)), (&Role::Active, Some(2)));
    assert!(!status.is_relay());
    assert_eq!(json!(status), json);

    json["role"] = "resting".into();
    json["colour"] = "red".into();
    assert_eq!(serde_json::from_value::<Status>(json).unwrap().role.to_string(), "resting");
}

#[test]
fn every_counter_of_the_gateway_and_the_controller_is_declared() {
    let (now, own, peer) = (Instant::now(), address("127.0.0.1:2944"), address("127.0.0.1:2945"));
    let realms = vec![tidegate_shared::Realm {
        name: "access".into(),
        interface: "lo".into(),
        addresses: vec![own.ip()],
        ports: 10_000..=10_001,
        vlan: None,
    }];
    let (mut plane, _workers) = tidegate_dataplane::memory::start(&realms, 1);
    let settings = gateway::Config::new(own.into(), vec![peer], realms);
    let gateway = gateway::Gateway::new(settings, now, SystemTime::now(), 1, &mut plane).unwrap();
    let settings = controller::Config::new(peer, vec![own]);
    let controller = controller::Controller::new(settings, now, SystemTime::now(), [7; 32]);
    for (key, _) in gateway.counters().into_iter().chain(controller.counters()) {
        assert!(Counter::ALL.iter().any(|counter| counter.key() == key), "{key}");
    }
}
