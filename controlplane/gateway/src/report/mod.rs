//! What the gateway shows its operator, as plain values that can be written as JSON.
//!
//! Rates are in bytes per second, octets count from the IP header, and times are milliseconds since
//! 1970. Making a report reads the model and the reservations, and changes neither.

mod calls;
mod explain;
mod filters;
mod realms;
mod refusals;
mod reservations;

pub use calls::{CallReport, StreamReport, TerminationReport, Traffic, UsageRecord};
pub(crate) use calls::{UsageLog, call, call_count, uses_address};
pub use explain::Verdict;
pub(crate) use explain::describe;
pub use filters::{FilterReport, GroupReport};
pub(crate) use filters::{filters, groups};
pub use realms::RealmReport;
pub(crate) use realms::realms;
pub use refusals::RefusalReport;
pub(crate) use refusals::refusals;
pub use reservations::ReservationReport;
pub(crate) use reservations::reservation;
