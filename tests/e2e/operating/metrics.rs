//! `/metrics`, and the rules, the dashboard and the page that speak of them.

use std::collections::BTreeSet;
use std::fs;
use std::net::SocketAddr;
use std::process::Command;

use serde_json::{Value, json};
use tidegate_lab::proxy::{Proxy, answer, description, offer, target, with};
use tidegate_lab::{Phone, Process};

use super::{ask, outcome};
use crate::loopback::{own_address, realm};
use crate::support::node::http;
use crate::support::rig::{IO_URING, Setup, talk};
use crate::support::{binary, project};

/// A gateway's and its controller's, after a call with three packets, and a standby's.
fn scrape(first: u16) -> [String; 3] {
    let [own, other, ng] = [0, 1, 2].map(|at| SocketAddr::new(own_address(), first + at));
    let admin = |address| format!("[admin]\nlisten = \"{address}\"\n");
    let (files, realms) = (
        tempfile::tempdir().unwrap(),
        realm(&format!("{}-{}", first + 4, first + 99)) + &admin(own),
    );
    let policy = files.path().join("policy");
    fs::write(
        &policy,
        fs::read_to_string(project("packaging/policy.toml"))
            .unwrap()
            .replace("127.0.0.1:2944", &own.to_string()),
    )
    .unwrap();
    let mut controller = Process::start(binary(), &format!("[h248]\nlisten = \"{other}\"\ngateways = [\"{own}\"]\n[ng]\nlisten = \"{ng}\"\n[policy]\nfile = {policy:?}\n{}", admin(other))).unwrap();
    controller.wait_for_log("listening", 0).unwrap();
    let config = Setup { realms: &realms, ..IO_URING }
        .config(&format!("[h248]\nlisten = \"{own}\"\ncontrollers = [\"{other}\"]\n"));
    let _gateway = Process::start(binary(), &config).unwrap();
    controller.wait_for_log("is up", 0).unwrap();

    let (mut proxy, phones) =
        (Proxy::new(ng).unwrap(), [(); 2].map(|()| Phone::new(own_address(), 0).unwrap()));
    let call = "clear\u{1b}[2J";
    proxy
        .ask(&with(offer(call, &description(phones[0].address, "")), json!({"direction": []})))
        .unwrap();
    let near =
        target(&proxy.ask(&answer(call, &description(phones[1].address, ""))).unwrap(), 0).unwrap();
    talk(&phones[0], near, &phones[1], 3);
    for line in ["calls", &format!("call {call}")] {
        let shown = ask(&controller, line).unwrap();
        assert!(
            shown.contains("clear\\u{1b}[2J")
                && shown.contains("voice")
                && !shown.contains('\u{1b}'),
            "{shown}"
        );
    }

    // It stands by, because this host lacks its H.248 address. Nothing listens at its Redis.
    let [third, redis] = [100, 101].map(|at| SocketAddr::new(own_address(), first + at));
    let state =
        format!("[state]\npath = {:?}\nredis = \"redis://{redis}\"\n", files.path().join("state"));
    let realms = realm(&format!("{}-{}", first + 102, first + 103)) + &admin(third) + &state;
    let config = Setup { realms: &realms, ..IO_URING }
        .config(&format!("[h248]\nlisten = \"192.0.2.1:{first}\"\ncontrollers = [\"{other}\"]\n"));
    let mut standby = Process::start(binary(), &config).unwrap();
    standby.wait_for_log("standing by", 0).unwrap();
    [own, other, third].map(|address| {
        assert_eq!(http(address, "GET /healthz", None).unwrap().0 == 200, address != third);
        http(address, "GET /metrics", None).unwrap().1
    })
}

fn samples(text: &str) -> impl Iterator<Item = &str> {
    text.lines().filter(|line| !line.starts_with('#'))
}

fn words(text: &str) -> impl Iterator<Item = &str> {
    text.split(|c: char| !c.is_alphanumeric() && c != '_')
}

fn read(name: &str) -> String {
    fs::read_to_string(project("packaging/monitoring").join(name)).unwrap()
}

#[test]
fn they_tell_the_truth_and_all_that_names_them_is_right() {
    let all = scrape(16_500).concat();
    let value = |name: &str| {
        samples(&all)
            .find(|line| line.starts_with(&format!("tidegate_{name}")))
            .unwrap()
            .rsplit(' ')
            .next()
            .unwrap()
    };
    assert_eq!(
        [
            "calls ",
            "packets_forwarded_total",
            "realm_port_pairs_free",
            "association_up",
            "controller_sessions{",
            "controller_ng_requests_total"
        ]
        .map(value),
        ["1", "3", "46", "1", "1", "2"]
    );

    let known = BTreeSet::from_iter(samples(&all).flat_map(words));
    let (alerts, dashboard) = (read("alerts.yml"), read("dashboard.json"));
    let labels =
        alerts.split("$labels.").chain(dashboard.split("{{")).filter_map(|rest| words(rest).next());
    let reasons = alerts
        .split("reason=~\"")
        .skip(1)
        .flat_map(|rest| rest.split('"').next().unwrap().split('|'));
    let metrics =
        words(&alerts).chain(words(&dashboard)).filter(|word| word.starts_with("tidegate_"));
    for name in metrics.chain(labels).chain(reasons) {
        assert!(
            known.contains(name) || ["", "instance"].contains(&name),
            "nothing is called {name}"
        );
    }

    let (mut table, mut seen) = (
        "\n| After `tidegate_` | Labels | Meaning |\n|---|---|---|\n".to_string(),
        BTreeSet::new(),
    );
    for (name, help) in
        all.lines().filter_map(|line| line.strip_prefix("# HELP tidegate_")?.split_once(' '))
    {
        let sample =
            samples(all.split_once(&format!("# HELP tidegate_{name} ")).unwrap().1).nth(1).unwrap();
        let labels = sample
            .split("=\"")
            .filter_map(|part| words(part).last())
            .take(sample.matches("=\"").count());
        let labels = Vec::from_iter(labels.filter(|label| *label != "le")).join(", ");
        table.extend(seen.insert(name).then(|| format!("| `{name}` | {labels} | {help} |\n")));
    }
    crate::manual::check("docs/metrics.md", &table);
}

#[test]
#[ignore = "needs promtool"]
fn promtool_accepts_the_metrics_the_rules_and_the_dashboards_queries() {
    let files = tempfile::tempdir().unwrap();
    let check = |what: &str, text: &str| {
        fs::write(files.path().join("file"), text).unwrap();
        outcome(
            Command::new("sh")
                .args(["-c", &format!("promtool check {what} file")])
                .current_dir(&files),
        )
        .unwrap()
    };
    scrape(17_700).iter().for_each(|text| assert_eq!(check("metrics <", text), ""));
    assert!(check("rules", &read("alerts.yml")).contains("SUCCESS"));
    let dashboard: Value =
        serde_json::from_str(&read("dashboard.json").replace("$__rate_interval", "1m")).unwrap();
    let targets = dashboard["panels"]
        .as_array()
        .unwrap()
        .iter()
        .filter_map(|panel| panel["targets"].as_array())
        .flatten();
    let rules = Vec::from_iter(
        targets
            .enumerate()
            .map(|(at, target)| json!({"record": format!("query{at}"), "expr": target["expr"]})),
    );
    assert!(
        rules.len() > 20
            && check("rules", &json!({"groups": [{"name": "all", "rules": rules}]}).to_string())
                .contains("SUCCESS")
    );
}
