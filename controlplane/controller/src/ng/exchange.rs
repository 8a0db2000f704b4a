//! What became of one SDP in a session. [`super::negotiation`] makes an [`Exchange`], the request
//! keeps it until the gateway has answered, and [`super::rewriting`] then writes the other party's
//! SDP by it. This is plain data.

use sha2::{Digest, Sha256};

use crate::sides::Side;

#[derive(Clone, Default)]
pub(super) struct Exchange {
    /// The side that has written the SDP.
    pub(super) writer: Side,
    pub(super) is_answer: bool,
    /// One for each `m=` line, in the SDP's order.
    pub(super) streams: Vec<LineOutcome>,
    pub(super) warnings: Vec<String>,
}

#[derive(Clone, Copy, Default)]
pub(super) struct LineOutcome {
    /// The number of the session's media component. It is `None` for a line of an answer that was
    /// not offered.
    pub(super) number: Option<u16>,
    /// The recipient is given a port of the gateway for this line.
    pub(super) is_relayed: bool,
}

/// A short digest, to tell one SDP from a few others.
pub(super) fn digest(bytes: &[u8]) -> u32 {
    Sha256::digest(bytes).first_chunk().copied().map_or(0, u32::from_be_bytes)
}
