//! What outlives the process: the gateway's state as records, each a key and a value.
//!
//! The model notes which records have changed, and the gateway's owner takes them in batches and
//! stores them. A reply is in the same batch as its transaction's changes, and leaves when that batch
//! is stored. Only what the controller has said and what the gateway has chosen or counted is stored;
//! plans, rules, indexes and timers are worked out again. This module may use every layer below it,
//! and none of those knows the format.
//!
//! Values are in postcard's encoding, which has no field names, so the types in [`v1`] are the
//! format. Only a type that is declared there can be a [`Record`], and so reach the store.
//!
//! A later format gets a module beside `v1`, which uses the types of `v1` that it leaves as they
//! are. The released records must stay readable, and a value does not say which format it has. So a
//! record that changes gets a new first byte in its key, and the store's format number rises, which
//! keeps older gateways from opening it.

mod descriptors;
mod handshakes;
mod journal;
mod key;
mod replica;
mod reserving;
mod restore;
mod save;
mod session;
mod srtp;
mod standby;
mod v1;

use std::fmt;

pub(crate) use journal::Journal;
pub(crate) use replica::become_replica;
pub(crate) use save::{mark_counted, save};
use serde::{Deserialize, Serialize};
pub(crate) use standby::Standby;

use crate::association::StateIntegrity;
use crate::fault::Fault;
use crate::ids::RecordKey;

/// A key, and its value or `None` to delete it.
pub type Change = (Vec<u8>, Option<Vec<u8>>);

/// What an earlier gateway has left in the store.
#[derive(Default)]
pub struct Stored {
    /// Keys and values, in order of key.
    pub records: Vec<(Vec<u8>, Vec<u8>)>,
    /// Whether the records hold all that the controller was told.
    pub lineage: StateIntegrity,
}

/// Why a gateway cannot start from the records that it was given.
#[derive(Debug)]
pub struct RestoreError(String);

impl RestoreError {
    /// Names the record that the error is about.
    fn in_record(self, key: RecordKey) -> Self {
        Self(format!("{key}: {self}"))
    }
}

impl fmt::Display for RestoreError {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

impl std::error::Error for RestoreError {}

impl From<Fault> for RestoreError {
    fn from(fault: Fault) -> Self {
        Self(fault.text.unwrap_or_default())
    }
}

fn ensure(condition: bool, otherwise: &str) -> Result<(), RestoreError> {
    condition.then_some(()).ok_or_else(|| RestoreError(otherwise.into()))
}

/// A whole value in the store, or the part of a key that is encoded like one.
trait Record: Serialize {}

fn encode(record: &impl Record) -> Vec<u8> {
    // Only a sequence of unknown length fails, and no record has one.
    postcard::to_extend(record, Vec::with_capacity(1024)).unwrap_or_default()
}

fn decode<'a, T: Record + Deserialize<'a>>(value: &'a [u8]) -> Result<T, RestoreError> {
    match postcard::take_from_bytes(value) {
        Ok((record, [])) => Ok(record),
        _ => Err(RestoreError("it cannot be read".into())),
    }
}
