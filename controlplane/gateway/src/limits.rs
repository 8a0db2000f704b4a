//! The fixed limits that several layers of the gateway have to agree on.
//!
//! A limit that only one module enforces stands in that module.

/// Terminations in one context. A profile may allow fewer.
pub(crate) const MAX_TERMINATIONS: usize = 3;
/// Streams on one termination.
pub(crate) const MAX_STREAMS: usize = 64;
/// Bytes in one H.248 message. It is the largest UDP payload, and TPKT holds a little more.
pub(crate) const MAX_MESSAGE: usize = 65_507;
