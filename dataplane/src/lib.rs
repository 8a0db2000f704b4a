//! The data plane: pinned workers that filter, gate, police, mark and translate flows.
//!
//! [`start()`] gives the control thread a [`Dataplane`], through which it publishes rules. The same
//! pipeline runs behind AF_XDP, behind UDP sockets, and in [`memory`] for tests and benchmarks.
//! Nothing here knows H.248.
//!
//! The modules form four layers, and each uses only those before it:
//!
//! 1. Values and tools: `sys`, `clock`, `packet`, `policer`, `egress`, `queue`.
//! 2. What workers read and run: `rule`, `express`, `transit`, `table`, `pipeline`.
//! 3. The host and the back ends: `host`, `vlan`, `worker`, `sockets`, `xdp`.
//! 4. The control thread's side: `compile`, `publisher`, `start`.
//!
//! ```
//! use std::time::Instant;
//! use tidegate_dataplane::{Probe, memory};
//! use tidegate_shared::{
//!     DropReason, EndpointFilter, Fate, FlowRule, MediaPlane, Pinhole, Realm,
//! };
//!
//! let realm = Realm {
//!     name: "access".into(),
//!     interface: "eth0".into(),
//!     addresses: vec!["192.0.2.1".parse()?],
//!     ports: 10_000..=10_099,
//!     vlan: None,
//! };
//! let pinhole = Pinhole { realm: 0, address: realm.addresses[0], port: 10_000 };
//! let (mut plane, _workers) = memory::start(&[realm], 1);
//! plane.open(pinhole)?;
//! plane.install(pinhole, FlowRule {
//!     source: EndpointFilter::ANY,
//!     options: None,
//!     gate_open: false,
//!     policer: Default::default(),
//!     target: None,
//!     state: Default::default(),
//! });
//!
//! let packet = Probe::media("192.0.2.2:5004".parse()?, pinhole.socket_address(), 0);
//! let explanation = plane.explain(Instant::now(), &packet);
//! assert_eq!(explanation.fate, Fate::Dropped(DropReason::GateClosed));
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

#[allow(unsafe_code)]
mod allocator;
mod backend;
mod capture;
mod clock;
mod compat;
mod compile;
mod counters;
mod egress;
mod error;
mod express;
mod handover;
mod handshake_queues;
mod handshakes;
mod host;
mod injection;
#[doc(hidden)]
pub mod internal;
pub mod memory;
mod packet;
mod pipeline;
mod policer;
mod publisher;
mod queue;
mod rule;
mod settings;
mod sockets;
mod srtp_states;
mod start;
mod survey;
#[allow(unsafe_code)]
mod sys;
mod table;
mod trace;
mod transit;
mod vlan;
mod worker;
mod xdp;

pub use allocator::Allocator;
pub use capture::{Capture, Captured, Sighting};
pub use compat::Estate;
#[allow(deprecated)]
pub use compat::{Bequest, Problem, Remains};
pub use counters::Counts;
pub use error::StartError;
pub use handover::{HandoverFds, InheritedFds, RingStates};
pub use host::Netlink;
pub use packet::Transport;
pub use pipeline::Probe;
pub use publisher::Dataplane;
pub use settings::{BackendChoice, Settings, TransitSettings};
pub use start::{start, take_over};
pub use survey::{Survey, survey};
pub use transit::Diverted;
#[doc(hidden)]
pub use xdp::toolkit;
