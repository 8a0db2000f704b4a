//! What the gateway shows its operator. Rates are in bytes per second, octets count from the IP
//! header, and times are milliseconds since 1970.

mod calls;
mod explain;
pub(crate) mod refusals;

use std::net::SocketAddr;

pub use calls::{CallReport, StreamReport, TerminationReport, Traffic, UsageRecord};
pub use explain::Verdict;
use serde::Serialize;
use tidegate_h248::ast::Name;
use tidegate_h248::transaction::Latencies;
use tidegate_rsvp::SessionId;
use tidegate_shared::Direction;

use crate::Gateway;
use crate::model::{FilterGroup, FilterTermination};

#[derive(Clone, Debug, Serialize)]
pub struct RealmReport {
    pub name: String,
    pub interface: String,
    /// Its interface has a carrier.
    pub up: bool,
    pub port_pairs: usize,
    pub free_port_pairs: usize,
    /// Arriving and leaving.
    pub promised: [u64; 2],
    pub bandwidth: Option<u64>,
}

#[derive(Clone, Debug, Serialize)]
pub struct GroupReport {
    pub name: String,
    pub context: u32,
    /// It comes from the configuration.
    pub is_static: bool,
    pub filters: usize,
    /// The packets that its filters have dropped.
    pub hits: u64,
}

#[derive(Clone, Debug, Serialize)]
pub struct FilterReport {
    pub order: u32,
    pub name: String,
    /// For arriving packets and for leaving ones, if it has one.
    pub incoming: Option<String>,
    pub outgoing: Option<String>,
    /// The packets that it has dropped. `None` if it only permits, which is not counted.
    pub hits: Option<u64>,
}

#[derive(Clone, Debug, Serialize)]
pub struct ReservationReport {
    pub destination: SocketAddr,
    pub protocol: u8,
    pub realm: String,
    /// `termination`, `snooping`, `proxy`, or `sender` for the gateway's own Path.
    pub way: &'static str,
    /// `reserved`, `undecided`, `refused` or `unreserved`.
    pub state: &'static str,
    pub context: Option<u32>,
    pub termination: Option<String>,
    pub senders: Vec<SocketAddr>,
    pub rate: Option<u64>,
}

fn hits(filter: &FilterTermination) -> u64 {
    filter.post.discards.read().iter().map(|[all, _]| all).sum()
}

pub(crate) fn rule(filter: &tidegate_shared::Filter) -> String {
    format!("{} {}", if filter.permit { "permit" } else { "deny" }, filter.conditions)
}

impl Gateway {
    pub fn realms(&self) -> Vec<RealmReport> {
        let model = &self.model;
        let report = |(realm, id): (&tidegate_shared::Realm, _)| RealmReport {
            name: realm.name.clone(),
            interface: realm.interface.clone(),
            up: model.has_carrier(model.interface_of(id)),
            port_pairs: realm.pairs().count() * realm.addresses.len(),
            free_port_pairs: model.ports.free_pairs(id),
            promised: model.ledger.promised(id),
            bandwidth: model.config.policy(id).bandwidth,
        };
        model.config.realms.iter().zip(0..).map(report).collect()
    }

    /// By context, from the first after this one. Each takes time in proportion to its filters.
    pub fn groups(&self, after: u32) -> impl Iterator<Item = GroupReport> {
        self.model.groups.range(after.saturating_add(1)..).map(
            |(&context, FilterGroup { id, filters, is_static, .. })| GroupReport {
                name: id.to_string(),
                context,
                is_static: *is_static,
                filters: filters.len(),
                hits: filters.values().map(hits).sum(),
            },
        )
    }

    /// In order, from the first after this one. `None` if there is no such group.
    pub fn filters(
        &self,
        group: &str,
        after: Option<u32>,
    ) -> Option<impl Iterator<Item = FilterReport>> {
        let group = self.model.group(self.model.group_names.context_of(&Name::new(group))?)?;
        let later = group
            .filters
            .range(after.unwrap_or(0)..)
            .filter(move |(order, _)| Some(**order) != after);
        Some(later.map(|(&order, filter)| {
            let [incoming, outgoing] =
                Direction::BOTH.map(|way| filter.compiled[way as usize].as_deref().map(rule));
            let denies = filter.compiled.iter().flatten().any(|compiled| !compiled.permit);
            FilterReport {
                order,
                name: filter.name.to_string(),
                incoming,
                outgoing,
                hits: denies.then(|| hits(filter)),
            }
        }))
    }

    /// By session, from the first after this one.
    pub fn reservations(
        &self,
        after: Option<SessionId>,
    ) -> impl Iterator<Item = ReservationReport> {
        self.model.report_reservations(after)
    }

    /// From a request's arrival until its reply is ready, which is before it is stored.
    pub fn latencies(&self) -> &Latencies {
        &self.delivery.latencies
    }

    /// By name.
    pub fn counters(&self) -> Vec<(&'static str, u64)> {
        let Self { model, association, delivery, .. } = self;
        let (reservations, rsvp) = (&model.reservations, model.reservations.node.counters());
        vec![
            ("contexts", self.contexts() as u64),
            ("calls", self.call_count() as u64),
            ("max_contexts", model.config.max_contexts as u64),
            ("filters", model.filter_names.len() as u64),
            ("calls_refused_in_overload", model.overload.refused_in_all),
            ("promised_bytes_per_second", model.ledger.total()),
            ("registered", association.is_registered().into()),
            ("registrations", association.registrations),
            ("transactions", delivery.latencies.count()),
            ("transactions_failed", delivery.failed),
            ("transactions_refused", delivery.refused),
            ("transactions_repeated", delivery.repeated),
            ("strangers", self.ignored),
            ("rsvp_flows", reservations.claims() as u64),
            ("rsvp_sessions", reservations.node.sessions() as u64),
            ("rsvp_received", rsvp.received),
            ("rsvp_sent", rsvp.sent),
            ("rsvp_malformed", rsvp.malformed),
            ("rsvp_forged", rsvp.forged),
            ("rsvp_refused", rsvp.refused),
            ("rsvp_limited", rsvp.limited),
            ("rsvp_unmatched", rsvp.unmatched),
        ]
    }
}
