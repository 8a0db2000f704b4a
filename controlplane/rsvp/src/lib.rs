//! RSVP version 1 for unicast sessions: its seven messages (RFC 2205), the IntServ objects
//! (RFC 2210), INTEGRITY (RFC 2747), and the soft state of a [`Node`].
//!
//! Only [`Sockets`] does I/O, and nothing reads a clock.
//! Section numbers are those of RFC 2205 unless another is named.
//!
//! ```
//! use tidegate_rsvp::{Hop, Kind, Message, Session};
//!
//! let destination = "192.0.2.1:10000".parse()?;
//! let session = Session { destination, protocol: 17, entry_police: false };
//! let hop = Hop { address: "192.0.2.2".parse()?, interface_handle: 0 };
//! let tear = Message { hop: Some(hop), ..Message::new(Kind::PathTear, 64, session) };
//!
//! let bytes = tear.encode().unwrap();
//! assert_eq!(bytes[..2], [0x10, 5]);
//! assert_eq!(Message::decode(&bytes).unwrap(), tear);
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

mod codec;
mod compat;
mod node;
#[allow(unsafe_code)]
mod socket;
mod stored;

pub use codec::*;
pub use compat::{Announcement, Booking, Problem};
pub use node::*;
pub use socket::{Packet, Sockets};

/// What only the gateway uses. It may change in any version.
#[doc(hidden)]
pub mod internal {
    pub mod stored {
        pub use crate::stored::v1;
    }
}

/// The IP protocol number.
pub const PROTOCOL: u8 = 46;
