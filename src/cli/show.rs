//! `tidegate status`, and the commands that list and show.

use std::io::{self, Write};

use anyhow::Result;
use serde_json::{Value, json};
use tidegate_shared::DropReason;

use super::client::{Target, encode, request};
use super::table::{Column, duration, items, rate, table, text};
use crate::admin::{End, LARGEST_PAGE};

#[derive(clap::Args)]
pub(super) struct View {
    /// Print JSON, for scripts
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    pub(super) target: Target,
}

#[derive(clap::Args)]
pub(super) struct Listing {
    /// Stop after so many; 0 lists all [default: 100, or all with --json]
    #[arg(long, value_name = "COUNT")]
    limit: Option<usize>,
    #[command(flatten)]
    view: View,
}

impl View {
    /// `paragraphs` are for people.
    pub(super) fn print(
        &self,
        value: &Value,
        paragraphs: impl FnOnce(&Value) -> Vec<String>,
    ) -> Result<()> {
        if self.json {
            return Ok(writeln!(
                io::stdout(),
                "{}",
                crate::admin::json::escape(&format!("{value:#}"))
            )?);
        }
        let mut paragraphs = paragraphs(value);
        paragraphs.retain(|paragraph| !paragraph.is_empty());
        Ok(write!(io::stdout(), "{}", paragraphs.join("\n"))?)
    }
}

impl Listing {
    fn print(
        &self,
        path: &str,
        address: Option<End>,
        what: &str,
        write: fn(&[Value]) -> String,
    ) -> Result<()> {
        let most = match self.limit {
            None if !self.view.json => 100,
            None | Some(0) => usize::MAX,
            Some(most) => most,
        };
        let (mut all, mut after) = (Vec::new(), None);
        loop {
            let limit = LARGEST_PAGE.min(most - all.len()).to_string();
            let arguments = [
                ("after", after),
                ("limit", Some(limit)),
                ("address", address.map(|end| end.to_string())),
            ];
            let page = self.view.target.json(&request(&format!("GET {path}"), arguments))?;
            all.extend_from_slice(items(&page["items"]));
            after = page["next"].as_str().map(Into::into);
            if after.is_none() || all.len() >= most {
                break;
            }
        }
        self.view.print(&all.into(), |all| match items(all) {
            [] => vec![format!("There are no {what}.\n")],
            all => vec![
                write(all),
                after
                    .map(|_| "There may be more; --limit 0 lists all.\n".into())
                    .unwrap_or_default(),
            ],
        })
    }
}

/// The first lines of `status` and `top`.
pub(super) fn headline(status: &Value) -> String {
    let count = |name: &str| text(&status["counters"][name]);
    let mut lines = format!(
        "Tidegate {}: {}, up {}\n",
        text(&status["version"]),
        text(&status["role"]),
        duration(&status["uptime"])
    );
    if status["outdated"] == true {
        lines += "Another version has been installed since it started\n";
    }
    if status["role"] == "controller" {
        lines += &format!(
            "Sessions: {}; Diameter peers: {}\n",
            count("sessions"),
            count("diameter_peers")
        );
    } else if status["ng"].is_array() {
        lines += &format!("Relay with ng on {}\nCalls: {}\n", text(&status["ng"]), count("calls"));
    } else if status["role"] != "standby" {
        let standing =
            if status["counters"]["registered"] == 1 { "registered" } else { "NOT REGISTERED" };
        lines += &format!(
            "Controller {}: {standing}\nCalls: {}; filters: {}; RSVP flows: {}\n",
            text(&status["controller"]),
            count("calls"),
            count("filters"),
            count("rsvp_flows")
        );
    }
    for realm in items(&status["realms"]).iter().filter(|realm| realm["up"] == false) {
        lines +=
            &format!("PROBLEM: the interface of realm {} has no carrier\n", text(&realm["name"]));
    }
    items(&status["problems"])
        .iter()
        .fold(lines, |lines, problem| format!("{lines}PROBLEM: {}\n", text(problem)))
}

/// A gateway's realms, or a controller's gateways and links.
pub(super) fn equipment(status: &Value) -> [String; 3] {
    const REALMS: &[Column] = &[
        ("REALM", "/name", text),
        ("INTERFACE", "/interface", text),
        ("UP", "/up", text),
        ("PORT PAIRS", "/port_pairs", text),
        ("FREE", "/free_port_pairs", text),
        ("PROMISED IN / OUT", "/promised", rate),
        ("OF", "/bandwidth", rate),
    ];
    const GATEWAYS: &[Column] = &[
        ("GATEWAY", "/address", text),
        ("STATE", "/state", text),
        ("SESSIONS", "/sessions", text),
        ("REALMS", "/realms", text),
    ];
    const LINKS: &[Column] = &[
        ("LINK", "/link", text),
        ("UP", "/up", text),
        ("TOWARDS", "/towards", text),
        ("CLASS", "/class", text),
        ("RESERVED", "/reserved", rate),
        ("OF", "/capacity", rate),
    ];
    // A relay's one gateway is the relay itself.
    let gateways = if status["ng"].is_array() { &[] } else { items(&status["gateways"]) };
    [
        table(items(&status["realms"]), REALMS),
        table(gateways, GATEWAYS),
        table(items(&status["links"]), LINKS),
    ]
}

pub(super) fn status(view: &View) -> Result<()> {
    view.print(&view.target.json("GET /status")?, |status| {
        let counters = &status["counters"];
        let drops = DropReason::ALL.iter().map(|reason| (reason.name(), reason.meaning()));
        let packets = [("forwarded", "")]
            .into_iter()
            .chain(drops)
            .filter(|(name, _)| counters[name].as_u64() > Some(0));
        let packets =
            Vec::from_iter(packets.map(|(name, meaning)| json!([counters[name], name, meaning])));
        let packets =
            table(&packets, &[("PACKETS", "/0", text), ("FATE", "/1", text), ("", "/2", text)]);
        [&[headline(status)][..], &equipment(status), &[packets]].concat()
    })
}

/// Each of a list, beside what holds it: `[outer, inner]`.
fn within<'a>(outers: impl IntoIterator<Item = &'a Value>, pointer: &str) -> Vec<Value> {
    let pairs = |outer: &Value| match outer.pointer(pointer).map_or(&[][..], items) {
        [] => vec![json!([outer, null])],
        all => all.iter().map(|inner| json!([outer, inner])).collect(),
    };
    outers.into_iter().flat_map(pairs).collect()
}

fn streams(calls: &[Value]) -> Vec<Value> {
    within(&within(calls, "/terminations"), "/1/streams")
}

fn list_calls(calls: &[Value]) -> String {
    const OF_CONTROLLER: &[Column] = &[
        ("CALL", "/0/name", text),
        ("GATEWAY", "/0/gateway", text),
        ("CONTEXT", "/0/context", text),
        ("MEDIA", "/1/number", text),
        ("SERVICE", "/1/service", text),
        ("STATE", "/1/state", text),
        ("REMOTE", "/1/remote", text),
    ];
    const OF_GATEWAY: &[Column] = &[
        ("CONTEXT", "/0/0/context", text),
        ("TERMINATION", "/0/1/name", text),
        ("AGE", "/0/1/seconds", duration),
        ("MODE", "/1/mode", text),
        ("LOCAL", "/1/local", text),
        ("REMOTE", "/1/remote", text),
        ("IN", "/1/traffic/packets_in", text),
        ("OUT", "/1/traffic/packets_out", text),
    ];
    match calls[0]["gateway"].is_null() {
        true => table(&streams(calls), OF_GATEWAY),
        false => table(&within(calls, "/media"), OF_CONTROLLER),
    }
}

pub(super) fn calls(address: Option<End>, listing: &Listing) -> Result<()> {
    listing.print("/calls", address, "calls", list_calls)
}

fn gateway_call(call: &Value) -> Vec<String> {
    const SETTINGS: &[Column] = &[
        ("TERMINATION", "/0/1/name", text),
        ("STREAM", "/1/id", text),
        ("MODE", "/1/mode", text),
        ("LOCAL", "/1/local", text),
        ("REMOTE", "/1/remote", text),
        ("LATCHED", "/1/latched", text),
        ("POLICER", "/1/rate", rate),
        ("FILTER", "/1/filter", text),
    ];
    const TRAFFIC: &[Column] = &[
        ("TERMINATION", "/name", text),
        ("AGE", "/seconds", duration),
        ("IN", "/traffic/packets_in", text),
        ("OUT", "/traffic/packets_out", text),
        ("FILTERED", "/traffic/filtered", text),
        ("NOT LATCHED", "/traffic/not_latched", text),
        ("POLICED", "/traffic/policed", text),
        ("TOO LARGE", "/traffic/too_large", text),
        ("LOST", "/traffic/lost", text),
    ];
    let emergency = if call["emergency"] == true { ", an emergency call" } else { "" };
    let path = |path: &Value| {
        let [from, to, fate, conclusion] =
            ["from", "to", "fate", "conclusion"].map(|key| text(&path[key]));
        let notes = items(&path["notes"]).iter().map(|note| format!("  but {}\n", text(note)));
        let advice = path["refused"]["advice"].as_str().map(|advice| format!("  {advice}\n"));
        let notes = String::from_iter(notes.chain(advice));
        format!("From {from} to {to}: {fate}\n  {conclusion}\n{notes}")
    };
    vec![
        format!(
            "Context {}, priority {}{emergency}\n",
            text(&call["context"]),
            text(&call["priority"])
        ),
        table(&streams(std::slice::from_ref(call)), SETTINGS),
        table(items(&call["terminations"]), TRAFFIC),
        items(&call["paths"]).iter().map(path).collect(),
        match items(&call["paths"]).iter().all(|path| items(&path["notes"]).is_empty()) {
            true => String::new(),
            false => format!(
                "`tidegate capture --call {}` shows each packet that arrives, and why any is dropped.\n",
                text(&call["context"])
            ),
        },
    ]
}

fn controller_call(session: &Value) -> Vec<String> {
    const MEDIA: &[Column] = &[
        ("MEDIA", "/number", text),
        ("SERVICE", "/service", text),
        ("STATE", "/state", text),
        ("AUTHORISED", "/authorised", rate),
        ("RESERVED", "/reserved", rate),
        ("COMMITTED", "/committed", rate),
        ("LOCAL", "/local", text),
        ("REMOTE", "/remote", text),
    ];
    let [name, protocol, realms, gateway, context, priority] =
        ["name", "protocol", "realms", "gateway", "context", "priority"]
            .map(|key| text(&session[key]));
    let ended = session["cause"]
        .as_str()
        .map(|_| format!("It has ended: {}\n", text(&session["cause"])))
        .unwrap_or_default();
    if session["gateway_call"].is_object() {
        let head = format!("{name}, realms {realms}\n{ended}");
        return [vec![head], gateway_call(&session["gateway_call"])].concat();
    }
    vec![
        format!(
            "{name}, over {protocol}, priority {priority}, realms {realms}\nContext {context} on the gateway {gateway}\n{ended}"
        ),
        table(items(&session["media"]), MEDIA),
        items(&session["dropped"]).iter().map(|one| text(&one["advice"]) + "\n").collect(),
    ]
}

pub(super) fn call(name: &str, view: &View) -> Result<()> {
    view.print(&view.target.json(&format!("GET /calls/{}", encode(name)))?, |found| match found {
        Value::Array(sessions) => sessions.iter().flat_map(controller_call).collect(),
        call => gateway_call(call),
    })
}

pub(super) fn groups(listing: &Listing) -> Result<()> {
    const COLUMNS: &[Column] = &[
        ("GROUP", "/name", text),
        ("CONTEXT", "/context", text),
        ("STATIC", "/is_static", text),
        ("FILTERS", "/filters", text),
        ("HITS", "/hits", text),
    ];
    listing.print("/groups", None, "filter groups", |all| table(all, COLUMNS))
}

pub(super) fn group(name: &str, listing: &Listing) -> Result<()> {
    const COLUMNS: &[Column] = &[
        ("ORDER", "/order", text),
        ("FILTER", "/name", text),
        ("HITS", "/hits", text),
        ("INCOMING", "/incoming", text),
        ("OUTGOING", "/outgoing", text),
    ];
    listing.print(&format!("/groups/{}", encode(name)), None, "filters", |all| table(all, COLUMNS))
}

pub(super) fn reservations(address: Option<End>, listing: &Listing) -> Result<()> {
    const COLUMNS: &[Column] = &[
        ("SESSION", "/destination", text),
        ("STATE", "/state", text),
        ("RATE", "/rate", rate),
        ("WAY", "/way", text),
        ("REALM", "/realm", text),
        ("CONTEXT", "/context", text),
        ("TERMINATION", "/termination", text),
        ("SENDERS", "/senders", text),
    ];
    listing.print("/reservations", address, "reservations", |all| table(all, COLUMNS))
}
