//! This crate is internal to Tidegate, and its interface may change in any version.
//!
//! It reads and edits session descriptions (RFC 8866), for the gateway and for the controller.
//! Reading never fails and loses nothing: every line is kept in its place, byte for byte, whether
//! or not it is understood. Only blank lines and indentation are dropped, and line ends become CRLF.
//! A line is judged when its meaning is asked for, so one odd line spoils only what depends on it.
//!
//! ```
//! use tidegate_sdp::{Description, Direction};
//!
//! let mut sdp = Description::parse(b"v=0\nc=IN IP4 192.0.2.2\nm=audio 5004 RTP/AVP 8\na=x-odd\n");
//! assert_eq!(sdp.media[0].media_line()?.port, Some(5004));
//! assert_eq!(sdp.direction(&sdp.media[0]), Direction::SEND_RECEIVE);
//!
//! sdp.media[0].set_port(10_000);
//! assert_eq!(sdp.to_bytes(), b"v=0\r\nc=IN IP4 192.0.2.2\r\nm=audio 10000 RTP/AVP 8\r\na=x-odd\r\n");
//! # Ok::<(), tidegate_sdp::Error>(())
//! ```
#![forbid(unsafe_code)]

mod bandwidth;
mod codec;
mod description;
mod fields;
mod line;
mod section;
mod transport;

pub use bandwidth::{Bandwidth, PACKET_HEADERS};
pub use codec::Codec;
pub use description::Description;
pub use fields::{Connection, Direction, Host, MediaLine, Origin, Protocol, Rtcp, address_fields};
pub use line::{Line, secret_position, without_secrets};
pub use section::Section;
pub use transport::{Candidate, Fingerprint, Setup, is_ice_word};

/// A line that does not say what its type requires.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("'{excerpt}' {problem}")]
pub struct Error {
    /// The start of the line, made printable.
    pub excerpt: String,
    pub problem: Problem,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Problem {
    #[error("needs a media type, a port and a transport")]
    MediaFields,
    #[error("needs one port, from 0 to 65535")]
    Port,
    #[error("needs a network type, an address type and an address")]
    ConnectionFields,
    #[error("is neither IN IP4 nor IN IP6")]
    AddressType,
    #[error("has no number")]
    Number,
}
