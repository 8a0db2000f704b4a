//! The Diameter base protocol (RFC 6733), for a node that only accepts connections. Every front end
//! that is a Diameter application shares this node and its connections.
//!
//! [`Peers`] owns the connections, and answers the base protocol's own requests. It hands all other
//! messages to its caller. [`codec`] reads and writes messages, and [`dictionary`] has their
//! numbers. This module knows nothing of the PD-FE or of any front end, and knows a session only by
//! its id.

mod capabilities;
pub(crate) mod codec;
mod connection;
pub(crate) mod dictionary;
mod framing;
mod peers;
mod unanswered;

pub(crate) use capabilities::Application;
pub(crate) use peers::{Arrival, OutgoingRequest, Peers, Received};
