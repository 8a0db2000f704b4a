//! Internal to the `tidegate` program, and not a stable interface.
//!
//! This crate runs a gateway, a controller or a relay. The protocol crates do no I/O and read no
//! clock, so this is where their logic meets sockets, threads and time. [`service`] has the life
//! of each kind of process, and `gateway` and `controller` have their event loops. The other
//! modules are the sockets and helper threads that the loops own, and know nothing of the loops.
#![forbid(unsafe_code)]

mod controller;
mod gateway;
mod h248_transport;
mod handover;
mod reload;
mod rsvp_sockets;
mod sealing;
pub mod service;
mod store_writer;
mod tcp_stream;
mod usage;

pub use controller::{ControllerLoop, H248Direction};
pub use gateway::{GatewayLoop, Management};
