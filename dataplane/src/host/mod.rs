//! Reads and follows what the kernel knows about links, addresses, routes and neighbours. It runs
//! on the control thread, mostly over netlink. Of what workers read, it writes only the addresses
//! of next hops.

mod addresses;
pub(crate) mod ethtool;
mod ipsec;
mod link;
mod monitor;
mod netdev;
mod netlink;
mod paths;
mod ports;
mod routes;
mod solicit;

pub(crate) use ipsec::IpsecPolicies;
pub(crate) use link::{Link, NO_INTERFACE};
pub(crate) use monitor::{Change, Monitor};
pub use netdev::napi_ids;
pub(crate) use netdev::{XdpModes, xdp_modes};
pub use netlink::Netlink;
pub(crate) use paths::Paths;
pub(crate) use ports::HostPorts;
pub(crate) use routes::{Prefix, Routes, TableRoute};
