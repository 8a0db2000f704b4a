//! This crate is internal to Tidegate, and its interface may change in any version.
//!
//! It protects and unprotects SRTP and SRTCP (RFC 3711, RFC 6188 and RFC 7714) in place. Any number
//! of threads may use one [`Sender`] or [`Receiver`] at once. Neither locks, allocates or reads a
//! clock, and all that they write is in one [`State`], which may lie in memory that outlives the
//! process. The ciphers and the hash are those of the RustCrypto crates.
//!
//! ```
//! use tidegate_srtp::{CryptoAttribute, Receiver, Sender, State};
//!
//! let line = "1 AES_CM_128_HMAC_SHA1_80 inline:MDEyMzQ1Njc4OWFiY2RlZmdoaWprbG1ub3BxcnN0";
//! let keys = CryptoAttribute::parse(line).and_then(|attribute| attribute.keys())?;
//! let sender = Sender::new(&keys, State::on_heap());
//! sender.begin(7, false);
//! let receiver = Receiver::new(&keys, State::on_heap());
//!
//! let mut buffer = [0; 64];
//! buffer[..14].copy_from_slice(b"\x80\x08\x00\x01time\0\0\0\x09hi");
//! let length = sender.protect(&mut buffer, 14, 0)?;
//! let packet = receiver.unprotect(&mut buffer[..length], 0)?;
//! assert_eq!(&buffer[12..packet.length()], b"hi");
//! packet.accept(0)?;
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```
#![forbid(unsafe_code)]

mod cipher;
mod header;
mod keys;
mod receiver;
mod sdes;
mod sender;
mod state;
mod window;

pub use keys::{KeyDigest, Keys, Suite};
pub use receiver::{Authentic, ReceivedSource, Receiver};
pub use sdes::{CryptoAttribute, SdesError};
pub use sender::{Reservation, ReservedSource, Sender};
pub use state::{Millis, State, StateMemory, StateWords};

/// Why a packet cannot be protected or unprotected.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Error {
    #[error("it is not RTP or RTCP, or is cut short")]
    Malformed,
    #[error("its MKI names no key")]
    UnknownMki,
    #[error("its authentication tag is wrong")]
    Authentication,
    #[error("its index has been used, or is too old to tell")]
    Replayed,
    #[error("too many sources are sending at once")]
    TooManySources,
    #[error("the keys have reached the end of their lifetime")]
    KeyExpired,
    #[error("its index has not been reserved in the store")]
    NotReserved,
    #[error("its buffer has no room for the tag")]
    NoRoom,
}
