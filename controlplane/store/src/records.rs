//! The form in which records enter and leave the store: opaque bytes, under opaque keys.

/// The version of the records, in the file and in Redis.
pub const FORMAT: u32 = 1;

/// A key and its value.
pub type Record = (Vec<u8>, Vec<u8>);
/// A key, and its value or `None` to delete it.
pub type Change = (Vec<u8>, Option<Vec<u8>>);
