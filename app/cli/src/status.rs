//! `tidegate status`: shows a gateway's, a controller's or a relay's status as text.
//!
//! `top` draws the same headline and tables around its graphs.

use anyhow::Result;
use tidegate_admin::api::{Counter, PerDirection, Request, Role, Status};
use tidegate_shared::DropCause;

use crate::table::{Table, duration, rate, text};
use crate::view::View;

/// The first lines: what the process is, how many calls it has, and its problems.
pub(crate) fn headline(status: &Status) -> String {
    let count = |counter| text(&status.counters.get(counter));
    let mut lines = format!(
        "Tidegate {}: {}, up {}\n",
        text(&status.version),
        text(&status.role.to_string()),
        duration(status.uptime)
    );
    if status.outdated {
        lines += "Another version has been installed since it started\n";
    }
    if status.role == Role::Controller {
        let (sessions, peers) = (count(Counter::Sessions), count(Counter::DiameterPeers));
        lines += &format!("Sessions: {sessions}; Diameter peers: {peers}\n");
    } else if status.is_relay() {
        lines +=
            &format!("Relay with ng on {}\nCalls: {}\n", text(&status.ng), count(Counter::Calls));
    } else if status.role != Role::Standby {
        let is_registered = status.counters.get(Counter::Registered) == Some(1);
        lines += &format!(
            "Controller {}: {}\nCalls: {}; filters: {}; RSVP flows: {}\n",
            text(&status.controller),
            if is_registered { "registered" } else { "NOT REGISTERED" },
            count(Counter::Calls),
            count(Counter::Filters),
            count(Counter::RsvpFlows)
        );
    }
    for realm in status.realms.iter().filter(|realm| !realm.up) {
        lines += &format!("PROBLEM: the interface of realm {} has no carrier\n", text(&realm.name));
    }
    for problem in &status.problems {
        lines += &format!("PROBLEM: {}\n", text(problem));
    }
    lines
}

/// The tables of realms, gateways and links. One that the process does not have is empty.
pub(crate) fn resource_tables(status: &Status) -> Vec<String> {
    let realms = Table::new(&status.realms)
        .column("REALM", |realm| &realm.name)
        .column("INTERFACE", |realm| &realm.interface)
        .column("UP", |realm| realm.up)
        .column("PORT PAIRS", |realm| realm.port_pairs)
        .column("FREE", |realm| realm.free_port_pairs)
        .column("PROMISED IN / OUT", |realm| {
            let PerDirection { arriving, leaving } = realm.promised;
            format!("{} / {}", rate(Some(arriving)), rate(Some(leaving)))
        })
        .column("OF", |realm| rate(realm.bandwidth));
    // A relay's one gateway is the relay itself.
    let gateways = Table::new(if status.is_relay() { &[] } else { &status.gateways[..] })
        .column("GATEWAY", |gateway| gateway.address)
        .column("STATE", |gateway| &gateway.state)
        .column("SESSIONS", |gateway| gateway.sessions)
        .column("REALMS", |gateway| &gateway.realms);
    let links = Table::new(&status.links)
        .column("LINK", |link| &link.link)
        .column("UP", |link| link.up)
        .column("TOWARDS", |link| &link.towards)
        .column("CLASS", |link| &link.class)
        .column("RESERVED", |link| rate(Some(link.reserved)))
        .column("OF", |link| rate(Some(link.capacity)));
    vec![realms.render(), gateways.render(), links.render()]
}

/// How many packets have been forwarded, and how many dropped for each reason that has occurred.
fn packet_table(status: &Status) -> String {
    struct Row {
        packets: u64,
        fate: &'static str,
        meaning: &'static str,
    }
    let packets = status.counters.get(Counter::Forwarded).unwrap_or(0);
    let mut rows = vec![Row { packets, fate: Counter::Forwarded.key(), meaning: "" }];
    rows.extend(DropCause::ALL.iter().map(|&reason| Row {
        packets: status.counters.dropped(reason),
        fate: reason.name(),
        meaning: reason.meaning(),
    }));
    rows.retain(|row| row.packets > 0);
    Table::new(&rows)
        .column("PACKETS", |row| row.packets)
        .column("FATE", |row| row.fate)
        .column("", |row| row.meaning)
        .render()
}

fn paragraphs(status: Status) -> Vec<String> {
    [vec![headline(&status)], resource_tables(&status), vec![packet_table(&status)]].concat()
}

pub fn run(view: &View) -> Result<()> {
    view.show(&Request::Status, paragraphs)
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn a_gateways_problems_come_before_its_tables() {
        let status = json!({
            "role": "active", "version": "0.1.0", "pid": 7, "outdated": false, "uptime": 3661,
            "problems": ["the disk is full"], "controller": "127.0.0.1:2945",
            "counters": {"calls": 2, "filters": 0, "registered": 0, "forwarded": 5, "policed": 0},
            "realms": [{
                "name": "core", "interface": "g1", "up": false, "port_pairs": 9,
                "free_port_pairs": 7, "promised": [8000, 0], "bandwidth": null
            }],
            "workers": [], "gateways": [], "links": []
        });
        let text = paragraphs(serde_json::from_value(status).unwrap()).concat();
        assert_eq!(
            Vec::from_iter(text.lines().map(str::trim_end)),
            [
                "Tidegate 0.1.0: active, up 1:01:01",
                "Controller 127.0.0.1:2945: NOT REGISTERED",
                "Calls: 2; filters: 0; RSVP flows: -",
                "PROBLEM: the interface of realm core has no carrier",
                "PROBLEM: the disk is full",
                "REALM  INTERFACE  UP  PORT PAIRS  FREE  PROMISED IN / OUT    OF",
                "core   g1         no  9           7     64 kbit/s / 0 bit/s  -",
                "PACKETS  FATE",
                "5        forwarded",
            ]
        );
    }
}
