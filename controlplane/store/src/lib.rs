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
mod error;
mod follower;
mod head;
#[doc(hidden)]
pub mod internal;
mod local;
mod publisher;
mod reading;
mod records;
mod server;

pub use error::Error;
pub use follower::Follower;
pub use local::{Origin, Store};
pub use publisher::{Fenced, Publisher};
pub use records::{Change, FORMAT, Record};
pub use server::Server;
