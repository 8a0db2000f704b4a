//! What the control plane and the data plane say to each other: realms, flow rules, counters,
//! and the publication that carries rules to the workers. Nothing here does I/O.

mod classifier;
mod counters;
mod explanation;
mod filter;
mod firewall;
mod flow;
mod inspection;
mod latch;
mod meter;
mod plane;
#[allow(unsafe_code)]
pub mod rcu;
mod realm;
mod screen;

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
