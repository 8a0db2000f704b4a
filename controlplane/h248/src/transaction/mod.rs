//! Transactions over a transport that loses and repeats messages (Annex D.1).
//!
//! A [`Requester`] repeats requests until they are answered. A [`Responder`] sees that a repeated
//! request runs at most once. Both take the time as an argument and say when to call them next.

mod latency;
mod requester;
mod responder;

pub use latency::Latencies;
pub use requester::{Requester, Retry, Timers};
pub use responder::{Responder, Verdict};
