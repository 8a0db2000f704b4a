//! RSVP version 1 for unicast sessions: its seven messages (RFC 2205), the IntServ objects
//! (RFC 2210), INTEGRITY (RFC 2747), and the soft state of a [`Node`].
//!
//! Only [`Sockets`] does I/O, and nothing reads a clock.
//! Section numbers are those of RFC 2205 unless another is named.

mod codec;
mod node;
#[allow(unsafe_code)]
mod socket;

pub use codec::*;
pub use node::*;
pub use socket::{Packet, Sockets};

/// The IP protocol number.
pub const PROTOCOL: u8 = 46;
