//! The counters in a process's status, and the one list of their keys.
//!
//! The server, the metrics and the commands name a counter by its [`Counter`] or its `DropCause`,
//! never by a string. `docs/metrics.md` says what each one counts.

use std::collections::BTreeMap;
use std::fmt;

use serde::{Deserialize, Serialize};
use tidegate_controller::Controller;
use tidegate_dataplane::Counts;
use tidegate_gateway::Gateway;
use tidegate_shared::DropCause;

macro_rules! counters {
    ($($counter:ident = $key:literal,)*) => {
        /// A count, a level, or a flag that is 0 or 1.
        #[derive(Clone, Copy, Debug, PartialEq, Eq)]
        pub enum Counter {
            $($counter,)*
        }

        impl Counter {
            pub const ALL: &[Self] = &[$(Self::$counter),*];

            /// Its key in JSON and in the log.
            pub fn key(self) -> &'static str {
                match self {
                    $(Self::$counter => $key,)*
                }
            }
        }
    };
}

counters! {
    // Every process.
    LogLinesSuppressed = "log_lines_suppressed",
    UsageRecordsLost = "usage_records_lost",
    UnknownPeerMessages = "strangers",

    // A gateway's calls and its association.
    Contexts = "contexts",
    Calls = "calls",
    MaxContexts = "max_contexts",
    Filters = "filters",
    CallsRefusedInOverload = "calls_refused_in_overload",
    PromisedBytesPerSecond = "promised_bytes_per_second",
    Registered = "registered",
    Registrations = "registrations",
    Transactions = "transactions",
    TransactionsFailed = "transactions_failed",
    TransactionsRefused = "transactions_refused",
    TransactionsRepeated = "transactions_repeated",

    // A gateway's RSVP. A controller has `rsvp_refused` too, for its own decisions.
    RsvpFlows = "rsvp_flows",
    RsvpSessions = "rsvp_sessions",
    RsvpReceived = "rsvp_received",
    RsvpSent = "rsvp_sent",
    RsvpMalformed = "rsvp_malformed",
    RsvpForged = "rsvp_forged",
    RsvpRefused = "rsvp_refused",
    RsvpLimited = "rsvp_limited",
    RsvpUnmatched = "rsvp_unmatched",

    // A gateway's workers, host and store.
    Forwarded = "forwarded",
    StalledWorkers = "stalled_workers",
    HandshakeFailures = "handshake_failures",
    DeafInterfaces = "deaf_interfaces",
    AddressesMissing = "addresses_missing",
    StoreFailing = "store_failing",
    StoreStalled = "store_stalled",
    StoreUnprotected = "store_unprotected",

    // A standby.
    StandbyContexts = "standby_contexts",
    StandbyBacklog = "standby_backlog",

    // A controller.
    Sessions = "sessions",
    GatewaysUp = "gateways_up",
    SessionsOpened = "sessions_opened",
    SessionsAborted = "sessions_aborted",
    SessionsRestored = "sessions_restored",
    SessionsAdopted = "sessions_adopted",
    RequestsRefused = "requests_refused",
    RsvpGranted = "rsvp_granted",
    NgRequests = "ng_requests",
    NgErrors = "ng_errors",
    NgWarnings = "ng_warnings",
    DiameterRequests = "diameter_requests",
    DiameterErrors = "diameter_errors",
    DiameterPeers = "diameter_peers",
    Subscribers = "subscribers",
    DatagramsNotSent = "datagrams_not_sent",
}

/// The counters that a process has. They are held by key, so that those of each worker, and those
/// that only a newer process knows, have a place too.
#[derive(Clone, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub struct Counters(BTreeMap<String, u64>);

impl Counters {
    /// The counters of a gateway's logic and of its data plane.
    pub fn of_gateway(gateway: &Gateway, packets: &Counts) -> Self {
        let own = gateway.counters().into_iter().map(|(key, value)| (key.into(), value));
        Self(own.chain(packets.by_name()).collect())
    }

    /// The counters of a controller's logic.
    pub fn of_controller(controller: &Controller) -> Self {
        Self(controller.counters().into_iter().map(|(key, value)| (key.into(), value)).collect())
    }

    /// `None` if this kind of process does not have the counter.
    pub fn get(&self, counter: Counter) -> Option<u64> {
        self.0.get(counter.key()).copied()
    }

    /// The packets that were dropped for this reason.
    pub fn dropped(&self, reason: DropCause) -> u64 {
        self.0.get(reason.name()).copied().unwrap_or(0)
    }

    pub fn set(&mut self, counter: Counter, value: u64) {
        self.0.insert(counter.key().into(), value);
    }

    pub fn add(&mut self, counter: Counter, amount: u64) {
        *self.0.entry(counter.key().into()).or_default() += amount;
    }

    /// Takes over the counters of `other`. Where both have one, that of `other` stays.
    pub fn merge(&mut self, mut other: Self) {
        self.0.append(&mut other.0);
    }
}

/// `key=value` pairs, for the log.
impl fmt::Display for Counters {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let pairs = Vec::from_iter(self.0.iter().map(|(key, value)| format!("{key}={value}")));
        f.write_str(&pairs.join(" "))
    }
}
