//! What a running data plane gives the one that replaces it.
//!
//! The sockets are never closed, so packets wait in them while one set of workers stops and the
//! other starts. The names of the descriptors, and [`RingStates`], are a contract between versions.

use std::collections::HashMap;
use std::os::fd::{AsFd, OwnedFd};
use std::sync::Arc;

use crate::StartError;

/// Descriptors, each under a name that says all that its user must agree with.
pub type HandoverFds = Vec<(String, Arc<dyn AsFd>)>;

/// The [`HandoverFds`], as the successor has received them.
#[derive(Default)]
pub struct InheritedFds(pub HashMap<String, OwnedFd>);

/// For each stopped worker, its frames in flight and its free frames, as a list of words. The
/// kernel's rings do not record them, so the next process needs this to reuse the UMEM.
pub type RingStates = Vec<Vec<u64>>;

impl InheritedFds {
    /// Takes a descriptor out. If it is missing, the two processes are configured differently.
    pub(crate) fn claim(&mut self, name: &str) -> Result<OwnedFd, StartError> {
        self.0.remove(name).ok_or_else(|| {
            StartError::new(
                format!("the running gateway has no {name}"),
                "keep its back end, interfaces, queues, number of cores and ring_size, or restart it instead",
            )
        })
    }
}
