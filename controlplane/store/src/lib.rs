//! Where a gateway's records are kept. A [`Store`] is the copy on its own disk, from which it always
//! starts. An active gateway's [`Publisher`] repeats each batch to Redis, and a standby's
//! [`Follower`] copies from there to its own store. Nothing here knows what a record means.
//!
//! ```
//! use tidegate_store::Store;
//!
//! let directory = tempfile::tempdir()?;
//! Store::open(directory.path())?.commit(&[(b"key".into(), Some(b"value".into()))], None)?;
//! assert_eq!(Store::open(directory.path())?.records()?, [(b"key".into(), b"value".into())]);
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```
#![forbid(unsafe_code)]

mod acknowledged;
mod directory;
mod follower;
#[doc(hidden)]
pub mod internal;
mod local;
mod publisher;
mod reading;
mod server;

use std::path::PathBuf;

pub use follower::Follower;
pub use local::{Origin, Store};
pub use publisher::{Fenced, Publisher};
pub use server::Server;

/// The version of the records, in the file and in Redis.
pub const FORMAT: u32 = 1;

pub type Record = (Vec<u8>, Vec<u8>);
/// A key, and its value or `None` to delete it.
pub type Change = (Vec<u8>, Option<Vec<u8>>);

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error(
        "{0} is damaged ({1}), and was left as it is; put a copy back, or move its directory away to start without calls"
    )]
    Damaged(PathBuf, String),
    #[error(
        "{0} has format {1}, and this version reads up to {FORMAT}; it was left as it is, so start the newer version"
    )]
    Newer(String, u32),
    #[error("the disk that holds {0} is full; free some space")]
    Full(PathBuf),
    #[error(
        "another gateway uses {0}; stop it, use `tidegate run --take-over`, or change state.path"
    )]
    InUse(PathBuf),
    #[error("cannot use {0}: {1}")]
    Other(PathBuf, String),
}
