//! Reads from a gateway's or a controller's file only what is needed to find its running process.
//!
//! A command must reach the process even when the rest of the file is wrong, or names keys that
//! the caller may not read. So nothing else is validated here.

use std::os::unix::fs::MetadataExt;

use anyhow::Result;
use nix::unistd::{Uid, User};
use tidegate_process::Identity;

use crate::text::ConfigText;
use crate::values::{H248_PORT, socket_address};

/// The users that a gateway or a controller may run as, by its file: `security.user`, and the owner
/// of `state.path`. A service manager may choose the user without the file's naming it.
pub fn users_of(source: &ConfigText) -> Vec<Uid> {
    let file = source.table();
    let text = |table: &str, key: &str| file.get(table)?.get(key)?.as_str();
    let named = text("security", "user").and_then(|name| User::from_name(name).ok()?);
    let state =
        text("state", "path").and_then(|path| source.directory().join(path).metadata().ok());
    named
        .map(|user| user.uid)
        .into_iter()
        .chain(state.map(|state| Uid::from_raw(state.uid())))
        .collect()
}

/// The identity of the gateway or controller that runs with this file, which is its `h248.listen`.
pub fn identity_of(source: &ConfigText) -> Result<Identity> {
    #[derive(serde::Deserialize)]
    struct Table {
        listen: toml::Spanned<String>,
    }
    #[derive(serde::Deserialize)]
    struct File {
        h248: Table,
    }
    source.parse(|file: File| socket_address(&file.h248.listen, H248_PORT).map(Identity::H248))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_process_is_found_by_a_file_that_is_otherwise_wrong() {
        let text = "[h248]\nlisten = '192.0.2.1'\nmisspelt = 1\n".into();
        let identity = identity_of(&ConfigText { text, name: "test".into() }).unwrap();
        assert_eq!(identity, Identity::H248("192.0.2.1:2944".parse().unwrap()));
    }
}
