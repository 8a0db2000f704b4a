//! The binary in network namespaces, with the kernel's own sockets at both ends.

mod addresses;
mod border;
mod calls;
mod deafness;
mod driver;
mod firewall;
mod frames;
mod host;
mod interfaces;
mod ipsec;
mod jumbo;
mod local_peers;
mod next_hops;
mod path_mtu;
mod plane;
mod remote;
mod routes;
mod rsvp;
mod slow_path;
mod standby;
mod upgrade;
mod vlans;
mod warnings;
