//! H.248 (Megaco) versions 1, 2 and 3: the text encoding and the transaction layer.
//!
//! Nothing here does I/O or reads a clock. Clause numbers are those of H.248.1 (RFC 3525).
//!
//! ```
//! use tidegate_h248::{Form, parse};
//!
//! let text = "MEGACO/3 [192.0.2.9]:2944 Transaction = 7 { Context = 1 { Subtract = * } }";
//! let message = parse(text.as_bytes()).unwrap();
//! assert_eq!(message.to_text(Form::Compact), b"!/3 [192.0.2.9]:2944\nT=7{C=1{S=*}}");
//! ```
#![forbid(unsafe_code)]

pub mod ast;
mod characters;
mod code;
mod compat;
mod parse;
mod token;
pub mod tpkt;
pub mod transaction;
mod write;

pub use code::ErrorCode;
#[allow(deprecated)]
pub use compat::{Damage, Salvage, salvage};
pub use parse::{PartialMessage, SyntaxError, TrailingSyntaxError, parse, parse_partial};
pub use write::{Form, write_header};

/// What only Tidegate's other crates use. It may change in any version.
#[doc(hidden)]
pub mod internal {
    use crate::ast::Value;

    /// A value exactly as it was stored, where [`Value::bare`] might add quotes.
    pub fn value(text: &str, quoted: bool) -> Value {
        Value::new(text, quoted)
    }
}

/// The highest protocol version that this crate knows.
pub const MAX_VERSION: u8 = 3;
