//! The token buckets that the control plane sets for a flow or a transit gate. These are only the
//! settings; the data plane charges packets to them. It uses no other module.

use serde::{Deserialize, Serialize};

/// A packet passes only if it fits every bucket that is present.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Policer {
    pub sustained: Option<Bucket>,
    pub peak: Option<Bucket>,
}

/// An RFC 2216 token bucket. Sizes count from the IP header.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Bucket {
    /// Bytes per second. Nothing fits a bucket whose rate is 0.
    pub rate: u32,
    /// Bytes.
    pub depth: u32,
}
