//! One reading of a whole process, from which `/status`, `/healthz` and `/metrics` are made.
//!
//! The same type serves a gateway, a standby, a controller and a relay. The lists that a kind of
//! process does not have are empty. Its field names are released JSON keys.

use std::fmt;
use std::net::SocketAddr;

use serde::{Deserialize, Serialize};
use tidegate_h248::transaction::Latencies;

use super::controller::{GatewayStatus, Link};
use super::counters::Counters;
use super::gateway::Realm;

/// What a process is doing. A relay has a gateway's roles.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "lowercase")]
pub enum Role {
    Active,
    /// A gateway that takes no new calls, and stops when the others have ended.
    Draining,
    Standby,
    Controller,
    /// A role that only a newer process knows.
    #[serde(untagged)]
    Other(String),
}

impl fmt::Display for Role {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::Active => "active",
            Self::Draining => "draining",
            Self::Standby => "standby",
            Self::Controller => "controller",
            Self::Other(role) => role,
        })
    }
}

/// One thread of the data plane.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Worker {
    pub core: usize,
    /// The packets that it has sent.
    pub packets: u64,
    /// The time that it has spent on packets.
    pub busy_seconds: f64,
}

/// How long an active gateway's work takes.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct GatewayLatencies {
    pub transactions: Latencies,
    pub store_batches: Latencies,
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub struct Status {
    pub role: Role,
    pub version: String,
    pub pid: u32,
    /// Its program file has been replaced since it started.
    pub outdated: bool,
    /// Seconds since it started.
    pub uptime: u64,
    /// Empty if all is well.
    pub problems: Vec<String>,
    pub counters: Counters,
    /// The controller that a gateway is registered with, or is trying.
    pub controller: Option<SocketAddr>,
    /// A relay's ng ports. No other kind of process has this key.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub ng: Vec<SocketAddr>,
    pub realms: Vec<Realm>,
    pub workers: Vec<Worker>,
    pub gateways: Vec<GatewayStatus>,
    pub links: Vec<Link>,
    /// Only an active gateway has them, and only the metrics show them.
    #[serde(skip)]
    pub latencies: Option<GatewayLatencies>,
}

impl Status {
    pub fn is_relay(&self) -> bool {
        !self.ng.is_empty()
    }
}
