//! Whatever was public in release 332aa75 keeps working: its names, its stores, and its processes
//! beside today's.

mod admin;
mod commands;
mod deployment;
mod settings;
mod stores;
mod with_old_binary;

use std::collections::BTreeSet;
use std::fs;

use crate::support::project;

fn missing<'a>(released: &'a str, found: &BTreeSet<String>) -> Vec<&'a str> {
    released.lines().filter(|name| !found.contains(*name)).collect()
}

/// Fails unless `found` has every line of a list in `tests/released`. It may have more.
fn assert_keeps(list: &str, found: &BTreeSet<String>) {
    let path = project(&format!("tests/released/{list}.txt"));
    if std::env::var_os("NEW_RELEASED_LISTS").is_some() && !path.exists() {
        fs::write(&path, String::from_iter(found.iter().map(|name| format!("{name}\n")))).unwrap();
    }
    let released = fs::read_to_string(&path).unwrap();
    assert!(!released.is_empty(), "{} is empty", path.display());
    let missing = missing(&released, found);
    assert!(missing.is_empty(), "these released {list} are gone:\n{}", missing.join("\n"));
}

#[test]
fn a_name_may_be_added_but_not_removed_or_renamed() {
    let found = ["calls", "contexts_limit", "new"].map(String::from).into();
    assert_eq!(missing("calls\ncontexts\nfilters\n", &found), ["contexts", "filters"]);
}
