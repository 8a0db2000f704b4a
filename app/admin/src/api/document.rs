//! The body of each reply that is JSON, apart from the status.
//!
//! An event loop builds a [`Document`], and the client's thread serialises it. A client knows from
//! its request which variant comes, and reads the type inside.

use serde::{Deserialize, Serialize};

use super::controller::{GatewayStatus, Link, Session, SessionDetail, Subscriber};
use super::gateway::{Context, ContextDetail, DryRunReport, Filter, FilterGroup, Reservation};
use super::page::Page;

/// An item of the list of calls. A gateway lists contexts; a controller or a relay lists sessions.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(untagged)]
pub enum Call {
    Context(Context),
    Session(Box<Session>),
}

/// One call that was asked for by name.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
#[serde(untagged)]
pub enum CallDetail {
    /// One for each branch.
    Sessions(Vec<SessionDetail>),
    Context(ContextDetail),
}

/// Each variant answers the request of the same name.
#[derive(Debug, PartialEq, Serialize)]
#[serde(untagged)]
pub enum Document {
    Calls(Page<Call>),
    Call(CallDetail),
    Groups(Page<FilterGroup>),
    Filters(Page<Filter>),
    Reservations(Page<Reservation>),
    Explain(DryRunReport),
    Gateways(Vec<GatewayStatus>),
    Links(Vec<Link>),
    /// It also answers the deletion of a subscriber, with the profile that was removed.
    Subscriber(Subscriber),
}
