//! Writes a [`Status`] in Prometheus's text format, for `/metrics`.
//!
//! It is a pure function of the status, and runs on the client's thread. Every metric's name and
//! help is here. No label has values that grow with the number of calls.

use prometheus::proto::{
    self, Bucket, Gauge, Histogram, LabelPair, Metric, MetricFamily, MetricType,
};
use tidegate_h248::transaction::Latencies;
use tidegate_shared::DropCause;

use crate::api::{Counter, GatewayLatencies, Status};

/// A metric without labels that shows one counter of the status.
struct Plain {
    counter: Counter,
    /// Its name after `tidegate_`. One that ends in `_total` is a Prometheus counter, and any other a gauge.
    name: &'static str,
    help: &'static str,
}

const fn plain(counter: Counter, name: &'static str, help: &'static str) -> Plain {
    Plain { counter, name, help }
}

/// The `reason` labels of `rsvp_rejected_total`.
const RSVP_REJECTIONS: [(&str, Counter); 5] = [
    ("malformed", Counter::RsvpMalformed),
    ("forged", Counter::RsvpForged),
    ("refused", Counter::RsvpRefused),
    ("limited", Counter::RsvpLimited),
    ("unmatched", Counter::RsvpUnmatched),
];

#[rustfmt::skip]
const PROCESS_METRICS: &[Plain] = &[
    plain(Counter::UnknownPeerMessages, "stranger_messages_total", "Control messages and connections from addresses that are not configured"),
    plain(Counter::UsageRecordsLost, "usage_records_lost_total", "Usage records that could not be written"),
    plain(Counter::LogLinesSuppressed, "log_lines_suppressed_total", "Log lines that were left out, for their rate or because no one was reading"),
];

#[rustfmt::skip]
const GATEWAY_METRICS: &[Plain] = &[
    plain(Counter::StalledWorkers, "workers_stalled", "Workers that have not come round for a second"),
    plain(Counter::Calls, "calls", "Calls and transit gates"),
    plain(Counter::Contexts, "contexts", "Contexts, with those of filter groups"),
    plain(Counter::MaxContexts, "contexts_limit", "h248.max_contexts"),
    plain(Counter::Filters, "filters", "Filters in groups"),
    plain(Counter::CallsRefusedInOverload, "calls_refused_total", "New calls that were refused in overload"),
    plain(Counter::Registered, "association_up", "1 while the gateway is registered with a controller"),
    plain(Counter::Registrations, "registrations_total", "Registrations that a controller has accepted"),
    plain(Counter::TransactionsFailed, "transactions_failed_total", "Transactions that ran, and whose reply has an error"),
    plain(Counter::TransactionsRefused, "transactions_refused_total", "Requests that were refused without running"),
    plain(Counter::TransactionsRepeated, "transactions_repeated_total", "Requests that the controller sent again"),
    plain(Counter::RsvpFlows, "rsvp_flows", "Flows that RSVP speaks of"),
    plain(Counter::RsvpSessions, "rsvp_sessions", "RSVP sessions with state, on either side"),
    plain(Counter::RsvpReceived, "rsvp_received_total", "RSVP messages received"),
    plain(Counter::RsvpSent, "rsvp_sent_total", "RSVP messages sent"),
    plain(Counter::HandshakeFailures, "handshake_failures_total", "Times that ICE or DTLS has failed on a stream, or its peer's consent has run out"),
    plain(Counter::StoreFailing, "store_failing", "1 while the state cannot be written to the disk"),
    plain(Counter::StoreStalled, "store_stalled", "1 while a write to the store has taken over 2 s"),
    plain(Counter::DeafInterfaces, "interfaces_deaf", "Interfaces whose frames do not reach the workers, on all queues or on some"),
    plain(Counter::AddressesMissing, "addresses_missing", "Addresses of realms that the host does not have"),
    plain(Counter::StoreUnprotected, "store_unprotected", "1 while Redis is configured and does not have the state"),
];

#[rustfmt::skip]
const STANDBY_METRICS: &[Plain] = &[
    plain(Counter::StandbyContexts, "standby_contexts", "Contexts that a standby has ready"),
    plain(Counter::StandbyBacklog, "standby_backlog", "Records that a standby has yet to put in force"),
];

#[rustfmt::skip]
const CONTROLLER_METRICS: &[Plain] = &[
    plain(Counter::SessionsOpened, "controller_sessions_opened_total", "Sessions that were set up"),
    plain(Counter::SessionsAborted, "controller_sessions_aborted_total", "Sessions that ended without their owner's release"),
    plain(Counter::SessionsRestored, "controller_sessions_restored_total", "Sessions that were set up again on a gateway that had lost them"),
    plain(Counter::SessionsAdopted, "controller_sessions_adopted_total", "Sessions that were taken over at the start"),
    plain(Counter::RequestsRefused, "controller_refusals_total", "Requests that the policy, the resources or a gateway refused"),
    plain(Counter::RsvpGranted, "controller_rsvp_granted_total", "RSVP requests that were granted"),
    plain(Counter::RsvpRefused, "controller_rsvp_refused_total", "RSVP requests that were refused"),
    plain(Counter::NgRequests, "controller_ng_requests_total", "Requests over ng"),
    plain(Counter::NgErrors, "controller_ng_errors_total", "Requests over ng that got an error"),
    plain(Counter::NgWarnings, "controller_ng_warnings_total", "Requests over ng that were carried out without something that they asked for"),
    plain(Counter::DiameterRequests, "controller_diameter_requests_total", "Requests over Diameter, without the base protocol's"),
    plain(Counter::DiameterErrors, "controller_diameter_errors_total", "Requests over Diameter that got an error"),
    plain(Counter::DiameterPeers, "controller_diameter_peers", "Diameter peers that are connected"),
    plain(Counter::DatagramsNotSent, "controller_datagrams_not_sent_total", "H.248 and ng datagrams that the kernel refused to send"),
    plain(Counter::Subscribers, "controller_subscribers", "Subscriber profiles"),
];

#[derive(Default)]
struct Families(Vec<MetricFamily>);

impl Families {
    fn push(
        &mut self,
        name: &str,
        help: &str,
        kind: MetricType,
        labels: &[(&str, &str)],
        mut metric: Metric,
    ) {
        let label = |&(name, value): &(&str, &str)| {
            let mut pair = LabelPair::default();
            pair.set_name(name.into());
            pair.set_value(value.into());
            pair
        };
        metric.set_label(labels.iter().map(label).collect());
        let name = format!("tidegate_{name}");
        match self.0.iter_mut().find(|family| family.name() == name) {
            Some(family) => family.mut_metric().push(metric),
            None => {
                let family = self.0.push_mut(MetricFamily::default());
                family.set_name(name);
                family.set_help(help.into());
                family.set_field_type(kind);
                family.set_metric(vec![metric]);
            }
        }
    }

    fn add(&mut self, name: &str, help: &str, labels: &[(&str, &str)], value: f64) {
        let (mut metric, mut counter, mut gauge) =
            (Metric::default(), proto::Counter::default(), Gauge::default());
        counter.set_value(value);
        gauge.set_value(value);
        metric.set_counter(counter);
        metric.set_gauge(gauge);
        self.push(
            name,
            help,
            if name.ends_with("_total") { MetricType::COUNTER } else { MetricType::GAUGE },
            labels,
            metric,
        );
    }

    fn add_histogram(
        &mut self,
        name: &str,
        help: &str,
        labels: &[(&str, &str)],
        latencies: &Latencies,
    ) {
        let bucket = |(bound, count): (std::time::Duration, u64)| {
            let mut bucket = Bucket::default();
            bucket.set_upper_bound(bound.as_secs_f64());
            bucket.set_cumulative_count(count);
            bucket
        };
        let (mut metric, mut histogram) = (Metric::default(), Histogram::default());
        histogram.set_bucket(latencies.cumulative().map(bucket).collect());
        histogram.set_sample_count(latencies.count());
        histogram.set_sample_sum(latencies.sum.as_secs_f64());
        metric.set_histogram(histogram);
        self.push(name, help, MetricType::HISTOGRAM, labels, metric);
    }

    fn add_plain(&mut self, all: &[Plain], status: &Status) {
        for Plain { counter, name, help } in all {
            if let Some(value) = status.counters.get(*counter) {
                self.add(name, help, &[], value as f64);
            }
        }
    }

    fn add_gateway(&mut self, status: &Status, latencies: &GatewayLatencies) {
        for worker in &status.workers {
            let labels = [("core", &*worker.core.to_string())];
            self.add(
                "packets_forwarded_total",
                "Packets that a worker has sent",
                &labels,
                worker.packets as f64,
            );
            self.add(
                "worker_busy_seconds_total",
                "Time that a worker has spent on packets; its rate is the load",
                &labels,
                worker.busy_seconds,
            );
        }
        for &reason in DropCause::ALL {
            self.add(
                "packets_dropped_total",
                "Packets that were not sent on",
                &[("reason", reason.name())],
                status.counters.dropped(reason) as f64,
            );
        }
        for realm in &status.realms {
            let name = ("realm", realm.name.as_str());
            self.add(
                "realm_up",
                "1 while a realm's interface has a carrier",
                &[name],
                realm.up.into(),
            );
            self.add(
                "realm_port_pairs",
                "A realm's port pairs, on all its addresses",
                &[name],
                realm.port_pairs as f64,
            );
            self.add(
                "realm_port_pairs_free",
                "Port pairs that no call holds",
                &[name],
                realm.free_port_pairs as f64,
            );
            let limit = realm.bandwidth.map_or(f64::INFINITY, |limit| limit as f64);
            self.add(
                "realm_limit_bytes_per_second",
                "What a realm may promise each way; +Inf without a limit",
                &[name],
                limit,
            );
            for (direction, promised) in
                [("in", realm.promised.arriving), ("out", realm.promised.leaving)]
            {
                self.add(
                    "realm_promised_bytes_per_second",
                    "Bandwidth that calls and reservations were promised",
                    &[name, ("direction", direction)],
                    promised as f64,
                );
            }
        }
        self.add_plain(GATEWAY_METRICS, status);
        for (reason, counter) in RSVP_REJECTIONS {
            self.add(
                "rsvp_rejected_total",
                "RSVP messages that were not acted on",
                &[("reason", reason)],
                status.counters.get(counter).unwrap_or(0) as f64,
            );
        }
        self.add_histogram(
            "transaction_duration_seconds",
            "From a request's arrival until it is in force, without the wait for the store",
            &[],
            &latencies.transactions,
        );
        self.add_histogram(
            "store_batch_duration_seconds",
            "The writing of one batch to the disk and to Redis",
            &[],
            &latencies.store_batches,
        );
    }

    fn add_controller(&mut self, status: &Status) {
        for gateway in &status.gateways {
            let labels = [("gateway", &*gateway.address.to_string())];
            self.add(
                "controller_gateway_up",
                "1 while a gateway takes new sessions",
                &labels,
                gateway.is_up().into(),
            );
            self.add(
                "controller_sessions",
                "Sessions on a gateway",
                &labels,
                gateway.sessions as f64,
            );
            self.add_histogram(
                "controller_transaction_duration_seconds",
                "From sending a request to a gateway until its reply",
                &labels,
                &gateway.latencies,
            );
        }
        for link in &status.links {
            let labels =
                [("link", &*link.link), ("towards", &link.towards), ("class", &link.class)];
            self.add(
                "controller_link_up",
                "0 while a link is reported down",
                &labels,
                link.up.into(),
            );
            self.add(
                "controller_link_capacity_bytes_per_second",
                "A link's capacity, in one class and direction",
                &labels,
                link.capacity as f64,
            );
            self.add(
                "controller_link_reserved_bytes_per_second",
                "What sessions have reserved of it",
                &labels,
                link.reserved as f64,
            );
        }
        self.add_plain(CONTROLLER_METRICS, status);
    }
}

pub(super) fn write(status: &Status) -> String {
    let mut all = Families::default();
    all.add(
        "info",
        "Always 1. The role is active, draining, standby or controller",
        &[("role", &status.role.to_string()), ("version", &status.version)],
        1.0,
    );
    all.add("uptime_seconds", "Time since the process started", &[], status.uptime as f64);
    all.add("problems", "The problems that /healthz names", &[], status.problems.len() as f64);
    all.add_plain(PROCESS_METRICS, status);
    all.add_plain(STANDBY_METRICS, status);
    if let Some(latencies) = &status.latencies {
        all.add_gateway(status, latencies);
    }
    if status.latencies.is_none() || status.is_relay() {
        all.add_controller(status);
    }
    // The encoder spells infinity as Rust does.
    prometheus::TextEncoder::new()
        .encode_to_string(&all.0)
        .unwrap_or_default()
        .replace(" inf\n", " +Inf\n")
}
