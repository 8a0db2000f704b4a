//! A status in Prometheus's terms. No label grows with the calls.

use prometheus::proto::{
    Bucket, Counter, Gauge, Histogram, LabelPair, Metric, MetricFamily, MetricType,
};
use tidegate_h248::transaction::Latencies;
use tidegate_shared::DropReason;

use super::Status;

/// A counter of the status, its metric's name after `tidegate_`, and its help. A name that ends in
/// `_total` is a counter's.
type Plain = (&'static str, &'static str, &'static str);

#[rustfmt::skip]
const OF_BOTH: &[Plain] = &[
    ("strangers", "stranger_messages_total", "Control messages and connections from addresses that are not configured"),
    ("usage_records_lost", "usage_records_lost_total", "Usage records that could not be written"),
    ("log_lines_suppressed", "log_lines_suppressed_total", "Log lines that were left out, for their rate or because no one was reading"),
];

#[rustfmt::skip]
const OF_GATEWAY: &[Plain] = &[
    ("stalled_workers", "workers_stalled", "Workers that have not come round for a second"),
    ("calls", "calls", "Calls and transit gates"),
    ("contexts", "contexts", "Contexts, with those of filter groups"),
    ("max_contexts", "contexts_limit", "h248.max_contexts"),
    ("filters", "filters", "Filters in groups"),
    ("calls_refused_in_overload", "calls_refused_total", "New calls that were refused in overload"),
    ("registered", "association_up", "1 while the gateway is registered with a controller"),
    ("registrations", "registrations_total", "Registrations that a controller has accepted"),
    ("transactions_failed", "transactions_failed_total", "Transactions that ran, and whose reply has an error"),
    ("transactions_refused", "transactions_refused_total", "Requests that were refused without running"),
    ("transactions_repeated", "transactions_repeated_total", "Requests that the controller sent again"),
    ("rsvp_flows", "rsvp_flows", "Flows that RSVP speaks of"),
    ("rsvp_sessions", "rsvp_sessions", "RSVP sessions with state, on either side"),
    ("rsvp_received", "rsvp_received_total", "RSVP messages received"),
    ("rsvp_sent", "rsvp_sent_total", "RSVP messages sent"),
    ("store_failing", "store_failing", "1 while the state cannot be written to the disk"),
    ("store_stalled", "store_stalled", "1 while a write to the store has taken over 2 s"),
    ("addresses_missing", "addresses_missing", "Addresses of realms that the host does not have"),
    ("store_unprotected", "store_unprotected", "1 while Redis is configured and does not have the state"),
];

#[rustfmt::skip]
const OF_STANDBY: &[Plain] = &[
    ("standby_contexts", "standby_contexts", "Contexts that a standby has ready"),
    ("standby_backlog", "standby_backlog", "Records that a standby has yet to put in force"),
];

#[rustfmt::skip]
const OF_CONTROLLER: &[Plain] = &[
    ("sessions_opened", "controller_sessions_opened_total", "Sessions that were set up"),
    ("sessions_aborted", "controller_sessions_aborted_total", "Sessions that ended without their owner's release"),
    ("sessions_restored", "controller_sessions_restored_total", "Sessions that were set up again on a gateway that had lost them"),
    ("sessions_adopted", "controller_sessions_adopted_total", "Sessions that were taken over at the start"),
    ("requests_refused", "controller_refusals_total", "Requests that the policy, the resources or a gateway refused"),
    ("rsvp_granted", "controller_rsvp_granted_total", "RSVP requests that were granted"),
    ("rsvp_refused", "controller_rsvp_refused_total", "RSVP requests that were refused"),
    ("ng_requests", "controller_ng_requests_total", "Requests over ng"),
    ("ng_errors", "controller_ng_errors_total", "Requests over ng that got an error"),
    ("ng_warnings", "controller_ng_warnings_total", "Requests over ng that were carried out without something that they asked for"),
    ("diameter_requests", "controller_diameter_requests_total", "Requests over Diameter, without the base protocol's"),
    ("diameter_errors", "controller_diameter_errors_total", "Requests over Diameter that got an error"),
    ("diameter_peers", "controller_diameter_peers", "Diameter peers that are connected"),
    ("datagrams_not_sent", "controller_datagrams_not_sent_total", "H.248 and ng datagrams that the kernel refused to send"),
    ("subscribers", "controller_subscribers", "Subscriber profiles"),
];

#[derive(Default)]
struct Families(Vec<MetricFamily>);

impl Families {
    fn push(
        &mut self,
        (name, help): (&str, &str),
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
            (Metric::default(), Counter::default(), Gauge::default());
        counter.set_value(value);
        gauge.set_value(value);
        metric.set_counter(counter);
        metric.set_gauge(gauge);
        self.push(
            (name, help),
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
        self.push((name, help), MetricType::HISTOGRAM, labels, metric);
    }

    fn add_plain(&mut self, all: &[Plain], status: &Status) {
        for (counter, name, help) in all {
            status
                .counters
                .get(*counter)
                .into_iter()
                .for_each(|&value| self.add(name, help, &[], value as f64));
        }
    }

    fn add_gateway(&mut self, status: &Status, [transactions, batches]: &[Latencies; 2]) {
        let count = |name: &str| status.counters.get(name).map_or(0.0, |&count| count as f64);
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
        for reason in DropReason::ALL.iter().map(|reason| reason.name()) {
            self.add(
                "packets_dropped_total",
                "Packets that were not sent on",
                &[("reason", reason)],
                count(reason),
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
            for (direction, promised) in ["in", "out"].into_iter().zip(realm.promised) {
                self.add(
                    "realm_promised_bytes_per_second",
                    "Bandwidth that calls and reservations were promised",
                    &[name, ("direction", direction)],
                    promised as f64,
                );
            }
        }
        self.add_plain(OF_GATEWAY, status);
        for reason in ["malformed", "forged", "refused", "limited", "unmatched"] {
            self.add(
                "rsvp_rejected_total",
                "RSVP messages that were not acted on",
                &[("reason", reason)],
                count(&format!("rsvp_{reason}")),
            );
        }
        self.add_histogram(
            "transaction_duration_seconds",
            "From a request's arrival until it is in force, without the wait for the store",
            &[],
            transactions,
        );
        self.add_histogram(
            "store_batch_duration_seconds",
            "The writing of one batch to the disk and to Redis",
            &[],
            batches,
        );
    }

    fn add_controller(&mut self, status: &Status) {
        for gateway in &status.gateways {
            let labels = [("gateway", &*gateway.address.to_string())];
            self.add(
                "controller_gateway_up",
                "1 while a gateway takes new sessions",
                &labels,
                (gateway.state == "up").into(),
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
        self.add_plain(OF_CONTROLLER, status);
    }
}

pub(super) fn write(status: &Status) -> String {
    let mut all = Families::default();
    all.add(
        "info",
        "Always 1. The role is active, draining, standby or controller",
        &[("role", status.role), ("version", status.version)],
        1.0,
    );
    all.add("uptime_seconds", "Time since the process started", &[], status.uptime as f64);
    all.add("problems", "The problems that /healthz names", &[], status.problems.len() as f64);
    all.add_plain(OF_BOTH, status);
    all.add_plain(OF_STANDBY, status);
    if let Some(latencies) = &status.latencies {
        all.add_gateway(status, latencies);
    }
    if status.latencies.is_none() || !status.ng.is_empty() {
        all.add_controller(status);
    }
    // The encoder spells infinity as Rust does.
    prometheus::TextEncoder::new()
        .encode_to_string(&all.0)
        .unwrap_or_default()
        .replace(" inf\n", " +Inf\n")
}
