//! Today's gateway and controller start from stores that the release has written.
//! `tests/state/README.md` describes them.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;
use std::net::SocketAddr;
use std::path::Path;
use std::time::{Duration, Instant, SystemTime};

use serde_json::Value;
use tidegate_dataplane::Dataplane;
use tidegate_gateway::{Gateway, StateIntegrity, Stored};
use tidegate_h248::ast::{Body, Reply, Transaction};
use tidegate_h248::{Form, parse};
use tidegate_lab::proxy::delete;
use tidegate_lab::{Domain, scf};
use tidegate_store::Store;

use crate::support::{flow, project, scene};

/// All that a controller has set, and counters that the time does not change.
pub(super) const AUDIT: &str = "C=*{CA{PR,EG,TP},AV=*{AT{M,E,SG}}},C=-{AV=ROOT{AT{E}}},\
    C=1{AV=*{AT{SA{rtp/pr},SA{nt/or}}}}";

/// The first bytes of keys.
const HEAD: u8 = 0;
const REPLIES: u8 = 6;

type Records = Vec<(Vec<u8>, Vec<u8>)>;

/// Copies the database, and its write-ahead log if the gateway has left one.
pub(super) fn copy_store(from: &Path, to: &Path) {
    fs::copy(from.join("state.sqlite"), to.join("state.sqlite")).unwrap();
    let log = from.join("state.sqlite-wal");
    if log.exists() {
        fs::copy(log, to.join("state.sqlite-wal")).unwrap();
    }
}

fn records(sample: &Path) -> Records {
    // Opening a store may change its files.
    let copy = tempfile::tempdir().unwrap();
    copy_store(sample, copy.path());
    Store::open(copy.path()).unwrap().records().unwrap()
}

/// A gateway that goes on with its association, with its data plane and its time.
fn restore(records: Records, config: tidegate_gateway::Config) -> (Gateway, Dataplane, Instant) {
    let (mut plane, _workers) = flow::plane(&config);
    // It is later than any store was written, so that no stored time lies in the future.
    let wall_clock = SystemTime::now() + Duration::from_secs(10 * 365 * 86_400);
    let (now, stored) = (plane.origin(), Stored { records, lineage: StateIntegrity::HandedOver });
    (Gateway::restore(config, (now, wall_clock), 1, &stored, &mut plane).unwrap(), plane, now)
}

/// Checks that a gateway would write each record again as it is. Gives the kinds of record.
fn check_written_again(sample: &Path, config: tidegate_gateway::Config) -> BTreeSet<u8> {
    let records = records(sample);
    let (mut gateway, _plane, now) = restore(records.clone(), config);
    let first_batch = BTreeMap::from_iter(gateway.take_changes(now).unwrap());
    for (key, value) in &records {
        let again = match key[0] {
            HEAD => first_batch[key].clone(),
            // They have been read, and are never written a second time.
            REPLIES => continue,
            _ => tidegate_gateway::internal::record(&gateway, key),
        };
        assert_eq!(again.map(hex::encode), Some(hex::encode(value)), "{sample:?}, key {key:?}");
    }
    records.iter().map(|(key, _)| key[0]).collect()
}

/// The configuration of the gateways whose stores the binary has written.
fn config_for(controller: SocketAddr) -> tidegate_gateway::Config {
    let mut config = scene::configure(&[], Form::Compact);
    config.controllers = vec![controller];
    config
}

pub(super) fn reply_text(reply: Reply) -> String {
    let mut text = Vec::new();
    Transaction::Reply(Reply { id: 1, ..reply }).write(Form::Pretty, &mut text);
    String::from_utf8(text).unwrap().replace('\r', "")
}

/// The store has every kind of record, and gives the audit that its gateway gave.
pub(super) fn check_h248_store(sample: &Path) {
    let controller = fs::read_to_string(sample.join("controller.txt")).unwrap().parse().unwrap();
    assert_eq!(check_written_again(sample, config_for(controller)), (HEAD..=REPLIES).collect());

    let (mut gateway, mut plane, now) = restore(records(sample), config_for(controller));
    let request = format!("!/3 test T=1{{{AUDIT}}}");
    gateway.handle_datagram(now, controller, request.as_bytes(), &mut plane);
    gateway.advance(now, &mut plane);
    gateway.take_changes(now);
    gateway.handle_stored();
    let reply = std::iter::from_fn(|| gateway.poll_transmit()).find_map(|sent| {
        let Body::Transactions(all) = parse(&sent.text).unwrap().body else { return None };
        all.into_iter()
            .find_map(|one| if let Transaction::Reply(reply) = one { Some(reply) } else { None })
    });
    assert_eq!(reply_text(reply.unwrap()), fs::read_to_string(sample.join("audit.txt")).unwrap());
}

/// Whether `now` has all that `then` has. Its objects may have more keys.
fn includes(now: &Value, then: &Value) -> bool {
    match (now, then) {
        (Value::Object(_), Value::Object(then)) => {
            then.iter().all(|(key, then)| includes(&now[key], then))
        }
        (Value::Array(now), Value::Array(then)) => {
            now.len() == then.len() && now.iter().zip(then).all(|(now, then)| includes(now, then))
        }
        _ => now == then,
    }
}

/// A controller that knows nothing finds the sessions that the store's controller had. They carry
/// media, and their owners can end them.
pub(super) fn check_controller_store(sample: &Path) {
    check_written_again(sample, config_for("127.0.0.1:2945".parse().unwrap()));

    let mut domain = Domain::new(Domain::config(1), 1);
    domain.disks[0] = records(sample).into_iter().collect();
    domain.start_gateway(0);
    domain.start_controller();
    domain.wait(Duration::from_secs(2));
    let sessions = Vec::from_iter(domain.controller.sessions(0));
    let mut listed: Vec<Value> =
        serde_json::from_slice(&fs::read(sample.join("calls.json")).unwrap()).unwrap();
    // Only the gateway's own address is another here.
    listed
        .iter_mut()
        .for_each(|session| session["gateway"] = Domain::address(0).to_string().into());
    let (now, then) = (serde_json::to_value(&sessions).unwrap(), Value::from(listed));
    assert!(includes(&now, &then), "{now}\n{then}");

    assert_eq!(Vec::from_iter(sessions.iter().map(|one| one.protocol)), ["ng", "diameter"]);
    for media in sessions.iter().map(|session| &session.media[0]) {
        let [locals, phones]: [[SocketAddr; 2]; 2] =
            [media.local, media.remote].map(|ends| ends.map(Option::unwrap));
        for (from, to) in [(0, 1), (1, 0)] {
            assert_eq!(domain.media(phones[from], locals[from]), Some((phones[to], 46)));
        }
    }
    assert_eq!(domain.ng(&delete(&sessions[0].name))["result"], "ok");
    assert_eq!(scf::result(&domain.diameter(&scf::termination(&sessions[1].name))), Some(2001));
    assert_eq!(domain.nodes[0].as_ref().unwrap().gateway.contexts(), 0);
}

#[test]
fn the_stores_of_the_call_flows_are_written_again_byte_for_byte() {
    for (name, settings) in crate::state::SAMPLES {
        let config = scene::configure(&Vec::from_iter(settings.split_whitespace()), Form::Compact);
        let kinds = check_written_again(&project(&format!("tests/state/1/{name}")), config);
        assert!(kinds.len() > 1, "{name}");
    }
}

#[test]
fn the_store_of_a_released_gateway_opens_whole() {
    check_h248_store(&project("tests/state/332aa75/h248"));
}

#[test]
fn the_sessions_of_a_released_controller_are_taken_over() {
    check_controller_store(&project("tests/state/332aa75/controller"));
}
