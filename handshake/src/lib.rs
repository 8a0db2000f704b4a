//! This crate is internal to Tidegate, and its interface may change in any version.
//!
//! It ends ICE (RFC 8445, RFC 7675) and DTLS-SRTP (RFC 5763, RFC 5764) for any number of ports. It
//! does no I/O and reads no clock: an [`Engine`] takes settings, datagrams and the time, and gives
//! datagrams and events. DTLS itself is the crate `dimpl`.
#![forbid(unsafe_code)]

mod dtls;
mod engine;
mod ice;
mod identity;
mod session;
pub mod stun;

pub use engine::{Datagram, Engine, Output};
pub use identity::new_identity;
