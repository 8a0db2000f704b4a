//! The test bed that the demo, the tests and the benchmarks share: network namespaces, phones, and
//! stand-ins for controllers and proxies. It is not a stable interface, and the gateway itself uses
//! none of it.

#![forbid(unsafe_code)]

mod border;
mod call;
mod controller;
mod domain;
mod flows;
pub mod frame;
mod namespace;
mod native;
mod phone;
mod process;
pub mod proxy;
pub mod scf;
mod sender;
mod stack;
mod tap;

pub use border::Border;
pub use call::{Call, Leg, sdp, statistic};
pub use controller::Controller;
pub use domain::{Domain, Node, Trouble};
pub use flows::Flows;
pub use namespace::Namespace;
pub use native::Native;
pub use phone::{Heard, Phone, rtp};
pub use process::{Owned, Process, wait_for};
pub use sender::Sender;
pub use stack::Stack;
pub use tap::{Tap, mac_of};
