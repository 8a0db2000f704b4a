//! The gateway's answers to its operator: calls, realms, groups, reservations and counters.
//!
//! The reports are made in `report`. Only `take_usage` changes anything.

use std::net::IpAddr;
use std::time::Instant;

use tidegate_h248::transaction::Latencies;
use tidegate_rsvp::SessionId;
use tidegate_shared::{InterfaceId, Pinhole};

use super::Gateway;
use crate::report::{
    self, CallReport, FilterReport, GroupReport, RealmReport, ReservationReport, UsageRecord,
};
use crate::state::State;

impl Gateway {
    /// How many contexts there are, those of filter groups included.
    pub fn contexts(&self) -> usize {
        self.state.model.contexts.len()
    }

    /// The contexts after this one, each with whether it has a stream with this address at either end.
    pub fn search(
        &self,
        after: u32,
        end: Option<(IpAddr, Option<u16>)>,
    ) -> impl Iterator<Item = (u32, bool)> {
        self.state.model.contexts.range(after.saturating_add(1)..).map(move |(&id, context)| {
            (id, end.is_none_or(|(address, port)| report::uses_address(context, address, port)))
        })
    }

    /// The context that holds the termination of a call or a gate with this name.
    pub fn context_of(&self, termination: &str) -> Option<u32> {
        Some(self.state.model.contexts.locate(&termination.into())?.context)
    }

    /// `None` unless the context holds a call or a gate.
    pub fn call(&self, now: Instant, context: u32) -> Option<CallReport> {
        report::call(context, now, &self.state.model)
    }

    /// The ports that a context has open, or `None` if there is no such context.
    pub fn pinholes(&self, context: u32) -> Option<Vec<Pinhole>> {
        let terminations = &self.state.model.contexts.get(context)?.terminations;
        let pairs =
            terminations.iter().flat_map(|one| &one.streams).filter_map(|stream| stream.spec.ports);
        Some(pairs.flat_map(|pair| pair.beyond(None)).collect())
    }

    /// The records of the calls that have ended. There are none without `Config::records_usage`.
    pub fn take_usage(&mut self) -> Vec<UsageRecord> {
        self.state.usage.take()
    }

    /// The records of the calls that are still up, for a gateway that stops and takes them with it.
    pub fn last_usage(&self, now: Instant) -> impl Iterator<Item = UsageRecord> {
        let ended = self.state.model.clock.unix_millis(now);
        self.state.model.contexts.range(..).filter_map(move |(&context, _)| {
            let terminations = self.call(now, context)?.terminations;
            Some(UsageRecord { context, ended, cause: "stopped", terminations })
        })
    }

    pub fn realms(&self) -> Vec<RealmReport> {
        report::realms(&self.state.model)
    }

    /// By context, from the first after this one. Each takes time in proportion to its filters.
    pub fn groups(&self, after: u32) -> impl Iterator<Item = GroupReport> {
        report::groups(after, &self.state.model)
    }

    /// In order, from the first after this one. `None` if there is no such group.
    pub fn filters(
        &self,
        group: &str,
        after: Option<u32>,
    ) -> Option<impl Iterator<Item = FilterReport>> {
        report::filters(group, after, &self.state.model)
    }

    /// By session, from the first after this one.
    pub fn reservations(
        &self,
        after: Option<SessionId>,
    ) -> impl Iterator<Item = ReservationReport> {
        let State { model, reservations, .. } = &self.state;
        reservations
            .after(after)
            .map(|(id, reservation)| report::reservation(id, reservation, model))
    }

    /// The interface that the host knows by this name.
    pub fn interface_named(&self, link: &str) -> Option<InterfaceId> {
        self.state.model.interfaces.with_link(link)
    }

    /// The times from a request's arrival until its reply is ready, which is before it is stored.
    pub fn latencies(&self) -> &Latencies {
        &self.delivery.latencies
    }

    /// The counters and gauges of the control plane, by name.
    pub fn counters(&self) -> Vec<(&'static str, u64)> {
        let Self { state: State { model, reservations, .. }, association, delivery, .. } = self;
        let rsvp = reservations.node.counters();
        vec![
            ("contexts", self.contexts() as u64),
            ("calls", report::call_count(model) as u64),
            ("max_contexts", model.config.max_contexts as u64),
            ("filters", model.groups.filter_count() as u64),
            ("calls_refused_in_overload", model.overload.refused_calls()),
            ("promised_bytes_per_second", model.resources.bandwidth.total()),
            ("registered", association.is_registered().into()),
            ("registrations", association.registrations),
            ("transactions", delivery.latencies.count()),
            ("transactions_failed", delivery.failed),
            ("transactions_refused", delivery.refused),
            ("transactions_repeated", delivery.repeated),
            ("strangers", self.from_unknown_peers),
            ("rsvp_flows", reservations.len() as u64),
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
