//! What an operator can ask, and the answers.

use std::collections::BTreeMap;
use std::os::unix::net::UnixStream;
use std::str::FromStr;

use serde::Serialize;

/// Items in one answer: the usual, and the most. The control thread builds it between two turns.
const PAGE: [usize; 2] = [100, 1000];

pub(crate) enum Order {
    Status,
    Drain,
    Reload,
    /// The stream leads to the successor.
    HandOver(UnixStream),
    Query(Query),
}

/// Any other request over HTTP. Unless it is a GET, its client has been authorised.
pub(crate) struct Query {
    pub(super) method: String,
    pub(super) path: Vec<String>,
    pub(super) arguments: BTreeMap<String, String>,
    pub(crate) body: Vec<u8>,
}

impl Query {
    /// The method, and then the parts of the path.
    pub(crate) fn route(&self) -> Vec<&str> {
        [&self.method].into_iter().chain(&self.path).map(String::as_str).collect()
    }

    pub(crate) fn number<T: FromStr>(&self, name: &str) -> Result<Option<T>, String> {
        self.arguments
            .get(name)
            .map(|text| text.parse().map_err(|_| format!("{name} is not valid")))
            .transpose()
    }

    pub(crate) fn limit(&self) -> Result<usize, String> {
        Some(self.number("limit")?.unwrap_or(PAGE[0]))
            .filter(|&limit| limit <= PAGE[1])
            .ok_or(format!("limit is at most {}", PAGE[1]))
    }
}

pub(crate) enum Answer {
    Done(String),
    Refused(String),
    Invalid(String),
    NotFound(String),
    Status(Status),
    Json(serde_json::Value),
}

impl Answer {
    pub(crate) fn json(value: impl Serialize) -> Self {
        serde_json::to_value(value)
            .map_or_else(|error| Self::Refused(error.to_string()), Self::Json)
    }

    pub(crate) fn found(value: Option<impl Serialize>, what: &str) -> Self {
        value.map_or_else(|| Self::NotFound(format!("there is no such {what}")), Self::json)
    }

    pub(crate) fn no_route() -> Self {
        Self::NotFound("there is no such route here; GET /status says whether this is a gateway or a controller".into())
    }

    /// Logs the outcome too.
    pub(crate) fn reloaded(outcome: anyhow::Result<()>) -> Self {
        let Err(error) = outcome else {
            tracing::info!("the configuration was reloaded");
            return Self::Done("the configuration was reloaded".into());
        };
        let why = format!("the old configuration stays in force: {error:#}");
        tracing::error!("{}", why.escape_debug());
        Self::Refused(why)
    }
}

#[derive(Default, Serialize)]
pub(crate) struct Status {
    /// `active`, `draining`, `standby` or `controller`.
    pub(crate) role: &'static str,
    /// Empty if all is well.
    pub(crate) problems: Vec<String>,
    pub(crate) counters: BTreeMap<String, u64>,
}

impl Status {
    pub(crate) fn log(&self) {
        let all: Vec<_> =
            self.counters.iter().map(|(name, value)| format!("{name}={value}")).collect();
        tracing::info!("counters: {}", all.join(" "));
    }
}
