//! Reads and follows what the kernel knows about links, addresses, routes and neighbours. It runs
//! on the control thread, mostly over netlink. Of what workers read, it writes only the addresses
//! of next hops.

mod addresses;
mod alias;
pub(crate) mod ethtool;
mod flow_rules;
mod input_filter;
mod ipsec;
mod ipv6_object_routes;
mod known_prefixes;
mod link;
mod lookup;
mod monitor;
mod multipath;
mod netdev;
mod netlink;
mod next_hop_objects;
mod paths;
mod policy_rules;
mod ports;
mod prefix;
mod presence;
mod reach;
mod remotes;
mod route_message;
mod route_targets;
mod routes;
mod solicit;
mod table_copy;
mod table_filter;
mod table_reader;
mod vrf;

pub(crate) use alias::Alias;
pub(crate) use input_filter::InputFilter;
pub(crate) use ipsec::IpsecPolicies;
pub(crate) use link::{Link, NO_INTERFACE};
pub(crate) use lookup::Path;
pub(crate) use monitor::{Change, Monitor};
pub use netdev::napi_ids;
pub(crate) use netdev::{XdpModes, xdp_modes};
pub use netlink::Netlink;
pub(crate) use paths::Paths;
pub(crate) use ports::HostPorts;
pub(crate) use prefix::{EVERYWHERE, Prefix, span};
pub(crate) use reach::{Place, Reach};
pub(crate) use remotes::{Remote, Remotes};
pub(crate) use route_targets::TargetId;
pub(crate) use routes::Routes;
pub(crate) use table_copy::{TableCopy, TableUpdate};
pub(crate) use vrf::Vrfs;
