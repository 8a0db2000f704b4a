//! The values of records, as types that are kept apart from the live ones.
//!
//! Values are in postcard's encoding, which has no field names, so these types are the stored format.
//! Only a type that is declared here can be a [`Record`], and so reach the store.
//!
//! A later format gets a module beside [`v1`], which uses the types of `v1` that it leaves as they
//! are. The released records must stay readable, and a value does not say which format it has. So a
//! record that changes gets a new first byte in its [`Key`](crate::state::Key), and the store's
//! format number rises, which keeps older gateways from opening it.

pub(crate) mod v1;

use serde::{Deserialize, Serialize};

use crate::Unusable;

/// A whole value in the store, or the part of a key that is encoded like one.
pub(crate) trait Record: Serialize {}

pub(crate) fn encode(record: &impl Record) -> Vec<u8> {
    // Only a sequence of unknown length fails, and no record has one.
    postcard::to_extend(record, Vec::with_capacity(1024)).unwrap_or_default()
}

pub(crate) fn decode<'a, T: Record + Deserialize<'a>>(value: &'a [u8]) -> Result<T, Unusable> {
    match postcard::take_from_bytes(value) {
        Ok((record, [])) => Ok(record),
        _ => Err(Unusable("it cannot be read".into())),
    }
}
