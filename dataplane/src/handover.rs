//! What a running data plane gives the one that replaces it.
//!
//! The sockets are never closed, so packets wait in them while one set of workers stops and the
//! other starts. The names of the descriptors, and [`Remains`], are a contract between versions.

use std::collections::HashMap;
use std::os::fd::{AsFd, OwnedFd};
use std::sync::Arc;

use crate::Problem;

/// Descriptors, each under a name that says all that its user must agree with.
pub type Bequest = Vec<(String, Arc<dyn AsFd>)>;

/// A [`Bequest`], as the successor has it.
#[derive(Default)]
pub struct Estate(pub HashMap<String, OwnedFd>);

/// For each worker that has stopped: what only it knew of its rings.
pub type Remains = Vec<Vec<u64>>;

impl Estate {
    pub(crate) fn claim(&mut self, name: &str) -> Result<OwnedFd, Problem> {
        self.0.remove(name).ok_or_else(|| {
            Problem::new(
                format!("the running gateway has no {name}"),
                "keep its back end, interfaces, queues, number of cores and ring_size, or restart it instead",
            )
        })
    }
}
