//! The command `statistics`, whose keys are rtpengine's. [`Proxies`] owns the counts of each
//! proxy's requests, and the totals of sessions come from the PD-FE.

use std::net::IpAddr;
use std::time::Instant;

use super::document::{Item, dictionary};
use super::reply::Reply;
use super::request::Command;
use crate::pdfe::Pdfe;

/// The most proxies that are counted apart. The totals cover all.
const MAX_PROXIES: usize = 64;
/// The commands that are counted, with rtpengine's names for their counters.
const COUNTED: [(Command, &str); 9] = [
    (Command::Ping, "ping"),
    (Command::Offer, "offer"),
    (Command::Answer, "answer"),
    (Command::Delete, "delete"),
    (Command::Query, "query"),
    (Command::List, "list"),
    (Command::Statistics, "stats"),
    (Command::Block, "blkmedia"),
    (Command::Unblock, "unblkmedia"),
];

#[derive(Default)]
struct Requests {
    /// The requests that were carried out, in the order of [`COUNTED`].
    done: [u64; COUNTED.len()],
    errors: u64,
}

#[derive(Default)]
pub(super) struct Proxies {
    each: Vec<(IpAddr, Requests)>,
    all: Requests,
}

impl Requests {
    fn count(&mut self, command: Command, is_error: bool) {
        match COUNTED.iter().position(|(own, _)| *own == command) {
            _ if is_error => self.errors += 1,
            Some(at) => self.done[at] += 1,
            None => {}
        }
    }

    fn entries(&self, prefix: &str) -> Vec<(String, Item)> {
        let counts = COUNTED.iter().map(|(_, name)| *name).zip(self.done);
        let counts = counts.chain([("error", self.errors)]);
        counts.map(|(name, count)| (format!("{prefix}{name}count"), count.into())).collect()
    }
}

impl Proxies {
    pub(super) fn count(&mut self, proxy: IpAddr, command: Command, is_error: bool) {
        self.all.count(command, is_error);
        if self.each.len() < MAX_PROXIES && self.each.iter().all(|(own, _)| *own != proxy) {
            self.each.push((proxy, Requests::default()));
        }
        if let Some((_, requests)) = self.each.iter_mut().find(|(own, _)| *own == proxy) {
            requests.count(command, is_error);
        }
    }
}

pub(super) fn describe(now: Instant, proxies: &Proxies, pdfe: &Pdfe) -> Reply {
    let (sessions, ended) = (pdfe.session_count(), &pdfe.counters().ended);
    let current = [
        ("sessionsown", sessions),
        ("sessionsforeign", 0),
        ("sessionstotal", sessions),
        ("transcodedmedia", 0),
    ];
    let totals = [
        ("managedsessions", pdfe.counters().opened + pdfe.counters().adopted),
        ("rejectedsessions", pdfe.counters().refused),
        ("timeoutsessions", ended.timed_out),
        ("silenttimeoutsessions", ended.timed_out_on_hold),
        ("finaltimeoutsessions", ended.lasted_too_long),
        ("offertimeoutsessions", ended.unanswered),
        ("regularterminatedsessions", ended.released),
        ("forcedterminatedsessions", ended.forced),
        ("relayedpackets", ended.packets),
        ("relayedbytes", ended.octets),
        ("relayedpacketerrors", ended.dropped),
        ("zerowaystreams", ended.by_sides_heard[0]),
        ("onewaystreams", ended.by_sides_heard[1]),
    ];
    let calls = ended.by_sides_heard.iter().sum::<u64>().max(1);
    let texts = [
        ("uptime", pdfe.uptime(now).as_secs().to_string()),
        ("avgcallduration", format!("{:.6}", ended.milliseconds as f64 / 1000.0 / calls as f64)),
    ];
    let texts = texts.iter().map(|(name, text)| (*name, text.as_str().into()));
    let totals = totals.into_iter().map(|(name, count)| (name, count.into())).chain(texts);
    let each = proxies.each.iter().map(|(proxy, requests)| {
        let name = ("proxy".into(), (*proxy.to_string()).into());
        Item::Dictionary([vec![name], requests.entries("")].concat())
    });
    let mut control = proxies.all.entries("total");
    control.push(("proxies".into(), Item::List(each.collect())));
    let statistics = dictionary([
        ("currentstatistics", dictionary(current.map(|(name, count)| (name, count.into())))),
        ("totalstatistics", dictionary(totals)),
        ("controlstatistics", Item::Dictionary(control)),
    ]);
    Reply { entries: vec![("statistics", statistics)], caveat: None }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn proxies_beyond_the_limit_still_count_in_the_totals() {
        let mut proxies = Proxies::default();
        for host in 0..100 {
            proxies.count([10, 0, 0, host].into(), Command::Ping, host == 0);
        }
        assert_eq!(
            (proxies.each.len(), proxies.all.done[0], proxies.all.errors),
            (MAX_PROXIES, 99, 1)
        );
    }
}
