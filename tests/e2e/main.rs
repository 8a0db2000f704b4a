//! End-to-end tests. Those that need root or a third-party peer are ignored with the reason;
//! `tests/run --all` runs them all.

mod association;
mod availability;
mod cli;
mod controller;
mod express;
mod faults;
mod flows;
mod hosts;
mod limits;
mod loopback;
mod manual;
mod operating;
mod packets;
mod peers;
mod relay;
mod released;
mod router;
mod security;
mod srtp;
mod state;
mod support;
mod wildcards;
mod wire;
