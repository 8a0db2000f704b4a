//! What the control plane and the data plane say to each other: realms, flow rules, counters,
//! and the publication that carries rules to the workers. Nothing here does I/O.
//!
//! ```
//! use std::sync::Arc;
//! use tidegate_shared::{Classified, Classifier, Conditions, FiveTuple};
//!
//! struct Rule(u32, Conditions);
//!
//! impl Classified for Rule {
//!     fn order(&self) -> u32 { self.0 }
//!     fn conditions(&self) -> &Conditions { &self.1 }
//! }
//!
//! let mut rules = Classifier::default();
//! rules.insert(&Arc::new(Rule(2, Conditions::ANY)));
//! let published = rules.clone();
//! rules.insert(&Arc::new(Rule(1, Conditions::ANY)));
//!
//! // The lowest order wins, and an edit leaves earlier copies as they were.
//! let packet = FiveTuple::default();
//! assert_eq!(rules.classify(&packet).map(Rule::order), Some(1));
//! assert_eq!(published.classify(&packet).map(Rule::order), Some(2));
//! ```

mod atomic;
mod classifier;
mod compat;
mod conditions;
mod conversion;
mod counts;
mod direction;
mod drop_cause;
mod explanation;
mod filter_chain;
mod firewall;
mod flow;
mod flow_state;
mod handshake;
mod inspection;
#[doc(hidden)]
pub mod internal;
mod latch;
mod meter;
mod packed_endpoint;
mod plane;
mod policer;
#[allow(unsafe_code)]
pub mod rcu;
mod realm;
mod refusal;
mod seqlock;
mod source_tracking;
mod target;

pub use classifier::{BURST, Classified, Classifier};
pub use compat::{DropReason, Duplicate, Explanation, Fate, FlowOptions, FlowRule, Gate};
#[allow(deprecated)]
pub use compat::{Gauges, Screen, Screening, Tally, Volume};
pub use conditions::{AddressMask, Conditions, EndpointFilter, FiveTuple, wide};
pub use counts::{AtomicPacketCounts, FlowCounts, PacketCounts, StreamCounters};
pub use direction::Direction;
pub use drop_cause::DropCause;
pub use explanation::Step;
pub use filter_chain::{Discards, Filter, FilterChain, FilterTrace, Group, Lookup};
pub use firewall::{FirewallMode, InterfaceId, InterfacePolicy, Policy};
pub use flow_state::{FlowState, WorkerId};
pub use inspection::{Inspection, Pattern};
pub use latch::{Latch, LatchReports};
pub use meter::{ClockRates, RtpMeter, RtpQuality, is_rtcp};
pub use plane::{MediaPlane, PlaneEvent};
pub use policer::{Bucket, Policer};
pub use rcu::Epoch;
pub use realm::{Realm, RealmId, Vlan, interfaces};
pub use target::{Marking, Pinhole, Target};
