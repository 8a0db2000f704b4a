//! Why a store cannot be used. Each message is for the operator, and names the cure.

use std::path::PathBuf;

use crate::records::FORMAT;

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
