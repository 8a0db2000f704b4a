//! The admin port's routes, metrics and JSON keys, and the keys of usage records.

use std::collections::BTreeSet;
use std::fs;
use std::io::{Read, Write};
use std::net::{SocketAddr, TcpStream};

use serde_json::Value;
use tidegate_lab::wait_for;

use super::assert_keeps;
use super::deployment::Deployment;
use crate::support::node::TOKEN;
use crate::support::rig::IO_URING;
use crate::support::{PATIENCE, binary, project};

const GROUP: &str =
    "[[group]]\nname = 'edge'\nfilters = [{ action = 'deny', source = '203.0.113.7' }]\n";

/// Adds the path of each key in `value`, and its type wherever it is not null.
fn add_keys(path: &str, value: &Value, found: &mut BTreeSet<String>) {
    let kind = match value {
        Value::Null => None,
        Value::Bool(_) => Some("boolean"),
        Value::Number(_) => Some("number"),
        Value::String(_) => Some("string"),
        Value::Array(items) => {
            items.iter().for_each(|item| add_keys(&format!("{path}[]"), item, found));
            Some("array")
        }
        Value::Object(members) => {
            for (key, member) in members {
                found.insert(format!("{path}.{key}"));
                add_keys(&format!("{path}.{key}"), member, found);
            }
            None
        }
    };
    found.extend(kind.map(|kind| format!("{path} is {kind}")));
}

/// Adds each metric with its type, and with the names of its labels. A label's values are added too
/// if they are words of the program's own.
fn add_metrics(role: &str, text: &str, found: &mut BTreeSet<String>) {
    for line in text.lines().filter(|line| !line.starts_with("# HELP")) {
        if let Some((name, kind)) =
            line.strip_prefix("# TYPE ").and_then(|rest| rest.split_once(' '))
        {
            found.insert(format!("{role} {name} is {kind}"));
        } else if let Some((name, labels)) = line.split_once('{') {
            let labels = labels.rsplit_once('}').unwrap().0.split(',');
            for (label, value) in labels.map(|pair| pair.split_once('=').unwrap()) {
                found.insert(format!("{role} {name} {label}"));
                if ["direction", "reason", "role"].contains(&label) {
                    found.insert(format!("{role} {name} {label}={value}"));
                }
            }
        }
    }
}

/// Gives the head and the body of the response.
fn ask(admin: SocketAddr, method: &str, target: &str, body: &str) -> (String, String) {
    let (mut stream, mut response) = (TcpStream::connect(admin).unwrap(), Vec::new());
    stream.set_read_timeout(Some(PATIENCE)).unwrap();
    let headers = format!("Authorization: Bearer {TOKEN}\r\nContent-Length: {}", body.len());
    let request = format!("{method} {target} HTTP/1.1\r\n{headers}\r\n\r\n{body}");
    stream.write_all(request.as_bytes()).unwrap();
    stream.read_to_end(&mut response).unwrap();
    let response = String::from_utf8_lossy(&response);
    let (head, body) = response.split_once("\r\n\r\n").unwrap();
    (head.into(), body.into())
}

#[test]
fn every_released_route_metric_and_json_key_is_served() {
    let mut deployment = Deployment::on_loopback(19_700);
    deployment.gateway_config += GROUP;
    let _processes = deployment.start(binary(), binary());
    let mut signalling = deployment.signalling();
    let [ended, standing] =
        ["ended", "1"].map(|name| deployment.place_calls(&mut signalling, name));
    signalling.release(&ended);

    let (mut keys, mut metrics) = (BTreeSet::new(), BTreeSet::new());
    for role in ["gateway", "controller"] {
        let records = wait_for("two usage records", || {
            let text = fs::read_to_string(deployment.file(&format!("{role}.jsonl")))?;
            Ok(Some(text).filter(|text| text.matches('\n').count() == 2))
        });
        for record in records.unwrap().lines() {
            add_keys(&format!("{role} usage "), &serde_json::from_str(record).unwrap(), &mut keys);
        }
    }

    let context = deployment.get(deployment.controller, "/calls/ng-1")[0]["context"].to_string();
    let [phone, local] =
        [standing[0].phones[0].address, standing[0].locals[0]].map(|end| end.to_string());
    let routes = fs::read_to_string(project("tests/released/routes.txt")).unwrap();
    for line in routes.lines() {
        let [role, method, route, body @ ..] = &line.split(' ').collect::<Vec<_>>()[..] else {
            panic!("{line}")
        };
        let admin = if *role == "gateway" { deployment.gateway } else { deployment.controller };
        let target =
            route.replace("CONTEXT", &context).replace("PHONE", &phone).replace("LOCAL", &local);
        let (head, body) = ask(admin, method, &target, &body.join(" "));
        assert!(head.starts_with("HTTP/1.1 200 "), "{line}\n{head}\n{body}");
        if head.contains("application/json") {
            let path = format!("{role} {method} {} ", route.split('?').next().unwrap());
            add_keys(&path, &serde_json::from_str(&body).unwrap(), &mut keys);
        } else if *route == "/metrics" {
            add_metrics(role, &body, &mut metrics);
        }
    }
    assert_keeps("json-keys", &keys);
    assert_keeps("metrics", &metrics);
}

#[test]
#[ignore = "needs root, for RSVP's raw sockets"]
fn every_released_json_key_of_a_reservation_is_served() {
    let deployment = Deployment::in_namespaces(IO_URING);
    let _processes = deployment.start(binary(), binary());
    let [_, call] = deployment.place_calls(&mut deployment.signalling(), "1");
    deployment.send_path(call.phones[0].address, call.locals[0]);
    let page = wait_for("the controller's decision", || {
        let page = deployment.get(deployment.gateway, "/reservations");
        Ok(Some(page).filter(|page| page["items"][0]["state"] == "reserved"))
    });
    let mut keys = BTreeSet::new();
    add_keys("gateway GET /reservations ", &page.unwrap(), &mut keys);
    assert_keeps("reservation-keys", &keys);
}
