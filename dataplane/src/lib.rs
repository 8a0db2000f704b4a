//! The data plane: pinned workers that filter, gate, police, mark and translate flows.
//!
//! [`start`] gives the control thread a [`Dataplane`], through which it publishes rules. The same
//! pipeline runs behind AF_XDP, behind io_uring, and in [`memory`] for tests and benchmarks.
//! Nothing here knows H.248.

#[allow(unsafe_code)]
mod allocator;
mod backend;
mod compile;
mod counters;
mod handover;
mod host;
pub mod memory;
mod packet;
mod pipeline;
mod publisher;
mod start;
mod survey;
#[allow(unsafe_code)]
mod sys;
mod transit;
mod uring;
mod vlan;
mod worker;
mod xdp;

pub use allocator::Allocator;
pub use counters::Counts;
pub use handover::{Bequest, Estate, Remains};
pub use host::Netlink;
pub use packet::Transport;
pub use pipeline::{Capture, Captured, Probe, Sighting};
pub use publisher::Dataplane;
pub use start::{BackendChoice, Problem, Settings, start, take_over};
pub use survey::{Survey, survey};
pub use transit::{Diverted, TransitSettings};
#[doc(hidden)]
pub use xdp::toolkit;
