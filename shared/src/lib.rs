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

mod classifier;
mod counters;
mod explanation;
mod filter;
mod firewall;
mod flow;
mod following;
mod inspection;
#[doc(hidden)]
pub mod internal;
mod latch;
mod meter;
mod plane;
#[allow(unsafe_code)]
pub mod rcu;
mod realm;
mod refusal;
mod screen;
mod sequenced;

pub use classifier::{BURST, Classified, Classifier};
pub use counters::{DropReason, FlowCounts, FlowState, Gauges, Tally, Volume, WorkerId};
pub use explanation::{Explanation, Fate, Screening, Step};
pub use filter::{AddressMask, Conditions, EndpointFilter, FiveTuple, wide};
pub use firewall::{FirewallMode, Gate, InterfaceId, InterfacePolicy, Policy};
pub use flow::{Bucket, Duplicate, FlowOptions, FlowRule, Marking, Pinhole, Policer, Target};
pub use inspection::{Inspection, Pattern};
pub use latch::{Latch, LatchReports};
pub use meter::{ClockRates, RtpMeter, RtpQuality, is_rtcp};
pub use plane::{MediaPlane, PlaneEvent};
pub use rcu::Epoch;
pub use realm::{Realm, RealmId, Vlan, interfaces};
pub use screen::{Direction, Discards, Filter, Group, Lookup, Screen};
