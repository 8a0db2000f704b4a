//! The keys of the four kinds of file, and the words that a key may be set to.
//!
//! `tidegate check` answers an unknown key or word with all that it knows in that place. So the test
//! writes one in each place in turn.

use std::collections::BTreeSet;
use std::fs;
use std::process::Command;

use tempfile::TempDir;
use toml::{Table, Value};

use crate::support::binary;

/// It resembles no name, so the complaint lists them all and does not suggest one.
const UNKNOWN: &str = "?";
/// Enough for `check` to take a file for a controller's, and to go on to the files that it names.
const CONTROLLER: &str = r#"
h248 = { listen = "127.0.0.1:0", gateways = ["127.0.0.1:2944"] }
ng = { listen = "127.0.0.1:0" }
policy = { file = "policy", subscribers = "subscribers" }
"#;

struct Explorer {
    directory: TempDir,
    /// `gateway`, `controller`, `policy` or `subscribers`.
    file: &'static str,
    found: BTreeSet<String>,
}

/// Sets the key at `path`. A part that ends in `[]` is an array of tables.
fn set(table: &mut Table, path: &str, value: Value) {
    let (first, rest) = path.split_once('.').unzip();
    let first = first.unwrap_or(path);
    let value = match rest {
        Some(rest) => {
            let mut inner = table.get(first).and_then(Value::as_table).cloned().unwrap_or_default();
            set(&mut inner, rest, value);
            inner.into()
        }
        None => value,
    };
    match first.strip_suffix("[]") {
        Some(name) => table.insert(name.into(), vec![value].into()),
        None => table.insert(first.into(), value),
    };
}

impl Explorer {
    /// What `check` expects in place of the unknown word at `path`. `kind` is `field` or `variant`.
    fn expected(&self, path: &str, kind: &str) -> Vec<String> {
        for file in ["gateway", "controller", "policy", "subscribers"] {
            let mut table = if file == "controller" { CONTROLLER } else { "" }.parse().unwrap();
            if file == self.file {
                set(&mut table, path, UNKNOWN.into());
            }
            fs::write(self.directory.path().join(file), table.to_string()).unwrap();
        }
        let config = if self.file == "gateway" { "gateway" } else { "controller" };
        let mut check = Command::new(binary());
        check.args(["check", "--config", config]).current_dir(&self.directory);
        let complaint = String::from_utf8(check.output().unwrap().stderr).unwrap();
        let first_line = complaint.lines().next().unwrap_or_default();
        let (_, known) =
            first_line.split_once(&format!("unknown {kind} `{UNKNOWN}`")).unwrap_or_default();
        known.split('`').skip(1).step_by(2).map(String::from).collect()
    }

    /// Adds the keys of a table, if `prefix` names one. It is empty or ends in a dot.
    fn explore(&mut self, prefix: &str) -> bool {
        let keys = self.expected(&format!("{prefix}{UNKNOWN}"), "field");
        for key in &keys {
            let path = format!("{prefix}{key}");
            self.found.insert(format!("{}: {path}", self.file));
            if !self.explore(&format!("{path}.")) && !self.explore(&format!("{path}[].")) {
                for word in self.expected(&path, "variant") {
                    self.found.insert(format!("{}: {path} = {word}", self.file));
                }
            }
        }
        !keys.is_empty()
    }
}

#[test]
fn every_released_setting_is_known() {
    let directory = tempfile::tempdir().unwrap();
    let mut explorer = Explorer { directory, file: "", found: BTreeSet::new() };
    let tables =
        [("gateway", ""), ("controller", ""), ("policy", ""), ("subscribers", "subscriber.NAME.")];
    for (file, prefix) in tables {
        explorer.file = file;
        explorer.explore(prefix);
    }
    super::assert_keeps("settings", &explorer.found);
}
