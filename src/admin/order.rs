//! What an operator can ask, and the answers.

use std::os::unix::net::UnixStream;

use serde::Serialize;

use super::{Query, Recording, Status};

pub(crate) enum Order {
    Status,
    Drain,
    Reload,
    /// The stream leads to the successor.
    HandOver(UnixStream),
    Query(Query),
}

pub(crate) enum Answer {
    Done(String),
    Refused(String),
    Invalid(String),
    NotFound(String),
    Status(Box<Status>),
    /// The client's thread writes it out.
    Json(Box<dyn FnOnce() -> serde_json::Result<String> + Send>),
    Capture(Recording),
}

impl Answer {
    pub(crate) fn json(value: impl Serialize + Send + 'static) -> Self {
        Self::Json(Box::new(move || super::json::to_string(&value)))
    }

    pub(crate) fn missing(what: &str) -> Self {
        Self::NotFound(format!("there is no such {what}"))
    }

    pub(crate) fn found(value: Option<impl Serialize + Send + 'static>, what: &str) -> Self {
        value.map_or_else(|| Self::missing(what), Self::json)
    }

    /// `role` is what this process is.
    pub(crate) fn no_route(role: &str) -> Self {
        Self::NotFound(format!("a {role} does not answer this request"))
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
