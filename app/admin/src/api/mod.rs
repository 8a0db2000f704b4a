//! The requests and replies of the admin API, as types that the server and the commands share.
//!
//! `route` is the one table of methods, paths and parameters. A [`Request`] is a route with its
//! parameters read, and a [`Document`] is a reply in JSON. Nothing here does I/O.
//!
//! A command must be able to read the replies of an older process, because it is used to upgrade
//! one. So a field that is added to a reply must be an `Option`, or have `#[serde(default)]`.
//!
//! To add a request, add a row to the table in `route` and a variant to [`Request`]. The compiler
//! then points at each place that has to read, write or answer it. The list in `tests` needs the
//! new request too.

mod controller;
mod counters;
mod document;
mod gateway;
mod mirror;
mod page;
mod parameters;
mod request;
mod route;
mod status;
#[cfg(test)]
mod tests;

use std::time::Duration;

pub use controller::{
    DroppedSource, GatewayStatus, Link, Media, PerSide, Session, SessionDetail, SessionTraffic,
    Subscriber,
};
pub use counters::{Counter, Counters};
pub use document::{Call, CallDetail, Document};
pub use gateway::{
    Context, ContextDetail, DryRunReport, Filter, FilterGroup, MediaPath, PerDirection, Realm,
    RefusedSource, Reservation, Stream, Termination, Traffic,
};
pub use page::{Candidate, Cursor, MAX_PAGE_ITEMS, Page, Paging};
pub use parameters::{AddressFilter, InvalidRequest};
pub use request::{
    CaptureRequest, ControllerRequest, ExplainRequest, GatewayRequest, ProbeProtocol, Request,
    RequestError, Search,
};
pub use route::{Component, Method, ProcessKind, Route};
pub use status::{GatewayLatencies, Role, Status, Worker};

/// How long the server waits for the event loop's reply. A client allows more than this.
pub const REPLY_TIMEOUT: Duration = Duration::from_secs(10);
